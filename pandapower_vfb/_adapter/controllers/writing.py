"""Prepares a copy of the user's net for pandapower's own control loop. Every function here works in place."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import (
    CharacteristicControl,
    DERController,
    DiscreteShuntController,
    DiscreteTapControl,
    TrafoController,
)
from pandapower.topology import unsupplied_buses

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.control import Setting, apply_settings
from pandapower_vfb._adapter.controllers.controls import ANGLE, PLANT, RESERVE, SET_POINT
from pandapower_vfb._adapter.controllers.history import forget_runs
from pandapower_vfb._adapter.controllers.tables import complete_tables

SWITCHED = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
TIGHT = 1e-8
AT_STOP = 1e-6  # degrees


def write_controls(net: Any, controls: pd.Series, plants: dict[int, tuple[str, int]], has_stops: bool) -> None:
    """Start the control loop at these settings, which are by table, row and column.

    ``plants`` gives the table and the row under which each plant was built. ``runpp`` lets a firing angle pass its
    limits, so with ``has_stops`` an element that is at one is fixed there.
    """
    settings = []
    for (table, row, column), value in zip(controls.index.tolist(), controls.tolist(), strict=True):
        table, row = plants.get(row, (table, row)) if table == PLANT else (table, row)
        if column == SET_POINT:
            _write_set_point(net, table, row, value)
        if column not in net.get(table, ()) or np.isnan(value):
            continue
        if table in SWITCHED:
            value = round(value, 10)  # a discrete controller knows its stop only if it is exactly there
        settings.append(Setting(table, row, column, float(value)))
        if column == ANGLE and has_stops and row in net[table].index:
            stops = net[table].loc[row, ["min_angle_degree", "max_angle_degree"]].to_numpy(float)
            settings += [Setting(table, row, "controllable", False)] * bool(np.abs(stops - value).min() < AT_STOP)
    apply_settings(settings, net)
    for controller in net.controller["object"][_is_switching(net)]:
        if isinstance(controller, DiscreteShuntController):
            controller.reset_at_init = False
    for row, reserve in _reserves(net).items():
        _widen(net, row, reserve)


def _write_set_point(net: Any, table: str, row: int, value: float) -> None:
    """Give a tap's controller its set-point, as it looks at its voltage before a ``VmSetTapControl`` has acted."""
    for controller in net.controller["object"][_is_switching(net)]:
        is_tap = isinstance(controller, TrafoController) and controller.element == table
        if is_tap and (is_own := np.asarray(controller.element_index) == row).any():
            others = 1.0 if getattr(controller, SET_POINT, None) is None else controller.vm_set_pu
            controller.vm_set_pu = np.where(is_own, value, others) if is_own.ndim else value


def _reserves(net: Any) -> pd.Series:
    return net.controller.get(RESERVE, pd.Series()).dropna()


def _widen(net: Any, row: int, reserve: float) -> None:
    """Let a controller rest wherever the result has reserved it to be."""
    controller = net.controller["object"].at[row]
    if isinstance(controller, DERController | CharacteristicControl):  # it would read the voltage anew
        net.controller.at[row, "in_service"] = False
    elif isinstance(controller, DiscreteTapControl):
        controller.vm_lower_pu, controller.vm_upper_pu = (
            controller.vm_lower_pu - reserve,
            controller.vm_upper_pu + reserve,
        )
        controller.tol = controller.tol + reserve
    else:  # a continuous tap's tol is a share of its voltage
        controller.tol = controller.tol + reserve * (2 if isinstance(controller, TrafoController) else 1)


def make_ready(net: Any) -> None:
    """Have the controllers start from the net's tables as they now are."""
    forget_runs(net)
    _complete_tables(net)


def _complete_tables(net: Any) -> None:
    for controller in net.controller["object"][_is_switching(net)]:
        if isinstance(controller, TrafoController):
            complete_tables(net, controller.element, np.ravel(controller.element_index).tolist())
        else:
            complete_tables(net, "shunt", [controller.shunt_index])


def idle_unsupplied(net: Any) -> None:
    """Take out of service each ``DERController`` whose units are all cut off. It would set their power to NaN."""
    inverters = {row: one for row, one in net.controller["object"].items() if isinstance(one, DERController)}
    dead = unsupplied_buses(net) if inverters else set()
    for row, controller in inverters.items():
        if dead.issuperset(np.ravel(controller.bus).tolist()):
            net.controller.at[row, "in_service"] = False


def _is_switching(net: Any) -> np.ndarray:
    kinds = [isinstance(one, TrafoController | DiscreteShuntController) for one in net.controller["object"]]
    return np.array(kinds, bool) & in_service(net.controller)


def switches(net: Any) -> bool:
    """Whether a controller in service moves a tap or a shunt."""
    return bool(_is_switching(net).any())


def hold_switched(net: Any, like: Any = None) -> None:
    """Keep taps and shunts where they are, or where they are in another copy of the net."""
    for table, column in SWITCHED.items() if like is not None else ():
        net[table][column] = like[table][column]
    _complete_tables(net)
    net.controller.loc[_is_switching(net), "in_service"] = False


def tighten(net: Any) -> None:
    """Make continuous controllers settle exactly. A tolerance stays if it is a discrete one's band, or is reserved."""
    for controller in net.controller["object"].drop(_reserves(net).index):
        if isinstance(controller, DERController):
            controller.max_p_error = controller.max_q_error = TIGHT
        elif hasattr(controller, "tol") and not isinstance(controller, DiscreteTapControl | DiscreteShuntController):
            controller.tol = TIGHT
