"""``pp-vfb envelopes``: export and import limits for many customers."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cli.arguments import Subcommand, number
from pandapower_vfb._cli.axes import selection
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._optimize.envelopes.fairness import RULES
from pandapower_vfb._studies.envelopes import REFUSED, envelopes

_TABLES = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")
_PLANTS = {"plant": None, **{f"plant_{phase}": phase for phase in PHASES}}
_FORMS = "buses (4 7,9), buses on one phase (plant_b:4,7), or the buses of a table's rows (load, sgen:1,2)"


def _add_arguments(add: Callable[..., Any]) -> None:
    add("customers", metavar="CUSTOMERS", nargs="+", help=_FORMS)
    add("--fairness", choices=tuple(RULES), default="equal", help="default: equal")
    add("--max-export-mw", **number("MW", "what each connection allows"))
    add("--max-import-mw", **number("MW", "the same for import"))
    add("--power-factor", **number("FACTOR", "Q follows each customer's P"))


def _parsed(word: str) -> tuple[str, list[int] | None]:
    name, labels = selection(f"plant:{word}" if word[:1].isdecimal() else word)
    if name is None or not (name in _TABLES or (name in _PLANTS and labels)):
        raise InvalidArgument(f"CUSTOMERS must be {_FORMS}; not {word!r}")
    return name, labels


def _places(net: Any, name: str, labels: list[int] | None, by_phase: bool) -> Iterator[tuple[int, str | None]]:
    """An asymmetric row that has power on one phase only gives a customer on that phase."""
    if name in _PLANTS:
        yield from ((bus, _PLANTS[name]) for bus in labels or ())
        return
    table = net[name]
    rows = np.flatnonzero(in_service(table)) if labels is None else table.index.get_indexer(labels)
    if not len(rows) or rows.min() < 0:
        missing = "in service" if labels is None else labels[int(rows.argmin())]
        raise InvalidArgument(f"CUSTOMERS: the network has no {name} {missing}")
    is_used = np.ones((3, len(table)), bool)
    if by_phase and name.startswith("asymmetric"):
        is_used = np.array([column(net, name, f"p_{phase}_mw") != 0 for phase in PHASES])
    for row in rows.tolist():
        bus, phases = int(table["bus"].iat[row]), np.flatnonzero(is_used[:, row])
        if not len(phases):
            raise InvalidArgument(
                f"CUSTOMERS: {name} {table.index[row]} has no power that would tell its phase. "
                f"List the other rows, and give this one as plant_a:{bus}, for example."
            )
        yield bus, PHASES[phases[0]] if len(phases) == 1 else None


def _study_of(given: argparse.Namespace) -> Callable[..., Any]:
    words = [_parsed(word) for word in given.customers]
    own = {name: getattr(given, name) for name in ("fairness", "max_export_mw", "max_import_mw")}

    def study(net: Any, **options: Any) -> Any:
        by_phase = parse_options(options).for_net(net).runpp["mode"] == "pf_3ph"
        places = [place for word in words for place in _places(net, *word, by_phase)]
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
