"""Writes the envelopes of all time steps down in the user's labels."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.context import context_of
from pandapower_vfb._cases.study import Study
from pandapower_vfb._optimize.envelopes.corners import MOST_ENUMERATED
from pandapower_vfb._optimize.envelopes.schedule import StepOutcome
from pandapower_vfb._results.envelopes import Envelopes
from pandapower_vfb._results.record import LABEL_COLUMNS, Stats, table
from pandapower_vfb._security.listing import outage_fates, relaxed_table

MOST_RELAXED = 10_000


def envelopes_of(
    study: Study, coordinates: tuple[Coordinate, ...], fairness: str, outcomes: Sequence[StepOutcome], started: float
) -> Envelopes:
    model, steps = study.model, study.steps.labels if study.steps else None
    columns = [*LABEL_COLUMNS, *study.outage_columns, *["queue_shares"] * bool(study.queue), *model.phase_columns]
    with_step = columns + ["time_step"] * (steps is not None)
    numbers: dict[Any, int] = {}
    limiting = np.array([[numbers.setdefault(reason, len(numbers)) for reason in one.reasons] for one in outcomes])
    corners = [corner for one in outcomes for corner in one.corners]
    relaxed = [violation for one in outcomes for violation in one.relaxed]
    broken = None
    if steps is not None:
        labelled = zip(steps.tolist(), outcomes, strict=True)
        rows = [one.reasons[0][0]._replace(time_step=step).cells(with_step) for step, one in labelled if one.is_broken]
        broken = table(rows, with_step)
    failed = {cause.outage.label for cause, _ in numbers if cause.outage}
    binding = {Scenario([outage]): "binding" for outage in study.outages or () if outage.label in failed}
    own = replace(study, coordinates=coordinates)
    context = context_of(
        study,
        [*(cause[1:3] for cause, _ in numbers), *(("bus", one.plant.bus) for one in coordinates if one.plant)],
        relaxed_table(relaxed[:MOST_RELAXED], [*study.scenario_columns, *model.phase_columns]),
        outage_fates(own, binding, "not binding"),
        list(_omissions(outcomes, len(relaxed))),
        [corner.cause.time_step for corner in corners],
        broken,
    )
    if steps is None and outcomes[0].is_broken and study.options.existing_violations is None:
        raise advice.nothing_fits(study, context, *outcomes[0].reasons[0])
    return Envelopes(
        fairness,
        np.array([one.sizes for one in outcomes]),
        limiting,
        table([(*cause.cells(columns), value) for cause, value in numbers], [*columns, "limit_value"]),
        steps,
        table([(*one.cause.cells(with_step), one.limit_value) for one in corners], [*with_step, "limit_value"]),
        np.array([corner.p_mw for corner in corners]),
        np.array([corner.vm_pu for corner in corners]),
        pd.DataFrame([one.controls for one in corners], columns=model.controls.cells)
        if model.controls.readouts
        else None,
        Stats(**vars(study.work), seconds=time.perf_counter() - started),
        replace(context, coordinates=coordinates),
    )


def _omissions(outcomes: Sequence[StepOutcome], relaxed: int) -> Iterator[str]:
    if len(outcomes) == 1 and outcomes[0].is_broken:
        yield "There is no safe envelope, since a limit is broken without the customers. All limits are zero."
    elif any(one.is_broken for one in outcomes):
        yield "At the time steps that break a limit without the customers, all envelopes are zero."
    if unsettled := sum(not one.is_settled for one in outcomes):
        where = f" at {unsettled:,} of the time steps" * (len(outcomes) > 1)
        yield f"The sharing did not settle{where}. The envelopes are safe, but some could be larger."
    if relaxed > MOST_RELAXED:
        yield f"Only the first {MOST_RELAXED:,} of {relaxed:,} relaxed limits are listed."
    if searched := sum(one.is_searched for one in outcomes):
        where = f" at {searched:,} of the time steps" * (len(outcomes) > 1)
        yield (
            f"With more than {MOST_ENUMERATED} customers, not every corner is solved. The worst corners of some limits "
            f"could not be proven{where}, and were found by a search on the full equations."
        )
