"""How one scenario's margins respond to the customers: on the full equations at many places, and their slopes.

A *place* holds each customer's export and then each one's import, in MW. At most one of the two is not zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.batch.flows import Batch, converge
from pandapower_vfb._grid.batch.iterations import FixedPoint, Voltages
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.state import State
from pandapower_vfb._studies.dispatch.flows import Flow, Solution

NOISE = 1e-7  # added to every margin, so that a voltage which sits on its limit and never moves keeps it
LAST_STEP = 1e-9  # p.u.
MOST_PORTS = 200  # beyond this, dense matrices cost more than the grid's sparse ones
VOLTAGES_AT_ONCE = 1 << 15
MOST_AT_ONCE = 256


class Probe(NamedTuple):
    """The solution at one place."""

    margins: np.ndarray
    slopes: Callable[[np.ndarray], np.ndarray]
    """From ascending rows to the exact derivatives of those margins by the place."""


class Responses:
    def __init__(self, base: Solution) -> None:
        self.flow, self.base, self.at_base = base.flow, base, base.margins + NOISE

    def solve(self, places: np.ndarray) -> Iterator[Probe | None]:
        """None where there is no operating solution. To show that takes long, so each is solved when asked for."""
        size = min(max(VOLTAGES_AT_ONCE // self.base.state.layout.nodes, 4), MOST_AT_ONCE)
        for block in (places[first : first + size] for first in range(0, len(places), size)):
            with np.errstate(all="ignore"):
                state, is_solved, slopes = self._solve_together(block)
                margins = [np.zeros((len(block), 0)), *(limit.margins(state) for limit in self.flow.limits)]
            for row, own in enumerate(np.concatenate(margins, axis=1) + NOISE):
                yield Probe(own, partial(slopes, row)) if is_solved[row] else self._solve_alone(block[row])

    def _solve_together(self, places: np.ndarray) -> tuple[State, np.ndarray, Callable[..., np.ndarray]]:
        def slopes(row: int, rows: np.ndarray) -> np.ndarray:
            solution = self.flow.solve(places[row], self.base)
            return np.zeros((len(rows), places.shape[1])) if solution is None else _slopes(solution, rows)

        flows = self._batch.solve(np.ascontiguousarray(places @ _matrix(self.flow)), last_step=LAST_STEP)
        return flows.state, flows.is_solved, slopes

    def _solve_alone(self, place: np.ndarray) -> Probe | None:
        solution = self.flow.solve(place, self.base)
        return Probe(solution.margins + NOISE, partial(_slopes, solution)) if solution else None

    @cached_property
    def _batch(self) -> Batch:
        return Batch(self.base.point)


def _matrix(flow: Flow) -> sparse.csr_array:
    """From a place to `Direction.values`."""
    directions = flow.directions
    return sparse.csr_array((directions.amounts, (directions.parameters, directions.slots)), directions.shape)


def _slopes(solution: Solution, rows: np.ndarray) -> np.ndarray:
    """With one solve for each margin, or for each parameter if those are fewer."""
    if len(rows) <= len(solution.place):
        return solution.sensitivities(solution.gradients(rows))
    lifts = np.vstack([solution.lifts().T, np.zeros(len(solution.place))])
    return np.concatenate([_combined(*part, lifts) for part in _gradients(solution.flow, solution.state, rows)])


def _gradients(flow: Flow, state: State, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    parts = zip(flow.limits, flow.starts, np.split(rows, np.searchsorted(rows, flow.starts[1:-1])), strict=False)
    return [limit.gradients(state, own - start) for limit, start, own in parts if len(own)]


def _combined(columns: np.ndarray, weights: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """For each column of the two arrays, the weighted sum of those rows of the matrix."""
    return (weights.T[:, None] @ matrix[columns.T])[:, 0]


class Ports(FixedPoint):
    """The fixed point V = V0 + Z (I - I0) at only the nodes that have a power, which is Kron's reduction.

    A low-voltage grid has many more joints than customers, and Z is the same at every time step. x is the ports'
    voltages, and the feed is conj(S) there, followed by V0 - Z I0.
    """

    def __init__(self, manifold: GridManifold, nodes: np.ndarray) -> None:
        super().__init__(manifold)
        units = (nodes[:, None] == np.arange(self.layout.nodes)).astype(complex)
        self.nodes, self.to_all = nodes, self.inverse.times(units.view(float)).view(complex)
        self.by_node, self.to_ports = self.to_all.T.copy(), self.to_all[:, nodes].copy()

    @classmethod
    def of(cls, base: Solution, earlier: Ports | None) -> Ports | None:
        """Those of an ``earlier`` time step, if they suffice. None unless all powers are constant, and few."""
        equations, slots = base.equations, base.flow.directions.slots
        if not FixedPoint.applies(equations):
            return None
        grid = equations.grid
        has_power = grid.demand != grid.generation
        has_power[slots[slots < 4 * grid.size] // 2 % grid.size] = True
        nodes = np.flatnonzero(has_power & ~equations.is_given[equations.layout.va])
        if earlier is not None and len(nodes := np.union1d(nodes, earlier.nodes)) == len(earlier.nodes):
            return earlier
        return cls(GridManifold(equations), nodes) if 0 < len(nodes) <= MOST_PORTS else None

    def step(self, x: np.ndarray, feed: np.ndarray) -> np.ndarray:
        count = len(self.nodes)
        return (feed[:, count:] + (feed[:, :count] / x.view(complex).conj()) @ self.to_ports).view(float)


class PortResponses(Responses):
    """The same, at a small share of the cost."""

    def __init__(self, base: Solution, ports: Ports) -> None:
        super().__init__(base)
        grid, nodes, self.ports = base.equations.grid, ports.nodes, ports
        self._own = (grid.generation - grid.demand)[nodes].conj()
        self._idle = base.state.voltage - base.state.drawn[nodes].conj() @ ports.to_all
        demand = self.flow.directions.columns((2 * nodes[:, None] + np.arange(2)).ravel())
        self._by_place = -demand.view(complex).conj()

    def _solve_together(self, places: np.ndarray) -> tuple[State, np.ndarray, Callable[..., np.ndarray]]:
        ports, powers = self.ports, self._own + places @ self._by_place
        feed = np.hstack([powers, np.broadcast_to(self._idle[ports.nodes], powers.shape)])
        start = np.tile(self.base.state.voltage[ports.nodes], (len(places), 1))
        x, is_solved = converge(ports, start.view(float), feed, LAST_STEP)
        currents = powers / np.where(is_solved[:, None], x.view(complex), start).conj()
        voltages = self._idle + currents @ ports.to_all

        def slopes(row: int, rows: np.ndarray) -> np.ndarray:
            return self._slopes(voltages[row], currents[row], rows)

        return Voltages(self.base.equations, voltages), is_solved, slopes

    def _slopes(self, voltage: np.ndarray, currents: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """With I = conj(S / V): dI + conj(dI) M = conj(dS / V), which its conjugate turns into one linear system."""
        ports, layout, vm = self.ports, self.base.state.layout, np.abs(voltage)
        at_ports = voltage[ports.nodes].conj()
        coupling = ports.to_ports.conj() * (currents / at_ports)
        z = np.concatenate([np.angle(voltage), vm, [0.0]])
        state = self.base.equations.state(z)
        by_current = []
        for columns, values in _gradients(self.flow, state, rows):
            is_vm, nodes = np.divmod(columns, layout.nodes)
            by_current.append(
                _combined(nodes, values * np.where(is_vm, vm[nodes], -1j) / voltage[nodes], ports.by_node)
            )
        system = np.eye(len(currents)) - coupling.conj() @ coupling
        fed = self._by_place[: len(self._by_place) // 2] / at_ports
        fed = fed - fed.conj() @ coupling
        weights = np.concatenate(by_current).T
        if len(rows) < len(fed):
            by_export = (fed @ np.linalg.solve(system, weights)).real.T
        else:
            by_export = (np.linalg.solve(system.T, fed.T).T @ weights).real.T
        return np.hstack([by_export, -by_export])
