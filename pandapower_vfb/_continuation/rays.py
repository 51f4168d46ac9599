"""Straight walks in the parameters, from inside to the first boundary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_vfb._continuation.conditions import Line, Linearization
from pandapower_vfb._continuation.edge import Edge
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._continuation.walker import Course, Walker


@dataclass(frozen=True)
class Ray:
    """``boundary`` is what the ray ended on. It is None if the ray reached its goal."""

    edges: list[Edge]
    end: Point
    boundary: Linearization | None


def cast(start: Point, direction: np.ndarray, scales: Scales, course: Course | None = None) -> Ray:
    """Walk in a direction of the plane. The last step is Newton's method on the limit or fold that ends the walk."""
    course = course or Course()
    walker = Walker(start, Line.along(start.place, direction).linearize(start), scales, course)
    edges = [edge for edge, _ in walker if edge]
    return Ray(edges, walker.point, None if isinstance(walker.row.condition, Line) else walker.row)


def move(start: Point, place: np.ndarray, scales: Scales, limits: bool = True) -> Ray:
    """Walk straight to a place of the plane, or to the first boundary on the way."""
    direction = place - start.place
    if np.linalg.norm(scales.unwhitening @ direction) < 1e-10:
        return Ray([], start, None)
    return cast(start, direction, scales, Course(limits=limits, goal=goal_at(place, direction, scales)))


def goal_at(place: np.ndarray, approach: np.ndarray, scales: Scales) -> Line:
    """The line through a place across an approach to it. Its value is the share of the approach that is left."""
    white = scales.unwhitening @ approach
    return Line(place, -(white @ scales.unwhitening) / (white @ white))
