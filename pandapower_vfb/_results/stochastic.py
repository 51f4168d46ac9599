"""The totals that fit when plants come at random."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.labels import Cause, causes_of, limit_in_words
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.summary import checks, title
from pandapower_vfb._results.tabular import Tabular

USUAL_SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)
NO_GUARANTEE = "The totals are those of random placements. A placement that was not drawn can meet a limit sooner."


@dataclass(frozen=True, eq=False, repr=False)
class StochasticHosting(Tabular, stored_as="StochasticHosting"):
    """For each draw of plants, the total at which the first limit is met. ``table`` has it as ``p_mw``, and that limit.

    `plot` and `plotly` draw the distribution of the totals, by kind of limit.
    """

    seed: int
    sizes_mw: np.ndarray
    _plants: pd.DataFrame
    """The plants in their order: ``draw``, ``p_mw``, and as ``candidate`` a number among the coordinates."""

    _column = "p_mw"
    _nouns = "draw", "draws"

    @cached_property
    def plants(self) -> pd.DataFrame:
        """A row for each plant of each draw, in the order in which they come. A draw's last one is cut short."""
        candidates = [coordinate.plant for coordinate in self._context.coordinates]
        names = ["bus", "sign", *["phase"] * any(plant and plant.phase for plant in candidates)]
        cells = pd.DataFrame([[getattr(plant, name) for name in names] for plant in candidates], columns=names)
        cells = cells.iloc[self._plants["candidate"]].reset_index(drop=True)
        return pd.concat([self._plants["draw"], cells, self._plants["p_mw"]], axis=1)

    def quantiles(self, shares: Any = USUAL_SHARES, confidence: float = 0.95) -> pd.DataFrame:
        """The totals in MW below which these shares of all placements meet a limit.

        ``p_mw`` is the draws' own quantile. The true one lies between ``lower_mw`` and ``upper_mw`` with at least this
        ``confidence``, whatever the distribution. Where there are too few draws for a bound, it is 0 or infinite.

        Example:
            >>> import pandapower.networks as pn
            >>> import pandapower_vfb as pp_vfb
            >>> found = pp_vfb.stochastic_hosting(pn.create_cigre_network_lv(), [12, 35], [0.01], draws=20)
            >>> found.quantiles([0.5]).columns.tolist()
            ['p_mw', 'lower_mw', 'upper_mw']
        """
        from scipy.stats import binom  # slow to import

        shares = list(shares) if pd.api.types.is_list_like(shares) else [shares]
        if not all(is_number(share) and 0 <= share <= 1 for share in shares):
            raise InvalidArgument(f"shares must be between 0 and 1, such as 0.05; not {shares!r}")
        if not (is_number(confidence) and 0 < confidence < 1):
            raise InvalidArgument(f"confidence must be between 0 and 1, such as 0.95; not {confidence!r}")
        # The number of draws below a true quantile is binomial, and so are the ranks that enclose it.
        ranked, count, tail = (
            np.concatenate([[0.0], np.sort(self._values), [np.inf]]),
            len(self._values),
            1 - confidence,
        )
        lower, upper = (binom.ppf(end, count, shares).astype(int) for end in (tail / 2, 1 - tail / 2))
        cells = {"p_mw": np.quantile(self._values, shares), "lower_mw": ranked[lower], "upper_mw": ranked[upper + 1]}
        return pd.DataFrame(cells, pd.Index(shares, float, name="quantile"))

    def net_at(
        self,
        net: Any,
        draw: int,
        *,
        outage: Any = None,
        time_step: Any = None,
        profiles: Any = None,
        queue_shares: Any = None,
    ) -> Any:
        """A copy of the net with the plants of one draw, at its total and ready for ``runpp``.

        The plants that were drawn for the same entry of ``buses`` are one row. The other arguments are those of
        `HostingCapacity.net_at`, and are by default what binds in this draw.
        """
        if not (is_number(draw) and draw in self._table.index):
            raise InvalidArgument(f"draw must be a number from 0 to {len(self._table) - 1}, not {draw!r}")
        row = int(draw)
        return self._net_at(net, row, self._values_of(row), outage, time_step, profiles, queue_shares)

    def _ratings(self, row: int) -> pd.Series:
        return self._plants[self._plants["draw"] == row].groupby("candidate")["p_mw"].sum()

    def _values_of(self, row: int) -> list[float]:
        return self._ratings(row).tolist()

    def _context_of(self, row: int) -> Context:
        coordinates = self._context.coordinates
        return replace(self._context, coordinates=tuple(coordinates[number] for number in self._ratings(row).index))

    def _cause_of(self, row: int) -> Cause:
        return causes_of(self._table.iloc[[row]])[0]

    def _own_caveats(self) -> Iterable[str]:
        yield from self._already_broken()
        yield from super()._own_caveats()
        if count := int((self._table["limit"] == "bounds").sum()):
            yield f"No limit was met within the bounds in {self._counted(count)}, so the upper quantiles may be larger."
        yield NO_GUARANTEE

    @property
    def _studied(self) -> str:
        plants = [coordinate.plant for coordinate in self._context.coordinates if coordinate.plant]
        sizes = " to ".join(dict.fromkeys(map(self._scale.number, (self.sizes_mw.min(), self.sizes_mw.max()))))
        what = "loads" if all(plant.sign == "load" for plant in plants) else "plants"
        places = counted(len({plant.bus for plant in plants}), "bus")
        return f"New {what} of {sizes} {self._scale.unit}, at random among {places}"

    def _summary(self) -> list[str]:
        context, scale, values = self._context, self._scale, self._values
        lines = [title("Stochastic hosting capacity", context), f"  {self._studied}"]
        lines += [f"  {self._counted(len(values))}, seed {self.seed}"]
        lines += [f"  least:  {scale.amount(values.min())}; {self._words(int(values.argmin()))}"]
        lines += [f"  most:   {scale.amount(values.max())}; {self._words(int(values.argmax()))}"]
        lines += ["The total below which a share of the placements meets a limit, with its 95% confidence interval:"]
        for share, p_mw, lower, upper in self.quantiles().itertuples():
            ends = (
                f"{scale.number(lower)} to {scale.number(upper)}"
                if upper < np.inf
                else f"{scale.number(lower)} or more"
            )
            lines.append(f"  {share:7.0%}  {scale.amount(p_mw)} ({ends})")
        return [*lines, *self._limiting(), *checks(context)]

    @property
    def _by_kind(self) -> dict[str, np.ndarray]:
        """The totals that each kind of limit has stopped, the commonest first."""
        kinds = self._table["limit"]
        return {limit_in_words(str(kind)): self._values[kinds == kind] for kind in kinds.value_counts().index}

    def _meanings(self) -> dict[str, str]:
        return {"plants": self._studied}

    def _inputs(self) -> list[str]:
        return [f"{self._studied}; {self._counted(len(self._table))}, seed {self.seed}"]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"draws": self.table, "quantiles": self.quantiles(), "plants": self.plants}

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        return {"quantiles": self.quantiles(), **self._lists()}

    def _check(self) -> None:
        super()._check()
        plants, candidates = self._plants, self._context.coordinates
        require(self._table.index.equals(pd.RangeIndex(len(self._table))) and (self._values >= 0).all(), "table")
        require(len(self._table) and all(one.plant for one in candidates) and len(self.sizes_mw), "coordinates")
        require(plants["candidate"].isin(range(len(candidates))).all() and (plants["p_mw"] > 0).all(), "plants")
        totals = np.bincount(plants["draw"], plants["p_mw"], len(self._table))
        require(np.allclose(totals, self._values, rtol=1e-9, atol=0), "plants")
