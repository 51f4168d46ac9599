"""Limits, as margins that are positive where they are kept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from pandapower_vfb._continuation.manifold import NOTHING, Stops
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.rows import SparseRows
from pandapower_vfb._grid.state import Layout, State
from pandapower_vfb._kernel.margins import Margins, measure, measure_many

Rows = slice | np.ndarray
RELAXED_BY = 1e-4
CONTROL_COLLAPSE = "control_collapse"
SomeLimit = TypeVar("SomeLimit", bound="Limit")
_NO_VALUES, _NO_MODES = np.zeros((1, 0)), np.zeros(0, int)


class Label(NamedTuple):
    """Names a limit: what is limited, and the element, which is a row of one of the user's tables."""

    limit: str
    element: str | None
    element_index: Any


@dataclass(frozen=True, eq=False)
class Labelled:
    """Many margins of one kind, each of which is on an element."""

    name: ClassVar[str]
    elements: np.ndarray
    indices: np.ndarray

    def __len__(self) -> int:
        return len(self.indices)

    def label(self, row: int) -> Label:
        return Label(self.name, str(self.elements[row]), int(self.indices[row]))


@dataclass(frozen=True, eq=False)
class Seams(Labelled):
    """The margins between a device's modes. Beyond each, the one with its row leads back."""

    name: ClassVar[str] = CONTROL_COLLAPSE
    margins: Margins

    def stops(self, modes: np.ndarray) -> Stops | None:
        """The seams that are end stops, such as reactive limits, in these modes of all devices. None without any."""
        return None


@dataclass(frozen=True, eq=False)
class Limit(Labelled, ABC):
    """Each margin is ``offset + factor * measurement``. Every field has an entry for each.

    The methods that take a state also take one of many points, and then give a row for each.
    """

    @abstractmethod
    def measurement(self, layout: Layout) -> Margins:
        """What the kernel is to find for each: an entry of z, the size of a phasor, or a formula."""

    @abstractmethod
    def scale(self) -> tuple[Any, Any]:
        """The offsets and the factors in ``margin = offset + factor * measurement``."""

    def table(self, layout: Layout) -> Margins:
        return self._measurement(layout).scaled(*self.scale())

    def measured(self, state: State) -> np.ndarray:
        table, z = self._measurement(state.layout), np.atleast_2d(state.z)
        found = np.empty((len(z), len(self)))
        measure_many(table, state.nodes, z, np.atleast_2d(state.voltage_for(table)), found)
        return found if state.z.ndim == 2 else found[0]

    def margins(self, state: State) -> np.ndarray:
        offsets, factors = self.scale()
        return offsets + factors * self.measured(state)

    def slopes(self, state: State, directions: np.ndarray) -> np.ndarray:
        """At one point, the derivative of every margin in one direction of z, or in each row of an array."""
        table, rows = self._measurement(state.layout), np.atleast_2d(np.ascontiguousarray(directions))
        at = table, state.nodes, _NO_VALUES, _NO_MODES, state.z, state.voltage_for(table)
        slopes, margins = np.empty((len(rows), len(self))), np.empty(len(self))
        for direction, own in zip(rows, slopes, strict=True):
            measure(*at, direction, margins, own if len(self) else NOTHING)
        return self.scale()[1] * (slopes if directions.ndim == 2 else slopes[0])

    def only(self: SomeLimit, rows: Rows) -> SomeLimit:
        return replace(self, **{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    def _measurement(self, layout: Layout) -> Margins:
        if self.__dict__.get("_blocks") != layout.blocks:
            self.__dict__.update(_table=self.measurement(layout), _blocks=layout.blocks)
        return self.__dict__["_table"]


@dataclass(frozen=True, eq=False)
class Threshold(Limit):
    """A limit on a quantity that the user knows from ``runpp``'s results, in that quantity's unit.

    By default the measurement is that quantity, and the margin is the share of the threshold that it leaves.
    """

    is_by_phase: ClassVar[bool] = True
    """Whether, on three phases, each limit is on the phase of its node alone."""
    nodes: np.ndarray
    thresholds: np.ndarray

    def scale(self) -> tuple[Any, Any]:
        return 1.0, -1 / self.thresholds

    def quantities(self, state: State) -> np.ndarray:
        return self.measured(state)

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        """Thresholds that these values keep by a small margin."""
        return quantities * (1 + RELAXED_BY)

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        """The limits that apply in a variant of the grid. ``moves_vm`` tells which nodes' set-points an axis moves."""
        return self.only(np.isfinite(self.thresholds) & ~grid.is_dead[self.nodes])

    def with_admittances(self, branches: np.ndarray, before: Grid, after: Grid) -> Threshold:
        """The same limits once these branches have other admittances, as at another tap position."""
        return self


@dataclass(frozen=True, eq=False)
class MinVoltage(Threshold):
    name: ClassVar[str] = "min_vm_pu"
    sign: ClassVar[float] = 1.0

    def measurement(self, layout: Layout) -> Margins:
        return Margins.of_entries(layout.vm.start + self.nodes)

    def scale(self) -> tuple[Any, Any]:
        return -self.sign * self.thresholds, self.sign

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
    """The loading of a terminal: |currents @ V| in percent, times the node's magnitude if it is rated by power."""

    name: ClassVar[str] = "max_loading_percent"
    currents: SparseRows
    by_power: np.ndarray
    branches: np.ndarray

    def measurement(self, layout: Layout) -> Margins:
        nodes, weights = self.currents.columns, self.currents.values
        if self.by_power.any():
            nodes, weights = np.vstack([nodes, self.nodes]), np.vstack([weights, np.ones(len(self))])
        return Margins.of_phasors(nodes, weights, len(self.currents.columns), self.by_power)

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        return self.only(np.isfinite(self.thresholds) & grid.is_closed[self.branches])

    def with_admittances(self, branches: np.ndarray, before: Grid, after: Grid) -> Threshold:
        rows, values = np.flatnonzero(np.isin(self.branches, branches)), self.currents.values.copy()
        own = self.branches[rows]
        terminals = own + before.ends.shape[1] * (self.nodes[rows] == before.ends[1, own])
        scales = np.abs(values[:, rows]).sum(axis=0) / np.abs(before.currents.values[:, terminals]).sum(axis=0)
        values[:, rows] = after.currents.values[:, terminals] * scales
        return replace(self, currents=replace(self.currents, values=values))


@dataclass(frozen=True, eq=False)
class Window(Limit):
    """A lower and an upper bound on each parameter. ``indices`` are the parameters."""

    name: ClassVar[str] = "bounds"
    bounds: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, bounds: np.ndarray, scales: np.ndarray) -> Window:
        """The window of ``bounds``, which has a row for each parameter. A margin of one is a distance of ``scales``."""
        parameters = np.arange(len(bounds)).repeat(2)
        return cls(parameters, parameters, bounds.ravel().copy(), np.outer(1 / scales, [1.0, -1.0]).ravel())

    def measurement(self, layout: Layout) -> Margins:
        return Margins.of_entries(layout.size + self.indices)

    def scale(self) -> tuple[Any, Any]:
        return -self.factors * self.bounds, self.factors

    def label(self, row: int) -> Label:
        return Label(self.name, None, None)
