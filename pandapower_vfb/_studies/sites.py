"""The places at which a plant is tried, and the study of each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import entries_of
from pandapower_vfb._adapter.controllers.reading import with_plants
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.steps import on_steps
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.ratings import shorten_by_ratings
from pandapower_vfb._security.rays import shorten_by_all
from pandapower_vfb._security.reach import Reach, Stop
from pandapower_vfb._security.starts import StraightRays
from pandapower_vfb._security.step_flows import StepFlows

SITES_PER_TASK = 256
_UNFIT = {
    "unsupplied": "out of service, or without a path to a slack",
    "slack": "a slack takes up any power",
    "unearthed": "without a zero-sequence path to earth",
}


@dataclass(frozen=True, eq=False)
class Sites:
    """A `Bundle` of one plant at each site. Buses that a closed switch joins are one site."""

    plant: Plant
    """The plant that is tried at every site. Its own bus has no meaning."""
    buses: np.ndarray
    """One bus of each site."""

    def __len__(self) -> int:
        return len(self.buses)

    def __getitem__(self, rows: np.ndarray) -> Sites:
        return Sites(self.plant, self.buses[rows])

    def study_of(self, bare: Study, site: int) -> Study:
        """The study of the plant at one site, from the ``bare`` study without axes."""
        plant = replace(self.plant, bus=int(self.buses[site]))
        return _with_axis(bare, plant, plant.changes())

    def study_of_all(self, bare: Study) -> Study:
        """The study with one axis that feeds every site, and no Q model. Its base cases are those of every site's."""
        return _with_axis(bare, replace(self.plant, q_model=None), self._changes())

    @property
    def per_task(self) -> int:
        """How many sites one task takes.

        A Q model is a device at one bus, so each site then has equations of its own.
        """
        return 1 if self.plant.q_model else SITES_PER_TASK

    def study_of_task(self, bare: Study) -> Study:
        return self.study_of(bare, 0) if self.plant.q_model else self.study_of_all(bare)

    def ways(self, bare: Study, study: Study, scenario: Scenario) -> StraightRays:
        """The direction of each site's ray. ``study`` is that of the task."""
        if self.plant.q_model:
            return StraightRays.along(study, scenario)
        return StraightRays(self.directions(bare.model), lambda way: self.study_of(bare, way))

    def shorten(self, bare: Study, flows: StepFlows, positions: np.ndarray, reach: Reach, findings: Findings) -> None:
        shorten_by_ratings(flows.study, flows.scenario, self.plant, self.buses, reach)
        shorten_by_all(flows, positions, reach, self.ways(bare, flows.study, flows.scenario), findings)

    def directions(self, model: Model) -> sparse.csr_array:
        """A row of `Direction.values` for each site, without a Q model."""
        rows, slots, amounts = map(
            np.concatenate, zip(*(entries_of(one, model) for one in self._changes()), strict=True)
        )
        return sparse.csr_array((amounts, (rows, slots)), (len(self), 5 * model.grid.size + len(model.grid.inputs)))

    def _changes(self) -> tuple[Any, ...]:
        everywhere = {"rows": self.buses, "buses": self.buses}
        return tuple(replace(one, **everywhere, amounts=one.amounts.repeat(len(self))) for one in self.plant.changes())  # type: ignore[arg-type]


def _with_axis(bare: Study, plant: Plant, changes: tuple[Any, ...]) -> Study:
    name = f"New {'load' if plant.sign == 'load' else 'plant'}"
    name += "" if plant.phase is None else f" on phase {plant.phase}"
    name += "" if plant.power_factor is None else f", power factor {plant.power_factor:g}"
    model, coordinates = with_plants(bare.model, [Coordinate(name, "MW", 0.0, changes, plant=plant)])
    if bare.steps is None and plant.profile is not None:
        raise InvalidArgument("A plant's profile needs the option profiles.")
    steps = None if bare.steps is None else bare.steps.with_axes(model, coordinates)
    if steps is not None:
        coordinates = tuple(on_steps(coordinate, steps.labels) for coordinate in coordinates)
    return bare.with_axes(model, coordinates, steps)


def checked_buses(buses: Any, model: Model) -> pd.Index:
    if buses is None:
        return model.buses.rename("bus")
    labels = list(buses) if pd.api.types.is_list_like(buses) else [buses]
    if not labels:
        raise InvalidArgument("buses is empty. Leave it out for every bus.")
    for label in labels:
        if not (is_number(label) and label in model.buses):
            raise InvalidArgument(
                f"buses: {label} is not in net.bus.index. Buses are labels of it, not names or masks."
            )
    return pd.Index(dict.fromkeys(map(int, labels)), name="bus")


def sites_at(buses: pd.Index, plant: Plant, model: Model) -> tuple[Sites, np.ndarray, dict[Stop, np.ndarray]]:
    """The sites, each bus's site or -1 if it can take no plant, and for each reason which buses these are."""
    nodes, grid = model.nodes_of(buses), model.grid
    held, weights = model.set_point_nodes(buses), grid.slack_weight
    is_slack = weights[held] == weights.sum() if weights.any() else grid.is_reference[held]
    is_unearthed = model.wiring is not None and model.wiring.is_unearthed[nodes]
    reasons = np.select([~model.is_supplied(buses), is_slack, is_unearthed], [1, 2, 3])
    unfit = {
        Stop(Label(name, None, None), note=note): reasons == 1 + n for n, (name, note) in enumerate(_UNFIT.items())
    }
    _, firsts, which = np.unique(nodes[reasons == 0], return_index=True, return_inverse=True)
    numbers = np.full(len(buses), -1)
    numbers[reasons == 0] = which
    return Sites(plant, buses.to_numpy()[reasons == 0][firsts]), numbers, unfit
