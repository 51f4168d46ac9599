"""Ways to places that no straight walk from nearby reaches: round the tips of inner folds, and along thin horns."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay

from judges.survey import Survey

MOST_WAVES = 40
MOST_ADVANCES = 40
WIDEST = 3  # tolerances; how far to each side a crawl looks for a wall
FINE_PRECISION = 1e-7  # of the tolerance; a horn's width falls with the square of the distance to its tip


def flood(survey: Survey, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walk from each solution at a node to all neighbouring nodes, until no new solution turns up.

    Behind a cusp the sheet covers the plane twice, and this finds the second layer. Gives the solutions as rows of
    the states, and the node of each.
    """
    first, neighbours = Delaunay(nodes @ survey.outline.whitening, qhull_options="QJ").vertex_neighbor_vertices
    at, rows, seen = np.arange(len(nodes)), survey.reach(nodes), {}
    for _ in range(MOST_WAVES):
        rows, unique = np.unique(rows, return_index=True)
        is_new = ~np.isin(rows, [-1, *seen])
        if not is_new.any():
            break
        at, rows = at[unique[is_new]], rows[is_new]
        seen.update(zip(rows.tolist(), at.tolist(), strict=True))
        sources = np.repeat(rows, first[at + 1] - first[at])
        at = np.concatenate([neighbours[first[node] : first[node + 1]] for node in at])
        rows = survey.walk(sources, nodes[at])[0]
    return np.array(list(seen), int), np.array(list(seen.values()), int)


def follow_outline(survey: Survey, inner: np.ndarray, rows: np.ndarray) -> None:
    """Go on in both directions from where the walk along the outline was blocked, as in a neck between two folds.

    `inner` has a place inside each sample, and `rows` the state there, or -1.
    """
    samples, rows = survey.outline.samples, rows.copy()
    # The back of a slit belongs to another layer than its front.
    on_slit = survey.outline.on_slit
    for onward in (np.argsort(samples.previous), samples.previous):
        for last in np.flatnonzero((rows >= 0) & (rows[onward] < 0)):
            row, sample = rows[last, None], onward[last]
            for _ in range(len(rows)):
                if rows[sample] >= 0 or on_slit[sample]:
                    break
                arrival = survey.walk(row, inner[sample, None])[0]
                if arrival[0] < 0:
                    row = crawl(survey, row, sample)
                    if (
                        np.hypot(*(survey.places[row[0]] - samples.place[sample]))
                        > 2 * WIDEST * survey.outline.tolerance
                    ):
                        break
                    arrival = survey.walk(row, inner[sample, None])[0]
                rows[sample], row, sample = arrival[0], arrival if arrival[0] >= 0 else row, onward[sample]


def crawl(survey: Survey, row: np.ndarray, sample: int) -> np.ndarray:
    """From a state, follow the middle of a thin, curved part along a sample's edge until abreast of the sample.

    The first state and the last are rows of the survey's states, each in an array.
    """
    outline, tolerance, previous = survey.outline, survey.outline.tolerance, None
    goal, edge = outline.samples.place[sample], outline.samples.edge[sample]
    along = outline.ends[edge] - outline.starts[edge]
    along /= np.hypot(*along)
    for _ in range(MOST_ADVANCES):
        row = _centre(survey, row, WIDEST * tolerance * along[::-1] * (1, -1))
        here = survey.places[row[0]]
        if previous is not None and (here != previous).any():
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
