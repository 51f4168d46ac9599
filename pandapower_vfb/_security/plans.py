"""The choice among an outage's switching plans: each result takes the plan that leaves most."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.nminus1_cases import OutageLabel, Plan
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import NoFeasibleRegion, TraceFailed
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.rays import shorten_by_all
from pandapower_vfb._security.reach import SOONER, Reach
from pandapower_vfb._security.screen import varied
from pandapower_vfb._security.starts import StraightRays
from pandapower_vfb._security.step_flows import StepFlows, positions_of

Answer = TypeVar("Answer")
Shorten = Callable[[Scenario, np.ndarray, Reach, Findings], None]
"""Takes a scenario, some rows of a reach, a copy of these rows to shorten, and the findings to add to."""
SHORTEST = 1e-9
COMPARED_STEPS = 256
AS_MILD = 0.05  # of the least sum of the plans' broken margins
_TO_BLAME = ("binding", "leaves no region", "may leave no region")


class ChosenPlans(NamedTuple):
    """One outage's plans for many rays."""

    numbers: np.ndarray
    """For each ray, the number of its plan."""
    findings: dict[int, Findings]
    """What the base cases break, by the number of each plan that a ray has."""


def without_choices(study: Study) -> list[Scenario]:
    """The study's further scenarios, but for the states that follow a choice among several plans."""
    outages = ((scenario, scenario.find(Contingency)) for scenario in study.scenarios)
    return [scenario for scenario, outage in outages if not (outage and any(outage.plan) and outage.has_choice)]


def with_choices(study: Study) -> tuple[list[Contingency], list[Contingency]]:
    """The outages that have several plans: those that are likely to leave least, and the others.

    Among outages that the same switches mend, that is the one which cuts off most. This only orders the work.
    """
    outages = [outage for outage in study.outages or () if outage.has_choice]
    outages.sort(key=lambda outage: -np.count_nonzero(study.dead_nodes(outage)))
    leaders: dict[frozenset[Plan], Contingency] = {}
    for outage in outages:
        leaders.setdefault(frozenset(plan for plan in outage.plans if not plan.opened), outage)
    chosen = set(leaders.values())
    return list(leaders.values()), [outage for outage in outages if outage not in chosen]


def mildest_plans(study: Study, outage: Contingency) -> list[int]:
    """The numbers of the plans that an outage may take. With ``"relax"``, those that break the limits about least.

    A plan that overloads a line would otherwise gain room from its relaxed limit, and could win over a sound one.
    """
    if study.options.existing_violations != "relax" or not outage.has_choice:
        return list(range(len(outage.plans)))
    positions, excesses, near = positions_of(study), [], None
    positions = positions if study.steps is None else varied(study.steps.factors, COMPARED_STEPS)
    with np.errstate(all="ignore"):
        for plan in outage.plans:
            flows = StepFlows(study, study.box.left_open(study.scenarios_in(outage.after(plan))[0]), positions, near)
            blocks = (own for block in flows.blocks(positions) for own in block.at_extremes())
            excesses.append(-sum(block.given_margins.clip(max=0).sum() for block in blocks))
            near = flows.batch.anchor or near
    found = np.where(np.isnan(excesses), np.inf, excesses)
    return np.flatnonzero(found <= (1 + AS_MILD) * found.min() + VIOLATED).tolist()


class _SwitchingSearch:
    """The best of one outage's plans that have been tried so far, for each ray."""

    def __init__(self, study: Study, outage: Contingency, reach: Reach, shorten: Shorten) -> None:
        self.study, self.outage, self.reach, self.shorten = study, outage, reach, shorten
        self.best, self.numbers = reach[np.arange(len(reach))], np.full(len(reach), -1)
        self.best.distances[:] = -1.0
        self.findings: dict[int, Findings] = {}
        self._allowed = mildest_plans(study, outage)

    def try_plans(self, transfers: bool, lengths: np.ndarray, served: dict[Plan, int]) -> None:
        """Try the plans that only close, or the ``transfers``, until each ray has one that leaves it its length.

        ``served`` says when each plan was last chosen. The latest are tried first.
        """
        plans, rows = self.outage.plans, np.flatnonzero(self.best.distances < lengths)
        numbers = (number for number in self._allowed if bool(plans[number].opened) == transfers)
        for number in sorted(numbers, key=lambda number: -served.get(plans[number], 0)):
            if not len(rows):
                break
            found, findings = self.reach[rows], Findings(self.study)
            found.distances[:] = lengths[rows]
            for scenario in self.study.scenarios_in(self.outage.after(plans[number])):
                self.shorten(scenario, rows, found, findings)
            is_whole = found.distances == lengths[rows]
            if len(better := np.flatnonzero(is_whole | (SOONER * found.distances > self.best.distances[rows]))):
                self.best.put(rows[better], found[better])
                self.numbers[rows[better]], self.findings[number] = number, findings
            rows = rows[~is_whole]
        self.findings = {number: self.findings[number] for number in np.unique(self.numbers).tolist() if number >= 0}
        served |= dict.fromkeys((plans[number] for number in self.findings), max(served.values(), default=0) + 1)


def shorten_by_best_plans(
    study: Study, outages: Iterable[Contingency], reach: Reach, shorten: Shorten, mends_all: bool = False
) -> dict[OutageLabel, ChosenPlans]:
    """Shorten each ray, for each outage, to the most that any of its plans leaves of it.

    A ray that one plan leaves whole needs no other. A ray that another outage has left no length still gets a plan that
    keeps the limits, if one that only closes does; and if the search ``mends_all``, if any does.
    """
    if not len(reach):
        return {}
    searches, waiting, served, every = [], [], dict[Plan, int](), np.arange(len(reach))
    for outage in outages:
        searches.append(search := _SwitchingSearch(study, outage, reach, shorten))
        search.try_plans(False, np.maximum(reach.distances, SHORTEST), served)
        if outage.has_transfers:
            waiting.append(search)
        else:
            reach.shorten(every, search.best)
    # Transfers are many. They are tried first for the outage that leaves most rays least, which spares most others.
    while waiting:
        lengths = np.maximum(reach.distances, SHORTEST * mends_all)
        left = np.array([search.best.distances for search in waiting])
        if not len(limiting := left.argmin(axis=0)[left.min(axis=0) < lengths]):
            break
        search = waiting.pop(int(np.bincount(limiting).argmax()))
        search.try_plans(True, lengths, served)
        reach.shorten(every, search.best)
    return {search.outage.label: ChosenPlans(search.numbers, search.findings) for search in searches}


def with_plans_along(study: Study, direction: int) -> Study:
    """The study in which each outage has the plan that lets its one axis go farthest."""
    if not (outages := list(chain(*with_choices(study)))):
        return study
    # Rays count from the base case, and search the dead bands by themselves.
    options = replace(study.options, bounds=study.options.bounds - study.base[0])
    own = replace(study, coordinates=(replace(study.coordinates[0], base=0.0),), options=options, dead_bands="unlisted")
    positions, reach = positions_of(study), Reach.up_to(np.inf, 1)

    def shorten(scenario: Scenario, _: Any, found: Reach, findings: Findings) -> None:
        flows = StepFlows(own, scenario, positions)
        shorten_by_all(flows, positions, found, StraightRays.along(own, scenario, direction), findings)

    with np.errstate(all="ignore"):
        shorten(own.first, None, reach, Findings(own))
        choices = shorten_by_best_plans(own, outages, reach, shorten, mends_all=True)
    chosen = {one.label: replace(one, plans=[one.plans[choices[one.label].numbers[0]]]) for one in outages}
    return study.with_outages([chosen.get(outage.label, outage) for outage in study.outages or ()])


def binding_in(tables: Iterable[pd.DataFrame | None]) -> list[OutageLabel]:
    """The outages that are to blame, from the tables ``outages`` of results or errors."""
    rows = (own[own["fate"].isin(_TO_BLAME)] for own in tables if own is not None)
    pairs = (pair for own in rows for pair in zip(own["element"], own["element_index"].tolist(), strict=True))
    return list(dict.fromkeys(OutageLabel(*pair) for pair in pairs))


def with_best_plans(
    study: Study,
    ask: Callable[[Study], Answer],
    size: Callable[[Answer], Any],
    binding: Callable[[Any], Sequence[OutageLabel]] = lambda result: binding_in([result.outages]),
) -> Answer:
    """The answer to a question in which each outage has one plan throughout.

    An outage keeps its first plan unless it binds. It then gets the plan with the answer of the largest ``size``, in
    the intact grid, that outage, and the other binding outages whose plans are settled.
    """
    if study.options.existing_violations == "relax" and any(outage.has_choice for outage in study.outages or ()):
        mildest = ((one, [one.plans[number] for number in mildest_plans(study, one)]) for one in study.outages or ())
        study = study.with_outages([replace(outage, plans=plans) for outage, plans in mildest])
    outages = {outage.label: outage for outage in study.outages or ()}

    def decide(outage: Contingency, settled: Sequence[Contingency]) -> bool:
        """Whether another plan has won. It then becomes the first guess wherever the loser was."""
        sizes = {}
        for plan in outage.plans:
            with suppress(NoFeasibleRegion, TraceFailed):
                answer = ask(study.with_outages([*settled, replace(outage, plans=[plan])]).with_options(progress=False))
                sizes[plan] = size(answer)
                if outage.label not in binding(answer):
                    break
        loser, winner = outage.plans[0], max(sizes, key=sizes.__getitem__, default=outage.plans[0])
        outages[outage.label] = replace(outage, plans=[winner])
        for other in [one for one in outages.values() if one.has_choice and one.plans[0] == loser != winner]:
            outages[other.label] = other.preferring(winner)
        return winner != loser

    while any(outage.has_choice for outage in outages.values()):
        try:
            answer, failure = ask(study), None
            blamed = [outages[label] for label in binding(answer)]
        except NoFeasibleRegion as error:
            failure, blamed = error, [outages[label] for label in binding_in([error.outages])]
            if not blamed:
                try:
                    ask(study.with_outages([]))
                except NoFeasibleRegion:
                    raise error from None
                blamed = list(outages.values())
        settled, has_changed = [] if failure else [outage for outage in blamed if not outage.has_choice], False
        for outage in (outage for outage in blamed if outage.has_choice):
            has_changed |= decide(outage, settled)
            settled += [] if failure else [outages[outage.label]]
        if not has_changed:
            if failure:
                raise failure
            return answer
        study = study.with_outages(list(outages.values()))
    return ask(study)
