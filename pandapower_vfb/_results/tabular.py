"""Results that are a table of first limits, with a row for each bus or each time step."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pandapower_vfb._results.labels import UNEXPLORED, Cause, causes_of, limit_in_words
from pandapower_vfb._results.lists import Lists
from pandapower_vfb._results.record import LABEL_COLUMNS, Context
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.units import Scale, scale_of
from pandapower_vfb._results.verification import Sample, spread

NO_LIMIT = "none"
ALREADY_BROKEN = "already broken with nothing added"
MOST_LINES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Tabular(Lists, Result):
    _table: pd.DataFrame
    _voltages: pd.DataFrame
    """The voltage magnitudes of some rows: a column under each one's number, in the order of the context's index."""
    _controls: pd.DataFrame | None
    """What regulates, by ``(element, index, column)`` and with the columns of ``_voltages``; None if nothing does."""
    _context: Context

    _column: ClassVar[str]
    """The name of the table's column that holds the coordinate."""
    _nouns: ClassVar[tuple[str, str]]
    """What one row is, and what several are."""

    @abstractmethod
    def _context_of(self, row: int) -> Context: ...

    @abstractmethod
    def _cause_of(self, row: int) -> Cause: ...

    @cached_property
    def table(self) -> pd.DataFrame:
        """The coordinate at the first limit, then ``limit``, ``element``, ``element_index`` and ``limit_value``.

        Where the study has them, ``outage_element``, ``outage_index``, ``closed_switches``, ``opened_switches``,
        ``time_step`` and ``phase`` follow. ``note`` says why a row is 0, NaN or incomplete.
        """
        return self._shown.copy()

    @cached_property
    def queue_shares(self) -> pd.DataFrame | None:
        """With a ``queue``, row by entry: the share of the entry's size that is built where the row's limit is met."""
        if not (count := len(self._context.queue)):
            return None
        rows = [cause.queue_shares or (0,) * count for cause in causes_of(self._table)]
        return pd.DataFrame(rows, self._table.index, pd.RangeIndex(count, name="entry"), float)

    @property
    def _shown(self) -> pd.DataFrame:
        return self._table.drop(columns="queue_shares", errors="ignore")

    def _values_of(self, row: int) -> list[float]:
        """A row's value for each coordinate of `_context_of`."""
        return [float(self._values[row])]

    def _net_at(
        self, net: Any, row: int, values: list[float], outage: Any, time_step: Any, profiles: Any, queue_shares: Any
    ) -> Any:
        """A copy of the net for one row. An argument that is None takes the value with which the row's limit binds."""
        cause = self._cause_of(row)
        given = {"time_step": time_step, "queue_shares": queue_shares}
        case = cause.case | {name: value for name, value in given.items() if value is not None}
        case |= {} if outage is None else {"outage": self._context.state_of(outage, row)}
        return self._context_of(row).net_at(net, values, profiles=profiles, **case)

    def _already_broken(self) -> Iterator[str]:
        if len(broken := np.flatnonzero(self._table["note"] == ALREADY_BROKEN)):
            remedy = " Try existing_violations='relax', or other limits."
            yield (
                f"Nothing fits, since a limit is already broken: {self._words(broken[0])}."
                + remedy * (self._cause_of(broken[0]).limit != "collapse")
            )

    @property
    def _values(self) -> np.ndarray:
        return self._table[self._column].to_numpy()

    @property
    def _scale(self) -> Scale:
        return scale_of(self._context.coordinates[0].unit, self._values)

    def _words(self, row: int) -> str:
        return self._context.describe(self._cause_of(row), self._table["limit_value"].iloc[row])

    @property
    def _all_words(self) -> list[str]:
        return list(map(self._context.describe, causes_of(self._table), self._table["limit_value"].tolist()))

    def _counted(self, count: int) -> str:
        return f"{count:,} {self._nouns[int(count != 1)]}"

    @cached_property
    def _limits(self) -> tuple[np.ndarray, list[Cause]]:
        """The distinct limits, the commonest first and without their time steps; and the number of each row's."""
        causes = np.fromiter(causes_of(self._shown.drop(columns="time_step", errors="ignore")), object)
        codes, distinct = pd.factorize(causes)
        order = np.argsort(-np.bincount(codes), kind="stable")
        return np.argsort(order)[codes], distinct[order].tolist()

    def _limiting(self) -> list[str]:
        codes, causes = self._limits
        counts = np.bincount(codes[np.isfinite(self._values)], minlength=len(causes))
        ranks = np.flatnonzero(counts)
        # Of many limits, those that bind once say little one by one.
        named = ranks if len(ranks) <= MOST_LINES else ranks[counts[ranks] > 1][:MOST_LINES]
        entries = [(counts[rank], self._context.describe(causes[rank])) for rank in named]
        rest, named_kinds = ranks[len(named) :], {causes[rank].limit for rank in named}
        for kind in dict.fromkeys(causes[rank].limit for rank in rest):
            own = [rank for rank in rest if causes[rank].limit == kind]
            cases = f"{limit_in_words(kind)}, in {len(own)} {'other ' * (kind in named_kinds)}cases (see .table)"
            entries.append((counts[own].sum(), cases if own[1:] else self._context.describe(causes[own[0]])))
        lines = [f"  {count:7,}  {words}" for count, words in entries]
        return [f"Limited by (number of {self._nouns[1]}):", *lines] if lines else []

    def _binding(self) -> Iterator[tuple[Cause, float]]:
        yield from zip(causes_of(self._table), self._table["limit_value"], strict=True)

    def _own_caveats(self) -> Iterable[str]:
        if count := int((self._table["limit"] == UNEXPLORED).sum()):
            yield (
                f"The search stopped early at {self._counted(count)}, whose limit is 'unexplored': the value is safe, "
                "and the true one may lie beyond it (see the column note)."
            )

    def _samples(self, count: int) -> Iterator[Sample]:
        """Points for `verify`, first from the rows whose voltages are known."""
        known = self._voltages.columns.tolist()
        rows = spread(known, count)
        if self._controls is None:  # the control loop would otherwise rest elsewhere in its dead bands
            rows += spread(np.setdiff1d(self._checkable(), known).tolist(), count - len(rows))
        for row in sorted(rows):
            context, cause, value = self._context_of(row), self._cause_of(row), float(self._values[row])
            net_at = partial(context.net_at, **cause.case)
            vm_pu = self._voltages[row].set_axis(context.index) if row in known else None
            # In the table of checks, "value" is pandapower's.
            name = "x" if self._column == "value" else self._column
            place = {self._table.index.name or "time_step": self._table.index[row], name: value}
            limit_value = self._table["limit_value"].iloc[row]
            controls = None if self._controls is None else self._controls[row]
            moved = partial(net_at, values=self._values_of(row), controls=controls, limit=cause.limit)
            yield Sample(place, moved, vm_pu, cause, limit_value, net_at_base=net_at)

    def _checkable(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self._values) & (self._table["limit"] != "bounds"))

    def _check(self) -> None:
        own, voltages = self._table, self._voltages
        require({self._column, *LABEL_COLUMNS, "limit_value", "note"} <= set(own) and own.index.is_unique, "table")
        require(self._values.dtype == float and all(isinstance(limit, str) for limit in own["limit"]), "table")
        require(len(voltages) == len(self._context.index) and voltages.columns.isin(range(len(own))).all(), "voltages")
        require(self._controls is None or self._controls.columns.equals(voltages.columns), "controls")
        require(("queue_shares" in own) == bool(self._context.queue), "queue")
        require(all(one.choices.shape == (len(own),) for one in self._context.plans_by_row), "plans")
