"""What the tracer needs to know of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pandapower_vfb._linalg.lu import LinearSystem
from pandapower_vfb._linalg.products import largest, times


class Surface(ABC):
    """The solutions of F(z) = 0, where z ends with the two coordinates of a plane, and margins on them.

    A *state* is whatever ``state(z)`` returns; the tracer reads only its ``z``. Margins are positive inside the
    region, and of the order of one. A margin that is a *seam* does not end the surface: another goes on there.
    """

    system: LinearSystem
    """The pattern of J, the derivative of F by all of z but the plane."""
    metric: Any
    """The sparse matrix of the norm in which steps are spheres."""
    seams: np.ndarray
    """For each margin, whether it is a seam."""

    @abstractmethod
    def state(self, z: np.ndarray) -> Any: ...

    @abstractmethod
    def residual(self, state: Any) -> np.ndarray:
        """F."""

    @abstractmethod
    def jacobian(self, state: Any) -> tuple[np.ndarray, np.ndarray]:
        """The values of J, and the derivatives of F by the two coordinates, as two rows."""

    @abstractmethod
    def margins(self, state: Any) -> np.ndarray: ...

    @abstractmethod
    def gradient(self, state: Any, index: int) -> np.ndarray:
        """The derivative of one margin by z."""

    @abstractmethod
    def slopes(self, state: Any, direction: np.ndarray) -> np.ndarray:
        """The derivatives of all margins in one direction of z."""

    def margin(self, state: Any, index: int) -> float:
        return self.margins(state)[index]

    def across(self, index: int) -> Surface:
        """The surface beyond a seam. There, the margin with the same index leads back."""
        raise NotImplementedError

    def size(self, change: np.ndarray) -> float:
        """How large a change of z is, for the test of convergence."""
        return largest(change)

    def stride(self, z: np.ndarray, change: np.ndarray) -> float:
        """How large a change of z is, where a change of one is far from linear."""
        return self.size(change)

    def difference(self, z: np.ndarray, other: np.ndarray) -> np.ndarray:
        """``z - other``, the short way round where unknowns are angles."""
        return z - other

    def length(self, change: np.ndarray) -> float:
        return max(change.dot(times(self.metric, change)), 0.0) ** 0.5
