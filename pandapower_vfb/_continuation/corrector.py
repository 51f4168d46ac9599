"""Damped Newton with chord steps, for the point of a manifold that meets as many conditions as it has parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from typing import cast

import numpy as np

from pandapower_vfb._continuation.conditions import Condition, Fold, Linearization
from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._linalg.products import inverse

CONVERGED = 2e-10
ROUNDING = 1e-7  # corrections below this that stop shrinking are the noise of very short branches
LEAST_ALIGNMENT = 0.6
NEAR = 1e-3  # a linearization this close to the solution serves as the solution's own
ROUGH = 8e-3  # the same, where the tangent matters little
LONGEST_CORRECTION = 0.5
SLOW = 0.5  # a contraction worse than this is worth a new factorization
SAME_SIDE = 0.1  # the contraction of J alone, up to which its factors are on the solution's side of every fold
MOST_FACTORIZATIONS = 7
MOST_FACTORIZATIONS_FROM_AFAR = 40
MOST_CHORD_STEPS = 8
MOST_SWITCHING_ROUNDS = 8
VIOLATED = 1e-8  # a margin below minus this is broken; tied margins differ by far less


def correct(
    manifold: Manifold,
    guess: np.ndarray | None,
    conditions: Sequence[Condition],
    like: Point | None,
    near: float = NEAR,
    farthest: float | None = math.inf,
) -> tuple[Point, list[Linearization]]:
    """The solution near a guess, and the conditions linearized there.

    Raises ``Rejected`` if there is none, or as soon as it seems to be more than ``farthest`` away. With None for
    that, the guess is a rough one, and Newton's steps need not shrink from the first. With None for the guess, the
    start is ``like``, which must be newly made, and whose factors are used again.
    """
    state = None if guess is None else manifold.state(guess)
    for count in range(MOST_FACTORIZATIONS_FROM_AFAR if farthest is None else MOST_FACTORIZATIONS):
        point = Point(manifold, state, like) if state else copy(cast(Point, like))
        if count and point.alignment < LEAST_ALIGNMENT:
            raise Rejected("the curve turns back")
        rows = [condition.linearize(point) for condition in conditions]
        conditions = [row.condition for row in rows]
        first, converged = _iterate(point, rows, near)
        if converged:
            return point, rows
        if farthest is not None and first > farthest:
            break
        state, farthest = point.state, None if farthest is None else first
    raise Rejected("Newton's method does not converge")


def correct_past_stops(
    manifold: Manifold, guess: np.ndarray, conditions: Sequence[Condition], like: Point | None, near: float
) -> tuple[Point, list[Linearization]]:
    """As `correct`, but on the manifold beyond all the stops that the solution has passed."""
    for _ in range(MOST_SWITCHING_ROUNDS):
        point, rows = correct(manifold, guess, conditions, like, near)
        seams = manifold.stops.seams
        if not len(passed := seams[manifold.margins(point.state)[seams] < -VIOLATED]):
            return point, rows
        manifold, guess = manifold.beyond(passed), point.z
    raise Rejected("the modes do not settle")


def _iterate(point: Point, rows: list[Linearization], near: float) -> tuple[float, bool]:
    """Move the point's state as far as its factorization is of use. Returns the size of the Newton step."""
    manifold, work = point.manifold, point.manifold.system.work
    gradients = np.concatenate([row.gradient for row in rows], axis=None).reshape(point.frame.shape)
    values = np.concatenate([row.value for row in rows], axis=None)
    by_values = inverse(gradients.dot(point.frame.T))
    if by_values is None:
        raise Rejected("two conditions coincide")
    first, previous, on_fold = 0.0, 0.0, any(isinstance(row.condition, Fold) for row in rows)
    for count in range(MOST_CHORD_STEPS):
        work.newton_iterations += 1
        # The step is subtracted. It solves F first, and then the conditions within the tangent plane.
        step = np.zeros(len(point.z))
        step[manifold.unknowns] = point.factors.solve(manifold.residual(point.state)) if count else point.newton_step
        # If F's own step does not shrink, a fold may lie between here and where J was factored.
        is_unsure = count == 1 and ROUNDING < first <= near and not on_fold and manifold.size(step) > SAME_SIDE * first
        step += by_values.dot(values - gradients.dot(step)).dot(point.frame)
        size = manifold.size(step)
        if not size < math.inf:
            raise Rejected("Newton's method does not converge")
        first = first or size
        contraction = size / previous if count else 1.0
        if count and contraction > SLOW:
            return first, size < ROUNDING and first <= near
        if size > LONGEST_CORRECTION and (stride := manifold.stride(point.z, step)) > LONGEST_CORRECTION:
            point.state = manifold.state(point.z - step * (LONGEST_CORRECTION / stride))
            break
        point.state = manifold.state(point.z - step)
        left = size * contraction
        if is_unsure:
            break
        if first <= near and left < CONVERGED:
            return first, True
        if first > near and (left if count else 4 * size * size) < near / 4:
            break
        # Only the first and the last row can be of a condition whose value is known between factorizations.
        values[:] = 0.0
        for number, row in ((0, rows[0]), (-1, rows[-1])):
            values[number] = row.condition.value(manifold, point.state) or values[number]
        previous = size
    return first, False
