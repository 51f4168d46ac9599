"""The geometry of a result, in coordinates in which the base case is the origin and the region spans one each way."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from judges.grid import Label
from judges.verdicts import Wrong, point_text

LONGEST_GAP = 0.04  # of the extent, between two samples of an edge
OPEN_LIMITS = ("bounds", "unexplored")  # the region may go on beyond these


@dataclass(frozen=True)
class Samples:
    """Places on the edges, curve after curve: each vertex, each edge's middle, and more on long edges."""

    place: np.ndarray
    normal: np.ndarray
    """Unit vectors that point outwards."""
    edge: np.ndarray
    is_vertex: np.ndarray
    previous: np.ndarray
    """The sample before this one on its curve."""


class Outline:
    """Reads a boundary's `region`, `points`, `curves`, `base`, `bounds` and `tolerance`, and nothing else."""

    def __init__(self, boundary: Any) -> None:
        region, self.base, self.tolerance = boundary.region, np.array(boundary.base), boundary.tolerance
        if region.is_empty or not region.is_valid:
            raise Wrong(f"the region is empty or no valid polygon: {shapely.is_valid_reason(region)}")
        self.extent = np.ptp(np.reshape(region.bounds, (2, 2)), axis=0)
        self.region = shapely.transform(region, self._scaled)
        self.window = self._scaled(np.array(boundary.bounds, float).T)
        points = boundary.points[boundary.points.curve.isin(boundary.curves.curve[boundary.curves.role != "other"])]
        starts, curves = self._scaled(points[["x", "y"]].to_numpy()), points.curve.to_numpy()
        ends = starts[_around(curves, 1)]
        has_length = np.hypot(*(ends - starts).T) > 1e-12
        self.starts, self.ends, self._curves = starts[has_length], ends[has_length], curves[has_length]
        labels = points[["limit", "element", "element_index"]][has_length].to_numpy(object, na_value=None)
        self.labels: list[Label] = [tuple(row) for row in labels]
        self.is_open = np.array([label[0] in OPEN_LIMITS for label in self.labels])

        edges = shapely.linestrings(np.stack([self.starts, self.ends], axis=1))
        self.lines, self._open_lines = shapely.multilinestrings(edges), shapely.union_all(edges[self.is_open])
        shapely.prepare([self.region, self.lines])
        self._check_consistent(boundary)
        self.samples = self._sample()
        # Regions are often long, thin and slanted. In these coordinates they are round.
        variances, axes = np.linalg.eigh(np.cov(self.samples.place.T))
        self.whitening = axes / np.sqrt(variances.clip(1e-18))

    def _scaled(self, xy: np.ndarray) -> np.ndarray:
        return (xy - self.base) / self.extent

    def text(self, place: np.ndarray) -> str:
        """A place in the user's coordinates."""
        return point_text(self.base + place * self.extent)

    @property
    def complete(self) -> bool:
        return all(label[0] != "unexplored" for label in self.labels)

    @cached_property
    def on_slit(self) -> np.ndarray:
        """For each sample, whether the region lies on both sides of it."""
        beyond = self.samples.place + self.tolerance / 10 * self.samples.normal
        return shapely.contains_xy(self.region, *beyond.T)

    def _check_consistent(self, boundary: Any) -> None:
        if getattr(boundary, "complete", self.complete) != self.complete:
            raise Wrong(f"complete is {boundary.complete}, which the edges' limits contradict")
        corners = shapely.get_coordinates(self.region.boundary.segmentize(LONGEST_GAP))
        stray = np.abs(self.depth(corners)) > self.tolerance / 100
        if stray.any():
            raise Wrong(f"the region has an edge at {self.text(corners[stray][0])}, and the points have none")
        beyond = ((self.starts < self.window[0] - 1e-6) | (self.starts > self.window[1] + 1e-6)).any(axis=1)
        if beyond.any():
            raise Wrong(f"{self.text(self.starts[beyond][0])} is outside the bounds")
        for start, end, label in zip(self.starts, self.ends, self.labels, strict=True):
            if label[0] == "bounds" and np.abs(self.window[:, None] - [start, end]).max(axis=1).min() > self.tolerance:
                raise Wrong(f"the edge from {self.text(start)} is labelled bounds, and is not on them")

    def _sample(self) -> Samples:
        chords = self.ends - self.starts
        lengths = np.hypot(*chords.T)
        normals = chords[:, ::-1] * (1, -1) / lengths[:, None]
        counts = 2 * np.ceil(lengths / (2 * LONGEST_GAP)).astype(int)
        edge = np.repeat(np.arange(len(chords)), counts)
        share = np.concatenate([np.arange(count) / count for count in counts])
        # At a vertex the normal halves the angle. It is found from the chords if they double back, as on a slit.
        before = _around(self._curves, -1)
        halving, units = normals + normals[before], chords / lengths[:, None]
        halving = np.where(np.hypot(*halving.T)[:, None] > 1e-9, halving, units)
        normal = np.where(share[:, None] == 0, (halving / np.hypot(*halving.T)[:, None])[edge], normals[edge])
        place = self.starts[edge] + share[:, None] * chords[edge]
        return Samples(place, normal, edge, share == 0, _around(self._curves[edge], -1))

    def depth(self, places: np.ndarray) -> np.ndarray:
        """The distance to the nearest edge, negative outside the region."""
        distance = shapely.distance(self.lines, shapely.points(places))
        return np.where(shapely.intersects_xy(self.region, *places.T), distance, -distance)

    def width(self, places: np.ndarray, directions: np.ndarray, most: float) -> np.ndarray:
        """How far it is from places on the outline to the next edge in each direction, up to `most`."""
        chords, offsets = self.ends - self.starts, self.starts - places[:, None]
        with np.errstate(all="ignore"):
            sine = _cross(directions[:, None], chords)
            distance, share = _cross(offsets, chords) / sine, _cross(offsets, directions[:, None]) / sine
        return np.where((distance > 1e-9) & (share >= 0) & (share <= 1), distance, most).min(axis=1).clip(max=most)

    def is_clear(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether straight lines cross no edge."""
        return ~shapely.intersects(self.lines, shapely.linestrings(np.stack([starts, ends], axis=-2)))

    def leaves_explored(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether straight ways cross an unexplored edge. Its ends are only known to the tolerance."""
        rows = [label[0] == "unexplored" for label in self.labels]
        if not any(rows):
            return np.zeros(len(starts), bool)
        chords = self.ends[rows] - self.starts[rows]
        further = self.tolerance * chords / np.hypot(*chords.T)[:, None]
        edges = shapely.multilinestrings(np.stack([self.starts[rows] - further, self.ends[rows] + further], axis=1))
        return shapely.intersects(edges, shapely.linestrings(np.stack([starts, ends], axis=1)))

    def is_excused(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether a straight way leaves the window, or leaves the region through an unexplored edge."""
        outside = shapely.LineString([start, end]) - self.region
        leaves_window = (end < self.window[0]).any() or (end > self.window[1]).any()
        return leaves_window or bool(shapely.dwithin(self._open_lines, outside, self.tolerance))

    def lattice(self, count: int) -> np.ndarray:
        """About so many places, spread evenly over the inside of each part of the region."""
        places, back = [], np.linalg.inv(self.whitening)
        for part in shapely.get_parts(shapely.transform(self.region, lambda xy: xy @ self.whitening)):
            (left, bottom, right, top), gap = part.bounds, np.sqrt(part.area / count)
            gap = max(gap, max(right - left, top - bottom) / 200)
            x, y = np.meshgrid(np.arange(left + gap / 2, right, gap), np.arange(bottom + gap / 2, top, gap))
            inside = shapely.contains_xy(part.buffer(-gap / 4), x, y)
            places += [shapely.get_coordinates(part.representative_point()), np.column_stack([x[inside], y[inside]])]
        return np.concatenate(places) @ back


def _around(curves: np.ndarray, shift: int) -> np.ndarray:
    """For each row, the one so many further on its closed curve."""
    runs = np.split(np.arange(len(curves)), np.flatnonzero(np.diff(curves)) + 1)
    return np.concatenate([np.roll(rows, -shift) for rows in runs])


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
