"""The rows of a CSV file, or of each sheet of a workbook."""

from __future__ import annotations

import csv
import io
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.text import text_of
from pandapower_vfb._results.spreadsheets import excel_library

MOST_BYTES = 500_000_000  # of text, or of a workbook's unpacked content
SAMPLED_LINES = 60
_DELIMITERS = "\t;|,"  # the comma is last, since it may also be the decimal mark
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    number: int
    """The row's number as an editor or a spreadsheet shows it."""
    cells: list[Any]
    """Text has no blanks around it, and an empty cell is empty text. The last cell is not empty."""


class Sheet(NamedTuple):
    name: str | None
    """The sheet's name in its workbook, or None for a CSV file."""
    rows: Iterator[Row]
    """The rows that are not empty."""
    delimiter: str | None = None

    def at(self, number: int) -> str:
        return f"line {number}" if self.name is None else f"sheet {self.name!r}, row {number}"


def checked_content(path: Path) -> bytes:
    if not path.is_file():
        raise InvalidFile("it is a folder or a device, not a file" if path.exists() else "there is no such file")
    _refuse_large(path.stat().st_size)
    return path.read_bytes()


def open_workbook(content: bytes, with_formulas: bool = False) -> closing:
    """openpyxl's workbook, for a ``with`` statement. Its cells hold the results of formulas, or else the formulas."""
    if not zipfile.is_zipfile(file := io.BytesIO(content)):
        raise InvalidFile("it is damaged, has a password, or is in Excel's old format. Save it as a plain .xlsx.")
    with zipfile.ZipFile(file) as archive:
        _refuse_large(sum(part.file_size for part in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise InvalidFile("it is an archive, or a workbook of another kind. Save it as .xlsx.")
    workbook = excel_library().load_workbook(file, read_only=True, data_only=not with_formulas)
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # some programs store a wrong size
    return closing(workbook)


def sheets_of(path: Path) -> Iterator[Sheet]:
    content = checked_content(path)
    if zipfile.is_zipfile(path) or content.startswith(_OLD_WORKBOOK) or path.suffix.lower() in (".xlsx", ".xlsm"):
        with open_workbook(content) as workbook:
            for sheet in workbook.worksheets:
                yield Sheet(sheet.title, _rows(enumerate(sheet.iter_rows(values_only=True), 1)))
    else:
        lines = text_of(content).splitlines(keepends=True)
        delimiter = _delimiter(lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        yield Sheet(None, _rows((reader.line_num, cells) for cells in reader), delimiter)


def _refuse_large(size: int) -> None:
    if size > MOST_BYTES:
        raise InvalidFile(f"it holds {size / 1e6:,.0f} MB, and at most {MOST_BYTES / 1e6:,.0f} MB are read")


def _delimiter(lines: Sequence[str]) -> str:
    """The first delimiter that splits at least half of the lines. Titles and notes may hold any delimiter."""
    sample = list(islice(filter(str.strip, lines), SAMPLED_LINES))
    counts = {mark: sum(len(cells) > 1 for cells in csv.reader(sample, delimiter=mark)) for mark in _DELIMITERS}
    return next((mark for mark in _DELIMITERS if counts[mark] >= max(len(sample) / 2, 2)), ",")


def _rows(numbered: Iterable[tuple[int, Sequence[Any]]]) -> Iterator[Row]:
    for number, given in numbered:
        cells = [cell.strip() if isinstance(cell, str) else "" if cell is None else cell for cell in given]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield Row(number, cells)
