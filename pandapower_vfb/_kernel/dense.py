"""Loops over dense vectors and small matrices. NumPy's own operations take numba seconds to compile."""

from __future__ import annotations

from pandapower_vfb._kernel.compiling import Integers, Matrix, Vector, compiled


@compiled
def copy(source: Vector, target: Vector) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def copy_integers(source: Integers, target: Integers) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def fill(target: Vector, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@compiled
def scale(target: Vector, factor: float) -> None:
    for i in range(len(target)):
        target[i] *= factor


@compiled
def add(target: Vector, factor: float, source: Vector) -> None:
    """target += factor * source"""
    for i in range(len(source)):
        target[i] += factor * source[i]


@compiled
def dot(first: Vector, second: Vector) -> float:
    """Over the length of the first. Two sums, so that an addition need not wait for the one before."""
    even = odd = 0.0
    for half in range(len(first) // 2):
        even += first[2 * half] * second[2 * half]
        odd += first[2 * half + 1] * second[2 * half + 1]
    if len(first) % 2:
        even += first[len(first) - 1] * second[len(first) - 1]
    return even + odd


@compiled
def products(firsts: Matrix, seconds: Matrix, target: Matrix) -> None:
    """target = firsts @ seconds.T"""
    for i in range(len(firsts)):
        for j in range(len(seconds)):
            target[i, j] = dot(firsts[i], seconds[j])


@compiled
def combine(weights: Vector, rows: Matrix, target: Vector) -> None:
    """target = weights @ rows"""
    fill(target, 0.0)
    for i in range(len(rows)):
        add(target, weights[i], rows[i])


@compiled
def invert(matrix: Matrix, inverse: Matrix) -> float:
    """By Gauss-Jordan elimination with row exchanges, which overwrites the matrix. Returns its determinant."""
    count, determinant = len(matrix), 1.0
    for i in range(count):
        fill(inverse[i], 0.0)
        inverse[i, i] = 1.0
    for i in range(count):
        best = i
        for row in range(i + 1, count):
            if abs(matrix[row, i]) > abs(matrix[best, i]):
                best = row
        if best != i:
            determinant = -determinant
            for j in range(count):
                matrix[i, j], matrix[best, j] = matrix[best, j], matrix[i, j]
                inverse[i, j], inverse[best, j] = inverse[best, j], inverse[i, j]
        pivot = matrix[i, i]
        if pivot == 0:
            return 0.0
        determinant *= pivot
        for j in range(count):
            matrix[i, j] /= pivot
            inverse[i, j] /= pivot
        for row in range(count):
            factor = matrix[row, i] if row != i else 0.0
            for j in range(count):
                matrix[row, j] -= factor * matrix[i, j]
                inverse[row, j] -= factor * inverse[i, j]
    return determinant
