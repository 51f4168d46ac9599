"""The power-flow equations in magnitude and angle, with two coordinates that move injections or set-points."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.model import Direction, Grid
from pandapower_vfb._grid.pattern import LEAST_Q_RANGE, Pattern
from pandapower_vfb._linalg.products import times

AT_MIN, HOLDING, AT_MAX = -1, 0, 1


@dataclass(eq=False, slots=True)
class State:
    """z, and what follows from it. The magnitude of node i is ``z[len(vm) + i]``."""

    z: np.ndarray
    vm: np.ndarray
    phase: np.ndarray
    voltage: np.ndarray
    drawn: np.ndarray
    """The conjugate of the current that each node feeds into the network."""


class Equations:
    """F(z) for one grid. ``modes`` tells for each node with generator limits whether it holds its voltage."""

    def __init__(
        self, grid: Grid, directions: Sequence[Direction], pattern: Pattern, plane_scale: np.ndarray | None = None
    ) -> None:
        self.grid, self.directions, self.pattern = grid, directions, pattern
        self.plane_scale = plane_scale
        """Where a coordinate may move nothing, this matrix gives moves in the plane a length of their own."""
        self.metric = pattern.metric
        if plane_scale is not None:
            corner = sparse.block_diag([sparse.csr_array((pattern.size, pattern.size)), plane_scale.T @ plane_scale])
            self.metric = sparse.csr_array(self.metric + corner)
        self.admittance = pattern.admittance_matrix(grid)
        self._conjugate = self.admittance.data.conj()
        self._demand_moves = np.array([direction.demand for direction in directions])
        self._net_moves = self._demand_moves - np.array([direction.generation for direction in directions])
        self._net_demand = grid.demand - grid.generation
        self.vm_moves = np.array([direction.vm for direction in directions])
        self._zip_nodes = np.flatnonzero((grid.current_share != 0) | (grid.impedance_share != 0))
        self._tail = np.concatenate([grid.slack_weight, [0.0, 1.0, -1.0]])
        nodes = pattern.q_nodes
        self.can_hold = grid.max_q[nodes] - grid.min_q[nodes] > LEAST_Q_RANGE
        self._set_modes(np.where(self.can_hold, HOLDING, AT_MAX))

    def in_modes(self, modes: np.ndarray) -> Equations:
        other = copy.copy(self)
        other._set_modes(modes)
        return other

    def _set_modes(self, modes: np.ndarray) -> None:
        grid, pattern, n = self.grid, self.pattern, self.grid.size
        nodes = pattern.q_nodes
        self.modes = modes
        self._q_limits = np.select([modes == AT_MIN, modes == AT_MAX], [grid.min_q[nodes], grid.max_q[nodes]])
        self.is_given = pattern.is_given.copy()
        self.is_given[n + nodes] = modes == HOLDING
        self.is_given[: 2 * n] |= np.tile(grid.is_dead, 2)
        self._given = np.flatnonzero(self.is_given)
        self._given_values = np.concatenate([grid.va, grid.vm])[self._given]
        self._given_moves = None
        if self.vm_moves.any():
            self._given_moves = np.hstack([np.zeros((2, n)), self.vm_moves])[:, self._given]
        self.release()

    def release(self) -> None:
        """Free what can be made again. A curve through many modes would otherwise keep a Jacobian's worth for each."""
        self._linear: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._sources: np.ndarray | None = None

    def pinned(self, z: np.ndarray) -> np.ndarray:
        """A copy of z in which all that is given has its value."""
        z = z.copy()
        z[self._given] = self._given_values + (0.0 if self._given_moves is None else z[-2:] @ self._given_moves)
        return z

    def state(self, z: np.ndarray) -> State:
        n = self.pattern.nodes
        vm = z[n : 2 * n]
        phase = _unit_phasors(z[:n])
        voltage = vm * phase
        return State(z, vm, phase, voltage, times(self.admittance, voltage).conj())

    def residual(self, state: State) -> np.ndarray:
        pattern, z = self.pattern, state.z
        power = state.voltage * state.drawn
        if len(self._zip_nodes):
            power[self._zip_nodes] += _by_parts(self._zip_demand(z), self._zip_excess(state.vm))
        if len(pattern.slack_nodes):
            power += self.grid.slack_weight * z[pattern.slack_columns]
        terms, constants, by_parameters = self._linear or self._linear_parts()
        residual = np.concatenate([power.view(float), z])[terms]
        residual += constants + z[-2:].dot(by_parameters)
        if len(pattern.q_nodes):
            residual[pattern.first_q : pattern.first_slack] -= z[pattern.first_q : pattern.first_slack]
        return residual

    def _linear_parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: its term among the nodes' powers and z, its constant, and its multiples of the coordinates."""
        pattern, n = self.pattern, self.pattern.nodes
        terms = self._to_rows(np.arange(2.0 * n).view(complex)).astype(np.intp)
        constants = self._to_rows(self._net_demand)
        constants[n + pattern.q_nodes] -= self._q_limits
        terms[self._given], constants[self._given] = 2 * n + self._given, -self._given_values
        self._linear = terms, constants, self._by_parameters(self._net_moves)
        return self._linear

    def jacobian(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The values of J, and the derivatives by the two coordinates."""
        pattern, count = self.pattern, len(self._conjugate)
        if self._sources is None:
            self._sources = pattern.sources(self.is_given)
        by_parameters = (self._linear or self._linear_parts())[2]
        derivatives = np.empty(4 * count + len(self._tail))
        derivatives[4 * count :] = self._tail
        by_va, by_vm = derivatives[: 2 * count].view(complex), derivatives[2 * count : 4 * count].view(complex)
        np.multiply(state.voltage[pattern.y_rows], self._conjugate, out=by_vm)
        np.multiply(by_vm, (-1j * state.voltage.conj())[pattern.y_columns], out=by_va)
        by_vm *= state.phase.conj()[pattern.y_columns]
        by_va[pattern.y_diagonal] += 1j * state.voltage * state.drawn
        by_vm[pattern.y_diagonal] += state.phase * state.drawn
        if len(nodes := self._zip_nodes):
            slope = self.grid.current_share[nodes] + 2 * self.grid.impedance_share[nodes] * state.vm[nodes]
            by_vm[pattern.y_diagonal[nodes]] += _by_parts(self._zip_demand(state.z), slope)
            moves = self._net_moves.copy()
            moves[:, nodes] += _by_parts(self._demand_moves[:, nodes], self._zip_excess(state.vm))
            by_parameters = self._by_parameters(moves)
        return derivatives[self._sources], by_parameters

    def by_demand(self, state: State, weights: np.ndarray) -> np.ndarray:
        """The derivative of ``weights @ F`` by each node's active and reactive demand."""
        pattern, n = self.pattern, self.pattern.nodes
        weights = np.where(self.is_given, 0.0, weights)
        slopes = weights[:n] + 1j * weights[n : 2 * n]
        slopes[pattern.q_nodes] += 1j * weights[pattern.first_q : pattern.first_slack]
        slopes[pattern.slack_nodes] += weights[pattern.first_slack :]
        slopes[self._zip_nodes] += _by_parts(slopes[self._zip_nodes], self._zip_excess(state.vm))
        return slopes

    def _to_rows(self, power: np.ndarray) -> np.ndarray:
        parts = [power.real, power.imag]
        if self.pattern.size > 2 * self.pattern.nodes:
            parts += [power.imag[..., self.pattern.q_nodes], power.real[..., self.pattern.slack_nodes]]
        return np.concatenate(parts, axis=-1)

    def _by_parameters(self, moves: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(self._to_rows(moves))
        rows[:, self._given] = 0.0 if self._given_moves is None else -self._given_moves
        return rows

    def _zip_demand(self, z: np.ndarray) -> np.ndarray:
        return self.grid.demand[self._zip_nodes] + z[-2:] @ self._demand_moves[:, self._zip_nodes]

    def _zip_excess(self, vm: np.ndarray) -> np.ndarray:
        """By which share voltage-dependent demand exceeds its schedule."""
        nodes = self._zip_nodes
        return self.grid.current_share[nodes] * (vm[nodes] - 1) + self.grid.impedance_share[nodes] * (
            vm[nodes] ** 2 - 1
        )


def _unit_phasors(angles: np.ndarray) -> np.ndarray:
    """exp(j angle) by way of the half angle's tangent, which NumPy finds far faster than a sine and a cosine."""
    tangent = np.tan(0.5 * angles)
    scale = 2.0 / (1.0 + tangent * tangent)
    phasors = np.empty(len(angles), complex)
    phasors.real, phasors.imag = scale - 1.0, scale * tangent
    return phasors


def _by_parts(power: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The active part times the active factor, and the reactive part times the reactive one."""
    return power.real * factor.real + 1j * power.imag * factor.imag
