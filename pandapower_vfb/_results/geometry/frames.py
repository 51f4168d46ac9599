"""Coordinates in which a shape is round, so that distances mean the same whatever the units of the axes."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import shapely
from shapely import MultiPolygon, Polygon

Region: TypeAlias = Polygon | MultiPolygon


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cross product of plane vectors: positive where the second points to the left of the first."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def rings(region: Region) -> list[np.ndarray]:
    """Each polygon's shell and then its holes, with no repeated point and with the region on their left."""
    oriented = shapely.orient_polygons(shapely.remove_repeated_points(region))
    return [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(shapely.get_parts(oriented))]


def edges(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The tails and heads of all edges, with the region on their left."""
    loops = rings(region)
    return np.vstack(loops), np.vstack([np.roll(loop, -1, axis=0) for loop in loops])


def moments(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The centroid and the covariance of the region's area."""
    centre = shapely.get_coordinates(region.centroid)[0]
    tails, heads = (ends - centre for ends in edges(region))
    weights = cross(tails, heads)
    total = sum((points.T * weights) @ points for points in (tails, heads, tails + heads))
    return centre, total / (12 * weights.sum())


def round_frame(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the basis (as rows) in which the region has the covariance of a disc of radius 2.

    The basis is triangular, so scaling an axis does not change the region's coordinates in it.
    """
    centre, covariance = moments(region)
    return centre, np.linalg.cholesky(covariance).T
