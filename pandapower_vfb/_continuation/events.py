"""Where along a step a margin reaches zero."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._continuation.conditions import Fold
from pandapower_vfb._continuation.corrector import VIOLATED
from pandapower_vfb._continuation.edge import FRACTIONS, SAMPLES, Edge
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._linalg.products import determinant

TOUCHING = 2e-9
TIED = 1e-7
HALTING = 0.3  # of the greater speed at the ends of a step


def foresee(margins: np.ndarray, slopes: np.ndarray, bends: np.ndarray | float) -> tuple[float, int]:
    """The length after which the first margin is used up, were all parabolas, and its index."""
    if not len(margins):
        return np.inf, -1
    squares = slopes * slopes - 2 * bends * margins
    rates = (np.sqrt(np.abs(squares)) - slopes) * ((margins > TIED) & (squares > 0)) / np.maximum(margins, TIED)
    index = int(rates.argmax())
    return (2 / rates[index] if rates[index] > 0 else np.inf), index


def near_halt(edge: Edge) -> float | None:
    """Where along an edge a straight walk all but stops in the plane. Two folds may hide there, near their cusp."""
    start, end = edge.start, edge.end
    heading = start.velocity
    first, last, mean = (np.array([heading, end.velocity, (end.place - start.place) / edge.length]) @ heading).tolist()
    # The speed along the cubic is a parabola.
    bend = 3 * (first + last - 2 * mean)
    fraction = 0.5 - (last - first) / (2 * bend) if bend > 0 else 0.0
    return fraction if 0.05 < fraction < 0.95 and first - bend * fraction**2 < HALTING * max(first, last) else None


def graze(edge: Edge, points: tuple[Point, Point], whitening: np.ndarray) -> float | None:
    """Where along an edge a limit's curve may pass a fold and come back. ``points`` are those at its ends."""
    manifold, tangents = edge.start.manifold, (edge.start.tangent, edge.end.tangent)
    stride = manifold.stride(edge.start.z, edge.end.z - edge.start.z)
    if min(abs(point.clearance) for point in points) > abs(determinant(whitening)) * stride**2 / 8:
        return None
    rows = [Fold(whitening).linearize(Point(manifold, point.state, point)) for point in points]
    rises = [edge.length * row.gradient.dot(tangent) for row, tangent in zip(rows, tangents, strict=True)]
    crossing = first_crossing(*np.array([*(max(row.value, 0.0) for row in rows), *rises])[:, None])
    return crossing and crossing[0]


def first_crossing(
    before: np.ndarray, after: np.ndarray, rise_before: np.ndarray, rise_after: np.ndarray
) -> tuple[float, int | None] | None:
    """The first event of a step, from the margins at its ends and their slopes times its length.

    Returns the fraction of the step and the margin that is zero there. If a margin only seems to dip below zero, the
    index is None and the fraction is that of the dip, where the next try must land and look.
    """
    # A cubic stays within the hull of its Bezier points, which clears nearly all margins at once.
    lowest = np.minimum(np.minimum(before + rise_before / 3, after - rise_after / 3), after)
    suspects = (lowest < -VIOLATED).nonzero()[0]
    if not len(suspects):
        return None
    tied = (before[suspects] < TIED) & (after[suspects] < TIED) & (after[suspects] >= -VIOLATED)
    suspects = suspects[~tied]
    curves = SAMPLES @ np.array([part[suspects] for part in (before, after, rise_before, rise_after)])
    curves[0] = np.maximum(curves[0], 0)
    broken = curves < -VIOLATED
    rows = np.flatnonzero(broken.any(axis=1))
    if not len(rows):
        return None
    row = rows[0]
    columns = np.flatnonzero(broken[row])
    above, below = curves[row - 1, columns], curves[row, columns]
    shares = np.maximum(above, 0) / (np.maximum(above, 0) - below)
    # Of margins that are zero together, the one that falls fastest binds next.
    best = np.lexsort((below, shares.round(6)))[0]
    column, index = columns[best], int(suspects[columns[best]])
    if after[index] >= -VIOLATED:
        return float(FRACTIONS[curves[:, column].argmin()]), None
    if (
        before[index] < TOUCHING
        and curves[: row + 1, column].max() < TIED
        and rise_before[index] < 1e-3 * -after[index]
    ):
        return 0.0, index
    return max(float(FRACTIONS[row - 1] + shares[best] * FRACTIONS[1]), 1e-9), index
