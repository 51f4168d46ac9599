"""A slack that several nodes share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State


@dataclass(frozen=True, eq=False)
class DistributedSlack(Device):
    """Each island has a surplus that its nodes draw by their shares. Its equation is the reference's active balance.

    Any slack node may become a reference when the grid splits, so each has an unknown. The idle ones are held at zero.
    """

    slack_nodes: np.ndarray
    nodes: np.ndarray
    """Those with a share."""
    shares: np.ndarray
    surpluses: np.ndarray
    """For each of them, its island's unknown."""
    name: str = "distributed_slack"

    @classmethod
    def at(cls, slack_nodes: np.ndarray, grid: Grid) -> DistributedSlack:
        nodes = np.flatnonzero((grid.slack_weight != 0) & ~grid.is_dead)
        references = np.flatnonzero(grid.is_reference[slack_nodes])
        by_island = np.zeros(grid.size, int)
        by_island[grid.islands[slack_nodes[references]]] = references
        return cls(slack_nodes, nodes, grid.slack_weight[nodes], by_island[grid.islands[nodes]])

    def __len__(self) -> int:
        return len(self.slack_nodes)

    def on(self, grid: Grid) -> DistributedSlack:
        return self.at(self.slack_nodes, grid)

    def add_power(self, state: State, power: np.ndarray) -> None:
        power[..., self.nodes] += self.shares * state.block(self.name).take(self.surpluses, -1)

    def residual(self, state: State) -> float:
        return 0.0

    def entries(self, layout: Layout) -> np.ndarray:
        return np.array([layout.va.start + self.nodes, layout.indices(self.name)[self.surpluses]])

    def derivatives(self, state: State) -> np.ndarray:
        return self.shares

    def balances(self, layout: Layout) -> np.ndarray:
        return layout.va.start + self.slack_nodes

    def held(self, layout: Layout) -> np.ndarray:
        return np.delete(layout.indices(self.name), self.surpluses)
