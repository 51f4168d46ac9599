"""The margins of many points, each of which may have thresholds of its own."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.state import State


class Margins:
    """The margins of some limits side by side. A field with two dimensions has a row for each point."""

    def __init__(self, limits: Iterable[Threshold]) -> None:
        self.limits = [limit for limit in limits if len(limit)]
        self.starts = [0, *accumulate(map(len, self.limits))]

    def __len__(self) -> int:
        return self.starts[-1]

    def at(self, state: State) -> np.ndarray:
        """Point by margin."""
        parts = [limit.margins(state) for limit in self.limits]
        if len(parts) == 1:
            return parts[0]
        margins = np.empty((len(state.voltage), len(self)))
        return np.concatenate(parts, axis=1, out=margins) if parts else margins

    def of_points(self, points: np.ndarray) -> Margins:
        if not any(self._by_point):
            return self
        return Margins(
            replace(limit, **{name: cells[points] for name, cells in own.items()}) if own else limit
            for limit, own in zip(self.limits, self._by_point, strict=True)
        )

    @cached_property
    def _by_point(self) -> list[dict[str, np.ndarray]]:
        return [{name: one for name, one in _fields(limit).items() if _is_by_point(one)} for limit in self.limits]

    def only(self, columns: np.ndarray) -> Margins:
        """Those in these ascending columns."""
        parts = np.split(columns, np.searchsorted(columns, self.starts[1:-1]))
        return Margins(
            _only(limit, own - start)
            for limit, own, start in zip(self.limits, parts, self.starts, strict=False)
            if len(own)
        )

    def locate(self, column: int) -> tuple[Threshold, int]:
        """The limit, and the margin's row in it."""
        number = bisect_right(self.starts, column) - 1
        return self.limits[number], column - self.starts[number]

    def thresholds(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For each pair of a point and a column."""
        values = np.empty(len(points))
        for limit, start in zip(self.limits, self.starts, strict=False):
            own = (start <= columns) & (columns < start + len(limit))
            rows = columns[own] - start
            values[own] = limit.thresholds[(points[own], rows) if _is_by_point(limit.thresholds) else rows]
        return values


def dips(before: np.ndarray, after: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Whether (1 - s) before + s after - s (1 - s) bends is negative for some s between 0 and 1."""
    return bends > (np.sqrt(np.maximum(before, 0.0)) + np.sqrt(np.maximum(after, 0.0))) ** 2


def _fields(limit: Threshold) -> dict[str, Any]:
    return {field.name: getattr(limit, field.name) for field in fields(limit)}


def _is_by_point(cells: Any) -> bool:
    return isinstance(cells, np.ndarray) and cells.ndim == 2


def _only(limit: Threshold, rows: np.ndarray) -> Threshold:
    picked = {name: cells[:, rows] if _is_by_point(cells) else cells[rows] for name, cells in _fields(limit).items()}
    return replace(limit, **picked)
