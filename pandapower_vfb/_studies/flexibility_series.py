"""`flexibility_series`: a flexibility area at each time step."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._cases.workers import each_in_order
from pandapower_vfb._errors import InvalidArgument, NoFeasibleRegion, VfbError
from pandapower_vfb._optimize.flexibility.call import Call, own_copy
from pandapower_vfb._optimize.flexibility.dispatching import DispatcherOn
from pandapower_vfb._optimize.flexibility.polygon import NoArea
from pandapower_vfb._reporting.areas import find_area
from pandapower_vfb._results.flexibility import FlexibilityArea, Request
from pandapower_vfb._results.flexibility_series import LINE, NUMBER_COLUMNS, FlexibilitySeries
from pandapower_vfb._results.record import Stats

REFUSED = ("kind", "bounds", "sheets", "sign", "min_ptdf")
MOST_STEPS = 1000


def flexibility_series(net: Any, at: Any = None, *, time_steps: Any = None, **options: Any) -> FlexibilitySeries:
    """The `flexibility_area` at each time step of ``profiles``, and its ranges of P and Q over time.

    A step at which no dispatch keeps the limits has no area, and the table says why. Any other error names its step.

    Args:
        net: A pandapower net. It is left as it is.
        at: ``("ext_grid", rows)``, or ``("trafo", rows)`` for their high-voltage side. By default, all ext_grids.
        time_steps: Up to 1,000 steps: a list, or a slice from the first to the last. By default, all.
        **options: Those of `flexibility_area`, of which ``profiles`` is required; and ``n_jobs``.

    Returns:
        The areas, and a ``table`` in MW and Mvar, in the sign of ``res_ext_grid``.

    Example:
        >>> import pandapower as pp
        >>> import pandapower.networks as pn
        >>> import pandas as pd
        >>> net = pn.create_cigre_network_mv()
        >>> ranges = {"min_p_mw": 0, "max_p_mw": 2, "min_q_mvar": -1, "max_q_mvar": 1}
        >>> _ = pp.create_sgen(net, 13, 0, controllable=True, **ranges)
        >>> sun = {("sgen", "p_mw"): pd.DataFrame({0: [0.5, 2.0]})}
        >>> table = flexibility_series(net, profiles=sun, max_loading_percent=120, tolerance=0.01).table
        >>> (table["max_p_mw"] - table["min_p_mw"]).round(1).tolist()
        [0.5, 2.0]
    """
    started, call = time.perf_counter(), Call(net, at, options, REFUSED)
    if call.profiles is None:
        raise InvalidArgument("flexibility_series needs the option profiles. For one snapshot, call flexibility_area.")
    if len(positions := call.positions(time_steps)) > MOST_STEPS:
        raise InvalidArgument(
            f"{len(positions):,} time steps are more than the {MOST_STEPS:,} that a flexibility series may have. "
            "Choose some with time_steps, such as slice('2016-06-01 00:00', '2016-06-01 23:45')."
        )
    steps, kept = call.profiles.steps[positions], own_copy(net)
    tasks = ((own_copy(kept), step, *call.request(position)) for step, position in zip(steps, positions, strict=True))
    found = each_in_order(_at_step, tasks, len(steps), "time steps", call.parsed)
    areas = [one if isinstance(one, FlexibilityArea) else None for one in found]
    if not any(areas):
        raise NoFeasibleRegion(f"No time step has an area. At time step {steps[0]}: {found[0]}")
    for area in filter(None, areas):
        area._dispatcher = DispatcherOn(kept, area._offer.request)
    table = pd.DataFrame(
        map(_numbers, found), steps.set_names("time_step") if steps.nlevels < 2 else steps, NUMBER_COLUMNS
    )
    notes = [
        None if area else LINE if isinstance(one, NoArea) else str(one) for area, one in zip(areas, found, strict=True)
    ]
    table["complete"] = [area.complete if area else note == LINE for area, note in zip(areas, notes, strict=True)]
    table["note"] = pd.Series(notes, table.index, object)
    stats = pd.DataFrame([area.stats for area in areas if area]).drop(columns="seconds").sum().to_dict()
    return FlexibilitySeries(table, areas, Stats(**stats, seconds=time.perf_counter() - started))


def _at_step(net: Any, step: Any, request: Request, notes: Sequence[str]) -> FlexibilityArea | NoFeasibleRegion:
    try:
        area = find_area(net, request, notes, time.perf_counter())
    except NoFeasibleRegion as error:
        return error.with_traceback(None)
    except VfbError as error:
        error.args = (f"At time step {step}: {error}",)
        raise
    area._dispatcher = None  # it would keep a model for each step
    return area


def _numbers(found: FlexibilityArea | NoFeasibleRegion) -> list[float]:
    """A step's row of `NUMBER_COLUMNS`: its ranges of P and Q and its base case, or NaN without a dispatch."""
    if isinstance(found, FlexibilityArea):
        places, base = found._outline.xy, found.base
    elif isinstance(found, NoArea):
        places, base = found.ends, found.base
    else:
        return [np.nan] * len(NUMBER_COLUMNS)
    return [*np.column_stack([places.min(axis=0), places.max(axis=0)]).ravel(), *base]
