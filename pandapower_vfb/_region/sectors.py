"""The region as rays from the seed see it, for when curves of collapse stand in front of one another.

Between two neighbouring rays, the boundary is followed from the end of one to the end of the other. If it does not
arrive, new rays split the sector, first beside the place where the curve was lost. A sector that is narrower than the
tolerance is closed by a straight gap.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pandapower_vfb._continuation.chains import MOST_VERTICES, cut, edge_until
from pandapower_vfb._continuation.edge import Edge, Vertex
from pandapower_vfb._continuation.failures import Stalled, TooLong
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._region.loops import hop_angle, walker_from

MOST_RAYS = 2000
MOST_AIMED_SPLITS = 3  # in a row; then sectors are halved, which must end


@dataclass(frozen=True)
class _Side:
    angle: float
    ray: Ray
    vertex: Vertex


def trace_sectors(rays: list[Ray], known: list[Edge], seed: Point, scales: Scales) -> list[Edge]:
    """The loop through the ends of these rays, to which it adds its own. ``known`` edges are not traced again."""
    sides = [_Side(scales.angle(ray.end.place - seed.place), ray, walker_from(ray, scales).vertex) for ray in rays]
    sides.sort(key=lambda side: side.angle)
    sides.append(_Side(sides[0].angle + 2 * np.pi, sides[0].ray, sides[0].vertex))
    waiting = [(sides[row], sides[row + 1], 0) for row in reversed(range(len(sides) - 1))]
    edges: list[Edge] = []
    while waiting:
        first, last, depth = waiting.pop()
        found, lost_at = _reused(known, first, last, seed, scales), None
        if found is None:
            found, lost_at = _walk(first, last, +1, seed, scales)
        narrow = min(hop_angle(side.vertex.place - seed.place, scales) for side in (first, last))
        if found is not None or last.angle - first.angle < 2.5 * narrow:
            edges += [Edge(first.vertex, last.vertex, 0.0, gap=True)] if found is None else found
            continue
        if len(rays) > MOST_RAYS or len(edges) > MOST_VERTICES:
            raise TooLong("the curves of collapse are too many to put in order", first.vertex.place, edges)
        angles = []
        if depth < MOST_AIMED_SPLITS:
            lost_at = _walk(last, first, -1, seed, scales)[1] if lost_at is None else lost_at
            around = [] if lost_at is None else [lost_at - narrow, lost_at + narrow]
            angles = [angle for angle in around if first.angle + narrow / 2 < angle < last.angle - narrow / 2]
        inner = []
        for angle in angles or [(first.angle + last.angle) / 2]:
            rays.append(cast(seed, scales.direction(angle), scales))
            inner.append(_Side(angle, rays[-1], walker_from(rays[-1], scales).vertex))
        parts = [first, *inner, last]
        depth = depth + 1 if angles else 0
        waiting += [(parts[row], parts[row + 1], depth) for row in reversed(range(len(parts) - 1))]
    return edges


def _walk(first: _Side, last: _Side, sense: int, seed: Point, scales: Scales) -> tuple[list[Edge] | None, float | None]:
    """The edges from one side to the other; or else the angle at which the curve ended or turned away, if it did."""
    walker, target = walker_from(first.ray, scales, sense), last.vertex if sense > 0 else last.vertex.reversed()
    edges: list[Edge] = []
    angle = first.angle
    for _ in range(MOST_VERTICES):
        try:
            edge, met = walker.step()
            if edge:
                closing = edge_until(edge, target)
                turns = sense * _turns([closing or edge], seed, scales)
                if np.diff(turns).min() < -1e-9:
                    return None, angle + sense * turns[: int(np.diff(turns).argmin()) + 1].max()
                edges.append(closing or edge)
                angle += sense * turns[-1]
                if closing or sense * (angle - last.angle) > 0:
                    return (edges if closing else None), None
            if met:
                walker.turn(met)
        except Stalled:
            break
    return None, angle


def _reused(known: list[Edge], first: _Side, last: _Side, seed: Point, scales: Scales) -> list[Edge] | None:
    halves = cut(known, first.vertex)
    parts = cut([*halves[1], *halves[0]], last.vertex) if halves else None
    if not parts or not parts[0]:
        return None
    turns = _turns(parts[0], seed, scales)
    jumps = [scales.share(after.start.place - before.end.place) for before, after in pairwise(parts[0])]
    is_whole = max(jumps, default=0.0) < scales.tolerance and abs(turns[-1] - (last.angle - first.angle)) < 1e-3
    return parts[0] if is_whole and np.diff(turns).min() > -1e-9 else None


def _turns(edges: list[Edge], seed: Point, scales: Scales) -> np.ndarray:
    """The angles along a chain as seen from the seed, from its start."""
    sights = (np.concatenate([edge.outline for edge in edges]) - seed.place) @ scales.unwhitening.T @ (1, 1j)
    return np.unwrap(np.angle(sights / sights[0]))
