"""The loading of transformers whose taps move."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pandapower_vfb._grid.devices.regulators import NAME, Regulators
from pandapower_vfb._grid.devices.tabled import SIZES, TabledWindings
from pandapower_vfb._grid.limits import ALL, RELAXED_BY, MaxLoading, Rows, Threshold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State
from pandapower_vfb._linalg.rows import SparseRows


@dataclass(frozen=True, eq=False)
class TappedLoading(Threshold):
    """As `MaxLoading`, where the branch sees g V at its tapped end, and the current there is conj(g) times its own.

    g is ``(offset + step * position) ** exponent``. A winding that follows a table has its |I| / |V| among the
    unknowns. That is its g, and its own voltage is all that is ``tapped``.
    """

    name: ClassVar[str] = MaxLoading.name
    currents: SparseRows
    """As converted, for estimates."""
    untapped: SparseRows
    tapped: SparseRows
    """The current is ``untapped @ V + g * tapped @ V``."""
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

    def _parts(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The base of g, g, the branch's own current, and the factor from its size to the loading."""
        bases = self.offsets + self.steps * state.z.take(state.layout.blocks[NAME].start + self.slots, -1)
        factors = bases**self.exponents
        currents = self.untapped.dot(state.voltage) + factors * self.tapped.dot(state.voltage)
        scales = np.abs(factors) ** self.at_tap * state.vm.take(self.nodes, -1) ** self.by_power
        return bases, factors, currents, scales

    def quantities(self, state: State, rows: Rows = ALL) -> np.ndarray:
        *_, currents, scales = self._parts(state)
        return (np.abs(currents) * scales)[..., rows]

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return 1 - self.quantities(state, rows) / self.thresholds[rows]

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        (bases, factors, currents, scales), nodes, layout = self._parts(state), self.currents.columns, state.layout
        sizes, scales, growth = np.abs(currents), -scales / self.thresholds, self.exponents * self.steps / bases
        weights = currents.conj() * (scales / (sizes + 1e-300))
        by_vm = (self.untapped.values + factors * self.tapped.values) * state.phasor[nodes] * weights
        by_position = (
            growth * (factors * self.tapped.dot(state.voltage) * weights + self.at_tap * sizes * scales)
        ).real
        by_own_vm = self.by_power * sizes * scales / state.vm[self.nodes]
        own = [layout.vm.start + self.nodes, layout.blocks[NAME].start + self.slots]
        columns = np.concatenate([layout.va.start + nodes, layout.vm.start + nodes, own])
        values = np.concatenate([-by_vm.imag * state.vm[nodes], by_vm.real, [by_own_vm, by_position]])
        return columns[:, rows], values[:, rows]

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities * (1 + RELAXED_BY)

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        return self.only(np.isfinite(self.thresholds) & grid.is_closed[self.branches])
