"""One scenario's margins for many moves, with its regulators resting anywhere in their dead bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_vfb._adapter.controllers.variations import Rest, TapsHeld, rest_values, without
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.batch.flows import Batch
from pandapower_vfb._grid.directions import Direction
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.powerflow import solve_at
from pandapower_vfb._grid.state import State
from pandapower_vfb._studies.cases import Case
from pandapower_vfb._studies.study import Study


class _Solver:
    """A `Batch` that leaves no point undecided. Where it fails, the stepper's solution anchors another one."""

    def __init__(self, study: Study, scenario: Scenario) -> None:
        # No step is taken along the axes, so any measure of them will do.
        self.case, self.origin = Case.of(study, scenario, np.eye(len(study.origin))), study.origin
        self.anchor = solve_at(self.case.unlimited, self.origin)
        self.batch = Batch(self.anchor) if self.anchor else None

    def solve(self, values: np.ndarray) -> State:
        """``values`` has a row of `Direction.values` for each point. NaN stands for no solution."""
        equations, nodes = self.case.equations, self.case.equations.grid.size
        z = np.full((len(values), equations.layout.size + len(self.origin)), np.nan)
        if self.batch:
            z = self.batch.solve(values).state.z
        near: Point | None = self.anchor
        left = np.flatnonzero(np.isnan(z[:, 0]) & ~np.isnan(values).any(axis=1))
        while len(left):
            row, left = left[0], left[1:]
            shifted = equations.shifted(Direction.from_values(values[row], nodes))
            if point := solve_at(GridManifold(shifted), self.origin, near):
                near, z[row] = point, point.z
                # Those with the same powers differ in their set-points alone.
                alike = left[(values[left, : 4 * nodes] == values[row, : 4 * nodes]).all(axis=1)]
                if len(alike):
                    z[alike] = Batch(point).solve(values[alike] - values[row]).state.z
                    left = left[np.isnan(z[left, 0])]
        return equations.state(z)


class RestFlows:
    """``scenario`` has no `Rest`. Relaxed limits are the widest that any of the ``known`` rests has."""

    def __init__(self, study: Study, scenario: Scenario, known: Sequence[Rest]) -> None:
        study = study.at_level(None)
        self.model, self._solver = study.model, _Solver(study, scenario)
        self._regulated = _Solver(study, without(TapsHeld, scenario)) if scenario.find(TapsHeld) else self._solver
        self.block_size = self._solver.batch.block_size if self._solver.batch else 1
        self.limits = list(self._solver.case.limits)
        if study.options.existing_violations == "relax" and not scenario.find(TapsHeld):
            case = self._solver.case
            for z in self._solver.solve(rest_values(self.model, np.array([rest.shares for rest in known]))).z:
                if np.isfinite(z).all():
                    relaxed = case.from_base(case.equations.state(z), study.options).limits
                    self.limits = list(map(_wider, self.limits, relaxed))

    def margins(self, shares: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """A row for each row of shares and of moves, with NaN where there is no solution.

        The first column is the lowest voltage, which tells what brings a collapse nearer.
        """
        values, limits = rest_values(self.model, shares), self.limits
        if any(isinstance(limit, VoltageChange) for limit in limits):
            _, firsts, which = np.unique(shares, axis=0, return_index=True, return_inverse=True)
            z = self._regulated.solve(values[firsts]).z[which.ravel()]
            before = self._regulated.case.equations.state(z)
            limits = [limit.relative_to(before) if isinstance(limit, VoltageChange) else limit for limit in limits]
            if self._regulated is not self._solver and self._solver.anchor:
                self.model.controls.hold(values, before, self._solver.anchor.state)
        state = self._solver.solve(values + moves)
        return np.column_stack([state.vm.min(axis=1), *(limit.margins(state) for limit in limits)])


def _wider(limit: Threshold, other: Threshold) -> Threshold:
    pick = np.minimum if limit.name == "min_vm_pu" else np.maximum
    return replace(limit, thresholds=pick(limit.thresholds, other.thresholds))
