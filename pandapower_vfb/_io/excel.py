"""pandapower's Excel files, which people edit. Harmless edits are undone, and others refused by sheet and cell."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from pandapower_vfb._adapter.empty_net import empty_net
from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.columns import is_input_table, kind_of
from pandapower_vfb._io.guard import refuse_foreign_objects
from pandapower_vfb._io.sheets import checked_content, open_workbook

_TRUTHS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_OWN_HEADERS = {"dtypes": ("element", "column", "dtype"), "parameters": ("version", "name", "f_hz", "sn_mva")}


def read_excel(path: Path) -> Any:
    content = checked_content(path)
    with open_workbook(content, with_formulas=True) as typed, open_workbook(content) as shown:
        empty, workbook = empty_net(), pd.ExcelFile(shown, engine="openpyxl")
        sheets = {}
        for name in workbook.sheet_names:
            table = name.strip().lower()
            is_input = is_input_table(empty, table)
            known = empty[table].columns if is_input else _OWN_HEADERS.get(table, ())
            sheets[table if len(known) else name] = _NetSheet(workbook, name, known)
        refuse_foreign_objects([sheet.cells.to_numpy(object).tolist() for sheet in sheets.values()])
        for name in ("bus", "parameters"):
            if name not in sheets:
                raise InvalidFile(f"it has no sheet {name!r}, so it is not what pandapower.to_excel writes")
        if "parameter" in sheets["parameters"].cells:  # the layout of early releases
            return pp.from_excel(str(path))
        tables = {name: sheet.plain() for name, sheet in sheets.items() if not is_input_table(empty, name)}
        listed = tables.get("dtypes", pd.DataFrame(columns=_OWN_HEADERS["dtypes"]))
        for name in dict.fromkeys([*sheets, *listed["element"]]):
            if not is_input_table(empty, name):
                continue
            if name not in sheets:
                remedy = "For no such elements, keep the header row."
                raise InvalidFile(f"its sheet {name!r} was renamed or deleted. {remedy}")
            sheet, standard = sheets[name], empty[name].dtypes.astype(str).to_dict()
            saved = dict(listed.loc[listed["element"] == name, ["column", "dtype"]].values)
            sheet.refuse_lost_values(typed[sheet.name], shown[sheet.name], standard | saved)
            needed = [column for column in saved if standard.get(column, "object") != "object"]
            tables[name] = sheet.tidied(standard | saved, needed)
    # These are from_excel's two steps. It cannot take tidied sheets, and hides the cause of a failure.
    net = from_dict_of_dfs(tables)
    pp.convert_format(net)
    return net


def _plain_name(header: Any) -> str:
    return str(header).strip().lower()


def _is_unnamed(column: Any) -> bool:
    return str(column).startswith("Unnamed: ")


class _NetSheet:
    """The rows below a sheet's header, indexed by Excel's row numbers."""

    def __init__(self, workbook: pd.ExcelFile, name: str, known: Collection[str]) -> None:
        self.name = name
        above = _rows_above_header(workbook.parse(name, header=None, dtype=object), known)
        self.header_row = above + 1
        cells = workbook.parse(name, skiprows=above)
        cells = cells.set_axis(cells.index + self.header_row + 1).dropna(how="all")
        self.cells = cells.drop(columns=[one for one in cells if _is_unnamed(one) and cells[one].isna().all()])

    def plain(self) -> pd.DataFrame:
        """The sheet as a table indexed by its first column, for the sheets that hold no elements."""
        if self.cells.empty:
            return self.cells.iloc[:0]
        return self.cells.set_index(self.cells.columns[0]).rename_axis(None)

    def refuse_lost_values(self, typed: Any, shown: Any, dtypes: dict[str, str]) -> None:
        """Refuse cells that pandas misreads: TRUE as 1, and an error or a formula without its result as empty."""
        if self.cells.empty:
            return
        types = {_plain_name(column): dtype for column, dtype in dtypes.items()}
        rows = zip(typed.iter_rows(min_row=self.header_row), shown.iter_rows(min_row=self.header_row), strict=False)
        headers = [_plain_name(cell.value) for cell in next(rows, ((), ()))[1]]
        kinds = [kind_of(header, types.get(header, "object")) for header in headers]
        if _is_unnamed(first := self.cells.columns[0]):  # the labels, which pandas names after their place
            kinds[int(first.split()[1])] = "whole"
        for sources, results in rows:
            for kind, source, result in zip(kinds, sources, results, strict=False):
                # A formula whose result is empty text has a type of its own.
                if kind and source.data_type == "f" and result.value is None and result.data_type == "n":
                    found = "a formula without a result. Open and save the file in a spreadsheet."
                elif kind and result.data_type == "e":
                    found = f"the error {result.value!r}. Give it a value."
                elif kind in ("number", "whole") and _plain_name(result.value) in ("true", "false"):
                    found = f"{str(result.value).upper()}, but must hold a number."
                else:
                    continue
                raise InvalidFile(f"sheet {self.name!r}, cell {source.coordinate} holds {found}")

    def tidied(self, dtypes: dict[str, str], needed: list[str]) -> pd.DataFrame:
        """The sheet as ``to_excel`` would have written it."""
        if self.cells.empty:
            return self.plain()
        known = {_plain_name(column): column for column in dtypes}
        known |= {name: name for name in map(_plain_name, self.cells) if name not in known and kind_of(name, "")}
        cells = self.cells.rename(columns=lambda column: known.get(_plain_name(column), column))
        for column in known.values():
            if column in needed and column not in cells:
                remedy = "The header must hold pandapower's column names."
                raise InvalidFile(f"sheet {self.name!r} has no column {column!r} in row {self.header_row}. {remedy}")
            if list(cells).count(column) > 1 or f"{column}.1" in cells:
                raise InvalidFile(f"sheet {self.name!r} has the column {column!r} twice")
        unnamed, first = list(filter(_is_unnamed, cells)), cells.columns[0]
        if first in dtypes and len(unnamed) != 1:
            raise InvalidFile(f"sheet {self.name!r} must have the rows' labels in its first column, not {first!r}")
        labels = cells.pop(unnamed[0] if first in dtypes else first)
        numbers = pd.to_numeric(labels.astype(object), errors="coerce")
        self._refuse(labels.rename("the row's label"), numbers % 1 != 0, "a whole number")
        if "name" not in cells and "name" in dtypes:
            cells["name"] = None
        for column in cells:
            cells[column] = self._typed(cells[column], str(dtypes.get(column, "object")))
        return cells.set_axis(numbers.to_numpy(int))

    def _typed(self, cells: pd.Series, dtype: str) -> pd.Series:
        kind = kind_of(str(cells.name), dtype)
        if kind is None:
            return cells
        if kind == "flag":
            # pandapower would take any text, and an empty cell, for true.
            truths = cells.map(lambda cell: _TRUTHS.get(_plain_name(cell)))
            self._refuse(cells, truths.isna() & (cells.notna() | (dtype == "bool")), "TRUE or FALSE")
            return truths
        numbers = pd.to_numeric(cells.astype(object), errors="coerce")
        if kind == "number":
            self._refuse(cells, numbers.isna() & cells.notna(), "a number, with a point for decimals and no unit")
        else:
            self._refuse(cells, (numbers % 1 != 0) & cells.notna(), "a whole number")
        return numbers

    def _refuse(self, cells: pd.Series, is_wrong: pd.Series, wanted: str) -> None:
        if is_wrong.any():
            row = is_wrong.idxmax()
            found = "empty" if pd.isna(cells[row]) else repr(str(cells[row]))
            raise InvalidFile(f"sheet {self.name!r}, row {row}: {cells.name} is {found}, but must be {wanted}")


def _rows_above_header(cells: pd.DataFrame, known: Collection[str]) -> int:
    """The header is the first row with the most known names, or else the first that is full beside the labels."""
    filled = cells.notna().to_numpy()
    if not filled.any():
        return 0
    names = cells.map(_plain_name).isin(list(known)).sum(axis=1)
    if names.any():
        return int(names.argmax())
    labels = filled[filled.any(axis=1)][-1].argmax()
    return int(filled[:, labels + 1 :].sum(axis=1).argmax())
