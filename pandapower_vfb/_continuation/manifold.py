"""What the tracer needs to know of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._linalg.blocks import BlockDiagonal
from pandapower_vfb._linalg.lu import LinearSystem
from pandapower_vfb._linalg.products import largest, times


class Stops(NamedTuple):
    """Seams that are end stops: beyond one, its margin stays at zero and one equation gives way instead.

    That is ``F[row] = effect * s`` for a slip s from 0 to ``width``, where the seam ``onward`` is met.
    """

    seams: np.ndarray
    onward: np.ndarray
    rows: np.ndarray
    effects: np.ndarray
    widths: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[tuple[Stops, int, int]]) -> Stops:
        """Of several parts, each with the index of its first margin and of its first equation."""
        moved = [(own.seams + first, own.onward + first, own.rows + row, *own[3:]) for own, first, row in parts]
        return cls(*map(np.concatenate, zip([np.zeros(0, int)] * 5, *moved, strict=True)))


class Manifold(ABC):
    """The solutions of F(z) = 0, where z = (x, p) holds as many unknowns x as there are equations, and parameters p.

    A *state* is whatever ``state(z)`` returns; the tracer reads only its ``z``. Margins are positive inside the
    region, and of the order of one. A margin that is a *seam* does not end the solutions: another manifold, with other
    equations, goes on there.
    """

    system: LinearSystem | BlockDiagonal
    """The pattern of J = dF/dx."""
    metric: Any
    """The sparse matrix M of the norm sqrt(z'Mz), in which steps are spheres."""
    seams: np.ndarray
    """For each margin, whether it is a seam."""
    magnitudes: np.ndarray = np.empty(0, int)
    """The entries of z that are radii of polar coordinates. The solutions end where one of them vanishes."""

    @cached_property
    def unknowns(self) -> slice:
        """Where x stands in z."""
        return slice(0, self.system.size)

    @cached_property
    def parameters(self) -> slice:
        """Where p stands in z. Its value is a *place*."""
        return slice(self.system.size, None)

    @abstractmethod
    def state(self, z: np.ndarray) -> Any: ...

    @abstractmethod
    def residual(self, state: Any) -> np.ndarray:
        """F."""

    @abstractmethod
    def jacobian(self, state: Any) -> tuple[np.ndarray, np.ndarray]:
        """The values of J, and dF/dp with a row for each parameter."""

    @abstractmethod
    def margins(self, state: Any) -> np.ndarray: ...

    @abstractmethod
    def gradient(self, state: Any, index: int) -> np.ndarray:
        """The derivative of one margin by z."""

    @abstractmethod
    def slopes(self, state: Any, direction: np.ndarray) -> np.ndarray:
        """The derivatives of all margins in one direction of z, or in each row of an array."""

    def margin(self, state: Any, index: int) -> float:
        return self.margins(state)[index]

    @cached_property
    def stops(self) -> Stops:
        return Stops.joined([])

    def beyond(self, seams: np.ndarray) -> Manifold:
        """The manifold on the other side of all these seams. There, the margins with the same indices lead back."""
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
