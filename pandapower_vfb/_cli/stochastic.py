"""``pp-vfb stochastic``: the total that fits when plants come at random."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cli.arguments import Subcommand, number
from pandapower_vfb._cli.hosting import add_converter, add_plant, plant_profile
from pandapower_vfb._cli.places import FORMS, parsed_places, places_in
from pandapower_vfb._studies.stochastic import stochastic_hosting


def _add_arguments(add: Callable[..., Any]) -> None:
    add("places", metavar="PLACES", nargs="+", help=FORMS)
    add("--sizes-mw", required=True, nargs="+", **number("MW", "the plants' ratings, each equally likely"))
    add("--draws", type=int, default=1000, metavar="N", help="default: 1000")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--any-phase", action="store_true", help="each plant is on one phase, at random, unless PLACES names it")
    add_plant(add)
    add_converter(add)


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    words = [parsed_places("PLACES", word) for word in given.places]

    def study(net: Any, sign: str = "generation", **options: Any) -> Any:
        by_phase = given.any_phase or parse_options(options, axes=1).for_net(net).runpp["mode"] == "pf_3ph"
        plant = {"sign": sign, "power_factor": given.power_factor, "profile": plant_profile(given, net), "k": given.k}
        places = [place for word in words for place in places_in("PLACES", net, *word, by_phase)]
        if given.any_phase:
            places = [(bus, own or phase) for bus, own in places for phase in PHASES]
        plants = {(bus, phase): Axis.plant(bus, phase=phase, **plant) for bus, phase in places}
        candidates = [plants[place] for place in places]
        return stochastic_hosting(net, candidates, given.sizes_mw, draws=given.draws, seed=given.seed, **options)

    return study


SUBCOMMAND = Subcommand(
    name="stochastic",
    purpose="the total at which the first limit is met, if plants are added at random",
    forms=("PLACES ... --sizes-mw MW ...",),
    example="mv_oberrhein load --sizes-mw 0.25 0.5 1 --plot totals.png",
    add_arguments=_add_arguments,
    study_of=_study_of,
    omitted=("sheets", "min_ptdf"),
    option_help={"sign": "what the plants are; default: generation"},
    axes=1,
)
