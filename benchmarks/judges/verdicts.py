"""What a judge can say."""

from __future__ import annotations

from dataclasses import dataclass


class Wrong(Exception):
    """The judges contradict the result."""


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


def point_text(point) -> str:
    return f"({point[0]:.7g}, {point[1]:.7g})"
