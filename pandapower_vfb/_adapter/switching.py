"""Brings the option ``nminus1_cases`` and its switching plans onto the converted model."""

from __future__ import annotations

from typing import Any

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.facts import without_facts
from pandapower_vfb._adapter.convert import with_links
from pandapower_vfb._adapter.links import joints_of
from pandapower_vfb._adapter.lost_units import LostUnits
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.nminus1_cases import outages_of
from pandapower_vfb._adapter.restoration import plans_of


def with_outages(net: Any, model: Model, cases: Any, restoration: str) -> tuple[Model, list[Contingency] | None]:
    """The model with a link at every switch that may move, and each outage before switching."""
    if cases is None:
        return model, None
    outages, plain = outages_of(net, cases), without_facts(net)
    plans = plans_of(plain, outages, restoration)
    switches = {switch for own in plans.values() for plan in own for moved in plan for switch in moved}
    buses = {bus for outage in outages.values() for bus in outage.bus}
    model = with_links(plain, model, joints_of(net, switches, buses))
    return model, [
        Contingency(label, outage, LostUnits.of(net, model, label, outage), plans.get(label, ()))
        for label, outage in outages.items()
    ]
