"""A table of costs in a CSV or Excel file."""

from __future__ import annotations

import csv
import os
import re
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pandapower_vfb._adapter.costs import MOST_ROWS, NUMBERS
from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.sheets import Row, Sheet, sheets_of
from pandapower_vfb._io.spelling import is_number, numbers_of

_WORDS = ("measure", "element")


def costs_from(path: str | os.PathLike, decimal: str | None = None) -> pd.DataFrame:
    """The first table with a column ``measure``. Its index says where each row stands in the file."""
    try:
        for sheet in sheets_of(Path(path)):
            if header := next((row for row in sheet.rows if "measure" in map(_word, row.cells)), None):
                return _table(sheet, header, decimal)
        raise InvalidFile("it has no row of headings with 'measure' among them")
    except OSError as error:
        raise InvalidFile(f"Cannot read {path}: {error.strerror or error}") from error
    except (InvalidFile, csv.Error) as error:
        raise InvalidFile(f"Cannot read {path}: {error}") from error


def _word(cell: Any) -> str:
    return re.sub(r"\s+", "_", str(cell).casefold())


def _table(sheet: Sheet, header: Row, decimal: str | None) -> pd.DataFrame:
    headings = list(map(_word, header.cells))
    rows = list(islice((row for row in sheet.rows if not str(row.cells[0]).startswith("#")), MOST_ROWS + 1))
    if len(rows) > MOST_ROWS:
        raise InvalidFile(f"it has more than the {MOST_ROWS:,} rows that are supported")
    for row in rows:
        if len(row.cells) > len(headings):
            raise InvalidFile(f"{sheet.at(row.number)} has a value in a column without a heading")
        row.cells.extend([""] * (len(headings) - len(row.cells)))
    written = [
        (row, column)
        for row in rows
        for column, (heading, cell) in enumerate(zip(headings, row.cells, strict=True))
        if isinstance(cell, str) and cell and (heading in NUMBERS or (heading == "value" and is_number(cell)))
    ]
    texts, usual = [row.cells[column] for row, column in written], "point" if sheet.delimiter == "," else None
    numbers = numbers_of(texts, lambda place: sheet.at(written[place][0].number), decimal, usual)
    for (row, column), (number,) in zip(written, numbers, strict=True):
        row.cells[column] = float(number)
    cells = [
        [_word(cell) if name in _WORDS else cell for name, cell in zip(headings, row.cells, strict=True)]
        for row in rows
    ]
    places = pd.Index([sheet.at(row.number) for row in rows], name="place")
    table = pd.DataFrame(cells, places, headings, dtype=object)
    return table.loc[:, table.columns != ""]
