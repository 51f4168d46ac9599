"""The option ``min_ptdf``: branches that the axes hardly load are not monitored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import Change, direction_of
from pandapower_vfb._adapter.limits import Limits
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.guesses import Laplacian
from pandapower_vfb._grid.limits import MaxLoading, Threshold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.tapped_loading import TappedLoading


@dataclass(frozen=True, eq=False)
class Monitoring:
    """Judges each branch by the DC power flow of the state that the grid is in."""

    min_ptdf: float
    laplacian: Laplacian
    owners: np.ndarray
    """For each branch, a number that it shares with the other windings of its element."""

    def shares(self, grid: Grid, changes: Sequence[Change], model: Model) -> np.ndarray:
        """For each branch, the most MW that one more MW of an axis sends through any winding of its element."""
        direction = direction_of(changes, model)
        feeds = (direction.generation - direction.demand).real * model.sn_mva
        if grid.slack_weight.any():
            surplus, weight = (np.bincount(grid.islands, part)[grid.islands] for part in (feeds, grid.slack_weight))
            feeds -= grid.slack_weight * surplus / np.where(weight != 0, weight, 1.0)
        is_given = grid.is_reference | grid.is_dead
        angles = self.laplacian.solve(grid.susceptance, 0 * grid.susceptance, is_given, np.zeros(grid.size), feeds)
        largest = np.zeros(len(self.owners))
        np.maximum.at(largest, self.owners, np.abs(grid.susceptance * (angles[grid.ends[0]] - angles[grid.ends[1]])))
        return largest[self.owners]

    def thinned(
        self, limits: Sequence[Threshold], grid: Grid, axes: Sequence[Sequence[Change]], model: Model
    ) -> tuple[Threshold, ...]:
        """The limits without the loading of the elements that carry less than ``min_ptdf`` of every axis."""
        is_dropped = np.max([self.shares(grid, changes, model) for changes in axes], axis=0) < self.min_ptdf
        return tuple(
            replace(limit, thresholds=np.where(is_dropped[limit.branches], np.nan, limit.thresholds))
            if isinstance(limit, MaxLoading | TappedLoading)
            else limit
            for limit in limits
        )


def only_monitored(limits: Limits, model: Model, coordinates: Sequence[Coordinate], min_ptdf: float) -> Limits:
    """Thins the limits of the intact grid, and leaves those of each outage to be thinned by its own flows."""
    if not coordinates or model.wiring is not None:
        where = "mode='pf_3ph', only to mode='pf'" if coordinates else "this function, which has no fixed axes"
        raise InvalidArgument(
            f"min_ptdf does not apply to {where}. Name the branches with max_loading_percent instead."
        )
    owners = np.arange(model.grid.ends.shape[1])
    for _, windings in model.branches.values():
        owners[windings[windings >= 0]] = np.broadcast_to(windings.max(axis=0), windings.shape)[windings >= 0]
    monitoring = Monitoring(min_ptdf, Laplacian(model.grid), owners)
    shares = np.max([_intact_shares(monitoring, model, coordinate) for coordinate in coordinates], axis=0)
    dropped: dict[tuple[str, int], float] = {}
    for limit in (one for one in (*limits.intact, *limits.after_outage) if isinstance(one, MaxLoading | TappedLoading)):
        own = limit.only(np.isfinite(limit.thresholds) & (shares[limit.branches] < min_ptdf))
        elements = zip(own.elements.tolist(), own.indices.tolist(), strict=True)
        dropped |= zip(elements, shares[own.branches].tolist(), strict=True)
    intact = monitoring.thinned(limits.intact, model.grid, [one.changes for one in coordinates], model)
    loadings = tuple(limit for limit in limits.intact if limit.name == MaxLoading.name)
    return replace(limits, intact=intact, unmonitored=dropped, monitoring=monitoring, loadings=loadings)


def _intact_shares(monitoring: Monitoring, model: Model, coordinate: Coordinate) -> np.ndarray:
    if coordinate.unit != "MW":
        raise InvalidArgument(f"min_ptdf is a share of each axis's MW, and '{coordinate.name}' is in {coordinate.unit}")
    if not (shares := monitoring.shares(model.grid, coordinate.changes, model)).any():
        raise InvalidArgument(f"min_ptdf: a DC power flow sends no MW of '{coordinate.name}' through any branch")
    return shares
