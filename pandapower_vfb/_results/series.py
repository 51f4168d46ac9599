"""The first limit along one axis, at each time step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.numbers import finite_number, is_number
from pandapower_vfb._adapter.plants import checked_profile
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._adapter.short_circuit import NAMES as SHORT_CIRCUIT_LIMITS
from pandapower_vfb._adapter.steps import shares_at
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results import views
from pandapower_vfb._results.labels import Cause, causes_of
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.summary import axis_in_words, checks, title
from pandapower_vfb._results.tabular import Tabular


@dataclass(frozen=True, eq=False, repr=False)
class BoundarySeries(Tabular, stored_as="BoundarySeries"):
    """For each time step, how far one axis can move. ``table`` has the coordinate as ``value``, and what stops it.

    ``value`` is 0 where a limit is already broken. It is infinite where nothing moves, as for a solar plant at night.
    """

    direction: int

    _column = "value"
    _nouns = "time step", "time steps"

    def curtailment(self, rated_mw: float, profile: pd.Series | None = None) -> float:
        """The share of a plant's energy that is lost if its output is cut to each step's limit. All steps count alike.

        Args:
            rated_mw: The plant's size.
            profile: Its output as a share of that, by time step. By default the axis's own, or else full output.

        Example:
            >>> import pandas as pd
            >>> import pandapower_vfb as pp_vfb
            >>> net = pp_vfb.networks.ieee(9)
            >>> day = {("load", "scaling"): pd.DataFrame({0: [0.5, 1.0, 1.5]})}
            >>> series = pp_vfb.boundary_series(net, pp_vfb.Axis.plant(5), profiles=day)
            >>> series.curtailment(series.table["value"].min())
            0.0
        """
        (coordinate,), steps = self._context.coordinates, self._table.index
        if coordinate.unit != "MW":
            raise InvalidArgument(f"curtailment needs an axis in MW, and this one is in {coordinate.unit}")
        if not (is_number(rated_mw) and 0 < rated_mw < np.inf):
            raise InvalidArgument(f"rated_mw must be a positive number, not {rated_mw!r}")
        if (is_rating := self._table["limit"].isin(SHORT_CIRCUIT_LIMITS) & (self._values < rated_mw)).any():
            words = self._words(int(is_rating.argmax()))
            raise InvalidArgument(f"A rating of {rated_mw:g} MW breaks a limit that no curtailment mends: {words}")
        own, given = self._shares, checked_profile(profile)
        shares = own if given is None else shares_at(steps, given, "the plant")
        if len(unknown := steps[(shares != 0) & (np.sign(shares) != np.sign(own))]):
            raise InvalidArgument(
                f"profile is {shares[steps.get_loc(unknown[0])]:g} at time step {unknown[0]}, and the series has no "
                "limit for that. Find it for an axis without a profile, or with this one."
            )
        wanted = rated_mw * np.abs(shares)
        allowed = np.abs(np.where(own == 0, 0.0, self._values) * own)
        return float(np.maximum(wanted - allowed, 0.0).sum() / wanted.sum())

    def plot(self, ax: Any = None, *, duration: bool = False) -> Any:
        """Draw the limit over time with Matplotlib, or with ``duration=True`` in descending order. Returns the Axes."""
        return views.plot(self, ax, duration=duration)

    def plotly(self, *, duration: bool = False) -> Any:
        """A Plotly Figure like `plot`, which names each step's limit on hover."""
        return views.plotly(self, duration=duration)

    def net_at(
        self,
        net: Any,
        time_step: Any,
        value: float | None = None,
        *,
        outage: Any = None,
        profiles: Any = None,
        queue_shares: Any = None,
    ) -> Any:
        """A copy of the net at one time step, moved along the axis and ready for ``runpp``.

        Args:
            net: The net that the result is of.
            time_step: A label of the table's index.
            value: The coordinate; by default the step's limit.
            outage: Such as ``("line", 3)``; it comes with this step's switching plan. By default, the state that binds
                then. ``(None, None)`` is the intact grid.
            profiles: The study's, if the result comes from a file that does not hold that step.
            queue_shares: With a ``queue``, the share of each entry's size to build, or one share for all. By default,
                what binds then.
        """
        if (row := Profiles(self._table.index, ()).position(time_step)) is None:
            raise InvalidArgument(f"time_step: the series has no step {time_step!r}")
        if value is None and not np.isfinite(self._values[row]):
            raise InvalidArgument(f"Nothing limits time step {time_step}, so net_at needs a value.")
        coordinate = float(self._values[row]) if value is None else finite_number("value", value)
        return self._net_at(net, row, [coordinate], outage, time_step, profiles, queue_shares)

    @property
    def _shares(self) -> np.ndarray:
        (coordinate,), steps = self._context.coordinates, self._table.index
        profile = None if coordinate.plant is None else coordinate.plant.profile
        return np.ones(len(steps)) if profile is None else shares_at(steps, profile, coordinate.name)

    def _context_of(self, row: int) -> Context:
        return self._context

    def _cause_of(self, row: int) -> Cause:
        return causes_of(self._table.iloc[[row]])[0]._replace(time_step=self._table.index[row : row + 1].tolist()[0])

    def _checkable(self) -> np.ndarray:
        assert self._context.profiles is not None
        is_stored = self._table.index.isin(self._context.profiles.profiles.steps)
        return np.intersect1d(super()._checkable(), np.flatnonzero(is_stored))

    def _summary(self) -> list[str]:
        context, scale, values = self._context, self._scale, self._values
        lines = [title("Boundary series", context), f"  {axis_in_words(context.coordinates[0])}"]
        if len(rows := np.flatnonzero(np.isfinite(values))):
            sizes = np.abs(values[rows])
            for word, row in (("nearest", rows[sizes.argmin()]), ("farthest", rows[sizes.argmax()])):
                lines.append(f"  {word + ':':9} {scale.amount(values[row])}; {self._words(row)}")
            lines.insert(-1, f"  median:   {scale.amount(float(np.median(values[rows])))}")
        if count := len(values) - len(rows):
            lines.append(f"  without a limit, since nothing moves: {self._counted(count)}")
        return [*lines, *self._limiting(), *checks(context)]

    def _meanings(self) -> dict[str, str]:
        return dict(zip(["axis"], super()._meanings().values(), strict=False))

    def _tables(self) -> dict[str, pd.DataFrame]:
        steps = self._table.index
        return {"series": self._shown.set_axis(steps.to_flat_index().rename("time_step"))}

    def _check(self) -> None:
        super()._check()
        require(len(self._context.coordinates) == 1, "coordinates")
        require(self.direction in (1, -1) and (self.direction * self._values >= 0).all(), "table")
        require(self._context.profiles is not None and self._context.profiles.count == len(self._table), "time steps")
