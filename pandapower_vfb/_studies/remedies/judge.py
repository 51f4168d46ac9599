"""Whether a plan makes a size fit, what it costs, and if it fails, what it lacks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_vfb._adapter.measures import cost_of
from pandapower_vfb._adapter.short_circuit import NAMES as SHORT_CIRCUIT_LIMITS
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._optimize.reinforcement.choices import Reinforcements
from pandapower_vfb._optimize.reinforcement.readings import Constraint, Reading
from pandapower_vfb._results.caveats import SET_ASIDE
from pandapower_vfb._results.remedies import FITS
from pandapower_vfb._results.series import BoundarySeries
from pandapower_vfb._results.tabular import ALREADY_BROKEN
from pandapower_vfb._studies.remedies.curtailment import MOST_WHOLE, StepSample, curtailment_in
from pandapower_vfb._studies.remedies.trials import Check, Plan, Trials, built
from pandapower_vfb._studies.remedies.watch import Situation, Watch

BEYOND = 1.02  # of a capacity: there its limit is plainly broken


class CheckedPlan(NamedTuple):
    """A plan that the ordinary studies have passed."""

    plan: Plan
    cost: float
    check: Check
    series: BoundarySeries | None = None
    lost_mwh: float = 0.0
    lost_share: float = 0.0


class Glance(NamedTuple):
    """A plan in the watched situations. Each reading comes with its step, if the plant may be curtailed there."""

    plan: Plan
    cost: float
    """The plan's cost; infinite if it fails. With curtailment, it may rest on a sample."""
    readings: Sequence[tuple[Situation, Reading, int | None]]


@dataclass(eq=False)
class Judge:
    trials: Trials
    watch: Watch
    p_mw: float
    hours: np.ndarray | None = None
    """By step, the MWh of one MW of rating; None if the plant is not curtailed."""
    _curtailed: dict[Situation, None] = field(default_factory=dict)
    _broken: dict[Situation, set[Label]] = field(default_factory=dict)
    _series: dict[Plan, BoundarySeries] = field(default_factory=dict)

    def confirm(self, plan: Plan) -> CheckedPlan | None:
        """Check a plan in every scenario and at every step. If it fails, later plans are watched where it did."""
        if (check := self.trials.check(plan)) is None or not _set_aside(check) <= _set_aside(self.trials.check(())):
            return None
        if worsened := self.watch.worsened(self.trials.as_given, check.result.relaxed):
            for situation in worsened:
                self.watch.add(situation)
            return None
        curtail = curtailment_in(plan)
        if check.p_mw >= FITS * self.p_mw:
            return CheckedPlan(built(plan), cost_of(built(plan)), check)
        is_broken = check.result.table["note"].iloc[0] == ALREADY_BROKEN
        if is_broken or curtail is None:
            situation = Situation(check.scenario, check.position, 0.0 if is_broken else 1.0)
            # A limit may be broken on the way, and kept again at the full size.
            if not self.watch.add(situation) and self._holds_in(plan, situation):
                self.watch.add(situation._replace(share=min(BEYOND * check.p_mw / self.p_mw, 1.0)))
            return None
        if self.trials.short_circuit_stop(plan, self.p_mw) is not None:
            return None
        assert self.hours is not None and curtail.cost_per_mwh is not None
        series = self._whole_series(plan)
        lost = StepSample(np.arange(len(self.hours)), self.hours).lost_mwh(series.table["value"].to_numpy(), self.p_mw)
        return CheckedPlan(
            plan,
            cost_of(plan) + curtail.cost_per_mwh * lost,
            check,
            series,
            lost,
            lost / (self.p_mw * self.hours.sum()),
        )

    def glance(self, plan: Plan, at_full_size: bool = False) -> Glance:
        """Solve a plan in the watched situations.

        A curtailed step is read where it is cut to, or ``at_full_size``, which is nearer to a far stronger grid.
        """
        study, curtail, cost = self.trials.study(plan), curtailment_in(plan), cost_of(plan)
        firm = [one for one in self.watch.situations if not (curtail and one.share)]
        readings: list = [(*pair, None) for pair in self.watch.read(study, firm, self.p_mw)]
        if not all(reading.holds for _, reading, _ in readings):
            cost = np.inf
        if curtail is None:
            return Glance(plan, cost, readings)
        assert curtail.cost_per_mwh is not None
        positions = self.sample.positions
        reach = self.trials.series(plan, self.p_mw, positions)[1]
        allowed = dict(zip(positions.tolist(), reach.distances.tolist(), strict=True))
        for (position, p_mw), stop in zip(allowed.items(), reach.stops, strict=True):
            if stop.note == ALREADY_BROKEN:
                self.watch.add(Situation(stop.scenario, position, 0.0))
                cost = np.inf
            if p_mw < self.p_mw:
                self._curtailed[Situation(stop.scenario, position, 1.0)] = None
        if (scenario := self.trials.short_circuit_stop(plan, self.p_mw)) is not None:
            self._curtailed[Situation(scenario, int(positions[self.sample.hours.argmax()]), 1.0)], cost = None, np.inf
        for one in self._curtailed:
            # Just short of the limit, since at the nose there is no slope.
            size = self.p_mw if at_full_size else max(0.999 * allowed[one.position], 1e-3 * self.p_mw)
            readings += [(*pair, one.position) for pair in self.watch.read(study, [one], size)]
        return Glance(plan, cost + curtail.cost_per_mwh * self.sample.lost_mwh(reach.distances, self.p_mw), readings)

    def constraints(self, glance: Glance, offer: Reinforcements) -> list[Constraint]:
        """The linear constraints for every limit that this plan or an earlier one has broken."""
        taken, found = offer.taken_by(glance.plan), []
        for situation, reading, step in glance.readings:
            labels, p_mw = self._broken.setdefault(situation, set()), situation.share * self.p_mw
            labels.update(reading.broken_at(p_mw))
            for one in reading.constraints(labels, offer, taken, p_mw):
                found.append(one if one.label and one.label.limit in SHORT_CIRCUIT_LIMITS else one._replace(step=step))
        return found

    @cached_property
    def sample(self) -> StepSample:
        assert self.hours is not None
        if len(self.hours) <= MOST_WHOLE:
            return StepSample(np.arange(len(self.hours)), self.hours)
        return StepSample.of(self.hours, self._whole_series(frozenset()).table["value"].to_numpy(), self.p_mw)

    def _holds_in(self, plan: Plan, situation: Situation) -> bool:
        return all(reading.holds for _, reading in self.watch.read(self.trials.study(plan), [situation], self.p_mw))

    def _whole_series(self, plan: Plan) -> BoundarySeries:
        assert self.hours is not None
        if (key := built(plan)) not in self._series:
            self._series[key] = self.trials.series(key, self.p_mw, np.arange(len(self.hours)))[0]
        return self._series[key]


def _set_aside(check: Check | None) -> set[tuple]:
    """The outages that have no solution. A plan must not add to them."""
    outages = None if check is None else check.result._context.outages
    return set() if outages is None else {tuple(row[:2]) for row in outages[outages["fate"] == SET_ASIDE].to_numpy()}
