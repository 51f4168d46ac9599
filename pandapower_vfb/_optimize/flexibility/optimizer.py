"""One optimum over the units' set-points, as a problem for successive linear programming."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_vfb._optimize import successive
from pandapower_vfb._optimize.flexibility.operation import ROUNDING, DispatchProblem, Operation
from pandapower_vfb._optimize.flexibility.variables import Domain, Sides
from pandapower_vfb._optimize.programs import Rows

AIM = 2e-7  # the margin that a step leaves, so that what it neglects breaks no limit
TIGHT = 1e-5  # a limit with a smaller margin binds
LIMIT_PENALTY = 1e5
GOAL_PENALTY = 1e2
MOST_NEW_ROWS = 8  # at once, and a quarter of those that are watched
OVERLOOKED = 1e-5  # by how much a move may break a margin that is not watched; the next step mends that
ROUNDED = 1e-7  # how far a program may leave a unit beyond a side

ROUGH = 0.003  # the same for a step that others will follow
LEAST_MOVE = 1e-10
LEAST_RADIUS = 1e-6


@dataclass(frozen=True, eq=False)
class Goal:
    """Maximize ``gains @ drawn - costs @ |x|``, with ``frame @ drawn`` within ``leeway`` of ``low`` to ``high``.

    ``drawn`` is P and Q at the interface, and x the variables. Gains and frame are scaled so that the area's extent is
    about 1. A gain below ``precision`` is not pursued.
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


@dataclass(frozen=True, eq=False)
class DispatchStep(successive.Step):
    drawn: np.ndarray
    """What the linear model expects at the interface after the move."""
    prices: dict[int, float]
    """For each margin that binds, how much it holds the objective back."""
    shortfall: float
    """By how much the linear model still breaks a limit."""
    merit: float
    """The program's objective, with its penalties."""
    slopes: np.ndarray
    """By how much the objective rises along each row of the goal's frame."""


class LocalOptimum(NamedTuple):
    operation: Operation
    prices: dict[int, float]
    is_feasible: bool
    is_stopped: bool = False
    """Whether the search ended at power flows without a solution, and not at an optimum."""


class Optimizer:
    """Finds the optimum of one goal.

    The programs have a row for each ``watched`` margin, and one that a move would break joins them.
    """

    def __init__(self, problem: DispatchProblem, goal: Goal, watched: set[int]) -> None:
        self.problem, self.variables, self.goal, self.watched = problem, problem.variables, goal, watched
        self._visited: list[Operation] = []

    def optimize(self, start: Operation, radius: np.ndarray, first: DispatchStep | None = None) -> LocalOptimum:
        """A local optimum in the active scenarios. ``first`` is the step from the start, if it is known."""
        self._visited = [start]
        outcome = successive.optimize(self, start, successive.MoveLimits(radius, LEAST_RADIUS, 1.0), first)
        at, prices = outcome.iterate, outcome.step.prices if outcome.is_feasible else {}
        # Along a kink, as where a gen meets its Q limit, the steps zigzag and can end below an earlier place.
        best = max(filter(self.is_feasible, self._visited), key=lambda one: self.goal.gains @ one.drawn, default=at)
        if is_passed := self._rise(at, best) > self.goal.precision:
            at = best
        if is_passed or not outcome.is_converged:
            prices = {row: price for row, price in prices.items() if at.margins[row] < 10 * TIGHT}
        return LocalOptimum(at, prices, outcome.is_feasible, outcome.is_unsolved)

    def solve(self, at: Operation, step: DispatchStep) -> Operation | None:
        if moved := self.problem.operate(at.place + step.move, at):
            self._visited.append(moved)
        return moved

    def _rise(self, at: Operation, other: Operation) -> float:
        """How much further out the other is, beyond what a move along an edge as steep as 45 degrees would explain."""
        change = other.drawn - at.drawn
        return float(self.goal.gains @ change - np.abs(self.goal.frame @ change).sum())

    def is_feasible(self, at: Operation) -> bool:
        return bool(at.margins.min(initial=1.0) >= -ROUNDING) and self.goal.miss(at.drawn) <= self.goal.leeway

    def is_converged(self, at: Operation, radius: np.ndarray, stationary: DispatchStep) -> bool:
        prices = stationary.prices
        return not prices or bool(at.margins[max(prices, key=prices.__getitem__)] < TIGHT)

    def is_better(self, at: Operation, other: Operation) -> bool:
        return bool(self.goal.gains @ (at.drawn - other.drawn) >= 0)

    def correction(self, at: Operation, radius: np.ndarray, stationary: DispatchStep) -> DispatchStep | None:
        """The least move that mends the limits, and makes the one that binds most tight."""
        step = self.step(at, radius + 0.01, stationary.prices)
        return step if step.shortfall <= AIM else None

    def step(
        self, at: Operation, radius: np.ndarray, binding: dict[int, float] | None = None, is_final: bool = False
    ) -> DispatchStep:
        """The best move by the linear model; with the prices of the ``binding`` margins, a `correction`.

        If it ``is_final``, the caller will judge by its forecast.
        """
        variables, margins = self.variables, at.margins
        self._watch(margins, np.flatnonzero(margins < AIM / 2))
        rows, slopes, moves = np.zeros(0, int), np.zeros((0, len(radius))), _moves(variables.hull, at.place, radius)
        new = sorted(row for row in self.watched if row < len(margins))
        while True:
            more = _may_bind(at, new, moves.low, moves.high)
            rows, slopes = np.concatenate([rows, more[0]]), np.concatenate([slopes, more[1]])
            step = self._program(at, rows, slopes, moves, binding)
            if variables.out_of_notches(place := at.place + step.move) is not place:
                # Each unit goes to the convex part of its curve that is nearest, or stays in its own.
                reach = np.maximum(radius, np.abs(variables.out_of_notches(place) - at.place))
                parts = (_moves(variables.convex_near(one), at.place, reach) for one in (at.place, place))
                step = max((self._program(at, rows, slopes, own, binding) for own in parts), key=lambda one: one.merit)
            after = at.predicted(step.move)
            new = self._watch(after, np.flatnonzero(after < -OVERLOOKED))
            if not new or (not (step.is_stationary or is_final) and after[new[0]] > -ROUGH):
                return step

    def _watch(self, margins: np.ndarray, rows: np.ndarray) -> list[int]:
        """Add the smallest of these margins that are not watched yet, and return them."""
        new = [row for row in rows[np.argsort(margins[rows])].tolist() if row not in self.watched]
        self.watched.update(new := new[: MOST_NEW_ROWS + len(self.watched) // 4])
        return new

    def _program(
        self,
        at: Operation,
        rows: np.ndarray,
        slopes: np.ndarray,
        moves: Domain,
        binding: dict[int, float] | None,
    ) -> DispatchStep:
        """Solve one linear program.

        Its columns are the variables' rises and falls, the shortfall of the worst margin, and the goal's misses.
        """
        variables, goal, place, low, high = self.variables, self.goal, at.place, moves.low, moves.high
        count, sides = len(place), len(goal.frame)
        # Moves count from the anchor, which is the base case if they have costs.
        anchor = np.zeros(count) if goal.costs is None or binding is not None else np.clip(-place, low, high)
        matrix = np.concatenate([slopes, goal.frame @ at.drawn_slopes])
        now = np.concatenate([at.margins[rows], goal.frame @ at.drawn]) + matrix @ anchor
        least = np.concatenate([np.full(len(rows), AIM), goal.low]) - now
        most = np.concatenate([np.full(len(rows), np.inf), goal.high]) - now
        gains, costs = goal.gains @ at.drawn_slopes, goal.costs
        if binding is not None:
            gains, costs = 0 * gains, np.full(count, 1e-2)
            if binding:  # a limit on the way is approached as far as the others allow
                gains = -1e3 * slopes[rows == max(binding, key=binding.__getitem__)].sum(axis=0)
        elif costs is None:
            costs = 0.03 * goal.precision * variables.weights / variables.weights.sum()
        penalties = np.array([LIMIT_PENALTY, *[GOAL_PENALTY] * (2 * sides)])
        entries = np.zeros((len(matrix), 2 * count + len(penalties)))
        # Most variables are at a bound. Without entries for the way that is barred, the program is half the size.
        np.multiply(matrix, high > anchor, entries[:, :count])
        np.multiply(matrix, -1.0 * (low < anchor), entries[:, count : 2 * count])
        entries[: len(rows), 2 * count] = 1.0
        for side in range(sides):
            entries[len(rows) + side, 2 * count + 1 + 2 * side :][:2] = 1.0, -1.0
        objective = np.concatenate([gains - costs, -gains - costs, -penalties])
        program = Rows.dense(entries, least, most)
        optimum = self.problem.solver.maximize(
            objective,
            np.concatenate([np.maximum(low - anchor, 0), np.maximum(anchor - high, 0), 0 * penalties]),
            np.concatenate([np.maximum(high - anchor, 0), np.maximum(anchor - low, 0), np.inf * penalties]),
            program.then(_side_rows(moves, anchor)) if len(moves.sides.pairs) else program,
        )
        move = anchor + optimum.x[:count] - optimum.x[count : 2 * count]
        prices, merit = optimum.prices[: len(matrix)], objective @ optimum.x + gains @ anchor
        shortfall, change, drawn = float(optimum.x[2 * count]), matrix @ move, at.drawn + at.drawn_slopes @ move
        if optimum.x[2 * count :].max() > AIM:
            # Out of reach, progress is what a step mends. Its prices are the penalties'.
            mended = max(AIM - at.margins.min(initial=1.0), 0) - shortfall
            gain = 1e2 * abs(mended) + abs(goal.miss(at.drawn) - goal.miss(drawn))
            shortfall = max(shortfall, goal.miss(drawn) - goal.leeway)
        else:  # closing in on the limits that bind is no gain, since a correction does that
            gain = gains @ move - costs @ (np.abs(move - anchor) - np.abs(anchor))
            gain = max(gain - prices @ change, 0.1 * np.abs(prices * change).sum())
        holds_back = np.abs(prices[: len(rows)]) * (np.abs(slopes) @ (variables.high - variables.low))
        priced = {int(rows[row]): holds_back[row] for row in np.flatnonzero(holds_back > goal.precision)}
        is_small = binding is not None or gain < goal.precision
        is_stuck = np.abs(move).max() < LEAST_MOVE or (is_small and shortfall > AIM)
        is_stationary = is_small and shortfall <= AIM
        return DispatchStep(move, is_stationary, is_stuck, drawn, priced, shortfall, merit, prices[len(rows) :])


def _moves(domain: Domain, place: np.ndarray, radius: np.ndarray) -> Domain:
    """The moves from a place that end in a domain, within the move limits."""
    sides, high = domain.sides, np.minimum(domain.high - place, radius)
    low, room = np.minimum(np.maximum(domain.low - place, -radius), high), -sides.excess(place)
    return Domain(low, high, Sides(sides.pairs, sides.normals, np.where(room < -ROUNDED, room, room.clip(0))))


def _side_rows(moves: Domain, anchor: np.ndarray) -> Rows:
    """The sides that are within reach, on the columns of the rises and falls from the anchor."""
    pairs, normals, room = moves.sides
    near = np.flatnonzero(np.maximum(normals * moves.low[pairs], normals * moves.high[pairs]).sum(axis=1) > room)
    pairs, normals = pairs[near], normals[near]
    columns, values = np.hstack([pairs, len(anchor) + pairs]), np.hstack([normals, -normals])
    room = room[near] - (normals * anchor[pairs]).sum(axis=1)
    return Rows(np.full(len(near), 4), columns.ravel(), values.ravel(), np.full(len(near), -np.inf), room)


def _may_bind(at: Operation, wanted: list[int], low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and slopes of those ``wanted`` margins that a move from ``low`` to ``high`` can take to zero."""
    rows = np.array(wanted, int)
    margins, slopes = at.margins[rows], at.slopes(rows)
    sizes = np.abs(slopes)
    may_bind = margins + (slopes @ (high + low) - sizes @ (high - low)) / 2 < 2 * TIGHT
    # A limit that is just kept and that nothing moves, as beside a slack, bounds nothing.
    may_bind &= (margins < -ROUNDING) | (sizes.sum(axis=1) > AIM)
    return rows[may_bind], slopes[may_bind]
