"""A sheet as a table of numbers: a header below any titles, and a time step in each row."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.profiles import MOST_STEPS
from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.sheets import Row, Sheet
from pandapower_vfb._io.spelling import SEPARATOR, Spelling, is_number, numbers_of
from pandapower_vfb._io.times import is_date, steps_of, tells_time

MOST_TITLE_ROWS = 50
_TRUTHS = {"true": 1, "false": 0, "wahr": 1, "falsch": 0}  # a spreadsheet writes them in its user's language


def time_table(
    sheet: Sheet,
    spelling: Spelling,
    is_heading: Callable[[str], bool],
    is_flag: Callable[[str], bool] = lambda heading: False,
) -> tuple[pd.DataFrame, list[Row]]:
    """The table, whose columns are the headings as text, and its titles. A sheet without numbers gives neither.

    Under a heading that ``is_flag``, True and False count as 1 and 0.
    """
    top = list(islice(sheet.rows, MOST_TITLE_ROWS))
    has_numbers = any(is_number(cell) for row in top for cell in row.cells[0 if any(map(is_date, row.cells)) else 1 :])
    if not (has_numbers or any(is_flag(_text(cell)) for row in top for cell in row.cells)):
        return pd.DataFrame(), []
    start = _header_place(top, is_heading)
    header, first = top[start], top[min(start + 1, len(top) - 1)]
    if first is header:
        raise InvalidFile(f"{sheet.at(header.number)}: there are no time steps below this header")
    headings = [_text(cell) for cell in header.cells]
    left = min(_first_filled(header), _first_filled(first))
    pairs = enumerate(zip(headings, first.cells, strict=False))
    times = [place for place, (name, cell) in pairs if tells_time(name, cell) and not is_heading(name)] or [left]
    if is_heading(headings[time := times[0]]) or is_number(header.cells[time]) or is_date(header.cells[time]):
        raise InvalidFile(
            f"{sheet.at(header.number)} has {headings[time]!r} above the time steps. The table needs a header, and a "
            "first column with the time steps."
        )
    # Row numbers may stand before the times.
    spared = {*times, *([] if headings[left] else [left])}
    columns = [place for place, heading in enumerate(headings) if heading and place not in spared]
    flags = [place for place in columns if is_flag(headings[place])]
    labels: list
    numbers, labels, typed, texts = [], [], [], []
    for row in chain(top[start + 1 :], sheet.rows):
        if str(row.cells[0]).startswith("# "):
            continue
        if len(labels) == MOST_STEPS:
            raise InvalidFile(f"{sheet.at(row.number)}: at most {MOST_STEPS:,} time steps are supported")
        row.cells.extend([""] * (len(headings) - len(row.cells)))
        for place in flags:
            row.cells[place] = _TRUTHS.get(str(row.cells[place]).lower(), row.cells[place])
        cells = _values(sheet, row, headings, columns, spared)
        numbers.append(row.number)
        labels.append([_text(row.cells[place]) for place in times])
        texts.append(SEPARATOR.join([cell for cell in cells if type(cell) is str]))
        typed.append(np.array([np.nan if type(cell) is str else cell for cell in cells], float))

    def at(row: int) -> str:
        return sheet.at(numbers[row])

    stamps = [pd.Series(own, name=headings[place]) for place, own in zip(times, zip(*labels, strict=True), strict=True)]
    steps = steps_of(stamps, " ".join(str(cell) for row in top[:start] for cell in row.cells), at, spelling)
    usual = "point" if sheet.delimiter == "," else None
    for values, written in zip(typed, numbers_of(texts, at, spelling.decimal, usual), strict=True):
        values[np.isnan(values)] = written
    return pd.DataFrame(np.array(typed), steps, [headings[place] for place in columns], copy=False), top[:start]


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


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):  # a spreadsheet's times are fractions of a day, whose rounding errors add up
        cell = pd.Timestamp(cell).round("s")
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _first_filled(row: Row) -> int:
    return next(place for place, cell in enumerate(row.cells) if cell != "")
