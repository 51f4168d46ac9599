"""Closed curves: from the end of a ray round the region, until the curve comes back."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._continuation.chains import edge_until, follow
from pandapower_vfb._continuation.edge import Edge
from pandapower_vfb._continuation.failures import Lost, Overlap, Stalled
from pandapower_vfb._continuation.gauge import Gauge
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._continuation.walker import Course, Walker

MOST_HOPS = 40
HOP_SHARE = 0.3  # of the tolerance: how far beside a tip the next ray is aimed
CORNER_SHARE = 1.5  # of the tolerance: a ray that ends this near the tip has found a plain corner


def trace_loop(ray: Ray, seed: Point, gauge: Gauge) -> list[Edge]:
    """The closed boundary on which a ray ended, with the inside on its left.

    A curve of collapse may end in a *tip*: a cusp, or a corner where two modes of collapse meet. Beyond it the curve
    leaves the operating sheet, so a ray just past the tip finds the next one.
    """
    walker = walker_from(ray, gauge)
    start = walker.node
    edges: list[Edge] = []
    try:
        for _ in range(MOST_HOPS):
            try:
                follow(walker, edges, start)
                return edges
            except Stalled:
                if not walker.node.is_collapse:
                    raise
            tip = walker.node
            angle = gauge.angle(tip.place - seed.place) + hop_angle(tip.place - seed.place, gauge)
            walker = walker_from(cast(seed, gauge.direction(angle), gauge), gauge)
            is_corner = gauge.share(walker.node.place - tip.place) < CORNER_SHARE * gauge.tolerance
            if not is_corner or any(edge_until(edge, walker.node) for edge in edges):
                break
            edges.append(Edge(tip, walker.node, 0.0, gap=True))
        raise Overlap("curves of collapse overlap", walker.node.place)
    except Lost as lost:
        lost.edges = edges
        raise


def walker_from(ray: Ray, gauge: Gauge, sense: int = 1) -> Walker:
    assert ray.boundary is not None
    gauge.include(ray.end.place)
    # The ray's steps are the only measure of the region's size in the state.
    radius = 0.3 * gauge.caution * sum(edge.length for edge in ray.edges)
    return Walker(ray.end, ray.boundary, gauge, Course(sense=sense), radius)


def hop_angle(sight: np.ndarray, gauge: Gauge) -> float:
    """The angle that moves the end of a ray sideways by a small share of the tolerance."""
    sideways = gauge.direction(gauge.angle(sight) + np.pi / 2) * np.hypot(*(gauge.unwhitening @ sight))
    return min(HOP_SHARE * gauge.tolerance / gauge.share(sideways), 0.01)
