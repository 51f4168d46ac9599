"""The one loop that makes an answer hold in all of a study's scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._security.screen import Probe, Screen


class Question(Protocol):
    """An answer that holds in a few scenarios so far, and that may only shrink."""

    def probe(self) -> Probe:
        """The places that it covers now."""

    def include(self, scenarios: Sequence[Scenario]) -> None:
        """Cut it down, if need be, so that it holds in these too. Each names its time step, if the study has any."""


def secure(question: Question, screen: Screen) -> None:
    """Include the scenarios that seem to cut the answer most, until the screen has cleared all others."""
    while nominees := screen.nominate(question.probe()):
        question.include(nominees)
