"""Equations and limits together, as the tracer sees them."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._grid.equations import Equations, State
from pandapower_vfb._grid.limits import GeneratorSwitch, Limit
from pandapower_vfb._linalg.products import largest


class GridManifold(Manifold):
    """The power-flow solutions for one set of generator modes. The switches between modes are its last margins."""

    def __init__(self, equations: Equations, limits: Sequence[Limit]) -> None:
        self.equations, self.limits = equations, tuple(limit for limit in limits if len(limit))
        self.system, self.metric = equations.pattern.system, equations.metric
        switches = (GeneratorSwitch.of(equations),) if len(equations.modes) else ()
        self._all = (*self.limits, *switches)
        self._starts = [0, *accumulate(map(len, self._all))]
        self.first_seam = self._starts[len(self.limits)]
        self.seams = np.arange(self._starts[-1]) >= self.first_seam
        self._nodes = equations.grid.size

    def locate(self, index: int) -> tuple[Limit, int]:
        """The limit behind a margin, and the margin's row in it."""
        number = bisect_right(self._starts, index) - 1
        return self._all[number], index - self._starts[number]

    def state(self, z: np.ndarray) -> State:
        return self.equations.state(z)

    def residual(self, state: State) -> np.ndarray:
        return self.equations.residual(state)

    def jacobian(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        return self.equations.jacobian(state)

    def margins(self, state: State) -> np.ndarray:
        return np.concatenate([limit.margins(state) for limit in self._all] or [[]])

    def margin(self, state: State, index: int) -> float:
        limit, row = self.locate(index)
        return limit.margins(state, slice(row, row + 1))[0]

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        return np.concatenate([limit.slopes(state, direction) for limit in self._all] or [[]])

    def gradient(self, state: State, index: int) -> np.ndarray:
        limit, row = self.locate(index)
        columns, values = limit.gradients(state, slice(row, row + 1))
        return np.bincount(columns.ravel(), values.ravel(), len(state.z))

    def across(self, index: int) -> GridManifold:
        return self.in_modes(GeneratorSwitch.toggled(self.equations.modes, np.array([index - self.first_seam])))

    def in_modes(self, modes: np.ndarray) -> GridManifold:
        if np.array_equal(modes, self.equations.modes):
            return self
        self.equations.release()
        return GridManifold(self.equations.in_modes(modes), self.limits)

    def size(self, change: np.ndarray) -> float:
        return largest(change[: 2 * self._nodes])

    def stride(self, z: np.ndarray, change: np.ndarray) -> float:
        n, ends, scale = self._nodes, self.equations.grid.ends, self.equations.plane_scale
        by_vm = largest(change[n : 2 * n] / np.maximum(z[n : 2 * n], 1.0))
        by_va = largest(change[ends[0]] - change[ends[1]]) if ends.size else 0.0
        return max(by_vm, by_va, 0.0 if scale is None else largest(scale @ change[-2:]))

    def difference(self, z: np.ndarray, other: np.ndarray) -> np.ndarray:
        change = z - other
        change[: self._nodes] -= 2 * np.pi * np.round(change[: self._nodes] / (2 * np.pi))
        return change
