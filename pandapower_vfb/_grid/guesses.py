"""First guesses from linear models of the grid."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._kernel.lu import Factors, Pattern, Singular
from pandapower_vfb._kernel.ordering import FREE, pattern_of


def linear_guesses(equations: Equations, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The z of the grid without load, and the same with the angles of a DC power flow.

    Magnitudes are spread from the set-points through the branches and their ratios. Flat ones would put a false
    voltage across a short branch, from where Newton's method can leap to a low-voltage solution.
    """
    layout, flat = equations.layout, equations.flat(place)
    grid = equations.grid.shifted(equations.directions.along(place))
    power = (grid.generation - grid.demand - grid.shunts.dot(np.exp(1j * grid.va)).conj() * np.exp(1j * grid.va)).real
    if grid.slack_weight.any():
        surplus, weight = (np.bincount(grid.islands, part)[grid.islands] for part in (power, grid.slack_weight))
        power -= grid.slack_weight * surplus / np.where(weight != 0, weight, 1.0)
    laplacian, idle = Laplacian(grid, equations.system.pattern), np.zeros(grid.size)
    unloaded, loaded = flat.copy(), flat.copy()
    unloaded[layout.va], loaded[layout.va] = laplacian.solve(
        grid.susceptance, np.angle(grid.ratio), equations.is_given[layout.va], grid.va, np.array([idle, power])
    )
    logarithms = np.log(np.abs(grid.ratio)), np.log(flat[layout.vm])
    vm = laplacian.solve(np.abs(grid.susceptance), logarithms[0], equations.is_given[layout.vm], logarithms[1], idle)
    unloaded[layout.vm] = loaded[layout.vm] = np.exp(vm)
    return equations.pinned(unloaded), equations.pinned(loaded)


class Laplacian:
    """Solves for potentials x, where each branch carries ``weight * (x_from - x_to - offset)``."""

    def __init__(self, grid: Grid, pattern: Pattern | None = None) -> None:
        """A Jacobian's ``pattern`` saves ordering the nodes anew: the potentials then stand for its first unknowns."""
        (start, end), self._ends = grid.ends, grid.ends
        self._rows, columns = np.concatenate([start, start, end, end]), np.concatenate([start, end, start, end])
        self._pattern = pattern or pattern_of(2 * np.arange(grid.size), start, end, np.full(grid.size, FREE))
        every = np.arange(len(self._pattern.lanes))
        self._places = self._pattern.places(np.append(self._rows, every), np.append(columns, every))

    def solve(
        self, weights: np.ndarray, offsets: np.ndarray, is_given: np.ndarray, values: np.ndarray, feeds: np.ndarray
    ) -> np.ndarray:
        """The potentials x for these ``feeds`` into the nodes, which may have a row for each of several cases."""
        terms = np.where(is_given[self._rows], 0.0, np.concatenate([weights, -weights, -weights, weights]))
        leaving, arriving = (np.bincount(nodes, weights * offsets, len(values)) for nodes in self._ends)
        count, padding = len(values), len(self._pattern.lanes) - len(values)
        entries = np.bincount(self._places, np.concatenate([terms, is_given, np.ones(padding)]), self._pattern.length)
        wanted = np.zeros((*feeds.shape[:-1], count + padding))
        wanted[..., :count] = np.where(is_given, values, feeds + leaving - arriving)
        try:
            return Factors.of(self._pattern, entries).solve(wanted)[..., :count]
        except Singular:
            return values + 0 * feeds  # flat values will have to do
