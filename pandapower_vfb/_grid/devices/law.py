"""Devices that are one formula for each unit. The formula alone gives their derivatives, modes and seams."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from pandapower_vfb._grid.devices.device import Device, Formulas
from pandapower_vfb._grid.devices.pieces import Polylines, seams_between
from pandapower_vfb._grid.limits import Seams
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._kernel.expressions import Expression

Entries = Sequence[tuple[str, np.ndarray]]
"""Pairs of a block's name and, for each unit, a position in that block."""
SomeLaw = TypeVar("SomeLaw", bound="Law")


class Kinks:
    """All that is not smooth in one evaluation of a formula. Each call is a *stage*, with a mode for each unit.

    With the numbers of the ``modes``, as (stages, units), each stage follows the line of its mode, also beyond its
    piece. Without, x decides the piece.
    """

    def __init__(self, ramps: Polylines, modes: np.ndarray | None) -> None:
        self._ramps, self._modes = ramps, modes
        self.curves: list[Polylines] = []
        self.arguments: list[Any] = []

    def follow(self, curves: Polylines, x: Any) -> Any:
        self.curves.append(curves)
        self.arguments.append(x)
        if self._modes is not None:
            return x.in_modes(self._modes[len(self.curves) - 1], curves.slopes, curves.offsets)
        if isinstance(x, Expression):
            return x.in_pieces(curves.breaks, curves.slopes, curves.offsets)
        slope, offset = curves.line(curves.at(x))
        return slope * x + offset

    def at_least(self, x: Any, floor: Any) -> Any:
        return floor + self.follow(self._ramps, x - floor)

    def at_most(self, x: Any, ceiling: Any) -> Any:
        return ceiling - self.follow(self._ramps, ceiling - x)


class Law(Device):
    """A formula from some entries of z to the powers that a unit draws, and to its own equations.

    The formula must be smooth apart from its `Kinks`. It gets an `Expression` for each argument, which records it for
    the kernel, or else arrays with any leading axes.
    """

    elements: np.ndarray
    indices: np.ndarray
    """Each unit's row in the user's tables."""
    has_seams: bool = True
    """Whether its kinks get modes. If they are too slight for that, a step passes over them as over a bend."""

    @abstractmethod
    def reads(self) -> Entries:
        """The entries of z that are the formula's arguments."""

    @abstractmethod
    def writes(self) -> Entries:
        """The rows of F for the results: ``va`` is a node's P balance, ``vm`` its Q. Its own rows are last."""

    @abstractmethod
    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]: ...

    def __len__(self) -> int:
        return sum(len(rows) for block, rows in self.writes() if block == self.name)

    def on(self: SomeLaw, grid: Grid) -> SomeLaw:
        layout = Layout(grid)
        columns = np.array([layout.blocks[block].start + own for block, own in self.reads()])
        other = self._with(grid=grid, columns=columns, _ramps=Polylines.ramps(len(self.indices)))
        if not self.has_seams:
            return other
        flat = np.concatenate([grid.va, grid.vm, grid.inputs, np.zeros(layout.size - layout.devices.start)])
        flat[layout.blocks[self.name]] = other.first_guess()
        kinks = other.evaluate(flat[columns])[1]
        pieces = [curves.at(x) for curves, x in zip(kinks.curves, kinks.arguments, strict=True)]
        return other._with(modes=np.array(pieces, int).ravel())

    def _with(self: SomeLaw, **attributes: object) -> SomeLaw:
        other = copy.copy(self)
        other.__dict__.update(attributes)
        return other

    # These are set by `on`.
    grid: Grid
    columns: np.ndarray
    _ramps: Polylines

    def evaluate(self, arguments: np.ndarray) -> tuple[Sequence[np.ndarray], Kinks]:
        """The formula's results and its kinks, for ``arguments`` of the shape (..., arguments, units)."""
        kinks = Kinks(self._ramps, None)
        return self.formula(kinks, *(arguments if arguments.ndim == 2 else arguments.swapaxes(0, -2))), kinks

    def formulas(self, layout: Layout, modes: np.ndarray) -> Formulas:
        by_stage = modes.reshape(-1, len(self.indices))
        kinks = Kinks(self._ramps, by_stage if self.has_seams else None)
        results: Sequence[Any] = self.formula(kinks, *(layout.read(*entries) for entries in self.reads()))  # type: ignore[arg-type]
        rows = [layout.blocks[block].start + own for block, own in self.writes()]
        terms = list(zip(rows, results, strict=True))
        if not len(modes):
            return Formulas(terms)
        units = np.arange(2 * len(modes)) % len(self.indices)
        margins = seams_between(list(zip(kinks.curves, kinks.arguments, by_stage, strict=True)))
        return Formulas(terms, Seams(self.elements[units], self.indices[units], margins))
