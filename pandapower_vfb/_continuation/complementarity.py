"""Small dense linear complementarity problems, and the test that makes their solution unique."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf

MOST_PIVOTS = 12


def solve_in_box(matrix: np.ndarray, offsets: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The x in [0, widths] for which w = offsets + x @ matrix is >= 0 at x = 0, <= 0 at x = widths, and else zero.

    Each row of ``offsets`` is a problem, solved by block principal pivoting. Where that cycles, the row is NaN.
    """
    x, identity = np.zeros(offsets.shape), np.eye(len(matrix))
    sides, stiffness = np.zeros(offsets.shape, int), np.abs(matrix.diagonal()) + 1e-300
    for _ in range(MOST_PIVOTS):
        trial = x - (offsets + x @ matrix) / stiffness
        moves = np.sign((trial > 0).astype(int) + (trial >= widths) - sides)
        if not len(rows := np.flatnonzero(moves.any(axis=1))):
            return x
        sides += moves
        is_free = sides[rows] == 1
        targets = np.where(is_free, -offsets[rows], np.where(sides[rows] == 2, widths, 0.0))
        try:
            x[rows] = np.linalg.solve(np.where(is_free[..., None], matrix.T, identity), targets[..., None])[..., 0]
        except np.linalg.LinAlgError:
            break
    x[rows] = np.nan
    return x


def definite_order(matrix: np.ndarray) -> int:
    """The order of the largest leading block A with x'Ax > 0. All principal minors of such a block are positive."""
    failed = dpotrf(matrix + matrix.T)[1] if len(matrix) else 0
    return failed - 1 if failed else len(matrix)
