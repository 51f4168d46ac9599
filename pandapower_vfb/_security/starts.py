"""The base cases of one scenario, and the first limit on rays from them: by the batch, or else by the walker."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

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
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._results.labels import UNEXPLORED
from pandapower_vfb._results.tabular import ALREADY_BROKEN
from pandapower_vfb._security.first_limit import Met, first_limit_in
from pandapower_vfb._security.reach import Reach, Stop, objects
from pandapower_vfb._security.step_flows import StepBlock, StepFlows
from pandapower_vfb._solve.thresholds import Thresholds


class Ways(NamedTuple):
    """The directions in which rays may go."""

    values: np.ndarray | sparse.csr_array
    """A row of `Direction.values` for each."""
    study: Callable[[int], Study]
    """The study that has one of them as its axis."""
    sense: int = 1
    """The walker's direction on that axis."""
    is_own_axis: bool = False

    @classmethod
    def along(cls, study: Study, scenario: Scenario, sense: int = 1) -> Ways:
        """The study's own axis."""
        values = sense * direction_of(study.variant(scenario).changes[0], study.model).values
        return cls(values[None], lambda way: study, sense, is_own_axis=True)

    def in_flows(self, flows: StepFlows) -> Ways:
        """A step that takes rows of the study's own axis out of service leaves it another direction."""
        return self._replace(values=self.sense * flows.directions[:1]) if self.is_own_axis else self

    def only(self, ways: np.ndarray) -> Ways:
        return Ways(self.values[ways], lambda way: self.study(ways[way]), self.sense, self.is_own_axis)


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
        """Before those of the limits comes a column that is NaN where there is no solution."""

    @cached_property
    def least_margins(self) -> np.ndarray:
        return np.nan_to_num(self.margins.min(axis=1), nan=-np.inf)

    @cached_property
    def is_broken(self) -> np.ndarray:
        return self.least_margins < -VIOLATED

    def shorten(self, reach: Reach, rows: np.ndarray, ways: np.ndarray, offer: Ways) -> None:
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
        found.stops[:] = objects([Stop(Label("collapse", None, None), self.scenario, note=ALREADY_BROKEN)])
        if len(solved := np.flatnonzero(has_solution)):
            worst = self.margins[owners[solved], 1:].argmin(axis=1)
            z = self.solutions.state.z[owners[solved[found.is_kept[solved]]]]
            self._name(found, solved, owners[solved], worst, z, ALREADY_BROKEN)
        reach.shorten(rows, found)

    def cast(self, reach: Reach, rows: np.ndarray, owners: np.ndarray, ways: np.ndarray, offer: Ways) -> None:
        """Shorten rows, each by a ray from a start that keeps every limit, in one of the directions on offer."""
        rays = np.flatnonzero((reach.distances[rows] > 0) & (self.shares[owners] != 0))
        rays = rays[np.argsort(owners[rays], kind="stable")]
        if not len(rays):
            return
        rows, owners, ways, found = rows[rays], owners[rays], ways[rays], reach[rows[rays]]
        moves = offer.values, ways, self.shares[owners, None], found.distances.copy()
        ends = self.solutions.follow(self.limits, owners, *moves, found.is_kept)
        is_limited = ends.bindings != NO_MARGIN
        limited, z = np.flatnonzero(is_limited), ends.state.z[is_limited[found.is_kept]]
        found.distances[limited], found.positions[:] = ends.distances[limited], self.positions[owners]
        self._name(found, limited, owners[limited], ends.bindings[limited], z)
        reach.shorten(rows, found)
        for ray in np.flatnonzero(np.isnan(ends.distances)).tolist():
            self._by_walker(reach, rows[[ray]], owners[ray], offer.study(ways[ray]), offer.sense)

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
        places, phase_of = list(map(self.limits.locate, distinct.tolist())), self.study.model.phase_of
        stops = [Stop(limit.label(row), self.scenario, phase_of(limit, row), note) for limit, row in places]
        found.stops[rows], found.limit_values[rows] = objects(stops)[which], self.limits.thresholds(owners, columns)
        if len(kept := np.flatnonzero(found.is_kept[rows])):
            state = self.case.equations.state(z)
            found.readings[rows[kept]] = objects(list(_readings(self.case, state)))

    def _by_walker(self, reach: Reach, rows: np.ndarray, owner: int, study: Study, sense: int) -> None:
        found, bounds = reach[rows], study.options.bounds.copy()
        if is_bounded := np.isfinite(found.distances[0]):
            bounds[0, int(sense > 0)] = sense * found.distances[0]
        scenario = self.block.scenario_of(owner)

        def attempt(study: Study) -> Met:
            with failures_explained(study):
                return first_limit_in(study, scenario, sense)

        found.positions[0], found.limit_values[0], found.readings[0] = self.positions[owner], np.nan, None
        try:
            met = despite_symmetry(study.with_options(bounds=bounds), attempt)
        except (TraceFailed, NoFeasibleRegion) as failure:
            # The way is safe as far as the walker has come.
            found.distances[0] = max(sense * failure.place[0], 0.0) if isinstance(failure, TraceFailed) else 0.0
            found.stops[0] = Stop(Label(UNEXPLORED, None, None), self.scenario, note=str(failure))
        else:
            if is_bounded and met.label.limit == "bounds":
                return
            cases, end = met.intersection, (met.end.manifold, met.condition)
            found.distances[0], found.limit_values[0] = max(met.distance, 0.0), cases.threshold(*end)
            found.stops[0] = Stop(met.label, self.scenario, cases.phase(*end))
            if found.is_kept[0]:
                found.readings[0] = _readings(cases.cases[0], cases.cases[0].equations.state(met.end.z))
        reach.shorten(rows, found)


def _readings(case: Case, state: State) -> np.ndarray:
    vm, controls = np.where(case.equations.grid.is_dead, np.nan, state.vm), case.model.controls
    return np.concatenate([vm, controls.values(case.equations.devices, state)], axis=-1) if controls.readouts else vm
