"""What a judge can say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass


class Wrong(Exception):
    """The judges contradict the result."""


class TooSmall(Wrong):
    """The result is safe as far as it was judged, but more would have been allowed."""


class JudgeFailed(Exception):
    """The judge could not decide; this says nothing about the result."""


@dataclass
class Evidence:
    """What a result was accepted on."""

    places: int = 0
    """The places of the result that were checked."""
    walks: int = 0
    runpp_verdicts: int = 0
    error: float = 0.0
    """The furthest that a place was from the true curve, as a share of the extent."""
    complete: bool = True
    """False if the result says that it leaves a part unexplored."""
    empty: bool = False
    """True if the result was that there is no region."""

    @classmethod
    def of_all(cls, parts: Sequence[Evidence]) -> Evidence:
        places, walks, verdicts, errors, complete, empty = zip(*map(astuple, parts), strict=True)
        return cls(sum(places), sum(walks), sum(verdicts), max(errors), all(complete), all(empty))


def point_text(point) -> str:
    return f"({point[0]:.7g}, {point[1]:.7g})"
