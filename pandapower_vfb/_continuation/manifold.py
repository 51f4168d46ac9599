"""What the tracer needs to know of a problem."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pandapower_vfb._kernel import equations
from pandapower_vfb._kernel.equations import System
from pandapower_vfb._kernel.margins import (
    NO_MODE,
    Margins,
    Nodes,
    find_many_voltages,
    find_voltages,
    measure,
    measure_one,
)

NOTHING = np.zeros(0)
NO_VOLTAGES = np.zeros(0, complex)
SomeManifold = TypeVar("SomeManifold", bound="Manifold")


@dataclass
class Work:
    """What a result has cost so far."""

    factorizations: int = 0
    newton_iterations: int = 0
    rejected_steps: int = 0

    def add(self, other: Work) -> None:
        self.factorizations += other.factorizations
        self.newton_iterations += other.newton_iterations
        self.rejected_steps += other.rejected_steps

    def count(self, counts: np.ndarray) -> None:
        """Add the kernel's counts of factorizations and iterations."""
        factorizations, iterations = counts.tolist()
        self.factorizations += factorizations
        self.newton_iterations += iterations


class Stops(NamedTuple):
    """Seams that are end stops: beyond one, its margin stays at zero and one equation gives way instead.

    That is ``F[row] = effect * s`` for a slip s from 0 to ``width``, where the seam ``onward`` is met.
    """

    seams: np.ndarray
    onward: np.ndarray
    rows: np.ndarray
    effects: np.ndarray
    widths: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[tuple[Stops, int, int]]) -> Stops:
        """The stops of several parts as one, from each part's stops, first margin and first equation."""
        moved = [(own.seams + first, own.onward + first, own.rows + row, *own[3:]) for own, first, row in parts]
        return cls(*map(np.concatenate, zip(*moved, strict=True))) if moved else NO_STOPS


NO_STOPS = Stops(*[np.zeros(0, int)] * 5)


class State:
    """z, or a row of z for each of many points, and the complex voltages as soon as they are asked for."""

    def __init__(self, nodes: Nodes, z: np.ndarray, voltage: np.ndarray | None = None) -> None:
        self.nodes, self.z, self._voltage = nodes, np.ascontiguousarray(z), voltage

    @property
    def voltage(self) -> np.ndarray:
        if self._voltage is None:
            voltage = np.empty((*self.z.shape[:-1], len(self.nodes.va)), complex)
            (find_voltages if self.z.ndim == 1 else find_many_voltages)(self.nodes, self.z, voltage)  # type: ignore[operator]
            self._voltage = voltage
        return self._voltage

    def voltage_for(self, table: Margins) -> np.ndarray:
        """The complex voltages that a table of margins reads: none are computed if it limits magnitudes only."""
        return self.voltage if len(table.exponents) else np.empty((*self.z.shape[:-1], 0), complex)


class Manifold:
    """The solutions of F(z) = 0, where z = (x, p) holds as many unknowns x as there are equations, and parameters p.

    Margins are positive inside the region, and of the order of one. A margin that is a *seam* does not end the
    solutions: another manifold, with other ``modes`` and so with other equations, goes on there.
    """

    def __init__(self, system: System, table: Margins, values: np.ndarray, modes: np.ndarray, work: Work) -> None:
        self.system, self.table, self.values, self.modes, self.work = system, table, values, modes, work
        self.unknowns, self.parameters = slice(0, len(system.is_given)), slice(len(system.is_given), None)
        """Where x and p stand in z. A value of p is a *place*."""
        self.seams = table.modes != NO_MODE
        """For each margin, whether it is a seam."""
        self.magnitudes = system.nodes.vm.astype(int)
        """The entries of z that are radii of polar coordinates. The solutions end where one of them vanishes."""

    def state(self, z: np.ndarray, voltage: np.ndarray | None = None) -> Any:
        """The `State` at z. It keeps z without a copy, so z must not be changed afterwards."""
        return State(self.system.nodes, z, voltage)

    def residual(self, state: State) -> np.ndarray:
        """The mismatch F(z), with an entry for each equation."""
        result = np.empty(self.unknowns.stop)
        equations.residual(self.system, self.values, self.modes, state.z, state.voltage, result)
        return result

    def jacobian(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The entries of J = dF/dx on the system's pattern, and dF/dp with a row for each parameter."""
        results = np.empty(self.system.pattern.length), np.empty((len(self.values) - 1, self.unknowns.stop))
        equations.jacobian(self.system, self.values, self.modes, state.z, state.voltage, *results)
        return results

    def margins(self, state: State) -> np.ndarray:
        margins = np.empty(len(self.seams))
        measure(*self._at(state), NOTHING, margins, NOTHING)
        return margins

    def margins_and_slopes(self, state: State, direction: np.ndarray, spare: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """All margins, and their derivatives in one direction of z. Both end with ``spare`` entries for the caller."""
        margins, slopes = np.empty((2, len(self.seams) + spare))
        measure(*self._at(state), direction, margins, slopes)
        return margins, slopes

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        """The derivatives of all margins in one direction of z, or in each row of an array."""
        if direction.ndim == 1:
            return self.margins_and_slopes(state, np.ascontiguousarray(direction))[1]
        return np.array([self.slopes(state, row) for row in direction]).reshape(len(direction), len(self.seams))

    def margin(self, state: State, index: int) -> float:
        return measure_one(*self._at(state), index, NOTHING)

    def gradient(self, state: State, index: int) -> np.ndarray:
        """The derivative of one margin by z."""
        gradient = np.empty(len(state.z))
        measure_one(*self._at(state), index, gradient)
        return gradient

    def _at(self, state: State) -> tuple[Margins, Nodes, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        voltage = state.voltage if len(self.table.exponents) else NO_VOLTAGES
        return self.table, self.system.nodes, self.values, self.modes, state.z, voltage

    @cached_property
    def stops(self) -> Stops:
        return NO_STOPS

    def beyond(self: SomeManifold, seams: np.ndarray) -> SomeManifold:
        """The manifold on the other side of all these seams. There, the margins with the same indices lead back."""
        table, modes = self.table, self.modes.copy()
        modes[table.modes[seams]] = table.onward[table.transitions[seams] + modes[table.modes[seams]]]
        return self.in_modes(modes)

    def in_modes(self: SomeManifold, modes: np.ndarray) -> SomeManifold:
        if np.array_equal(modes, self.modes):
            return self
        other = copy.copy(self)
        other.modes = modes
        other.__dict__.pop("stops", None)
        return other

    def size(self, change: np.ndarray) -> float:
        """How large a change of z is, for the test of convergence."""
        return equations.size_of(self.system, change)

    def stride(self, z: np.ndarray, change: np.ndarray) -> float:
        """How large a change of z is, where a change of one is far from linear."""
        return equations.stride_of(self.system, z, change)

    def difference(self, z: np.ndarray, other: np.ndarray) -> np.ndarray:
        """``z - other``, the short way round for angles."""
        change, angles = z - other, self.system.nodes.va
        change[angles] -= 2 * np.pi * np.round(change[angles] / (2 * np.pi))
        return change

    def weighed(self, change: np.ndarray) -> np.ndarray:
        """M times a change of z, where sqrt(z'Mz) is the norm in which steps are spheres."""
        product = np.empty(len(change))
        equations.weigh(self.system, change, product)
        return product

    def length(self, change: np.ndarray) -> float:
        return max(change.dot(self.weighed(change)), 0.0) ** 0.5
