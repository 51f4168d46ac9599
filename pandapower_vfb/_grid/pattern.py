"""Where each unknown stands in z, and where each derivative stands in J."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.model import Grid
from pandapower_vfb._linalg.lu import LinearSystem, Work

LEAST_Q_RANGE = 1e-7  # p.u.; generators with a narrower range cannot hold a voltage


class Pattern:
    """All that depends on the grid's structure alone, so that outages and slices can share it.

    z holds every node's angle, every node's magnitude, the reactive power of each node with generator limits, each
    distributed slack, and the two coordinates. Each equation has the row of its unknown: active power that of the angle
    and reactive power that of the magnitude. An unknown that is given has the equation ``unknown - value = 0``.
    """

    def __init__(self, grid: Grid, moves_vm: np.ndarray, work: Work) -> None:
        n = self.nodes = grid.size
        self._key = _key(grid)
        has_limits = self._key[1]
        self.q_nodes = np.flatnonzero(has_limits)
        self.slack_nodes = np.unique(grid.slack_node[grid.slack_node >= 0])
        self.first_q, self.first_slack = 2 * n, 2 * n + len(self.q_nodes)
        self.size = self.first_slack + len(self.slack_nodes)
        self.slack_columns = self.first_slack + np.searchsorted(self.slack_nodes, grid.slack_node)
        self.is_given = np.zeros(self.size, bool)
        self.is_given[: 2 * n] = np.concatenate([grid.is_reference, grid.is_controlled & ~has_limits])
        self._lay_out_admittances(grid)
        self._lay_out_jacobian(grid, moves_vm, work)
        self.metric = self._metric(grid)

    def fits(self, grid: Grid) -> bool:
        """Whether a variant of the grid, with the same branches, has the same kinds of nodes."""
        return np.array_equal(self._key, _key(grid))

    def admittance_matrix(self, grid: Grid) -> sparse.csr_array:
        terms = np.concatenate([grid.admittances.ravel(), grid.shunt])
        values = np.bincount(self._slots, terms.real) + 1j * np.bincount(self._slots, terms.imag)
        return sparse.csr_array((values, self.y_columns, self._y_pointers), shape=(self.nodes, self.nodes))

    def sources(self, is_given: np.ndarray) -> np.ndarray:
        """For each value of J, its place among the derivatives. These are, as pairs of real numbers, dS/dva and dS/dvm
        for each entry of Y; then each node's slack weight; and then 0, 1 and -1."""
        return np.where(is_given[self._rows], self._zero + self._is_diagonal, self._sources)

    def _lay_out_admittances(self, grid: Grid) -> None:
        n, (start, end), every = self.nodes, grid.ends, np.arange(self.nodes)
        keys = np.concatenate([start, start, end, end, every]) * n + np.concatenate([start, end, start, end, every])
        entries, self._slots = np.unique(keys, return_inverse=True)
        self.y_rows, self.y_columns = np.divmod(entries, n)
        self._y_pointers = np.searchsorted(self.y_rows, np.arange(n + 1))
        self.y_diagonal = self._slots[-n:]

    def _lay_out_jacobian(self, grid: Grid, moves_vm: np.ndarray, work: Work) -> None:
        n, count, every = self.nodes, len(self.y_rows), np.arange(self.nodes)
        self._zero = 4 * count + n
        p_rows, q_rows = np.where(self.is_given[: 2 * n], -1, np.arange(2 * n)).reshape(2, n)
        p_rows[self.slack_nodes] = np.arange(self.first_slack, self.size)
        generator_rows = np.full(n, -1)
        generator_rows[self.q_nodes] = np.arange(self.first_q, self.first_slack)
        is_constant = self.is_given[: 2 * n] & ~np.concatenate([np.zeros(n, bool), moves_vm])
        va_columns, vm_columns = np.where(is_constant, -1, np.arange(2 * n)).reshape(2, n)
        blocks = [
            (rows[self.y_rows], columns[self.y_columns], first + part + 2 * np.arange(count))
            for rows, part in ((p_rows, 0), (q_rows, 1), (generator_rows, 1))[: 3 if len(self.q_nodes) else 2]
            for columns, first in ((va_columns, 0), (vm_columns, 2 * count))
        ]
        blocks.append((p_rows, np.where(grid.slack_weight != 0, self.slack_columns, -1), 4 * count + every))
        blocks.append((generator_rows, generator_rows, np.full(n, self._zero + 2)))
        given = np.flatnonzero(self.is_given)
        blocks.append((given, given, np.full(len(given), self._zero + 1)))
        rows, columns, sources = (np.concatenate(part) for part in zip(*blocks, strict=True))
        kept = (rows >= 0) & (columns >= 0)
        matrix = sparse.csc_array((sources[kept], (rows[kept], columns[kept])), shape=(self.size, self.size))
        self._rows, self._sources = matrix.indices, matrix.data
        self._is_diagonal = self._rows == np.repeat(np.arange(self.size), np.diff(matrix.indptr))
        self.system = LinearSystem(matrix.indptr, matrix.indices, work)

    def _metric(self, grid: Grid) -> sparse.csr_array:
        """Magnitudes, and angles across branches: a whole area that only rotates has not moved."""
        n = self.nodes
        values = np.concatenate([np.full(len(self.y_rows), -1.0), np.ones(n)])
        values[self.y_diagonal] = np.diff(self._y_pointers) - 1
        columns = np.concatenate([self.y_columns, n + np.arange(n)])
        rest = np.minimum(np.arange(1, self.size + 3 - n), n)
        pointers = np.concatenate([self._y_pointers, len(self.y_rows) + rest])
        return sparse.csr_array((values, columns, pointers), shape=(self.size + 2, self.size + 2))


def _key(grid: Grid) -> np.ndarray:
    has_limits = grid.is_controlled & ~grid.is_reference & (np.isfinite(grid.min_q) | np.isfinite(grid.max_q))
    return np.array([grid.is_controlled, has_limits, grid.is_reference, grid.slack_weight != 0])
