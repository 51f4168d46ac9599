"""`remedies` with mixed options. Each plan is rebuilt and solved in every scenario, and so is every cheaper one."""

from __future__ import annotations

import copy
from dataclasses import replace
from itertools import combinations
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from judges.cases import Case
from judges.mixed.drawing import MIXED, Drawn
from judges.mixed.feeders import CABLE
from judges.mixed.scenarios import OUTSIDE, WAY, Scenarios
from judges.mixed.study import Mover
from judges.verdicts import Evidence, TooSmall, Wrong

CASES = 500
MOST_LINES = 2
ABSORBING = -0.9


def draw(seed: int, number: int) -> Case:
    """The size asked is beyond the capacity, and mostly within what all measures together allow."""
    drawn = Drawn.of(rng := np.random.default_rng([seed, number, 36]), [name for name in MIXED if name != "relax"])
    plant, line = drawn.plant(may_regulate=False)._replace(power_factor=None), drawn.net.line
    graph = nx.from_pandas_edgelist(line.iloc[: len(drawn.net.load)].reset_index(), "from_bus", "to_bus", "index")
    way = nx.shortest_path(graph, min(nx.node_connected_component(graph, plant.bus)), plant.bus)
    lines = sorted(
        rng.permutation([graph.edges[pair]["index"] for pair in nx.utils.pairwise(way)])[:MOST_LINES].tolist()
    )
    rows = [
        {
            "measure": "replace",
            "element": "line",
            "std_type": CABLE,
            "index": lines,
            "cost_per_km": rng.uniform(50, 99),
        },
        {"measure": "parallel", "element": "line", "index": lines, "cost_per_km": rng.uniform(50, 99)},
        *[{"measure": "power_factor", "value": ABSORBING, "cost": rng.uniform(20, 300)}] * (rng.random() < 0.4),
    ]
    prices = {(own["measure"], row): own["cost_per_km"] * line["length_km"][row] for own in rows[:2] for row in lines}
    prices |= {(own["measure"], None): own["cost"] for own in rows[2:]}
    sizes = 0.05 * 1.12 ** np.arange(55)
    with_none, with_all = (len(_with(drawn, plant, own).may_hold(sizes[:, None])) for own in ((), list(prices)[:4]))
    p_mw = float(0.05 * 1.12 ** rng.uniform(with_none - 1, max(with_none, with_all)))

    def judge(result: Any) -> Evidence:
        least, walks = np.inf, 0
        for plan, row in result.table.iterrows():
            own = result.measures[result.measures["plan"] == plan]
            measures = [(one.measure, one.element_index if one.element == "line" else None) for one in own.itertuples()]
            if not np.isclose(cost := sum(prices[one] for one in measures), row["cost"]):
                raise Wrong(f"plan {plan} costs {cost:.6g}, and not {row['cost']:.6g}")
            if row["fits"] and row["p_mw"] < p_mw * (1 - 1e-6):
                raise Wrong(f"plan {plan} is said to fit, with {row['p_mw']:.6g} MW")
            walks += _with(drawn, plant, measures).judge_ray(row["p_mw"], row["limit"]).walks
            least = min(least, cost) if row["fits"] else least
        every = (own for count in range(len(prices) + 1) for own in combinations(prices, count))
        for measures in (own for own in every if sum(prices[one] for one in own) < least * (1 - 1e-9)):
            scenarios = _with(drawn, plant, measures)
            if len(scenarios.may_hold([[OUTSIDE * p_mw]])) and not scenarios.breaks(OUTSIDE * p_mw * WAY[:, None]):
                raise TooSmall(f"{measures} is enough, and costs less than {least:.6g}")
        return Evidence(len(result.table), walks)

    return drawn.case("remedies", {"plant": plant.axis, "p_mw": p_mw, "costs": pd.DataFrame(rows)}, judge)


def _with(drawn: Drawn, plant: Mover, measures: Any) -> Scenarios:
    net = copy.copy(drawn.net)
    net.line = net.line.copy()
    for measure, row in measures:
        if measure == "replace":
            for column, value in net.std_types["line"][CABLE].items():
                net.line.at[row, column] = value
        elif measure == "parallel":
            net.line.at[row, "parallel"] = 2
        else:
            plant = plant._replace(power_factor=ABSORBING)
    return Scenarios.of(drawn, replace(drawn.study, net=net, movers=[plant]))
