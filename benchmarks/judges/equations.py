"""The judge's polar power-flow equations, with a distributed slack and generators that reach and leave Q limits.

Each node has two equations: a power balance, or the set-point of an angle or magnitude that is held. The unknowns x are
all angles, all magnitudes, and the power that a distributed slack shares out. The last equation holds the reference
angle if the slack is distributed, and else keeps that power at zero. The demand is P + jQ by node in p.u.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from judges.grid import Grid
from judges.linear import Factors, Pattern, compiled, factor, pattern_of, solve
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


class Model(NamedTuple):
    """A grid as plain arrays, for compiled code."""

    y_rows: np.ndarray
    y_columns: np.ndarray
    y_values: np.ndarray
    zip_terms: np.ndarray
    generation: np.ndarray
    slack_weights: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    set_points: np.ndarray
    can_hold: np.ndarray
    """For each angle and magnitude, whether it has its set-point while its node is in the mode HELD."""
    pinned: int
    switches: np.ndarray
    pattern: Pattern
    slots: np.ndarray
    """Where the derivatives go in the Jacobian, in the order in which `factorize` makes them."""


class Equations:
    """A grid's model, and its base case."""

    def __init__(self, grid: Grid) -> None:
        self.grid, n = grid, grid.size
        set_points = np.concatenate([np.angle(grid.unlimited_voltage), np.abs(grid.unlimited_voltage), [0.0]])
        limited = grid.is_pv & grid.enforce_q_lims
        # A generator with no range never holds its voltage.
        no_range = limited & (grid.q_max - grid.q_min < 1e-9)
        self.switches = np.flatnonzero(limited & ~no_range)
        can_hold = np.concatenate([grid.is_slack & (not grid.distributed_slack), grid.is_slack | grid.is_pv])
        pinned = int(grid.is_slack.argmax()) if grid.distributed_slack else 2 * n
        y, sharing = grid.ybus.tocoo(), np.flatnonzero(grid.slack_weights)
        i, j = (np.append(index, np.arange(n))[:, None] for index in (y.row, y.col))
        pattern, slots = pattern_of(
            np.concatenate([i + np.array([0, 0, n, n]), np.arange(2 * n), sharing, [2 * n]], axis=None),
            np.concatenate(
                [j + np.array([0, n, 0, n]), np.arange(2 * n), [2 * n] * len(sharing), [pinned]], axis=None
            ).astype(int),
            2 * n + 1,
        )
        network = y.row.astype(np.int64), y.col.astype(np.int64), y.data, grid.zip_terms
        powers = (np.array(own, float) for own in (grid.generation, grid.slack_weights, grid.q_min, grid.q_max))
        self.model = Model(*network, *powers, set_points, can_hold, pinned, self.switches, pattern, slots)
        self.base = self._solve_base(np.where(no_range, AT_MAX, HELD))

    def should_release(self, v: np.ndarray, demand: np.ndarray) -> bool:
        """Whether one solution has a generator off its set-point without being at the Q limit that explains it."""
        nodes, grid = self.switches, self.grid
        q = needed(self.model, np.concatenate([np.angle(v), np.abs(v), [0.0]]), v, demand).imag[nodes]
        rise = np.abs(v[nodes]) - self.model.set_points[grid.size + nodes]
        too_high = (rise > 1e-7) & (q > grid.q_min[nodes] + 1e-6)
        too_low = (rise < -1e-7) & (q < grid.q_max[nodes] - 1e-6)
        return bool((too_high | too_low).any())

    def _newton(self, x: np.ndarray, modes: np.ndarray) -> np.ndarray | None:
        model, demand = self.model, self.grid.demand
        for _ in range(20):
            factors = factorize(model, x, demand, modes)
            if not factors.sign:
                break
            update = solve(model.pattern, factors, mismatch(model, x, demand, modes))
            x, size = x - update, np.abs(update[:-1]).max()
            if not size < 1:
                break
            if size < 1e-10:
                return x
        return None

    def _solve_base(self, modes: np.ndarray) -> State:
        """From runpp's solution without Q limits, switch generators until each obeys the rule of its mode."""
        x: np.ndarray | None = self.model.set_points
        for _ in range(40):
            x = self._newton(x, modes)
            if x is None:
                break
            broken = switch_margins(self.model, x, phasors(x), self.grid.demand, modes) < -1e-9
            if not broken.any():
                return State(np.zeros(2), x, modes)
            modes = switched(self.model, modes, broken)
        raise JudgeFailed("no base case was found that obeys the Q limits")


@compiled
def phasors(x: np.ndarray) -> np.ndarray:
    n = len(x) // 2
    v = np.empty(n, np.complex128)
    for node in range(n):
        v[node] = complex(x[n + node] * np.cos(x[node]), x[n + node] * np.sin(x[node]))
    return v


@compiled
def _by_parts(power: complex, factor: complex) -> complex:
    """P times the real part of the factor, and Q times the imaginary one."""
    return complex(power.real * factor.real, power.imag * factor.imag)


@compiled
def _drawn(zip_terms: np.ndarray, x: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """The demand at these voltages."""
    drawn = np.empty(len(demand), np.complex128)
    for node in range(len(demand)):
        vm = x[len(demand) + node]
        shares = zip_terms[0, node] + vm * (zip_terms[1, node] + vm * zip_terms[2, node])
        drawn[node] = _by_parts(demand[node], shares)
    return drawn


@compiled
def _held(can_hold: np.ndarray, modes: np.ndarray) -> np.ndarray:
    held = can_hold.copy()
    for node in range(len(modes)):
        held[len(modes) + node] &= modes[node] == HELD
    return held


@compiled
def needed(model: Model, x: np.ndarray, v: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """The power that generators would have to feed at each node."""
    currents, power = np.zeros(len(v), np.complex128), _drawn(model.zip_terms, x, demand)
    for entry in range(len(model.y_rows)):
        currents[model.y_rows[entry]] += model.y_values[entry] * v[model.y_columns[entry]]
    for node in range(len(v)):
        power[node] += v[node] * currents[node].conjugate()
    return power


@compiled
def mismatch(model: Model, x: np.ndarray, demand: np.ndarray, modes: np.ndarray) -> np.ndarray:
    n, power, held = len(modes), needed(model, x, phasors(x), demand), _held(model.can_hold, modes)
    errors = np.empty(len(x))
    for node in range(n):
        given = model.q_max[node] if modes[node] == AT_MAX else model.q_min[node] if modes[node] == AT_MIN else 0.0
        errors[node] = power[node].real - model.generation[node] - x[-1] * model.slack_weights[node]
        errors[n + node] = power[node].imag - given
    for row in range(2 * n):
        if held[row]:
            errors[row] = x[row] - model.set_points[row]
    errors[-1] = x[model.pinned] - model.set_points[model.pinned]
    return errors


@compiled
def response(model: Model, factors: Factors, x: np.ndarray, direction: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The derivative of the solution x in a direction of the demand."""
    n, drawn, held = len(modes), _drawn(model.zip_terms, x, direction), _held(model.can_hold, modes)
    side = np.zeros(len(x))
    for node in range(n):
        side[node] = 0.0 if held[node] else -drawn[node].real
        side[n + node] = 0.0 if held[n + node] else -drawn[node].imag
    return solve(model.pattern, factors, side)


@compiled
def factorize(model: Model, x: np.ndarray, demand: np.ndarray, modes: np.ndarray) -> Factors:
    """The factors of the Jacobian."""
    n, count, slots, v, held = len(modes), len(model.y_rows), model.slots, phasors(x), _held(model.can_hold, modes)
    values, power = np.zeros(len(model.pattern.rows)), np.zeros(n, np.complex128)
    for entry in range(count + n):
        if entry < count:
            i, j = model.y_rows[entry], model.y_columns[entry]
            flow = v[i] * (model.y_values[entry] * v[j]).conjugate()
            power[i] += flow
            by_angle, by_magnitude = -1j * flow, flow * (1 / x[n + j])
        else:
            i = entry - count
            load_slope = _by_parts(demand[i], model.zip_terms[1, i] + 2 * x[n + i] * model.zip_terms[2, i])
            by_angle, by_magnitude = 1j * power[i], power[i] * (1 / x[n + i]) + load_slope
        if not held[i]:
            values[slots[4 * entry]] += by_angle.real
            values[slots[4 * entry + 1]] += by_magnitude.real
        if not held[n + i]:
            values[slots[4 * entry + 2]] += by_angle.imag
            values[slots[4 * entry + 3]] += by_magnitude.imag
    number = 4 * (count + n)
    for row in range(2 * n):
        values[slots[number + row]] += held[row]
    for weight in model.slack_weights:
        if weight:
            values[slots[number + 2 * n]] -= weight
            number += 1
    values[slots[-1]] += 1.0
    return factor(model.pattern, values)


@compiled
def switch_margins(model: Model, x: np.ndarray, v: np.ndarray, demand: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The room before each switchable generator reaches or leaves Qmax, followed by the same for Qmin."""
    count = len(model.switches)
    margins, power = np.ones(2 * count), needed(model, x, v, demand) if count else demand
    for number in range(count):
        node = model.switches[number]
        rise = x[len(v) + node] - model.set_points[len(v) + node]
        if modes[node] == HELD:
            margins[number] = model.q_max[node] - power[node].imag
            margins[count + number] = power[node].imag - model.q_min[node]
        elif modes[node] == AT_MAX:
            margins[number] = -rise
        else:
            margins[count + number] = rise
    return margins


@compiled
def switched(model: Model, modes: np.ndarray, due: np.ndarray) -> np.ndarray:
    """The modes beyond those switch margins that are due."""
    after, count = modes.copy(), len(model.switches)
    for number in range(count):
        node = model.switches[number]
        if due[number] or due[count + number]:
            after[node] = HELD if modes[node] != HELD else AT_MAX if due[number] else AT_MIN
    return after
