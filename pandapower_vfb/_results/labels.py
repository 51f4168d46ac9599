"""What gives way, and in which case: as a row of a table in pandapower's names, and in a planner's words."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

import pandas as pd

from pandapower_vfb._adapter.nminus1_cases import NAMED, OutageLabel, OutageState, Plan
from pandapower_vfb._adapter.queue import built_in_words
from pandapower_vfb._results.units import NOISE

UNEXPLORED = "unexplored"
"""The limit of an edge that only cuts off what was not explored."""
AXIS_ENDS = ("min_p_mw", "max_p_mw")
"""The limits with which an axis ends, at the last gen or sgen that it can move."""
_LIMITS = {
    "min_vm_pu": "undervoltage",
    "max_vm_pu": "overvoltage",
    "max_loading_percent": "overload",
    "max_vm_change_pu": "voltage change",
    "max_unbalance_percent": "voltage unbalance",
    "min_short_circuit_ratio": "low short-circuit ratio",
    "max_ikss_ka": "short-circuit current",
    "min_p_mw": "lower P limit",
    "max_p_mw": "upper P limit",
    "min_q_mvar": "lower Q limit",
    "max_q_mvar": "upper Q limit",
    "max_export_mw": "cap on export",
    "max_import_mw": "cap on import",
    "sn_mva": "rated power",
    "collapse": "voltage collapse",
    "q_limit_collapse": "collapse from a Q limit",
    "control_collapse": "collapse from a controller's limit",
    "bounds": "end of the search",
    "units": "the units' own ranges",
    "none": "no limit",
}
_UNITS = {"pu": "p.u.", "percent": "%", "mw": "MW", "mvar": "Mvar", "mva": "MVA", "ka": "kA", "degree": "°"}
_CHECKED_LIMIT = re.compile(r"(\w+) (\S+(?: to \S+)?) (at .*)")


class Cause(NamedTuple):
    """The label columns of a table. A table has the first three, and those of the others that its study needs."""

    limit: str
    element: str | None = None
    element_index: Any = None
    outage_element: str | None = None
    outage_index: Any = None
    closed_switches: tuple[int, ...] | None = None
    opened_switches: tuple[int, ...] | None = None
    time_step: Any = None
    queue_shares: tuple[float, ...] | None = None
    phase: str | None = None

    @property
    def outage(self) -> OutageState | None:
        if not self.outage_element:
            return None
        plan = Plan(tuple(self.closed_switches or ()), tuple(self.opened_switches or ()))
        return OutageState(OutageLabel(self.outage_element, self.outage_index), plan)

    @property
    def case(self) -> dict[str, Any]:
        """The outage, the time step and the queue's shares, as arguments of ``net_at``."""
        return {"outage": self.outage, "time_step": self.time_step, "queue_shares": self.queue_shares}

    @property
    def ends_axis(self) -> bool:
        return self.limit in AXIS_ENDS and self.element in ("gen", "sgen")

    def cells(self, columns: list[str]) -> list[Any]:
        return [getattr(self, name) for name in columns]


def label_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in Cause._fields if name in table.columns]


def causes_of(table: pd.DataFrame) -> list[Cause]:
    """The label of each row, with None in its gaps."""
    columns = [
        table[name].to_numpy(object, na_value=None) if name in table.columns else [None] * len(table)
        for name in Cause._fields
    ]
    return list(map(Cause._make, zip(*columns, strict=True)))


def limit_in_words(limit: str) -> str:
    """A limit in words, such as ``overvoltage`` for ``max_vm_pu``. One without words of its own keeps its name."""
    return _LIMITS.get(limit, limit)


def unit_of(limit: Any) -> str | None:
    """The unit of a limit's value, from the ending of its name."""
    return _UNITS.get(str(limit).rpartition("_")[2])


def in_unit_of(limit: str, value: float) -> str:
    return _with_unit(limit, f"{0.0 if abs(value) <= NOISE else value:.4g}")


def checked_in_words(line: str) -> str:
    """One of ``Context.checked``, where ``min_vm_pu 0.9 at 8 buses`` becomes ``undervoltage (0.9 p.u.) at 8 buses``."""
    if not ((parts := _CHECKED_LIMIT.fullmatch(line)) and parts[1] in _LIMITS):
        return line
    return f"{_LIMITS[parts[1]]} ({_with_unit(parts[1], parts[2])}) {parts[3]}"


def element_in_words(element: Any, index: Any, names: Mapping[tuple[str, int], Any], detail: str = "") -> str:
    """An element in words, such as ``Mill Road (bus 4)``. Its label stays as names can repeat; ``detail`` follows it.

    A name that is a number, or that repeats the label, would only confuse.
    """
    parts = [f'{element} "{" ".join(index.split())}"' if isinstance(index, str) else f"{element} {index}"]
    name = names.get((element, index))
    if isinstance(name, str) and name.strip().lower() not in (str(index), parts[0]):
        parts.insert(0, f'"{name.strip()}"' if name.strip().isdigit() else " ".join(name.split()))
    first, *others = parts + [detail] * bool(detail)
    return f"{first} ({', '.join(others)})" if others else first


def kind_of_step(step: Any) -> str:
    return "study case" if isinstance(step, str) and step[:1].isalpha() else "time step"


def step_in_words(step: Any, with_year: bool = True) -> str:
    """A time step in words, such as ``12 June 13:00``, ``study case lW`` or ``time step 7``."""
    if not isinstance(step, datetime):
        return f"{kind_of_step(step)} {step}"
    time = pd.Timestamp(step)
    day = f"{time.day} {time.month_name()}" + f" {time.year}" * with_year
    # When the clocks go back, an hour comes twice.
    is_repeated = time.tz is not None and pd.isna(time.tz_localize(None).tz_localize(time.tz, ambiguous="NaT"))
    return f"{day} {time:%H:%M}" + f"{time::%S}" * bool(time.second) + f" {time.tzname()}" * is_repeated


def describe(
    cause: Cause, names: Mapping[tuple[str, int], Any], limit_value: float = math.nan, with_year: bool = True
) -> str:
    """A limit and its scenario in words.

    Such as ``overvoltage at Mill Road (bus 4, 1.1 p.u.), line 2 out, switch 5 closed, 12 June 13:00``.
    """
    text = limit_in_words(cause.limit)
    value = in_unit_of(cause.limit, limit_value) if math.isfinite(limit_value) else ""
    if cause.element:
        preposition = "of" if cause.limit == "max_loading_percent" else "at"
        text += f" {preposition} {element_in_words(cause.element, cause.element_index, names, value)}"
    elif value:
        text += f" ({value})"
    if cause.phase is not None:
        text += f", phase {cause.phase}"
    if state := cause.outage:
        text += f", {element_in_words(*state.label, names)}" + " out" * (state.label.element != NAMED)
        text += f", {state.plan}" * any(state.plan)
    if cause.time_step is not None and cause.limit != "bounds":
        text += f", {step_in_words(cause.time_step, with_year)}"
    if cause.queue_shares is not None:
        text += f", {built_in_words(cause.queue_shares)}"
    return text + f": the axis has no {cause.element} left" * cause.ends_axis


def _with_unit(limit: str, number: str) -> str:
    unit = unit_of(limit) or ""
    return number + unit if unit in "%°" else f"{number} {unit}"
