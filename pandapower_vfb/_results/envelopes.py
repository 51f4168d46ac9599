"""Export and import limits for many customers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.labels import Cause, causes_of, label_columns
from pandapower_vfb._results.lists import Lists
from pandapower_vfb._results.record import LABEL_COLUMNS, Context, Stats
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.summary import checks, title
from pandapower_vfb._results.units import Scale, scale_of
from pandapower_vfb._results.verification import Sample, spread

SIDES = ("export", "import")
CAPS = ("max_export_mw", "max_import_mw")
UNSETTLED = "unsettled"
"""The limit of envelopes that are zero because the search found no others."""
MOST_LINES = 4


def towards(coordinate: Coordinate, sign: str) -> Coordinate:
    """A customer that generates, or is a load. Its power factor holds both ways, and its Q model only its own way."""
    if coordinate.plant is None or coordinate.plant.sign == sign:
        return coordinate
    plant = replace(coordinate.plant, sign=sign, q_model=None)
    return replace(coordinate, plant=plant, changes=plant.changes())


@dataclass(frozen=True, eq=False, repr=False)
class Envelopes(Lists, Result, stored_as="Envelopes"):
    """For each customer, the MW that it may export and import while the others do anything within their own limits."""

    fairness: str
    _sizes: np.ndarray
    """A row for each time step: every customer's export limit, and then every customer's import limit."""
    _limiting: np.ndarray
    """For each entry of ``_sizes``, the row of ``_reasons`` that limits it."""
    _reasons: pd.DataFrame
    _steps: pd.Index | None
    _corners: pd.DataFrame
    _corner_p_mw: np.ndarray
    _corner_vm_pu: np.ndarray
    _corner_controls: pd.DataFrame | None
    stats: Stats
    _context: Context

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each customer, by bus; with ``profiles``, by time step and bus.

        ``export_mw`` and ``import_mw`` are never negative. Columns such as ``export_limit`` and ``export_element`` say
        what would be broken first if that limit rose.
        """
        plants, count = self._plants, len(self._sizes)
        index = pd.Index([plant.bus for plant in plants], name="bus")
        if self._steps is not None:
            steps = self._steps.to_flat_index().repeat(len(plants))
            index = pd.MultiIndex.from_arrays([steps, np.tile(index, count)], names=["time_step", "bus"])
        columns: dict[str, Any] = {f"{side}_mw": own.ravel() for side, own in zip(SIDES, self._by_side, strict=True)}
        for side, rows in zip(SIDES, np.split(self._limiting, 2, axis=1), strict=True):
            for name in label_columns(self._reasons):
                cells = self._reasons[name]
                columns[f"{side}_{name}"] = pd.Series(cells.array.take(rows.ravel()), index, cells.dtype)
        customers = {"customer_phase": [plant.phase for plant in plants]}
        customers["customer_name"] = [one.name if one.meaning else None for one in self._context.coordinates]
        columns |= {name: pd.Series(own * count, index, object) for name, own in customers.items() if any(own)}
        return pd.DataFrame(columns, index)

    @cached_property
    def corners(self) -> pd.DataFrame:
        """The worst corners: a row for each limit that binds, and in ``p_mw`` the customers' powers that reach it.

        Export is positive. With ``profiles``, there are a few rows for each of a dozen time steps.
        """
        return self._corners.assign(p_mw=pd.Series(self._corner_p_mw.tolist(), dtype=object))

    def net_at(
        self,
        net: Any,
        p_mw: Any,
        outage: Any = None,
        time_step: Any = None,
        profiles: Any = None,
        queue_shares: Any = None,
    ) -> Any:
        """A copy of the net with an sgen or a load for each customer, ready for ``runpp`` or ``runpp_3ph``.

        Args:
            p_mw: Each customer's power, in their order. Export is positive, and import negative.
            outage: Such as ``("line", 3)`` or ``("outage", name)``. Its switching plan is applied.
            time_step: With ``profiles``, the step whose values the net takes first.
            profiles: Those of the study. A result from a file needs them for a step that the file does not hold.
            queue_shares: With a ``queue``, the share of each entry's size to build, or one share for all.
        """
        try:
            powers = np.array(p_mw, float)
        except (TypeError, ValueError):
            powers = np.zeros(0)
        if powers.shape != (len(self._plants),) or not np.isfinite(powers).all():
            raise InvalidArgument(f"p_mw must have a finite number for each of the {len(self._plants)} customers")
        return self._net_at(net, powers, outage, time_step, profiles, queue_shares=queue_shares)

    def _net_at(self, net: Any, powers: np.ndarray, *case: Any, **settings: Any) -> Any:
        pairs = zip(self._context.coordinates, powers, strict=True)
        coordinates = tuple(towards(one, "load" if power < 0 else "generation") for one, power in pairs)
        return replace(self._context, coordinates=coordinates).net_at(net, np.abs(powers).tolist(), *case, **settings)

    @property
    def _plants(self) -> list[Plant]:
        return [coordinate.plant for coordinate in self._context.coordinates if coordinate.plant]

    @property
    def _by_side(self) -> list[np.ndarray]:
        """The export limits and the import limits, each as time step by customer."""
        return np.split(self._sizes, 2, axis=1)

    @property
    def _scale(self) -> Scale:
        return scale_of("MW", self._sizes)

    @cached_property
    def _causes(self) -> list[Cause]:
        return causes_of(self._reasons)

    def _words(self, reason: int) -> str:
        return self._context.describe(self._causes[reason], self._reasons["limit_value"].iat[reason])

    def _binding(self) -> Iterable[tuple[Cause, float]]:
        return zip(self._causes, self._reasons["limit_value"], strict=True)

    def _summary(self) -> list[str]:
        scale, steps = self._scale, "" if self._steps is None else f" at {counted(len(self._steps), 'time step')}"
        lines = [
            title("Envelopes", self._context),
            f"{counted(len(self._plants), 'customer')}{steps}, fairness {self.fairness}",
        ]
        for side, sizes, reasons in zip(SIDES, self._by_side, np.split(self._limiting, 2, axis=1), strict=True):
            each, together = (_span(scale, own) for own in (sizes, sizes.sum(axis=1)))
            lines.append(f"{side.capitalize()}: {each} each, {together} together. Limited by:")
            counts = Counter(reasons.ravel().tolist()).most_common()
            lines += [f"  {count / reasons.size:6.1%}  {self._words(row)}" for row, count in counts[:MOST_LINES]]
            lines += [f"  and {len(counts) - MOST_LINES} more (see .table)"] * (len(counts) > MOST_LINES)
        return [*lines, *checks(self._context)]

    def _meanings(self) -> dict[str, str]:
        return {"meaning": "MW that may be exported or imported on top of the net's own power at the bus"}

    def _tables(self) -> dict[str, pd.DataFrame]:
        named, names = self.table.copy(), self._context.names
        cells = np.array([names.get((cause.element or "", cause.element_index or 0)) for cause in self._causes], object)
        for side, rows in zip(SIDES, np.split(self._limiting, 2, axis=1), strict=True):
            named[f"{side}_element_name"] = pd.Series(cells[rows.ravel()], named.index, object)
        powers = self._corner_p_mw.reshape(len(self._corners), len(self._plants)).T
        by_customer = {f"p_mw_{number}": own for number, own in enumerate(powers)}
        return {"envelopes": named, "corners": pd.concat([self._corners, pd.DataFrame(by_customer)], axis=1)}

    def _samples(self, count: int) -> Iterable[Sample]:
        causes = causes_of(self._corners)
        for row in spread(range(len(causes)), count):
            cause, powers = causes[row], self._corner_p_mw[row]
            case, controls = (cause.outage, cause.time_step), self._corner_controls
            built = {"queue_shares": cause.queue_shares}
            settings = {"controls": None if controls is None else controls.iloc[row], "limit": cause.limit, **built}
            yield Sample(
                {"corner": row, "export_mw": powers.clip(min=0).sum(), "import_mw": abs(powers.clip(max=0).sum())},
                partial(_placed, self, powers, case, settings),
                pd.Series(self._corner_vm_pu[row], self._context.index),
                cause,
                self._corners["limit_value"].iat[row],
                net_at_base=partial(_placed, self, 0 * powers, case, built),
            )

    def _check(self) -> None:
        count, corners = len(self._context.coordinates), len(self._corners)
        shape = 1 if self._steps is None else len(self._steps), 2 * count
        require(0 < count == len(self._plants), "customers")
        require(self._sizes.shape == shape and np.isfinite(self._sizes).all() and self._sizes.min() >= 0, "sizes")
        require(self._limiting.shape == shape and self._limiting.dtype.kind == "i", "limiting")
        require(0 <= self._limiting.min() <= self._limiting.max() < len(self._reasons), "limiting")
        require(all({*LABEL_COLUMNS, "limit_value"} <= set(own) for own in (self._reasons, self._corners)), "labels")
        require(not corners or self._corner_p_mw.shape == (corners, count), "corners")
        require(not corners or self._corner_vm_pu.shape == (corners, len(self._context.index)), "corners")
        require(self._corner_controls is None or len(self._corner_controls) == corners, "corners")


def _placed(result: Envelopes, powers: np.ndarray, case: tuple, settings: dict[str, Any], net: Any) -> Any:
    return result._net_at(net, powers, *case, **settings)


def _span(scale: Scale, values: np.ndarray) -> str:
    low, high = scale.number(values.min()), scale.number(values.max())
    return f"{low} {scale.unit}" if low == high else f"{low} to {high} {scale.unit}"
