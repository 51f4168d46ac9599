"""How far controllers on later levels can move the voltages, which those on earlier levels then do not answer.

Where the later ones start depends on their history, so each is taken to cross its whole range, and all the same way.
The responses are linear estimates, in the weakest state of the grid: after any outage, and with generators at a limit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_vfb._adapter.controllers.draft import Draft, Lag, Mover
from pandapower_vfb._grid.devices.tabled import pi_model
from pandapower_vfb._grid.estimates import vm_responses
from pandapower_vfb._grid.model import Grid


def lags_of(draft: Draft, levels: Sequence[float]) -> dict[float, Lag]:
    """For each of these levels that something follows which does not act in it too."""
    lags = {}
    for level in levels:
        later = [mover for mover in draft.movers if max(mover.source.levels) > level]
        if unanswered := [mover.source for mover in later if level not in mover.source.levels]:
            exposed = _exposed_powers(draft)
            moves = np.max([_moves(grid, later, exposed) for grid in draft.grids()], axis=0)
            lags[level] = Lag(moves, unanswered[0], any(mover.is_active for mover in later))
    return lags


def _exposed_powers(draft: Draft) -> np.ndarray:
    """By node, the power that goes with the square of its voltage: shunts, charging and voltage-dependent loads."""
    grid = draft.model.grid
    shares = np.abs(grid.impedance_share) + np.abs(grid.current_share) / 2
    exposed = np.abs(grid.shunts.values).sum(axis=0) * (draft.model.wiring is None) + shares * np.abs(grid.demand)
    if draft.model.wiring is None:
        for nodes, shunts in zip(grid.ends, pi_model(grid, np.arange(grid.ends.shape[1]))[1:], strict=True):
            np.add.at(exposed, nodes, np.abs(shunts))
    return exposed


def _moves(grid: Grid, movers: Sequence[Mover], exposed: np.ndarray) -> np.ndarray:
    grid = replace(grid, is_controlled=grid.is_controlled & ~grid.can_yield)
    taps = [mover for mover in movers if mover.branch >= 0 and grid.is_closed[mover.branch]]
    feeds, losses = np.zeros((1 + len(taps), grid.size)), np.zeros(grid.size)
    for mover in (mover for mover in movers if mover.branch < 0):
        feeds[0, mover.node] += mover.size
    for row, tap in zip(feeds[1:], taps, strict=True):
        admittance, ends = abs(grid.susceptance[tap.branch]), grid.ends[:, tap.branch]
        row[ends] = tap.size * admittance * np.array([1.0, -1.0])
        # The losses at full load, in the transformer and as much again behind it, go with 1 / V².
        losses[ends[0]] += 4 * tap.size * tap.rating**2 / admittance
    direct = np.abs(vm_responses(grid, feeds)).sum(axis=0)
    return direct + vm_responses(grid, losses + 2 * np.minimum(direct, 1.0) * exposed)
