"""Factors of many matrices that share one sparsity pattern: dense and all at once if small, else one by one."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

MOST_DENSE_ROWS = 90


class DenseSolver:
    """Matrices are given as rows of values, one for each entry (row, column). Repeated entries are summed."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        self.size = size
        self._places, slots = np.unique(rows * size + columns, return_inverse=True)
        self._sum = _summing(slots)

    def factorize(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An array of factors, and the sign of each determinant, which is 0 for a singular matrix."""
        matrices = np.zeros((len(values), self.size**2))
        matrices[:, self._places] = (self._sum @ values.T).T
        matrices = matrices.reshape(-1, self.size, self.size)
        signs = np.nan_to_num(np.linalg.slogdet(matrices)[0])
        matrices[signs == 0] = np.eye(self.size)
        return np.linalg.inv(matrices), signs

    def solve(self, factors: np.ndarray, sides: np.ndarray) -> np.ndarray:
        return (factors @ sides[..., None])[..., 0]


class SparseSolver:
    """Like DenseSolver. The order of elimination is chosen once."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        dominant = sparse.csc_matrix((np.ones(len(rows)), (rows, columns))) + len(rows) * sparse.identity(size)
        self._rank = splu(dominant.tocsc(), "MMD_AT_PLUS_A").perm_c.astype(np.int64)
        self._order = np.argsort(self._rank)
        places, slots = np.unique(self._rank[columns] * size + self._rank[rows], return_inverse=True)
        self._sum = _summing(slots)
        self._matrix = sparse.csc_matrix((np.ones(len(places)), (places % size, places // size)))

    def factorize(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors, signs = np.full(len(values), None), np.zeros(len(values))
        for number, data in enumerate(np.ascontiguousarray((self._sum @ values.T).T)):
            self._matrix.data = data
            with suppress(RuntimeError):
                factors[number] = lu = splu(self._matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
                signs[number] = _parity(lu.perm_r[lu.perm_c]) * np.sign(lu.U.diagonal()).prod()
        return factors, np.nan_to_num(signs)

    def solve(self, factors: np.ndarray, sides: np.ndarray) -> np.ndarray:
        pairs = zip(factors, sides[:, self._order], strict=True)
        solutions = [side if lu is None else lu.solve(side) for lu, side in pairs]
        return np.reshape(solutions, sides.shape)[:, self._rank]


def solver_for(rows: np.ndarray, columns: np.ndarray, size: int) -> DenseSolver | SparseSolver:
    return (DenseSolver if size <= MOST_DENSE_ROWS else SparseSolver)(rows, columns, size)


def _summing(slots: np.ndarray) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(slots)), (slots, np.arange(len(slots)))))


def _parity(permutation: np.ndarray) -> int:
    """The sign of a permutation: a cycle of k entries takes k - 1 swaps."""
    moved = np.flatnonzero(permutation != np.arange(len(permutation)))
    successor, sign = dict(zip(moved.tolist(), permutation[moved].tolist(), strict=True)), 1
    while successor:
        first, entry = successor.popitem()
        while entry != first:
            entry, sign = successor.pop(entry), -sign
    return sign
