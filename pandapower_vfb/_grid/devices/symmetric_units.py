"""Controlled units with one P and one Q, in a grid of three phases."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pandapower_vfb._grid.devices.inverters import ControlledUnits
from pandapower_vfb._grid.devices.law import Entries, Kinks, Law
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import State
from pandapower_vfb._kernel.expressions import Phasor

_BALANCES = ("va", "vm")


class SymmetricUnits(Law):
    """Each unit reads the mean of a bus's three magnitudes, and has a third of its power on each phase or leg.

    ``units`` name the nodes of phase a, which those of b and c follow.
    """

    def __init__(self, units: ControlledUnits, in_delta: bool) -> None:
        self.units, self.in_delta = units, in_delta
        self.name, self.elements, self.indices = units.name, units.elements, units.indices
        self.has_seams = units.has_seams

    def on(self, grid: Grid) -> SymmetricUnits:
        return Law.on(self._with(units=self.units.on(grid)), grid)

    def reads(self) -> Entries:
        own = [(block, rows + phase) for block, rows in self.units.reads() for phase in range(1 + 2 * (block == "vm"))]
        return own + self._at_own_bus() * self.in_delta

    def writes(self) -> Entries:
        return [*self._at_own_bus(), *(entry for entry in self.units.writes() if entry[0] not in _BALANCES)]

    def first_guess(self) -> np.ndarray:
        return self.units.first_guess()

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        results = self.units.formula(kinks, *self._averaged(arguments))
        by_block = {block: result for (block, _), result in zip(self.units.writes(), results, strict=True)}
        third = Phasor(*(by_block.pop(block, 0.0 * arguments[0]) * (1 / 3) for block in _BALANCES))
        powers = [third * share for share in _shares_in_delta(arguments[-6:])] if self.in_delta else [third] * 3
        return [*(power.real for power in powers), *(power.imag for power in powers), *by_block.values()]

    def outputs(self, state: State) -> np.ndarray:
        return self.units.outputs_at(self._averaged(list(np.moveaxis(state.z.take(self.columns, -1), -2, 0))))

    def _at_own_bus(self) -> list[tuple[str, np.ndarray]]:
        return [(block, self.units.nodes + phase) for block in _BALANCES for phase in range(3)]

    def _averaged(self, arguments: Sequence[Any]) -> list[Any]:
        """The arguments for the balanced units' formula, in which a bus's three magnitudes are one mean."""
        rest = iter(arguments)
        return [
            (next(rest) + next(rest) + next(rest)) * (1 / 3) if block == "vm" else next(rest)
            for block, _ in self.units.reads()
        ]


def _shares_in_delta(angles_and_magnitudes: Sequence[Any]) -> list[Phasor]:
    """What each phase gives when each leg draws 1. A leg from V to V' takes V / (V - V') from the first."""
    voltages = list(map(Phasor.polar, angles_and_magnitudes[3:], angles_and_magnitudes[:3]))
    firsts = [voltages[phase] * (voltages[phase] - voltages[(phase + 1) % 3]).inverse() for phase in range(3)]
    return [firsts[phase] - firsts[phase - 1] + 1.0 for phase in range(3)]
