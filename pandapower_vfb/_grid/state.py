"""The vector z in named blocks, and what follows from it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pandapower_vfb._continuation import manifold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._kernel.expressions import Expression, Phasor
from pandapower_vfb._kernel.margins import Nodes


def consecutive(lengths: Sequence[int]) -> list[slice]:
    """Slices of these lengths, one after the other."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


class Layout:
    """z holds the blocks ``va``, ``vm`` and ``inputs``, one for each device under its name, and the ``parameters``.

    It is the same in every scenario of a model. Each equation has the row of its unknown: a node's active power that
    of its angle, and its reactive power that of its magnitude. The kernel's *values* have an entry for each row, and
    for formulas to read, then each node's active and reactive demand, and then each one's set-point.
    """

    def __init__(self, grid: Grid) -> None:
        self.nodes = grid.size
        lengths = {"va": grid.size, "vm": grid.size, "inputs": len(grid.inputs)}
        lengths |= {device.name: len(device) for device in grid.devices}
        assert len(lengths) == 3 + len(grid.devices), "each device needs a name of its own"
        self.blocks = dict(zip(lengths, consecutive(list(lengths.values())), strict=True))
        self.va, self.vm, self.inputs = (self.blocks[name] for name in ("va", "vm", "inputs"))
        self.size = sum(lengths.values())
        """The number of unknowns and of equations."""
        self.devices, self.parameters = slice(self.inputs.stop, self.size), slice(self.size, None)

    def indices(self, name: str) -> np.ndarray:
        return np.arange(self.blocks[name].start, self.blocks[name].stop)

    @cached_property
    def node_columns(self) -> Nodes:
        return Nodes(*np.arange(2 * self.nodes, dtype=np.uint32).reshape(2, -1))

    def read(self, block: str, rows: np.ndarray) -> Expression:
        """Entries of z, for a formula. Inputs are read from the values, so that they need no columns in J."""
        return (Expression.values if block == "inputs" else Expression.unknowns)(self.blocks[block].start + rows)

    def voltages(self, nodes: np.ndarray) -> Phasor:
        return Phasor.polar(self.read("vm", nodes), self.read("va", nodes))

    def demands(self, nodes: np.ndarray) -> Phasor:
        return Phasor(*(Expression.values(self.size + 2 * nodes + part) for part in (0, 1)))

    def set_points(self, nodes: np.ndarray) -> Expression:
        return Expression.values(self.size + 2 * self.nodes + nodes)


class State(manifold.State):
    """A state whose blocks of z can be read by name. For many points at once, each array has a row for each."""

    def __init__(self, layout: Layout, z: np.ndarray, voltage: np.ndarray | None = None) -> None:
        super().__init__(layout.node_columns, z, voltage)
        self.layout, self.vm = layout, z[..., layout.vm]

    @property
    def phasor(self) -> np.ndarray:
        """exp(j va)."""
        return self.voltage / self.vm

    @property
    def place(self) -> np.ndarray:
        return self.z[..., self.layout.parameters]

    def block(self, name: str) -> np.ndarray:
        return self.z[..., self.layout.blocks[name]]
