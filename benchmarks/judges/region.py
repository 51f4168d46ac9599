"""Holds a traced region against the judges, at the tolerance that it promises.

The true region is what paths from the base case reach within the limits, without crossing a fold. A result must pass:

1. No walk gets further outside it than the tolerance, except through the window's sides or an unexplored edge.
2. Where a walk is blocked further inside than the tolerance, another path reaches the place behind the obstacle.
3. Every sample of every edge is within the tolerance of the true curve, and of that limit's curve which it names.
4. runpp agrees on both sides of an edge.

The walks go to a lattice inside, to the margins' minima, along the inner side of the outline, and across each sample.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from judges.grid import Label, Limits
from judges.guide import Guide
from judges.holes import seek_holes
from judges.horns import crawl
from judges.layers import Explorer
from judges.outline import Outline
from judges.survey import PRECISION, Survey
from judges.verdicts import Evidence, JudgeFailed, Wrong
from judges.walk import Judge

FLOOR = 0.2  # p.u.; where a result that says so has cut layers that no straight move from the base case reaches
LATTICE = 40  # places inside each part of the region
# Samples from one start of a walk along the outline to the next. On small grids, many walks at once are cheap.
SHORT_STRIDE, LONG_STRIDE, MOST_NODES_AT_SHORT_STRIDE = 5, 25, 30
MOST_NODES_TO_EXPLORE = 15  # on larger grids, further layers are sought only to clear a doubt
EXPLORED = (100, 200, 400, 800, 1600)  # solutions, in each further search for layers
ACROSS = 1.02  # tolerances; a walk across an edge starts and ends just beyond where the curve may be
OTHER_DEPTHS = np.array([1, -1, 0.3, -0.3, 0.02])  # of the usual one, for a sample that is in doubt


def check_region(judge: Judge, limits: Limits, boundary: Any, call: Callable[[], Any] = lambda: None) -> Evidence:
    """Raises Wrong at the first contradiction, and JudgeFailed if the judge cannot decide.

    ``call`` traces the boundary again, should the judge need hints.
    """
    outline = Outline(boundary)
    if "layers cut at the floor" in getattr(boundary, "stats", {}).get("fallbacks", {}):
        plain, judge = judge, copy(judge)
        judge.floor = FLOOR
        _check_floor_is_hidden(plain, limits, outline)
    return _RegionCheck(judge, limits, outline, call).run()


def _check_floor_is_hidden(judge: Judge, limits: Limits, outline: Outline) -> None:
    if (limits.margins_at(judge.base.voltage) >= 0).all():
        targets = outline.samples.place * outline.extent
        ends = judge.walk_all(judge.base[None][np.zeros(len(targets), int)], targets, limits, 1e-4).state
        if (lowest := np.abs(ends.voltage).min(axis=1)).min() < FLOOR - 0.01:
            raise Wrong(f"a straight move to {outline.text(outline.samples.place[lowest.argmin()])} meets the floor")


class _RegionCheck:
    def __init__(self, judge: Judge, limits: Limits, outline: Outline, call: Callable[[], Any]) -> None:
        self.judge, self.limits, self.outline, self.call = judge, limits, outline, call
        self.samples, self.tolerance = outline.samples, outline.tolerance
        self.survey, self.hits_checked, self.searches = Survey(judge, limits, outline), 0, 0
        place, normal, edge = self.samples.place, self.samples.normal, self.samples.edge
        # Where the region is thin, the walks start from its middle.
        self.depth = outline.width(place, -normal, 2 * ACROSS * self.tolerance) / 2
        self.inner = place - self.depth[:, None] * normal
        # Right through a corner of two switches, a walk would go on to solutions that touch the sheet only there.
        self.outer = place + ACROSS * self.tolerance * normal + 1e-8 * normal[:, ::-1] * (1, -1)
        self.is_open = outline.is_open[edge] | outline.is_open[edge[self.samples.previous]] & self.samples.is_vertex
        own = {label: judge.own_labels(label) for label in set(outline.labels)}
        self.named = [own[outline.labels[row]] for row in edge]
        self.error = np.full(len(place), np.inf)
        """For each sample, the distance within which the true curve is proved to be."""
        self.is_named_right = self.is_open | self.samples.is_vertex

    def run(self) -> Evidence:
        survey, lattice = self.survey, self.outline.lattice(LATTICE)
        survey.start(lattice)
        # A few long walks, so that the others are short.
        inside = np.concatenate([survey.reach(lattice[::8]), survey.reach(np.delete(lattice, np.s_[::8], axis=0))])
        rows = self._walk_along()
        seek_holes(survey, inside[inside >= 0])
        self._check_inside()

        everyone = np.arange(len(rows))
        self._walk_across(everyone, rows)
        if self.judge.grid.size <= MOST_NODES_TO_EXPLORE and self._has_inner_fold():
            self.explorer.run(EXPLORED[1])
        for sample in everyone:
            if self._is_in_doubt(sample):
                self._look_closer(sample)
        self._check_inside()
        error = float(self.error[~self.is_open].max(initial=0))
        return Evidence(len(rows), survey.walks, self._ask_runpp(rows), error, self.outline.complete)

    def _walk_along(self) -> np.ndarray:
        """Walk from each sample's inner place to the next. Gives their rows of the survey's states, or -1."""
        survey, previous = self.survey, self.samples.previous
        stride = SHORT_STRIDE if self.judge.grid.size <= MOST_NODES_AT_SHORT_STRIDE else LONG_STRIDE
        rows, turn = np.full(len(previous), -1), np.arange(len(previous)) % stride
        rows[turn == 0] = survey.reach(self.inner[turn == 0])
        for step in [*range(1, stride), 0]:
            going = np.flatnonzero((turn == step) & (rows[previous] >= 0))
            arrivals = survey.walk(rows[previous[going]], self.inner[going])[0]
            rows[going] = np.where(arrivals >= 0, arrivals, rows[going])
        rows[rows < 0] = survey.reach(self.inner[rows < 0])
        return rows

    def _check_inside(self) -> None:
        """Behind a fold, or on a second layer of the sheet, a walk is blocked where the region goes on."""
        survey, outline = self.survey, self.outline
        hits = np.arange(self.hits_checked, len(survey.hits))
        headings = survey.headings[hits] / np.hypot(*survey.headings[hits].T)[:, None]
        behind = survey.hits[hits] + 10 * PRECISION * self.tolerance * headings
        depths = outline.depth(behind)
        deep = np.flatnonzero(depths > self.tolerance * (1 + 10 * PRECISION))
        # Most are simply reached from the far side.
        for rank, further in ((0, 5), (0, 50), (1, 0), (3, 0)):
            if len(deep):
                near = survey.nearest(behind[deep] + further * self.tolerance * headings[deep], rank + 1)
                deep = deep[survey.walk(near[:, -1], behind[deep])[0] < 0]
        self.hits_checked = len(survey.hits)
        while len(deep):
            row = deep[depths[deep].argmax()]
            tries = (survey.reach_by_all_means(behind[row, None]) for _ in self._efforts(behind[row]))
            if (reached := next(filter(len, tries), None)) is None:
                raise Wrong(
                    f"{outline.text(behind[row])} is {depths[row]:.2e} of the extent inside the region, "
                    f"but beyond {_text(survey.hit_labels[hits[row]][0])}"
                )
            near = deep[np.hypot(*(behind[deep] - behind[row]).T) < 0.2]
            deep = np.setdiff1d(deep, [row, *near[survey.walk(reached[:1].repeat(len(near)), behind[near])[0] >= 0]])

    def _efforts(self, place: np.ndarray) -> Iterator[None]:
        """Yields at once, and again after each further search for the layers of the sheet over a place."""
        yield
        if not any(labels[0][0].endswith("collapse") for labels in self.survey.hit_labels):
            return
        self.guide.lead_to(place)
        yield
        nearby = Explorer(self.survey, place)
        for number, count in enumerate(EXPLORED):
            if number == self.searches:
                self.searches += 1
                if number % 2:
                    self.explorer.run(count)
                else:
                    self.guide.go_round(0.25 / (1 + number) ** 2)
                    if number:
                        self.guide.spread()
                self.guide.lead_to(place)
                yield
            nearby.run(count)
            yield

    @cached_property
    def guide(self) -> Guide:
        return Guide(self.survey, self.call)

    @cached_property
    def explorer(self) -> Explorer:
        return Explorer(self.survey)

    def _has_inner_fold(self) -> bool:
        return self.outline.on_slit.any() or (self.outline.depth(self.survey.hits) > 2 * self.tolerance).any()

    def _walk_across(self, samples: np.ndarray, rows: np.ndarray, outwards: bool = True) -> None:
        """Walk over some samples from rows of the survey's states, and note what is then proved of every sample."""
        survey, going = self.survey, (rows >= 0) & ~self.is_open[samples]
        samples, rows = samples[going], rows[going]
        targets = self.outer[samples] if outwards else 2 * self.samples.place[samples] - self.outer[samples]
        survey.walk(rows, targets)
        self._weigh_hits()
        # Another limit came first. The named one ties with it if it, too, is met within the tolerance.
        doubtful = ~self.is_named_right[samples]
        if doubtful.any():
            samples = samples[doubtful]
            watched = [[label in self.named[sample] for label in self.limits.labels] for sample in samples]
            stops = survey.try_walks(rows[doubtful], targets[doubtful], watched=np.array(watched, bool))
            offsets = np.hypot(*(stops.state.point / self.outline.extent - self.samples.place[samples]).T)
            for sample, binds, offset in zip(samples, stops.binds, offsets, strict=True):
                is_named = any(stops.labels[k] in self.named[sample] for k in np.flatnonzero(binds))
                self.is_named_right[sample] |= is_named and offset <= self.tolerance

    def _weigh_hits(self) -> None:
        survey, place = self.survey, self.samples.place
        hits, doubtful = KDTree(survey.hits, balanced_tree=False), np.flatnonzero(~self.is_named_right)
        self.error = hits.query(place)[0]
        for sample, near in zip(doubtful, hits.query_ball_point(place[doubtful], self.tolerance), strict=True):
            labels = (label for hit in near for label in survey.hit_labels[hit])
            self.is_named_right[sample] = any(label in self.named[sample] for label in labels)
        # An open edge claims no more than that the region comes up to it.
        to_states = KDTree(survey.places, balanced_tree=False).query(place[self.is_open])[0] / ACROSS * (1 - 1e-6)
        self.error[self.is_open] = np.minimum(self.error[self.is_open], to_states)

    def _is_in_doubt(self, sample: int) -> bool:
        return self.error[sample] > self.tolerance or not self.is_named_right[sample]

    def _other_starts(self, sample: int) -> Iterator[np.ndarray]:
        """Rows of states near a sample, by ever more costly means."""
        survey, place, normal = self.survey, self.samples.place[sample], self.samples.normal[sample]
        yield survey.nearest(place[None], 4)[0]
        if self.depth[sample] < self.tolerance or self.samples.is_vertex[sample]:
            yield crawl(survey, np.hypot(*(survey.places - place).T).argmin(keepdims=True), sample)
        starts = place - OTHER_DEPTHS[:, None] * self.depth[sample] * normal
        for _ in self._efforts(place):
            yield np.zeros(0, int)  # the search may have met the curve by itself
            yield from (survey.reach_by_all_means(start[None]) for start in starts)

    def _look_closer(self, sample: int) -> None:
        """Try a sample from both sides and on every layer of the sheet, and raise if it stays in doubt."""
        survey, outline, place = self.survey, self.outline, self.samples.place[sample]
        stalled = survey.stalled
        for rows in self._other_starts(sample):
            for outwards in (True, False):
                self._walk_across(np.full(len(rows), sample), rows, outwards)
                if not self._is_in_doubt(sample):
                    return
        edge = f"{outline.text(place)}, on an edge labelled {_text(outline.labels[self.samples.edge[sample]])},"
        if survey.stalled > stalled:
            raise JudgeFailed(f"{edge} is in doubt, and {survey.stalled - stalled} walks to it stalled")
        if self.error[sample] > self.tolerance:
            raise Wrong(f"{edge} is not on the true curve, which was met {self.error[sample]:.2e} of the extent away")
        hit = np.hypot(*(survey.hits - place).T).argmin()
        raise Wrong(f"{edge} has the wrong label: what binds there is {_text(survey.hit_labels[hit][0])}")

    def _ask_runpp(self, rows: np.ndarray) -> int:
        """On both sides of one edge. Beyond collapse it is not asked, since it may find another sheet there."""
        outline, samples = self.outline, self.samples
        is_limit = np.array([not outline.labels[edge][0].endswith("collapse") for edge in samples.edge]) & ~self.is_open
        is_far = is_limit & (outline.depth(self.outer) < -self.tolerance)
        lengths = np.hypot(*(outline.ends - outline.starts).T)[samples.edge]
        sample = np.lexsort([lengths, ~samples.is_vertex, is_far, rows >= 0])[-1]
        if rows[sample] < 0:
            return 0
        verdicts = 0
        for place, expected in [(self.inner[sample], True), (self.outer[sample], False)][: 1 + is_far[sample]]:
            feasible = self.judge.runpp_feasible(place * outline.extent, self.limits, self.survey.states[rows[sample]])
            if feasible not in (None, expected):
                found = "feasible, outside" if feasible else "infeasible, inside"
                raise Wrong(f"runpp finds {outline.text(place)} {found} the region")
            verdicts += feasible is not None
        return verdicts


def _text(label: Label) -> str:
    return label[0] if label[1] is None else "{} at {} {}".format(*label)
