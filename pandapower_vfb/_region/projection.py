"""From the loops that bound a sheet to the part of the plane that it covers.

No fold lies within the sheet, so its projection keeps the orientation everywhere. The number of solutions over a place
is therefore the winding number of the loops around it, and the region is where that is positive.

All geometry here is in coordinates in which the seed is the origin, and the region spans about one on each axis.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import shapely

from pandapower_vfb._continuation.chains import MOST_VERTICES
from pandapower_vfb._continuation.edge import Edge, Vertex, places
from pandapower_vfb._continuation.failures import Lost
from pandapower_vfb._region.loops import is_outer
from pandapower_vfb._region.refine import MOST_ROUNDS, halves, split_beside

SLIT_WIDTH = 1e-8  # enough for a valid polygon, and too little to spoil the states on a slit's back
SAME = 10 * SLIT_WIDTH

Loops = list[list[Edge]]


def polygon_of(loops: Loops) -> shapely.Polygon:
    """The polygon of an outer loop and its holes, in the plane's own coordinates."""
    outer, *holes = (places(loop)[:-1] for loop in loops)
    return shapely.Polygon(outer, holes)


@dataclass(frozen=True)
class Projection:
    origin: np.ndarray
    extent: np.ndarray

    def scaled(self, xy: np.ndarray) -> np.ndarray:
        return (xy - self.origin) / self.extent

    def chords(self, edges: Sequence[Edge]) -> np.ndarray:
        """The two ends of each edge, as (edges, 2, 2)."""
        return self.scaled(np.array([(edge.start.place, edge.end.place) for edge in edges]).reshape(-1, 2, 2))

    def is_simple(self, loops: Loops) -> bool:
        """Whether the loops are a polygon around the seed as they stand, so that the sheet covers no place twice."""
        if min(map(len, loops)) < 4 or any(map(is_outer, loops[1:])):
            return False
        polygon = polygon_of(loops)
        return bool(shapely.intersects_xy(polygon, *self.origin) and polygon.is_valid)

    def untangled(self, loops: Loops) -> Loops:
        """Add vertices until chords cross only where their curves do, and pass the seed on the same side as they."""
        for _ in range(2 * MOST_ROUNDS):
            if self.is_simple(loops):
                break
            edges = [edge for loop in loops for edge in loop]
            spots = self._spots(edges)
            loops = [
                [
                    part
                    for edge in loop
                    for part in (
                        halves(edge, loop) if len(loop) < 4 else split_beside(edge, spots[edge], self.extent, loop)
                    )
                ]
                for loop in loops
            ]
            if not len(edges) < sum(map(len, loops)) <= MOST_VERTICES:
                break
        return loops

    def _spots(self, edges: list[Edge]) -> dict[Edge, list[np.ndarray]]:
        """For each edge, where its chord crosses another or nears the seed, and so needs a further vertex."""
        spots: dict[Edge, list[np.ndarray]]
        ends, spots = self.chords(edges), defaultdict(list)
        lines, chords = shapely.linestrings(ends), ends[:, 1] - ends[:, 0]
        for own, other in shapely.STRtree(lines).query(lines, "crosses").T:
            edge, (a, b, offset) = edges[own], (chords[own], chords[other], ends[other, 0] - ends[own, 0])
            share = _cross(offset, b) / _cross(a, b)
            if not 4 * share * (1 - share) * (edge.sagitta(self.extent) + edge.is_leap * np.hypot(*a)) > SLIT_WIDTH:
                continue
            curves = shapely.linestrings(self.scaled(np.array([edge.outline, edges[other].outline])))
            crossings = self.origin + self.extent * shapely.get_coordinates(shapely.intersection(*curves))
            # Two curves may run closer than any chord can follow. Chords whose ends face one another do not cross then.
            spots[edge] += list(crossings) or [*places([edges[other]]), edge.start.place + share * a * self.extent]
        if _winding(ends, np.zeros((1, 2)))[0] < 1:
            for edge, distance in zip(edges, shapely.distance(lines, shapely.Point(0, 0)), strict=True):
                spots[edge] += [self.origin] * int(distance < 2 * edge.sagitta(self.extent))
        return spots

    def covered(self, edges: list[Edge]) -> shapely.Polygon:
        """The polygon of the places around which these edges have a positive winding number."""
        ends = self.chords(edges)
        faces = shapely.get_parts(shapely.polygonize([shapely.union_all(shapely.linestrings(ends))]))
        windings = _winding(ends, shapely.get_coordinates(shapely.point_on_surface(faces)))
        if not (windings > 0).any() or shapely.area(faces[windings < 0]).sum() > SAME:
            raise Lost("the curves do not bound a sheet", self.origin, edges)
        return _around_origin(shapely.union_all(faces[windings > 0]))

    def slit(self, area: shapely.Polygon, edges: Sequence[Edge]) -> shapely.Polygon:
        """The area with a hair's breadth taken out behind some edges, as seen from the seed. It stays in one piece."""
        ends = self.chords(edges)
        strips = shapely.polygons(np.concatenate([ends, ends[:, ::-1] * (1 + SLIT_WIDTH)], axis=1))
        slits = shapely.union_all(strips[shapely.is_valid(strips)]) & area.buffer(-SAME, join_style="mitre")
        return _around_origin(area - slits)

    def loops_of(self, area: shapely.Polygon, edges: list[Edge]) -> Loops:
        """The rings of an area whose sides lie on these edges, as parts of them. The back of a slit is a gap."""
        ends, loops = self.chords(edges), []
        chords, tree = ends[:, 1] - ends[:, 0], shapely.STRtree(shapely.linestrings(ends))
        for ring in shapely.get_rings(shapely.orient_polygons(area)):
            corners = shapely.get_coordinates(ring)
            sides = np.diff(corners, axis=0)
            rows = tree.query_nearest(shapely.points(corners[:-1] + sides / 2), all_matches=False)[1]
            senses = np.sign((sides * chords[rows]).sum(axis=1)) * (np.hypot(*sides.T) > SAME)
            # The end of a slit goes with the side before it, and not with a hidden edge that meets it there.
            rows, loop = np.where(senses, rows, np.roll(rows, 1)), []
            for (row, sense), run in groupby(range(len(sides)), lambda side: (rows[side], senses[side])):  # noqa: B023
                numbers = list(run)
                start, end = (self._on(edges[row], corners[number]) for number in (numbers[0], numbers[-1] + 1))
                if sense > 0 and not edges[row].gap:
                    loop.append(edges[row].part(start, end))
                else:
                    start, end = (start.reversed(), end.reversed()) if sense < 0 else (start, end)
                    loop.append(replace(edges[row], start=start, end=end, length=0.0, gap=True, path=None))
            loops += [loop] if len(loop) > 2 else []
        return loops

    def _on(self, edge: Edge, corner: np.ndarray) -> Vertex:
        """The edge's vertex at a corner of the area. After `untangled`, that is at most about SAME off the curve."""
        start, end = self.chords([edge])[0]
        share = float(np.clip((corner - start) @ (end - start) / max((end - start) @ (end - start), 1e-300), 0, 1))
        nearer = edge.start if share < 0.5 else edge.end
        if not edge.gap and np.hypot(*(corner - self.scaled(nearer.place))) > SLIT_WIDTH:
            nearer = replace(nearer, z=edge.interpolate(edge.fraction_beside(share, self.extent)))
        return nearer.moved_to(self.origin + corner * self.extent)


def _cross(a: np.ndarray, b: np.ndarray) -> float:
    return a[0] * b[1] - a[1] * b[0]


def _winding(chords: np.ndarray, spots: np.ndarray) -> np.ndarray:
    """How often closed chains of chords, as (edges, 2, 2), go round each of the spots, as (spots, 2)."""
    starts, ends = (chords @ (1, 1j)).T
    turns = [np.angle((ends - spot) * (starts - spot).conj()).sum() for spot in spots @ (1, 1j)]
    return np.round(np.array(turns) / (2 * np.pi))


def _around_origin(area: shapely.Geometry) -> shapely.Polygon:
    """The part of an area that holds the seed, without the specks that rounding may leave beside it."""
    parts = shapely.get_parts(area)
    return parts[shapely.distance(parts, shapely.Point(0, 0)).argmin()]
