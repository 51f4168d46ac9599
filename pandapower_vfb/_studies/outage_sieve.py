"""Sifts many outages of branches for those that come near a region, by solving all of them in batches.

An outage changes each margin of the intact grid by an *effect* that varies slowly over the region. The full equations
give it at the samples of a `Cover`. The outage is *far* if every margin's floor in the intact grid exceeds its
*loss*: the worst effect, plus an allowance for what lies between the samples. The stepper gets all other outages.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from pandapower_vfb._adapter.about import counted
from pandapower_vfb._adapter.outages import Outage
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._continuation.events import VIOLATED
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.batch.outages import Compensation
from pandapower_vfb._grid.limits import MaxLoading, Threshold
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.powerflow import solve_at
from pandapower_vfb._grid.state import State
from pandapower_vfb._results.caveats import SAMPLED
from pandapower_vfb._studies.cases import Case, Violation
from pandapower_vfb._studies.cover import Cover, points_at
from pandapower_vfb._studies.step_flows import relaxed_at
from pandapower_vfb._studies.study import Study
from pandapower_vfb._studies.workers import in_batches

FEWEST_OUTAGES = 24  # fewer do not repay the intact grid's floors
OUTAGES_PER_TASK = 256
VOLTAGES_AT_ONCE, FEWEST_AT_ONCE = 1 << 15, 8
BUSIEST_PER_SAMPLE = 2
MOST_UNSOLVED_NOMINEES = 4
ALLOWANCE = 0.5  # of the effect's range over the samples; a quadratic dips by at most a quarter of it
LAST_STEPS = 1e-7, 5e-4  # p.u.; the range for a sample's
LAST_STEP_SHARE = 0.2  # of the least floor
LAST_STEP_AT_BASE = 1e-10
LEAST_ROOM = 1e-6
MOST_LOSSES_KEPT = 256

Look = Callable[[], tuple[Point, Cover]]
"""The intact grid's solution inside the region as it is now, and that region."""


class _Anchor(NamedTuple):
    z: np.ndarray
    modes: np.ndarray


@dataclass(frozen=True)
class _Finding:
    """The margins whose floors did not cover an outage's losses. As the region shrinks, all others stay covered."""

    rows: np.ndarray | None
    """None if they are too many to keep."""
    losses: np.ndarray
    usage: np.ndarray
    """For each sample, the largest share of a margin at the centre that is used up there. NaN without a solution."""
    relaxed: Sequence[Violation]

    def is_far(self, floors: np.ndarray) -> bool:
        return self.rows is not None and bool((self.losses < floors[self.rows]).all())


class OutageSieve:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.cleared: dict[Scenario, Sequence[Violation]] = {}
        """The outages that are far, with the limits that were relaxed for each."""
        self._findings: dict[Scenario, _Finding] = {}

    @property
    def omissions(self) -> list[str]:
        return [f"{counted(len(self.cleared), 'outage')} {SAMPLED}"] * bool(self.cleared)

    def rounds(self, scenarios: Sequence[Scenario], look: Look) -> Iterator[list[Scenario]]:
        """All that the stepper must take, those first that may cut most. The region may only shrink in between."""
        waiting = self._taken(scenarios)
        others = _without(scenarios, waiting)
        nominees = self._busiest(waiting, *look()) if waiting else []
        seen = None
        while nominees:
            yield nominees
            waiting, (start, cover) = _without(waiting, nominees), look()
            if seen is None or not np.array_equal(cover.places, seen.places):
                waiting, seen = self.sift(waiting, start, cover), cover
                nominees = self._worst(waiting)
            else:
                nominees = []
            if not nominees:
                nominees, others = others, []
        if left := _without(scenarios, _without(scenarios, [*waiting, *others])):
            yield left

    def sift(self, scenarios: Sequence[Scenario], start: Point, cover: Cover) -> list[Scenario]:
        """Those that are not far from a region."""
        taken = [one for one in scenarios if one in self._findings] or self._taken(scenarios)
        if not taken:
            return list(scenarios)
        case, base = _intact(self.study, start)
        if case is None:
            return list(scenarios)
        modes = cast(GridManifold, start.manifold).equations.modes
        start = Point.first(GridManifold(case.equations, case.limits).in_modes(modes), start.z)
        if (floors := cover.floors(start)) is None:
            return list(scenarios)
        # What was too much to keep, or had no solution, may do better in a smaller region.
        unknown = [one for one in taken if one not in self._findings or self._findings[one].rows is None]
        if len(unknown) >= FEWEST_OUTAGES and all(points := points_at(cover.samples, start)):
            anchors = [_Anchor(point.z, modes) for point in points if point]
            found = in_batches(_find, self.study, unknown, OUTAGES_PER_TASK, "outages", anchors, base, floors)
            self._findings |= zip(unknown, found, strict=True)
        for scenario in taken:
            if (finding := self._findings.get(scenario)) and finding.is_far(floors):
                self.cleared[scenario] = self._findings.pop(scenario).relaxed
        return _without(scenarios, list(self.cleared))

    def _taken(self, scenarios: Sequence[Scenario]) -> list[Scenario]:
        """The outages of one branch, if a batch can solve them and they are worth one."""
        study, grid = self.study, self.study.model.grid
        if len(scenarios) < FEWEST_OUTAGES or study.first or study.model.wiring or not Compensation.applies(grid):
            return []
        taken = [scenario for scenario in scenarios if _branch(study, scenario) is not None]
        return taken if len(taken) >= FEWEST_OUTAGES else []

    def _busiest(self, scenarios: Sequence[Scenario], start: Point, cover: Cover) -> list[Scenario]:
        """Those whose branches carry most of the move to each sample, to first order."""
        state, layout = start.state, start.state.layout
        moves = (cover.samples - start.place) @ start.lifts
        by_voltage = state.phasor * (moves[:, layout.vm] + 1j * state.vm * moves[:, layout.va])
        currents = self.study.model.grid.currents[np.array([_branch(self.study, one) for one in scenarios])]
        ranks = np.argsort(-np.abs(currents.dot(by_voltage)), axis=1, kind="stable")
        return [scenarios[number] for number in np.unique(ranks[:, :BUSIEST_PER_SAMPLE])]

    def _worst(self, scenarios: Sequence[Scenario]) -> list[Scenario]:
        """Those that break a limit most at some sample, and some that have no solution."""
        usages = {one: self._findings[one].usage for one in scenarios if one in self._findings}
        chosen = [one for one, usage in usages.items() if np.isnan(usage).any()][:MOST_UNSOLVED_NOMINEES]
        # Findings for an earlier region may have another number of samples.
        for count in {len(usage) for usage in usages.values()}:
            alike = [one for one, usage in usages.items() if len(usage) == count]
            shares = np.nan_to_num([usages[one] for one in alike])
            chosen += [alike[number] for number in shares.argmax(axis=0)[shares.max(axis=0) > 1]]
        return _without(scenarios, _without(scenarios, chosen))


def _without(scenarios: Sequence[Scenario], others: Sequence[Scenario]) -> list[Scenario]:
    dropped = set(others)
    return [scenario for scenario in scenarios if scenario not in dropped]


def _branch(study: Study, scenario: Scenario) -> int | None:
    """The branch, if the scenario only takes one out of service, and the axes move as before."""
    if len(scenario) != 1 or (outage := scenario.find(Outage)) is None:
        return None
    branches, grid = outage.branches(study.model), study.model.grid
    is_plain = len(branches) == 1 and grid.susceptance[branches[0]] and np.ptp(grid.ends[:, branches[0]])
    if is_plain and int(branches[0]) in study.nodes_behind:
        axes = study.as_given.changes
        is_plain = outage.axes_after(axes, study.model, study.dead_nodes(outage)) is axes
    return int(branches[0]) if is_plain else None


def _as_after_an_outage(study: Study) -> Case:
    """The intact grid, with the limits that hold in outages."""
    case = Case.of(study, study.first)
    return replace(case, limits=study.limits.after_an_outage().on(case.equations.grid, study.moves_vm))


def _intact(study: Study, near: Point) -> tuple[Case | None, _Anchor | None]:
    """That case, and its solution at the base case if limits follow from that. No case if that cannot be had."""
    case = _as_after_an_outage(study)
    is_relative = any(isinstance(limit, VoltageChange) for limit in case.limits)
    if not is_relative and study.options.existing_violations != "relax":
        return case, None
    if study.level is not None or (point := solve_at(case.unlimited, study.origin, near)) is None:
        return None, None
    modes = cast(GridManifold, point.manifold).equations.modes
    return case.from_base(point.state, study.options), _Anchor(point.z, modes)


def _find(
    study: Study, scenarios: Sequence[Scenario], anchors: Sequence[_Anchor], base: _Anchor | None, floors: np.ndarray
) -> list[_Finding]:
    with np.errstate(all="ignore"):
        flows = _OutageFlows(study, anchors, base)
        size = max(VOLTAGES_AT_ONCE // study.model.grid.size, FEWEST_AT_ONCE)
        blocks = (scenarios[first : first + size] for first in range(0, len(scenarios), size))
        return [finding for block in blocks for finding in flows.findings(block, floors)]


class _OutageFlows:
    """The intact grid's factors and margins at each sample. The last sample is the centre."""

    def __init__(self, study: Study, anchors: Sequence[_Anchor], base: _Anchor | None) -> None:
        self.study, self.case = study, _as_after_an_outage(study)
        self.base = None if base is None else self._compensation(base)
        self.samples = [self._compensation(anchor) for anchor in anchors]
        intact = self.case if self.base is None else self.case.from_base(self.base.anchor, study.options)
        self.intact = [_margins(intact.limits, sample, sample.anchor) for sample in self.samples]

    def _compensation(self, anchor: _Anchor) -> Compensation:
        manifold = self.case.unlimited.in_modes(anchor.modes)
        return Compensation(manifold, manifold.state(anchor.z))

    def findings(self, scenarios: Sequence[Scenario], floors: np.ndarray) -> Iterator[_Finding]:
        study, grid, limits = self.study, self.case.equations.grid, self.case.limits
        branches = np.array([_branch(study, scenario) for scenario in scenarios])
        is_dead = np.zeros((len(branches), grid.size), bool)
        for row, branch in enumerate(branches.tolist()):
            is_dead[row, study.nodes_behind.get(branch, [])] = True
        opens = ~np.take_along_axis(is_dead, grid.ends[:, branches].T, axis=1)
        applying = [_applies(limit, branches, is_dead) for limit in limits]
        relaxed: list[Sequence[Violation]] = [()] * len(branches)
        is_solved = np.ones(len(branches), bool)
        if self.base:
            state = self.base.solve(branches, opens, LAST_STEP_AT_BASE)[0]
            is_solved = ~np.isnan(state.vm[:, 0])
            limits = [limit.relative_to(state) if isinstance(limit, VoltageChange) else limit for limit in limits]
            if study.options.existing_violations == "relax":
                limits = [relaxed_at(limit, state, study.options) for limit in limits]
                relaxed = [
                    self._relaxed(one, state.z[k], [own[k] for own in applying]) for k, one in enumerate(scenarios)
                ]
        seams = [np.ones((len(branches), len(own)), bool) for own in self.samples[0].seams]
        is_void = ~np.hstack([np.zeros((len(branches), 0), bool), *applying, *seams])
        last_step = np.clip(LAST_STEP_SHARE * np.abs(floors).min(initial=np.inf), *LAST_STEPS)
        least, most, usage, room = np.inf, -np.inf, [], None
        for sample, intact in zip(self.samples[::-1], self.intact[::-1], strict=True):
            state, earlier = sample.solve(branches, opens, last_step)
            margins = _margins(limits, sample, state)
            margins -= np.abs(margins - _margins(limits, sample, earlier))
            margins[is_void] = 1.0
            room = np.fmax(margins, LEAST_ROOM) if room is None else room
            usage.append(1 - (margins / room).min(axis=1, initial=1.0) + 0 * state.vm[:, 0])
            margins -= intact
            least, most = np.minimum(least, margins), np.maximum(most, margins)
        usages = np.where(is_solved, usage, np.nan).T
        losses = np.where(is_void, -np.inf, ALLOWANCE * (most - least) - least + VIOLATED)
        for own, shares, widened in zip(losses, usages, relaxed, strict=True):
            rows = np.flatnonzero(~(own < floors))[: MOST_LOSSES_KEPT + 1]
            is_known = len(rows) <= MOST_LOSSES_KEPT and not np.isnan(shares).any()
            yield _Finding(rows if is_known else None, own[rows], shares, widened)

    def _relaxed(self, scenario: Scenario, z: np.ndarray, applying: Sequence[np.ndarray]) -> Sequence[Violation]:
        state, limits = self.case.equations.state(z), self.case.limits
        broken = [limit.only(own & (limit.margins(state) < 0)) for limit, own in zip(limits, applying, strict=True)]
        return replace(self.case, scenario=scenario, limits=broken).from_base(state, self.study.options).relaxed


def _applies(limit: Threshold, branches: np.ndarray, is_dead: np.ndarray) -> np.ndarray:
    """Outage by row: whether `Threshold.on` would keep it."""
    is_live = ~is_dead[:, limit.nodes]
    return is_live & (limit.branches != branches[:, None]) if isinstance(limit, MaxLoading) else is_live


def _margins(limits: Sequence[Threshold], sample: Compensation, state: State) -> np.ndarray:
    """In the order of the manifold's."""
    return np.concatenate([state.vm[..., :0], *(one.margins(state) for one in (*limits, *sample.seams))], axis=-1)
