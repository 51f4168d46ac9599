"""What the equations need to know of a device."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pandapower_vfb._kernel.expressions import Expression, Phasor
from pandapower_vfb._kernel.ordering import AFTER_NEIGHBOURS

if TYPE_CHECKING:
    from pandapower_vfb._grid.limits import Seams
    from pandapower_vfb._grid.model import Grid
    from pandapower_vfb._grid.state import Layout, State

NONE = np.zeros(0, int)
Terms = list[tuple[np.ndarray, Expression]]
"""Rows of F, and what is added to each. In a node's balances that is the power which it draws."""


class Formulas(NamedTuple):
    terms: Terms
    seams: Seams | None = None


def balances(layout: Layout, nodes: np.ndarray, power: Phasor) -> Terms:
    """The terms of a complex power that these nodes draw."""
    return [(layout.va.start + nodes, power.real), (layout.vm.start + nodes, power.imag)]


class Device(ABC):
    """Many units of one kind, which add a block to z and as many equations to F. It is immutable.

    It is written as formulas, from which the kernel finds the derivatives. What axes or scenarios may move stands in
    the block ``inputs``. In one *mode* the formulas are smooth. They should be signed so that det J has the same sign
    in every mode.
    """

    name: str
    """The name of the device's block in z."""
    modes: np.ndarray = NONE
    """The modes in which a solve starts, each numbered from 0."""
    weights: np.ndarray | float = 0.0
    """How many p.u. of voltage a unit change of each unknown counts for in the length of a step."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of unknowns, which is the same in every scenario."""

    @abstractmethod
    def on(self, grid: Grid) -> Device:
        """This device adapted to a variant of the grid, whose nodes may be dead.

        Call the methods below on the result.
        """

    @abstractmethod
    def formulas(self, layout: Layout, modes: np.ndarray) -> Formulas:
        """The device's terms of F and its seams.

        ``modes`` are the positions of its modes among those of all devices.
        """

    @property
    def can_switch(self) -> np.ndarray:
        """For each mode, whether it may take another value."""
        return np.ones(len(self.modes), bool)

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The first unknown of each of its 2-by-2 blocks, and when each block may be eliminated, for `pattern_of`."""
        return 2 * np.arange(len(self)), np.full(len(self), AFTER_NEIGHBOURS)

    def held(self, layout: Layout) -> np.ndarray:
        """The entries of z that the device keeps at their first guess, whatever the formulas say."""
        return NONE

    def pinned(self, layout: Layout, modes: np.ndarray) -> np.ndarray:
        """The angles and magnitudes that its own formulas keep at their set values in these modes."""
        return NONE

    def first_guess(self) -> np.ndarray:
        return np.zeros(len(self))

    def within_range(self, values: np.ndarray) -> np.ndarray:
        """Values of its unknowns near these, which keep clear of its end stops."""
        return values

    def frozen_at(self, state: State) -> Device:
        """The device with all that is switched, such as taps, fixed where it stands in this state."""
        return self

    def outputs(self, state: State) -> np.ndarray:
        """The values that the device sets in this state, such as tap positions, for a result to report."""
        return state.block(self.name)
