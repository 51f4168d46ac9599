"""`envelopes`: export and import limits for many customers, which hold whatever the others do."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.outages import Outage
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.context import context_of
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.envelopes import CAPS, Envelopes
from pandapower_vfb._results.record import LABEL_COLUMNS, OUTAGE_COLUMNS, Stats, table
from pandapower_vfb._results.verification import spread
from pandapower_vfb._security.listing import outage_fates, relaxed_table
from pandapower_vfb._studies.envelopes.corners import MOST_ENUMERATED
from pandapower_vfb._studies.envelopes.customers import connected, read_caps, read_customers
from pandapower_vfb._studies.envelopes.fairness import RULES
from pandapower_vfb._studies.envelopes.schedule import Outcome, Task, outcomes_of

REFUSED = ("kind", "bounds", "sheets", "sign", "min_ptdf")
FINEST = 1e-5
STEPS_IN_A_BATCH = 48
SHOWN_STEPS = 12
MOST_RELAXED = 10_000
MOST_ROWS = 20_000_000
SEARCHED = (
    f"With more than {MOST_ENUMERATED} customers, each limit's worst corner is found by a search on the full "
    "equations. It is not proven to be the worst."
)


def envelopes(
    net: Any,
    customers: Any,
    *,
    fairness: str = "equal",
    max_export_mw: Any = None,
    max_import_mw: Any = None,
    **options: Any,
) -> Envelopes:
    """How much each customer may export and import, whatever the others do within their own envelopes.

    A customer's power comes on top of all that the net has at its bus. Loading is checked by default: against the
    tables' columns, and 100% where there is none.

    Args:
        net: A pandapower net. It is not changed.
        customers: Bus labels, or `Axis.plant`\\ s for a phase, a power factor, a Q model or a name.
        fairness: ``"equal"`` makes the smallest limit as large as it can be, then the next, and so on.
            ``"proportional"`` takes the largest sum of logarithms, and ``"total"`` the largest sum.
        max_export_mw: What the connections allow, in MW: a number, a sequence in the order of the customers, or a
            Series by bus. NaN means no cap.
        max_import_mw: The same for import.
        **options: Those of `trace_axes`. With ``profiles``, each time step gets envelopes of its own.

    Example:
        >>> import pandapower.networks as pn
        >>> net = pn.create_kerber_landnetz_freileitung_1()
        >>> found = envelopes(net, [5, 10, 14], max_import_mw=0.005)
        >>> found.table[["export_mw", "import_mw"]].round(3).loc[14].tolist()
        [0.092, 0.005]
    """
    started, axes = time.perf_counter(), read_customers(customers)
    if not (isinstance(fairness, str) and fairness in RULES):
        raise InvalidArgument(f"fairness must be {' or '.join(map(repr, RULES))}, not {fairness!r}")
    buses = np.array([axis.unbuilt.bus for axis in axes])
    caps = [read_caps(name, value, buses) for name, value in zip(CAPS, (max_export_mw, max_import_mw), strict=True)]
    parsed = parse_options(options, refused=REFUSED)
    if parsed.tolerance < FINEST:
        raise InvalidArgument(f"tolerance must be at least {FINEST:g} for envelopes")
    study, coordinates, parameters = connected(net, Study.of(net, {}, parsed, plants=axes), axes)
    positions: list[int | None] = [None] if study.steps is None else list(range(len(study.steps)))
    if len(positions) * len(axes) > MOST_ROWS:
        raise InvalidArgument(f"Time steps times customers is more than the {MOST_ROWS:,} that are supported")
    task = Task(parameters, np.concatenate(caps), fairness, set(spread(positions, SHOWN_STEPS)))
    if len(positions) <= STEPS_IN_A_BATCH:
        outcomes = outcomes_of(study, positions, task)
    else:
        outcomes = in_batches(outcomes_of, study, positions, STEPS_IN_A_BATCH, "time steps", task)
    return _result(study, coordinates, fairness, outcomes, started)


def _result(
    study: Study, coordinates: tuple[Coordinate, ...], fairness: str, outcomes: Sequence[Outcome], started: float
) -> Envelopes:
    model, steps = study.model, study.steps.labels if study.steps else None
    columns = [*LABEL_COLUMNS, *OUTAGE_COLUMNS * (study.outages is not None), *model.phase_columns]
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
    binding = {Scenario([Outage(*cause.outage)]): "binding" for cause, _ in numbers if cause.outage}
    own = replace(study, coordinates=coordinates)
    context = context_of(
        study,
        [*(cause[1:3] for cause, _ in numbers), *(("bus", one.plant.bus) for one in coordinates if one.plant)],
        relaxed_table(relaxed[:MOST_RELAXED], [*study.scenario_columns, *model.phase_columns]),
        outage_fates(own, binding, "not binding"),
        list(_omissions(len(coordinates), outcomes, len(relaxed))),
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


def _omissions(count: int, outcomes: Sequence[Outcome], relaxed: int) -> Iterator[str]:
    if len(outcomes) == 1 and outcomes[0].is_broken:
        yield "There is no safe envelope, since a limit is broken without the customers. All limits are zero."
    elif any(one.is_broken for one in outcomes):
        yield "At the time steps that break a limit without the customers, all envelopes are zero."
    if unsettled := sum(not one.is_settled for one in outcomes):
        where = f" at {unsettled:,} of the time steps" * (len(outcomes) > 1)
        yield f"The sharing did not settle{where}. The envelopes are safe, but some could be larger."
    if relaxed > MOST_RELAXED:
        yield f"Only the first {MOST_RELAXED:,} of {relaxed:,} relaxed limits are listed."
    if count > MOST_ENUMERATED:
        yield SEARCHED
