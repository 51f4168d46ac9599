"""pandapower's Excel files, which people edit. Harmless edits are undone, and others refused by sheet and cell."""

from __future__ import annotations

import zipfile
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.guard import refuse_foreign_objects

_TRUTHS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}


def read_excel(path: Path) -> Any:
    if find_spec("openpyxl") is None:
        raise InvalidFile("this needs openpyxl. Install the files extra: pip install 'pandapower-vfb[files]'")
    if not zipfile.is_zipfile(path):
        raise InvalidFile("it is damaged, has a password, or is in Excel's old format. Save it as a plain .xlsx.")
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    refuse_foreign_objects([sheet.to_numpy(object).tolist() for sheet in sheets.values()])
    for name in ("bus", "parameters"):
        if name not in sheets:
            raise InvalidFile(f"it has no sheet {name!r}, so it is not what pandapower.to_excel writes")
    if "parameter" in sheets["parameters"]:  # the layout of early releases
        return pp.from_excel(str(path))
    empty, listed = pp.create_empty_network(), sheets.get("dtypes")
    numeric = {}
    for name in list(sheets):
        table = name.strip().lower()
        if _is_input(empty, table):
            standard = empty[table].dtypes.astype(str).to_dict()
            saved = {} if listed is None else dict(listed.loc[listed["element"] == table, ["column", "dtype"]].values)
            needed = [column for column in saved if standard.get(column, "object") != "object"]
            sheets[table] = _tidied(name, sheets.pop(name), standard | saved, needed)
            numeric[name] = [str(column).lower() for column, dtype in (standard | saved).items() if dtype != "object"]
    _refuse_lost_values(path, numeric)
    for table in [] if listed is None else listed["element"].unique():
        if table not in sheets and _is_input(empty, table):
            raise InvalidFile(f"its sheet {table!r} was renamed or deleted. For no such elements, keep the header row.")
    # These are from_excel's two steps. It cannot take tidied sheets, and hides the cause of a failure.
    net = from_dict_of_dfs(sheets)
    pp.convert_format(net)
    return net


def _is_input(empty: Any, table: str) -> bool:
    return isinstance(empty.get(table), pd.DataFrame) and not table.startswith("res_")


def _refuse_lost_values(path: Path, numeric: dict[str, list[str]]) -> None:
    """pandas reads an error, or a formula that was saved without its result, as empty. That would lift a limit."""
    from openpyxl import load_workbook

    with (
        closing(load_workbook(path, read_only=True)) as typed,
        closing(load_workbook(path, read_only=True, data_only=True)) as shown,
    ):
        for name in numeric:
            headers = [str(cell.value).strip().lower() for cell in next(shown[name].rows, ())]
            for sources, results in zip(typed[name].rows, shown[name].rows, strict=True):
                for header, source, result in zip(headers, sources, results, strict=False):
                    # A formula whose result is empty text has a type of its own.
                    is_lost = source.data_type == "f" and result.value is None and result.data_type == "n"
                    if (is_lost or result.data_type == "e") and header in numeric[name]:
                        found = "a formula without a result" if is_lost else f"the error {result.value!r}"
                        remedy = "Open and save the file in a spreadsheet." if is_lost else "Give it a value."
                        raise InvalidFile(f"sheet {name!r}, cell {source.coordinate} holds {found}. {remedy}")


def _tidied(name: str, sheet: pd.DataFrame, dtypes: dict[str, str], needed: list[str]) -> pd.DataFrame:
    """The sheet as ``to_excel`` would have written it."""
    if sheet.empty:
        return sheet
    known = {str(column).lower(): column for column in dtypes}
    cells = sheet.reset_index(names=sheet.index.name or "Unnamed: 0")
    cells = cells.rename(columns=lambda column: known.get(str(column).strip().lower(), column))
    cells = cells.set_axis(cells.index + 2).dropna(how="all")  # Excel's row numbers, for messages
    for column in dtypes:
        if column in needed and column not in cells:
            raise InvalidFile(f"sheet {name!r} has no column {column!r}. Row 1 must hold pandapower's column names.")
        if list(cells).count(column) > 1 or f"{column}.1" in cells:
            raise InvalidFile(f"sheet {name!r} has the column {column!r} twice")
    unnamed = [column for column in cells if str(column).startswith("Unnamed: ") and cells[column].notna().any()]
    first = cells.columns[0]
    if first in dtypes and len(unnamed) != 1:
        raise InvalidFile(f"sheet {name!r} must have the rows' labels in its first column, not {first!r}")
    labels = cells.pop(unnamed[0] if unnamed and (first in dtypes or cells[first].isna().all()) else first)
    numbers = pd.to_numeric(labels, errors="coerce")
    _refuse(name, labels.rename("the row's label"), numbers % 1 != 0, "a whole number")
    for column in cells:
        cells[column] = _typed(name, cells[column], str(dtypes.get(column, "object")).lower())
    return cells.set_axis(numbers.to_numpy(int))


def _typed(name: str, cells: pd.Series, dtype: str) -> pd.Series:
    if dtype.startswith("bool"):
        # pandapower would take any text, and an empty cell, for true.
        truths = cells.map(lambda cell: _TRUTHS.get(str(cell).strip().lower()))
        _refuse(name, cells, truths.isna() & (cells.notna() | (dtype == "bool")), "TRUE or FALSE")
        return truths
    if not dtype.startswith(("float", "int", "uint")):
        return cells
    numbers = pd.to_numeric(cells.astype(object), errors="coerce")
    if dtype.startswith("float"):
        _refuse(name, cells, numbers.isna() & cells.notna(), "a number, with a point for decimals and no unit")
    else:
        _refuse(name, cells, (numbers % 1 != 0) & cells.notna(), "a whole number")
    return numbers


def _refuse(name: str, cells: pd.Series, is_wrong: pd.Series, wanted: str) -> None:
    if is_wrong.any():
        row = is_wrong.idxmax()
        found = "empty" if pd.isna(cells[row]) else repr(str(cells[row]))
        raise InvalidFile(f"sheet {name!r}, row {row}: {cells.name} is {found}, but must be {wanted}")
