"""Sparse rows of equal length, which are cheap to pick from and to evaluate one at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

FEWEST_FOR_MATRIX = 8192  # products; fewer do not repay making a sparse matrix


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Row r is the sum over w of ``values[w, r]`` at ``columns[w, r]``. Short rows are padded with zero values."""

    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def diagonal(cls, values: np.ndarray) -> SparseRows:
        return cls(np.arange(len(values))[None], values[None])

    def __len__(self) -> int:
        return self.columns.shape[1]

    def __getitem__(self, rows: Any) -> SparseRows:
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return SparseRows(self.columns[:, rows], self.values[:, rows])

    def scaled(self, factors: np.ndarray) -> SparseRows:
        return SparseRows(self.columns, self.values * factors)

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        """The product with one vector, or with each row of an array."""
        if vectors.ndim == 2 and len(vectors) > 4 and len(vectors) * self.values.size >= FEWEST_FOR_MATRIX:
            return (self.matrix @ vectors.T[: self.matrix.shape[1]]).T
        return (self.values * vectors.take(self.columns, -1)).sum(axis=-2)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """It ends with the last column that is used."""
        pointers = np.arange(len(self) + 1) * len(self.columns)
        shape = len(self), self.columns.max() + 1
        return sparse.csr_array((self.values.T.ravel(), self.columns.T.ravel(), pointers), shape)
