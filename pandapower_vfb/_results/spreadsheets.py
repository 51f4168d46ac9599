"""Tables as CSV and Excel files, in which users' text stays text."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import pandas as pd

from pandapower_vfb._adapter.net_info import Names
from pandapower_vfb._errors import InvalidArgument, VfbError
from pandapower_vfb._results.labels import unit_of

MOST_EXCEL_ROWS = 1_048_575
_NAME_COLUMNS = {"element": ("element_index", "element_name"), "outage_element": ("outage_index", "outage_name")}
# In some locales a spreadsheet also starts a cell after a semicolon, whatever the quotes say.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def with_names(table: pd.DataFrame, names: Names) -> pd.DataFrame:
    """A flat copy with the names of its elements and buses, and the unit of its limits' values."""
    table = table.reset_index(drop=not any(table.index.names))

    def add(column: str, keys: Any) -> None:
        table[column] = pd.Series([names.get(tuple(key)) for key in keys], dtype=object)

    for prefix in ("", "from_", "to_"):
        for element, (index, name) in _NAME_COLUMNS.items():
            if prefix + element in table:
                add(prefix + name, table[[prefix + element, prefix + index]].to_numpy(object, na_value=None))
    for name in (name for name in table.columns if str(name).endswith("_switches")):
        table[name] = pd.Series([" ".join(map(str, own)) if own else None for own in table[name]], dtype=object)
    if "bus" in table:
        add("bus_name", [("bus", bus) for bus in table["bus"]])
    if "limit_value" in table:
        table["limit_value"] = table.pop("limit_value")
        table["limit_unit"] = pd.Series(map(unit_of, table["limit"]), dtype=object)
    return table


def csv_bytes(table: pd.DataFrame) -> bytes:
    def as_text(cell: Any) -> Any:
        return _FORMULA_START.sub(r"\1'", cell) if isinstance(cell, str) else cell

    table = table.copy()
    for name in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
        table[name] = pd.Series(map(as_text, table[name]), table.index, object)
    text = table.rename(columns=as_text).to_csv(index=False, lineterminator="\r\n")
    # Excel takes a file for UTF-8 only after a byte-order mark, which other readers are better without.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")


def excel_library() -> Any:
    try:
        import openpyxl
    except ImportError as error:
        raise VfbError("Excel files need openpyxl. Install it: pip install openpyxl") from error
    return openpyxl


def excel_bytes(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    openpyxl = excel_library()
    for name, table in sheets.items():
        if len(table) > MOST_EXCEL_ROWS:
            raise InvalidArgument(f"The table {name} has {len(table):,} rows, more than Excel holds. Use to_csv.")
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()

    def cell(sheet: Any, value: Any) -> Any:
        is_number = isinstance(value, int | float) and not math.isinf(value)
        if value is None or is_number or (isinstance(value, datetime) and value.tzinfo is None):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub(" ", str(value)))
        text.data_type = "s"  # or a leading = would make a formula
        return text

    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for number, column in enumerate(table.columns, 1):
            longest = max(len(str(value)) for value in [column, *table[column].head(50)])
            sheet.column_dimensions[openpyxl.utils.get_column_letter(number)].width = min(longest, 120) + 2
        for row in [table.columns, *table.astype(object).where(table.notna(), None).to_numpy()]:
            sheet.append([cell(sheet, value.item() if hasattr(value, "item") else value) for value in row])
    book.save(content)
    return content.getvalue()
