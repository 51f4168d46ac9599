"""Walks that are straight in the state. They are made of short ones that are straight in the plane."""

from __future__ import annotations

import numpy as np

from judges.equations import Model, factorize, response
from judges.grid import Meters
from judges.linear import compiled
from judges.stepper import Way, moved, size_of, walk

MOST_PIECES = 60
LEAST_COSINE = 0.95  # between a piece and the course; a piece that bends more is cut short
SHORTEST_PIECE = 1e-3  # of the walk
FAR = 1e3  # times the move that would take a whole piece, were all linear


@compiled
def steer_each(
    model: Model, meters: Meters, plane: tuple, floor: float, starts: tuple, binds: np.ndarray
) -> np.ndarray:
    """Each walk sets out with its move, and ends where that would have ended in the state, were all linear.

    `plane` is the demand at the origin, that of each axis, and the moves. The `starts` are points, unknowns and modes,
    and become the ends. Gives the length of each walk.
    """
    (origin, axes, moves), (points, unknowns, all_modes) = plane, starts
    lengths, watched = np.zeros(len(binds)), np.ones(len(meters.offsets), np.bool_)
    for row in range(len(binds)):
        point, x, modes, a, b = points[row], unknowns[row], all_modes[row], moves[row, 0], moves[row, 1]
        course, length, piece, is_new = np.zeros(len(x) + 1), 0.0, 0.5, True
        first, second, demand, nothing = course, course, origin, np.zeros(len(origin), np.complex128)
        for _ in range(MOST_PIECES):
            if is_new:
                demand = moved(moved(origin, point[0], axes[0]), point[1], axes[1])
                factors = factorize(model, x, demand, modes)
                if factors.sign == 0:
                    break
                first, second = response(model, factors, x, axes[0], modes), response(model, factors, x, axes[1], modes)
                if length:
                    a, b = _nearest(first, second, course)
                course = moved(moved(np.zeros(len(course)), a, first), b, second)
                length = length or size_of(course)
            piece = min(piece, 1 - lengths[row] / length)
            scale, stops = FAR * piece * length / size_of(course), np.zeros(binds.shape[1], np.bool_)
            direction = moved(moved(nothing, scale * a, axes[0]), scale * b, axes[1])
            way = Way(demand, direction, 1e-4 / FAR, watched, floor, piece * length)
            z, next_modes, walked = walk(model, meters, way, x, modes, stops)
            change, made = moved(z, -1.0, x), walked / length
            cosine = _dot(change, course, x) / np.sqrt(_dot(change, change, x) * _dot(course, course, x))
            is_new = made < SHORTEST_PIECE or cosine > LEAST_COSINE
            if not is_new:
                piece = made / 3
                continue
            point[0], point[1] = point[0] + z[-1] * scale * a, point[1] + z[-1] * scale * b
            for column in range(len(x)):
                x[column] = z[column]
            for column in range(len(modes)):
                modes[column] = next_modes[column]
            lengths[row], piece = lengths[row] + walked, 2 * piece
            if not stops[0] or lengths[row] > 0.85 * length:
                for column in range(len(stops)):
                    binds[row, column] = stops[column]
                break
        binds[row, -1] |= not binds[row].any()
    return lengths


@compiled
def _dot(u: np.ndarray, v: np.ndarray, x: np.ndarray) -> float:
    """Over the angles and magnitudes of unknowns like x."""
    total = 0.0
    for row in range(len(x) - 1):
        total += u[row] * v[row]
    return total


@compiled
def _nearest(first: np.ndarray, second: np.ndarray, course: np.ndarray) -> tuple[float, float]:
    """The weights of two vectors that come nearest to a course. Beside a fold the two are all but parallel."""
    square = _dot(first, first, first)
    overlap = _dot(first, second, first) / square
    rest = moved(second, -overlap, first)
    b = _dot(rest, course, first) / _dot(rest, rest, first)
    return _dot(first, course, first) / square - b * overlap, b
