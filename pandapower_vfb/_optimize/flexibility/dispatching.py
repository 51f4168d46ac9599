"""The dispatch for a point inside an area."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._errors import InvalidArgument, TraceFailed
from pandapower_vfb._optimize.flexibility.call import study_of
from pandapower_vfb._optimize.flexibility.operation import Dispatches, DispatchProblem, Operation
from pandapower_vfb._optimize.flexibility.optimizer import Goal, Optimizer
from pandapower_vfb._results.flexibility import Dispatch, FlexibilityArea, Request
from pandapower_vfb._security.secure import secure

EXACT = 1e-7  # of the extent
PRECISION = 1e-4  # of the units' whole range
SAME_BASE = 1e-6  # of the extent
MOST_VERTICES = 4


@dataclass(frozen=True, eq=False)
class Dispatcher:
    """Finds a local minimum of the sum of the units' moves from the base case, in MW and Mvar."""

    problem: DispatchProblem

    def __call__(self, area: FlexibilityArea, target: np.ndarray) -> Dispatch:
        # Each call starts from the same scenarios, so that its answer does not depend on earlier ones.
        search = _DispatchSearch(self.problem.copy(), area, target)
        secure(search, search.problem.screen())
        return Dispatch(search.found.set_points(), search.found.controls())


@dataclass(frozen=True, eq=False)
class DispatcherOn:
    """A dispatcher for an area that is without its problem, as one from a file is. It converts the net again."""

    net: Any
    request: Request

    def __call__(self, area: FlexibilityArea, target: np.ndarray) -> Dispatch:
        (study, variables), plans = study_of(self.net, self.request), area._record.plans
        if plans:
            outages = study.outages or ()
            study = study.with_outages([one.preferring(plans.get(one.label, one.plan)) for one in outages])
        problem = DispatchProblem(study, variables, (self.request.element, self.request.rows))
        units, stored = variables.units, area._offer.units
        is_same = list(zip(units.elements, units.indices, strict=True)) == list(map(tuple, stored.to_numpy()))
        if not (is_same and (np.abs(problem.base.drawn - area.base) <= SAME_BASE * area._outline.extent).all()):
            raise InvalidArgument("net has other units or another base case than the net that the area is of")
        return Dispatcher(problem)(area, target)


FlexibilityArea._dispatcher_on = DispatcherOn


class _DispatchSearch:
    """The dispatch for one point in the active scenarios."""

    def __init__(self, problem: DispatchProblem, area: FlexibilityArea, target: np.ndarray) -> None:
        self.problem, self.area, self.target = problem, area, target
        self.found = self._find()

    def probe(self) -> Dispatches:
        return Dispatches(self.problem, self.found.place[None])

    def include(self, scenarios: Sequence[Scenario]) -> None:
        self.problem.activate(scenarios, self.probe().places)
        self.found = self._find()

    def _find(self) -> Operation:
        problem, area, target, extent = self.problem, self.area, self.target, self.area._outline.extent
        weights = problem.variables.weights
        goal = Goal(np.zeros(2), np.diag(1 / extent), target / extent, target / extent, EXACT, PRECISION)
        exact = replace(goal, costs=weights / weights.sum())
        # Where the edge bends inwards, the polygon may be outside it by the tolerance.
        nearly = (replace(goal, leeway=share * area.tolerance) for share in (0.25, 1.0))
        for attempt in (exact, *nearly):
            for place, radius in self._starts(area, target):
                if start := problem.operate(place, problem.base):
                    found = Optimizer(problem, attempt, set()).optimize(start, np.full(len(place), radius))
                    if found.is_feasible:
                        return found.operation
        x, y = target.tolist()
        reason = "no dispatch was found"
        raise TraceFailed(f"No dispatch was found for ({x:g}, {y:g}). The area may have a hole there.", reason, (x, y))

    def _starts(self, area: FlexibilityArea, target: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """The base case; then the nearest edge and vertices, for points that only certain losses reach."""
        variables, outline, set_points = self.problem.variables, area._outline, area._offer.set_points
        yield variables.nearest_to_base(), 1.0
        row, hit = outline.nearest(target)
        ends = [row, outline.following[row]]
        distances = np.hypot(*(outline.xy[ends] - (hit.x, hit.y)).T)
        yield variables.place_of(np.average(set_points[ends], axis=0, weights=distances[::-1] + 1e-300)), 0.1
        for row in np.argsort(np.hypot(*((outline.xy - target) / outline.extent).T))[:MOST_VERTICES]:
            yield variables.place_of(set_points[row]), 0.1
