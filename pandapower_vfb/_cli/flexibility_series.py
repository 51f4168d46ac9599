"""``pp-vfb flexibility-series``: the P and Q that a grid can draw at each time step."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pandapower_vfb._cli import flexibility
from pandapower_vfb._cli.arguments import Subcommand
from pandapower_vfb._studies.flexibility_series import REFUSED, flexibility_series


def _add_arguments(add: Callable[..., Any]) -> None:
    add("--at", **flexibility.AT)
    add("--time-steps", nargs=2, metavar=("FIRST", "LAST"), help="the steps of --profiles to study; default: all")


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    at = flexibility.interface(given.at)
    steps = given.time_steps and slice(*map(flexibility.time_step, given.time_steps))
    return lambda net, **options: flexibility_series(net, at, time_steps=steps, **options)


SUBCOMMAND = Subcommand(
    name="flexibility-series",
    purpose="the ranges of P and Q that a grid can draw, at each time step",
    forms=("--profiles TABLES [--time-steps FIRST LAST] [--at INTERFACE]",),
    example="grid.json --profiles day.csv --plot day.png",
    add_arguments=_add_arguments,
    study_of=_study_of,
    omitted=REFUSED,
    option_help={**flexibility.SUBCOMMAND.option_help, "n_jobs": "workers for time steps; -1 for all cores"},
)
