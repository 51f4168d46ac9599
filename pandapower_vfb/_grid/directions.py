"""What parameters add to a grid's values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Direction:
    """What one unit of a parameter adds to the arrays of the same names in `Grid`."""

    demand: np.ndarray
    generation: np.ndarray
    vm: np.ndarray
    inputs: np.ndarray

    @classmethod
    def none(cls, nodes: int, inputs: int = 0) -> Direction:
        return cls.from_values(np.zeros(5 * nodes + inputs), nodes)

    @classmethod
    def from_values(cls, values: np.ndarray, nodes: int) -> Direction:
        powers = values[: 4 * nodes].view(complex)
        return cls(powers[:nodes], powers[nodes:], values[4 * nodes : 5 * nodes], values[5 * nodes :])

    @property
    def values(self) -> np.ndarray:
        """The fields in their order, as one real vector. A complex power is a pair of entries."""
        return np.concatenate([self.demand.view(float), self.generation.view(float), self.vm, self.inputs])


@dataclass(frozen=True, eq=False)
class Directions:
    """A `Direction` for each of any number of parameters, as a sparse matrix of parameters by `Direction.values`."""

    shape: tuple[int, int]
    nodes: int
    parameters: np.ndarray
    slots: np.ndarray
    amounts: np.ndarray

    @classmethod
    def of(cls, directions: Iterable[Direction]) -> Directions:
        parts = []
        for number, direction in enumerate(directions):
            values = direction.values
            slots = np.flatnonzero(values)
            parts.append((np.full(len(slots), number), slots, values[slots]))
        return cls((len(parts), len(values)), len(direction.vm), *map(np.concatenate, zip(*parts, strict=True)))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, parameter: int) -> Direction:
        return self.along(np.arange(len(self)) == parameter)

    def __iter__(self) -> Iterator[Direction]:
        return map(self.__getitem__, range(len(self)))

    def __mul__(self, factor: float) -> Directions:
        return replace(self, amounts=self.amounts * factor)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.amounts, (self.parameters, self.slots)), self.shape)

    def along(self, place: np.ndarray) -> Direction:
        """What all parameters add together at these values."""
        values = np.bincount(self.slots, self.amounts * place[self.parameters], self.shape[1])
        return Direction.from_values(values.astype(float, copy=False), self.nodes)

    def columns(self, slots: np.ndarray) -> np.ndarray:
        """The dense columns of these distinct slots, as (parameters, slots)."""
        places = np.full(self.shape[1], -1)
        places[slots] = np.arange(len(slots))
        columns = np.zeros((len(self), len(slots) + 1))
        columns[self.parameters, places[self.slots]] = self.amounts
        return columns[:, :-1].copy()

    def vm_moves(self, nodes: np.ndarray) -> np.ndarray:
        """How the set-points of these distinct nodes move, as (parameters, nodes)."""
        return self.columns(4 * self.nodes + nodes)

    @property
    def moves_given(self) -> np.ndarray:
        """For each magnitude and then each input, whether a parameter moves it."""
        return np.bincount(self.slots, minlength=self.shape[1])[4 * self.nodes :] > 0
