"""A grid as arrays by node and by branch, in per unit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pandapower_vfb._grid.components import components
from pandapower_vfb._grid.directions import Direction
from pandapower_vfb._grid.rows import SparseRows

if TYPE_CHECKING:
    from pandapower_vfb._grid.devices.device import Device


@dataclass(frozen=True, eq=False)
class Grid:
    """A *node* has one voltage: it is a bus, or one phase of a bus. A *branch* is one conductor between two nodes.

    Complex powers hold the active part as the real one, and the reactive part as the imaginary one.
    """

    ends: np.ndarray
    """The from and to node of each of L branches, as (2, L). Flattened, these are the nodes of the 2L *terminals*."""
    currents: SparseRows
    """For each terminal, the row that turns the voltages into the current that enters the branch there."""
    susceptance: np.ndarray
    """Each branch's weight in a DC power flow, for the first guess. It is zero if the branch is switched off."""
    ratio: np.ndarray
    """Each branch's from voltage over its to voltage without load, complex, for the first guess."""
    shunts: SparseRows
    """For each node, the row that turns the voltages into its current to earth."""
    demand: np.ndarray
    current_share: np.ndarray
    """The share of the demand that is proportional to the voltage."""
    impedance_share: np.ndarray
    """The share of the demand that is proportional to its square."""
    generation: np.ndarray
    is_slack: np.ndarray
    """Whether the node can supply an island."""
    is_reference: np.ndarray
    """Whether its angle is given. With a distributed slack, that is only the first slack node of each island."""
    is_controlled: np.ndarray
    """Whether the node has a voltage set-point. Slack nodes have one."""
    is_dead: np.ndarray
    vm: np.ndarray
    """Each node's voltage set-point, or its value for a flat start if it has none."""
    va: np.ndarray
    min_q: np.ndarray
    """What the generators of a node can give together; infinite where that is not enforced."""
    max_q: np.ndarray
    slack_weight: np.ndarray
    """Each node's share of a distributed slack."""
    inputs: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Values that devices read, and that axes and scenarios can move: a plant's rating, a regulator's set-point."""
    devices: tuple[Device, ...] = ()
    behind_sources: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """The nodes inside three-phase sources, whose own admittances cancel. They are eliminated after their bus."""

    @property
    def size(self) -> int:
        return len(self.demand)

    @property
    def is_closed(self) -> np.ndarray:
        return self.susceptance != 0

    @cached_property
    def can_yield(self) -> np.ndarray:
        """The nodes whose generators give up their set-point at a reactive limit."""
        return self.is_controlled & ~self.is_reference & (np.isfinite(self.min_q) | np.isfinite(self.max_q))

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The size of the admittances that meet at each node."""
        return np.maximum(np.bincount(self.ends.ravel(), np.tile(np.abs(self.susceptance), 2), self.size), 1e-9)

    @cached_property
    def islands(self) -> np.ndarray:
        """A label for each node that it shares with all that it is connected to."""
        return components(self.size, self.ends.compress(self.is_closed, axis=1))

    def shifted(self, direction: Direction, amount: float = 1.0) -> Grid:
        return replace(
            self,
            demand=self.demand + amount * direction.demand,
            generation=self.generation + amount * direction.generation,
            vm=self.vm + amount * direction.vm,
            inputs=self.inputs + amount * direction.inputs,
        )

    def switched_off(self, branches: np.ndarray) -> Grid:
        """The grid without these branches. `with_supply_traced` must follow."""
        currents, susceptance = self.currents.values.copy(), self.susceptance.copy()
        currents.reshape(len(currents), 2, -1)[..., branches] = susceptance[branches] = 0.0
        return replace(self, currents=SparseRows(self.currents.columns, currents), susceptance=susceptance)

    def with_supply_traced(self) -> Grid:
        """The grid with a reference in each island that has a slack, and with every other island dead."""
        islands, slacks = self.islands, np.flatnonzero(self.is_slack)
        is_dead = np.bincount(islands, self.is_slack)[islands] == 0
        is_reference = self.is_slack & (np.bincount(islands, self.slack_weight != 0)[islands] == 0)
        is_reference[slacks[np.unique(islands[slacks], return_index=True)[1]]] = True
        grid = replace(self, is_dead=is_dead, is_reference=is_reference)
        return grid.switched_off(is_dead[self.ends].any(axis=0)) if is_dead.any() else grid
