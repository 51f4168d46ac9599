"""Sifts many time steps for the few that may cut a region, by solving all of them in batches at points of it.

Each step is solved at the corners of a convex polygon around the region. A margin that is linear is least at one of
those, so a step is *far* if it keeps every limit there by more than the margin bends in between. The others are
solved at many points along the region's edge and inside it. Those that break a limit, that have no solution in the
batch, or that come closest are *nominated*: the stepper then clears or traces them as it does outages.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._results.caveats import SAMPLED
from pandapower_vfb._studies.step_findings import Findings
from pandapower_vfb._studies.step_flows import ROUGH_ERROR, StepFlows
from pandapower_vfb._studies.study import Study
from pandapower_vfb._studies.workers import in_batches

FIRST_STEPS = 384  # these cut the region to about its final size before all steps are solved
POINTS_PER_TASK = 32_768
GAUGING_STEPS = 16
BEND_ALLOWANCE = 2.0  # times the largest bend that was measured; a quadratic's can be 4/3 of that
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
        self._near, self._nominated, self._has_closest = np.zeros(0, int), [self.steps.fullest.position], False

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
        others = self._at(np.setdiff1d(near.pairs, suspects.pairs), probe.dense)
        usage = _Usage(*map(np.concatenate, zip(suspects, others, strict=True)))
        if len(pairs := _worst(usage)):
            return self._scenarios(pairs)
        highest = usage.shares.max(axis=1, initial=-np.inf)
        closest = np.argsort(-highest, kind="stable")[: 0 if self._has_closest else MOST_NOMINEES]
        self._has_closest = True
        return self._scenarios(usage.pairs[np.union1d(closest, np.flatnonzero(np.isnan(highest)))])

    @property
    def omissions(self) -> list[str]:
        is_sampled = len(self._nominated) < len(self.steps) * len(self.scenarios)
        return [f"Time steps that stay clear of the result {SAMPLED}"] * is_sampled

    def include(self, scenarios: Sequence[Scenario], probe: Probe) -> None:
        """Further scenarios that must hold at every step."""
        numbers = range(len(self.scenarios), len(self.scenarios) + len(scenarios))
        self.scenarios = [*self.scenarios, *scenarios]
        more = self._at_corners([(number, np.arange(len(self.steps))) for number in numbers], probe, is_new=True)
        self._near, self._has_closest = np.concatenate([self._near, more.pairs]), False

    def explained(self, error: NoFeasibleRegion) -> NoFeasibleRegion:
        """The error with the steps that break a limit by themselves, since they are its usual cause."""
        while self._unseen:
            group = self._unseen.pop(0)
            self._run([(number, group) for number in range(len(self.scenarios))], self.study.origin[None], True, True)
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
        return self._run(groups, probe.corners, is_guarded=True, is_new=is_new)

    def _at(self, pairs: np.ndarray, places: np.ndarray) -> _Usage:
        return self._run(self._by_scenario(pairs), places, is_guarded=False, is_new=False)

    def _run(
        self, groups: Sequence[tuple[int, np.ndarray]], places: np.ndarray, is_guarded: bool, is_new: bool
    ) -> _Usage:
        size, count = max(POINTS_PER_TASK // (len(places) + 1), 1), len(self.steps)
        tasks = [(number, own[first : first + size]) for number, own in groups for first in range(0, len(own), size)]
        items = [(self.scenarios[number], positions) for number, positions in tasks]
        results = in_batches(_solve, self.study, items, 1, "blocks of time steps", places, is_guarded, is_new)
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
    study: Study, items: Sequence[tuple[Scenario, np.ndarray]], places: np.ndarray, is_guarded: bool, is_new: bool
) -> list[tuple[np.ndarray, np.ndarray, Findings]]:
    """The steps, their usage, and what they break by themselves. If guarded, steps that are far are left out."""
    ((scenario, positions),) = items
    with np.errstate(all="ignore"):
        flows, findings = StepFlows(study, scenario, positions), Findings(study)
        # Steps in which no axis moves come together, so that their blocks need one power flow for all places.
        positions = positions[np.argsort(flows.steps.factors[positions].any(axis=1), kind="stable")]
        allowances = _allowances(flows, positions, places) if is_guarded else None
        shares = np.concatenate(list(_usage(flows, positions, places, allowances, findings if is_new else None)))
    is_kept = ~(shares.max(axis=1) <= 1) | (not is_guarded)
    return [(positions[is_kept], shares[is_kept], findings)]


def _allowances(flows: StepFlows, positions: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far a margin may sag between the corners: a factor for each step, times an amount for each margin."""
    factors = np.abs(flows.steps.factors[positions, : corners.shape[1]])
    sides = np.array(list(combinations(range(len(corners)), 2)), int).reshape(-1, 2)
    places = np.concatenate([corners, corners[sides].mean(axis=1)])
    sag = np.full(flows.margin_count, np.nan if len(sides) else 0.0)
    # Where generators drop out, each step has kinks of its own, which no other step can gauge. Then none is far.
    can_gauge = len(sides) and not any(pool.has_kinks for pool in flows.study.model.pools)
    for block in flows.blocks(positions[varied(factors, GAUGING_STEPS)]) if can_gauge else ():
        margins = np.array(list(block.margins_at(places)))
        sags = margins[sides].mean(axis=1) - margins[len(corners) :]
        sag = np.fmax(sag, np.fmax.reduce(sags, axis=(0, 1)))
    sag = np.where(np.isnan(sag), 1e9, np.maximum(sag, 0.0))
    return (factors / np.maximum(factors.max(axis=0), 1e-300)).max(axis=1), BEND_ALLOWANCE * sag


def _usage(
    flows: StepFlows,
    positions: np.ndarray,
    places: np.ndarray,
    allowances: tuple[np.ndarray, np.ndarray] | None,
    findings: Findings | None,
) -> Iterator[np.ndarray]:
    done = 0
    for block in flows.blocks(positions, may_be_rough=allowances is not None):
        if findings is not None and not block.is_rough:
            findings.add(block)
        rows = slice(done, done := done + len(block.positions))
        needed = -ROUNDING + (0.0 if allowances is None else np.outer(allowances[0][rows], allowances[1]))
        room = np.fmax(block.margins, LEAST_ROOM)
        needed += ROUGH_ERROR * block.is_rough
        yield np.array([1 - ((margins - needed) / room).min(axis=1) for margins in block.margins_at(places)]).T
