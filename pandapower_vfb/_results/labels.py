"""What gives way at a point, and in which case; as a row of a table and in words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from pandapower_vfb._adapter.nminus1_cases import NAMED, OutageLabel, OutageState, Plan
from pandapower_vfb._results.units import NOISE

UNEXPLORED = "unexplored"
"""The limit of an edge that only cuts off what was not explored."""
AXIS_ENDS = ("min_p_mw", "max_p_mw")
"""At a gen or sgen, these are the limits of the last one that an axis can move."""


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
    phase: str | None = None

    @property
    def outage(self) -> OutageState | None:
        if not self.outage_element:
            return None
        plan = Plan(tuple(self.closed_switches or ()), tuple(self.opened_switches or ()))
        return OutageState(OutageLabel(self.outage_element, self.outage_index), plan)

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


def unit_of(limit: Any) -> str | None:
    """The unit of a limit's value, from the ending of its name."""
    endings = {"pu": "p.u.", "percent": "%", "mw": "MW", "mvar": "Mvar", "degree": "°"}
    return endings.get(str(limit).rpartition("_")[2])


def in_unit_of(limit: str, value: float) -> str:
    unit, value = unit_of(limit) or "", 0.0 if abs(value) <= NOISE else value
    return f"{value:.4g}{unit}" if unit in "%°" else f"{value:.4g} {unit}"


def element_in_words(element: Any, index: Any, names: Mapping[tuple[str, int], Any]) -> str:
    """Such as ``line 3 "North"``. A name that is a number, or that repeats the label, would only confuse."""
    if isinstance(index, str):
        return f'{element} "{" ".join(index.split())}"'
    name = names.get((element, index))
    is_telling = isinstance(name, str) and name.strip().lower() not in (str(index), f"{element} {index}")
    return f'{element} {index} "{" ".join(str(name).split())}"' if is_telling else f"{element} {index}"


def describe(cause: Cause, names: Mapping[tuple[str, int], Any], limit_value: float = math.nan) -> str:
    """Such as ``min_vm_pu at bus 4 "Mill" (0.9 p.u.), line 2 out, switch 5 closed, time step 7``."""
    text = cause.limit
    if cause.element:
        text += " at " + element_in_words(cause.element, cause.element_index, names)
    if math.isfinite(limit_value):
        text += f" ({in_unit_of(cause.limit, limit_value)})"
    if cause.phase is not None:
        text += f", phase {cause.phase}"
    if state := cause.outage:
        text += f", {element_in_words(*state.label, names)}" + " out" * (state.label.element != NAMED)
        text += f", {state.plan}" * any(state.plan)
    if cause.time_step is not None and cause.limit != "bounds":
        text += f", time step {cause.time_step}"
    return text + f": the axis has no {cause.element} left" * cause.ends_axis
