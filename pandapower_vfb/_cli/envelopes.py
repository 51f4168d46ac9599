"""``pp-vfb envelopes``: export and import limits for many customers."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cli.arguments import Subcommand, number
from pandapower_vfb._cli.places import FORMS, parsed_places, places_in
from pandapower_vfb._optimize.envelopes.fairness import RULES
from pandapower_vfb._studies.envelopes import REFUSED, envelopes


def _add_arguments(add: Callable[..., Any]) -> None:
    add("customers", metavar="CUSTOMERS", nargs="+", help=FORMS)
    add("--fairness", choices=tuple(RULES), default="equal", help="default: equal")
    add("--max-export-mw", **number("MW", "what each connection allows"))
    add("--max-import-mw", **number("MW", "the same for import"))
    add("--power-factor", **number("FACTOR", "Q follows each customer's P"))


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    words = [parsed_places("CUSTOMERS", word) for word in given.customers]
    own = {name: getattr(given, name) for name in ("fairness", "max_export_mw", "max_import_mw")}

    def study(net: Any, **options: Any) -> Any:
        by_phase = parse_options(options).for_net(net).runpp["mode"] == "pf_3ph"
        places = [place for word in words for place in places_in("CUSTOMERS", net, *word, by_phase)]
        customers = [Axis.plant(bus, phase=phase, power_factor=given.power_factor) for bus, phase in places]
        return envelopes(net, customers, **own, **options)

    return study


SUBCOMMAND = Subcommand(
    name="envelopes",
    purpose="export and import limits for many customers, which hold whatever the others do",
    forms=("CUSTOMERS ...",),
    example="ieee_european_lv_asymmetric asymmetric_load --csv envelopes.csv",
    add_arguments=_add_arguments,
    study_of=_study_of,
    omitted=REFUSED,
    option_help={
        "max_vm_change_pu": "the most that the customers may move a voltage, such as 0.02",
        "tolerance": "of each limit's margin; default: 0.001",
    },
)
