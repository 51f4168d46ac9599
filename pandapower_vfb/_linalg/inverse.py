"""One matrix's inverse, applied to many vectors at once."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_vfb._linalg.lu import Factors, LinearSystem, Work

LARGEST_DENSE = 500  # unknowns
MOST_FILLING = 48  # dense entries for each sparse one; up to here, a dense product beats sparse substitution
FEWEST_FOR_DENSE = 32  # vectors; fewer do not repay the inversion


class Inverse:
    """Sparse factors, and for a small matrix its dense inverse as well. Any use may raise ``Singular``."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self._transposed: np.ndarray | None = None

    @classmethod
    def of_conjugate(cls, matrix: sparse.csr_array, work: Work) -> Inverse:
        """Solves Ax = conj(b), for complex vectors that are viewed as pairs of real numbers."""
        entries = matrix.tocoo()
        real, imaginary = entries.data.real, entries.data.imag
        rows, columns = 2 * entries.row + np.array([[0], [0], [1], [1]]), 2 * entries.col + np.array([[0], [1]] * 2)
        values = np.concatenate([real, -imaginary, -imaginary, -real])
        pairs = sparse.csc_array((values, (rows.ravel(), columns.ravel())), (2 * matrix.shape[0],) * 2)
        system = LinearSystem(pairs.indptr, pairs.indices, work)
        return cls(system.factor(pairs.data[system.source]))

    def times(self, rows: np.ndarray) -> np.ndarray:
        """The x of Ax = b for each row b."""
        size = rows.shape[1]
        is_small = size <= LARGEST_DENSE and size**2 <= MOST_FILLING * self.factors.system.entries
        if self._transposed is None and is_small and len(rows) >= FEWEST_FOR_DENSE:
            self._transposed = self.factors.solve(np.eye(size))
        if self._transposed is not None:
            return rows @ self._transposed
        return self.factors.solve(rows)

    def checked(self) -> Inverse:
        """Factored now, so that a singular matrix shows here and no later vector is taken for a sign of one."""
        self.factors.solve(np.ones(self.factors.system.size))
        return self
