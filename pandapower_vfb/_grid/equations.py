"""The power-flow equations in magnitude and angle, with devices and any number of parameters."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.pattern import Pattern
from pandapower_vfb._grid.state import State
from pandapower_vfb._linalg.blocks import consecutive

_ZERO = np.zeros(1)
_CACHED_BY_MODE = ("_residual_parts", "_jacobian_parts", "_moves", "_constant_by_parameters")


class Equations:
    """F(z) for one grid, with each device in one mode.

    A node's balance is V conj(YV) + demand - generation + what devices draw. At a fixed z, F is linear in the grid's
    values, and the parameters add ``directions`` to those.
    """

    def __init__(
        self, grid: Grid, directions: Directions, pattern: Pattern, parameter_scale: np.ndarray | None = None
    ) -> None:
        self.grid, self.directions, self.pattern, self.layout = grid, directions, pattern, pattern.layout
        self.parameter_scale = parameter_scale
        """Where a parameter may move nothing, a change dp has the further length |parameter_scale @ dp|."""
        self.admittance = pattern.admittance_matrix(grid)
        self.metric = _extended(pattern.metric, len(directions), parameter_scale)
        self._conjugate = self.admittance.data.conj()
        self._zip_nodes = np.flatnonzero((grid.current_share != 0) | (grid.impedance_share != 0))
        self._take(tuple(device.on(grid) for device in grid.devices))

    def in_modes(self, modes: np.ndarray) -> Equations:
        """``modes`` holds those of all devices, one after the other."""
        other, parts = copy.copy(self), consecutive([len(device.modes) for device in self.devices])
        other._take(tuple(device.in_modes(modes[own]) for device, own in zip(self.devices, parts, strict=True)))
        return other

    def in_start_modes(self) -> Equations:
        other = copy.copy(self)
        other._take(tuple(device.on(self.grid) for device in self.grid.devices))
        return other

    def shifted(self, direction: Direction) -> Equations:
        """The same equations with other values in the grid. This costs far less than new ones."""
        other = copy.copy(self)
        other.grid = self.grid.shifted(direction)
        other.__dict__.pop("_residual_parts", None)
        return other

    def _take(self, devices: tuple[Device, ...]) -> None:
        self.devices = devices
        self.modes = np.concatenate([np.zeros(0, int), *(device.modes for device in devices)])
        self.is_given = self.pattern.is_given.copy()
        self.is_given[self.layout.va] |= self.grid.is_dead
        self.is_given[self.layout.vm] |= self.grid.is_dead
        for device in devices:
            self.is_given[device.held(self.layout)] = True
        self.release()

    def release(self) -> None:
        """Free what can be made again. A curve through many modes would otherwise keep a Jacobian's worth for each."""
        for name in _CACHED_BY_MODE:
            self.__dict__.pop(name, None)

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

    def state(self, z: np.ndarray) -> State:
        """For one z, or for a row of z each. It reads z later, which must therefore stay as it is."""
        return State(self.layout, z, self.admittance)

    def residual(self, state: State) -> np.ndarray:
        place = state.z[self.layout.parameters]
        demand = self._zip_demand(place) if len(self._zip_nodes) else None
        return self._residual(state, place.dot(self._constant_by_parameters), demand)

    def residuals(self, state: State, terms: np.ndarray) -> np.ndarray:
        """F at many points, a row for each, with the parameters at zero and the `terms_of` their changes of values."""
        nodes, size = self._zip_nodes, self.layout.size
        demand = self.grid.demand[nodes] + terms[:, size::2] + 1j * terms[:, size + 1 :: 2] if len(nodes) else None
        return self._residual(state, terms[:, :size], demand)

    def _residual(self, state: State, moves: np.ndarray, zip_demand: np.ndarray | None) -> np.ndarray:
        power = np.multiply(state.voltage, state.drawn, order="C")
        if zip_demand is not None:
            power[..., self._zip_nodes] += _by_parts(zip_demand, self._zip_excess(state.vm))
        for device in self.devices:
            device.add_power(state, power)
        terms, constants = self._residual_parts
        zero = _ZERO if power.ndim == 1 else np.zeros((len(power), 1))
        residual = np.concatenate([power.view(float), state.z, zero], axis=-1).take(terms, -1)
        residual += constants
        residual += moves
        for device in self.devices:
            own = self.layout.blocks[device.name]
            residual[..., own] += device.residual(state) * ~self.is_given[own]
        return residual

    def terms_of(self, values: np.ndarray) -> np.ndarray:
        """What each row of `Direction.values` adds to F at 1 p.u., followed by its demand that depends on voltage."""
        slots = np.flatnonzero(values.any(axis=0))
        rows, picks, signs = self._rows_of(slots)
        matrix = sparse.csr_array((signs, (rows, picks)), (self.layout.size, len(slots)))
        pairs = (2 * self._zip_nodes[:, None] + np.arange(2)).ravel()
        return np.concatenate([(matrix @ values.T[slots]).T, values[:, pairs]], axis=1)

    def jacobian(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The values of J, and dF/dp with a dense row for each parameter."""
        pattern, count = self.pattern, len(self._conjugate)
        derivatives = np.empty(4 * count + 2)
        derivatives[4 * count :] = 0.0, 1.0
        by_va, by_vm = derivatives[: 2 * count].view(complex), derivatives[2 * count : 4 * count].view(complex)
        np.multiply(state.voltage.take(pattern.y_rows), self._conjugate, out=by_vm)
        by_vm *= state.phasor.conj().take(pattern.y_columns)
        diagonal, own = by_vm.take(pattern.y_diagonal), state.phasor * state.drawn
        by_vm[pattern.y_diagonal] = diagonal - own
        np.multiply(by_vm, (-1j * state.vm).take(pattern.y_columns), out=by_va)
        by_vm[pattern.y_diagonal] = diagonal + own
        if len(nodes := self._zip_nodes):
            slope = self.grid.current_share[nodes] + 2 * self.grid.impedance_share[nodes] * state.vm[nodes]
            by_vm[pattern.y_diagonal[nodes]] += _by_parts(self._zip_demand(state.place), slope)
        sources, slots, picks = self._jacobian_parts
        values = derivatives.take(sources)
        if len(slots):
            np.add.at(values, slots, np.concatenate([device.derivatives(state) for device in self.devices])[picks])
        return values, self._dense(self._amounts(state)) if len(nodes) else self._constant_by_parameters

    def by_parameters(self, state: State) -> sparse.csr_array:
        """dF/dp with a sparse row for each parameter."""
        parameters, rows, *_ = self._moves
        return sparse.csr_array((self._amounts(state), (parameters, rows)), (len(self.directions), self.layout.size))

    def by_values(self, state: State) -> sparse.csr_array:
        """The derivative of F with a sparse row for each entry of `Direction.values`."""
        slots = np.arange(self.directions.shape[1])
        rows, picks, signs = self._rows_of(slots)
        return sparse.csr_array(
            (signs * self._zip_factors(state)[picks], (picks, rows)), (len(slots), self.layout.size)
        )

    def power_mismatch(self, state: State) -> np.ndarray:
        """The generation at each node that would make its balances hold, as far as F holds them."""
        residual, n = self.residual(state), self.layout.nodes
        rows = self.pattern.device_rows[: 2 * n]
        active, reactive = residual[np.where((rows >= 0) & self.is_given[: 2 * n], rows, np.arange(2 * n))].reshape(
            2, n
        )
        return active + 1j * reactive

    @cached_property
    def _residual_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row: its term among the nodes' powers, z and zero; and its constant."""
        n, size, count = self.layout.nodes, self.layout.size, len(self.directions)
        terms, constants = np.full(size, 2 * n + size + count), np.zeros(size)
        rows, balances = self.pattern.rows_of(np.arange(2 * n), self.is_given)
        terms[rows] = 2 * (balances % n) + balances // n
        constants[rows] = (self.grid.demand - self.grid.generation).view(float)[terms[rows]]
        given = np.flatnonzero(self.is_given)
        terms[given], constants[given] = 2 * n + given, -self.flat(np.zeros(count))[given]
        return terms, constants

    @cached_property
    def _jacobian_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pattern = self.pattern
        is_free = ~self.is_given[pattern.rows[pattern.device_slots]]
        return pattern.sources(self.is_given), pattern.device_slots[is_free], pattern.device_picks[is_free]

    @cached_property
    def _moves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The entries of dF/dp at 1 p.u.: parameter, row and amount; and the slot among the values of each."""
        directions = self.directions
        rows, picks, signs = self._rows_of(directions.slots)
        return directions.parameters[picks], rows, signs * directions.amounts[picks], directions.slots[picks]

    def _rows_of(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of F in which these entries of `Direction.values` appear, their positions, and their signs."""
        n = self.layout.nodes
        powers, others = np.flatnonzero(slots < 4 * n), np.flatnonzero(slots >= 4 * n)
        nodes, parts = np.divmod(slots[powers] % (2 * n), 2)
        rows, picks = self.pattern.rows_of(parts * n + nodes, self.is_given)
        others = others[self.is_given[slots[others] - 3 * n]]
        picks = np.concatenate([powers[picks], others])
        return np.concatenate([rows, slots[others] - 3 * n]), picks, np.where(slots[picks] < 2 * n, 1.0, -1.0)

    def _amounts(self, state: State) -> np.ndarray:
        *_, amounts, slots = self._moves
        return amounts * self._zip_factors(state)[slots]

    @cached_property
    def _constant_by_parameters(self) -> np.ndarray:
        return self._dense(self._moves[2])

    def _dense(self, amounts: np.ndarray) -> np.ndarray:
        (parameters, rows, *_), size, count = self._moves, self.layout.size, len(self.directions)
        return np.bincount(parameters * size + rows, amounts, count * size).astype(float).reshape(count, size)

    def _zip_factors(self, state: State) -> np.ndarray:
        """For each entry of `Direction.values`, the factor by which the voltage scales it."""
        factors = np.ones(self.directions.shape[1])
        factors[: 2 * self.layout.nodes].view(complex)[self._zip_nodes] += self._zip_excess(state.vm)
        return factors

    def _zip_demand(self, place: np.ndarray) -> np.ndarray:
        return (self.grid.demand + self.directions.along(place).demand)[self._zip_nodes]

    def _zip_excess(self, vm: np.ndarray) -> np.ndarray:
        """By which share voltage-dependent demand exceeds its schedule."""
        nodes, grid = self._zip_nodes, self.grid
        vm = vm.take(nodes, -1)
        return grid.current_share[nodes] * (vm - 1) + grid.impedance_share[nodes] * (vm**2 - 1)


def _extended(metric: sparse.csr_array, count: int, scale: np.ndarray | None) -> sparse.csr_array:
    """The metric of the unknowns, with a block for so many parameters."""
    if scale is not None:
        return sparse.csr_array(sparse.block_diag([metric, scale.T @ scale]))
    size, pointers = metric.shape[0] + count, np.append(metric.indptr, np.full(count, metric.nnz, metric.indptr.dtype))
    return sparse.csr_array((metric.data, metric.indices, pointers), shape=(size, size))


def _by_parts(power: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The active part times the active factor, and the reactive part times the reactive one."""
    return power.real * factor.real + 1j * power.imag * factor.imag
