"""Generators that hold a voltage within their reactive limits."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pandapower_vfb._continuation.manifold import Stops
from pandapower_vfb._grid.devices.device import Device, Formulas
from pandapower_vfb._grid.limits import Seams
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._kernel.expressions import program_of
from pandapower_vfb._kernel.margins import Margins

AT_MIN, HOLDING, AT_MAX = range(3)
LEAST_RANGE = 1e-7  # p.u.; generators with a narrower range cannot hold a voltage
_MODES = np.arange(3)


@dataclass(frozen=True, eq=False)
class GeneratorSwitch(Seams):
    """Where generators change their mode: first towards or from their minimum, then their maximum.

    While they hold the voltage, the margin is the reactive power that is left. At a limit it is the gap to the
    set-point, and when that closes they are released. ``indices`` are nodes.
    """

    name: ClassVar[str] = "q_limit_collapse"
    rows: np.ndarray
    """For each margin, the row of F that is replaced once the margin is passed."""
    factors: np.ndarray
    """Margin by mode: the slope by the reactive power or by the gap, and 0 where the margin is not in use."""
    ranges: np.ndarray

    def stops(self, modes: np.ndarray) -> Stops:
        own = modes[self.margins.modes]
        factors = self.factors[np.arange(len(self)), own]
        seams = np.flatnonzero(factors)
        widths = np.where(own[seams] == HOLDING, np.inf, self.ranges[seams])
        return Stops(seams, (seams + len(self) // 2) % len(self), self.rows[seams], factors[seams], widths)


@dataclass(frozen=True, eq=False)
class ReactiveLimits(Device):
    """The unknown is the reactive power q of a node's generators. Its equation holds the set-point, or q at a limit."""

    nodes: np.ndarray
    min_q: np.ndarray
    max_q: np.ndarray
    can_yield: np.ndarray
    stiffness: np.ndarray
    modes: np.ndarray = field()
    name: str = "generator_q"

    @classmethod
    def at(cls, nodes: np.ndarray, grid: Grid) -> ReactiveLimits:
        low, high, can_yield = grid.min_q[nodes], grid.max_q[nodes], (grid.can_yield & ~grid.is_dead)[nodes]
        modes = np.where(can_yield & (high - low <= LEAST_RANGE), AT_MAX, HOLDING)
        return cls(nodes, low, high, can_yield, grid.stiffness[nodes], modes)

    def __len__(self) -> int:
        return len(self.nodes)

    def on(self, grid: Grid) -> ReactiveLimits:
        return self.at(self.nodes, grid)

    @property
    def can_switch(self) -> np.ndarray:
        return self.can_yield & (self.max_q - self.min_q > LEAST_RANGE)

    def formulas(self, layout: Layout, modes: np.ndarray) -> Formulas:
        own, ranges = layout.indices(self.name), self.max_q - self.min_q
        q, gap = (
            layout.read(self.name, np.arange(len(self))),
            layout.read("vm", self.nodes) - layout.set_points(self.nodes),
        )
        limits, holds = np.column_stack([self.min_q, np.zeros(len(self)), self.max_q]), _MODES == HOLDING
        is_finite = np.isfinite(limits)
        limits = np.where(is_finite, limits, 0.0)
        equation = gap.in_modes(modes, 1.0 * holds) + q.in_modes(modes, 1.0 * ~holds, -limits)
        # Reactive power counts as the voltage that it would make at a node cut off from all others.
        spans, margins, factors, onward = np.clip(ranges, 1e-3 * self.stiffness, self.stiffness), [], [], []
        for stop, sign in ((AT_MIN, 1.0), (AT_MAX, -1.0)):
            is_live = self.can_switch & is_finite[:, stop]
            by_q, by_gap = np.outer(is_live * sign / spans, holds), np.outer(is_live * sign, stop == _MODES)
            constants = np.where(by_q + by_gap != 0, -by_q * limits[:, [stop]], 1.0)
            margins.append(q.in_modes(modes, by_q, constants) + gap.in_modes(modes, by_gap))
            factors.append(by_q + by_gap)
            onward.append(np.tile(np.where(holds, stop, HOLDING), (len(self), 1)))
        table, nodes = (
            Margins.of_formulas(program_of(margins)).as_seams(np.tile(modes, 2), np.vstack(onward)),
            np.tile(self.nodes, 2),
        )
        seams = GeneratorSwitch(nodes, nodes, table, np.tile(own, 2), np.vstack(factors), np.tile(ranges, 2))
        return Formulas([(layout.vm.start + self.nodes, q * -1.0 * self.can_yield), (own, equation)], seams)

    def held(self, layout: Layout) -> np.ndarray:
        return layout.indices(self.name)[~self.can_yield]

    def pinned(self, layout: Layout, modes: np.ndarray) -> np.ndarray:
        return layout.vm.start + self.nodes[self.can_yield & (modes == HOLDING)]

    def first_guess(self) -> np.ndarray:
        return self.within_range(np.zeros(len(self)))

    def within_range(self, values: np.ndarray) -> np.ndarray:
        room = 0.1 * np.minimum(self.max_q - self.min_q, 1.0)
        return np.clip(values, self.min_q + room, self.max_q - room)
