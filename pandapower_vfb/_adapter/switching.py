"""Brings the option ``nminus1_cases`` and its switching plans onto the converted model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pandapower_vfb._adapter.configurations import switched_rows, topologies
from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.facts import without_facts
from pandapower_vfb._adapter.convert import with_links
from pandapower_vfb._adapter.links import joints_of
from pandapower_vfb._adapter.lost_units import LostUnits
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.nminus1_cases import Outage, OutageLabel, Plan, outages_of
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._adapter.restoration import plans_of
from pandapower_vfb._errors import InvalidArgument


def with_outages(
    net: Any, model: Model, cases: Any, restoration: str, profiles: Profiles | None = None
) -> tuple[Model, list[Contingency] | None]:
    """The model with a link at every switch that a plan or a time step moves, and each outage before switching."""
    outages, plain = {} if cases is None else outages_of(net, cases), without_facts(net)
    plans = _plans_at_every_step(plain, outages, restoration, profiles) if outages else {}
    switches = {switch for own in plans.values() for plan in own for moved in plan for switch in moved}
    buses = {bus for outage in outages.values() for bus in outage.bus} | switched_rows(profiles, "bus")
    model = with_links(plain, model, joints_of(net, switches | switched_rows(profiles, "switch"), buses))
    if cases is None:
        return model, None
    return model, [
        Contingency(label, outage, LostUnits.of(net, model, label, outage), plans.get(label, ()))
        for label, outage in outages.items()
    ]


def _plans_at_every_step(
    net: Any, outages: Mapping[OutageLabel, Outage], restoration: str, profiles: Profiles | None
) -> dict[OutageLabel, list[Plan]]:
    """The switching plans of each outage.

    They must be the same at every step, as one plan holds throughout a result.
    """
    by_step = ((step, plans_of(own, outages, restoration)) for step, own in topologies(net, profiles))
    first, plans = next(by_step)
    for step, others in by_step if restoration != "none" else ():
        if differing := [label for label in outages if plans.get(label) != others.get(label)]:
            raise InvalidArgument(
                f"The outage of {differing[0]} has different switching plans at the time steps {first} and {step}, as "
                "the profiles switch the grid. Give Outage your own plan, study those steps apart, or pass "
                "restoration='none'."
            )
    return plans
