"""Hands a net to ``runpp_3ph``, and reads its results."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._adapter.three_phase.injections import spell_out_injections

MOST_ITERATIONS = 300  # it iterates on currents, which converges only linearly
_MARK = "vfb_mode"  # runpp would take a mode in user_pf_options for its own, and solve nonsense


def prepare_for(mode: str, net: Any) -> None:
    """Make a net, in place, such that the power flow of this mode solves our model of it."""
    net.pop(_MARK, None)
    if mode == "pf_3ph":
        spell_out_injections(net)
        net[_MARK] = mode


def is_prepared(net: Any) -> bool:
    return net.get(_MARK) == "pf_3ph"


def solve(net: Any) -> pd.Series:
    """Run ``runpp_3ph`` in place, and give the voltage magnitudes by bus and phase."""
    pp.runpp_3ph(net, max_iteration=MOST_ITERATIONS, numba=False)
    vm_pu = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in PHASES]].to_numpy(float)
    if np.isnan(vm_pu).all():  # it takes NaN for converged
        raise pp.LoadflowNotConverged("runpp_3ph gives no voltages")
    return pd.Series(vm_pu.ravel(), pd.MultiIndex.from_product([net.res_bus_3ph.index, PHASES], names=["bus", "phase"]))


def loading_percent(net: Any, element: str) -> pd.DataFrame:
    """By row and phase. ``runpp_3ph`` has no results for switches."""
    if element not in ("line", "trafo") or not len(net[element]):
        return pd.DataFrame(np.nan, net[element].index, list(PHASES))
    results = net[f"res_{element}_3ph"]
    if element == "line" and net.user_pf_options.get("line_loading") == "power":
        rating = net.line["max_i_ka"] * net.line["df"] * net.line["parallel"]
        rating = rating * net.bus["vn_kv"].loc[net.line["from_bus"]].to_numpy() / 3**0.5

        def mva(phase: str, end: str) -> pd.Series:
            return np.hypot(results[f"p_{phase}_{end}_mw"], results[f"q_{phase}_{end}_mvar"])

        return pd.DataFrame(
            {phase: 100 * np.maximum(mva(phase, "from"), mva(phase, "to")) / rating for phase in PHASES}
        )
    return pd.DataFrame({phase: results[f"loading_{phase}_percent"] for phase in PHASES})


def limited_value(net: Any, limit: str, element: Any, index: Any, phase: str | None) -> float:
    if limit in ("min_vm_pu", "max_vm_pu"):
        return float(net.res_bus_3ph.at[index, f"vm_{phase}_pu"])
    if limit == "max_unbalance_percent":
        return float(net.res_bus_3ph.at[index, "unbalance_percent"])
    if limit == "max_loading_percent":
        return float(loading_percent(net, element).at[index, phase])
    return math.nan
