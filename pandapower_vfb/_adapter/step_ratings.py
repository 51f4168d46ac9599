"""Ratings and limits of loading that differ from step to step. They change no power flow, only its margins."""

from __future__ import annotations

import copy
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.limits import loading_limits
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.profiles import LOADING_LIMITS, RATINGS, Profile, Profiles, write_cells
from pandapower_vfb._adapter.scenarios import Variant
from pandapower_vfb._grid.limits import MaxLoading, Threshold
from pandapower_vfb._grid.rows import SparseRows
from pandapower_vfb._grid.state import State
from pandapower_vfb._grid.tapped_loading import TappedLoading


@dataclass(frozen=True, eq=False)
class _ByStep(Threshold):
    """A loading at many points, each of which has ratings of its own."""

    ratings: np.ndarray
    """Point by terminal, as a share of the rating that the measurement has."""

    def scale(self) -> tuple[Any, Any]:
        return 1.0, -1 / (self.thresholds * self.ratings)

    def quantities(self, state: State) -> np.ndarray:
        return self.measured(state) / self.ratings


@dataclass(frozen=True, eq=False)
class _LoadingByStep(_ByStep, MaxLoading):
    pass


@dataclass(frozen=True, eq=False)
class _TappedLoadingByStep(_ByStep, TappedLoading):
    pass


@dataclass(frozen=True, eq=False)
class StepRatings:
    """The ratings and limits of loading at each time step. The model has those of the first step."""

    ratings: tuple[Profile, ...] = ()
    limits: tuple[tuple[Profile, np.ndarray], ...] = ()
    """The profiles of ``max_loading_percent``, each with its rows that count in the intact grid and in outages."""

    @classmethod
    def of(cls, net: Any, profiles: Profiles, max_loading_percent: Any) -> StepRatings:
        """Read them from the profiles. The argument ``max_loading_percent`` overrides a profile of that column."""
        limits = []
        for profile in (
            one for one in profiles.tables if one.key in LOADING_LIMITS and max_loading_percent is not None
        ):
            write_cells(other := copy.copy(net), *profile.key, profile.rows, 2 * profile.cells[0])
            before, after = (loading_limits(one, profile.element, max_loading_percent) for one in (net, other))
            limits.append((profile, (after > before)[:, net[profile.element].index.get_indexer(profile.rows)]))
        return cls(tuple(one for one in profiles.tables if one.key in RATINGS), tuple(limits))

    def __bool__(self) -> bool:
        return bool(self.ratings or self.limits)

    def at_step(self, limit: Threshold, position: int, after_outage: bool) -> Threshold:
        """One of the model's limits at a step."""
        if not isinstance(limit, MaxLoading | TappedLoading):
            return limit
        (shares,), (thresholds,) = self._at(limit, np.array([position]), 0, after_outage)
        rows = {name: own.scaled(1 / shares) for name, own in vars(limit).items() if isinstance(own, SparseRows)}
        return replace(limit, thresholds=thresholds, **rows)  # type: ignore[arg-type]

    def at_steps(self, limit: Threshold, positions: np.ndarray, anchor: int, after_outage: bool) -> Threshold:
        """The limit with a row for each of these steps, from the limit as it is at the step ``anchor``."""
        if not (self and isinstance(limit, MaxLoading | TappedLoading)):
            return limit
        shares, thresholds = self._at(limit, positions, anchor, after_outage)
        cells: dict[str, Any] = {field.name: getattr(limit, field.name) for field in fields(limit)} | {
            "thresholds": thresholds
        }
        return (_LoadingByStep if isinstance(limit, MaxLoading) else _TappedLoadingByStep)(**cells, ratings=shares)

    def _at(
        self, limit: Threshold, positions: np.ndarray, anchor: int, after_outage: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step by terminal: the ratings as shares of those at the anchor, and the thresholds."""
        shares, thresholds = np.ones((len(positions), len(limit))), np.tile(limit.thresholds, (len(positions), 1))
        for profile in self.ratings:
            terminals, columns = _matches(limit, profile, np.isfinite(limit.thresholds))
            shares[:, terminals] *= profile.cells[positions][:, columns] / profile.cells[anchor, columns]
        for profile, counts in self.limits:
            terminals, columns = _matches(limit, profile, np.isfinite(limit.thresholds))
            is_own = counts[int(after_outage), columns]
            thresholds[:, terminals[is_own]] = profile.cells[positions][:, columns[is_own]]
        return shares, thresholds


@dataclass(frozen=True, eq=False)
class Rerating:
    """The `Variation` in which the limits of loading are those of one step."""

    ratings: StepRatings
    position: int
    after_outage: bool

    def labels(self) -> dict[str, Any]:
        return {}

    def apply(self, variant: Variant, model: Model) -> Variant:
        own = (self.ratings.at_step(limit, self.position, self.after_outage) for limit in variant.limits.intact)
        return replace(variant, limits=replace(variant.limits, intact=tuple(own)))


def _matches(limit: Threshold, profile: Profile, is_checked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The terminals whose element has the profile, and their columns in it."""
    columns = pd.Index(profile.rows).get_indexer(limit.indices)
    terminals = np.flatnonzero((limit.elements == profile.element) & (columns >= 0) & is_checked)
    return terminals, columns[terminals]
