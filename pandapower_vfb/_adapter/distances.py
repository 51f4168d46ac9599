"""Distances between buses as the crow flies, from their ``geo``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.sketch import Sketch, points_in
from pandapower_vfb._errors import InvalidNetwork

EARTH_KM = 6371.0088  # the mean radius
MOST_DETOUR = 10.0  # a typical line's length over the distance of its ends, or the reverse


class Distances(NamedTuple):
    km: pd.Series
    """The distance in km by bus, with NaN where a bus has no geodata."""
    unit: str
    """The unit that the geodata is taken to have."""


def distances_from(net: Any, bus: int) -> Distances:
    """The distances of all buses from one.

    pandapower stores no unit with its geodata, so this takes the one that agrees best with the lines' lengths.
    """
    points = map(points_in, Sketch.of(net).buses["geo"])
    xy = np.array([own[0] if len(own) == 1 else [np.nan, np.nan] for own in points])
    if np.isnan(start := xy[net.bus.index.get_loc(bus)]).any():
        raise InvalidNetwork(f"The measure move needs the place of bus {bus}, and net.bus.geo has none for it.")
    ends = [xy[net.bus.index.get_indexer(net.line[end])] for end in ("from_bus", "to_bus")]
    may_be_degrees = not (np.abs(xy) > (180, 90)).any()
    detours = {}
    for unit in ["degrees"] * may_be_degrees + ["metres", "km"]:
        with np.errstate(all="ignore"):
            ratios = np.log(column(net, "line", "length_km") / _km(ends[0], ends[1], unit))
        detours[unit] = abs(np.median(ratios[np.isfinite(ratios)])) if np.isfinite(ratios).any() else 0.0
    unit = min(detours, key=detours.__getitem__)
    if detours[unit] > np.log(MOST_DETOUR):
        raise InvalidNetwork(
            "The measure move needs distances, but net.bus.geo does not agree with the lines' length_km in degrees, "
            "metres or km. Give the buses their real places, or leave move out of the costs."
        )
    return Distances(pd.Series(_km(start[None], xy, unit), net.bus.index), unit)


def _km(start: np.ndarray, end: np.ndarray, unit: str) -> np.ndarray:
    if unit != "degrees":
        return np.hypot(*(end - start).T) / (1000 if unit == "metres" else 1)
    (east, north), latitudes = np.radians(end - start).T, np.radians([*np.broadcast_arrays(start[:, 1], end[:, 1])])
    haversine = np.sin(north / 2) ** 2 + np.cos(latitudes).prod(axis=0) * np.sin(east / 2) ** 2
    return 2 * EARTH_KM * np.arcsin(np.sqrt(haversine))
