"""The switching plans that bring back what an outage cuts off. They follow from the net's topology alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import in_service, refuse
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.links import ENDS, Joint, switches_at
from pandapower_vfb._adapter.nminus1_cases import Outage, Plan
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.bridges import nodes_behind
from pandapower_vfb._grid.components import components
from pandapower_vfb._grid.model import Grid

SWITCHABLE = "switchable"
"""The column of ``net.switch`` that says which switches a plan may move. A gap means that it may."""
MOST_PLANS = 5_000
MOST_PLANS_IN_ALL = 500_000
Ways = dict[int, list[tuple[int, int]]]
"""For each part of the grid, the open edges that lead from it, and to which part."""


def plans_of(net: Any, outages: Mapping[Any, Outage], restoration: str) -> dict[Any, list[Plan]]:
    """The switching plans of each outage that has any, by its key: first those that only close, the shortest first."""
    plans = {key: [Plan(tuple(one.close), tuple(one.open))] for key, one in outages.items() if one.close or one.open}
    if restoration == "none" or net.switch["closed"].all():
        return plans
    topology, left = Topology(net), MOST_PLANS_IN_ALL
    for key, outage in outages.items():
        if key in plans:
            continue
        own = list(islice(topology.plans(outage, restoration == "transfer"), MOST_PLANS + 1))
        if len(own) > MOST_PLANS or (left := left - len(own)) < 0:
            who, most = (
                (f"The outage of {key} has", MOST_PLANS) if left >= 0 else ("The outages have", MOST_PLANS_IN_ALL)
            )
            simpler = "close" if restoration == "transfer" else "none"
            raise InvalidArgument(
                f"{who} more than the {most:,} switching plans that are supported. Set net.switch['{SWITCHABLE}'] to "
                "False where the operator would not switch, give Outage your own plan, or pass "
                f"restoration='{simpler}'."
            )
        if own:
            plans[key] = sorted(dict.fromkeys(own), key=lambda plan: (len(plan.opened), len(plan.closed), plan))
    return plans


def _switchable(net: Any) -> set[int]:
    cells = column(net, "switch", SWITCHABLE)
    if (is_wrong := ~(np.isnan(cells) | np.isin(cells, (0, 1)))).any():
        refuse(
            "switch", net.switch.index[is_wrong][0], f"{SWITCHABLE} is {cells[is_wrong][0]:g}. Give it True or False."
        )
    return set(net.switch.index[cells != 0].tolist())


class Topology:
    """A vertex for each bus and each branch element, and a last one for the supply. An edge is a `Joint`."""

    def __init__(self, net: Any) -> None:
        self.labels: dict[str, tuple[pd.Index, int]] = {"bus": (net.bus.index, 0)}
        """By table, its labels and its first vertex."""
        joints, bodies, is_there = [], [], [in_service(net.bus)]
        for name in (name for name in ENDS if name != "switch"):
            table, first = net[name], sum(map(len, is_there))
            self.labels[name] = table.index, first
            is_there.append(in_service(table))
            for end in ENDS[name]:
                joints += [Joint(name, *pair) for pair in zip(table.index.tolist(), table[end].tolist(), strict=True)]
                bodies.append(first + np.arange(len(table)))
        couplers = net.switch[(net.switch["et"] == "b") & net.switch["element"].isin(net.bus.index)]
        joints += [Joint("switch", *pair) for pair in couplers["bus"].items()]
        bodies.append(self._vertices("bus", couplers["element"]))
        self.ends = np.array([self._vertices("bus", [joint.bus for joint in joints]), np.concatenate(bodies)])
        self.is_there = np.concatenate([*is_there, [True]])
        self.supply = len(self.is_there) - 1
        slacks = {"gen": net.gen[net.gen["slack"].to_numpy(bool)], "ext_grid": net.ext_grid}
        self.slacks = [
            (name, row, int(self._vertices("bus", [bus])[0]))
            for name, table in slacks.items()
            for row, bus in table["bus"][in_service(table)].items()
        ]
        """The table, the row and the vertex of each slack."""
        self._read_switches(net, joints)
        parts = self._parts(self._is_alive(None) & self.is_closed, self._slacks(None))
        self.buses = np.flatnonzero(parts[: len(net.bus)] == parts[self.supply])
        """The positions of the buses that the net as given supplies."""

    def _read_switches(self, net: Any, joints: Sequence[Joint]) -> None:
        at, switchable = switches_at(net), _switchable(net)
        is_open = set(net.switch.index[~net.switch["closed"].to_numpy(bool)].tolist())
        self.is_closed = np.ones(len(joints), bool)
        self.closing: dict[int, list[int]] = {}
        """By open edge that may close, the switches that close it."""
        self.opening: dict[int, int] = {}
        """By closed edge that may open, a switch that opens it."""
        for edge, joint in enumerate(joints):
            if gaps := [label for label in at.get(joint, ()) if label in is_open]:
                self.is_closed[edge] = False
                if switchable.issuperset(gaps):
                    self.closing[edge] = gaps
            elif usable := switchable.intersection(at.get(joint, ())):
                self.opening[edge] = min(usable)

    def plans(self, outage: Outage, transfers: bool) -> Iterator[Plan]:
        """The plans that restore supply after an outage; none if nothing that it cuts off can be supplied."""
        is_alive, slacks = self._is_alive(outage), self._slacks(outage)
        parts = self._parts(is_alive & self.is_closed, slacks)
        ways: Ways = {}
        for edge in (edge for edge in self.closing if is_alive[edge]):
            start, end = parts[self.ends[:, edge]].tolist()
            if start != end:
                ways.setdefault(start, []).append((edge, end))
                ways.setdefault(end, []).append((edge, start))
        supplied = {int(parts[self.supply])}
        lost = _reached(ways, supplied, set()).intersection(parts[self.buses].tolist()) - supplied
        trees = list(islice(_trees(ways, supplied, sorted(lost)), MOST_PLANS + 1)) if lost else []
        closed = [sorted(label for edge in tree for label in self.closing[edge]) for tree in trees]
        yield from (Plan(tuple(own), ()) for own in closed)
        for tree, own in zip(trees if transfers else (), closed, strict=False):
            is_closed = self.is_closed.copy()
            is_closed[tree] = True
            for tie, other in self._transfers(is_alive, is_closed, slacks):
                yield Plan(tuple(sorted([*own, tie])), (other,))

    def _transfers(self, is_alive: np.ndarray, is_closed: np.ndarray, slacks: np.ndarray) -> Iterator[tuple[int, int]]:
        """Pairs of a switch to close and one to open: what the second would cut off, the first supplies."""
        is_slack = np.isin(np.arange(self.supply), slacks)
        graph = SimpleNamespace(ends=self.ends, is_closed=is_alive & is_closed, is_slack=is_slack, size=self.supply)
        behind = {edge: own for edge, own in nodes_behind(cast(Grid, graph)).items() if edge in self.opening}
        # To move the open point to the other end of its tie would pass no bus on.
        behind = {edge: own for edge, own in behind.items() if own.min() < len(self.labels["bus"][0])}
        if not behind:
            return
        vertices, owners = (
            np.concatenate(list(behind.values())),
            np.repeat(list(behind), list(map(len, behind.values()))),
        )
        parts = self._parts(graph.is_closed, slacks)
        for edge, switches in self.closing.items():
            is_spare = is_alive[edge] and not is_closed[edge] and len(switches) == 1
            if is_spare and (parts[self.ends[:, edge]] == parts[self.supply]).all():
                for other in np.setxor1d(*(owners[vertices == end] for end in self.ends[:, edge])).tolist():
                    yield switches[0], self.opening[other]

    def _vertices(self, table: str, labels: Any) -> np.ndarray:
        index, first = self.labels[table]
        return first + index.get_indexer(labels)

    def _is_alive(self, outage: Outage | None) -> np.ndarray:
        """For each edge, whether both its ends are in service."""
        is_there = self.is_there.copy()
        for table, rows in () if outage is None else outage.rows.items():
            if table in self.labels:
                index, first = self.labels[table]
                is_there[[first + index.get_loc(row) for row in rows]] = False
        return is_there[self.ends].all(axis=0)

    def _slacks(self, outage: Outage | None) -> np.ndarray:
        slacks = np.array([vertex for name, row, vertex in self.slacks if row not in getattr(outage, name, ())], int)
        return slacks[self.is_there[slacks]]

    def _parts(self, is_on: np.ndarray, slacks: np.ndarray) -> np.ndarray:
        """A label for each vertex, which it shares with all that it is connected to."""
        ends, size = np.hstack([self.ends[:, is_on], [slacks, np.full(len(slacks), self.supply)]]), self.supply + 1
        return components(size, ends)


def _reached(ways: Ways, starts: set[int], barred: set[int]) -> set[int]:
    reached, waiting = set(starts), list(starts)
    while waiting:
        new = {part for _, part in ways.get(waiting.pop(), ())} - reached - barred
        reached |= new
        waiting += new
    return reached


def _trees(ways: Ways, supplied: set[int], lost: Sequence[int]) -> Iterator[list[int]]:
    """Each set of edges that joins the lost parts to the supplied ones, and that can do without none of its edges."""
    if not (waiting := [part for part in lost if part not in supplied]):
        yield []
        return
    for edges, passed in _paths(ways, supplied, waiting[:1]):
        yield from ([*edges, *rest] for rest in _trees(ways, supplied.union(passed), waiting))


def _paths(ways: Ways, supplied: set[int], passed: list[int]) -> Iterator[tuple[list[int], list[int]]]:
    """The edges and the parts of each way on to a supplied part. No step leads into a dead end."""
    onward = _reached(ways, supplied, set(passed))
    for edge, part in ways[passed[-1]]:
        if part in supplied:
            yield [edge], passed
        elif part in onward:
            yield from (([edge, *edges], parts) for edges, parts in _paths(ways, supplied, [*passed, part]))
