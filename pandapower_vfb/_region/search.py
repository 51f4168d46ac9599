"""Finds the regions of a plane from a solution that breaks limits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import shapely

from pandapower_vfb._continuation.conditions import Line
from pandapower_vfb._continuation.edge import Edge
from pandapower_vfb._continuation.failures import Lost, Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import cast, move
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._continuation.walker import Course, Walker
from pandapower_vfb._region.region import FIRST_ANGLE, Patch, trace_patch

INSIDE = 1e-7  # the least margin of a seed
FAN_RAYS = 12
FAN_STEPS = 12
MOST_CLIMBS = 6
MOST_CLIMBING_STEPS = 30
MOST_CONSTRAINTS = 200


def least_margin(point: Point) -> float:
    return float(point.manifold.margins(point.state)[~point.manifold.seams].min(initial=1.0))


def find_patches(
    start: Point, tolerance: float, hints: Sequence[np.ndarray] = (), is_thorough: bool = False, by_rays: bool = False
) -> list[Patch]:
    """The region around ``start`` if that keeps every limit; otherwise, or if thorough, all that a search finds."""
    patches: list[Patch] = []

    def is_new(place: np.ndarray) -> bool:
        return not any(is_near(patch.polygon, place, 2 * tolerance) for patch in patches)

    for seed in find_seeds(start, hints, is_new):
        patches.append(trace_patch(seed, tolerance, by_rays))
        if not is_thorough and least_margin(start) > -INSIDE and not is_new(start.place):
            break
    return sorted(patches, key=lambda patch: -patch.polygon.area)


def find_seeds(
    start: Point, hints: Sequence[np.ndarray] = (), is_new: Callable[[np.ndarray], bool] = lambda place: True
) -> Iterator[Point]:
    """Points that keep every limit: uphill from the start, from the hinted places, and from a fan of rays."""
    scales = Scales(start, 1.0)
    seed = start if least_margin(start) > INSIDE else climb(start, scales)
    if least_margin(seed) > INSIDE:
        yield seed if seed is start else _centred(seed)
    climbs = 0
    for margin, place in _candidates(start, hints, scales):
        if not is_new(place) or (margin < 0 and (climbs := climbs + 1) > MOST_CLIMBS):
            continue
        try:
            ray = move(start, place, scales, limits=False)
        except Lost:
            continue
        if not ray.boundary and least_margin(seed := climb(ray.end, scales)) > INSIDE and is_new(seed.place):
            yield _centred(seed)


def _centred(seed: Point) -> Point:
    """A point nearer the middle of the region. A climb tends to end beside a fold, where rays all go the same way."""
    try:
        for row in (0, 1):
            scales = Scales(seed, 1.0)
            direction = scales.whitening @ np.linalg.svd(scales.whitening)[2][1 - row]
            ends = [cast(seed, sense * direction, scales).end.place for sense in (1, -1)]
            ray = move(seed, (ends[0] + ends[1]) / 2, scales)
            seed = seed if ray.boundary or least_margin(ray.end) <= INSIDE else ray.end
    except Lost:
        pass  # it serves where it is
    return seed


def is_near(polygon: shapely.Geometry, place: np.ndarray, share: float) -> bool:
    extent = np.ptp(np.reshape(polygon.bounds, (2, 2)), axis=0)
    return shapely.transform(polygon, lambda xy: xy / extent).distance(shapely.Point(place / extent)) <= share


def climb(point: Point, scales: Scales) -> Point:
    """Raise the least margin by linear programs in a trust region, until the point is well inside or cannot gain."""
    reach = 0.1
    for _ in range(MOST_CLIMBING_STEPS):
        least = least_margin(point)
        step, promised = _best_step(point, reach)
        if promised - least < (least if least > INSIDE else max(1e-3 * -least, 0.1 * INSIDE)):
            break
        try:
            ray = move(point, point.place + step, scales, limits=False)
            gain = -1.0 if ray.boundary else (least_margin(ray.end) - least) / (promised - least)
        except Lost:
            gain = -1.0
        if gain > 0:
            point = ray.end
        reach = min(2 * reach, 0.4) if gain > 0.6 else reach if gain > 0.2 else reach / 4
    return point


def _best_step(point: Point, reach: float) -> tuple[np.ndarray, float]:
    from scipy.optimize import linprog  # slow to import, and needed for broken limits only

    manifold = point.manifold
    limits = ~manifold.seams
    moves = np.array([row * reach / manifold.stride(point.z, row) for row in point.frame])
    margins = manifold.margins(point.state)[limits]
    slopes = np.array([manifold.slopes(point.state, row)[limits] for row in moves]).T
    if not len(margins):
        return np.zeros(len(moves)), 1.0
    spans = np.abs(slopes).sum(axis=1)
    ceiling = (margins + spans).min()
    rows = np.argsort(margins - spans)[:MOST_CONSTRAINTS]
    rows = np.union1d(rows, np.argsort(margins)[:MOST_CONSTRAINTS])
    rows = rows[margins[rows] - spans[rows] <= ceiling]
    least = margins.min()
    # The solver's tolerances are absolute, so the gain is scaled to about one.
    unit = max(ceiling - least, 1e-12)
    constraints = np.column_stack([-slopes[rows] / unit, np.ones(len(rows))])
    costs, bounds = [0] * len(moves) + [-1], [(-1, 1)] * len(moves) + [(None, None)]
    result = linprog(costs, constraints, (margins[rows] - least) / unit, bounds=bounds)
    if not result.success:
        return np.zeros(len(moves)), least
    return result.x[:-1] @ moves[:, manifold.parameters], least + result.x[-1] * unit


def _candidates(start: Point, hints: Sequence[np.ndarray], scales: Scales) -> Iterator[tuple[float, np.ndarray]]:
    yield from ((0.0, hint) for hint in hints)
    yield from sorted(_fan(start, scales), key=lambda peak: -peak[0])


def _fan(start: Point, scales: Scales) -> Iterator[tuple[float, np.ndarray]]:
    """The places along a fan of rays where the least margin peaks."""
    for number in range(FAN_RAYS):
        direction = scales.direction(FIRST_ANGLE + 2 * np.pi * number / FAN_RAYS)
        samples = [(least_margin(start), start.place)]
        for edge in _edges_past_limits(start, direction, scales):
            manifold = edge.start.manifold
            for z in map(edge.interpolate, (0.125, 0.25, 0.5, 0.75, 0.95)):
                samples.append(
                    (manifold.margins(manifold.state(z))[~manifold.seams].min(initial=1.0), z[manifold.parameters])
                )
        margins = np.array([*(margin for margin, _ in samples), -np.inf])
        for peak in np.flatnonzero((margins[1:-1] > margins[:-2]) & (margins[1:-1] >= margins[2:])):
            yield samples[peak + 1]


def _edges_past_limits(start: Point, direction: np.ndarray, scales: Scales) -> Iterator[Edge]:
    full_steps = 0
    try:
        walker = Walker(start, Line.along(start.place, direction).linearize(start), scales, Course(limits=False))
        for edge, met in walker:
            if edge:
                yield edge
            full_steps += met is None and not (edge and edge.is_leap)
            if full_steps == FAN_STEPS:
                return
    except (Lost, Rejected):
        return  # the search goes on along the other rays
