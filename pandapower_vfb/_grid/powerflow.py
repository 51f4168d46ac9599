"""The operating solution at one place: the one that the grid reaches from no load without passing a fold."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pandapower_vfb._continuation.conditions import Condition, Line, Linearization
from pandapower_vfb._continuation.corrector import correct
from pandapower_vfb._continuation.events import VIOLATED
from pandapower_vfb._continuation.failures import Lost, Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import move
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.guesses import linear_guesses
from pandapower_vfb._grid.manifold import GridManifold, PowerFlows
from pandapower_vfb._linalg.lu import Singular

MOST_SWITCHING_ROUNDS = 60
SWITCH_ALL_ROUNDS = 12  # later rounds switch fewer devices at once, which ends cycles
MOVING_ROUNDS = 3
FADING = 0.7
LOW_VM = 0.75  # of the flat value
WIDE_ANGLE = 1.0  # radians across a branch
MOST_STRESSED = 16


@dataclass(frozen=True, eq=False)
class Nearest(Condition):
    """Leaves all parameters free: each Newton step is the shortest, plus ``pull`` of the way towards ``target``.

    The pull fades with each linearization, so that the last steps are Newton's own.
    """

    target: np.ndarray
    pull: float = 1.0

    def linearize(self, point: Point) -> Linearization:
        value = self.pull * point.coframe.dot(point.z - self.target)
        return Linearization(value, point.coframe, replace(self, pull=FADING * self.pull))


def solve_at(manifold: GridManifold, place: np.ndarray, near: Point | None = None) -> Point | None:
    """The operating solution at a place, with every device in its right mode; None if there is none.

    ``near`` is an operating solution of the same model, in any scenario and at any place. Newton's method is tried
    first. Where that fails, or finds a solution that shows a sign of another sheet, continuation decides.
    """
    if near is None:
        unloaded, guess = linear_guesses(manifold.equations, place)
        start, parity = (manifold, unloaded), _parity_at(manifold, unloaded)
    else:
        equations = cast(GridManifold, near.manifold).equations
        start, parity = None, near.parity
        manifold, guess = manifold.in_modes(equations.modes), np.concatenate([near.z[near.manifold.unknowns], place])
    for number, (point, is_settled) in enumerate(_switching_rounds(manifold, guess, None)):
        if (is_settled or not number) and _is_operating(point, parity):
            if is_settled:
                return point
            if near is None:
                start = manifold, point.z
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
    modes = [cast(GridManifold, point.manifold).equations.modes for point in points]
    manifold = manifold.with_blocks(list(map(GridManifold.in_modes, manifold.blocks, modes)))
    if manifold is points[0].manifold:
        return points[0]
    return Point.first(manifold, manifold.join([point.z for point in points]))


def _solve_elsewhere(manifold: PowerFlows, place: np.ndarray) -> Point | None:
    unloaded = manifold.join([linear_guesses(block.equations, place)[0] for block in manifold.blocks])
    point = next((point for point, is_settled in _switching_rounds(manifold, unloaded, unloaded) if is_settled), None)
    if point is None:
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


def _switching_rounds(manifold: PowerFlows, z: np.ndarray, target: np.ndarray | None) -> Iterator[tuple[Point, bool]]:
    """Solve, switch the devices that are in a wrong mode, and repeat. Gives each solution, and whether it is the last.

    With a target, the parameters are free, and the solution nearest to that z is taken.
    """
    for number in range(MOST_SWITCHING_ROUNDS):
        place, z = z[manifold.parameters], manifold.pinned(z)
        conditions: list[Condition] = [] if target is None else [Nearest(target)]
        # Devices may switch back and forth for ever while the place moves, so later rounds try to stay.
        conditions = [Line.at(place)] * (target is None or number >= MOVING_ROUNDS) + conditions
        for condition in conditions:
            with suppress(Rejected, Singular):
                point, _ = correct(manifold, z, [condition], None, farthest=None)
                break
        else:
            return
        if isinstance(condition, Line):
            point.z[manifold.parameters] = place
        seams = np.flatnonzero(manifold.seams)
        margins = manifold.margins(point.state)[seams] if len(seams) else seams
        wrong = np.flatnonzero(margins < -VIOLATED)
        yield point, not len(wrong)
        if not len(wrong):
            return
        if number >= SWITCH_ALL_ROUNDS:
            wrong = wrong[np.argsort(margins[wrong])[: 1 + len(wrong) // (number - SWITCH_ALL_ROUNDS + 2)]]
        manifold, z = manifold.beyond(seams[wrong]), point.z


def _is_operating(point: Point, parity: int) -> bool:
    """Whether a solution of one grid shows no sign of another sheet. Sets its parity.

    Each fold flips the sign of det J, which must be ``parity`` or that of the grid without load. Two folds would
    cancel, so the most stressed places are also tested alone: there, more Q must raise a low magnitude, and more P
    across a branch must widen its angle. Either is d'J⁻¹d > 0, since each equation has the row of its unknown.
    """
    manifold = cast(GridManifold, point.manifold)
    equations, state, layout = manifold.equations, point.state, manifold.layout
    point.parity, grid = point.factors.determinant_sign(), equations.grid
    if not state.vm.min() > 0:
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
    try:
        return manifold.system.factor(manifold.jacobian(manifold.state(z))[0]).determinant_sign()
    except Singular:
        return 0


def _by_continuation(manifold: GridManifold, z: np.ndarray) -> Point | None:
    """Make an unstressed z a solution by generation at every node, and take that away as a parameter goes to one."""
    equations, layout, z = manifold.equations, manifold.layout, z.copy()
    for device in equations.devices:
        z[layout.blocks[device.name]] = device.within_range(z[layout.blocks[device.name]])
    place, grid = z[layout.parameters], equations.grid
    support = replace(
        Direction.none(grid.size, len(grid.inputs)), generation=equations.power_mismatch(manifold.state(z))
    )
    supported = grid.shifted(equations.directions.along(place)).shifted(support)
    path = Equations(supported, Directions.of([support]) * -1.0, equations.pattern, np.eye(1))
    rounds = _switching_rounds(GridManifold(path), np.append(z[manifold.unknowns], 0.0), None)
    try:
        start = next((Point.first(point.manifold, point.z) for point, is_settled in rounds if is_settled), None)
        ray = start and move(start, np.ones(1), Scales(start, 1.0))
        if not ray or ray.boundary:
            return None
        manifold = manifold.in_modes(cast(GridManifold, ray.end.manifold).equations.modes)
        return Point.first(manifold, np.concatenate([ray.end.z[manifold.unknowns], place]))
    except (Lost, Rejected):
        return None
