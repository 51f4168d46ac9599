"""``pp-vfb remedies``: the cheapest ways to make a plant fit."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._adapter.costs import cost_rows
from pandapower_vfb._cli.arguments import Subcommand, number
from pandapower_vfb._cli.hosting import add_plant, plant_profile
from pandapower_vfb._io.cost_files import costs_from
from pandapower_vfb._studies.remedies.remedies import remedies


def _add_arguments(add: Callable[..., Any]) -> None:
    add("bus", metavar="BUS", type=int, help="the plant's label of net.bus.index")
    add("p_mw", **number("MW", "its rating; without it, the staircase of cost against capacity"), nargs="?")
    add(
        "--costs",
        metavar="FILE",
        type=Path,
        required=True,
        help="a CSV or Excel table of the measures that may be used",
    )
    add("--step-hours", **number("HOURS", "the length of a time step, for lost energy; default: from the times"))
    add("--phase", choices=("a", "b", "c"), help="the plant's phase; default: a third on each")
    add_plant(add)


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    costs = costs_from(given.costs, given.decimal)
    cost_rows(costs)

    def study(net: Any, sign: str = "generation", **options: Any) -> Any:
        own = {"power_factor": given.power_factor, "phase": given.phase, "profile": plant_profile(given, net)}
        plant = Axis.plant(given.bus, sign=sign, **own)
        return remedies(net, plant, given.p_mw, costs=costs, step_hours=given.step_hours, **options)

    return study


SUBCOMMAND = Subcommand(
    name="remedies",
    purpose="the cheapest ways to make a plant fit",
    forms=("BUS [MW] --costs FILE",),
    example="1-MV-rural--0-sw 15 8 --costs costs.csv --profiles study-cases --html offer.html",
    add_arguments=_add_arguments,
    study_of=_study_of,
    omitted=("sheets", "min_ptdf"),
    option_help={"sign": "what the plant is; default: generation"},
    axes=1,
)
