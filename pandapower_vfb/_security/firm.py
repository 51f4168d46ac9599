"""Many rays, each of which must hold in every scenario and at every time step: the work in rounds and tasks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.nminus1_cases import OutageLabel
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.plans import ChosenPlans, shorten_by_best_plans, with_choices, without_choices
from pandapower_vfb._security.reach import Reach
from pandapower_vfb._security.screen import varied
from pandapower_vfb._security.step_flows import NO_STEP, StepFlows, positions_of

STEPS_PER_TASK = 4096
FIRST_STEPS = 512  # these bring each ray near its last length before all steps are solved
MOST_SCENARIOS_PER_TASK = 8
MOST_CHOICES_PER_TASK = 32


class Bundle(Protocol):
    """Rays that start from the same base cases. ``bare`` is a study without axes."""

    @property
    def per_task(self) -> int: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: np.ndarray) -> Bundle: ...

    def study_of_task(self, bare: Study) -> Study:
        """The study with one axis whose base cases are those of all these rays."""

    def shorten(self, bare: Study, flows: StepFlows, positions: np.ndarray, reach: Reach, findings: Findings) -> None:
        """Shorten the rays' reach to what one scenario allows at these steps."""


class Firm(NamedTuple):
    reach: Reach
    findings: Findings
    plans: dict[OutageLabel, np.ndarray]
    """For each outage with a choice, the number of each ray's plan."""


class _RayTask(NamedTuple):
    scenarios: Sequence[Scenario]
    positions: np.ndarray
    rows: np.ndarray
    """The positions of the task's rays among all rays."""
    rays: Bundle
    reach: Reach


def firm_reach(bare: Study, study: Study, rays: Bundle, farthest: float) -> Firm:
    """How far each ray gets in all scenarios. ``study`` is ``bare`` with an axis that moves all that the rays do."""
    reach, findings = Reach.up_to(farthest, len(rays)), Findings(study)
    for what, scenarios, positions in _rounds(study):
        if not (tasks := list(_tasks(rays, reach, scenarios, positions))):
            continue
        for task, (found, own) in zip(tasks, in_batches(_solve, bare, tasks, 1, what), strict=True):
            reach.shorten(task.rows, found)
            findings.include(own)
    return Firm(reach, findings, _shorten_by_choices(bare, study, rays, reach, findings))


def _rounds(study: Study) -> Iterator[tuple[str, Sequence[Scenario], np.ndarray]]:
    """The rounds of scenarios and steps. Each needs to look only as far as the lengths that earlier ones have left."""
    others = without_choices(study)
    if study.steps is None:
        yield "blocks of plants", [study.first], np.array([NO_STEP])
        yield "blocks of outages", others, np.array([NO_STEP])
        return
    first = varied(study.steps.factors, FIRST_STEPS)
    yield "blocks of plants", [study.first], first
    yield "blocks of outages", others, first
    yield "blocks of time steps", [study.first, *others], np.setdiff1d(np.arange(len(study.steps)), first)


def _parts(items: Any, size: int) -> list[Any]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def _blocks(rays: Bundle) -> list[np.ndarray]:
    return _parts(np.arange(len(rays)), rays.per_task)


def _tasks(rays: Bundle, reach: Reach, scenarios: Sequence[Scenario], positions: np.ndarray) -> Iterator[_RayTask]:
    at_once = MOST_SCENARIOS_PER_TASK if len(positions) <= FIRST_STEPS else 1
    for rows in _blocks(rays):
        own = rows, rays[rows], reach[rows]
        for some in _parts(scenarios, at_once):
            yield from (_RayTask(some, steps, *own) for steps in _parts(positions, STEPS_PER_TASK))


def _solve(bare: Study, tasks: Sequence[_RayTask]) -> list[tuple[Reach, Findings]]:
    """The reach and the findings of each task. Only the first ray's tasks report what the base cases break."""
    (task,), near = tasks, None
    rays, reach = task.rays, task.reach[np.arange(len(task.rays))]
    study = rays.study_of_task(bare)
    findings = Findings(study)
    with np.errstate(all="ignore"):
        for scenario in task.scenarios:
            flows = StepFlows(study, scenario, task.positions, near)
            if study.steps is None and scenario == study.first and flows.batch.anchor is None:
                raise NoFeasibleRegion(f"The power flow has no solution. {advice.on_no_solution(study)}")
            rays.shorten(bare, flows, task.positions, reach, findings)
            near = near or flows.batch.anchor
    return [(reach, Findings(study) if task.rows[0] else findings)]


def _shorten_by_choices(
    bare: Study, study: Study, rays: Bundle, reach: Reach, findings: Findings
) -> dict[OutageLabel, np.ndarray]:
    """Each ray takes the best plan of each outage that has several. Returns the numbers of these plans."""
    plans: dict[OutageLabel, np.ndarray] = {}
    by_plan: dict[tuple[OutageLabel, int], Findings] = {}
    leaders, others = with_choices(study)
    if any(outage.has_transfers for outage in (*leaders, *others)):  # only the worst outages need theirs tried
        leaders, others = [*leaders, *others], []
    for groups in ([leaders], _parts(others, MOST_CHOICES_PER_TASK)) if leaders else ():
        tasks = [(outages, rows, rays[rows], reach[rows]) for rows in _blocks(rays) for outages in groups]
        results = in_batches(_choose, bare, tasks, 1, "blocks of switching plans")
        for (_, rows, *_), (found, choices) in zip(tasks, results, strict=True):
            reach.shorten(rows, found)
            for label, choice in choices.items():
                plans.setdefault(label, np.zeros(len(rays), int))[rows] = choice.numbers
                by_plan |= {(label, number): own for number, own in choice.findings.items()}
    for own in by_plan.values():
        findings.include(own)
    return plans


def _choose(
    bare: Study, tasks: Sequence[tuple[Sequence[Contingency], np.ndarray, Bundle, Reach]]
) -> list[tuple[Reach, dict[OutageLabel, ChosenPlans]]]:
    """Each task's reach and choice of plans. A plan holds at all time steps, so one task covers them all."""
    ((outages, _, rays, reach),) = tasks
    study = rays.study_of_task(bare)
    positions = positions_of(study)
    if study.steps is not None:
        first = varied(study.steps.factors, FIRST_STEPS)
        positions = np.append(first, np.setdiff1d(positions, first))

    def shorten(scenario: Scenario, rows: np.ndarray, found: Reach, findings: Findings) -> None:
        rays[rows].shorten(bare, StepFlows(study, scenario, positions, near), positions, found, findings)

    with np.errstate(all="ignore"):
        near, reach = StepFlows(study, study.first, positions).batch.anchor, reach[np.arange(len(rays))]
        return [(reach, shorten_by_best_plans(study, outages, reach, shorten))]
