"""Limits, as margins that are positive where they are kept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from pandapower_vfb._grid.equations import AT_MAX, AT_MIN, HOLDING, Equations, State

Rows = slice | np.ndarray
ALL = slice(None)
SomeLimit = TypeVar("SomeLimit", bound="Limit")


class Label(NamedTuple):
    """What gives way. The element is a row of one of the user's tables."""

    limit: str
    element: str | None
    element_index: int | None


@dataclass(frozen=True, eq=False)
class Limit(ABC):
    """Many limits of one kind. Every field is an array with an entry for each; those named ``*nodes`` hold nodes."""

    name: ClassVar[str]
    elements: np.ndarray
    indices: np.ndarray

    @abstractmethod
    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray: ...

    @abstractmethod
    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        """The entries of z on which each margin depends, and its derivatives by them: a column for each margin."""

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        columns, values = self.gradients(state)
        return (values * direction[columns]).sum(axis=0)

    def __len__(self) -> int:
        return len(self.indices)

    def label(self, row: int) -> Label:
        return Label(self.name, str(self.elements[row]), int(self.indices[row]))

    def only(self: SomeLimit, rows: Rows) -> SomeLimit:
        return replace(self, **{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def renumbered(self: SomeLimit, offset: int) -> SomeLimit:
        """The same limits in a larger grid, where this one's nodes start at ``offset``."""
        names = [field.name for field in fields(self) if field.name.endswith("nodes")]
        return replace(self, **{name: getattr(self, name) + offset for name in names})


@dataclass(frozen=True, eq=False)
class Threshold(Limit):
    """A limit on a quantity that the user knows from ``runpp``'s results, in that quantity's unit."""

    nodes: np.ndarray
    thresholds: np.ndarray

    @abstractmethod
    def quantities(self, state: State, rows: Rows = ALL) -> np.ndarray: ...

    @abstractmethod
    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        """Thresholds that these values keep by a small margin."""


RELAXED_BY = 1e-4


@dataclass(frozen=True, eq=False)
class MinVoltage(Threshold):
    name: ClassVar[str] = "min_vm_pu"
    sign: ClassVar[float] = 1.0

    def quantities(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return state.vm[self.nodes[rows]]

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return self.sign * (self.quantities(state, rows) - self.thresholds[rows])

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        columns = len(state.vm) + self.nodes[None, rows]
        return columns, np.full(columns.shape, self.sign)

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        return self.sign * direction[len(state.vm) :][self.nodes]

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities - self.sign * RELAXED_BY


@dataclass(frozen=True, eq=False)
class MaxVoltage(MinVoltage):
    name: ClassVar[str] = "max_vm_pu"
    sign: ClassVar[float] = -1.0


@dataclass(frozen=True, eq=False)
class MaxLoading(Threshold):
    """At one terminal of a branch. ``near`` and ``far`` turn the two voltages into its current, in percent."""

    name: ClassVar[str] = "max_loading_percent"
    far_nodes: np.ndarray
    near: np.ndarray
    far: np.ndarray
    by_power: np.ndarray
    branches: np.ndarray

    def _currents(self, state: State, rows: Rows) -> np.ndarray:
        return self.near[rows] * state.voltage[self.nodes[rows]] + self.far[rows] * state.voltage[self.far_nodes[rows]]

    def _factors(self, state: State, rows: Rows) -> np.ndarray | float:
        return np.where(self.by_power[rows], state.vm[self.nodes[rows]], 1.0) if self.by_power.any() else 1.0

    def quantities(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return np.abs(self._currents(state, rows)) * self._factors(state, rows)

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return 1 - self.quantities(state, rows) / self.thresholds[rows]

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        nodes = np.array([self.nodes[rows], self.far_nodes[rows]])
        sizes, weights = self._weights(state, rows)
        by_vm = np.array([self.near[rows], self.far[rows]]) * state.phase[nodes] * weights
        values = np.concatenate([-by_vm.imag * state.vm[nodes], by_vm.real])
        values[2] -= self.by_power[rows] * sizes / self.thresholds[rows]
        return np.concatenate([nodes, len(state.vm) + nodes]), values

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        # The same as by the gradients, at a third of the cost.
        n = len(state.vm)
        moves = state.phase * (direction[n : 2 * n] + 1j * state.vm * direction[:n])
        sizes, weights = self._weights(state, ALL)
        slopes = ((self.near * moves[self.nodes] + self.far * moves[self.far_nodes]) * weights).real
        return slopes - self.by_power * sizes / self.thresholds * direction[n + self.nodes]

    def _weights(self, state: State, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The currents' sizes, and the factors that turn a change of current into one of the margin."""
        currents = self._currents(state, rows)
        sizes = np.abs(currents)
        return sizes, currents.conj() * (-self._factors(state, rows) / ((sizes + 1e-300) * self.thresholds[rows]))

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities * (1 + RELAXED_BY)


@dataclass(frozen=True, eq=False)
class Linear(Limit):
    """Margins that are a constant plus multiples of one entry of z and of the two coordinates."""

    constants: np.ndarray
    columns: np.ndarray
    factors: np.ndarray
    plane_factors: np.ndarray

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        z = state.z
        return self.constants[rows] + self.factors[rows] * z[self.columns[rows]] + self.plane_factors[rows].dot(z[-2:])

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        columns, last = self.columns[rows], len(state.z) - 1
        values = np.vstack([self.factors[rows], self.plane_factors[rows].T])
        return np.array([columns, np.full_like(columns, last - 1), np.full_like(columns, last)]), values

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        return self.factors * direction[self.columns] + self.plane_factors.dot(direction[-2:])


class Window(Linear):
    name = "bounds"

    @classmethod
    def of(cls, bounds: np.ndarray, scales: np.ndarray) -> Window:
        """``bounds`` has a row for each coordinate. A margin of one is a distance of ``scales``."""
        normals = np.array([(1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0)]) / scales
        zeros = np.zeros(4, int)
        return cls(zeros, zeros, -normals.sum(axis=1) * bounds.ravel(), zeros, np.zeros(4), normals)

    def label(self, row: int) -> Label:
        return Label(self.name, None, None)


class GeneratorSwitch(Linear):
    """Where generators change their mode: first towards or from their minimum, then their maximum.

    While they hold the voltage, the margin is the reactive power that is left. At a limit it is the gap to the
    set-point, and when that closes they are released. ``indices`` are nodes.
    """

    name = "q_limit_collapse"

    @classmethod
    def of(cls, equations: Equations) -> GeneratorSwitch:
        grid, pattern = equations.grid, equations.pattern
        nodes, modes = np.tile(pattern.q_nodes, 2), np.tile(equations.modes, 2)
        sides = np.repeat([AT_MIN, AT_MAX], len(pattern.q_nodes))
        limits = np.where(sides == AT_MIN, grid.min_q[nodes], grid.max_q[nodes])
        is_live = np.tile(equations.can_hold, 2) & ~grid.is_dead[nodes] & np.isfinite(limits)
        holds, is_limited = is_live & (modes == HOLDING), is_live & (modes == sides)
        # Reactive power counts as the voltage that it would make at a node cut off from all others.
        stiffness = np.maximum(np.abs(equations.admittance.data[pattern.y_diagonal[nodes]]), 1e-9)
        spans = np.clip(grid.max_q[nodes] - grid.min_q[nodes], 1e-3 * stiffness, stiffness)
        factors = -sides * np.select([holds, is_limited], [1 / spans, 1.0])
        targets = np.where(holds, limits, grid.vm[nodes])
        constants = np.where(holds | is_limited, -factors * targets, 1.0)
        columns = np.where(holds, np.tile(np.arange(pattern.first_q, pattern.first_slack), 2), grid.size + nodes)
        return cls(nodes, nodes, constants, columns, factors, (sides * is_limited * equations.vm_moves[:, nodes]).T)

    @staticmethod
    def toggled(modes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The modes beyond these margins."""
        upper, generators = np.divmod(rows, len(modes))
        modes = modes.copy()
        modes[generators] = np.where(modes[generators] == HOLDING, np.where(upper, AT_MAX, AT_MIN), HOLDING)
        return modes
