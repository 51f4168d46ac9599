"""The first limit on many rays at once. A ray that is not plainly solved is left to the stepper.

A ray's values are ``origin + t * direction``. Each step of the `Iteration` is followed by a step of Newton's method
along the tangent dx/dt, to where the first of a few *watched* margins is zero. After some steps all margins are read,
those that are broken are watched too, and devices in a wrong mode are switched. `paths` then checks the way to the end.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pandapower_vfb._continuation.events import VIOLATED
from pandapower_vfb._grid.batch.flows import CONTRACTION, rows_of, seam_margins
from pandapower_vfb._grid.batch.iterations import Iteration
from pandapower_vfb._grid.batch.margins import Margins
from pandapower_vfb._grid.batch.paths import Rays, is_clear_by_samples, is_clear_by_tangent

REACH = 0.2  # p.u. or radians: the longest move of one round
NUDGE = 1e-3  # of t, for differences
LAST_SHARE = 1e-5  # of t and of the move: their last change
ERROR_SHARE = 4e-7  # the same for all changes that would follow
MOST_ROUNDS = 14
STEPS_PER_ROUND = 8
TANGENT_STEPS = 2  # the first of a round, in which the tangent is iterated too
UNFINISHED_SHARE = 0.1  # of a round's rays; fewer wait for the next round, and do not hold up the others
# Beyond a fold, the tangent grows with each of its k steps by 1/k or more, and so never settles this far.
SETTLED = 0.08
SETTLING_ROUNDS = 4
NO_LIMIT = -1
ROUGH = 0  # the round that only finds tangents and margins to watch; the next one keeps those tangents


class Ends(NamedTuple):
    """An entry for each ray."""

    distances: np.ndarray
    """NaN where the stepper must decide."""
    columns: np.ndarray
    """The margin that is zero there, or `NO_LIMIT` if the ray has gone as far as it was to."""
    x: np.ndarray


class Memory(dict[int, "_Trail"]):
    """By direction, a ray that has ended well. Later rays in that direction start like it, without a rough round."""


class _Trail(NamedTuple):
    amount: float
    """t times the share."""
    move: np.ndarray
    tangent: np.ndarray
    """For a share of 1."""
    columns: np.ndarray
    """The margins that bind, or that come closest."""


class _Walk(NamedTuple):
    """Rays whose devices are in the same modes. ``points`` are their rows among all, ascending."""

    iteration: Iteration
    points: np.ndarray
    x: np.ndarray
    tangents: np.ndarray
    t: np.ndarray

    def only(self, is_kept: np.ndarray) -> _Walk:
        return _Walk(self.iteration, *rows_of(np.flatnonzero(is_kept), *self[1:]))


@dataclass(eq=False)
class _Round:
    """What stays the same during the steps of one round."""

    feed: np.ndarray
    push: np.ndarray
    """The feed of each unit of t."""
    columns: np.ndarray
    watched: Margins
    offsets: np.ndarray | float
    horizon: np.ndarray

    def slopes(self, walk: _Walk, margins: np.ndarray) -> np.ndarray:
        nudges = NUDGE * walk.t[:, None]
        return (self.margins(walk.iteration, walk.x + nudges * walk.tangents) - margins) / nudges

    def margins(self, iteration: Iteration, x: np.ndarray) -> np.ndarray:
        return self.watched.at(iteration.state(x)) + self.offsets

    def to_first_limit(self, walk: _Walk, margins: np.ndarray, slopes: np.ndarray) -> tuple[_Walk, np.ndarray]:
        """Moved along the tangents. Also the watched margin that each ray stops at, or else the number of those."""
        t = walk.t[:, None]
        # A margin that is broken and rises has had its zero further back.
        goals = np.where(slopes < 0, t - margins / slopes, np.where(margins < 0, t / 2, np.inf))
        goals = np.column_stack([goals, self.horizon])
        first = goals.argmin(axis=1)
        goal = goals[np.arange(len(first)), first]
        goal = np.where(goal > 0, goal, walk.t / 4)
        return walk._replace(x=walk.x + (goal - walk.t)[:, None] * walk.tangents, t=goal), first


def first_limits(rays: Rays, names: np.ndarray, memory: Memory) -> Ends:
    """Every margin must be kept at each ray's origin. ``names`` are those of the directions in the memory."""
    with np.errstate(all="ignore"):
        return _Search(rays, names, memory).run()


class _Search:
    def __init__(self, rays: Rays, names: np.ndarray, memory: Memory) -> None:
        count, self.names, self.memory = len(rays.owners), names.tolist(), memory
        self.rays, self.batch = rays, rays.origins.batch
        self.ends = Ends(np.full(count, np.nan), np.full(count, NO_LIMIT), np.empty((count, rays.origins.x.shape[1])))
        self.is_watched = np.zeros(len(rays.origins.limits), bool)
        self.is_doubtful = np.zeros(count, bool)

    def run(self) -> Ends:
        points = np.flatnonzero(self.rays.can_be_batched())
        is_recalled, waiting = self._recall(points)
        waiting += [rest for walk in self._set_out(points[~is_recalled]) for rest in self._round(walk, ROUGH)]
        for number in range(ROUGH + 1, MOST_ROUNDS):
            waiting = [rest for walk in _merged(waiting) for rest in self._round(walk, number)]
        if len(points := np.flatnonzero(self.is_doubtful)):
            vm = self.batch.first.state(self.ends.x[points]).vm
            is_clear = is_clear_by_samples(self.rays, points, self.ends.distances[points], vm)
            self.ends.distances[points[~is_clear]] = np.nan
        return self.ends

    def _recall(self, points: np.ndarray) -> tuple[np.ndarray, list[_Walk]]:
        """Which of these rays can start like an earlier one, and their walk."""
        rays, trails = self.rays, [self.memory.get(name) for name in self.names]
        amounts = np.array([trail.amount if trail else 0.0 for trail in trails])[rays.ways[points]]
        if not (is_recalled := amounts * rays.shares[points] > 0).any():
            return is_recalled, []
        points, amounts = points[is_recalled], amounts[is_recalled]
        ways, which = np.unique(rays.ways[points], return_inverse=True)
        _, moves, tangents, columns = zip(*(self.memory[self.names[way]] for way in ways), strict=True)
        self.is_watched[np.concatenate(columns)] = True
        shares = rays.shares[points]
        t = np.minimum(rays.farthest[points], amounts / shares)
        x = rays.starts(points) + np.array(moves)[which] * (t * shares / amounts)[:, None]
        return is_recalled, [_Walk(self.batch.first, points, x, np.array(tangents)[which] * shares[:, None], t)]

    def _remember(self, walk: _Walk, margins: np.ndarray, is_clear: np.ndarray) -> None:
        rays, rows = self.rays, np.flatnonzero(is_clear)
        rows = rows[np.argsort(-np.abs(walk.t * rays.shares[walk.points])[rows], kind="stable")]
        # The longest ray of each direction leads to the limits, where a shorter one may have ended at its farthest.
        for row in rows[np.unique(rays.ways[walk.points[rows]], return_index=True)[1]].tolist():
            point = walk.points[row]
            share, owner, name = rays.shares[point], rays.owners[point], self.names[rays.ways[point]]
            closest = (margins[row] / rays.origins.margins[owner]).argmin(keepdims=True)
            move = walk.x[row] - rays.origins.x[owner]
            self.memory[name] = _Trail(walk.t[row] * share, move, walk.tangents[row] / share, closest)

    def _set_out(self, points: np.ndarray) -> list[_Walk]:
        """Each ray goes out along a first tangent, and comes back to the limit that it has passed."""
        if not len(points):
            return []
        rays, iteration = self.rays, self.batch.first
        x, (_, push) = rays.starts(points), rays.feeds(iteration, points)
        tangents = iteration.lift(x, push)
        t = np.minimum(rays.farthest[points], REACH / iteration.size(tangents))
        is_idle = ~tangents.any(axis=1)
        self.ends.distances[points[is_idle]] = rays.farthest[points[is_idle]]
        walk = _Walk(iteration, points, x + t[:, None] * tangents, tangents, t).only(np.logical_not(is_idle))
        if not len(walk.points):
            return []
        self._watch(walk.points, rays.margins(walk.points, iteration.state(walk.x)))
        own = self._prepared(walk, walk.t)
        for _ in range(2):
            margins = own.margins(iteration, walk.x)
            walk, _ = own.to_first_limit(walk, margins, own.slopes(walk, margins))
        return [walk]

    def _watch(self, points: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Watch, of each limit, the margin that a ray seems to break first. Returns which rays break a new one."""
        is_broken = margins < -VIOLATED
        is_broken[:, self.is_watched] = False
        if len(rows := np.flatnonzero(breaks := is_broken.any(axis=1))):
            origins = self.rays.origins
            shares = np.where(is_broken[rows], margins[rows] / origins.margins[self.rays.owners[points[rows]]], 0.0)
            for start, stop in zip(origins.limits.starts, origins.limits.starts[1:], strict=False):
                worst = start + shares[:, start:stop].argmin(axis=1)
                self.is_watched[worst[is_broken[rows, worst]]] = True
        return np.asarray(breaks)

    def _prepared(self, walk: _Walk, horizon: np.ndarray) -> _Round:
        rays, columns = self.rays, np.flatnonzero(self.is_watched)
        origins, owners = rays.origins, rays.owners[walk.points]
        offsets = 0.0 if origins.offsets is None else origins.offsets[:, columns][owners]
        watched = origins.limits.only(columns).of_points(owners)
        horizon = np.minimum(rays.farthest[walk.points], horizon)
        return _Round(*rays.feeds(walk.iteration, walk.points), columns, watched, offsets, horizon)

    def _round(self, walk: _Walk, number: int) -> list[_Walk]:
        """The rays that need another round."""
        tangent_steps = 0 if number == ROUGH + 1 else TANGENT_STEPS
        iteration, speeds = walk.iteration, walk.iteration.size(walk.tangents)
        own = self._prepared(walk, walk.t + REACH / speeds)
        sizes = [np.full(len(walk.t), np.inf)] * 2
        for step in range(TANGENT_STEPS if number == ROUGH else STEPS_PER_ROUND):
            before, feed = walk, own.feed + walk.t[:, None] * own.push
            stepped = walk = walk._replace(x=iteration.step(walk.x, feed))
            margins = own.margins(iteration, walk.x)
            if step < tangent_steps:
                walk = walk._replace(tangents=_next_tangents(before, walk.x, feed, own.push))
            if step < max(tangent_steps, 1):
                slopes = own.slopes(walk, margins)
            walk, first = own.to_first_limit(walk, margins, slopes)
            sizes.append(np.maximum(iteration.size(walk.x - before.x) / speeds, np.abs(walk.t - before.t)))
            # Angles and magnitudes may converge in turns, so the slower of the last two steps counts.
            rates = np.fmin(np.fmax(sizes[-1] / sizes[-2], sizes[-2] / sizes[-3]), 0.9) if step else 0.9
            has_converged = sizes[-1] <= np.minimum(LAST_SHARE, ERROR_SHARE * (1 - rates) / rates) * walk.t
            has_converged &= step >= tangent_steps
            if has_converged.mean() >= 1 - UNFINISHED_SHARE:
                break
        state = iteration.state(walk.x)
        all_margins = self.rays.margins(walk.points, state)
        must_go_on = self._watch(walk.points, all_margins)
        is_wrong = seam_margins(iteration, state) < -VIOLATED
        switches, is_limited = is_wrong.any(axis=1), first < len(own.columns)
        has_arrived = is_limited | (walk.t >= self.rays.farthest[walk.points])
        is_done = has_converged & has_arrived & ~must_go_on & ~switches
        if is_done.any():
            end = walk._replace(tangents=_next_tangents(before, stepped.x, feed, own.push))
            is_settled = iteration.size(end.tangents - walk.tangents) <= SETTLED * iteration.size(end.tangents)
            if len(rows := np.flatnonzero(is_limited)):
                old, new = slopes[rows, first[rows]], own.slopes(end, own.margins(iteration, end.x))[rows, first[rows]]
                is_settled[rows] &= np.abs(new - old) <= -SETTLED * new
            if number < SETTLING_ROUNDS:
                is_done &= is_settled
            if len(rows := np.flatnonzero(is_done)):
                columns = np.append(own.columns, NO_LIMIT)[first]
                self._finish(end.only(is_done), *rows_of(rows, columns, all_margins), number < SETTLING_ROUNDS)  # type: ignore[arg-type, call-arg]
        # After a switch, or towards a new limit, a ray starts afresh.
        is_hopeful = has_converged | (sizes[-1] < CONTRACTION * sizes[-3]) | must_go_on
        is_finite = np.isfinite(sizes[-1])
        rest = [walk.only(is_finite & is_hopeful & ~is_done & ~switches)]
        for other, rows in self.batch.switched(iteration, walk.x, is_wrong & is_finite[:, None]):
            rest.append(_Walk(other, *rows_of(rows, *walk[1:])))
        return [walk for walk in rest if len(walk.points)]

    def _finish(self, walk: _Walk, columns: np.ndarray, margins: np.ndarray, is_settled: bool) -> None:
        points, offsets = walk.points, self.rays.origins.offsets
        is_sound = margins.min(axis=1, initial=np.inf) > -LAST_SHARE
        if offsets is not None:
            is_sound &= (columns == NO_LIMIT) | (offsets[self.rays.owners[points], columns] == 0)
        self.ends.distances[points] = np.where(is_sound, walk.t, np.nan)
        self.ends.columns[points], self.ends.x[points] = columns, walk.x
        is_clear = is_clear_by_tangent(self.rays, *walk[:3], walk.t[:, None] * walk.tangents, margins)
        is_clear &= is_sound & is_settled
        self.is_doubtful[points] = is_sound & ~is_clear
        if margins.size and self.rays.origins.are_many and walk.iteration is self.batch.first:
            self._remember(walk, margins, is_clear)


def _next_tangents(walk: _Walk, stepped: np.ndarray, feed: np.ndarray, push: np.ndarray) -> np.ndarray:
    """The derivative of a step along the tangents. Its fixed point is dx/dt."""
    nudges = NUDGE * walk.t[:, None]
    return (walk.iteration.step(walk.x + nudges * walk.tangents, feed + nudges * push) - stepped) / nudges


def _merged(walks: list[_Walk]) -> list[_Walk]:
    by_iteration: dict[Iteration, list[_Walk]] = {}
    for walk in walks:
        by_iteration.setdefault(walk.iteration, []).append(walk)
    merged = []
    for iteration, (walk, *others) in by_iteration.items():
        if others:
            parts = [np.concatenate(part) for part in list(zip(walk, *others, strict=True))[1:]]
            walk = _Walk(iteration, *(part[np.argsort(parts[0])] for part in parts))
        merged.append(walk)
    return merged
