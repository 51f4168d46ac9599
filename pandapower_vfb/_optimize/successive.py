"""Successive linear programming: a program on exact sensitivities proposes a move, and power flows follow it.

The loop knows no grid. A `Problem` solves the power flows and states the programs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

MOST_STEPS = 80
MOST_FAILURES = 5  # moves that end without a solution
MOST_CORRECTIONS = 3  # in a row
WIDER, NARROWER = 2.0, 0.4
OSCILLATING = 0.3  # a move back that is shorter than this share of the move before it is convergence


@dataclass(frozen=True, eq=False)
class Step:
    """The solution of one program."""

    move: np.ndarray
    is_stationary: bool
    """Whether it gains less than the precision, so that only limits are left to meet."""
    is_stuck: bool
    """Whether even the linear model finds no way to keep the limits."""


Iterate = TypeVar("Iterate")
SomeStep = TypeVar("SomeStep", bound=Step)


class Problem(Protocol[Iterate, SomeStep]):
    """What successive linear programming needs of a problem.

    An *iterate* holds the power flows at one value of the variables. ``radius`` is each variable's move limit.
    """

    def step(self, at: Iterate, radius: np.ndarray) -> SomeStep:
        """The best move by the linear model."""

    def correction(self, at: Iterate, radius: np.ndarray, stationary: SomeStep) -> SomeStep | None:
        """A small move that meets the limits which bind in a stationary step; None if there is none."""

    def solve(self, at: Iterate, step: SomeStep) -> Iterate | None:
        """The iterate after a step; None if a power flow has no solution there."""

    def is_feasible(self, at: Iterate) -> bool:
        """Whether it keeps every limit on the full equations."""

    def is_converged(self, at: Iterate, radius: np.ndarray, stationary: SomeStep) -> bool:
        """Whether a feasible iterate is at the limits that hold it back."""

    def is_better(self, at: Iterate, other: Iterate) -> bool:
        """Whether the first of two feasible iterates is better than the other."""


@dataclass(frozen=True, eq=False)
class Outcome(Generic[Iterate, SomeStep]):
    """The optimum; failing that, the best feasible iterate; failing that, the last one."""

    iterate: Iterate
    step: SomeStep
    is_feasible: bool
    is_converged: bool = False
    is_unsolved: bool = False
    """Whether power flows without a solution ended the search."""


class MoveLimits:
    """How far each variable may move in one step. An optimum need not be a vertex of the linear model.

    So a limit narrows when its variable oscillates, and widens when it has held the variable back twice in a row.
    """

    def __init__(self, radius: np.ndarray, least: float = 0.0, most: float = np.inf) -> None:
        self.radius, self.least, self.most, self._last = radius, least, most, np.zeros(len(radius))

    def follow(self, move: np.ndarray) -> None:
        length, turn = np.abs(move), move * self._last
        is_held = (turn > 0) & (length > 0.99 * self.radius)
        oscillates = (turn < 0) & (length > OSCILLATING * np.abs(self._last))
        radius = np.where(oscillates, NARROWER * length, np.where(is_held, WIDER, 1.0) * self.radius)
        self.radius, self._last = radius.clip(self.least, self.most), np.where(move != 0, move, self._last)

    def narrow(self, widest: float = np.inf) -> None:
        self.radius = NARROWER * self.radius if widest == np.inf else np.minimum(self.radius, NARROWER * widest)


def optimize(
    problem: Problem[Iterate, SomeStep], start: Iterate, limits: MoveLimits, first: SomeStep | None = None
) -> Outcome[Iterate, SomeStep]:
    """A local optimum near the start, which need not be feasible. ``first`` is its step, if that is known already."""
    current, step, stationary = start, first, None
    best: Outcome[Iterate, SomeStep] | None = None
    failures = corrections = 0
    for _ in range(MOST_STEPS):
        step = last = stationary or step or problem.step(current, limits.radius)
        if problem.is_feasible(current):
            if step.is_stationary and problem.is_converged(current, limits.radius, step):
                return Outcome(current, step, True, is_converged=True)
            if best is None or problem.is_better(current, best.iterate):
                best = Outcome(current, step, True)
        if step.is_stationary:
            stationary, corrections = step, corrections + 1 if stationary else 1
            step = problem.correction(current, limits.radius, step) if corrections <= MOST_CORRECTIONS else None
            if step is None:
                stationary = None
                limits.narrow()
                continue
        if step.is_stuck:
            break
        if (moved := problem.solve(current, step)) is None:
            stationary, failures = None, failures + 1
            limits.narrow(np.abs(step.move).max())
            if failures > MOST_FAILURES:
                break
        else:
            current = moved
            if not step.is_stationary:
                stationary = None
                limits.follow(step.move)
        step = None
    return replace(best or Outcome(current, last, False), is_unsolved=failures > MOST_FAILURES)
