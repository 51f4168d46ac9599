"""Sparse LU in 2-by-2 blocks, on a fixed order. A block is a node's angle and magnitude, or one other unknown.

No rows are exchanged. Where that may have cost accuracy, solutions are checked against the matrix and refined, and
a matrix that still fails goes to SuperLU.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import objmode
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pandapower_vfb._kernel.compiling import Flags, Indices, Integers, Matrix, Struct, Vector, compiled, exported
from pandapower_vfb._kernel.dense import add, copy, dot, fill, scale

MOST_GROWTH = 1e4  # up to this, the backward error is below `WORST_BACKWARD_ERROR` without a check
WORST_BACKWARD_ERROR = 1e-11
MOST_REFINEMENTS = 2
TRUSTED, CHECKED, PIVOTED = 0, 1, 2
SIGN, METHOD = 0, 1


class Singular(Exception):
    """The matrix has no usable factorization."""


@dataclass(eq=False)
class Pattern(Struct):
    """Where the blocks of a matrix and of its factors stand. The pattern is symmetric, and includes the fill.

    A matrix is a vector of *entries*: the n diagonal blocks in the order of elimination, and then for each *link* the
    block below the diagonal and the one above it. A block is four numbers, row by row.
    """

    lanes: Indices
    """For each unknown, twice its block's place in the order, plus 1 if it is the second there."""
    is_single: Flags
    column_starts: Indices
    later: Indices
    """For each link, by its earlier block: the later block, ascending."""
    row_starts: Indices
    row_links: Indices
    """The links again, by their later block."""
    row_ends: Indices
    """For each of those, where the links of its earlier block end."""

    @property
    def length(self) -> int:
        """That of the entries."""
        return 4 * len(self.is_single) + 8 * len(self.later)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these rows and columns meet among the entries; -1 outside the pattern."""
        return _places(self, self.lanes[rows].astype(int), self.lanes[columns].astype(int))

    def matrix(self, entries: np.ndarray) -> sparse.csc_array:
        return _matrix(self.lanes, self.column_starts, self.later, entries)


@dataclass(eq=False)
class Factors(Struct):
    """A matrix and its LU factors. The diagonal blocks of ``lu`` hold the inverses of the pivots."""

    pattern: Pattern
    entries: Vector
    lu: Vector
    status: Integers
    """At `SIGN` that of the determinant, which is 0 if there are no factors; and at `METHOD` how to solve."""

    @classmethod
    def empty(cls, pattern: Pattern) -> Factors:
        return cls(pattern, np.empty(pattern.length), np.empty(pattern.length), np.zeros(2, int))

    @classmethod
    def of(cls, pattern: Pattern, entries: np.ndarray) -> Factors:
        factors = cls(pattern, entries, np.empty(pattern.length), np.zeros(2, int))
        factor(factors)
        return factors

    def determinant_sign(self) -> int:
        return self.status.item(SIGN)

    def solve(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The x of Ax = b, or of A'x = b, for one vector b or for each row of an array. Raises ``Singular``."""
        solutions = np.array(rows, float, order="C")
        if solutions.shape[-1] != len(self.pattern.lanes):
            raise ValueError(f"a vector has {solutions.shape[-1]} entries, for {len(self.pattern.lanes)} unknowns")
        if not _solve_rows(self, solutions.reshape(-1, solutions.shape[-1]), transposed):
            raise Singular
        return solutions


@exported
def _places(pattern: Pattern, rows: Integers, columns: Integers) -> Integers:
    places, starts, later = np.zeros(len(rows), np.int64), pattern.column_starts, pattern.later
    for number in range(len(rows)):
        row, column = rows[number] >> 1, columns[number] >> 1
        block = row
        if row != column:
            link, end, wanted = np.int64(starts[min(row, column)]), starts[min(row, column) + 1], max(row, column)
            while link < end and later[link] != wanted:
                link += 1
            block = len(starts) - 1 + 2 * link + (row < column) if link < end else -1
        places[number] = 4 * block + 2 * (rows[number] & 1) + (columns[number] & 1) if block >= 0 else -1
    return places


@exported
def factor(factors: Factors) -> bool:
    """Factor the entries, block column by block column. Returns whether the matrix is regular."""
    pattern, lu = factors.pattern, factors.lu
    starts, later, is_single = pattern.column_starts, pattern.later, pattern.is_single
    row_starts, row_links, row_ends = pattern.row_starts, pattern.row_links, pattern.row_ends
    copy(factors.entries, lu)
    count = len(is_single)
    off, links = lu[4 * count :], np.empty(count, np.uint32)
    sign, is_stable, is_finite = 1, True, True
    for j in range(count):
        for link in range(starts[j], starts[j + 1]):
            links[later[link]] = link
        a, b, c, d = lu[4 * j], lu[4 * j + 1], lu[4 * j + 2], lu[4 * j + 3]
        before, updates = abs(a) + abs(b) + abs(c) + abs(d), 0.0
        for at in range(row_starts[j], row_starts[j + 1]):
            f = 8 * row_links[at]
            l0, l1, l2, l3 = off[f], off[f + 1], off[f + 2], off[f + 3]
            u0, u1, u2, u3 = off[f + 4], off[f + 5], off[f + 6], off[f + 7]
            da, db, dc, dd = l0 * u0 + l1 * u2, l0 * u1 + l1 * u3, l2 * u0 + l3 * u2, l2 * u1 + l3 * u3
            a, b, c, d = a - da, b - db, c - dc, d - dd
            updates += abs(da) + abs(db) + abs(dc) + abs(dd)
            for link in range(row_links[at] + 1, row_ends[at]):
                e = 8 * np.uint32(link)
                t = 8 * links[later[np.uint32(link)]]
                x0, x1, x2, x3 = off[e], off[e + 1], off[e + 2], off[e + 3]
                y0, y1, y2, y3 = off[e + 4], off[e + 5], off[e + 6], off[e + 7]
                off[t] -= x0 * u0 + x1 * u2
                off[t + 1] -= x0 * u1 + x1 * u3
                off[t + 2] -= x2 * u0 + x3 * u2
                off[t + 3] -= x2 * u1 + x3 * u3
                off[t + 4] -= l0 * y0 + l1 * y2
                off[t + 5] -= l0 * y1 + l1 * y3
                off[t + 6] -= l2 * y0 + l3 * y2
                off[t + 7] -= l2 * y1 + l3 * y3
        # A small pivot shows as updates that dwarf a later one, or as a block that is nearly singular in itself.
        is_stable &= updates <= MOST_GROWTH * max(before, abs(a) + abs(b) + abs(c) + abs(d))
        d = 1.0 if is_single[j] else d
        determinant = a * d - b * c
        is_stable &= abs(a * d) + abs(b * c) <= MOST_GROWTH * abs(determinant)
        if not 1e-290 < abs(determinant) < np.inf:
            is_finite = False
            break
        sign, inverse = -sign if determinant < 0 else sign, 1 / determinant
        a, b, c, d = d * inverse, -b * inverse, -c * inverse, a * inverse
        lu[4 * j], lu[4 * j + 1], lu[4 * j + 2], lu[4 * j + 3] = a, b, c, d
        for link in range(starts[j], starts[j + 1]):
            e = 8 * link  # type: ignore[assignment]
            x0, x1, x2, x3 = off[e], off[e + 1], off[e + 2], off[e + 3]
            off[e], off[e + 1] = x0 * a + x1 * c, x0 * b + x1 * d
            off[e + 2], off[e + 3] = x2 * a + x3 * c, x2 * b + x3 * d
    factors.status[SIGN], factors.status[METHOD] = sign, TRUSTED if is_stable else CHECKED
    return is_finite or _solve_with_pivots(factors, np.zeros(len(pattern.lanes)), False)


@compiled
def _substitute(factors: Factors, vector: Vector, transposed: bool) -> None:
    """With the unit lower factor and then the upper one, or with the transposes of the upper and the lower."""
    pattern, lu = factors.pattern, factors.lu
    starts, later, lanes = pattern.column_starts, pattern.later, pattern.lanes
    count = len(starts) - 1
    off, x = lu[4 * count :], np.zeros(2 * count)
    for i in range(len(lanes)):
        x[lanes[i]] = vector[i]
    if transposed:
        for j in range(count):
            y0 = lu[4 * j] * x[2 * j] + lu[4 * j + 2] * x[2 * j + 1]
            y1 = lu[4 * j + 1] * x[2 * j] + lu[4 * j + 3] * x[2 * j + 1]
            x[2 * j], x[2 * j + 1] = y0, y1
            for link in range(starts[j], starts[j + 1]):
                e, i = 8 * link, 2 * later[link]
                x[i] -= off[e + 4] * y0 + off[e + 6] * y1
                x[i + 1] -= off[e + 5] * y0 + off[e + 7] * y1
        for j in range(count - 1, -1, -1):
            y0, y1 = x[2 * j], x[2 * j + 1]
            for link in range(starts[j], starts[j + 1]):
                e, i = 8 * link, 2 * later[link]
                y0 -= off[e] * x[i] + off[e + 2] * x[i + 1]
                y1 -= off[e + 1] * x[i] + off[e + 3] * x[i + 1]
            x[2 * j], x[2 * j + 1] = y0, y1
    else:
        for j in range(count):
            y0, y1 = x[2 * j], x[2 * j + 1]
            for link in range(starts[j], starts[j + 1]):
                e, i = 8 * link, 2 * later[link]
                x[i] -= off[e] * y0 + off[e + 1] * y1
                x[i + 1] -= off[e + 2] * y0 + off[e + 3] * y1
        for back in range(count):
            j = np.uint32(count - 1 - back)  # type: ignore[assignment]
            y0, y1 = x[2 * j], x[2 * j + 1]
            for link in range(starts[j], starts[j + 1]):
                e, i = 8 * link, 2 * later[link]
                y0 -= off[e + 4] * x[i] + off[e + 5] * x[i + 1]
                y1 -= off[e + 6] * x[i] + off[e + 7] * x[i + 1]
            x[2 * j] = lu[4 * j] * y0 + lu[4 * j + 1] * y1
            x[2 * j + 1] = lu[4 * j + 2] * y0 + lu[4 * j + 3] * y1
    for i in range(len(lanes)):
        vector[i] = x[lanes[i]]


@compiled
def multiply(pattern: Pattern, entries: Vector, vector: Vector, transposed: bool, product: Vector) -> None:
    """product = A @ vector, or A' @ vector."""
    starts, later, lanes = pattern.column_starts, pattern.later, pattern.lanes
    count = len(starts) - 1
    off, x, y = entries[4 * count :], np.zeros(2 * count), np.zeros(2 * count)
    for i in range(len(lanes)):
        x[lanes[i]] = vector[i]
    below, above, right, down = (4, 0, 2, 1) if transposed else (0, 4, 1, 2)
    for j in range(count):
        x0, x1 = x[2 * j], x[2 * j + 1]
        y0 = entries[4 * j] * x0 + entries[4 * j + right] * x1
        y1 = entries[4 * j + down] * x0 + entries[4 * j + 3] * x1
        for link in range(starts[j], starts[j + 1]):
            e, f, i = 8 * link + below, 8 * link + above, 2 * later[link]
            y[i] += off[e] * x0 + off[e + right] * x1
            y[i + 1] += off[e + down] * x0 + off[e + 3] * x1
            y0 += off[f] * x[i] + off[f + right] * x[i + 1]
            y1 += off[f + down] * x[i] + off[f + 3] * x[i + 1]
        y[2 * j] += y0
        y[2 * j + 1] += y1
    for i in range(len(lanes)):
        product[i] = y[lanes[i]]


@compiled
def solve(factors: Factors, vector: Vector, transposed: bool) -> bool:
    """In place, in the first entries of the vector. Returns False if the matrix turns out to be singular."""
    if factors.status[METHOD] == TRUSTED:
        _substitute(factors, vector, transposed)
        return True
    size, entries = len(factors.pattern.lanes), factors.entries
    own = vector[:size]
    if factors.status[METHOD] == CHECKED:
        wanted, rest, largest = np.zeros(size), np.zeros(size), 0.0
        for at in range(4 * len(factors.pattern.is_single)):
            largest = max(largest, abs(entries[at]))
        copy(own, wanted)
        copy(own, rest)
        fill(own, 0.0)
        for refinements in range(1 + MOST_REFINEMENTS):
            _substitute(factors, rest, transposed)
            add(own, 1.0, rest)
            multiply(factors.pattern, entries, own, transposed, rest)
            scale(rest, -1.0)
            add(rest, 1.0, wanted)
            if dot(rest, rest) <= (WORST_BACKWARD_ERROR * largest) ** 2 * dot(own, own) < np.inf:
                if not refinements and dot(own, own) > 0:  # the growth has done these factors no harm
                    factors.status[METHOD] = TRUSTED
                return True
        copy(wanted, own)
    return _solve_with_pivots(factors, own, transposed)


@exported
def _solve_rows(factors: Factors, rows: Matrix, transposed: bool) -> bool:
    is_regular = factors.status[SIGN] != 0
    for row in range(len(rows)):
        is_regular = is_regular and solve(factors, rows[row], transposed)
    return is_regular


@compiled
def _solve_with_pivots(factors: Factors, vector: Vector, transposed: bool) -> bool:
    pattern, entries = factors.pattern, factors.entries
    lanes, starts, later = pattern.lanes, pattern.column_starts, pattern.later
    with objmode(sign="int64"):
        sign = _by_superlu(lanes, starts, later, entries, vector, transposed)
    factors.status[SIGN], factors.status[METHOD] = sign, PIVOTED
    return sign != 0


def _by_superlu(
    lanes: np.ndarray, starts: np.ndarray, later: np.ndarray, entries: np.ndarray, vector: np.ndarray, transposed: bool
) -> int:
    """Solves in place. Returns the sign of the determinant, or 0."""
    if not np.isfinite(entries).all():
        return 0
    try:
        lu = splu(_matrix(lanes, starts, later, entries))
    except RuntimeError:
        return 0
    vector[:] = lu.solve(vector, "T" if transposed else "N")
    size = len(lanes)
    links = sparse.csr_matrix((np.ones(size), lu.perm_r[lu.perm_c], np.arange(size + 1)), shape=(size, size))
    exchanges = size - connected_components(links, connection="strong", return_labels=False)
    return -1 if (exchanges + np.count_nonzero(lu.U.diagonal() < 0)) % 2 else 1


def _matrix(lanes: np.ndarray, starts: np.ndarray, later: np.ndarray, entries: np.ndarray) -> sparse.csc_array:
    every = np.arange(len(starts) - 1)
    links = np.column_stack([later.astype(int), np.repeat(every, np.diff(starts.astype(int)))])
    unknowns = np.full(2 * len(every), -1, np.intc)
    unknowns[lanes] = np.arange(len(lanes))
    rows = unknowns[2 * np.append(every, links)[:, None] + [0, 0, 1, 1]].ravel()
    columns = unknowns[2 * np.append(every, links[:, ::-1])[:, None] + [0, 1, 0, 1]].ravel()
    kept = (entries != 0) & (rows >= 0) & (columns >= 0)
    return sparse.csc_array((entries[kept], (rows[kept], columns[kept])), (len(lanes), len(lanes)))
