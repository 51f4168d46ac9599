"""A converted net: the grid's arrays, and the user's labels for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._grid.model import Grid

OUTAGE_TABLES = ("line", "trafo", "trafo3w", "gen", "impedance")


class Outage(NamedTuple):
    element: str
    element_index: int

    def __str__(self) -> str:
        return f"{self.element} {self.element_index}"


@dataclass(frozen=True, eq=False)
class Generators:
    """All that controls a voltage: rows of ext_grid, gen, xward and dcline. Powers are in per unit."""

    elements: np.ndarray
    indices: np.ndarray
    buses: np.ndarray
    nodes: np.ndarray
    p: np.ndarray
    min_q: np.ndarray
    max_q: np.ndarray
    slack_weight: np.ndarray
    is_slack: np.ndarray

    def fill(self, grid: Grid, running: np.ndarray) -> Grid:
        """The grid with the generators that are running."""

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.nodes[running], values[running], grid.size).astype(float)

        is_controlled = total(np.ones(len(self.nodes))) > 0
        is_reference = total(self.is_slack) > 0
        if grid.slack_node[0] >= 0:
            # With a distributed slack, only the first reference keeps its angle.
            first = int(is_reference.argmax())
            is_reference &= np.arange(grid.size) == first
            grid = replace(grid, slack_node=np.full(grid.size, first if is_reference.any() else -1))
        return replace(
            grid,
            generation=total(self.p) + 0j,
            is_controlled=is_controlled,
            is_reference=is_reference,
            min_q=np.where(is_controlled, total(self.min_q), -np.inf),
            max_q=np.where(is_controlled, total(self.max_q), np.inf),
        )


@dataclass(frozen=True, eq=False)
class Model:
    grid: Grid
    generators: Generators
    options: dict[str, Any]
    sn_mva: float
    buses: pd.Index
    bus_nodes: np.ndarray
    """The node of each row of ``net.bus``, or -1 if it is not supplied."""
    bus_demand: np.ndarray
    """Each bus's own scheduled net demand in MVA, apart from those that it is fused with."""
    bus_load_mw: np.ndarray
    base_kv: np.ndarray
    branches: dict[str, tuple[pd.Index, np.ndarray]]
    """By table, its labels and their branches: a row for each winding, with -1 where it is switched off."""

    def nodes_of(self, buses: Any) -> np.ndarray:
        return self.bus_nodes[self.buses.get_indexer(buses)]

    def bus_of(self, node: int) -> int:
        """The user's bus at a node; for an auxiliary node, the nearest one."""
        if (is_there := self.bus_nodes == node).any():
            return int(self.buses[is_there.argmax()])
        ends, reached = self.grid.ends, np.array([node])
        # The furthest is the open end of a winding, which has the star point in between.
        for _ in range(3):
            if len(found := self.buses[np.isin(self.bus_nodes, reached)]):
                return int(found[0])
            reached = ends[:, np.isin(ends, reached).any(axis=0)]
        raise AssertionError("every auxiliary node is near a bus")

    def branches_of(self, outage: Outage) -> np.ndarray:
        if outage.element not in self.branches:
            return np.zeros(0, int)
        labels, rows = self.branches[outage.element]
        rows = rows[:, labels.get_loc(outage.element_index)]
        return rows[rows >= 0]

    def generators_of(self, outage: Outage) -> np.ndarray:
        return (self.generators.elements == outage.element) & (self.generators.indices == outage.element_index)

    def grid_after(self, outage: Outage | None) -> Grid:
        """The grid with one element switched off, on the same nodes and branches."""
        if outage is None:
            return self.grid
        generators, grid = self.generators, self.grid
        if (lost := self.generators_of(outage)).any():
            weights = grid.slack_weight - np.bincount(generators.nodes[lost], generators.slack_weight[lost], grid.size)
            weights[np.abs(weights) < 1e-12] = 0.0
            grid = generators.fill(replace(grid, slack_weight=weights), ~lost)
        else:
            admittances = grid.admittances.copy()
            admittances[:, self.branches_of(outage)] = 0
            grid = replace(grid, admittances=admittances)
        return grid.without_unsupplied()
