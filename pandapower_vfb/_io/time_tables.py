"""A sheet as a table of numbers: a header below any titles, and a time step at the start of each row."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.profiles import MOST_STEPS
from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.sheets import Row, Sheet
from pandapower_vfb._io.spelling import SEPARATOR, Spelling, is_clock, is_date, is_number, numbers_of, steps_of

MOST_TITLE_ROWS = 50
_OTHER_UNIT = re.compile(r"(?:\bin |[\[(])(k?W|k?var|kV)\b", re.I)


def time_table(sheet: Sheet, spelling: Spelling, is_heading: Callable[[str], bool]) -> pd.DataFrame | None:
    """The columns are the headings, as text. None for a sheet without numbers, such as one with notes."""
    top = list(islice(sheet.rows, MOST_TITLE_ROWS))
    if not any(is_number(cell) for row in top for cell in row.cells[1:]):
        return None
    start = _header_place(top, is_heading)
    header, first = top[start], top[min(start + 1, len(top) - 1)]
    for row in top[:start]:
        if unit := _OTHER_UNIT.search(" ".join(map(str, row.cells))):
            raise InvalidFile(f"{sheet.at(row.number)} speaks of {unit[1]}, but values must be in MW, Mvar or p.u.")
    if first is header:
        raise InvalidFile(f"{sheet.at(header.number)}: there are no time steps below this header")
    headings = [_text(cell) for cell in header.cells]
    left = min(_first_filled(header), _first_filled(first))
    time = next((place for place, cell in enumerate(first.cells[: len(headings)]) if is_date(cell)), left)
    if is_heading(headings[time]) or is_number(header.cells[time]) or is_date(header.cells[time]):
        raise InvalidFile(
            f"{sheet.at(header.number)} has {headings[time]!r} above the time steps. The table needs a header, and a "
            "first column with the time steps."
        )
    has_clock = is_date(first.cells[time]) and any(map(is_clock, first.cells[time + 1 : time + 2]))
    times = [time, time + 1] if has_clock else [time]
    # Row numbers may stand before the times.
    spared = {*times, *([] if headings[left] else [left])}
    columns = [place for place, heading in enumerate(headings) if heading and place not in spared]
    labels: list
    numbers, labels, typed, texts = [], [], [], []
    for row in chain(top[start + 1 :], sheet.rows):
        if str(row.cells[0]).startswith("# "):
            continue
        if len(labels) == MOST_STEPS:
            raise InvalidFile(f"{sheet.at(row.number)}: at most {MOST_STEPS:,} time steps are supported")
        row.cells.extend([""] * (max(len(headings), times[-1] + 1) - len(row.cells)))
        cells = _values(sheet, row, headings, columns, spared)
        numbers.append(row.number)
        labels.append(_label([row.cells[place] for place in times]))
        texts.append(SEPARATOR.join([cell for cell in cells if type(cell) is str]))
        typed.append(np.array([np.nan if type(cell) is str else cell for cell in cells], float))

    def at(row: int) -> str:
        return sheet.at(numbers[row])

    steps = steps_of(labels, at, spelling)
    usual = "point" if sheet.delimiter == "," else None
    for values, written in zip(typed, numbers_of(texts, at, spelling.decimal, usual), strict=True):
        values[np.isnan(values)] = written
    return pd.DataFrame(np.array(typed), steps, [headings[place] for place in columns], copy=False)


def _header_place(rows: Sequence[Row], is_heading: Callable[[str], bool]) -> int:
    """The first row with headings. A title may have several cells too, but no row of numbers follows it."""
    for place, (row, below) in enumerate(pairwise(rows)):
        rest = [cell for cell in row.cells[1:] if cell != ""]
        is_known = any(is_heading(_text(cell)) for cell in rest)
        is_above_numbers = below.number == row.number + 1 and is_number(below.cells[-1])
        is_wide = len(row.cells) >= len(below.cells) and not str(row.cells[0]).endswith(":")
        if rest and (is_known or (is_wide and is_above_numbers)) and not str(row.cells[0]).startswith("# "):
            return place
    return next(place for place, row in enumerate(rows) if len(row.cells) > 1)


def _values(sheet: Sheet, row: Row, headings: Sequence[str], columns: Sequence[int], spared: set[int]) -> list[Any]:
    cells = row.cells
    values = [cells[place] for place in columns]
    if "" in values:
        raise InvalidFile(
            f"{sheet.at(row.number)}, which starts with {_text(cells[_first_filled(row)])!r}, has no value for "
            f"{headings[columns[values.index('')]]!r}. Give it one, or remove the row."
        )
    if len(cells) - cells.count("") > len(values) + sum(cells[place] != "" for place in spared):
        raise InvalidFile(f"{sheet.at(row.number)} has a value in a column without a heading")
    return [cell if type(cell) in (str, int, float) else str(cell) for cell in values]


def _label(cells: Sequence[Any]) -> Any:
    if len(cells) == 1:
        return cells[0]
    day, clock = cells
    return f"{day.date() if isinstance(day, datetime.datetime) else day} {clock}"


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _first_filled(row: Row) -> int:
    return next(place for place, cell in enumerate(row.cells) if cell != "")
