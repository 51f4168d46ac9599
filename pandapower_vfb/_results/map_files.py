"""The files of a result that has a row for each bus, with the buses' coordinates."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable
from os import PathLike
from typing import Any

import pandas as pd

from pandapower_vfb._adapter.sketch import Sketch
from pandapower_vfb._results import spreadsheets, storage
from pandapower_vfb._results.geography import Geography, coordinates_of, geojson
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._results.result import Result, is_excel
from pandapower_vfb._results.summary import checks


class MapFiles(Result):
    _sketch: Sketch

    @abstractmethod
    def _causes(self) -> Iterable[tuple[int, Cause]]:
        """Pairs of a bus and what limits it."""

    def to_geojson(self, path: str | PathLike, crs: Any = None) -> None:
        """Write the map for a GIS or a web map, in longitude and latitude as RFC 7946 has it.

        Each bus is a point with its row of the table. Each line that limits a bus follows, with their number as
        ``limited_buses``. A bus without geodata has no geometry.

        Args:
            path: The file's name.
            crs: The reference system of the net's ``geo`` columns, such as ``"EPSG:25832"``, if they are not longitude
                and latitude. It needs pyproj.

        Example:
            >>> import pandapower.networks as pn
            >>> import pandapower_vfb as pp_vfb
            >>> pp_vfb.hosting_capacity(pn.mv_oberrhein(), [50, 51]).to_geojson("map.geojson")
        """
        limited = {(cause.element_index, bus) for bus, cause in self._causes() if cause.element == "line"}
        counts = Counter(line for line, _ in sorted(limited))
        lines = pd.DataFrame({"element": "line", "element_index": list(counts), "limited_buses": list(counts.values())})
        lines = spreadsheets.with_names(lines, self._context.names)
        about = {"name": self._summary()[0], "checked": checks(self._context), "caveats": self.caveats}
        storage.write_atomically(path, geojson(Geography(self._sketch, crs), self._main_table(), lines, about))

    def to_csv(self, path: str | PathLike, crs: Any = None) -> None:
        """Write the table in MW, with names, ``longitude`` and ``latitude``, and with the caveats in its first row.

        ``crs`` is as for `to_geojson`. Without it, geodata that are not degrees are written as ``x`` and ``y``.
        A name that ends in ``.xlsx`` gets the file of `to_excel`.
        """
        storage.write_atomically(path, self._spreadsheet(is_excel(path, default=False), self._located(crs)))

    def to_excel(self, path: str | PathLike, crs: Any = None) -> None:
        """Write a workbook with the table of `to_csv`, the summary with the caveats, and a sheet for each other table.

        A name that ends in ``.csv`` gets the file of `to_csv`.
        """
        storage.write_atomically(path, self._spreadsheet(is_excel(path, default=True), self._located(crs)))

    def _located(self, crs: Any) -> pd.DataFrame:
        return self._main_table().join(coordinates_of(self._sketch, crs), on="bus")
