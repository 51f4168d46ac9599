"""Sequential linear programming: each step is a program on exact sensitivities, and then an AC power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_vfb._optimize.flexibility.operation import ROUNDING, Operation, Problem
from pandapower_vfb._optimize.programs import Rows, Solver

AIM = 2e-7  # the margin that a step leaves, so that what it neglects breaks no limit
TIGHT = 1e-5  # a limit with a smaller margin binds
LIMIT_PENALTY = 1e5
GOAL_PENALTY = 1e2
MOST_STEPS = 80
MOST_FAILURES = 5
MOST_NEW_ROWS = 12
NEAR = 0.01
LEAST_MOVE = 1e-10
WIDER, NARROWER = 2.0, 0.4


@dataclass(frozen=True, eq=False)
class Goal:
    """Maximize ``gains @ drawn - costs @ |x|``, with ``frame @ drawn`` within ``leeway`` of ``low`` to ``high``.

    Gains and frame are scaled so that the area's extent is about 1. A gain below ``precision`` is not pursued.
    """

    gains: np.ndarray
    frame: np.ndarray
    low: np.ndarray
    high: np.ndarray
    leeway: float
    precision: float
    costs: np.ndarray | None = None

    def miss(self, drawn: np.ndarray) -> float:
        along = self.frame @ drawn
        return float(np.maximum(self.low - along, along - self.high).max(initial=0.0))


class Step(NamedTuple):
    move: np.ndarray
    drawn: np.ndarray
    """What the linear model expects after it."""
    gain: float
    """What it gains, apart from closing in on the limits that bind."""
    prices: dict[int, float]
    """For each margin that binds, how much it holds the objective back."""
    shortfall: float
    """By how much the linear model still breaks a limit."""


class Found(NamedTuple):
    operation: Operation
    prices: dict[int, float]
    is_feasible: bool
    is_stopped: bool = False
    """Whether the search ended at power flows without a solution, and not at an optimum."""


class Optimizer:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.variables, self.solver = problem, problem.variables, Solver()

    def optimize(
        self, start: Operation, goal: Goal, radius: np.ndarray, watched: set[int], step: Step | None = None
    ) -> Found:
        """A local optimum that holds in every scenario. ``step`` is the first one, if it is known already."""
        while True:
            found = self._optimize_stacked(start, goal, radius.copy(), watched, step)
            if not (found.is_feasible and self.problem.stack_broken(found.operation)):
                return found
            place, step = found.operation.place, None
            ways = (place + share * (self.variables.nearest_to_base() - place) for share in (0, 0.25, 0.5, 0.75, 1))
            if (again := next(filter(None, (self.problem.operate(one, start) for one in ways)), None)) is None:
                return found._replace(is_feasible=False, is_stopped=True)
            start = again

    def _optimize_stacked(
        self, current: Operation, goal: Goal, radius: np.ndarray, watched: set[int], step: Step | None
    ) -> Found:
        """Each variable has a move limit, which narrows when it turns back: an optimum need not be a corner."""
        last, best, failures, optimal = np.zeros(len(radius)), None, 0, None
        for _ in range(MOST_STEPS):
            if optimal is None:
                step = step or self.step(current, goal, radius, watched)
                if step.gain < goal.precision and step.shortfall <= AIM:
                    optimal, repairs = step, 0
            if optimal is not None:
                if self._is_settled(current, goal, optimal.prices):
                    return Found(current, optimal.prices, True)
                step, repairs = self.step(current, goal, radius + 0.01, watched, optimal.prices), repairs + 1
                if step.shortfall > AIM or repairs > 3:
                    optimal, step, radius = None, None, radius * NARROWER
                    continue
            assert step is not None
            move = step.move
            if _holds(current) and goal.miss(current.drawn) <= goal.leeway:
                best = Found(current, _binding(current, step.prices), True)
            if np.abs(move).max() < LEAST_MOVE or (step.shortfall > AIM and step.gain < goal.precision):
                break
            if (moved := self.problem.operate(current.place + move, current)) is None:
                radius, failures, optimal = np.minimum(radius, NARROWER * np.abs(move).max()), failures + 1, None
                if failures > MOST_FAILURES:
                    return (best or Found(current, {}, False))._replace(is_stopped=True)
            else:
                if optimal is None:
                    is_held = (move * last > 0) & (np.abs(move) > 0.99 * radius)
                    radius = np.where(move * last < 0, NARROWER * np.abs(move), np.where(is_held, WIDER, 1) * radius)
                    radius, last = np.clip(radius, 1e-6, 1.0), np.where(move != 0, move, last)
                current = moved
            step = None
        return best or Found(current, {}, False)

    @staticmethod
    def _is_settled(operation: Operation, goal: Goal, prices: dict[int, float]) -> bool:
        is_tight = not prices or operation.margins[max(prices, key=prices.__getitem__)] < TIGHT
        return is_tight and _holds(operation) and goal.miss(operation.drawn) <= goal.leeway

    def step(
        self, at: Operation, goal: Goal, radius: np.ndarray, watched: set[int], held: dict[int, float] | None = None
    ) -> Step:
        """The best move by the linear model; with ``held``, the least that mends the limits and keeps the first tight.

        The program's variables are the rises and the falls, what is missed of the goal, and of the worst limit.
        """
        variables, place, count, sides = self.variables, at.place, len(at.place), len(goal.frame)
        low, high = np.maximum(variables.low - place, -radius), np.minimum(variables.high - place, radius)
        low = np.minimum(low, high)
        rows, slopes = self._watched_rows(at, watched, low, high)
        # Moves count from the anchor, which is the base case if they have costs.
        anchor = np.zeros(count) if goal.costs is None or held is not None else np.clip(-place, low, high)
        matrix = np.concatenate([slopes, goal.frame @ at.drawn_slopes])
        now = np.concatenate([at.margins[rows], goal.frame @ at.drawn]) + matrix @ anchor
        least = np.concatenate([np.full(len(rows), AIM), goal.low]) - now
        most = np.concatenate([np.full(len(rows), np.inf), goal.high]) - now
        gains, costs = goal.gains @ at.drawn_slopes, goal.costs
        if held is not None:
            gains, costs = 0 * gains, np.full(count, 1e-2)
            if held:  # a limit on the way is approached as far as the others allow
                gains = -1e3 * slopes[rows == max(held, key=held.__getitem__)].sum(axis=0)
        elif costs is None:
            costs = 0.03 * goal.precision * variables.weights / variables.weights.sum()
        slacks = np.zeros((len(matrix), 1 + 2 * sides))
        slacks[: len(rows), 0], slacks[len(rows) :, 1:] = 1.0, np.kron(np.eye(sides), [1.0, -1.0])
        penalties = np.append(LIMIT_PENALTY, np.full(2 * sides, GOAL_PENALTY))
        # Most variables are at a bound. Without entries for the way that is barred, the program is half the size.
        entries = np.hstack([matrix * (high > anchor), -matrix * (low < anchor), slacks])
        optimum = self.solver.maximize(
            np.concatenate([gains - costs, -gains - costs, -penalties]),
            np.concatenate([np.maximum(low - anchor, 0), np.maximum(anchor - high, 0), 0 * penalties]),
            np.concatenate([np.maximum(high - anchor, 0), np.maximum(anchor - low, 0), np.inf * penalties]),
            Rows.dense(entries, least, most).then(self._circles(place, anchor, low, high)),
        )
        move, prices = anchor + optimum.x[:count] - optimum.x[count : 2 * count], optimum.prices[: len(matrix)]
        shortfall, change = float(optimum.x[2 * count]), matrix @ move
        gain = gains @ move - costs @ (np.abs(move - anchor) - np.abs(anchor))
        if optimum.x[2 * count :].max() > AIM:
            # Out of reach, progress is what a step mends. Its prices are the penalties'.
            drawn = at.drawn + at.drawn_slopes @ move
            mended = max(AIM - at.margins.min(initial=1.0), 0) - shortfall
            gain = 1e2 * abs(mended) + abs(goal.miss(at.drawn) - goal.miss(drawn))
            shortfall = max(shortfall, goal.miss(drawn) - goal.leeway)
        else:
            gain = max(gain - prices @ change, 0.1 * np.abs(prices * change).sum())
        holds_back = np.abs(prices[: len(rows)]) * (np.abs(slopes) @ (variables.high - variables.low))
        binding = {int(rows[row]): holds_back[row] for row in np.flatnonzero(holds_back > goal.precision)}
        return Step(move, at.drawn + at.drawn_slopes @ move, gain, binding, shortfall)

    @staticmethod
    def _watched_rows(at: Operation, watched: set[int], low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """The margins that may bind within these moves, and their slopes. The smallest ones join ``watched``."""
        margins = at.margins
        near = np.flatnonzero(margins < NEAR)
        new = [row for row in near[np.argsort(margins[near])].tolist() if row not in watched]
        watched.update(new[: MOST_NEW_ROWS + len(watched) // 2])
        rows = np.array(sorted(row for row in watched if row < len(margins)), int)
        slopes = at.slopes(rows)
        may_bind = margins[rows] + np.minimum(slopes * low, slopes * high).sum(axis=1) < 2 * TIGHT
        # A limit that is just kept and that nothing moves, as beside a slack, bounds nothing.
        may_bind &= (margins[rows] < -ROUNDING) | (np.abs(slopes).sum(axis=1) > AIM)
        return rows[may_bind], slopes[may_bind]

    def _circles(self, place: np.ndarray, anchor: np.ndarray, low: np.ndarray, high: np.ndarray) -> Rows:
        """The sides of the apparent-power limits that are within these moves."""
        pairs, normals = self.variables.pairs, self.variables.normals
        room = np.maximum(-self.variables.excess(place), 0.0)
        near = np.flatnonzero(np.maximum(normals * low[pairs], normals * high[pairs]).sum(axis=1) > room)
        pairs, normals = pairs[near], normals[near]
        columns, values = np.hstack([pairs, len(place) + pairs]), np.hstack([normals, -normals])
        room = room[near] - (normals * anchor[pairs]).sum(axis=1)
        return Rows(np.full(len(near), 4), columns.ravel(), values.ravel(), np.full(len(near), -np.inf), room)


def _holds(operation: Operation) -> bool:
    return bool(operation.margins.min(initial=1.0) >= -ROUNDING)


def _binding(operation: Operation, prices: dict[int, float]) -> dict[int, float]:
    return {row: price for row, price in prices.items() if operation.margins[row] < 10 * TIGHT}
