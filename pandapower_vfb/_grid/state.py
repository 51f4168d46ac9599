"""The vector z in named blocks, and what follows from it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.model import Grid
from pandapower_vfb._linalg.blocks import consecutive
from pandapower_vfb._linalg.products import times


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


class State:
    """z, and the voltages that it stands for as soon as they are asked for. Limits on magnitudes need none.

    For many points at once, each array has a row for each.
    """

    # Before Python 3.12, cached_property takes a lock, which would show in the time of a step.
    _phasor: np.ndarray | None = None
    _voltage: np.ndarray | None = None
    _drawn: np.ndarray | None = None

    def __init__(self, layout: Layout, z: np.ndarray, admittance: sparse.csr_array) -> None:
        self.layout, self.z, self.vm, self._admittance = layout, z, z[..., layout.vm], admittance

    @property
    def phasor(self) -> np.ndarray:
        """exp(j va)."""
        if self._phasor is None:
            self._phasor = unit_phasors(self.z[..., self.layout.va])
        return self._phasor

    @property
    def voltage(self) -> np.ndarray:
        if self._voltage is None:
            self._voltage = self.vm * self.phasor
        return self._voltage

    @property
    def drawn(self) -> np.ndarray:
        """The conjugate of the current that each node feeds into the network."""
        if self._drawn is None:
            voltage = self.voltage
            current = times(self._admittance, voltage) if voltage.ndim == 1 else (self._admittance @ voltage.T).T
            self._drawn = np.conjugate(current, out=current)
        return self._drawn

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
