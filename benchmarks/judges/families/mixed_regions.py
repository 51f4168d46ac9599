"""`trace_axes` with mixed options. Places on both sides of the edge are solved in every scenario, and more inside."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import shapely

from judges.cases import Case
from judges.control_loop import probes
from judges.dispatches import extent_of, points_inside
from judges.mixed.drawing import Drawn
from judges.mixed.scenarios import Scenarios, hints_in
from judges.verdicts import Evidence, JudgeFailed, TooSmall, point_text

CASES = 700
INNER, OUTER, DEEP = 14, 3, 3


def draw(seed: int, number: int) -> Case:
    drawn = Drawn.of(rng := np.random.default_rng([seed, number, 31]))
    drawn.limit_change()
    movers = []
    for bus in rng.choice(drawn.net.load["bus"], 2, replace=False).tolist():
        plant = drawn.plant()._replace(bus=bus)
        demand = drawn.demand(plant, str(rng.choice(["p_mw", "p_mw", "q_mvar"])))
        movers.append(plant if rng.random() < 0.6 else demand)

    def judge(boundary: Any) -> Evidence:
        study = replace(drawn.study, movers=movers)
        scenarios = Scenarios.of(drawn, study, boundary)
        if boundary is None:
            for place in product(*((0, -1.0, 1.0) if one.quantity else (1e-3, 1.0) for one in movers)):
                if not scenarios.breaks([place]):
                    raise TooSmall(f"no region was found, but the move {point_text(place)} keeps every limit")
            return Evidence(walks=study.flows, empty=True)
        if not (pairs := probes(boundary, rng, INNER)):
            raise JudgeFailed("the region is too thin for any point")
        extent, deep = extent_of(boundary), points_inside(boundary, rng, DEEP)
        edge = shapely.transform(boundary.region.boundary, lambda xy: xy / extent)
        deep = deep[shapely.distance(edge, shapely.points(deep / extent)) > boundary.tolerance]
        inside = np.vstack([[inner for inner, _ in pairs], deep]) - boundary.base
        scenarios.require_inside(inside, "the region")
        hints = hints_in(boundary.points.get("queue_shares", ()))
        for outer in [outer for _, outer in pairs if outer is not None][:OUTER]:
            if not scenarios.breaks([outer - boundary.base], hints):
                raise TooSmall(f"{point_text(outer)} is outside, and has {scenarios.worst(outer - boundary.base)}")
        return Evidence(len(inside) + OUTER, study.flows, complete=boundary.complete)

    return drawn.case("trace_axes", {"x": movers[0].axis, "y": movers[1].axis}, judge)
