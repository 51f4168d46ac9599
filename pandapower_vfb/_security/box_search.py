"""Searches a `Box` for the member that breaks a limit most, at many points at once and at a cost linear in its sides.

k regulators can rest in 2^k corners of their dead bands, and a kink of Q(V) can make a voltage inside a band the worst.
So at each point, every share in turn is moved to either end, with the others in the middle. These 2k + 1 power flows
tell each limit's worst corner, and how much the limit can lose there. Limits that may break are followed downhill by a
compass search on the full equations. Nothing is carried over from one point to another.

A queue has too many sides for that. With one, `SlopeSearch` goes first, on all sides. The regulators are then searched
as above, with the queue as it was worst at that point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_vfb._cases.case import widened
from pandapower_vfb._errors import TraceFailed
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._security.box_slopes import SlopeSearch
from pandapower_vfb._security.step_flows import StepBlock, distinct_rows
from pandapower_vfb._solve.batch import Solutions

BROKEN = 1e-7  # of a margin; less is the batch's rounding
SLIGHT = 0.01  # of the effect that the strongest side has on a margin
FINEST_STEP = 1 / 256  # of a side
AT_KINK = 0.5  # of what a margin loses on the way to a side's end: how much more it may lose before it turns
LIMITS_PER_POINT = 3
SEARCHED_DEPTH = 0.1  # of the tolerance: how far short of a ray's end the box is searched
MOST_ROUNDS = 40
"""The most rounds of cutting an answer down and searching again."""


class Points(NamedTuple):
    """Moves from the solutions of a block: point i adds ``amounts[i] @ directions`` to the row ``owners[i]``."""

    owners: np.ndarray
    amounts: np.ndarray
    directions: np.ndarray
    """The moves, as rows of `Direction.values`. These and the amounts may be sparse."""
    own_margins: Callable[[np.ndarray, Solutions], np.ndarray] | None = None
    """Gives the margins that the question has besides the study's, a row for each point and its solution."""

    @classmethod
    def at(cls, block: StepBlock, places: np.ndarray) -> Points:
        """Every row of a block at each of these places on the study's axes, place by place."""
        amounts = np.concatenate([block.amounts_at(place) for place in places])
        return cls(np.tile(np.arange(len(block.positions)), len(places)), amounts, block.flows.directions)


class Worst(NamedTuple):
    """For each point, the member that breaks a limit most, and that limit's margin; NaN if none breaks any."""

    members: np.ndarray
    margins: np.ndarray


def too_many_rounds() -> TraceFailed:
    """The error for an answer that the box still cuts after `MOST_ROUNDS`."""
    reason = "ever new settings within the dead bands or the queue cut the answer"
    return TraceFailed(f"The search stopped: {reason}. A larger tolerance may avoid it.", reason)


def needs_search(block: StepBlock) -> bool:
    return bool(block.flows.study.queue) or _bands_need_search(block)


def _bands_need_search(block: StepBlock) -> bool:
    """Whether the bands need a search.

    A lone regulator has no corners but the extremes, and no kink between them unless another device switches.
    """
    sides = block.flows.study.box.bands
    return sides > 1 or (sides == 1 and _others_switch(block))


def _others_switch(block: StepBlock) -> bool:
    """Whether more devices can switch than the regulators with a band."""
    flows = block.flows.regulated or block.flows
    return len(flows.case.equations.modes) > flows.study.box.bands


class BoxSearch:
    """The search in a block whose scenario leaves the member open. The answer already holds in the ``known`` members.

    A relaxed limit is the widest that any of them has at that step, and `widen` adds what further members have.
    Only members without the queue count for that. A member with some of it may also have its own relaxed limits.

    Where the queue can break a limit, some part of it just keeps that limit, and would leave no room at all. So in the
    search such a limit lies at least two relaxations beyond each member's base case. The known members have just one,
    and so they bind first.
    """

    def __init__(self, block: StepBlock, known: np.ndarray) -> None:
        self.block, self.known, self._widest = block, known, dict[int, np.ndarray]()
        self._is_breakable: dict[int, np.ndarray] = {}
        if block.flows.study.options.existing_violations == "relax":
            rows = np.arange(len(block.positions))
            for member in known[~known[:, block.flows.study.box.bands :].any(axis=1)]:
                self.widen(rows, block.with_members(rows, np.tile(member, (len(rows), 1))))

    def widen(self, rows: np.ndarray, other: StepBlock) -> np.ndarray:
        """Take over relaxed limits from a block that has a row for each of these. Returns which of them gain."""
        assert other.members is not None
        gains, counts = np.zeros(len(rows), bool), ~other.members[:, other.flows.study.box.bands :].any(axis=1)
        for number, (given, own) in enumerate(zip(other.given, other.limits, strict=True)):
            if own is not given and counts.any():
                sign = -1.0 if own.name == "min_vm_pu" else 1.0
                widest = self._widest.setdefault(number, np.tile(given.thresholds, (len(self.block.positions), 1)))
                gains |= counts & (sign * own.thresholds > sign * widest[rows]).any(axis=1)
                (np.maximum if sign > 0 else np.minimum).at(
                    widest, rows[counts], np.broadcast_to(own.thresholds, (len(rows), len(own)))[counts]
                )
        return gains

    def is_clear(self, points: Points) -> np.ndarray:
        """For each point, whether no limit comes into doubt. It is False where Newton's method alone fails."""
        is_clear = np.ones(len(points.owners), bool)
        trials = _MemberTrials(self, points, completes=False)
        self._search_queue(trials)
        for some in trials.chunks():
            is_clear[_explore(trials, some).points] = False
        return is_clear & ~trials.is_unsolved & (trials.least >= 0)

    def worst(self, points: Points) -> Worst:
        trials = _MemberTrials(self, points, completes=True)
        self._search_queue(trials)
        for some in trials.chunks():
            descents = _explore(trials, some)
            while len(descents.points):
                descents = _descend(trials, descents)
        return trials.worst

    def limits(self, owners: np.ndarray, block: StepBlock) -> list[Threshold]:
        """The limits for another block, which has a row for each of the ``owners`` among this block's rows."""
        limits = self._with_queue(owners, block) if block.flows.study.queue else list(block.given)
        for number, widest in self._widest.items():
            limits[number] = _at_least(limits[number], widest[owners])
        return limits

    def _with_queue(self, owners: np.ndarray, block: StepBlock) -> list[Threshold]:
        assert block.members is not None
        limits, study = list(block.limits), block.flows.study
        self.widen(owners, block)
        is_built = block.members[:, study.box.bands :].any(axis=1, keepdims=True)
        for number, (given, own) in enumerate(zip(block.given, block.limits, strict=True)):
            if own is not given:
                is_breakable = self._is_breakable.setdefault(
                    number, np.zeros((len(self.block.positions), len(own)), bool)
                )
                np.logical_or.at(is_breakable, owners, own.thresholds != given.thresholds)
            if number in self._is_breakable:
                twice = widened(given, widened(given, given.quantities(block.state), study.options), study.options)
                limits[number] = _at_least(own, np.where(self._is_breakable[number][owners] & is_built, twice, np.nan))
        return limits

    def _search_queue(self, trials: _MemberTrials) -> None:
        if self.block.flows.study.queue:
            count, size = len(trials.points.owners), self.block.flows.batch.block_size
            for first in range(0, count, size):
                self._slopes.run(
                    trials.points, np.arange(first, min(first + size, count)), trials.keep, trials.completes
                )

    @cached_property
    def _slopes(self) -> SlopeSearch:
        return SlopeSearch(self.block, self.limits)


def _at_least(limit: Threshold, thresholds: np.ndarray) -> Threshold:
    """The limit, widened to those of these thresholds that are wider and not NaN."""
    wider = np.fmin if limit.name == "min_vm_pu" else np.fmax
    return replace(limit, thresholds=wider(thresholds, limit.thresholds))


class _MemberTrials:
    """Solves members at points, and keeps the worst for each point."""

    def __init__(self, search: BoxSearch, points: Points, completes: bool) -> None:
        self.search, self.points, self.completes = search, points, completes
        count, box = len(points.owners), search.block.flows.study.box
        self.sides = box.bands
        self.worst = Worst(np.full((count, len(box)), np.nan), np.full(count, np.nan))
        self.least, self.built = np.full(count, np.inf), np.zeros((count, len(box) - box.bands))
        """For each point: the least margin that the search of the queue has seen, and the queue's shares there."""
        self.is_unsolved = np.zeros(count, bool)
        self._size = search.block.flows.batch.block_size

    def chunks(self) -> Iterator[np.ndarray]:
        count, size = (
            len(self.points.owners) * _bands_need_search(self.search.block),
            max(self._size // (1 + self.sides), 1),
        )
        return (np.arange(first, min(first + size, count)) for first in range(0, count, size))

    def margins(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The margins for each pair of a point and a member, with NaN where there is no solution.

        The first column is the lowest voltage, which tells what brings a collapse nearer.
        """
        # Neighbours in this order are near each other, so that each solution is a good start for the next.
        members = np.hstack([members, self.built[points]])
        firsts, which = distinct_rows(members, points)
        parts = np.array_split(firsts, -(-len(firsts) // (2 * self._size)))
        margins = np.concatenate([self._solve(points[part], members[part]) for part in parts])
        self._keep_worst(points[firsts], members[firsts], np.nan_to_num(margins.min(axis=1), nan=-np.inf))
        return margins[which]

    def _solve(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        owners = self.points.owners[points]
        block = self.search.block.with_members(owners, members)
        values = block.values + self.points.amounts[points] @ self.points.directions
        solutions = block.flows.batch.solve(np.asarray(values), completes=self.completes)
        state, limits = solutions.state, self.search.limits(owners, block)
        own = [self.points.own_margins(points, solutions)] if self.points.own_margins else []
        return np.column_stack([state.vm.min(axis=1), *(limit.margins(state) for limit in limits), *own])

    def keep(self, points: np.ndarray, members: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Keep the worst members that `SlopeSearch` found. Returns whether each point has one that breaks a limit."""
        self._keep_worst(points, members, least)
        rows = np.flatnonzero(least < self.least[points])
        rows = rows[np.argsort(-least[rows], kind="stable")]
        self.least[points[rows]], self.built[points[rows]] = least[rows], members[rows, self.sides :]
        return self.worst.margins[points] < 0

    def _keep_worst(self, points: np.ndarray, members: np.ndarray, least: np.ndarray) -> None:
        self.is_unsolved[points[least == -np.inf]] = True
        rows = np.flatnonzero(least < np.fmin(self.worst.margins[points], -BROKEN))
        rows = rows[~(members[rows, None] == self.search.known).all(axis=2).any(axis=1)]
        rows = rows[np.argsort(-least[rows], kind="stable")]
        self.worst.members[points[rows]], self.worst.margins[points[rows]] = members[rows], least[rows]


@dataclass(frozen=True)
class _Descents:
    """Compass searches, each on one margin at one point. The last four have a column for each side."""

    points: np.ndarray
    columns: np.ndarray
    steps: np.ndarray
    members: np.ndarray
    is_moved: np.ndarray
    bends: np.ndarray
    """How far the margin's mean at the side's two ends lies above its value in the middle, twice."""
    rises: np.ndarray
    """By how much the margin is greater at the side's upper end than at its lower one."""

    def only(self, rows: np.ndarray) -> _Descents:
        return _Descents(*(field[rows] for field in vars(self).values()))


def _explore(trials: _MemberTrials, points: np.ndarray) -> _Descents:
    """Moves each share from the middle to its ends. A descent starts in the worst corner of a limit that may break."""
    sides = trials.sides
    star = 0.5 + 0.5 * np.vstack([np.zeros(sides), -np.eye(sides), np.eye(sides)])
    margins = trials.margins(points.repeat(len(star)), np.tile(star, (len(points), 1))).reshape(
        len(points), len(star), -1
    )
    middle = margins[:, 0]
    below, above = margins[:, 1 : 1 + sides] - middle[:, None], margins[:, 1 + sides :] - middle[:, None]
    drops, bends = -np.minimum(np.minimum(below, above), 0.0), np.maximum(below + above, 0.0)
    rest = middle - bends.sum(axis=1)
    # The square is the most that the sides together could take from a quadratic margin.
    together = np.sqrt(drops).sum(axis=1) ** 2 + AT_KINK * drops.max(axis=1)
    likely = np.where(rest < together, rest - drops.sum(axis=1), np.inf)

    def worst_corners(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The worst corner for each margin.

        Sides that hardly matter go along with the strongest, so that few distinct members come up.
        """
        lower, upper = below[rows, :, columns], above[rows, :, columns]
        effects = np.maximum(np.abs(lower), np.abs(upper))
        shares = np.where(np.minimum(lower, upper) < 0, upper < lower, 0.5)
        strongest = np.take_along_axis(shares, effects.argmax(axis=1)[:, None], 1)
        return np.where(effects < BROKEN, strongest, shares), effects >= SLIGHT * effects.max(axis=1, keepdims=True)

    solved = np.flatnonzero(~np.isnan(margins[:, :, 0]).any(axis=1))
    if sides > 1 and len(solved):
        trials.margins(points[solved], worst_corners(solved, 0 * solved)[0])
    doubtful = np.flatnonzero(np.isfinite(likely).any(axis=1))
    columns = np.argsort(likely[doubtful], axis=1, kind="stable")[:, :LIMITS_PER_POINT]
    rows, columns = doubtful.repeat(columns.shape[1]), columns.ravel()
    rows, columns = (part[np.isfinite(likely[rows, columns])] for part in (rows, columns))
    members, is_moved = worst_corners(rows, columns)
    # A gen that holds its voltage in the middle hides a side's effect, and may have given way in the corner.
    is_moved |= _others_switch(trials.search.block)
    steps = np.where(is_moved.sum(axis=1) > 1, 1.0, 0.25)
    shapes = (one[rows, :, columns] for one in (bends, above - below))
    return _Descents(points[rows], columns, steps, members, is_moved, *shapes)


def _descend(trials: _MemberTrials, descents: _Descents) -> _Descents:
    """One step of each: among the corners first, and then inside the sides over which the margin sags."""
    count, every = len(descents.points), np.arange(len(descents.points))
    # A current that can circulate either way peaks in opposite corners, and no step leads from one to the other.
    if (in_corner := descents.steps == 1).any():
        trials.margins(descents.points[in_corner], 1 - descents.members[in_corner])
    rows, sides = np.nonzero(descents.is_moved)
    far, near = descents.steps[rows], np.full(len(rows), FINEST_STEP)
    owners = np.concatenate([every, np.tile(rows, 4)])
    members = descents.members[owners]
    members[np.arange(count, len(owners)), np.tile(sides, 4)] += np.concatenate([-far, far, -near, near])
    members = members.clip(0.0, 1.0)
    margins = trials.margins(descents.points[owners], members)[np.arange(len(owners)), descents.columns[owners]]
    here, changes = margins[:count], np.zeros((4, *descents.members.shape))
    changes[:, rows, sides] = margins[count:].reshape(4, -1) - here[rows]
    far, near = changes[:2], changes[2:]

    falls = far.transpose(1, 0, 2).reshape(count, -1)
    goes_on = falls.min(axis=1) < -np.maximum(BROKEN, SLIGHT * np.abs(here))
    ways, sides = np.divmod(falls.argmin(axis=1), trials.sides)
    moved = descents.members.copy()
    moved[every, sides] += np.where(goes_on, (2 * ways - 1) * descents.steps, 0.0)
    # A convex margin sags by no more than it rises further on, and not at all if it rises at once.
    rises_at_once = (near.min(axis=0) >= 0) & (near.max(axis=0) > BROKEN)
    sags = np.where(rises_at_once, 0.0, np.minimum(descents.bends, far.max(axis=0)))
    # One that falls at once has its least value further in, however it looks from afar.
    sags = np.maximum(sags, -near.min(axis=0) * (near.min(axis=0) < -BROKEN) * descents.steps[:, None] / FINEST_STEP)
    steps = np.where(goes_on, descents.steps, np.minimum(descents.steps / 2, 0.25))
    matters = descents.is_moved & (goes_on[:, None] | (sags >= SLIGHT * sags.max(axis=1, keepdims=True)))
    is_open = goes_on | ((sags.sum(axis=1) > np.maximum(here, -0.05 * here)) & (steps >= FINEST_STEP))
    # Where a tap is at its stop the margin is level, and may dip before it rises. So the plateau's edge is sought.
    rises_above = descents.rises > 0
    is_level = descents.is_moved & ~goes_on[:, None] & (np.abs(near).max(axis=0) < BROKEN)
    is_level &= (np.abs(descents.rises) > np.maximum(here, BROKEN)[:, None]) & (descents.members != rises_above)
    slides = is_level & (np.abs(np.where(rises_above, far[1], far[0])) < BROKEN)
    slides &= slides.cumsum(axis=1) == 1
    moved += slides * np.sign(descents.rises) * descents.steps[:, None]
    steps, matters = np.where(slides.any(axis=1), descents.steps, steps), matters | is_level
    is_open |= is_level.any(axis=1) & (steps >= FINEST_STEP)
    is_solved = ~np.isnan(changes).any(axis=(0, 2))
    return replace(descents, steps=steps, members=moved.clip(0.0, 1.0), is_moved=matters).only(is_open & is_solved)
