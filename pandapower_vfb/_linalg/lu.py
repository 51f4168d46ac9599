"""Sparse LU on a fixed pattern: KLU where it is installed, SuperLU elsewhere."""

from __future__ import annotations

import os
import weakref
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._linalg.klu_loader import load_klu
from pandapower_vfb._linalg.products import largest, times

nbklu = load_klu()

SOLVER_VARIABLE = "PP_VFB_LINEAR_SOLVER"
WORST_BACKWARD_ERROR = 1e-11
_NO_SCALING, _SCALING_BY_ROW_MAXIMA = -1, 2


class Singular(Exception):
    """The matrix has no usable factorization."""


@dataclass
class Work:
    """What a result has cost so far."""

    factorizations: int = 0
    newton_iterations: int = 0
    rejected_steps: int = 0

    def add(self, other: Work) -> None:
        self.factorizations += other.factorizations
        self.newton_iterations += other.newton_iterations
        self.rejected_steps += other.rejected_steps


def solver_name() -> str:
    """The solver in use: the one that the environment asks for, or else the fastest that is installed."""
    name = os.environ.get(SOLVER_VARIABLE, "").lower() or ("klu" if nbklu else "superlu")
    if name not in ("klu", "superlu"):
        raise InvalidArgument(f"{SOLVER_VARIABLE} must be 'klu' or 'superlu', not {name!r}")
    if name == "klu" and not nbklu:
        raise InvalidArgument(f"{SOLVER_VARIABLE} asks for KLU, but nbklu is not installed")
    return name


class LinearSystem:
    """A square matrix whose pattern is analysed once. It holds the factors of the last values only."""

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, work: Work) -> None:
        self.size = len(indptr) - 1
        self.work = work
        self._matrix = sparse.csc_array((np.zeros(len(indices)), indices, indptr), shape=(self.size, self.size))
        self._transposed = self._matrix.T
        self._factors: Any = None

    def __reduce__(self) -> tuple:
        # Factors live outside Python; a copy makes its own.
        return LinearSystem, (self._matrix.indptr, self._matrix.indices, self.work)

    def factor_and_solve(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Factor the matrix with these values, and solve for each row of ``rows``."""
        if self._factors is None:
            self._factors = (_Klu if solver_name() == "klu" else _SuperLu)(self._matrix)
        self._matrix.data, ones = values, np.ones(len(rows))
        for afresh in (False, True):
            self.work.factorizations += 1
            self._factors.factor(values, afresh)
            solution = self._factors.solve(rows)
            # Old pivots may have become poor ones.
            if self._is_accurate(ones.dot(solution), ones.dot(rows)):
                return solution
        if not np.isfinite(solution).all():
            raise Singular
        return solution

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self._factors.solve(vector)

    def solve_transposed(self, vector: np.ndarray) -> np.ndarray:
        return self._factors.solve_transposed(vector)

    def determinant_sign(self) -> int:
        return self._factors.determinant_sign()

    def transposed_product(self, values: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The product of a vector with the transpose of another matrix on this pattern."""
        self._transposed.data = values
        return times(self._transposed, vector)

    def matrix(self, values: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array((values, self._matrix.indices, self._matrix.indptr), shape=self._matrix.shape)

    def _is_accurate(self, solution: np.ndarray, wanted: np.ndarray) -> bool:
        error, values = largest(times(self._matrix, solution) - wanted), self._matrix.data
        return error <= WORST_BACKWARD_ERROR * values.item(values.argmax()) * largest(solution) < np.inf


class _Klu:
    def __init__(self, matrix: sparse.csc_array) -> None:
        self._lu = nbklu.KLUSolver(index_bits=32, complex_values=False, singular_as_error=True)
        # nbklu frees nothing by itself, and frees twice after it has halted on a singular matrix.
        weakref.finalize(self, self._lu.close)
        self._lu.common.halt_if_singular = 0
        self._lu.common.btf = 0
        self._lu.analyze(matrix.shape[0], matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32))
        self._has_pivots = False
        self._pivot_sign = 0

    def factor(self, values: np.ndarray, afresh: bool) -> None:
        if self._has_pivots and not afresh:
            self._lu.common.scale = _NO_SCALING  # it only helps to choose pivots
            with suppress(nbklu.KLUSingularException):  # for the old pivots, which new ones may mend
                self._lu.refactor(values)
                return
        try:
            self._has_pivots, self._pivot_sign = False, 0
            self._lu.common.scale = _SCALING_BY_ROW_MAXIMA
            self._lu.factor(values)
            self._has_pivots = True
        except nbklu.KLUSingularException:
            raise Singular from None

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self._lu.solve(rows)

    def solve_transposed(self, vector: np.ndarray) -> np.ndarray:
        return self._lu.tsolve(vector)

    def determinant_sign(self) -> int:
        parts = self._lu.extract()
        self._pivot_sign = self._pivot_sign or _permutation_sign(parts["P"], parts["Q"])
        # Each column of U ends with its pivot.
        return self._pivot_sign * _product_sign(parts["Ux"][parts["Up"][1:] - 1])


class _SuperLu:
    """SuperLU cannot refactor, but it keeps the ordering if the matrix comes ordered."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        size = matrix.shape[0]
        numbered = sparse.csc_array((np.arange(1.0, matrix.nnz + 1), matrix.indices, matrix.indptr), shape=matrix.shape)
        dominant = sparse.csc_array(numbered + sparse.identity(size) * numbered.sum())
        self._place = self._split(dominant, "MMD_AT_PLUS_A", 0.0).perm_c
        self._order = np.argsort(self._place)
        self._ordered = sparse.csc_array(numbered[self._order][:, self._order])
        self._ordered.sort_indices()
        self._source = self._ordered.data.astype(np.intp) - 1

    @staticmethod
    def _split(matrix: sparse.csc_array, ordering: str, threshold: float) -> Any:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        options = {"SymmetricMode": True}
        return splu(matrix, ordering, diag_pivot_thresh=threshold, relax=1, panel_size=1, options=options)

    def factor(self, values: np.ndarray, afresh: bool) -> None:
        self._ordered.data = values[self._source]
        try:
            self._lu = self._split(self._ordered, "NATURAL", 1.0 if afresh else 1e-3)
        except RuntimeError:
            raise Singular from None

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self._lu.solve(rows[..., self._order].T).T[..., self._place]

    def solve_transposed(self, vector: np.ndarray) -> np.ndarray:
        return self._lu.solve(vector[self._order], "T")[self._place]

    def determinant_sign(self) -> int:
        return _permutation_sign(self._lu.perm_r, self._lu.perm_c) * _product_sign(self._lu.U.diagonal())


def _product_sign(factors: np.ndarray) -> int:
    return -1 if np.count_nonzero(factors < 0) % 2 else 1


def _permutation_sign(rows: np.ndarray, columns: np.ndarray) -> int:
    if np.array_equal(rows, columns):
        return 1
    size = len(rows)
    links = sparse.csr_matrix((np.ones(size), rows[columns], np.arange(size + 1)), shape=(size, size))
    cycles = connected_components(links, connection="strong", return_labels=False)
    return -1 if (size - cycles) % 2 else 1
