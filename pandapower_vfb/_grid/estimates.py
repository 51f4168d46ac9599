"""Rough responses of a grid, from its branches' admittances alone. They give scales and signs, and no results."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pandapower_vfb._grid.guesses import Laplacian
from pandapower_vfb._grid.model import Grid

BLOCK = 128


def vm_responses(grid: Grid, feeds: np.ndarray) -> np.ndarray:
    """How the magnitudes move when the nodes are fed reactive power. ``feeds`` may have a row for each case."""
    weights, is_given = np.abs(grid.susceptance), grid.is_controlled | grid.is_dead
    return Laplacian(grid).solve(weights, 0 * weights, is_given, np.zeros(grid.size), feeds)


def va_responses(grid: Grid, feeds: np.ndarray) -> np.ndarray:
    """How the angles move when the nodes are fed active power."""
    weights, is_given = np.abs(grid.susceptance), grid.is_reference | grid.is_dead
    return Laplacian(grid).solve(weights, 0 * weights, is_given, np.zeros(grid.size), feeds)


def own_impedances(grid: Grid, nodes: np.ndarray) -> np.ndarray:
    """For each of these nodes, by how much its voltage magnitude moves for one p.u. that is fed there."""

    def blocks() -> Iterator[np.ndarray]:
        for first in range(0, len(nodes), BLOCK):
            is_fed = nodes[first : first + BLOCK, None] == np.arange(grid.size)
            yield vm_responses(grid, is_fed.astype(float))[is_fed]

    return np.concatenate(list(blocks()))


def across(grid: Grid, branch: int) -> tuple[float, float]:
    """The angle across a branch, and the grid's reactance between its ends, in a DC power flow without it."""
    (start, end), weights = grid.ends[:, branch], grid.susceptance.copy()
    feeds = np.array([(grid.generation - grid.demand).real, np.zeros(grid.size), np.zeros(grid.size)])
    feeds[1, [start, end]], weights[branch] = (1.0, -1.0), 0.0
    angles = Laplacian(grid).solve(weights, np.angle(grid.ratio), grid.is_reference | grid.is_dead, grid.va, feeds)
    loaded, probed, idle = angles[:, start] - angles[:, end]
    return float(loaded), float(probed - idle)
