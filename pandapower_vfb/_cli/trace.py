"""``pp-vfb trace``: the boundary over two axes."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._cli.arguments import Subcommand, number
from pandapower_vfb._cli.axes import AXIS_HELP, QUANTITIES, axis_of
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._studies.tracing import trace_axes


def _add_arguments(add: Callable[..., Any]) -> None:
    add("quantity", metavar="QUANTITY", nargs="?", help="p_mw, q_mvar, vm_pu, or a pair such as p_mw,q_mvar")
    add("bus_a", metavar="BUS_A", nargs="?", type=int, help="the bus of the x axis, a label of net.bus.index")
    add("bus_b", metavar="BUS_B", nargs="?", type=int, help="the bus of the y axis")
    add("--x", nargs="+", metavar="AXIS", help=AXIS_HELP)
    add("--y", nargs="+", metavar="AXIS", help="the same for the y axis")
    add("--power-factor", **number("FACTOR", "Q follows P on each p_mw axis of a bus"))


def axes_of(given: argparse.Namespace) -> tuple[Axis, Axis]:
    if given.bus_b is not None and not (given.x or given.y):
        quantities = [quantity.strip() for quantity in given.quantity.split(",")]
        if len(quantities) > 2 or not set(quantities) <= set(QUANTITIES):
            raise InvalidArgument(f"QUANTITY must be p_mw, q_mvar, vm_pu or a pair of them, not {given.quantity!r}")
        x, y = f"{quantities[0]}:{given.bus_a}", f"{quantities[-1]}:{given.bus_b}"
    elif given.x and given.y and given.quantity is None:
        x, y = " ".join(given.x), " ".join(given.y)
    else:
        raise InvalidArgument("Give the axes either as QUANTITY BUS_A BUS_B, such as p_mw 4 8, or with --x and --y.")
    if given.power_factor is not None and "p_mw" not in x + y:
        raise InvalidArgument("--power-factor needs an axis that is the p_mw of a bus. Groups keep their own.")
    return axis_of("--x", x, given.power_factor), axis_of("--y", y, given.power_factor)


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    x, y = axes_of(given)
    return lambda net, **options: trace_axes(net, x, y, **options)


SUBCOMMAND = Subcommand(
    name="trace",
    purpose="the feasibility or solvability boundary over two axes",
    forms=("QUANTITY BUS_A BUS_B", "--x AXIS --y AXIS"),
    example="case9 p_mw 4 8 --plot case9.png",
    add_arguments=_add_arguments,
    study_of=_study_of,
)
