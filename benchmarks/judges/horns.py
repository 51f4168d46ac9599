"""The way along a thin, curved horn, which no straight walk follows."""

from __future__ import annotations

import numpy as np

from judges.survey import Survey

MOST_ADVANCES = 40
WIDEST = 3  # tolerances; how far to each side a crawl looks for a wall
FINE_PRECISION = 1e-7  # of the tolerance; a horn's width falls with the square of the distance to its tip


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
