"""The connected region around a point: its loops, audited by rays."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import shapely

from pandapower_vfb._tracer.edge import Edge, places
from pandapower_vfb._tracer.failures import Lost, TooLong
from pandapower_vfb._tracer.gauge import Gauge
from pandapower_vfb._tracer.holes import probe_for_holes
from pandapower_vfb._tracer.loops import trace_loop
from pandapower_vfb._tracer.point import Point
from pandapower_vfb._tracer.rays import Ray, cast
from pandapower_vfb._tracer.refine import is_outer, polygon_of, refine, untangle

RAYS = 4
FIRST_ANGLE = 0.6180339887  # radians; no axis or diagonal, where symmetric grids have their corners
CAUTIONS = (1.0, 0.35, 0.1)
AUDIT_SHARE = 1.5  # of the tolerance
HOLLOW_SHARE = 0.02  # of the tolerance
MOST_LOOPS = 50


@dataclass(frozen=True)
class Patch:
    """A connected region. The first loop is the outer one; the others are holes."""

    loops: list[list[Edge]]
    polygon: shapely.Polygon
    seed: Point
    audit_rays: int


def trace_patch(seed: Point, tolerance: float) -> Patch:
    """Trace the region around a point that keeps every limit. A failure is tried again with shorter steps."""
    failures = []
    for attempt, caution in enumerate(CAUTIONS):
        try:
            return _Survey(seed, Gauge(seed, tolerance, caution)).run(FIRST_ANGLE * (attempt + 1))
        except TooLong:
            raise
        except Lost as lost:
            failures.append(lost)
    raise max(failures, key=lambda lost: len(lost.edges))


class _Survey:
    def __init__(self, seed: Point, gauge: Gauge) -> None:
        self.seed, self.gauge = seed, gauge
        self.loops: list[list[Edge]] = []
        self.rays: list[Ray] = []

    def run(self, first_angle: float) -> Patch:
        seed, gauge = self.seed, self.gauge
        self._audit([cast(seed, gauge.direction(first_angle + 2 * np.pi * k / RAYS), gauge) for k in range(RAYS)])
        self._audit([cast(seed, direction, gauge) for direction in self._doubtful_directions()])
        for _ in range(MOST_LOOPS):
            polygon, known = self._polygon(), len(self.loops)
            nodes = [edge.end for chain in (*self.loops, *(ray.edges for ray in self.rays)) for edge in chain]
            self._audit(probe_for_holes(nodes, polygon, seed, gauge))
            if len(self.loops) == known:
                self._check_rays_stay_inside(polygon)
                return Patch(self.loops, polygon, seed, len(self.rays))
        raise TooLong(f"the region has more than {MOST_LOOPS} holes", seed.place, self.loops[0])

    def _audit(self, rays: list[Ray]) -> None:
        """Each ray must end on a known loop. Where one does not, it has found another."""
        gauge = self.gauge
        self.rays += rays
        for ray in rays:
            gauge.include(ray.end.place)
        if not gauge.extent.all():
            raise Lost("the region has no area", self.seed.place)
        for ray in rays:
            end = shapely.Point(ray.end.place / gauge.extent)
            lines = [shapely.LineString(places(loop) / gauge.extent) for loop in self.loops]
            if not any(line.distance(end) < AUDIT_SHARE * gauge.tolerance for line in lines):
                self._add(ray)

    def _add(self, ray: Ray) -> None:
        known = self.loops[0] if self.loops and is_outer(self.loops[0]) else []
        loop, replaces = trace_loop(ray, self.seed, self.gauge, known)
        if replaces:
            del self.loops[0]
        outer = is_outer(loop)
        if outer and self.loops and is_outer(self.loops[0]):
            raise Lost("a ray ends off the traced curve", loop[0].start.place, self.loops[0])
        for edge in loop:
            self.gauge.include(edge.start.place)
        self.loops.insert(0 if outer else len(self.loops), refine(loop, self.gauge.extent, self.gauge.tolerance))

    def _doubtful_directions(self) -> list[np.ndarray]:
        """Towards the middle of each long stretch of collapse that no ray has met: those are what can go astray."""
        gauge, origin = self.gauge, self.seed.place
        if not is_outer(self.loops[0]):
            return [origin - places(self.loops[0]).mean(axis=0)]
        ends = np.array([ray.end.place for ray in self.rays])
        folds = np.array([edge.start.place for edge in self.loops[0] if edge.on_collapse]).reshape(-1, 2)
        directions = [place - origin for place in self._hollows()]
        for _ in range(RAYS if len(folds) else 0):
            distances = np.linalg.norm((folds[:, None] - ends) / gauge.extent, axis=2).min(axis=1)
            if distances.max() < 0.4:
                break
            farthest = int(distances.argmax())
            ends = np.vstack([ends, folds[farthest]])
            # Beside the vertex, which may be the tip of a corner.
            directions.append(gauge.direction(gauge.angle(folds[farthest] - origin) + 0.05))
        return directions

    def _hollows(self) -> list[np.ndarray]:
        """The deepest place of each concave stretch of a fold. Such stretches tend to lie behind another fold."""
        depths = [edge.intrusion(self.gauge.extent) if edge.on_collapse else 0.0 for edge in self.loops[0]]
        runs = groupby(range(len(depths)), lambda row: depths[row] > HOLLOW_SHARE * self.gauge.tolerance)
        deepest = sorted(
            (max(rows, key=depths.__getitem__) for is_hollow, rows in runs if is_hollow), key=depths.__getitem__
        )
        return [self.loops[0][row].outline().mean(axis=0) for row in deepest[-RAYS:]]

    def _polygon(self) -> shapely.Polygon:
        if not is_outer(self.loops[0]):
            raise Lost("no ray meets the outer boundary", self.seed.place, self.loops[0])
        self.loops = untangle(self.loops, self.seed.place, self.gauge.extent)
        return polygon_of(self.loops)

    def _check_rays_stay_inside(self, polygon: shapely.Polygon) -> None:
        extent = self.gauge.extent
        passed = np.array([edge.end.place for ray in self.rays for edge in ray.edges]).reshape(-1, 2)
        distances = shapely.distance(
            shapely.transform(polygon, lambda xy: xy / extent), shapely.points(passed / extent)
        )
        if distances.max(initial=0.0) > AUDIT_SHARE * self.gauge.tolerance:
            raise Lost("a ray passes through the traced curve", passed[distances.argmax()], self.loops[0])
