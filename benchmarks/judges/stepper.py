"""Predictor-corrector continuation along many straight lines of the plane at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from judges.equations import Equations, State, voltage
from judges.grid import Label, Limits

LONGEST_STEP = 0.15  # radians or p.u., in the unknown that moves most
SHORTEST_STEP = 1e-12
STRAIGHT_STEP = 1e-4  # over so short a step, a margin follows its tangent
MOST_STEPS = 5_000
MOST_SWITCHES = 6  # at one place; more mean that no choice of modes leads on

REACHED, COLLAPSE, STALLED = (("reached", None, None), ("collapse", None, None), ("stalled", None, None))


@dataclass(frozen=True)
class Stops:
    """Where walks ended. `binds` has a row for each walk and a column for each of `labels`; ties mark several."""

    state: State
    binds: np.ndarray
    labels: list[Label]

    @property
    def reached(self) -> np.ndarray:
        return self.binds[:, 0]

    @property
    def blocked(self) -> np.ndarray:
        """The walks that ended on a limit or in collapse."""
        return ~self.binds[:, 0] & ~self.binds[:, -1]

    def label(self, walk: int) -> Label:
        return self.labels[self.binds[walk].argmax()]


def stop_labels(equations: Equations, limits: Limits) -> list[Label]:
    """All that can end a walk: its target, each limit, the floor, both sides of each switch, and two more."""
    switches = [("q_limit_collapse", "node", node) for node in equations.switches.tolist()]
    return [REACHED, *limits.labels, COLLAPSE, *switches, *switches, COLLAPSE, STALLED]


@dataclass
class _Points:
    """Solutions z = (unknowns, share of the way), with the linearisation at each.

    A tangent is scaled so that the angle or magnitude that moves most moves by one. `orientation` is the sign of the
    Jacobian's determinant. `room` is the step after which a margin would be zero, if it kept its slope.
    """

    z: np.ndarray
    factors: np.ndarray
    tangent: np.ndarray
    orientation: np.ndarray
    margins: np.ndarray
    slopes: np.ndarray
    room: np.ndarray

    def put(self, rows: np.ndarray, other: _Points, chosen: np.ndarray | slice = slice(None)) -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)[chosen]


class Walks:
    """Each walk moves the demand by its row of `directions`, which is its row of `moves` in the plane.

    No step goes further than the first margin's tangent allows, so a margin cannot dip below zero unseen. A step that
    crosses a margin, turns back or changes the sign of the Jacobian's determinant is taken again, shorter. `precision`
    is a share of each way, and `watched` marks the limits that count in each walk. A voltage at the `floor`
    counts as collapse.
    """

    def __init__(
        self,
        equations: Equations,
        limits: Limits,
        floor: float,
        starts: State,
        demands: np.ndarray,
        moves: np.ndarray,
        directions: np.ndarray,
        precision: np.ndarray,
        watched: np.ndarray,
    ) -> None:
        self.equations, self.limits, self.floor, self.starts, self.moves = equations, limits, floor, starts, moves
        self.demands, self.directions, self.precision, self.watched = demands, directions, precision, watched
        self.labels, count = stop_labels(equations, limits), len(moves)
        self.binds = np.zeros((count, len(self.labels)), bool)
        self.binds[:, 0] = ~moves.any(axis=1)
        self.modes = starts.modes.copy()
        self.first_switch = 2 + len(limits.labels)
        self.step, self.walked = np.full(count, LONGEST_STEP / 2), np.zeros(count)
        self.switchings = np.zeros(count, int)
        self.switched = np.zeros((count, 2 * len(equations.switches)), bool)

    @np.errstate(all="ignore")
    def run(self) -> Stops:
        everyone = np.arange(len(self.moves))
        self.here = self._linearise(everyone, np.column_stack([self.starts.unknowns, np.zeros(len(everyone))]))
        for _ in range(MOST_STEPS):
            rows = np.flatnonzero(~self.binds.any(axis=1))
            if not len(rows):
                break
            rows = self._meet_events(rows)
            if len(rows):
                self._advance(rows)
        self.binds[:, -1] |= ~self.binds.any(axis=1)
        z = self.here.z
        return Stops(State(self.starts.point + z[:, -1:] * self.moves, z[:, :-1], self.modes), self.binds, self.labels)

    def _near(self, rows: np.ndarray) -> np.ndarray:
        """A step that is as good as none, as a column."""
        return 1e-7 * self.walked[rows, None] + 1e-10

    def _meet_events(self, rows: np.ndarray) -> np.ndarray:
        """End or switch the walks that are at a margin's zero, and return the others."""
        here, first = self.here, self.first_switch
        room, near = here.room[rows], self._near(rows)
        due = room < near
        # A limit is only located, so it may be further off than a place from which a walk goes on.
        close = np.minimum(self.precision[rows] / here.tangent[rows, -1], STRAIGHT_STEP)[:, None]
        nearest = room.min(axis=1, keepdims=True)
        due[:, 1:first] |= (room[:, 1:first] <= nearest + near) & (nearest < close)
        ended = due[:, :first].any(axis=1)
        self.binds[rows[ended], :first] = due[ended, :first]
        here.z[rows[ended]] += nearest[ended].clip(0) * here.tangent[rows[ended]]

        switching = due.any(axis=1) & ~ended
        if switching.any():
            self._switch(rows[switching], due[switching, first:])
        rows = rows[~ended & ~switching]
        stalled = (here.orientation[rows] == 0) | (self.step[rows] < SHORTEST_STEP)
        self.binds[rows[stalled], -1] = True
        return rows[~stalled]

    def _switch(self, rows: np.ndarray, due: np.ndarray) -> None:
        """Limit or release generators. If they are at once due to go back, the grid collapses on their limit."""
        self.modes[rows] = self.equations.switched(self.modes[rows], due)
        self.switchings[rows] += 1
        self.switched[rows] |= due
        self.here.put(rows, self._linearise(rows, self.here.z[rows]))
        trapped = rows[self.switchings[rows] >= np.minimum(2 * self.switched[rows].sum(axis=1), MOST_SWITCHES)]
        self.binds[trapped, self.first_switch : -2] = self.switched[trapped]

    def _advance(self, rows: np.ndarray) -> None:
        """Try one step of each walk, and choose the length of the next."""
        here, n = self.here, self.equations.grid.size
        tangent, length = here.tangent[rows], np.minimum(self.step[rows], here.room[rows].min(axis=1))
        guess = here.z[rows] + length[:, None] * tangent
        z = self._correct(rows, guess, lands=length == here.room[rows, 0])
        bend = (np.abs(z - guess)[:, :-2].max(axis=1) - 1e-8).clip(0) / length
        trusted = bend < 0.12
        self.step[rows[~trusted]] = length[~trusted] / 2.5
        if not trusted.any():
            return
        rows, z, tangent, length, bend = (values[trusted] for values in (rows, z, tangent, length, bend))

        there = self._linearise(rows, z, tangent)
        smooth = (np.abs(there.tangent - tangent)[:, :-2].max(axis=1) <= 0.3) & (there.orientation != 0)
        turned = there.tangent[:, -1] <= 0
        gained = (z[:, -1] - here.z[rows, -1]) / length
        smooth &= turned | ~_hesitates(tangent[:, -1], there.tangent[:, -1], gained)
        singular = smooth & (turned | (there.orientation != here.orientation[rows]))
        to_turn = np.where(turned, _zero(tangent[:, -1], there.tangent[:, -1]), 1.0)
        collapsed = singular & (to_turn * length * tangent[:, -1] < self.precision[rows])
        self.binds[rows[collapsed], -2] = True

        before = here.margins[rows]
        crossed = there.margins < np.minimum(before, 0) - self._near(rows) * np.abs(there.slopes) - 1e-9
        to_crossing = np.where(crossed, _zero(before.clip(0), there.margins), 1.0).min(axis=1)
        taken = smooth & ~singular & ~crossed.any(axis=1)
        longest = LONGEST_STEP * z[:, n:-2].max(axis=1).clip(1)
        self.step[rows] = np.select(
            [~smooth, singular, ~taken],
            [
                length / 2.5,
                length * np.where(turned, np.maximum(0.98 * to_turn, 0.01), 0.5),
                length * np.maximum(to_crossing, 0.05),
            ],
            np.minimum(self.step[rows] * np.clip(0.06 / (bend + 1e-9), 0.7, 2.0), longest),
        )
        rows = rows[taken]
        here.put(rows, there, taken)
        self.walked[rows] += length[taken]
        self.switchings[rows], self.switched[rows] = 0, False

    def _demand(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.demands[rows] + z[:, -1:] * self.directions[rows]

    def _margins(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        limits = np.where(self.watched[rows], self.limits.margins_at(voltage(z[:, :-1])), 1.0)
        switches = self.equations.switch_margins(z[:, :-1], self._demand(rows, z), self.modes[rows])
        floor = z[:, self.equations.grid.size : -2].min(axis=1, keepdims=True) - self.floor
        return np.concatenate([1 - z[:, -1:], limits, floor, switches], axis=1)

    def _linearise(self, rows: np.ndarray, z: np.ndarray, previous: np.ndarray | None = None) -> _Points:
        """A tangent continues the previous one; without one it points away from the start."""
        equations, x, modes = self.equations, z[:, :-1], self.modes[rows]
        factors, orientation = equations.factorize(x, self._demand(rows, z), modes)
        rates = -equations.solver.solve(factors, equations.by_demand(x, self.directions[rows], modes))
        size = np.abs(rates[:, :-1]).max(axis=1).clip(1e-9)
        if previous is not None:
            size = np.copysign(size, (rates[:, :-1] * previous[:, :-2]).sum(axis=1))
        tangent = np.column_stack([rates, np.ones(len(z))]) / size[:, None]
        margins = self._margins(rows, z)
        slopes = (self._margins(rows, z + 1e-7 * tangent) - margins) / 1e-7
        slopes[:, 0] = -tangent[:, -1]
        falling = slopes < -1e-7
        falling[:, 0] = True
        return _Points(z, factors, tangent, orientation, margins, slopes, np.where(falling, -margins / slopes, np.inf))

    def _correct(self, rows: np.ndarray, guess: np.ndarray, lands: np.ndarray) -> np.ndarray:
        """Chord iteration at right angles to the tangent, or at the target for a step that lands there.

        It converges only while the Jacobian stays like that of the last point. The other rows come back as NaN.
        """
        equations, solved = self.equations, np.full_like(guess, np.nan)
        left, z, last = np.arange(len(rows)), guess, np.full(len(rows), np.inf)
        factors, tangent = self.here.factors[rows], self.here.tangent[rows]
        normal = tangent[:, :-2] * (~lands / (tangent[:, :-2] ** 2).sum(axis=1).clip(1e-30))[:, None]
        for _ in range(30):
            mismatch = equations.mismatch(z[:, :-1], self._demand(rows, z), self.modes[rows])
            newton = equations.solver.solve(factors, mismatch)
            update = -(normal * newton[:, :-1]).sum(axis=1, keepdims=True) * tangent
            update[:, :-1] += newton
            z, size = z - update, np.abs(update[:, :-2]).max(axis=1)
            contracts = size <= 0.6 * last
            done = (size < 1e-10) | (~contracts & (size < 1e-8))
            solved[left[done]], going, last = z[done], contracts & ~done, size
            if not going.any():
                break
            if not going.all():
                left, rows, z, last, factors, tangent, normal = (
                    values[going] for values in (left, rows, z, last, factors, tangent, normal)
                )
        return solved


def _zero(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The share of a step at which a straight line between two values is zero."""
    return before / (before - after)


def _hesitates(first: np.ndarray, last: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Whether a speed dips within a step, as it does over two folds near a cusp.

    The speed is taken as the parabola with these values at the ends, and this mean.
    """
    curvature, slope = 3 * (first + last - 2 * mean), 6 * mean - 4 * first - 2 * last
    slowest = first - slope**2 / (4 * curvature)
    return (slope < 0) & (-slope < 2 * curvature) & (slowest < np.minimum(first, last) / 2)
