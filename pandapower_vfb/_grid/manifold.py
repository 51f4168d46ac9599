"""Equations and limits together, as the tracer sees them."""

from __future__ import annotations

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from pandapower_vfb._continuation.manifold import Manifold, Stops
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import EndStops, Limit
from pandapower_vfb._grid.state import State
from pandapower_vfb._linalg.products import largest


class PowerFlows(Manifold):
    """The solutions of one grid, or of several that share their parameters. Each grid is a *block*."""

    @property
    @abstractmethod
    def blocks(self) -> Sequence[GridManifold]: ...

    @abstractmethod
    def with_blocks(self, blocks: Sequence[GridManifold]) -> PowerFlows:
        """The same grids in other modes, or with other limits."""

    @abstractmethod
    def split(self, z: np.ndarray) -> list[np.ndarray]:
        """The z of each block. Directions of z are split alike."""

    @abstractmethod
    def locate(self, index: int) -> tuple[int, Limit, int]:
        """The block and the limit behind a margin, and the margin's row in that limit."""

    @abstractmethod
    def beyond(self, seams: np.ndarray) -> PowerFlows: ...

    def join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `split`, with the parameters of the first part."""
        unknowns = [part[block.unknowns] for block, part in zip(self.blocks, parts, strict=True)]
        return np.concatenate([*unknowns, parts[0][self.blocks[0].parameters]])

    def pinned(self, z: np.ndarray) -> np.ndarray:
        return self.join([block.equations.pinned(part) for block, part in zip(self.blocks, self.split(z), strict=True)])


class GridManifold(PowerFlows):
    """One grid with each device in one mode. The seams to other modes are its last margins."""

    def __init__(self, equations: Equations, limits: Sequence[Limit] = ()) -> None:
        self.equations, self.limits = equations, tuple(limit for limit in limits if len(limit))
        self.system, self.metric, self.layout = equations.pattern.system, equations.metric, equations.layout
        self._switching = [(device, seams) for device in equations.devices if (seams := device.seams(equations))]
        self._all = (*self.limits, *(seams for _, seams in self._switching))
        self._starts = [0, *accumulate(map(len, self._all))]
        self.first_seam = self._starts[len(self.limits)]
        self.seams = np.arange(self._starts[-1]) >= self.first_seam
        self.magnitudes = np.arange(self.layout.vm.start, self.layout.vm.stop)
        self._voltages = slice(self.layout.va.start, self.layout.vm.stop)

    @property
    def blocks(self) -> Sequence[GridManifold]:
        return (self,)

    def with_blocks(self, blocks: Sequence[GridManifold]) -> GridManifold:
        return blocks[0]

    def split(self, z: np.ndarray) -> list[np.ndarray]:
        return [z]

    def locate(self, index: int) -> tuple[int, Limit, int]:
        number = bisect_right(self._starts, index) - 1
        return 0, self._all[number], index - self._starts[number]

    def state(self, z: np.ndarray) -> State:
        return self.equations.state(z)

    def residual(self, state: State) -> np.ndarray:
        return self.equations.residual(state)

    def jacobian(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        return self.equations.jacobian(state)

    def margins(self, state: State) -> np.ndarray:
        return np.concatenate([limit.margins(state) for limit in self._all] or [np.zeros(0)])

    def margin(self, state: State, index: int) -> float:
        _, limit, row = self.locate(index)
        return limit.margins(state, slice(row, row + 1))[0]

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        return np.concatenate([limit.slopes(state, direction) for limit in self._all] or [direction[..., :0]], -1)

    def gradient(self, state: State, index: int) -> np.ndarray:
        _, limit, row = self.locate(index)
        columns, values = limit.gradients(state, slice(row, row + 1))
        return np.bincount(columns.ravel(), values.ravel(), len(state.z))

    @cached_property
    def stops(self) -> Stops:
        placed = zip(self._switching, self._starts[len(self.limits) :], strict=False)
        return Stops.joined((own.stops, first, 0) for (_, own), first in placed if isinstance(own, EndStops))

    def beyond(self, seams: np.ndarray) -> GridManifold:
        modes = {device: device.modes for device in self.equations.devices}
        for (device, own), first in zip(self._switching, self._starts[len(self.limits) :], strict=False):
            if len(rows := seams[(seams >= first) & (seams < first + len(own))] - first):
                modes[device] = device.modes_beyond(rows)
        return self.in_modes(np.concatenate([np.zeros(0, int), *modes.values()]))

    def in_modes(self, modes: np.ndarray) -> GridManifold:
        if np.array_equal(modes, self.equations.modes):
            return self
        self.equations.release()
        return GridManifold(self.equations.in_modes(modes), self.limits)

    def size(self, change: np.ndarray) -> float:
        size = largest(change[self._voltages])
        for device in self.equations.devices:
            if np.ndim(device.weights) or device.weights:
                size = max(size, largest(device.weights * change[self.layout.blocks[device.name]]))
        return size

    def stride(self, z: np.ndarray, change: np.ndarray) -> float:
        layout, ends, scale = self.layout, self.equations.grid.ends, self.equations.parameter_scale
        by_vm = largest(change[layout.vm] / np.maximum(z[layout.vm], 1.0))
        by_va = largest(change[ends[0]] - change[ends[1]]) if ends.size else 0.0
        return max(by_vm, by_va, 0.0 if scale is None else largest(scale @ change[layout.parameters]))

    def difference(self, z: np.ndarray, other: np.ndarray) -> np.ndarray:
        change = z - other
        change[self.layout.va] -= 2 * np.pi * np.round(change[self.layout.va] / (2 * np.pi))
        return change
