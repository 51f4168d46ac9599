"""Small dense operations without the dispatch that, on a few hundred buses, costs more than the arithmetic.

For the same reason, the code of a step writes ``a.dot(b)`` for ``a @ b``.
"""

from __future__ import annotations

import numpy as np


def largest(vector: np.ndarray) -> float:
    """The largest absolute entry, or NaN if there is one."""
    sizes = np.abs(vector)
    return sizes.item(sizes.argmax())


def determinant(matrix: np.ndarray) -> float:
    """The determinant of a small dense matrix."""
    if len(matrix) != 2:
        return float(np.linalg.det(matrix))
    (a, b), (c, d) = matrix.tolist()
    return a * d - b * c


def inverse(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse of a small dense matrix, or None if it is singular."""
    scale = determinant(matrix)
    if not 0 < abs(scale) < np.inf:
        return None
    if len(matrix) != 2:
        return np.linalg.inv(matrix)
    (a, b), (c, d) = matrix.tolist()
    return np.array([[d, -b], [-c, a]]) / scale
