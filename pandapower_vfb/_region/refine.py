"""Makes traced curves fine enough, and turns them into a polygon."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import shapely

from pandapower_vfb._continuation.chains import MOST_VERTICES
from pandapower_vfb._continuation.conditions import Line
from pandapower_vfb._continuation.edge import FRACTIONS, Edge, places
from pandapower_vfb._continuation.failures import Lost, Rejected, TooLong

ALLOWED_SHARE = 0.9  # of the tolerance; the rest allows for the error of the cubic that measures it
MISSED = 1e-6  # a margin below minus this at a new vertex was overlooked by the step
MOST_ROUNDS = 12
END_SHARE = 1e-7  # of an edge: no new vertex is nearer to an end


def refine(edges: list[Edge], extent: np.ndarray, tolerance: float) -> list[Edge]:
    """Split every edge that strays from its chord by more than the tolerance."""
    allowed = ALLOWED_SHARE * tolerance
    return split_until(edges, lambda edge: math.ceil(math.sqrt(edge.sagitta(extent) / allowed)))


def split_until(edges: list[Edge], parts_of: Callable[[Edge], int], check_limits: bool = True) -> list[Edge]:
    """Split edges into the number of parts that each asks for, and those again."""
    done: list[Edge] = []
    waiting = [(edge, 0) for edge in reversed(edges)]
    while waiting:
        edge, depth = waiting.pop()
        parts = 1 if edge.gap else parts_of(edge)
        if parts <= 1:
            done.append(edge)
        elif len(done) + len(waiting) + parts > MOST_VERTICES:
            raise TooLong(f"the tolerance needs more than {MOST_VERTICES:,} vertices", edge.start.place, edges)
        elif depth == MOST_ROUNDS:
            raise Lost("the curve does not become smooth", edge.start.place, edges)
        else:
            waiting += [(part, depth + 1) for part in reversed(_split(edge, parts, edges, check_limits))]
    return done


def _split(edge: Edge, parts: int, edges: list[Edge], check_limits: bool = True) -> list[Edge]:
    try:
        pieces = edge.split(parts)
    except Rejected as error:
        raise Lost(str(error), edge.start.place, edges) from None
    manifold = edge.start.manifold
    for piece in pieces[1:] if check_limits else ():
        if manifold.margins(manifold.state(piece.start.z)).min(initial=0.0) < -MISSED:
            raise Lost("a step passed over a limit", piece.start.place, edges)
    return pieces


def is_outer(loop: list[Edge]) -> bool:
    x, y = (np.concatenate([edge.outline for edge in loop]) - loop[0].start.place).T
    return bool(x[:-1] @ y[1:] > x[1:] @ y[:-1])


def polygon_of(loops: list[list[Edge]]) -> shapely.Polygon:
    """The polygon of an outer loop and its holes."""
    outer, *holes = (places(loop)[:-1] for loop in loops)
    return shapely.Polygon(outer, holes)


def untangle(loops: list[list[Edge]], inside: np.ndarray, extent: np.ndarray) -> list[list[Edge]]:
    """Add vertices where the region is thinner than the tolerance, until the polygon is valid and holds a place.

    Two curves may be closer than any chord can follow. But chords whose ends face one another cannot cross.
    """
    seed = shapely.Point(inside / extent)
    for _ in range(2 * MOST_ROUNDS):
        loops = [loop if len(loop) > 3 else [part for edge in loop for part in halves(edge, loop)] for loop in loops]
        polygon = polygon_of(loops)
        has_seed = shapely.intersects_xy(polygon, *inside)
        if has_seed and polygon.is_valid:
            return loops
        edges = [edge for loop in loops for edge in loop]
        chords = shapely.linestrings(np.array([(edge.start.place, edge.end.place) for edge in edges]) / extent)
        pairs = shapely.STRtree(chords).query(chords, "crosses")
        faced: dict[Edge, list[np.ndarray]] = defaultdict(list)
        for own, other in pairs.T:
            faced[edges[own]] += [edges[other].start.place, edges[other].end.place]
        for edge, distance in zip(edges, shapely.distance(chords, seed), strict=True):
            if not has_seed and distance < 2 * edge.sagitta(extent):
                faced[edge].append(inside)
        loops = [[part for edge in loop for part in facing(edge, faced[edge], extent, loop)] for loop in loops]
        if not len(edges) < sum(map(len, loops)) <= MOST_VERTICES:
            break
    # A seed on the boundary itself may be outside by rounding.
    if polygon.is_valid and shapely.distance(chords, seed).min() < 1e-6:
        return loops
    place = edges[pairs[0, 0]].start.place if pairs.size else inside
    raise Lost("the curve crosses itself, or does not enclose its own start", place, loops[0])


def halves(edge: Edge, loop: list[Edge]) -> list[Edge]:
    return _split(edge, 2, loop) if edge.length > 0 else [edge]


def facing(edge: Edge, spots: list[np.ndarray], extent: np.ndarray, loop: list[Edge]) -> list[Edge]:
    """The edge with a new vertex opposite each spot that lies beside it."""
    if not (spots and edge.length > 0):
        return [edge]
    start, chord = edge.start.place, edge.end.place - edge.start.place
    normal = chord / extent**2 / np.sum((chord / extent) ** 2)
    shares = np.unique(((np.array(spots) - start) @ normal).round(12))
    vertices = [edge.start]
    for share in shares[(shares > END_SHARE) & (shares < 1 - END_SHARE)]:
        fraction = float(np.interp(share, (edge.outline - start) @ normal, FRACTIONS))
        try:
            vertices.append(edge.vertex_at(fraction, Line(start + share * chord, normal)))
        except Rejected:
            return halves(edge, loop)
    return [Edge.between(*pair) for pair in pairwise([*vertices, edge.end])] if len(vertices) > 1 else [edge]
