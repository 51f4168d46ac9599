"""Sparse LU on a fixed pattern: KLU where it is installed, SuperLU elsewhere."""

from __future__ import annotations

import copy
import os
import threading
import weakref
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._linalg.klu_loader import load_klu
from pandapower_vfb._linalg.products import times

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
    """The sparsity pattern of a square matrix, from compressed columns. It is ordered once for all its values.

    Values are kept in the order of elimination: ``data[source]`` of the compressed columns. On a large grid, to read
    them in sequence saves a third of a factorization's time.
    """

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, work: Work) -> None:
        self.size, self.entries, self.work = len(indptr) - 1, len(indices), work
        self._order = _SOLVERS[solver_name()].order(indptr, indices).astype(np.intp)
        self._place = np.empty(self.size, np.intp)
        self._place[self._order] = np.arange(self.size)
        counts = np.diff(indptr)[self._order]
        self._indptr = np.append(0, counts.cumsum()).astype(np.int32)
        self.source = np.repeat(indptr[self._order] - self._indptr[:-1], counts) + np.arange(self.entries)
        self._indices = self._place[indices[self.source]].astype(np.int32)
        self._workspaces: dict[int, _Workspace] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Workspaces live outside Python; a copy makes its own.
        return {**vars(self), "_workspaces": {}}

    def factor(self, values: np.ndarray) -> Factors:
        return Factors(self, values)

    def separate(self) -> LinearSystem:
        """The same pattern with a workspace of its own, for factors that are used in turn with this one's."""
        return copy.copy(self)

    def transposed_product(self, values: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """A'x, where A has these values on this pattern."""
        transposed = self._workspace().transposed
        transposed.data = values
        return times(transposed, vector.take(self._order)).take(self._place)

    def matrix(self, values: np.ndarray) -> sparse.csc_array:
        places = self._order[self._indices], np.repeat(self._order, np.diff(self._indptr))
        return sparse.csc_array((values, places), shape=(self.size, self.size))

    def _workspace(self) -> _Workspace:
        thread = threading.get_ident()
        if thread not in self._workspaces:
            self._workspaces[thread] = _Workspace(
                sparse.csc_array((np.zeros(self.entries), self._indices, self._indptr), shape=(self.size, self.size))
            )
        return self._workspaces[thread]


class _Workspace:
    """One thread's storage for L and U. Refactoring in place reuses the pivots, and is several times as fast."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        self.matrix, self.lu = matrix, _SOLVERS[solver_name()](matrix)
        self.holds: np.ndarray | None = None

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.matrix.T


class Factors:
    """The LU factors of one matrix. They stay valid in any thread, whatever else is factored.

    They are computed when first used, and again if other values have taken the workspace since. Any use raises
    ``Singular`` if there are none.
    """

    __slots__ = ("system", "values")

    def __init__(self, system: LinearSystem, values: np.ndarray) -> None:
        self.system, self.values = system, values

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """The x of Ax = b, for one vector b or for each row of an array."""
        system = self.system
        workspace, rows = system._workspace(), rows.take(system._order, -1)
        solution = workspace.lu.solve(rows) if workspace.holds is self.values else self._first_solve(workspace, rows)
        return solution.take(system._place, -1)

    def solve_transposed(self, rows: np.ndarray) -> np.ndarray:
        """The x of A'x = b."""
        return self._lu().solve_transposed(rows.take(self.system._order, -1)).take(self.system._place, -1)

    def determinant_sign(self) -> int:
        return self._lu().determinant_sign()

    def _lu(self) -> Any:
        workspace = self.system._workspace()
        if workspace.holds is not self.values:
            self._first_solve(workspace, np.ones(self.system.size))
        return workspace.lu

    def _first_solve(self, workspace: _Workspace, rows: np.ndarray) -> np.ndarray:
        """Old pivots may have become poor ones, which the backward error of the first solution shows."""
        values, wanted = self.values, _summed(rows)
        workspace.holds, workspace.matrix.data = None, values
        for afresh in (False, True):
            self.system.work.factorizations += 1
            workspace.lu.factor(values, afresh)
            solution = workspace.lu.solve(rows.copy())
            total = _summed(solution)
            error = times(workspace.matrix, total) - wanted
            if error.dot(error) <= (WORST_BACKWARD_ERROR * values[values.argmax()]) ** 2 * total.dot(total) < np.inf:
                break
        else:
            if not np.isfinite(solution).all():
                raise Singular
        workspace.holds = values
        return solution


def _summed(rows: np.ndarray) -> np.ndarray:
    return _ones(len(rows)).dot(rows) if rows.ndim > 1 else rows


_ones = lru_cache(8)(np.ones)


class _Klu:
    """For a matrix that comes ordered. Solving overwrites the right-hand sides."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        self._lu = _new_klu()
        weakref.finalize(self, _free, self._lu)
        self._lu.analyze_given(matrix.shape[0], matrix.indptr, matrix.indices, *[np.arange(matrix.shape[0])] * 2)
        self._has_pivots = False
        self._pivot_sign = 0
        self._parts: dict[str, np.ndarray] = {}

    @staticmethod
    def order(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """KLU tells its order only together with factors. Those of the identity cost nothing."""
        lu, every = _new_klu(), np.arange(len(indptr), dtype=np.int32)
        try:
            lu.analyze(len(indptr) - 1, indptr, indices)
            lu.Ap, lu.Ai = every, every[:-1]
            lu.factor(np.ones(len(indptr) - 1))
            return lu.extract()["Q"]
        finally:
            _free(lu)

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
        return self._lu.solve_(rows)

    def solve_transposed(self, rows: np.ndarray) -> np.ndarray:
        return self._lu.tsolve_(rows)

    def determinant_sign(self) -> int:
        lu = self._lu
        if self._pivot_sign:
            # Into the arrays that the public method made for these pivots. To make new ones costs as much again.
            nbklu._ext.extract(lu.numeric, lu.symbolic, *self._parts.values(), lu.common)
        else:
            self._parts = lu.extract()
            self._pivot_sign = _permutation_sign(self._parts["P"], self._parts["Q"])
            self._diagonal = self._parts["Up"][1:].astype(np.intp) - 1  # each column of U ends with its pivot
        return self._pivot_sign * _product_sign(self._parts["Ux"][self._diagonal])


def _new_klu() -> Any:
    lu = nbklu.KLUSolver(index_bits=32, complex_values=False, singular_as_error=True)
    # nbklu frees nothing by itself, and frees twice after it has halted on a singular matrix.
    lu.common.halt_if_singular, lu.common.btf = 0, 0
    return lu


def _free(lu: Any) -> None:
    """This also runs at exit, where nanobind reports each of its objects that a notebook or a traceback still holds."""
    lu.close()
    vars(lu).clear()


class _SuperLu:
    """SuperLU cannot refactor, but it keeps the order of a matrix that comes ordered."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        self._sorted = sparse.csc_array((np.arange(matrix.nnz), matrix.indices.copy(), matrix.indptr), matrix.shape)
        self._sorted.sort_indices()
        self._source = self._sorted.data

    @classmethod
    def order(cls, indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
        size = len(indptr) - 1
        ones = sparse.csc_array((np.ones(len(indices)), indices, indptr), shape=(size, size))
        return np.argsort(cls._split(sparse.csc_array(ones + sparse.identity(size) * size), "MMD_AT_PLUS_A", 0).perm_c)

    @staticmethod
    def _split(matrix: sparse.csc_array, ordering: str, threshold: float) -> Any:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        options = {"SymmetricMode": True}
        return splu(matrix, ordering, diag_pivot_thresh=threshold, relax=1, panel_size=1, options=options)

    def factor(self, values: np.ndarray, afresh: bool) -> None:
        self._sorted.data = values[self._source]
        try:
            self._lu = self._split(self._sorted, "NATURAL", 1.0 if afresh else 1e-3)
        except RuntimeError:
            raise Singular from None

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self._lu.solve(rows.T).T

    def solve_transposed(self, rows: np.ndarray) -> np.ndarray:
        return self._lu.solve(rows.T, "T").T

    def determinant_sign(self) -> int:
        return _permutation_sign(self._lu.perm_r, self._lu.perm_c) * _product_sign(self._lu.U.diagonal())


_SOLVERS: dict[str, Any] = {"klu": _Klu, "superlu": _SuperLu}


def _product_sign(factors: np.ndarray) -> int:
    return -1 if np.count_nonzero(factors < 0) % 2 else 1


def _permutation_sign(rows: np.ndarray, columns: np.ndarray) -> int:
    if np.array_equal(rows, columns):
        return 1
    size = len(rows)
    links = sparse.csr_matrix((np.ones(size), rows[columns], np.arange(size + 1)), shape=(size, size))
    cycles = connected_components(links, connection="strong", return_labels=False)
    return -1 if (size - cycles) % 2 else 1
