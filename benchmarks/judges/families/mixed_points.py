"""`boundary_point` for a plant or for the demand at a bus, with mixed options."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from judges.cases import Case
from judges.mixed.drawing import Drawn
from judges.mixed.scenarios import Scenarios, hints_in
from judges.verdicts import Evidence

CASES = 2300


def draw(seed: int, number: int) -> Case:
    drawn = Drawn.of(rng := np.random.default_rng([seed, number, 30]))
    drawn.limit_change()
    mover, direction = drawn.plant(), 1
    if rng.random() < 0.25:
        mover = drawn.demand(mover, str(rng.choice(["p_mw", "q_mvar"])))
        direction = int(rng.choice([1, -1]))

    def judge(point: Any) -> Evidence:
        study = replace(drawn.study, movers=[mover])
        if point is None:
            return Scenarios.of(drawn, study).judge_nothing()
        hints = hints_in([point.queue_shares] if study.queue else [])
        Scenarios.of(drawn, study, point).judge_ray(point.distance, "bounds", (), direction)
        return Scenarios.of(drawn, study).judge_ray(point.distance, point.limit, hints, direction)

    return drawn.case("boundary_point", {"axis": mover.axis, "direction": direction}, judge)
