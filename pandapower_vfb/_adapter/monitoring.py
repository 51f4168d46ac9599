"""The option ``min_ptdf``: branches that the axes hardly load are not monitored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import direction_of
from pandapower_vfb._adapter.limits import Limits
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.guesses import Laplacian
from pandapower_vfb._grid.limits import MaxLoading, Threshold
from pandapower_vfb._grid.tapped_loading import TappedLoading


def only_monitored(limits: Limits, model: Model, coordinates: Sequence[Coordinate], min_ptdf: float) -> Limits:
    """Without the loading of those elements through which less than that share of each axis's MW flows."""
    if not coordinates or model.wiring is not None:
        where = "mode='pf_3ph', only to mode='pf'" if coordinates else "this function, which has no fixed axes"
        raise InvalidArgument(
            f"min_ptdf does not apply to {where}. Name the branches with max_loading_percent instead."
        )
    largest: dict
    shares, largest = np.max([_shares(model, coordinate) for coordinate in coordinates], axis=0), {}
    for limit in (*limits.intact, *limits.after_outage):
        if isinstance(limit, MaxLoading | TappedLoading):
            pairs = zip(_elements(limit), shares[limit.branches].tolist(), strict=True)
            for element, share in compress(pairs, np.isfinite(limit.thresholds)):
                largest[element] = max(largest.get(element, 0.0), share)
    dropped = {element: share for element, share in largest.items() if share < min_ptdf}

    def thinned(limit: Threshold) -> Threshold:
        if limit.name != MaxLoading.name:
            return limit
        is_dropped = [element in dropped for element in _elements(limit)]
        return replace(limit, thresholds=np.where(is_dropped, np.nan, limit.thresholds))

    intact, after_outage = (tuple(map(thinned, own)) for own in (limits.intact, limits.after_outage))
    return replace(limits, intact=intact, after_outage=after_outage, unmonitored=dropped)


def _elements(limit: Threshold) -> list[tuple[str, int]]:
    return list(zip(limit.elements.tolist(), limit.indices.tolist(), strict=True))


def _shares(model: Model, coordinate: Coordinate) -> np.ndarray:
    """For each branch, the MW that one more MW of the axis sends through it in a DC power flow of the intact grid."""
    if coordinate.unit != "MW":
        raise InvalidArgument(f"min_ptdf is a share of each axis's MW, and '{coordinate.name}' is in {coordinate.unit}")
    grid, direction = model.grid, direction_of(coordinate.changes, model)
    feeds = (direction.generation - direction.demand).real * model.sn_mva
    if grid.slack_weight.any():
        surplus, weight = (np.bincount(grid.islands, part)[grid.islands] for part in (feeds, grid.slack_weight))
        feeds -= grid.slack_weight * surplus / np.where(weight != 0, weight, 1.0)
    is_given = grid.is_reference | grid.is_dead
    angles = Laplacian(grid).solve(grid.susceptance, 0 * grid.susceptance, is_given, np.zeros(grid.size), feeds)
    shares = np.abs(grid.susceptance * (angles[grid.ends[0]] - angles[grid.ends[1]]))
    if not shares.any():
        raise InvalidArgument(f"min_ptdf: a DC power flow sends no MW of '{coordinate.name}' through any branch")
    return shares
