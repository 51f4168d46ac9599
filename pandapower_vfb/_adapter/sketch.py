"""What a map needs of a net: where its buses lie, and what joins them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import in_service

_ENDS = {
    "line": [("from_bus", "to_bus")],
    "trafo": [("hv_bus", "lv_bus")],
    "trafo3w": [("hv_bus", "mv_bus"), ("hv_bus", "lv_bus")],
    "impedance": [("from_bus", "to_bus")],
    "tcsc": [("from_bus", "to_bus")],
}
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass(frozen=True, eq=False)
class Sketch:
    buses: pd.DataFrame
    """By bus: ``x`` and ``y``, which are NaN without geodata, and ``is_slack``."""
    links: pd.DataFrame
    """What is in service: ``element``, ``element_index``, ``from_bus``, ``to_bus``, and ``closed``."""
    routes: pd.DataFrame
    """The points of the lines that have geodata, in order: ``line``, ``x`` and ``y``."""

    @classmethod
    def of(cls, net: Any) -> Sketch:
        places = [own[0] if len(own) == 1 else (np.nan, np.nan) for own in _geodata(net.bus)]
        slacks = (
            *net.ext_grid["bus"].to_numpy()[in_service(net.ext_grid)],
            *net.gen["bus"].to_numpy()[in_service(net.gen) & net.gen["slack"].to_numpy(bool)],
        )
        buses = pd.DataFrame(places, net.bus.index.copy(), ["x", "y"]).assign(is_slack=net.bus.index.isin(slacks))
        routes = _geodata(net.line)
        x, y = np.concatenate([np.zeros((0, 2)), *routes]).T
        lines = np.repeat(net.line.index.to_numpy(int), list(map(len, routes)))
        return cls(buses, _links(net), pd.DataFrame({"line": lines, "x": x, "y": y}))

    def _check(self) -> None:
        has_columns = (
            list(self.buses) == ["x", "y", "is_slack"]
            and list(self.links) == ["element", "element_index", "from_bus", "to_bus", "closed"]
            and list(self.routes) == ["line", "x", "y"]
        )
        if not (has_columns and np.isin(self.links[["from_bus", "to_bus"]], self.buses.index).all()):
            raise ValueError("its map cannot be right")


def _geodata(table: pd.DataFrame) -> list[np.ndarray]:
    """For each row, its points. Geodata that cannot be read must not cost the table, so it counts as none."""
    routes, none = [], np.zeros((0, 2))
    for cell in table["geo"].tolist() if "geo" in table.columns else [None] * len(table):
        try:
            points = np.array((json.loads(cell) if isinstance(cell, str) else cell)["coordinates"], float, ndmin=2)
        except (LookupError, RecursionError, TypeError, ValueError, OverflowError):
            points = none
        routes.append(points[:, :2] if points.ndim == 2 and points.shape[1] > 1 and np.isfinite(points).all() else none)
    return routes


def _links(net: Any) -> pd.DataFrame:
    kinds, targets = net.switch["et"].to_numpy(object), net.switch["element"].to_numpy(int)
    is_closed, couples = net.switch["closed"].to_numpy(bool), kinds == "b"
    ends = net.switch["bus"].to_numpy(int)[couples], targets[couples]
    parts = [(np.full(couples.sum(), "switch", object), net.switch.index[couples], *ends, is_closed[couples])]
    for name, pairs in _ENDS.items():
        if name in net and len(table := net[name]):
            is_on = in_service(table)
            labels = table.index.to_numpy()[is_on]
            closed = ~np.isin(labels, targets[(kinds == _SWITCHED.get(name)) & ~is_closed])
            for pair in pairs:
                own = (table[end].to_numpy(int)[is_on] for end in pair)
                parts.append((np.full(len(labels), name, object), labels, *own, closed))
    columns = list(map(np.concatenate, zip(*parts, strict=True)))
    is_known = np.isin(columns[2], net.bus.index) & np.isin(columns[3], net.bus.index)
    names = "element", "element_index", "from_bus", "to_bus", "closed"
    return pd.DataFrame({name: cells[is_known] for name, cells in zip(names, columns, strict=True)})
