"""Places that stand for a whole region, and the least that each margin of a manifold can be in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from pandapower_vfb._continuation.failures import Lost
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import move
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._region.region import Patch
from pandapower_vfb._studies.clearing import with_fewer_corners

LEAST_GAP = 1e-3  # of the extent
GROWTH_PER_CORNER = 0.04  # of the area
LONGEST_SIDE = 0.75  # of the extent, from one sample to the next
EDGE_PARTS = 6
LATTICE = 4
LINE_PARTS = 8


@dataclass(frozen=True)
class Cover:
    samples: np.ndarray
    """Few places: the corners of a convex polygon round the region, the middles of its long sides, and its centre."""
    places: np.ndarray
    """Many: along the region's edge, just outside it, and on a lattice inside."""
    cells: Sequence[np.ndarray]
    """For each of those, the corners of the part of the region that is nearest to it."""

    @classmethod
    def of_place(cls, place: np.ndarray) -> Cover:
        return cls(place[None], place[None], [place[None]])

    @classmethod
    def of_way(cls, end: np.ndarray) -> Cover:
        """The straight way from the origin to a place."""
        shares = np.linspace(0, 1, LINE_PARTS + 1)[:, None]
        cells = np.clip(shares[:, None] + np.array([[-0.5], [0.5]]) / LINE_PARTS, 0, 1) * end
        return cls(shares[:: LINE_PARTS // 2] * end, shares * end, list(cells))

    @classmethod
    def of_patches(cls, patches: Sequence[Patch], tolerance: float) -> Cover:
        region = shapely.union_all([patch.polygon for patch in patches])
        low, high = np.reshape(region.bounds, (2, 2))
        extent, gap = high - low, max(tolerance, LEAST_GAP)
        area = shapely.transform(region, lambda xy: (xy - low) / extent)
        area = area.buffer(2 * gap, join_style="mitre", mitre_limit=2).simplify(gap)
        hull = shapely.orient_polygons(area.convex_hull)
        corners = with_fewer_corners(np.array(hull.exterior.coords[:-1]), GROWTH_PER_CORNER * hull.area, 4)
        rim = shapely.Polygon(corners).segmentize(LONGEST_SIDE)
        samples = np.array([*rim.exterior.coords[:-1], *hull.centroid.coords])
        lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, LATTICE + 2)[1:-1]] * 2), axis=-1).reshape(-1, 2)
        inside = lattice[shapely.contains_xy(area, *lattice.T)]
        places = np.unique(np.vstack([shapely.get_coordinates(area.segmentize(1 / EDGE_PARTS)), inside]), axis=0)
        nearest = shapely.voronoi_polygons(shapely.MultiPoint(places), extend_to=area, ordered=True)
        cells = shapely.intersection(shapely.make_valid(shapely.get_parts(nearest)), area)
        return cls(
            low + samples * extent, low + places * extent, [low + shapely.get_coordinates(c) * extent for c in cells]
        )

    def floors(self, start: Point) -> np.ndarray | None:
        """Each margin's least value, or None if a place is not reached in the same modes.

        A concave margin is least at a corner of the region, and a convex one lies above its tangent planes.
        """
        floors, manifold = np.full(len(start.manifold.seams), np.inf), start.manifold
        for point, cell in zip(points_at(self.places, start), self.cells, strict=True):
            if point is None:
                return None
            slopes = np.array([manifold.slopes(point.state, lift) for lift in point.lifts])
            drops = ((cell - point.place) @ slopes).min(axis=0, initial=0.0)
            floors = np.minimum(floors, manifold.margins(point.state) + drops)
        return floors


def points_at(places: np.ndarray, start: Point) -> list[Point | None]:
    """The solutions there, each walked to from the nearest that is known. None beyond a fold or a seam."""
    scales, points = Scales(start, 1.0), dict[int, Point | None]()
    white = places @ scales.unwhitening.T
    distances, sources = np.linalg.norm(white - scales.unwhitening @ start.place, axis=1), [start] * len(places)
    for _ in places:
        number = int(np.nanargmin(distances))
        try:
            ray = move(sources[number], places[number], scales, limits=False)
            is_reached = not ray.boundary and all(edge.end.manifold is start.manifold for edge in ray.edges)
        except Lost:
            is_reached = False
        points[number], distances[number] = ray.end if is_reached else None, np.nan
        own = np.linalg.norm(white - white[number], axis=1)
        for other in np.flatnonzero(is_reached & (own < distances)).tolist():
            distances[other], sources[other] = own[other], ray.end
    return [points[number] for number in range(len(places))]
