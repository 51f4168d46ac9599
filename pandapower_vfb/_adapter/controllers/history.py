"""What earlier runs leave in controllers, and would carry into the next one."""

from __future__ import annotations

from typing import Any

from pandapower.control import DERController, DiscreteShuntController
from pandapower.control.controller.station_control import BinarySearchControl, DroopControl

from pandapower_vfb._adapter.checks import in_service


def forget_runs(net: Any) -> None:
    """Make the controllers act on the net's tables alone, as new ones would. Works in place."""
    controllers = net.controller["object"]
    for droop in (one for one in controllers if isinstance(one, DroopControl) and one.controller_idx in controllers):
        droop.vm_set_pu, droop.converged = droop_set_point(droop, controllers[droop.controller_idx]), False
    for controller, is_on in zip(controllers, in_service(net.controller), strict=True):
        if isinstance(controller, DERController):
            # It would replace the table's power by that of the last time step, or by what it curtailed there.
            for name in ("p_series_mw", "q_series_mvar"):
                vars(controller).pop(name, None)
        elif isinstance(controller, DiscreteShuntController):  # it tells its stops by its own copy of the step
            controller.step = net.shunt["step"].get(controller.shunt_index, controller.step)
        elif isinstance(controller, BinarySearchControl):  # its droop takes its word for it, and then does not act
            controller.converged, controller.in_service = False, is_on


def has_run(station: Any) -> bool:
    return vars(station).get("diff") is not None


def droop_set_point(droop: Any, station: Any) -> Any:
    """The voltage that a droop holds without any flow.

    pandapower renames ``vm_set_pu`` when it reads an older file, and then takes the station's ``set_point``. That is
    the same until a run has moved it along the droop.
    """
    own = vars(droop)
    if own.get("vm_set_pu") is not None:
        return own["vm_set_pu"]
    return own["vm_set_pu_bsc"] if has_run(station) and own.get("vm_set_pu_bsc") is not None else station.set_point
