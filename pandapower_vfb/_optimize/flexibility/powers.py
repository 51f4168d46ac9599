"""Complex powers that follow from a solution: those at the interface, and those of generators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandas.api.types import is_list_like
from scipy import sparse

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.three_phase.components import TO_PHASES
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.devices.distributed_slack import DistributedSlack
from pandapower_vfb._grid.devices.reactive_limits import ReactiveLimits
from pandapower_vfb._grid.devices.regulators import Regulators
from pandapower_vfb._grid.devices.tabled import TabledWindings
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.structure import compile_terms
from pandapower_vfb._kernel.programs import DERIVATIVE, RESULT, UNKNOWN, VALUE
from pandapower_vfb._optimize.flows import Flow, Solution

_FORM = """at must be ("ext_grid", rows) or ("trafo", rows), such as ("trafo", [0, 1])"""


@dataclass(frozen=True, eq=False)
class TerminalPowers:
    """S = V[nodes] conj(currents @ V), in p.u."""

    nodes: np.ndarray
    currents: sparse.csr_array

    def values(self, solution: Solution) -> np.ndarray:
        voltage = solution.state.voltage
        return voltage[self.nodes] * (self.currents @ voltage).conj()

    def gradients(self, solution: Solution, weights: np.ndarray) -> np.ndarray:
        """The derivatives by the unknowns of Re(conj(w) @ S), for each row w of the weights."""
        state, layout = solution.state, solution.state.layout
        by_voltage = (weights * state.voltage[self.nodes].conj()) @ self._dense
        np.add.at(by_voltage.T, self.nodes, (weights * (self.currents @ state.voltage)).conj().T)
        by_vm, gradients = by_voltage * state.phasor, np.zeros((len(weights), layout.size))
        gradients[:, layout.va], gradients[:, layout.vm] = -by_vm.imag * state.vm, by_vm.real
        return gradients

    def by_place(self, weights: np.ndarray) -> np.ndarray | float:
        """What the parameters add to those derivatives directly."""
        return 0.0

    @property
    def _dense(self) -> Any:
        return self.currents.toarray() if len(self.nodes) < 4 else self.currents


@dataclass(frozen=True, eq=False)
class NodePowers(TerminalPowers):
    """What the generators of some nodes give beyond their scheduled P: all of a slack's P, and all their Q."""

    moves: np.ndarray
    """What each parameter adds to each node's net demand, as (nodes, parameters)."""

    draws: Sequence[Draw]
    """What the devices draw whose power is not that of generators."""
    losses: TerminalPowers | None = None
    """For each node, what never leaves its generator."""

    @classmethod
    def at(cls, nodes: np.ndarray, flow: Flow) -> NodePowers:
        equations, size, slots = flow.case.equations, flow.directions.nodes, (2 * nodes[:, None] + np.arange(2)).ravel()
        moves = flow.directions.columns(slots) - flow.directions.columns(2 * size + slots)
        draws = [
            Draw(one, equations) for one in equations.devices if not isinstance(one, DistributedSlack | ReactiveLimits)
        ]
        return cls(nodes, equations.structure.admittance[nodes], moves.view(complex).T, draws)

    def values(self, solution: Solution) -> np.ndarray:
        grid, drawn = solution.equations.grid, (draw.powers(solution, self.nodes) for draw in self.draws)
        given = super().values(solution) - (self.losses.values(solution) if self.losses else 0.0)
        return sum(drawn, given + grid.demand[self.nodes] - grid.generation[self.nodes])

    def gradients(self, solution: Solution, weights: np.ndarray) -> np.ndarray:
        drawn = (draw.gradients(solution, self.nodes, weights) for draw in self.draws)
        lost = self.losses.gradients(solution, weights) if self.losses else 0.0
        return sum(drawn, super().gradients(solution, weights) - lost)

    def by_place(self, weights: np.ndarray) -> np.ndarray:
        return (weights.conj() @ self.moves).real


@dataclass(frozen=True, eq=False)
class TappedPowers(TerminalPowers):
    """Terminal powers plus what moving taps add: their devices' draw with these branches, less that without."""

    draws: Sequence[tuple[float, Draw]]
    """What the taps' devices draw, each with the sign with which it counts."""

    def values(self, solution: Solution) -> np.ndarray:
        drawn = (sign * self._shares * draw.powers(solution, self.nodes) for sign, draw in self.draws)
        return sum(drawn, super().values(solution))

    def gradients(self, solution: Solution, weights: np.ndarray) -> np.ndarray:
        drawn = (sign * draw.gradients(solution, self.nodes, weights * self._shares) for sign, draw in self.draws)
        return sum(drawn, super().gradients(solution, weights))

    @property
    def _shares(self) -> np.ndarray:
        """Each terminal's share of its node.

        Only the sum over the terminals counts, so those at one node share alike.
        """
        return 1 / np.bincount(self.nodes)[self.nodes]


class Draw:
    """The power that one device draws at nodes, also at those whose balance is not among the equations."""

    def __init__(self, device: Device, equations: Equations) -> None:
        modes = np.arange(len(equations.modes))[equations.modes_of(device)]
        self.program, self.rows = compile_terms(device.formulas(equations.layout, modes).terms)
        # Inputs have the same places in z and among the values.
        self._reads = np.flatnonzero(np.isin(self.program.operations, (UNKNOWN, VALUE)))

    def powers(self, solution: Solution, nodes: np.ndarray) -> np.ndarray:
        layout, tape = solution.state.layout, solution.equations.tape(self.program, solution.state)
        drawn = np.bincount(self.rows, tape[self.program.starts[1:] - 1, RESULT], layout.size)
        return drawn[layout.va.start + nodes] + 1j * drawn[layout.vm.start + nodes]

    def gradients(self, solution: Solution, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        layout, tape = solution.state.layout, solution.equations.tape(self.program, solution.state)
        by_balance, gradients = np.zeros((2, len(weights), layout.size))
        np.add.at(by_balance.T, layout.va.start + nodes, weights.real.T)
        np.add.at(by_balance.T, layout.vm.start + nodes, weights.imag.T)
        rows, columns = self.rows[self.program.owners[self._reads]], self.program.places[self._reads]
        np.add.at(gradients.T, columns, (by_balance[:, rows] * tape[self._reads, DERIVATIVE]).T)
        return gradients


def read_interface(net: Any, at: Any) -> tuple[str, list[int]]:
    """The table and the rows through which the grid draws its power."""
    if at is None:
        is_live = in_service(net.ext_grid) & net.ext_grid["bus"].isin(net.bus.index[in_service(net.bus)])
        if not is_live.any():
            raise InvalidArgument("The net has no ext_grid in service. Name its interface with at=('trafo', rows).")
        return "ext_grid", net.ext_grid.index[is_live].tolist()
    if not (
        isinstance(at, tuple | list) and len(at) == 2 and isinstance(at[0], str) and at[0] in ("ext_grid", "trafo")
    ):
        raise InvalidArgument(f"{_FORM}, not {at!r}")
    element, rows = at[0], list(at[1]) if is_list_like(at[1]) else [at[1]]
    if not rows:
        raise InvalidArgument(f"{_FORM}. It has no rows.")
    for row in rows:
        if not isinstance(row, int | np.integer) or isinstance(row, bool) or row not in net[element].index:
            raise InvalidArgument(f"at: net.{element} has no row {row!r}")
    return element, list(dict.fromkeys(map(int, rows)))


def check_interface(model: Model, element: str, rows: list[int]) -> None:
    sources = model.generators.indices[model.generators.elements == "ext_grid"]
    for row in rows:
        if not (row in sources if element == "ext_grid" else _branches(model, [row])[0] >= 0):
            raise InvalidArgument(f"at: {element} {row} is out of service, or has no supply")


def interface_powers(flow: Flow, element: str, rows: list[int]) -> TerminalPowers:
    """The powers at the interface, in the sign of ``res_ext_grid`` or of the high-voltage side in ``res_trafo``."""
    model, grid = flow.study.model, flow.case.equations.grid
    if element == "trafo":
        branches = model.on_phases(_branches(model, rows)).ravel()
        terminals = grid.currents[branches]
        places = np.broadcast_to(np.arange(len(branches)), terminals.columns.shape).ravel(), terminals.columns.ravel()
        currents = sparse.csr_array((terminals.values.ravel(), places), (len(branches), grid.size))
        taps = [one for one in grid.devices if isinstance(one, Regulators | TabledWindings)]
        grids = (1.0, grid), (-1.0, grid.switched_off(branches))
        return TappedPowers(
            grid.ends[0, branches],
            currents,
            [(sign, Draw(one.on(own), flow.case.equations)) for sign, own in grids for one in taps],
        )
    generators = model.generators
    is_own = (generators.elements == element) & np.isin(generators.indices, rows)
    nodes = np.unique(generators.nodes[is_own])
    for other in np.flatnonzero(~is_own & np.isin(generators.nodes, nodes)):
        raise InvalidArgument(
            f"{generators.elements[other]} {generators.indices[other]} holds the voltage of the interface's own bus, "
            "so their shares of the power are not defined. Move it to another bus, or replace it with an sgen."
        )
    powers = NodePowers.at(nodes, flow)
    return powers if model.wiring is None else replace(powers, losses=_source_losses(flow, generators.buses[is_own]))


def _source_losses(flow: Flow, buses: np.ndarray) -> TerminalPowers:
    """What the negative and zero sequences take in the impedances of ext_grids, which ``res_ext_grid_3ph`` leaves out.

    These are among the shunts of their buses. Any other shunt there has the positive sequence's admittance.
    """
    model, grid = flow.study.model, flow.case.equations.grid
    nodes = np.unique(model.on_phases(model.nodes_of(buses)))
    shunts, every = grid.shunts[nodes], np.arange(len(nodes))
    currents = np.zeros((len(nodes), grid.size), complex)
    np.add.at(currents, (every, shunts.columns), shunts.values)
    balanced = np.tile(TO_PHASES[:, 1], grid.size // 3)
    currents[every, nodes] -= currents @ balanced / balanced[nodes]
    return TerminalPowers(nodes, sparse.csr_array(currents))


def _branches(model: Model, trafos: list[int]) -> np.ndarray:
    labels, branches = model.branches["trafo"]
    return branches[0, labels.get_indexer(trafos)]
