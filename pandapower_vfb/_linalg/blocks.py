"""Block-diagonal matrices, factored block by block."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from pandapower_vfb._linalg.lu import Factors, LinearSystem


def consecutive(lengths: Sequence[int]) -> list[slice]:
    """Slices of these lengths, one after the other."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


class BlockDiagonal:
    """Several systems as one, with the interface of `LinearSystem`. Its values are theirs, joined in order."""

    def __init__(self, systems: Sequence[LinearSystem]) -> None:
        self.systems, self.work = [system.separate() for system in systems], systems[0].work
        self.rows = consecutive([system.size for system in systems])
        self.size = self.rows[-1].stop
        self._entries = consecutive([system.entries for system in systems])

    def factor(self, values: np.ndarray) -> BlockFactors:
        return BlockFactors([system.factor(own) for system, own in self._split(values)], self.rows)

    def transposed_product(self, values: np.ndarray, vector: np.ndarray) -> np.ndarray:
        blocks = zip(self._split(values), self.rows, strict=True)
        return np.concatenate([system.transposed_product(own, vector[rows]) for (system, own), rows in blocks])

    def matrix(self, values: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array(sparse.block_diag([system.matrix(own) for system, own in self._split(values)]))

    def _split(self, values: np.ndarray) -> list[tuple[LinearSystem, np.ndarray]]:
        return [(system, values[entries]) for system, entries in zip(self.systems, self._entries, strict=True)]


class BlockFactors:
    def __init__(self, factors: Sequence[Factors], rows: Sequence[slice]) -> None:
        self._blocks = list(zip(factors, rows, strict=True))

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([factors.solve(rows[..., own]) for factors, own in self._blocks], axis=-1)

    def solve_transposed(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([factors.solve_transposed(rows[..., own]) for factors, own in self._blocks], axis=-1)

    def determinant_sign(self) -> int:
        return math.prod(factors.determinant_sign() for factors, _ in self._blocks)
