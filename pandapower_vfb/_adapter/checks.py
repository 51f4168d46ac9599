"""Finds the table and row behind data that cannot be solved."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pandapower_vfb._errors import InvalidNetwork

_NOT_MODELLED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
_DC_GRID = ("line_dc", "load_dc", "source_dc", "bus_dc")
_POWER = "p_mw q_mvar scaling"
_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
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
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree parallel",
    "trafo3w": " ".join(f"sn_{w}_mva vn_{w}_kv vk_{w}_percent vkr_{w}_percent" for w in ("hv", "mv", "lv"))
    + " pfe_kw i0_percent shift_mv_degree shift_lv_degree",
}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_POSITIVE = ("vn_", "sn_", "vk_", "vm_", "length_km", "parallel", "cos_phi", "efficiency_percent")
_IMPEDANCES = {"line": ("r_ohm_per_km", "x_ohm_per_km"), "impedance": ("rft_pu", "xft_pu"), "xward": ("r_ohm", "x_ohm")}


def refuse(table: str, row: Any, problem: str) -> NoReturn:
    raise InvalidNetwork(f"net.{table}, row {row}: {problem}")


def in_service(table: pd.DataFrame) -> np.ndarray:
    return table["in_service"].to_numpy(bool)


def check_structure(net: Any) -> None:
    """What pandapower would convert without complaint, and wrongly."""
    for name in (*_NOT_MODELLED, *_DC_GRID):
        if name in net and len(net[name]) and (live := in_service(net[name])).any():
            what = "DC grids are" if name in _DC_GRID else f"{name} elements are"
            refuse(name, net[name].index[live][0], f"{what} not modelled. Take it out of service, or replace it.")
    if not len(net.bus):
        raise InvalidNetwork("net.bus is empty")
    buses = net.bus.index.to_numpy()
    for name in (*_NUMBERS, "switch"):
        table = net[name]
        if not len(table):
            continue
        if not table.index.is_unique:
            refuse(name, table.index[table.index.duplicated()][0], "this label is used twice. Give each row its own.")
        for column in (column for column in _BUS_COLUMNS if column in table.columns):
            if (unknown := ~np.isin(table[column].to_numpy(), buses)).any():
                problem = f"{column} is {table[column].to_numpy()[unknown][0]}, which is not in net.bus."
                refuse(name, table.index[unknown][0], problem)
    has_slack_gen = len(net.gen) and (in_service(net.gen) & net.gen["slack"].to_numpy(bool)).any()
    if not (in_service(net.ext_grid).any() or has_slack_gen):
        raise InvalidNetwork("The net has no slack. Put an ext_grid in service, or set slack=True in net.gen.")


def check_numbers(net: Any) -> None:
    """Name the first number of an element in service that is missing or impossible, and mend those of the others.

    pandapower multiplies by ``in_service``, so a NaN in a row that is out of service spoils its sums too.
    """
    for name, columns in _NUMBERS.items():
        table = net[name]
        live = in_service(table)
        for column in (column for column in columns.split() if column in table.columns):
            values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
            is_bad = ~np.isfinite(values) | ((values <= 0) & column.startswith(_POSITIVE))
            if (is_bad & live).any():
                row = int((is_bad & live).argmax())
                wanted = "a positive number" if column.startswith(_POSITIVE) else "a number"
                advice = " A branch needs an impedance." if column.startswith(("length", "vk_")) else ""
                refuse(name, table.index[row], f"{column} is {table[column].iloc[row]}. Give it {wanted}.{advice}")
            table[column] = np.where(is_bad, 1.0, values)
        if name in _IMPEDANCES:
            resistance, reactance = _IMPEDANCES[name]
            is_zero = ((table[resistance] == 0) & (table[reactance] == 0)).to_numpy()
            if (is_zero & live).any():
                advice = "Give it an impedance, or join its buses by a closed switch."
                refuse(name, table.index[is_zero & live][0], f"{resistance} and {reactance} are both zero. {advice}")
            table.loc[is_zero, reactance] = 1.0
    trafo = net.trafo
    if (is_bad := (trafo.vkr_percent > trafo.vk_percent).to_numpy() & in_service(trafo)).any():
        refuse("trafo", trafo.index[is_bad][0], "vkr_percent is above vk_percent, which leaves no reactance.")


def check_slack_weights(net: Any) -> None:
    for name in ("ext_grid", "gen", "xward"):
        table = net[name]
        if (is_bad := table["slack_weight"].isna().to_numpy() & in_service(table)).any():
            refuse(
                name, table.index[is_bad][0], "slack_weight is missing. distributed_slack needs a number, if only 0."
            )
