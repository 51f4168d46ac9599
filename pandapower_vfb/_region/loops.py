"""Closed curves: from the end of a ray round the region, until the curve comes back."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._continuation.chains import edge_until, follow
from pandapower_vfb._continuation.edge import Edge
from pandapower_vfb._continuation.failures import Lost, Overlap, Stalled
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._continuation.walker import Course, Walker

MOST_HOPS = 40
HOP_SHARE = 0.3  # of the tolerance: how far beside a tip the next ray is aimed
CORNER_SHARE = 1.5  # of the tolerance: a ray that ends this near the tip has found a plain corner


def trace_loop(ray: Ray, seed: Point, scales: Scales) -> list[Edge]:
    """The closed boundary on which a ray ended, with the inside on its left.

    A curve of collapse may end in a *tip*: a cusp, or a corner where two modes of collapse meet. Beyond it the curve
    leaves the operating sheet, so a ray just past the tip finds the next one.
    """
    walker = walker_from(ray, scales)
    start = walker.vertex
    edges: list[Edge] = []
    try:
        for _ in range(MOST_HOPS):
            try:
                follow(walker, edges, start)
                return edges
            except Stalled:
                if not walker.vertex.is_collapse:
                    raise
            tip = walker.vertex
            angle = scales.angle(tip.place - seed.place) + hop_angle(tip.place - seed.place, scales)
            walker = walker_from(cast(seed, scales.direction(angle), scales), scales)
            is_corner = scales.share(walker.vertex.place - tip.place) < CORNER_SHARE * scales.tolerance
            if not is_corner or any(edge_until(edge, walker.vertex) for edge in edges):
                break
            edges.append(Edge(tip, walker.vertex, 0.0, gap=True))
        raise Overlap("curves of collapse overlap", walker.vertex.place)
    except Lost as lost:
        lost.edges = edges
        raise


def walker_from(ray: Ray, scales: Scales, sense: int = 1) -> Walker:
    assert ray.boundary is not None
    scales.include(ray.end.place)
    # The ray's steps are the only measure of the region's size in the state.
    radius = 0.3 * scales.caution * sum(edge.length for edge in ray.edges)
    return Walker(ray.end, ray.boundary, scales, Course(sense=sense), radius)


def hop_angle(sight: np.ndarray, scales: Scales) -> float:
    """The angle that moves the end of a ray sideways by a small share of the tolerance."""
    sideways = scales.direction(scales.angle(sight) + np.pi / 2) * np.hypot(*(scales.unwhitening @ sight))
    return min(HOP_SHARE * scales.tolerance / scales.share(sideways), 0.01)
