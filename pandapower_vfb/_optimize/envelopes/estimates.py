"""A linear model of one scenario. It proposes corners to solve, and clears none.

A loading or an unbalance is the size of a phasor, so it has several worst corners: all export, all import, or one
phase against the others. A voltage has one, but that changes as the voltage turns.
"""

from __future__ import annotations

import numpy as np

from pandapower_vfb._adapter.three_phase.components import TO_SEQUENCES
from pandapower_vfb._adapter.three_phase.unbalance import MaxUnbalance
from pandapower_vfb._grid.limits import MaxLoading, Threshold
from pandapower_vfb._grid.tapped_loading import TappedLoading
from pandapower_vfb._optimize.flows import Solution

ERROR = 1.35  # how many times the estimate a margin's true fall may be
TURNS = np.exp(1j * np.array([0.0, -0.1, 0.1]))  # of a voltage
BEARINGS = np.exp(2j * np.pi * np.arange(8) / 8)  # of a phasor, from which its largest sizes are sought
SLIGHT = 0.03  # of the largest effect on a phasor
BENT = 0.5  # of a margin's linear fall
NO_EFFECT = 1e-7
WIDEST_MOVE = 0.2  # p.u.


def _phasors(limit: Threshold, voltage: np.ndarray) -> np.ndarray | None:
    """If a limit bounds the size of a phasor: that phasor, scaled such that the margin is about 1 less its size."""
    if isinstance(limit, MaxLoading | TappedLoading):
        return limit.currents.dot(voltage) / limit.thresholds
    if isinstance(limit, MaxUnbalance):
        return 100 * voltage.take(limit.nodes[:, None] + np.arange(3), -1) @ TO_SEQUENCES[2] / limit.thresholds
    return None


class Estimate:
    """Linear effects of the customers.

    ``effects`` is margin by customer: what a MW of export adds to the phasor, or in its real part to the margin.
    """

    def __init__(self, base: Solution) -> None:
        state, layout, limits, count = base.state, base.state.layout, base.flow.limits, len(base.place) // 2
        lifts = np.hstack([base.sensitivities.of_unknowns[:count], np.zeros((count, 1))])
        moves = lifts[:, layout.vm] + 1j * state.vm * lifts[:, layout.va]
        turned = np.zeros(lifts.shape)
        turned[:, layout.vm] = moves.imag
        effects, is_round = [np.zeros((0, count), np.complex64)], [np.zeros(0, bool)]
        for limit in limits:
            phasors = [_phasors(limit, move * state.phasor) for move in moves]
            is_round.append(np.full(len(limit), phasors[0] is not None))
            own = phasors if is_round[-1][0] else limit.slopes(state, lifts) + 1j * limit.slopes(state, turned)
            effects.append(np.array(own, np.complex64).T)
        self.effects, self.is_round = np.concatenate(effects), np.concatenate(is_round)
        self.sizes = np.where(self.is_round[:, None], np.abs(self.effects), np.abs(self.effects.real))
        self._nodes = np.concatenate([np.zeros(0, int), *(limit.nodes for limit in limits)])
        self._lowers = (moves.real < 0).T
        self._widest = np.abs(moves).sum(axis=0).max()

    def level(self, at_base: np.ndarray) -> float:
        """A first guess at the MW that all customers can have in both directions."""
        return 1 / max((self.sizes.sum(axis=1) / at_base).max(initial=0), self._widest / WIDEST_MOVE, 1e-12)

    def bent(self, at_base: np.ndarray, sizes: np.ndarray, at_centre: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The margins whose curvature may take them to zero somewhere else, the most doubtful first.

        The true margins are given at the centre of the envelopes, and as a ``mean`` over random corners. A quadratic
        form reaches at most n times its mean over the corners of n customers of equal weight. In a high-voltage grid,
        it is most of what P does to a voltage.
        """
        rows, (exports, imports) = np.flatnonzero(~self.is_round), np.split(sizes, 2)
        slopes, widths = self.effects.real[rows], exports + imports + 1e-30
        off_centre = at_centre[rows] - at_base[rows] - slopes @ (exports - imports) / 2
        bends = widths.sum() ** 2 / (widths @ widths) * np.abs(mean - at_centre)[rows] + 3 * np.abs(off_centre)
        falls = np.maximum(-slopes, 0) @ exports + np.maximum(slopes, 0) @ imports
        doubts = (falls + bends) / at_base[rows] * (bends > BENT * falls)
        return rows[np.argsort(-doubts)[: np.count_nonzero(ERROR * doubts > 1)]]

    def corners(self, base: Solution, at_base: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Margins that may come near zero, and for each the corner where it would: which customers export there."""
        exports, imports = np.split(sizes.astype(np.float32), 2)
        is_near = ERROR * (self.sizes @ np.maximum(exports, imports)) > at_base
        rows = np.flatnonzero(is_near & ~self.is_round)
        effects = self.effects[rows]
        # Where a regulator holds a voltage, most customers have no effect until it is at its stop.
        falls = np.maximum(-effects.real, 0) @ exports + np.maximum(effects.real, 0) @ imports
        rows, effects = rows[(kept := ERROR * falls > at_base[rows])], effects[kept]
        lean = NO_EFFECT * effects.real.sum(axis=1, keepdims=True)
        found = [(rows, (effects * np.complex64(turn)).real + lean < 0) for turn in TURNS]
        if len(rows := np.flatnonzero(is_near & self.is_round)):
            phasors = (_phasors(limit, base.state.voltage) for limit in base.flow.limits)
            own = np.concatenate([part for part in phasors if part is not None])[np.cumsum(self.is_round)[rows] - 1]
            found += self._round_corners(rows, own, at_base[rows], exports, imports)
        return np.concatenate([rows for rows, _ in found]), np.concatenate([corners for _, corners in found])

    def _round_corners(
        self, rows: np.ndarray, phasors: np.ndarray, margins: np.ndarray, exports: np.ndarray, imports: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """From each bearing, go to the corner that is furthest that way, and then on from where its phasor points."""
        effects, found = self.effects[rows], []
        at_imports, widths = phasors - effects @ imports, effects * (exports + imports)
        # A customer that has little effect on a current still raises it by lowering the voltage.
        is_slight = self.sizes[rows] < SLIGHT * self.sizes[rows].max(axis=1, keepdims=True)
        for bearing in BEARINGS:
            reached = np.full(len(rows), bearing)
            for _ in range(2):
                corners = (effects * reached.conj().astype(np.complex64)[:, None]).real > 0
                reached = at_imports + (widths * corners).sum(axis=1)
            kept = ERROR * (np.abs(reached) - np.abs(phasors)) > margins
            found.append((rows[kept], np.where(is_slight[kept], self._lowers[self._nodes[rows[kept]]], corners[kept])))
        return found
