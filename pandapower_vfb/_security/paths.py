"""Rays that bend: plants are added one after another, and each grows to its size before the next one comes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_vfb._cases.case import Case
from pandapower_vfb._cases.intersection import Intersection
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.window import window_around
from pandapower_vfb._continuation.rays import cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._errors import InvalidArgument, NoFeasibleRegion
from pandapower_vfb._grid.directions import Direction
from pandapower_vfb._kernel.batch import ONWARD
from pandapower_vfb._kernel.events import NO_MARGIN
from pandapower_vfb._security.first_limit import Met
from pandapower_vfb._security.starts import Starts, Walked, walked
from pandapower_vfb._security.step_flows import StepBlock, StepFlows
from pandapower_vfb._solve.batch import Ends
from pandapower_vfb._solve.powerflow import solve_at
from pandapower_vfb._solve.thresholds import Thresholds

FIRST_PLANTS, MORE_PLANTS, MOST_PLANTS = 128, 5, 16_000
LEGS_AT_ONCE = 1 << 17
LEAST_LEG = 1e-12  # of the total


class Legs(NamedTuple):
    """The legs of many paths, as arrays of (paths, legs). Each leg is one plant."""

    plants: np.ndarray
    """The number of each leg's plant among the candidates."""
    sizes: np.ndarray
    """Each plant's rating in MW; 0 beyond the path's end."""

    @property
    def befores(self) -> np.ndarray:
        """For each leg, the total MW of the earlier legs of its path."""
        return np.cumsum(self.sizes, axis=1) - self.sizes

    def up_to(self, totals: np.ndarray) -> Legs:
        left = totals[:, None] - (befores := self.befores)
        return Legs(self.plants, np.where(left > LEAST_LEG * befores, np.minimum(self.sizes, left), 0.0))

    def ratings(self, candidates: int) -> sparse.csr_array:
        """The MW that each path builds of each candidate, as (paths, candidates)."""
        paths, legs = np.nonzero(self.sizes)
        return sparse.csr_array(
            (self.sizes[paths, legs], (paths, self.plants[paths, legs])), (len(self.sizes), candidates)
        )


@dataclass(frozen=True, eq=False)
class Lottery:
    """Draws plants at random. Those of each draw follow from the seed and the draw's number alone."""

    seed: int
    tickets: np.ndarray
    """Numbers of candidates, which are all equally likely."""
    sizes_mw: np.ndarray

    def legs(self, draws: np.ndarray, count: int) -> Legs:
        """The first ``count`` plants of each of these draws."""
        distinct, which = np.unique(draws, return_inverse=True)
        luck = np.array([np.random.default_rng([self.seed, draw]).random((count, 2)) for draw in distinct.tolist()])
        picks = (luck[which] * [len(self.tickets), len(self.sizes_mw)]).astype(int)
        return Legs(self.tickets[picks[..., 0]], self.sizes_mw[picks[..., 1]])

    def up_to(self, draws: np.ndarray, totals: np.ndarray) -> Legs:
        """The plants of each draw up to its total in MW. The last one is cut short."""
        count = int(totals.max() / self.sizes_mw.mean()) + 1
        while ((legs := self.legs(draws, count)).sizes.sum(axis=1) < totals).any():
            count += count // 2 + 1
        return legs.up_to(totals)


@dataclass(frozen=True, eq=False)
class Paths:
    """A `RaySet` whose ways are draws. The distance along one is the total of its plants' ratings."""

    lottery: Lottery
    draws: np.ndarray
    values: sparse.csr_array
    """A row of `Direction.values` for one MW of each candidate."""
    outputs: np.ndarray
    """Step by candidate, as shares of the ratings."""
    study: Callable[[int], Study]
    """The study that has one candidate as its axis."""

    def in_flows(self, flows: StepFlows) -> Paths:
        return self

    def amounts(self, block: StepBlock, owners: np.ndarray, ways: np.ndarray, lengths: np.ndarray) -> sparse.csr_array:
        ratings = self.lottery.up_to(self.draws[ways], lengths).ratings(self.values.shape[0])
        return sparse.csr_array(ratings.multiply(self.outputs[block.positions[owners]]))

    def follow(
        self, starts: Starts, owners: np.ndarray, ways: np.ndarray, farthest: np.ndarray, is_kept: np.ndarray
    ) -> Ends:
        distances, bindings = farthest.copy(), np.full(len(ways), NO_MARGIN)
        z, kept_rows = np.full((is_kept.sum(), starts.solutions.state.z.shape[1]), np.nan), np.cumsum(is_kept) - 1
        # A path without a known end gets more and more plants, until a limit is met.
        waiting, count = np.arange(len(ways)), FIRST_PLANTS
        while len(waiting):
            if count > MOST_PLANTS:
                raise InvalidArgument(
                    f"A draw meets no limit within {MOST_PLANTS:,} plants. Give larger sizes_mw, or end it with bounds."
                )
            is_open = np.zeros(len(ways), bool)
            for some in np.array_split(waiting, -(-len(waiting) * count // LEGS_AT_ONCE)):
                whole = self.lottery.legs(self.draws[ways[some]], count)
                legs = whole.up_to(farthest[some])
                last, ends = self._along(starts, owners[some], legs, is_kept[some])
                is_open[some] = (last < 0) & (whole.sizes.sum(axis=1) < farthest[some])
                distances[some] = np.where(
                    last < 0, farthest[some], legs.befores[np.arange(len(some)), last] + ends.distances
                )
                bindings[some], z[kept_rows[some[is_kept[some]]]] = ends.bindings, ends.state.z
            waiting, count = np.flatnonzero(is_open), count * MORE_PLANTS
        return Ends(distances, bindings, starts.case.equations.state(z))

    def _along(self, starts: Starts, owners: np.ndarray, legs: Legs, is_kept: np.ndarray) -> tuple[np.ndarray, Ends]:
        """The leg on which each path is stopped, or -1; and how that leg ends."""
        paths, numbers = np.nonzero(legs.sizes)
        plants = legs.plants[paths, numbers]
        shares = self.outputs[starts.positions[owners[paths]], plants]
        rays = np.where(numbers == 0, owners[paths], ONWARD), self.values, plants, shares[:, None]
        ends = starts.solutions.follow(starts.limits, *rays, legs.sizes[paths, numbers], is_kept[paths])
        stopped = np.flatnonzero((ends.bindings != NO_MARGIN) | np.isnan(ends.distances))
        own, firsts = np.unique(paths[stopped], return_index=True)
        last, rays_of = np.full(len(owners), -1), np.searchsorted(paths, np.arange(len(owners)))
        last[own], rays_of[own] = numbers[stopped[firsts]], stopped[firsts]
        z = ends.state.z[(np.cumsum(is_kept[paths]) - 1)[rays_of[is_kept]]]
        return last, Ends(ends.distances[rays_of], ends.bindings[rays_of], starts.case.equations.state(z))

    def walk(self, starts: Starts, owner: int, way: int, farthest: float) -> Walked:
        """Follow one path by the walker, from the leg on which the batch has given up."""
        owners = np.array([owner])
        legs = self.lottery.legs(self.draws[[way]], MOST_PLANTS).up_to(np.array([farthest]))
        (first,), _ = self._along(starts, owners, legs, np.zeros(1, bool))
        (plants,), (sizes,), outputs = *legs, self.outputs[starts.positions[owner]]
        for leg in range(first, np.count_nonzero(sizes) if first >= 0 else 0):
            if outputs[plants[leg]]:
                earlier = np.bincount(plants[:leg], sizes[:leg], len(outputs)) * outputs @ self.values
                study = self.study(plants[leg]).with_options(bounds=np.array([[0.0, sizes[leg]]]))
                found = walked(study, partial(_first_limit, starts, owner, earlier), 1, sizes[:leg].sum())
                if found.met is None or found.met.label.limit != "bounds":
                    return found
        return Walked(np.inf)


def _first_limit(starts: Starts, owner: int, earlier: np.ndarray, study: Study) -> Met:
    """The first limit along one plant, with the limits that hold without any.

    ``earlier`` is what those before it add.
    """
    case = Case.of(study, starts.block.scenario_of(owner))
    own = starts.block.only(np.arange(len(starts.positions)) == owner)
    equations = case.equations.shifted(Direction.from_values(earlier, study.model.grid.size))
    case = replace(case, equations=equations, limits=Thresholds(own.limits).at_first().limits)
    if (start := solve_at(case.unlimited, study.origin)) is None:
        raise NoFeasibleRegion("No solution was found from which the next plant could grow.")
    intersection = Intersection(study, [case], *window_around(study, start))
    start = intersection.joined([start])
    ray = cast(start, np.ones(1), Scales(start, study.options.tolerance))
    assert ray.boundary is not None
    return Met(intersection, start, 1, ray.end, ray.boundary.condition)
