"""The largest plant that each bus can take."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.plants import USUAL_K, Plant
from pandapower_vfb._adapter.sketch import Sketch
from pandapower_vfb._cases.options import Options, parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._reporting.bottlenecks import bottlenecks
from pandapower_vfb._reporting.capacities import capacity_table, context_for, farthest_of, refuse_nothing
from pandapower_vfb._results.deferred import DeferredTable
from pandapower_vfb._results.hosting import HostingCapacity
from pandapower_vfb._results.two_way import TwoWayCapacity
from pandapower_vfb._security.firm import firm_reach
from pandapower_vfb._security.plans import with_choices
from pandapower_vfb._security.reach import Reach, objects
from pandapower_vfb._studies.curtailment import checked_curtailment, flexible_ratings
from pandapower_vfb._studies.sites import Sites, checked_buses, sites_at
from pandapower_vfb._studies.two_way import both_ways

CUT_OFF = "An outage that cuts off a bus does not limit the plant there, whose power is then lost (see .outages)."


@overload
def hosting_capacity(net: Any, buses: Any = None, *, sign: Literal["both"], **options: Any) -> TwoWayCapacity: ...  # type: ignore[overload-overlap]
@overload
def hosting_capacity(net: Any, buses: Any = None, *, sign: str = "generation", **options: Any) -> HostingCapacity: ...
def hosting_capacity(
    net: Any,
    buses: Any = None,
    *,
    sign: str = "generation",
    power_factor: float | None = None,
    q_model: Any = None,
    profile: pd.Series | None = None,
    phase: str | None = None,
    k: float = USUAL_K,
    by_limit: bool = False,
    max_curtailment_percent: float | None = None,
    **options: Any,
) -> HostingCapacity | TwoWayCapacity:
    """For each bus, the largest plant in MW that it can take, and the limit that stops a larger one.

    Each bus is studied alone, so the capacities cannot all be used at once. Every smaller plant is allowed too.

    Args:
        net: A pandapower net. It is left as it is.
        buses: Labels of ``net.bus.index``; all by default.
        sign: ``"generation"`` or ``"load"``. This and the next five describe the plant, as in `Axis.plant`.
            ``"both"`` gives a `TwoWayCapacity`, with one result for each.
        power_factor: A generator that absorbs reactive power has a negative one.
        q_model: One of the Q models of pandapower's ``DERController``, per unit of the rating.
        profile: The output as a share of the rating, by time step. It needs the option ``profiles``.
        phase: ``"a"``, ``"b"`` or ``"c"``. Naming one solves the net on three phases.
        k: For ``max_ikss_ka``, a generator's short-circuit current over its rated current.
        by_limit: Also find `HostingCapacity.by_limit`, the capacity if only one kind of limit counted.
        max_curtailment_percent: With ``profiles``, it adds the column ``flexible_p_mw``: the largest rating that
            loses at most this share of its energy, if its output is cut to each step's limit.
        **options: Those of `boundary_point`. ``bounds=(0, most)`` ends the search at a size.

    Raises:
        NoFeasibleRegion: A limit is broken with nothing added, and ``existing_violations`` does not say what to do.

    Example:
        >>> import pandapower.networks as pn
        >>> capacity = hosting_capacity(pn.create_cigre_network_lv(), [12, 35], max_vm_change_pu=0.03)
        >>> capacity.table[["p_mw", "limit", "element_index"]].round(3).to_numpy().tolist()
        [[0.118, 'max_vm_change_pu', 12], [0.025, 'max_vm_change_pu', 35]]
    """
    if isinstance(sign, str) and sign == "both":
        options |= {"phase": phase, "k": k, "by_limit": by_limit, "max_curtailment_percent": max_curtailment_percent}
        capacity: Any = partial(hosting_capacity, net, buses, **options)
        return both_ways(capacity, power_factor, q_model, profile)
    plant = Plant.checked(0, sign, power_factor, q_model, profile, phase, k)
    parsed = parse_options(options, axes=1, refused=["sheets"])
    if not isinstance(by_limit, bool | np.bool_):
        raise InvalidArgument(f"by_limit must be True or False, not {by_limit!r}")
    return capacities_of(net, buses, plant, parsed, by_limit, checked_curtailment(max_curtailment_percent, parsed))[0]


def capacities_of(
    net: Any, buses: Any, plant: Plant, parsed: Options, by_limit: bool = False, curtailed_percent: float | None = None
) -> tuple[HostingCapacity, Reach]:
    """The result, and for each of its rows the scenario that binds."""
    bare = Study.of(net, {}, parsed, "unlisted", [plant])
    farthest, index = farthest_of(bare, 1), checked_buses(buses, bare.model)
    bare = bare.with_options(bounds=np.array([[0.0, np.nan]]))
    sites, numbers, unfit = sites_at(index, plant, bare.model)
    # The context needs an axis even if no bus can take a plant.
    shown = sites if len(sites) else Sites(plant, bare.model.buses[bare.model.bus_nodes >= 0].to_numpy()[:1])
    study = shown.study_of_all(bare)
    reach, findings, plans = firm_reach(bare, study, sites, farthest)
    by_bus = Reach.up_to(np.inf, len(index))
    by_bus.is_kept[:] = False
    by_bus.put(np.flatnonzero(numbers >= 0), reach[numbers[numbers >= 0]])
    for stop, is_so in unfit.items():
        by_bus.distances[is_so], by_bus.stops[is_so] = np.nan, objects([stop])
    labels = capacity_table(study, by_bus)
    if curtailed_percent is not None:
        ratings = flexible_ratings(bare, study, sites, curtailed_percent / 100, reach.distances, farthest)
        labels.insert(1, "flexible_p_mw", np.append(ratings, np.nan)[numbers])
    plans = {label: np.append(own, -1)[numbers] for label, own in plans.items()}
    context = context_for(study, by_bus, findings, labels.get("time_step", pd.Series()).dropna(), index, plans)
    cut_off = [] if context.outages is None else [bus for own in context.outages["cut_off_buses"] for bus in own]
    omissions = [*context.omissions, *[CUT_OFF] * bool(index.isin(cut_off).any())]
    refuse_nothing(study, context, labels)
    first = shown.study_of(bare, 0)
    context = replace(context, coordinates=first.coordinates, omissions=omissions)
    kinds = None
    if by_limit:
        capacities = _by_limit(bare, study, sites, reach, farthest)
        kinds = pd.DataFrame({kind: np.append(own, np.nan)[numbers] for kind, own in capacities.items()}, index)
    (voltages, controls), table, sketch = by_bus.kept(first), labels.set_axis(index), Sketch.of(net)
    circuits = {name: net[name]["parallel"].copy() for name in ("line", "trafo")}
    later = DeferredTable(partial(bottlenecks, bare, sites.study_of, reach, numbers, circuits))
    return HostingCapacity(table, voltages, controls, context, sketch, kinds, curtailed_percent, later), by_bus


def _by_limit(bare: Study, study: Study, sites: Sites, reach: Reach, farthest: float) -> dict[str, np.ndarray]:
    """For each kind of limit that the study has, each site's capacity under that kind alone."""
    limits = bare.limits.on(bare.model.grid, study.moves_vm)
    kinds = [
        *(limit.name for limit in limits if len(limit)),
        *(bare.short_circuits.names if bare.short_circuits else ()),
    ]
    # Where a kind binds among all, it binds as soon by itself, unless another switching plan is then better.
    binding = np.array([stop.label.limit for stop in reach.stops], object)
    has_choices, capacities = any(with_choices(study)), {}
    for kind in dict.fromkeys(kinds):
        capacities[kind], rows = reach.distances.copy(), np.flatnonzero((binding != kind) | has_choices)
        found = firm_reach(bare.only(kind), study.only(kind), sites[rows], farthest).reach.distances
        capacities[kind][rows] = np.maximum(found, reach.distances[rows])
    return capacities
