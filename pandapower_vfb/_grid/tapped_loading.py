"""The loading of transformers whose taps move."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pandapower_vfb._grid.devices.regulators import NAME, Regulators, actuator_factor
from pandapower_vfb._grid.devices.tabled import SIZES, TabledWindings
from pandapower_vfb._grid.limits import MaxLoading, Threshold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.rows import SparseRows
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._kernel.expressions import Expression
from pandapower_vfb._kernel.margins import Margins


@dataclass(frozen=True, eq=False)
class TappedLoading(Threshold):
    """A `MaxLoading` on a branch whose tapped end sees g V, and carries conj(g) times the branch's own current.

    g is ``(offset + step * position) ** exponent``. A winding that follows a table has its |I| / |V| among the
    unknowns. That is its g, and its own voltage is all that is ``tapped``.
    """

    name: ClassVar[str] = MaxLoading.name
    currents: SparseRows
    """The terminals' currents at the converted tap positions, which serve for estimates only."""
    untapped: SparseRows
    tapped: SparseRows
    """The part of each current that the tap scales: the current is ``untapped @ V + g * tapped @ V``."""
    by_power: np.ndarray
    branches: np.ndarray
    at_tap: np.ndarray
    slots: np.ndarray
    """Where the position stands in z, counted from the start of the regulators' block."""
    offsets: np.ndarray
    steps: np.ndarray
    exponents: np.ndarray

    @classmethod
    def split(cls, loading: MaxLoading, grid: Grid) -> tuple[Threshold, ...]:
        """The limits of the branches that stay as they are, and of those with a regulated tap."""
        regulators = next((device for device in grid.devices if isinstance(device, Regulators)), None)
        if regulators is None:
            return (loading,)
        tabled: tuple[Threshold, ...] = ()
        for windings in (device for device in grid.devices if isinstance(device, TabledWindings)):
            follows = np.isin(loading.branches, windings.branches)
            loading, tabled = loading.only(~follows), (cls._of_windings(loading.only(follows), windings, grid),)
        terms, actuators = regulators.terms, regulators.actuators
        at_taps = np.flatnonzero((terms.lefts >= 0) & (terms.branches >= 0))
        taps, is_tapped = np.full(len(grid.susceptance), -1), np.zeros((len(actuators.starts), grid.size), bool)
        taps[terms.branches[at_taps]] = terms.lefts[at_taps]
        is_tapped[terms.lefts[at_taps], terms.nodes[at_taps]] = True
        moves = taps[loading.branches] >= 0
        own = loading.only(moves)
        taps = taps[own.branches]
        tapped = cls(
            *(own.elements, own.indices, own.nodes, own.thresholds, own.currents),
            own.currents.scaled(~is_tapped[taps, own.currents.columns]),
            own.currents.scaled(is_tapped[taps, own.currents.columns]),
            *(own.by_power, own.branches, is_tapped[taps, own.nodes], len(regulators.indices) + taps),
            *(actuators.offsets[taps], actuators.steps[taps], actuators.exponents[taps]),
        )
        return loading.only(~moves), tapped, *tabled

    @classmethod
    def _of_windings(cls, own: MaxLoading, windings: TabledWindings, grid: Grid) -> TappedLoading:
        blocks, order, count = Layout(grid).blocks, np.argsort(windings.branches), len(own.branches)
        units = order[np.searchsorted(windings.branches[order], own.branches)]
        sides = (own.nodes == grid.ends[1, own.branches]).astype(int)
        scales = np.abs(own.currents.values[0] / grid.currents.values[0, sides * grid.ends.shape[1] + own.branches])
        slots = blocks[windings.name].start - blocks[NAME].start + (SIZES + sides) * len(order) + units
        return cls(
            *(own.elements, own.indices, own.nodes, own.thresholds, own.currents, own.currents.scaled(np.zeros(count))),
            SparseRows(own.currents.columns, (own.currents.columns == own.nodes) * scales + 0j),
            *(own.by_power, own.branches, np.zeros(count, bool), slots),
            *(np.full(count, 1e-30 + 0j), np.ones(count, complex), np.ones(count, int)),
        )

    def measurement(self, layout: Layout) -> Margins:
        position = Expression.unknowns(layout.blocks[NAME].start + self.slots)
        factor = actuator_factor(position, self.offsets, self.steps, self.exponents)
        currents = [
            layout.voltages(nodes) * (factor * tapped + untapped)
            for nodes, tapped, untapped in zip(
                self.currents.columns, self.tapped.values, self.untapped.values, strict=True
            )
        ]
        scale = np.where(self.at_tap, abs(factor), 1.0) * np.where(self.by_power, layout.read("vm", self.nodes), 1.0)  # type: ignore[call-overload]
        return Margins.of_formulas((abs(sum(currents[1:], currents[0])) * scale).program())

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        return self.only(np.isfinite(self.thresholds) & grid.is_closed[self.branches])
