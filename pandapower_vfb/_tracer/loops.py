"""Closed curves: from the end of a ray round the region, with hops where a fold ends.

A fold ends at a cusp, or where two modes of collapse meet. Beyond that *tip* it leaves the operating sheet, so a ray
from the seed just past the tip finds the next curve. Where two curves overlap as seen from the seed, the one that rays
meet is kept, and a straight gap along the ray leads from its tip to the other.
"""

from __future__ import annotations

import numpy as np
import shapely

from pandapower_vfb._tracer.chains import backwards, cut, follow
from pandapower_vfb._tracer.edge import FRACTIONS, Edge, Node
from pandapower_vfb._tracer.failures import Lost, Rejected, Stalled
from pandapower_vfb._tracer.gauge import Gauge
from pandapower_vfb._tracer.point import Point
from pandapower_vfb._tracer.rays import Ray, cast
from pandapower_vfb._tracer.walker import Course, Walker

MOST_HOPS = 40
HOP_SHARE = 0.3  # of the tolerance: how far beside a tip the next ray is aimed
CORNER_SHARE = 1.5  # of the tolerance: a ray that ends this near the tip has found a plain corner


def trace_loop(ray: Ray, seed: Point, gauge: Gauge, known: list[Edge]) -> tuple[list[Edge], bool]:
    """The closed boundary on which a ray ended, with the inside on its left, and whether it replaces the known one."""
    lead, loop = _Run(seed, gauge, +1).until_joined(ray, known)
    if not lead or (loop is not known and cut(loop, lead[0].start)):
        return loop, False
    # The curve ran into a loop without coming back, so it stands in front of a part of that loop.
    backward = backwards(loop)
    back, reached = _Run(seed, gauge, -1).until_joined(ray, backward)
    after, before = cut(loop, lead[-1].end) or ([], loop), None
    if reached is backward:
        before = cut([*after[1], *after[0]], back[-1].end.reversed())
    if before is None:
        raise Lost("two curves of collapse cannot be joined", ray.end.place, lead)
    return [*before[0], *backwards(back), *lead], loop is known


def walker_from(ray: Ray, gauge: Gauge, course: Course) -> Walker:
    assert ray.boundary is not None
    # The ray's steps are the only measure of the region's size in the state.
    radius = 0.3 * gauge.caution * sum(edge.length for edge in ray.edges)
    return Walker(ray.end, ray.boundary, gauge, course, radius)


class _Run:
    def __init__(self, seed: Point, gauge: Gauge, sense: int) -> None:
        self.seed, self.gauge, self.sense = seed, gauge, sense
        self.edges: list[Edge] = []

    def until_joined(self, ray: Ray, known: list[Edge]) -> tuple[list[Edge], list[Edge]]:
        """Go on to the known loop, or round one of its own. Returns the edges that lead there, and the loop."""
        walker = self._walker(ray)
        stops = [walker.node]
        try:
            for _ in range(MOST_HOPS):
                try:
                    stop = follow(walker, self.edges, stops)
                except Stalled:
                    if not walker.node.is_collapse:
                        raise
                else:
                    first = next((row for row, edge in enumerate(self.edges) if edge.start.z is stop.z), 0)
                    return self.edges[:first], self.edges[first:]
                walker = self._hop(walker.node)
                if cut(known, walker.node):
                    return self.edges, known
                gap = max(row for row, edge in enumerate(self.edges) if edge.gap)
                if lap := cut(self.edges[:gap], walker.node):
                    return lap[0], lap[1] + self.edges[gap:]
                stops = [stop for stop in stops if any(edge.start.z is stop.z for edge in self.edges)] + [walker.node]
            raise Lost("the curve of collapse does not close", walker.node.place)
        except Lost as lost:
            lost.edges = self.edges
            raise

    def _walker(self, ray: Ray, sense: int = 1) -> Walker:
        return walker_from(ray, self.gauge, Course(sense=sense * self.sense))

    def _hop(self, tip: Node) -> Walker:
        tip = self._last_seen(self.edges, tip, self.sense)
        ahead = self._ray_beside(tip, +1)
        walker = self._walker(ahead)
        is_corner = self.gauge.share(ahead.end.place - tip.place) < CORNER_SHARE * self.gauge.tolerance
        if is_corner or not self.edges or self._is_traced(self._ray_beside(tip, -1).end.place):
            self.edges.append(Edge(tip, walker.node, 0.0, gap=True))
            return walker
        # The tip is hidden behind the next curve, which therefore starts earlier.
        overlap: list[Edge] = []
        back = self._walker(ahead, -1)
        try:
            follow(back, overlap, [back.node])
        except Stalled:
            tip = self._last_seen(overlap, back.node, -self.sense).reversed()
            node = self._walker(self._ray_beside(tip, -1)).node
            if parts := cut(self.edges, node):
                self.edges[:] = [*parts[0], Edge(node, tip, 0.0, gap=True), *backwards(overlap)]
                return walker
        raise Lost("two curves of collapse cannot be joined", tip.place)

    def _last_seen(self, edges: list[Edge], tip: Node, sense: int) -> Node:
        """Drop the end of a fold that curls back behind itself before its tip, and return the new tip."""

        def advance(node: Node) -> float:
            (x, y), (dx, dy) = node.place - self.seed.place, node.tangent[-2:]
            return sense * (x * dy - y * dx)

        keep = len(edges)
        while keep and edges[keep - 1].on_collapse and advance(edges[keep - 1].start) < 0:
            keep -= 1
        if not keep or not edges[keep - 1].on_collapse:
            return tip
        if advance(edges[keep - 1].end) >= 0:
            del edges[keep:]
            return edges[-1].end
        edge = edges[keep - 1]
        sights = ((edge.outline() - self.seed.place) / self.gauge.extent).view(complex).ravel()
        fraction = np.clip(FRACTIONS[(sense * np.angle(sights / sights[0])).argmax()], 0.03, 0.97)
        try:
            edges[keep - 1 :] = [Edge.between(edge.start, edge.node_at(fraction))]
        except Rejected:
            del edges[keep:]
        return edges[-1].end

    def _ray_beside(self, tip: Node, side: int) -> Ray:
        gauge, direction = self.gauge, tip.place - self.seed.place
        sideways = gauge.direction(gauge.angle(direction) + side * self.sense * np.pi / 2)
        ray = cast(self.seed, direction + sideways * (HOP_SHARE * gauge.tolerance / gauge.share(sideways)), gauge)
        gauge.include(ray.end.place)
        return ray

    def _is_traced(self, place: np.ndarray) -> bool:
        extent = self.gauge.extent
        outline = np.concatenate([edge.outline() for edge in self.edges])
        return shapely.LineString(outline / extent).distance(shapely.Point(place / extent)) < self.gauge.tolerance
