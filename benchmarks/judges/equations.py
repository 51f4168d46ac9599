"""The judge's polar power-flow equations, with a distributed slack and generators that reach and leave Q limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from judges.grid import Grid
from judges.linear import solver_for
from judges.verdicts import JudgeFailed

# A generator's mode.
AT_MAX, HELD, AT_MIN = 1, 0, -1


@dataclass(frozen=True)
class State:
    """A solution, or one in each row: its point in the plane, its unknowns, and each node's mode."""

    point: np.ndarray
    unknowns: np.ndarray
    modes: np.ndarray

    @property
    def voltage(self) -> np.ndarray:
        return voltage(self.unknowns)

    def __getitem__(self, rows: object) -> State:
        """Some of the rows. ``state[None]`` makes one row of a single solution."""
        return State(self.point[rows], self.unknowns[rows], self.modes[rows])

    def __add__(self, other: State) -> State:
        return State(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))


def voltage(x: np.ndarray) -> np.ndarray:
    n = x.shape[-1] // 2
    return x[..., n:-1] * np.exp(1j * x[..., :n])


class Equations:
    """Two equations a node: a power balance, or the set-point of an angle or magnitude that is held.

    The unknowns x are all angles, all magnitudes, and the power that a distributed slack shares out. The last equation
    holds the reference angle if the slack is distributed, and else keeps that power at zero. The demand is P + jQ by
    node in p.u. Every argument has a row for each of many points.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, n = grid, grid.size
        self.set_points = np.concatenate([np.angle(grid.unlimited_voltage), np.abs(grid.unlimited_voltage), [0.0]])
        limited = grid.is_pv & grid.enforce_q_lims
        # A generator with no range never holds its voltage.
        no_range = limited & (grid.q_max - grid.q_min < 1e-9)
        self.switches = np.flatnonzero(limited & ~no_range)
        self._holds_angle = grid.is_slack & (not grid.distributed_slack)
        self._pinned = int(grid.is_slack.argmax()) if grid.distributed_slack else 2 * n
        self._sharing = np.flatnonzero(grid.slack_weights)
        self._depends_on_voltage = grid.zip_terms[1:].any()
        self._y = grid.ybus.tocoo()
        i, j = (np.concatenate([index, np.arange(n)]) for index in (self._y.row, self._y.col))
        self._rows = np.concatenate([i, i, i + n, i + n])
        self.solver = solver_for(
            np.concatenate([self._rows, np.arange(2 * n), self._sharing, [2 * n]]),
            np.concatenate([j, j + n, j, j + n, np.arange(2 * n), np.full(len(self._sharing), 2 * n), [self._pinned]]),
            2 * n + 1,
        )
        self.base = self._solve_base(np.where(no_range, AT_MAX, HELD))

    def _held(self, modes: np.ndarray) -> np.ndarray:
        held = np.empty((len(modes), 2, self.grid.size), bool)
        held[:, 0], held[:, 1] = self._holds_angle, self.grid.is_slack | (self.grid.is_pv & (modes == HELD))
        return held.reshape(len(modes), -1)

    def _drawn(self, x: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """The demand at these voltages."""
        if not self._depends_on_voltage:
            return demand
        constant, current, impedance = self.grid.zip_terms
        vm = x[:, self.grid.size : -1]
        return _by_parts(demand, constant + vm * (current + vm * impedance))

    def _needed(self, x: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """The power that generators would have to feed at each node."""
        v = voltage(x)
        return v * np.conj((self.grid.ybus @ v.T).T) + self._drawn(x, demand)

    def mismatch(self, x: np.ndarray, demand: np.ndarray, modes: np.ndarray) -> np.ndarray:
        grid, needed, offsets = self.grid, self._needed(x, demand), x - self.set_points
        active = needed.real - grid.generation - x[:, -1:] * grid.slack_weights
        reactive = needed.imag - (modes == AT_MAX) * grid.q_max - (modes == AT_MIN) * grid.q_min
        balances = np.where(self._held(modes), offsets[:, :-1], np.concatenate([active, reactive], axis=1))
        return np.concatenate([balances, offsets[:, self._pinned, None]], axis=1)

    def by_demand(self, x: np.ndarray, direction: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """The derivative of the mismatch in a direction of the demand."""
        drawn = self._drawn(x, direction)
        balances = np.concatenate([drawn.real, drawn.imag], axis=1) * ~self._held(modes)
        return np.concatenate([balances, np.zeros((len(x), 1))], axis=1)

    def factorize(self, x: np.ndarray, demand: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors of the Jacobians, for `solver.solve`, and the signs of their determinants."""
        grid, y, v, vm = self.grid, self._y, voltage(x), x[:, self.grid.size : -1]
        flows, power = v[:, y.row] * np.conj(y.data * v[:, y.col]), v * np.conj((grid.ybus @ v.T).T)
        load_slope = _by_parts(demand, grid.zip_terms[1] + 2 * vm * grid.zip_terms[2])
        by_angle = 1j * np.concatenate([-flows, power], axis=1)
        by_magnitude = np.concatenate([flows / vm[:, y.col], power / vm + load_slope], axis=1)
        balances = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag], axis=1)
        held, last = self._held(modes), np.tile(np.append(-grid.slack_weights[self._sharing], 1.0), (len(x), 1))
        return self.solver.factorize(np.concatenate([balances * ~held[:, self._rows], held, last], axis=1))

    def switch_margins(self, x: np.ndarray, demand: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """The room before each switchable generator reaches or leaves Qmax, followed by the same for Qmin."""
        nodes, grid = self.switches, self.grid
        if not len(nodes):
            return np.empty((len(x), 0))
        q, mode = self._needed(x, demand).imag[:, nodes], modes[:, nodes]
        rise = (x - self.set_points)[:, grid.size + nodes]
        upper = np.where(mode == HELD, grid.q_max[nodes] - q, np.where(mode == AT_MAX, -rise, 1.0))
        lower = np.where(mode == HELD, q - grid.q_min[nodes], np.where(mode == AT_MIN, rise, 1.0))
        return np.concatenate([upper, lower], axis=1)

    def switched(self, modes: np.ndarray, due: np.ndarray) -> np.ndarray:
        """The modes beyond those switch margins that are due."""
        upper, lower = np.split(due, 2, axis=1)
        modes, before = modes.copy(), modes[:, self.switches]
        after = np.where(before != HELD, HELD, np.where(upper, AT_MAX, AT_MIN))
        modes[:, self.switches] = np.where(upper | lower, after, before)
        return modes

    def should_release(self, v: np.ndarray, demand: np.ndarray) -> bool:
        """Whether one solution has a generator off its set-point without being at the Q limit that explains it."""
        nodes, grid = self.switches, self.grid
        q = self._needed(np.concatenate([np.angle(v), np.abs(v), [0.0]])[None], demand).imag[0, nodes]
        rise = np.abs(v[nodes]) - self.set_points[grid.size + nodes]
        too_high = (rise > 1e-7) & (q > grid.q_min[nodes] + 1e-6)
        too_low = (rise < -1e-7) & (q < grid.q_max[nodes] - 1e-6)
        return bool((too_high | too_low).any())

    def _newton(self, x: np.ndarray, modes: np.ndarray) -> np.ndarray | None:
        demand = self.grid.demand[None]
        for _ in range(20):
            factors, signs = self.factorize(x, demand, modes)
            update = self.solver.solve(factors, self.mismatch(x, demand, modes))
            x, size = x - update, np.abs(update[:, :-1]).max()
            if not (signs.all() and size < 1):
                break
            if size < 1e-10:
                return x
        return None

    def _solve_base(self, modes: np.ndarray) -> State:
        """From runpp's solution without Q limits, switch generators until each obeys the rule of its mode."""
        x: np.ndarray | None = self.set_points[None]
        modes = modes[None]
        for _ in range(40):
            x = self._newton(x, modes)
            if x is None:
                break
            broken = self.switch_margins(x, self.grid.demand, modes) < -1e-9
            if not broken.any():
                return State(np.zeros(2), x[0], modes[0])
            modes = self.switched(modes, broken)
        raise JudgeFailed("no base case was found that obeys the Q limits")


def _by_parts(power: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """P times the real parts of the factors, and Q times the imaginary ones."""
    return power.real * factors.real + 1j * (power.imag * factors.imag)
