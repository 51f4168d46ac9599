"""`flexibility_area`: the P and Q that a grid can draw with all its controllable units."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._optimize.flexibility.dispatching import Dispatcher
from pandapower_vfb._optimize.flexibility.polygon import Polygon, no_area
from pandapower_vfb._optimize.flexibility.request import problem_of, request_of
from pandapower_vfb._reporting.areas import area_of
from pandapower_vfb._results.flexibility import Dispatch, FlexibilityArea, Request

SAME_BASE = 1e-6  # of the extent


def flexibility_area(net: Any, at: Any = None, *, time_step: Any = None, **options: Any) -> FlexibilityArea:
    """The P and Q that a grid can draw at its interface, within the limits of its units and its own.

    The units are the rows of ``sgen``, ``gen``, ``storage`` and ``load`` that are ``controllable`` to ``runopp``.
    Each keeps its ``min_p_mw``, ``max_p_mw``, ``min_q_mvar`` and ``max_q_mvar``, and its ``sn_mva`` if it has one.
    An sgen whose output has a profile gives at most that.

    Args:
        net: A pandapower net. It is left as it is.
        at: ``("ext_grid", rows)``, or ``("trafo", rows)`` for their high-voltage side. By default, all ext_grids.
        time_step: The step of ``profiles`` to study, if these have more than one.
        **options: Those of `trace_axes`. Loading is checked by default: against the tables' columns, or else 100%.

    Returns:
        A `Boundary` in MW and Mvar, in the sign of ``res_ext_grid``, with a ``dispatch`` for each of its points.

    Example:
        >>> import pandapower as pp
        >>> import pandapower.networks as pn
        >>> net = pn.create_cigre_network_mv()
        >>> ranges = {"min_p_mw": 0, "max_p_mw": 6, "min_q_mvar": -2, "max_q_mvar": 2}
        >>> _ = pp.create_sgen(net, 7, 0, controllable=True, **ranges)
        >>> area = flexibility_area(net)
        >>> area.contains(42, 16), area.dispatch(42, 16)["p_mw"].round(1).tolist()
        (True, [2.9])
    """
    started = time.perf_counter()
    request, notes = request_of(net, at, time_step, options)
    with np.errstate(all="ignore"):
        problem = problem_of(net, request)
        vertices = (polygon := Polygon(problem, problem.study.options.tolerance)).trace()
    if not polygon.has_area:
        raise no_area()
    return area_of(net, request, problem, vertices, notes, started)


def _dispatcher_on(net: Any, request: Request) -> Any:
    """For an area from a file."""
    problem = problem_of(net, request)

    def dispatch(area: FlexibilityArea, target: np.ndarray) -> Dispatch:
        units, stored = problem.variables.units, area._offer.units
        is_same = list(zip(units.elements, units.indices, strict=True)) == list(map(tuple, stored.to_numpy()))
        if not (is_same and (np.abs(problem.base.drawn - area.base) <= SAME_BASE * area._outline.extent).all()):
            raise InvalidArgument("net has other units or another base case than the net that the area is of")
        return Dispatcher(problem)(area, target)

    return dispatch


FlexibilityArea._dispatcher_on = _dispatcher_on
