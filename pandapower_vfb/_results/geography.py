"""A net's geodata as longitude and latitude, and a table by bus as GeoJSON (RFC 7946)."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.sketch import Sketch, points_in
from pandapower_vfb._errors import InvalidArgument, VfbError

WGS84 = "EPSG:4326"
LONGEST_USUAL_BRANCH = 0.5  # degrees, or about 50 km
AREA_MARGIN = 10.0  # degrees; a country's grid is often kept in one zone of a projection, and reaches beyond it


class Geography:
    """Where a net lies on the earth.

    Args:
        sketch: The net's geodata.
        crs: Their reference system, as pyproj takes it. Without one, they must look like longitude and latitude.
    """

    def __init__(self, sketch: Sketch, crs: Any = None) -> None:
        self._sketch, xy = sketch, sketch.places
        if np.isnan(xy).all():
            raise InvalidArgument("The net has no geodata: no bus has a point in net.bus.geo.")
        if crs is None and not looks_like_degrees(sketch):
            x, y = xy[~np.isnan(xy[:, 0])][0]
            raise InvalidArgument(
                f"The net's geodata, such as ({x:.8g}, {y:.8g}), do not look like longitude and latitude. Name their "
                f"reference system, such as crs='EPSG:25832', or crs='{WGS84}' if they are degrees. A schematic "
                "drawing has no place on a map."
            )
        self._convert = np.asarray if crs is None else _converter(crs)
        self.places = pd.DataFrame(self._convert(xy), sketch.buses.index, ["longitude", "latitude"])

    def point(self, bus: int) -> dict[str, Any] | None:
        place = self.places.loc[bus].tolist()
        return None if math.isnan(place[0]) else {"type": "Point", "coordinates": place}

    def route(self, line: int) -> dict[str, Any] | None:
        """A line's path as a GeoJSON geometry: its own geodata, or else the straight way between its buses."""
        links = self._sketch.links
        link = links[(links["element"] == "line") & (links["element_index"] == line)].iloc[0]
        own = points_in(link["geo"])
        path = self._convert(own) if len(own) > 1 else self.places.loc[[link["from_bus"], link["to_bus"]]].to_numpy()
        if not _is_on_earth(path).all():
            return None
        return {"type": "LineString", "coordinates": path.tolist()}


def looks_like_degrees(sketch: Sketch) -> bool:
    """Whether the geodata is longitude and latitude.

    Drawings have small numbers too. But they lie around the origin, or have branches of whole units.
    """
    xy = sketch.places
    known = xy[~np.isnan(xy[:, 0])]
    if not (len(known) and _is_on_earth(known).all()):
        return False
    start, end = (xy[sketch.buses.index.get_indexer(sketch.links[name])] for name in ("from_bus", "to_bus"))
    spans = np.hypot(*(end - start).T)
    is_short = not (spans > 0).any() or np.median(spans[spans > 0]) < LONGEST_USUAL_BRANCH
    return bool(is_short and np.hypot(*known.mean(axis=0)) > 2 * np.ptp(known, axis=0).max())


def coordinates_of(sketch: Sketch, crs: Any = None) -> pd.DataFrame:
    """By bus: ``longitude`` and ``latitude`` if they are known, or else ``x`` and ``y`` if the net has geodata."""
    if crs is not None or looks_like_degrees(sketch):
        return Geography(sketch, crs).places
    return pd.DataFrame(sketch.places, sketch.buses.index, ["x", "y"]).dropna(axis=1, how="all")


def geojson(geography: Geography, buses: pd.DataFrame, lines: pd.DataFrame, about: Mapping[str, Any]) -> bytes:
    """A feature for each row. ``buses`` has the column ``bus``, and ``lines`` has ``element_index``."""
    features = [
        {"type": "Feature", "geometry": shape(row[key]), "properties": {name: _value(row[name]) for name in row}}
        for table, key, shape in ((buses, "bus", geography.point), (lines, "element_index", geography.route))
        for row in table.to_dict("records")
    ]
    return json.dumps({"type": "FeatureCollection", **about, "features": features}, allow_nan=False).encode()


def _value(cell: Any) -> Any:
    if pd.isna(cell) or (isinstance(cell, float) and math.isinf(cell)):
        return None
    return cell.isoformat() if isinstance(cell, datetime) else cell if isinstance(cell, int | float) else str(cell)


def _is_on_earth(places: np.ndarray) -> np.ndarray:
    return (np.abs(places) <= (180, 90)).all(axis=1)


def _converter(crs: Any) -> Callable[[np.ndarray], np.ndarray]:
    try:
        import pyproj
    except ImportError as error:
        raise VfbError("A reference system needs pyproj. Install it: pip install pyproj") from error
    try:
        system = pyproj.CRS.from_user_input(crs)
        transformer = pyproj.Transformer.from_crs(system, WGS84, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InvalidArgument(f"crs must be a reference system such as 'EPSG:25832', not {crs!r}") from error
    west, south, east, north = system.area_of_use.bounds if system.area_of_use else (-180, -90, 180, 90)

    def convert(xy: np.ndarray) -> np.ndarray:
        places = np.column_stack(transformer.transform(*xy.T))
        places[np.isnan(xy)] = np.nan
        with np.errstate(invalid="ignore"):
            eastward = (places[:, 0] - west + AREA_MARGIN) % 360  # an area may cross the 180th meridian
        is_near = eastward <= (east - west if east > west else east - west + 360) + 2 * AREA_MARGIN
        is_near &= (places[:, 1] >= south - AREA_MARGIN) & (places[:, 1] <= north + AREA_MARGIN)
        if len(far := xy[~(is_near & _is_on_earth(places)) & ~np.isnan(xy[:, 0])]):
            raise InvalidArgument(
                f"The net's point ({far[0, 0]:.8g}, {far[0, 1]:.8g}) lies far outside the area of {system.name}. "
                "Check crs, and that the geodata give east first and north second."
            )
        return places

    return convert
