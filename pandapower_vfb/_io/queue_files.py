"""What ``--queue`` stands for: a table of promised connections in a CSV file or a workbook."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pandapower_vfb._adapter.queue import COLUMNS, MOST_ENTRIES, OPTIONAL_COLUMNS, promise_of
from pandapower_vfb._errors import InvalidArgument, InvalidFile
from pandapower_vfb._io.sheets import Row, Sheet, sheets_of
from pandapower_vfb._io.spelling import SEPARATOR, Spelling, is_number, numbers_of

MOST_TITLE_ROWS = 50
_NUMBERS = ("p_mw", "power_factor", "k")
_SIGNS = {"demand": "load"}
_NO_VALUE = ("", "-", "na", "n/a", "nan", "none", "null")
_TOTALS = ("total", "sum")
_HEADINGS = {"p_mw_mw": "p_mw", "cos_phi": "power_factor"}


def queue_from(path: Path, net: Any, spelling: Spelling) -> pd.DataFrame:
    """The option ``queue``. A bus is a label of ``net.bus``, or the name of just one."""
    try:
        tables = [table for sheet in sheets_of(path) if (table := _table(sheet, net, spelling)) is not None]
        if not tables:
            raise InvalidFile(f"it has no row with the headings {', '.join(COLUMNS[:-1])} and {COLUMNS[-1]}")
        if len(tables) > 1:
            raise InvalidFile(f"{len(tables)} of its sheets have the headings of a queue. Keep one.")
    except OSError as error:
        raise InvalidFile(f"Cannot read {path}: {error.strerror or error}") from error
    except (InvalidFile, csv.Error) as error:
        raise InvalidFile(f"Cannot read {path}: {error}") from error
    return tables[0]


def _table(sheet: Sheet, net: Any, spelling: Spelling) -> pd.DataFrame | None:
    candidates = (list(map(_heading, row.cells)) for row in islice(sheet.rows, MOST_TITLE_ROWS))
    if (headings := next((own for own in candidates if set(COLUMNS) <= set(own)), None)) is None:
        return None
    names = [name for name in (*COLUMNS, *OPTIONAL_COLUMNS) if name in headings]
    if twice := [name for name in names if headings.count(name) > 1]:
        raise InvalidFile(f"it has two columns for {twice[0]}")
    rows = list(islice(_entries(sheet, headings), MOST_ENTRIES + 1))
    if not 0 < len(rows) <= MOST_ENTRIES:
        raise InvalidFile(f"it must list from 1 to {MOST_ENTRIES:,} connections below its headings")
    places = [sheet.at(row.number) for row in rows]
    records = [{name: row.cells[headings.index(name)] for name in names} for row in rows]
    records = [{name: cell for name, cell in own.items() if _plain(cell) not in _NO_VALUE} for own in records]
    _read_numbers(records, places, spelling.decimal, "point" if sheet.delimiter == "," else None)
    buses = _buses_by_name(net)
    for place, cells in zip(places, records, strict=True):
        cells |= {name: _SIGNS.get(word := _plain(cells[name]), word) for name in ("sign", "phase") if name in cells}
        try:
            cells |= {"bus": _bus(cells["bus"], net.bus.index, buses)} if "bus" in cells else {}
            promise_of(cells)
        except InvalidArgument as error:
            raise InvalidFile(f"{place}: {error}") from None
    return pd.DataFrame(records)


def _entries(sheet: Sheet, headings: Sequence[str]) -> Iterator[Row]:
    """The rows below the headings, as wide as these. Comments, units, totals and repeated headings are passed over."""
    for number, cells in sheet.rows:
        is_comment = str(cells[0]).startswith("# ") and not any(map(is_number, cells))
        if is_comment or all(_plain(cell) in _NO_VALUE for cell in cells) or list(map(_heading, cells)) == headings:
            continue
        if len(cells) > len(headings):
            raise InvalidFile(f"{sheet.at(number)} has a value in a column without a heading")
        cells = cells + [""] * (len(headings) - len(cells))
        size, sign = (_heading(cells[headings.index(name)]) for name in ("p_mw", "sign"))
        is_total = not sign and any(_heading(cell) in _TOTALS for cell in cells)
        if not (is_total or (size == "mw" and sign not in ("generation", "load", *_SIGNS))):
            yield Row(number, cells)


def _read_numbers(records: Sequence[dict], places: Sequence[str], decimal: str | None, usual: str | None) -> None:
    """Replace the texts of numbers, in place. The whole file has one decimal mark."""
    written = [[name for name in _NUMBERS if isinstance(cells.get(name), str)] for cells in records]
    texts = [SEPARATOR.join(cells[name] for name in names) for cells, names in zip(records, written, strict=True)]
    for cells, names, numbers in zip(
        records, written, numbers_of(texts, places.__getitem__, decimal, usual), strict=True
    ):
        cells.update(zip(names, numbers.tolist(), strict=True))


def _buses_by_name(net: Any) -> dict[str, list[int]]:
    buses: dict[str, list[int]] = {}
    for label, name in net.bus["name"].dropna().items():
        buses.setdefault(_plain(name), []).append(label)
    return buses


def _bus(cell: Any, labels: pd.Index, by_name: dict[str, list[int]]) -> int:
    # A spreadsheet may write 3 as 3.0. With three zeros, the mark may stand for thousands.
    if number := re.fullmatch(r"(-?\d{1,18})(?:[.,]0{1,2})?", text := _plain(cell)):
        if int(number[1]) not in labels:
            raise InvalidArgument(f"net.bus has no row {number[1]}. A number is taken as a label of that table.")
        return int(number[1])
    if len(named := by_name.get(text, [])) != 1:
        problem = f"the name of {len(named)} buses. Use its label" if named else "neither a label nor a name in net.bus"
        raise InvalidArgument(f"the bus {cell!r} is {problem}.")
    return named[0]


def _heading(cell: Any) -> str:
    """The column that a heading stands for, such as ``p_mw`` for ``P (MW)``."""
    name = "_".join(re.findall(r"[^\W_]+", _plain(cell)))
    return _HEADINGS.get(name, name)


def _plain(cell: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", str(cell)).split()).casefold()
