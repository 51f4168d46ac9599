"""Checks that many power flows keep every limit all over a part of the plane, by their own solutions and slopes.

A *tour* walks every side of some triangles. On each, every margin is followed exactly, through all changes of mode.
Inside a triangle, a quadratic is positive if it is so at the corners and if each side's tangents are so at its middle.
A margin that fails this test is not cleared.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely

from pandapower_vfb._kernel.batch import ONWARD
from pandapower_vfb._kernel.events import NO_MARGIN
from pandapower_vfb._solve.batch import Solutions
from pandapower_vfb._solve.thresholds import Thresholds

TIE = 1e-6  # of a leg: a limit this near to the end of a line ties with the one that has set that end


class Verdicts(NamedTuple):
    """For each power flow, whether it is clear or broken. What is neither is for the walker to decide."""

    is_clear: np.ndarray
    is_broken: np.ndarray


class Tour(NamedTuple):
    places: np.ndarray
    """A row for each stop. Each leg leads from one to the next."""
    encloses: bool

    @classmethod
    def to(cls, end: np.ndarray) -> Tour:
        """The straight way from the origin."""
        return cls(np.array([0 * end, (1 - TIE) * end]), False)

    @classmethod
    def over(cls, polygon: shapely.Polygon, start: np.ndarray) -> Tour:
        """A tour of a polygon. It begins at ``start`` if the way from there to the nearest corner lies within it."""
        extent = np.ptp(np.reshape(polygon.bounds, (2, 2)), axis=0)
        triangles = shapely.constrained_delaunay_triangles(shapely.transform(polygon, lambda xy: xy / extent))
        corners, numbers = np.unique(shapely.get_coordinates(triangles), axis=0, return_inverse=True)
        left: list[set[int]] = [set() for _ in corners]
        for first, second, third, _ in numbers.reshape(-1, 4).tolist():
            for one, other in ((first, second), (second, third), (third, first)):
                left[one].add(other)
                left[other].add(one)
        trail = [int(np.hypot(*(corners - start / extent).T).argmin())]
        stops, sides = list(trail), sum(map(len, left)) // 2
        while sides:
            if left[here := trail[-1]]:
                # A corner with one side left is a dead end, and so comes last.
                trail.append(there := max(sorted(left[here]), key=lambda other: len(left[other]) == 2))
                left[here].remove(there)
                left[there].remove(here)
                sides -= 1
            else:
                trail.pop()
            stops.append(trail[-1])
        places = corners[stops] * extent
        # Newton's method alone does not reach a corner that is far from the known solution.
        has_way = (start != places[0]).any() and polygon.covers(
            shapely.LineString([start, 0.01 * start + 0.99 * places[0]])
        )
        return cls(np.vstack([start, places]) if has_way else places, True)

    def walk(self, starts: Solutions, limits: Thresholds, directions: np.ndarray, factors: np.ndarray) -> Verdicts:
        """Walk the tour from solutions at its first stop.

        Each moves along the ``directions``, times its ``factors``.
        """
        count, legs = len(factors), np.diff(self.places, axis=0)
        owners = np.full((count, len(legs)), ONWARD)
        owners[:, 0] = np.arange(count)
        shares, ones = (factors[:, None] * legs).reshape(owners.size, -1), np.ones(owners.size)
        ends = starts.follow(limits, owners.ravel(), directions, 0 * owners.ravel(), shares, ones, None, self.encloses)
        is_broken = (ends.bindings != NO_MARGIN).reshape(owners.shape).any(axis=1)
        return Verdicts(~is_broken & (ends.distances.reshape(owners.shape)[:, -1] == 1), is_broken)
