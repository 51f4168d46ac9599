"""`hosting_capacity` and `boundary_point` on open rings, with restoration and outages of several elements."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import pandapower_vfb as pp_vfb
from judges.cases import Case
from judges.switching import BAND, Failure, Judge, open_rings
from judges.verdicts import Evidence

CASES = 40
JUDGED_BUSES = 2


def draw(seed: int, number: int) -> Case:
    random = np.random.default_rng([seed, number, 23])
    net, restoration = open_rings(random), ("close", "transfer")[number % 2]
    if random.random() < 0.3:
        net.switch["switchable"] = random.random(len(net.switch)) < 0.8
    buses, sign = net.load["bus"].to_numpy(), str(random.choice(["load", "generation"]))
    failures: list[Failure] = [{"line": [int(row)]} for row in random.choice(net.line.index, 2, replace=False)]
    further = (
        {"trafo": [0]},
        {"line": random.choice(net.line.index, 2, replace=False).tolist()},
        {"bus": [int(random.choice(buses))]},
    )
    failures.append(further[random.integers(len(further))])
    cases = [pp_vfb.Outage(f"fault {count}", **failure) for count, failure in enumerate(failures)]
    options: dict[str, Any] = {"nminus1_cases": cases, "restoration": restoration, "max_loading_percent": 100, **BAND}
    judged = random.choice(buses, JUDGED_BUSES, replace=False).tolist()

    def judge(p_mw: pd.Series) -> Evidence:
        return Judge(net, failures, restoration, sign).capacities(p_mw)

    if number % 3 == 2:
        options["axis"] = pp_vfb.Axis.plant(judged[0], sign=sign)
        return Case(
            "open rings",
            net,
            "boundary_point",
            options,
            lambda point: judge(pd.Series({judged[0]: point.value if point else 0.0})),
        )
    options |= {"sign": sign, "existing_violations": "enforce"}
    return Case("open rings", net, "hosting_capacity", options, lambda result: judge(result.table["p_mw"][judged]))
