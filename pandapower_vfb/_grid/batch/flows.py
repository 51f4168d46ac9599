"""Power flows at many points. A point that is not plainly an operating solution is left to `solve_at`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pandapower_vfb._continuation.events import VIOLATED
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.batch.iterations import Chord, FixedPoint, Iteration
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.state import State
from pandapower_vfb._linalg.lu import Singular

VOLTAGES_AT_ONCE = 1 << 14  # points times nodes: a block's arrays then stay in the processor's cache
FEWEST_AT_ONCE = 16
LAST_STEP = 1e-8  # p.u.; the error that is left is as a rule ten to a hundred times smaller
CONTRACTION = 0.5  # what two steps must at least make of a step's length. At a fold, they leave all of it
MOST_STEPS = 60
MOST_SWITCHING_ROUNDS = 8
MOST_MODES_KEPT = 64


class Group(NamedTuple):
    """Solved points whose devices are in the same modes. ``points`` are their rows among all."""

    iteration: Iteration
    points: np.ndarray
    x: np.ndarray
    feed: np.ndarray


@dataclass(frozen=True, eq=False)
class Flows:
    count: int
    groups: list[Group]
    first: Iteration
    width: int

    @cached_property
    def is_solved(self) -> np.ndarray:
        is_solved = np.zeros(self.count, bool)
        for group in self.groups:
            is_solved[group.points] = True
        return is_solved

    @cached_property
    def state(self) -> State:
        """With NaN where a point is not solved. Its parameters are zero, since they count among the values."""
        x = np.full((self.count, self.width), np.nan)
        for group in self.groups:
            x[group.points] = group.x
        return self.first.state(x)


class Batch:
    """Solves a grid for many changes of its values, from one operating solution of it.

    A point is passed only if the iteration contracted all the way, which it cannot near a fold or beyond one, and if
    every device is in its right mode. Points in other modes than the anchor's get factors of their own.
    """

    def __init__(self, anchor: Point) -> None:
        self.anchor, equations = anchor, cast(GridManifold, anchor.manifold).equations
        manifold, grid = GridManifold(equations), equations.grid
        self.block_size = max(VOLTAGES_AT_ONCE // grid.size, FEWEST_AT_ONCE)
        """How many points to give to `solve` at once."""
        self.first = _fastest(manifold, anchor.state)
        self._by_modes: dict[bytes, Iteration] = {equations.modes.tobytes(): self.first}
        # The seams of generators are made for the grid's own set-points.
        self._fixed_slots = 4 * grid.size + np.flatnonzero(grid.can_yield)

    def can_take(self, values: np.ndarray) -> np.ndarray:
        return np.count_nonzero(values[:, self._fixed_slots], axis=1) == 0

    def solve(self, values: np.ndarray, start: State | None = None, last_step: float = LAST_STEP) -> Flows:
        """``values`` has a row of `Direction.values` for each point. ``start`` has a finite first guess for each."""
        feed = self.first.feed(values)
        x = self.first.start(self.anchor.state if start is None else start, feed)
        groups, points = [], np.flatnonzero(self.can_take(values))
        waiting = [Group(self.first, points, *rows_of(points, x, feed))]
        with np.errstate(all="ignore"):
            for _ in range(MOST_SWITCHING_ROUNDS):
                switched: list[Group] = []
                for iteration, points, guess, feed in waiting:
                    solved, has_converged = converge(iteration, guess, iteration.whole(feed), last_step)
                    group = Group(iteration, *rows_of(np.flatnonzero(has_converged), points, solved, feed))
                    if len(iteration.manifold.seams) and len(group.points):
                        is_wrong = seam_margins(iteration, iteration.state(group.x)) < -VIOLATED
                        switched += self._switched(group, is_wrong, values)
                        group = Group(iteration, *rows_of(np.flatnonzero(~is_wrong.any(axis=1)), *group[1:]))
                    groups += [group] * bool(len(group.points))
                waiting = _merged(switched)
        return Flows(len(values), _merged(groups), self.first, x.shape[1])

    def beyond(self, iteration: Iteration, seams: np.ndarray, z: np.ndarray) -> Iteration | None:
        """The iteration across these seams, near z. None if det J has another sign there, as beyond a collapse."""
        manifold = iteration.manifold.beyond(seams)
        if (key := manifold.equations.modes.tobytes()) not in self._by_modes:
            try:
                chord = Chord(manifold, manifold.state(z))
            except Singular:
                return None
            if chord.inverse.factors.determinant_sign() != self.anchor.parity:
                return None
            if len(self._by_modes) >= MOST_MODES_KEPT:
                del self._by_modes[list(self._by_modes)[1]]
            self._by_modes[key] = chord
        return self._by_modes[key]

    def switched(
        self, iteration: Iteration, x: np.ndarray, is_wrong: np.ndarray
    ) -> Iterator[tuple[Iteration, np.ndarray]]:
        """The iterations across the seams that rows of x are beyond, each with its rows."""
        alike: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(is_wrong.any(axis=1)).tolist():
            alike.setdefault(is_wrong[row].tobytes(), []).append(row)
        for rows in alike.values():
            if other := self.beyond(iteration, np.flatnonzero(is_wrong[rows[0]]), x[rows[0]]):
                yield other, np.array(rows)

    def _switched(self, group: Group, is_wrong: np.ndarray, values: np.ndarray) -> Iterator[Group]:
        for other, rows in self.switched(group.iteration, group.x, is_wrong):
            feed = other.feed(values[group.points[rows]])
            yield Group(other, group.points[rows], other.start(other.state(group.x[rows]), feed), feed)


def _fastest(manifold: GridManifold, state: State) -> Iteration:
    if FixedPoint.applies(manifold.equations):
        with suppress(Singular):
            return FixedPoint(manifold)
    return Chord(manifold, state)


def converge(iteration: Iteration, x: np.ndarray, feed: np.ndarray, last_step: float) -> tuple[np.ndarray, np.ndarray]:
    """The fixed points, and whether each was reached by steps that contracted."""
    result, has_converged, active = np.empty(x.shape), np.zeros(len(x), bool), np.arange(len(x))
    before = earlier = np.full(len(x), np.inf)
    for _ in range(MOST_STEPS if len(x) else 0):
        moved = iteration.step(x, feed)
        x, size = moved, iteration.size(moved - x)
        is_done = size <= last_step
        goes_on = ~is_done & (size < CONTRACTION * earlier)
        before, earlier = size, before
        if not goes_on.all():
            result[active[is_done]], has_converged[active[is_done]] = x[is_done], True
            if not goes_on.any():
                break
            active, x, feed, before, earlier = (part[goes_on] for part in (active, x, feed, before, earlier))
    return result, has_converged


def seam_margins(iteration: Iteration, state: State) -> np.ndarray:
    return np.concatenate([np.zeros((len(state.voltage), 0)), *(own.margins(state) for own in iteration.seams)], axis=1)


def rows_of(rows: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """These ascending, distinct rows of each array, without a copy if they are all."""
    return [array if len(rows) == len(array) else array[rows] for array in arrays]


def _merged(groups: list[Group]) -> list[Group]:
    by_iteration: dict[Iteration, list[Group]] = {}
    for group in groups:
        by_iteration.setdefault(group.iteration, []).append(group)
    return [
        own[0] if len(own) == 1 else Group(key, *map(np.concatenate, list(zip(*own, strict=True))[1:]))
        for key, own in by_iteration.items()
    ]
