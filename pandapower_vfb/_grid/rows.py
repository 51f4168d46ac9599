"""Sparse rows of equal length, which are cheap to pick from and to evaluate one at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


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
        return (self.values * vectors.take(self.columns, -1)).sum(axis=-2)
