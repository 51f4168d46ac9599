"""What straight moves from the seed meet: the inner edges that stop them, and the part of the plane that they reach."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from pandapower_vfb._continuation.chains import MOST_VERTICES
from pandapower_vfb._continuation.edge import Edge, Vertex
from pandapower_vfb._continuation.failures import Lost, TooLong
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._region.loops import walker_from
from pandapower_vfb._region.refine import ALLOWED_SHARE

FAN_RAYS = 48
SHORT = 0.5  # of the tolerance: between rays that end this near to each other, no further one is cast


def edges_in_sight(loops: list[list[Edge]], seed: Point, shoot: Callable[[np.ndarray], Ray]) -> list[Edge]:
    """The edges that straight moves from the seed meet. ``shoot`` casts a ray in a direction.

    Curves do not cross on the sheet, so the one in sight changes only at an angle where some curve turns back as seen
    from the seed. Between two such angles, one ray tells which it is.
    """
    edges = [edge for loop in loops for edge in loop]
    unit = np.ptp([edge.start.place for edge in edges], axis=0)
    starts, ends = (((np.array([[e.start.place, e.end.place] for e in edges]) - seed.place) / unit) @ (1, 1j)).T
    firsts, sweeps = np.angle(starts), np.angle(ends * starts.conj())
    rings = np.split(np.arange(len(edges)), np.cumsum([len(loop) for loop in loops])[:-1])
    before, after = (np.concatenate([np.roll(ring, shift) for ring in rings]) for shift in (1, -1))
    turning, seen = np.unique(firsts[(sweeps > 0) != (sweeps[before] > 0)]), set()
    for low, high in pairwise([*turning, *turning[:1] + 2 * np.pi]):
        middle = (low + high) / 2
        past = (middle - firsts) % (2 * np.pi)
        ahead = np.flatnonzero(past < sweeps)
        if len(ahead) > 1:
            end = shoot(unit * (np.cos(middle), np.sin(middle))).end
            offsets = [end.manifold.difference(end.z, edges[row].interpolate(past[row] / sweeps[row])) for row in ahead]
            ahead = ahead[[np.argmin([end.manifold.length(offset) for offset in offsets])]]
        for met in ahead:
            for neighbour, angle in ((before, past[met]), (after, sweeps[met] - past[met])):
                seen.add(row := met)
                while angle < (high - low) / 2 - 1e-12 and sweeps[row := neighbour[row]] > 0:
                    seen.add(row)
                    angle += sweeps[row]
    return [edges[row] for row in sorted(seen)]


def part_in_sight(seed: Point, scales: Scales, known: Sequence[np.ndarray]) -> list[Edge]:
    """The loop of gaps through the ends of ever denser rays. Some aim at the ``known`` places.

    It follows no curve, and so serves where one was lost. What lies behind a jump between two rays is unexplored.
    """

    def end_at(angle: float) -> tuple[float, Vertex]:
        return angle, walker_from(cast(seed, scales.direction(angle), scales), scales).vertex

    fan = np.linspace(-np.pi, np.pi, FAN_RAYS, endpoint=False) + 0.1
    ends = [end_at(angle) for angle in np.unique(np.round([*fan, *(scales.angle(p - seed.place) for p in known)], 6))]
    waiting = [(ends[0][0] + 2 * np.pi, ends[0][1]), *ends[::-1]]
    edges: list[Edge] = []
    while len(waiting) > 1:
        (high, last), (low, first) = waiting[-2:]
        chord = complex(*((last.place - first.place) / scales.extent)) / scales.tolerance
        reach = max(np.hypot(*(scales.unwhitening @ (end.place - seed.place))) for end in (first, last))
        width = (high - low) * reach * scales.share(scales.direction(low + np.pi / 2)) / scales.tolerance
        turns = np.angle([chord * complex(*(end.velocity / scales.extent)).conjugate() for end in (first, last)])
        # A curve strays from its chord by at most half of what its tangents at the ends do.
        is_straight = _is_alike(first, last) and abs(chord) * np.abs(turns).max() < 2 * ALLOWED_SHARE
        if is_straight or abs(chord) < SHORT or width < SHORT / 100:
            edges.append(Edge(first, last, 0.0, gap=True, unexplored=not is_straight and abs(chord) > 1))
            waiting.pop()
            continue
        try:
            waiting.insert(-1, end_at((low + high) / 2))
        except Lost:  # it has met a singular point, which the next ray will miss
            waiting.insert(-1, end_at((2 * low + high) / 3))
        if len(edges) > MOST_VERTICES:
            raise TooLong(f"the tolerance needs more than {MOST_VERTICES:,} vertices", first.place, edges)
    return edges


def _is_alike(first: Vertex, second: Vertex) -> bool:
    """Whether two vertices are on the same limit, or both on collapse."""
    return first.condition == second.condition or (
        first.is_collapse and second.is_collapse and first.seam == second.seam
    )
