"""Hands a net to ``runpp_3ph``, and reads its results."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ppException
from pandapower.control import run_control

from pandapower_vfb._adapter.controllers.q_models import QCurve
from pandapower_vfb._adapter.options import HONOURED, WITHOUT_BEARING
from pandapower_vfb._adapter.three_phase.bases import rebase_for_user
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._adapter.three_phase.injections import clip_sgen_q, follow_storage, spell_out_injections
from pandapower_vfb._errors import VfbError

MOST_ITERATIONS = 100  # it iterates on currents, which converges only linearly; to fail takes the square of this
MOST_CONTROL_ROUNDS = 100
SETTLED_Q = 1e-6  # of a plant's rating
_MARK = "vfb_mode"  # runpp would take a mode in user_pf_options for its own, and solve nonsense
_Q_MODELS = "vfb_q_models"  # no controller of pandapower's reads a phase's voltage, so plants' laws stand here


class NotSettled(VfbError, pp.ControllerNotConverged):
    """``runpp_3ph`` finds no state in which the controllers and the plants' Q rest."""


def mark_for(mode: str, net: Any) -> None:
    """Say, in place, which power flow is to solve a net."""
    for key in (_MARK, _Q_MODELS):
        net.pop(key, None)
    if mode == "pf_3ph":
        net[_MARK] = mode


def prepare(net: Any, is_settled: bool) -> None:
    """Make a marked net, in place, such that its power flow solves our model of it.

    ``runpp_3ph`` has no control loop, so unless the net ``is_settled`` already, its controllers are settled here.
    """
    if not is_prepared(net):
        return
    spell_out_injections(net)
    stored = net.user_pf_options
    rebase_for_user(net, stored.get("switch_rx_ratio", HONOURED["switch_rx_ratio"]))
    if stored.get("run_control") and not is_settled:
        net.user_pf_options = {name: value for name, value in stored.items() if name not in WITHOUT_BEARING}
        try:
            solve(net)
        except ppException as error:
            raise NotSettled(
                f"The controllers do not settle under runpp_3ph at this point ({error}). Ask for a point nearer to "
                "the base case, or for a result with controllers='frozen' and plants without a q_model."
            ) from error
        net.user_pf_options = stored
    if stored.get("enforce_q_lims"):
        clip_sgen_q(net)


def add_q_model(net: Any, element: str, row: int, phases: Sequence[str], curve: QCurve) -> None:
    """Have each of these phases of an asymmetric element follow the curve, with an equal share of its rating."""
    rating = float(net[element].at[row, "sn_mva"]) / len(phases)
    net[_Q_MODELS] = [*net.get(_Q_MODELS, ()), *([element, int(row), one, rating, astuple(curve)] for one in phases)]


def is_prepared(net: Any) -> bool:
    return net.get(_MARK) == "pf_3ph"


def solve(net: Any) -> pd.Series:
    """Run ``runpp_3ph`` in place, with the control loop if the net asks for it. Gives magnitudes by bus and phase."""
    if net.user_pf_options.get("run_control") and net.controller["in_service"].any():
        run_control(net, run=_run_for_controllers, max_iter=MOST_CONTROL_ROUNDS)
    else:
        _run_for_controllers(net)
    index = pd.MultiIndex.from_product([net.res_bus_3ph.index, PHASES], names=["bus", "phase"])
    return pd.Series(_magnitudes(net).ravel(), index)


def _magnitudes(net: Any) -> np.ndarray:
    return net.res_bus_3ph[[f"vm_{phase}_pu" for phase in PHASES]].to_numpy(float)


def _run_for_controllers(net: Any, **_: Any) -> None:
    """Run the power flow for the control loop.

    Controllers read ``res_bus``, which gets the mean of each bus's phases, and their own cells as they set them.
    """
    asked = net.sgen["q_mvar"].copy()
    if net.user_pf_options.get("enforce_q_lims"):
        clip_sgen_q(net)
    follow_storage(net)
    _run_with_q_models(net)
    net.sgen["q_mvar"] = asked
    net["res_bus"] = net.res_bus.reindex(net.res_bus_3ph.index).assign(vm_pu=_magnitudes(net).mean(axis=1))


def _run_with_q_models(net: Any) -> None:
    """Repeat the power flow until the plants' Q follows their curves. The step is halved whenever it overshoots."""
    laws = [(*law[:-1], QCurve(*law[-1]).as_q_model()) for law in net.get(_Q_MODELS, ())]
    shares, before = np.ones(len(laws)), np.zeros(len(laws))
    for _ in range(MOST_CONTROL_ROUNDS):
        pp.runpp_3ph(net, max_iteration=MOST_ITERATIONS, numba=False)
        if np.isnan(_magnitudes(net)).all():  # it takes NaN for converged
            raise pp.LoadflowNotConverged("runpp_3ph gives no voltages")
        errors = np.nan_to_num([_q_error(net, *law) for law in laws])
        if (np.abs(errors) <= SETTLED_Q).all():
            return
        shares[errors * before < -0.3 * before**2] /= 2
        for (element, row, phase, rating, _), move in zip(laws, shares * errors, strict=True):
            net[element].at[row, f"q_{phase}_mvar"] += move * rating
        before = errors
    raise pp.ControllerNotConverged("the plants' Q models do not settle")


def _q_error(net: Any, element: str, row: int, phase: str, rating: float, model: Any) -> float:
    bus, p_mw, q_mvar = (net[element].at[row, name] for name in ("bus", f"p_{phase}_mw", f"q_{phase}_mvar"))
    vm_pu = net.res_bus_3ph.at[bus, f"vm_{phase}_pu"]
    return float(np.ravel(model.step(vm_pu=np.array([vm_pu]), p_pu=np.array([p_mw / rating])))[0]) - q_mvar / rating


def loading_percent(net: Any, element: str) -> pd.DataFrame:
    """The loading by row and phase. It is NaN for switches, for which ``runpp_3ph`` has no results."""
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
