"""Limits, as margins that are positive where they are kept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from pandapower_vfb._continuation.manifold import Stops
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import State
from pandapower_vfb._linalg.rows import SparseRows

Rows = slice | np.ndarray
ALL = slice(None)
RELAXED_BY = 1e-4
SomeLimit = TypeVar("SomeLimit", bound="Limit")


class Label(NamedTuple):
    """What gives way. The element is a row of one of the user's tables."""

    limit: str
    element: str | None
    element_index: int | None


@dataclass(frozen=True, eq=False)
class Limit(ABC):
    """Many limits of one kind. Every field has an entry for each."""

    name: ClassVar[str]
    elements: np.ndarray
    indices: np.ndarray

    @abstractmethod
    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray: ...

    @abstractmethod
    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        """The entries of z on which each margin depends, and its derivatives by them: a column for each margin."""

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        """The derivative of every margin in one direction of z, or in each row of an array."""
        return SparseRows(*self.gradients(state)).dot(direction)

    def __len__(self) -> int:
        return len(self.indices)

    def label(self, row: int) -> Label:
        return Label(self.name, str(self.elements[row]), int(self.indices[row]))

    def only(self: SomeLimit, rows: Rows) -> SomeLimit:
        return replace(self, **{field.name: getattr(self, field.name)[rows] for field in fields(self)})


@dataclass(frozen=True, eq=False)
class Threshold(Limit):
    """A limit on a quantity that the user knows from ``runpp``'s results, in that quantity's unit.

    ``quantities`` and ``margins`` also take a state of many points, and then give a row for each.
    """

    is_by_phase: ClassVar[bool] = True
    """Whether, on three phases, each limit is on the phase of its node alone."""
    nodes: np.ndarray
    thresholds: np.ndarray

    @abstractmethod
    def quantities(self, state: State, rows: Rows = ALL) -> np.ndarray: ...

    @abstractmethod
    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        """Thresholds that these values keep by a small margin."""

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        """Those that apply in a variant of the grid. ``moves_vm`` tells which nodes' set-points an axis moves."""
        return self.only(np.isfinite(self.thresholds) & ~grid.is_dead[self.nodes])


@dataclass(frozen=True, eq=False)
class MinVoltage(Threshold):
    name: ClassVar[str] = "min_vm_pu"
    sign: ClassVar[float] = 1.0

    def quantities(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return state.vm.take(self.nodes[rows], -1)

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return self.sign * (self.quantities(state, rows) - self.thresholds[rows])

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        columns = state.layout.vm.start + self.nodes[None, rows]
        return columns, np.full(columns.shape, self.sign)

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        return self.sign * direction[..., state.layout.vm].take(self.nodes, -1)

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities - self.sign * RELAXED_BY

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        is_free = (~grid.is_controlled | (grid.can_yield & ~moves_vm)) & ~grid.is_dead
        # A generator at its Q limit has a free voltage, but its own set-point is never a violation.
        edge = np.where(grid.is_controlled[self.nodes], grid.vm[self.nodes] * self.sign - RELAXED_BY, np.inf)
        thresholds = self.sign * np.minimum(self.sign * self.thresholds, edge)
        return replace(self, thresholds=thresholds).only(is_free[self.nodes] & np.isfinite(thresholds))


@dataclass(frozen=True, eq=False)
class MaxVoltage(MinVoltage):
    name: ClassVar[str] = "max_vm_pu"
    sign: ClassVar[float] = -1.0


@dataclass(frozen=True, eq=False)
class MaxLoading(Threshold):
    """At one terminal of a branch: |currents @ V| in percent, times the node's magnitude if it is rated by power."""

    name: ClassVar[str] = "max_loading_percent"
    currents: SparseRows
    by_power: np.ndarray
    branches: np.ndarray

    def _factors(self, state: State, rows: Rows) -> np.ndarray | float:
        by_power = self.by_power[rows]
        return np.where(by_power, state.vm.take(self.nodes[rows], -1), 1.0) if by_power.any() else 1.0

    def quantities(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return np.abs(self.currents[rows].dot(state.voltage)) * self._factors(state, rows)

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return 1 - self.quantities(state, rows) / self.thresholds[rows]

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        currents, layout = self.currents[rows], state.layout
        sizes, weights = self._weights(state, rows)
        by_vm = currents.values * state.phasor[currents.columns] * weights
        by_own_vm = -sizes * self.by_power[rows] / self.thresholds[rows]
        columns = [layout.va.start + currents.columns, layout.vm.start + currents.columns]
        values = [-by_vm.imag * state.vm[currents.columns], by_vm.real, by_own_vm[None]]
        return np.concatenate([*columns, layout.vm.start + self.nodes[None, rows]]), np.concatenate(values)

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        # The same as by the gradients, at a third of the cost.
        by_vm = direction[..., state.layout.vm]
        moves = state.phasor * (by_vm + 1j * state.vm * direction[..., state.layout.va])
        sizes, weights = self._weights(state, ALL)
        by_own_vm = self.by_power * sizes / self.thresholds * by_vm.take(self.nodes, -1)
        return (self.currents.dot(moves) * weights).real - by_own_vm

    def _weights(self, state: State, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The currents' sizes, and the factors that turn a change of current into one of the margin."""
        currents = self.currents[rows].dot(state.voltage)
        sizes = np.abs(currents)
        return sizes, currents.conj() * (-self._factors(state, rows) / ((sizes + 1e-300) * self.thresholds[rows]))

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities * (1 + RELAXED_BY)

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        return self.only(np.isfinite(self.thresholds) & grid.is_closed[self.branches])


@dataclass(frozen=True, eq=False)
class AffineLimit(Limit):
    """The margins ``constants + factors * z[columns] + by_parameters @ p``."""

    constants: np.ndarray
    columns: np.ndarray
    factors: np.ndarray
    by_parameters: np.ndarray

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        own = self.factors[rows] * state.z.take(self.columns[rows], -1)
        return self.constants[rows] + own + state.place.dot(self.by_parameters[rows].T)

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate([self.factors[None, rows], self.by_parameters[rows].T])
        columns = np.empty(values.shape, int)
        columns[0], columns[1:] = self.columns[rows], np.arange(state.layout.size, len(state.z))[:, None]
        return columns, values

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        own = self.factors * direction.take(self.columns, -1)
        return own + direction[..., state.layout.parameters].dot(self.by_parameters.T)


@dataclass(frozen=True, eq=False)
class EndStops(AffineLimit):
    """Seams beyond which the equation ``slipping`` gives way by up to ``widths``. The second half mirrors the first.

    Each margin's unknown and its equation are conjugate, like a node's reactive power and its voltage.
    """

    slipping: np.ndarray
    widths: np.ndarray

    @property
    def stops(self) -> Stops:
        rows = np.flatnonzero(self.factors)
        return Stops(
            rows, (rows + len(self) // 2) % len(self), self.slipping[rows], self.factors[rows], self.widths[rows]
        )


class Window(AffineLimit):
    name = "bounds"

    @classmethod
    def of(cls, bounds: np.ndarray, scales: np.ndarray) -> Window:
        """``bounds`` has a row for each parameter. A margin of one is a distance of ``scales``."""
        normals = np.kron(np.diag(1 / scales), [[1.0], [-1.0]])
        zeros = np.zeros(len(normals), int)
        return cls(zeros, zeros, -normals.sum(axis=1) * bounds.ravel(), zeros, 0.0 * zeros, normals)

    def label(self, row: int) -> Label:
        return Label(self.name, None, None)
