"""Finds the table and row behind data that cannot be solved."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_vfb._adapter.empty_net import empty_net
from pandapower_vfb._errors import InvalidNetwork

LARGEST_LABEL = 100_000_000  # pandapower makes arrays as long as the largest label
FACTS = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
DC_GRID = ("line_dc", "load_dc", "source_dc", "bus_dc")
_POWER = "p_mw q_mvar scaling"
_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_WINDINGS = ("hv", "mv", "lv")
_NUMBERS = {
    "bus": "vn_kv",
    "load": _POWER + " const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent"
    " const_z_percent const_i_percent",
    "sgen": _POWER,
    "storage": _POWER,
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "motor": "pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
    "gen": "p_mw vm_pu scaling",
    "ext_grid": "vm_pu va_degree",
    "shunt": "p_mw q_mvar step",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
    "dcline": "p_mw loss_percent loss_mw vm_from_pu vm_to_pu",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree parallel df",
    "trafo3w": " ".join(f"sn_{w}_mva vn_{w}_kv vk_{w}_percent vkr_{w}_percent" for w in _WINDINGS)
    + " pfe_kw i0_percent shift_mv_degree shift_lv_degree",
}
_TAPS = "tap_pos tap_neutral tap_step_percent tap_step_degree"
# Columns that pandapower reads, and that may have gaps.
_OTHERS = {
    "gen": "slack_weight sn_mva",
    "ext_grid": "slack_weight",
    "xward": "slack_weight",
    "shunt": "vn_kv",
    "dcline": "max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar",
    "trafo": _TAPS,
    "trafo3w": _TAPS,
}
_BUS_COLUMNS = {
    "bus": (),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
_FLAGS = {"gen": ("in_service", "slack"), "switch": ("closed",)}
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_POSITIVE = ("vn_", "sn_", "vm_", "parallel", "df", "cos_phi", "efficiency_percent")
_NOT_ZERO = ("vk_", "length_km")  # converted cases have negative ones
_IMPEDANCES = {
    "line": [("r_ohm_per_km", "x_ohm_per_km")],
    "impedance": [("rft_pu", "xft_pu"), ("rtf_pu", "xtf_pu")],
    "xward": [("r_ohm", "x_ohm")],
}
_SET_POINTS = (("ext_grid", ""), ("gen", ""), ("dcline", "from_"), ("dcline", "to_"))


def refuse(table: str, row: Any, problem: str) -> NoReturn:
    raise InvalidNetwork(f"net.{table}, row {row}: {problem}")


def in_service(table: pd.DataFrame) -> np.ndarray:
    return table["in_service"].to_numpy(bool) if len(table) else np.zeros(0, bool)


def _refuse_first(net: Any, name: str, is_bad: np.ndarray, column: str, advice: str) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        refuse(name, net[name].index[row], f"{column} is {net[name][column].iloc[row]}. {advice}")


def _column(net: Any, name: str, column: str) -> pd.Series:
    if column not in net[name].columns:
        raise InvalidNetwork(f"net.{name} has no column {column}. Add it, or try pandapower.convert_format(net).")
    return net[name][column]


def _numbers(net: Any, name: str, column: str) -> np.ndarray:
    return pd.to_numeric(_column(net, name, column), errors="coerce").to_numpy(float, na_value=np.nan)


def _flags(net: Any, name: str, column: str) -> np.ndarray:
    values = _column(net, name, column)
    if values.dtype != bool:
        _refuse_first(net, name, ~values.astype(object).isin([True, False]).to_numpy(), column, "Set True or False.")
        net[name][column] = values = values.astype(bool)
    return values.to_numpy()


def check_structure(net: Any) -> None:
    """Refuse what pandapower would convert wrongly without complaint.

    Gives flags and bus columns their proper types.
    """
    for name in (*FACTS, *DC_GRID):
        if name in net and len(net[name]) and (live := _flags(net, name, "in_service")).any():
            what = "DC grids are" if name in DC_GRID else f"{name} elements are"
            refuse(name, net[name].index[live][0], f"{what} not modelled. Take it out of service, or replace it.")
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net.get(name), Real) and 0 < net[name] < math.inf):
            raise InvalidNetwork(f"net.{name} must be a positive number, not {net.get(name)!r}")
    for name in (*_NUMBERS, "switch"):
        if not isinstance(net.get(name), pd.DataFrame):
            raise InvalidNetwork(f"net.{name} is not a table. Try pandapower.convert_format(net).")
        if len(net[name]):
            _check_table(net, name)
        elif name == "bus":
            raise InvalidNetwork("net.bus is empty")
    if len(net.switch):
        _check_switches(net)
    slacks = [net.ext_grid["bus"].to_numpy()[in_service(net.ext_grid)]] if len(net.ext_grid) else []
    slacks += [net.gen["bus"].to_numpy()[in_service(net.gen) & net.gen["slack"].to_numpy()]] if len(net.gen) else []
    if not any(in_service(net.bus)[net.bus.index.get_indexer(buses)].any() for buses in slacks):
        raise InvalidNetwork(
            "The net has no slack. Put an ext_grid and its bus in service, or set slack=True in net.gen."
        )


def _check_table(net: Any, name: str) -> None:
    index = net[name].index
    if not index.is_unique:
        refuse(name, index[index.duplicated()][0], "this label is used twice. Give each row its own.")
    if index.inferred_type != "integer":
        raise InvalidNetwork(f"net.{name}.index must hold whole numbers, and is of type {index.dtype}")
    if name in ("bus", "gen", "ext_grid"):
        labels = index.to_numpy()
        if (is_bad := (labels < 0) | (labels > LARGEST_LABEL)).any():
            refuse(name, labels[is_bad][0], f"labels must be from 0 to {LARGEST_LABEL:,}. Renumber the table.")
    for column in _FLAGS.get(name, ("in_service",)):
        _flags(net, name, column)
    for column in _BUS_COLUMNS.get(name, ("bus",)):
        values = _column(net, name, column)
        is_whole = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu"
        buses = values.to_numpy() if is_whole else _numbers(net, name, column)
        _refuse_first(net, name, ~np.isin(buses, net.bus.index.to_numpy()), column, "That is not in net.bus.")
        if not is_whole:
            net[name][column] = buses.astype(np.int64)


def _check_switches(net: Any) -> None:
    kinds, elements = _column(net, "switch", "et"), _numbers(net, "switch", "element")
    _refuse_first(net, "switch", ~kinds.isin(_SWITCHED).to_numpy(), "et", "It must be 'b', 'l', 't' or 't3'.")
    closed = net.switch["closed"].to_numpy()
    for kind, name in _SWITCHED.items():
        # A switch that changes nothing may well have outlived its element.
        matters = (kinds.to_numpy() == kind) & (closed if kind == "b" else ~closed)
        is_lost = matters & ~np.isin(elements, net[name].index.to_numpy())
        _refuse_first(net, "switch", is_lost, "element", f"That is not in net.{name}.")
        if kind == "b":
            is_bad = matters & ~np.isfinite(_numbers(net, "switch", "z_ohm"))
            _refuse_first(net, "switch", is_bad, "z_ohm", "Give it a number, if only 0.")
    if net.switch["element"].dtype.kind not in "iu":
        net.switch["element"] = np.nan_to_num(elements).astype(np.int64)


def check_numbers(net: Any) -> None:
    """Name the first number of an element in service that is missing or impossible, and mend those of the others.

    pandapower multiplies by ``in_service``, so a NaN in a row that is out of service spoils its sums too.
    """
    template = empty_net()  # which columns there are depends on the release
    for name, columns in _NUMBERS.items():
        table = net[name]
        if not len(table):
            net[name] = template[name]
            continue
        for column in template[name].columns.intersection(_OTHERS.get(name, "").split()):
            table[column] = _numbers(net, name, column)
        for column in template[name].columns.intersection(columns.split()):
            values = _numbers(net, name, column)
            is_bad, advice = ~np.isfinite(values), "Give it a number."
            if column.startswith(_POSITIVE):
                is_bad, advice = is_bad | (values <= 0), "Give it a positive number."
            elif column.startswith(_NOT_ZERO):
                is_bad, advice = is_bad | (values == 0), "Give it a positive number. A branch needs an impedance."
            _refuse_first(net, name, is_bad & in_service(table), column, advice)
            table[column] = np.where(is_bad, 1.0, values)
        for resistance, reactance in _IMPEDANCES.get(name, ()):
            is_zero = ((table[resistance] == 0) & (table[reactance] == 0)).to_numpy()
            advice = f"So is {resistance}. Give it an impedance, or join its buses by a closed switch."
            _mend(net, name, is_zero, reactance, 1.0, advice)
    for name, infix in (("trafo", ""), *(("trafo3w", f"{winding}_") for winding in _WINDINGS)):
        whole, real = f"vk_{infix}percent", f"vkr_{infix}percent"
        is_bad = (net[name][real].abs() > net[name][whole].abs()).to_numpy()
        _mend(net, name, is_bad, real, 0.0, f"That is above {whole}, which leaves no reactance.")
    if "tap_at_star_point" in net.trafo3w.columns:
        _flags(net, "trafo3w", "tap_at_star_point")
    _mend(net, "motor", (net.motor["cos_phi"] > 1).to_numpy(), "cos_phi", 1.0, "It cannot be above 1.")


def check_line_temperatures(net: Any) -> None:
    column, advice = "temperature_degree_celsius", "consider_line_temperature needs a number; 20 changes nothing."
    if column not in net.line.columns:
        raise InvalidNetwork(f"net.line has no column {column}. {advice}")
    values = _numbers(net, "line", column)
    _refuse_first(net, "line", ~np.isfinite(values) & in_service(net.line), column, advice)
    net.line[column] = np.where(np.isfinite(values), values, 20.0)


def check_load_shares(net: Any) -> None:
    for impedance in (column for column in net.load.columns if str(column).startswith("const_z")):
        current = impedance.replace("const_z", "const_i")
        is_bad = (net.load[impedance] + net.load.get(current, 0) > 100).to_numpy()
        _mend(net, "load", is_bad, impedance, -100.0, f"Together with {current} it must not be above 100.")


def _mend(net: Any, name: str, is_bad: np.ndarray, column: str, harmless: float, advice: str) -> None:
    _refuse_first(net, name, is_bad & in_service(net[name]), column, advice)
    net[name].loc[is_bad, column] = harmless


def check_set_points(net: Any) -> None:
    """Refuse different set-points among the elements that control one node's voltage."""
    switch, buses = net.switch, net.bus.index
    fused = switch[(switch["et"] == "b") & switch["closed"] & (switch["z_ohm"] <= 0)]
    ends = np.array([buses.get_indexer(fused["bus"]), buses.get_indexer(fused["element"])])
    ends = ends[:, in_service(net.bus)[ends].all(axis=0)]
    nodes = connected_components(sparse.csr_matrix((np.ones(ends.shape[1]), ends), (len(buses),) * 2))[1]
    first: dict[int, tuple[str, float]] = {}
    for name, end in _SET_POINTS:
        table = net[name][in_service(net[name])]
        places = buses.get_indexer(table[f"{end}bus"])
        for row, at, vm_pu in zip(table.index, places, table[f"vm_{end}pu"], strict=True):
            if in_service(net.bus)[at]:
                other, held = first.setdefault(nodes[at], (f"{name} {row}", vm_pu))
                if not np.isclose(vm_pu, held):
                    refuse(name, row, f"vm_{end}pu is {vm_pu}, but {other} holds that node at {held}. Make them equal.")


def check_slack_weights(net: Any) -> None:
    for name in ("ext_grid", "gen", "xward"):
        if len(net[name]):
            is_bad = ~np.isfinite(_numbers(net, name, "slack_weight")) & in_service(net[name])
            _refuse_first(net, name, is_bad, "slack_weight", "distributed_slack needs a number, if only 0.")
