"""Signs that a step has passed folds which its two ends do not show."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._continuation.conditions import Fold
from pandapower_vfb._continuation.edge import Edge
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.small_matrices import determinant
from pandapower_vfb._kernel.events import first_crossing

HALTING, HALTED = 0.3, 0.05  # of the greater speed at the ends of a step
SHORT_OF_HALT = 0.7
BEND_DOUBT = 3.0  # times the bend that three vertices show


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
    rises = [side * rows[row].gradient.dot(end.tangent) for row, end in enumerate((edge.start, edge.end))]
    ends_and_slopes = np.array([*(max(side * row.value, 0.0) for row in rows), *rises])[:, None]
    fraction = first_crossing(*ends_and_slopes, edge.length)[0]  # type: ignore[call-arg]
    return fraction if fraction < np.inf else None
