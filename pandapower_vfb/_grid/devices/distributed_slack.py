"""A slack that several nodes share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_vfb._grid.devices.device import Device, Formulas
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._kernel.ordering import LAST


@dataclass(frozen=True, eq=False)
class DistributedSlack(Device):
    """Each island has a surplus that its nodes draw by their shares. Its equation holds the reference's angle.

    Any slack node may become a reference when the grid splits, so each has an unknown. The idle ones are held at zero.
    """

    slack_nodes: np.ndarray
    nodes: np.ndarray
    """The nodes that take a share of the slack."""
    shares: np.ndarray
    surpluses: np.ndarray
    """For each of ``nodes``, the unknown that holds its island's surplus."""
    references: np.ndarray
    """The unknowns that are in use: one for each island with a reference."""
    angles: np.ndarray
    stiffness: np.ndarray
    """The size of the admittances at each reference node. ``angles`` are the given angles of those nodes."""
    name: str = "distributed_slack"

    @classmethod
    def at(cls, slack_nodes: np.ndarray, grid: Grid) -> DistributedSlack:
        nodes = np.flatnonzero((grid.slack_weight != 0) & ~grid.is_dead)
        references = np.flatnonzero(grid.is_reference[slack_nodes])
        by_island = np.zeros(grid.size, int)
        by_island[grid.islands[slack_nodes[references]]] = references
        surpluses = by_island[grid.islands[nodes]]
        used = np.unique(surpluses)
        at_references = grid.va[slack_nodes[used]], np.maximum(grid.stiffness[slack_nodes[used]], 1.0)
        return cls(slack_nodes, nodes, grid.slack_weight[nodes], surpluses, used, *at_references)

    def __len__(self) -> int:
        return len(self.slack_nodes)

    def on(self, grid: Grid) -> DistributedSlack:
        return self.at(self.slack_nodes, grid)

    def formulas(self, layout: Layout, modes: np.ndarray) -> Formulas:
        nodes = self.slack_nodes[self.references]
        turn = layout.read("va", nodes) - self.angles
        drawn = layout.va.start + self.nodes, self.shares * layout.read(self.name, self.surpluses)
        # The turn is zero. In the reference's balance too, it keeps the network's own part of J regular.
        anchor = layout.va.start + nodes, self.stiffness * turn
        return Formulas([drawn, anchor, (layout.indices(self.name)[self.references], -turn)])

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        return 2 * np.arange(len(self)), np.full(len(self), LAST)

    def pinned(self, layout: Layout, modes: np.ndarray) -> np.ndarray:
        return layout.va.start + self.slack_nodes[self.references]

    def held(self, layout: Layout) -> np.ndarray:
        return np.delete(layout.indices(self.name), self.surpluses)
