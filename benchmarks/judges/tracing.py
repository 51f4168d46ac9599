"""Draws random calls of `trace`, and judges their results."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
from scipy.sparse.csgraph import shortest_path

import pandapower_vfb as pp_vfb
from judges.cases import Case
from judges.claims import check_no_region, check_relaxed
from judges.equations import Equations
from judges.grid import RUNPP, Grid, Limits
from judges.region import check_region
from judges.verdicts import Evidence, Wrong
from judges.walk import Judge

P, Q = "p_mw", "q_mvar"
# Each entry is equally likely, so a repeated one is a weight.
QUANTITIES = [(P, P), (P, P), (P, P), (Q, Q), (P, Q), (Q, P)]
PAIRINGS = ["random", "random", "neighbours", "far apart"]
KINDS = ["feasibility", "feasibility", "solvability"]
VOLTAGE_BANDS = [(None, None), (None, None), (0.9, 1.1), (0.95, 1.05)]
LOADINGS = [None, None, 100.0, "net"]
EXISTING_VIOLATIONS = ["relax", "enforce"]
DISTRIBUTED_SLACK = [False, False, True]
TOLERANCE = 1e-3  # the default of `trace`

Model = Callable[[bool, bool], Equations | None]
"""`model_of` for one net."""


def judge_trace(net: pp.pandapowerNet, boundary: Any, **arguments: Any) -> Evidence:
    """Judge the result of ``trace(net, **PAPER_MODEL | arguments)``, or None for NoFeasibleRegion. Raises Wrong."""
    grid = Grid(net, arguments.get("enforce_q_lims", False), arguments.get("distributed_slack", False))
    return _judge(Equations(grid), boundary, **arguments)


def _judge(
    equations: Equations, boundary: Any, *, quantity: str | tuple[str, str], bus_a: int, bus_b: int, **options: Any
) -> Evidence:
    grid, quantities = equations.grid, (quantity, quantity) if isinstance(quantity, str) else quantity
    judge = Judge(grid, list(zip((bus_a, bus_b), quantities, strict=True)), equations)
    call = partial(pp_vfb.trace, grid.net, quantity, bus_a, bus_b, **pp_vfb.PAPER_MODEL | options)
    return check_trace(judge, call, boundary, **options)


def limits_of(
    judge: Judge,
    *,
    kind: str = "feasibility",
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    max_loading_percent: float | str | None = None,
    existing_violations: str = "enforce",
    enforce_q_lims: bool = False,  # this and the next are in the equations
    distributed_slack: bool = False,
) -> tuple[Limits, Limits]:
    """The limits as given, and as they hold."""
    grid = judge.grid
    given = grid.limits(min_vm_pu, max_vm_pu, max_loading_percent) if kind == "feasibility" else grid.no_limits
    return given, grid.relaxed(given, grid.readings(judge.base.voltage)) if existing_violations == "relax" else given


def check_trace(
    judge: Judge,
    call: Callable[[], Any],
    boundary: Any,
    tolerance: float = TOLERANCE,
    bounds: Any = None,  # the result has them, with the open sides filled in
    window: np.ndarray | None = None,
    **options: Any,
) -> Evidence:
    """``call`` traces the boundary again. ``window`` is for `check_no_region`."""
    given, limits = limits_of(judge, **options)
    if boundary is not None and limits is not given:
        check_relaxed(judge.grid, given, limits, boundary.relaxed)
    if boundary is None:
        check_no_region(judge, limits, window)
        return Evidence(empty=True)
    if boundary.tolerance != tolerance:
        raise Wrong(f"the result promises a tolerance of {boundary.tolerance}, and {tolerance} was asked for")
    return check_region(judge, limits, boundary, call)


def model_of(net: pp.pandapowerNet, enforce_q_lims: bool, distributed_slack: bool) -> Equations | None:
    """The judge's equations, or None if runpp does not solve the net with these options."""
    try:
        grid = Grid(net, enforce_q_lims, distributed_slack)
        if enforce_q_lims and grid.is_pv.any():
            pp.runpp(copy.deepcopy(net), **grid.options, **RUNPP)
    except (pp.LoadflowNotConverged, NotImplementedError):
        return None
    return Equations(grid)


def draw_trace(name: str, rng: np.random.Generator, model: Model) -> Case | None:
    """Random axes and options. There is no case if runpp cannot solve the net at all."""
    if (equations := _draw_equations(rng, model)) is None:
        return None
    quantity, bus_a, bus_b = draw_axes(equations.grid, rng)
    arguments = {"quantity": quantity, "bus_a": bus_a, "bus_b": bus_b, **_draw_limits(equations.grid, rng)}
    return Case(name, equations.grid.net, "trace", arguments, partial(_judge, equations, **arguments))


def draw_options(rng: np.random.Generator, model: Model) -> tuple[Equations | None, dict[str, Any]]:
    equations = _draw_equations(rng, model)
    return equations, _draw_limits(equations.grid, rng) if equations else {}


def _draw_equations(rng: np.random.Generator, model: Model) -> Equations | None:
    """Options that runpp cannot solve the net with are left off."""
    enforce_q_lims, distributed_slack = pick(rng, [False, True]), pick(rng, DISTRIBUTED_SLACK)
    return model(enforce_q_lims, distributed_slack) or model(enforce_q_lims, False) or model(False, False)


def _draw_limits(grid: Grid, rng: np.random.Generator) -> dict[str, Any]:
    options = {"kind": pick(rng, KINDS), **grid.options}
    if options["kind"] == "feasibility":
        options["min_vm_pu"], options["max_vm_pu"] = pick(rng, VOLTAGE_BANDS)
        loading = pick(rng, LOADINGS)
        rated = np.isfinite(grid.limits(max_loading_percent="net").upper).any()
        options["max_loading_percent"] = 100.0 if loading == "net" and not rated else loading
        options["existing_violations"] = pick(rng, EXISTING_VIOLATIONS)
    return options


def pick(rng: np.random.Generator, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def draw_axes(grid: Grid, rng: np.random.Generator) -> tuple[tuple[str, str], int, int]:
    """Two axes that both move the state: no slack, no Q at a generator, and not twice the same at one node."""
    user_nodes = np.unique(grid.node)
    others = user_nodes[~grid.is_slack[user_nodes]]
    movable = {P: others, Q: others[~grid.is_pv[others]]}
    first, second = pick(
        rng, [pair for pair in QUANTITIES if min(len(movable[q]) for q in pair) > (pair[0] == pair[1])]
    )
    node_a = pick(rng, movable[first])
    if first != second and node_a in movable[second] and rng.random() < 0.5:
        bus = _draw_bus(grid, node_a, rng)
        return (first, second), bus, bus
    others = movable[second][movable[second] != node_a]
    if not len(others):
        others = movable[second]
    hops = shortest_path(abs(grid.ybus), directed=False, unweighted=True, indices=node_a)[others]
    wanted = {"random": pick(rng, hops), "neighbours": hops.min(), "far apart": hops.max()}[pick(rng, PAIRINGS)]
    return (first, second), _draw_bus(grid, node_a, rng), _draw_bus(grid, pick(rng, others[hops == wanted]), rng)


def _draw_bus(grid: Grid, node: int, rng: np.random.Generator) -> int:
    """One of the buses that closed switches fuse into this node."""
    return int(pick(rng, grid.node.index[grid.node == node]))
