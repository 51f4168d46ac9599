"""The cases of the sweep, each a function of a seed and its id alone. To debug one:

net, arguments = case(seed=0, case_id=17)
boundary = pp_vfb.trace(net, **arguments)
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandapower as pp
from scipy.sparse.csgraph import shortest_path

from judges.equations import Equations
from judges.grid import RUNPP, Grid
from judges.networks import BUS_COUNTS, SCHEDULE, load

P, Q = "p_mw", "q_mvar"
# Each entry is equally likely, so a repeated one is a weight.
QUANTITIES = [(P, P), (P, P), (P, P), (Q, Q), (P, Q), (Q, P)]
PAIRINGS = ["random", "random", "neighbours", "far apart"]
KINDS = ["feasibility", "feasibility", "solvability"]
VOLTAGE_BANDS = [(None, None), (None, None), (0.9, 1.1), (0.95, 1.05)]
LOADINGS = [None, None, 100.0, "net"]
EXISTING_VIOLATIONS = ["relax", "enforce"]


def network_of(case_id: int) -> str:
    return SCHEDULE[case_id % len(SCHEDULE)]


def first_ids(count: int, max_buses: float = np.inf) -> list[int]:
    """The lowest ids whose networks are small enough."""
    turns = [turn for turn, name in enumerate(SCHEDULE) if BUS_COUNTS[name] <= max_buses]
    return [i // len(turns) * len(SCHEDULE) + turns[i % len(turns)] for i in range(count if turns else 0)]


def by_network(ids: Iterable[int]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for case_id in ids:
        groups[network_of(case_id)].append(case_id)
    return dict(groups)


def case(seed: int, case_id: int) -> tuple[pp.pandapowerNet, dict[str, Any]]:
    """A net of the caller's own, and the keyword arguments of `trace`."""
    name, rng = network_of(case_id), np.random.default_rng([seed, case_id])
    grid = grid_of(name, False)
    quantity, bus_a, bus_b = _draw_axes(grid, rng)
    arguments = {"quantity": quantity, "bus_a": bus_a, "bus_b": bus_b, "kind": _pick(rng, KINDS)}
    arguments["enforce_q_lims"] = _pick(rng, [False, True]) and _converges_with_q_limits(name)
    if arguments["kind"] == "feasibility":
        arguments["min_vm_pu"], arguments["max_vm_pu"] = _pick(rng, VOLTAGE_BANDS)
        loading = _pick(rng, LOADINGS)
        rated = np.isfinite(grid.limits(max_loading_percent="net").upper).any()
        arguments["max_loading_percent"] = 100.0 if loading == "net" and not rated else loading
        arguments["existing_violations"] = _pick(rng, EXISTING_VIOLATIONS)
    return copy.deepcopy(grid.net), arguments


@lru_cache(maxsize=2)
def grid_of(name: str, enforce_q_lims: bool) -> Grid:
    return Grid(load(name), enforce_q_lims)


@lru_cache(maxsize=2)
def equations_of(name: str, enforce_q_lims: bool) -> Equations:
    return Equations(grid_of(name, enforce_q_lims))


@lru_cache(maxsize=1)
def _converges_with_q_limits(name: str) -> bool:
    try:
        pp.runpp(copy.deepcopy(load(name)), enforce_q_lims=True, **RUNPP)
    except pp.LoadflowNotConverged:
        return False
    return True


def _pick(rng: np.random.Generator, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _draw_axes(grid: Grid, rng: np.random.Generator) -> tuple[tuple[str, str], int, int]:
    """Two axes that both move the state: no slack, no Q at a generator, and not twice the same at one node."""
    user_nodes = np.unique(grid.node)
    movable = {P: user_nodes[~grid.is_slack[user_nodes]], Q: np.unique(grid.node[grid.free_buses])}
    first, second = _pick(
        rng, [pair for pair in QUANTITIES if min(len(movable[q]) for q in pair) > (pair[0] == pair[1])]
    )
    node_a = _pick(rng, movable[first])
    if first != second and node_a in movable[second] and rng.random() < 0.5:
        bus = _draw_bus(grid, node_a, rng)
        return (first, second), bus, bus
    others = movable[second][movable[second] != node_a]
    if not len(others):
        others = movable[second]
    hops = shortest_path(abs(grid.ybus), directed=False, unweighted=True, indices=node_a)[others]
    wanted = {"random": _pick(rng, hops), "neighbours": hops.min(), "far apart": hops.max()}[_pick(rng, PAIRINGS)]
    return (first, second), _draw_bus(grid, node_a, rng), _draw_bus(grid, _pick(rng, others[hops == wanted]), rng)


def _draw_bus(grid: Grid, node: int, rng: np.random.Generator) -> int:
    """One of the buses that closed switches fuse into this node."""
    return int(_pick(rng, grid.node.index[grid.node == node]))
