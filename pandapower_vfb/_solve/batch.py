"""Many power flows of one grid, each with its own change of values, and the first limit on rays from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.directions import Direction
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.state import State
from pandapower_vfb._kernel.batch import DISTANCE, ONWARD, Changes, Rays, States, derive_all, follow_all, solve_all
from pandapower_vfb._kernel.events import NO_MARGIN
from pandapower_vfb._kernel.margins import Margins
from pandapower_vfb._kernel.points import Conditions, Linearized
from pandapower_vfb._solve.powerflow import solve_at
from pandapower_vfb._solve.thresholds import Thresholds

VOLTAGES_AT_ONCE = 1 << 16  # points times nodes: a call of the kernel then returns soon enough for Ctrl-C
FEWEST_AT_ONCE = 16


class Ends(NamedTuple):
    """Where the rays of a batch end. Each array has an entry for each ray."""

    distances: np.ndarray
    """How far each ray got along its direction; NaN where the walker must decide."""
    bindings: np.ndarray
    """The margin that is zero there, `NO_MARGIN` if the ray has gone as far as it was to, or `AT_FOLD` less a node."""
    state: State
    """A row for each of the rays whose end was to be kept."""


class Batch:
    """The power flows of some equations at the place 0. ``anchor`` is an operating solution at any place, or None."""

    def __init__(self, equations: Equations, anchor: Point | None) -> None:
        self.equations, self.anchor = cast(GridManifold, anchor.manifold).equations if anchor else equations, anchor
        self.block_size = max(VOLTAGES_AT_ONCE // equations.grid.size, FEWEST_AT_ONCE)
        """How many points to give to `solve` at once."""

    @classmethod
    def of(cls, equations: Equations) -> Batch:
        return cls(equations, solve_at(GridManifold(equations), np.zeros(len(equations.directions))))

    def solve(self, values: np.ndarray, near: Solutions | None = None, completes: bool = True) -> Solutions:
        """The operating solutions for rows of `Direction.values`. ``near`` has an operating solution near each.

        Newton's method finds those that are plainly operating ones. If it ``completes`` them, `solve_at` decides the
        others, which takes far longer.
        """
        equations, count, anchor = self.equations, len(values), self.anchor
        z = near.state.z.copy() if near else np.full((count, equations.layout.size), np.nan)
        modes = near.states.modes.copy() if near else np.zeros((count, len(equations.modes)), int)
        states = States(self.changes(values), z, modes)
        if anchor:
            system, start, base = equations.structure.system, anchor.z[anchor.manifold.unknowns], equations.values[0]
            point = Linearized.empty(system, base[None].copy(), equations.modes, start, False)
            shared = system, equations.structure.seam_table, point, Conditions.empty(0, 0, len(start))
            for first in range(0, count, self.block_size):
                last = min(first + self.block_size, count)
                solve_all(*shared, base, start, equations.modes, anchor.parity, states, first, last)
            equations.work.count(point.work)
        place = np.zeros(len(equations.directions))
        for row in np.flatnonzero(np.isnan(z[:, 0]) & completes).tolist():
            shifted = equations.shifted(Direction.from_values(values[row], equations.grid.size))
            if np.isfinite(values[row]).all() and (found := solve_at(GridManifold(shifted), place, anchor)):
                z[row], modes[row], anchor = found.z[found.manifold.unknowns], found.manifold.modes, found
        return Solutions(self, values, states, anchor.parity if anchor else 0)

    def changes(self, values: np.ndarray | sparse.csr_array) -> Changes:
        """Rows of `Direction.values` as the kernel takes them."""
        structure = self.equations.structure
        if not isinstance(values, np.ndarray):
            rows = values @ structure.to_values
            return Changes(rows.indptr.astype(int), rows.indices.astype(int), rows.data)
        slots = np.flatnonzero(values.any(axis=0))
        picks, targets, signs = structure.targets(slots)
        amounts = (values.take(slots[picks], 1) * signs).ravel()
        return Changes(len(targets) * np.arange(len(values) + 1), np.tile(targets, len(values)), amounts)


@dataclass(frozen=True, eq=False)
class Solutions:
    """The solved power flows of a `Batch`. Arrays have a row for each point, with NaN where it has no solution."""

    batch: Batch
    values: np.ndarray
    states: States
    parity: int
    """The sign of det J."""

    @cached_property
    def state(self) -> State:
        """The `State` of all points. Its z has no parameters, since a batch counts them among its values."""
        return self.batch.equations.state(self.states.z)

    def only(self, rows: np.ndarray) -> Solutions:
        values = self.values[rows]
        states = States(self.batch.changes(values), self.states.z[rows], self.states.modes[rows])
        return Solutions(self.batch, values, states, self.parity)

    @property
    def is_solved(self) -> np.ndarray:
        return ~np.isnan(self.states.z[:, 0])

    def moved(self, rows: np.ndarray, moves: np.ndarray, completes: bool = True) -> Solutions:
        """The solutions that rows of `Direction.values` lead to from these of ours. It is like `Batch.solve`.

        Where Newton's method alone fails, a ray leads there. A ray that meets a fold first gives no solution.
        """
        batch, values = self.batch, self.values[rows] + moves
        z, modes = self.states.z[rows], self.states.modes[rows]
        found = batch.solve(values, replace(self, states=replace(self.states, z=z, modes=modes)), completes=False)
        if len(far := np.flatnonzero(~found.is_solved & self.is_solved[rows])):
            rays = moves[far], np.arange(len(far)), np.ones((len(far), 1)), np.ones(len(far))
            ends = self.follow(Thresholds([]), rows[far], *rays, np.ones(len(far), bool), finds_folds=True)
            far, z = far[is_open := ends.bindings == NO_MARGIN], ends.state.z[is_open]
            near = replace(self, states=replace(self.states, z=z, modes=modes[far]))
            again = batch.solve(values[far], near, completes).states
            found.states.z[far], found.states.modes[far] = again.z, again.modes
        return Solutions(batch, values, found.states, found.parity)

    def slopes(
        self,
        table: Margins,
        rows: np.ndarray,
        margins: np.ndarray,
        directions: np.ndarray | sparse.csr_array,
        origins: np.ndarray | None = None,
    ) -> np.ndarray:
        """For pairs of a point and a margin, the margin's derivative along each row of `Direction.values`.

        ``origins`` has a z for each point, from which the margin `DISTANCE` is measured.
        """
        equations, origins = self.batch.equations, self.states.z if origins is None else origins
        is_unknown = (rows < 0) | (rows >= len(self.values)) | (margins < DISTANCE) | (margins >= len(table))
        if is_unknown.any() or origins.shape != self.states.z.shape:
            raise IndexError("a pair names a point or a margin that there is not")
        system, base = equations.structure.system, equations.values[0]
        point = Linearized.empty(system, base[None].copy(), equations.modes, np.zeros(equations.layout.size), False)
        order, slopes = np.argsort(rows, kind="stable"), np.empty((len(rows), directions.shape[0]))
        pairs = np.ascontiguousarray(origins), rows[order], margins[order]
        derive_all(system, table, point, base, self.states, *pairs, self.batch.changes(directions), slopes)
        equations.work.count(point.work)
        return slopes[np.argsort(order)]

    def follow(
        self,
        limits: Thresholds,
        starts: np.ndarray,
        directions: np.ndarray | sparse.csr_array,
        ways: np.ndarray,
        shares: np.ndarray,
        farthest: np.ndarray,
        is_kept: np.ndarray | None = None,
        encloses: bool = False,
        finds_folds: bool = False,
    ) -> Ends:
        """The first limit on straight moves from these solutions. The arguments are the fields of `Rays`.

        ``directions`` are rows of `Direction.values`. ``is_kept`` tells of which rays the last state is wanted.
        """
        equations, count = self.batch.equations, len(starts)
        structure, size = equations.structure, equations.layout.size
        last_way = directions.shape[0] - shares.shape[1]
        if ((starts < ONWARD) | (starts >= len(self.values)) | (ways < 0) | (ways > last_way)).any():
            raise IndexError("a ray names a start or a direction that there is not")
        table = Margins.joined(
            [*(limit.table(equations.layout) for limit in limits.at_first().limits), structure.seam_table]
        )
        table = replace(table, offsets=table.offsets.copy(), factors=table.factors.copy())
        is_kept = np.zeros(count, bool) if is_kept is None else is_kept
        results = np.empty(count), np.empty(count, int), np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        ends = np.full((np.count_nonzero(is_kept), size), np.nan)
        moves = self.batch.changes(directions), ways, np.ascontiguousarray(shares), farthest
        rays = Rays(starts, *moves, *limits.scales(len(self.values)), encloses, finds_folds, *results, ends)
        values = np.zeros((2, equations.values.shape[1]))
        points = [
            Linearized.empty(structure.system, values, equations.modes, np.zeros(size + 1), False) for _ in range(2)
        ]
        goal, held, at_once = Conditions.empty(1, 1, size + 1), -1, max(VOLTAGES_AT_ONCE // 8 // equations.grid.size, 1)
        goal.vectors[0, size] = 1.0
        shared = (
            structure.system,
            table,
            points[0],
            points[1],
            goal,
            equations.values[0],
            self.parity,
            self.states,
            rays,
        )
        for first in range(0, count, at_once):
            held = follow_all(*shared, held, first, min(first + at_once, count))
        equations.work.count(points[0].work + points[1].work)
        return Ends(rays.distances, rays.bindings, equations.state(ends))
