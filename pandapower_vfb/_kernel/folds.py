"""The last stretch of a ray that ends at a fold. There the parameter stands still, so an entry of z takes its place."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._kernel.compiling import Vector, compiled, inlined
from pandapower_vfb._kernel.dense import add, copy, fill, scale
from pandapower_vfb._kernel.equations import System, size_of
from pandapower_vfb._kernel.events import NO_MARGIN, first_crossing, hermite
from pandapower_vfb._kernel.lu import SIGN
from pandapower_vfb._kernel.margins import NO_MODE, Margins, measure
from pandapower_vfb._kernel.newton import correct
from pandapower_vfb._kernel.points import MARGIN, PLANE, SOLVED, Conditions, Linearized, linearize

AT_FOLD = -2
"""In place of a margin. Less the number of the node that gives way most."""
NEAR = 0.01  # a linearization this close to a solution serves as its own
GENTLE = 0.2  # of a step: how far its end may lie off the tangent at either end
SHORT_OF_FOLD = 1e-6  # p.u. or radians; the parameter then lacks the square of this
MOST_SECANTS = 10
MOST_CROSSINGS = 3


@compiled
def leading_entry(system: System, tangent: Vector) -> int:
    """The angle or magnitude that moves most."""
    leader = 0
    for entry in range(2 * len(system.nodes.va)):
        leader = entry if abs(tangent[entry]) > abs(tangent[leader]) else leader
    return leader


@compiled
def way_to_fold(move: float, earlier_slope: float, slope: float) -> float:
    """How much further an entry goes until dt/dz is zero, by the secant through its last move. The slopes are dz/dt."""
    return move * earlier_slope / (slope - earlier_slope)


@compiled
def _weakest_node(system: System, tangent: Vector) -> int:
    """Between generators, angles give way and no magnitude does."""
    va, vm, largest_va, largest_vm = system.nodes.va, system.nodes.vm, 0.0, 0.0
    for node in range(len(va)):
        largest_va, largest_vm = max(largest_va, abs(tangent[va[node]])), max(largest_vm, abs(tangent[vm[node]]))
    entries, largest = (vm, largest_vm) if largest_vm > 1e-2 * largest_va else (va, largest_va)
    for node in range(len(va)):
        if abs(tangent[entries[node]]) > (1 - 1e-4) * largest:
            return node
    return 0


@inlined
def _solves(system: System, table: Margins, point: Linearized, goal: Conditions) -> bool:
    """With the factors of the solution itself, since dz/dt changes fast here."""
    outcome = correct(system, table, point, goal, point.coframe, NEAR, np.inf, False, np.zeros(0, np.bool_), 1)
    return outcome == SOLVED and linearize(system, point, point.coframe) == SOLVED


@inlined
def _reaches_fold(system: System, table: Margins, point: Linearized, goal: Conditions, entry: int, way: float) -> bool:
    """Move a point along its solutions by about this much of an entry, to where dt/dz is zero."""
    z, lift, plane, is_reached = point.z, point.lifts[0], goal.vectors[0], False
    fill(plane, 0.0)
    plane[entry], goal.kinds[0], offset = 1.0, PLANE, SHORT_OF_FOLD * np.sign(way)
    for _ in range(MOST_SECANTS):
        move, slope = way - offset, lift[entry]
        add(z, move / slope, lift)
        goal.levels[0] = z[entry]
        if not _solves(system, table, point, goal):
            break
        way = way_to_fold(move, slope, lift[entry])
        is_reached = 0 < way / offset < 10
        if is_reached or not abs(way) < abs(move) + 2 * SHORT_OF_FOLD:
            break
    plane[entry], plane[len(z) - 1] = 0.0, 1.0
    return is_reached


@inlined
def finish_at_fold(
    system: System,
    table: Margins,
    point: Linearized,
    goal: Conditions,
    start: Vector,
    tangent: Vector,
    before: Vector,
    slopes: Vector,
    way: float,
    parity: int,
) -> int:
    """From a solution whose leading entry seems to be ``way`` short of a fold, to that or to a limit before it.

    ``before`` and ``slopes`` are the margins at the start, and their derivatives by t. Returns the limit's margin, or
    `AT_FOLD` less a node. It is `NO_MARGIN` if the stretch is not plain, such as where a mode changes.
    """
    z, lift, entry, index = point.z, point.lifts[0], leading_entry(system, tangent), NO_MARGIN
    after, last_slopes, last_tangent, gap = (
        np.zeros(len(before)),
        np.zeros(len(before)),
        np.zeros(len(z)),
        np.zeros(len(z)),
    )
    copy(start, z)
    copy(tangent, lift)
    if not _reaches_fold(system, table, point, goal, entry, way):
        return NO_MARGIN
    for _ in range(MOST_CROSSINGS):
        # Both tangents are per unit of t at the start, and the stretch has this length in that unit.
        length = (z[entry] - start[entry]) / tangent[entry]
        copy(lift, last_tangent)
        scale(last_tangent, tangent[entry] / lift[entry])
        copy(z, gap)
        add(gap, -1.0, start)
        size = size_of(system, gap)
        add(gap, -length, tangent)
        first_gap = size_of(system, gap)
        add(gap, length, tangent)
        add(gap, -length, last_tangent)
        is_gentle = max(first_gap, size_of(system, gap)) <= GENTLE * size
        if not (
            is_gentle and length > 0 and z[len(z) - 1] > start[len(z) - 1] and point.factors.status[SIGN] == parity
        ):
            break
        measure(table, system.nodes, point.values, point.modes, z, point.voltage, last_tangent, after, last_slopes)
        fraction, crossed = first_crossing(before, after, slopes, last_slopes, length)
        if fraction == np.inf:
            return index if index != NO_MARGIN else AT_FOLD - _weakest_node(system, lift)
        if fraction == 0 or crossed == NO_MARGIN or table.modes[crossed] != NO_MODE:
            break
        a, b, c, d = hermite(fraction)
        scale(z, b)
        add(z, a, start)
        add(z, c * length, tangent)
        add(z, d * length, last_tangent)
        goal.kinds[0], goal.indices[0], index = MARGIN, crossed, crossed
        if not (_solves(system, table, point, goal) and (z[entry] - start[entry]) / tangent[entry] <= length):
            break
    return NO_MARGIN
