"""The energy that a plant loses if it is cut back at the steps that need it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.measures import Measure

SAMPLED_STEPS = 24
MOST_WHOLE = 48  # steps; so few need no sample


class StepSample(NamedTuple):
    """A few time steps that stand for all."""

    positions: np.ndarray
    hours: np.ndarray
    """For each sampled step, the MWh that each curtailed MW of rating loses in all the steps that it stands for."""

    @classmethod
    def of(cls, hours: np.ndarray, allowed_mw: np.ndarray, p_mw: float) -> StepSample:
        """Sample the steps, the worst most closely, since only they remain once the grid is reinforced."""
        order = np.argsort(allowed_mw, kind="stable")
        order = order[: max(np.count_nonzero(allowed_mw < p_mw), SAMPLED_STEPS)]
        order = order[hours[order] > 0]
        edges = np.unique(np.ceil(np.linspace(0, 1, SAMPLED_STEPS + 1) ** 2.5 * len(order)).astype(int))
        parts = np.split(order, edges[1:-1])
        positions = np.array([part[len(part) // 2] for part in parts])
        ascending = np.argsort(positions)
        return cls(positions[ascending], np.array([hours[part].sum() for part in parts])[ascending])

    def lost_mwh(self, allowed_mw: np.ndarray, p_mw: float) -> float:
        return float(self.hours @ np.maximum(p_mw - allowed_mw, 0.0))


def step_hours_of(steps: pd.Index, given: float | None) -> np.ndarray | None:
    """How long each step lasts; None for study cases, which have no length. Numbered steps last an hour."""
    if given is not None:
        return np.full(len(steps), float(given))
    if isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex) and len(steps) > 1:
        order = steps.argsort()
        gaps = np.asarray((steps[order][1:] - steps[order][:-1]) / pd.Timedelta(hours=1))
        # A long gap lies between two typical days, and is no part of either.
        usual, hours = np.median(gaps), np.empty(len(steps))
        hours[order] = np.append(np.where(gaps > 4 * usual, usual, gaps), usual)
        return hours
    return np.ones(len(steps)) if pd.api.types.is_integer_dtype(steps) else None


def curtailment_in(plan: frozenset[Measure]) -> Measure | None:
    return next((one for one in plan if one.measure == "curtail"), None)
