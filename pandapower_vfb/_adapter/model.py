"""A converted net: the grid's arrays, and the user's labels for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._grid.devices.distributed_slack import DistributedSlack
from pandapower_vfb._grid.devices.reactive_limits import ReactiveLimits
from pandapower_vfb._grid.model import Grid

OUTAGE_TABLES = ("line", "trafo", "trafo3w", "gen", "impedance")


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
        """The grid with the generators that are running, and each slack as a reference."""

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.nodes[running], values[running], grid.size).astype(float)

        is_controlled = total(np.ones(len(self.nodes))) > 0
        is_slack = total(self.is_slack) > 0
        return replace(
            grid,
            generation=total(self.p) + 0j,
            is_controlled=is_controlled,
            is_slack=is_slack,
            is_reference=is_slack,
            min_q=np.where(is_controlled, total(self.min_q), -np.inf),
            max_q=np.where(is_controlled, total(self.max_q), np.inf),
        )

    def with_devices(self, grid: Grid) -> Grid:
        """The grid with what its generators regulate: reactive limits, and a distributed slack."""
        devices = list(grid.devices)
        if len(limited := np.unique(self.nodes[np.isfinite(self.min_q) | np.isfinite(self.max_q)])):
            devices.append(ReactiveLimits.at(limited, grid))
        if grid.slack_weight.any():
            grid = grid.with_supply_traced()
            devices.append(DistributedSlack.at(np.flatnonzero(grid.is_slack), grid))
        return replace(grid, devices=tuple(devices))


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
