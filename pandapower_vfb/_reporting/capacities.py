"""The options and the context that hosting capacities and series share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.nminus1_cases import OutageLabel
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.context import context_of
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.labels import causes_of
from pandapower_vfb._results.record import Context, PlansByRow
from pandapower_vfb._results.tabular import ALREADY_BROKEN
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.listing import listing_of
from pandapower_vfb._security.reach import Reach, objects
from pandapower_vfb._security.step_flows import NO_STEP


def farthest_of(study: Study, direction: int) -> float:
    """How far the option ``bounds`` lets a ray go."""
    behind, ahead = direction * study.options.bounds[0, :: int(direction)]
    if behind > 0 or ahead <= 0:
        raise InvalidArgument("bounds must include 0, from where the search starts, and leave room beyond it")
    return np.inf if np.isnan(ahead) else float(ahead)


def capacity_table(study: Study, reach: Reach) -> pd.DataFrame:
    """Each ray's length as ``p_mw``, and what stops it."""
    labels = reach.labels(study)
    labels.insert(0, "p_mw", reach.distances)
    if study.steps is not None:
        steps = objects(study.steps.labels[reach.positions].tolist())
        labels["time_step"] = pd.Series(np.where(reach.positions == NO_STEP, None, steps), dtype=object)  # type: ignore[call-overload]
    return labels


def refuse_nothing(study: Study, context: Context, labels: pd.DataFrame) -> None:
    """Refuse a table of nothing but zeros, unless ``existing_violations`` has asked for it."""
    broken, has_room = labels[labels["note"] == ALREADY_BROKEN], (labels.filter(like="p_mw") > 0).any(axis=None)
    if len(broken) and study.options.existing_violations is None and not has_room:
        raise advice.nothing_fits(study, context, causes_of(broken[:1])[0], broken["limit_value"].iloc[0])


def context_for(
    study: Study,
    reach: Reach,
    findings: Findings,
    time_steps: Iterable[Any],
    buses: Iterable[int] = (),
    plans: Mapping[OutageLabel, np.ndarray] = {},
) -> Context:
    """The `Context` of a map or a series. Its file keeps the values of the ``time_steps`` and the ``buses``' names.

    ``plans`` has, for each outage with a choice, the number of the plan of each row of the reach, or -1.
    """
    study, by_row = _with_shown_plans(study, reach, plans)
    stops = dict.fromkeys(reach.stops.tolist())
    listing = listing_of(study, [stop.scenario for stop in stops], findings)
    elements = [*(stop.label[1:] for stop in stops), *(("bus", bus) for bus in buses)]
    tables = listing.relaxed, listing.outages
    context = context_of(study, elements, *tables, listing.omissions, time_steps, listing.broken_steps)
    return replace(context, plans_by_row=by_row)


def _with_shown_plans(
    study: Study, reach: Reach, plans: Mapping[OutageLabel, np.ndarray]
) -> tuple[Study, list[PlansByRow]]:
    """The study with the one plan that the table of outages shows for each, and the plans by row.

    That is the commonest among the rows that the outage limits, or else among all.
    """
    if not plans:
        return study, []
    codes, stops = pd.factorize(reach.stops)
    limiting = np.array([study.outage_number(stop.scenario) for stop in stops])[codes]
    outages, by_row = list(study.outages or ()), []
    for place, outage in enumerate(outages):
        if (numbers := plans.get(outage.label)) is not None:
            own = numbers[limiting == place + 1]
            own = own if len(own) else numbers[numbers >= 0]
            outages[place] = outage.preferring(outage.plans[shown := int(np.bincount(own, minlength=1).argmax())])
            used, choices = np.unique(np.where(numbers < 0, shown, numbers), return_inverse=True)
            by_row += [PlansByRow(outage.label, [outage.plans[one] for one in used], choices)] * (len(used) > 1)
    return study.with_outages(outages), by_row
