"""The vector z in named blocks, and what follows from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_vfb._grid.model import Grid
from pandapower_vfb._linalg.blocks import consecutive


class Layout:
    """z holds the blocks ``va``, ``vm`` and ``inputs``, one for each device under its name, and the ``parameters``.

    It is the same in every scenario of a model. Each equation has the row of its unknown: a node's active power that
    of its angle, and its reactive power that of its magnitude.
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


@dataclass(eq=False, slots=True)
class State:
    """z and the voltages that it stands for. For many points at once, each array has a row for each."""

    layout: Layout
    z: np.ndarray
    vm: np.ndarray
    phasor: np.ndarray
    """exp(j va)."""
    voltage: np.ndarray
    drawn: np.ndarray
    """The conjugate of the current that each node feeds into the network."""

    @property
    def place(self) -> np.ndarray:
        return self.z[..., self.layout.parameters]

    def block(self, name: str) -> np.ndarray:
        return self.z[..., self.layout.blocks[name]]


def unit_phasors(angles: np.ndarray) -> np.ndarray:
    """exp(j angle). For many, the half angle's tangent repays its further steps: NumPy finds it far faster."""
    if angles.size < 1000:
        return np.exp(1j * angles)
    tangent = np.tan(0.5 * angles)
    scale = 2.0 / (1.0 + tangent * tangent)
    phasors = np.empty(angles.shape, complex)
    phasors.real, phasors.imag = scale - 1.0, scale * tangent
    return phasors
