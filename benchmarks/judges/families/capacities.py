"""`hosting_capacity` and `boundary_series`, with random plants, limits, outages and time steps."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

import pandapower_vfb as pp_vfb
from judges.capacity import Judge
from judges.cases import Case
from judges.networks import load

CASES = 50
NETWORKS = (
    *("create_cigre_network_lv", "create_cigre_network_mv", "create_cigre_network_hv", "mv_oberrhein", "case33bw"),
    *("case9", "case14", "case30", "case39", "case118"),
)
JUDGED_ROWS = 2
STEPS = 9


def draw(seed: int, number: int) -> Case:
    random, name = np.random.default_rng([seed, number]), NETWORKS[number % len(NETWORKS)]
    net = copy.deepcopy(load(name))
    band, plant = random.uniform(0.05, 0.15), {"sign": str(random.choice(["generation", "generation", "load"]))}
    options: dict[str, Any] = {"min_vm_pu": 1 - band, "max_vm_pu": 1 + band}
    options["max_loading_percent"] = float(random.choice([100, 150, 400]))
    if random.random() < 0.8:
        options |= {"existing_violations": "relax", "relax_by_pu": 0.005, "relax_by_percent": 5.0}
    if random.random() < 0.3:
        options["max_vm_change_pu"] = random.uniform(0.005, 0.04)
    if random.random() < 0.5:
        plant["power_factor"] = random.uniform(0.9, 1) * random.choice([-1, 1])
    if len(net.gen) and random.random() < 0.4:
        options["enforce_q_lims"] = True
    if random.random() < 0.3:
        options["nminus1_cases"] = {"line": {"index": random.choice(net.line.index, 2, replace=False).tolist()}}
        options["restoration"] = "none"
    if random.random() < 0.5:
        shares = random.uniform(0.6, 1.05, (STEPS, 1)) * random.uniform(0.8, 1.1, (STEPS, len(net.load)))
        scaling = pd.DataFrame(shares * net.load["scaling"].to_numpy(), columns=net.load.index)
        options["profiles"] = {("load", "scaling"): scaling}
        if random.random() < 0.5:
            plant["profile"] = pd.Series(random.uniform(-0.3, 1, STEPS).clip(0))
    judge = Judge(net, **plant, **options)

    def some(table: pd.DataFrame) -> pd.DataFrame:
        return table.sample(JUDGED_ROWS, random_state=number)

    if "profiles" in options and random.random() < 0.5:
        bus = int(random.choice(np.setdiff1d(net.load["bus"], net.ext_grid["bus"])))
        arguments = {"axis": pp_vfb.Axis.plant(bus, **plant), **options}
        return Case(name, net, "boundary_series", arguments, lambda result: judge.series(some(result.table), bus))
    options = {"existing_violations": "enforce", **options}  # zeros are judged too
    return Case(name, net, "hosting_capacity", plant | options, lambda result: judge.hosting(some(result.table)))
