"""Equations added to F = 0. With k parameters, k - 1 of them pick a curve from the manifold, and k pick a point."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._linalg.products import determinant, times

# Aiming just short of a fold keeps J from being exactly singular. In the plane, the gap is the square of this.
FOLD_OFFSET = 1e-8
DIFFERENCE_STEP = 1e-6


class Linearization(NamedTuple):
    """A condition's value and gradient at a point, and the condition to use from there on.

    For a condition of several equations, these are a vector and a row for each.
    """

    value: Any
    gradient: np.ndarray
    condition: Condition


class Condition:
    sense = 1

    def linearize(self, point: Point) -> Linearization:
        raise NotImplementedError

    def value(self, manifold: Manifold, state: Any) -> float | None:
        """The value between two factorizations, or None where the linearization serves."""
        return None


@dataclass(frozen=True)
class Margin(Condition):
    """One of the manifold's margins is zero."""

    index: int

    def linearize(self, point: Point) -> Linearization:
        return Linearization(
            self.value(point.manifold, point.state), point.manifold.gradient(point.state, self.index), self
        )

    def value(self, manifold: Manifold, state: Any) -> float:
        return manifold.margin(state, self.index)


@dataclass(frozen=True)
class Vanishing(Condition):
    """``z[entry] = floor``: one of the manifold's magnitudes is so low that the solutions count as ended."""

    entry: int
    floor: float

    def linearize(self, point: Point) -> Linearization:
        gradient = np.zeros(len(point.z))
        gradient[self.entry] = 1.0
        return Linearization(point.z[self.entry] - self.floor, gradient, self)


@dataclass(frozen=True, eq=False)
class Line(Condition):
    """``normal @ (p - origin) = 0``. With one normal and two parameters, that is a straight line of the plane.

    In general ``normal`` has k - 1 rows for a line, and k for a place. ``sense`` is -1 if a walk along the line must
    go against `Point.heading`.
    """

    origin: np.ndarray
    normal: np.ndarray
    sense: int = 1

    @classmethod
    def along(cls, origin: np.ndarray, direction: np.ndarray) -> Line:
        if len(direction) == 2:
            return cls(origin, np.array([-direction[1], direction[0]]))
        normals = np.linalg.svd(direction[None])[2][1:]
        return cls(origin, normals, 1 if determinant(np.vstack([direction, normals])) > 0 else -1)

    @classmethod
    def at(cls, place: np.ndarray) -> Line:
        return cls(place.copy(), np.eye(len(place)))

    def linearize(self, point: Point) -> Linearization:
        gradient = np.zeros((*self.normal.shape[:-1], len(point.z)))
        gradient[..., point.manifold.parameters] = self.normal
        return Linearization(self.normal.dot(point.place - self.origin), gradient, self)


@dataclass(frozen=True, eq=False)
class Sphere(Condition):
    """``((z - centre)' M (z - centre) - radius²) / 2 = 0``, with the manifold's metric M.

    A point whose distance is within ``leeway`` of the radius, as a share of it, is not moved to the exact one.
    """

    centre: np.ndarray
    radius: float
    leeway: float = 0.0

    def linearize(self, point: Point) -> Linearization:
        offset = point.z - self.centre
        gradient = times(point.manifold.metric, offset)
        excess = (offset.dot(gradient) - self.radius**2) / 2
        return Linearization(excess if abs(excess) > self.leeway * self.radius**2 else 0.0, gradient, self)


@dataclass(frozen=True, eq=False)
class Fold(Condition):
    """J is singular: g = u'Jv is zero, where each linearization improves u and v by one inverse iteration.

    ``whitening`` maps a unit circle to moves in the plane that are equally large for the state. ``kernel`` is v,
    ``border`` is M v and ``outward`` a move across the fold, all from the point before. Without them the weakest
    direction is taken.
    """

    whitening: np.ndarray
    kernel: np.ndarray | None = None
    border: np.ndarray | None = None
    outward: np.ndarray | None = None

    def linearize(self, point: Point) -> Linearization:
        manifold = point.manifold
        g, v, u = self.triplet(point)
        step = DIFFERENCE_STEP / manifold.size(v)
        values, by_parameters = manifold.jacobian(manifold.state(point.z + step * v))
        gradient = np.empty(len(v))
        gradient[manifold.unknowns] = manifold.system.transposed_product(values - point.values, u)
        gradient[manifold.parameters] = (by_parameters - point.by_parameters).dot(u)
        # The sign of g is arbitrary. Make it positive on the operating side.
        sign = point.side if g > 0 else -point.side
        gradient *= -sign / step
        normal, shares = point.by_parameters.dot(u).dot(self.whitening), point.coframe.dot(v)
        shares /= math.hypot(*shares.tolist())
        outward = self.whitening.dot(normal) / math.hypot(*normal.tolist())
        improved = Fold(self.whitening, shares.dot(point.frame), shares.dot(point.coframe), outward)
        return Linearization(sign * g - FOLD_OFFSET, gradient, improved)

    def triplet(self, point: Point) -> tuple[float, np.ndarray, np.ndarray]:
        """g, and the right and left vectors that J nearly annihilates."""
        border, outward = self.border, self.outward
        if border is None or outward is None:
            left, _, right = np.linalg.svd(np.linalg.solve(self.whitening, point.projection.T))
            border, outward = right[-1] @ point.coframe, self.whitening @ left[:, -1]
        border, lift = border[point.manifold.unknowns], outward.dot(point.lifts)
        response = border.dot(lift[point.manifold.unknowns])
        if response == 0:
            raise Rejected("the fold was lost")
        g = 1 / response
        return g, g * lift, -g * point.factors.solve_transposed(border)
