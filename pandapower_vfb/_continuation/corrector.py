"""Damped Newton with chord steps, for the point of a surface that meets two conditions."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pandapower_vfb._continuation.conditions import Condition, Linear
from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.surface import Surface

CONVERGED = 2e-10
ROUNDING = 1e-7  # corrections below this that stop shrinking are the noise of very short branches
LEAST_ALIGNMENT = 0.6
NEAR = 1e-3  # a linearization this close to the solution serves as the solution's own
LONGEST_CORRECTION = 0.5
SLOW = 0.5  # a contraction worse than this is worth a new factorization
MOST_FACTORIZATIONS = 7
MOST_CHORD_STEPS = 8


def correct(
    surface: Surface,
    guess: np.ndarray,
    conditions: Sequence[Condition],
    like: Point | None,
    near: float = NEAR,
    farthest: float = math.inf,
) -> tuple[Point, list[Linear]]:
    """The solution near a guess, and the two conditions linearized there.

    Raises ``Rejected`` if there is none, or as soon as it seems to be more than ``farthest`` away.
    """
    state = surface.state(guess)
    for count in range(MOST_FACTORIZATIONS):
        point = Point(surface, state, like)
        if count and point.alignment < LEAST_ALIGNMENT:
            raise Rejected("the curve turns back")
        rows = [condition.linearize(point) for condition in conditions]
        conditions = [row.condition for row in rows]
        first, converged = _iterate(point, rows, near)
        if converged:
            return point, rows
        if first > farthest:
            break
        state, farthest = point.state, first
    raise Rejected("Newton's method does not converge")


def _iterate(point: Point, rows: list[Linear], near: float) -> tuple[float, bool]:
    """Move the point's state as far as its factorization is of use. Returns the size of the Newton step."""
    surface, system = point.surface, point.surface.system
    gradients = np.array([row.gradient for row in rows])
    (a, b), (c, d) = gradients.dot(point.frame.T).tolist()
    determinant = a * d - b * c
    if not 0 < abs(determinant) < math.inf:
        raise Rejected("two conditions coincide")
    inverse = np.array([[d, -b], [-c, a]]) / determinant
    values = np.array([row.value for row in rows])
    first = previous = 0.0
    for count in range(MOST_CHORD_STEPS):
        system.work.newton_iterations += 1
        # The step is subtracted. It solves F first, and then the conditions within the tangent plane.
        step = np.zeros(len(point.z))
        step[:-2] = system.solve(surface.residual(point.state)) if count else point.excess
        step += inverse.dot(values - gradients.dot(step)).dot(point.frame)
        size = surface.size(step)
        if not size < math.inf:
            raise Rejected("Newton's method does not converge")
        first = first or size
        contraction = size / previous if count else 1.0
        if count and contraction > SLOW:
            return first, size < ROUNDING and first <= near
        if size > LONGEST_CORRECTION:
            point.state = surface.state(point.z - step * (LONGEST_CORRECTION / size))
            break
        point.state = surface.state(point.z - step)
        left = size * contraction
        if first <= near and left < CONVERGED:
            return first, True
        if first > near and (left if count else 4 * size * size) < near / 4:
            break
        for number, row in enumerate(rows):
            values[number] = row.condition.value(surface, point.state) or 0.0
        previous = size
    return first, False
