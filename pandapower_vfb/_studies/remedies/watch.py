"""The few power flows in which earlier plans have failed. A new plan meets these before it meets all."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.variations import TapsHeld
from pandapower_vfb._adapter.nminus1_cases import Plan
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import RELAXED_BY, Label, MinVoltage
from pandapower_vfb._optimize.reinforcement.readings import Reading
from pandapower_vfb._results.labels import causes_of
from pandapower_vfb._results.record import LABEL_COLUMNS
from pandapower_vfb._security.step_flows import NO_STEP

MOST_SWITCHINGS = 6


class Situation(NamedTuple):
    scenario: Scenario
    """The scenario, without its time step."""
    position: int
    share: float
    """The plant's size, as a share of the size that is asked."""


@dataclass(eq=False)
class Watch:
    at_most: dict[Label, float] | None
    """With ``existing_violations="relax"``: how far each limit may stay broken without the plant."""
    situations: list[Situation] = field(default_factory=list)
    favoured: Plan | None = None
    """The switching plan for which to reinforce, where none holds yet."""

    @classmethod
    def of(cls, relaxed: pd.DataFrame | None) -> Watch:
        """An empty watch. ``relaxed`` is the table of relaxed limits of the net as given."""
        if relaxed is None:
            return cls(None)
        values = relaxed.groupby(LABEL_COLUMNS, sort=False)["value"]
        worst = {Label(*label): own.min() if label[0] == MinVoltage.name else own.max() for label, own in values}
        return cls({label: value + RELAXED_BY * _worse(label) * max(value, 1.0) for label, value in worst.items()})

    def add(self, situation: Situation) -> bool:
        """Watch a situation, and return whether it is new."""
        if is_new := situation not in self.situations:
            self.situations.append(situation)
        return is_new

    def worsened(self, study: Study, relaxed: pd.DataFrame) -> list[Situation]:
        """Where a plan breaks a limit by itself, or makes a broken one worse. Relaxing would hide that."""
        if self.at_most is None or not len(relaxed):
            return []
        labels = [Label(*cells) for cells in relaxed[LABEL_COLUMNS].to_numpy(object).tolist()]
        ways = np.array([_worse(label) for label in labels])
        allowed = np.array([self.at_most.get(label, -way * np.inf) for label, way in zip(labels, ways, strict=True)])
        if not (excess := ways * (relaxed["value"].to_numpy() - allowed) > 0).any():
            return []
        badness = (ways * relaxed["value"].to_numpy())[excess]
        (cause,) = causes_of(relaxed[excess].iloc[[badness.argmax()]])
        position = NO_STEP if study.steps is None else study.steps.fullest.position
        if study.steps is not None and (own := study.steps.profiles.position(cause.time_step)) is not None:
            position = own
        outage = cause.outage_element, cause.outage_index
        return [
            Situation(scenario, position, 0.0)
            for scenario in dict.fromkeys(map(study.box.left_open, (study.first, *study.scenarios)))
            if tuple(map(scenario.labels().get, ("outage_element", "outage_index"))) == outage
        ]

    def read(self, study: Study, situations: Iterable[Situation], p_mw: float) -> list[tuple[Situation, Reading]]:
        """Solve these situations. One that leaves the dead bands or the queue open has several readings."""
        by_outage: dict[Contingency | None, list[Situation]] = {}
        for one in situations:
            if (state := _state_in(study, one)) or not one.scenario.find(Contingency):
                by_outage.setdefault(state, []).append(one)
        return [pair for state, own in by_outage.items() for pair in self._with_best_plan(study, state, own, p_mw)]

    def switchings(self, study: Study) -> list[Plan]:
        """The plans among which the operator can choose in the watched outages."""
        states = (_state_in(study, one) for one in self.situations)
        plans = (plan for one in states if one and any(one.plan) and one.has_choice for plan in one.plans)
        return list(dict.fromkeys(plans))

    def _with_best_plan(
        self, study: Study, state: Contingency | None, situations: Sequence[Situation], p_mw: float
    ) -> list[tuple[Situation, Reading]]:
        """A switching plan that holds; or else the one that is to be made good; or else the one that lacks least."""
        states: Sequence[Contingency | None] = [state]
        if state is not None and any(state.plan):
            met = [own.plan for one in situations if (own := one.scenario.find(Contingency))]
            plans = dict.fromkeys(plan for plan in (self.favoured, *met[::-1], *state.plans) if plan in state.plans)
            states = [state.after(plan) for plan in plans if plan is not None][:MOST_SWITCHINGS]
        tried = []
        for own in states:
            readings = [
                (one, Reading.of(study, scenario, one.share * p_mw, None if one.share else self.at_most))
                for one in situations
                for scenario in _scenarios(study, own, one)
            ]
            if all(reading.holds for _, reading in readings):
                return readings
            least = min(reading.least_margin for _, reading in readings)
            tried.append(((own is not None and own.plan == self.favoured, least), readings))
        return max(tried, key=lambda one: one[0])[1]


def _worse(label: Label) -> float:
    return -1.0 if label.limit == MinVoltage.name else 1.0


def _state_in(study: Study, situation: Situation) -> Contingency | None:
    """The outage in the terms of another study, before switching or after its first plan. None if it has no such."""
    if (given := situation.scenario.find(Contingency)) is None:
        return None
    states = next((outage.states() for outage in study.outages or () if outage.label == given.label), [])
    return states[-1 if any(given.plan) else 0] if states else None


def _scenarios(study: Study, state: Contingency | None, situation: Situation) -> Iterator[Scenario]:
    """A situation's scenarios in a study that may have more or fewer regulators than the one that found it."""
    box, step = study.box, [] if study.steps is None else [study.steps[situation.position]]
    holds_taps = study.holds_taps and situation.scenario.find(TapsHeld) is not None
    scenario = Scenario([*([state] if state else []), *[TapsHeld()] * holds_taps])
    member = box.member_of(situation.scenario)
    members = [member] if member is not None and len(member) == len(box) else box.extremes
    return (
        Scenario([*own, *step]) for own in ([box.scenario(scenario, one) for one in members] if box else [scenario])
    )
