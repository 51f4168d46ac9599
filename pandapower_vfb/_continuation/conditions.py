"""Scalar equations. One of them picks a curve from the surface, and two pick a point."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.surface import Surface
from pandapower_vfb._linalg.products import times

# Aiming just short of a fold keeps J from being exactly singular. In the plane, the gap is the square of this.
FOLD_OFFSET = 1e-8
DIFFERENCE_STEP = 1e-6


class Linear(NamedTuple):
    """A condition near a point, and the condition to use from there on."""

    value: float
    gradient: np.ndarray
    condition: Condition


class Condition:
    def linearize(self, point: Point) -> Linear:
        """Only valid while the surface still holds the factors of this point."""
        raise NotImplementedError

    def value(self, surface: Surface, state: Any) -> float | None:
        """The value between two factorizations, or None where the linearization serves."""
        return None


@dataclass(frozen=True)
class Margin(Condition):
    """One of the surface's margins is zero."""

    index: int

    def linearize(self, point: Point) -> Linear:
        return Linear(self.value(point.surface, point.state), point.surface.gradient(point.state, self.index), self)

    def value(self, surface: Surface, state: Any) -> float:
        return surface.margin(state, self.index)


@dataclass(frozen=True, eq=False)
class Line(Condition):
    """A straight line of the plane. The value grows along ``normal``."""

    origin: np.ndarray
    normal: np.ndarray

    @classmethod
    def along(cls, origin: np.ndarray, direction: np.ndarray) -> Line:
        return cls(origin, np.array([-direction[1], direction[0]]))

    def linearize(self, point: Point) -> Linear:
        gradient = np.zeros(len(point.z))
        gradient[-2:] = self.normal
        return Linear(self.normal.dot(point.place - self.origin), gradient, self)


@dataclass(frozen=True, eq=False)
class Sphere(Condition):
    """A point whose distance is within ``leeway`` of the radius, as a share of it, is not moved to the exact one."""

    centre: np.ndarray
    radius: float
    leeway: float = 0.0

    def linearize(self, point: Point) -> Linear:
        offset = point.z - self.centre
        lowered = times(point.surface.metric, offset)
        excess = (offset.dot(lowered) - self.radius**2) / 2
        return Linear(excess if abs(excess) > self.leeway * self.radius**2 else 0.0, lowered, self)


@dataclass(frozen=True, eq=False)
class Fold(Condition):
    """J is singular: g = u'Jv is zero, where each linearization improves u and v by one inverse iteration.

    ``whitening`` maps a unit circle to moves in the plane that are equally large for the state. ``kernel`` is v and
    ``outward`` a move across the fold, both from the point before; without them the weakest direction is taken.
    """

    whitening: np.ndarray
    kernel: np.ndarray | None = None
    outward: np.ndarray | None = None

    def linearize(self, point: Point) -> Linear:
        surface = point.surface
        g, v, u = self.triplet(point)
        step = DIFFERENCE_STEP / surface.size(v)
        values, by_plane = surface.jacobian(surface.state(point.z + step * v))
        gradient = np.empty(len(v))
        gradient[:-2] = surface.system.transposed_product(values - point.values, u)
        gradient[-2:] = (by_plane - point.by_plane).dot(u)
        # The sign of g is arbitrary. Make it positive on the operating side.
        sign = point.side if g > 0 else -point.side
        gradient *= -sign / step
        normal = point.by_plane.dot(u).dot(self.whitening)
        improved = Fold(self.whitening, v / surface.length(v), self.whitening.dot(normal) / math.hypot(*normal))
        return Linear(sign * g - FOLD_OFFSET, gradient, improved)

    def triplet(self, point: Point) -> tuple[float, np.ndarray, np.ndarray]:
        """g, and the right and left vectors that J nearly annihilates."""
        kernel, outward = self.kernel, self.outward
        if kernel is None or outward is None:
            left, _, right = np.linalg.svd(np.linalg.solve(self.whitening, point.frame[:, -2:].T))
            kernel, outward = right[1] @ point.frame, self.whitening @ left[:, 1]
        border = times(point.surface.metric, kernel)[:-2]
        lift = outward.dot(point.lifts)
        response = border.dot(lift[:-2])
        if response == 0:
            raise Rejected("the fold was lost")
        g = 1 / response
        return g, g * lift, -g * point.surface.system.solve_transposed(border)
