"""The search for a large convex polygon in one connected region.

The best polygon on a coarse set of candidate corners is found exactly, which settles where in the region it lies.
The same search is then repeated on ever closer candidates around its corners.
"""

from __future__ import annotations

import numpy as np
import shapely
from shapely import Polygon

from .cycles import heaviest_convex_cycle
from .frames import Region, cross, rings, round_frame

# Lengths are in the region's round frame, in which it is about 4 wide.
DECIMALS = 9  # Rounding makes scaled copies of a region equal, so that ties fall the same way in each.
MARGIN = 1e-7  # Edges keep this far from the boundary: far more than any rounding.
# Depth below the boundary, as a share of the mean thickness, and number of coarse candidates. Those on the
# boundary itself could not see each other along a rough side.
LAYERS = ((0.01, 80), (0.1, 30))
MAX_OUTLINE_CORNERS = 40
SIDE_COST = 1e-6  # Share of the area that a side must add. Tiny sides would have arbitrary directions.
FIRST_STEP = 0.2
LAST_STEP = 2e-4
STEP_SHRINK = 0.4
GOOD_GAIN = 0.01  # A step is kept while it adds this share of the area per unit of its length.
MAX_ROUNDS = 40
STENCIL = np.array([(x, y) for x in (0, -1, 1) for y in (0, -1, 1)], dtype=float)
TRIANGLE = np.array([(1.0, 0.0), (-0.5, 0.8), (-0.5, -0.8)])


def search(part: Polygon, max_sides: int, keep: np.ndarray | None = None) -> np.ndarray:
    """The corners of a large convex polygon in ``part`` around ``keep``; none if that is on the very boundary."""
    origin, basis = round_frame(part)
    inverse = np.linalg.inv(basis)

    def to_frame(points: np.ndarray) -> np.ndarray:
        return np.round((points - origin) @ inverse, DECIMALS)

    problem = _PolygonSearch(shapely.transform(part, to_frame), max_sides, None if keep is None else to_frame(keep))
    corners = problem.coarse()
    return problem.refine(corners) @ basis + origin if len(corners) else corners


class _PolygonSearch:
    def __init__(self, part: Polygon, max_sides: int, keep: np.ndarray | None) -> None:
        self.part, self.max_sides, self.keep = part, max_sides, keep
        self.room = _shrunk(part, MARGIN)
        # Corners lie deeper than edges must, so that an edge along the boundary passes the test.
        self.core = _shrunk(part, 2 * MARGIN)
        self.rim = self.core.boundary
        self.vertices = shapely.get_coordinates(self.core)
        self.holes = shapely.get_coordinates([Polygon(hole).point_on_surface() for hole in part.interiors])
        shapely.prepare([self.room, self.core])

    def coarse(self) -> np.ndarray:
        """The best polygon on candidates spread over the whole region."""
        thickness = 2 * self.part.area / self.part.length
        found = [self._seed()]
        for depth, count in LAYERS:
            layer = _shrunk(self.part, depth * thickness)
            found += [_outline_corners(layer, depth * thickness), _spread(layer, count)]
        points = np.unique(np.vstack(found), axis=0)
        first, second = np.triu_indices(len(points), 1)
        first, second = self._inside(points, first, second)
        return self._best(points, np.r_[first, second], np.r_[second, first], SIDE_COST * self.part.area)

    def refine(self, corners: np.ndarray) -> np.ndarray:
        """Move all corners together, by steps that shrink when they gain little."""
        step = FIRST_STEP
        for _ in range(MAX_ROUNDS):
            area = Polygon(corners).area
            points, links = self._around(corners, step)
            tails, heads = self._inside(points, *np.nonzero(links))
            moved = self._best(points, tails, heads, SIDE_COST * area)
            corners = moved if len(moved) else corners
            if Polygon(corners).area < area * (1 + GOOD_GAIN * step):
                step *= STEP_SHRINK
            if step < LAST_STEP:
                break
        return corners

    def _seed(self) -> np.ndarray:
        """A triangle that fits, so that even the thinnest region has a polygon to start from."""
        centre = self.core.point_on_surface() if self.keep is None else shapely.Point(self.keep)
        return shapely.get_coordinates(centre) + TRIANGLE * self.rim.distance(centre)

    def _around(self, corners: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Candidates near the corners and between them, and the matrix of which may follow which."""
        offsets = step * STENCIL @ round_frame(Polygon(corners))[1]
        moved = (corners[:, None] + offsets).reshape(-1, 2)
        outside = ~shapely.intersects_xy(self.core, *moved.T)
        outside[:: len(STENCIL)] = False  # The present polygon must stay possible.
        moved[outside] = self._onto_rim(moved[outside])
        nearest = self.vertices[np.linalg.norm(corners[:, None] - self.vertices, axis=2).argmin(axis=1)]
        between = self._onto_rim((corners + np.roll(corners, -1, axis=0)) / 2)
        own = 2 * np.arange(len(corners))
        places = np.r_[np.repeat(own, len(STENCIL)), own, own + 1]
        ahead = (places[None, :] - places[:, None]) % (2 * len(corners))
        links = (ahead == 1) | (ahead == 2)
        # An edge may also skip a corner, which frees it for use elsewhere. Only a few may, to save time.
        firm = np.r_[np.arange(len(moved)) % len(STENCIL) == 0, np.ones(2 * len(corners), dtype=bool)]
        links |= (ahead > 0) & (ahead <= 4) & firm & firm[:, None]
        return np.vstack([moved, nearest, between]), links

    def _onto_rim(self, points: np.ndarray) -> np.ndarray:
        return shapely.get_coordinates(shapely.shortest_line(self.rim, shapely.points(points)))[::2]

    def _inside(self, points: np.ndarray, tails: np.ndarray, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tails and heads of those edges that lie in the region."""
        lines = shapely.linestrings(np.stack([points[tails], points[heads]], axis=1))
        good = shapely.contains_properly(self.room, lines) & (shapely.length(lines) > MARGIN)
        return tails[good], heads[good]

    def _best(self, points: np.ndarray, tails: np.ndarray, heads: np.ndarray, side_cost: float) -> np.ndarray:
        """The largest polygon of these edges that encloses the point to keep, and no hole."""
        if self.keep is not None:
            steps = points[heads] - points[tails]
            good = cross(steps, self.keep - points[tails]) > MARGIN * np.linalg.norm(steps, axis=1)
            tails, heads = tails[good], heads[good]
        weights = cross(points[tails], points[heads]) / 2 - side_cost
        # The angles under which a hole sees the edges add up to a full turn if they enclose it, and else to nothing.
        # A turn costs more than any polygon can gain.
        for hole in self.holes:
            start, end = points[tails] - hole, points[heads] - hole
            weights -= self.part.convex_hull.area * np.arctan2(cross(start, end), (start * end).sum(axis=1))
        return heaviest_convex_cycle(points, tails, heads, weights, self.max_sides)


def _shrunk(part: Polygon, depth: float) -> Region:
    return part.buffer(-depth, join_style="mitre")


def _outline_corners(layer: Region, tolerance: float) -> np.ndarray:
    """The vertices that matter most to the outline, which evenly spread points would miss."""
    for doubling in range(MAX_ROUNDS):
        corners = np.vstack(rings(layer.simplify(tolerance * 2**doubling)))
        if len(corners) <= MAX_OUTLINE_CORNERS:
            break
    return corners[:MAX_OUTLINE_CORNERS]


def _spread(layer: Region, count: int) -> np.ndarray:
    shares = (np.arange(count) + 0.5) / count
    return shapely.get_coordinates(shapely.line_interpolate_point(layer.boundary, shares, normalized=True))
