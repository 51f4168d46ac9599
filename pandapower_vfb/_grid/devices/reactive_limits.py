"""Generators that hold a voltage within their reactive limits."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import EndStops
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State

AT_MIN, HOLDING, AT_MAX = -1, 0, 1
LEAST_RANGE = 1e-7  # p.u.; generators with a narrower range cannot hold a voltage


class GeneratorSwitch(EndStops):
    """Where generators change their mode: first towards or from their minimum, then their maximum.

    While they hold the voltage, the margin is the reactive power that is left. At a limit it is the gap to the
    set-point, and when that closes they are released. ``indices`` are nodes.
    """

    name = "q_limit_collapse"


@dataclass(frozen=True, eq=False)
class ReactiveLimits(Device):
    """The unknown is the reactive power q of a node's generators, and its equation is the node's balance with q in it.

    The magnitude's row holds the set-point, or else the balance with the limit in it. Both rows then have a diagonal
    entry in every mode, so a switch needs no new pivots.
    """

    nodes: np.ndarray
    min_q: np.ndarray
    max_q: np.ndarray
    can_yield: np.ndarray
    modes: np.ndarray = field()
    name: str = "generator_q"

    @classmethod
    def at(cls, nodes: np.ndarray, grid: Grid) -> ReactiveLimits:
        low, high, can_yield = grid.min_q[nodes], grid.max_q[nodes], (grid.can_yield & ~grid.is_dead)[nodes]
        return cls(nodes, low, high, can_yield, np.where(can_yield & (high - low <= LEAST_RANGE), AT_MAX, HOLDING))

    def __len__(self) -> int:
        return len(self.nodes)

    def on(self, grid: Grid) -> ReactiveLimits:
        return self.at(self.nodes, grid)

    @cached_property
    def _can_switch(self) -> np.ndarray:
        return self.can_yield & (self.max_q - self.min_q > LEAST_RANGE)

    @cached_property
    def _limits(self) -> np.ndarray:
        """The limit at which each stands, and zero while it holds."""
        return np.where(self.modes == AT_MIN, self.min_q, np.where(self.modes == AT_MAX, self.max_q, 0.0))

    def add_power(self, state: State, power: np.ndarray) -> None:
        power.imag[..., self.nodes] -= self._limits

    def residual(self, state: State) -> np.ndarray:
        return self._limits - state.block(self.name)

    def entries(self, layout: Layout) -> np.ndarray:
        return np.tile(layout.indices(self.name), (2, 1))

    def derivatives(self, state: State) -> np.ndarray:
        return np.full(len(self.nodes), -1.0)

    def balances(self, layout: Layout) -> np.ndarray:
        return layout.vm.start + self.nodes

    def held(self, layout: Layout) -> np.ndarray:
        return layout.vm.start + self.nodes[self.can_yield & (self.modes == HOLDING)]

    def first_guess(self) -> np.ndarray:
        return self.within_range(np.zeros(len(self)))

    def within_range(self, values: np.ndarray) -> np.ndarray:
        room = 0.1 * np.minimum(self.max_q - self.min_q, 1.0)
        return np.clip(values, self.min_q + room, self.max_q - room)

    def seams(self, equations: Equations) -> GeneratorSwitch:
        layout, sides = equations.layout, np.array([[AT_MIN], [AT_MAX]])
        limits = np.array([self.min_q, self.max_q])
        is_live = self._can_switch & np.isfinite(limits)
        holds, is_limited = is_live & (self.modes == HOLDING), is_live & (self.modes == sides)
        # Reactive power counts as the voltage that it would make at a node cut off from all others.
        stiffness = np.maximum(np.abs(equations.admittance.data[equations.pattern.y_diagonal[self.nodes]]), 1e-9)
        spans = np.clip(self.max_q - self.min_q, 1e-3 * stiffness, stiffness)
        factors = -sides * np.where(holds, 1 / spans, is_limited)
        constants = np.where(holds | is_limited, -factors * np.where(holds, limits, equations.grid.vm[self.nodes]), 1.0)
        columns = np.where(holds, layout.indices(self.name), layout.vm.start + self.nodes)
        by_parameters = (sides * is_limited).ravel() * np.tile(equations.directions.vm_moves(self.nodes), 2)
        nodes = np.tile(self.nodes, 2)
        margins = constants.ravel(), columns.ravel(), factors.ravel(), by_parameters.T
        widths = np.where(holds, np.inf, self.max_q - self.min_q).ravel()
        return GeneratorSwitch(nodes, nodes, *margins, layout.vm.start + nodes, widths)

    def modes_beyond(self, rows: np.ndarray) -> np.ndarray:
        upper, units = np.divmod(rows, len(self))
        modes = self.modes.copy()
        modes[units] = np.where(modes[units] == HOLDING, np.where(upper, AT_MAX, AT_MIN), HOLDING)
        return modes

    def in_modes(self, modes: np.ndarray) -> ReactiveLimits:
        return replace(self, modes=np.where(self._can_switch, modes, self.modes))
