"""The first limit along one axis, at each time step."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._adapter.nminus1_cases import OutageLabel
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.steps import LEAST_SHARE
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._reporting.capacities import context_for, farthest_of
from pandapower_vfb._results.series import BoundarySeries
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.firm import STEPS_PER_TASK
from pandapower_vfb._security.plans import ChosenPlans, shorten_by_best_plans, with_choices, without_choices
from pandapower_vfb._security.ratings import shorten_by_ratings
from pandapower_vfb._security.rays import shorten_by_own
from pandapower_vfb._security.reach import Reach
from pandapower_vfb._security.starts import StraightRays
from pandapower_vfb._security.step_flows import StepFlows
from pandapower_vfb._studies.curves import study_along

LARGEST_IDLE_MW = 1e4  # of a plant that gives Q alone. Far beyond that, its `LEAST_SHARE` of P would meet a limit


def boundary_series(net: Any, axis: Axis, direction: int = 1, *, profiles: Any, **options: Any) -> BoundarySeries:
    """The first limit along one axis at each time step, such as the schedule of a flexible connection.

    Args:
        net: A pandapower net. It is left as it is.
        axis: What moves. Its coordinate counts from each step's own value, and a plant's is its rated MW.
        direction: 1 towards larger coordinates, -1 towards smaller ones.
        profiles: ``{(element, column): DataFrame}``, time step by row; ``"net"`` for the data sources of the net's
            controllers; or a SimBench grid's ``"year"`` or ``"study-cases"``.
        **options: Those of `boundary_point`.

    Example:
        >>> import pandapower.networks as pn
        >>> import pandas as pd
        >>> net = pn.create_cigre_network_mv()
        >>> day = {("load", "scaling"): pd.DataFrame({row: [0.3, 0.8, 0.6] for row in net.load.index})}
        >>> series = boundary_series(net, Axis.plant(5), profiles=day)
        >>> series.table["value"].round(2).tolist()
        [5.72, 6.15, 5.98]
        >>> round(series.curtailment(6.0), 3)
        0.017
    """
    if profiles is None:
        raise InvalidArgument("boundary_series needs profiles. For the net as it is, use boundary_point.")
    options = {**options, "profiles": profiles}
    study = study_along(net, axis, direction, options, refused=["sheets"], dead_bands="unlisted")
    return series_of(study, direction)[0]


def series_of(study: Study, direction: int) -> tuple[BoundarySeries, Reach]:
    """The result, and for each of its rows the scenario that binds."""
    assert study.steps is not None
    count, findings = len(study.steps), Findings(study)
    reach = Reach.up_to(farthest := farthest_of(study, direction), count)
    is_idle = np.abs(study.steps.factors[:, 0]) == LEAST_SHARE
    reach.distances[is_idle] = min(farthest, LARGEST_IDLE_MW)
    parts = np.array_split(np.arange(count), -(-count // STEPS_PER_TASK))
    items = [(positions, reach[positions]) for positions in parts]
    results = in_batches(_solve, study, items, 1, "blocks of time steps", direction)
    for positions, (found, own, _) in zip(parts, results, strict=True):
        reach.shorten(positions, found)
        findings.include(own)
    reach.distances[is_idle & (reach.distances == LARGEST_IDLE_MW)] = farthest
    plans = {label: np.concatenate([own[label].numbers for *_, own in results]) for label in results[0][2]}
    labels, steps = reach.labels(study).drop(columns="time_step"), study.steps.labels
    labels.insert(0, "value", direction * reach.distances + 0.0)
    context = context_for(study, reach, findings, steps[reach.is_kept], plans=plans)
    index = steps.rename("time_step") if steps.nlevels == 1 else steps
    return BoundarySeries(labels.set_axis(index), *reach.kept(study), context, int(direction)), reach


def _solve(
    study: Study, items: Sequence[tuple[np.ndarray, Reach]], direction: int
) -> list[tuple[Reach, Findings, dict[OutageLabel, ChosenPlans]]]:
    ((positions, reach),), findings = items, Findings(study)

    def shorten(scenario: Scenario, rows: np.ndarray, found: Reach, own: Findings) -> None:
        flows = StepFlows(study, scenario, positions[rows])
        if plant := study.coordinates[0].plant:
            shorten_by_ratings(study, scenario, plant, np.full(len(rows), plant.bus), found)
        shorten_by_own(flows, positions[rows], found, StraightRays.along(study, scenario, direction), own)

    with np.errstate(all="ignore"):
        for scenario in (study.first, *without_choices(study)):
            shorten(scenario, np.arange(len(positions)), reach, findings)
        choices = shorten_by_best_plans(study, chain(*with_choices(study)), reach, shorten)
    for choice in choices.values():
        for number, own in choice.findings.items():
            findings.include(own.at(positions[choice.numbers == number]))
    return [(reach, findings, choices)]
