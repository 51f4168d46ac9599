"""Which rings of two neighbouring slices are joined by one piece of surface.

A ring parts a solid (a component) from a void (a hole, or the outside). Solids are followed from one slice to the
next, and then the voids of each family of solids. Rings belong together if their solids and their voids do.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import shapely
from shapely import Polygon

from .frames import Region, moments

OPEN_SHARE = 0.25  # A hole with no successor has opened if this much of it is outside the other slice.
BETTER_FIT = 0.02  # The gain in overlap, as a share of the union, for which a freer motion is assumed.


@dataclass(frozen=True)
class Solid:
    """A component of a slice, and the mesh vertices of its shell and then of its holes."""

    shape: Polygon
    rings: list[np.ndarray]


@dataclass(frozen=True)
class Motion:
    """An affine map."""

    matrix: np.ndarray
    shift: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points @ self.matrix + self.shift


# Rings of the lower and of the upper slice. Where one list is empty, the other's rings need a cap.
Group = tuple[list[np.ndarray], list[np.ndarray]]


def align(lower: Region, upper: Region) -> Motion:
    """The motion that lays ``upper`` best on ``lower``: none, a shift, or a shift and a stretch."""
    (centre, spread), (upper_centre, upper_spread) = moments(lower), moments(upper)
    stretch = np.linalg.solve(_root(upper_spread), _root(spread))
    motions = [Motion(np.eye(2), np.zeros(2))]
    motions += [Motion(matrix, centre - upper_centre @ matrix) for matrix in (np.eye(2), stretch)]
    fits = []
    for freedom, motion in enumerate(motions):
        moved = shapely.transform(upper, motion)
        common = lower.intersection(moved).area
        fits.append(common / (lower.area + moved.area - common) - BETTER_FIT * freedom)
    return motions[int(np.argmax(fits))]


def group_rings(lower: list[Solid], upper: list[Solid]) -> list[Group]:
    """Every ring of two slices, in groups. An empty slice stands for what is beyond an end."""
    families: list[tuple[list[int], list[int]]] = []
    if lower and upper:
        motion = align(_union(lower), _union(upper))
        families = _families(
            [solid.shape for solid in lower], [shapely.transform(solid.shape, motion) for solid in upper]
        )
    groups = [
        group for old, new in families for group in _group_by_voids([lower[i] for i in old], [upper[j] for j in new])
    ]
    groups += [(solid.rings, []) for i, solid in enumerate(lower) if not any(i in old for old, _ in families)]
    groups += [([], solid.rings) for j, solid in enumerate(upper) if not any(j in new for _, new in families)]
    return groups


def _group_by_voids(lower: list[Solid], upper: list[Solid]) -> list[Group]:
    """Group the rings of one family of solids."""
    if not any(solid.shape.interiors for solid in lower + upper):
        return [([solid.rings[0] for solid in lower], [solid.rings[0] for solid in upper])]
    motion = align(_union(lower), _union(upper))
    shapes = [solid.shape for solid in lower], [shapely.transform(solid.shape, motion) for solid in upper]
    holes = [[Polygon(hole) for shape in side for hole in shape.interiors] for side in shapes]
    families = _families(*holes)
    groups: dict[object, Group] = defaultdict(lambda: ([], []))
    for side, solids in enumerate((lower, upper)):
        filled = shapely.union_all([Polygon(shape.exterior) for shape in shapes[1 - side]])
        voids: list[object] = [
            "outside" if hole.difference(filled).area > OPEN_SHARE * hole.area else (side, i)
            for i, hole in enumerate(holes[side])
        ]
        for number, family in enumerate(families):
            for i in family[side]:
                voids[i] = number
        for void, ring in zip(voids, [ring for solid in solids for ring in solid.rings[1:]], strict=True):
            groups[void][side].append(ring)
        for solid, shape in zip(solids, shapes[side], strict=True):
            # An island's shell faces the smallest hole around it.
            spot = shapely.Point(shape.exterior.coords[0])
            around = [(hole.area, i) for i, hole in enumerate(holes[side]) if hole.contains(spot)]
            groups[voids[min(around)[1]] if around else "outside"][side].append(solid.rings[0])
    return list(groups.values())


def _families(lower: list[Polygon], upper: list[Polygon]) -> list[tuple[list[int], list[int]]]:
    """The shapes of both slices that continue each other. Those that are born or die are left out."""
    if not lower or not upper:
        return []
    overlap = shapely.area(shapely.intersection(np.array(lower)[:, None], np.array(upper)[None, :]))
    # Only the greatest overlap counts: grazing a neighbour's successor is no merger.
    links = [(i, int(row.argmax())) for i, row in enumerate(overlap) if row.any()]
    links += [(int(column.argmax()), j) for j, column in enumerate(overlap.T) if column.any()]
    links += _drifted(lower, upper, overlap)
    labels = np.arange(len(lower) + len(upper))
    for i, j in links:
        labels[labels == labels[i]] = labels[len(lower) + j]
    old, new = labels[: len(lower)], labels[len(lower) :]
    return [
        (np.flatnonzero(old == label).tolist(), np.flatnonzero(new == label).tolist())
        for label in np.intersect1d(old, new)
    ]


def _drifted(lower: list[Polygon], upper: list[Polygon], overlap: np.ndarray) -> list[tuple[int, int]]:
    """Pair the shapes that overlap nothing, unless the way between them leads through another shape."""
    old, new = np.flatnonzero(~overlap.any(axis=1)), np.flatnonzero(~overlap.any(axis=0))
    if not len(old) or not len(new):
        return []
    from scipy.optimize import linear_sum_assignment

    ways = shapely.shortest_line(shapely.centroid(lower)[old, None], shapely.centroid(upper)[None, new])
    others = np.delete(np.array(lower), old)
    return [
        (int(old[i]), int(new[j]))
        for i, j in zip(*linear_sum_assignment(shapely.length(ways) ** 2), strict=True)
        if not shapely.crosses(ways[i, j], others).any()
    ]


def _union(solids: list[Solid]) -> Region:
    return shapely.union_all([solid.shape for solid in solids])


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which stretches without turning."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values)) @ vectors.T
