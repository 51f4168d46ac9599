"""The profiles behind a result, which ``net_at`` needs. A year's tables are too large for the result's file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.profiles import COLUMNS, Profiles, read_profiles
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.serialization import require, serialize_fields

MOST_STORED_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class StoredProfiles:
    """A study's profiles. Its file keeps all steps if the tables are small, and otherwise the ``named`` ones."""

    profiles: Profiles
    count: int
    """The number of steps in the study."""
    named: tuple[int, ...]
    is_within_a_year: bool = False
    """Whether the steps are times, and span less than a year."""

    @classmethod
    def of(cls, profiles: Profiles, named: Iterable[Any]) -> StoredProfiles:
        """Wrap a study's profiles. ``named`` are the labels of the steps that a file must keep."""
        positions = {profiles.position(label) for label in dict.fromkeys(named)}
        steps = profiles.steps
        is_short = isinstance(steps, pd.DatetimeIndex) and _spans_less_than_a_year(steps.tz_localize(None))
        return cls(profiles, len(steps), tuple(sorted(one for one in positions if one is not None)), is_short)

    def write(self, net: Any, moved: Any, time_step: Any, given: Any = None) -> Any:
        """Give the ``moved`` copy of the net the values of a step, and return its label. ``given`` are the user's."""
        if time_step is None:
            raise InvalidArgument("This result was found with profiles, so net_at needs a time_step.")
        profiles = self.profiles if given is None else read_profiles(net, given, controllers="off")
        is_dated, is_given_dated = (isinstance(one.steps, pd.DatetimeIndex) for one in (self.profiles, profiles))
        if is_dated and not is_given_dated:
            raise InvalidArgument("The result's time steps are times, and those of these profiles are not.")
        # A number counts all of the study's steps, so it means nothing among the few that a file holds.
        is_lost = is_dated and isinstance(time_step, Integral) and given is None and len(profiles.steps) < self.count
        if is_lost or (position := profiles.position(time_step)) is None:
            if given is None and len(profiles.steps) < self.count:
                raise InvalidArgument(
                    f"The file holds the values of {len(profiles.steps):,} of the {self.count:,} time steps, and "
                    f"{time_step!r} is not among them. Pass the study's profiles= to net_at."
                )
            raise InvalidArgument(f"time_step: the profiles have no step {time_step!r}")
        profiles.write(moved, position)
        return position if is_given_dated and not is_dated else profiles.steps[position]

    def _serialize(self) -> dict[str, Any]:
        if sum(table.cells.size for table in self.profiles.tables) <= MOST_STORED_CELLS:
            return serialize_fields(self)
        kept = self.profiles.only(np.array(self.named or (0,)))
        return serialize_fields(replace(self, profiles=kept, named=tuple(range(len(kept.steps)))))

    def _check(self) -> None:
        steps = self.profiles.steps
        require(steps.is_unique and all(0 <= position < len(steps) for position in self.named), "time steps")
        for table in self.profiles.tables:
            require((table.element, table.column) in COLUMNS and np.isfinite(table.cells).all(), "profiles")
            require(table.cells.shape == (len(steps), len(table.rows)), "profiles")


def _spans_less_than_a_year(times: pd.DatetimeIndex) -> bool:
    return times.max() < times.min() + pd.DateOffset(years=1)
