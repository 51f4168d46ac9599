"""The cheapest plan for one size.

For each combination of the other measures, a mixed-integer program picks reinforcements on the limits' sensitivities.
The plan is built and solved, which gives new sensitivities, and so on. Once the program sees no cheaper plan, it is
asked again as if each gain were a little larger than predicted.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from pandapower_vfb._adapter.costs import Catalogue
from pandapower_vfb._adapter.measures import REINFORCEMENTS, Choice, Measure, cost_of, in_order
from pandapower_vfb._optimize.reinforcement.choices import Reinforcements
from pandapower_vfb._optimize.reinforcement.program import FAR, ReinforcementProgram
from pandapower_vfb._optimize.reinforcement.readings import Constraint
from pandapower_vfb._results.labels import UNEXPLORED
from pandapower_vfb._studies.remedies.curtailment import MOST_WHOLE, curtailment_in
from pandapower_vfb._studies.remedies.judge import CheckedPlan, Glance, Judge
from pandapower_vfb._studies.remedies.settings import Settings
from pandapower_vfb._studies.remedies.trials import Plan, Trials

MISSES = {0.0: 4, 0.02: 2, 0.1: 2, FAR: 2}
"""For each doubt about the gains, how many plans may turn out no better before it is given up."""
CAUTIONS = (-0.01, -0.03, -0.1, -0.3)
"""The doubts about the gains that are taken in turn while every plan has just missed."""
MOST_ROUNDS = 40
MOST_SETTINGS = 200
MOST_FAVOURED = 4
CHEAPER = 0.998  # of the best cost; a smaller saving is not sought
SAMPLED_AT_LEAST = 0.8  # the true cost of lost energy over its estimate
MOST_PROVING = 24  # cheaper plans that are all checked, to prove that none is enough
MOST_PROVING_FLOWS = 100_000


class Candidates:
    """All that the costs allow on a net."""

    def __init__(self, trials: Trials, catalogue: Catalogue) -> None:
        self.trials, self.catalogue, self.settings = trials, catalogue, Settings(trials, catalogue)

    @cached_property
    def reinforcements(self) -> Reinforcements:
        return Reinforcements.of(
            self.catalogue.branches, self.trials.net, self.trials.plant, self.trials.as_given.model
        )

    def cheaper_than(self, cost: float, kinds: frozenset[str]) -> Iterator[Plan]:
        """Every plan of these kinds whose measures cost less."""
        groups = ([own for own in group if {one.measure for one in own} <= kinds] for group in self.catalogue.groups)
        priced = sorted(
            (sorted((cost_of(own), n, own) for n, own in enumerate(group)) for group in groups if group),
            key=lambda group: group[0][0],
        )

        def extended(plan: Choice, left: float, first: int) -> Iterator[Plan]:
            yield frozenset(plan)
            for number in range(first, len(priced)):
                if priced[number][0][0] >= left:
                    return
                for price, _, choice in (one for one in priced[number] if one[0] < left):
                    yield from extended(plan + choice, left - price, number + 1)

        return extended((), cost * (1 - 1e-9), 0) if cost > 0 else iter(())


@dataclass(eq=False)
class PlanSearch:
    """The search among plans of some kinds of measure. ``best`` starts as a plan to beat, if there is one."""

    offer: Candidates
    judge: Judge
    kinds: frozenset[str]
    best: CheckedPlan | None = None
    is_hasty: bool = False
    """Whether any plan that fits will do."""

    def run(self) -> CheckedPlan | None:
        given, watch = self.best, self.judge.watch
        if self._improve(frozenset()):
            return self.best
        self._try_settings()
        if not self.kinds.isdisjoint(REINFORCEMENTS):
            # The tie that lacks least need not be the cheapest to reinforce.
            for plan in watch.switchings(self.offer.trials.as_given)[:MOST_FAVOURED]:
                watch.favoured = plan
                self._try_settings()
            watch.favoured = None
        if self.best is not given and not self.is_hasty:
            self.drop_needless()
        return self.best

    def _try_settings(self) -> None:
        """Try the settings in the order of the least that they may cost, so that most are never solved."""
        settings = self.offer.settings.of_kinds(self.kinds, self._broken_buses())[:MOST_SETTINGS]
        waiting = [(cost_of(setting), number, False) for number, setting in enumerate(settings)]
        while waiting and waiting[0][0] < self._to_beat and not (self.is_hasty and self.best):
            _, number, is_bounded = heapq.heappop(waiting)
            if is_bounded:
                self._reinforce(settings[number])
            elif (least := self._least_cost(settings[number])) is not None:
                heapq.heappush(waiting, (least, number, True))

    def prove(self) -> bool:
        """Check every cheaper plan, if they are few. One of them may then become the best, or the first."""
        trials = self.offer.trials
        steps = 1 if trials.profiles is None else len(trials.profiles.steps)
        most = int(np.clip(MOST_PROVING_FLOWS // (steps * (1 + len(trials.as_given.scenarios))), 2, MOST_PROVING))
        plans = list(islice(self.offer.cheaper_than(self._best_cost, self.kinds), most + 1))
        if len(plans) > most:
            return False
        is_proven = True
        for plan in sorted(plans, key=lambda plan: (cost_of(plan), len(plan))):
            if cost_of(plan) < self._best_cost and not self._improve(plan, self._best_cost):
                check = trials.check(plan)
                is_proven &= check is None or check.result.table["limit"].iloc[0] != UNEXPLORED
        return is_proven

    @property
    def _best_cost(self) -> float:
        return np.inf if self.best is None else self.best.cost

    @property
    def _to_beat(self) -> float:
        return CHEAPER * self._best_cost

    def _improve(self, plan: Plan, below: float | None = None) -> bool:
        found = self.judge.confirm(plan)
        if is_better := found is not None and found.cost < (self._to_beat if below is None else below):
            self.best = found
        return is_better

    def _look(self, plan: Plan, confirms: bool, at_full_size: bool = False) -> Glance:
        """Solve a plan in the watched situations. If it holds there and is cheaper, it meets all."""
        glance, watched = self.judge.glance(plan, at_full_size), len(self.judge.watch.situations)
        if confirms and glance.cost < self._to_beat and not self._improve(plan):
            if len(self.judge.watch.situations) > watched:
                glance = self.judge.glance(plan, at_full_size)
            return glance._replace(cost=np.inf)
        return glance

    def _least_cost(self, setting: Plan) -> float | None:
        """An optimistic cost of a setting with its reinforcements; None if they cannot make it the best."""
        if self.kinds.isdisjoint(REINFORCEMENTS) and curtailment_in(setting):
            self._improve(setting)
            return None
        glance = self._look(setting, confirms=not self._is_sampled(setting), at_full_size=True)
        if self.kinds.isdisjoint(REINFORCEMENTS) or glance.cost <= cost_of(setting):
            if self._is_sampled(setting) and glance.cost < self._to_beat:
                self._improve(setting)
            return None
        program = self._program(setting, glance, [], [])
        proposal = program.cheapest(FAR, self._to_beat - cost_of(setting), self.is_hasty)
        least = min(glance.cost, np.inf if proposal is None else cost_of(setting) + proposal.cost)
        return least if least < self._to_beat else None

    def _reinforce(self, setting: Plan) -> None:
        """Find the cheapest reinforcements for a setting.

        With curtailment the cost has a valley near either end, so the search also starts from the best plan.
        """
        starts, leader = [setting], Glance(setting, np.inf, ())
        if curtailment_in(setting) and self.best is not None:
            starts.insert(0, setting.union(one for one in self.best.plan if one.measure in REINFORCEMENTS))
        for start in dict.fromkeys(starts):
            leader = self._descend(setting, start, leader)
        if self._is_sampled(setting) and leader.cost < self._to_beat:
            watched = len(self.judge.watch.situations)
            if not self._improve(leader.plan) and len(self.judge.watch.situations) > watched:
                self._reinforce(setting)

    def _descend(self, setting: Plan, start: Plan, leader: Glance) -> Glance:
        """Follow the program's proposals from a plan. Returns the cheapest that holds in the watched situations."""
        offer, is_sampled = self.offer.reinforcements, self._is_sampled(setting)
        glance, tried = self.judge.glance(start, at_full_size=True), [offer.taken_by(start)]
        misses, cautions, earlier = dict.fromkeys(MISSES, 0), list(CAUTIONS), list[Constraint]()
        leader = min(leader, glance, key=lambda one: one.cost)
        for _ in range(MOST_ROUNDS):
            program = self._program(setting, glance, earlier, tried)
            below = min(self._to_beat, CHEAPER * leader.cost) - cost_of(setting)
            doubts = [doubt for doubt, count in misses.items() if count < MISSES[doubt]]
            if misses[0.0] >= MISSES[0.0] and cautions and leader.cost == np.inf:
                doubts.insert(0, cautions.pop(0))
            proposals = ((doubt, program.cheapest(doubt, below, self.is_hasty)) for doubt in doubts)
            doubt, proposal = next((pair for pair in proposals if pair[1] is not None), (0.0, None))
            if proposal is None:
                break
            if glance.cost == np.inf and (failed := [one for one in program.constraints if one.step is None]):
                earlier.append(min(failed, key=lambda one: one.margin))
            tried.append(proposal.taken)
            choices = (offer.choices[number] for number in proposal.taken[proposal.taken != offer.firsts])
            watched = len(self.judge.watch.situations)
            glance = self._look(setting.union(*choices), confirms=not is_sampled)
            if glance.cost < leader.cost:
                leader, misses[0.0] = glance, min(misses[0.0], MISSES[0.0] // 2)
                if self.is_hasty:
                    break
            elif doubt in misses and len(self.judge.watch.situations) == watched:  # or it failed for a new reason
                misses[doubt] += 1
        return leader

    def _program(
        self, setting: Plan, glance: Glance, earlier: Sequence[Constraint], tried: Sequence[np.ndarray]
    ) -> ReinforcementProgram:
        offer, judge, prices = self.offer.reinforcements, self.judge, {}
        if curtail := curtailment_in(setting):
            prices = dict(zip(judge.sample.positions.tolist(), curtail.cost_per_mwh * judge.sample.hours, strict=True))
        own = offer.taken_by(glance.plan), judge.constraints(glance, offer), list(earlier), list(tried)
        return ReinforcementProgram(offer, offer.of_kinds(self.kinds), *own, judge.p_mw, prices)

    def _is_sampled(self, setting: Plan) -> bool:
        """Whether its cost is estimated, and a whole year is worth solving only for the search's last plan."""
        return bool(curtailment_in(setting)) and self.judge.hours is not None and len(self.judge.hours) > MOST_WHOLE

    def _broken_buses(self) -> list[int]:
        if "regulate" not in self.kinds:
            return []
        broken = []
        for _, reading, _ in self.judge.glance(frozenset()).readings:
            for limit, margins in zip(reading.case.limits, reading.margins, strict=False):
                broken += limit.indices[(margins < 0) & (limit.elements == "bus")].tolist()
        return broken

    def drop_needless(self) -> None:
        """Drop the measures that the best plan can do without, the dearest first. Each may make another needless."""
        while self.best is not None:
            best = self.best
            for measure in self._doubtful(best):
                plan, at_most = best.plan - measure, np.nextafter(best.cost, np.inf)
                estimate = self.judge.glance(plan).cost
                if self._is_sampled(plan):
                    estimate = cost_of(plan) + SAMPLED_AT_LEAST * (estimate - cost_of(plan))
                if estimate <= at_most and self._improve(plan, at_most):
                    break
            else:
                return

    def _doubtful(self, found: CheckedPlan) -> list[set[Measure]]:
        """A plan's parts, without the reinforcements whose loss would break a limit even if it were far smaller."""
        parts = [{one} for one in in_order(found.plan) if one.measure != "regulate"]
        parts += [
            set(own) for group in self.offer.catalogue.regulators.values() for own in group if found.plan >= set(own)
        ]
        if any(one.measure in REINFORCEMENTS for one in found.plan) and not curtailment_in(found.plan):
            offer = self.offer.reinforcements
            constraints, taken = (
                self.judge.constraints(self.judge.glance(found.plan), offer),
                offer.taken_by(found.plan),
            )

            def is_needed(part: set[Measure]) -> bool:
                after = offer.taken_by(found.plan - part)
                for one in constraints:
                    own = np.isin(one.choices, after[after != taken])
                    if one.margin + (one.gains + FAR * one.doubts)[own].sum() < -1e-6:
                        return True
                return False

            parts = [part for part in parts if not is_needed(part)]
        return sorted(parts, key=lambda part: -cost_of(part))
