"""What every result offers: caveats, a summary, a check by pandapower, plots and files."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from os import PathLike
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results import spreadsheets, storage, verification, views
from pandapower_vfb._results.caveats import caveats_of
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.verification import Sample

_KINDS: dict[str, type] = {}
EXCEL_ENDING = ".xlsx"
_OTHER_SPREADSHEETS = (".xls", ".xlsb", ".xlsm", ".ods")
_FOR_PROGRAMS = ("points", "curves", "corners", "controls", "vertices", "faces", "voltages", "dispatch")


class Result(ABC):
    """The base of all results. A subclass is a dataclass, and names its file's ``format`` with ``stored_as``."""

    _stored_as: ClassVar[str]
    _context: Context

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        super().__init_subclass__()
        if stored_as is not None:
            cls._stored_as, _KINDS[stored_as] = stored_as, cls

    @abstractmethod
    def _summary(self) -> list[str]:
        """The lines of its print, from the title on, without the caveats."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """The sheets of its Excel file. The first is its CSV file."""

    @abstractmethod
    def _samples(self, count: int) -> Iterable[Sample]:
        """At most ``count`` points for `verify` to check."""

    def _own_caveats(self) -> Iterable[str]:
        return ()

    def _binding(self) -> Iterable[tuple[Cause, float]]:
        """The limits that decide it, with their values."""
        return ()

    def _meanings(self) -> dict[str, str]:
        """Columns of constant text for the first table, which give the sign and unit of its numbers."""
        return {
            f"{letter}_axis": coordinate.label + (f": {coordinate.meaning}" if coordinate.meaning else "")
            for letter, coordinate in zip("xyz", self._context.coordinates, strict=False)
        }

    def _lists(self) -> dict[str, pd.DataFrame]:
        """The tables of its study to which the summary and the caveats point, unless they are empty."""
        lists = {name: getattr(self._context, name) for name in ("outages", "broken_steps", "relaxed", "unchecked")}
        lists["queue"] = self._context.promised
        return {name: table for name, table in lists.items() if table is not None and len(table)}

    def _inputs(self) -> list[str]:
        """What the page of `to_html` lists as studied, if that is not the coordinates."""
        return []

    def _page_parts(self) -> dict[str, Result]:
        """The results whose summary and plot `to_html` shows, by their headings."""
        return {"Answer": self}

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        """The tables with which the page of `to_html` ends."""
        return {name: table for name, table in (self._tables() | self._lists()).items() if name not in _FOR_PROGRAMS}

    @property
    def caveats(self) -> list[str]:
        """What was not checked, or was averaged, frozen, relaxed, cut off or lost; in sentences."""
        by_default = self._context.barely_relaxed.caveats(self._binding())
        return list(dict.fromkeys([*self._own_caveats(), *by_default, *caveats_of(self._context)]))

    def verify(self, net: Any, count: int = 12) -> pd.DataFrame:
        """Run pandapower's own power flow at a sample of the result's points. The net is left as it is.

        Args:
            net: The net that the result is of.
            count: The most points to check.

        Returns:
            A row for each point. ``vm_gap_pu`` is the largest gap between pandapower's voltages and the result's, and
            ``value`` is what pandapower finds for the quantity that the limit holds at ``limit_value``. The lowest and
            highest voltage and the highest loading are those of the whole net, whether they were checked or not. At
            collapse a power flow often fails: then ``converged`` is False, and ``note`` says so.

        Example:
            >>> import pandapower_vfb as pp_vfb
            >>> net = pp_vfb.networks.ieee(9)
            >>> checks = pp_vfb.trace(net, "p_mw", 5, 9).verify(net, count=3)
            >>> checks["value"].round(6).tolist()
            [0.9, 0.9, 0.9]
        """
        if not (isinstance(count, int | np.integer) and count > 0):
            raise InvalidArgument(f"count must be a positive whole number, not {count!r}")
        return verification.verify(self._samples(int(count)), net)

    def plot(self, ax: Any = None) -> Any:
        """Draw with Matplotlib, and return the Axes."""
        return views.plot(self, ax)

    def plotly(self) -> Any:
        """A Plotly Figure, with details on hover."""
        return views.plotly(self)

    def to_csv(self, path: str | PathLike) -> None:
        """Write the main table, with names, units and signs, and with the caveats in its first row.

        Powers are in MW and Mvar. A name that ends in ``.xlsx`` gets the file of `to_excel`.
        """
        storage.write_atomically(path, self._spreadsheet(is_excel(path, default=False), self._main_table()))

    def to_excel(self, path: str | PathLike) -> None:
        """Write a workbook with a sheet for each table, and one for the summary with the caveats.

        A name that ends in ``.csv`` gets the file of `to_csv`.
        """
        storage.write_atomically(path, self._spreadsheet(is_excel(path, default=True), self._main_table()))

    def to_html(self, path: str | PathLike, net: Any = None, *, interactive: bool = False) -> None:
        """Write a report to read, print and sign. It is one file, and works offline.

        It has the answer, the plot, the caveats, the inputs and limits, the versions of the programs, and the tables.

        Args:
            path: The file's name.
            net: The net that the result is of. With it, the page has the table of `verify`.
            interactive: Adds the figure of `plotly` for readers at a screen, and about 5 MB of Plotly's script.

        Example:
            >>> import pandapower_vfb as pp_vfb
            >>> net = pp_vfb.networks.ieee(9)
            >>> pp_vfb.hosting_capacity(net, [5]).to_html("report.html", net=net)
        """
        storage.write_atomically(storage.path_of(path), views.web_page(self, net, interactive).encode(errors="replace"))

    def to_json(self, path: str | PathLike) -> None:
        """Write the whole result to a file, for `from_json`. A failed write leaves an older file as it was."""
        storage.write(self, self._stored_as, self.caveats, path)

    def __repr__(self) -> str:
        caveats = [f"  - {caveat}" for caveat in self.caveats]
        title, *lines = self._summary()
        return "\n".join([title, *self._context.snapshot, *lines, *["Caveats:"] * bool(caveats), *caveats])

    def _repr_html_(self) -> str:
        return views.notebook_view(self)

    def _main_table(self) -> pd.DataFrame:
        """The first table as files have it: flat, and with names and meanings."""
        main = next(iter(self._tables().values()))
        return spreadsheets.with_names(main, self._context.names).assign(**self._meanings())

    def _spreadsheet(self, as_excel: bool, main: pd.DataFrame) -> bytes:
        if not as_excel:
            return spreadsheets.csv_bytes(main.assign(caveats=pd.Series([" ".join(self.caveats)], dtype=object)))
        context, ((name, _), *others) = self._context, self._tables().items()
        others += self._lists().items()
        sheets = {name: main, "summary": pd.DataFrame({"summary": str(self).splitlines()})}
        return spreadsheets.excel_bytes(
            sheets | {name: spreadsheets.with_names(table, context.names) for name, table in others}
        )


def is_excel(path: str | PathLike, default: bool) -> bool:
    """Whether a table's file is a workbook, by its ending."""
    ending = storage.path_of(path).suffix.lower()
    if ending in _OTHER_SPREADSHEETS:
        raise InvalidArgument(f"Cannot write {path}: the name must end in .csv or {EXCEL_ENDING}")
    return {EXCEL_ENDING: True, ".csv": False}.get(ending, default)


def from_json(path: str | PathLike) -> Any:
    """Read any result that ``to_json`` wrote, in this release or an earlier one. Nothing in the file is executed.

    Example:
        >>> import pandapower_vfb as pp_vfb
        >>> pp_vfb.trace(pp_vfb.networks.ieee(9), "p_mw", 5, 9).to_json("boundary.json")
        >>> from_json("boundary.json").base
        (90.0, 125.0)
    """
    return storage.read(path, _KINDS)
