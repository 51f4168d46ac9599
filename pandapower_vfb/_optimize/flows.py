"""The AC solution at any values of many parameters, and the exact derivatives of its margins by all of them."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import cast

import numpy as np
from scipy import sparse

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import Change
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.steps import entries_of
from pandapower_vfb._cases.case import Case
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.state import State
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._solve.batch import Solutions
from pandapower_vfb._solve.powerflow import solve_at
from pandapower_vfb._solve.sensitivities import Sensitivities

_ORIGIN = np.zeros(1)


class _StudyOfParameters(Study):
    @cached_property
    def saturating(self) -> np.ndarray:
        """A length of its own for the axis, whose changes may cancel out, as export and import do."""
        return np.ones(1)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Many parameters, each of which moves some rows of some changes. All are zero at the base case."""

    count: int
    changes: tuple[Change, ...]
    owners: tuple[np.ndarray, ...]
    """For each change, the parameter that moves each of its rows."""

    def as_axis_of(self, study: Study) -> Study:
        """The study with all changes as its one axis, so that scenarios act on them. That axis stays at zero."""
        own = {field.name: getattr(study, field.name) for field in fields(study)}
        return replace(_StudyOfParameters(**own), coordinates=(Coordinate("units", "", 0.0, self.changes),))

    def directions(self, study: Study, changes: Sequence[Change]) -> Directions:
        """The parameters' directions, from their ``changes`` as a scenario leaves them."""
        grid, parts = study.model.grid, []
        for change, owners in zip(changes, self.owners, strict=True):
            rows, slots, amounts = entries_of(change, study.model)
            parts.append((owners[rows], slots, amounts))
        shape = self.count, 5 * grid.size + len(grid.inputs)
        return Directions(shape, grid.size, *map(np.concatenate, zip(*parts, strict=True)))


class Flow:
    """One scenario's power flow, to be solved at any *place*: a value for each of the `Parameters`.

    A `Point` with a tangent for each parameter would be dense, so a place shifts the grid's values instead.
    """

    def __init__(self, case: Case, directions: Directions, study: Study) -> None:
        self.case, self.directions, self.study = case, directions, study
        self.limits = [limit for limit in case.limits if len(limit)]
        self.starts = [0, *accumulate(map(len, self.limits))]
        self._by_place: sparse.csr_array | None = None
        self._is_linear = case.equations.is_linear_in(directions.slots)

    @classmethod
    def of(cls, study: Study, parameters: Parameters, scenario: Scenario) -> Flow:
        """The flow of a scenario. ``study`` comes from `Parameters.as_axis_of`."""
        variant = study.variant(scenario)
        limits = variant.limits.on(variant.grid, study.moves_vm)
        case = Case(scenario, study.equations(variant), limits, variant.running, study.model)
        return cls(case, parameters.directions(study, variant.changes[0]), study)

    def from_base(self, near: Solution | None = None) -> tuple[Flow, Solution | None]:
        """The flow with the limits that follow from its base case, and its solution there if it has one."""
        base = self.solve(np.zeros(len(self.directions)), near)
        if base is None:
            return self, None
        flow = Flow(self.case.from_base(base.state, self.study.options), self.directions, self.study)
        return flow, replace(base, flow=flow)

    def __len__(self) -> int:
        return self.starts[-1]

    def solve(self, place: np.ndarray, near: Solution | None) -> Solution | None:
        """The operating solution, or None. ``near`` may be of any scenario."""
        point = solve_at(self.at(place), _ORIGIN, near.point if near else None)
        return (
            Solution(self, place, cast(GridManifold, point.manifold).equations, point.state, point) if point else None
        )

    def from_batch(self, place: np.ndarray, solutions: Solutions, row: int) -> Solution:
        """The `Solution` for one row of a batch, which must have been solved at this place."""
        equations = solutions.batch.equations
        equations = equations.shifted(Direction.from_values(solutions.values[row], equations.grid.size))
        state = equations.state(np.append(solutions.states.z[row], _ORIGIN))
        return Solution(self, place, equations.in_modes(solutions.states.modes[row]), state, None)

    def at(self, place: np.ndarray) -> GridManifold:
        return GridManifold(self.case.equations.shifted(self.directions.along(place)))

    def by_place(self, equations: Equations, state: State) -> sparse.csr_array:
        """dF/dp with a row for each parameter."""
        if self._by_place is None or not self._is_linear:
            self._by_place = self.directions.matrix @ equations.by_values(state)
        return self._by_place

    @cached_property
    def limited(self) -> GridManifold:
        """The manifold whose first margins are the flow's limits."""
        return GridManifold(self.case.equations, self.limits)

    def limited_at(self, equations: Equations) -> GridManifold:
        """`limited` with the values and modes of other equations, which is faster than joining the margins again."""
        other = copy.copy(self.limited)
        other.equations, other.values, other.modes = equations, equations.values, equations.modes
        return other

    def cause(self, row: int) -> tuple[Cause, float]:
        """The label of a margin, and the value of its limit."""
        number = int(np.searchsorted(self.starts, row, "right")) - 1
        limit, row = self.limits[number], row - self.starts[number]
        cause = self.labelled(Cause(*limit.label(row), phase=self.study.model.phase_of(limit, row)))
        return cause, float(limit.thresholds[row])

    def labelled(self, cause: Cause) -> Cause:
        cells = self.case.scenario.labels()
        return cause._replace(**{name: cell for name, cell in cells.items() if name in Cause._fields})


@dataclass(frozen=True, eq=False)
class Solution:
    """A flow's operating solution at one place."""

    flow: Flow
    place: np.ndarray
    equations: Equations
    """The equations with the place among their values, and each device in its mode."""
    state: State
    point: Point | None
    """The point from which other power flows can start. A batch's solutions have none."""

    @cached_property
    def margins(self) -> np.ndarray:
        return self.flow.limited.margins(self.state)[: len(self.flow)]

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """The derivatives by the place."""
        by_place = self.flow.by_place(self.equations, self.state)
        return Sensitivities(self.flow.limited_at(self.equations), self.state, by_place)

    def voltages(self) -> tuple[np.ndarray, np.ndarray]:
        """Magnitudes in p.u. and angles in degrees, by the model's index; NaN without supply."""
        nodes = self.flow.study.model.index_nodes
        is_dead = (nodes < 0) | self.equations.grid.is_dead[nodes]
        voltage = np.where(is_dead, math.nan, self.state.voltage[nodes])
        return np.abs(voltage), np.angle(voltage, deg=True)
