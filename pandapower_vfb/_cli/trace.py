"""``pp-vfb trace``: the boundary over two axes."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._cli.arguments import Subcommand, number
from pandapower_vfb._cli.axes import AXIS_HELP, QUANTITIES, axis_of, check_power_factor, selection
from pandapower_vfb._cli.profiles import add_plant_profile, plant_profiles
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._studies.tracing import trace_axes


def _add_arguments(add: Callable[..., Any]) -> None:
    add("quantity", metavar="QUANTITY", nargs="?", help="p_mw, q_mvar, vm_pu, or a pair such as p_mw,q_mvar")
    add("bus_a", metavar="BUS_A", nargs="?", type=int, help="the bus of the x axis, a label of net.bus.index")
    add("bus_b", metavar="BUS_B", nargs="?", type=int, help="the bus of the y axis")
    add("--x", nargs="+", metavar="AXIS", help=AXIS_HELP)
    add("--y", nargs="+", metavar="AXIS", help="the same for the y axis")
    add("--power-factor", **number("FACTOR", "Q follows P on each plant, and each p_mw axis of a bus"))
    add_plant_profile(add)


def axes_of(given: argparse.Namespace, profiles: Sequence[pd.Series] = ()) -> tuple[Axis, Axis]:
    """The two axes of the command. One profile serves both plants, and two serve one each."""
    if given.bus_b is not None and not (given.x or given.y):
        quantities = [quantity.strip() for quantity in given.quantity.split(",")]
        if len(quantities) > 2 or not set(quantities) <= set(QUANTITIES):
            raise InvalidArgument(f"QUANTITY must be p_mw, q_mvar, vm_pu or a pair of them, not {given.quantity!r}")
        x, y = f"{quantities[0]}:{given.bus_a}", f"{quantities[-1]}:{given.bus_b}"
    elif given.x and given.y and given.quantity is None:
        x, y = " ".join(given.x), " ".join(given.y)
    else:
        raise InvalidArgument("Give the axes either as QUANTITY BUS_A BUS_B, such as p_mw 4 8, or with --x and --y.")
    check_power_factor(given.power_factor, x + y)
    if len(given.profile or ()) > sum(selection(text)[0] == "plant" for text in (x, y)):
        raise InvalidArgument("Each --profile needs an axis that is a new plant, such as --x plant:4.")
    first, last = (profiles[0], profiles[-1]) if profiles else (None, None)
    return axis_of("--x", x, given.power_factor, first), axis_of("--y", y, given.power_factor, last)


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    axes_of(given)  # a mistake shows before the network is read
    return lambda net, **options: trace_axes(net, *axes_of(given, plant_profiles(given, net)), **options)


SUBCOMMAND = Subcommand(
    name="trace",
    purpose="the feasibility or solvability boundary over two axes",
    forms=("QUANTITY BUS_A BUS_B", "--x AXIS --y AXIS"),
    example="case9 p_mw 4 8 --plot case9.png",
    add_arguments=_add_arguments,
    study_of=_study_of,
)
