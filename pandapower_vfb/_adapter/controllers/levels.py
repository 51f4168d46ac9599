"""How far controllers on later levels can move the voltages, which those on earlier levels then do not answer.

Where the later ones start depends on their history, so each is taken to cross its whole range, and all the same way.
The responses are linear estimates, in the weakest state of the grid: after any outage, and with generators at a limit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandapower_vfb._adapter.controllers.builder import ControlBuilder, Lag, Mover
from pandapower_vfb._grid.devices.tabled import pi_model
from pandapower_vfb._grid.estimates import vm_responses
from pandapower_vfb._grid.model import Grid

THROUGH_LOSSES = 0.3
"""Active power changes a branch's reactive losses, and so acts through at least this share of its impedance."""


def lags_of(builder: ControlBuilder, levels: Sequence[float]) -> dict[float, Lag]:
    """The `Lag` of each of these levels that is followed by a controller which does not act in it too."""
    lags = {}
    for level in levels:
        later = [mover for mover in builder.movers if max(mover.source.levels) > level]
        if unanswered := [mover.source for mover in later if level not in mover.source.levels]:
            exposed, resistive = _make_up(builder.model.grid, builder.model.wiring is None)
            moves = np.max([_moves(grid, later, exposed, resistive) for grid in builder.grids()], axis=0)
            lags[level] = Lag(moves, unanswered[0], any(mover.is_active for mover in later))
    return lags


def _make_up(grid: Grid, is_balanced: bool) -> tuple[np.ndarray, np.ndarray]:
    """The P and Q at each node that go with V², and the share of each branch's impedance through which P acts."""
    shares = grid.impedance_share + grid.current_share / 2
    exposed = np.abs([shares.real * grid.demand.real, shares.imag * grid.demand.imag])
    if not is_balanced:
        return exposed, np.ones(len(grid.susceptance))
    series, *charging = pi_model(grid, np.arange(len(grid.susceptance)))
    for nodes, shunts in (
        (np.arange(grid.size), grid.shunts.values.sum(axis=0)),
        *zip(grid.ends, charging, strict=True),
    ):
        np.add.at(exposed.T, nodes, np.abs([shunts.real, shunts.imag]).T)
    return exposed, np.maximum(np.abs(np.cos(np.angle(series))), THROUGH_LOSSES)


def _moves(grid: Grid, movers: Sequence[Mover], exposed: np.ndarray, resistive: np.ndarray) -> np.ndarray:
    grid = replace(grid, is_controlled=grid.is_controlled & ~grid.can_yield)
    resistances = replace(grid, susceptance=grid.susceptance / resistive)

    def caused_by(powers: np.ndarray) -> np.ndarray:
        return vm_responses(resistances, powers[0]) + vm_responses(grid, powers[1])

    taps = [mover for mover in movers if mover.branch >= 0 and grid.is_closed[mover.branch]]
    pushes, (powers, losses) = np.zeros((1 + len(taps), grid.size)), np.zeros((2, 2, grid.size))
    for mover in (mover for mover in movers if mover.branch < 0):
        powers[int(not mover.is_active), mover.node] += mover.size
    for row, tap in zip(pushes, taps, strict=False):
        admittance, ends = abs(grid.susceptance[tap.branch]), grid.ends[:, tap.branch]
        row[ends] = tap.size * admittance * np.array([1.0, -1.0])
        # The losses at full load, in the transformer and as much again behind it, go with 1 / V².
        losses[1, ends[0]] += 4 * tap.size * tap.rating**2 / admittance
    direct = np.abs(vm_responses(grid, pushes)).sum(axis=0) + caused_by(powers)
    return direct + caused_by(losses + 2 * np.minimum(direct, 1.0) * exposed)
