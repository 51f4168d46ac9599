"""Looks for holes: places inside a region where a margin has a minimum below zero."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import shapely

from pandapower_vfb._continuation.edge import Vertex
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, move
from pandapower_vfb._continuation.scales import Scales

MOST_SAMPLES = 48
MOST_SUSPECTS = 4
MOST_DESCENTS = 6
DOUBT = 3.0  # times the largest misfit
NEAR_MIDDLE = 0.5  # in standard deviations of the vertices
SAME_PLACE = 0.05  # in standard deviations of the samples


def probe_for_holes(vertices: Sequence[Vertex], polygon: shapely.Geometry, seed: Point, scales: Scales) -> list[Ray]:
    """Walk down each margin that a quadratic through the known vertices suspects. Returns those that hit a boundary."""
    hits = []
    samples: list[Vertex | Point] = [seed, *vertices[:: 1 + len(vertices) // MOST_SAMPLES]]
    # Samples along the rim alone say nothing of the middle, and on an ellipse they do not even fix a quadratic.
    middle = shapely.get_coordinates(polygon.centroid)[0]
    if shapely.contains_xy(polygon, *middle):
        known: list[Vertex | Point] = [seed, *vertices]
        offsets = np.array([vertex.place for vertex in known]) - middle
        distances = np.hypot(*np.linalg.svd(offsets / np.abs(offsets).max(axis=0), full_matrices=False)[0].T)
        if distances.min() * len(known) ** 0.5 < NEAR_MIDDLE:
            samples.append(known[int(distances.argmin())])
        else:
            ray = move(seed, middle, scales)
            hits += [ray] if ray.boundary else []
            samples += [edge.end for edge in ray.edges[-3:]]
    for index, place, inverse_hessian in _suspects(samples, polygon, seed):
        point = seed
        for _ in range(MOST_DESCENTS):
            ray = move(point, place, scales)
            if ray.boundary:
                hits.append(ray)
                break
            point = ray.end
            slope = point.lifts @ point.manifold.gradient(point.state, index)
            step = -inverse_hessian @ slope
            if point.manifold.margin(point.state, index) > -DOUBT * (slope @ step):
                break
            place = point.place + step
    return hits


def _suspects(
    samples: Sequence[Vertex | Point], polygon: shapely.Geometry, seed: Point
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    margins = np.array([sample.manifold.margins(sample.manifold.state(sample.z)) for sample in samples])
    # A margin that varies far less than its own size is safe.
    indices = np.flatnonzero((margins.min(axis=0) < DOUBT * np.ptp(margins, axis=0)) & ~seed.manifold.seams)
    margins = margins[:, indices]
    spots = np.array([sample.place for sample in samples])
    centre = spots.mean(axis=0)
    scale = np.ptp(spots, axis=0)
    if not scale.all():
        return []
    left, spread, right = np.linalg.svd((spots - centre) / scale, full_matrices=False)
    x, y = left.T * len(spots) ** 0.5
    to_plane = (right.T * spread / len(spots) ** 0.5) * scale[:, None]
    terms = np.column_stack([np.ones_like(x), x, y, x * x / 2, x * y, y * y / 2])
    fit = np.linalg.pinv(terms) @ margins
    misfit = np.abs(terms @ fit - margins).max(axis=0, initial=0.0)
    determinant = fit[3] * fit[5] - fit[4] ** 2
    bowls = np.flatnonzero((determinant > 0) & (fit[3] > 0))
    value, by_x, by_y, xx, xy, yy = fit[:, bowls]
    inverses = np.array([[yy, -xy], [-xy, xx]]).transpose(2, 0, 1) / determinant[bowls, None, None]
    bottoms = -np.einsum("kij,jk->ki", inverses, np.array([by_x, by_y]))
    depths = value + (by_x * bottoms[:, 0] + by_y * bottoms[:, 1]) / 2
    targets = centre + bottoms @ to_plane.T
    doubtful = (depths < DOUBT * misfit[bowls]) & shapely.contains_xy(polygon, *targets.T)
    chosen: list[int] = []
    for number in np.flatnonzero(doubtful)[np.argsort(depths[doubtful])]:
        if all(np.hypot(*(bottoms[number] - bottoms[other])) > SAME_PLACE for other in chosen):
            chosen.append(number)
        if len(chosen) == MOST_SUSPECTS:
            break
    return [(int(indices[bowls[k]]), targets[k], to_plane @ inverses[k] @ to_plane.T) for k in chosen]
