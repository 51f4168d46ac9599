"""The judge's search for holes: it walks to wherever a margin seems to have a minimum inside the region."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay

from judges.survey import Survey

ROUNDS = 8
FITTED = 12  # states in each fit
MOST_SUSPECTS = 6  # in each round
STENCIL = np.array([(0, 0), *((np.cos(angle), np.sin(angle)) for angle in np.arange(7) * 2 * np.pi / 7)])


def seek_holes(survey: Survey, centres: np.ndarray) -> None:
    """Close in on the minima around some rows of the survey's states. A hole blocks a walk, and so becomes a hit."""
    outline = survey.outline
    for _ in range(ROUNDS if survey.limits.labels else 0):
        if len(survey.places) < FITTED or not len(centres):
            break
        minima, radii = _suspects(survey, centres)
        targets = (minima[:, None] + radii[:, None, None] * STENCIL) @ np.linalg.inv(outline.whitening)
        inside = outline.depth(targets.reshape(-1, 2)).reshape(targets.shape[:2]) > outline.tolerance
        rows = np.full(inside.shape, -1)
        rows[inside] = survey.reach(targets[inside])
        centres = rows[rows[:, 0] >= 0, 0]


def _suspects(survey: Survey, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whitened places at which a margin may be negative, and for each a radius within which its minimum should be.

    Around each centre, every margin is fitted by c + g·u + u·Hu/2, which is least at u = -inverse(H) g.
    """
    outline, places = survey.outline, survey.places @ survey.outline.whitening
    # The nearest states could all lie on the rim, so the fit takes those that surround the centre as well.
    first, neighbours = Delaunay(places, qhull_options="QJ").vertex_neighbor_vertices
    margins, found = survey.limits.margins_at(survey.states.voltage), []
    for centre, nearest in zip(centres, survey.nearest(survey.places[centres], FITTED), strict=True):
        near = np.union1d(nearest, neighbours[first[centre] : first[centre + 1]])
        offsets = places[near] - places[centre]
        radius = np.hypot(*offsets.T).max()
        x, y = offsets.T / radius
        terms = np.column_stack([np.ones(len(x)), x, y, x * x / 2, x * y, y * y / 2])
        c, gx, gy, hxx, hxy, hyy = fit = np.linalg.lstsq(terms, margins[near], rcond=None)[0]
        determinant = hxx * hyy - hxy**2
        with np.errstate(all="ignore"):
            ux, uy = (hxy * gy - hyy * gx) / determinant, (hxy * gx - hxx * gy) / determinant
            least = c + (gx * ux + gy * uy) / 2
        is_bowl = (determinant > 0) & (hxx > 0) & (np.hypot(ux, uy) < 1)
        # The fit is trusted up to a multiple of its misfit, and to a tenth of the margin's change around here.
        doubt = 3 * np.abs(terms @ fit - margins[near]).max(axis=0) + np.ptp(margins[near], axis=0) / 10
        for k in np.flatnonzero(is_bowl & (least < doubt)):
            found.append((np.hypot(ux[k], uy[k]), places[centre] + radius * np.array([ux[k], uy[k]]), radius / 4))

    minima, radii = np.empty((0, 2)), np.empty(0)
    for _, place, radius in sorted(found, key=lambda suspect: suspect[0]):
        is_new = len(radii) < MOST_SUSPECTS and (np.hypot(*(minima - place).T) > radii).all()
        if is_new and outline.depth(np.linalg.solve(outline.whitening.T, place)[None])[0] > outline.tolerance:
            minima, radii = np.vstack([minima, place]), np.append(radii, radius)
    return minima, radii
