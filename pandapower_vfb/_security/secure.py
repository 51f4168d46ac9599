"""The one loop that makes an answer hold in all of a study's scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeVar

from pandapower_vfb._adapter.scenarios import Scenario

Probe = TypeVar("Probe")
Given = TypeVar("Given", covariant=True)
Taken = TypeVar("Taken", contravariant=True)


class Question(Protocol[Given]):
    """An answer that holds in a few scenarios so far."""

    def probe(self) -> Given:
        """The places that the answer covers now, for the screen to check."""

    def include(self, scenarios: Sequence[Scenario]) -> None:
        """Cut it down, if need be, so that it holds in these too. Each names its time step, if the study has any."""


class Screening(Protocol[Taken]):
    """What `secure` needs of a screen. `Screen` is the one for answers on one or two axes."""

    def nominate(self, probe: Taken) -> Sequence[Scenario]:
        """The next scenarios that may cut the answer, or none if all others are clear."""


def secure(question: Question[Probe], screen: Screening[Probe]) -> None:
    """Include the scenarios that seem to cut the answer most, until the screen has cleared all others."""
    while nominees := screen.nominate(question.probe()):
        question.include(nominees)
