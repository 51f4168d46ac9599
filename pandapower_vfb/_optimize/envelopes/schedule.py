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
from pandapower_vfb._optimize.envelopes.corners import COLLAPSE, Pair, Search, places_of
from pandapower_vfb._optimize.envelopes.estimates import Estimate
from pandapower_vfb._optimize.envelopes.responses import Responses
from pandapower_vfb._optimize.flows import Flow, Parameters, Solution
from pandapower_vfb._results.envelopes import CAPS, UNSETTLED
from pandapower_vfb._results.labels import Cause

MOST_CORNERS = 50
MOST_CORNERS_OF_A_STEP = 2

Reason = tuple[Cause, float]
"""A label without its time step, and the value of its limit."""


class Task(NamedTuple):
    parameters: Parameters
    caps: np.ndarray
    rule: str
    shown: Collection[int | None]
    """The steps whose worst corners the result keeps."""


class Corner(NamedTuple):
    cause: Cause
    limit_value: float
    p_mw: np.ndarray
    """Each customer's export, or its import as a negative number."""
    vm_pu: np.ndarray
    controls: np.ndarray


class Outcome(NamedTuple):
    sizes: np.ndarray
    reasons: list[Reason]
    """What limits each size."""
    corners: Sequence[Corner] = ()
    relaxed: Sequence[Violation] = ()
    is_broken: bool = False
    """Whether a limit is broken without any customer."""
    is_settled: bool = True


class _Memory:
    """What a scenario keeps from step to step."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.base: Solution | None = None
        self.estimate: Estimate | None = None
        self.watched: Collection[Pair] = ()

    def search(self, base: Solution, tolerance: float) -> Search:
        if self.base is not None and len(self.base.flow) != len(base.flow):
            self.estimate, self.watched = None, ()
        self.base, grid = base, base.equations.grid
        if (
            self.estimate is None
            or base.equations.structure.reads_values
            or grid.devices
            or (grid.is_controlled > grid.is_reference).any()
        ):
            # Only among constant powers do the slopes hardly differ from step to step.
            self.estimate = Estimate(base)
        return Search(Responses(base), self.estimate, self.watched, tolerance)


def outcomes_of(study: Study, positions: Sequence[int | None], task: Task) -> list[Outcome]:
    """A position is that of a time step, or None without profiles."""
    memories, outcomes, guess = [_Memory(scenario) for scenario in (study.first, *study.scenarios)], [], None
    for position in positions:
        outcomes.append(outcome := _outcome(study, position, task, memories, guess))
        guess = outcome.sizes if outcome.is_settled and not outcome.is_broken else guess
    return outcomes


def _outcome(
    study: Study, position: int | None, task: Task, memories: list[_Memory], guess: np.ndarray | None
) -> Outcome:
    step = [] if study.steps is None or position is None else [study.steps[position]]
    relaxed: list
    searches, relaxed, tolerance, count = [], [], study.options.tolerance, len(task.caps)
    for memory in memories:
        flow = Flow.of(study, task.parameters, Scenario([*memory.scenario, *step]))
        flow, base = flow.from_base(memory.base or memories[0].base)
        if base is None:
            return Outcome(np.zeros(count), [_reason(flow, COLLAPSE)] * count, is_broken=True)
        searches.append(search := memory.search(base, tolerance))
        if (margins := search.responses.at_base).min(initial=1) <= 0:
            corners = [_corner(base, int(margins.argmin()))] if position in task.shown else []
            return Outcome(np.zeros(count), [_reason(flow, int(margins.argmin()))] * count, corners, is_broken=True)
        relaxed += flow.case.relaxed
    found = allocate(searches, task.caps, task.rule, tolerance, guess)
    if found is None:
        return Outcome(np.zeros(count), [(Cause(UNSETTLED), math.nan)] * count, (), relaxed, is_settled=False)
    bounds = found.bounds
    named = {
        bound: _reason(searches[found.owners[bound]].responses.flow, int(bounds.rows[bound]))
        for bound in dict.fromkeys(found.limiting.tolist())
        if bound != CAP
    }
    for search, memory in zip(searches, memories, strict=True):
        memory.watched = search.watched = set()
    for bound in named:
        searches[found.owners[bound]].watch(bounds, bound)
    reasons = [
        named.get(bound) or (Cause(CAPS[2 * number // count]), math.nan)
        for number, bound in enumerate(found.limiting.tolist())
    ]
    corners = _corners(searches, found, list(named), bool(step)) if position in task.shown else []
    return Outcome(found.sizes, reasons, corners, relaxed, is_settled=found.is_settled)


def _reason(flow: Flow, row: int) -> Reason:
    cause, limit_value = (flow.labelled(Cause("collapse")), math.nan) if row == COLLAPSE else flow.cause(row)
    return cause._replace(time_step=None), limit_value


def _corners(searches: Sequence[Search], found: Allocation, limiting: list[int], is_a_step: bool) -> list[Corner]:
    """Those that limit a customer. If caps do that alone, those at which all export and all import."""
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
