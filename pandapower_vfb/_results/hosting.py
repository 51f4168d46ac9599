"""The hosting capacity of many buses."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.numbers import finite_number, is_number
from pandapower_vfb._adapter.sketch import Sketch
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.deferred import DeferredTable
from pandapower_vfb._results.labels import Cause, causes_of, element_in_words, limit_in_words
from pandapower_vfb._results.map_files import MapFiles
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.summary import checks, title
from pandapower_vfb._results.tabular import Tabular

ONE_AT_A_TIME = "Each capacity is for one plant alone. They cannot all be used at once."
FLEXIBLE = "A plant of the flexible rating must be cut back to each step's limit, which boundary_series gives."


@dataclass(frozen=True, eq=False, repr=False)
class HostingCapacity(Tabular, MapFiles, stored_as="HostingCapacity"):
    """For each bus, the largest plant that it can take. ``table`` has its rated MW as ``p_mw``, and what stops more.

    ``p_mw`` is 0 where a limit is already broken, and NaN at a slack or an unsupplied bus. `plot` and `plotly` draw
    the grid's map.
    """

    _sketch: Sketch
    _by_limit: pd.DataFrame | None = None
    max_curtailment_percent: float | None = None
    """The share of its energy that a plant of the rating ``flexible_p_mw`` may lose, if the table has that column."""
    _bottlenecks: DeferredTable | None = None

    _column = "p_mw"
    _nouns = "bus", "buses"

    @cached_property
    def by_limit(self) -> pd.DataFrame | None:
        """With ``by_limit=True``, bus by kind of limit: the capacity in MW if only that kind counted.

        Where a kind is never met, that is the size at which the voltage collapses, or the end of the ``bounds``.
        """
        return None if self._by_limit is None else self._by_limit.copy()

    @cached_property
    def bottlenecks(self) -> pd.DataFrame:
        """The lines and transformers whose reinforcement would raise the capacities most, the best first.

        Each row estimates the effect of one more circuit of that branch alone, from the sensitivities.
        ``gain_percent`` is the rise of the capacities' geometric mean, and ``gain_mw`` that of their sum.
        ``raised_buses`` counts those that rise by more than 1%, and ``limited_buses`` also those at which the next
        limit would bind at once.

        Example:
            >>> import pandapower.networks as pn
            >>> import pandapower_vfb as pp_vfb
            >>> capacity = pp_vfb.hosting_capacity(pn.create_cigre_network_lv(), [12, 35])
            >>> capacity.bottlenecks[["element", "element_index"]].iloc[0].tolist()
            ['line', 9]
        """
        if self._bottlenecks is None:
            raise InvalidArgument("This result has no bottlenecks. Call hosting_capacity on its net to get them.")
        return self._bottlenecks.table.copy()

    def net_at(
        self,
        net: Any,
        bus: int,
        p_mw: float | None = None,
        *,
        outage: Any = None,
        time_step: Any = None,
        profiles: Any = None,
        queue_shares: Any = None,
    ) -> Any:
        """A copy of the net with the plant at one bus, ready for ``runpp``.

        Args:
            net: The net that the result is of.
            bus: A label of the table's index.
            p_mw: The plant's rating; by default the bus's capacity.
            outage: Such as ``("line", 3)``; it comes with this bus's switching plan. By default, the state that binds
                there. ``(None, None)`` is the intact grid.
            time_step: By default the one that binds there.
            profiles: The study's, if the result comes from a file that does not hold that step.
            queue_shares: With a ``queue``, the share of each entry's size to build, or one share for all. By default,
                what binds there.

        Example:
            >>> import pandapower.networks as pn
            >>> import pandapower_vfb as pp_vfb
            >>> net = pn.create_cigre_network_lv()
            >>> pp_vfb.hosting_capacity(net).net_at(net, 12, 0.05).sgen[["bus", "p_mw"]].to_dict("records")
            [{'bus': 12, 'p_mw': 0.05}]
        """
        if not (is_number(bus) and bus in self._table.index):
            raise InvalidArgument(f"bus must be a label of the table's index, not {bus!r}")
        cause = self._cause_of(row := self._table.index.get_loc(bus))
        if not np.isfinite(self._values[row]) and p_mw is None:
            raise InvalidArgument(f"Bus {bus} has no capacity ({cause.limit}), so net_at needs p_mw.")
        rating = self._values[row] if p_mw is None else finite_number("p_mw", p_mw)
        return self._net_at(net, row, [float(rating)], outage, time_step, profiles, queue_shares)

    def _context_of(self, row: int) -> Context:
        (coordinate,) = self._context.coordinates
        assert coordinate.plant is not None
        plant = replace(coordinate.plant, bus=int(self._table.index[row]))
        return replace(self._context, coordinates=(replace(coordinate, plant=plant),))

    def _cause_of(self, row: int) -> Cause:
        return causes_of(self._table.iloc[[row]])[0]

    def _causes(self) -> Iterable[tuple[int, Cause]]:
        return zip(self._table.index.tolist(), causes_of(self._table), strict=True)

    def _own_caveats(self) -> Iterable[str]:
        yield from self._already_broken()
        yield from super()._own_caveats()
        if (self._values > 0).sum() > 1:
            yield ONE_AT_A_TIME
        if self.max_curtailment_percent is not None:
            yield FLEXIBLE

    def _summary(self) -> list[str]:
        context, scale, values = self._context, self._scale, self._values
        lines = [
            title("Hosting capacity", context),
            f"  {context.coordinates[0].name}, at {self._counted(len(values))}",
        ]
        if len(rows := np.flatnonzero(np.isfinite(values))):
            for word, row in (("least", rows[values[rows].argmin()]), ("most", rows[values[rows].argmax()])):
                bus = element_in_words("bus", self._table.index[row], context.names)
                lines.append(f"  {word + ':':7} {scale.amount(values[row])} at {bus}; {self._words(row)}")
            lines.insert(-1, f"  median: {scale.amount(float(np.median(values[rows])))}")
            if self.max_curtailment_percent is not None:
                flexible = scale.amount(float(self._table["flexible_p_mw"].iloc[rows].median()))
                lines.append(f"  flexible: median {flexible}, at up to {self.max_curtailment_percent:g}% curtailment")
        if len(others := self._table["limit"][~np.isfinite(values)]):
            lines.append(f"  without a value: {', '.join(f'{n} {why}' for why, n in others.value_counts().items())}")
        return [*lines, *self._limiting(), *self._kinds_in_words(), *checks(context)]

    def _meanings(self) -> dict[str, str]:
        return {"plant": self._context.coordinates[0].label}

    def _kinds_in_words(self) -> list[str]:
        if self._by_limit is None or not len(medians := self._by_limit.median().dropna().sort_values()):
            return []
        lines = [f"  {self._scale.amount(p_mw):>10}  {limit_in_words(str(kind))}" for kind, p_mw in medians.items()]
        return ["Median capacity if only one kind of limit counted (see .by_limit):", *lines]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"capacity": self._shown} | ({} if self._by_limit is None else {"by_limit": self._by_limit})

    def _main_table(self) -> pd.DataFrame:
        """The table for a file that has only one, with the capacities by kind of limit, such as ``by_max_vm_pu_mw``."""
        main = super()._main_table()
        return (
            main if self._by_limit is None else main.join(self._by_limit.add_prefix("by_").add_suffix("_mw"), on="bus")
        )

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._page_tables()
        if self._by_limit is not None:
            tables["by_limit"] = self._by_limit.rename(columns=lambda kind: f"{limit_in_words(kind).capitalize()} [MW]")
        return tables

    def _check(self) -> None:
        super()._check()
        require(self._table.index.isin(self._context.buses).all() and not (self._values < 0).any(), "table")
        require([one.plant is not None for one in self._context.coordinates] == [True], "coordinates")
        require(self._by_limit is None or self._by_limit.index.equals(self._table.index), "by_limit")
        require(("flexible_p_mw" in self._table) == (self.max_curtailment_percent is not None), "table")
        require(np.array_equal(self._sketch.buses.index, self._context.buses), "map")
