"""A point of a surface, with its tangent plane."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.surface import Surface
from pandapower_vfb._linalg.lu import Singular
from pandapower_vfb._linalg.products import times

_IDENTITY = np.eye(2)


class Point:
    """A state and the linearization there. Making one factors J.

    The rows of ``frame`` span the tangent plane and are orthonormal in the metric. They stay finite on a fold, where J
    is singular, so all directions are expressed in them. The frame is oriented like that of the point before, and
    ``side`` is +1 while it projects onto the plane without a flip. Beyond a fold it is -1.
    """

    def __init__(self, surface: Surface, state: Any, like: Point | None = None) -> None:
        self.surface, self.state = surface, state
        self.values, self.by_plane = surface.jacobian(state)
        rows = np.concatenate([self.by_plane, surface.residual(state)[None]])
        try:
            moves = surface.system.factor_and_solve(self.values, rows)
        except Singular:
            raise Rejected("the Jacobian is singular") from None
        self.excess = moves[2]
        """Newton's step for F alone, to be subtracted from the state as it was when the point was made."""
        self.lifts = np.empty((2, len(state.z)))
        """How z changes with each coordinate of the plane."""
        np.negative(moves[:2], out=self.lifts[:, :-2])
        self.lifts[:, -2:] = _IDENTITY
        self._orthonormalize()
        self.side = 1
        self.alignment = 1.0
        """The cosine of the angle to the tangent plane of ``like``."""
        self.parity: int = like.parity if like else 0
        """The sign of det J on the operating side."""
        if like:
            (a, b), (c, d) = like.lowered.dot(self.frame.T).tolist()
            self.alignment = abs(a * d - b * c)
            if a * d < b * c:
                self.flip()

    @classmethod
    def first(cls, surface: Surface, z: np.ndarray) -> Point:
        """A solution that is taken to be on the operating side."""
        point = cls(surface, surface.state(z))
        point.parity = surface.system.determinant_sign()
        return point

    @property
    def z(self) -> np.ndarray:
        return self.state.z

    @property
    def place(self) -> np.ndarray:
        return self.state.z[-2:]

    @property
    def clearance(self) -> float:
        """The area that the frame projects onto the plane. It passes through zero at a fold."""
        (a, b), (c, d) = self.frame[:, -2:].tolist()
        return a * d - b * c

    def flip(self) -> None:
        self.side = -self.side
        self.frame[1] *= -1
        self.lowered[1] *= -1

    def heading(self, gradient: np.ndarray) -> np.ndarray:
        """In the frame, the unit direction that keeps a function constant and has its larger values on the left."""
        first, second = self.frame.dot(gradient).tolist()
        norm = math.hypot(first, second)
        if not 0 < norm < math.inf:
            raise Rejected("the curve has no direction")
        return np.array([second / norm, -first / norm])

    def across(self, seam: int) -> Point:
        """The same z on the surface beyond a seam. Its side is -1 if that surface turns back in the plane."""
        surface = self.surface.across(seam)
        other = Point(surface, surface.state(self.z))
        here = self.heading(self.surface.gradient(self.state, seam)) @ self.lowered
        there = other.heading(surface.gradient(other.state, seam)) @ other.frame
        # Two patches that are oriented alike run along their common edge in opposite directions.
        if here @ there > 0:
            other.flip()
        other.parity = other.side * surface.system.determinant_sign()
        return other

    def _orthonormalize(self) -> None:
        metric, first = self.surface.metric, self.lifts[0]
        first_lowered = times(metric, first)
        first_scale = _inverse_root(first.dot(first_lowered))
        second = self.lifts[1] - (self.lifts[1].dot(first_lowered) * first_scale**2) * first
        second_lowered = times(metric, second)
        second_scale = _inverse_root(second.dot(second_lowered))
        self.frame = np.array([first * first_scale, second * second_scale])
        self.lowered = np.array([first_lowered * first_scale, second_lowered * second_scale])
        """The frame times the metric."""


def _inverse_root(square: float) -> float:
    if not 0 < square < math.inf:
        raise Rejected("the two coordinates move the state alike")
    return 1 / math.sqrt(square)
