"""Power flows with one branch out each, on the factors of the intact grid."""

from __future__ import annotations

import copy

import numpy as np

from pandapower_vfb._grid.batch.flows import converge
from pandapower_vfb._grid.batch.iterations import Chord
from pandapower_vfb._grid.devices.distributed_slack import DistributedSlack
from pandapower_vfb._grid.devices.reactive_limits import ReactiveLimits
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import State


class Compensation(Chord):
    """Chord steps from one solution of the intact grid, with J updated for each outage by Woodbury's identity.

    An outage takes the power s that enters its branch out of four balances: F - E s, with the Jacobian J - E G. G is
    4 by 4, in the angles and magnitudes at the branch's ends. With Z = inv(J) E and y = inv(J) F, a step is
    y + Z inv(1 - G Z) G y. A point's feed is the number of its outage.

    Nodes that an outage cuts off keep their end of the branch. They go on following the rest, which no longer feels
    them, so J stays regular. Their voltages have no meaning.
    """

    def __init__(self, manifold: GridManifold, state: State) -> None:
        super().__init__(manifold, state)
        self.anchor, self._earlier = state, state.z
        self._terms = self.equations.terms_of(self.equations.directions.along(state.place).values[None])

    @staticmethod
    def applies(grid: Grid) -> bool:
        """Whether losing a branch changes no device, and moves no reference."""
        has_one_reference = not grid.slack_weight.any() or grid.is_slack.sum() == 1
        return has_one_reference and all(isinstance(one, ReactiveLimits | DistributedSlack) for one in grid.devices)

    def solve(self, branches: np.ndarray, opens: np.ndarray, last_step: float) -> tuple[State, State]:
        """The solutions, and the states one step earlier, which differ from them by more than their errors.

        A row is NaN unless its steps contracted to a solution with every device in its mode. ``opens`` is branch by
        end, and False at an end that is cut off.
        """
        other, numbers = copy.copy(self), np.arange(len(branches))
        x, is_regular = other._take(branches, opens)
        other._earlier = x.copy()
        x[is_regular], has_converged = converge(other, x[is_regular], numbers[is_regular], last_step)
        x[np.setdiff1d(numbers, numbers[is_regular][has_converged])] = np.nan
        for seams in self.seams:
            x[(seams.margins(self.state(x)) < 0).any(axis=1)] = np.nan
        return self.state(x), self.state(other._earlier)

    def step(self, x: np.ndarray, feed: np.ndarray) -> np.ndarray:
        state, points, ends = self.state(x), np.arange(len(x))[:, None], self._ends[feed]
        self._earlier[feed] = x
        state.drawn[points, ends] -= _times(self._admittances[feed], state.voltage[points, ends]).conj()
        y = self.inverse.times(self.equations.residuals(state, self._terms))
        weights = _times(self._gains[feed], y[points, self._columns[feed]])
        moved = x.copy()
        for row, number in enumerate(feed.tolist()):
            y[row] += weights[row] @ self._responses[number]
        moved[:, : self.layout.size] -= y
        return moved

    def _take(self, branches: np.ndarray, opens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Prepare these outages. Gives their first steps, and whether det J keeps its sign."""
        grid, layout, count = self.equations.grid, self.layout, len(branches)
        self._ends = ends = grid.ends[:, branches].T
        currents = grid.currents[branches[:, None] + [0, grid.ends.shape[1]]]
        is_end = currents.columns[..., None] == ends[:, None, :]
        self._admittances = (currents.values[..., None] * is_end).sum(axis=0) * opens[..., None]
        # The active and reactive balances have the rows of the angles and magnitudes.
        self._columns = np.hstack([layout.va.start + ends, layout.vm.start + ends])
        self._responses = self._responses_to(self._columns)
        voltage = self.anchor.voltage[ends]
        flows = voltage[..., None] * (self._admittances * voltage[:, None, :]).conj()
        power = flows.sum(axis=2)
        own = power[..., None] * np.eye(2)
        derivatives = np.concatenate([1j * (own - flows), (own + flows) / self.anchor.vm[ends][:, None, :]], axis=2)
        slopes = np.concatenate([derivatives.real, derivatives.imag], axis=1)
        at_ends = np.take_along_axis(self._responses, self._columns[:, None, :], axis=2)
        small = np.eye(4) - slopes @ at_ends.transpose(0, 2, 1)
        is_regular = np.linalg.det(small) > 0
        small[~is_regular] = np.eye(4)
        inverse = np.linalg.inv(small)
        self._gains = inverse @ slopes
        weights = _times(inverse, np.hstack([power.real, power.imag]))
        x = np.tile(self.anchor.z, (count, 1))
        x[:, : layout.size] += (weights[:, None, :] @ self._responses)[:, 0]
        return x, is_regular

    def _responses_to(self, balances: np.ndarray) -> np.ndarray:
        """The rows of Z: how the unknowns move for one unit of power in each balance."""
        distinct, places = np.unique(balances, return_inverse=True)
        rows, owners = self.equations.pattern.rows_of(distinct, self.equations.is_given)
        units = np.zeros((len(distinct), self.layout.size))
        units[owners, rows] = 1.0
        if len(used := np.unique(owners)):
            units[used] = self.inverse.times(units[used])
        return units[places.reshape(balances.shape)]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
