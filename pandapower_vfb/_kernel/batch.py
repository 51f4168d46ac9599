"""Many power flows of one system, and many straight moves from them. What is not plain is left to the walker."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pandapower_vfb._kernel.compiling import (
    IntegerRows,
    Integers,
    Matrix,
    Struct,
    Vector,
    compiled,
    exported,
    inlined,
)
from pandapower_vfb._kernel.dense import add, copy, copy_integers, fill, scale
from pandapower_vfb._kernel.equations import System, jacobian, size_of, stride_of
from pandapower_vfb._kernel.events import NO_MARGIN, first_crossing, foresee, hermite
from pandapower_vfb._kernel.folds import GENTLE, NEAR, finish_at_fold, leading_entry, way_to_fold
from pandapower_vfb._kernel.lu import SIGN, solve
from pandapower_vfb._kernel.margins import NO_MODE, VIOLATED, Margins, cross, find_voltages, measure, measure_one
from pandapower_vfb._kernel.newton import ROUNDING, correct
from pandapower_vfb._kernel.points import MARGIN, PLANE, SOLVED, Conditions, Linearized, find_lifts, linearize
from pandapower_vfb._kernel.programs import DERIVATIVE, VALUE, run

REACH = 0.25  # p.u. or radians: the longest step of a ray, and the farthest that a power flow may be from its anchor
NEAR_FOLD = 0.4  # p.u. or radians: from here on, `finish_at_fold` is tried
TOWARDS_FOLD = 0.15  # of the way that seems to be left: a step that is still gentle
SHRINK, GROW = 0.4, 2.0
MOST_SWITCHING_ROUNDS = 24
MOST_TRIES = 1000
MOST_REJECTIONS = 6
MOST_MISSED_FOLDS = 3
ONWARD = -1
"""In place of a ray's start: it goes on from where the ray before it has ended."""
DISTANCE = -1
"""In place of a margin: half the squared distance of the voltages from an origin, which grows towards a collapse."""


@dataclass(eq=False)
class Changes(Struct):
    """Compressed rows, each of which is added to a system's values."""

    starts: Integers
    slots: Integers
    amounts: Vector


@dataclass(eq=False)
class States(Struct):
    """A row for each of many points. z is without parameters, and NaN where there is no solution."""

    changes: Changes
    z: Matrix
    modes: IntegerRows


@dataclass(eq=False)
class Rays(Struct):
    """Ray r adds ``t * shares[r] @ directions[ways[r]:]`` to the values of its start, for t up to ``farthest[r]``."""

    starts: Integers
    """Each one's row among the `States`, or `ONWARD`. Rays with the same start are cheapest side by side."""
    directions: Changes
    ways: Integers
    shares: Matrix
    farthest: Vector
    offsets: Matrix
    factors: Matrix
    """Those of the limits' margins, with a row for each start or one for all."""
    encloses: bool
    """Whether the rays are the sides of triangles. Then the tangents at the ends of each must clear its middle."""
    finds_folds: bool
    """Whether a ray may end at a fold, or else leaves it to the walker. Only rays without `ONWARD` may."""
    distances: Vector
    """The result: the t at which each ends, or NaN where the walker must decide."""
    bindings: Integers
    """The margin that is zero there, `NO_MARGIN`, or `AT_FOLD` less a node."""
    end_rows: Integers
    """The row of ``ends`` that gets its last z, or -1."""
    ends: Matrix


@compiled
def _apply(changes: Changes, row: int, share: float, values: Vector) -> None:
    slots, amounts = changes.slots, changes.amounts
    for at in range(changes.starts[row], changes.starts[row + 1]):
        values[slots[at]] += share * amounts[at]


@exported
def solve_all(
    system: System,
    seams: Margins,
    point: Linearized,
    nothing: Conditions,
    base: Vector,
    anchor: Vector,
    anchor_modes: Integers,
    parity: int,
    states: States,
    first: int,
    last: int,
) -> None:
    """Solve some rows of the states, each from its own z if that is finite, or else from the solution before it.

    A solution is kept only if Newton's steps shrank all the way, det J has the sign ``parity``, and it lies within
    `REACH` of its own guess, or else of the operating solution ``anchor``.
    """
    z, modes, values = point.z, point.modes, point.values[0]
    is_switching, change, has_factors = np.ones(len(seams.kinds), np.bool_), np.zeros(len(z)), False
    for row in range(first, last):
        copy(base, values)
        _apply(states.changes, row, 1.0, values)
        has_guess = not math.isnan(states.z[row, 0])
        if has_guess:
            for mode in range(len(modes)):
                has_factors &= modes[mode] == states.modes[row, mode]
        if has_guess or not has_factors:
            copy(states.z[row] if has_guess else anchor, z)
            copy_integers(states.modes[row] if has_guess else anchor_modes, modes)
        outcome = correct(
            system, seams, point, nothing, point.coframe, NEAR, np.inf, has_factors, is_switching, MOST_SWITCHING_ROUNDS
        )
        copy(z, change)
        add(change, -1.0, states.z[row] if has_guess else anchor)
        has_factors = (
            outcome == SOLVED and point.factors.status[SIGN] == parity and stride_of(system, z, change) <= REACH
        )
        copy(z, states.z[row])
        copy_integers(modes, states.modes[row])
        if not has_factors:
            fill(states.z[row], np.nan)


@compiled
def _is_gentle(system: System, start: Vector, end: Vector, tangent: Vector, length: float) -> bool:
    change = np.zeros(len(start))
    copy(end, change)
    add(change, -1.0, start)
    size = size_of(system, change)
    add(change, -length, tangent)
    return size_of(system, change) <= GENTLE * size + ROUNDING


@compiled
def _first_broken(table: Margins, margins: Vector, slopes: Vector, length: float) -> int:
    """A limit that is broken this far along the tangents, or `NO_MARGIN`."""
    modes = table.modes
    for row in range(len(margins)):
        if margins[row] + length * slopes[row] < -VIOLATED and modes[row] == NO_MODE:
            return row
    return NO_MARGIN


@inlined
def _follow(
    system: System,
    table: Margins,
    point: Linearized,
    goal: Conditions,
    tangent: Vector,
    farthest: float,
    parity: int,
    encloses: bool,
    finds_folds: bool,
    hint: Vector,
    hinted: int,
) -> tuple[float, int, bool]:
    """Raise the one parameter from 0 until a limit is met. Returns where, or NaN; that limit's margin; and whether it
    took a single step, which is then in ``hint``.

    Each step is Newton's method on the margin that seems to end it, and each margin's cubic shows what it has passed.
    The first try is the step ``hint`` to the margin ``hinted``, unless that is `NO_MARGIN`.
    """
    z, nodes, values, modes, lift = point.z, system.nodes, point.values, point.modes, point.lifts[0]
    start, rows, last = np.zeros(len(z)), np.zeros((4, len(table.kinds))), len(z) - 1
    before, slopes, after, last_slopes, nothing = rows[0], rows[1], rows[2], rows[3], start[:0]
    keeps_modes = np.zeros(0, np.bool_)
    measure(table, nodes, values, modes, z, point.voltage, tangent, before, slopes)
    broken = _first_broken(table, before, slopes, 0.0)
    if broken != NO_MARGIN:
        return 0.0, broken, False
    # A margin that sags here is only doubtful. One that is met on the way is a verdict, so the walk goes on.
    sags = encloses and _first_broken(table, before, slopes, farthest / 2) != NO_MARGIN
    copy(z, start)
    reach, rejections, length, target, is_new = REACH, 0, 0.0, NO_MARGIN, True
    way, longest, misses = np.inf, np.inf, 0
    if hinted != NO_MARGIN and 0 < hint[last] < farthest:
        add(z, 1.0, hint)
        length, target, is_new = hint[last], hinted, False
    for _ in range(MOST_TRIES):
        left = farthest - start[last]
        if is_new and abs(way) < NEAR_FOLD and left > longest:
            target = finish_at_fold(system, table, point, goal, start, tangent, before, slopes, way, parity)
            if target != NO_MARGIN:
                return (z[last], target, False) if z[last] <= farthest else (farthest, NO_MARGIN, False)
            misses += 1
            if misses > MOST_MISSED_FOLDS:  # a mere bend, as Q(V) makes one
                finds_folds, way, longest = False, np.inf, np.inf
        if is_new:
            length = min(left, longest, reach / (stride_of(system, start, tangent) + 1e-300))
            ahead, target = foresee(before, slopes, nothing)
            length, target = (ahead, target) if ahead < length else (length, NO_MARGIN)
            if length > 1e200:  # nothing moves
                return farthest, NO_MARGIN, False
            copy(start, z)
            add(z, length, tangent)
            if length < left:  # a current that first falls shows no sign of its limit at the start
                find_voltages(nodes, z, point.voltage)
                measure(table, nodes, values, modes, z, point.voltage, tangent, after, last_slopes)
                fraction, index = first_crossing(before, after, slopes, last_slopes, length)
                if 0 < fraction < 1 and index != NO_MARGIN:
                    add(z, (fraction - 1) * length, tangent)
                    length, target = fraction * length, index
        goal.kinds[0], goal.indices[0] = PLANE if target == NO_MARGIN else MARGIN, target
        goal.levels[0], is_new = start[last] + length, False
        outcome = correct(system, table, point, goal, point.coframe, NEAR, np.inf, False, keeps_modes, 1)
        made = z[last] - start[last]
        is_sound = outcome == SOLVED and point.factors.status[SIGN] == parity
        is_sound = is_sound and made > 0 and (target == NO_MARGIN or made <= min(2 * length, left))
        if not (is_sound and _is_gentle(system, start, z, tangent, made) and _is_gentle(system, start, z, lift, made)):
            if target == NO_MARGIN:
                rejections += 1
                length *= SHRINK
                reach = length * stride_of(system, start, tangent)
            if rejections > MOST_REJECTIONS:
                break
            target = NO_MARGIN
            copy(start, z)
            add(z, length, tangent)
            continue
        measure(table, nodes, values, modes, z, point.voltage, lift, after, last_slopes)
        fraction, index = first_crossing(before, after, slopes, last_slopes, made)
        if 0 < fraction < np.inf:
            a, b, c, d = hermite(fraction)
            scale(z, b)
            add(z, a, start)
            add(z, c * made, tangent)
            add(z, d * made, lift)
            length, target = fraction * made, index
            continue
        if fraction == 0:
            copy(start, z)
            target = index
        elif target == NO_MARGIN and length >= left:
            sags = sags or (encloses and _first_broken(table, after, last_slopes, -farthest / 2) != NO_MARGIN)
            return np.nan if sags else farthest, NO_MARGIN, False
        if target != NO_MARGIN:
            if table.modes[target] == NO_MODE:
                copy(z, hint)
                add(hint, -1.0, start)
                return z[last], target, start[last] == 0 and fraction > 0
            cross(table, target, modes)
            if linearize(system, point, point.coframe) != SOLVED or point.factors.status[SIGN] != parity:
                break
            measure(table, nodes, values, modes, z, point.voltage, lift, after, last_slopes)
            if last_slopes[target] < 0:  # the solutions may end at this seam
                break
        way, longest, entry = np.inf, np.inf, leading_entry(system, lift)
        if finds_folds and target == NO_MARGIN and lift[entry] / tangent[entry] > 1:
            way = way_to_fold(z[entry] - start[entry], tangent[entry], lift[entry])
            longest, rejections = TOWARDS_FOLD * abs(way / lift[entry]), 0
        copy(z, start)
        copy(lift, tangent)
        before, slopes, after, last_slopes = after, last_slopes, before, slopes
        reach, is_new = min(GROW * reach, REACH), True
    return np.nan, NO_MARGIN, False


@exported
def follow_all(
    system: System,
    table: Margins,
    origin: Linearized,
    point: Linearized,
    goal: Conditions,
    base: Vector,
    parity: int,
    states: States,
    rays: Rays,
    held: int,
    first: int,
    last: int,
) -> int:
    """Follow some of the rays. ``origin`` and ``point`` have one parameter, and share their values.

    ``held`` is the start whose factors ``origin`` has, or -1. It returns that for the next call.
    """
    values, size, nothing = point.values, len(system.is_given), np.zeros(0)
    tangent, hint, has_hint = np.zeros(size + 1), np.zeros(size + 1), False
    for ray in range(first, last):
        start, source = rays.starts[ray], point
        rays.distances[ray], rays.bindings[ray], hinted = np.nan, NO_MARGIN, NO_MARGIN
        # In a series, the same move from the next time step ends at about the same place.
        if has_hint and rays.ways[ray] == rays.ways[ray - 1] and rays.shares.shape[1] == 1:
            hint[size] *= rays.shares[ray - 1, 0] / rays.shares[ray, 0]
            hinted = rays.bindings[ray - 1]
        has_hint, has_lift = False, False
        if start == ONWARD:
            if not ray or rays.bindings[ray - 1] != NO_MARGIN or not rays.distances[ray - 1] < np.inf:
                continue
            add(values[0], point.z[size], values[1])
        fill(values[1], 0.0)
        for part in range(rays.shares.shape[1]):
            _apply(rays.directions, rays.ways[ray] + part, rays.shares[ray, part], values[1])
        if start != ONWARD:
            copy(base, values[0])
            _apply(states.changes, start, 1.0, values[0])
            if start != held:
                copy(rays.offsets[start % len(rays.offsets)], table.offsets)
                copy(rays.factors[start % len(rays.factors)], table.factors)
                copy(states.z[start], origin.z)
                copy_integers(states.modes[start], origin.modes)
                origin.z[size], held = 0.0, -1
                if math.isnan(origin.z[0]) or linearize(system, origin, origin.coframe) != SOLVED:
                    continue
                held, has_lift = start, True
            source = origin
            copy(origin.z, point.z)
            copy_integers(origin.modes, point.modes)
            for node in range(len(origin.voltage)):
                point.voltage[node] = origin.voltage[node]
        point.z[size] = 0.0
        if not has_lift:
            jacobian(system, values, point.modes, point.z, point.voltage, nothing, source.by_parameters)
        if source.factors.status[SIGN] == parity and (has_lift or find_lifts(source)):
            copy(source.lifts[0], tangent)
            farthest, encloses, finds_folds = rays.farthest[ray], rays.encloses, rays.finds_folds
            end = _follow(system, table, point, goal, tangent, farthest, parity, encloses, finds_folds, hint, hinted)
            rays.distances[ray], rays.bindings[ray], has_hint = end
            if rays.end_rows[ray] >= 0:
                copy(point.z[:size], rays.ends[rays.end_rows[ray]])
    return held


@exported
def derive_all(
    system: System,
    table: Margins,
    point: Linearized,
    base: Vector,
    states: States,
    origins: Matrix,
    rows: Integers,
    margins: Integers,
    directions: Changes,
    slopes: Matrix,
) -> None:
    """For pairs of a row of the states and a margin, the derivative in every direction: -g J⁻¹ dF/dp.

    That is one transposed solve for each pair. Pairs of the same state are cheapest side by side. The slopes are NaN
    where J is singular. ``origins`` has a z for each state, if any margin is `DISTANCE`.
    """
    z, values, is_given, program = point.z, point.values, system.is_given, system.formulas
    formulas, operations, places, formula_rows = program.starts, program.operations, program.places, system.formula_rows
    starts, slots, amounts = directions.starts, directions.slots, directions.amounts
    adjoint, by_values, tape, is_sound = np.zeros(len(z)), np.zeros(len(base)), np.zeros((0, 0)), False
    for pair in range(len(rows)):
        row = rows[pair]
        if not pair or row != rows[pair - 1]:
            copy(base, values[0])
            _apply(states.changes, row, 1.0, values[0])
            copy(states.z[row], z)
            copy_integers(states.modes[row], point.modes)
            is_sound = not math.isnan(z[0]) and linearize(system, point, point.coframe) == SOLVED
            tape = run(program, 0, len(formulas) - 1, values, point.modes, z, True)
        if margins[pair] == DISTANCE:
            fill(adjoint, 0.0)
            for entry in range(2 * len(system.nodes.va)):
                adjoint[entry] = z[entry] - origins[row, entry]
        else:
            measure_one(table, system.nodes, values, point.modes, z, point.voltage, margins[pair], adjoint)
        if not (is_sound and solve(point.factors, adjoint, True)):
            fill(slopes[pair], np.nan)
            continue
        fill(by_values, 0.0)
        for entry in range(len(z)):
            by_values[entry] = adjoint[entry] if is_given[entry] else -adjoint[entry]
        for formula in range(len(formula_rows)):
            for at in range(formulas[formula], formulas[formula + 1]):
                if operations[at] == VALUE and not is_given[formula_rows[formula]]:
                    by_values[places[at]] -= adjoint[formula_rows[formula]] * tape[at, DERIVATIVE]
        for direction in range(len(starts) - 1):
            total = 0.0
            for at in range(starts[direction], starts[direction + 1]):
                total += by_values[slots[at]] * amounts[at]
            slopes[pair, direction] = total
