"""A flexibility area at each time step."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._errors import InvalidArgument, NoFeasibleRegion
from pandapower_vfb._results.flexibility import ONE_STEP, FlexibilityArea
from pandapower_vfb._results.record import Context, Stats
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.summary import checks, title
from pandapower_vfb._results.units import scale_of
from pandapower_vfb._results.verification import Sample, spread

QUANTITIES = (("P", "p_mw", "MW"), ("Q", "q_mvar", "Mvar"))
NUMBER_COLUMNS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "base_p_mw", "base_q_mvar"]
LINE = "The units move the power along a line at most."
EACH_BY_ITSELF = (
    "Each time step stands by itself, so no storage's energy and no ramp ties it to the next. The ends of the ranges "
    "of P and Q need not be reached together."
)


@dataclass(frozen=True, eq=False, repr=False)
class FlexibilitySeries(Result, stored_as="FlexibilitySeries"):
    """The P and Q that a grid can draw at each time step. `flexibility_series` makes it."""

    _table: pd.DataFrame
    _areas: list[FlexibilityArea | None]
    stats: Stats

    @cached_property
    def table(self) -> pd.DataFrame:
        """By time step: the least and greatest P and Q that the grid can draw, and what it draws at the base case.

        ``complete`` is that of the step's area. Where a step has no area, ``note`` says why.
        """
        return self._table.copy()

    def area(self, time_step: Any) -> FlexibilityArea:
        """The area of one step, with its polygon, its limits and its dispatches."""
        if (row := Profiles(self._table.index, ()).position(time_step)) is None:
            raise InvalidArgument(f"time_step: the series has no step {time_step!r}")
        if (area := self._areas[row]) is None:
            raise NoFeasibleRegion(f"Time step {self._table.index[row]} has no area. {self._table['note'].iat[row]}")
        return area

    def dispatch(self, time_step: Any, x: float, y: float, net: Any = None) -> pd.DataFrame:
        """Set-points with which the grid draws x MW and y Mvar at a step, as from `FlexibilityArea.dispatch`."""
        return self.area(time_step).dispatch(x, y, net)

    def net_at(self, net: Any, time_step: Any, x: float, y: float, outage: Any = None, queue_shares: Any = None) -> Any:
        """A copy of the net at a step, with the `dispatch` for x MW and y Mvar, and ready for ``runpp``.

        Args:
            outage: Such as ``("line", 3)``. Its switching plan at that step is applied.
            queue_shares: With a ``queue``, the share of each entry's size to build, or one share for all.
        """
        return self.area(time_step).net_at(net, x, y, outage, queue_shares=queue_shares)

    @property
    def caveats(self) -> list[str]:
        """The caveats of all areas. One that does not hold for every step names its steps."""
        alike: dict[str, dict[Any, str]] = {}
        for step, area in self._found:
            for caveat in (caveat for caveat in area.caveats if not caveat.startswith(ONE_STEP)):
                alike.setdefault(re.sub(r"[\d,.]+|s\b", "", caveat), {}).setdefault(step, caveat)
        notes = self._table["note"]
        for step, note in notes[notes.notna()].items():
            alike.setdefault(str(note == LINE), {})[step] = f"There is no area. {note}"
        caveats = [EACH_BY_ITSELF]
        for own in alike.values():
            (step, caveat), others = next(iter(own.items())), len(own) - 1
            is_general = len(own) == len(self._found) and len(set(own.values())) == 1 and not pd.notna(notes[step])
            where = f"At time step {step}" + f", and likewise at {others:,} more" * bool(others)
            caveats.append(caveat if is_general else f"{where}: {caveat}")
        return caveats

    @cached_property
    def _found(self) -> list[tuple[Any, FlexibilityArea]]:
        return [pair for pair in zip(self._table.index, self._areas, strict=True) if pair[1] is not None]  # type: ignore[misc]

    @cached_property
    def _context(self) -> Context:  # type: ignore[override]
        """The context of the first area, with the names and the lists of all."""
        records, lists = [area._record for _, area in self._found], {}
        for name in ("relaxed", "outages"):
            tables = [(step, getattr(area._record, name)) for step, area in self._found]
            if tables[0][1] is not None:
                stacked = [own.assign(time_step=pd.Series([step] * len(own), dtype=object)) for step, own in tables]
                lists[name] = pd.concat([own for own in stacked if len(own)] or stacked[:1], ignore_index=True)
        names = {label: name for record in records for label, name in record.names.items()}
        return replace(records[0], names=names, **lists)

    def _summary(self) -> list[str]:
        table, context = self._table, self._context
        units = counted(max(len(area._offer.units) for _, area in self._found), "unit")
        lines = [title("Flexibility series", context), f"{units} at {counted(len(table), 'time step')}"]
        for coordinate, (_, column, unit) in zip(context.coordinates, QUANTITIES, strict=True):
            low, high = table[f"min_{column}"], table[f"max_{column}"]
            scale, widths = scale_of(unit, np.nan_to_num([low, high])), (high - low).to_numpy()
            lines.append(f"{coordinate.name}:")
            for word, row in (("narrowest", np.nanargmin(widths)), ("widest", np.nanargmax(widths))):
                span = f"{scale.number(low.iat[row])} to {scale.amount(high.iat[row])}"
                lines.append(f"  {word + ':':10} {span} at time step {table.index[row]}")
        outages = [] if context.outages is None else [f"Outages: {len(self._found[0][1]._record.outages)} at each step"]  # type: ignore[arg-type]
        return [*lines, *checks(replace(context, outages=None)), *outages]

    def _meanings(self) -> dict[str, str]:
        return {"meaning": f"{self._context.coordinates[0].name.removeprefix('P ')}; positive into the grid"}

    def _tables(self) -> dict[str, pd.DataFrame]:
        steps = self._table.index.to_flat_index().rename("time_step")
        points = {step: area._tables()["points"].drop(columns="curve") for step, area in self._found}
        labels = pd.Index([step for step, own in points.items() for _ in range(len(own))], tupleize_cols=False)
        return {
            "series": self._table.set_axis(steps),
            "points": pd.concat(points.values()).set_axis(labels.rename("time_step")),
        }

    def _samples(self, count: int) -> Iterable[Sample]:
        chosen = spread(self._found, count)
        for (step, area), own in zip(chosen, np.array_split(np.arange(count), len(chosen)), strict=True):
            yield from map(partial(_at_step, step), area._samples(len(own)))

    def _check(self) -> None:
        require(list(self._table) == [*NUMBER_COLUMNS, "complete", "note"], "table")
        require([area is None for area in self._areas] == self._table["note"].notna().tolist(), "areas")
        require(len(self._found) > 0, "areas")


def _at_step(step: Any, sample: Sample) -> Sample:
    return replace(sample, place={"time_step": step, **sample.place})
