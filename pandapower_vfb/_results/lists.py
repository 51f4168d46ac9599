"""The tables to which a result's caveats point."""

from __future__ import annotations

from functools import cached_property

import pandas as pd

from pandapower_vfb._results.record import Context


class Lists:
    """The lists of a result that comes from one study. Each table is the user's own copy."""

    _context: Context

    @cached_property
    def relaxed(self) -> pd.DataFrame:
        """The limits that ``existing_violations="relax"`` widened, with the base case's value and the new limit."""
        return self._context.relaxed.copy()

    @cached_property
    def unchecked(self) -> pd.DataFrame:
        """The branches whose loading was to be checked, but that have no rating or no limit.

        With ``min_ptdf``, those that it leaves out are listed too, with their share in the column ``ptdf``.
        """
        return self._context.unchecked.copy()

    @cached_property
    def outages(self) -> pd.DataFrame | None:
        """With ``nminus1_cases``: each outage's ``fate``, its switching plan, and the buses and load that stay lost."""
        return None if self._context.outages is None else self._context.outages.copy()

    @cached_property
    def queue(self) -> pd.DataFrame | None:
        """With a ``queue``: a row for each entry. ``queue_shares`` in other tables has a share for each of these."""
        return self._context.promised

    @cached_property
    def broken_steps(self) -> pd.DataFrame | None:
        """With ``profiles``: each time step that breaks a limit with every coordinate at 0, and its worst limit."""
        return None if self._context.broken_steps is None else self._context.broken_steps.copy()
