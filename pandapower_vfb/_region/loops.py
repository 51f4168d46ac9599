"""The closed curves that bound the sheet, followed in the full state, where a cusp is a point like any other."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np

from pandapower_vfb._continuation import chains
from pandapower_vfb._continuation.chains import edge_until
from pandapower_vfb._continuation.conditions import Sphere
from pandapower_vfb._continuation.edge import Edge
from pandapower_vfb._continuation.failures import Lost, Stalled, TooLong
from pandapower_vfb._continuation.rays import Ray
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._continuation.walker import Course, Walker

MOST_DETOURS = 40
MOST_DETOUR_STEPS = 100
MOST_CUSPS = 200
FIRST_MARK = 128  # edges
SMALLEST_DETOUR = 1e-5  # in strides


def trace_loop(ray: Ray, scales: Scales) -> list[Edge]:
    """The closed boundary on which a ray ended, with the sheet on its left. Its gaps are detours."""
    walker = walker_from(ray, scales)
    edges: list[Edge] = []
    try:
        for _ in range(MOST_DETOURS):
            try:
                return _welded(_until_closed(walker, edges))
            except Stalled:
                if onward := _detour(walker):
                    edges.append(Edge(walker.vertex, onward.vertex, 0.0, gap=True))
                    walker = onward
                else:  # get closer first
                    walker.radius, walker.negligible = walker.radius / 2, walker.negligible / 4
        raise Lost("the curve has singular points with no way round", walker.vertex.place)
    except Lost as lost:
        lost.edges = edges
        raise


def walker_from(ray: Ray, scales: Scales) -> Walker:
    assert ray.boundary is not None
    scales.include(ray.end.place)
    # The ray's steps are the only measure of the region's size in the state.
    radius = 0.3 * scales.caution * sum(edge.length for edge in ray.edges)
    return Walker(ray.end, ray.boundary, scales, Course(), radius)


def _until_closed(walker: Walker, edges: list[Edge]) -> list[Edge]:
    """Add edges until the curve passes a vertex for the second time, and return the cycle."""
    cusps = 0
    for edge, _ in walker:
        if not edge:
            continue
        # A detour may skip the start. A second mark that moves on ever more rarely finds any cycle (Brent's method).
        moving = [2 ** (len(edges).bit_length() - 1) - 2] if len(edges) > FIRST_MARK else []
        for mark in [0, *moving] if len(edges) > 1 else []:
            if closing := edge_until(edge, edges[mark].start):
                return [*edges[mark:], closing]
        edges.append(edge)
        cusps += edge.start.velocity @ edge.end.velocity < 0
        if cusps > MOST_CUSPS:
            raise Lost("the sheet has too many layers", edge.end.place)
        if len(edges) > chains.MOST_VERTICES:
            break
    raise TooLong(f"the curve has not closed after {chains.MOST_VERTICES:,} vertices", walker.vertex.place)


def _welded(loop: list[Edge]) -> list[Edge]:
    """Corners are solved for from both sides, which differ by rounding. Polygons need them equal."""
    ends = [edge.start.place for edge in (*loop[1:], loop[0])]
    return [
        edge if (edge.end.place == end).all() else replace(edge, end=edge.end.moved_to(end))
        for edge, end in zip(loop, ends, strict=True)
    ]


def _detour(walker: Walker) -> Walker | None:
    """Go round a small ball of the state that holds what stalled a walk, up to the boundary on its other side.

    Mostly that is a point where two modes of collapse meet, and J loses two ranks. Gives None if the way round
    fails, or strays further in the plane than the tolerance.
    """
    vertex, scales = walker.vertex, walker.scales
    radius = max(walker.radius, SMALLEST_DETOUR / vertex.manifold.stride(vertex.z, vertex.tangent))
    ball = Sphere(vertex.z + radius * vertex.tangent, radius)
    try:
        around = Walker(walker.point, ball.linearize(walker.point), scales, Course(), radius / 3)
        for edge, _ in islice(around, MOST_DETOUR_STEPS):
            if edge and scales.share(edge.end.place - vertex.place) > scales.tolerance:
                return None
    except Lost:
        return None
    is_round = around.point is not walker.point and not isinstance(around.vertex.condition, Sphere)
    return Walker(around.point, around.row, scales, Course(), radius) if is_round else None


def is_outer(loop: list[Edge]) -> bool:
    """Whether a loop's signed area in the plane is positive."""
    x, y = (np.concatenate([edge.outline for edge in loop]) - loop[0].start.place).T
    return bool(x[:-1] @ y[1:] > x[1:] @ y[:-1])
