"""From a converted model to one in which controllers, FACTS elements and plants' Q models act."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import control
from pandapower.control.controller.station_control import BinarySearchControl, DroopControl

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import Change
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.controllers.controls import PLANT
from pandapower_vfb._adapter.controllers.draft import Draft, Source
from pandapower_vfb._adapter.controllers.facts import FACTS, has_facts, read_facts
from pandapower_vfb._adapter.controllers.kinds import behaves_as
from pandapower_vfb._adapter.controllers.stations import read_stations
from pandapower_vfb._adapter.controllers.switched import read_shunts, read_taps
from pandapower_vfb._adapter.controllers.units import read_characteristics, read_inverters, with_q_models
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._errors import InvalidArgument

_KINDS = {
    control.ContinuousTapControl: "taps",
    control.DiscreteTapControl: "taps",
    control.DiscreteShuntController: "shunts",
    control.DERController: "inverters",
    control.CharacteristicControl: "characteristics",
    BinarySearchControl: "stations",
    DroopControl: "droops",
    control.ConstControl: "schedules",
}


def with_controllers(
    net: Any, model: Model, are_acting: bool, changes: Sequence[Change] = (), passes_kinks: bool = False
) -> Model:
    """The model with the net's FACTS elements, and with its controllers if they act.

    ``changes`` are all that the parameters move. With ``passes_kinks``, the slight kinks of many units get no seams.
    """
    sources = _sources(net) if are_acting else {}
    if not (sources or has_facts(net)):
        return replace(model, controls=replace(model.controls, are_acting=are_acting))
    if len(model.phases) > 1:
        if has_facts(net):
            raise InvalidArgument(f"An {', '.join(FACTS)} in service cannot be combined with mode='pf_3ph'.")
        for source in (own[0] for kind, own in sources.items() if kind != "taps"):
            source.refuse("only tap changers act with mode='pf_3ph'")

    def is_steady(table: str, rows: np.ndarray) -> np.ndarray:
        moved = [row for change in changes if change.table == table for row in change.rows.tolist()]
        return ~np.isin(rows, moved) & passes_kinks

    draft = Draft(net, replace(model, controls=replace(model.controls, are_acting=are_acting)))
    read_facts(draft)
    read_taps(draft, sources.get("taps", ()))
    read_shunts(draft, sources.get("shunts", ()))
    read_stations(draft, sources.get("stations", ()), sources.get("droops", ()))
    if "characteristics" in sources:
        read_characteristics(draft, sources["characteristics"], is_steady, _set_by_inverters(sources, draft))
    _check_moved(draft, changes)
    read_inverters(draft, sources.get("inverters", ()), is_steady)
    return draft.finished()


def with_plants(model: Model, coordinates: Sequence[Coordinate]) -> tuple[Model, tuple[Coordinate, ...]]:
    """The model with the Q models of the plants among these coordinates, which now move their ratings too."""
    plants = {number: one.plant for number, one in enumerate(coordinates) if one.plant and one.plant.q_model}
    rated = list(coordinates)
    for number, plant in plants.items():
        rating = Change(PLANT, "sn_mva", np.array([number]), np.array([plant.bus]), np.ones(1))
        rated[number] = replace(rated[number], changes=(*rated[number].changes, rating))
    return with_q_models(model, list(plants.items())) if plants else model, tuple(rated)


def _sources(net: Any) -> dict[str, list[Source]]:
    sources: dict[str, list[Source]] = {}
    table, last = net.controller[in_service(net.controller)], None
    for row, controller, level in zip(table.index.tolist(), table["object"], table["level"], strict=True):
        source, kind = Source("controller", row, controller), behaves_as(controller, _KINDS)
        if kind is None:
            source.refuse("its class is none of those that are modelled, or changes the behaviour of one")
        if _KINDS[kind] == "schedules":
            continue
        level = max(level) if np.ndim(level) else level
        if level != (last := last or (source, level))[1]:
            source.refuse(f"its level differs from that of {last[0]}, and a level does not answer the later ones")
        sources.setdefault(_KINDS[kind], []).append(source)
    return sources


def _set_by_inverters(sources: dict[str, list[Source]], draft: Draft) -> set[tuple[str, int, str]]:
    cells = set(draft.overridden)
    for controller in (source.controller for source in sources.get("inverters", ())):
        columns = ("q_mvar", "p_mw")[: 1 + np.isfinite(np.array(controller.saturate_sn_mva, float)).any()]
        cells |= {(controller.element, row, column) for row in controller.element_index for column in columns}
    return cells


def _check_moved(draft: Draft, changes: Sequence[Change]) -> None:
    for change in (change for change in changes if change.column == "p_mw"):
        for row in change.rows[change.amounts != 0].tolist():
            if draft.is_claimed((change.table, row, "p_mw")):
                raise InvalidArgument(
                    f"An axis moves p_mw of {change.table} {row}, which a CharacteristicControl sets. Leave it out."
                )
