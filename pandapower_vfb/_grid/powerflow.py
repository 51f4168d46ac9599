"""The first solution: the base case if it has one, or else some other point of the plane."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from pandapower_vfb._continuation.conditions import Line
from pandapower_vfb._continuation.corrector import correct
from pandapower_vfb._continuation.events import VIOLATED
from pandapower_vfb._continuation.failures import Lost, Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import move
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import GeneratorSwitch
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._linalg.lu import LinearSystem, Singular, Work

MOST_NEWTON_STEPS = 30
MOST_FREE_STEPS = 80
MOST_SWITCHING_ROUNDS = 60
SWITCH_ALL_ROUNDS = 12  # later rounds switch fewer generators at once, which ends cycles
MOVING_ROUNDS = 3
LONGEST_STRIDE = 0.5
CLOSE = 1e-3
MOST_STRESS = 1.0


def first_guess(equations: Equations) -> np.ndarray:
    """Flat magnitudes and the angles of a DC power flow, as ``runpp`` starts."""
    grid, n = equations.grid, equations.grid.size
    (start, end), is_given = grid.ends, equations.is_given[:n]
    mutual = np.abs(grid.admittances[1])
    # Series capacitors, and some windings of three-winding transformers, have a negative reactance.
    mutual = np.where((grid.admittances[1] * np.exp(-1j * grid.shift)).imag < 0, -mutual, mutual)
    flows = mutual * grid.shift
    power = (
        (grid.generation - grid.demand - grid.shunt).real + np.bincount(start, flows, n) - np.bincount(end, flows, n)
    )
    if grid.slack_weight.any():
        surplus = np.bincount(grid.slack_node, np.where(grid.is_dead, 0.0, power), n)
        power -= grid.slack_weight * surplus[grid.slack_node]
    rows, columns = np.concatenate([start, start, end, end]), np.concatenate([start, end, start, end])
    values = np.where(is_given[rows], 0.0, np.concatenate([mutual, -mutual, -mutual, mutual]))
    every = np.arange(n)
    matrix = sparse.csc_array((np.r_[values, is_given], (np.r_[rows, every], np.r_[columns, every])), shape=(n, n))
    z = np.concatenate([grid.va, grid.vm, np.zeros(equations.pattern.size + 2 - 2 * n)])
    try:
        system = LinearSystem(matrix.indptr, matrix.indices, Work())
        z[:n] = system.factor(matrix.data).solve(np.where(is_given, grid.va, power))
    except Singular:
        pass  # flat angles will have to do
    return equations.pinned(z)


def solve_at(manifold: GridManifold, guess: np.ndarray) -> Point | None:
    """The operating solution at the guess's place of the plane, with every generator in its right mode."""
    return _with_right_modes(manifold, guess, None)


def solve_near(manifold: GridManifold, place: np.ndarray) -> Point | None:
    """The operating solution at a place; failing that, one elsewhere in the plane; failing that, None."""
    equations = manifold.equations
    direct = solve_at(manifold, equations.pinned(np.concatenate([first_guess(equations)[:-2], place])))
    if direct and _stress(equations.grid, direct) < MOST_STRESS:
        return direct
    # Newton's method has failed, or may have leapt to another sheet. Come from the plane's least stressed solution.
    flat = equations.pinned(np.concatenate([_without_load(equations)[:-2], place]))
    relaxed = _with_right_modes(manifold, flat, flat)
    if relaxed is None:
        return direct
    try:
        ray = move(relaxed, place, Scales(relaxed, 1.0), limits=False)
    except Lost:
        return relaxed
    if ray.boundary:
        return relaxed
    # Callers know the base case by its exact place, which the ray misses by rounding.
    return Point.first(ray.end.manifold, np.concatenate([ray.end.z[:-2], place]))


def _with_right_modes(manifold: GridManifold, guess: np.ndarray, flat: np.ndarray | None) -> Point | None:
    z, before = guess, 0
    for number in range(MOST_SWITCHING_ROUNDS):
        # Generators may switch back and forth for ever while the place moves, so later rounds try to stay.
        for pull in (flat,) if flat is None or number < MOVING_ROUNDS else (None, flat):
            with suppress(Rejected, Singular):
                point = _newton(manifold, manifold.equations.pinned(z), pull, guess, before)
                break
        else:
            return None
        margins = manifold.margins(point.state)[manifold.first_seam :]
        wrong = np.flatnonzero(margins < -VIOLATED)
        if not len(wrong):
            return point
        if number >= SWITCH_ALL_ROUNDS:
            wrong = wrong[np.argsort(margins[wrong])[: 1 + len(wrong) // (number - SWITCH_ALL_ROUNDS + 2)]]
        manifold, z = manifold.in_modes(GeneratorSwitch.toggled(manifold.equations.modes, wrong)), point.z
        before = point.parity
    return None


def _newton(
    manifold: GridManifold, z: np.ndarray, flat: np.ndarray | None, unstressed: np.ndarray, before: int
) -> Point:
    """With ``flat``, the coordinates are free, and each step takes the solution nearest to that state."""
    system = manifold.system
    # A solution is on a lower sheet if the sign of its determinant differs from that of the unstressed grid, and from
    # the sign ``before`` generators switched. Without their voltage control, flat magnitudes alone can mislead.
    point = Point.first(manifold, unstressed)
    parity = point.parity
    for count in range(MOST_NEWTON_STEPS if flat is None else MOST_FREE_STEPS):
        if count or not np.array_equal(z, unstressed):
            point = Point(manifold, manifold.state(z))
        system.work.newton_iterations += 1
        step = np.zeros(len(z))
        step[:-2] = -point.newton_step
        if flat is not None:
            # The pull towards the flat state fades, so that the last steps are Newton's own.
            step += (point.coframe @ ((flat - z) * 0.7**count - step)) @ point.frame
        stride = manifold.stride(z, step)
        z = z + step * min(1.0, (LONGEST_STRIDE if flat is None else LONGEST_STRIDE / 4) / max(stride, CLOSE))
        if not z[manifold.equations.grid.size : manifold.equations.pattern.first_q].min() > 0:
            break
        if stride < 10 * CLOSE:
            point, _ = correct(manifold, z, [Line.at(z[-2:])], None)
            point.parity = point.factors.determinant_sign()
            if point.parity in (parity, before):
                return point
            break
    raise Rejected("the power flow does not converge")


def _stress(grid: Grid, point: Point) -> float:
    """The largest angle across a branch, or the largest departure from flat magnitudes as a logarithm."""
    start, end = point.state.phase[grid.ends]
    angles = np.angle(start * end.conj() * np.exp(-1j * grid.shift))[grid.admittances[1] != 0]
    return max(np.abs(angles).max(initial=0.0), 1.5 * np.abs(np.log(point.state.vm / grid.vm)).max())


def _without_load(equations: Equations) -> np.ndarray:
    grid = equations.grid
    idle = replace(grid, demand=0 * grid.demand, generation=0 * grid.generation, shunt=0 * grid.shunt)
    return first_guess(Equations(idle, equations.directions, equations.pattern))
