"""Constant powers between two phases."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_vfb._grid.devices.device import Device, Formulas, balances
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._kernel.expressions import Phasor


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

    def formulas(self, layout: Layout, modes: np.ndarray) -> Formulas:
        powers, start = (
            Phasor(layout.read("inputs", self.inputs), layout.read("inputs", self.inputs + 1)),
            layout.voltages(self.starts),
        )
        first = powers * start * (start - layout.voltages(self.ends)).inverse()
        return Formulas([*balances(layout, self.starts, first), *balances(layout, self.ends, powers - first)])
