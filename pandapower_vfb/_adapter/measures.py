"""What can be done so that a plant fits, and the net after it has been done."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.control import DiscreteTapControl

from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.controllers.q_models import QCurve
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._errors import InvalidArgument

KINDS = ("replace", "parallel", "regulate", "power_factor", "curtail", "move")
REINFORCEMENTS = KINDS[:2]
SITE, CONNECTION = "pandapower_vfb site", "pandapower_vfb connection"
"""The names of the bus and the line that ``move`` adds."""
_TAP_RANGE = ("tap_min", "tap_neutral", "tap_max")
_OPTIONAL_TYPE_COLUMNS = (
    *("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "endtemp_degree"),
    *("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
)


class Measure(NamedTuple):
    """One row of the costs, applied to one element. A ``move`` names the bus to which the new line leads."""

    measure: str
    cost: float
    """The cost of the measure, without that of the energy which curtailment loses."""
    element: str | None = None
    element_index: int | None = None
    std_type: str | None = None
    length_km: float | None = None
    vm_lower_pu: float | None = None
    vm_upper_pu: float | None = None
    power_factor: float | None = None
    q_model: QCurve | None = None
    cost_per_mwh: float | None = None


Choice = tuple[Measure, ...]
"""Measures that are taken together, such as a new type and a second circuit for one line."""


def cost_of(measures: Iterable[Measure]) -> float:
    return float(sum(sorted(one.cost for one in measures)))  # sorted, so that a set's order does not round it


def in_order(measures: Iterable[Measure]) -> Choice:
    return tuple(sorted(measures, key=lambda one: (KINDS.index(one.measure), one.element or "", one.element_index)))


def rebuilt(net: Any, plant: Plant, measures: Collection[Measure]) -> tuple[Any, Plant]:
    """The net and the plant after these measures. The net shares its unchanged tables with the given one."""
    net, by_kind = copy.copy(net), {kind: [one for one in measures if one.measure == kind] for kind in KINDS}
    for element in {one.element for one in measures if one.element in ("line", "trafo")}:
        net[element] = net[element].copy()
    for (element, std_type), rows in _rows_by_type(net, by_kind["replace"]).items():
        _give_type(net, element, rows, std_type)
    for (element, _), rows in _rows_by_type(net, by_kind["parallel"]).items():
        net[element].loc[rows, "parallel"] += 1
    if by_kind["regulate"]:
        net["controller"] = net.controller.copy()
    for one in in_order(by_kind["regulate"]):
        _regulate(net, one)
    for one in by_kind["power_factor"]:
        plant = replace(plant, power_factor=one.power_factor, q_model=one.q_model)
    for one in by_kind["move"]:
        plant = replace(plant, bus=_connect(net, plant.bus, one))
    return net, plant


def type_of(net: Any, element: str, std_type: Any) -> dict[str, Any]:
    if std_type not in net.std_types[element]:
        raise InvalidArgument(f"net.std_types has no {element} type {std_type!r}. Pass the net that was studied.")
    return net.std_types[element][std_type]


def has_tap_changer(cells: Any) -> bool:
    """Whether a row of ``net.trafo``, or a type, has a tap changer that can move the voltage."""
    low, high, step = (cells.get(name) for name in ("tap_min", "tap_max", "tap_step_percent"))
    is_given = cells.get("tap_side") in ("hv", "lv") and not any(pd.isna(one) for one in (low, high, step))
    return bool(is_given and low < high and step and cells.get("tap_changer_type") not in ("Ideal",))


def _rows_by_type(net: Any, measures: Iterable[Measure]) -> dict[tuple[str, Any], list[int]]:
    rows: dict[tuple[str, Any], list[int]] = {}
    for one in measures:
        assert one.element is not None and one.element_index is not None
        if one.element_index not in net[one.element].index:
            raise InvalidArgument(f"net.{one.element} has no row {one.element_index}. Pass the net that was studied.")
        rows.setdefault((one.element, one.std_type), []).append(one.element_index)
    return rows


def _write(table: pd.DataFrame, rows: list[int], name: str, value: Any) -> None:
    """Set some rows of one column, whose type is widened where pandas would object to the value."""
    is_number = isinstance(value, int | float | np.number | np.ndarray) and not isinstance(value, bool)
    is_number = is_number and (name not in table or table[name].dtype.kind in "fiu")
    given = table[name] if name in table else pd.Series(np.nan, table.index)
    cells = given.to_numpy(float, copy=True, na_value=np.nan) if is_number else given.to_numpy(object, copy=True)
    cells[table.index.get_indexer(rows)] = value
    table[name] = pd.Series(cells, table.index, dtype=cells.dtype)


def _give_type(net: Any, element: str, rows: list[int], std_type: str) -> None:
    """Change these rows' type like ``change_std_type``. A tap keeps its distance from neutral, as far as it can."""
    table, given = net[element], type_of(net, element, std_type)
    values = {name: value for name, value in given.items() if name in table or name in _OPTIONAL_TYPE_COLUMNS}
    if element == "trafo":
        places = table.index.get_indexer(rows)
        offsets = (column(net, "trafo", "tap_pos") - column(net, "trafo", "tap_neutral"))[places]
        offsets = np.nan_to_num(offsets) * table["tap_changer_type"].iloc[places].notna().to_numpy()
        low, neutral, high = (np.array(given.get(name), float) for name in _TAP_RANGE)
        values |= {name: given.get(name, np.nan) for name in (*_TAP_RANGE, "tap_step_percent", "tap_step_degree")}
        values |= {name: given.get(name) for name in ("tap_side", "tap_changer_type")}
        values["tap_pos"] = np.clip(neutral + offsets, low, high)
        if not has_tap_changer(given):
            values["tap_changer_type"] = None
        elif pd.isna(values["tap_changer_type"]):  # SimBench's types leave it open
            values["tap_changer_type"] = table["tap_changer_type"].iloc[places].to_numpy(object, na_value=None)
        if "tap_dependency_table" in table:
            table.loc[rows, "tap_dependency_table"] = False
    elif "g_us_per_km" in table:
        values.setdefault("g_us_per_km", 0.0)
    for name, value in {**values, "std_type": std_type}.items():
        _write(table, rows, name, np.nan if value is None and name in _TAP_RANGE else value)


def _regulate(net: Any, measure: Measure) -> None:
    table, row = net.trafo, measure.element_index
    assert row is not None
    if pd.isna(table["tap_changer_type"].at[row]) or pd.isna(table["tap_pos"].at[row]):
        # pandapower has ignored this tap so far, so the controller starts from the neutral position.
        _write(table, [row], "tap_changer_type", "Ratio")
        _write(table, [row], "tap_pos", float(table["tap_neutral"].at[row]))
    DiscreteTapControl(net, row, measure.vm_lower_pu, measure.vm_upper_pu)


def _connect(net: Any, site: int, measure: Measure) -> int:
    """Add a twin of the plant's bus, with its place and its limits, and a line from the measure's bus to it."""
    bus, line = int(net.bus.index.max()) + 1, int(net.line.index.max()) + 1 if len(net.line) else 0
    net["bus"] = pd.concat([net.bus, net.bus.loc[[site]].set_axis([bus]).assign(name=SITE)])
    cells = {
        **{"name": CONNECTION, "from_bus": measure.element_index, "to_bus": bus, "length_km": measure.length_km},
        **{"df": 1.0, "parallel": 1, "in_service": True, "max_loading_percent": 100.0},
    }
    old = net.line
    if "temperature_degree_celsius" in old:
        cells["temperature_degree_celsius"] = old["temperature_degree_celsius"].max()
    new = old.reindex([*old.index, line])
    for name in (name for name in cells if name in old):
        new[name] = pd.Series([*old[name], cells[name]], new.index, dtype=old[name].dtype)
    net["line"] = new
    assert measure.std_type is not None
    _give_type(net, "line", [line], measure.std_type)
    return bus
