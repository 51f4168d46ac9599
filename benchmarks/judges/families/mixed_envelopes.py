"""`envelopes` of two or three customers with mixed options. Every corner is solved in every scenario."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from judges.cases import Case
from judges.mixed.drawing import Drawn
from judges.mixed.scenarios import ROUNDING_MW, Scenarios, hints_in
from judges.verdicts import Evidence, TooSmall

CASES = 500
POINTS_INSIDE = 3
GROWN = 1.01


def draw(seed: int, number: int) -> Case:
    drawn = Drawn.of(rng := np.random.default_rng([seed, number, 34]))
    drawn.limit_change()
    plants = [drawn.plant(False, False)._replace(sign="generation") for _ in range(rng.integers(2, 4))]
    arguments = {
        "customers": [one.axis for one in plants],
        "fairness": str(rng.choice(["equal", "proportional", "total"])),
    }

    def judge(result: Any) -> Evidence:
        study = replace(drawn.study, movers=plants)
        if result is None:
            return Scenarios.of(drawn, study).judge_nothing()
        boxes = result.table[["import_mw", "export_mw"]].to_numpy().reshape(len(study.steps), -1, 2)
        hints = hints_in(result.corners.get("queue_shares", ()))
        is_settled = not any("did not settle" in caveat for caveat in result.caveats)
        for step, box in enumerate(boxes):
            scenarios = Scenarios.of(drawn, study, result, [step])
            if box.any():
                inside = rng.uniform(*(box * [-1, 1]).T, (POINTS_INSIDE, len(box)))
                scenarios.require_inside([*product(*box * [-1, 1]), *inside], f"the envelope {box.tolist()}")
            if is_settled and not scenarios.breaks(list(product(*(GROWN * box + ROUNDING_MW) * [-1, 1])), hints):
                raise TooSmall(f"at step {step}, all of {box.tolist()} could be 1% larger")
        return Evidence(len(boxes) * (2 ** len(plants) + POINTS_INSIDE), study.flows, complete=is_settled)

    return drawn.case("envelopes", arguments, judge)
