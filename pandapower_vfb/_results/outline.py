"""A boundary's vertices as stretches, corners and a polygon; and the places on it that users ask for."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pandapower_vfb._results.labels import Cause, causes_of, label_columns
from pandapower_vfb._results.record import Record, table
from pandapower_vfb._results.units import Scale, scales_of

# Of the extent:
ON_BOUND = 1e-7
ON_EDGE = 1e-8  # a place that is outside by less is on the edge


@dataclass(frozen=True)
class BoundaryHit:
    """A place on the boundary, its distance in the axes' own units, and what gives way there."""

    distance: float
    x: float
    y: float
    limit: str
    element: str | None
    element_index: Any
    outage_element: str | None = None
    outage_index: Any = None
    closed_switches: tuple[int, ...] | None = None
    opened_switches: tuple[int, ...] | None = None
    time_step: Any = None
    queue_shares: tuple[float, ...] | None = None
    phase: str | None = None


class Outline:
    def __init__(self, record: Record) -> None:
        points = record.points
        self.xy = points[["x", "y"]].to_numpy(copy=True)
        self.base = np.array([coordinate.base for coordinate in record.coordinates[:2]])
        self.curve = points["curve"].to_numpy()
        self.label_columns, self.labels = label_columns(points), causes_of(points)
        self.limit_values = np.full(len(points), np.nan) if record.limit_values is None else record.limit_values
        self.roles, self.closed = record.curves["role"].to_numpy(), record.curves["closed"].to_numpy()
        self.rows = [np.flatnonzero(self.curve == curve) for curve in range(len(self.roles))]
        self.following = np.arange(len(self.xy)) + 1
        """The row at which each row's edge ends."""
        for rows, closed in zip(self.rows, self.closed, strict=True):
            self.following[rows[-1]] = rows[0] if closed else rows[-1]
        self.operating = np.flatnonzero(self.roles[self.curve] != "other")
        self._record = record
        self._grown: dict[float, shapely.Geometry] = {}
        self._is_bound = np.array([label.limit == "bounds" for label in self.labels])
        self._doubt = np.where(self._is_bound, 0.0, record.doubt)
        self._snap_to_bounds(record.bounds)
        on_side = np.abs(self.xy - self.base) <= ON_BOUND * np.ptp(self.xy, axis=0)
        self.is_start = (on_side & on_side[self.following]).any(axis=1) & self._is_bound
        """Whether a row's edge is a bound through the base case, like a plant's rating of 0. No limit is met there."""

    def _snap_to_bounds(self, bounds: np.ndarray) -> None:
        """Undo rounding along the window, so that a base case on a bound is on the region's edge."""
        rows = np.flatnonzero(self._is_bound)
        rows, reach = np.union1d(rows, self.following[rows]), ON_BOUND * np.ptp(self.xy, axis=0)
        for side in bounds.T:
            self.xy[rows] = np.where(np.abs(self.xy[rows] - side) <= reach, side, self.xy[rows])

    @cached_property
    def scales(self) -> list[Scale]:
        """The unit and the factor in which each coordinate is shown."""
        coordinates, shown = self._record.coordinates, self.xy[self.operating] if len(self.operating) else self.xy
        values = [*np.vstack([shown, self.base]).T, self._record.level]
        return scales_of([coordinate.unit for coordinate in coordinates], values[: len(coordinates)])

    @cached_property
    def lengths(self) -> dict[Cause, float]:
        """How much of the region's outline each label has, with the extent of each axis as 1. The longest is first."""
        lengths: dict[Cause, float] = defaultdict(float)
        for row, length in zip(self.operating, np.hypot(*(self._edges()[1] / self.extent).T).tolist(), strict=True):
            lengths[self.labels[row]] += length
        return dict(sorted(lengths.items(), key=lambda item: -item[1]))

    def words(self, cause: Cause | int) -> str:
        """A label, or that of a row, with its element's name and its limit's value."""
        row = self.labels.index(cause) if isinstance(cause, Cause) else cause
        return self._record.describe(self.labels[row], self.limit_values[row])

    def cells(self, row: int) -> list[Any]:
        return self.labels[row].cells(self.label_columns)

    @cached_property
    def region(self) -> shapely.Geometry:
        rings: list[list[np.ndarray]] = []
        for role, rows in zip(self.roles, self.rows, strict=True):
            if role == "outer":
                rings.append([self.xy[rows]])
            elif role == "hole":
                rings[-1].append(self.xy[rows])
        polygons = [shapely.Polygon(shell, holes) for shell, *holes in rings] or [shapely.Polygon()]
        region = polygons[0] if len(polygons) == 1 else shapely.MultiPolygon(polygons)
        return region if region.is_valid else shapely.union_all(shapely.make_valid(polygons, method="structure"))

    def contains(self, x: Any, y: Any, *, share: float = ON_EDGE) -> np.ndarray:
        """Whether places are inside, or outside by less than a share of the extent."""
        if self.region.is_empty:
            return shapely.intersects_xy(self.region, x, y)
        if share not in self._grown:
            scaled = shapely.transform(self.region, lambda xy: (xy - self.base) / self.extent)
            self._grown[share] = scaled.buffer(share, quad_segs=1)
        places = ((values - base) / extent for values, base, extent in zip((x, y), self.base, self.extent, strict=True))
        return shapely.intersects_xy(self.region, x, y) | shapely.intersects_xy(self._grown[share], *places)

    def margins(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For places inside, the distance to the nearest limit; outside, minus the distance to the region."""
        places, edge = shapely.points(x, y), self.region.boundary
        distances = depths = shapely.distance(edge, places)
        if self.is_start.any():
            starts, chords = (part[~self.is_start[self.operating]] for part in self._edges())
            depths = shapely.distance(shapely.multilinestrings(np.stack([starts, starts + chords], axis=1)), places)
        return np.where(self.contains(x, y), depths * (depths > ON_EDGE * self.extent.min()), -distances)

    @cached_property
    def extent(self) -> np.ndarray:
        return np.ptp(self.xy[self.operating], axis=0)

    @cached_property
    def stretches(self) -> list[np.ndarray]:
        """The rows of each run of edges with one label."""
        changes = [
            row
            for row in range(1, len(self.xy))
            if self.labels[row] != self.labels[row - 1] or self.curve[row] != self.curve[row - 1]
        ]
        return np.split(np.arange(len(self.xy)), changes)

    def path(self, rows: np.ndarray) -> np.ndarray:
        """The points of a stretch, with the end of its last edge."""
        return self.xy[np.append(rows, self.following[rows[-1]])]

    def segments(self) -> pd.DataFrame:
        rows = []
        for stretch in self.stretches:
            first, path = stretch[0], self.path(stretch)
            length = np.hypot(*np.diff(path, axis=0).T).sum()
            rows.append((self.curve[first], *self.cells(first), first, *path[0], *path[-1], length))
        return table(rows, ["curve", *self.label_columns, "point", "x_start", "y_start", "x_end", "y_end", "length"])

    def corners(self) -> pd.DataFrame:
        ends = [(stretch[-1], self.following[stretch[-1]]) for stretch in self.stretches]
        rows = [
            (self.curve[row], row, *self.xy[row], *self.cells(before), *self.cells(row))
            for before, row in sorted(ends, key=lambda pair: pair[1])
            if self.labels[before] != self.labels[row]
        ]
        sides = [f"{side}_{name}" for side in ("from", "to") for name in self.label_columns]
        return table(rows, ["curve", "point", "x", "y", *sides])

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        starts = self.xy[self.operating]
        return starts, self.xy[self.following[self.operating]] - starts

    def first_hit(self, origin: np.ndarray, direction: np.ndarray) -> tuple[int, BoundaryHit]:
        """The row of the edge through which a ray from inside leaves the region, and the place."""
        starts, chords = self._edges()
        offsets, unit = starts - origin, direction / np.hypot(*direction)
        leaving = unit[0] * chords[:, 1] - unit[1] * chords[:, 0]
        with np.errstate(all="ignore"):
            distances = (offsets[:, 0] * chords[:, 1] - offsets[:, 1] * chords[:, 0]) / leaving
            shares = (offsets[:, 0] * unit[1] - offsets[:, 1] * unit[0]) / leaving
        # From a place on an edge, a ray along that edge does not leave by it, whatever the rounding.
        slack, lengths = ON_EDGE * self.extent.max(), np.maximum(np.hypot(*chords.T), 1e-300)
        is_hit = (leaving > ON_EDGE * np.abs(unit[::-1]) @ self.extent) | (leaving > 1e-3 * lengths)
        is_hit &= (np.abs(shares - 0.5) <= 0.5 + slack / lengths) & (distances >= -slack)
        edge = int(np.where(is_hit, distances, np.inf).argmin())
        distance, row = max(float(distances[edge]), 0.0), int(self.operating[edge])
        x, y = (origin + distance * unit).tolist()
        return row, BoundaryHit(distance, x, y, *self.labels[row])

    def nearest(self, place: np.ndarray) -> tuple[int, BoundaryHit]:
        """The row of the nearest edge, and the nearest place on it. From inside, only limits count, as in `margins`."""
        starts, chords = self._edges()
        shares = ((place - starts) * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), 1e-300)
        feet = starts + np.clip(shares, 0, 1)[:, None] * chords
        distances = np.hypot(*(feet - place).T)
        edge = int(np.where(self.is_start[self.operating] & self.contains(*place), np.inf, distances).argmin())
        row, (x, y) = int(self.operating[edge]), feet[edge].tolist()
        return row, BoundaryHit(float(distances[edge]), x, y, *self.labels[row])

    def label_near(self, start: np.ndarray, end: np.ndarray) -> list[Any]:
        """The label of the edge that keeps a side of an inner polygon from moving outwards."""
        samples = np.linspace(start, end, 21)[1:-1] / self.extent
        distances = shapely.distance(self._scaled_edges()[:, None], shapely.points(samples))
        return self.cells(self.operating[int((distances.min(axis=1) - self._doubt[self.operating]).argmin())])

    def safe_region(self, backoff: float = 0.0) -> shapely.Geometry:
        """What is certain to be inside the true curve, less a further share of the extent."""
        strips = shapely.buffer(self._scaled_edges(), self._doubt[self.operating] + backoff, cap_style="square")
        return self.region.difference(shapely.transform(shapely.union_all(strips), lambda xy: xy * self.extent))

    def _scaled_edges(self) -> np.ndarray:
        starts, chords = self._edges()
        return shapely.linestrings(np.stack([starts, starts + chords], axis=1) / self.extent)
