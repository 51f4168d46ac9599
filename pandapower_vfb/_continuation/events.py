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
HALTING, HALTED = 0.3, 0.05  # of the greater speed at the ends of a step
SHORT_OF_HALT = 0.7
BEND_DOUBT = 3.0  # times the bend that three vertices show


def foresee(margins: np.ndarray, slopes: np.ndarray, bends: np.ndarray | float) -> tuple[float, int]:
    """The length after which the first margin is used up, were all parabolas, and its index."""
    if not len(margins):
        return np.inf, -1
    squares = slopes * slopes - 2 * bends * margins
    rates = (np.sqrt(np.abs(squares)) - slopes) * ((margins > TIED) & (squares > 0)) / np.maximum(margins, TIED)
    index = int(rates.argmax())
    return (2 / rates[index] if rates[index] > 0 else np.inf), index


def near_halt(edge: Edge, ends_on_fold: bool = False) -> float | None:
    """A fraction of an edge short of where a straight walk all but stops in the plane.

    Two folds may hide there, near their cusp or their crossing. A point beyond both would show no sign of them.
    """
    start, end = edge.start, edge.end
    heading = start.velocity
    first, last, mean = (np.array([heading, end.velocity, (end.place - start.place) / edge.length]) @ heading).tolist()
    # The speed along the cubic is a parabola.
    bend = 3 * (first + last - 2 * mean)
    fraction = 0.5 - (last - first) / (2 * bend) if bend > 0 else 0.0
    if 0.05 < fraction < 0.95 and first - bend * fraction**2 < HALTING * max(first, last):
        return SHORT_OF_HALT * fraction
    return SHORT_OF_HALT if abs(last) < HALTED * first and not ends_on_fold else None


def passes_two_folds(start: Point, end: Point) -> bool:
    """Whether a step in a plane has gone through the crossing of two folds, beyond which det J has its old sign.

    Each fold reverses one direction of the projection P onto the plane. Two make the trace of inv(P0) P1 negative.
    """
    if len(start.frame) != 2:
        return False
    (a, b), (c, d) = start.projection.tolist()
    (e, f), (g, h) = start.coframe.dot(end.frame.T).dot(end.projection).tolist()
    return bool(d * e - b * g - c * f + a * h < 0)


def graze(edge: Edge, ends: tuple[Point, Point], rate: float, fold: Fold) -> float | None:
    """Where along an edge a curve may pass a fold and come back. On the edge before, the clearance had this rate."""
    before, after, side = ends[0].clearance, ends[1].clearance, ends[1].side
    # A parabola dips by an eighth of its second difference.
    usual = abs(determinant(fold.whitening)) * (edge.start.stride * edge.length) ** 2
    if 8 * min(abs(before), abs(after)) > max(usual, BEND_DOUBT * abs(after - before - rate * edge.length)):
        return None
    rows = [fold.linearize(Point(point.manifold, point.state, point)) for point in ends]
    rises = [side * edge.length * rows[row].gradient.dot(end.tangent) for row, end in enumerate((edge.start, edge.end))]
    crossing = first_crossing(*np.array([*(max(side * row.value, 0.0) for row in rows), *rises])[:, None])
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
