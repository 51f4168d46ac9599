"""The connected region around a point: its loops, audited by rays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import shapely

from pandapower_vfb._continuation.chains import edge_until
from pandapower_vfb._continuation.edge import Edge, places
from pandapower_vfb._continuation.failures import Lost, Overlap, TooLong
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._region.audit import doubtful_directions, near_misses
from pandapower_vfb._region.holes import probe_for_holes
from pandapower_vfb._region.loops import trace_loop, walker_from
from pandapower_vfb._region.refine import is_outer, polygon_of, refine, untangle
from pandapower_vfb._region.sectors import trace_sectors
from pandapower_vfb._region.shadows import look_behind

RAYS = 4
FIRST_ANGLE = 0.6180339887  # radians; no axis or diagonal, where symmetric grids have their corners
CAUTIONS = (1.0, 0.35, 0.1)
AUDIT_SHARE = 1.5  # of the tolerance
MOST_AUDITS = 8
MOST_LOOPS = 50


@dataclass(frozen=True)
class Patch:
    """A connected region. The first loop is the outer one; the others are holes."""

    loops: list[list[Edge]]
    polygon: shapely.Polygon
    seed: Point
    audit_rays: int
    shadows: int = 0
    """How many straight gaps cut off what lies behind a fold."""
    fallbacks: Counter[str] = field(default_factory=Counter)
    """How often the trace left its ordinary course, by the name under which ``stats`` reports it."""


def trace_patch(seed: Point, tolerance: float) -> Patch:
    """Trace the region around a point that keeps every limit. A failure is tried again with shorter steps."""
    failures = []
    for attempt, caution in enumerate(CAUTIONS):
        survey = _Survey(seed, Scales(seed, tolerance, caution), FIRST_ANGLE * (attempt + 1))
        for way in (survey.by_loops, survey.by_sectors):
            try:
                return way()
            except TooLong:
                raise
            except Lost as lost:
                failures.append(lost)
            if not survey.meets_collapse(failures[-1]):
                break
    raise max(failures, key=lambda lost: len(lost.edges))


class _Survey:
    def __init__(self, seed: Point, scales: Scales, first_angle: float) -> None:
        self.seed, self.scales, self.first_angle = seed, scales, first_angle
        self.loops: list[list[Edge]] = []
        self.rays: list[Ray] = []

    def by_loops(self) -> Patch:
        seed, scales = self.seed, self.scales
        self._audit(self._fan(RAYS, self.first_angle))
        for rays in self._further_rays():
            self._audit(rays)
        for _ in range(MOST_LOOPS):
            polygon, known = self._polygon(), len(self.loops)
            vertices = [edge.end for chain in (*self.loops, *(ray.edges for ray in self.rays)) for edge in chain]
            self._audit(probe_for_holes(vertices, polygon, seed, scales))
            if len(self.loops) == known:
                self._check_rays_stay_inside(polygon)
                return Patch(self.loops, polygon, seed, len(self.rays))
        raise TooLong(f"the region has more than {MOST_LOOPS} holes", seed.place, self.loops[0])

    def by_sectors(self) -> Patch:
        # A lost loop may have reached far beyond what rays see, and must not set the scale of their gaps.
        seed = self.seed
        scales = self.scales = Scales(seed, self.scales.tolerance, self.scales.caution)
        self.rays = self._rays_from_seed()
        for ray in self.rays:
            scales.include(ray.end.place)
        for _ in range(MOST_AUDITS):
            loop = trace_sectors(self.rays, self.loops[0] if self.loops else [], seed, scales)
            self.loops = [refine(loop, scales.extent, scales.tolerance)]
            polygon = self._polygon()
            vertices = [edge.end for edge in self.loops[0]]
            if probe_for_holes(vertices, polygon, seed, scales):
                break
            for rays in self._further_rays():
                self.rays += rays
                if not all(map(self._is_known, rays)):
                    break
            else:
                loops, shadows = look_behind(self.loops[0], self.rays, seed, scales)
                return Patch(loops, polygon_of(loops), seed, len(self.rays), shadows)
        raise Lost("a ray ends off the traced curve", seed.place, self.loops[0])

    def meets_collapse(self, failure: Lost) -> bool:
        edges = [*failure.edges, *(edge for loop in self.loops for edge in loop)]
        return isinstance(failure, Overlap) or any(edge.on_collapse for edge in edges)

    def _fan(self, count: int, first: float) -> list[Ray]:
        return [
            cast(self.seed, self.scales.direction(first + 2 * np.pi * k / count), self.scales) for k in range(count)
        ]

    def _further_rays(self) -> Iterator[list[Ray]]:
        """Each round is aimed by those before it, which the caller adds to ``rays``."""
        seed, scales = self.seed, self.scales
        yield [cast(seed, direction, scales) for direction in self._doubtful_directions()]
        for _ in range(MOST_AUDITS):
            if not (directions := near_misses(self._rays_from_seed(), seed, scales)):
                return
            yield [cast(seed, direction, scales) for direction in directions]

    def _rays_from_seed(self) -> list[Ray]:
        return [ray for ray in self.rays if ray.edges and ray.edges[0].start.z is self.seed.z]

    def _audit(self, rays: list[Ray]) -> None:
        """Each ray must end on a known loop. Where one does not, it has found another."""
        self.rays += rays
        for ray in rays:
            self.scales.include(ray.end.place)
        if not self.scales.extent.all():
            raise Lost("the region has no area", self.seed.place)
        for ray in rays:
            if not self._is_known(ray):
                self._add(trace_loop(ray, self.seed, self.scales))

    def _is_known(self, ray: Ray) -> bool:
        """Nearness in the plane is not enough: a region may be thinner than the tolerance."""
        if not self.loops:
            return False
        scales, vertex = self.scales, walker_from(ray, self.scales).vertex
        edges = [edge for loop in self.loops for edge in loop]
        ends = np.array([(edge.start.place, edge.end.place) for edge in edges]) / scales.extent
        distances = shapely.distance(shapely.linestrings(ends), shapely.Point(vertex.place / scales.extent))
        near = np.flatnonzero(distances < AUDIT_SHARE * scales.tolerance)
        if any(edges[row].gap or edge_until(edges[row], vertex) for row in near):
            return True
        # Curves of collapse that differ by less than the tolerance count as one, if they face the same way.
        is_alike = (ends[near, 1] - ends[near, 0]) @ (vertex.velocity / scales.extent) > 0
        return vertex.is_collapse and any(edges[row].on_collapse for row in near[is_alike])

    def _add(self, loop: list[Edge]) -> None:
        outer = is_outer(loop)
        if outer and self.loops and is_outer(self.loops[0]):
            raise Lost("a ray ends off the traced curve", loop[0].start.place, self.loops[0])
        for edge in loop:
            self.scales.include(edge.start.place)
        self.loops.insert(0 if outer else len(self.loops), refine(loop, self.scales.extent, self.scales.tolerance))

    def _doubtful_directions(self) -> list[np.ndarray]:
        if not is_outer(self.loops[0]):
            return [self.seed.place - places(self.loops[0]).mean(axis=0)]
        return doubtful_directions(self.loops[0], self.rays, self.seed, self.scales)

    def _polygon(self) -> shapely.Polygon:
        if not is_outer(self.loops[0]):
            raise Lost("no ray meets the outer boundary", self.seed.place, self.loops[0])
        self.loops = untangle(self.loops, self.seed.place, self.scales.extent)
        return polygon_of(self.loops)

    def _check_rays_stay_inside(self, polygon: shapely.Polygon) -> None:
        extent = self.scales.extent
        passed = np.array([edge.end.place for ray in self.rays for edge in ray.edges]).reshape(-1, 2)
        distances = shapely.distance(
            shapely.transform(polygon, lambda xy: xy / extent), shapely.points(passed / extent)
        )
        if distances.max(initial=0.0) > AUDIT_SHARE * self.scales.tolerance:
            raise Lost("a ray passes through the traced curve", passed[distances.argmax()], self.loops[0])
