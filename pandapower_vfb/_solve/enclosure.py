"""How much a plant can add at a time step without any doubt, from that step's power flow alone.

It holds where all powers are constant, so that V = V0 + Z J + Z e. J is the plant's current, and e the change of the
currents of the other powers S. With the plant at a share s of its size, a radius r >= |dV/ds| follows from

    r >= |Z| (|plant| (1/u + r/u²) + |S| r/u²),  u = |V0| - r,

which also makes the power flow a contraction, so that no fold is passed. The part of e that is of first order in J is
the *echo* -conj(S Z J / V0²), and the rest is bounded. J is found from the plant's own nodes, to within what that rest
can do to them. Each limit is on some |a V|, and its room is then at least a parabola in s.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import MaxLoading, Threshold
from pandapower_vfb._solve.batch import Solutions
from pandapower_vfb._solve.thresholds import Thresholds

AT_ONCE = 1 << 15  # entries of the arrays by pair and step
RADIUS_STEPS = 24
INFLATION = 1.04
THEVENIN_STEPS = 2
LEAST_MARGIN = 1e-7  # a voltage that sits on its limit, and that nothing moves, must not be broken by rounding


class _Ball(NamedTuple):
    """Bounds for all steps of a block, with a row for each plant. The last four are by margin, in the unit of a V."""

    is_proven: np.ndarray
    moves: np.ndarray
    echoes: np.ndarray
    errors: np.ndarray
    """By margin, a bound on the error of the estimated move, which includes the echo."""
    bends: np.ndarray


class Enclosure:
    """Bounds on what some plants do to the voltages. Each feeds equally many nodes. Columns of Z are stored as rows."""

    def __init__(
        self, equations: Equations, limits: Thresholds, senses: np.ndarray, loaded: np.ndarray, plants: np.ndarray
    ) -> None:
        """Each limit is on a current, or on its node's magnitude: from above if its sense is 1, from below if -1.

        ``loaded`` are the nodes that may have power at any step. ``plants`` has the `Direction.values` of one MW.
        """
        self.grid, self.senses, size = equations.grid, senses, equations.grid.size
        is_source = equations.is_given[equations.layout.va]
        self.loaded, pushes = loaded[~is_source[loaded]], self._feeds(plants) * ~is_source
        # Z is the inverse of Y with a row of the identity for each source.
        free, sources = sparse.diags_array(1.0 * ~is_source), sparse.diags_array(1.0 * is_source)
        self._factors = splu(sparse.csc_matrix(free @ equations.structure.admittance + sources))
        self.nodes = np.argsort(pushes == 0, axis=1, kind="stable")[:, : max(np.count_nonzero(pushes, 1).max(), 1)]
        self.powers = np.take_along_axis(pushes, self.nodes, 1)
        self.rows = sparse.csr_array(sparse.vstack([_rows_of(limit, size) for limit in limits.limits]))
        self.limit_nodes = np.concatenate([limit.nodes for limit in limits.limits])
        self.others, own = self._columns(self.loaded), self._columns(self.nodes.ravel())
        self.limits_by_others = self.rows @ self.others.T
        self.limits_by_own = (self.rows @ own.T).T.reshape(*self.nodes.shape, -1)
        own = own.reshape(*self.nodes.shape, size)
        self.thevenin, self.spread = np.take_along_axis(own, self.nodes[:, None], 2), own[..., self.loaded].conj()
        self._sizes = np.abs(own), np.abs(self.others), np.abs(self.limits_by_own), np.abs(self.limits_by_others).T

    @staticmethod
    def applies(equations: Equations) -> bool:
        """Whether all powers are constant, behind sources of a given voltage."""
        is_given, layout = equations.is_given, equations.layout
        return not len(equations.system.formulas) and np.array_equal(is_given[layout.va], is_given[layout.vm])

    def safe_sizes(
        self, starts: Solutions, limits: Thresholds, margins: np.ndarray, shares: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """Plant by step: up to which size, of at most ``sizes``, every limit is sure to be kept."""
        (voltages, powers, rooms), fullest = self._at_starts(starts, limits, margins), np.abs(shares).max()
        plant_powers = np.abs(self.powers) * (fullest * sizes)[:, None]
        ball = self._ball(np.abs(voltages).min(axis=1), np.abs(powers).max(axis=1, initial=0), plant_powers)
        plants, columns = np.nonzero((ball.moves > rooms.min(axis=1)) & ball.is_proven[:, None])
        answers, weights = -(powers / voltages[self.loaded] ** 2).conj(), np.abs(shares) / fullest
        currents = self._currents(voltages, answers, np.multiply.outer(self.powers * sizes[:, None], shares))
        before, safe = self.rows @ voltages, np.ones((len(sizes), len(shares)))
        sizes_before = np.abs(before)

        def used(after: np.ndarray, column: np.ndarray, allowances: np.ndarray) -> np.ndarray:
            return self.senses[column, None] * (np.abs(after) - sizes_before[column]) + np.outer(allowances, weights)

        count = max(AT_ONCE // len(shares), 1)
        for first in range(0, len(plants), count):
            pairs = plant, column = plants[first : first + count], columns[first : first + count]
            after = before[column]
            for node in range(self.nodes.shape[1]):
                after += self.limits_by_own[plant, node, column, None] * currents[plant, node]
            # The echo costs a product with every other power, so it is found only where it could matter.
            allowances = ball.errors[pairs] + ball.bends[pairs]
            is_close = (used(after, column, allowances + ball.echoes[pairs]) > rooms[column]).any(axis=1)
            plant, column, after, allowances = (part[is_close] for part in (plant, column, after, allowances))
            for node in range(self.nodes.shape[1]):
                echo = (self.limits_by_others[column] * self.spread[plant, node]) @ answers
                after += echo * currents[plant, node].conj()
            close, steps = np.nonzero((use := used(after, column, allowances)) > rooms[column])
            # The first zero of room - use s + bend s². It is NaN if there is none.
            plant, column, use = plant[close], column[close], use[close, steps]
            room, bend = rooms[column, steps], ball.bends[plant, column] * weights[steps]
            np.fmin.at(safe.ravel(), plant * len(shares) + steps, 2 * room / (use + np.sqrt(use**2 - 4 * room * bend)))
        return np.where(ball.is_proven[:, None], safe * sizes[:, None], 0.0)

    def has_room(
        self, starts: Solutions, limits: Thresholds, margins: np.ndarray, directions: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        """For each step, whether no mix of these rows of `Direction.values` uses up any of its margins.

        ``sizes`` is step by direction, and bounds each amount's magnitude. The one plant must have all their nodes.
        """
        voltages, powers, rooms = self._at_starts(starts, limits, margins)
        fullest = sizes.max(axis=0)
        plant_powers = fullest @ np.abs(self._feeds(directions))[:, self.nodes[0]]
        ball = self._ball(np.abs(voltages).min(axis=1), np.abs(powers).max(axis=1, initial=0), plant_powers[None])
        weights = (sizes / np.maximum(fullest, 1e-300)).max(axis=1)
        return ball.is_proven[0] & (np.outer(ball.moves[0], weights) <= rooms).all(axis=0)

    def _at_starts(
        self, starts: Solutions, limits: Thresholds, margins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The voltages, the loaded nodes' powers, and the margins in the unit of a V; a column for each step."""
        powers = self._feeds(starts.values)[:, self.loaded] + (self.grid.generation - self.grid.demand)[self.loaded]
        rooms = np.maximum(margins.T, LEAST_MARGIN)
        for limit, start in zip(limits.limits, limits.starts, strict=False):
            if isinstance(limit, MaxLoading):
                rooms[start : start + len(limit)] *= np.atleast_2d(-1 / limit.scale()[1]).T
        return starts.state.voltage.T, powers.T, rooms

    def _columns(self, nodes: np.ndarray) -> np.ndarray:
        units = np.zeros((self.grid.size, len(nodes)), complex)
        units[nodes, np.arange(len(nodes))] = 1.0
        return np.ascontiguousarray(self._factors.solve(units).T) if len(nodes) else units.T

    def _feeds(self, values: np.ndarray) -> np.ndarray:
        """The complex power that each node is fed, for each row of `Direction.values`."""
        size = self.grid.size
        return (values[:, 2 * size : 4 * size] - values[:, : 2 * size]).view(complex)

    def _ball(self, lowest: np.ndarray, powers: np.ndarray, plants: np.ndarray) -> _Ball:
        """The bounds for a block, from the least magnitudes and the largest powers of nodes and plants."""
        own, others, limits_by_own, limits_by_others = self._sizes
        following = np.zeros((len(plants), len(lowest)))
        for _ in range(RADIUS_STEPS):
            radii = INFLATION * following
            floors = lowest - radii
            own_radii, own_floors = (np.take_along_axis(part, self.nodes, 1) for part in (radii, floors))
            gains, answers = plants / own_floors**2, powers / floors[:, self.loaded] ** 2
            by_others = (answers * radii[:, self.loaded]) @ others
            following = np.einsum("km,kmn->kn", gains * (own_floors + own_radii), own) + by_others
            if (is_proven := ((following <= radii) & (floors > 0)).all(axis=1)).all():
                break
        rests, echoes = (
            answers * (by_others + radii**2 / floors)[:, self.loaded],
            answers[:, None] * np.abs(self.spread),
        )
        thevenin = np.abs(self.thevenin) + np.take_along_axis(echoes @ others, self.nodes[:, None], 2)
        rate = np.einsum("km,kmn->kn", gains, thevenin).max(axis=1)
        disturbance = np.take_along_axis(rests @ others, self.nodes, 1).max(axis=1)
        own_error = (disturbance + rate**THEVENIN_STEPS * own_radii.max(axis=1)) / (1 - rate)
        amounts = np.array([plants / own_floors, gains * own_error[:, None], gains * own_radii])
        echoes, rests = echoes @ limits_by_others, rests @ limits_by_others
        moves, errors, bends = np.einsum("akm,kmj->akj", amounts, limits_by_own + echoes)
        # A magnitude lies below its chord as the voltage turns, which matters for a lower limit.
        bends += (self.senses < 0) * (radii**2 / (2 * floors))[:, self.limit_nodes]
        echoes = np.einsum("km,kmj->kj", amounts[0], echoes)
        return _Ball(is_proven & (rate < 1), moves + rests, echoes, errors + rests, bends)

    def _currents(self, voltages: np.ndarray, answers: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """The plants' currents as (plant, node, step), by the fixed point at each plant's own nodes."""
        before = voltages[self.nodes]
        ways = self.spread[:, :, None] * self.others.T[self.nodes][:, None]
        echoes = (ways.reshape(self.thevenin.size, -1) @ answers).reshape(*self.thevenin.shape, -1)
        conjugates = powers / before
        for _ in range(THEVENIN_STEPS):
            moves = self.thevenin[..., None] * conjugates.conj()[:, :, None] + echoes * conjugates[:, :, None]
            conjugates = powers / (before + moves.sum(axis=1))
        return conjugates.conj()


def _rows_of(limit: Threshold, size: int) -> sparse.csr_array:
    columns, values = limit.nodes[None], np.ones((1, len(limit)))
    if isinstance(limit, MaxLoading):
        columns, values = limit.currents.columns, limit.currents.values
    rows = np.broadcast_to(np.arange(len(limit)), columns.shape)
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (len(limit), size))
