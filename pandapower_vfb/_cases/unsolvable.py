"""With ``existing_violations="relax"``, an outage that has no solution at the base case is set aside."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._solve.powerflow import solve_at

if TYPE_CHECKING:
    from pandapower_vfb._cases.study import Study


def with_unsolvable_set_aside(study: Study) -> Study:
    """The study with those outages set aside that have no solution before switching, or after each plan.

    With profiles, that must be so at every step.
    """
    idle = Directions.of([Direction.none(study.model.grid.size, len(study.model.grid.inputs))])  # it may have no axis

    def solution(state: Contingency | None, near: Point | None) -> Point | None:
        scenario = study.scenarios_in(state)[0]
        for position in range(1 if study.steps is None else len(study.steps)):
            variant = study.variant(scenario if study.steps is None else Scenario([*scenario, study.steps[position]]))
            equations = Equations(variant.grid, idle, study.structure, study.work, np.eye(1))
            if point := solve_at(GridManifold(equations), np.zeros(1), near):
                return point
        return None

    def judged(outage: Contingency) -> Contingency:
        if solution(outage, intact):
            if not outage.plans:
                return outage
            for plan in outage.plans:
                if solution(outage.after(plan), intact):
                    return outage.preferring(plan)
        return replace(outage, plans=(), is_set_aside=True)

    with np.errstate(all="ignore"):
        intact = solution(None, None)
        return study.with_outages(list(map(judged, study.outages or ()))) if intact else study
