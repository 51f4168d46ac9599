"""The base cases of one scenario, and the first limit on rays from them: by the batch, or else by the walker."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pandapower_vfb._adapter.changes import direction_of
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.case import Case
from pandapower_vfb._cases.failures import despite_symmetry, failures_explained
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import NoFeasibleRegion, TraceFailed
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._grid.state import State
from pandapower_vfb._kernel.events import NO_MARGIN
from pandapower_vfb._kernel.folds import AT_FOLD
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._results.labels import UNEXPLORED
from pandapower_vfb._results.tabular import ALREADY_BROKEN
from pandapower_vfb._security.first_limit import Met, first_limit_in
from pandapower_vfb._security.reach import Reach, Stop, objects
from pandapower_vfb._security.step_flows import StepBlock, StepFlows
from pandapower_vfb._solve.batch import Ends
from pandapower_vfb._solve.thresholds import Thresholds


class Walked(NamedTuple):
    """How far the walker has come, and what it met there or else why it failed. Infinite if it met nothing."""

    distance: float
    met: Met | None = None
    failure: str = ""


def walked(study: Study, attempt: Callable[[Study], Met], sense: int, before: float = 0.0) -> Walked:
    """Run a walk, and record what it met or why it failed. ``before`` is the distance at which the attempt starts."""

    def explained(study: Study) -> Met:
        with failures_explained(study):
            return attempt(study)

    try:
        met = despite_symmetry(study, explained)
    except (TraceFailed, NoFeasibleRegion) as failure:
        # The way is safe as far as the walker has come.
        reached = max(sense * failure.place[0], 0.0) if isinstance(failure, TraceFailed) else 0.0
        return Walked(before + reached, failure=str(failure))
    return Walked(before + max(met.distance, 0.0), met)


class RaySet(Protocol):
    """The numbered ways in which rays may go. ``owners`` are the rows of a block from which they start."""

    @property
    def values(self) -> np.ndarray | sparse.csr_array:
        """The rows of `Direction.values` of which they are made."""

    def in_flows(self, flows: StepFlows) -> RaySet:
        """These ways as the network of some time steps leaves them."""

    def amounts(self, block: StepBlock, owners: np.ndarray, ways: np.ndarray, lengths: np.ndarray) -> sparse.csr_array:
        """Ray by row of ``values``: what leads to these lengths."""

    def follow(
        self, starts: Starts, owners: np.ndarray, ways: np.ndarray, farthest: np.ndarray, is_kept: np.ndarray
    ) -> Ends:
        """Follow these rays to their first limits, all at once in the batch."""

    def walk(self, starts: Starts, owner: int, way: int, farthest: float) -> Walked:
        """Follow one ray that the batch has given up, by the walker."""


class StraightRays(NamedTuple):
    """A `RaySet` of straight rays."""

    values: np.ndarray | sparse.csr_array
    """A row of `Direction.values` for each way."""
    study: Callable[[int], Study]
    """The study that has one of them as its axis."""
    sense: int = 1
    """The walker's direction on that axis."""
    is_own_axis: bool = False

    @classmethod
    def along(cls, study: Study, scenario: Scenario, sense: int = 1) -> StraightRays:
        """The one way along the study's own axis."""
        values = sense * direction_of(study.variant(scenario).changes[0], study.model).values
        return cls(values[None], lambda way: study, sense, is_own_axis=True)

    def in_flows(self, flows: StepFlows) -> StraightRays:
        """These ways in a step's network, which may have rows of the study's own axis out of service."""
        return self._replace(values=self.sense * flows.directions[:1]) if self.is_own_axis else self

    def amounts(self, block: StepBlock, owners: np.ndarray, ways: np.ndarray, lengths: np.ndarray) -> sparse.csr_array:
        sizes = lengths * block.flows.factors[block.positions[owners], 0]
        return sparse.csr_array((sizes, ways, np.arange(len(ways) + 1)), (len(ways), self.values.shape[0]))

    def follow(
        self, starts: Starts, owners: np.ndarray, ways: np.ndarray, farthest: np.ndarray, is_kept: np.ndarray
    ) -> Ends:
        moves = self.values, ways, starts.shares[owners, None], farthest
        return starts.solutions.follow(starts.limits, owners, *moves, is_kept, finds_folds=True)

    def walk(self, starts: Starts, owner: int, way: int, farthest: float) -> Walked:
        study, scenario = self.study(way), starts.block.scenario_of(owner)
        bounds = study.options.bounds.copy()
        if is_bounded := np.isfinite(farthest):
            bounds[0, int(self.sense > 0)] = self.sense * farthest
        found = walked(
            study.with_options(bounds=bounds), lambda own: first_limit_in(own, scenario, self.sense), self.sense
        )
        return Walked(np.inf) if is_bounded and found.met and found.met.label.limit == "bounds" else found


class Starts:
    """The solutions of a block, from which rays start. Arrays have a row for each."""

    def __init__(self, block: StepBlock) -> None:
        self.block, self.study, self.scenario, self.case = (
            block,
            block.flows.study,
            block.flows.scenario,
            block.flows.case,
        )
        self.positions, self.shares = block.positions, block.flows.factors[block.positions, 0]
        self.solutions, self.limits = block.solutions, Thresholds(block.limits)
        self.margins = block.margins
        """The margins of the limits, after a first column that is NaN where there is no solution."""

    @cached_property
    def least_margins(self) -> np.ndarray:
        return np.nan_to_num(self.margins.min(axis=1), nan=-np.inf)

    @cached_property
    def is_broken(self) -> np.ndarray:
        return self.least_margins < -VIOLATED

    def shorten(self, reach: Reach, rows: np.ndarray, ways: np.ndarray, offer: RaySet) -> None:
        """Each start has one ray: that of its row of the reach, in its direction among those on offer."""
        broken, sound = np.flatnonzero(self.is_broken), np.flatnonzero(~self.is_broken)
        self.stop_broken(reach, rows[broken], broken)
        self.cast(reach, rows[sound], sound, ways[sound], offer)

    def stop_broken(self, reach: Reach, rows: np.ndarray, owners: np.ndarray) -> None:
        """Shorten rows to nothing, each for a start that breaks a limit."""
        if not len(rows):
            return
        found, has_solution = reach[rows], ~np.isnan(self.margins[owners, 0])
        found.distances[:], found.limit_values[:], found.readings[:] = 0.0, np.nan, None
        found.positions[:] = self.positions[owners]
        found.stops[:] = self._stops([(Label("collapse", None, None), None)], 0 * owners, owners, ALREADY_BROKEN)
        if len(solved := np.flatnonzero(has_solution)):
            worst = self.margins[owners[solved], 1:].argmin(axis=1)
            z = self.solutions.state.z[owners[solved[found.is_kept[solved]]]]
            self._name(found, solved, owners[solved], worst, z, ALREADY_BROKEN)
        reach.shorten(rows, found)

    def cast(self, reach: Reach, rows: np.ndarray, owners: np.ndarray, ways: np.ndarray, offer: RaySet) -> None:
        """Shorten rows, each by a ray from a start that keeps every limit, in one of the directions on offer."""
        rays = np.flatnonzero((reach.distances[rows] > 0) & (self.shares[owners] != 0))
        rays = rays[np.argsort(owners[rays], kind="stable")]
        if not len(rays):
            return
        rows, owners, ways, found = rows[rays], owners[rays], ways[rays], reach[rows[rays]]
        ends = offer.follow(self, owners, ways, found.distances.copy(), found.is_kept)
        is_limited = ends.bindings != NO_MARGIN
        limited, z = np.flatnonzero(is_limited), ends.state.z[is_limited[found.is_kept]]
        found.distances[limited], found.positions[:] = ends.distances[limited], self.positions[owners]
        self._name(found, limited, owners[limited], ends.bindings[limited], z)
        reach.shorten(rows, found)
        for ray in np.flatnonzero(np.isnan(ends.distances)).tolist():
            self._by_walker(reach, rows[[ray]], owners[ray], ways[ray], offer)

    def _name(
        self,
        found: Reach,
        rows: np.ndarray,
        owners: np.ndarray,
        columns: np.ndarray,
        z: np.ndarray,
        note: str | None = None,
    ) -> None:
        """Write down which margins end these rows. ``z`` has a row for each whose state is kept."""
        distinct, which = np.unique(columns, return_inverse=True)
        found.stops[rows] = self._stops(list(map(self._label, distinct.tolist())), which, owners, note)
        found.limit_values[rows] = np.where(columns > AT_FOLD, self.limits.thresholds(owners, columns), np.nan)
        if len(kept := np.flatnonzero(found.is_kept[rows])):
            state = self.case.equations.state(z)
            found.readings[rows[kept]] = objects(list(_readings(self.case, state)))

    def _label(self, column: int) -> tuple[Label, str | None]:
        """The label of what gives way at a column of the margins, and its phase."""
        model = self.study.model
        if column <= AT_FOLD:
            return Label("collapse", "bus", model.bus_of(AT_FOLD - column)), model.phase_at(AT_FOLD - column)
        limit, row = self.limits.locate(column)
        return limit.label(row), model.phase_of(limit, row)

    def _stops(
        self, labels: list[tuple[Label, str | None]], which: np.ndarray, owners: np.ndarray, note: str | None
    ) -> np.ndarray:
        """The `Stop` of each ray, which starts from its row in ``owners`` and ends at its label in ``which``."""
        if not self.study.queue:
            return objects([Stop(label, self.scenario, phase, note) for label, phase in labels])[which]
        pairs = zip(which.tolist(), self.block.scenarios(owners), strict=True)
        return objects([Stop(labels[number][0], scenario, labels[number][1], note) for number, scenario in pairs])

    def _by_walker(self, reach: Reach, rows: np.ndarray, owner: int, way: int, offer: RaySet) -> None:
        found, (scenario,) = reach[rows], self.block.scenarios(np.array([owner]))
        found.distances[0], met, failure = offer.walk(self, owner, way, found.distances[0])
        found.positions[0], found.limit_values[0], found.readings[0] = self.positions[owner], np.nan, None
        found.stops[0] = Stop(Label(UNEXPLORED, None, None), scenario, note=failure)
        if met is not None:
            cases, end = met.intersection, (met.end.manifold, met.condition)
            found.stops[0], found.limit_values[0] = Stop(met.label, scenario, cases.phase(*end)), cases.threshold(*end)
            if found.is_kept[0]:
                found.readings[0] = _readings(cases.cases[0], cases.cases[0].equations.state(met.end.z))
        reach.shorten(rows, found)


def _readings(case: Case, state: State) -> np.ndarray:
    vm, controls = np.where(case.equations.grid.is_dead, np.nan, state.vm), case.model.controls
    return np.concatenate([vm, controls.values(case.equations.devices, state)], axis=-1) if controls.readouts else vm
