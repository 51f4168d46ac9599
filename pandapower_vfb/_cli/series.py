"""``pp-vfb series``: the first limit along one axis, at each time step."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pandapower_vfb._cli.arguments import Subcommand
from pandapower_vfb._cli.axes import AXIS_HELP, axis_of, check_power_factor
from pandapower_vfb._cli.hosting import add_plant, plant_profile
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._studies.series import boundary_series


def _add_arguments(add: Callable[..., Any]) -> None:
    add("axis", metavar="AXIS", nargs="+", help=AXIS_HELP)
    add("--direction", type=int, choices=(1, -1), default=1, help="-1 goes towards smaller values; default: 1")
    add_plant(add)


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    text = " ".join(given.axis)
    check_power_factor(given.power_factor, text)
    axis_of("AXIS", text, given.power_factor)
    if not given.profiles:
        raise InvalidArgument("A series needs --profiles: files, net, or for a SimBench code year or study-cases")
    if given.profile and not text.lstrip().startswith("plant"):
        raise InvalidArgument("--profile needs the axis of a plant, such as plant:4")

    def study(net: Any, **options: Any) -> Any:
        axis = axis_of("AXIS", text, given.power_factor, plant_profile(given, net))
        return boundary_series(net, axis, given.direction, **options)

    return study


SUBCOMMAND = Subcommand(
    name="series",
    purpose="the first limit along one axis at each time step",
    forms=("AXIS --profiles PROFILES",),
    example="1-MV-rural--0-sw plant:40 --profiles year --csv schedule.csv",
    add_arguments=_add_arguments,
    study_of=_study_of,
    omitted=("sheets",),
    axes=1,
)
