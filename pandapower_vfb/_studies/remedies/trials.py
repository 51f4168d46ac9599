"""A plan on trial: the net that it builds, and what the ordinary studies say about that net."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import PlantAxis
from pandapower_vfb._adapter.contingencies import SwitchingStates
from pandapower_vfb._adapter.measures import Measure, rebuilt
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.options import Options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._results.hosting import HostingCapacity
from pandapower_vfb._results.series import BoundarySeries
from pandapower_vfb._security.reach import Reach
from pandapower_vfb._studies.hosting import capacities_of
from pandapower_vfb._studies.series import series_of

KEPT_BUSES = 40_000  # in all the converted nets that are kept together
Plan = frozenset[Measure]


class Check(NamedTuple):
    """The plant's capacity after a plan, in every scenario and at every step."""

    result: HostingCapacity
    scenario: Scenario
    position: int
    """The time step in which the limit binds, in that ``scenario``."""

    @property
    def p_mw(self) -> float:
        return float(self.result.table["p_mw"].iloc[0])


@dataclass(eq=False)
class Trials:
    """One request's net, plant and options, and all that has been computed of its plans."""

    net: Any
    plant: Plant
    options: Options
    """The call's options, with the profiles read."""
    as_given: Study
    _studies: dict[Plan, Study] = field(default_factory=dict)
    _checks: dict[Plan, Check | None] = field(default_factory=dict)

    def study(self, plan: Iterable[Measure]) -> Study:
        """The study of the net after a plan, with the plant's rating as its axis."""
        study = self._studies.pop(key := built(plan), None) or self._study(key)
        self._studies[key] = study
        if len(self._studies) > max(KEPT_BUSES // len(self.net.bus), 3):
            del self._studies[next(iter(self._studies))]
        return study

    def check(self, plan: Iterable[Measure]) -> Check | None:
        """The plant's capacity after a plan; None if the rebuilt net has no power flow."""
        if (key := built(plan)) not in self._checks:
            net, plant, options = self._rebuilt(key)
            try:
                result, reach = capacities_of(net, [plant.bus], plant, options)
                result = replace(result, _bottlenecks=None)  # which would keep the converted net
                self._checks[key] = Check(result, reach.stops[0].scenario, int(reach.positions[0]))
            except NoFeasibleRegion:
                if not key:
                    raise
                self._checks[key] = None
        return self._checks[key]

    def short_circuit_stop(self, plan: Iterable[Measure], p_mw: float) -> Scenario | None:
        """A state whose short-circuit limits do not allow a rating. Curtailment does not change that."""
        study = self.study(plan)
        if study.short_circuits is None or (plant := study.coordinates[0].plant) is None:
            return None
        for state in (None, *SwitchingStates(study.outages or ())):
            sizes = (
                one.p_mw[study.model.buses.get_loc(plant.bus)] for one in study.short_circuits.largest(state, plant)
            )
            if min(sizes) < p_mw:
                return Scenario([state] if state else [])
        return None

    def series(self, plan: Iterable[Measure], p_mw: float, positions: np.ndarray) -> tuple[BoundarySeries, Reach]:
        """The largest rating up to ``p_mw`` that each of these steps allows."""
        profiles = self.options.profiles
        net, plant, options = self._rebuilt(built(plan))
        some = profiles if len(positions) == len(profiles.steps) else profiles.only(positions)
        options = replace(options, profiles=some, bounds=np.array([[0.0, p_mw]]))
        return series_of(Study.of(net, {"plant": PlantAxis(plant)}, options, "unlisted"), 1)

    @property
    def profiles(self) -> Profiles | None:
        return self.options.profiles

    def _study(self, plan: Plan) -> Study:
        return _study_of(*self._rebuilt(plan)) if plan else self.as_given

    def _rebuilt(self, plan: Plan) -> tuple[Any, Plant, Options]:
        net, plant = rebuilt(self.net, self.plant, plan)
        if plant.bus == self.plant.bus:
            return net, plant, self.options
        # The new bus has the limits of the plant's own, also where an argument gives them.
        options, twin = self.options, {plant.bus: self.plant.bus}
        limits = {name: _with_twin(value, twin) for name, value in options.limits.items()}
        band = {name: _with_twin(getattr(options, name), twin) for name in ("min_vm_pu", "max_vm_pu", "max_ikss_ka")}
        loading = options.max_loading_percent
        if isinstance(loading, dict) and isinstance(loading.get("line"), pd.Series):
            loading = {**loading, "line": pd.concat([loading["line"], pd.Series(100.0, net.line.index[-1:])])}
        return net, plant, replace(options, limits=limits, max_loading_percent=loading, **band)


def built(plan: Iterable[Measure]) -> Plan:
    """The measures that change the net or the plant."""
    return frozenset(one for one in plan if one.measure != "curtail")


def _study_of(net: Any, plant: Plant, options: Options) -> Study:
    return Study.of(net, {"plant": PlantAxis(plant)}, options)


def _with_twin(value: Any, twin: dict[int, int]) -> Any:
    if not isinstance(value, pd.Series):
        return value
    return pd.concat([value, value.reindex(list(twin.values())).set_axis(list(twin))])
