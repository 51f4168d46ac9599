"""A point of a manifold, with its tangent space."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._linalg.lu import Singular
from pandapower_vfb._linalg.products import determinant, times


class Point:
    """A state, the factors of J there, and the tangent space. Arrays of directions are (k parameters, len(z)).

    The rows of ``frame`` are a basis of the tangent space that is orthonormal in the metric. They stay finite on a
    fold, where J is singular, so all directions are expressed in them. The frame is oriented like that of the point
    before, and ``side`` is +1 while its projection onto the parameters keeps that orientation. Beyond a fold it is -1.
    """

    def __init__(self, manifold: Manifold, state: Any, like: Point | None = None) -> None:
        self.manifold, self.state = manifold, state
        self.values, self.by_parameters = manifold.jacobian(state)
        self.factors = manifold.system.factor(self.values)
        count = len(self.by_parameters)
        try:
            moves = self.factors.solve(np.concatenate([self.by_parameters, manifold.residual(state)[None]]))
        except Singular:
            raise Rejected("the Jacobian is singular") from None
        self.newton_step = moves[count]
        """The solution of J d = F, to be subtracted from x as it was when the point was made."""
        self.lifts = np.empty((count, len(state.z)))
        """dz/dp along the manifold: a row for each parameter."""
        np.negative(moves[:count], out=self.lifts[:, manifold.unknowns])
        self.lifts[:, manifold.parameters] = _identity(count)
        self._orthonormalize()
        self.side = 1
        self.alignment = 1.0
        """The cosine of the angle to the tangent space of ``like``."""
        self.parity: int = like.parity if like else 0
        """The sign of det J on the operating side."""
        if like:
            overlap = determinant(like.coframe.dot(self.frame.T))
            self.alignment = abs(overlap)
            if overlap < 0:
                self.flip()

    @classmethod
    def first(cls, manifold: Manifold, z: np.ndarray) -> Point:
        """A solution that is taken to be on the operating side."""
        point = cls(manifold, manifold.state(z))
        point.parity = point.factors.determinant_sign()
        return point

    @property
    def z(self) -> np.ndarray:
        return self.state.z

    @property
    def place(self) -> np.ndarray:
        return self.state.z[self.manifold.parameters]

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
        other = Point(manifold, manifold.state(self.z))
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

    def _orthonormalize(self) -> None:
        """Gram-Schmidt on the lifts."""
        self.frame = np.empty(self.lifts.shape)
        self.coframe = np.empty(self.lifts.shape)
        """The rows of the frame times the metric, so that ``coframe @ d`` gives the components of d in the frame."""
        for row, lift in enumerate(self.lifts):
            if row:
                lift = lift - self.coframe[:row].dot(lift).dot(self.frame[:row])
            dual = times(self.manifold.metric, lift)
            scale = _inverse_root(lift.dot(dual))
            np.multiply(lift, scale, out=self.frame[row])
            np.multiply(dual, scale, out=self.coframe[row])


_identity = cache(np.eye)


def _inverse_root(square: float) -> float:
    if not 0 < square < math.inf:
        raise Rejected("the parameters move the state alike")
    return 1 / math.sqrt(square)
