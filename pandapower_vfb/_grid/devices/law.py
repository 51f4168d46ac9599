"""Devices that are one formula for each unit. The formula alone gives their derivatives, modes and seams."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.devices.pieces import Pieces, Polylines
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import ALL, Limit, Rows
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State

CONTROL_COLLAPSE = "control_collapse"
STEP = 1e-30
"""The complex step: Im f(x + jh) / h is f'(x) to rounding, as nothing is subtracted."""

Entries = Sequence[tuple[str, np.ndarray]]
"""Pairs of a block's name and, for each unit, a position in that block."""
SomeLaw = TypeVar("SomeLaw", bound="Law")


class Kinks:
    """All that is not smooth in one evaluation of a formula. Each call is a *stage*, with a mode for each unit.

    With ``lines``, each stage follows the line of its mode, also beyond its piece. Without, x decides the piece.
    """

    def __init__(self, ramps: Polylines, lines: Sequence[tuple[np.ndarray, np.ndarray]] | None) -> None:
        self._ramps, self._lines = ramps, lines
        self.curves: list[Polylines] = []
        self.arguments: list[np.ndarray] = []

    def follow(self, curves: Polylines, x: np.ndarray) -> np.ndarray:
        slope, offset = curves.line(curves.at(x.real)) if self._lines is None else self._lines[len(self.curves)]
        self.curves.append(curves)
        self.arguments.append(x)
        return slope * x + offset

    def at_least(self, x: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
        return floor + self.follow(self._ramps, x - floor)

    def at_most(self, x: np.ndarray, ceiling: np.ndarray | float) -> np.ndarray:
        return ceiling - self.follow(self._ramps, ceiling - x)


class Law(Device):
    """A formula from some entries of z to the powers that a unit draws, and to its own equations.

    The formula must be analytic apart from its `Kinks`, and work on complex arrays with any leading axes.
    """

    elements: np.ndarray
    indices: np.ndarray
    """Each unit's row in the user's tables."""
    has_seams: bool = True
    """If not, the kinks are too slight to need modes, and a step passes over them as over a bend."""

    @abstractmethod
    def reads(self) -> Entries:
        """The formula's arguments."""

    @abstractmethod
    def writes(self) -> Entries:
        """Where its results go: ``va`` is a node's active balance, ``vm`` its reactive one. Its own rows are last."""

    @abstractmethod
    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]: ...

    def __len__(self) -> int:
        return sum(len(rows) for block, rows in self.writes() if block == self.name)

    def on(self: SomeLaw, grid: Grid) -> SomeLaw:
        layout, other = Layout(grid), self._with(grid=grid, _lines=None, _ramps=Polylines.ramps(len(self.indices)))
        columns, rows = (
            np.array([layout.blocks[block].start + own for block, own in entries])
            for entries in (self.reads(), self.writes())
        )
        balances = [(block == "vm", nodes) for block, nodes in self.writes() if block != self.name]
        other = other._with(columns=columns, _rows=rows, _balances=balances)
        if not self.has_seams:
            return other
        flat = np.concatenate([grid.va, grid.vm, grid.inputs, np.zeros(layout.size - layout.devices.start)])
        flat[layout.blocks[self.name]] = other.first_guess()
        kinks = other.evaluate(flat[columns])[1]
        pieces = [curves.at(x) for curves, x in zip(kinks.curves, kinks.arguments, strict=True)]
        return other._with(_curves=kinks.curves).in_modes(np.array(pieces, int).ravel())

    def in_modes(self: SomeLaw, modes: np.ndarray) -> SomeLaw:
        if not self.has_seams or modes is self.modes:
            return self
        stages = zip(self._curves, modes.reshape(-1, len(self.indices)), strict=True)
        return self._with(modes=modes, _lines=[curves.line(pieces) for curves, pieces in stages])

    def _with(self: SomeLaw, **attributes: object) -> SomeLaw:
        other = copy.copy(self)
        other.__dict__.update(attributes)
        return other

    # These are set by `on` and `in_modes`.
    grid: Grid
    columns: np.ndarray
    _rows: np.ndarray
    _balances: list[tuple[bool, np.ndarray]]
    _ramps: Polylines
    _curves: list[Polylines]
    _lines: list[tuple[np.ndarray, np.ndarray]] | None

    def evaluate(self, arguments: np.ndarray) -> tuple[Sequence[np.ndarray], Kinks]:
        """``arguments`` is (..., arguments, units)."""
        kinks = Kinks(self._ramps, self._lines)
        return self.formula(kinks, *(arguments if arguments.ndim == 2 else arguments.swapaxes(0, -2))), kinks

    def nudged(self, state: State) -> np.ndarray:
        """The arguments once for each of them, with the complex step in that one."""
        return state.z[self.columns] + self._nudges

    @cached_property
    def _nudges(self) -> np.ndarray:
        return 1j * STEP * np.eye(len(self.columns))[:, :, None]

    def add_power(self, state: State, power: np.ndarray) -> None:
        if self._balances:
            results = self.evaluate(state.z.take(self.columns, -1))[0]
            for (is_reactive, nodes), drawn in zip(self._balances, results, strict=False):
                np.add.at((power.imag if is_reactive else power.real).T, nodes, drawn.T)

    def residual(self, state: State) -> np.ndarray | float:
        if len(self._balances) == len(self._rows):
            return 0.0
        return np.concatenate(self.evaluate(state.z.take(self.columns, -1))[0][len(self._balances) :], axis=-1)

    def entries(self, layout: Layout) -> np.ndarray:
        return np.array(np.broadcast_arrays(self._rows[:, None], self.columns)).reshape(2, -1)

    def derivatives(self, state: State) -> np.ndarray:
        return np.concatenate(self.evaluate(self.nudged(state))[0], axis=None).imag / STEP

    def seams(self, equations: Equations) -> LawSeams | None:
        if not len(self.modes):
            return None
        stages = zip(self._curves, self.modes.reshape(-1, len(self.indices)), strict=True)
        factors, constants = np.array([curves.margins(pieces) for curves, pieces in stages]).transpose(1, 2, 0, 3)
        units = np.arange(factors.size) % len(self.indices)
        return LawSeams(self.elements[units], self.indices[units], self, factors.ravel(), constants.ravel())

    def modes_beyond(self, rows: np.ndarray) -> np.ndarray:
        sides, modes = np.divmod(rows, len(self.modes))
        return Pieces.beyond(self.modes, modes, sides)


@dataclass(frozen=True, eq=False)
class LawSeams(Limit):
    """The margins ``factors * x + constants``, by side, stage and unit, where x is the stage's argument."""

    name: ClassVar[str] = CONTROL_COLLAPSE
    law: Law
    factors: np.ndarray
    constants: np.ndarray

    def _scaled(self, arguments: np.ndarray) -> np.ndarray:
        return self.factors * np.concatenate(self.law.evaluate(arguments)[1].arguments * 2, axis=-1)

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return (self._scaled(state.z.take(self.law.columns, -1)) + self.constants)[..., rows]

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        units = np.arange(len(self))[rows] % len(self.law.indices)
        return self.law.columns[:, units], self._scaled(self.law.nudged(state))[:, rows].imag / STEP

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        columns = self.law.columns
        return self._scaled(state.z[columns] + 1j * STEP * direction.take(columns, -1)).imag / STEP
