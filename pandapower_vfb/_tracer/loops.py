"""Closed curves: from the end of a ray round the region, until the curve comes back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely

from pandapower_vfb._tracer.conditions import Fold, Margin
from pandapower_vfb._tracer.edge import Edge, Node, places
from pandapower_vfb._tracer.failures import Lost, Stalled, TooLong
from pandapower_vfb._tracer.gauge import Gauge
from pandapower_vfb._tracer.point import Point
from pandapower_vfb._tracer.rays import Ray, cast
from pandapower_vfb._tracer.walker import Course, Walker

MOST_VERTICES = 50_000
MOST_HOPS = 40
HOP_SHARE = 0.3  # of the tolerance: how far beside the tip of a fold the next ray is aimed
CLOSING_SHARE = 0.03  # of an edge's length: how far the start may be from its cubic
ON_LIMIT = 1e-6


def trace_loop(ray: Ray, seed: Point, gauge: Gauge) -> list[Edge]:
    """The closed boundary on which a ray ended, with the inside on its left."""
    walker = walker_from(ray, gauge, Course())
    start = walker.node
    edges: list[Edge] = []
    try:
        for _ in range(MOST_HOPS):
            try:
                follow(walker, edges, start)
                return edges
            except Stalled:
                if not isinstance(walker.node.condition, Fold):
                    raise
            walker = _hop(edges, walker.node, seed, gauge)
        raise Lost("the curve of collapse does not close", walker.node.place)
    except Lost as lost:
        lost.edges = edges
        raise


def walker_from(ray: Ray, gauge: Gauge, course: Course) -> Walker:
    assert ray.boundary is not None
    # The ray's steps are the only measure of the region's size in the state.
    radius = 0.3 * gauge.caution * sum(edge.length for edge in ray.edges)
    return Walker(ray.end, ray.boundary, gauge, course, radius)


def follow(walker: Walker, edges: list[Edge], start: Node) -> None:
    """Add edges until the curve comes back to ``start``."""
    for _ in range(2 * MOST_VERTICES):
        edge, met = walker.step()
        if edge and len(edges) > 1 and (closing := edge_until(edge, start)):
            edges.append(closing)
            return
        edges += [edge] if edge else []
        if len(edges) > MOST_VERTICES:
            break
        if met:
            walker.turn(met)
    raise TooLong(f"the curve has not closed after {MOST_VERTICES:,} vertices", walker.node.place)


def edge_until(edge: Edge, node: Node) -> Edge | None:
    """The edge cut short at a node, if it passes that node in the full state and in the same direction."""
    surface, condition = edge.start.surface, edge.start.condition
    reach = np.abs(edge.end.place - edge.start.place) + edge.length * np.abs(edge.start.tangent[-2:])
    if (np.abs(node.place - edge.start.place) > 2 * reach + 1e-6 * reach.max()).any():
        return None
    offset, chord = surface.difference(node.z, edge.start.z), edge.end.z - edge.start.z
    lowered = surface.metric @ chord
    fraction = (offset @ lowered) / (chord @ lowered)
    if not -1e-6 <= fraction <= 1 + 1e-6 or node.tangent @ lowered <= 0:
        return None
    z = edge.start.z + offset
    if surface.length(z - edge.interpolate(fraction)) > CLOSING_SHARE * edge.length:
        return None
    if isinstance(condition, Margin):
        is_same = abs(surface.margin(surface.state(z), condition.index)) < ON_LIMIT
    else:
        is_same = type(condition) is type(node.condition)
    return Edge.between(edge.start, replace(edge.end, z=z, tangent=node.tangent)) if is_same else None


def _hop(edges: list[Edge], tip: Node, seed: Point, gauge: Gauge) -> Walker:
    """Join the tip of a fold to the next curve, which a ray just past the tip finds.

    Where two modes of collapse meet, the fold has a cusp or a corner, and goes on outside the operating sheet. The two
    curves may overlap as seen from the seed. The one that rays meet is kept up to its tip, and a gap leads to the other.
    """
    ahead = _ray_beside(tip, +1, seed, gauge)
    walker = walker_from(ahead, gauge, Course())
    if gauge.share(ahead.end.place - tip.place) > 2 * gauge.tolerance:
        behind = _ray_beside(tip, -1, seed, gauge)
        if not edges or _distances(edges, behind.end.place, gauge).min() > 2 * gauge.tolerance:
            overlap = _back_to_tip(ahead, gauge)
            tip = overlap[0].start if overlap else walker.node
            cut = walker_from(_ray_beside(tip, -1, seed, gauge), gauge, Course()).node
            _cut_back(edges, cut)
            edges += [Edge(cut, tip, 0.0, gap=True), *overlap]
            return walker
    edges.append(Edge(tip, walker.node, 0.0, gap=True))
    return walker


def _ray_beside(tip: Node, side: int, seed: Point, gauge: Gauge) -> Ray:
    direction = tip.place - seed.place
    sideways = gauge.direction(gauge.angle(direction) + side * np.pi / 2)
    ray = cast(seed, direction + sideways * (HOP_SHARE * gauge.tolerance / gauge.share(sideways)), gauge)
    gauge.include(ray.end.place)
    return ray


def _back_to_tip(ray: Ray, gauge: Gauge) -> list[Edge]:
    walker = walker_from(ray, gauge, Course(sense=-1))
    edges: list[Edge] = []
    try:
        follow(walker, edges, walker.node)
    except Stalled:
        return [edge.reversed() for edge in reversed(edges)]
    raise Lost("two curves of collapse cannot be joined", ray.end.place)


def _cut_back(edges: list[Edge], node: Node) -> None:
    for number in reversed(range(len(edges))):
        if not edges[number].gap and (last := edge_until(edges[number], node)):
            edges[number:] = [last]
            return
    raise Lost("two curves of collapse cannot be joined", node.place)


def _distances(edges: list[Edge], place: np.ndarray, gauge: Gauge) -> np.ndarray:
    vertices = places(edges) / gauge.extent
    chords = shapely.linestrings(np.stack([vertices[:-1], vertices[1:]], axis=1))
    return shapely.distance(chords, shapely.Point(place / gauge.extent))
