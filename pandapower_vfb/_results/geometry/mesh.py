"""A closed triangle mesh through a stack of slices."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely import Polygon

from .frames import Region, rings
from .matching import Group, Solid, group_rings
from .patches import Edges, band, bridge, cap, edges_of, enclosed

# A hole may touch another ring in a point, where a triangulation could not tell their vertices apart. So the
# working copy of each hole is made smaller by this share of the extent.
CLEARANCE = 1e-12
QUAD_FACES = np.array([[0, 1, 2], [0, 2, 3]])


def topology(region: Region) -> tuple[int, ...]:
    """The number of holes of each component, sorted. It changes where a component or a hole comes or goes."""
    return tuple(sorted(len(part.interiors) for part in shapely.get_parts(region) if not part.is_empty))


def loft(levels: ArrayLike, regions: Sequence[Region]) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) vertices and (m, 3) faces of the closed surface through slices at increasing levels.

    Faces are counter-clockwise seen from outside, and every vertex is one of a slice. A component or a hole ends in
    a flat cap at the last level that has it. One that only a single slice has encloses nothing, and is left out.
    """
    heights = np.asarray(levels, dtype=float)
    if len(regions) < 2 or heights.shape != (len(regions),) or not (np.diff(heights) > 0).all():
        raise ValueError("A surface needs two or more slices, at increasing levels.")
    if not all(region.area > 0 for region in regions):
        raise ValueError("A slice has no area.")
    vertices, points, slices = _number_vertices(heights, regions)
    groups = [group for lower, upper in pairwise([[], *slices, []]) for group in group_rings(lower, upper)]

    # Caps come first: they have no choice of edges, whereas a bridge can avoid those already taken.
    patches = _caps(points, groups)
    taken: Edges = {frozenset(edge) for faces in patches for edge in edges_of(faces).tolist()}
    patches += [_wall(points, lower, upper, taken) for lower, upper in groups if lower and upper]
    faces = np.vstack([np.empty((0, 3), dtype=int), *patches])
    _verify(faces)
    used, renumbered = np.unique(faces, return_inverse=True)
    return vertices[used], renumbered.reshape(-1, 3)


def _number_vertices(
    heights: np.ndarray, regions: Sequence[Region]
) -> tuple[np.ndarray, np.ndarray, list[list[Solid]]]:
    """All vertices, their working copies in the unit square, and the solids of each slice."""
    low, high = shapely.total_bounds(regions).reshape(2, 2)
    vertices, points, count = [], [], 0
    slices: list[list[Solid]] = [[] for _ in regions]
    for height, region, solids in zip(heights, regions, slices, strict=True):
        for part in shapely.get_parts(region):
            outlines: list[np.ndarray] = []
            loops = []
            for ring in rings(part):
                scaled = (ring - low) / (high - low)
                outlines.append(_smaller_hole(scaled) if outlines else scaled)
                loops.append(count + np.arange(len(ring)))
                vertices.append(np.c_[ring, np.full(len(ring), height)])
                count += len(ring)
            points += outlines
            solids.append(Solid(Polygon(outlines[0], outlines[1:]), loops))
    return np.vstack(vertices), np.vstack(points), slices


def _smaller_hole(ring: np.ndarray) -> np.ndarray:
    steps = np.roll(ring, -1, axis=0) - ring
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    return ring + CLEARANCE * (steps + np.roll(steps, 1, axis=0))[:, ::-1] * (1, -1)


def _caps(points: np.ndarray, groups: list[Group]) -> list[np.ndarray]:
    """The caps of whatever is born or dies, except where both happen in one slice."""
    dying = {frozenset(loop[0] for loop in lower): lower for lower, upper in groups if not upper}
    born = {frozenset(loop[0] for loop in upper): upper for lower, upper in groups if not lower}
    tops = [cap(points, loops) for key, loops in dying.items() if key not in born]
    return tops + [cap(points, loops)[:, ::-1] for key, loops in born.items() if key not in dying]


def _wall(points: np.ndarray, lower: list[np.ndarray], upper: list[np.ndarray], taken: Edges) -> np.ndarray:
    """The faces that join rings of two slices."""
    if len(lower) == len(upper) == 1:
        return band(points, lower[0], upper[0])
    change = enclosed(points, lower + upper)
    foot, low_quads = bridge(points, lower, change, taken, [])
    top, high_quads = bridge(points, upper, change, taken, low_quads)
    saddles = [quad[QUAD_FACES] for quad in low_quads] + [quad[QUAD_FACES[:, ::-1]] for quad in high_quads]
    return np.vstack([band(points, foot, top), *saddles])


def _verify(faces: np.ndarray) -> None:
    tails, heads = edges_of(faces).T
    size = faces.max(initial=0) + 1
    forwards, backwards = np.unique(tails * size + heads), np.sort(heads * size + tails)
    if not np.array_equal(forwards, backwards):
        raise RuntimeError("The slices could not be joined into a closed surface.")
