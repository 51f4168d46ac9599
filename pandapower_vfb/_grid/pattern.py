"""Where each derivative stands in J."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._linalg.lu import LinearSystem, Work


class Pattern:
    """All that depends on the grid's structure alone, so that scenarios and slices can share it.

    An unknown that is *given* has the equation ``unknown - value = 0`` in place of its own. The power balance that it
    displaces may live on in the row of a device. What is always given and never moves has no other entry in its column.
    """

    def __init__(self, grid: Grid, moves_given: np.ndarray, work: Work) -> None:
        """``moves_given`` tells for each magnitude and then each input whether a parameter moves it."""
        layout = self.layout = Layout(grid)
        self.nodes, self.size = layout.nodes, layout.size
        self._key = self.is_given, entry_rows, entry_columns = _structure(grid, layout)
        self.device_rows = np.full(self.size, -1)
        """For each power balance, the row of the device that includes it, or -1."""
        for device in grid.devices:
            if len(balances := device.balances(layout)):
                self.device_rows[balances] = layout.indices(device.name)
        self._lay_out_admittances(grid)
        self._lay_out_jacobian(moves_given, entry_rows, entry_columns, work)
        self.metric = self._metric(grid)

    def fits(self, grid: Grid) -> bool:
        """Whether a variant of the grid, with the same branches and devices, has the same structure."""
        return all(map(np.array_equal, self._key, _structure(grid, self.layout)))

    def admittance_matrix(self, grid: Grid) -> sparse.csr_array:
        terms = np.concatenate([grid.currents.values, grid.shunts.values, np.zeros(self.nodes)], axis=None)
        values = np.bincount(self._slots, terms.real) + 1j * np.bincount(self._slots, terms.imag)
        return _compressed_rows(values, self.y_columns, self._y_pointers)

    def sources(self, is_given: np.ndarray) -> np.ndarray:
        """For each value of J, its place among the network's derivatives.

        These are dS/dva and then dS/dvm for each entry of Y, as pairs of real numbers, followed by 0 and 1.
        """
        return np.where(is_given[self.rows], self._zero + self._is_diagonal, self._sources)

    def rows_of(self, equations: np.ndarray, is_given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of F in which terms of these equations appear, and for each the term's position in the list."""
        rows = np.concatenate([equations, self.device_rows[equations]])
        kept = np.flatnonzero((rows >= 0) & ~is_given[rows])
        return rows[kept], kept % max(len(equations), 1)

    def _lay_out_admittances(self, grid: Grid) -> None:
        n, every = self.nodes, np.arange(self.nodes)
        keys = grid.ends.ravel() * n + grid.currents.columns, every * n + grid.shunts.columns, every * (n + 1)
        entries, self._slots = np.unique(np.concatenate(keys, axis=None), return_inverse=True)
        self.y_rows, self.y_columns = np.divmod(entries, n)
        self._y_pointers = np.searchsorted(self.y_rows, np.arange(n + 1))
        self.y_diagonal = self._slots[-n:]

    def _lay_out_jacobian(
        self, moves_given: np.ndarray, entry_rows: np.ndarray, entry_columns: np.ndarray, work: Work
    ) -> None:
        n, count, size = self.nodes, len(self.y_rows), self.size
        is_constant = self.is_given.copy()
        is_constant[n : n + len(moves_given)] &= ~moves_given
        own_rows = np.where(self.is_given, -1, np.arange(size))
        blocks = []
        for rows_by_balance in (own_rows, self.device_rows)[: 1 + (self.device_rows >= 0).any()]:
            for part in (0, 1):
                rows = rows_by_balance[part * n + self.y_rows]
                for by_vm in (0, 1):
                    columns = by_vm * n + self.y_columns
                    kept = np.flatnonzero((rows >= 0) & ~is_constant[columns])
                    # One is added, so that entries without a source can be summed in as zeros.
                    blocks.append((rows[kept], columns[kept], 1 + 2 * (by_vm * count + kept) + part))
        rows, picks = self.rows_of(entry_rows, self.is_given)
        kept = ~is_constant[entry_columns[picks]]
        rows, self.device_picks = rows[kept], picks[kept]
        columns, every = entry_columns[self.device_picks], np.arange(size)
        blocks += [(rows, columns, 0 * rows), (every, every, 0 * every)]
        all_rows, all_columns, sources = (np.concatenate(part) for part in zip(*blocks, strict=True))
        matrix = sparse.csc_array((sources, (all_rows, all_columns)), shape=(size, size))
        self.system = LinearSystem(matrix.indptr, matrix.indices, work)
        source, all_columns = self.system.source, np.repeat(every, np.diff(matrix.indptr))
        self._zero, self.rows, slots = 4 * count, matrix.indices[source], np.empty(len(source), int)
        self._sources = np.where(matrix.data > 0, matrix.data - 1, self._zero)[source]
        self._is_diagonal, slots[source] = self.rows == all_columns[source], np.arange(len(source))
        self.device_slots = slots[np.searchsorted(all_columns * size + matrix.indices, columns * size + rows)]
        """The devices' derivative number ``device_picks[i]`` is added to value ``device_slots[i]`` of J."""

    def _metric(self, grid: Grid) -> sparse.csr_array:
        """Magnitudes, angles across branches, and what devices weigh: an area that only rotates has not moved."""
        values = np.full(len(self.y_rows), -1.0)
        values[self.y_diagonal] = np.diff(self._y_pointers) - 1
        weights = [np.ones(self.nodes), np.zeros(len(grid.inputs))]
        weights += [np.broadcast_to(device.weights, len(device)) ** 2 for device in grid.devices]
        diagonal = np.concatenate(weights)
        columns = np.concatenate([self.y_columns, self.nodes + np.flatnonzero(diagonal)])
        pointers = np.concatenate([self._y_pointers, len(values) + np.cumsum(diagonal != 0)])
        values = np.concatenate([values, diagonal[diagonal != 0]])
        return _compressed_rows(values, columns, pointers)


def _compressed_rows(values: np.ndarray, columns: np.ndarray, pointers: np.ndarray) -> sparse.csr_array:
    """A square matrix. Short indices make its products faster."""
    return sparse.csr_array((values, columns.astype(np.int32), pointers.astype(np.int32)), (len(pointers) - 1,) * 2)


def _structure(grid: Grid, layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which unknowns are always given, and the equations and columns of the devices' derivatives."""
    is_given = np.zeros(layout.size, bool)
    is_given[layout.va], is_given[layout.vm] = grid.is_reference, grid.is_controlled & ~grid.can_yield
    is_given[layout.inputs] = True
    entries = [np.zeros((2, 0), int), *(device.on(grid).entries(layout) for device in grid.devices)]
    rows, columns = np.concatenate(entries, axis=1)
    return is_given, rows, columns
