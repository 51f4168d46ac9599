"""Lists of outages: MATPOWER's change tables, and a planner's table in CSV or Excel."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
from pandapower.auxiliary import pandapowerNet

from pandapower_vfb._adapter.matpower import rows_by_number
from pandapower_vfb._adapter.nminus1_cases import MOST_OUTAGES, MOVES, OUTAGE_TABLES, Outage, check_outage
from pandapower_vfb._errors import InvalidArgument, InvalidFile
from pandapower_vfb._io.matlab import read_fields
from pandapower_vfb._io.sheets import Sheet, checked_content, sheets_of
from pandapower_vfb._io.text import text_of

HEADINGS = ("name", "element", "index")
_CHANGE_COLUMNS = 7
_REPLACE, _SCALE = 1, 2
_TAKES_OUT = {1: ("bus", 2, 4), 2: ("gen", 8, 0), 3: ("branch", 11, 0)}
"""By the code of a table in ``idx_ct``: its name, and the column and the value that take a row out of service."""


class _Entry(NamedTuple):
    place: str
    """Where the entry stands in the file, in words."""
    name: str | int
    keyword: str
    """The keyword of `Outage` that takes this entry, such as ``line``."""
    row: int


def read_outages(path: str | os.PathLike[str], net: pandapowerNet) -> list[Outage]:
    """Read a list of outages for the option ``nminus1_cases``. No code in a file is ever run.

    Args:
        path: A MATPOWER ``contab`` as ``.m`` or ``.mat``; or a CSV or Excel table with the columns ``name``,
            ``element`` and ``index``. Rows with one name fail together. ``element`` is a keyword of `Outage`, such as
            ``line`` or ``close``, and ``index`` is a label of that table.
        net: The net that the list is for. For a ``contab``, it must come from `read_net`.

    Raises:
        InvalidFile: If the file cannot be read, or names what the net lacks. The message names the row.

    Example:
        >>> import pathlib, tempfile
        >>> import pandapower.networks as pn
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "outages.csv")
        ...     _ = path.write_text("name,element,index\\ncorridor,line,2\\ncorridor,line,7\\nunit,gen,1")
        ...     read_outages(path, pn.case9())
        [Outage('corridor', line=[2, 7]), Outage('unit', gen=[1])]
    """
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgument(f"path must be a file's path, not a {type(path).__name__}")
    if not isinstance(net, pandapowerNet):
        raise InvalidArgument(f"net must be a pandapower net, not {type(net).__name__}")
    file = Path(path)
    try:
        is_contab = file.suffix.lower() in (".m", ".mat")
        return _outages(_changes(_change_table(file), net) if is_contab else _planned(file), net)
    except OSError as error:
        raise InvalidFile(f"Cannot read {file}: {error.strerror or error}") from error
    except (InvalidArgument, InvalidFile, csv.Error) as error:
        raise InvalidFile(f"Cannot read {file}: {error}") from error


def _outages(entries: Iterable[_Entry], net: Any) -> list[Outage]:
    keywords: dict[str | int, dict[str, list[int]]] = {}
    for place, name, keyword, row in entries:
        if row not in net[table := "switch" if keyword in MOVES else keyword].index:
            raise InvalidFile(f"{place}: net.{table} has no row {row}")
        keywords.setdefault(name, {}).setdefault(keyword, []).append(row)
        if len(keywords) > MOST_OUTAGES:
            raise InvalidFile(f"it has more than the {MOST_OUTAGES:,} outages that are supported")
    if not keywords:
        raise InvalidFile("it lists no outage")
    outages = [Outage(name, **own) for name, own in keywords.items()]
    for outage in outages:
        check_outage(net, outage)
    return outages


def _change_table(path: Path) -> np.ndarray:
    content = checked_content(path)
    if path.suffix.lower() == ".mat":
        try:
            variables = scipy.io.loadmat(io.BytesIO(content))
        except Exception as error:
            raise InvalidFile(f"it is damaged, or not a MATLAB file of format -v7 ({error})") from error
    else:
        text = text_of(content)
        output = re.search(r"^\s*function\s+\[?\s*(\w+)\s*\]?\s*=", text, re.MULTILINE)
        variables = read_fields(text, [output[1]] if output else ["chgtab", "contab"])
    tables = [one for one in variables.values() if isinstance(one, np.ndarray) and one.dtype.kind in "fiu"]
    if len(tables := [one for one in tables if one.shape[1:] == (_CHANGE_COLUMNS,)]) != 1:
        raise InvalidFile(f"it must hold one change table with {_CHANGE_COLUMNS} columns, and holds {len(tables)}")
    return tables[0].astype(float)


def _changes(changes: np.ndarray, net: Any) -> Iterator[_Entry]:
    known = rows_by_number(net)
    if not known["branch"]:
        raise InvalidFile(
            "it counts the rows of a MATPOWER case, which this net has lost. Read the case with read_net."
        )
    for number, (label, _, code, row, column, how, value) in enumerate(changes.tolist(), 1):
        place = f"row {number} of its table"
        table, status, off = _TAKES_OUT.get(code, ("", None, None))
        if (column, value) != (status, off) or how not in (_REPLACE, _SCALE if off == 0 else _REPLACE):
            raise InvalidFile(f"{place} is not the outage of a branch, a generator or a bus, and only those are read")
        if not label.is_integer():
            raise InvalidFile(f"{place} has the label {label:g}, which is not a whole number")
        if row and row not in known[table]:
            raise InvalidFile(f"{place} names row {row:g} of the {table} table, which the net lacks")
        for keyword, index in [known[table][row]] if row else known[table].values():  # 0 stands for every row
            yield _Entry(place, int(label), keyword, index)


def _planned(path: Path) -> Iterator[_Entry]:
    has_table = False
    for sheet in sheets_of(path):
        headings = ([str(cell).casefold() for cell in row.cells] for row in sheet.rows)
        if (found := next((own for own in headings if set(HEADINGS) <= set(own)), None)) is not None:
            has_table = True
            yield from _entries(sheet, [found.index(heading) for heading in HEADINGS])
    if not has_table:
        raise InvalidFile("it has no row with the headings name, element and index")


def _entries(sheet: Sheet, columns: list[int]) -> Iterator[_Entry]:
    """An entry for each row below a sheet's headings. Incomplete rows are refused."""
    for number, cells in sheet.rows:
        place, own = sheet.at(number), [cells[column] if column < len(cells) else "" for column in columns]
        if own == ["", "", ""]:
            continue
        if "" in own:
            raise InvalidFile(f"{place} has no {HEADINGS[own.index('')]}")
        name, element, index = map(str, own)
        if element.casefold() not in (keywords := (*OUTAGE_TABLES, *MOVES)):
            raise InvalidFile(f"{place}: element is {element!r}, but must be one of {', '.join(keywords)}")
        # A spreadsheet may write 3 as 3.0. With three zeros, the mark may stand for thousands.
        if not (label := re.fullmatch(r"(-?\d+)(?:[.,]0{1,2})?", index)):
            raise InvalidFile(f"{place}: index is {index!r}, but must be one label of the table, such as 3")
        is_numbered = re.fullmatch(r"0|[1-9]\d{0,14}", name)
        yield _Entry(place, int(name) if is_numbered else name, element.casefold(), int(label[1]))
