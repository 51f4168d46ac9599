"""The operating solution at one place: the one that the grid reaches from no load without passing a fold."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from pandapower_vfb._continuation.conditions import Line, Nearest
from pandapower_vfb._continuation.corrector import NEAR, correct
from pandapower_vfb._continuation.failures import Lost, Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import move
from pandapower_vfb._continuation.scales import LEAST_MAGNITUDE, Scales
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.guesses import linear_guesses
from pandapower_vfb._grid.manifold import GridManifold, PowerFlows
from pandapower_vfb._kernel.lu import Factors
from pandapower_vfb._kernel.margins import VIOLATED

MOST_SWITCHING_ROUNDS = 60
LOW_VM = 0.75  # of the flat value
WIDE_ANGLE = 1.0  # radians across a branch
MOST_STRESSED = 16


def solve_at(manifold: GridManifold, place: np.ndarray, near: Point | None = None) -> Point | None:
    """The operating solution at a place, with every device in its right mode; None if there is none.

    ``near`` is an operating solution of the same model, in any scenario and at any place. Newton's method is tried
    first. Where that fails, or finds a solution that shows a sign of another sheet, continuation decides.
    """
    if near is None:
        unloaded, guess = linear_guesses(manifold.equations, place)
        start: tuple[GridManifold, np.ndarray] | None
        start, parity = (manifold, unloaded), _parity_at(manifold, unloaded)
    else:
        equations = cast(GridManifold, near.manifold).equations
        start, parity = None, near.parity
        manifold, guess = manifold.in_modes(equations.modes), np.concatenate([near.z[near.manifold.unknowns], place])
    if (point := _corrected(manifold, guess, Line.at(place))) and _is_operating(point, parity):
        return point
    if start and len(manifold.modes):  # the solution in the first modes is a nearer start than the grid without load
        point = _corrected(manifold, guess, Line.at(place), switches=False)
        start = (manifold, point.z) if point and _is_operating(point, parity) else start
    if start is None:
        return solve_at(GridManifold(manifold.equations.in_start_modes(), manifold.limits), place)
    return _by_continuation(*start)


def solve_near(manifold: PowerFlows, place: np.ndarray) -> Point | None:
    """The operating solution at a place; failing that, the least stressed one elsewhere; failing that, None."""
    points = []
    for block in manifold.blocks:
        if (point := solve_at(block, place)) is None:
            return _solve_elsewhere(manifold, place)
        points.append(point)
    return joined(manifold, points)


def joined(manifold: PowerFlows, points: list[Point]) -> Point:
    """One point from a solution of each block, all at the same place."""
    manifold = manifold.in_modes(np.concatenate([point.manifold.modes for point in points]))
    if manifold is points[0].manifold:
        return points[0]
    return Point.first(manifold, manifold.join([point.z for point in points]))


def _solve_elsewhere(manifold: PowerFlows, place: np.ndarray) -> Point | None:
    unloaded = manifold.join([linear_guesses(block.equations, place)[0] for block in manifold.blocks])
    if (point := _corrected(manifold, unloaded, Nearest(unloaded, len(place)))) is None:
        return None
    found = cast(PowerFlows, point.manifold)
    try:
        if not all(
            _is_operating(Point.first(*part), 0) for part in zip(found.blocks, found.split(point.z), strict=True)
        ):
            return None
        point.parity = point.factors.determinant_sign()
        ray = move(point, place, Scales(point, 1.0), limits=False)
    except Rejected:
        return None
    except Lost:
        return point
    if ray.boundary:
        return point
    # Callers know the base case by its exact place, which the ray misses by rounding.
    return Point.first(ray.end.manifold, np.concatenate([ray.end.z[manifold.unknowns], place]))


def _corrected(manifold: PowerFlows, z: np.ndarray, condition: Line | Nearest, switches: bool = True) -> Point | None:
    """The solution from a rough guess. If it ``switches``, with every device in its right mode."""
    seams = manifold.seams & switches
    try:
        point, _ = correct(manifold, manifold.pinned(z), [condition], None, NEAR, None, seams, MOST_SWITCHING_ROUNDS)
    except Rejected:
        return None
    if isinstance(condition, Line):
        point.z[manifold.parameters] = condition.origin
    return point


def _is_operating(point: Point, parity: int) -> bool:
    """Whether a solution of one grid shows no sign of another sheet. Sets its parity.

    Each fold flips the sign of det J, which must be ``parity`` or that of the grid without load. Two folds would
    cancel, so the most stressed places are also tested alone: there, more Q must raise a low magnitude, and more P
    across a branch must widen its angle. Either is d'J⁻¹d > 0, since each equation has the row of its unknown.
    """
    manifold = cast(GridManifold, point.manifold)
    equations, state, layout = manifold.equations, point.state, manifold.layout
    point.parity, grid = point.factors.determinant_sign(), equations.grid
    if not state.vm.min() > LEAST_MAGNITUDE:  # a node without demand balances its power at zero volts too
        return False
    if point.parity != parity and point.parity != _parity_at(manifold, linear_guesses(equations, point.place)[0]):
        return False
    angles = np.abs(np.angle(state.phasor[grid.ends[0]] / (state.phasor[grid.ends[1]] * grid.ratio))) * grid.is_closed
    depths = state.vm / grid.vm
    low, wide = np.flatnonzero(depths < LOW_VM), np.flatnonzero(angles > WIDE_ANGLE)
    low, wide = low[np.argsort(depths[low])[:MOST_STRESSED]], wide[np.argsort(-angles[wide])[:MOST_STRESSED]]
    probes, rows = np.zeros((len(low) + len(wide), layout.size)), np.arange(len(low) + len(wide))
    probes[rows[: len(low)], layout.vm.start + low] = 1.0
    probes[rows[len(low) :], layout.va.start + grid.ends[:, wide]] = [[1.0], [-1.0]]
    probes *= ~equations.is_given
    return not len(probes) or bool(((point.factors.solve(probes) * probes).sum(axis=1) >= 0).all())


def _parity_at(manifold: GridManifold, z: np.ndarray) -> int:
    return Factors.of(manifold.system.pattern, manifold.jacobian(manifold.state(z))[0]).determinant_sign()


def _in_modes_at(manifold: GridManifold, z: np.ndarray) -> GridManifold:
    """The manifold with each device on the piece of its curve in which z lies. z need not be a solution."""
    for _ in range(MOST_SWITCHING_ROUNDS):
        passed = np.flatnonzero(manifold.seams & (manifold.margins(manifold.state(z)) < -VIOLATED))
        if not len(passed):
            break
        manifold = manifold.beyond(passed[np.unique(manifold.table.modes[passed], return_index=True)[1]])
    return manifold


def _by_continuation(manifold: GridManifold, z: np.ndarray) -> Point | None:
    """Make an unstressed z a solution by generation at every node, and take that away as a parameter goes to one."""
    equations, layout, z = manifold.equations, manifold.layout, z.copy()
    for device in equations.devices:
        z[layout.blocks[device.name]] = device.within_range(z[layout.blocks[device.name]])
    manifold = _in_modes_at(manifold, z)
    equations = manifold.equations
    place, grid = z[layout.parameters], equations.grid
    active, reactive = manifold.residual(manifold.state(z))[: 2 * grid.size].reshape(2, -1)
    support = replace(Direction.none(grid.size, len(grid.inputs)), generation=active + 1j * reactive)
    supported = grid.shifted(equations.directions.along(place)).shifted(support)
    path = Equations(supported, Directions.of([support]) * -1.0, equations.structure, equations.work, np.eye(1))
    start = _corrected(GridManifold(path), np.append(z[manifold.unknowns], 0.0), Line.at(np.zeros(1)))
    try:
        start = start and Point.first(start.manifold, start.z)
        ray = start and move(start, np.ones(1), Scales(start, 1.0))
        if not ray or ray.boundary:
            return None
        manifold = manifold.in_modes(cast(GridManifold, ray.end.manifold).equations.modes)
        return Point.first(manifold, np.concatenate([ray.end.z[manifold.unknowns], place]))
    except (Lost, Rejected):
        return None
