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
from pandapower_vfb._continuation.edge import Edge, Node
from pandapower_vfb._continuation.failures import Stalled, TooLong
from pandapower_vfb._continuation.gauge import Gauge
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._region.loops import hop_angle, walker_from

MOST_RAYS = 2000
MOST_AIMED_SPLITS = 3  # in a row; then sectors are halved, which must end


@dataclass(frozen=True)
class _Side:
    angle: float
    ray: Ray
    node: Node


def trace_sectors(rays: list[Ray], known: list[Edge], seed: Point, gauge: Gauge) -> list[Edge]:
    """The loop through the ends of these rays, to which it adds its own. ``known`` edges are not traced again."""
    sides = [_Side(gauge.angle(ray.end.place - seed.place), ray, walker_from(ray, gauge).node) for ray in rays]
    sides.sort(key=lambda side: side.angle)
    sides.append(_Side(sides[0].angle + 2 * np.pi, sides[0].ray, sides[0].node))
    waiting = [(sides[row], sides[row + 1], 0) for row in reversed(range(len(sides) - 1))]
    edges: list[Edge] = []
    while waiting:
        first, last, depth = waiting.pop()
        found, lost_at = _reused(known, first, last, seed, gauge), None
        if found is None:
            found, lost_at = _walk(first, last, +1, seed, gauge)
        narrow = min(hop_angle(side.node.place - seed.place, gauge) for side in (first, last))
        if found is not None or last.angle - first.angle < 2.5 * narrow:
            edges += [Edge(first.node, last.node, 0.0, gap=True)] if found is None else found
            continue
        if len(rays) > MOST_RAYS or len(edges) > MOST_VERTICES:
            raise TooLong("the curves of collapse are too many to put in order", first.node.place, edges)
        angles = []
        if depth < MOST_AIMED_SPLITS:
            lost_at = _walk(last, first, -1, seed, gauge)[1] if lost_at is None else lost_at
            around = [] if lost_at is None else [lost_at - narrow, lost_at + narrow]
            angles = [angle for angle in around if first.angle + narrow / 2 < angle < last.angle - narrow / 2]
        inner = []
        for angle in angles or [(first.angle + last.angle) / 2]:
            rays.append(cast(seed, gauge.direction(angle), gauge))
            inner.append(_Side(angle, rays[-1], walker_from(rays[-1], gauge).node))
        parts = [first, *inner, last]
        depth = depth + 1 if angles else 0
        waiting += [(parts[row], parts[row + 1], depth) for row in reversed(range(len(parts) - 1))]
    return edges


def _walk(first: _Side, last: _Side, sense: int, seed: Point, gauge: Gauge) -> tuple[list[Edge] | None, float | None]:
    """The edges from one side to the other; or else the angle at which the curve ended or turned away, if it did."""
    walker, target = walker_from(first.ray, gauge, sense), last.node if sense > 0 else last.node.reversed()
    edges: list[Edge] = []
    angle = first.angle
    for _ in range(MOST_VERTICES):
        try:
            edge, met = walker.step()
            if edge:
                closing = edge_until(edge, target)
                turns = sense * _turns([closing or edge], seed, gauge)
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


def _reused(known: list[Edge], first: _Side, last: _Side, seed: Point, gauge: Gauge) -> list[Edge] | None:
    halves = cut(known, first.node)
    parts = cut([*halves[1], *halves[0]], last.node) if halves else None
    if not parts or not parts[0]:
        return None
    turns = _turns(parts[0], seed, gauge)
    jumps = [gauge.share(after.start.place - before.end.place) for before, after in pairwise(parts[0])]
    is_whole = max(jumps, default=0.0) < gauge.tolerance and abs(turns[-1] - (last.angle - first.angle)) < 1e-3
    return parts[0] if is_whole and np.diff(turns).min() > -1e-9 else None


def _turns(edges: list[Edge], seed: Point, gauge: Gauge) -> np.ndarray:
    """The angles along a chain as seen from the seed, from its start."""
    sights = (np.concatenate([edge.outline for edge in edges]) - seed.place) @ gauge.unwhitening.T @ (1, 1j)
    return np.unwrap(np.angle(sights / sights[0]))
