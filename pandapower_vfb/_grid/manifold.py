"""Equations and limits together, as the tracer sees them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from pandapower_vfb._continuation.manifold import Manifold, Stops
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import Labelled, Limit
from pandapower_vfb._grid.state import State
from pandapower_vfb._kernel.margins import Margins


class PowerFlows(Manifold, ABC):
    """The solutions of one grid, or of several that share their parameters. Each grid is a *block*."""

    @property
    @abstractmethod
    def blocks(self) -> Sequence[GridManifold]: ...

    @abstractmethod
    def split(self, z: np.ndarray) -> list[np.ndarray]:
        """The z of each block. Directions of z are split alike."""

    @abstractmethod
    def locate(self, index: int) -> tuple[int, Labelled, int]:
        """The block and the limit behind a margin, and the margin's row in that limit."""

    def join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `split`, with the parameters of the first part."""
        unknowns = [part[block.unknowns] for block, part in zip(self.blocks, parts, strict=True)]
        return np.concatenate([*unknowns, parts[0][self.blocks[0].parameters]])

    def pinned(self, z: np.ndarray) -> np.ndarray:
        return self.join([block.equations.pinned(part) for block, part in zip(self.blocks, self.split(z), strict=True)])


class GridManifold(PowerFlows):
    """One grid with each device in one mode. The seams to other modes are its last margins."""

    def __init__(self, equations: Equations, limits: Sequence[Limit] = ()) -> None:
        self.equations, self.layout = equations, equations.layout
        self.limits, structure = tuple(limit for limit in limits if len(limit)), equations.structure
        self._all = (*self.limits, *structure.seams)
        self._starts = [0, *accumulate(map(len, self._all))]
        self.first_seam = self._starts[len(self.limits)]
        tables = [limit.table(self.layout) for limit in self.limits]
        table = Margins.joined([*tables, structure.seam_table]) if tables else structure.seam_table
        super().__init__(equations.system, table, equations.values, equations.modes, equations.work)

    @property
    def blocks(self) -> Sequence[GridManifold]:
        return (self,)

    def split(self, z: np.ndarray) -> list[np.ndarray]:
        return [z]

    def locate(self, index: int) -> tuple[int, Labelled, int]:
        number = bisect_right(self._starts, index) - 1
        return 0, self._all[number], index - self._starts[number]

    def state(self, z: np.ndarray, voltage: np.ndarray | None = None) -> State:
        return State(self.layout, z, voltage)

    @cached_property
    def stops(self) -> Stops:
        placed = zip(self.equations.structure.seams, self._starts[len(self.limits) :], strict=False)
        return Stops.joined((own, first, 0) for seams, first in placed if (own := seams.stops(self.modes)))

    def in_modes(self, modes: np.ndarray) -> GridManifold:
        equations = self.equations.in_modes(modes)
        if (other := super().in_modes(equations.modes)) is not self:
            other.equations = equations
        return other
