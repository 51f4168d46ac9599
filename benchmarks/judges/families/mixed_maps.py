"""`hosting_capacity` of four buses with mixed options. Two of them are judged."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from judges.cases import Case
from judges.mixed.drawing import Drawn
from judges.mixed.scenarios import Scenarios, hints_in
from judges.verdicts import Evidence

CASES = 500
BUSES, JUDGED_BUSES = 4, 2


def draw(seed: int, number: int) -> Case:
    drawn = Drawn.of(rng := np.random.default_rng([seed, number, 32]))
    drawn.limit_change()
    plant, buses = drawn.plant(), rng.choice(drawn.net.bus.index[1:], BUSES, replace=False).tolist()

    def judge(capacity: Any) -> Evidence:
        found = []
        for bus in buses[:JUDGED_BUSES]:
            scenarios = Scenarios.of(drawn, replace(drawn.study, movers=[plant._replace(bus=bus)]))
            if capacity is None:
                found.append(scenarios.judge_nothing())
            else:
                hints = hints_in([capacity.queue_shares.loc[bus]] if drawn.study.queue else [])
                found.append(scenarios.judge_ray(*capacity.table.loc[bus, ["p_mw", "limit"]], hints))
        return Evidence.of_all(found)

    return drawn.case("hosting_capacity", {"buses": sorted(buses), **plant.keywords}, judge)
