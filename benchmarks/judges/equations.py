"""The judge's polar power-flow equations, with generators that reach their Q limits and leave them again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from judges.grid import Grid

# A generator's mode.
AT_MAX, HELD, AT_MIN = 1, 0, -1


class JudgeFailed(Exception):
    """The judge could not decide; this says nothing about the boundary."""


@dataclass(frozen=True)
class State:
    """A solution: its point in the plane, all angles followed by all magnitudes, and each node's mode."""

    point: np.ndarray
    unknowns: np.ndarray
    modes: np.ndarray

    @property
    def voltage(self) -> np.ndarray:
        angles, magnitudes = np.split(self.unknowns, 2)
        return magnitudes * np.exp(1j * angles)


class Equations:
    """Two equations a node: a power balance, or the set-point of an angle or magnitude that is held.

    Their arguments are z, the unknowns with the continuation parameter last, and the demand as rows P and Q in p.u.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, n = grid, grid.size
        self.set_points = np.concatenate([np.angle(grid.unlimited_voltage), np.abs(grid.unlimited_voltage)])
        limited = grid.is_pv & grid.enforce_q_lims
        # A generator with no range never holds its voltage.
        no_range = limited & (grid.q_max - grid.q_min < 1e-9)
        self.switches = np.flatnonzero(limited & ~no_range)
        self._y = grid.ybus.tocoo()
        i, j = (np.concatenate([index, np.arange(n)]) for index in (self._y.row, self._y.col))
        self._rows, self._columns = np.concatenate([i, i, i + n, i + n]), np.concatenate([j, j + n, j, j + n])
        self.base = self._solve_base(np.where(no_range, AT_MAX, HELD))

    def voltage(self, z: np.ndarray) -> np.ndarray:
        n = self.grid.size
        return z[n:-1] * np.exp(1j * z[:n])

    def _held(self, modes: np.ndarray) -> np.ndarray:
        return np.concatenate([self.grid.is_slack, self.grid.is_slack | (self.grid.is_pv & (modes == HELD))])

    def _load_factor(self, z: np.ndarray) -> np.ndarray:
        constant, current, impedance = self.grid.zip_terms
        vm = z[self.grid.size : -1]
        return constant + vm * (current + vm * impedance)

    def _needed(self, z: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """The P and Q that generators would have to feed at each node."""
        v = self.voltage(z)
        power = v * np.conj(self.grid.ybus @ v)
        return np.array([power.real, power.imag]) + demand * self._load_factor(z)

    def mismatch(self, z: np.ndarray, demand: np.ndarray, modes: np.ndarray) -> np.ndarray:
        balance = self._needed(z, demand)
        balance[0] -= self.grid.generation
        balance[1] -= (modes == AT_MAX) * self.grid.q_max + (modes == AT_MIN) * self.grid.q_min
        return np.where(self._held(modes), z[:-1] - self.set_points, balance.ravel())

    def switch_margins(self, z: np.ndarray, demand: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """For each switchable generator, the room before it reaches or leaves Qmax (first row) and Qmin (second)."""
        nodes, grid = self.switches, self.grid
        if not len(nodes):
            return np.empty((2, 0))
        q, mode = self._needed(z, demand)[1, nodes], modes[nodes]
        rise = (z[:-1] - self.set_points)[grid.size + nodes]
        upper = np.where(mode == HELD, grid.q_max[nodes] - q, np.where(mode == AT_MAX, -rise, 1.0))
        lower = np.where(mode == HELD, q - grid.q_min[nodes], np.where(mode == AT_MIN, rise, 1.0))
        return np.array([upper, lower])

    def should_release(self, voltage: np.ndarray, demand: np.ndarray) -> bool:
        """Whether a solution has a generator off its set-point without being at the Q limit that explains it."""
        nodes, grid = self.switches, self.grid
        q = self._needed(np.concatenate([np.angle(voltage), np.abs(voltage), [0.0]]), demand)[1, nodes]
        rise = np.abs(voltage[nodes]) - self.set_points[grid.size + nodes]
        too_high = (rise > 1e-7) & (q > grid.q_min[nodes] + 1e-6)
        too_low = (rise < -1e-7) & (q < grid.q_max[nodes] - 1e-6)
        return bool((too_high | too_low).any())

    def factorize(
        self, z: np.ndarray, demand: np.ndarray, direction: np.ndarray, modes: np.ndarray, fixed: int
    ) -> SuperLU | None:
        """The Jacobian by all of z, with a last row that fixes one entry of z. None if it is singular."""
        n, y, v = self.grid.size, self._y, self.voltage(z)
        vm = z[n:-1]
        flows, power = v[y.row] * np.conj(y.data * v[y.col]), v * np.conj(self.grid.ybus @ v)
        load_slope = demand * (self.grid.zip_terms[1] + 2 * vm * self.grid.zip_terms[2])
        by_angle = 1j * np.concatenate([-flows, power])
        by_magnitude = np.concatenate([flows / vm[y.col], power / vm + load_slope[0] + 1j * load_slope[1]])
        values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
        held = self._held(modes)
        free, pinned = ~held[self._rows], np.flatnonzero(held)
        by_parameter = (direction * self._load_factor(z)).ravel() * ~held
        moved = np.flatnonzero(by_parameter)
        rows = np.concatenate([self._rows[free], pinned, moved, [2 * n]])
        columns = np.concatenate([self._columns[free], pinned, np.full(len(moved), 2 * n), [fixed]])
        values = np.concatenate([values[free], np.ones(len(pinned)), by_parameter[moved], [1.0]])
        matrix = sparse.csc_matrix((values, (rows, columns)), shape=(2 * n + 1, 2 * n + 1))
        try:
            return splu(matrix, relax=1, panel_size=1)
        except RuntimeError:
            return None

    def _newton(self, z: np.ndarray, modes: np.ndarray) -> np.ndarray | None:
        demand = self.grid.demand
        for _ in range(20):
            lu = self.factorize(z, demand, 0 * demand, modes, len(z) - 1)
            if lu is None:
                break
            update = lu.solve(np.append(self.mismatch(z, demand, modes), 0.0))
            z, size = z - update, np.abs(update).max()
            if size < 1e-10:
                return z
            if not size < 1:
                break
        return None

    def _solve_base(self, modes: np.ndarray) -> State:
        """From runpp's solution without Q limits, switch generators until each obeys the rule of its mode."""
        z: np.ndarray | None = np.append(self.set_points, 0.0)
        for _ in range(40):
            z = self._newton(z, modes)
            if z is None:
                break
            side, which = np.nonzero(self.switch_margins(z, self.grid.demand, modes) < -1e-9)
            if not len(which):
                return State(np.zeros(2), z[:-1], modes)
            nodes = self.switches[which]
            modes[nodes] = np.where(modes[nodes] == HELD, 1 - 2 * side, HELD)
        raise JudgeFailed("no base case was found that obeys the Q limits")
