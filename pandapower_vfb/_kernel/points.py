"""A state with the factors of J there and its tangent space, and the conditions that pick such a point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pandapower_vfb._kernel.compiling import Integers, Matrix, Phasors, Struct, Vector, compiled, exported, inlined
from pandapower_vfb._kernel.dense import add, combine, copy, dot, fill, invert, products, scale
from pandapower_vfb._kernel.equations import System, jacobian, size_of, weigh
from pandapower_vfb._kernel.lu import Factors, factor, multiply, solve
from pandapower_vfb._kernel.margins import Margins, find_voltages, measure_one

SOLVED, SINGULAR, ALIKE, TURNED_BACK, COINCIDING, DIVERGED, FOLD_LOST, UNSETTLED = range(8)
"""How a call ends."""
MARGIN, PLANE, SPHERE, FOLD, NEAREST = range(5)
FACTORIZATIONS, ITERATIONS = range(2)
# Aiming just short of a fold keeps J from being exactly singular. In the plane, the gap is the square of this.
FOLD_OFFSET = 1e-8
DIFFERENCE_STEP = 1e-6
FADING = 0.7
POWER_STEPS = 60


@dataclass(eq=False)
class Linearized(Struct):
    """With k parameters, arrays of directions are (k, len(z)). The factors and directions may be from near z.

    The rows of ``frame`` are a basis of the tangent space that is orthonormal in the metric, and stays finite on a
    fold. Without a ``coframe``, none is made, and ``frame`` must be the same array as ``lifts``.
    """

    values: Matrix
    modes: Integers
    z: Vector
    voltage: Phasors
    factors: Factors
    by_parameters: Matrix
    lifts: Matrix
    """dz/dp along the solutions."""
    frame: Matrix
    coframe: Matrix
    """The frame times the metric, so that ``coframe @ d`` gives the components of d in the frame."""
    overlap: Vector
    """Its one entry is the cosine of the angle to an earlier tangent space, negative if a fold lies between them."""
    work: Integers

    @classmethod
    def empty(cls, system: System, values: np.ndarray, modes: np.ndarray, z: np.ndarray, framed: bool) -> Linearized:
        count, size = len(values) - 1, len(system.is_given)
        if z.shape != (size + count,) or values.shape[1] < size:
            raise ValueError(f"z has the shape {z.shape}, for {size} unknowns and {count} parameters")
        lifts = np.empty((count, len(z)))
        frames = np.empty((2, count, len(z))) if framed else (lifts, lifts[:0])
        state = np.array(modes, int), np.array(z, float), np.empty(len(system.nodes.va), complex)
        derivatives = Factors.empty(system.pattern), np.empty((count, size)), lifts
        return cls(values, *state, *derivatives, *frames, np.ones(1), np.zeros(2, int))  # type: ignore[call-arg]


@dataclass(eq=False)
class Conditions(Struct):
    """Equations beside F = 0, with a row for each. `linearize_conditions` finds their ``values`` and ``gradients``.

    =========  ==================================================================================================
    `MARGIN`   The margin ``indices[row]`` is zero.
    `PLANE`    ``vector @ z = level``.
    `SPHERE`   z is ``level`` away from ``vector``. Within ``leeway`` of that, as a share of it, it is not moved.
    `FOLD`     g = u'Jv is zero, where each linearization improves the vectors that J nearly annihilates by one
               inverse iteration. ``vector`` is Mv. It starts from the weakest direction if its index is 0.
    `NEAREST`  Each step is the shortest, plus ``level`` of the way to ``vector``. That pull fades.
    =========  ==================================================================================================
    """

    kinds: Integers
    indices: Integers
    levels: Vector
    leeways: Vector
    vectors: Matrix
    values: Vector
    gradients: Matrix
    whitening: Matrix
    """For a fold: it maps a unit circle to moves of the parameters that are equally large for the state."""
    outward: Vector
    """A move of the parameters across the fold."""
    null_vectors: Matrix
    """v and u, if there is a fold."""

    @classmethod
    def empty(cls, count: int, parameters: int, length: int, has_fold: bool = False) -> Conditions:
        (kinds, indices), (levels, leeways, values) = np.zeros((2, count), int), np.zeros((3, count))
        rows = np.zeros((count, length)), values, np.empty((count, length))
        fold = np.empty((parameters, parameters)), np.empty(parameters), np.empty((2 * has_fold, length))
        return cls(kinds, indices, levels, leeways, *rows, *fold)


@compiled
def find_lifts(point: Linearized) -> bool:
    """From dF/dp and the factors."""
    lifts, size = point.lifts, point.by_parameters.shape[1]
    for row in range(len(lifts)):
        copy(point.by_parameters[row], lifts[row])
        fill(lifts[row][size:], 0.0)
        lifts[row, size + row] = -1.0
        scale(lifts[row], -1.0)
        if not solve(point.factors, lifts[row], False):
            return False
    return True


@exported
def linearize(system: System, point: Linearized, like: Matrix) -> int:
    """Factor J at the point's z, and find the tangent space. ``like`` is the coframe that orients it, or empty."""
    find_voltages(system.nodes, point.z, point.voltage)
    jacobian(system, point.values, point.modes, point.z, point.voltage, point.factors.entries, point.by_parameters)
    point.work[FACTORIZATIONS] += 1
    if not (factor(point.factors) and find_lifts(point)):
        return SINGULAR
    frame, coframe = point.frame, point.coframe
    count = len(coframe)
    for row in range(count):
        copy(point.lifts[row], frame[row])
        for earlier in range(row):
            add(frame[row], -dot(coframe[earlier], point.lifts[row]), frame[earlier])
        weigh(system, frame[row], coframe[row])
        square = dot(frame[row], coframe[row])
        if not 0 < square < np.inf:
            return ALIKE
        scale(frame[row], 1 / math.sqrt(square))
        scale(coframe[row], 1 / math.sqrt(square))
    point.overlap[0] = 1.0
    if len(like):
        overlaps = np.zeros((count, count))
        products(like, frame, overlaps)
        point.overlap[0] = invert(overlaps, np.zeros((count, count)))
        if point.overlap[0] < 0:
            scale(frame[count - 1], -1.0)
            scale(coframe[count - 1], -1.0)
    return SOLVED


@inlined
def _aim_at_weakest(point: Linearized, conditions: Conditions, border: Vector) -> None:
    """The move of the parameters to which the state responds most, by the power method."""
    count = len(point.frame)
    responses, gains, shares, move = (
        np.zeros((count, count)),
        np.zeros((count, count)),
        np.zeros(count),
        np.zeros(count),
    )
    products(point.coframe, point.lifts, responses)
    for row in range(count):
        combine(responses[row], conditions.whitening, gains[row])
        if dot(gains[row], gains[row]) > dot(move, move):
            copy(gains[row], move)
    for _ in range(POWER_STEPS):
        for row in range(count):
            shares[row] = dot(gains[row], move)
        scale(shares, 1 / math.sqrt(dot(shares, shares)))
        combine(shares, gains, move)
        scale(move, 1 / math.sqrt(dot(move, move)))
    combine(shares, point.coframe, border)
    for row in range(count):
        conditions.outward[row] = dot(conditions.whitening[row], move)


@inlined
def _linearize_fold(system: System, point: Linearized, conditions: Conditions, row: int) -> bool:
    border, gradient, whitening = conditions.vectors[row], conditions.gradients[row], conditions.whitening
    v, u, count, size = conditions.null_vectors[0], conditions.null_vectors[1], len(point.frame), len(system.is_given)
    if not conditions.indices[row]:
        _aim_at_weakest(point, conditions, border)
        conditions.indices[row] = 1
    combine(conditions.outward, point.lifts, v)
    g = 1 / dot(border[:size], v)
    copy(border, u)
    if not (abs(g) < np.inf and solve(point.factors, u, True)):
        return False
    scale(v, g)
    scale(u, -g)
    # The gradient of g is the change of u'J along v.
    step, z = DIFFERENCE_STEP / size_of(system, v), np.zeros(len(v))
    copy(point.z, z)
    add(z, step, v)
    voltage, entries = np.empty(len(point.voltage), np.complex128), np.empty(len(point.factors.entries))
    by_parameters, normal, shares = np.zeros((count, size)), np.zeros(count), np.zeros(count)
    find_voltages(system.nodes, z, voltage)
    jacobian(system, point.values, point.modes, z, voltage, entries, by_parameters)
    add(entries, -1.0, point.factors.entries)
    multiply(system.pattern, entries, u, True, gradient)
    for parameter in range(count):
        add(by_parameters[parameter], -1.0, point.by_parameters[parameter])
        gradient[size + parameter] = dot(by_parameters[parameter], u)
        add(normal, dot(point.by_parameters[parameter], u), whitening[parameter])
        shares[parameter] = dot(point.coframe[parameter], v)
    # The sign of g is arbitrary. Make it positive on the operating side.
    sign = 1.0 if (g > 0) == (point.overlap[0] >= 0) else -1.0
    scale(gradient, -sign / step)
    conditions.values[row] = sign * g - FOLD_OFFSET
    scale(shares, 1 / math.sqrt(dot(shares, shares)))
    combine(shares, point.frame, v)
    combine(shares, point.coframe, border)
    for parameter in range(count):
        conditions.outward[parameter] = dot(whitening[parameter], normal) / math.sqrt(dot(normal, normal))
    return True


@exported
def linearize_conditions(system: System, table: Margins, point: Linearized, conditions: Conditions) -> int:
    z = point.z
    for row in range(len(conditions.kinds)):
        kind, vector, gradient = conditions.kinds[row], conditions.vectors[row], conditions.gradients[row]
        level = conditions.levels[row]
        if kind == MARGIN:
            index = conditions.indices[row]
            value = measure_one(table, system.nodes, point.values, point.modes, z, point.voltage, index, gradient)
        elif kind == PLANE:
            copy(vector, gradient)
            value = dot(vector, z) - level
        elif kind == FOLD:
            if not _linearize_fold(system, point, conditions, row):
                return FOLD_LOST
            value = conditions.values[row]
        else:
            offset = np.zeros(len(z))
            copy(z, offset)
            add(offset, -1.0, vector)
            if kind == SPHERE:
                weigh(system, offset, gradient)
                value = (dot(offset, gradient) - level * level) / 2
                value = value if abs(value) > conditions.leeways[row] * level * level else 0.0
            else:
                copy(point.coframe[row], gradient)
                value, conditions.levels[row] = level * dot(offset, gradient), FADING * level
        conditions.values[row] = value
    return SOLVED
