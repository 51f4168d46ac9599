"""The margins of many points, each of which may have thresholds of its own."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate

import numpy as np

from pandapower_vfb._grid.limits import Threshold


class Thresholds:
    """The margins of some limits side by side. A field with two dimensions has a row for each point.

    ``rounding`` is added to every margin.
    """

    def __init__(self, limits: Iterable[Threshold], rounding: float = 0.0) -> None:
        self.limits, self.rounding = [limit for limit in limits if len(limit)], rounding
        self.starts = [0, *accumulate(map(len, self.limits))]

    def __len__(self) -> int:
        return self.starts[-1]

    def at_first(self) -> Thresholds:
        """The same limits with the thresholds of the first point alone."""
        by_point = (
            {name: cells[0] for name, cells in vars(limit).items() if isinstance(cells, np.ndarray) and cells.ndim == 2}
            for limit in self.limits
        )
        return Thresholds(
            replace(limit, **own) if own else limit for limit, own in zip(self.limits, by_point, strict=True)
        )

    def scales(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and the factors of the margins: a row for each of so many points, or one if they are alike."""
        parts = [limit.scale() for limit in self.limits]
        scales = np.empty((2, count if any(np.ndim(one) == 2 for part in parts for one in part) else 1, len(self)))
        for start, stop, (offsets, factors) in zip(self.starts, self.starts[1:], parts, strict=False):
            scales[0, :, start:stop], scales[1, :, start:stop] = offsets, factors
        return scales[0] + self.rounding, scales[1]

    def locate(self, column: int) -> tuple[Threshold, int]:
        """The limit that a column belongs to, and the margin's row in that limit."""
        number = bisect_right(self.starts, column) - 1
        return self.limits[number], column - self.starts[number]

    def thresholds(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The threshold for each pair of a point and a column."""
        values = np.empty(len(points))
        for limit, start in zip(self.limits, self.starts, strict=False):
            own = (start <= columns) & (columns < start + len(limit))
            rows = columns[own] - start
            values[own] = limit.thresholds[(points[own], rows) if limit.thresholds.ndim == 2 else rows]
        return values
