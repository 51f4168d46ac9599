"""Checks that a region of the plane keeps every limit of another manifold, by walking round it there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import shapely

from pandapower_vfb._continuation.edge import Vertex
from pandapower_vfb._continuation.failures import Lost
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import move
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._region.holes import probe_for_holes
from pandapower_vfb._region.region import Patch
from pandapower_vfb._region.search import least_margin
from pandapower_vfb._security.tours import Tour
from pandapower_vfb._solve.batch import Batch
from pandapower_vfb._solve.thresholds import Thresholds

DEPTH_SHARE = 0.1  # of the tolerance: how far inside a boundary the close route runs, at most
SERVES_DOWN_TO = 0.8  # of a region's size: for a part of it that is smaller, the close route has run too deep
FEWEST_CORNERS = 6
MOST_GROWTH = 0.01  # of the area, for each corner that the wide route drops


@dataclass(frozen=True)
class Route:
    """Closed paths, and the area that they enclose."""

    rings: list[np.ndarray]
    area: shapely.Geometry
    tours: Sequence[Tour]
    """A tour of each part of the area. They decide most cases at a small share of the cost."""

    @classmethod
    def around(cls, patch: Patch) -> Route:
        """A convex path with few corners, wholly outside the true boundary."""
        outline = np.concatenate([edge.outline for edge in patch.loops[0]])
        centre, extent = outline.mean(axis=0), np.ptp(outline, axis=0)
        hull = shapely.orient_polygons(shapely.MultiPoint((outline - centre) / extent).convex_hull.simplify(1e-4))
        corners = with_fewer_corners(np.array(hull.exterior.coords[:-1]), MOST_GROWTH * hull.area)
        ring = centre + 1.002 * corners * extent
        return cls._of([ring], shapely.Polygon(ring), patch)

    @classmethod
    def within(cls, patch: Patch, tolerance: float) -> Route:
        """Paths just inside the true boundary, so that a limit which coincides with it is not met."""
        extent = np.ptp(np.reshape(patch.polygon.bounds, (2, 2)), axis=0)
        scaled = shapely.transform(patch.polygon, lambda xy: xy / extent)
        depth = SERVES_DOWN_TO * min(DEPTH_SHARE * tolerance, 0.02 * scaled.area / scaled.length)
        edges = [edge for loop in patch.loops for edge in loop]
        chords = shapely.linestrings(np.array([(edge.start.place, edge.end.place) for edge in edges]) / extent)
        strips = shapely.buffer(
            chords, [1.1 * edge.intrusion(extent) + 0.7 * depth for edge in edges], cap_style="square"
        )
        inner = scaled.difference(shapely.union_all(strips)).simplify(0.3 * depth)
        inner = shapely.transform(scaled if inner.is_empty else inner, lambda xy: xy * extent)
        return cls._of(
            [np.array(ring.coords[:-1]) for ring in shapely.get_rings(shapely.get_parts(inner))], inner, patch
        )

    @classmethod
    def _of(cls, rings: list[np.ndarray], area: shapely.Geometry, patch: Patch) -> Route:
        return cls(rings, area, [Tour.over(part, patch.seed.place) for part in shapely.get_parts(area)])

    def is_clear(self, start: Point) -> bool:
        """Whether the full equations keep every limit, and a solution, all along the paths and in no hole between."""
        if (verdict := self._by_tours(start)) is not None:
            return verdict
        scales = Scales(start, 1.0)
        vertices: list[Vertex] = []
        try:
            for ring in self.rings:
                first = int(np.hypot(*(scales.unwhitening @ (ring - start.place).T)).argmin())
                # The way there may leave a region that is not convex.
                ray = move(start, ring[first], scales, limits=False)
                if ray.boundary or least_margin(ray.end) < 0:
                    return False
                for place in np.roll(ring, -1 - first, axis=0):
                    ray = move(ray.end, place, scales)
                    if ray.boundary:
                        return False
                    vertices += [edge.end for edge in ray.edges]
            # A descent may also leave the area, and end on the outer boundary.
            hits = probe_for_holes(vertices, [], self.area, start, scales)
            return not any(shapely.intersects_xy(self.area, *hit.end.place) for hit in hits)
        except Lost:
            return False

    def _by_tours(self, start: Point) -> bool | None:
        """Whether the tours find the route clear; None if the walker must decide."""
        manifold = cast(GridManifold, start.manifold)
        batch, directions = (
            Batch(manifold.equations, start),
            np.array([one.values for one in manifold.equations.directions]),
        )
        for tour in self.tours:
            first = batch.solve(tour.places[:1] @ directions, completes=False)
            is_clear, is_broken = tour.walk(
                first, Thresholds(cast(Sequence[Threshold], manifold.limits)), directions, np.ones((1, 2))
            )
            if not is_clear[0]:
                return False if is_broken[0] else None
        return True


def linear_reach(point: Point, moves: Sequence[np.ndarray]) -> np.ndarray:
    """For each move in the plane, which share of it would use up a margin, were all linear."""
    manifold = point.manifold
    limits = ~manifold.seams
    slopes = np.array([manifold.slopes(point.state, lift)[limits] for lift in point.lifts])
    rates = -np.array(moves) @ slopes / np.maximum(manifold.margins(point.state)[limits], 1e-12)
    # The angles' and voltages' own rate stands in for collapse.
    strides = [manifold.stride(point.z, lift) for lift in np.array(moves) @ point.lifts]
    return 1 / np.maximum(np.maximum(rates.max(axis=1, initial=0.0), strides), 1e-12)


def with_fewer_corners(corners: np.ndarray, most_growth: float, fewest: int = FEWEST_CORNERS) -> np.ndarray:
    """Drop sides of a convex polygon by extending their neighbours, those that add the least area first."""
    points = corners.copy().view(complex).ravel()
    while len(points) > fewest:
        sides = np.roll(points, -1) - points
        before, after = np.roll(sides, 1), np.roll(sides, -1)
        turns = (before.conj() * after).imag
        with np.errstate(all="ignore"):
            extensions = before * (sides.conj() * after).imag / turns
        growths = np.where(turns > 0, np.abs((extensions.conj() * sides).imag) / 2, np.inf)
        side = int(growths.argmin())
        if growths[side] > most_growth:
            break
        points[side] += extensions[side]
        points = np.delete(points, (side + 1) % len(points))
    return np.column_stack([points.real, points.imag])
