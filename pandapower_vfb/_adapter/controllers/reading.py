"""From a converted model to one in which controllers, FACTS elements and plants' Q models act."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import control
from pandapower.control.controller.pq_control import PQController
from pandapower.control.controller.station_control import BinarySearchControl, DroopControl

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import Change
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.builder import ControlBuilder, Lag, Source
from pandapower_vfb._adapter.controllers.controls import PLANT, SET_POINT
from pandapower_vfb._adapter.controllers.facts import FACTS, has_facts, read_facts
from pandapower_vfb._adapter.controllers.kinds import behaves_as
from pandapower_vfb._adapter.controllers.levels import lags_of
from pandapower_vfb._adapter.controllers.shunts import read_shunts
from pandapower_vfb._adapter.controllers.stations import read_stations
from pandapower_vfb._adapter.controllers.taps import read_taps
from pandapower_vfb._adapter.controllers.units import read_characteristics, read_inverters, with_q_models
from pandapower_vfb._adapter.controllers.variations import INSET
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.numbers import is_number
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
    PQController: "schedules",
}
_ON_THREE_PHASES = ("taps", "inverters", "characteristics")
LEAST_HEADROOM = 0.002
"""A band is reserved unless it is less than ``tolerance`` times this room for the voltage, in p.u."""


def with_controllers(
    net: Any,
    model: Model,
    are_acting: bool,
    changes: Sequence[Change],
    passes_kinks: bool,
    tolerance: float,
    outages: Iterable[Contingency],
) -> Model:
    """The model with the net's FACTS elements, and with its controllers if they act.

    ``changes`` are all that the parameters move. With ``passes_kinks``, the slight kinks of many units get no seams.
    ``tolerance`` is the result's. Bands are made wide enough for each of the ``outages``.
    """
    sources = _sources(net) if are_acting else {}
    model = replace(model, controls=replace(model.controls, are_acting=are_acting))
    if not (sources or has_facts(net)):
        return model
    if len(model.phases) > 1:
        if has_facts(net):
            raise InvalidArgument(
                f"An {', '.join(FACTS)} in service cannot be combined with mode='pf_3ph'. Pass mode='pf'."
            )
        for source in (own[0] for kind, own in sources.items() if kind not in _ON_THREE_PHASES):
            problem = "only tap changers and the controllers of single units act with mode='pf_3ph'"
            source.refuse(problem, "mode='pf' or controllers='off'", "Replace it")

    def is_moved(table: str, rows: np.ndarray) -> np.ndarray:
        return np.isin(rows, [row for change in changes if change.table == table for row in change.rows.tolist()])

    def drafted(lags: dict[float, Lag]) -> ControlBuilder:
        builder = ControlBuilder(net, model, max(tolerance * LEAST_HEADROOM, 2 * INSET), outages, lags)
        read_facts(builder)
        read_taps(builder, sources.get("taps", ()), sources.get("setters", ()))
        read_shunts(builder, sources.get("shunts", ()))
        read_stations(builder, sources.get("stations", ()), sources.get("droops", ()))
        if "characteristics" in sources:
            set_by_others = _set_by_inverters(sources, builder)
            read_characteristics(builder, sources["characteristics"], is_moved, passes_kinks, set_by_others)
        _check_moved(builder, changes)
        read_inverters(builder, sources.get("inverters", ()), is_moved, passes_kinks)
        return builder

    # What later levels can do is known only once all controllers have been read.
    builder = drafted({})
    lags = lags_of(builder, sorted({max(source.levels) for own in sources.values() for source in own}))
    return (drafted(lags) if lags else builder).finished()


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
    table = net.controller[in_service(net.controller)]
    for row, controller, level in zip(table.index.tolist(), table["object"], table["level"], strict=True):
        source = Source("controller", row, controller, tuple(np.ravel(level).tolist()))
        if (kind := behaves_as(controller, _KINDS)) is None:
            source.refuse(
                "its class is none of those that are modelled, or changes the behaviour of one", mend="Replace it"
            )
        if not (source.levels and all(is_number(one) and np.isfinite(one) for one in source.levels)):
            source.refuse(f"its level is {level!r}", "controllers='off'")
        name = _KINDS[kind]
        if name == "characteristics" and (controller.output_element, controller.output_variable) == (
            "controller",
            SET_POINT,
        ):
            name = "setters"  # a VmSetTapControl is no more than this
        if name != "schedules":
            sources.setdefault(name, []).append(source)
    return sources


def _set_by_inverters(sources: dict[str, list[Source]], builder: ControlBuilder) -> set[tuple[str, int, str]]:
    cells = set(builder.overridden)
    for controller in (source.controller for source in sources.get("inverters", ())):
        columns = ("q_mvar", "p_mw")[: 1 + np.isfinite(np.array(controller.saturate_sn_mva, float)).any()]
        cells |= {(controller.element, row, column) for row in controller.element_index for column in columns}
    return cells


def _check_moved(builder: ControlBuilder, changes: Sequence[Change]) -> None:
    for change in (change for change in changes if change.column == "p_mw"):
        for row in change.rows[change.amounts != 0].tolist():
            if builder.is_claimed((change.table, row, "p_mw")):
                raise InvalidArgument(
                    f"An axis moves p_mw of {change.table} {row}, which a CharacteristicControl sets. Leave it out."
                )
