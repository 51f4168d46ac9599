"""The boundary curves on every sheet: limits followed through folds, and folds followed through cusps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby, islice

import numpy as np

from pandapower_vfb._continuation.chains import MOST_VERTICES, backwards, cut, edge_until
from pandapower_vfb._continuation.conditions import Condition, Fold, Line, Margin, Sphere
from pandapower_vfb._continuation.corrector import correct
from pandapower_vfb._continuation.edge import Edge, Vertex
from pandapower_vfb._continuation.failures import Lost, Rejected, Stalled, TooLong
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._continuation.walker import LEAST_COSINE, Course, Walker
from pandapower_vfb._region.refine import refine
from pandapower_vfb._region.region import FIRST_ANGLE

LINE_STEPS = 30
MOST_CURVES = 200
KEPT = -1e-7
HOP_STRIDE = 0.02

Curve = tuple[list[Edge], bool]
"""A chain of edges, and whether it is closed."""
Root = tuple[np.ndarray, Condition, Condition]
"""A guess, the condition of a curve, and a second one that picks a point of it."""


def other_curves(starts: Iterable[Point], known: Sequence[list[Edge]], ends: np.ndarray, scales: Scales) -> list[Curve]:
    """The curves that lines through these solutions lead to, less what the known loops already hold.

    ``ends`` tells which margins only end a curve, and are not traced themselves.
    """
    atlas = _Atlas(ends, scales)
    for number, start in enumerate(starts):
        for turn in range(4):
            for root in atlas.roots_along(start, FIRST_ANGLE * (number + 1) + turn * np.pi / 2):
                atlas.explore(start, root)
    parts = [part for curve in atlas.curves for part in _apart_from(curve, known)]
    return [(refine(edges, scales.extent, scales.tolerance), closed) for edges, closed in parts]


class _Atlas:
    def __init__(self, ends: np.ndarray, scales: Scales) -> None:
        self.ends, self.scales = ends, scales
        self.curves: list[Curve] = []

    def roots_along(self, start: Point, angle: float) -> Iterator[Root]:
        """Every place where a line, followed through its folds, passes a fold or enters or leaves the limits."""
        manifold, line = start.manifold, Line.along(start.place, self.scales.direction(angle))
        roots: list[Root] = []
        try:
            walker = Walker(start, line.linearize(start), self.scales, Course(limits=False, folds=False))
            before = start
            for edge, _ in islice(walker, LINE_STEPS):
                assert edge is not None
                guesses = [edge.interpolate(fraction) for fraction in np.linspace(0, 1, 7)]
                margins = np.array([manifold.margins(manifold.state(guess)) for guess in guesses])
                for row in np.flatnonzero(np.diff(margins.min(axis=1) < 0)):
                    index = int(margins[row : row + 2].min(axis=0).argmin())
                    share = margins[row, index] / (margins[row, index] - margins[row + 1, index])
                    roots.append((edge.interpolate((row + share) / 6), Margin(index), line))
                if before.side != walker.point.side:
                    roots.append((_fold_guess(edge, before, walker.point), Fold(self.scales.whitening), line))
                if margins[-1, self.ends].min() < 0:
                    break
                before = walker.point
        except Lost:
            pass  # a line only looks for roots, and other lines look too
        yield from roots

    def explore(self, start: Point, root: Root) -> None:
        """Trace the curve through a root, and all that branch from it."""
        manifold, waiting = start.manifold, [root]
        while waiting:
            guess, condition, other = waiting.pop()
            if isinstance(condition, Margin) and self.ends[condition.index]:
                continue
            try:
                point, (row, _) = correct(manifold, guess, (condition, other), None)
            except Rejected:
                continue
            if manifold.margins(point.state).min() < KEPT:
                continue
            self.scales.include(point.place)
            ahead, behind = (Walker(point, row, self.scales, Course(folds=False, sense=sense)) for sense in (1, -1))
            if any(_passes(edges, ahead.vertex) for edges, _ in self.curves):
                continue
            edges, closed = self._follow(ahead, waiting)
            edges = edges if closed else backwards(self._follow(behind, waiting)[0]) + edges
            self.curves += [(edges, closed)] if edges else []
            if len(self.curves) > MOST_CURVES:
                raise TooLong(f"there are more than {MOST_CURVES} curves", point.place)

    def _follow(self, walker: Walker, junctions: list[Root]) -> Curve:
        """A limit is followed round its corners, and a fold to the first limit. Both note where others branch off."""
        start, before = walker.vertex, walker.point
        edges: list[Edge] = []
        for edge, met, point in self._steps(walker, edges):
            if edge and not edge.on_fold and before.side != point.side:
                junctions.append((_fold_guess(edge, before, point), Fold(self.scales.whitening), edge.start.condition))
            if edge and len(edges) > 1 and (closing := edge_until(edge, start)):
                return [*edges, closing], True
            edges += [edge] if edge else []
            if isinstance(met, Margin) and isinstance(start.condition, Fold):
                junctions.append((point.z, met, (edges[-1].end if edges else start).condition))
            if isinstance(met, Margin) and (self.ends[met.index] or isinstance(start.condition, Fold)):
                return edges, False
            before = point
        raise TooLong(f"a curve has not ended after {MOST_VERTICES:,} vertices", before.place, edges)

    def _steps(self, walker: Walker, edges: list[Edge]) -> Iterator[tuple[Edge | None, Condition | None, Point]]:
        while len(edges) < MOST_VERTICES:
            try:
                yield from ((edge, met, walker.point) for edge, met in walker)
            except Stalled as stalled:
                walker, edge, met = self._hop(walker, edges, stalled)
                yield edge, met, walker.point

    def _hop(self, walker: Walker, edges: list[Edge], stalled: Stalled) -> tuple[Walker, Edge, Margin | None]:
        """Go straight on where two curves cross, as in a symmetric grid. Near there, tangents are not to be trusted."""
        vertex, manifold = walker.vertex, walker.vertex.manifold
        radius = HOP_STRIDE / vertex.stride
        while edges and manifold.length(vertex.z - walker.vertex.z) < radius / 4:
            vertex = edges.pop().start
        radius += manifold.length(vertex.z - walker.vertex.z)
        conditions = vertex.condition, Sphere(vertex.z, radius)
        with suppress(Rejected):
            point, (row, _) = correct(manifold, vertex.z + radius * vertex.tangent, conditions, walker.point)
            margins, met = manifold.margins(point.state), None
            if margins.min() < KEPT:
                met = Margin(int(margins.argmin()))
                point, (row, _) = correct(manifold, point.z, (vertex.condition, met), walker.point)
            for sense in (1, -1):
                onward = Walker(point, row, self.scales, Course(folds=False, sense=sense), radius)
                if onward.vertex.tangent @ manifold.weighed(vertex.tangent) > LEAST_COSINE:
                    return onward, Edge.between(vertex, onward.vertex), met
        raise stalled


def _fold_guess(edge: Edge, before: Point, after: Point) -> np.ndarray:
    return edge.interpolate(before.clearance / (before.clearance - after.clearance))


def _passes(edges: Sequence[Edge], vertex: Vertex) -> bool:
    turned = vertex.reversed()
    return any(edge_until(edge, vertex) or edge_until(edge, turned) for edge in edges)


def _apart_from(curve: Curve, known: Sequence[list[Edge]]) -> list[Curve]:
    edges, closed = curve
    for loop in known:
        for before, after in zip(loop, [*loop[1:], loop[0]], strict=True):
            if before.on_fold != after.on_fold or before.gap != after.gap:
                for vertex in (before.end, after.start, before.end.reversed(), after.start.reversed()):
                    parts = cut(edges, vertex)
                    edges = [*parts[0], *parts[1]] if parts else edges

    def is_known(edge: Edge) -> bool:
        manifold, chord = edge.start.manifold, edge.end.z - edge.start.z
        try:
            middle = edge.vertex_at(0.5)
        except Rejected:
            middle = Vertex(manifold, edge.start.condition, edge.interpolate(0.5), chord)
        return any(_passes(loop, middle) for loop in known)

    runs = [(is_same, list(run)) for is_same, run in groupby(edges, is_known)]
    if closed and len(runs) > 1 and not (runs[0][0] or runs[-1][0]):
        runs = [(False, runs[-1][1] + runs[0][1]), *runs[1:-1]]
    return [(run, closed and len(runs) == 1) for is_same, run in runs if not is_same]
