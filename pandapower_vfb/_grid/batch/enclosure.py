"""How much a plant can add at a time step without any doubt, from that step's power flow alone.

It holds where all powers are constant, so that V = V0 + Z J + Z e. J is the plant's current, and e the change of the
other currents. With the plant at a share s of its size, a radius r >= |dV/ds| follows from the inequality

    r >= |Z| (|plant| (1/u + r/u²) + |S| r/u²),  u = |V0| - r,

which also makes the power flow a contraction, so that no fold is passed. J is then found from the plant's own nodes,
to within what e can do to them. Each limit is on some |a V|, and its room is at least a parabola in s.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.batch.iterations import FixedPoint
from pandapower_vfb._grid.batch.margins import Margins
from pandapower_vfb._grid.batch.paths import Origins
from pandapower_vfb._grid.limits import MaxLoading, Threshold

AT_ONCE = 1 << 15  # entries of the arrays by pair and step
RADIUS_STEPS = 24
INFLATION = 1.04
THEVENIN_STEPS = 2


class _Ball(NamedTuple):
    """Bounds for all steps of a block, with a row for each plant."""

    is_proven: np.ndarray
    moves: np.ndarray
    """By margin, on the change of a V."""
    errors: np.ndarray
    """By margin, on the error of that change as it is estimated."""
    bends: np.ndarray


class Enclosure:
    """For some plants, each of which feeds equally many nodes."""

    def __init__(
        self, iteration: FixedPoint, limits: Margins, senses: np.ndarray, loaded: np.ndarray, pushes: np.ndarray
    ) -> None:
        """Each limit is on a current, or on its node's magnitude: from above if its sense is 1, from below if -1.

        ``loaded`` are the nodes that may have power at any step. ``pushes`` are the plants' feeds for each MW.
        """
        self.iteration, self.loaded, size = iteration, np.setdiff1d(loaded, iteration.sources), pushes.shape[1]
        self.nodes = np.argsort(pushes == 0, axis=1, kind="stable")[:, : max(np.count_nonzero(pushes, 1).max(), 1)]
        self.powers = np.take_along_axis(pushes, self.nodes, 1)
        self.rows = sparse.csr_array(sparse.vstack([_rows_of(limit, size) for limit in limits.limits]))
        self.senses = senses
        self.limit_nodes = np.concatenate([limit.nodes for limit in limits.limits])
        others, own = self._columns(self.loaded), self._columns(self.nodes.ravel())
        self.by_others, self.limits_by_others = np.abs(others), np.abs(self.rows @ others.T).T
        self.limits_by_own = (self.rows @ own.T).T.reshape(*self.nodes.shape, -1)
        own = own.reshape(*self.nodes.shape, size)
        self.by_own, self.thevenin = np.abs(own), np.take_along_axis(own, self.nodes[:, None], 2)

    def safe_sizes(self, origins: Origins, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Plant by step: up to which size, of at most ``sizes``, every limit is sure to be kept."""
        voltages, fullest = origins.x.view(complex), np.abs(shares).max()
        rooms = origins.margins.copy()
        for limit, start in zip(origins.limits.limits, origins.limits.starts, strict=False):
            if isinstance(limit, MaxLoading):
                rooms[:, start : start + len(limit)] *= limit.thresholds
        powers = np.abs((origins.feed + self.iteration.own_feed)[:, self.loaded]).max(axis=0)
        ball = self._ball(np.abs(voltages).min(axis=0), powers, np.abs(self.powers) * (fullest * sizes)[:, None])
        safe = np.repeat(np.where(ball.is_proven, 1.0, 0.0)[:, None], len(shares), 1)
        plants, columns = np.nonzero((ball.moves > rooms.min(axis=0)) & ball.is_proven[:, None])
        distinct, which = np.unique(columns, return_inverse=True)
        before = self.rows[distinct] @ voltages.T
        rooms, sizes_before = np.ascontiguousarray(rooms[:, distinct].T), np.abs(before)
        currents, weights = self._currents(voltages, shares, sizes), np.abs(shares) / fullest
        count = max(AT_ONCE // len(shares), 1)
        for part in (slice(first, first + count) for first in range(0, len(plants), count)):
            plant, column, row = plants[part], columns[part], which[part]
            after = before[row]
            for node in range(self.nodes.shape[1]):
                after += self.limits_by_own[plant, node, column, None] * currents[plant, node]
            errors, bends = ball.errors[plant, column], ball.bends[plant, column]
            used = np.abs(after)
            used -= sizes_before[row]
            used *= self.senses[column, None]
            used += np.outer(errors + bends, weights)
            pairs, steps = np.nonzero(used > rooms[row])
            # The first zero of room - used s + bend s².
            room, used, bend = rooms[row[pairs], steps], used[pairs, steps], bends[pairs] * weights[steps]
            np.fmin.at(safe, (plant[pairs], steps), 2 * room / (used + np.sqrt(used**2 - 4 * room * bend)))
        return np.where(ball.is_proven[:, None], safe * sizes[:, None], 0.0)

    def _columns(self, nodes: np.ndarray) -> np.ndarray:
        """A row for each of these columns of Z."""
        units = np.zeros((len(nodes), self.iteration.layout.nodes), complex)
        units[np.arange(len(nodes)), nodes] = 1.0
        return self.iteration.inverse.times(units.view(float)).view(complex) if len(nodes) else units

    def _ball(self, lowest: np.ndarray, powers: np.ndarray, plants: np.ndarray) -> _Ball:
        following = np.zeros((len(plants), len(lowest)))
        for _ in range(RADIUS_STEPS):
            radii = INFLATION * following
            floors = lowest - radii
            own_radii, own_floors = (np.take_along_axis(part, self.nodes, 1) for part in (radii, floors))
            others = powers * (radii / floors**2)[:, self.loaded]
            gains, by_others = plants / own_floors**2, others @ self.by_others
            following = np.einsum("km,kmn->kn", gains * (own_floors + own_radii), self.by_own) + by_others
            if (is_proven := ((following <= radii) & (floors > 0)).all(axis=1)).all():
                break
        rate = np.einsum("km,kmn->kn", gains, np.abs(self.thevenin)).max(axis=1)
        is_proven &= rate < 1
        disturbance = np.take_along_axis(by_others, self.nodes, 1).max(axis=1)
        own_error = (disturbance + rate**THEVENIN_STEPS * own_radii.max(axis=1)) / (1 - rate)
        amounts = np.array([plants / own_floors, gains * own_error[:, None], gains * own_radii])
        moves, errors, bends = np.einsum("akm,kmj->akj", amounts, np.abs(self.limits_by_own))
        by_others = others @ self.limits_by_others
        # A magnitude lies below its chord as the voltage turns, which matters for a lower limit.
        bends += (self.senses < 0) * (radii**2 / (2 * floors))[:, self.limit_nodes]
        return _Ball(is_proven, moves + by_others, errors + by_others, bends)

    def _currents(self, voltages: np.ndarray, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """As (plant, node, step), if all other currents stayed as they are."""
        before, powers = voltages.T[self.nodes], (self.powers * sizes[:, None])[..., None] * shares
        currents = powers / before.conj()
        for _ in range(THEVENIN_STEPS):
            currents = powers / (before + (self.thevenin[..., None] * currents[:, :, None]).sum(axis=1)).conj()
        return currents


def _rows_of(limit: Threshold, size: int) -> sparse.csr_array:
    columns, values = limit.nodes[None], np.ones((1, len(limit)))
    if isinstance(limit, MaxLoading):
        columns, values = limit.currents.columns, limit.currents.values
    rows = np.broadcast_to(np.arange(len(limit)), columns.shape)
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (len(limit), size))
