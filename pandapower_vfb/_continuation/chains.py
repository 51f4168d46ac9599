"""Chains of edges: whether they pass a vertex, and cutting them there."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_vfb._continuation.conditions import Margin
from pandapower_vfb._continuation.edge import Edge, Vertex

MOST_VERTICES = 20_000
CLOSING_SHARES = 0.03, 0.3  # of an edge's length: how far a vertex may be from its cubic, or from a leap's chord
ON_LIMIT = 1e-6


def edge_until(edge: Edge, vertex: Vertex) -> Edge | None:
    """The edge cut short at a vertex, if it passes that vertex in the full state and in the same direction."""
    manifold, condition = edge.start.manifold, edge.start.condition
    if not (edge.length and _is_within_reach(edge, vertex.place)):
        return None
    z = edge.start.z + manifold.difference(vertex.z, edge.start.z)
    fraction, ahead = edge.shares_of(np.array([z, z + edge.length * vertex.tangent]))
    if not -1e-6 <= fraction <= 1 + 1e-6 or ahead <= fraction:
        return None
    # Along a long edge, the cubic's parameter is not quite the share of the chord.
    fraction += fraction - edge.shares_of(edge.interpolate(fraction))
    if manifold.length(z - edge.interpolate(fraction)) > CLOSING_SHARES[edge.is_leap] * edge.length:
        return None
    if isinstance(condition, Margin):
        is_same = abs(manifold.margin(manifold.state(z), condition.index)) < ON_LIMIT
    else:
        is_same = type(condition) is type(vertex.condition)
    end = Vertex(vertex.manifold if edge.is_leap else edge.end.manifold, edge.end.condition, z, vertex.tangent)
    return edge.part(edge.start, end) if is_same else None


def _is_within_reach(edge: Edge, place: np.ndarray) -> bool:
    (x, y), (end_x, end_y), (dx, dy) = edge.start.place.tolist(), edge.end.place.tolist(), edge.start.velocity.tolist()
    wide, high = abs(end_x - x) + edge.length * abs(dx), abs(end_y - y) + edge.length * abs(dy)
    return abs(place[0] - x) <= 2 * wide + 1e-6 * high and abs(place[1] - y) <= 2 * high + 1e-6 * wide


def cut(edges: Sequence[Edge], vertex: Vertex) -> tuple[list[Edge], list[Edge]] | None:
    """The chain before and after the last time that it passes a vertex, if it does."""
    for number in reversed(range(len(edges))):
        if before := edge_until(edges[number], vertex):
            after = edges[number].part(before.end, edges[number].end)
            parts = [[part] if part.length > 1e-6 * edges[number].length else [] for part in (before, after)]
            return [*edges[:number], *parts[0]], [*parts[1], *edges[number + 1 :]]
    return None


def backwards(edges: Sequence[Edge]) -> list[Edge]:
    return [edge.reversed() for edge in reversed(edges)]
