"""Looks for holes: places inside a region where a margin has a minimum below zero."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import shapely

from pandapower_vfb._continuation.chains import ON_LIMIT
from pandapower_vfb._continuation.conditions import Line
from pandapower_vfb._continuation.edge import Vertex
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, move
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._region.audit import just_inside, one_step_to

MOST_SAMPLES = 48
MOST_SUSPECTS = 4
MOST_DESCENTS = 8
DOUBT = 3.0  # times the largest misfit
NEAR_MIDDLE = 0.5  # in standard deviations of the vertices
SAME_PLACE = 0.05  # in standard deviations of the samples

Suspect = tuple[int, np.ndarray, np.ndarray]
"""A margin's column among the samples, where it may be least, and a guess of the inverse of its Hessian there."""


def probe_for_holes(
    rim: Sequence[Vertex], inner: Sequence[Vertex], area: shapely.Geometry, seed: Point, scales: Scales
) -> list[Ray]:
    """Walk down each margin that may be lower inside than at the known vertices. Returns those that hit a boundary."""
    if seed.manifold.seams.all():
        return []
    vertices, every = [*rim, *inner], 1 + (len(rim) + len(inner)) // MOST_SAMPLES
    rim, samples, hits = rim[::every], [*rim[::every], *inner[::every]], []
    places = np.array([vertex.place for vertex in vertices])
    rounding = _rounding(places)

    def start_for(place: np.ndarray) -> Point:
        """A solution to descend from: at the place if that is cheap, as a move there may leave the region."""
        nearest = [vertices[row] for row in by_distance(place)[:2]]
        point = one_step_to(place, nearest[0], scales)
        if point or area.covers(shapely.LineString([seed.place, place])):
            return point or seed
        return next(filter(None, (just_inside(vertex, scales) for vertex in nearest)), seed)

    def by_distance(place: np.ndarray) -> list[int]:
        return np.hypot(*((places - place) @ rounding).T).argsort().tolist()

    # Samples along the rim alone say nothing of the middle, and on an ellipse they do not even fix a quadratic.
    middle = shapely.get_coordinates(area.centroid if area.contains(area.centroid) else area.point_on_surface())[0]
    if np.hypot(*(places[row := by_distance(middle)[0]] - middle) @ rounding) < NEAR_MIDDLE:
        samples.append(vertices[row])
    else:
        ray = move(start_for(middle), middle, scales)
        hits += [ray] if ray.boundary else []
        end = Vertex(ray.end.manifold, Line.at(middle), ray.end.z, *ray.end.frame)
        samples += [edge.end for edge in ray.edges[-3:]] or [end]
    margins = np.array([*(one.manifold.margins(one.manifold.state(one.z)) for one in samples)])
    margins = np.vstack([margins, seed.manifold.margins(seed.state)])
    # A margin that varies far less than its own size is safe.
    indices = np.flatnonzero((margins.min(axis=0) < DOUBT * np.ptp(margins, axis=0)) & ~seed.manifold.seams)
    spots, margins = np.array([*(sample.place for sample in samples), seed.place]), margins[:, indices]
    bowls = list(islice(_bowls(spots, margins, area), MOST_SUSPECTS))
    dips = (dip for dip in _dips(samples, len(rim), indices, margins[:-1], area) if all(dip[0] != b[0] for b in bowls))
    for column, place, inverse in (*bowls, *islice(dips, MOST_SUSPECTS)):
        hits += filter(None, [_descend(int(indices[column]), place, inverse, start_for(place), area, scales)])
    return hits


def _descend(
    index: int, place: np.ndarray, inverse: np.ndarray, point: Point, area: shapely.Geometry, scales: Scales
) -> Ray | None:
    """Minimize one margin by BFGS. Returns the ray that hit a boundary, or None if the margin stays above zero."""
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
        # A step that overshoots the rim would end there, so it is halved until it stays inside.
        places = point.place - np.outer(0.5 ** np.arange(MOST_DESCENTS), inverse @ slope)
        places = places[shapely.contains_xy(area, *places.T)]
        if not len(places) or point.manifold.margin(point.state, index) > DOUBT * (slope @ inverse @ slope):
            break
        place = places[0]
    return None


def _dips(
    samples: list[Vertex], on_rim: int, indices: np.ndarray, margins: np.ndarray, area: shapely.Geometry
) -> Iterator[Suspect]:
    """Margins that still fall towards the inside where they are least, or have a trough along the rim.

    No quadratic shows that beside a fold, or where a margin has kinks at seams.
    """
    centre, is_low, rim = np.mean([sample.z for sample in samples], axis=0), margins == margins.min(0), margins[:on_rim]
    is_low[:on_rim] |= rim + ON_LIMIT < np.minimum(np.roll(rim, 1, axis=0), np.roll(rim, -1, axis=0))
    is_low &= margins > ON_LIMIT
    for row in np.flatnonzero(is_low.any(axis=1)):
        vertex, manifold, columns = samples[row], samples[row].manifold, np.flatnonzero(is_low[row])
        if vertex.normal is None:
            continue
        slopes = manifold.slopes(manifold.state(vertex.z), vertex.normal)[indices[columns]]
        lengths, longest = -margins[row, columns] / slopes, manifold.length(vertex.z - centre)
        moves = np.array([vertex.velocity, vertex.normal[manifold.parameters]])
        places = vertex.place + lengths[:, None] * moves[1]
        near = np.flatnonzero((np.abs(lengths) < longest) & shapely.contains_xy(area, *places.T))
        if len(near):
            best = near[np.abs(lengths[near]).argmin()]
            yield columns[best], places[best], moves.T @ moves * abs(lengths[best] / slopes[best])


def _bowls(spots: np.ndarray, margins: np.ndarray, area: shapely.Geometry) -> Iterator[Suspect]:
    """Margins for which a quadratic through the samples has its bottom inside, and near zero. The deepest first."""
    centre, rounding = spots.mean(axis=0), _rounding(spots)
    (x, y), to_plane = ((spots - centre) @ rounding).T, np.linalg.pinv(rounding)
    terms = np.column_stack([np.ones_like(x), x, y, x * x / 2, x * y, y * y / 2])
    fit = np.linalg.pinv(terms) @ margins
    misfit, determinant = np.abs(terms @ fit - margins).max(axis=0, initial=0.0), fit[3] * fit[5] - fit[4] ** 2
    bowls = np.flatnonzero((determinant > 0) & (fit[3] > 0))
    value, by_x, by_y, xx, xy, yy = fit[:, bowls]
    inverses = np.array([[yy, -xy], [-xy, xx]]).transpose(2, 0, 1) / determinant[bowls, None, None]
    bottoms = -np.einsum("kij,jk->ki", inverses, np.array([by_x, by_y]))
    depths, targets = value + (by_x * bottoms[:, 0] + by_y * bottoms[:, 1]) / 2, centre + bottoms @ to_plane
    doubtful = (depths < DOUBT * misfit[bowls]) & shapely.contains_xy(area, *targets.T)
    while doubtful.any():
        number = np.where(doubtful, depths, np.inf).argmin()
        doubtful &= np.hypot(*(bottoms - bottoms[number]).T) > SAME_PLACE
        yield bowls[number], targets[number], to_plane.T @ inverses[number] @ to_plane


def _rounding(places: np.ndarray) -> np.ndarray:
    """The matrix that gives these rows a standard deviation of one in every direction."""
    return np.linalg.pinv(np.linalg.qr(places - places.mean(axis=0), "r")) * len(places) ** 0.5
