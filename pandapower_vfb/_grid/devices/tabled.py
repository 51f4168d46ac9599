"""Transformers and shunts whose values follow a table over the position of a regulator's actuator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pandapower_vfb._grid.devices.law import Entries, Kinks, Law
from pandapower_vfb._grid.devices.pieces import Polylines
from pandapower_vfb._grid.devices.regulators import NAME
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._kernel.ordering import FIRST

WINDINGS = "tabled windings"
UNKNOWNS = 6
"""The unknowns of a winding, stored kind by kind: P and Q at the from end, at the to end, and |I| / |V| at both."""
SIZES = 4
"""The position of the first |I| / |V| among a winding's `UNKNOWNS`."""


@dataclass(eq=False)
class TabledWindings(Law):
    """Pi branches between two ideal transformers. Each draws its own flows, less those of the grid's branch.

    The ratio is linear in the position, so only the angle and the impedance have kinks, and those are slight.
    Nothing is divided by the impedance, which can pass through zero in one of three windings.
    """

    elements: np.ndarray
    indices: np.ndarray
    branches: np.ndarray
    ends: np.ndarray
    positions: np.ndarray
    """For each winding, where its tap's position stands in the regulators' block of z."""
    offsets: np.ndarray
    steps: np.ndarray
    """The ratio is ``offset + step * position`` times that of the grid's branch."""
    exponents: np.ndarray
    """The power of the complex ratio by which each end sees its voltage: -1, 0 or 1, as (2, n)."""
    angles: Polylines
    resistances: Polylines
    reactances: Polylines
    name: str = WINDINGS
    has_seams: bool = False

    def _own(self) -> Entries:
        return [(self.name, rows) for rows in np.arange(UNKNOWNS * len(self.branches)).reshape(UNKNOWNS, -1)]

    def reads(self) -> Entries:
        return [*self._balanced(), (NAME, self.positions), *self._own()]

    def writes(self) -> Entries:
        return [*self._balanced(), *self._own()]

    def _balanced(self) -> Entries:
        return [(block, nodes) for nodes in self.ends for block in ("va", "vm")]

    def on(self, grid: Grid) -> TabledWindings:
        is_closed, ratios = grid.is_closed[self.branches], grid.ratio[self.branches]
        series, *shunts = pi_model(grid, self.branches)
        constants = {
            "_closed": is_closed * 1.0,
            "_ratio": (np.abs(ratios), np.angle(ratios)),
            "_series": (series.real, series.imag, np.abs(series) + ~is_closed),
            "_shunts": [(shunt.real, shunt.imag) for shunt in shunts],
            "_sides": [((own == 1) * 1.0, (own == -1) * 1.0) for own in self.exponents],
            "_turn": 1.0 * (self.exponents[0] - self.exponents[1]),
        }
        return Law.on(self._with(**constants), grid)

    # These are set by `on`.
    _closed = _turn = np.zeros(0)
    _ratio = _series = _shunts = _sides = ()  # type: Sequence

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        va_f, vm_f, va_t, vm_t, position, p_f, q_f, p_t, q_t, size_f, size_t = arguments
        (g, b, y), ((g_f, b_f), (g_t, b_t)) = self._series, self._shunts
        v_f, angle = vm_f / self._ratio[0], va_f - va_t - self._ratio[1]
        cos, sin = v_f * vm_t * np.cos(angle), v_f * vm_t * np.sin(angle)
        drawn = (
            p_f - ((g + g_f) * v_f * v_f - g * cos - b * sin),
            q_f + ((b + b_f) * v_f * v_f + g * sin - b * cos),
            p_t - ((g + g_t) * vm_t * vm_t - g * cos + b * sin),
            q_t + ((b + b_t) * vm_t * vm_t - g * sin - b * cos),
        )

        ratio = self.offsets + self.steps * position
        factor_f, factor_t = (1 + up * (ratio - 1) + down * (1 / ratio - 1) for up, down in self._sides)
        u_f, u_t, turned = v_f * factor_f, vm_t * factor_t, angle + self._turn * kinks.follow(self.angles, position)
        r, x = kinks.follow(self.resistances, position), kinks.follow(self.reactances, position)
        p, q = p_t - g_t * u_t * u_t, q_t + b_t * u_t * u_t  # into the series impedance
        current_squared = (p * p + q * q) / (u_t * u_t)
        return (
            *(self._closed * power for power in drawn),
            p_f + p - r * current_squared - g_f * u_f * u_f,
            q_f + q - x * current_squared + b_f * u_f * u_f,
            y * (r * p + x * q - u_t * u_t + u_f * u_t * np.cos(turned)),
            y * (r * q - x * p - u_f * u_t * np.sin(turned)),
            size_f - np.sqrt(p_f * p_f + q_f * q_f + 1e-18) / (vm_f * vm_f),
            size_t - np.sqrt(p_t * p_t + q_t * q_t + 1e-18) / (vm_t * vm_t),
        )

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        # The flows stand in for the branch, so they go before its nodes. Without resistance, P and Q need each other.
        kinds, units = np.divmod(np.arange(len(self)), len(self.branches))
        return 2 * (kinds // 2 * len(self.branches) + units) + kinds % 2, np.full(len(self) // 2, FIRST)

    def held(self, layout: Layout) -> np.ndarray:
        return layout.indices(self.name)[np.tile(~self.grid.is_closed[self.branches], UNKNOWNS)]


@dataclass(eq=False)
class TabledLosses(Law):
    """The active power of switched shunts at 1 p.u., beyond what the grid has. Their Q is linear in the position."""

    elements: np.ndarray
    indices: np.ndarray
    nodes: np.ndarray
    positions: np.ndarray
    """For each shunt, where its position stands in the regulators' block of z."""
    powers: Polylines
    name: str = "tabled losses"
    has_seams: bool = False

    def reads(self) -> Entries:
        return [("vm", self.nodes), (NAME, self.positions)]

    def writes(self) -> Entries:
        return [("va", self.nodes)]

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        vm, position = arguments
        return [vm * vm * kinks.follow(self.powers, position)]


def pi_model(grid: Grid, branches: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series admittance of balanced branches, and those to earth at their two ends, behind their ratio."""
    (own_f, mutual), (_, own_t) = (grid.currents[side * grid.ends.shape[1] + branches].values for side in (0, 1))
    series = -mutual * grid.ratio[branches].conj()
    return series, own_f * np.abs(grid.ratio[branches]) ** 2 - series, own_t - series
