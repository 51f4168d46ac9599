"""Products and norms without the dispatch that, on a few hundred buses, costs more than the arithmetic.

For the same reason, the code of a step writes ``a.dot(b)`` for ``a @ b``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

try:
    from scipy.sparse._sparsetools import csc_matvec, csr_matvec

    _KERNELS = {"csr": csr_matvec, "csc": csc_matvec}
except ImportError:  # they are private, and may move
    _KERNELS = {}


def times(matrix: Any, vector: np.ndarray) -> np.ndarray:
    """``matrix @ vector`` for a square matrix."""
    kernel, size, pointers, values = _KERNELS.get(matrix.format), len(vector), matrix.indptr, matrix.data
    if kernel is None or size != len(pointers) - 1 or vector.dtype != values.dtype:
        return matrix @ vector
    product = np.zeros(size, values.dtype)
    kernel(size, size, pointers, matrix.indices, values, vector, product)
    return product


def largest(vector: np.ndarray) -> float:
    """The largest absolute entry, or NaN if there is one."""
    sizes = np.abs(vector)
    return sizes.item(sizes.argmax())


def determinant(matrix: np.ndarray) -> float:
    """Of a small dense matrix."""
    if len(matrix) != 2:
        return float(np.linalg.det(matrix))
    (a, b), (c, d) = matrix.tolist()
    return a * d - b * c


def inverse(matrix: np.ndarray) -> np.ndarray | None:
    """Of a small dense matrix; None if it is singular."""
    scale = determinant(matrix)
    if not 0 < abs(scale) < np.inf:
        return None
    if len(matrix) != 2:
        return np.linalg.inv(matrix)
    (a, b), (c, d) = matrix.tolist()
    return np.array([[d, -b], [-c, a]]) / scale
