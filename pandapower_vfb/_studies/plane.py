"""The manifold that is traced: the intact grid and some outages side by side, with their limits and a window."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from pandapower_vfb._adapter.model import Outage
from pandapower_vfb._continuation.conditions import Condition, Fold, Margin
from pandapower_vfb._continuation.events import VIOLATED
from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._grid.equations import Equations, State
from pandapower_vfb._grid.limits import GeneratorSwitch, Label, Threshold, Window
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.model import side_by_side
from pandapower_vfb._grid.pattern import Pattern
from pandapower_vfb._grid.powerflow import solve_at, solve_near
from pandapower_vfb._region.search import INSIDE
from pandapower_vfb._studies.study import Study

# The default window, in moves that would change a voltage by 1 p.u. or an angle by 1 radian if all were linear.
WINDOW = 1000.0
WINDOW_FOR_ENDLESS_Q = 10.0
SET_POINTS = (0.5, 1.5)
LAG = 1e-8


class Violation(NamedTuple):
    label: Label
    outage: Outage | None
    value: float
    threshold: float

    def __str__(self) -> str:
        after = f" with {self.outage} out" if self.outage else ""
        limit, element, index = self.label
        return f"{element} {index}{after} is at {self.value:.5g} against {limit} = {self.threshold:.5g}"


@dataclass(frozen=True, eq=False)
class Case:
    """The grid after one outage, or intact. ``relaxed`` lists widened limits with their new thresholds."""

    outage: Outage | None
    equations: Equations
    limits: Sequence[Threshold]
    relaxed: Sequence[Violation] = ()

    @classmethod
    def of(cls, study: Study, outage: Outage | None, unwhitening: np.ndarray | None = None) -> Case:
        """``unwhitening`` is the intact grid's measure of the plane, for an outage that may disable an axis."""
        grid, directions, limits = study.variant(outage)
        may_disable = outage is not None and (outage.element == "gen" or grid.is_dead.any())
        scale = 0.1 * unwhitening if may_disable and unwhitening is not None else None
        return cls(outage, study.equations(grid, directions, scale), limits)

    def violations(self, state: State) -> list[Violation]:
        """The worst first."""
        found = []
        for limit in self.limits:
            margins, values = limit.margins(state), limit.quantities(state)
            for row in np.flatnonzero(margins < 0).tolist():
                found.append(
                    (margins[row], Violation(limit.label(row), self.outage, values[row], limit.thresholds[row]))
                )
        # Both ends of a branch may be over its limit.
        worst = {violation.label: violation for _, violation in sorted(found, key=lambda item: -item[0])}
        return [
            violation for _, violation in sorted(found, key=lambda item: item[0]) if worst[violation.label] is violation
        ]

    def relaxed_at(self, state: State) -> Case:
        """An element has one limit, so all its terminals get the threshold of the worst."""
        violations, limits, listed = self.violations(state), [], {}
        for limit in self.limits:
            thresholds = limit.thresholds.copy()
            for violation in (violation for violation in violations if violation.label.limit == limit.name):
                _, element, index = violation.label
                rows = np.flatnonzero(limit.indices == index)
                widened = float(limit.just_past(np.array(violation.value)))
                thresholds[rows[limit.elements[rows] == element]] = widened
                listed[violation.label] = violation._replace(threshold=widened)
            limits.append(replace(limit, thresholds=thresholds))
        return replace(self, limits=limits, relaxed=[listed[violation.label] for violation in violations])

    def without_idle_limits(self, point: Point) -> Case:
        """A voltage that sits on its limit and that the plane does not move, as beside a slack, bounds nothing."""
        limits = []
        for limit in self.limits:
            is_idle = np.abs(limit.margins(point.state)) <= INSIDE
            if is_idle.any():
                for direction in point.frame:
                    is_idle &= np.abs(limit.slopes(point.state, direction)) < VIOLATED
                limit = limit.only(~is_idle)
            limits.append(limit)
        return replace(self, limits=limits)


def intact_case(study: Study, near: Point | None = None) -> tuple[Case, Point]:
    """The intact grid, and its solution at the base case or else somewhere in the plane. ``near`` is a first guess."""
    case = Case.of(study, None)
    manifold = GridManifold(case.equations, ())
    point = solve_from(manifold, near) if near and not near.place.any() else None
    point = point or solve_near(manifold, np.zeros(2)) or (solve_from(manifold, near) if near else None)
    if point is None:
        raise NoFeasibleRegion(
            "The power flow has no solution at the base case, and none was found elsewhere in the plane. "
            "Check the net with pandapower's diagnostic, or pick axes that can relieve it."
        )
    if study.options.existing_violations == "relax" and case.limits:
        at_base = point if study.level is None else None
        at_base = at_base or solve_near(GridManifold(Case.of(study.at_level(None), None).equations, ()), np.zeros(2))
        if at_base is None or at_base.place.any():
            raise NoFeasibleRegion(
                "existing_violations='relax' needs the base case's voltages, but its power flow has no solution."
            )
        case = case.relaxed_at(at_base.state)
    return case.without_idle_limits(point), point


def solve_from(manifold: GridManifold, near: Point) -> Point | None:
    """The solution at the place of a point of a similar grid, which serves as the guess."""
    own, other = manifold.equations.pattern, cast(GridManifold, near.manifold).equations
    z = np.zeros(own.size + 2)
    z[: own.first_q], z[-2:] = near.z[: own.first_q], near.place
    if len(own.q_nodes):
        modes = np.zeros(own.nodes, int)
        modes[other.pattern.q_nodes] = other.modes
        manifold = manifold.in_modes(
            np.where(manifold.equations.can_hold, modes[own.q_nodes], manifold.equations.modes)
        )
    return solve_at(manifold, manifold.equations.pinned(z))


def window_around(study: Study, point: Point) -> tuple[np.ndarray, Window]:
    """The user's bounds, with a wide default for each open side; relative to the base case."""
    angles = np.linspace(0, np.pi, 8, endpoint=False)
    moves = np.column_stack([np.cos(angles), np.sin(angles)]) @ point.frame
    reach = np.abs([move[-2:] / point.manifold.stride(point.z, move) for move in moves]).max(axis=0)
    window = np.empty((2, 2))
    for axis, direction in enumerate(cast(GridManifold, point.manifold).equations.directions):
        is_endless = (
            study.options.kind == "solvability" and direction.demand.imag.any() and not direction.demand.real.any()
        )
        width = reach[axis] * (WINDOW_FOR_ENDLESS_Q if is_endless else WINDOW)
        window[axis] = point.place[axis] - width, point.place[axis] + width
        if direction.vm.any():
            window[axis] = np.array(SET_POINTS) - study.base[axis]
            reach[axis] = 1.0
    given = study.options.bounds[:2] - study.base[: len(study.options.bounds), None]
    window[: len(given)] = np.where(np.isnan(given), window[: len(given)], given)
    for axis in np.flatnonzero(window[:, 0] >= window[:, 1]).tolist():
        # One side is given, and lies beyond the other's default.
        open_side = int(np.isnan(given[axis, 1]))
        window[axis, open_side] = window[axis, 1 - open_side] + (2 * open_side - 1) * reach[axis]
    return window, Window.of(window, np.minimum(reach, np.ptp(window, axis=1)))


class Plane:
    """Cases side by side as the islands of one grid. Its region is the intersection of theirs, with exact corners."""

    def __init__(self, study: Study, cases: Sequence[Case], bounds: np.ndarray, window: Window) -> None:
        self.study, self.bounds, self.window = study, bounds, window
        self.nodes = study.model.grid.size
        equations = cases[0].equations
        if len(cases) > 1:
            grid = side_by_side([case.equations.grid for case in cases])
            # A feeder that no outage touches is in every case. Its copies must not all collapse at the very same place.
            directions = [
                side_by_side([case.equations.directions[axis] * (1 - LAG * row) for row, case in enumerate(cases)])
                for axis in (0, 1)
            ]
            pattern = Pattern(grid, np.tile(study.moves_vm, len(cases)), study.work)
            equations = Equations(grid, directions, pattern, equations.plane_scale)
        self._take(cases, equations)

    def _take(self, cases: Sequence[Case], equations: Equations) -> None:
        limits = [limit.renumbered(number * self.nodes) for number, case in enumerate(cases) for limit in case.limits]
        self.cases, self.manifold = tuple(cases), GridManifold(equations, [*limits, self.window])

    def with_limits_of(self, cases: Sequence[Case]) -> Plane:
        other = copy.copy(self)
        other._take(cases, self.manifold.equations)
        return other

    def intact_part(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The z and the generator modes of the first case alone."""
        equations, own = cast(GridManifold, point.manifold).equations, self.cases[0].equations.pattern
        firsts = 0, equations.grid.size, equations.pattern.first_q, equations.pattern.first_slack
        counts = own.nodes, own.nodes, len(own.q_nodes), len(own.slack_nodes)
        parts = [point.z[first : first + count] for first, count in zip(firsts, counts, strict=True)]
        return np.concatenate([*parts, point.place]), equations.modes[: len(own.q_nodes)]

    def joined(self, points: Sequence[Point]) -> Point:
        """One point from a solution of each case, all at the same place."""
        parts = []
        for point in points:
            pattern = cast(GridManifold, point.manifold).equations.pattern
            parts.append(np.split(point.z[:-2], [pattern.nodes, pattern.first_q, pattern.first_slack]))
        z = np.concatenate([*(part[kind] for kind in range(4) for part in parts), points[0].place])
        modes = np.concatenate([cast(GridManifold, point.manifold).equations.modes for point in points])
        return Point.first(self.manifold.in_modes(modes), z)

    def label(self, manifold: Manifold, condition: Condition) -> tuple[Label, int]:
        """What gives way where a condition holds, and the number of the case in which it does."""
        model = self.study.model
        if isinstance(condition, Fold):
            assert condition.kernel is not None
            va, vm = np.abs(condition.kernel[: 2 * self.nodes * len(self.cases)]).reshape(2, -1)
            # Between generators, angles give way and no magnitude does.
            weights = vm if vm.max() > 1e-2 * va.max() else va
            case, node = divmod(int((weights > (1 - 1e-4) * weights.max()).argmax()), self.nodes)
            return Label("collapse", "bus", model.bus_of(node)), case
        assert isinstance(condition, Margin)
        limit, row = cast(GridManifold, manifold).locate(condition.index)
        if isinstance(limit, GeneratorSwitch):
            case, node = divmod(int(limit.indices[row]), self.nodes)
            outage, generators = self.cases[case].outage, model.generators
            running = ~model.generators_of(outage) if outage else True
            first = int(((generators.nodes == node) & running).argmax())
            return Label(limit.name, generators.elements[first], int(generators.indices[first])), case
        return limit.label(row), int(limit.nodes[row]) // self.nodes if isinstance(limit, Threshold) else 0

    def by_bus(self, by_node: np.ndarray, case: int) -> np.ndarray:
        """One case's part of arrays over all nodes, for the user's buses; NaN where they are not supplied."""
        nodes = self.study.model.bus_nodes
        is_dead = (nodes < 0) | self.cases[case].equations.grid.is_dead[nodes]
        return np.where(is_dead, np.nan, by_node[..., case * self.nodes + nodes])

    def voltages(self, z: np.ndarray, case: int) -> tuple[np.ndarray, np.ndarray]:
        """Magnitudes in p.u. and angles in degrees, for one z or for a row of z each."""
        vm = self.by_bus(z[..., self.nodes * len(self.cases) :], case)
        turns = self.by_bus(z, case) / (2 * np.pi) + 0.5 * (vm < 0)
        return np.abs(vm), 360 * (turns - np.round(turns))

    def generator_modes(self, manifold: Manifold, case: int) -> np.ndarray:
        """For each generator, -1 or +1 if it is at its least or greatest reactive power."""
        equations, model, outage = cast(GridManifold, manifold).equations, self.study.model, self.cases[case].outage
        modes = np.zeros(equations.grid.size, np.int8)
        modes[equations.pattern.q_nodes] = equations.modes
        modes = (modes * ~equations.grid.is_dead)[case * self.nodes + model.generators.nodes]
        return modes * ~model.generators_of(outage) if outage else modes
