"""A grid as arrays by node, in per unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True, eq=False)
class Grid:
    """Complex arrays hold the active part as the real one, and the reactive part as the imaginary one."""

    ends: np.ndarray
    """The from and to node of each branch, as two rows."""
    admittances: np.ndarray
    """Yff, Yft, Ytf and Ytt of each branch, as four rows. They are zero for a branch that is switched off."""
    shift: np.ndarray
    """Each branch's phase shift in radians, for the first guess."""
    shunt: np.ndarray
    demand: np.ndarray
    current_share: np.ndarray
    """The share of the demand that is proportional to the voltage."""
    impedance_share: np.ndarray
    """The share of the demand that is proportional to its square."""
    generation: np.ndarray
    is_reference: np.ndarray
    is_controlled: np.ndarray
    """Whether the node has a voltage set-point. References have one."""
    is_dead: np.ndarray
    vm: np.ndarray
    """Set-points, and the first guess elsewhere."""
    va: np.ndarray
    min_q: np.ndarray
    """What the generators of a node can give together; infinite where that is not enforced."""
    max_q: np.ndarray
    slack_weight: np.ndarray
    """Each node's share of a distributed slack."""
    slack_node: np.ndarray
    """The reference whose balance that slack keeps, or -1 where the slack is not distributed."""

    @property
    def size(self) -> int:
        return len(self.shunt)

    def shifted(self, direction: Direction, amount: float) -> Grid:
        return replace(
            self,
            demand=self.demand + amount * direction.demand,
            generation=self.generation + amount * direction.generation,
            vm=self.vm + amount * direction.vm,
        )

    def islands(self) -> np.ndarray:
        """A label for each node that it shares with all that it is connected to."""
        start, end = self.ends[:, self.admittances[1] != 0]
        links = sparse.csr_matrix((np.ones(len(start)), (start, end)), shape=(self.size, self.size))
        return connected_components(links, directed=False)[1]

    def without_unsupplied(self) -> Grid:
        """The grid with every node dead that has no path to a reference."""
        islands = self.islands()
        is_dead = ~np.isin(islands, islands[self.is_reference])
        if not is_dead.any():
            return self
        admittances = np.where(is_dead[self.ends].any(axis=0), 0, self.admittances)
        return replace(self, is_dead=is_dead, admittances=admittances)


@dataclass(frozen=True, eq=False)
class Direction:
    """What one unit of an axis adds at each node."""

    demand: np.ndarray
    generation: np.ndarray
    vm: np.ndarray

    @classmethod
    def none(cls, size: int) -> Direction:
        return cls(np.zeros(size, complex), np.zeros(size, complex), np.zeros(size))

    def __add__(self, other: Direction) -> Direction:
        return Direction(self.demand + other.demand, self.generation + other.generation, self.vm + other.vm)

    def __mul__(self, factor: float) -> Direction:
        return Direction(self.demand * factor, self.generation * factor, self.vm * factor)


Arrays = TypeVar("Arrays", Grid, Direction)


def side_by_side(parts: Sequence[Arrays]) -> Arrays:
    """Several grids as the islands of one; or their directions as one that moves them all."""
    joined = {}
    for field in fields(parts[0]):
        arrays = [getattr(part, field.name) for part in parts]
        if field.name in ("ends", "slack_node"):
            offsets = np.cumsum([0, *(len(part.vm) for part in parts[:-1])])
            arrays = [np.where(nodes < 0, -1, nodes + offset) for nodes, offset in zip(arrays, offsets, strict=True)]
        joined[field.name] = np.concatenate(arrays, axis=-1)
    return type(parts[0])(**joined)
