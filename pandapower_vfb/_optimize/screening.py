"""Contingency screening for answers with many parameters, whose places span no plane that a tour could walk."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.study import Study
from pandapower_vfb._security.box_search import MOST_ROUNDS, BoxSearch, Points, needs_search, too_many_rounds
from pandapower_vfb._security.screen import MOST_NEW_MEMBERS
from pandapower_vfb._security.step_flows import NO_STEP, StepBlock, StepFlows

MOST_NOMINEES = 4


class Answer(Protocol):
    """What the screen asks of an answer. No scenario here names a time step."""

    def shortfalls(self, scenario: Scenario) -> np.ndarray:
        """For each part of the answer, by how much it breaks a limit in this scenario; infinite without a solution."""

    def points(self, scenarios: Sequence[Scenario]) -> Points:
        """Where to search the box. These scenarios differ in their member alone, and the answer holds in them."""


class PlaceScreen:
    """Clears each scenario by its own power flows at the answer's places, and then searches the study's `Box`.

    The answer need not shrink from round to round, so all that is not ``included`` is checked again in each. A member
    of the box counts as broken below a margin of ``-rounding``.
    """

    def __init__(
        self, study: Study, included: Iterable[Scenario], position: int = NO_STEP, rounding: float = 0.0
    ) -> None:
        self.study, self.included, self.position, self.rounding = study, dict.fromkeys(included), position, rounding
        self._listed, self._blocks, self._rounds = [study.first, *study.scenarios], dict[Scenario, StepBlock](), 0

    def nominate(self, probe: Answer) -> list[Scenario]:
        """The next scenarios that cut the answer, or none if all others are clear."""
        nominees = self._worst_listed(probe) or self._worst_members(probe)
        self.included |= dict.fromkeys(nominees)
        return nominees

    def _worst_listed(self, answer: Answer) -> list[Scenario]:
        """The listed scenarios that are the worst for the most parts of the answer."""
        if not (waiting := [scenario for scenario in self._listed if scenario not in self.included]):
            return []
        shortfalls = np.array([answer.shortfalls(scenario) for scenario in waiting])
        numbers, wins = np.unique(shortfalls.argmax(axis=0)[shortfalls.max(axis=0) > 0], return_counts=True)
        return [waiting[number] for number in numbers[np.argsort(-wins, kind="stable")[:MOST_NOMINEES]]]

    def _worst_members(self, answer: Answer) -> list[Scenario]:
        box, alike, depths = self.study.box, dict[Scenario, list[Scenario]](), dict[Scenario, float]()
        for scenario in dict.fromkeys([*self._listed, *self.included]) if box else ():
            if box.member_of(scenario) is not None:
                alike.setdefault(box.left_open(scenario), []).append(scenario)
        for left_open, known in alike.items():
            if left_open not in self._blocks:
                positions = np.array([self.position])
                self._blocks[left_open] = StepBlock(StepFlows(self.study, left_open, positions), positions)
            if needs_search(block := self._blocks[left_open]):
                with np.errstate(all="ignore"):
                    worst = BoxSearch(block, np.array(list(map(box.member_of, known)))).worst(answer.points(known))
                for point in np.argsort(worst.margins)[: np.count_nonzero(worst.margins < -self.rounding)].tolist():
                    depths.setdefault(box.scenario(left_open, worst.members[point]), worst.margins[point])
        self._rounds += 1
        if depths and self._rounds > MOST_ROUNDS:
            raise too_many_rounds()
        return sorted(depths, key=depths.__getitem__)[:MOST_NEW_MEMBERS]
