"""Screens many time steps for the few that may cut a result. Each is cleared by its own solutions, or nominated.

A step is *far* if it keeps every limit on a `Tour` of a convex polygon round the region. The others are solved at
points of the region, and those that break a limit most are *nominated*: the walker then clears or traces them as it
does outages. Once none breaks a limit there, each must pass a tour of the region itself, or is nominated too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.step_flows import StepBlock, StepFlows
from pandapower_vfb._security.tours import Tour

FIRST_STEPS = 384  # these cut the region to about its final size before all steps are solved
POINTS_PER_TASK = 32_768
SUSPECTS_PER_CORNER = 12
MOST_NOMINEES = 8
ROUNDING = 1e-8  # of a margin
LEAST_ROOM = 1e-6


class Probe(NamedTuple):
    """Places of a region, a row for each."""

    corners: np.ndarray
    """Those of a convex polygon that holds it."""
    dense: np.ndarray
    """Many, just within its edge and inside it."""
    wide: Tour
    """Of the polygon."""
    close: Sequence[Tour]
    """Of the region's parts, just within their edges."""


class _Usage(NamedTuple):
    """For pairs of a scenario and a step, the largest share of its margins at the origin that each place uses up."""

    pairs: np.ndarray
    """Scenario times the number of steps, plus step."""
    shares: np.ndarray
    """Pair by place. Above 1 a limit is broken, and NaN stands for no solution in the batch."""


class Sieve:
    """Each scenario of a study at each of its steps, but for the `opening_scenario`, which is traced anyway."""

    def __init__(self, study: Study) -> None:
        assert study.steps is not None
        self.study, self.steps, self.scenarios = study, study.steps, [study.first, *study.scenarios]
        self.findings = Findings(study)
        count = len(self.steps)
        first = varied(self.steps.factors, FIRST_STEPS)
        self._unseen = [group for group in (first, np.setdiff1d(np.arange(count), first)) if len(group)]
        self._near, self._nominated = np.zeros(0, int), [self.steps.fullest.position]

    def nominate(self, probe: Probe) -> list[Scenario]:
        """The next that need the stepper, or none if all others are clear. The region may only shrink in between."""
        near = self._at_corners(self._by_scenario(self._near), probe)
        while True:
            is_open = ~np.isin(near.pairs, self._nominated)
            near = _Usage(near.pairs[is_open], near.shares[is_open])
            self._near = near.pairs
            ranks = np.argsort(-np.nan_to_num(near.shares, nan=np.inf), axis=0, kind="stable")
            suspects = self._at(np.unique(near.pairs[ranks[:SUSPECTS_PER_CORNER]]), probe.dense)
            if len(pairs := _worst(suspects)):
                return self._scenarios(pairs)
            if not self._unseen:
                break
            group = self._unseen.pop(0)
            more = self._at_corners([(number, group) for number in range(len(self.scenarios))], probe, is_new=True)
            near = _Usage(*map(np.concatenate, zip(near, more, strict=True)))
        doubtful = self._run(self._by_scenario(near.pairs), probe.dense, probe.close)
        if len(pairs := _worst(doubtful)):
            return self._scenarios(pairs)
        return self._scenarios(doubtful.pairs)

    def include(self, scenarios: Sequence[Scenario], probe: Probe) -> None:
        """Further scenarios that must hold at every step."""
        numbers = range(len(self.scenarios), len(self.scenarios) + len(scenarios))
        self.scenarios = [*self.scenarios, *scenarios]
        more = self._at_corners([(number, np.arange(len(self.steps))) for number in numbers], probe, is_new=True)
        self._near = np.concatenate([self._near, more.pairs])

    def explained(self, error: NoFeasibleRegion) -> NoFeasibleRegion:
        """The error with the steps that break a limit by themselves, since they are its usual cause."""
        while self._unseen:
            group = self._unseen.pop(0)
            self._run([(number, group) for number in range(len(self.scenarios))], self.study.origin[None], None, True)
        message = f"{error} {self.findings.in_words(self.study)}".strip()
        return NoFeasibleRegion(message, error.outages, self.findings.broken_steps(self.study))

    def _scenarios(self, pairs: np.ndarray) -> list[Scenario]:
        self._nominated += pairs.tolist()
        numbers, positions = np.divmod(pairs, len(self.steps))
        return [Scenario([*self.scenarios[n], self.steps[at]]) for n, at in zip(numbers, positions, strict=True)]

    def _by_scenario(self, pairs: np.ndarray) -> list[tuple[int, np.ndarray]]:
        numbers, positions = np.divmod(np.sort(pairs), len(self.steps))
        return [(number, positions[numbers == number]) for number in np.unique(numbers).tolist()]

    def _at_corners(self, groups: Sequence[tuple[int, np.ndarray]], probe: Probe, is_new: bool = False) -> _Usage:
        """Only those that are not far."""
        return self._run(groups, probe.corners, [probe.wide], is_new)

    def _at(self, pairs: np.ndarray, places: np.ndarray) -> _Usage:
        return self._run(self._by_scenario(pairs), places, None)

    def _run(
        self,
        groups: Sequence[tuple[int, np.ndarray]],
        places: np.ndarray,
        tours: Sequence[Tour] | None,
        is_new: bool = False,
    ) -> _Usage:
        size, count = max(POINTS_PER_TASK // (len(places) + 1), 1), len(self.steps)
        tasks = [(number, own[first : first + size]) for number, own in groups for first in range(0, len(own), size)]
        items = [(self.scenarios[number], positions) for number, positions in tasks]
        results = in_batches(_solve, self.study, items, 1, "blocks of time steps", places, tours, is_new)
        pairs, shares = [np.zeros(0, int)], [np.zeros((0, len(places)))]
        for (number, _), (positions, usage, findings) in zip(tasks, results, strict=True):
            pairs.append(number * count + positions)
            shares.append(usage)
            self.findings.include(findings)
        return _Usage(np.concatenate(pairs), np.concatenate(shares))


@contextmanager
def sieve_of(study: Study) -> Iterator[Sieve | None]:
    """A sieve if the study has steps. It adds what it knows to a `NoFeasibleRegion`."""
    sieve = None if study.steps is None else Sieve(study)
    try:
        yield sieve
    except NoFeasibleRegion as error:
        if sieve is None:
            raise
        raise sieve.explained(error) from None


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
    # The golden ratio keeps clear of the rhythm of days and weeks.
    spread = np.arange(count - sum(map(len, rows))) * (5**0.5 - 1) / 2 % 1 * len(factors)
    return np.unique(np.concatenate([*rows, spread.astype(int)]))


def _solve(
    study: Study,
    items: Sequence[tuple[Scenario, np.ndarray]],
    places: np.ndarray,
    tours: Sequence[Tour] | None,
    is_new: bool,
) -> list[tuple[np.ndarray, np.ndarray, Findings]]:
    """The steps that do not pass all the tours, or all steps; their usage; and what new steps break by themselves."""
    ((scenario, positions),) = items
    with np.errstate(all="ignore"):
        flows, findings, left = StepFlows(study, scenario, positions), Findings(study), [positions[:0]]
        is_moved = flows.steps.factors[positions].any(axis=1)
        # Steps in which no axis moves come together, so that their blocks need one power flow for all places.
        groups = (positions[is_moved == moves] for moves in set(is_moved.tolist()))
        for block in (block for group in groups for block in flows.blocks(group)) if tours or is_new else ():
            if is_new:
                findings.add(block)
            left.append(block.positions[~np.all([block.is_clear(tour) for tour in tours or ()], axis=0)].ravel())
        positions = positions if tours is None else np.concatenate(left)
        shares = [_usage(block, places) for block in flows.blocks(positions)] if len(positions) else []
    return [(positions, np.concatenate([np.zeros((0, len(places))), *shares]), findings)]


def _usage(block: StepBlock, places: np.ndarray) -> np.ndarray:
    room = np.fmax(block.margins, LEAST_ROOM)
    return np.array([1 - ((block.margins_at(place) + ROUNDING) / room).min(axis=1) for place in places]).T
