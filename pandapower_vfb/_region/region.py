"""The region around a seed: the projection of the sheet of solutions that paths from it reach within the limits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import shapely

from pandapower_vfb._continuation.chains import edge_until
from pandapower_vfb._continuation.conditions import Condition, Vanishing
from pandapower_vfb._continuation.edge import Edge, places
from pandapower_vfb._continuation.failures import Lost, TooLong
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._continuation.scales import LEAST_MAGNITUDE, Scales
from pandapower_vfb._region.audit import across_hidden, beside_near_misses, towards_collapse
from pandapower_vfb._region.holes import probe_for_holes
from pandapower_vfb._region.loops import is_outer, trace_loop, walker_from
from pandapower_vfb._region.projection import Loops, Projection, polygon_of
from pandapower_vfb._region.refine import ALLOWED_SHARE, refine
from pandapower_vfb._region.sight import edges_in_sight, part_in_sight

RAYS = 4
FIRST_ANGLE = 0.6180339887  # radians; no axis or diagonal, where symmetric grids have their corners
CAUTIONS = (1.0, 0.35, 0.1)
MOST_NEAR_MISS_ROUNDS = 8
MOST_LOOPS = 50
FLOOR = 0.2  # nearer to zero, hidden layers fold ever more, and have holes that are ever harder to find
CUT_AT_FLOOR, BY_RAYS_ALONE, SAMPLED_LAYERS = "layers cut at the floor", "traced by rays alone", "hidden layers sampled"


class _FloorInSight(Exception):
    """Raised where the voltage floor would cut off more than hidden layers."""


@dataclass(frozen=True)
class Patch:
    """A connected region. The first loop is the outer one; the others are holes, and slits along inner folds."""

    loops: Loops
    polygon: shapely.Polygon
    seed: Point
    audit_rays: int
    fallbacks: Counter[str]
    """How often the trace left its ordinary course, by the words in which ``stats`` report it."""


def trace_patch(seed: Point, tolerance: float, by_rays: bool = False) -> Patch:
    """Trace the region around a point that keeps every limit.

    A failure is tried again with shorter steps and other rays. The last resort is the part that rays alone reach.
    """
    failures: list[Lost] = []
    known: list[Ray] = []
    for attempt, caution in enumerate(() if by_rays else CAUTIONS):
        try:
            for floor in (FLOOR, LEAST_MAGNITUDE):
                survey = _Survey(seed, Scales(seed, tolerance, caution, floor))
                with suppress(_FloorInSight):
                    loops = survey.outline(FIRST_ANGLE * (attempt + 1))
                    break
        except TooLong:
            raise
        except Lost as lost:
            failures, known = [*failures, lost], survey.rays
            continue
        edges = [edge for loop in survey.loops for edge in loop]
        fallbacks = Counter({"singular points skirted": sum(edge.gap for edge in edges), "traces repeated": attempt})
        fallbacks[CUT_AT_FLOOR] = int(survey.is_cut(edge.start.condition for edge in edges))
        fallbacks[SAMPLED_LAYERS] = int(survey.has_slit)
        return Patch(loops, polygon_of(loops), seed, len(survey.rays), +fallbacks)
    try:
        loop = part_in_sight(seed, Scales(seed, tolerance), [ray.end.place for ray in known])
    except Lost as last:
        raise max([*failures, last], key=lambda lost: len(lost.edges)) from None
    fallbacks = +Counter({"traces repeated": len(failures[1:]), BY_RAYS_ALONE: 1})
    return Patch([loop], polygon_of([loop]), seed, len(loop), fallbacks)


class _Survey:
    """Finds the sheet's loops by rays. Each ray must end on a known loop, or else has found another."""

    def __init__(self, seed: Point, scales: Scales) -> None:
        self.seed, self.scales = seed, scales
        self.loops: Loops = []
        self.rays: list[Ray] = []
        self.hidden: list[Edge] = []
        """The edges that no straight move from the seed meets, where the sheet covers a place twice."""
        self.has_slit = False

    def outline(self, first_angle: float) -> Loops:
        seed, scales = self.seed, self.scales
        if seed.z[seed.manifold.magnitudes].min(initial=1.0) <= scales.floor == FLOOR:
            raise _FloorInSight
        self._shoot(*(scales.direction(first_angle + 2 * np.pi * number / RAYS) for number in range(RAYS)))
        if not is_outer(self.loops[0]):
            self._shoot(seed.place - places(self.loops[0]).mean(axis=0))
        if not is_outer(self.loops[0]):
            raise Lost("no ray meets the outer boundary", seed.place, self.loops[0])
        self._shoot(*towards_collapse(self.loops[0], self.rays, seed, scales))
        for _ in range(MOST_NEAR_MISS_ROUNDS):
            if not self._shoot(*beside_near_misses(self.rays, seed, scales)):
                break
        while len(self.loops) <= MOST_LOOPS:
            known, outline = len(self.loops), self._project()
            polygon = polygon_of(outline)
            rim = [edge.end for loop in self.loops for edge in loop]
            inner = [edge.end for ray in self.rays for edge in ray.edges]
            self._audit([*probe_for_holes(rim, inner, polygon, seed, scales), *across_hidden(self.hidden, scales)])
            if len(self.loops) == known:
                self._check_inside(np.array([vertex.place for vertex in (*rim, *inner)]), polygon)
                return outline
        raise TooLong(f"the region has more than {MOST_LOOPS} holes", seed.place, self.loops[0])

    def is_cut(self, conditions: Iterable[Condition]) -> bool:
        return self.scales.floor == FLOOR and any(isinstance(condition, Vanishing) for condition in conditions)

    def _shoot(self, *directions: np.ndarray) -> list[Ray]:
        rays = [cast(self.seed, direction, self.scales) for direction in directions]
        self.rays += rays
        if self.is_cut(ray.boundary.condition for ray in rays if ray.boundary):
            raise _FloorInSight
        return self._audit(rays)

    def _audit(self, rays: list[Ray]) -> list[Ray]:
        scales = self.scales
        for ray in rays:
            scales.include(ray.end.place)
        if not scales.extent.all():
            raise Lost("the region has no area", self.seed.place)
        for ray in rays:
            if self._is_known(ray):
                continue
            loop = refine(trace_loop(ray, self.seed, scales), scales.extent, scales.tolerance)
            samples = [edge.start for edge in loop[len(loop) // 6 :: 1 + len(loop) // 3]]
            if any(edge_until(edge, vertex) for known in self.loops for edge in known for vertex in samples):
                raise Lost("a step has passed over a part of the curve", ray.end.place, self.loops[0])
            is_first = is_outer(loop) and not (self.loops and is_outer(self.loops[0]))
            self.loops.insert(0 if is_first else len(self.loops), loop)
        return rays

    def _is_known(self, ray: Ray) -> bool:
        """Whether a ray ended on a known loop, in the full state: a region may be thinner than the tolerance."""
        if not self.loops:
            return False
        scales, vertex = self.scales, walker_from(ray, self.scales).vertex
        edges = [edge for loop in self.loops for edge in loop]
        ends = Projection(vertex.place, scales.extent).chords(edges)
        near = np.flatnonzero(shapely.dwithin(shapely.linestrings(ends), shapely.Point(0, 0), scales.tolerance))
        if any(edges[row].gap or edge_until(edges[row], vertex) for row in near):
            return True
        # Curves of collapse that differ by less than the tolerance count as one, if they face the same way.
        is_alike = (ends[near, 1] - ends[near, 0]) @ (vertex.velocity / scales.extent) > 0
        return vertex.is_collapse and any(edges[row].on_collapse for row in near[is_alike])

    def _project(self) -> Loops:
        """The outline of the loops that are known so far."""
        plane = Projection(self.seed.place, self.scales.extent)
        loops = self.loops = plane.untangled(self.loops)
        edges, is_simple = [edge for loop in loops for edge in loop], plane.is_simple(loops)
        in_front = edges if is_simple else edges_in_sight(loops, self.seed, lambda way: self._shoot(way)[0])
        if self.is_cut(edge.start.condition for edge in in_front):
            raise _FloorInSight
        if is_simple:
            return loops.copy()
        seen = set(in_front)
        self.hidden = [edge for edge in edges if not edge.gap and edge not in seen]
        area = plane.covered(edges)
        # What the outline already marks within the tolerance needs no slit.
        core = area.buffer(-(1 - ALLOWED_SHARE) * self.scales.tolerance)
        is_inner = shapely.intersects(core, shapely.linestrings(plane.chords(in_front)))
        self.has_slit = bool(is_inner.any())
        if self.has_slit:
            area = plane.slit(area, [edge for edge, inner in zip(in_front, is_inner, strict=True) if inner])
        return plane.loops_of(area, edges)

    def _check_inside(self, solved: np.ndarray, polygon: shapely.Polygon) -> None:
        plane = Projection(self.seed.place, self.scales.extent)
        distances = shapely.distance(shapely.transform(polygon, plane.scaled), shapely.points(plane.scaled(solved)))
        if distances.max() > self.scales.tolerance or not polygon.is_valid:
            raise Lost("a solution lies outside the traced curve", solved[distances.argmax()], self.loops[0])
