"""Switches that move, on one model: each place that opens or closes is a link without impedance.

A link is two branches with opposite reactances and a node between them. The first is always on, so the second makes
or breaks it. A line or winding with a link ends at a node of its own, and so keeps its charging while the link is open.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pandapower.pypower import idx_brch, idx_bus
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components

from pandapower_vfb._grid.model import Grid

SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "switch"}
ENDS = {
    "line": {"from_bus": (0, 0), "to_bus": (0, 1)},
    "trafo": {"hv_bus": (0, 0), "lv_bus": (0, 1)},
    "trafo3w": {"hv_bus": (0, 0), "mv_bus": (1, 1), "lv_bus": (2, 1)},
    "impedance": {"from_bus": (0, 0), "to_bus": (0, 1)},
    "switch": {"bus": (0, 0), "element": (0, 1)},
}
"""By table and column of buses: the winding, and the end of its branch."""
STIFFNESS = 10.0  # of a link's branches against all else at its ends, so that the node between them hardly moves


class Joint(NamedTuple):
    """Where an element meets a bus. A switch between two buses is an element itself."""

    table: str
    row: int
    bus: int


def switches_at(net: Any) -> dict[Joint, list[int]]:
    """The labels of the switches at each joint that has any."""
    found: dict[Joint, list[int]] = {}
    for label, kind, element, bus in net.switch[["et", "element", "bus"]].dropna().itertuples():
        joint = Joint(SWITCHED_TABLES[kind], int(label if kind == "b" else element), int(bus))
        found.setdefault(joint, []).append(int(label))
    return found


def joints_of(net: Any, switches: Collection[int], buses: Collection[int]) -> dict[Joint, list[int]]:
    """The joints that need a link if these switches move and these buses fail, each with its switches."""
    if not (switches or buses):
        return {}
    table, at = net.switch, switches_at(net)
    is_there = table["bus"].isin(buses) | table["element"].isin(buses)
    moved = {*switches, *table.index[(table["et"] == "b") & table["closed"].astype(bool) & is_there]}
    joints = {joint: own for joint, own in at.items() if moved.intersection(own)}
    # In pandapower, a line whose bus is out of service stays charged from its other end.
    for name in ENDS["line"]:
        for row, bus in net.line[name][net.line[name].isin(buses)].items():
            joint = Joint("line", int(row), int(bus))
            joints[joint] = at.get(joint, [])
    return joints


def close_all(net: Any, joints: Mapping[Joint, list[int]]) -> None:
    """Prepare a working copy for conversion, in place. With an impedance, a switch leaves its two buses apart."""
    table = net.switch
    table.loc[[label for own in joints.values() for label in own], "closed"] = True
    couplers = [joint.row for joint in joints if joint.table == "switch"]
    table["z_ohm"] = table["z_ohm"].mask(table.index.isin(couplers) & ~(table["z_ohm"] > 0), 1.0)


@dataclass(frozen=True, eq=False)
class Links:
    """The links of a model, with an entry for each in every array. Nodes and branches are those of one phase."""

    joints: Sequence[Joint]
    switches: Sequence[list[int]]
    open_switches: frozenset[int]
    """The links' switches that are open in the net as given."""
    branches: np.ndarray
    """The branch that each joint is at."""
    is_coupler: np.ndarray
    """Whether the link is all that there is between two buses. Its branch is then without effect."""
    nodes: np.ndarray
    """The two nodes that each link joins, as (2, links)."""
    far_buses: np.ndarray
    """The other bus of a coupler, and otherwise the joint's own."""
    first_node: int
    first_branch: int
    """The first of the links' own branches. These, and the links' own nodes, follow all others."""
    closed: Grid | None = None
    """The model's grid with every link closed."""

    @classmethod
    def of(
        cls, net: Any, joints: Mapping[Joint, list[int]], branches: Mapping[str, Any], ppci: Mapping[str, Any]
    ) -> Links:
        """The links at these joints.

        ``net`` is as given; ``ppci`` and ``branches`` are from a copy after `close_all`.
        """
        kept, cells = [], []
        for joint in (joint for joint in joints if joint.table in branches):
            (labels, rows), table = branches[joint.table], net[joint.table]
            ends = [end for name, end in ENDS[joint.table].items() if table.at[joint.row, name] == joint.bus]
            if joint.row in labels and ends and (branch := rows[ends[0][0], labels.get_loc(joint.row)]) >= 0:
                is_coupler = joint.table == "switch" and not table.at[joint.row, "z_ohm"] > 0
                kept.append(joint)
                cells.append(
                    (branch, ends[0][1], is_coupler, table.at[joint.row, "element"] if is_coupler else joint.bus)
                )
        own, sides, couplers, far_buses = np.array(cells, int).reshape(-1, 4).T
        ends, size = ppci["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int), len(ppci["bus"])
        new = size + len(kept) + np.cumsum(1 - couplers) - 1
        nodes = np.array([np.where(couplers, ends[own, 1], new), ends[own, sides]])
        switches = [joints[joint] for joint in kept]
        is_open = net.switch.index[~net.switch["closed"].to_numpy(bool)]
        opened = frozenset(is_open.tolist()).intersection(label for labels in switches for label in labels)
        return cls(kept, switches, opened, own, couplers.astype(bool), nodes, far_buses, size, len(ends))

    @property
    def couplers(self) -> list[int]:
        return [joint.row for joint, is_so in zip(self.joints, self.is_coupler, strict=True) if is_so]

    @property
    def middles(self) -> np.ndarray:
        return self.first_node + np.arange(len(self.joints))

    def added_to(self, ppci: Mapping[str, Any], positive: Mapping[str, Any]) -> dict[str, Any]:
        """One sequence's tables with every link closed. All sequences get the reactances of the ``positive`` one."""
        branch, (near, far), count = ppci["branch"].copy(), self.nodes, len(self.joints)
        sources = np.concatenate([far, far[~self.is_coupler]])
        buses = np.zeros((len(sources), ppci["bus"].shape[1]))
        buses[:, [idx_bus.VA, idx_bus.BASE_KV]] = ppci["bus"][sources][:, [idx_bus.VA, idx_bus.BASE_KV]]
        branch[self.branches[self.is_coupler], idx_brch.BR_STATUS] = 0
        for row, own, bus in zip(*(part[~self.is_coupler] for part in (self.branches, near, far)), strict=True):
            branch[row, idx_brch.F_BUS if branch[row, idx_brch.F_BUS] == bus else idx_brch.T_BUS] = own
        halves = np.zeros((2, count, branch.shape[1]), branch.dtype)
        halves[..., idx_brch.F_BUS], halves[..., idx_brch.T_BUS] = (near, self.middles), (self.middles, far)
        halves[..., idx_brch.BR_X] = np.outer([1, -1], 1 / self._admittances(positive))
        halves[..., [idx_brch.TAP, idx_brch.BR_STATUS]] = 1
        return {**ppci, "bus": np.vstack([ppci["bus"], buses]), "branch": np.vstack([branch, *halves])}

    def _admittances(self, ppci: Mapping[str, Any]) -> np.ndarray:
        branch, size = ppci["branch"].real, self.first_node
        sizes = 1 / np.hypot(branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X])
        ends, couplers = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int), self.nodes[:, self.is_coupler]
        groups = connected_components(sparse.csr_array((np.ones(couplers.shape[1]), tuple(couplers)), (size, size)))[1]
        attached = np.bincount(groups[ends.ravel()], sizes.repeat(2), size)[groups[self.nodes[1]]]
        # No two are alike, or the halves of different links could cancel at a bus.
        return STIFFNESS * attached * (1 + np.arange(len(attached)) * (5**0.5 - 1) / 2 % 1)

    def in_grid(self, grid: Grid) -> Grid:
        """The grid of `added_to`, prepared for a first guess that takes each link for a short line."""
        susceptance = grid.susceptance.copy()
        susceptance[self.first_branch :] = np.abs(susceptance[self.first_branch :])
        return replace(grid, susceptance=susceptance, behind_sources=self.middles)

    def states(self, closed: Iterable[int] = (), opened: Iterable[int] = ()) -> np.ndarray:
        """For each link, whether its switches are closed once these have moved."""
        is_closed = np.ones(len(self.joints), bool)
        still_open = self.open_switches.difference(closed).union(opened)
        is_closed[[self._of_switch[label] for label in still_open if label in self._of_switch]] = False
        return is_closed

    def breaks(self, is_closed: np.ndarray, buses: Collection[int], drops_open_branches: bool) -> np.ndarray:
        """The branches that are off in a state of the links, in which these buses are out of service."""
        is_cut = self._is_at(buses)
        is_dropped = np.where(is_closed, is_cut & ~self._is_line, drops_open_branches)
        is_on = is_closed & ~is_cut
        is_on[list(self._merged(is_on, DisjointSet()))] = False
        return np.concatenate([self.first_branch + len(is_on) + np.flatnonzero(~is_on), self.branches[is_dropped]])

    def fused(self, is_closed: np.ndarray, buses: Collection[int] = ()) -> list[set[int]]:
        """The sets of nodes that couplers join, with these links closed and these buses out of service."""
        groups = DisjointSet()
        list(self._merged(is_closed & ~self._is_at(buses), groups))
        return groups.subsets()

    def _is_at(self, buses: Collection[int]) -> np.ndarray:
        if not buses:
            return np.zeros(len(self.joints), bool)
        return np.asarray(np.isin(self._buses, list(buses)).any(axis=0))

    def _merged(self, is_on: np.ndarray, groups: DisjointSet) -> Iterator[int]:
        """Yields the couplers that close a loop of couplers. Their current would be undetermined, so they stay off."""
        for link in np.flatnonzero(is_on & self.is_coupler).tolist():
            for node in (pair := self.nodes[:, link].tolist()):
                groups.add(node)
            if not groups.merge(*pair):
                yield link

    @cached_property
    def _of_switch(self) -> dict[int, int]:
        return {label: link for link, labels in enumerate(self.switches) for label in labels}

    @cached_property
    def _buses(self) -> np.ndarray:
        return np.array([[joint.bus for joint in self.joints], self.far_buses])

    @cached_property
    def _is_line(self) -> np.ndarray:
        return np.array([joint.table == "line" for joint in self.joints], bool)
