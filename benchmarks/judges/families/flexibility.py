"""`flexibility_area` with random units of every table, on random meshed nets and on small distribution grids."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp

from judges.cases import Case
from judges.dispatches import Grid, judge_area
from judges.families.small_nets import random_net
from judges.networks import load

CASES = 20
# Each with the MVA of a unit that its limits notice.
FEEDERS = {"create_cigre_network_mv": 3.0, "create_kerber_landnetz_freileitung_1": 0.05, "simple_mv_open_ring_net": 8.0}


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 14])
    if number % 3:
        net, mva = random_net(rng), 60.0
        name = f"{len(net.bus)} random buses"
    else:
        name = str(rng.choice(list(FEEDERS)))
        net, mva = copy.deepcopy(load(name)), FEEDERS[name]
    width = rng.choice([0.06, 0.1, 0.2])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 1 - width, 1 + width
    _add_units(net, rng, mva * rng.choice([0.3, 1, 2]))
    arguments: dict[str, Any] = {"tolerance": float(rng.choice([1e-3, 1e-3, 3e-3]))}
    if len(net.trafo) and rng.random() < 0.4:
        arguments["at"] = "trafo", net.trafo.index.tolist()
    outages = [("line", int(row)) for row in rng.choice(net.line.index, 2, replace=False)] * (rng.random() < 0.25)
    if outages:
        arguments["nminus1_cases"] = {"line": {"index": [row for _, row in outages]}}
        arguments["restoration"] = "none"
    judge = partial(judge_area, Grid(net, arguments.get("at"), outages), rng, optima=2)
    return Case(name, net, "flexibility_area", {"max_loading_percent": "auto", **arguments}, judge)


def _add_units(net: Any, rng: np.random.Generator, mva: float) -> None:
    """The first has a range of both P and Q. Others may lack one, have a rating, or start beyond their range."""
    if len(net.gen):
        net.gen["controllable"] = rng.random(len(net.gen)) < 0.6
        net.gen["min_p_mw"], net.gen["max_p_mw"] = 0.0, rng.uniform(0.5, 2, len(net.gen)) * mva
    buses = net.bus.index.difference([*net.ext_grid["bus"], *net.gen["bus"]])
    for number in range(rng.integers(1, 7)):
        create = rng.choice([pp.create_sgen, pp.create_sgen, pp.create_load, pp.create_storage])
        p_mw, q_mvar = mva * rng.uniform(0.2, 1), mva * rng.uniform(0.02, 0.5) * (not number or rng.random() < 0.7)
        own = {"min_p_mw": -p_mw, "max_e_mwh": 1.0} if create is pp.create_storage else {"min_p_mw": 0.0}
        create(
            net,
            rng.choice(buses),
            p_mw=p_mw * rng.choice([0, 0.3, 1.05]),
            max_p_mw=p_mw,
            min_q_mvar=-q_mvar,
            max_q_mvar=q_mvar,
            sn_mva=p_mw if rng.random() < 0.3 else np.nan,
            scaling=rng.choice([1, 0.5]),
            controllable=True,
            **own,
        )
