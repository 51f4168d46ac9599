"""A result's table as the report shows it: with names, limits in words, and rounded numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._results.labels import Cause, causes_of, element_in_words, step_in_words, unit_of
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.units import scale_of

MOST_ROWS = 150
MOST_BUSES = 3000  # a table by bus is the answer itself, so it may be long
_WORDS = {"vm": "voltage", "va": "angle", "p": "P", "q": "Q", "ptdf": "PTDF"}


class PageTable(NamedTuple):
    headings: list[str]
    is_number: list[bool]
    rows: list[tuple[str, ...]]
    """The cells as text. Empty if the table is too long for a page."""
    length: int

    @classmethod
    def of(cls, table: pd.DataFrame, context: Context, headings: Mapping[str, str] | None = None) -> PageTable:
        if len(table) > (MOST_BUSES if table.index.names == ["bus"] else MOST_ROWS):
            return cls([], [], [], len(table))
        shown = in_words(table.reset_index(drop=not any(table.index.names)), context)
        columns = {}
        for name, column in shown.items():
            heading, is_number = (headings or {}).get(str(name), heading_of(name)), column.dtype.kind in "iuf"
            if column.dtype.kind == "f" and heading.endswith(" [MW]"):
                scale = scale_of("MW", shown[[one for one in shown if heading_of(one).endswith(" [MW]")]])
                heading, column = scale.label(heading), pd.Series(scale.readings(column))
            if any(cells := [_cell(value, 2 if name == "vm_gap_pu" else 4) for value in column.tolist()]):
                columns[heading] = is_number, cells
        rows = list(zip(*(cells for _, cells in columns.values()), strict=True))
        return cls(list(columns), [is_number for is_number, _ in columns.values()], rows, len(table))


def heading_of(name: Any) -> str:
    """A column's heading, such as ``Lowest voltage [p.u.]`` for ``lowest_vm_pu``.

    A name with a space stays as it is.
    """
    if " " in str(name):
        return str(name)
    words, unit = str(name).split("_"), unit_of(name)
    text = " ".join(_WORDS.get(word, word) for word in (words[:-1] if unit else words))
    return text[:1].upper() + text[1:] + (f" [{unit}]" if unit else "")


def in_words(table: pd.DataFrame, context: Context) -> pd.DataFrame:
    """The table with one column in words for those that label a limit, and with the names of buses and elements."""
    table = table.copy()
    # A table with several limits in a row has columns such as export_limit and export_element.
    for prefix in [name.removesuffix("limit") for name in map(str, table) if name.split("_")[-1] == "limit"]:
        own = {prefix + name: name for name in (*Cause._fields, "limit_value") if prefix + name in table}
        labels = table[list(own)].rename(columns=own)
        values = labels.get("limit_value", np.full(len(table), np.nan))
        words = list(map(context.describe, causes_of(labels), values))
        if prefix + "note" in table:
            notes = zip(words, table.pop(prefix + "note"), strict=True)
            words = [f"{text}: {note}" if isinstance(note, str) and note else text for text, note in notes]
        table[prefix + "limit"] = pd.Series(words, table.index, object)
        table = table.drop(columns=[*list(own)[1:], prefix + "element_name"], errors="ignore")
    if {"element", "element_index"} <= set(table):
        pairs = zip(table["element"], table.pop("element_index"), strict=True)
        table["element"] = [element_in_words(*pair, context.names) for pair in pairs]
    if "time_step" in table:
        table["time_step"] = [None if pd.isna(step) else step_in_words(step) for step in table["time_step"].tolist()]
    if "bus" in table:
        table["bus"] = [element_in_words("bus", bus, context.names) for bus in table["bus"]]
    return table


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, tuple | list):
        return ", ".join(map(str, value))
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "unlimited" if np.isinf(value) else f"{float(f'{value:.{digits}g}'):,.12g}"
    return str(value)
