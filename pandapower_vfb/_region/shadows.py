"""Adds to a loop of sectors what rays from the seed cannot see.

A *shadow* is a long gap between a near curve and a far one. Both are followed out of sight until they meet or cross.
Where the region goes on behind a fold, the fold stays in the boundary as a *slit*: the solution jumps there.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from pandapower_vfb._continuation.chains import backwards, edge_until
from pandapower_vfb._continuation.edge import Edge, Vertex, places
from pandapower_vfb._continuation.failures import Lost, Stalled
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._region.loops import CORNER_SHARE, walker_from
from pandapower_vfb._region.refine import facing, halves, is_outer, refine, untangle

MOST_STEPS = 1000
SLIT_WIDTH = 1e-9  # of the extent: enough for a valid polygon, and too little to spoil the states on its back
CROSSING_SHARE = 0.3  # of the tolerance


class _Walk(NamedTuple):
    edges: list[Edge]
    has_arrived: bool = False
    crossed: int | None = None


def look_behind(loop: list[Edge], rays: Sequence[Ray], seed: Point, scales: Scales) -> tuple[list[list[Edge]], int]:
    """The outer loop and its holes, and the number of shadows that remain."""
    lookout, loops, remaining = _Lookout(loop, rays, scales), [loop], 0
    for shadow in filter(lookout.is_shadow, loop):
        rows = [row for row, edge in enumerate(loops[0]) if edge.start.z is shadow.start.z and lookout.is_shadow(edge)]
        if not rows:
            continue  # it went with the other shadow of its fold
        near = min(shadow.start, shadow.end, key=lambda vertex: scales.share(vertex.place - seed.place))
        body = loops[0][rows[0] + 1 :] + loops[0][: rows[0]]
        try:
            if near is shadow.start:
                outer, *holes = lookout.close(body, shadow, +1)
            else:
                outer, *holes = map(backwards, lookout.close(backwards(body), shadow.reversed(), -1))
            if not is_outer(outer):
                raise Lost("the curve is turned inside out", near.place)
            loops = untangle([outer, *loops[1:], *holes], seed.place, scales.extent)
        except Lost:
            # To leave out what is behind collapse is safe and true. Behind a limit, it would hide feasible points.
            if not near.is_collapse:
                raise Lost("curves of collapse overlap where no ray can reach them", near.place, loop) from None
            remaining += 1
            loops[0][rows[0]] = replace(loops[0][rows[0]], unexplored=True)
    return loops, remaining


class _Lookout:
    def __init__(self, loop: list[Edge], rays: Sequence[Ray], scales: Scales) -> None:
        self.scales, self.rays = scales, {id(ray.end.z): ray for ray in rays}
        self.in_sight = shapely.Polygon(places(loop) / scales.extent).buffer(-CORNER_SHARE * scales.tolerance)

    def is_shadow(self, edge: Edge) -> bool:
        is_between_rays = id(edge.start.z) in self.rays and id(edge.end.z) in self.rays
        return edge.gap and is_between_rays and not self._are_near(edge.start, edge.end)

    def close(self, body: list[Edge], shadow: Edge, sense: int) -> list[list[Edge]]:
        """The loops without a shadow that runs from near to far. ``body`` is the rest, from the far end on."""
        ahead = self._walk(shadow.start, sense, shadow.end)
        if ahead.edges and self.in_sight.intersects(shapely.MultiPoint(places(ahead.edges) / self.scales.extent)):
            ahead = _Walk([])  # it went round a cusp, onto a fold of another sheet
        front = body + ahead.edges
        if ahead.has_arrived:
            return [front]
        first = max((row + 1 for row, edge in enumerate(body) if self.is_shadow(edge)), default=0)
        behind = self._walk(shadow.end, -sense, body[first - 1].start.reversed() if first else None, front[1:])
        hidden = backwards(behind.edges)
        tip, end = front[-1].end, hidden[0].start if hidden else shadow.end
        if behind.has_arrived:
            fold = [part for edge in front[first:] for part in halves(edge, front)]
            back = self._back_of(fold, sense)
            return [body[: first - 1] + hidden, fold + _joined([*back[:-1], fold[0].start.reversed()])]
        if behind.crossed is None and self._are_near(tip, end):
            return [front + _joined([tip, end]) + hidden]
        row = self._beside(end, front, len(body)) if behind.crossed is None else behind.crossed + 1
        if row < first:
            raise Lost("the curves do not meet", end.place)
        if row < len(body):
            return [front + _joined([*self._back_of(front[row:], sense)[:-1], end]) + hidden]
        last = facing(front[row], [end.place], self.scales.extent, front)[0]
        return [[*front[:row], last, *_joined([last.end, end]), *hidden]]

    def _are_near(self, first: Vertex, second: Vertex) -> bool:
        return self.scales.share(second.place - first.place) < CORNER_SHARE * self.scales.tolerance

    def _beside(self, end: Vertex, chain: list[Edge], first: int) -> int:
        """The row from ``first`` on that passes a vertex, or -1. Two folds may overlap and all but coincide."""
        extent = self.scales.extent
        for row, edge in enumerate(chain[first:], first):
            distance = shapely.LineString(edge.outline / extent).distance(shapely.Point(end.place / extent))
            if edge.on_collapse and distance < CROSSING_SHARE * self.scales.tolerance:
                return row
        return -1

    def _walk(self, start: Vertex, sense: int, target: Vertex | None, obstacles: Sequence[Edge] = ()) -> _Walk:
        """From the end of a ray to a target, to a tip, or to just before the chord of an obstacle."""
        scales = self.scales
        walker = walker_from(self.rays[id(start.z)], copy.copy(scales), sense)
        chords = np.array([shapely.LineString(places([edge])) for edge in obstacles], object)
        edges: list[Edge] = []
        for _ in range(MOST_STEPS):
            try:
                edge, met = walker.step()
            except Stalled:
                return _Walk(edges)
            closing = edge and target and edge_until(edge, target)
            waiting = refine([closing or edge], scales.extent, scales.tolerance)[::-1] if edge else []
            while waiting:
                part = waiting.pop()
                crossed = np.flatnonzero(shapely.crosses(chords, shapely.LineString(places([part]))))
                if not len(crossed):
                    edges.append(part)
                elif scales.share(part.end.place - part.start.place) < CROSSING_SHARE * scales.tolerance:
                    return _Walk(edges, crossed=int(crossed[0]))
                else:
                    waiting += halves(part, edges)[::-1]
            if closing:
                return _Walk(edges, has_arrived=True)
            try:
                if met:
                    walker.turn(met)
            except Stalled:
                return _Walk(edges)
        raise Lost("a hidden curve does not end", walker.vertex.place)

    def _back_of(self, fold: list[Edge], sense: int) -> list[Vertex]:
        """The vertices of a chain from its tip backwards, each but the tip a hair to the outside."""
        if not fold or not all(edge.start.is_collapse for edge in fold):
            raise Lost("a limit stands in front of the region", self.scales.low)
        chords = np.diff(places(fold) / self.scales.extent, axis=0) @ (1, 1j)
        normals = -1j * sense * np.exp(1j * np.angle(chords))
        vertices = []
        for edge, normal in zip(fold, normals + np.r_[normals[0], normals[:-1]], strict=True):
            z = edge.start.z.copy()
            z[-2:] += SLIT_WIDTH * self.scales.extent * (normal.real, normal.imag)
            vertices.append(replace(edge.start, z=z))
        return [vertex.reversed() for vertex in (fold[-1].end, *vertices[::-1])]


def _joined(vertices: Sequence[Vertex]) -> list[Edge]:
    return [Edge(start, end, 0.0, gap=True) for start, end in pairwise(vertices)]
