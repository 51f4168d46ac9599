"""Contingency screening: finds the few scenarios that may cut an answer, and clears each of the others by itself.

A *pair* is a scenario at a time step. It is *far* if it keeps every limit in a convex polygon round the answer, by a
proven bound or on a `Tour`, and is then done with. The others are solved at places of the answer, and those that break
a limit most are *nominated*. Once none breaks a limit there, each must pass a tour of the answer itself, or is
nominated too. Last, the study's `Box` is searched at every pair, and a member that breaks a limit becomes a scenario.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._security.box_search import MOST_ROUNDS, BoxSearch, Points, needs_search, too_many_rounds
from pandapower_vfb._security.enclosures import AxesEnclosure
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.step_flows import StepFlows, at_step, positions_of, scattered
from pandapower_vfb._security.tours import Tour

FIRST_STEPS = 384  # these cut the answer to about its final size before all steps are solved
POINTS_PER_TASK = 32_768
SCENARIOS_PER_TASK = 16
FEWEST_ENCLOSED = 100  # steps; fewer are toured sooner than the bound is found
SUSPECTS_PER_CORNER = 12
MOST_NOMINEES = 8
MOST_NEW_MEMBERS = 4
ROUNDING = 1e-8  # of a margin
LEAST_ROOM = 1e-6


class Probe(NamedTuple):
    """Places of an answer, a row for each."""

    corners: np.ndarray
    """The corners of a convex polygon that holds the answer."""
    dense: np.ndarray
    """Many places, just within the answer's edge and inside it."""
    deep: np.ndarray
    """Many places, as far inside as the tolerance lets the true edge lie. The box is searched at these."""
    wide: Tour
    """The tour of the convex polygon of ``corners``."""
    close: Sequence[Tour]
    """The tours of the answer's parts, just within their edges."""


class _Usage(NamedTuple):
    """For pairs of a scenario and a step, the largest share of their margins at the origin that each place uses up."""

    pairs: np.ndarray
    """The scenario's number times the number of steps, plus the step's."""
    shares: np.ndarray
    """Pair by place. Above 1 a limit is broken, and NaN stands for no solution in the batch."""


class Screen:
    """Screens each scenario of a study at each step, but for the `opening_scenario`, with which every answer starts."""

    def __init__(self, study: Study) -> None:
        self.study, self.scenarios, self.findings = study, [study.first, *study.scenarios], Findings(study)
        self._positions = positions_of(study)
        every, opening = np.arange(len(self._positions)), 0 if study.steps is None else study.steps.fullest.position
        first = every if study.steps is None else varied(study.steps.factors, FIRST_STEPS)
        self._unseen = [group for group in (first, np.setdiff1d(every, first)) if len(group)]
        self._near, self._nominated = np.zeros(0, int), [opening]
        # The box is searched in the first of the scenarios that differ in their member alone.
        self._leaders = {study.box.left_open(one): number for number, one in reversed(list(enumerate(self.scenarios)))}
        self._unsearched = self._pairs(sorted(self._leaders.values()) if study.box else [], every)
        self._rounds = 0

    def nominate(self, probe: Probe) -> list[Scenario]:
        """The next scenarios that may cut the answer, or none if all are clear. It may only shrink in between."""
        if self._is_beyond_batches(probe):
            pairs = self._pairs(range(len(self.scenarios)), self._unseen.pop())
            if self.study.options.existing_violations == "relax":
                self._usage(pairs, self.study.origin[None], is_new=True)
            return self._as_nominees(pairs[1:])
        near = self._at_corners(np.setdiff1d(self._near, self._nominated), probe)
        while True:
            near = _Usage(*(part[~np.isin(near.pairs, self._nominated)] for part in near))
            self._near = near.pairs
            ranks = np.argsort(-np.nan_to_num(near.shares, nan=np.inf), axis=0, kind="stable")
            if len(pairs := _worst(self._usage(np.unique(near.pairs[ranks[:SUSPECTS_PER_CORNER]]), probe.dense))):
                break
            if self._unseen:
                new = self._pairs(range(len(self.scenarios)), self._unseen.pop(0))
            elif len((doubtful := self._usage(near.pairs, probe.dense, probe.close)).pairs):
                pairs = pairs if len(pairs := _worst(doubtful)) else doubtful.pairs
                break
            elif not len(new := self._new_members(probe)):
                return []
            near = _Usage(*map(np.concatenate, zip(near, self._at_corners(new, probe, is_new=True), strict=True)))
        if self.study.steps is None and np.isnan(near.shares).any():
            # What the batch cannot solve it cannot rank. The question can, and outages are few enough for that.
            pairs = np.union1d(pairs, near.pairs[np.isnan(near.shares).any(axis=1)])
        return self._as_nominees(pairs)

    def _is_beyond_batches(self, probe: Probe) -> bool:
        """Whether a snapshot's first region reaches too far for Newton's method alone, even in its own scenario."""
        is_first = self.study.steps is None and bool(self._unseen) and len(self.scenarios) > SCENARIOS_PER_TASK
        return is_first and probe.wide.encloses and np.isnan(self._usage(np.zeros(1, int), probe.corners).shares).any()

    def _as_nominees(self, pairs: np.ndarray) -> list[Scenario]:
        self._nominated += pairs.tolist()
        numbers, steps = np.divmod(pairs, len(self._positions))
        return [
            at_step(self.study, self.scenarios[n], at) for n, at in zip(numbers, self._positions[steps], strict=True)
        ]

    def explained(self, error: NoFeasibleRegion) -> NoFeasibleRegion:
        """The error with the steps that break a limit by themselves, since they are its usual cause."""
        while self._unseen:
            pairs = self._pairs(range(len(self.scenarios)), self._unseen.pop(0))
            self._usage(pairs, self.study.origin[None], None, is_new=True)
        message = f"{error} {self.findings.in_words(self.study)}".strip()
        return NoFeasibleRegion(message, error.outages, self.findings.broken_steps(self.study))

    def _pairs(self, numbers: Sequence[int], steps: np.ndarray) -> np.ndarray:
        return np.add.outer(np.array(numbers, int) * len(self._positions), steps).ravel()

    def _at_corners(self, pairs: np.ndarray, probe: Probe, is_new: bool = False) -> _Usage:
        """The usage at the probe's corners, of those pairs that its wide tour does not clear."""
        return self._usage(pairs, probe.corners, [probe.wide], is_new)

    def _usage(
        self, pairs: np.ndarray, places: np.ndarray, tours: Sequence[Tour] | None = None, is_new: bool = False
    ) -> _Usage:
        """The usage of the pairs that fail a tour, or of all without tours. What new pairs break joins the findings."""
        kept, shares = [np.zeros(0, int)], [np.zeros((0, len(places)))]
        for number, (positions, usage, findings) in self._run(_usage, pairs, len(places), places, tours, is_new):
            kept.append(self._pairs([number], positions % len(self._positions)))
            shares.append(usage)
            self.findings.include(findings)
        return _Usage(np.concatenate(kept), np.concatenate(shares))

    def _new_members(self, probe: Probe) -> np.ndarray:
        """Adds the members of the box that break a limit most to the scenarios, and returns their pairs."""
        if not len(self._unsearched):
            return self._unsearched
        box, count, known = self.study.box, len(self._positions), dict[Scenario, list[Any]]()
        for scenario in self.scenarios:
            known.setdefault(box.left_open(scenario), []).append(box.member_of(scenario))
        numbers, steps = np.divmod(self._nominated, count)
        leads = [self._leaders[box.left_open(self.scenarios[number])] for number in numbers] * np.array(count) + steps
        # The pairs that have cut the answer go first, so that the others are searched about once.
        depths: dict[Scenario, float] = {}
        for pairs, corners in ((np.unique(leads), None), (np.setdiff1d(self._unsearched, leads), probe.corners)):
            size, near = len(probe.corners) * (len(box.extremes) + box.bands), [leads]
            for number, (positions, found) in self._run(_search, pairs, size, corners, probe.deep, known, is_open=True):
                near.append(self._pairs([number], positions % count))
                depths |= {one: min(depth, depths.get(one, 0.0)) for one, depth in found.items()}
            if corners is not None:
                self._unsearched = np.concatenate(near)
            if depths:
                break
        self._rounds += 1
        if depths and self._rounds > MOST_ROUNDS:
            raise too_many_rounds()
        first = len(self.scenarios)
        self.scenarios += sorted(depths, key=depths.__getitem__)[:MOST_NEW_MEMBERS]
        return self._pairs(range(first, len(self.scenarios)), np.arange(count))

    def _run(
        self, task: Callable[..., Any], pairs: np.ndarray, points: int, *arguments: Any, is_open: bool = False
    ) -> list[tuple[int, Any]]:
        """``task(flows, positions, *arguments)`` for groups of pairs, each of which takes so many power flows."""
        if not len(pairs):
            return []
        numbers, steps = np.divmod(np.sort(pairs), len(self._positions))
        distinct, firsts = np.unique(numbers, return_index=True)
        size, groups = max(POINTS_PER_TASK // (points + 1), 1), np.split(self._positions[steps], firsts[1:])
        tasks = [
            (number, own[first : first + size])
            for number, own in zip(distinct.tolist(), groups, strict=True)
            for first in range(0, len(own), size)
        ]
        scenarios = (self.scenarios[number] for number, _ in tasks)
        scenarios = map(self.study.box.left_open, scenarios) if is_open else scenarios  # type: ignore[assignment]
        items = [(scenario, positions) for scenario, (_, positions) in zip(scenarios, tasks, strict=True)]
        at_once, what = (SCENARIOS_PER_TASK, "outages") if self.study.steps is None else (1, "blocks of time steps")
        results = in_batches(_each, self.study, items, at_once, what, task, *arguments)
        return [(number, result) for (number, _), result in zip(tasks, results, strict=True)]


@contextmanager
def screen_of(study: Study) -> Iterator[Screen | None]:
    """A screen if the study has scenarios. It adds what it knows of time steps to a `NoFeasibleRegion`."""
    screen = Screen(study) if study.has_scenarios else None
    try:
        yield screen
    except NoFeasibleRegion as error:
        if screen is None or study.steps is None:
            raise
        raise screen.explained(error) from None


def _worst(usage: _Usage) -> np.ndarray:
    """The pairs that break a limit most at some place, and those without a solution at the most places."""
    if not len(usage.pairs):
        return usage.pairs
    shares = np.nan_to_num(usage.shares, nan=0.0, posinf=np.inf)
    leaders = shares.argmax(axis=0)[shares.max(axis=0) > 1]
    rows, wins = np.unique(leaders, return_counts=True)
    unsolved = np.isnan(usage.shares).sum(axis=1)
    hardest = np.argsort(-unsolved, kind="stable")[: np.count_nonzero(unsolved)]
    rows = np.concatenate([rows[np.argsort(-wins, kind="stable")], hardest[~np.isin(hardest, rows)]])
    return usage.pairs[rows[:MOST_NOMINEES]]


def varied(factors: np.ndarray, count: int) -> np.ndarray:
    """About so many rows: those in which the axes move most, alone and together, and others from all over."""
    if len(factors) <= count:
        return np.arange(len(factors))
    sizes = np.abs(factors) / np.maximum(np.abs(factors).max(axis=0), 1e-300)
    rankings = [size for size in (*sizes.T, sizes.sum(axis=1)) if np.ptp(size)]
    rows = [np.argsort(-size, kind="stable")[: count // (2 * len(rankings))] for size in rankings]
    return np.unique(np.concatenate([*rows, scattered(count - sum(map(len, rows)), len(factors))]))


def _each(
    study: Study, items: Sequence[tuple[Scenario, np.ndarray]], task: Callable[..., Any], *arguments: Any
) -> list[Any]:
    with np.errstate(all="ignore"):
        near = StepFlows(study, study.first, items[0][1]).batch.anchor if len(items) > 1 else None
        return [task(StepFlows(study, scenario, own, near), own, *arguments) for scenario, own in items]


def _usage(
    flows: StepFlows, positions: np.ndarray, places: np.ndarray, tours: Sequence[Tour] | None, is_new: bool
) -> tuple[np.ndarray, np.ndarray, Findings]:
    """The steps that do not pass all the tours, or all steps; their usage; and what new steps break by themselves."""
    findings, left, shares = Findings(flows.study), [positions[:0]], [np.zeros((0, len(places)))]
    is_moved, enclosure = flows.factors[positions].any(axis=1), None
    # Steps in which no axis moves come together, so that their blocks need one power flow for all places.
    for moves in set(is_moved.tolist()):
        for block in flows.blocks(positions[is_moved == moves]):
            if is_new:
                findings.add(block)
            if tours is not None and moves and len(block.positions) >= FEWEST_ENCLOSED:
                if enclosure is None or enclosure.flows is not block.flows:
                    enclosure = AxesEnclosure(block.flows, len(positions))
                block = block.only(~enclosure.is_clear(block, np.concatenate([tour.places for tour in tours])))
            if tours is not None and len(block.positions):
                block = block.only(np.asarray(~np.all([block.is_clear(tour) for tour in tours], axis=0)))
            if len(block.positions):
                room = np.fmax(block.margins, LEAST_ROOM)
                used = [1 - ((block.margins_at(place) + ROUNDING) / room).min(axis=1) for place in places]
                left.append(block.positions)
                shares.append(np.transpose(used))
    return np.concatenate(left), np.concatenate(shares), findings


def _search(
    flows: StepFlows,
    positions: np.ndarray,
    corners: np.ndarray | None,
    places: np.ndarray,
    known: dict[Scenario, list[Any]],
) -> tuple[np.ndarray, dict[Scenario, float]]:
    """The steps that are in doubt at the corners, or all; and the members that break a limit there at the places."""
    members, near, found = np.array(known[flows.scenario]), [positions[:0]], dict[Scenario, float]()
    for block in flows.blocks(positions):
        if not needs_search(block):
            continue
        if corners is not None:
            is_clear = BoxSearch(block, members).is_clear(Points.at(block, corners))
            block = block.only(np.asarray(~is_clear.reshape(len(corners), -1).all(axis=0)))
        if len(block.positions):
            near.append(block.positions)
            worst = BoxSearch(block, members).worst(Points.at(block, places))
            for point in np.argsort(worst.margins, kind="stable")[: np.count_nonzero(worst.margins < 0)].tolist():
                found.setdefault(flows.study.box.scenario(flows.scenario, worst.members[point]), worst.margins[point])
    return np.concatenate(near), found
