"""Demand that is in part a constant current or a constant impedance."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._grid.devices.device import Terms
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout


def voltage_dependence(grid: Grid, layout: Layout) -> Terms:
    """The terms of F by which voltage-dependent loads draw more than they do at 1 p.u."""
    terms = []
    for part, block in ((np.real, layout.va), (np.imag, layout.vm)):
        current, impedance = part(grid.current_share), part(grid.impedance_share)
        if len(nodes := np.flatnonzero((current != 0) | (impedance != 0))):
            vm, demands = layout.read("vm", nodes), layout.demands(nodes)
            excess = (vm - 1) * (impedance[nodes] * (vm + 1) + current[nodes])
            terms.append((block.start + nodes, part(demands) * excess))  # type: ignore[call-overload]
    return terms
