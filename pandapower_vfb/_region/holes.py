"""Looks for holes: places inside a region where a margin has a minimum below zero."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import shapely

from pandapower_vfb._continuation.chains import ON_LIMIT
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

Suspect = tuple[int, np.ndarray, np.ndarray]
"""A margin, the place where it may be least, and a guess of the inverse of its Hessian by the place."""


def probe_for_holes(vertices: Sequence[Vertex], polygon: shapely.Geometry, seed: Point, scales: Scales) -> list[Ray]:
    """Walk down each margin that may be lower inside than at the known vertices. Returns those that hit a boundary."""
    if seed.manifold.seams.all():
        return []
    hits, samples = [], list(vertices[:: 1 + len(vertices) // MOST_SAMPLES])
    # Samples along the rim alone say nothing of the middle, and on an ellipse they do not even fix a quadratic.
    middle = shapely.get_coordinates(polygon.centroid)[0]
    if shapely.contains_xy(polygon, *middle):
        offsets = np.array([vertex.place for vertex in vertices]) - middle
        distances = np.hypot(*np.linalg.svd(offsets / np.abs(offsets).max(axis=0), full_matrices=False)[0].T)
        if distances.min() * len(vertices) ** 0.5 < NEAR_MIDDLE:
            samples.append(vertices[int(distances.argmin())])
        else:
            ray = move(seed, middle, scales)
            hits += [ray] if ray.boundary else []
            samples += [edge.end for edge in ray.edges[-3:]]
    margins = np.array([sample.manifold.margins(sample.manifold.state(sample.z)) for sample in (*samples, seed)])
    # A margin that varies far less than its own size is safe.
    indices = np.flatnonzero((margins.min(axis=0) < DOUBT * np.ptp(margins, axis=0)) & ~seed.manifold.seams)
    spots, margins = np.array([sample.place for sample in (*samples, seed)]), margins[:, indices]
    for found in (_bowls(spots, indices, margins, polygon), _dips(samples, indices, margins[:-1], polygon)):
        hits += [ray for suspect in islice(found, MOST_SUSPECTS) if (ray := _descend(*suspect, seed, scales))]
    return hits


def _descend(index: int, place: np.ndarray, inverse: np.ndarray, point: Point, scales: Scales) -> Ray | None:
    """The BFGS method, until a move hits a boundary or the margin stays clear of zero."""
    slope = None
    for _ in range(MOST_DESCENTS):
        ray, before = move(point, place, scales), slope
        if ray.boundary:
            return ray
        step, point = place - point.place, ray.end
        slope = point.lifts @ point.manifold.gradient(point.state, index)
        if before is not None and (curvature := step @ (slope - before)) > 0:
            projector = np.eye(2) - np.outer(step, slope - before) / curvature
            inverse = projector @ inverse @ projector.T + np.outer(step, step) / curvature
        if point.manifold.margin(point.state, index) > DOUBT * (slope @ inverse @ slope):
            break
        place = point.place - inverse @ slope
    return None


def _dips(samples: list[Vertex], indices: np.ndarray, margins: np.ndarray, area: shapely.Geometry) -> Iterator[Suspect]:
    """Margins that still fall towards the inside where they are least. Beside a fold, no quadratic shows that."""
    centre, lowest = np.mean([sample.z for sample in samples], axis=0), margins.argmin(axis=0)
    lowest[margins.min(axis=0) < ON_LIMIT] = -1
    for row in set(lowest.tolist()) - {-1}:
        vertex, manifold, columns = samples[row], samples[row].manifold, np.flatnonzero(lowest == row)
        if vertex.normal is None:
            continue
        slopes = manifold.slopes(manifold.state(vertex.z), vertex.normal)[indices[columns]]
        lengths, longest = -margins[row, columns] / slopes, manifold.length(vertex.z - centre)
        moves = np.array([vertex.velocity, vertex.normal[manifold.parameters]])
        places = vertex.place + lengths[:, None] * moves[1]
        near = np.flatnonzero((np.abs(lengths) < longest) & shapely.contains_xy(area, *places.T))
        if len(near):
            best = near[np.abs(lengths[near]).argmin()]
            yield int(indices[columns[best]]), places[best], moves.T @ moves * abs(lengths[best] / slopes[best])


def _bowls(spots: np.ndarray, indices: np.ndarray, margins: np.ndarray, area: shapely.Geometry) -> Iterator[Suspect]:
    """Margins for which a quadratic through the samples has its bottom inside, and near zero. The deepest first."""
    centre, scale = spots.mean(axis=0), np.ptp(spots, axis=0)
    if not scale.all():
        return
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
    doubtful = (depths < DOUBT * misfit[bowls]) & shapely.contains_xy(area, *targets.T)
    for number in np.argsort(depths)[doubtful[np.argsort(depths)]]:
        if doubtful[number]:
            doubtful &= np.hypot(*(bottoms - bottoms[number]).T) > SAME_PLACE
            yield int(indices[bowls[number]]), targets[number], to_plane @ inverses[number] @ to_plane.T
