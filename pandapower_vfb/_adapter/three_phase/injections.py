"""Loads and static generators, phase by phase, in wye and in delta."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.three_phase.components import PHASES

TYPED_TABLES = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
"""The tables that ``runpp_3ph`` reads, in rows whose ``type`` is wye or delta."""
UNREAD_TABLES = ("storage", "motor", "ward")
_STAND_IN = "pandapower_vfb: {} {}"


class Injections(NamedTuple):
    """The rows of one table that are in service."""

    table: str
    rows: pd.Index
    buses: np.ndarray
    demand: np.ndarray
    """The demand in MVA, as (phase, row). In delta, phase a stands for the leg from a to b, and so on."""
    is_delta: np.ndarray
    is_dropped: np.ndarray
    """Whether ``runpp_3ph`` would leave the row out."""


def injections_of(net: Any) -> Iterator[Injections]:
    for name in (*TYPED_TABLES, *UNREAD_TABLES):
        table = net[name]
        if (is_on := in_service(table)).any():
            is_delta, is_wye = (_has_type(net, name, kind)[is_on] for kind in ("delta", "wye"))
            demand = _demand(net, name)[:, is_on] * (-1 if name.endswith("sgen") else 1)
            buses = table["bus"].to_numpy(np.int64)[is_on]
            yield Injections(name, table.index[is_on], buses, demand, is_delta, ~(is_delta | is_wye))


def _has_type(net: Any, name: str, kind: str) -> np.ndarray:
    if name not in TYPED_TABLES or "type" not in net[name].columns:
        return np.zeros(len(net[name]), bool)
    return net[name]["type"].to_numpy(object, na_value=None) == kind


def _demand(net: Any, name: str) -> np.ndarray:
    def own(label: str) -> np.ndarray:
        return column(net, name, label)

    if name.startswith("asymmetric"):
        return np.array([own(f"p_{phase}_mw") + 1j * own(f"q_{phase}_mvar") for phase in PHASES]) * own("scaling")
    if name == "ward":
        total = own("ps_mw") + 1j * own("qs_mvar")
    elif name == "motor":
        p_mw = own("pn_mech_mw") * own("loading_percent") / own("efficiency_percent") * own("scaling")
        total = p_mw + 1j * np.abs(p_mw) * np.tan(np.arccos(own("cos_phi")))
    else:
        total = (own("p_mw") + 1j * own("q_mvar")) * own("scaling")
    return np.tile(total / 3, (3, 1))


def clip_sgen_q(net: Any) -> None:
    """Do in place what ``enforce_q_lims`` does in ``runpp``, and not in ``runpp_3ph``."""
    if len(net.sgen):
        low, q_mvar, high = (column(net, "sgen", name) for name in ("min_q_mvar", "q_mvar", "max_q_mvar"))
        net.sgen["q_mvar"] = np.where(q_mvar < low, low, np.where(q_mvar > high, high, q_mvar))


def follow_storage(net: Any) -> None:
    """Give the loads that stand in for storage units what controllers have since set for those, in place."""
    for row, power in zip(net.storage.index, _demand(net, "storage").sum(axis=0), strict=True):
        net.load.loc[net.load["name"] == _STAND_IN.format("storage", row), ["p_mw", "q_mvar"]] = power.real, power.imag


def spell_out_injections(net: Any) -> None:
    """Rewrite what ``runpp_3ph`` would leave out as wye elements that it reads, in place."""
    for name, rows, buses, demand, _, is_dropped in list(injections_of(net)):
        if not is_dropped.any():
            continue
        if name in TYPED_TABLES:
            net[name]["type"] = net[name]["type"].astype(object) if "type" in net[name].columns else None
            net[name].loc[rows[is_dropped], "type"] = "wye"
            continue
        for row, bus, power in zip(rows, buses.tolist(), demand.sum(axis=0), strict=True):
            pp.create_load(net, bus, power.real, power.imag, name=_STAND_IN.format(name, row), type="wye")
        if name == "ward":  # its impedance counts
            net.ward.loc[rows, ["ps_mw", "qs_mvar"]] = 0.0
        else:
            net[name].loc[rows, "in_service"] = False
