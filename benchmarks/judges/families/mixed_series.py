"""`boundary_series` with mixed options. Every step is judged."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from judges.cases import Case
from judges.mixed.drawing import Drawn
from judges.mixed.scenarios import Scenarios, hints_in
from judges.verdicts import Evidence

CASES = 500
ANY_SIZE_MW = 50.0  # for a plant that stands still, and so has no limit


def draw(seed: int, number: int) -> Case:
    drawn = Drawn.of(rng := np.random.default_rng([seed, number, 33]), always=["steps"])
    drawn.limit_change()
    mover, direction = drawn.plant(), 1
    if rng.random() < 0.25:
        mover, direction = drawn.demand(mover, "p_mw"), int(rng.choice([1, -1]))

    def judge(series: Any) -> Evidence:
        found = []
        for step, row in series.table.iterrows():
            scenarios = Scenarios.of(drawn, replace(drawn.study, movers=[mover]), steps=[step])
            hints = hints_in([series.queue_shares.loc[step]] if drawn.study.queue else [])
            size, limit = (
                (ANY_SIZE_MW, "bounds") if row["limit"] == "none" else (direction * row["value"], row["limit"])
            )
            found.append(scenarios.judge_ray(size, limit, hints, direction))
        return Evidence.of_all(found)

    return drawn.case("boundary_series", {"axis": mover.axis, "direction": direction}, judge)
