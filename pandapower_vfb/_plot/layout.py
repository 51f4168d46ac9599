"""Where a map puts each bus and each branch: by the net's geodata, or else by a generated layout."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, shortest_path

from pandapower_vfb._adapter.sketch import Sketch, points_in
from pandapower_vfb._results.geography import looks_like_degrees

LARGEST_RELAXED = 1000  # buses; a larger grid stays a tree
RELAXING_STEPS = 100


class MapLayout:
    def __init__(self, sketch: Sketch) -> None:
        self.sketch, links = sketch, sketch.links
        self.ends = np.array([sketch.buses.index.get_indexer(links[end]) for end in ("from_bus", "to_bus")])
        self.xy = sketch.places.copy()
        known = self.xy[~np.isnan(self.xy).any(axis=1)]
        self.is_generated = len(np.unique(known, axis=0)) < 2 or 2 * len(known) < len(self.xy)
        if self.is_generated:
            self.xy = _generated(self.ends[:, links["closed"].to_numpy(bool)], sketch.buses["is_slack"].to_numpy(bool))
        else:
            self._place_the_rest()

    @property
    def aspect(self) -> float:
        """The length of a unit of y over that of x."""
        latitude = self.xy[:, 1].mean()
        is_in_degrees = not self.is_generated and abs(latitude) < 85 and looks_like_degrees(self.sketch)
        return 1 / np.cos(np.radians(latitude)) if is_in_degrees else 1.0

    def place(self, buses: Any) -> np.ndarray:
        return self.xy[self.sketch.buses.index.get_indexer(buses)]

    def paths(self, rows: np.ndarray) -> list[np.ndarray]:
        """The path of each of these rows of the sketch's links: its geodata, or else a straight line."""
        geo = self.sketch.links["geo"].to_numpy()
        routes = (points_in(None if self.is_generated else geo[row]) for row in rows)
        return [
            route if len(route) > 1 else self.xy[self.ends[:, row]] for row, route in zip(rows, routes, strict=True)
        ]

    def paths_of(self, element: Any, index: Any) -> list[np.ndarray]:
        elements, indices = (self.sketch.links[name].to_numpy() for name in ("element", "element_index"))
        rows = np.flatnonzero(indices == index)
        return self.paths(rows[elements[rows] == element])

    def _place_the_rest(self) -> None:
        """A bus without geodata joins a neighbour that has some, or else the middle."""
        start, end = np.hstack([self.ends, self.ends[::-1]])
        while (can_move := np.isnan(self.xy[start]).any(axis=1) & ~np.isnan(self.xy[end]).any(axis=1)).any():
            self.xy[start[can_move]] = self.xy[end[can_move]]
        self.xy[np.isnan(self.xy).any(axis=1)] = np.nanmean(self.xy, axis=0)


def _generated(ends: np.ndarray, is_slack: np.ndarray) -> np.ndarray:
    """A tree that fans out from the slacks. A small grid then relaxes until distances are those along the grid."""
    count = len(is_slack)
    islands = connected_components(_graph(ends, count), directed=False)[1]
    slacks_first = np.argsort(~is_slack, kind="stable")
    roots = slacks_first[np.unique(islands[slacks_first], return_index=True)[1]]
    graph = _graph(np.hstack([ends, [np.full(len(roots), count), roots]]), count + 1)
    order, parents = breadth_first_order(graph, count, directed=False)
    leaves, depths, firsts, taken = np.zeros((4, count + 1))
    for node in order[:0:-1].tolist():
        leaves[node] = max(leaves[node], 1)
        leaves[parents[node]] += leaves[node]
    for node, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        depths[node], firsts[node] = depths[parent] + 1, firsts[parent] + taken[parent]
        taken[parent] += leaves[node]
    places = (depths - (len(roots) == 1)) * np.exp(2j * np.pi * (firsts + leaves / 2) / leaves[count])
    if count <= LARGEST_RELAXED:
        places = _relaxed(places, shortest_path(graph, directed=False, unweighted=True))
    return np.column_stack([places.real, places.imag])[:count]


def _graph(ends: np.ndarray, count: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(ends.shape[1]), ends), (count, count))


def _relaxed(places: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Stress majorization, with places as complex numbers."""
    np.fill_diagonal(distances, np.inf)
    weights = distances**-2.0
    solver = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(places))
    places = places + 0.1 * np.exp(1j * np.arange(len(places)) ** 2)  # or a straight chain would stay straight
    for _ in range(RELAXING_STEPS):
        gaps = places[:, None] - places
        pulls = (gaps / (np.maximum(np.abs(gaps), 1e-9) * distances)).sum(axis=1)
        places = solver @ pulls.real + 1j * (solver @ pulls.imag)
    return places
