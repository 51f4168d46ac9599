"""Predictor-corrector continuation along straight lines of the plane."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from judges.equations import Equations, Model, State, factorize, mismatch, phasors, response, switch_margins, switched
from judges.grid import Label, Limits, Meters, margins_of
from judges.linear import Factors, compiled, solve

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
    lengths: np.ndarray
    """The sum of each walk's steps."""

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


class Way(NamedTuple):
    """A walk adds `direction` to the `demand`. Its `precision` is a share of that.

    `watched` marks the limits that count. A voltage at the `floor` counts as collapse. Once its steps add up to
    `longest`, the walk has arrived, wherever it is.
    """

    demand: np.ndarray
    direction: np.ndarray
    precision: float
    watched: np.ndarray
    floor: float
    longest: float


class _Point(NamedTuple):
    """A solution z = (unknowns, share of the way), with the linearisation there.

    The tangent is scaled so that the angle or magnitude that moves most moves by one. `room` is the step after which a
    margin would be zero, if it kept its slope.
    """

    z: np.ndarray
    factors: Factors
    tangent: np.ndarray
    margins: np.ndarray
    slopes: np.ndarray
    room: np.ndarray


@compiled
def walk(model: Model, meters: Meters, way: Way, x: np.ndarray, modes: np.ndarray, binds: np.ndarray) -> tuple:
    """The z, the modes and the length at the end. What binds is marked in `binds`, in the order of `stop_labels`.

    No step goes further than the first margin's tangent allows, so a margin cannot dip below zero unseen. A step that
    crosses a margin, turns back or changes the sign of the Jacobian's determinant is taken again, shorter.
    """
    z, afresh, first_switch = np.zeros(len(x) + 1), np.zeros(len(x) + 1), 2 + len(way.watched)
    for row in range(len(x)):
        z[row] = x[row]
    here = _linearise(model, meters, way, z, modes, afresh)
    step, walked, switchings, was_due = LONGEST_STEP / 2, 0.0, 0, np.zeros(2 * len(model.switches), np.bool_)
    for _ in range(MOST_STEPS):
        if here.factors.sign == 0:
            break
        near, nearest = 1e-7 * walked + 1e-10, here.room.min()  # a step as short as the first is as good as none
        due = here.room < near
        # A limit is only located, so it may be further off than a place from which a walk goes on.
        is_close = nearest < min(way.precision / here.tangent[-1], STRAIGHT_STEP)
        for row in range(first_switch):
            binds[row] = due[row] or (row > 0 and is_close and here.room[row] <= nearest + near)
        if binds.any():
            return moved(here.z, max(nearest, 0.0), here.tangent), modes, walked + max(nearest, 0.0)
        if due.any():
            modes, switchings = switched(model, modes, due[first_switch:]), switchings + 1
            here, was_due = _linearise(model, meters, way, here.z, modes, afresh), was_due | due[first_switch:]
            # Generators that are at once due to go back make the grid collapse on their limit.
            if switchings >= min(2 * was_due.sum(), MOST_SWITCHES):
                for row in range(len(was_due)):
                    binds[first_switch + row] = was_due[row]
                return here.z, modes, walked
            continue
        if walked > 0.9 * way.longest:
            binds[0] = True
            return here.z, modes, walked
        if step < SHORTEST_STEP:
            break
        length = min(step, nearest, way.longest - walked)
        there, step = _advance(model, meters, way, here, modes, length, step, near)
        if step == 0:
            binds[-2] = True
            return here.z, modes, walked
        if there.z is not here.z:
            here, walked, switchings, was_due = there, walked + length, 0, np.zeros(len(was_due), np.bool_)
    binds[-1] = True
    return here.z, modes, walked


@compiled
def _advance(
    model: Model, meters: Meters, way: Way, here: _Point, modes: np.ndarray, length: float, step: float, near: float
) -> tuple[_Point, float]:
    """Try a step. Gives the point to go on from, and the next step's length, which is 0 at a fold."""
    tangent, guess = here.tangent, moved(here.z, length, here.tangent)
    z = _correct(model, way, here, modes, guess, length == here.room[0])
    bend = (size_of(moved(z, -1.0, guess)) - 1e-8) / length
    if not bend < 0.12:
        return here, length / 2.5
    there = _linearise(model, meters, way, z, modes, tangent)
    if there.factors.sign == 0 or not size_of(moved(there.tangent, -1.0, tangent)) <= 0.3:
        return here, length / 2.5
    turned = there.tangent[-1] <= 0
    if not turned and _hesitates(tangent[-1], there.tangent[-1], (z[-1] - here.z[-1]) / length):
        return here, length / 2.5
    if turned or there.factors.sign != here.factors.sign:
        to_turn = tangent[-1] / (tangent[-1] - there.tangent[-1]) if turned else 1.0
        if to_turn * length * tangent[-1] < way.precision:
            return here, 0.0
        return here, length * (max(0.98 * to_turn, 0.01) if turned else 0.5)
    to_crossing, longest = 1.0, LONGEST_STEP
    for row in range(len(here.margins)):
        before, after = here.margins[row], there.margins[row]
        if after < min(before, 0.0) - near * abs(there.slopes[row]) - 1e-9:
            to_crossing = min(to_crossing, max(before, 0.0) / (max(before, 0.0) - after))
    if to_crossing < 1:
        return here, length * max(to_crossing, 0.05)
    for vm in z[len(modes) : -2]:
        longest = max(longest, LONGEST_STEP * vm)
    return there, min(step * min(max(0.06 / (max(bend, 0.0) + 1e-9), 0.7), 2.0), longest)


@compiled
def moved(z: np.ndarray, amount: float, direction: np.ndarray) -> np.ndarray:
    moved = z.copy()
    for row in range(len(direction)):
        moved[row] += amount * direction[row]
    return moved


@compiled
def size_of(change: np.ndarray) -> float:
    """The largest change of an angle or a magnitude in a change of z, or NaN if there is one."""
    size = 0.0
    for value in change[:-2]:
        if abs(value) > size or value != value:
            size = abs(value)
    return size


@compiled
def _margins(model: Model, meters: Meters, way: Way, z: np.ndarray, modes: np.ndarray) -> np.ndarray:
    v, count = phasors(z[:-1]), len(way.watched)
    limits = margins_of(meters, v)
    switches = switch_margins(model, z[:-1], v, moved(way.demand, z[-1], way.direction), modes)
    margins = np.ones(count + 2 + len(switches))
    margins[0], margins[count + 1] = 1 - z[-1], z[len(v) : -2].min() - way.floor
    for row in range(count):
        if way.watched[row]:
            margins[1 + row] = limits[row]
    for row in range(len(switches)):
        margins[count + 2 + row] = switches[row]
    return margins


@compiled
def _linearise(model: Model, meters: Meters, way: Way, z: np.ndarray, modes: np.ndarray, last: np.ndarray) -> _Point:
    """The tangent continues the last one. If that is zero, it points away from the start."""
    factors = factorize(model, z[:-1], moved(way.demand, z[-1], way.direction), modes)
    tangent, overlap = np.ones(len(z)), 0.0
    if factors.sign != 0:
        rates = response(model, factors, z[:-1], way.direction, modes)
        for row in range(len(rates)):
            tangent[row] = rates[row]
        for row in range(len(z) - 2):
            overlap += rates[row] * last[row]
    tangent = moved(np.zeros(len(z)), (-1.0 if overlap < 0 else 1.0) / max(size_of(tangent), 1e-9), tangent)
    margins = _margins(model, meters, way, z, modes)
    slopes, room = _margins(model, meters, way, moved(z, 1e-7, tangent), modes), np.full(len(margins), np.inf)
    for row in range(len(margins)):
        slopes[row] = (slopes[row] - margins[row]) / 1e-7 if row else -tangent[-1]
        if row == 0 or slopes[row] < -1e-7:
            room[row] = -margins[row] / slopes[row]
    return _Point(z, factors, tangent, margins, slopes, room)


@compiled
def _correct(model: Model, way: Way, here: _Point, modes: np.ndarray, z: np.ndarray, lands: bool) -> np.ndarray:
    """Chord iteration at right angles to the tangent, or at the target for a step that lands there.

    It converges only while the Jacobian stays like that of the last point, and else gives NaN.
    """
    tangent, last = here.tangent, np.inf
    for _ in range(30):
        errors = mismatch(model, z[:-1], moved(way.demand, z[-1], way.direction), modes)
        newton, along, square = solve(model.pattern, here.factors, errors), 0.0, 1e-30
        for row in range(0 if lands else len(z) - 2):
            along, square = along + tangent[row] * newton[row], square + tangent[row] ** 2
        update = moved(moved(np.zeros(len(z)), -along / square, tangent), 1.0, newton)
        z, size = moved(z, -1.0, update), size_of(update)
        contracts = size <= 0.6 * last
        if size < (1e-10 if contracts else 1e-8):
            return z
        if not contracts:
            break
        last = size
    return np.full(len(z), np.nan)


@compiled
def _hesitates(first: float, last: float, mean: float) -> bool:
    """Whether a speed dips within a step, as it does over two folds near a cusp.

    The speed is taken as the parabola with these values at the ends, and this mean.
    """
    curvature, slope = 3 * (first + last - 2 * mean), 6 * mean - 4 * first - 2 * last
    return 0 < -slope < 2 * curvature and first - slope**2 / (4 * curvature) < min(first, last) / 2


@compiled
def walk_each(model: Model, meters: Meters, ways: tuple, floor: float, starts: tuple, binds: np.ndarray) -> tuple:
    """The share of each way that was walked, and its length. The starts, unknowns and modes, become the ends."""
    (demands, directions, precision, watched, longest), (unknowns, modes) = ways, starts
    shares, lengths = np.zeros(len(binds)), np.zeros(len(binds))
    for row in range(len(binds)):
        if not binds[row, 0]:
            way = Way(demands[row], directions[row], precision[row], watched[row], floor, longest[row])
            z, last_modes, lengths[row] = walk(model, meters, way, unknowns[row], modes[row], binds[row])
            shares[row] = z[-1]
            for column in range(len(z) - 1):
                unknowns[row, column] = z[column]
            for column in range(len(last_modes)):
                modes[row, column] = last_modes[column]
    return shares, lengths
