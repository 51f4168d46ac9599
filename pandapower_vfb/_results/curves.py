"""Results along a single axis."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pandapower_vfb._results import views
from pandapower_vfb._results.record import Stats


@dataclass(frozen=True, eq=False)
class BoundaryPoint:
    """The coordinate at which something gives way, what that is, and the voltages there by bus."""

    value: float
    limit: str
    element: str | None
    element_index: int | None
    vm_pu: pd.Series = field(repr=False)
    va_degree: pd.Series = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class NoseCurve:
    """A bus's voltage against one axis.

    ``points`` has ``x``, ``vm_pu`` at ``bus``, and ``branch``; ``vm_pu`` and ``va_degree`` are point by bus. ``events``
    lists where a limit is first broken, a generator reaches a limit or is ``released``, and the nose. ``nose`` is None
    if the curve reaches its bounds first. ``end`` says why the curve stops.
    """

    bus: int
    base: float
    labels: tuple[str, str]
    points: pd.DataFrame
    events: pd.DataFrame
    nose: BoundaryPoint | None
    end: str
    vm_pu: pd.DataFrame
    va_degree: pd.DataFrame
    stats: Stats

    def __repr__(self) -> str:
        nose = f"nose at {self.nose.value:.6g} ({self.nose.limit})" if self.nose else "no nose within the bounds"
        title = f"Voltage at bus {self.bus} against {self.labels[0]}"
        return f"{title}: base {self.base:.6g}, {nose}, {len(self.events)} events"

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve with its events, and return the Matplotlib Axes."""
        return views.draw_with_matplotlib(self, ax)
