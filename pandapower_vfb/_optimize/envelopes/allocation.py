"""The envelopes of one time step, as a problem for successive linear programming.

Each step shares out linear bounds by the rule of fairness, and then seeks the worst corners on the full equations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_vfb._optimize import successive
from pandapower_vfb._optimize.envelopes.corners import COLLAPSE, Bounds, CornerSearch, Effort, Unsolved
from pandapower_vfb._optimize.envelopes.fairness import RULES, merit

AIM = 0.4  # what a step plans to leave of a margin, in tolerances of its value at the base case
MOST_RETREATS = 30  # from corners without a solution, in one step
MOST_CUTS = 15
SETTLING, LARGE = 0.02, 0.25  # relative moves
CAP = -1


class Allocation(NamedTuple):
    sizes: np.ndarray
    """Each customer's export limit and then each one's import limit, in MW."""
    bounds: Bounds
    owners: np.ndarray
    """For each bound, the number of the search that found it."""
    harms: np.ndarray
    """The bounds as ``harms @ sizes <= 1``."""
    effort: Effort
    is_safe: bool
    """Whether every corner that this effort has found keeps its limits."""

    def limiting(self, sizes: np.ndarray, caps: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """For each of these sizes, the bound that its rise would break first, or `CAP`; and whether all are held."""
        return _limiting(self.harms, (1 - self.harms @ sizes) / tolerance, sizes >= caps)


@dataclass(frozen=True, eq=False)
class _AllocationStep(successive.Step):
    start: Allocation
    sizes: np.ndarray
    effort: Effort
    """How thorough the search for corners after this step is."""


def allocate(
    searches: Sequence[CornerSearch], caps: np.ndarray, rule: str, tolerance: float, guess: np.ndarray | None
) -> tuple[Allocation | None, bool]:
    """Safe envelopes, or None if none were found; and whether they have settled. ``guess`` are sizes near them."""
    level = min(search.estimate.level(search.responses.at_base) for search in searches)
    sizes, sharing = (
        np.minimum(caps, level if guess is None else guess),
        _AllocationProblem(searches, caps, rule, tolerance, guess),
    )
    if (start := sharing.evaluate(sizes, Effort.PROPOSED if guess is None else Effort.WATCHED)) is None:
        return None, False
    radius = (2 if guess is None else 0.5) * np.maximum(start.sizes, level * _kept(start, sizes))
    # Rounding looks like an oscillation, and would hold a size for good.
    outcome = successive.optimize(sharing, start, successive.MoveLimits(radius, tolerance * radius.min()))
    found: Allocation | None = outcome.iterate
    for cuts in range(MOST_CUTS):
        if found is None or sharing.is_feasible(found):
            return found, outcome.is_converged
        found = sharing.evaluate(0.9**cuts * sharing.shared(found, found.sizes), Effort.ALL)
    return None, False


def _kept(found: Allocation, sizes: np.ndarray) -> float:
    """The share of the sizes that is left after any retreat from collapse."""
    return float(found.sizes.sum() / sizes.sum()) if sizes.any() else 1.0


class _AllocationProblem:
    def __init__(
        self, searches: Sequence[CornerSearch], caps: np.ndarray, rule: str, tolerance: float, guess: np.ndarray | None
    ) -> None:
        self.searches, self.caps, self.rule, self.tolerance = searches, caps, rule, tolerance
        self._after_large_moves = Effort.PROPOSED if guess is None else Effort.WATCHED

    def evaluate(self, sizes: np.ndarray, effort: Effort) -> Allocation | None:
        """The allocation at these sizes, or at smaller ones if a corner has no solution. None if that fails too."""
        for _ in range(MOST_RETREATS):
            try:
                bounds, owners = _bounds(self.searches, sizes, effort)
            except Unsolved as failure:
                sizes, effort = sizes * failure.share, max(effort, Effort.PROPOSED)
                continue
            harms = _scaled(bounds, bounds.harms @ sizes, sizes, self.tolerance)
            return Allocation(
                sizes, bounds, owners, harms, effort, bool((bounds.spare(sizes, self.tolerance) >= 0).all())
            )
        return None

    def shared(self, at: Allocation, most: np.ndarray) -> np.ndarray:
        """The rule's sizes within the linear bounds."""
        sizes = RULES[self.rule](at.harms, np.minimum(self.caps, most), self.tolerance, at.sizes)
        return np.where(sizes > self.caps * (1 - self.tolerance / 100), self.caps, sizes)

    def step(self, at: Allocation, radius: np.ndarray) -> _AllocationStep:
        """The next step by the linear bounds.

        Sizes may fall by any amount. A stationary step only makes sure of them, or cuts them to what is safe.
        """
        sizes, better, tolerance = at.sizes, self.shared(at, at.sizes + radius), self.tolerance
        for row in set(at.limiting(better, self.caps, tolerance)[0].tolist()) - {CAP}:
            self.searches[at.owners[row]].watch(at.bounds, row)
        if self.rule == "total":
            gain = (better.sum() - sizes.sum()) / max(better.sum(), 1e-12)
            largest = np.abs(better - sizes).max() / max(better.max(), 1e-12)
        else:
            moves = (better - sizes) / np.maximum(np.maximum(better, sizes), 1e-3 * max(sizes.mean(), 1e-12))
            gain, largest = moves.max() / 2, np.abs(moves).max()
        if at.is_safe and gain <= tolerance / 2:
            if at.effort < Effort.ALL or at.limiting(sizes, self.caps, tolerance)[1]:
                return _AllocationStep(0 * sizes, True, False, at, sizes, Effort.ALL)
        elif self.rule == "total" and not at.is_safe and gain <= tolerance:
            # The largest sum is flat, and sizes would trade places long after it has stopped growing.
            mended = self.shared(at, sizes)
            if better.sum() - mended.sum() <= tolerance / 2 * better.sum():
                return _AllocationStep(mended - sizes, True, False, at, mended, Effort.ALL)
        effort = self._after_large_moves if largest > LARGE else Effort.WATCHED
        if ((better > sizes) & ~at.harms.any(axis=0)).any():
            effort = Effort.PROPOSED  # no watched corner holds that size back, as after a step that collapse has bound
        return _AllocationStep(better - sizes, False, False, at, better, Effort.ALL if largest < SETTLING else effort)

    def correction(self, at: Allocation, radius: np.ndarray, stationary: _AllocationStep) -> _AllocationStep:
        """A new step from the present bounds, since a wider search may have found some that the earlier step lacked."""
        return stationary if stationary.start is at else self.step(at, radius)

    def solve(self, at: Allocation, step: _AllocationStep) -> Allocation | None:
        return self.evaluate(step.sizes, step.effort)

    def is_feasible(self, at: Allocation) -> bool:
        return at.is_safe and at.effort == Effort.ALL

    def is_converged(self, at: Allocation, radius: np.ndarray, stationary: _AllocationStep) -> bool:
        return self.correction(at, radius, stationary).is_stationary

    def is_better(self, at: Allocation, other: Allocation) -> bool:
        return merit(self.rule, at.sizes) > merit(self.rule, other.sizes)


def _bounds(searches: Sequence[CornerSearch], sizes: np.ndarray, effort: Effort) -> tuple[Bounds, np.ndarray]:
    parts = [search.bounds(sizes, effort) for search in searches]
    owners = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
    return Bounds.joined(parts, len(sizes) // 2), owners


def _scaled(bounds: Bounds, used: np.ndarray, sizes: np.ndarray, tolerance: float) -> np.ndarray:
    """The harms in shares of their room.

    Near the top of a voltage's rise, the slopes cannot tell how far back the limit is. There, those who make the
    corner go back by half.
    """
    room = bounds.room - AIM * tolerance * bounds.at_base * (bounds.rows != COLLAPSE)
    harms = bounds.harms / np.maximum(room, 1e-30)[:, None]
    for row in np.flatnonzero(room <= 0.25 * used).tolist():
        shares = bounds.shares[row]
        own = np.concatenate([np.maximum(shares, 0), np.maximum(-shares, 0)])
        own = bounds.harms[row] if used[row] > 0.1 * bounds.at_base[row] else np.sign(own)
        harms[row] = 2 * own / max(own @ sizes, 1e-30)
    return harms


def _limiting(harms: np.ndarray, spare: np.ndarray, is_capped: np.ndarray) -> tuple[np.ndarray, bool]:
    """For each size, the bound that its rise would break first; and whether each is held by a bound or its cap.

    ``spare`` is each bound's unused room, in tolerances.
    """
    if not len(spare):
        return np.full(len(is_capped), CAP), bool(is_capped.all())
    nearness = harms / (np.maximum(spare, 0) + 1)[:, None]
    holding = nearness * (spare <= 1)[:, None]
    is_held = holding.any(axis=0)
    rows = np.where(is_held, holding.argmax(axis=0), nearness.argmax(axis=0))
    return np.where(is_capped, CAP, rows), bool((is_held | is_capped).all())
