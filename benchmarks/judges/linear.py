"""The judge's own sparse LU, after Gilbert and Peierls (1988). Compiled code cannot call SciPy's."""

from __future__ import annotations

from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Numba renews its cache only for the file that was edited. After a change, delete the __pycache__ of this folder.
compiled = numba.njit(cache=True, error_model="numpy")
DIAGONAL_SHARE = 0.05  # of the largest candidate; a diagonal pivot of this size is kept, since it causes least fill


class Pattern(NamedTuple):
    """Compressed columns, and the order in which to eliminate them."""

    pointers: np.ndarray
    rows: np.ndarray
    order: np.ndarray


class Factors(NamedTuple):
    """Step k stores its column of U from ``starts[k]``, and that of L from ``middles[k]``. Rows keep their numbers."""

    sign: float
    """That of the determinant. It is 0 for a singular matrix, which must not be solved with."""
    starts: np.ndarray
    middles: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    pivot_rows: np.ndarray
    pivots: np.ndarray


def pattern_of(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[Pattern, np.ndarray]:
    """The pattern with these entries, and the slot of each among its values. Entries may repeat."""
    places, slots = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
    dominant = sparse.csc_matrix((np.ones(len(rows)), (rows, columns))) + len(rows) * sparse.identity(size)
    order = np.argsort(splu(dominant.tocsc(), "MMD_AT_PLUS_A").perm_c)
    return Pattern(np.searchsorted(places // size, np.arange(size + 1)), places % size, order), slots


@compiled
def factor(pattern: Pattern, entries: np.ndarray) -> Factors:
    size = len(pattern.order)
    starts, middles, pivot_rows = np.zeros(size + 1, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64)
    rows, values = np.empty(2 * len(entries) + size, np.int64), np.empty(2 * len(entries) + size)
    step_of, seen_at = np.full(size, -1), np.full(size, -1)
    reached, stack, resume = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    column, pivots, sign = np.zeros(size), np.zeros(size), 1.0
    for step in range(size):
        own, count, end = pattern.order[step], 0, starts[step]
        # A depth-first search through L lists the rows that this column fills, each after all that it changes.
        for slot in range(pattern.pointers[own], pattern.pointers[own + 1]):
            row, depth = pattern.rows[slot], 0
            column[row] = entries[slot]
            if seen_at[row] == step:
                continue
            stack[0], seen_at[row], resume[0] = row, step, middles[max(step_of[row], 0)]
            while depth >= 0:
                earlier = step_of[stack[depth]]
                if earlier < 0 or resume[depth] == starts[earlier + 1]:
                    reached[count] = stack[depth]
                    count, depth = count + 1, depth - 1
                    continue
                row = rows[resume[depth]]
                resume[depth] += 1
                if seen_at[row] != step:
                    depth += 1
                    stack[depth], seen_at[row], resume[depth] = row, step, middles[max(step_of[row], 0)]
        if end + count > len(rows):
            rows, values = np.concatenate((rows, rows)), np.concatenate((values, values))
        best, largest = -1, 0.0
        for number in range(count - 1, -1, -1):
            row = reached[number]
            if step_of[row] >= 0:
                for slot in range(middles[step_of[row]], starts[step_of[row] + 1]):
                    column[rows[slot]] -= values[slot] * column[row]
                rows[end], values[end], column[row] = row, column[row], 0.0
                end += 1
            elif abs(column[row]) > largest:
                best, largest = row, abs(column[row])
        if best < 0:
            return Factors(0.0, starts, middles, rows, values, pivot_rows, pivots)
        best = own if step_of[own] < 0 and abs(column[own]) >= DIAGONAL_SHARE * largest else best
        middles[step], pivot_rows[step], pivots[step], step_of[best] = end, best, column[best], step
        for number in range(count):
            row = reached[number]
            if step_of[row] < 0:
                rows[end], values[end] = row, column[row] / pivots[step]
                end += 1
            column[row] = 0.0
        starts[step + 1], sign = end, sign if pivots[step] > 0 else -sign
    # Each swap that brings a row to the place of its column changes the sign.
    for row in range(size):
        while pattern.order[step_of[row]] != row:
            other = pattern.order[step_of[row]]
            step_of[row], step_of[other], sign = step_of[other], step_of[row], -sign
    return Factors(sign, starts, middles, rows, values, pivot_rows, pivots)


@compiled
def solve(pattern: Pattern, factors: Factors, side: np.ndarray) -> np.ndarray:
    _, starts, middles, rows, values, pivot_rows, pivots = factors
    side, solution = side.copy(), np.empty(len(side))
    for step in range(len(side)):
        value = side[pivot_rows[step]]
        for slot in range(middles[step], starts[step + 1]):
            side[rows[slot]] -= values[slot] * value
    for step in range(len(side) - 1, -1, -1):
        value = solution[pattern.order[step]] = side[pivot_rows[step]] / pivots[step]
        for slot in range(starts[step], middles[step]):
            side[rows[slot]] -= values[slot] * value
    return solution
