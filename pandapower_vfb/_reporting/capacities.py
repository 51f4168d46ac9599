"""The options and the context that hosting capacities and series share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pandapower_vfb._cases.context import context_of
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.record import Context
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.listing import listing_of
from pandapower_vfb._security.reach import Reach

STEPS_PER_TASK = 4096


def farthest_of(study: Study, direction: int) -> float:
    """How far the option ``bounds`` lets a ray go."""
    behind, ahead = direction * study.options.bounds[0, :: int(direction)]
    if behind > 0 or ahead <= 0:
        raise InvalidArgument("bounds must include 0, from where the search starts, and leave room beyond it")
    return np.inf if np.isnan(ahead) else float(ahead)


def context_for(
    study: Study,
    reach: Reach,
    findings: Findings,
    time_steps: Iterable[Any],
    buses: Iterable[int] = (),
) -> Context:
    """The file keeps the values of the ``time_steps``, and the names of the ``buses``."""
    stops = dict.fromkeys(reach.stops.tolist())
    listing = listing_of(study, [stop.scenario for stop in stops], findings)
    elements = [*(stop.label[1:] for stop in stops), *(("bus", bus) for bus in buses)]
    tables = listing.relaxed, listing.outages
    return context_of(study, elements, *tables, listing.omissions, time_steps, listing.broken_steps)
