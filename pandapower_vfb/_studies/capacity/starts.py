"""The base cases of one scenario, and the first limit on rays from them: by the batch, or else by the stepper."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_vfb._adapter.changes import direction_of
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._continuation.events import VIOLATED
from pandapower_vfb._errors import NoFeasibleRegion, TraceFailed
from pandapower_vfb._grid.batch.flows import Batch
from pandapower_vfb._grid.batch.margins import Margins
from pandapower_vfb._grid.batch.paths import Origins, Rays
from pandapower_vfb._grid.batch.rays import NO_LIMIT, Memory, first_limits
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._grid.powerflow import solve_at
from pandapower_vfb._grid.state import State
from pandapower_vfb._results.labels import UNEXPLORED
from pandapower_vfb._results.tabular import ALREADY_BROKEN
from pandapower_vfb._studies.capacity.reach import NO_STEP, Reach, Stop, objects
from pandapower_vfb._studies.cases import Case
from pandapower_vfb._studies.first_limit import Met, first_limit_in
from pandapower_vfb._studies.step_flows import StepBlock, StepFlows, margins_of
from pandapower_vfb._studies.study import Study
from pandapower_vfb._studies.tracing import despite_symmetry, failures_explained

RAY_BLOCKS = 2  # of the batch at once, since rays cost more calls than power flows do


class Ways(NamedTuple):
    """The directions in which rays may go."""

    values: Callable[[np.ndarray], np.ndarray]
    """For some of them, a row of `Direction.values` each."""
    study: Callable[[int], Study]
    """The study that has one of them as its axis."""
    memory: Memory
    """It serves one scenario."""
    sense: int = 1
    """The stepper's direction on that axis."""

    @classmethod
    def along(cls, study: Study, scenario: Scenario, sense: int = 1) -> Ways:
        """The study's own axis."""
        values = sense * direction_of(study.variant(scenario).changes[0], study.model).values
        return cls(lambda ways: np.tile(values, (len(ways), 1)), lambda way: study, Memory(), sense)


@dataclass(frozen=True, eq=False)
class Starts:
    """Arrays have a row for each time step, or just one without profiles."""

    study: Study
    scenario: Scenario
    case: Case
    batch: Batch | None
    positions: np.ndarray
    shares: np.ndarray
    values: np.ndarray
    state: State
    limits: Margins
    margins: np.ndarray
    """Before those of the limits comes a column that is NaN where there is no solution."""

    @classmethod
    def of_steps(cls, block: StepBlock) -> Starts:
        flows = block.flows
        own = block.positions, flows.steps.factors[block.positions, 0], block.values, block.state
        return cls(flows.study, flows.scenario, flows.case, flows.batch, *own, Margins(block.limits), block.margins)

    @classmethod
    def of_snapshot(cls, study: Study, scenario: Scenario) -> Starts:
        case = Case.of(study, scenario, np.eye(1))
        if point := solve_at(case.unlimited, study.origin):
            case = case.from_base(point.state, study.options)
        state = case.equations.state(point.z[None] if point else np.full((1, case.equations.layout.size + 1), np.nan))
        own = np.array([NO_STEP]), np.ones(1), np.zeros((1, case.equations.directions.shape[1])), state
        batch = Batch(point) if point else None
        return cls(study, scenario, case, batch, *own, Margins(case.limits), margins_of(case.limits, state))

    @cached_property
    def least_margins(self) -> np.ndarray:
        return np.nan_to_num(self.margins.min(axis=1), nan=-np.inf)

    @cached_property
    def is_broken(self) -> np.ndarray:
        return self.least_margins < -VIOLATED

    @cached_property
    def origins(self) -> Origins:
        assert self.batch is not None
        return Origins(self.batch, self.values, self.state, self.limits, self.margins[:, 1:])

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
            self._name(found, solved, owners[solved], worst, self.origins.x[owners[solved]], ALREADY_BROKEN)
        reach.shorten(rows, found)

    def cast(self, reach: Reach, rows: np.ndarray, owners: np.ndarray, ways: np.ndarray, offer: Ways) -> None:
        """Shorten rows, each by a ray from a start that keeps every limit, in one of the directions on offer."""
        size = RAY_BLOCKS * self.batch.block_size if self.batch else 1
        for part in np.array_split(np.arange(len(rows)), max(round(len(rows) / size), 1)):
            part = part[(reach.distances[rows[part]] > 0) & (self.shares[owners[part]] != 0)]
            if not len(part):
                continue
            hard = part[self._by_batch(reach, rows[part], owners[part], ways[part], offer)] if self.batch else part
            for ray in hard.tolist():
                self._by_stepper(reach, rows[[ray]], owners[ray], offer.study(ways[ray]), offer.sense)

    def _by_batch(
        self, reach: Reach, rows: np.ndarray, owners: np.ndarray, ways: np.ndarray, offer: Ways
    ) -> np.ndarray:
        """Returns which rays are left."""
        found, (distinct, which) = reach[rows], np.unique(ways, return_inverse=True)
        rays = Rays(self.origins, offer.values(distinct), owners, which, self.shares[owners], found.distances.copy())
        ends = first_limits(rays, distinct, offer.memory)
        limited = np.flatnonzero(np.isfinite(ends.distances) & (ends.columns != NO_LIMIT))
        found.distances[limited], found.positions[:] = ends.distances[limited], self.positions[owners]
        self._name(found, limited, owners[limited], ends.columns[limited], ends.x[limited])
        reach.shorten(rows, found)
        return np.isnan(ends.distances)

    def _name(
        self,
        found: Reach,
        rows: np.ndarray,
        owners: np.ndarray,
        columns: np.ndarray,
        x: np.ndarray,
        note: str | None = None,
    ) -> None:
        """Write down which margins end these rows."""
        distinct, which = np.unique(columns, return_inverse=True)
        places, phase_of = list(map(self.limits.locate, distinct.tolist())), self.study.model.phase_of
        stops = [Stop(limit.label(row), self.scenario, phase_of(limit, row), note) for limit, row in places]
        found.stops[rows], found.limit_values[rows] = objects(stops)[which], self.limits.thresholds(owners, columns)
        if len(kept := np.flatnonzero(found.is_kept[rows])):
            state = self.origins.batch.first.state(x[kept])
            found.readings[rows[kept]] = objects(list(_readings(self.case, state)))

    def _by_stepper(self, reach: Reach, rows: np.ndarray, owner: int, study: Study, sense: int) -> None:
        found, bounds = reach[rows], study.options.bounds.copy()
        if is_bounded := np.isfinite(found.distances[0]):
            bounds[0, int(sense > 0)] = sense * found.distances[0]
        step: Sequence = () if study.steps is None else [study.steps[self.positions[owner]]]
        scenario = Scenario([*self.scenario, *step])

        def attempt(study: Study) -> Met:
            with failures_explained(study):
                return first_limit_in(study, scenario, sense)

        found.positions[0], found.limit_values[0], found.readings[0] = self.positions[owner], np.nan, None
        try:
            met = despite_symmetry(study.with_options(bounds=bounds), attempt)
        except (TraceFailed, NoFeasibleRegion) as failure:
            # The way is safe as far as the stepper has come.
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


def blocks_of(flows: StepFlows, positions: np.ndarray, count: int) -> Iterator[StepBlock]:
    """Each as large as so many of the batch's own."""
    size = count * (flows.batch.block_size if flows.batch else 1)
    return (StepBlock(flows, part) for part in np.array_split(positions, -(-len(positions) // size)))


def _readings(case: Case, state: State) -> np.ndarray:
    vm, controls = np.where(case.equations.grid.is_dead, np.nan, state.vm), case.model.controls
    return np.concatenate([vm, controls.values(case.equations.devices, state)], axis=-1) if controls.readouts else vm
