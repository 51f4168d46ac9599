"""One scenario's margins for many moves, with its regulators resting anywhere in their dead bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_vfb._adapter.controllers.variations import BandSetting, TapsHeld, band_values, without
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._cases.case import Case
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._solve.batch import Batch


class BandFlows:
    """``scenario`` has no `BandSetting`. Relaxed limits are the widest that any of the ``known`` rests has."""

    def __init__(self, study: Study, scenario: Scenario, known: Sequence[BandSetting]) -> None:
        study = study.at_level(None)
        # No step is taken along the axes, so any measure of them will do.
        self.model, case = study.model, Case.of(study, scenario, np.eye(len(study.origin)))
        self._batch = self._regulated = Batch.of(case.equations)
        self.block_size, self.limits = self._batch.block_size, list(case.limits)
        if scenario.find(TapsHeld):
            self._regulated = Batch.of(Case.of(study, without(TapsHeld, scenario), np.eye(len(study.origin))).equations)
        elif study.options.existing_violations == "relax":
            solutions = self._batch.solve(band_values(self.model, np.array([rest.shares for rest in known])))
            for z in solutions.state.z[solutions.is_solved]:
                relaxed = case.from_base(case.equations.state(z), study.options).limits
                self.limits = list(map(_wider, self.limits, relaxed))

    def margins(self, shares: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """A row for each row of shares and of moves, with NaN where there is no solution.

        The first column is the lowest voltage, which tells what brings a collapse nearer.
        """
        values, limits = band_values(self.model, shares), self.limits
        if any(isinstance(limit, VoltageChange) for limit in limits):
            _, firsts, which = np.unique(shares, axis=0, return_index=True, return_inverse=True)
            z = self._regulated.solve(values[firsts]).state.z[which.ravel()]
            before = self._regulated.equations.state(z)
            limits = [limit.relative_to(before) if isinstance(limit, VoltageChange) else limit for limit in limits]
            if self._regulated is not self._batch and self._batch.anchor:
                self.model.controls.hold(values, before, self._batch.anchor.state)
        state = self._batch.solve(values + moves).state
        return np.column_stack([state.vm.min(axis=1), *(limit.margins(state) for limit in limits)])


def _wider(limit: Threshold, other: Threshold) -> Threshold:
    pick = np.minimum if limit.name == "min_vm_pu" else np.maximum
    return replace(limit, thresholds=pick(limit.thresholds, other.thresholds))
