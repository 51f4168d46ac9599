"""What a map needs of a net: where its buses lie, and what joins them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property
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
_LINK_COLUMNS = "element", "element_index", "from_bus", "to_bus", "closed", "geo"
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass(frozen=True, eq=False)
class Sketch:
    buses: pd.DataFrame
    """By bus: ``geo`` and ``is_slack``."""
    links: pd.DataFrame
    """What is in service: ``element``, ``element_index``, ``from_bus``, ``to_bus``, ``closed`` and ``geo``."""

    @classmethod
    def of(cls, net: Any) -> Sketch:
        slacks = (
            *net.ext_grid["bus"].to_numpy()[in_service(net.ext_grid)],
            *net.gen["bus"].to_numpy()[in_service(net.gen) & net.gen["slack"].to_numpy(bool)],
        )
        buses = {"geo": _geodata(net.bus), "is_slack": np.isin(net.bus.index, slacks)}
        return cls(pd.DataFrame(buses, net.bus.index.copy()), _links(net))

    @cached_property
    def places(self) -> np.ndarray:
        """A row of x and y for each bus; NaN without geodata."""
        return np.array([own[0] if len(own) == 1 else [np.nan] * 2 for own in map(points_in, self.buses["geo"])])

    def _check(self) -> None:
        has_columns = list(self.buses) == ["geo", "is_slack"] and tuple(self.links) == _LINK_COLUMNS
        if not (has_columns and np.isin(self.links[["from_bus", "to_bus"]], self.buses.index).all()):
            raise ValueError("its map cannot be right")


def points_in(geo: Any) -> np.ndarray:
    """A row for each point of some GeoJSON text. Geodata that cannot be read counts as none."""
    try:
        points = np.array(json.loads(geo)["coordinates"], float, ndmin=2)
    except (LookupError, RecursionError, TypeError, ValueError, OverflowError):
        return np.zeros((0, 2))
    is_sound = points.ndim == 2 and points.shape[1] > 1 and np.isfinite(points).all()
    return points[:, :2] if is_sound else np.zeros((0, 2))


def _geodata(table: pd.DataFrame) -> np.ndarray:
    """Each row's geodata as GeoJSON text or None. It is parsed only if a map is drawn."""
    cells = table["geo"].tolist() if "geo" in table.columns else [None] * len(table)
    texts = [json.dumps(cell, default=str) if isinstance(cell, dict) else cell for cell in cells]
    return np.array([text if isinstance(text, str) else None for text in texts], object)


def _links(net: Any) -> pd.DataFrame:
    kinds, targets = net.switch["et"].to_numpy(object), net.switch["element"].to_numpy(int)
    is_closed, couples = net.switch["closed"].to_numpy(bool), kinds == "b"
    ends = net.switch["bus"].to_numpy(int)[couples], targets[couples]
    parts = [
        (
            np.full(couples.sum(), "switch", object),
            net.switch.index[couples],
            *ends,
            is_closed[couples],
            np.full(couples.sum(), None),
        )
    ]
    for name, pairs in _ENDS.items():
        if name in net and len(table := net[name]):
            is_on = in_service(table)
            labels = table.index.to_numpy()[is_on]
            closed = ~np.isin(labels, targets[(kinds == _SWITCHED.get(name)) & ~is_closed])
            for pair in pairs:
                own = (table[end].to_numpy(int)[is_on] for end in pair)
                parts.append((np.full(len(labels), name, object), labels, *own, closed, _geodata(table)[is_on]))  # type: ignore[arg-type]
    columns = list(map(np.concatenate, zip(*parts, strict=True)))
    is_known = np.isin(columns[2], net.bus.index) & np.isin(columns[3], net.bus.index)
    return pd.DataFrame({name: cells[is_known] for name, cells in zip(_LINK_COLUMNS, columns, strict=True)})
