"""Reads ``nminus1_cases``."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from pandas.api.types import is_list_like

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.model import OUTAGE_TABLES, Outage
from pandapower_vfb._errors import InvalidArgument

MOST_OUTAGES = 100_000
_ALL = ("line", "trafo", "trafo3w", "gen")
_FORM = """nminus1_cases must be "all", or like {"line": {"index": [1, 2]}}"""


def read_outages(net: Any, cases: Any) -> tuple[Outage, ...]:
    if isinstance(cases, str) and cases == "all":
        cases = {element: {"index": net[element].index[in_service(net[element])]} for element in _ALL}
    if not isinstance(cases, Mapping):
        raise InvalidArgument(f"{_FORM}, not {cases!r}")
    outages: dict[Outage, None] = {}
    for element, case in cases.items():
        if element not in OUTAGE_TABLES:
            raise InvalidArgument(f"nminus1_cases takes outages of {', '.join(OUTAGE_TABLES)}, and not of {element!r}")
        if not (isinstance(case, Mapping) and set(case) == {"index"} and is_list_like(case["index"])):
            raise InvalidArgument(f"{_FORM}; for {element} it has {case!r}")
        for index in case["index"]:
            if not isinstance(index, Integral) or isinstance(index, bool) or index not in net[element].index:
                raise InvalidArgument(f"nminus1_cases: net.{element} has no row {index!r}")
            outages[Outage(element, int(index))] = None
            if len(outages) > MOST_OUTAGES:
                raise InvalidArgument(f"nminus1_cases has more than the {MOST_OUTAGES:,} outages that are supported")
    return tuple(outages)
