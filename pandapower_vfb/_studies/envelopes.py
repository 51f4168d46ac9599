"""`envelopes`: export and import limits for many customers, which hold whatever the others do."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._optimize.envelopes.customers import connected, read_caps, read_customers
from pandapower_vfb._optimize.envelopes.fairness import RULES, merit
from pandapower_vfb._optimize.envelopes.schedule import ScheduleTask, outcomes_of
from pandapower_vfb._reporting.envelopes import envelopes_of
from pandapower_vfb._results.envelopes import CAPS, Envelopes
from pandapower_vfb._results.verification import spread
from pandapower_vfb._security.plans import with_best_plans
from pandapower_vfb._security.step_flows import positions_of

REFUSED = ("kind", "bounds", "sheets", "sign", "min_ptdf")
FINEST = 1e-5
STEPS_IN_A_BATCH = 48
SHOWN_STEPS = 12
MOST_ROWS = 20_000_000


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
    positions = positions_of(study).tolist()
    if len(positions) * len(axes) > MOST_ROWS:
        raise InvalidArgument(f"Time steps times customers is more than the {MOST_ROWS:,} that are supported")
    task = ScheduleTask(parameters, np.concatenate(caps), fairness, set(spread(positions, SHOWN_STEPS)))

    def envelopes_in(study: Study) -> Envelopes:
        if len(positions) <= STEPS_IN_A_BATCH:
            outcomes = outcomes_of(study, positions, task)
        else:
            outcomes = in_batches(outcomes_of, study, positions, STEPS_IN_A_BATCH, "time steps", task)
        return envelopes_of(study, coordinates, fairness, outcomes, started)

    return with_best_plans(study, envelopes_in, lambda found: merit(fairness, found._sizes))
