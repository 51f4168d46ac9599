"""The one Newton iteration, damped and with chord steps, and the one loop that switches modes round it."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._kernel.compiling import Flags, Matrix, exported, inlined
from pandapower_vfb._kernel.dense import add, copy, dot, fill, invert, products
from pandapower_vfb._kernel.equations import System, residual, size_of, stride_of
from pandapower_vfb._kernel.lu import solve
from pandapower_vfb._kernel.margins import VIOLATED, Margins, cross, find_voltages, measure, measure_one
from pandapower_vfb._kernel.points import (
    COINCIDING,
    DIVERGED,
    FOLD,
    ITERATIONS,
    MARGIN,
    SINGULAR,
    SOLVED,
    TURNED_BACK,
    UNSETTLED,
    Conditions,
    Linearized,
    linearize,
    linearize_conditions,
)

CONVERGED = 2e-10
ROUNDING = 1e-7  # corrections below this that stop shrinking are the noise of very short branches
LEAST_ALIGNMENT = 0.6
LONGEST_CORRECTION = 0.5
SLOW = 0.5  # a contraction worse than this is worth a new factorization
SAME_SIDE = 0.1  # the contraction of J alone, up to which its factors are on the solution's side of every fold
STALE = 0.02  # the same, up to which the factors of another solution are cheaper than new ones
MOST_FACTORIZATIONS, MOST_FACTORIZATIONS_FROM_AFAR = 7, 40
MOST_CHORD_STEPS = 8
SWITCH_ALL_ROUNDS = 12  # later rounds switch fewer devices at once, which ends cycles
FROM_AFAR = -1.0
"""In place of ``farthest``: the guess is rough, and Newton's steps need not shrink from the first."""
_UNFINISHED = -1


@inlined
def _iterate(
    system: System, table: Margins, point: Linearized, conditions: Conditions, near: float, slowest: float
) -> tuple[float, int]:
    """Move z as far as the point's factors are of use. Returns the size of the first step, and how it ended."""
    z, frame, gradients, count = point.z, point.frame, conditions.gradients, len(conditions.kinds)
    small, step, rests = np.zeros((2 * count, count)), np.zeros(len(z)), np.zeros(2 * count)
    values, by_values, on_fold = rests[count:], small[count:], False
    products(gradients, frame, small)
    if not 0 < abs(invert(small[:count], by_values)) < np.inf:
        return 0.0, COINCIDING
    copy(conditions.values, values)
    for row in range(count):
        on_fold |= conditions.kinds[row] == FOLD
    first = previous = 0.0
    for number in range(MOST_CHORD_STEPS):
        point.work[ITERATIONS] += 1
        # The step is subtracted. It solves F first, and then the conditions within the tangent space.
        residual(system, point.values, point.modes, z, point.voltage, step)
        fill(step[len(z) - count :], 0.0)
        if not solve(point.factors, step, False):
            return first, SINGULAR
        # If F's own step does not shrink, a fold may lie between here and where J was factored.
        is_unsure = number == 1 and ROUNDING < first <= near and not on_fold and size_of(system, step) > slowest * first
        for row in range(count):
            rests[row] = values[row] - dot(gradients[row], step)
        for row in range(count):
            add(step, dot(by_values[row], rests), frame[row])
        size = size_of(system, step)
        if not size < np.inf:
            return first, DIVERGED
        first, contraction = first if number else size, size / previous if number else 1.0
        if number and contraction > SLOW:
            return first, SOLVED if size < ROUNDING and first <= near else _UNFINISHED
        stride = stride_of(system, z, step) if size > LONGEST_CORRECTION else 0.0
        add(z, -LONGEST_CORRECTION / max(stride, LONGEST_CORRECTION), step)
        left = size * contraction
        if is_unsure or stride > LONGEST_CORRECTION or (first > near and (left if number else 4 * size**2) < near / 4):
            break
        find_voltages(system.nodes, z, point.voltage)
        if first <= near and left < CONVERGED:
            return first, SOLVED
        for row in range(count):
            values[row] = 0.0  # only a margin's value is known between two factorizations
            if conditions.kinds[row] == MARGIN:
                index, state = conditions.indices[row], point.voltage
                values[row] = measure_one(table, system.nodes, point.values, point.modes, z, state, index, step[:0])
        previous = size
    return first, _UNFINISHED


@inlined
def _correct(
    system: System,
    table: Margins,
    point: Linearized,
    conditions: Conditions,
    like: Matrix,
    near: float,
    farthest: float,
    has_factors: bool,
) -> int:
    for count in range(MOST_FACTORIZATIONS_FROM_AFAR if farthest == FROM_AFAR else MOST_FACTORIZATIONS):
        if has_factors:
            find_voltages(system.nodes, point.z, point.voltage)
        outcome = SOLVED if has_factors else linearize(system, point, like)
        if outcome == SOLVED and count and abs(point.overlap[0]) < LEAST_ALIGNMENT:
            return TURNED_BACK
        outcome = outcome or linearize_conditions(system, table, point, conditions)
        if outcome != SOLVED:
            return outcome
        first, outcome = _iterate(system, table, point, conditions, near, STALE if has_factors else SAME_SIDE)
        if outcome != _UNFINISHED:
            return outcome
        if farthest != FROM_AFAR and not has_factors:
            if first > farthest:
                break
            farthest = first
        has_factors = False
    return DIVERGED


@exported
def correct(
    system: System,
    table: Margins,
    point: Linearized,
    conditions: Conditions,
    like: Matrix,
    near: float,
    farthest: float,
    has_factors: bool,
    is_switching: Flags,
    rounds: int,
) -> int:
    """Move a point from a guess to the solution that meets as many conditions as there are parameters.

    Args:
        like: The coframe that orients the tangent space, or empty.
        near: A linearization this close to the solution serves as the solution's own.
        farthest: It gives up as soon as the solution seems to be further away. May be `FROM_AFAR`.
        has_factors: Whether to start with the factors that the point has, which are of a solution in the same modes.
        is_switching: For each margin, whether it is a seam beyond which to go on in the other mode; or empty.
        rounds: The most solutions to find while modes switch.
    """
    margins, nothing = np.zeros(len(is_switching)), np.zeros(0)
    for number in range(rounds):
        outcome = _correct(system, table, point, conditions, like, near, farthest, has_factors and not number)
        if outcome != SOLVED or not len(margins):
            return outcome
        measure(table, system.nodes, point.values, point.modes, point.z, point.voltage, nothing, margins, nothing)
        wrong = 0
        for seam in range(len(margins)):
            margins[seam] = margins[seam] if is_switching[seam] and margins[seam] < -VIOLATED else 0.0
            wrong += margins[seam] < 0
            if margins[seam] < 0 and number < SWITCH_ALL_ROUNDS:
                cross(table, seam, point.modes)
        if not wrong:
            return SOLVED
        for _ in range(1 + wrong // (number - SWITCH_ALL_ROUNDS + 2) if number >= SWITCH_ALL_ROUNDS else 0):
            worst = 0
            for seam in range(len(margins)):
                worst = seam if margins[seam] < margins[worst] else worst
            if margins[worst] < 0:
                cross(table, worst, point.modes)
            margins[worst] = 0.0
    return UNSETTLED
