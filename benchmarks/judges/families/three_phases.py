"""`trace_axes` and `hosting_capacity` with mode="pf_3ph" on random low-voltage nets, judged by `runpp_3ph`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from judges.cases import Case
from judges.low_voltage import FIRST_LV_BUS, PHASES, least_margin, random_limits, random_net, with_demand
from judges.verdicts import Evidence, Wrong, point_text
from pandapower_vfb import Axis

CASES = 50
RAYS = 4
SHARES = (0.995, 1.005)


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 3])
    while least_margin(net := random_net(rng), limits := random_limits(rng)) < 0.01:
        pass
    buses = rng.choice(range(FIRST_LV_BUS + 1, len(net.bus)), 2, replace=False).tolist()
    phases = [[*PHASES, None][choice] for choice in rng.integers(4, size=2)]
    name, options = f"{len(net.bus)} random buses on three phases", {"mode": "pf_3ph", **limits}
    if number % 4 == 3:
        arguments = {"buses": buses, "phase": phases[0], "sign": str(rng.choice(["generation", "load"]))}
        return Case(name, net, "hosting_capacity", arguments | options, partial(_judge_plants, net, limits, arguments))
    quantities = "p_mw", str(rng.choice(["p_mw", "q_mvar"]))
    x, y = (
        Axis.bus(bus, quantity, phase=phase) for bus, quantity, phase in zip(buses, quantities, phases, strict=True)
    )
    moves = list(zip(buses, phases, (1, 1 if quantities[1] == "p_mw" else 1j), strict=True))
    judge = partial(_judge_region, net, limits, moves, rng.uniform(0, 2 * np.pi))
    return Case(name, net, "trace_axes", {"x": x, "y": y, **options}, judge)


def _judge_region(net: Any, limits: dict, moves: list, first_angle: float, boundary: Any) -> Evidence:
    if boundary is None or not boundary.contains():
        raise Wrong("the base case keeps every limit, and is not inside")
    extent = np.ptp(boundary.points[["x", "y"]].to_numpy(), axis=0)
    for angle in first_angle + np.linspace(0, 2 * np.pi, RAYS, endpoint=False):
        hit = boundary.headroom(*extent * (np.cos(angle), np.sin(angle)))
        move = np.subtract((hit.x, hit.y), boundary.base)
        # The tolerance is a share of the extent, which is more than 0.5% of a short ray.
        reach = max(1, 0.4 / np.linalg.norm(move / extent))
        demands = [(bus, phase, unit * amount) for (bus, phase, unit), amount in zip(moves, move, strict=True)]
        _check_edge(net, limits, demands, point_text((hit.x, hit.y)), reach)
    return Evidence(places=RAYS, runpp_verdicts=2 * RAYS, complete=boundary.complete)


def _judge_plants(net: Any, limits: dict, arguments: dict, capacity: Any) -> Evidence:
    for bus in arguments["buses"]:
        demand = capacity.table.at[bus, "p_mw"] * (1 if arguments["sign"] == "load" else -1)
        _check_edge(net, limits, [(bus, arguments["phase"], demand)], f"the capacity of bus {bus}")
    return Evidence(places=len(arguments["buses"]), runpp_verdicts=2 * len(arguments["buses"]))


def _check_edge(net: Any, limits: dict, demands: list, name: str, reach: float = 1.0) -> None:
    for share in 1 + reach * (np.array(SHARES) - 1):
        margin = least_margin(with_demand(net, [(bus, phase, share * mva) for bus, phase, mva in demands]), limits)
        if (margin >= 0) != (share < 1):
            raise Wrong(f"at {share:.4g} times the way to {name}, runpp_3ph finds a least margin of {margin:.3g}")
