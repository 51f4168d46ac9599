"""``pp-vfb hosting``: the largest plant at each bus."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pandapower_vfb._adapter.plants import USUAL_K
from pandapower_vfb._adapter.sketch import Sketch
from pandapower_vfb._cli.arguments import Subcommand, number
from pandapower_vfb._cli.profiles import add_plant_profile, plant_profiles
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.geography import Geography
from pandapower_vfb._studies.hosting import hosting_capacity


def add_plant(add: Callable[..., Any]) -> None:
    add("--power-factor", **number("FACTOR", "negative for a generator that absorbs reactive power"))
    add_plant_profile(add)


def add_converter(add: Callable[..., Any]) -> None:
    meaning = f"with --max-ikss-ka: a plant's short-circuit current over its rated one; default: {USUAL_K}"
    add("--k", default=USUAL_K, **number("RATIO", meaning))


def plant_profile(given: argparse.Namespace, net: Any) -> Any:
    if len(given.profile or ()) > 1:
        raise InvalidArgument("There is one plant, so give --profile once")
    return next(iter(plant_profiles(given, net)), None)


def _add_arguments(add: Callable[..., Any]) -> None:
    add("buses", metavar="BUS", nargs="*", type=int, help="labels of net.bus.index; default: all")
    add("--phase", choices=("a", "b", "c"), help="the plant's phase; default: a third on each")
    add_plant(add)
    add_converter(add)
    add("--by-limit", action="store_true", help="also find each capacity if only one kind of limit counted")
    add("--max-curtailment-percent", **number("PERCENT", "with --profiles: also find the rating that loses this much"))


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    def study(net: Any, **options: Any) -> Any:
        plant = {"power_factor": given.power_factor, "phase": given.phase, "profile": plant_profile(given, net)}
        options |= {name: getattr(given, name) for name in ("k", "by_limit", "max_curtailment_percent")}
        if given.geojson is not None or given.crs is not None:
            Geography(Sketch.of(net), given.crs)  # raises now what would be raised after the work
        return hosting_capacity(net, given.buses or None, **plant, **options)

    return study


SUBCOMMAND = Subcommand(
    name="hosting",
    purpose="the largest plant that each bus can take, and what stops a larger one",
    forms=("[BUS ...]",),
    example="mv_oberrhein --max-vm-change-pu 0.02 --plot map.png --csv capacity.csv",
    add_arguments=_add_arguments,
    study_of=_study_of,
    omitted=("sheets", "min_ptdf"),
    option_help={"sign": "what the plant is, or both for two maps in one; default: generation"},
    axes=1,
    is_map=True,
)
