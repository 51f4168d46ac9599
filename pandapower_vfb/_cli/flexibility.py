"""``pp-vfb flexibility``: the P and Q that a grid can draw at its interface."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pandapower_vfb._cli.arguments import Subcommand
from pandapower_vfb._cli.axes import selection
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._studies.flexibility import REFUSED, flexibility_area

AT = {"metavar": "INTERFACE", "help": "such as ext_grid:0 or trafo:0,1; default: all ext_grids"}


def _add_arguments(add: Callable[..., Any]) -> None:
    add("--at", **AT)
    add("--time-step", metavar="STEP", help="the step of --profiles to study: its number, name or time")


def interface(text: str | None) -> tuple[str, list[int]] | None:
    if text is None:
        return None
    element, rows = selection(text)
    if element not in ("ext_grid", "trafo") or rows is None:
        raise InvalidArgument(f"--at takes rows of ext_grid or trafo, such as trafo:0,1; not {text!r}")
    return element, rows


def time_step(text: str | None) -> int | str | None:
    return int(text) if text is not None and text.removeprefix("-").isdecimal() else text


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    at, step = interface(given.at), time_step(given.time_step)
    return lambda net, **options: flexibility_area(net, at, time_step=step, **options)


SUBCOMMAND = Subcommand(
    name="flexibility",
    purpose="the P and Q that a grid can draw, with all its controllable units",
    forms=("[--at INTERFACE]",),
    example="case9 --plot area.png",
    add_arguments=_add_arguments,
    study_of=_study_of,
    omitted=(*REFUSED, "progress"),
    option_help={
        "max_vm_change_pu": "the most that the units may move a voltage, such as 0.02",
    },
)
