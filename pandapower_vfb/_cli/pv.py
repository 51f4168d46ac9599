"""``pp-vfb pv``: the voltage along one axis, through the nose."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pandapower_vfb._cli.arguments import Subcommand, number
from pandapower_vfb._cli.axes import AXIS_HELP, axis_of, check_power_factor
from pandapower_vfb._studies.curves import pv_curve


def _add_arguments(add: Callable[..., Any]) -> None:
    add("axis", metavar="AXIS", nargs="+", help=AXIS_HELP)
    add("--direction", type=int, choices=(1, -1), default=1, help="-1 goes towards smaller values; default: 1")
    add("--bus", type=int, help="the bus whose voltage is shown; default: the one that changes most")
    add("--power-factor", **number("FACTOR", "Q follows P on the axis of a bus or a plant"))


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    text = " ".join(given.axis)
    check_power_factor(given.power_factor, text)
    axis = axis_of("AXIS", text, given.power_factor)
    return lambda net, **options: pv_curve(net, axis, given.direction, given.bus, **options)


SUBCOMMAND = Subcommand(
    name="pv",
    purpose="the voltage along one axis, through the nose and down the lower branch",
    forms=("AXIS",),
    example="case9 load --plot nose.png",
    add_arguments=_add_arguments,
    study_of=_study_of,
    omitted=("nminus1_cases", "profiles", "sheets", "n_jobs", "progress"),
    axes=1,
)
