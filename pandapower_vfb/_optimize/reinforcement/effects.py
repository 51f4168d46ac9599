"""How the margins of a power flow change if branches get other admittances."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_vfb._grid.devices.regulators import Regulators
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import State
from pandapower_vfb._grid.structure import Structure

SOLVES_AT_ONCE = 128
_SHARES: WeakKeyDictionary[Structure, DirectShares] = WeakKeyDictionary()


def terminals_of(grid: Grid, conductors: np.ndarray) -> np.ndarray:
    """The terminals of conductors given as (branches, phases): the phases of the from end, then those of the to end."""
    return np.hstack([conductors, conductors + grid.ends.shape[1]])


def admittances_of(grid: Grid, conductors: np.ndarray) -> np.ndarray:
    """For each branch, the square matrix from the voltages at its terminals to the currents that enter there."""
    return np.moveaxis(grid.currents.values[:, terminals_of(grid, conductors)], 0, -1)


class DirectShares:
    """The share of a transfer between its two ends that each branch carries itself: 1 unless it is in a loop."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._known = grid, np.where(grid.is_closed, np.nan, 0.0)

    @classmethod
    def of(cls, structure: Structure) -> DirectShares:
        """The shares for a structure, which all power flows of one switching state have in common."""
        return _SHARES.get(structure) or _SHARES.setdefault(structure, cls(structure.grid))

    def __getitem__(self, branches: np.ndarray) -> np.ndarray:
        new = np.unique(branches[np.isnan(self._known[branches])])
        for first in range(0, len(new), SOLVES_AT_ONCE):
            some = new[first : first + SOLVES_AT_ONCE]
            transfers = self._incidence[:, some].toarray()
            angles = (transfers * self._factors.solve(transfers)).sum(axis=0)
            self._known[some] = np.clip(angles * np.abs(self.grid.susceptance[some]), 0.0, 1.0)
        return self._known[branches]

    @cached_property
    def _incidence(self) -> sparse.csc_array:
        """The incidence matrix, as nodes by branches. All slacks count as one node, which has no row."""
        ends, count = self.grid.ends, self.grid.ends.shape[1]
        signs = np.array([[1.0], [-1.0]]) * ~self.grid.is_slack[ends]
        return sparse.csc_array((signs.ravel(), (ends.ravel(), np.tile(np.arange(count), 2))), (self.grid.size, count))

    @cached_property
    def _factors(self) -> Any:
        weighted = self._incidence @ sparse.diags_array(np.abs(self.grid.susceptance))
        held = sparse.diags_array(1.0 * (self.grid.is_slack | self.grid.is_dead) + 1e-12 * self.grid.stiffness)
        return splu(sparse.csc_matrix(weighted @ self._incidence.T + held))


class BranchEffects:
    """At one solution, the first-order effect of a change of a branch that need not be small.

    A change dY of a branch draws the further currents dY V at its terminals. It also changes the voltage across the
    branch, by as much as the branch carries of its own transfer, and that is taken into V. In a radial grid the effect
    is then linear in the impedance, as the true one nearly is.
    """

    def __init__(self, equations: Equations, state: State) -> None:
        self.grid, self.is_balance = equations.grid, ~equations.system.is_given[: 2 * equations.grid.size]
        self._structure = equations.structure
        self.voltages = state.voltage[self.grid.ends].ravel()
        """What each terminal's branch sees, behind a tap that a regulator has moved."""
        for device in (device for device in equations.devices if isinstance(device, Regulators)):
            own, count = device.actuators, self.grid.ends.shape[1]
            factors = (own.offsets + own.steps * device.outputs(state)) ** own.exponents
            terms = device.terms
            is_tap = (terms.lefts >= 0) & (terms.branches >= 0)
            branches, nodes = terms.branches[is_tap], terms.nodes[is_tap]
            terminals = branches + count * (self.grid.ends[1, branches] == nodes)
            self.voltages[terminals] = state.voltage[nodes] * factors[terms.lefts[is_tap]]

    def currents(self, conductors: np.ndarray, changes: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The further currents as (branches, terminals), for changes like `admittances_of` and their `DirectShares`."""
        phases, own = conductors.shape[1], admittances_of(self.grid, conductors)
        drawn = changes @ self.voltages[terminals_of(self.grid, conductors), None]
        at_end = own[:, phases:, phases:] + shares[:, None, None] * changes[:, phases:, phases:]
        if phases == 1:
            return (drawn - changes[:, :, 1:] * shares[:, None, None] * drawn[:, 1:] / at_end)[..., 0]
        moves = np.linalg.pinv(at_end, 1e-9) @ drawn[:, phases:]  # a winding may have no zero sequence
        return (drawn - shares[:, None, None] * changes[:, :, phases:] @ moves)[..., 0]

    def gains(self, adjoint: np.ndarray, conductors: np.ndarray, currents: np.ndarray) -> np.ndarray:
        """What each branch's further currents add to a margin. ``adjoint`` is its gradient times J⁻¹."""
        active, reactive = (adjoint[: 2 * self.grid.size] * self.is_balance).reshape(2, -1)
        weights = (active - 1j * reactive)[self.grid.ends.ravel()] * self.voltages
        return -(weights[terminals_of(self.grid, conductors)] * currents.conj()).real.sum(axis=1)

    def impedance_rises(
        self, node: int, size: float, conductors: np.ndarray, changes: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """By which share each change raises the short-circuit impedance at a node, whose magnitude is ``size`` p.u.

        A current fed in there spreads over the passive grid. What that lacks of the size is the sources' reactance.
        """
        grid, phases = self.grid, conductors.shape[1]
        fed, own = np.zeros(grid.size, complex), copy.copy(self)
        fed[node : node + phases] = np.exp(-2j * np.pi / 3 * np.arange(phases))
        voltages, weights = self._passive.solve(fed), self._passive.solve(fed.conj() / phases, "T")
        own.voltages, impedance = voltages[grid.ends].ravel(), voltages[node]
        impedance = complex(impedance.real, np.sqrt(max(size**2 - impedance.real**2, impedance.imag**2)))
        nodes = grid.ends.ravel()[terminals_of(grid, conductors)]
        return -((weights[nodes] * own.currents(conductors, changes, shares)).sum(axis=1) / impedance).real

    @cached_property
    def _passive(self) -> Any:
        """The factors of Y, with the slacks earthed."""
        earths = np.where(self.grid.is_slack | self.grid.is_dead, 1e9, 1e-12) * self.grid.stiffness
        return splu(sparse.csc_matrix(self._structure.admittance + sparse.diags_array(earths)))

    def own_rise(self, conductors: np.ndarray, currents: np.ndarray, branch: int, node: int) -> np.ndarray:
        """By which share these further currents add to the current of a conductor at its end with this node."""
        terminal = branch + self.grid.ends.shape[1] * int(self.grid.ends[1, branch] == node)
        rows, places = np.nonzero(terminals_of(self.grid, conductors) == terminal)
        rises = np.zeros(len(conductors))
        if len(rows):
            own = conductors[rows[:1]]
            now = admittances_of(self.grid, own)[0, places[0]] @ self.voltages[terminals_of(self.grid, own)[0]]
            rises[rows] = (currents[rows, places] * now.conjugate()).real / max(abs(now) ** 2, 1e-30)
        return rises
