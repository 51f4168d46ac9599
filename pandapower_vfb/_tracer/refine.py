"""Makes traced curves fine enough, and turns them into a polygon."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import shapely

from pandapower_vfb._tracer.chains import MOST_VERTICES
from pandapower_vfb._tracer.edge import Edge, places
from pandapower_vfb._tracer.failures import Lost, Rejected, TooLong

ALLOWED_SHARE = 0.9  # of the tolerance; the rest allows for the error of the cubic that measures it
MISSED = 1e-6  # a margin below minus this at a new vertex was overlooked by the step
MOST_ROUNDS = 12
FINEST = 1e-10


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
    surface = edge.start.surface
    for piece in pieces[1:] if check_limits else ():
        if surface.margins(surface.state(piece.start.z)).min(initial=0.0) < -MISSED:
            raise Lost("a step passed over a limit", piece.start.place, edges)
    return pieces


def is_outer(loop: list[Edge]) -> bool:
    x, y = (np.concatenate([edge.outline() for edge in loop]) - loop[0].start.place).T
    return bool(x[:-1] @ y[1:] > x[1:] @ y[:-1])


def polygon_of(loops: list[list[Edge]]) -> shapely.Polygon:
    """The polygon of an outer loop and its holes."""
    outer, *holes = (places(loop)[:-1] for loop in loops)
    return shapely.Polygon(outer, holes)


def untangle(loops: list[list[Edge]], inside: np.ndarray, extent: np.ndarray) -> list[list[Edge]]:
    """Refine where the region is thinner than the tolerance, until the polygon is valid and has a place inside it."""
    seed = shapely.Point(inside / extent)
    for _ in range(2 * MOST_ROUNDS):
        loops = [loop if len(loop) > 3 else _halve(loop, {id(edge) for edge in loop}) for loop in loops]
        polygon = polygon_of(loops)
        has_seed = shapely.intersects_xy(polygon, *inside)
        if has_seed and polygon.is_valid:
            return loops
        edges = [edge for loop in loops for edge in loop]
        chords = shapely.linestrings(np.array([(edge.start.place, edge.end.place) for edge in edges]) / extent)
        sagittas = np.array([edge.sagitta(extent) for edge in edges])
        pairs = shapely.STRtree(chords).query(chords, "crosses")
        outlines = shapely.linestrings(np.array([edge.outline() for edge in edges]) / extent)
        # Where two curves touch, halving both chords only moves the crossing. Halve the one that is to blame.
        would_mend = ~shapely.crosses(outlines[pairs[0]], chords[pairs[1]])
        other_would = ~shapely.crosses(outlines[pairs[1]], chords[pairs[0]])
        suspects = (shapely.distance(chords, seed) < 2 * sagittas) & (not has_seed)
        suspects[pairs[0, would_mend | ~other_would]] = True
        suspects &= sagittas > FINEST
        if not suspects.any() or len(edges) > MOST_VERTICES:
            break
        chosen = {id(edges[number]) for number in np.flatnonzero(suspects)}
        loops = [_halve(loop, chosen) for loop in loops]
    # A seed on the boundary itself may be outside by rounding.
    if polygon.is_valid and shapely.distance(chords, seed).min() < 1e-6:
        return loops
    place = edges[pairs[0, 0]].start.place if pairs.size else inside
    raise Lost("the curve crosses itself, or does not enclose its own start", place, loops[0])


def _halve(loop: list[Edge], chosen: set[int]) -> list[Edge]:
    return [
        part for edge in loop for part in (_split(edge, 2, loop) if id(edge) in chosen and edge.length > 0 else [edge])
    ]
