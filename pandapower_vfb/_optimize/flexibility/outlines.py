"""What each unit can do by itself, as polygons in the plane of its P and Q."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from pandapower_vfb._adapter.checks import refuse
from pandapower_vfb._adapter.units import Units


def convex_parts(units: Units, unit: int, tolerance: float) -> list[np.ndarray]:
    """The corners of each part, counterclockwise. Only a capability curve that bends inwards makes more than one."""
    outline = _within_circle(units.low[unit], units.high[unit], units.sn_mva[unit], tolerance)
    if (curve := units.curves[unit]) is None:
        return [outline]
    parts = [hull_of(points) for points in curve.convex_parts()]
    if np.isfinite(units.sn_mva[unit]):
        parts = [part for part in shapely.intersection(parts, hull_of(outline)) if not part.is_empty]
    if not parts:
        refuse(units.elements[unit], units.indices[unit], "no power on its capability curve is within its sn_mva.")
    return [corners_of(part, 1e-9 * np.abs(outline).max()) for part in parts]


def hull_of(points: np.ndarray) -> Any:
    """A Shapely polygon, or a line or a point if it has no area."""
    return shapely.multipoints(points).convex_hull


def corners_of(convex: Any, rounding: float) -> np.ndarray:
    """The corners of a convex shape, counterclockwise and without those within ``rounding`` of a side."""
    corners = shapely.get_coordinates(shapely.orient_polygons(shapely.simplify(convex.convex_hull, rounding)))
    return corners[:-1] if len(corners) > 3 else corners


def minkowski_sum(outlines: list[np.ndarray], offset: np.ndarray) -> np.ndarray:
    """The corners of the sum of convex polygons, each of which is counterclockwise."""
    corner, edges = offset.copy(), [np.zeros((1, 2))]
    for outline in outlines:
        corner += outline[np.lexsort(outline.round(12).T)[0]]
        edges.append(np.diff(outline, axis=0, append=outline[:1]))
    # From the lowest corner on, the edges of the sum are theirs in the order of their angles.
    steps = np.concatenate(edges)
    corners = corner + np.cumsum(steps[np.argsort(np.arctan2(*steps.round(12).T[::-1]) % (2 * np.pi))], axis=0)
    return shapely.get_coordinates(shapely.simplify(hull_of(corners), 1e-9))


def _within_circle(low: np.ndarray, high: np.ndarray, sn_mva: float, tolerance: float) -> np.ndarray:
    """The corners of a range of P and Q within a polygon inside its circle. Corners on the circle are exact."""
    box = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
    if not np.isfinite(sn_mva):
        return box
    # The sides stay within half the tolerance of the circle's diameter.
    angles = np.linspace(0, 2 * np.pi, 4 * int(np.ceil(np.pi / 2 / np.sqrt(8 * tolerance))), endpoint=False)
    sides = np.concatenate([low, high])
    across = np.sqrt(np.maximum(sn_mva**2 - sides**2, 0))
    crossings = [
        (side, sign * other)[:: 1 - 2 * (number % 2)]
        for number, (side, other) in enumerate(zip(sides, across, strict=True))
        for sign in (1, -1)
    ]
    points = np.concatenate([box, crossings, sn_mva * np.column_stack([np.cos(angles), np.sin(angles)])])
    slack = 1e-12 * sn_mva
    points = points[
        (np.hypot(*points.T) <= sn_mva + slack) & ((points >= low - slack) & (points <= high + slack)).all(axis=1)
    ]
    return corners_of(hull_of(np.clip(points, low, high)), 1e-9 * sn_mva)
