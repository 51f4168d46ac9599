"""Constant powers between two phases."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State


@dataclass(frozen=True, eq=False)
class DeltaLoads(Device):
    """A leg that draws S between two nodes takes S w from the first and S (1 - w) from the second: w = V / (V - V').

    It has no unknowns. A node starts at most one leg, and ends at most one.
    """

    starts: np.ndarray
    ends: np.ndarray
    inputs: np.ndarray
    """For each leg, the input that holds its active power. The next one holds its reactive power."""
    name: str = "delta_loads"

    def __len__(self) -> int:
        return 0

    def on(self, grid: Grid) -> DeltaLoads:
        return self

    def _powers_and_shares(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        inputs, start = state.block("inputs"), state.voltage.take(self.starts, -1)
        powers = inputs.take(self.inputs, -1) + 1j * inputs.take(self.inputs + 1, -1)
        return powers, start / (start - state.voltage.take(self.ends, -1))

    def add_power(self, state: State, power: np.ndarray) -> None:
        powers, shares = self._powers_and_shares(state)
        power[..., self.starts] += powers * shares
        power[..., self.ends] += powers * (1 - shares)

    def residual(self, state: State) -> float:
        return 0.0

    def entries(self, layout: Layout) -> np.ndarray:
        nodes, inputs = (self.starts, self.ends), layout.inputs.start + self.inputs
        voltages = [block.start + own for block in (layout.va, layout.vm) for own in nodes]
        rows, columns = np.broadcast_arrays(np.array(voltages)[:, None], np.array([*voltages, inputs, inputs + 1]))
        return np.array([rows.ravel(), columns.ravel()])

    def derivatives(self, state: State) -> np.ndarray:
        powers, shares = self._powers_and_shares(state)
        slope = powers * shares * (1 - shares)  # of S w by log V, and of S (1 - w) by log V'
        by_voltage = np.array([1j * slope, -1j * slope, slope / state.vm[self.starts], -slope / state.vm[self.ends]])
        both = np.array([[*by_voltage, shares, 1j * shares], [*-by_voltage, 1 - shares, 1j * (1 - shares)]])
        return np.concatenate([both.real, both.imag], axis=None)
