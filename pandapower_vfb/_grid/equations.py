"""The power-flow equations in magnitude and angle, with devices and any number of parameters."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_vfb._continuation.manifold import Work
from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import State
from pandapower_vfb._grid.structure import Structure
from pandapower_vfb._kernel.programs import DERIVATIVE, VALUE, Program, run


class Equations:
    """F(z) for one grid, with each device in one mode.

    A node's balance is V conj(YV) + demand - generation + what devices draw. The parameters add ``directions`` to the
    grid's values. ``structure`` is that of any variant of the grid.
    """

    def __init__(
        self,
        grid: Grid,
        directions: Directions,
        structure: Structure,
        work: Work,
        parameter_scale: np.ndarray | None = None,
    ) -> None:
        self.grid, self.directions, self.work, self.parameter_scale = grid, directions, work, parameter_scale
        """``parameter_scale`` gives a change dp the further length |parameter_scale @ dp|, in case it moves nothing."""
        self.structure = structure = structure.of(grid)
        self.layout, self.devices = structure.layout, structure.devices
        self.system = structure.system_with(parameter_scale)
        base, (picks, targets, signs) = structure.values_of(grid), structure.targets(directions.slots)
        entries, amounts = (1 + directions.parameters[picks]) * len(base) + targets, signs * directions.amounts[picks]
        self.values = (
            np.bincount(entries, amounts, (1 + len(directions)) * len(base)).astype(float).reshape(-1, len(base))
        )
        """The kernel's values: a row for the base case, and one for what a unit of each parameter adds."""
        self.values[0] = base
        self.modes = self._start_modes = np.concatenate([np.zeros(0, int), *(device.modes for device in self.devices)])
        self._can_switch = np.concatenate([np.zeros(0, bool), *(device.can_switch for device in self.devices)])

    def in_modes(self, modes: np.ndarray) -> Equations:
        """A copy in these modes, which may come from another scenario. A unit that cannot switch keeps its own."""
        other = copy.copy(self)
        other.modes = np.where(self._can_switch, modes, self.modes)
        other.__dict__.pop("is_given", None)
        return other

    def in_start_modes(self) -> Equations:
        return self.in_modes(self._start_modes)

    def modes_of(self, device: Device) -> slice:
        """The slice of ``modes`` that belongs to the device with this name."""
        return self.structure.modes[[own.name for own in self.devices].index(device.name)]

    def shifted(self, direction: Direction) -> Equations:
        """A copy of these equations, on the grid with a `Direction` added to its values."""
        other = copy.copy(self)
        other.grid, other.values = self.grid.shifted(direction), self.values.copy()
        other.values[0] = self.structure.values_of(other.grid)
        return other

    @cached_property
    def is_given(self) -> np.ndarray:
        """For each unknown, whether it has its value from `flat` in these modes."""
        is_given = self.system.is_given.copy()
        for device, modes in zip(self.devices, self.structure.modes, strict=True):
            is_given[device.pinned(self.layout, self.modes[modes])] = True
        return is_given

    def flat(self, place: np.ndarray) -> np.ndarray:
        """The z at a place with every given value, flat voltages elsewhere, and the devices' first guesses."""
        moved = self.directions.along(place)
        grid, guesses = self.grid, [device.first_guess() for device in self.devices]
        return np.concatenate([grid.va, grid.vm + moved.vm, grid.inputs + moved.inputs, *guesses, place])

    def pinned(self, z: np.ndarray) -> np.ndarray:
        """A copy of z in which all that is given has its value."""
        z, given = z.copy(), np.flatnonzero(self.is_given)
        z[given] = self.flat(z[self.layout.parameters])[given]
        return z

    def state(self, z: np.ndarray, voltage: np.ndarray | None = None) -> State:
        """The `State` of one z, or of a row of z for each point. It keeps z without a copy, so z must not change."""
        return State(self.layout, z, voltage)

    def by_values(self, state: State) -> sparse.csr_array:
        """The derivative of F with a sparse row for each entry of `Direction.values`."""
        system, program, every = self.system, self.system.formulas, np.arange(self.layout.size)
        rows = system.formula_rows[program.owners]
        reads = np.flatnonzero((program.operations == VALUE) & ~system.is_given[rows])
        partials = np.append(np.where(system.is_given, -1.0, 1.0), self.tape(program, state)[reads, DERIVATIVE])
        places = np.append(every, program.places[reads]), np.append(every, rows[reads])
        return self.structure.to_values @ sparse.csr_array((partials, places), (self.values.shape[1], len(every)))

    def is_linear_in(self, slots: np.ndarray) -> bool:
        """Whether these rows of `by_values` are the same in every state, since no formula reads their entries."""
        program = self.system.formulas
        return not np.isin(self.structure.targets(slots)[1], program.places[program.operations == VALUE]).any()

    def tape(self, program: Program, state: State) -> np.ndarray:
        """The values and derivatives of formulas on this grid, as `run` gives them."""
        return run(program, 0, len(program), self.values, self.modes, state.z, True)
