"""Many places for plants or customers, as the command names them. ``flag`` is the argument's name."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._cli.axes import selection
from pandapower_vfb._errors import InvalidArgument

_TABLES = ("load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen")
_PLANTS = {"plant": None, **{f"plant_{phase}": phase for phase in PHASES}}
FORMS = "buses (4 7,9), buses on one phase (plant_b:4,7), or the buses of a table's rows (load, sgen:1,2)"


def parsed_places(flag: str, word: str) -> tuple[str, list[int] | None]:
    name, labels = selection(f"plant:{word}" if word[:1].isdecimal() else word)
    if name is None or not (name in _TABLES or (name in _PLANTS and labels)):
        raise InvalidArgument(f"{flag} must be {FORMS}; not {word!r}")
    return name, labels


def places_in(
    flag: str, net: Any, name: str, labels: list[int] | None, by_phase: bool
) -> Iterator[tuple[int, str | None]]:
    """The bus and phase of each named row. An asymmetric row with power on one phase only gives that phase."""
    if name in _PLANTS:
        yield from ((bus, _PLANTS[name]) for bus in labels or ())
        return
    table = net[name]
    rows = np.flatnonzero(in_service(table)) if labels is None else table.index.get_indexer(labels)
    if not len(rows) or rows.min() < 0:
        missing = "in service" if labels is None else labels[int(rows.argmin())]
        raise InvalidArgument(f"{flag}: the network has no {name} {missing}")
    is_used = np.ones((3, len(table)), bool)
    if by_phase and name.startswith("asymmetric"):
        is_used = np.array([column(net, name, f"p_{phase}_mw") != 0 for phase in PHASES])
    for row in rows.tolist():
        bus, phases = int(table["bus"].iat[row]), np.flatnonzero(is_used[:, row])
        if not len(phases):
            raise InvalidArgument(
                f"{flag}: {name} {table.index[row]} has no power that would tell its phase. "
                f"List the other rows, and give this one as plant_a:{bus}, for example."
            )
        yield bus, PHASES[phases[0]] if len(phases) == 1 else None
