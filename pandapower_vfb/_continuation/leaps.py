"""Steps over many end stops at once, planned on the factors of the point where they start.

Beyond a stop, one equation gives way by a slip s >= 0, and the stop's margin m stays at zero. To first order
z = z0 + l t + s W and m = m0 + l m' + s G, where W takes one solve for each stop. That is a complementarity problem
for each length l. If G at a fixed place is positive definite, det J has one sign in all modes that the stops can make,
so none of them ends the solutions, in whatever order they are met.
"""

from __future__ import annotations

import numpy as np

from pandapower_vfb._continuation.complementarity import definite_order, solve_in_box
from pandapower_vfb._continuation.conditions import Line, Linearization, Margin, Sphere
from pandapower_vfb._continuation.corrector import correct_past_stops
from pandapower_vfb._continuation.edge import FRACTIONS, Vertex, nearness
from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._kernel.events import TIED

FEWEST_STOPS, MOST_STOPS = 3, 48
MOST_PLANS = 8
MOST_BEND = 0.1  # of the length: how far the solutions may be from the first-order path
LEAST_PROGRESS = 0.85  # of the way between two samples, along the first tangent
OFF_CHORD, OFF_PLAN = 0.6, 0.5  # of the tolerance: how far the path may stray from its chord, and its end from the plan
SHARES = FRACTIONS[:, None]


class Leap:
    """One step past many end stops. ``gradients`` are the k rows to which W is normal: the condition's, and M t."""

    def __init__(self, point: Point, vertex: Vertex, gradients: np.ndarray, heeds_limits: bool) -> None:
        self.point, self.vertex, self.manifold, self.stops = point, vertex, point.manifold, point.manifold.stops
        self._is_heeded = point.manifold.seams | heeds_limits
        if isinstance(vertex.condition, Margin):
            self._is_heeded[vertex.condition.index] = False
        self._is_other = self._is_heeded.copy()
        self._is_other[self.stops.seams] = self._is_other[self.stops.onward] = False
        self._gradients, self._undoing = gradients, np.linalg.solve(point.frame.dot(gradients.T), point.frame)
        self._known = np.zeros(0, int)
        """The stops that have a row in W, by their number among `stops`."""
        self._moves, self._rises = np.zeros((0, len(point.z))), np.zeros((0, len(self._is_heeded)))
        self._coupling = np.zeros((0, len(self.stops.seams)))

    def land(self, length: float, scales: Scales, goal: Line | None) -> tuple[Point, Linearization, np.ndarray]:
        """The exact end of the leap, its condition, and the planned z at `FRACTIONS`. Raises ``Rejected``."""
        stops, start = self.stops, self.point
        path, margins, slips = self._plan(length, scales, goal)
        passed, through = self._known[slips > 0], self._known[slips >= stops.widths[self._known]]
        manifold, step = self.manifold.beyond(stops.seams[passed]).beyond(stops.onward[through]), path[-1] - start.z
        conditions = self.vertex.condition, Sphere(start.z, manifold.length(step), 0.05)
        end, (row, _) = correct_past_stops(manifold, path[-1], conditions, start, nearness(manifold.size(step)))
        # The plan is nowhere much worse than at its end.
        errors = np.abs(end.manifold.margins(end.state) - margins[-1])
        is_near = ((margins < _dips(margins) + 2 * SHARES * errors - TIED) & self._is_heeded).any(axis=0)
        is_near[stops.seams[self._known]] = True
        places = np.vstack([path[0], path[-1], end.z])[:, manifold.parameters]
        if (is_near & self._is_other).any() or self._strays(places, scales)[-1] > OFF_PLAN:
            raise Rejected("the leap has left its plan")
        rows, numbers = np.unique(end.manifold.stops.rows, return_index=True)
        numbers = numbers[np.isin(rows, stops.rows[is_near[stops.seams]])]
        is_operating = end.side > 0 and end.factors.determinant_sign() == end.parity
        if not is_operating or definite_order(_responses(end, numbers)[1][:, numbers]) < len(numbers):
            raise Rejected("a stop may end the solutions")
        return end, row, path

    def _plan(self, length: float, scales: Scales, goal: Line | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """z and the margins along the longest path up to this length that meets only stops, and the last slips."""
        manifold, seams, tangent = self.manifold, self.stops.seams, self.vertex.tangent
        first, slopes = manifold.margins_and_slopes(self.point.state, tangent)
        bend, excess, is_bent = 0 * tangent, 0 * first, False
        self._learn(np.flatnonzero((first + length * slopes)[seams] < 0))
        for _ in range(MOST_PLANS):
            smooth, own = first + SHARES * (length * slopes) + SHARES**2 * excess, seams[self._known]
            slips = solve_in_box(self._rises[:, own], smooth[:, own], self.stops.widths[self._known])
            margins = smooth + slips @ self._rises
            is_near = margins < _dips(margins) - TIED
            is_near[:, own] |= slips > 0
            path = self.point.z + np.hstack([SHARES * length, SHARES**2, slips]) @ np.vstack(
                [tangent, bend, self._moves]
            )
            places, steps = path[:, manifold.parameters], np.diff(path, axis=0)
            is_good = self._is_clear(is_near) & np.isfinite(places[:, 0]) & (self._strays(places, scales) < OFF_CHORD)
            is_good[1:] &= LEAST_PROGRESS * np.array(list(map(manifold.length, steps))) < length * FRACTIONS[1]
            if goal:
                is_good &= (places - goal.origin) @ goal.normal > 0
            last = max(int(np.append(is_good, False)[1:].argmin()), 1)
            if len(new := np.setdiff1d(np.flatnonzero(is_near[: last + 1, seams].any(axis=0)), self._known)):
                self._learn(new)
                continue
            if (slips[last] > 0).sum() < FEWEST_STOPS - 1:
                break
            if is_bent and is_good[1:].all():
                return path, margins, slips[-1]
            length, share = length * FRACTIONS[last], FRACTIONS[last]
            if not is_bent:
                bend, excess = self._bend(path[last], slips[last], margins[last])
                share, is_bent = min(1.0, MOST_BEND * length / max(manifold.length(bend), 1e-300)), True
                length *= share
            bend, excess = bend * share**2, excess * share**2
        raise Rejected("too few stops can be passed")

    def _learn(self, numbers: np.ndarray) -> None:
        moves, coupling = _responses(self.point, numbers)
        moves -= moves.dot(self._gradients.T).dot(self._undoing)
        self._known, self._moves = np.append(self._known, numbers), np.vstack([self._moves, moves])
        self._rises = np.vstack([self._rises, self.manifold.slopes(self.point.state, moves)])
        self._coupling = np.vstack([self._coupling, coupling])

    def _is_clear(self, is_near: np.ndarray) -> np.ndarray:
        """For each sample: whether it is near no margin but those of stops, which cannot end the solutions."""
        is_clear = ~(is_near & self._is_other).any(axis=1)
        is_met = np.vstack([is_near[:, self.stops.seams[self._known]], np.ones(len(self._known), bool)])
        order = np.argsort(firsts := is_met.argmax(axis=0), kind="stable")
        count = definite_order(self._coupling[order][:, self._known[order]])
        is_clear[np.append(firsts[order], len(is_clear))[count] :] = False
        return is_clear

    def _strays(self, places: np.ndarray, scales: Scales) -> np.ndarray:
        """For each place, how far those before it are from the chord to it, in tolerances."""
        if isinstance(self.vertex.condition, Line):
            return np.zeros(len(places))
        offsets = ((places - places[0]) / scales.extent) @ (1, 1j)
        return np.abs(np.tril((offsets * np.exp(-1j * np.angle(offsets))[:, None]).imag)).max(axis=1) / scales.tolerance

    def _bend(self, z: np.ndarray, slips: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What one chord step adds to a z of the first-order path, and to its margins."""
        manifold, bend, state = self.manifold, np.zeros(len(z)), self.manifold.state(z)
        residual = manifold.residual(state)
        np.subtract.at(residual, self.stops.rows[self._known], self.stops.effects[self._known] * slips)
        bend[manifold.unknowns] = -self.point.factors.solve(residual)
        changes = self._gradients.dot(bend)
        if isinstance(condition := self.vertex.condition, Margin):
            changes[0] += manifold.margin(state, condition.index)
        bend -= changes.dot(self._undoing)
        return bend, manifold.margins(manifold.state(z + bend)) - margins


def _responses(point: Point, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """dz/ds at a fixed place, and G for all stops. Each has a row for each of these stops."""
    manifold, stops, moves = point.manifold, point.manifold.stops, np.zeros((len(numbers), len(point.z)))
    moves[np.arange(len(numbers)), stops.rows[numbers]] = stops.effects[numbers]
    moves[:, manifold.unknowns] = point.factors.solve(moves[:, manifold.unknowns])
    return moves, manifold.slopes(point.state, moves)[:, stops.seams]


def _dips(samples: np.ndarray) -> np.ndarray:
    """How far each column can fall below its samples just before each one: a kink shows in the second differences."""
    bends = np.zeros(samples.shape)
    bends[1:-1] = np.maximum(np.diff(samples, 2, axis=0), 0.0) / 2
    bends[1:] += bends[:-1]
    return bends
