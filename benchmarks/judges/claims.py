"""Judges what a trace says besides its curve: that there is no region, and which limits it relaxed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from judges.grid import Grid, Limits
from judges.search import find_feasible
from judges.verdicts import TooSmall, Wrong, point_text
from judges.walk import Judge


def check_no_region(judge: Judge, limits: Limits, window: np.ndarray | None = None) -> None:
    """The window has a row for each axis, and is relative to the base case."""
    found = find_feasible(judge, judge.base, limits)
    if found is not None and (window is None or ((window[:, 0] < found.point) & (found.point < window[:, 1])).all()):
        raise TooSmall(f"no region was found, but adding {point_text(found.point)} of demand is feasible")


def check_relaxed(grid: Grid, given: Limits, relaxed: Limits, listed: pd.DataFrame) -> None:
    """The widened limits must be the listed ones. They are matched by value, since fused buses may share a row."""
    is_voltage = np.arange(len(given.upper)) < len(grid.free_buses)
    for limit, old, new, rows in (
        ("min_vm_pu", given.lower, relaxed.lower, is_voltage),
        ("max_vm_pu", given.upper, relaxed.upper, is_voltage),
        ("max_loading_percent", given.upper, relaxed.upper, ~is_voltage),
    ):
        ours, theirs = new[rows & (new != old)], listed.relaxed_to[listed.limit == limit].to_numpy(float)
        same = np.isclose(ours[:, None], theirs, rtol=1e-5, atol=0)
        if not same.any(axis=1).all():
            raise Wrong(f"{limit} should be listed as relaxed to {ours[~same.any(axis=1)][0]:.7g}")
        if not same.any(axis=0).all():
            raise Wrong(f"{limit} should not be relaxed to {theirs[~same.any(axis=0)][0]:.7g}")
