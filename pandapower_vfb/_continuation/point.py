"""A point of a manifold, with its tangent space."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.small_matrices import determinant
from pandapower_vfb._kernel import points
from pandapower_vfb._kernel.points import Linearized, linearize

UNORIENTED = np.zeros((0, 0))
_REASONS = {
    points.SINGULAR: "the Jacobian is singular",
    points.ALIKE: "the parameters move the state alike",
    points.TURNED_BACK: "the curve turns back",
    points.COINCIDING: "two conditions coincide",
    points.DIVERGED: "Newton's method does not converge",
    points.FOLD_LOST: "the fold was lost",
    points.UNSETTLED: "the modes do not settle",
}


class Point:
    """A state, the factors of J there, and the tangent space. Arrays of directions are (k parameters, len(z)).

    The rows of ``frame`` are a basis of the tangent space that is orthonormal in the metric. They stay finite on a
    fold, where J is singular, so all directions are expressed in them. The frame is oriented like that of the point
    before, and ``side`` is +1 while its projection onto the parameters keeps that orientation. Beyond a fold it is -1.
    """

    def __init__(self, manifold: Manifold, state: Any, like: Point | None = None) -> None:
        linearized = Linearized.empty(manifold.system, manifold.values, manifold.modes, state.z, True)
        self._take(
            manifold, linearized, linearize(manifold.system, linearized, like.coframe if like else UNORIENTED), like
        )

    @classmethod
    def of(cls, manifold: Manifold, linearized: Linearized, outcome: int, like: Point | None) -> Point:
        """The point that the kernel's Newton iteration has found. Raises ``Rejected`` if it found no solution."""
        point = cls.__new__(cls)
        point._take(manifold, linearized, outcome, like)
        return point

    def _take(self, manifold: Manifold, linearized: Linearized, outcome: int, like: Point | None) -> None:
        manifold.work.count(linearized.work)
        check(outcome)
        self.manifold, self.linearized, self.factors = manifold, linearized, linearized.factors
        self.z, self.state = linearized.z, manifold.state(linearized.z, linearized.voltage)
        self.lifts, self.frame, self.coframe = linearized.lifts, linearized.frame, linearized.coframe
        """dz/dp along the manifold; the frame; and the frame times the metric. Each has a row for each parameter."""
        overlap = linearized.overlap.item()
        self.side, self.alignment = -1 if overlap < 0 else 1, abs(overlap)
        """The orientation (1 or -1) relative to the tangent space of ``like``, and the cosine of the angle to it."""
        self.parity: int = like.parity if like else 0
        """The sign of det J on the operating side."""

    @classmethod
    def first(cls, manifold: Manifold, z: np.ndarray) -> Point:
        """A solution that is taken to be on the operating side."""
        point = cls(manifold, manifold.state(z))
        point.parity = point.factors.determinant_sign()
        return point

    @property
    def place(self) -> np.ndarray:
        return self.z[self.manifold.parameters]

    @property
    def projection(self) -> np.ndarray:
        """How the parameters change along each row of the frame, as (k, k)."""
        return self.frame[:, self.manifold.parameters]

    @property
    def clearance(self) -> float:
        """The determinant of the projection. It passes through zero at a fold."""
        return determinant(self.projection)

    def flip(self) -> None:
        self.side = -self.side
        self.linearized.overlap[0] *= -1
        self.frame[-1] *= -1
        self.coframe[-1] *= -1

    def heading(self, gradients: np.ndarray) -> np.ndarray:
        """In the frame, the unit h that keeps k - 1 functions constant, signed so that det [h; gradients] > 0.

        With two parameters, the function's larger values are then on the left.
        """
        slopes = gradients.dot(self.frame.T)
        if slopes.ndim == 1:
            heading = np.array([slopes[1], -slopes[0]])
        else:
            heading = np.array([determinant(np.vstack([unit, slopes])) for unit in _identity(len(self.frame))])
        norm = math.hypot(*heading.tolist())
        if not 0 < norm < math.inf:
            raise Rejected("the curve has no direction")
        return heading / norm

    def across(self, seam: int) -> Point:
        """The same z on the manifold beyond a seam. Its side is -1 if that manifold turns back in the parameters."""
        manifold = self.manifold.beyond(np.array([seam]))
        other = Point(manifold, self.state)
        count = len(self.frame)
        bordered = np.zeros((count + 1, count + 1))
        bordered[:count, :count] = self.coframe.dot(other.frame.T)
        bordered[:count, count] = self.frame.dot(self.manifold.gradient(self.state, seam))
        bordered[count, :count] = other.frame.dot(manifold.gradient(other.state, seam))
        # Two patches that are oriented alike give their common edge opposite orientations.
        orientation = determinant(bordered)
        if not 0 < abs(orientation) < math.inf:
            raise Rejected("the curve has no direction")
        if orientation < 0:
            other.flip()
        other.parity = other.side * other.factors.determinant_sign()
        return other


_identity = cache(np.eye)


def check(outcome: int) -> None:
    if outcome != points.SOLVED:
        raise Rejected(_REASONS[outcome])
