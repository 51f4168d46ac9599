"""The flexible rating: the largest plant that loses at most a share of its energy to each time step's limit.

A step's limit matters only if it lies below that rating. So a sample of the steps gives a guess, and all steps are then
followed only as far as a little beyond it. A site whose rating turns out to be larger is done again.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.options import Options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.plans import shorten_by_best_plans, with_choices, without_choices
from pandapower_vfb._security.ratings import shorten_by_ratings
from pandapower_vfb._security.rays import shorten_pairs
from pandapower_vfb._security.reach import Reach
from pandapower_vfb._security.step_flows import StepFlows, scattered
from pandapower_vfb._studies.sites import Sites

SAMPLED_STEPS = 256
BEYOND = 1.1  # times the guess
PAIRS_PER_TASK = 1 << 17
PAIRS_AT_ONCE = 1 << 23


def checked_curtailment(percent: Any, options: Options) -> float | None:
    if percent is None:
        return None
    if not (is_number(percent) and 0 <= percent < 100):
        raise InvalidArgument(f"max_curtailment_percent must be from 0 to below 100, such as 3; not {percent!r}")
    if options.profiles is None:
        raise InvalidArgument(
            "max_curtailment_percent needs the option profiles, over whose steps the energy is summed"
        )
    return float(percent)


def flexible_ratings(
    bare: Study, study: Study, sites: Sites, share: float, firm: np.ndarray, farthest: float
) -> np.ndarray:
    """Each site's flexible rating in MW. ``firm`` ratings lose nothing; ``study`` has an axis for all sites."""
    assert study.steps is not None
    outputs = np.abs(study.steps.factors[:, 0])
    positions, ratings = np.flatnonzero(outputs), firm.copy()
    highest, size = _allowed_by_short_circuits(study, sites, farthest), max(PAIRS_AT_ONCE // len(positions), 1)

    def largest(rows: np.ndarray, steps: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return rating_that_loses(share, _limits(bare, sites[rows], steps, ends), outputs[steps])

    for first in range(0, len(sites) * bool(share), size):
        rows = np.arange(first, min(first + size, len(sites)))
        ends = highest[rows]
        if len(positions) > 2 * SAMPLED_STEPS:
            sample = scattered(SAMPLED_STEPS, len(positions))
            guesses = np.maximum(largest(rows, positions[sample], ends), firm[rows])
            ends = np.where(guesses > 0, np.minimum(BEYOND * guesses, ends), ends)
        while len(rows):
            ratings[rows] = largest(rows, positions, ends)
            rows = rows[(ratings[rows] > ends) & (ends < highest[rows])]
            ends = np.minimum(BEYOND**2 * ratings[rows], highest[rows])
    return np.maximum(np.minimum(ratings, highest), firm)


def rating_that_loses(share: float, limits: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The rating at each site that loses this share of its energy.

    ``limits`` are the largest ratings as (sites, steps), and ``outputs`` the output at each step.

    A rating R loses ``output * (R - limit)`` at each step whose limit is below it. With the same steps below it, that
    is linear in R.
    """
    order = np.argsort(limits, axis=1)
    limits, weights = np.take_along_axis(limits, order, 1), outputs[order]
    excess, allowed = np.cumsum(weights, axis=1) - share * outputs.sum(), np.cumsum(weights * limits, axis=1)
    return np.divide(allowed, excess, out=np.full(limits.shape, np.inf), where=excess > 0).min(axis=1)


def _allowed_by_short_circuits(study: Study, sites: Sites, farthest: float) -> np.ndarray:
    """The largest rating that the short-circuit limits allow at each site. Cutting the output does not mend these."""
    reach, every = Reach.up_to(farthest, len(sites)), np.arange(len(sites))

    def shorten(scenario: Scenario, rows: np.ndarray, found: Reach, _: Findings | None) -> None:
        shorten_by_ratings(study, scenario, sites.plant, sites.buses[rows], found)

    if study.short_circuits and len(sites):
        for scenario in (study.first, *without_choices(study)):
            shorten(scenario, every, reach, None)
        shorten_by_best_plans(study, chain(*with_choices(study)), reach, shorten)
    return reach.distances


def _limits(bare: Study, sites: Sites, positions: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Site by step: the largest rating, or the site's end."""
    limits, tasks = np.empty((len(sites), len(positions))), []
    for first in range(0, len(sites), sites.per_task):
        rows = np.arange(first, min(first + sites.per_task, len(sites)))
        parts = np.array_split(np.arange(len(positions)), -(-len(rows) * len(positions) // PAIRS_PER_TASK))
        tasks += [(rows, columns) for columns in parts]
    items = [(sites[rows], positions[columns], ends[rows]) for rows, columns in tasks]
    for (rows, columns), found in zip(tasks, in_batches(_solve, bare, items, 1, "blocks of time steps"), strict=True):
        limits[np.ix_(rows, columns)] = found
    return limits


def _solve(bare: Study, items: Sequence[tuple[Sites, np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """One task's largest ratings, as (sites, steps). As in a series, each step takes its own switching plans."""
    ((sites, positions, ends),) = items
    study, reach = sites.study_of_task(bare), Reach.up_to(np.inf, len(sites) * len(positions))
    ways, columns = np.divmod(every := np.arange(len(reach)), len(positions))
    reach.distances[:], reach.is_kept[:] = ends[ways], False

    def shorten(scenario: Scenario, rows: np.ndarray, found: Reach, _: Findings | None) -> None:
        flows, offer = StepFlows(study, scenario, positions), sites.ways(bare, study, scenario)
        shorten_pairs(flows, positions[columns[rows]], ways[rows], found, offer)

    with np.errstate(all="ignore"):
        for scenario in (study.first, *without_choices(study)):
            shorten(scenario, every, reach, None)
        shorten_by_best_plans(study, chain(*with_choices(study)), reach, shorten)
    return [reach.distances.reshape(len(sites), len(positions))]
