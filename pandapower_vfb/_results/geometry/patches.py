"""The pieces of a lofted surface: caps, bridges and bands.

A loop is an array of vertex numbers with the solid on its left. The faces above a loop run along it, and the faces
below run against it, so the pieces fit together with their normals outwards.
"""

from __future__ import annotations

import numpy as np
import shapely
from shapely import Polygon

from .frames import Region, cross, round_frame
from .matching import align

BRIDGE_CHOICES = 8  # How many of the nearest edges of other loops are tried for each edge.
ASTRAY_WEIGHT = 4.0  # What a bridge's distance from the change between the slices costs, against its length.
CLASH_COST = 10.0  # More than any length in the unit square.
START_DIRECTIONS = 7

Edges = set[frozenset[int]]


def enclosed(points: np.ndarray, loops: list[np.ndarray]) -> Region:
    """The area inside an odd number of the loops."""
    area = Polygon()
    for loop in loops:
        area ^= shapely.make_valid(Polygon(points[loop]), method="structure", keep_collapsed=False)
    return area


def edges_of(faces: np.ndarray) -> np.ndarray:
    """The directed edges of triangles, as rows."""
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def cap(points: np.ndarray, loops: list[np.ndarray]) -> np.ndarray:
    """Flat faces that run along the loops and fill the outermost one, but for the others."""
    shell, *holes = sorted(loops, key=lambda loop: -Polygon(points[loop]).area)
    shape = Polygon(points[shell], [points[hole] for hole in holes])
    numbers = {tuple(points[vertex]): vertex for vertex in np.concatenate(loops)}
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    faces = np.array([[numbers[tuple(corner)] for corner in triangle] for triangle in corners])
    # All triangles turn the same way, but the sign of a sliver's area would not tell which.
    return faces if (edges_of(faces) == shell[:2]).all(axis=1).any() else faces[:, ::-1]


def bridge(
    points: np.ndarray, loops: list[np.ndarray], change: Region, taken: Edges, others: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Join the loops of one slice into one. Return it, and the flat quadrilaterals that run along the loops.

    A bridge is the saddle of a split or a merger. It is short, and lies in ``change``, where the slices differ.
    It keeps away from ``others``, the other slice's bridges, and has no edge in ``taken``, to which it adds its own.
    """
    joined, rest, quads = loops[0], list(loops[1:]), []
    while rest:
        choices = _quadrilaterals(points, joined, rest)
        for quad in choices[np.argsort(_bridge_costs(points, choices, change, others), kind="stable")]:
            a, b, c, d = quad.tolist()
            new = {frozenset(edge) for edge in ((b, c), (d, a), (a, c))}
            if not new & taken:
                break
        else:
            raise RuntimeError("The rings of a slice have too few vertices to be joined.")
        taken |= new
        loop = rest.pop(next(i for i, loop in enumerate(rest) if c in loop))
        joined = np.r_[_starting_at(joined, b), _starting_at(loop, d)]
        quads.append(quad)
    return joined, quads


def _quadrilaterals(points: np.ndarray, loop: np.ndarray, rest: list[np.ndarray]) -> np.ndarray:
    """Rows of an edge of the loop and a nearby edge of another."""
    own = np.c_[loop, np.roll(loop, -1)]
    foreign = np.vstack([np.c_[other, np.roll(other, -1)] for other in rest])
    gaps = np.linalg.norm(points[own].mean(axis=1)[:, None] - points[foreign].mean(axis=1), axis=2)
    nearest = np.argsort(gaps, axis=1, kind="stable")[:, :BRIDGE_CHOICES]
    return np.c_[np.repeat(own, nearest.shape[1], axis=0), foreign[nearest.ravel()]]


def _bridge_costs(points: np.ndarray, quads: np.ndarray, change: Region, others: list[np.ndarray]) -> np.ndarray:
    a, b, c, d = points[quads.T]
    lengths = np.linalg.norm(c - b, axis=1) + np.linalg.norm(a - d, axis=1)
    middles = shapely.points((a + b + c + d) / 4)
    costs = lengths + ASTRAY_WEIGHT * np.nan_to_num(shapely.distance(change, middles))
    costs += CLASH_COST * (cross(b - a, c - a) * cross(c - a, d - a) < 0)  # Its two triangles would overlap.
    # A ring that breaks in two is cut at one gap, so its halves must be joined at the other.
    for other in others:
        outline = shapely.linestrings(points[other])
        costs += CLASH_COST * (shapely.distance(outline, middles) < (lengths + outline.length) / 2)
    return costs


def _starting_at(loop: np.ndarray, vertex: int) -> np.ndarray:
    return np.roll(loop, -int(np.flatnonzero(loop == vertex)[0]))


def band(points: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The faces between two loops, with the shortest rungs once drift and growth are taken out."""
    shape = enclosed(points, [lower])
    motion = align(shape, enclosed(points, [upper]))
    inverse = np.linalg.inv(round_frame(shape)[1])
    below, above = points[lower] @ inverse, motion(points[upper]) @ inverse
    lengths = np.linalg.norm(below[:, None] - above, axis=2)

    # The nearest pair of all might be on opposite sides of a thin shape, whereas extreme points face the same way.
    # Even they may be on opposite sides of a slit, so several are tried as the first rung.
    angles = np.linspace(0, 2 * np.pi, START_DIRECTIONS, endpoint=False)
    trials = []
    for direction in np.c_[np.cos(angles), np.sin(angles)]:
        rows = ((below @ direction).argmax() + np.arange(len(lower) + 1)) % len(lower)
        columns = ((above @ direction).argmax() + np.arange(len(upper) + 1)) % len(upper)
        trials.append((_path_costs(lengths[np.ix_(rows, columns)]), rows, columns))
    totals, rows, columns = min(trials, key=lambda trial: trial[0][-1, -1])

    i, j = _cheapest_path(totals).T
    feet, tops = lower[rows[i]], upper[columns[j]]
    return np.c_[feet[:-1], np.where(np.diff(i) > 0, feet[1:], tops[1:]), tops[:-1]]


def _path_costs(lengths: np.ndarray) -> np.ndarray:
    """The cost of the cheapest way from the first cell to each, by steps down and to the right."""
    n, m = lengths.shape[0] - 1, lengths.shape[1] - 1
    # The last row and column repeat the first. A way through both copies of a cell would use one rung twice.
    costs, barred = lengths.copy(), (n + m) * lengths.max() + 1
    costs[n // 2 + 1 :, 0] = costs[: n // 2 + 1, m] = costs[0, m // 2 + 1 :] = costs[n, : m // 2 + 1] = barred
    totals = costs.cumsum(axis=1)
    for i in range(1, n + 1):
        totals[i] += np.minimum.accumulate(totals[i - 1] + costs[i] - totals[i])
    return totals


def _cheapest_path(totals: np.ndarray) -> np.ndarray:
    """The cells of the cheapest way from the first to the last."""
    path = [(totals.shape[0] - 1, totals.shape[1] - 1)]
    for _ in range(sum(path[0])):
        i, j = path[-1]
        from_above = j == 0 or (i > 0 and totals[i - 1, j] <= totals[i, j - 1])
        path.append((i - 1, j) if from_above else (i, j - 1))
    return np.array(path[::-1])
