"""A converted net: the grid's arrays, and the user's labels for them."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.controllers.controls import Controls
from pandapower_vfb._adapter.links import Links
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._adapter.three_phase.network import earthed
from pandapower_vfb._adapter.three_phase.wiring import Wiring
from pandapower_vfb._errors import InvalidArgument, InvalidNetwork
from pandapower_vfb._grid.bridges import nodes_behind
from pandapower_vfb._grid.devices.distributed_slack import DistributedSlack
from pandapower_vfb._grid.devices.reactive_limits import ReactiveLimits
from pandapower_vfb._grid.limits import Labelled, Threshold
from pandapower_vfb._grid.model import Grid

if TYPE_CHECKING:
    from pandapower_vfb._adapter.nminus1_cases import Plan
    from pandapower_vfb._adapter.pools import Pool

UNEARTHED = "has no zero-sequence path to earth, so only elements of type 'delta' can be connected there."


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
    """A converted net. On three phases, a bus has three consecutive nodes and a branch three conductors.

    Fields then name the first of the three.
    """

    grid: Grid
    generators: Generators
    options: dict[str, Any]
    sn_mva: float
    """The power that one p.u. stands for at a node, which may be one phase."""
    buses: pd.Index
    bus_nodes: np.ndarray
    """The node of each row of ``net.bus``, or -1 if it is not supplied, and no switching plan supplies it either."""
    bus_demand: np.ndarray
    """Each bus's own scheduled net demand in MVA, apart from those that it is fused with."""
    bus_load_mw: np.ndarray
    base_kv: np.ndarray
    branches: dict[str, tuple[pd.Index, np.ndarray]]
    """By table, its labels and their branches: a row for each winding, with -1 where it is switched off."""
    wiring: Wiring | None = None
    """What is known of the phases beyond the grid. None unless the model has three phases."""
    controls: Controls = field(default_factory=Controls)
    pools: tuple[Pool, ...] = ()
    """The groups that keep their limits while the axes move them."""
    links: Links | None = None
    """Where a switching plan or the outage of a bus may open or close the grid."""

    @cached_property
    def closed_grid(self) -> Grid:
        """The grid that has the admittances of every branch that is on in any state."""
        if self.links is None or (closed := self.links.closed) is None:
            return self.grid
        grid = self.grid
        values = np.where(np.tile(grid.is_closed, 2), grid.currents.values, closed.currents.values)
        # On three phases, an area gets an earth of its own in those states in which it has no other.
        shunts = grid.shunts if self.wiring is None else closed.shunts
        currents = replace(grid.currents, values=values)
        return replace(grid, currents=currents, susceptance=closed.susceptance, shunts=shunts)

    @cached_property
    def nodes_behind(self) -> dict[int, np.ndarray]:
        """The nodes that the loss of a single branch cuts off, by branch, if there are any."""
        return nodes_behind(self.grid)

    def is_supplied(self, buses: Any) -> np.ndarray:
        """For each of these buses, whether it is supplied in the net as given."""
        nodes = self.nodes_of(buses)
        return (nodes >= 0) & ~self.grid.is_dead[nodes]

    def switched(self, plan: Plan, buses: Collection[int], running: np.ndarray, state: str) -> Grid:
        """The grid once a plan's switches have moved, and its links to these buses are cut. ``state`` is in words."""
        if (links := self.links) is None:
            return self.grid
        is_closed = links.states(*plan)
        if links.is_coupler.any():
            self._check_couplers(links.fused(is_closed, buses), running, state)
        breaks = links.breaks(is_closed, buses, self.options["neglect_open_switch_branches"])
        return self.closed_grid.switched_off(self.on_phases(breaks * len(self.phases)).ravel())

    def _check_couplers(self, groups: Iterable[set[int]], running: np.ndarray, state: str) -> None:
        """Refuse a coupler between two nodes that each hold their voltage, since its current is undetermined."""
        buses = self.generators.buses[running]
        holding = dict(zip((self.nodes_of(buses) // len(self.phases)).tolist(), buses.tolist(), strict=True))
        for group in groups:
            if len(own := sorted(holding[node] for node in group.intersection(holding))) > 1:
                raise InvalidNetwork(
                    f"With {state}, generators hold the voltages of buses {own[0]} and {own[1]}, and a switch without "
                    "impedance that an outage or a plan moves joins them. Give that switch a z_ohm, or leave it alone: "
                    "with False in net.switch['switchable'], or with restoration='none' and no outage of its buses."
                )

    @property
    def phases(self) -> tuple[str | None, ...]:
        return (None,) if self.wiring is None else PHASES

    @property
    def phase_columns(self) -> list[str]:
        """The label columns that a result needs for the phase."""
        return [] if self.wiring is None else ["phase"]

    @cached_property
    def index(self) -> pd.Index:
        """What a state is indexed by: the buses, or bus and phase."""
        return state_index(self.buses, self.options)

    @cached_property
    def index_nodes(self) -> np.ndarray:
        """The node of each entry of `index`, or -1 if it is not supplied."""
        return self.on_phases(self.bus_nodes).T.ravel()

    @property
    def index_buses(self) -> np.ndarray:
        return np.repeat(self.buses.to_numpy(), len(self.phases))

    def nodes_of(self, buses: Any) -> np.ndarray:
        if (labels := np.asarray(buses)).dtype.kind == "i":
            order, ordered = self._sorted_buses
            places = ordered.searchsorted(labels) % len(order)
            return self.bus_nodes[np.where(ordered[places] == labels, order[places], -1)]
        return self.bus_nodes[self.buses.get_indexer(buses)]

    @cached_property
    def _sorted_buses(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the buses in the order of their labels, and those labels. pandas is slow to look up a few."""
        order = np.argsort(labels := self.buses.to_numpy())
        return order, labels[order]

    def on_phases(self, first: np.ndarray) -> np.ndarray:
        """The nodes or conductors of every phase, along a new first axis, from those of the first. -1 stays -1."""
        if self.wiring is None:
            return np.array([first])
        return np.array([np.where(first < 0, first, first + phase) for phase in range(len(self.phases))])

    def spread(self, buses: Any, phase: str | None = None, is_wye: np.ndarray | bool = True) -> np.ndarray:
        """The nodes that share equally a power at each bus, as (1 or 3, buses). Without a phase, they are all."""
        first = self.nodes_of(buses)
        if self.wiring is None:
            if phase is not None:
                raise InvalidArgument(
                    f"phase={phase!r} needs mode='pf_3ph'. A balanced power flow has no single phases."
                )
        elif (is_stranded := (first >= 0) & self.wiring.is_unearthed[first] & is_wye).any():
            bus = np.asarray(buses)[is_stranded][0]
            raise InvalidArgument(f"Bus {bus} {UNEARTHED} Pick another, or pass mode='pf'.")
        return self.on_phases(first) if phase is None else self.on_phases(first)[[PHASES.index(phase)]]

    def set_point_nodes(self, buses: Any) -> np.ndarray:
        """The nodes whose flags in the grid say whether each bus is a slack or is voltage-controlled."""
        nodes = self.nodes_of(buses)
        return nodes if self.wiring is None else np.where(nodes < 0, nodes, self.wiring.set_point_nodes[nodes])

    def phase_at(self, node: int) -> str | None:
        return self.phases[node % len(self.phases)]

    def phase_of(self, limit: Labelled, row: int) -> str | None:
        """The phase on which a limit holds, if it is on one."""
        return self.phase_at(limit.nodes[row]) if isinstance(limit, Threshold) and limit.is_by_phase else None

    def earthed(self, grid: Grid, buses: Iterable[np.ndarray], state: str) -> Grid:
        """The grid after an outage, made solvable where it has lost its earth. Axes inject in wye at ``buses``."""
        if self.wiring is None:
            return grid
        grid, is_unearthed = earthed(grid)
        if is_unearthed.any():
            is_used = self.wiring.has_wye[self.bus_nodes] | self.buses.isin([bus for part in buses for bus in part])
            if len(stranded := self.buses[(self.bus_nodes >= 0) & is_unearthed[self.bus_nodes] & is_used]):
                advice = "Leave that outage out of nminus1_cases, or pass mode='pf'."
                raise InvalidNetwork(f"With {state}, bus {stranded[0]} is still supplied but {UNEARTHED} {advice}")
        return grid

    def bus_of(self, node: int) -> int:
        """The user's bus at a node; for an auxiliary node, the nearest one."""
        node -= node % len(self.phases)
        if (is_there := self.bus_nodes == node).any():
            return int(self.buses[is_there.argmax()])
        ends, reached = self.grid.ends, np.array([node])
        # The furthest is the end of a winding, which has the star point and a link in between.
        for _ in range(5):
            if len(found := self.buses[np.isin(self.bus_nodes, reached)]):
                return int(found[0])
            reached = ends[:, np.isin(ends, reached).any(axis=0)]
        raise AssertionError("every auxiliary node is near a bus")


def state_index(buses: Any, options: dict[str, Any]) -> pd.Index:
    if options["mode"] == "pf":
        return pd.Index(buses)
    return pd.MultiIndex.from_product([buses, PHASES], names=["bus", "phase"])
