"""The closed curves that bound the sheet, followed in the full state, where a cusp is a point like any other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from pandapower_vfb._continuation import chains
from pandapower_vfb._continuation.chains import edge_until
from pandapower_vfb._continuation.conditions import Sphere, Vanishing
from pandapower_vfb._continuation.edge import Edge, places
from pandapower_vfb._continuation.failures import Lost, Stalled, TooLong
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._continuation.walker import Course, Walker

MOST_DETOURS, MOST_APPROACHES = 40, 8
MOST_DETOUR_STEPS = 100
MOST_SWEEP = 16 * np.pi  # to and fro, as seen from the seed
PAST_CORNER = 0.3  # of the tolerance
FIRST_MARK = 128  # edges
SMALLEST_DETOUR = 1e-5  # in strides


def trace_loop(ray: Ray, seed: Point, scales: Scales) -> list[Edge]:
    """The closed boundary on which a ray ended, with the sheet on its left. Its gaps are detours."""
    edges: list[Edge] = []
    try:
        for edge in _edges_from(walker_from(ray, scales), edges, seed):
            # A detour may skip the start. A second mark that moves on ever more rarely finds any cycle (Brent).
            moving = [2 ** (len(edges).bit_length() - 1) - 2] if len(edges) > FIRST_MARK else []
            for mark in [0, *moving] if len(edges) > 1 else []:
                if closing := edge_until(edge, edges[mark].start):
                    return _welded([*edges[mark:], closing])
            edges.append(edge)
            if len(edges) % FIRST_MARK == 0 and np.abs(_sweeps(edges, seed, scales)).sum() > MOST_SWEEP:
                raise Lost("the sheet has too many layers", edge.end.place)
            if len(edges) > chains.MOST_VERTICES:
                raise TooLong(f"the curve has not closed after {chains.MOST_VERTICES:,} vertices", edge.end.place)
        raise Lost("the curve has singular points with no way round", (edges[-1].end if edges else ray.end).place)
    except Lost as lost:
        lost.edges = edges
        raise


def walker_from(ray: Ray, scales: Scales) -> Walker:
    assert ray.boundary is not None
    scales.include(ray.end.place)
    # The ray's steps are the only measure of the region's size in the state.
    radius = 0.3 * scales.caution * sum(edge.length for edge in ray.edges)
    return Walker(ray.end, ray.boundary, scales, Course(), radius)


def _edges_from(walker: Walker, edges: list[Edge], seed: Point) -> Iterator[Edge]:
    """A walker's edges, with a gap wherever it must be replaced. ``edges`` are those so far."""
    detours = approaches = 0
    while detours < MOST_DETOURS and approaches < MOST_APPROACHES:
        try:
            for edge, met in walker:
                yield from [edge] if edge else []
                # Where a fold sinks to the floor just behind another, the walk goes on along that one.
                if edge and edge.on_fold and isinstance(met, Vanishing):
                    onward = _past_corner(walker, edges, seed)
                    if onward and onward.vertex.z[met.entry] > 2 * met.floor:
                        break
        except Stalled:
            onward = _past_corner(walker, edges, seed) or _detour(walker)
        if onward:
            yield Edge(walker.vertex, onward.vertex, 0.0, gap=True)
            walker, detours, approaches = onward, detours + 1, 0
        else:  # get closer first
            walker.radius, walker.negligible, approaches = walker.radius / 2, walker.negligible / 4, approaches + 1


def _welded(loop: list[Edge]) -> list[Edge]:
    """The loop with one vertex for each corner. Solved for from both sides, a corner differs by rounding."""
    ends = [edge.start.place for edge in (*loop[1:], loop[0])]
    return [
        edge if (edge.end.place == end).all() else replace(edge, end=edge.end.moved_to(end))
        for edge, end in zip(loop, ends, strict=True)
    ]


def _sweeps(edges: list[Edge], seed: Point, scales: Scales) -> np.ndarray:
    """The angle that each edge spans, as seen from the seed."""
    sights = ((places(edges) - seed.place) / scales.extent) @ (1, 1j)
    return np.angle(sights[1:] * sights[:-1].conj())


def _past_corner(walker: Walker, edges: list[Edge], seed: Point) -> Walker | None:
    """Go on from the end of a ray that just misses the point where a walk stalled, if that is within the tolerance.

    Where the walk had slipped behind a fold by less than that, it is thus back on the layer in front.
    """
    scales, place = walker.scales, walker.vertex.place
    sight = complex(*((place - seed.place) / scales.extent))
    aside = PAST_CORNER * scales.tolerance / abs(sight)
    if not edges or (angles := _sweeps(edges, seed, scales).cumsum())[-1] + aside <= max(angles.max(), 0.0):
        return None
    sight *= 1 + 1j * aside
    try:
        onward = walker_from(cast(seed, scales.extent * (sight.real, sight.imag), scales), scales)
    except Lost:
        return None
    return onward if scales.share(onward.vertex.place - place) < scales.tolerance else None


def _detour(walker: Walker) -> Walker | None:
    """Go round a small ball of the state that holds what stalled a walk, up to the boundary on its other side.

    Mostly that is a point where two modes of collapse meet, and J loses two ranks. Gives None if the way round
    fails, or strays further in the plane than the tolerance.
    """
    vertex, scales = walker.vertex, walker.scales
    radius = max(walker.radius, SMALLEST_DETOUR / vertex.stride)
    ball = Sphere(vertex.z + radius * vertex.tangent, radius)
    try:
        around = Walker(walker.point, ball.linearize(walker.point), scales, Course(), radius / 3)
        for edge, _ in islice(around, MOST_DETOUR_STEPS):
            if edge and scales.share(edge.end.place - vertex.place) > scales.tolerance:
                return None
    except Lost:
        return None
    is_round = around.point is not walker.point and not isinstance(around.vertex.condition, Sphere)
    return Walker(around.point, around.row, scales, Course(), radius) if is_round else None


def is_outer(loop: list[Edge]) -> bool:
    """Whether a loop's signed area in the plane is positive."""
    x, y = (np.concatenate([edge.outline for edge in loop]) - loop[0].start.place).T
    return bool(x[:-1] @ y[1:] > x[1:] @ y[:-1])
