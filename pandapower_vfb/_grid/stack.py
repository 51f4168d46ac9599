"""Several grids that share their parameters, as one manifold."""

from __future__ import annotations

import copy
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_vfb._continuation.manifold import Stops
from pandapower_vfb._grid.limits import Limit
from pandapower_vfb._grid.manifold import GridManifold, PowerFlows
from pandapower_vfb._grid.state import State
from pandapower_vfb._linalg.blocks import BlockDiagonal, consecutive


class StackState(NamedTuple):
    z: np.ndarray
    parts: list[State]


def stacked(blocks: Sequence[GridManifold]) -> PowerFlows:
    return blocks[0] if len(blocks) == 1 else Stack(blocks)


class Stack(PowerFlows):
    """z holds the unknowns of each block in turn, and then the parameters. J is block diagonal.

    Its region is the intersection of the blocks' regions, and the corners between them are exact.
    """

    system: BlockDiagonal

    def __init__(self, blocks: Sequence[GridManifold]) -> None:
        self.system = BlockDiagonal([block.system for block in blocks])  # type: ignore[misc]
        own = [block.metric[block.unknowns, block.unknowns] for block in blocks]
        shared = sum(block.metric[block.parameters, block.parameters] for block in blocks)
        self.metric = sparse.csr_array(sparse.block_diag([*own, shared]))
        placed = zip(blocks, self.system.rows, strict=True)
        self.magnitudes = np.concatenate([own.start + block.magnitudes for block, own in placed])
        self._take(blocks)

    def _take(self, blocks: Sequence[GridManifold]) -> None:
        self._blocks = tuple(blocks)
        self.seams = np.concatenate([block.seams for block in blocks])
        self._starts = [own.start for own in consecutive([len(block.seams) for block in blocks])]
        rows = (own.start for own in self.system.rows)
        self.stops = Stops.joined(zip((block.stops for block in blocks), self._starts, rows, strict=True))

    @property
    def blocks(self) -> Sequence[GridManifold]:
        return self._blocks

    def with_blocks(self, blocks: Sequence[GridManifold]) -> Stack:
        other = copy.copy(self)
        other._take(blocks)
        return other

    def split(self, z: np.ndarray) -> list[np.ndarray]:
        place = z[..., self.parameters]
        return [np.concatenate([z[..., own], place], -1) for own in self.system.rows]

    def locate(self, index: int) -> tuple[int, Limit, int]:
        number, index = self._block_of(index)
        return number, *self.blocks[number].locate(index)[1:]

    def state(self, z: np.ndarray) -> StackState:
        return StackState(z, [block.state(part) for block, part in zip(self.blocks, self.split(z), strict=True)])

    def residual(self, state: StackState) -> np.ndarray:
        return np.concatenate([block.residual(part) for block, part in self._each(state)])

    def jacobian(self, state: StackState) -> tuple[np.ndarray, np.ndarray]:
        values, by_parameters = zip(*(block.jacobian(part) for block, part in self._each(state)), strict=True)
        return np.concatenate(values), np.concatenate(by_parameters, axis=1)

    def margins(self, state: StackState) -> np.ndarray:
        return np.concatenate([block.margins(part) for block, part in self._each(state)])

    def margin(self, state: StackState, index: int) -> float:
        number, index = self._block_of(index)
        return self.blocks[number].margin(state.parts[number], index)

    def slopes(self, state: StackState, direction: np.ndarray) -> np.ndarray:
        parts = zip(self._each(state), self.split(direction), strict=True)
        return np.concatenate([block.slopes(part, own) for (block, part), own in parts], -1)

    def gradient(self, state: StackState, index: int) -> np.ndarray:
        number, index = self._block_of(index)
        block, gradient = self.blocks[number], np.zeros(len(state.z))
        own = block.gradient(state.parts[number], index)
        gradient[self.system.rows[number]], gradient[self.parameters] = own[block.unknowns], own[block.parameters]
        return gradient

    def beyond(self, seams: np.ndarray) -> Stack:
        blocks = zip(self.blocks, self._starts, strict=True)
        return self.with_blocks([block.beyond(seams - first) for block, first in blocks])

    def size(self, change: np.ndarray) -> float:
        return np.max([block.size(change[own]) for block, own in zip(self.blocks, self.system.rows, strict=True)])

    def stride(self, z: np.ndarray, change: np.ndarray) -> float:
        return max(map(GridManifold.stride, self.blocks, self.split(z), self.split(change)))

    def difference(self, z: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self.join(list(map(GridManifold.difference, self.blocks, self.split(z), self.split(other))))

    def _each(self, state: StackState) -> Iterator[tuple[GridManifold, State]]:
        return zip(self.blocks, state.parts, strict=True)

    def _block_of(self, index: int) -> tuple[int, int]:
        number = bisect_right(self._starts, index) - 1
        return number, index - self._starts[number]
