"""Results along a single axis."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.numbers import finite_number
from pandapower_vfb._results.labels import AXIS_ENDS, Cause, causes_of, limit_in_words
from pandapower_vfb._results.lists import Lists
from pandapower_vfb._results.record import LABEL_COLUMNS, Context, Stats, table
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.summary import axis_in_words, checks, title
from pandapower_vfb._results.units import Scale, scale_of
from pandapower_vfb._results.verification import Sample, spread


def _scale_along(context: Context, values: Any) -> Scale:
    return scale_of(context.coordinates[0].unit, values)


@dataclass(frozen=True, eq=False, repr=False)
class BoundaryPoint(Lists, Result, stored_as="BoundaryPoint"):
    """The coordinate at which something gives way, what that is, and the voltages there by bus.

    ``value`` and ``base`` are coordinates in the axis's unit. ``distance`` is the way from the base case in the
    direction that was asked for; it is negative if the base case lies beyond the point. ``limit_value`` is the voltage
    or loading that the limit allows, and NaN at collapse.
    """

    value: float
    limit: str
    element: str | None
    element_index: Any
    vm_pu: pd.Series
    va_degree: pd.Series
    base: float
    distance: float
    limit_value: float
    _context: Context
    outage_element: str | None = None
    outage_index: Any = None
    closed_switches: Any = None
    """The switches that were closed after the outage, as a tuple; None if the point lies before any switching."""
    opened_switches: Any = None
    queue_shares: tuple[float, ...] | None = None
    """With a ``queue``: the share of each entry's size that is built at this point; None if nothing is."""
    time_step: Any = None
    phase: str | None = None
    controls: pd.Series | None = None
    """What regulates, by ``(element, index, column)``; None if nothing does."""

    def net_at(self, net: Any) -> Any:
        """A copy of the net, moved to this point and ready for ``runpp``."""
        case = self._cause.outage, self.time_step, None, self.controls, self.limit, self.queue_shares
        return self._context.net_at(net, [self.value], *case)

    @property
    def _cause(self) -> Cause:
        return Cause._make(getattr(self, name) for name in Cause._fields)

    @property
    def _scale(self) -> Scale:
        return _scale_along(self._context, [self.base, self.value])

    @property
    def _words(self) -> str:
        return self._context.describe(self._cause, self.limit_value)

    def _binding(self) -> Iterable[tuple[Cause, float]]:
        return [(self._cause, self.limit_value)]

    def _summary(self) -> list[str]:
        context, scale = self._context, self._scale
        axis = axis_in_words(context.coordinates[0])
        return [
            title("Boundary point", context),
            f"  {axis}: {scale.amount(self.value, 6)} (base {scale.number(self.base, 6)}, "
            f"distance {scale.number(self.distance, 6)})",
            f"Limited by {self._words}",
            *checks(context),
        ]

    def _meanings(self) -> dict[str, str]:
        return dict(zip(["axis"], super()._meanings().values(), strict=False))

    def _tables(self) -> dict[str, pd.DataFrame]:
        cause = self._cause
        labels = [name for name in Cause._fields if name in LABEL_COLUMNS or getattr(cause, name) is not None]
        row = self.value, self.base, self.distance, *cause.cells(labels), self.limit_value
        voltages = pd.DataFrame({"vm_pu": self.vm_pu, "va_degree": self.va_degree})
        return {
            "point": table([row], ["value", "base", "distance", *labels, "limit_value"]),
            "voltages": voltages if voltages.index.nlevels > 1 else voltages.rename_axis("bus"),
        }

    def _samples(self, count: int) -> Iterable[Sample]:
        at_base = partial(self._context.net_at, **self._cause.case)
        return [Sample({"x": self.value}, self.net_at, self.vm_pu, self._cause, self.limit_value, net_at_base=at_base)]

    def _check(self) -> None:
        require(math.isfinite(self.value) and self.vm_pu.index.equals(self.va_degree.index), "value or voltages")


@dataclass(frozen=True, eq=False, repr=False)
class NoseCurve(Lists, Result, stored_as="NoseCurve"):
    """A bus's voltage against one axis.

    ``points`` has ``x``, ``vm_pu`` at ``bus``, and ``branch``; ``vm_pu`` and ``va_degree`` are point by bus. ``events``
    lists where a limit is first broken, a generator reaches a limit or is ``released``, and the nose. ``nose`` is None
    if the curve first reaches its bounds or the axis's end. ``end`` says why the curve stops.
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
    _limit_values: np.ndarray
    """For each event, the value of its limit."""
    _context: Context
    phase: str | None = None
    """The phase whose voltage is in ``points``; None unless the model has three phases."""
    controls: pd.DataFrame | None = None
    """What regulates, point by ``(element, index, column)``; None if nothing does."""
    queue_shares: tuple[float, ...] | None = None
    """With a ``queue``: the share of each entry's size that is built all along the curve; None if nothing is."""

    def net_at(self, net: Any, x: float) -> Any:
        """A copy of the net, moved to a coordinate and ready for ``runpp``, which finds the upper branch."""
        x, controls = finite_number("x", x), None
        rows = np.flatnonzero((self.points["x"] == x) & (self.points["branch"] == "upper"))
        if self.controls is not None and len(rows):
            controls = self.controls.iloc[rows[0]]
        return self._context.net_at(net, [x], controls=controls, queue_shares=self.queue_shares)

    @property
    def _scale(self) -> Scale:
        return _scale_along(self._context, self.points["x"].to_numpy())

    @property
    def _events(self) -> pd.DataFrame:
        """The events, with their limits' values and in words."""
        values = self._limit_values
        words = list(map(self._context.describe, causes_of(self.events), values))
        return self.events.assign(limit_value=values, words=pd.Series(words, self.events.index, object))

    def _binding(self) -> Iterable[tuple[Cause, float]]:
        return zip(causes_of(self.events), self._limit_values, strict=True)

    def _summary(self) -> list[str]:
        scale, nose, events = self._scale, self.nose, self._events
        end, is_end = "no nose within the bounds", events["limit"].isin(AXIS_ENDS)
        for event in events[is_end].itertuples():
            end = f"no nose up to the end at {scale.number(event.x, 6)} ({event.words})"
        end = f"nose at {scale.number(nose.value, 6)} ({limit_in_words(nose.limit)})" if nose else end
        shown = f"Voltage at bus {self.bus}" + ("" if self.phase is None else f", phase {self.phase},")
        lines = [
            f"{shown} against {scale.label(self.labels[0])}: base {scale.number(self.base, 6)}, "
            f"{end}, {counted(len(events), 'event')}"
        ]
        for event in events[events["limit_value"].notna() & ~is_end].head(1).itertuples():
            lines.append(f"The curve goes on past limits. The first is {event.words}, at {scale.amount(event.x, 6)}.")
        return [*lines, *checks(self._context)]

    def _tables(self) -> dict[str, pd.DataFrame]:
        events = self._events
        words = events.groupby("point")["words"].agg("; ".join)
        points = self.points.assign(bus=self.bus, events=words.reindex(self.points.index))
        points = points if self.phase is None else points.assign(phase=self.phase)
        return {"points": points, "events": events.drop(columns="words")}

    def _samples(self, count: int) -> Iterable[Sample]:
        """Events first, and then other points, of the upper branch: a power flow does not find the lower one."""
        upper, events = np.flatnonzero(self.points["branch"] == "upper").tolist(), self._events
        marked = dict(zip(events["point"], zip(causes_of(events), events["limit_value"], strict=True), strict=True))
        at_base = partial(self._context.net_at, queue_shares=self.queue_shares)
        rows = spread([row for row in upper if row in marked], count)
        rows += spread([row for row in upper if row not in marked], count - len(rows))
        for row in sorted(rows):
            x = float(self.points["x"].iloc[row])
            cause, limit_value = marked.get(row, (Cause("none"), math.nan))
            net_at, vm_pu = partial(self.net_at, x=x), self.vm_pu.iloc[row]
            yield Sample({"point": row, "x": x}, net_at, vm_pu, cause, limit_value, net_at_base=at_base)

    def _check(self) -> None:
        require({"x", "vm_pu", "branch"} <= set(self.points) and len(self.points) == len(self.vm_pu) > 0, "points")
        require({"x", "vm_pu", *LABEL_COLUMNS} <= set(self.events), "events")
        require(self.events["point"].isin(self.points.index).all(), "events")
        require(self._limit_values.shape == (len(self.events),), "limit_values")
        require(self.vm_pu.shape == self.va_degree.shape, "voltages")
