"""Large convex polygons and boxes inside a region."""

from __future__ import annotations

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely import Polygon

from .convex import search
from .frames import Region, edges

PREFERRED_SHARE = 0.75  # The least share of the largest area for which the preferred point is kept inside.
MOST_SIDES = 64  # These cover 99.8% of a disc. More would only cost time.

BOX_SAMPLES = 200
ZOOM_SAMPLES = 33
ZOOM_ROUNDS = 30
FIRST_ZOOM = 0.05  # Half the width of the first window, as a share of the widest box.
BOX_MARGIN = 1e-13  # Share of the coordinates' size by which a box is drawn in, against rounding.


def largest_convex_polygon(region: Region, max_sides: int, prefer: ArrayLike | None = None) -> np.ndarray:
    """The (k, 2) counter-clockwise corners of a convex polygon of nearly the largest area in the region.

    It has at most ``max_sides`` sides. It contains the point ``prefer`` if that is in the region's interior, unless
    this costs more than a quarter of the area.
    """
    if max_sides < 3:
        raise ValueError(f"A polygon needs at least 3 sides, not {max_sides}.")
    if not region.area > 0:
        raise ValueError("The region has no area.")
    max_sides = min(max_sides, MOST_SIDES)
    parts = sorted(shapely.get_parts(region), key=lambda part: -part.area)
    best = Polygon()
    for part in parts:
        if part.area > best.area:
            best = max(best, Polygon(search(part, max_sides)), key=shapely.area)
    if prefer is not None:
        point = np.asarray(prefer, dtype=float)
        for part in parts:
            if shapely.contains_xy(part, *point) and not shapely.contains_xy(best, *point):
                around = Polygon(search(part, max_sides, point))
                best = around if around.area >= PREFERRED_SHARE * best.area else best
    _verify(region, best)
    return shapely.get_coordinates(best)[:-1]


def largest_box(region: Region, point: ArrayLike) -> tuple[tuple[float, float], tuple[float, float]]:
    """``((xmin, xmax), (ymin, ymax))`` of the largest axis-parallel box in the region that contains the point.

    How far the box reaches to the left and to the right settles its height, so only these two are searched for:
    on a grid, and then on ever finer grids around the best pair.
    """
    centre = np.asarray(point, dtype=float)
    if not shapely.intersects_xy(region, *centre):
        raise ValueError("The point is not in the region.")
    tails, heads = (ends - centre for ends in edges(region))
    # Mirrored edges are reversed, to keep the region on their left.
    halves = _Half(heads * (-1, 1), tails * (-1, 1)), _Half(tails, heads)
    reaches = [half.samples(0.0, half.reach, BOX_SAMPLES) for half in halves]
    window = FIRST_ZOOM * (halves[0].reach + halves[1].reach)
    for _ in range(ZOOM_ROUNDS):
        left, right = (half.clearances(reach) for half, reach in zip(halves, reaches, strict=True))
        heights = np.minimum(left[:, :, None], right[:, None, :])
        widths = reaches[0][:, None] + reaches[1]
        areas = widths * np.where(widths > 0, heights.sum(axis=0), 0.0)
        i, j = np.unravel_index(areas.argmax(), areas.shape)
        chosen, (down, up) = (reaches[0][i], reaches[1][j]), heights[:, i, j]
        reaches = [
            np.append(reach, half.samples(reach - window, reach + window, ZOOM_SAMPLES))
            for half, reach in zip(halves, chosen, strict=True)
        ]
        window /= 2
    if not areas[i, j] > 0:  # The point is the tip of a corner.
        return (float(centre[0]), float(centre[0])), (float(centre[1]), float(centre[1]))
    margin = BOX_MARGIN * np.abs(np.reshape(region.bounds, (2, 2))).max(axis=0)
    low, high = centre - (chosen[0], down) + margin, centre + np.array([chosen[1], up]) - margin
    _verify(region, shapely.box(*low, *high))
    (xmin, ymin), (xmax, ymax) = np.minimum(low, centre).tolist(), np.maximum(high, centre).tolist()
    return (xmin, xmax), (ymin, ymax)


class _Half:
    """The boundary to the right of the origin, as it limits a box that starts there."""

    def __init__(self, tails: np.ndarray, heads: np.ndarray) -> None:
        farthest = np.maximum(tails[:, 0], heads[:, 0])
        # An edge along the y axis counts if the region ends there.
        right = (farthest > 0) | ((tails[:, 0] == 0) & (heads[:, 0] == 0) & (heads[:, 1] > tails[:, 1]))
        tails, heads = tails[right], heads[right]
        self.is_ceiling = heads[:, 0] < tails[:, 0]
        self.start = np.where(self.is_ceiling[:, None], heads, tails)
        self.end = np.where(self.is_ceiling[:, None], tails, heads)
        (x0, y0), (x1, y1) = self.start.T, self.end.T
        crosses = y0 * y1 < 0
        crossings = x0[crosses] + (x1 - x0)[crosses] * y0[crosses] / (y0 - y1)[crosses]
        self.reach = float(crossings[crossings > 0].min(initial=x1.max(initial=0.0)))
        # The height can jump at a vertex, and then the best box ends exactly there.
        self.stops = np.unique(np.r_[x0, x1])

    def samples(self, low: float, high: float, count: int) -> np.ndarray:
        """Reaches worth trying between two bounds."""
        low, high = max(low, 0.0), min(high, self.reach)
        stops = self.stops[(self.stops > low) & (self.stops < high)]
        return np.r_[stops[:: 1 + len(stops) // BOX_SAMPLES], np.linspace(low, high, count)]

    def clearances(self, reaches: np.ndarray) -> np.ndarray:
        """How far a box of each reach can extend down (first row) and up (second row)."""
        (x0, y0), (x1, y1) = self.start.T, self.end.T
        width = np.where(x1 > x0, x1 - x0, 1.0)
        near = y0 + (y1 - y0) * np.maximum(-x0, 0.0) / width
        far = np.where(reaches[:, None] >= x1, y1, y0 + (y1 - y0) * (reaches[:, None] - x0) / width)
        low, high = np.minimum(near, far), np.maximum(near, far)
        met = np.maximum(x0, 0.0) < reaches[:, None]
        level = (low == 0) & (high == 0)
        below = met & ((low < 0) | (level & ~self.is_ceiling))
        above = met & ((high > 0) | (level & self.is_ceiling))
        down = np.min(-high, axis=1, where=below, initial=np.inf)
        up = np.min(low, axis=1, where=above, initial=np.inf)
        return np.maximum([down, up], 0.0)


def _verify(region: Region, shape: Polygon) -> None:
    if not region.covers(shape):
        raise RuntimeError("No shape was found that lies wholly in the region.")
