"""Makes traced curves fine enough, by exact new vertices."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pandapower_vfb._continuation.chains import MOST_VERTICES
from pandapower_vfb._continuation.conditions import Line
from pandapower_vfb._continuation.edge import Edge
from pandapower_vfb._continuation.failures import Lost, Rejected, TooLong

ALLOWED_SHARE = 0.9  # of the tolerance; the rest allows for the error of the cubic that measures it
CUSP_SHARE, HALTING = 0.6, 0.25  # the same, where one end of an edge has less than this share of the other's speed
MISSED = 1e-6  # a margin below minus this at a new vertex was overlooked by the step
MOST_ROUNDS = 12
END_SHARE = 1e-7  # of an edge: no new vertex is nearer to an end


def refine(edges: list[Edge], extent: np.ndarray, tolerance: float) -> list[Edge]:
    """Split every edge that strays from its chord by more than the tolerance."""

    def parts_of(edge: Edge) -> int:
        # Towards a cusp the curve all but halts in the plane, and the cubic measures it less well.
        slow, fast = sorted(math.hypot(*(end.velocity / extent)) for end in (edge.start, edge.end))
        allowed = tolerance * (ALLOWED_SHARE if slow > HALTING * fast else CUSP_SHARE)
        return math.ceil(math.sqrt(edge.sagitta(extent) / allowed))

    return split_until(edges, parts_of)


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
    for piece in pieces[1:] if check_limits else ():
        manifold = piece.start.manifold
        if manifold.margins(manifold.state(piece.start.z)).min(initial=0.0) < -MISSED:
            raise Lost("a step passed over a limit", piece.start.place, edges)
    return pieces


def halves(edge: Edge, loop: list[Edge]) -> list[Edge]:
    return [edge] if edge.gap or not edge.length else _split(edge, 2, loop)


def split_beside(edge: Edge, spots: list[np.ndarray], extent: np.ndarray, loop: list[Edge]) -> list[Edge]:
    """The edge with a new vertex on the perpendicular from each spot to its chord."""
    if edge.gap or not (spots and edge.length):
        return [edge]
    start, chord = edge.start.place, edge.end.place - edge.start.place
    normal = chord / extent**2 / np.sum((chord / extent) ** 2)
    shares, progress = np.unique(((np.array(spots) - start) @ normal).round(9)), (edge.outline - start) @ normal
    if np.diff(progress).min() <= 0:  # a cusp
        return halves(edge, loop)
    vertices = [edge.start]
    for share in shares[(shares > END_SHARE) & (shares < 1 - END_SHARE)]:
        try:
            vertices.append(edge.vertex_at(edge.fraction_beside(share, extent), Line(start + share * chord, normal)))
        except Rejected:
            return halves(edge, loop)
    return [edge.part(*pair) for pair in pairwise([*vertices, edge.end])] if len(vertices) > 1 else [edge]
