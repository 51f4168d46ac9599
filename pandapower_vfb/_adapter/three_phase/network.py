"""Turns the sequence networks into one grid with a node for each bus and phase."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_vfb._adapter.three_phase.components import TO_PHASES, by_phase, tripled
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.rows import SparseRows

STIFFNESS = 100.0  # of a source's branches against all else at its bus, so that the node between them hardly moves
NEGLIGIBLE = 1e-10  # a zero-sequence admittance against the largest admittance of its area


def phase_grid(positive: Grid, zero: Grid, sources: np.ndarray, source_admittances: np.ndarray) -> Grid:
    """The passive grid, without demand. ``source_admittances`` are (sequence, source), to earth at those nodes.

    An ext_grid holds the positive sequence of its bus, and only that. So each gets two auxiliary nodes for each phase:
    a middle one, and an ideal source. The two branches that join them to the bus have opposite positive-sequence
    admittances, which makes their impedance zero, and the second carries no other sequence. Ideal sources come last.
    """
    n, count = positive.size, len(sources)
    turn = positive.ratio / positive.ratio.conj()
    ones = np.ones(len(turn))
    negative = positive.currents.values * np.block([[ones, turn], [turn.conj(), ones]])  # phase shifts are reversed
    currents = np.array([zero.currents.values, positive.currents.values, negative]).reshape(3, 2, 2, -1)
    shunts = np.array([zero.shunts.values[0], *[positive.shunts.values[0]] * 2])
    # pandapower has put the source's zero sequence there already, unless a shunt has overwritten it.
    shunts[0, sources] = np.where(
        shunts[1, sources] != 0, shunts[1, sources] + source_admittances[0], shunts[0, sources]
    )
    shunts[2, sources] += source_admittances[2]

    attached = np.bincount(positive.ends.ravel(), np.tile(np.abs(positive.susceptance), 2), n)[sources]
    stiff = STIFFNESS * (attached + np.abs(source_admittances[2]))
    series = -1j * np.hstack([np.outer([1, -1, 1], stiff), np.outer([0, 1, 0], stiff)])
    currents = np.concatenate([currents, series[:, None, None] * np.array([[1, -1], [-1, 1]])[..., None]], axis=-1)
    middles = n + np.arange(count)
    ends = np.hstack([positive.ends, [middles + count, middles], [middles, sources]])
    shunts = np.hstack([shunts, np.zeros((3, 2 * count))])

    def by_node(values: np.ndarray) -> np.ndarray:
        return np.repeat(np.concatenate([values, values[sources], values[sources]]), 3)

    size = 3 * (n + 2 * count)
    unset, idle = np.zeros(size, bool), np.zeros(size, complex)
    # A terminal's row holds the three phases of its branch's from bus, and then those of its to bus.
    columns = np.repeat(3 * ends, 3, axis=1)[:, None] + np.arange(3)[:, None]
    return Grid(
        ends=tripled(ends),
        currents=SparseRows(np.tile(columns.reshape(6, -1), 2), by_phase(currents).swapaxes(0, 1).reshape(6, -1)),
        susceptance=np.repeat(np.concatenate([positive.susceptance, stiff, stiff]), 3),
        ratio=np.repeat(np.concatenate([positive.ratio, np.ones(2 * count)]), 3),
        shunts=SparseRows(np.arange(size) // 3 * 3 + np.arange(3)[:, None], by_phase(shunts)),
        demand=idle,
        current_share=idle,
        impedance_share=idle,
        generation=idle,
        is_slack=unset,
        is_reference=unset,
        is_controlled=unset,
        is_dead=unset,
        vm=by_node(positive.vm),
        va=by_node(positive.va) + np.tile(np.angle(TO_PHASES[:, 1]), size // 3),
        min_q=np.full(size, -np.inf),
        max_q=np.full(size, np.inf),
        slack_weight=np.zeros(size),
        behind_sources=tripled(np.concatenate([positive.behind_sources, middles])),
    )


def earthed(grid: Grid) -> tuple[Grid, np.ndarray]:
    """The grid with one earth in each supplied area whose zero sequence has none, and which nodes are in such an area.

    That voltage is undetermined there, and J singular. The added earth holds it at zero, and carries no current as long
    as nothing else in the area is connected to earth. Capacitance is no earth: it cannot carry a load's current.
    """
    count, ends = grid.size // 3, grid.ends[:, ::3] // 3
    rows = grid.currents.values[:, ::3].reshape(2, 3, 2, -1)  # by the voltage's end and phase, and the current's end
    zero, sizes = rows.sum(axis=1), np.abs(rows).max(axis=(0, 1, 2))
    is_through = np.abs(zero[1, 0]) > NEGLIGIBLE * sizes
    links = sparse.csr_matrix((np.ones(is_through.sum()), ends[:, is_through]), shape=(count, count))
    area_count, areas = connected_components(links, directed=False)
    to_earth = np.bincount(ends.ravel(), np.maximum(-zero.sum(axis=0).imag, 0).ravel(), count)
    to_earth = to_earth + np.maximum(-grid.shunts.values[:, ::3].sum(axis=0).imag, 0)
    largest = np.zeros(area_count)
    np.maximum.at(largest, areas[ends], np.array([sizes, sizes]))
    is_floating = np.bincount(areas, to_earth) <= NEGLIGIBLE * largest
    is_floating[areas[(grid.is_dead | grid.is_slack)[::3]]] = False
    if is_floating.any():
        earths = np.zeros(count)
        earths[np.unique(areas, return_index=True)[1][is_floating]] = largest[is_floating]
        grid = replace(grid, shunts=replace(grid.shunts, values=grid.shunts.values + np.repeat(earths, 3) / 3))
    return grid, np.repeat(is_floating[areas], 3)
