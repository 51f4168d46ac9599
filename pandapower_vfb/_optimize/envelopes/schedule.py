"""The envelopes of a run of time steps, each of which starts from the one before."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.case import Violation
from pandapower_vfb._cases.study import Study
from pandapower_vfb._optimize.envelopes.allocation import CAP, Allocation, allocate
from pandapower_vfb._optimize.envelopes.corners import COLLAPSE, CornerSearch, Effort, Pair, Unsolved, places_of
from pandapower_vfb._optimize.envelopes.estimates import Estimate
from pandapower_vfb._optimize.envelopes.fairness import WEAK
from pandapower_vfb._optimize.envelopes.monotonicity import Monotonicity
from pandapower_vfb._optimize.envelopes.responses import NOISE, ReducedResponses, Responses
from pandapower_vfb._optimize.flows import Flow, Parameters, Solution
from pandapower_vfb._optimize.screening import PlaceScreen
from pandapower_vfb._results.envelopes import CAPS, UNSETTLED
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._security.box_search import Points
from pandapower_vfb._security.secure import secure
from pandapower_vfb._security.step_flows import NO_STEP, at_step

SAME_RATING = 0.05
MOST_CORNERS = 50
MOST_CORNERS_OF_A_STEP = 2

Reason = tuple[Cause, float]
"""A label without its time step, and the value of its limit."""


class ScheduleTask(NamedTuple):
    parameters: Parameters
    caps: np.ndarray
    rule: str
    shown: Collection[int]
    """The steps whose worst corners the result keeps."""


class Corner(NamedTuple):
    cause: Cause
    limit_value: float
    p_mw: np.ndarray
    """Each customer's export, or its import as a negative number."""
    vm_pu: np.ndarray
    controls: np.ndarray


class StepOutcome(NamedTuple):
    sizes: np.ndarray
    reasons: list[Reason]
    """What limits each size."""
    corners: Sequence[Corner] = ()
    relaxed: Sequence[Violation] = ()
    is_broken: bool = False
    """Whether a limit is broken without any customer."""
    is_settled: bool = True
    is_searched: bool = False
    """Whether a worst corner was found by a search, and is not proven."""


class _Memory:
    """What a scenario keeps from step to step."""

    def __init__(self) -> None:
        self.base: Solution | None = None
        self.estimate: Estimate | None = None
        self.monotonicity: Monotonicity | None = None
        self.watched: Collection[Pair] = ()
        self._factors = np.zeros(0)
        """The margins' factors when the estimate was made. They follow the ratings."""

    def search(self, base: Solution, tolerance: float) -> CornerSearch:
        if self.base is not None and len(self.base.flow) != len(base.flow):
            self.estimate, self.watched = None, ()
        earlier = self.monotonicity.reduction if self.monotonicity else None
        self.base, grid, reduction = base, base.equations.grid, ReducedResponses.reduction_for(base, earlier)
        if reduction is not earlier:
            self.monotonicity = Monotonicity(reduction) if reduction else None
        # Only among constant powers in the same grid do the slopes hardly differ from step to step.
        is_alike = reduction is not None and reduction is earlier and not (grid.is_controlled > grid.is_reference).any()
        factors = base.flow.limited.table.factors
        if self.estimate is None or not (is_alike and np.allclose(factors, self._factors, SAME_RATING, 0)):
            self.estimate, self._factors = Estimate(base), factors
        responses = ReducedResponses(base, reduction) if reduction else Responses(base)
        return CornerSearch(responses, self.estimate, self.monotonicity, self.watched, tolerance)


class _Broken(Exception):
    """Raised where a scenario breaks a limit without any customer."""

    def __init__(self, flow: Flow, base: Solution | None) -> None:
        self.flow, self.base = flow, base


class _StepEnvelopes:
    """The envelopes of one step, which hold in the ``active`` scenarios: the question that `secure` gets."""

    def __init__(self, study: Study, position: int, task: ScheduleTask, memories: dict[Scenario, _Memory]) -> None:
        self.study, self.position, self.task, self.memories = study, position, task, memories
        self.searches: dict[Scenario, CornerSearch] = {}
        self.active: list[Scenario] = []
        self.found: Allocation | None = None
        self.is_settled = False

    def search(self, scenario: Scenario) -> CornerSearch:
        """A scenario's search for corners at this step. Raises `_Broken` if it breaks a limit without any customer."""
        if scenario not in self.searches:
            memory = self.memories.setdefault(scenario, _Memory())
            flow = Flow.of(self.study, self.task.parameters, at_step(self.study, scenario, self.position))
            flow, base = flow.from_base(memory.base or self.memories[self.study.first].base)
            if base is None or (base.margins + NOISE).min(initial=1) <= 0:
                raise _Broken(flow, base)
            self.searches[scenario] = memory.search(base, self.study.options.tolerance)
        return self.searches[scenario]

    def _with_hints(self, scenario: Scenario) -> CornerSearch:
        """A search that also tries where the active ones have found a margin to sag, which its slopes may not show."""
        search = self.search(scenario)
        watched = {key for own in self.active if own != scenario for _, key in self.search(own).watched}
        search.hints = sorted(key for key in watched if (np.frombuffer(key) % 1).any())
        return search

    def include(self, scenarios: Sequence[Scenario], guess: np.ndarray | None = None) -> None:
        self.active += scenarios
        task, guess = self.task, guess if self.found is None else self.found.sizes
        searches = list(map(self._with_hints, self.active))
        self.found, self.is_settled = allocate(searches, task.caps, task.rule, self.study.options.tolerance, guess)
        if self.found is None:
            raise _Unsettled

    def probe(self) -> _StepEnvelopes:
        return self

    @property
    def sizes(self) -> np.ndarray:
        assert self.found is not None
        return self.found.sizes

    def shortfalls(self, scenario: Scenario) -> np.ndarray:
        """For each size, the worst among the margins that it harms, at this scenario's own worst corners."""
        search, sizes = self._with_hints(scenario), self.sizes
        try:
            bounds = search.bounds(sizes, Effort.ALL)
        except Unsolved:
            return np.full(len(sizes), np.inf)
        lacking = -bounds.spare(sizes, search.tolerance)
        for row in np.flatnonzero(lacking > 0).tolist():
            search.watch(bounds, row)
        is_harmed = bounds.harms >= WEAK * bounds.harms.max(axis=1, keepdims=True)
        return (lacking[:, None] * is_harmed).max(axis=0, initial=0.0)

    def points(self, scenarios: Sequence[Scenario]) -> Points:
        searches = list(map(self.search, scenarios))
        places = np.unique(np.vstack([search.doubtful_places(self.sizes) for search in searches]), axis=0)
        return Points(np.zeros(len(places), int), places, searches[0].responses.flow.directions.matrix)


class _Unsettled(Exception):
    """Raised where no safe envelopes were found."""


def outcomes_of(study: Study, positions: Sequence[int], task: ScheduleTask) -> list[StepOutcome]:
    """The envelopes at each position, which is that of a time step, or `NO_STEP` without profiles."""
    memories, outcomes, guess = {study.first: _Memory()}, [], None
    for position in positions:
        outcomes.append(outcome := _outcome(_StepEnvelopes(study, position, task, memories), guess))
        guess = outcome.sizes if outcome.is_settled and not outcome.is_broken else guess
    return outcomes


def _outcome(step: _StepEnvelopes, guess: np.ndarray | None) -> StepOutcome:
    study, task, count = step.study, step.task, len(step.task.caps)
    try:
        for scenario in (study.first, *study.scenarios):
            step.search(scenario)
        # Those that have bound the step before are likely to do so again.
        step.include([scenario for scenario, memory in step.memories.items() if memory.watched] or [study.first], guess)
        secure(step, PlaceScreen(study, step.active, step.position))
    except _Broken as broken:
        row = COLLAPSE if broken.base is None else int(broken.base.margins.argmin())
        corners = [_corner(broken.base, row)] if broken.base and step.position in task.shown else []
        return StepOutcome(np.zeros(count), [_reason(broken.flow, row)] * count, corners, is_broken=True)
    except _Unsettled:
        return StepOutcome(
            np.zeros(count), [(Cause(UNSETTLED), math.nan)] * count, (), _relaxed(step), is_settled=False
        )
    assert step.found is not None
    found, searches = step.found, list(map(step.search, step.active))
    bounds, limiting = found.bounds, found.limiting(found.sizes, task.caps, study.options.tolerance)[0].tolist()
    named = {
        bound: _reason(searches[found.owners[bound]].responses.flow, int(bounds.rows[bound]))
        for bound in dict.fromkeys(limiting)
        if bound != CAP
    }
    for scenario, search in step.searches.items():
        step.memories[scenario].watched = search.watched = set()
    for bound in named:
        searches[found.owners[bound]].watch(bounds, bound)
    reasons = [
        named.get(bound) or (Cause(CAPS[2 * number // count]), math.nan) for number, bound in enumerate(limiting)
    ]
    corners = _corners(searches, found, list(named), step.position != NO_STEP) if step.position in task.shown else []
    is_searched = any(search.is_searched(found.sizes) for search in step.searches.values())
    return StepOutcome(
        found.sizes, reasons, corners, _relaxed(step), is_settled=step.is_settled, is_searched=is_searched
    )


def _relaxed(step: _StepEnvelopes) -> list[Violation]:
    return [violation for search in step.searches.values() for violation in search.responses.flow.case.relaxed]


def _reason(flow: Flow, row: int) -> Reason:
    cause, limit_value = (flow.labelled(Cause("collapse")), math.nan) if row == COLLAPSE else flow.cause(row)
    return cause._replace(time_step=None), limit_value


def _corners(searches: Sequence[CornerSearch], found: Allocation, limiting: list[int], is_a_step: bool) -> list[Corner]:
    """The corners that limit a customer. If caps alone do that, those at which all export and all import."""
    bounds, count = found.bounds, len(found.sizes) // 2
    wanted: list[tuple] = [(found.owners[bound], int(bounds.rows[bound]), bounds.shares[bound]) for bound in limiting]
    corners: list[Corner] = []
    for owner, row, shares in wanted or [(0, None, np.full(count, share)) for share in (1.0, -1.0)]:
        responses = searches[owner].responses
        if len(corners) < (MOST_CORNERS_OF_A_STEP if is_a_step else MOST_CORNERS):
            solution = responses.flow.solve(places_of(shares, found.sizes), responses.base)
            corners += [] if solution is None else [_corner(solution, row, CAPS[int(shares[0] < 0)])]
    return corners


def _corner(solution: Solution, row: int | None, cap: str = "") -> Corner:
    flow, (exports, imports) = solution.flow, np.split(solution.place, 2)
    cause, limit_value = (Cause(cap), math.nan) if row is None else _reason(flow, row)
    controls = flow.study.model.controls.values(solution.equations.devices, solution.state)
    return Corner(flow.labelled(cause), limit_value, exports - imports, solution.voltages()[0], controls)
