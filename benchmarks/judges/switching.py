"""Small open rings, and their capacities after outages by brute force: every set of switches, solved by runpp."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, product
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph

from judges.verdicts import Evidence, TooSmall, Wrong

INSIDE, OUTSIDE = 0.999, 1.001
BAND = {"min_vm_pu": 0.92, "max_vm_pu": 1.06}
Moves = tuple[tuple[int, ...], tuple[int, ...]]
Failure = dict[str, Sequence[int]]


def open_rings(random: np.random.Generator, longest: int = 3) -> pp.pandapowerNet:
    """Three feeders, perhaps from two substations, with ties of every kind between them."""
    net = pp.create_empty_network()

    def line(start: int, end: int) -> int:
        ratings = random.uniform(0.2, 0.4), 0.35, 200, random.uniform(0.2, 0.4)
        return pp.create_line_from_parameters(net, start, end, random.uniform(1, 5), *ratings)

    def trafo(source: int, busbar: int) -> int:
        return pp.create_transformer(net, source, busbar, "25 MVA 110/20 kV")

    stations = []
    for _ in range(random.integers(1, 3)):
        source, busbar = pp.create_buses(net, 2, [110, 20])
        pp.create_ext_grid(net, source, random.uniform(1.0, 1.03))
        trafo(source, busbar)
        stations.append((source, busbar))
    feeders = []
    for number in range(3):
        feeders.append(buses := pp.create_buses(net, random.integers(2, longest + 1), 20).tolist())
        for start, end in zip([stations[number % len(stations)][1], *buses], buses, strict=False):
            own = line(start, end)
            if random.random() < 0.6:
                pp.create_switch(net, random.choice([start, end]), own, "l")
            pp.create_load(net, end, random.uniform(0.1, 0.6), random.uniform(0, 0.2))
    for first, second in ((0, 1), (1, 2), (2, 0))[: random.integers(2, 4)]:
        start, end, kind = feeders[first][-1], int(random.choice(feeders[second])), random.integers(4)
        if kind == 0:
            pp.create_switch(net, start, end, "b", closed=False)
        else:
            tie = line(start, end)
            pp.create_switch(net, start, tie, "l", closed=kind == 1)
            pp.create_switch(net, end, tie, "l", closed=kind == 2)
    if random.random() < 0.4:
        source, busbar = stations[0]
        pp.create_switch(net, random.choice([source, busbar]), trafo(source, busbar), "t", closed=False)
    return net


def in_state(net: Any, failure: Failure, moves: Moves = ((), ())) -> Any:
    """A copy that shares the tables which it does not change."""
    other = copy.copy(net)
    for table in (*failure, "switch"):
        other[table] = net[table].copy()
    for table, rows in failure.items():
        other[table].loc[list(rows), "in_service"] = False
    for rows, is_closed in zip(moves, (True, False), strict=True):
        other.switch.loc[list(rows), "closed"] = is_closed
    return other


def _supply(net: Any) -> tuple[set[int], int]:
    """The supplied buses, and the number of loops among them. A way from one substation to another counts as one."""
    graph = create_nxgraph(net)
    graph.add_node(-1)
    graph.add_edges_from((-1, bus) for bus in net.ext_grid["bus"][net.ext_grid["in_service"]] if bus in graph)
    supplied = graph.subgraph(nx.node_connected_component(graph, -1))
    return set(supplied), supplied.number_of_edges() - len(supplied) + 1


def plans_by_trial(net: Any, failure: Failure, restoration: str) -> list[Moves]:
    return plans_among(net.switch, lambda *state: _supply(in_state(net, *state)), failure, restoration)


def plans_among(
    switches: pd.DataFrame, supply: Callable[..., tuple[set[int], int]], failure: Failure, restoration: str
) -> list[Moves]:
    """``supply`` takes a failure and perhaps moves, and gives the supplied buses and the number of loops."""
    is_free = switches.get("switchable", pd.Series(True, switches.index)).astype(bool)
    ties, others = (switches.index[is_free & (switches["closed"] == state)].tolist() for state in (False, True))
    wanted, (left, loops) = supply({})[0], supply(failure)
    most = supply(failure, (tuple(ties), ()))[0] & wanted
    if restoration == "none" or most <= left:
        return []

    def restores(moves: Moves) -> bool:
        supplied, own_loops = supply(failure, moves)
        return supplied >= most and own_loops == loops

    least: list[tuple[int, ...]] = []
    for closed in (closed for count in range(1, len(ties) + 1) for closed in combinations(ties, count)):
        if not any(set(own) <= set(closed) for own in least) and restores((closed, ())):
            least.append(closed)
    plans: list[Moves] = [(closed, ()) for closed in least]
    for closed, tie, opened in product(least, ties, others) if restoration == "transfer" else ():
        moves = tuple(sorted({*closed, tie})), (opened,)
        # A switch that opens without need of the tie passes no load on.
        if moves not in plans and restores(moves) and not supply(failure, (closed, (opened,)))[0] >= most:
            plans.append(moves)
    return plans


class Judge:
    """For a new load or generator at unity power factor, within `BAND` and 100% of loading."""

    def __init__(self, net: Any, failures: Sequence[Failure], restoration: str, sign: str) -> None:
        self.net, self.sign, self.evidence = copy.deepcopy(net), 1 if sign == "generation" else -1, Evidence()
        self.plant = pp.create_sgen(self.net, net.bus.index[0], 0.0)
        self.outages = [(failure, plans_by_trial(net, failure, restoration)) for failure in failures]

    def holds(self, bus: int, p_mw: float, failure: Failure, moves: Moves = ((), ())) -> bool:
        self.net.sgen.loc[self.plant, ["bus", "p_mw"]] = bus, self.sign * p_mw
        net = in_state(self.net, failure, moves)
        self.evidence.runpp_verdicts += 1
        try:
            pp.runpp(net, numba=False, lightsim2grid=False)
        except pp.LoadflowNotConverged:
            return False
        loadings = pd.concat([net.res_line["loading_percent"], net.res_trafo["loading_percent"]])
        return bool(net.res_bus["vm_pu"].dropna().between(*BAND.values()).all() and not (loadings > 100).any())

    def _survived(self, bus: int, p_mw: float) -> Iterator[bool]:
        """Whether a size holds in the intact grid, and after each outage both before switching and with some plan."""
        yield self.holds(bus, p_mw, {})
        for failure, plans in self.outages:
            yield self.holds(bus, p_mw, failure)
            yield not plans or any(
                self.holds(bus, p_mw, failure, plan) and self.holds(bus, 0.0, failure, plan) for plan in plans
            )

    def capacities(self, p_mw: pd.Series) -> Evidence:
        for bus, size in p_mw.items():
            self.evidence.places += 1
            if size and not all(self._survived(bus, INSIDE * size)):
                raise Wrong(f"bus {bus} does not take its {size:.6g} MW")
            if all(self._survived(bus, OUTSIDE * size)) and (size or all(self._survived(bus, 1e-6))):
                raise TooSmall(f"bus {bus} takes more than {size:.6g} MW")
        return self.evidence
