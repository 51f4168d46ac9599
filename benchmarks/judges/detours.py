"""Ways to places that no straight walk from nearby reaches: round the tips of inner folds, and along thin horns."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay

from judges.survey import Survey

MOST_WAVES = 40
MOST_ADVANCES = 40
FINE_PRECISION = 1e-7  # of the tolerance; a horn's width falls with the square of the distance to its tip


def flood(survey: Survey, nodes: np.ndarray) -> None:
    """Walk from each solution at a node to all neighbouring nodes, until no new solution turns up.

    Behind a cusp the sheet covers the plane twice, and this finds the second layer.
    """
    first, neighbours = Delaunay(nodes @ survey.outline.whitening, qhull_options="QJ").vertex_neighbor_vertices
    at, rows, seen = np.arange(len(nodes)), survey.reach(nodes), [-1]
    for _ in range(MOST_WAVES):
        rows, unique = np.unique(rows, return_index=True)
        is_new = ~np.isin(rows, seen)
        if not is_new.any():
            break
        at, rows = at[unique[is_new]], rows[is_new]
        seen += rows.tolist()
        sources = np.repeat(rows, first[at + 1] - first[at])
        at = np.concatenate([neighbours[first[node] : first[node + 1]] for node in at])
        rows = survey.walk(sources, nodes[at])[0]


def crawl(survey: Survey, goal: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Follow the middle of a thin, curved part that runs `along` a direction near the goal, until abreast of the goal.

    Gives the last state's row, in an array.
    """
    tolerance, row = survey.outline.tolerance, np.hypot(*(survey.places - goal).T).argmin(keepdims=True)
    previous = None
    for _ in range(MOST_ADVANCES):
        row = _centre(survey, row, 3 * tolerance * along[::-1] * (1, -1))
        here = survey.places[row[0]]
        if previous is not None:
            along = (here - previous) / np.hypot(*(here - previous))
        previous, ahead = here, (goal - here) @ along
        if abs(ahead) < tolerance / 20:
            break
        arrival, hit = survey.walk(row, here[None] + ahead * along, FINE_PRECISION)
        if hit[0] >= 0:
            arrival = survey.walk(row, here + 0.8 * (survey.hits[hit] - here), FINE_PRECISION)[0]
        if arrival[0] < 0 or np.hypot(*(survey.places[arrival[0]] - here)) < tolerance / 100:
            break
        row = arrival
    return row


def _centre(survey: Survey, row: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Move half way between the walls on both sides."""
    walls = survey.places[row] + [across, -across]
    hits = survey.walk(row.repeat(2), walls, FINE_PRECISION)[1]
    walls[hits >= 0] = survey.hits[hits[hits >= 0]]
    middle = survey.walk(row, walls.mean(axis=0, keepdims=True), FINE_PRECISION)[0]
    return middle if middle[0] >= 0 else row
