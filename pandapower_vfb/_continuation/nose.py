"""A line of the plane, followed through its fold and back on the lower sheet."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pandapower_vfb._continuation.conditions import Condition, Line, Margin, Vanishing
from pandapower_vfb._continuation.edge import Edge
from pandapower_vfb._continuation.failures import Stalled
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import cast, goal_at
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._continuation.walker import Course, Walker

CAUTION = 0.2  # short steps, so that the caller sees every limit change its sign


def through_nose(
    start: Point, reach: np.ndarray, is_spent: Callable[[Any], bool]
) -> tuple[list[Edge], Condition | None, list[Edge], str]:
    """The upper branch, the condition at the nose, the lower branch, and why it ends. Only seams are heeded."""
    scales, direction = Scales(start, 1.0, CAUTION), reach - start.place
    upper = cast(start, direction, scales, Course(limits=False, leaps=False, goal=goal_at(reach, direction, scales)))
    if upper.boundary is None:
        return upper.edges, None, [], "bounds"
    nose, point = upper.boundary.condition, upper.end
    if isinstance(nose, Vanishing):
        return upper.edges, nose, [], "low voltage"
    if isinstance(nose, Margin):
        point = point.across(nose.index)
    course = Course(limits=False, folds=False, goal=goal_at(start.place, start.place - point.place, scales))
    walker = Walker(point, Line.along(start.place, direction).linearize(point), scales, course)
    lower: list[Edge] = []
    try:
        for edge, met in walker:
            lower += [edge] if edge else []
            if met is not course.goal and is_spent(walker.point.state):
                return upper.edges, nose, lower, "low voltage"
            if (walker.point.place - reach) @ direction > 0:
                return upper.edges, nose, lower, "bounds"
    except Stalled:
        return upper.edges, nose, lower, "singular point"
    return upper.edges, nose, lower, "base case"
