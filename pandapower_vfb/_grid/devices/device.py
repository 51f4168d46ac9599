"""What the equations need to know of a device."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pandapower_vfb._grid.equations import Equations
    from pandapower_vfb._grid.limits import Limit
    from pandapower_vfb._grid.model import Grid
    from pandapower_vfb._grid.state import Layout, State

NONE = np.zeros(0, int)


class Device(ABC):
    """Many units of one kind, which add a block to z and as many equations to F. It is immutable.

    A device reads nothing but the state; what axes or scenarios may move stands in the block ``inputs``. In one *mode*
    its equations are smooth. They should be signed so that det J has the same sign in every mode.
    """

    name: str
    """That of its block."""
    modes: np.ndarray = NONE
    weights: np.ndarray | float = 0.0
    """How many p.u. of voltage a unit change of each unknown counts for in the length of a step."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of unknowns, which is the same in every scenario."""

    @abstractmethod
    def on(self, grid: Grid) -> Device:
        """The device in a variant of the grid, where nodes may be dead, in the modes in which a search starts."""

    @abstractmethod
    def add_power(self, state: State, power: np.ndarray) -> None:
        """Add what the device draws to each node's complex power, in place."""

    @abstractmethod
    def residual(self, state: State) -> np.ndarray | float:
        """Its own equations, apart from the balances that they include."""

    @abstractmethod
    def entries(self, layout: Layout) -> np.ndarray:
        """Equation and column of each derivative of `add_power` and `residual` in any mode, as (2, m). May repeat."""

    @abstractmethod
    def derivatives(self, state: State) -> np.ndarray:
        """The m values for `entries`."""

    def balances(self, layout: Layout) -> np.ndarray:
        """For each of its equations, the row of a node's power balance that is added to it; or nothing at all."""
        return NONE

    def held(self, layout: Layout) -> np.ndarray:
        """The entries of z that are given in these modes: voltages at their set-point, its own at the first guess."""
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
        """What it sets, for the user to read."""
        return state.block(self.name)

    def seams(self, equations: Equations) -> Limit | None:
        """The margins to other modes. Their number is constant, and beyond each, the one with its row leads back."""
        return None

    def modes_beyond(self, rows: np.ndarray) -> np.ndarray:
        """The modes on the other side of these rows of `seams`."""
        raise NotImplementedError

    def in_modes(self, modes: np.ndarray) -> Device:
        """The modes may be those of another scenario, and a unit that cannot take its mode keeps its own."""
        return self
