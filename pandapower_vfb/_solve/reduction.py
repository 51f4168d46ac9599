"""Kron's reduction: the same power flow and margins, on only the nodes that have a power and those where ways branch.

A low-voltage grid has many more joints than customers. Where no current enters, a voltage is a fixed combination of
those of the nearest kept nodes: V = R V_kept. So the reduced grid is exact, and the usual solver takes it as it is.
"""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._grid.directions import Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.rows import SparseRows
from pandapower_vfb._grid.state import State
from pandapower_vfb._grid.structure import Structure
from pandapower_vfb._kernel.margins import ENTRY, PHASOR, Margins

_NOT_BY_NODE = ("ends", "currents", "susceptance", "ratio", "shunts", "inputs", "devices", "behind_sources")


class Reduction:
    """The Kron reduction of a manifold to which it `applies`. A bus's ``phases`` nodes stay or go together."""

    def __init__(self, full: GridManifold, is_loaded: np.ndarray, phases: int) -> None:
        grid, admittance = full.equations.grid, full.equations.structure.admittance
        self._full, self.is_loaded = full, is_loaded
        is_needed = is_loaded | grid.is_controlled | grid.is_dead
        is_needed[grid.behind_sources] = True
        is_kept = _kept(admittance, is_needed, phases)
        self.nodes = nodes = np.flatnonzero(is_kept)
        expansion = _expansion(admittance, is_kept)
        self._grid = Grid(
            ends=np.zeros((2, 0), int),
            currents=SparseRows(np.zeros((1, 0), int), np.zeros((1, 0), complex)),
            susceptance=np.zeros(0),
            ratio=np.zeros(0, complex),
            shunts=_padded(admittance[nodes] @ expansion),
            behind_sources=np.searchsorted(nodes, grid.behind_sources),
            **{
                field.name: getattr(grid, field.name)[nodes] for field in fields(grid) if field.name not in _NOT_BY_NODE
            },
        )
        self.structure = Structure(self._grid)
        phasors, self.exponents = _phasors_of(full)
        self.phasors = phasors = sparse.csr_array(phasors @ expansion)
        """Margin i is on ``|phasors[2 i] @ V| * |phasors[2 i + 1] @ V| ** exponents[i]``, with V at the kept nodes."""
        count = len(self.exponents)
        empty = Margins.of_phasors(np.zeros((0, count), int), np.zeros((0, count)), 0, self.exponents)
        starts, columns = phasors.indptr.astype(np.uint32), phasors.indices.astype(np.uint32)
        self._table = replace(empty, starts=starts, nodes=columns, weights=phasors.data)
        pairs = (2 * nodes[:, None] + np.arange(2)).ravel()
        self.slots = np.concatenate([pairs, 2 * grid.size + pairs, 4 * grid.size + nodes])
        """The entries of `Direction.values` that remain."""

    @staticmethod
    def applies(full: GridManifold) -> bool:
        """Whether all powers are constant, and each margin is on the size of a voltage or of another phasor."""
        table, vm = full.table, full.layout.vm
        is_voltage = (table.kinds == ENTRY) & (vm.start <= table.numbers) & (table.numbers < vm.stop)
        is_plain = not len(full.system.formulas) and full.layout.size == vm.stop
        return is_plain and len(table) > 0 and bool((is_voltage | (table.kinds == PHASOR)).all())

    def fits(self, full: GridManifold, is_loaded: np.ndarray) -> bool:
        """Whether it serves another manifold too, such as that of another time step."""

        def parts(one: GridManifold) -> tuple[np.ndarray, ...]:
            return one.system.admittances.values, one.system.is_given, one.table.numbers, one.table.weights

        return bool((is_loaded <= self.is_loaded).all()) and all(map(np.array_equal, parts(full), parts(self._full)))

    def reduced(self, full: GridManifold, state: State) -> tuple[Equations, Manifold, np.ndarray]:
        """The reduced equations, their manifold with margins, and z, for a solution of one that it `fits`."""
        grid, nodes = full.equations.grid, self.nodes
        own = replace(self._grid, demand=grid.demand[nodes], generation=grid.generation[nodes], vm=grid.vm[nodes])
        none = np.zeros(0, int)
        idle = Directions((1, len(self.slots)), len(nodes), none, none, np.zeros(0))
        equations = Equations(own, idle, self.structure, full.work, np.eye(1))
        table = self._table.scaled(full.table.offsets, full.table.factors)
        limited = Manifold(equations.system, table, equations.values, equations.modes, full.work)
        return equations, limited, np.concatenate([state.z[nodes], state.vm[nodes], [0.0]])


def _kept(admittance: sparse.csr_array, is_needed: np.ndarray, phases: int) -> np.ndarray:
    """The needed nodes, and those from which three or more ways lead to needed ones. So the grid stays sparse."""
    starts, ends = (part // phases for part in admittance.nonzero())
    is_needed = np.asarray(is_needed.reshape(-1, phases).any(axis=1))
    is_link, shape = starts != ends, (len(is_needed),) * 2
    links = 1.0 * (sparse.csr_array((np.ones(is_link.sum()), (starts[is_link], ends[is_link])), shape) > 0)
    is_left = np.ones(len(is_needed), bool)
    while (is_dead_end := is_left & ~is_needed & (links @ is_left < 2)).any():
        is_left &= ~is_dead_end
    return np.repeat(is_needed | (is_left & (links @ is_left > 2)), phases)


def _expansion(admittance: sparse.csr_array, is_kept: np.ndarray) -> sparse.csr_array:
    """The matrix R with V = R V_kept, as (nodes, kept nodes).

    R, as (nodes, kept nodes). Each connected group of the other nodes borders on few, so one solve serves all.
    """
    kept, others = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    entries = [(np.ones(len(kept), complex), kept, np.arange(len(kept)))]
    if len(others):
        inner, border = admittance[others][:, others], sparse.coo_array(admittance[others][:, kept])
        inner.eliminate_zeros()
        border.eliminate_zeros()
        count, groups = connected_components(abs(inner), directed=False)
        pairs, which = np.unique(groups[border.row].astype(int) * len(kept) + border.col, return_inverse=True)
        owners, neighbours = np.divmod(pairs, len(kept))
        ranks = np.arange(len(pairs)) - np.searchsorted(owners, owners)
        feeds, columns = np.zeros((len(others), ranks.max() + 1), complex), np.full((count, ranks.max() + 1), -1)
        feeds[border.row, ranks[which]], columns[owners, ranks] = border.data, neighbours
        rows, places = np.nonzero(columns[groups] >= 0)
        weights = -splu(sparse.csc_matrix(inner)).solve(feeds)
        entries.append((weights[rows, places], others[rows], columns[groups[rows], places]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), (len(is_kept), len(kept)))


def _padded(matrix: sparse.csr_array) -> SparseRows:
    lengths, size = np.diff(matrix.indptr), matrix.shape[0]
    rows = np.repeat(np.arange(size), lengths)
    columns, values = (
        np.tile(np.arange(size), (max(lengths.max(), 1), 1)),
        np.zeros((max(lengths.max(), 1), size), complex),
    )
    places = np.arange(matrix.nnz) - matrix.indptr[rows], rows
    columns[places], values[places] = matrix.indices, matrix.data
    return SparseRows(columns, values)


def _phasors_of(full: GridManifold) -> tuple[sparse.csr_array, np.ndarray]:
    """Two rows for each margin, and its exponent. A magnitude is the size of the phasor that is its node's voltage."""
    table, size = full.table, full.layout.nodes
    count, is_voltage = len(table.starts) - 1, table.kinds == ENTRY
    own = sparse.csr_array((table.weights, table.nodes.astype(int), table.starts.astype(int)), (count, size))
    every = sparse.vstack([own, sparse.eye_array(size + 1, size)], "csr")
    firsts = np.where(is_voltage, count + table.numbers - full.layout.vm.start, 2 * table.numbers)
    seconds = np.where(is_voltage, count + size, firsts + 1)
    exponents = np.zeros(len(table), int)
    exponents[~is_voltage] = table.exponents[table.numbers[~is_voltage]]
    return every[np.column_stack([firsts, seconds]).ravel()], exponents
