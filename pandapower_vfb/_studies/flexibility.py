"""`flexibility_area`: the P and Q that a grid can draw with all its controllable units."""

from __future__ import annotations

import time
from typing import Any

from pandapower_vfb._optimize.flexibility.call import Call
from pandapower_vfb._reporting.areas import find_area
from pandapower_vfb._results.flexibility import FlexibilityArea

REFUSED = ("kind", "bounds", "sheets", "sign", "n_jobs", "min_ptdf")


def flexibility_area(net: Any, at: Any = None, *, time_step: Any = None, **options: Any) -> FlexibilityArea:
    """The P and Q that a grid can draw at its interface, within the limits of its units and its own.

    The units are the rows of ``sgen``, ``gen``, ``storage`` and ``load`` that are ``controllable`` to ``runopp``.
    Each keeps its ``min_p_mw``, ``max_p_mw``, ``min_q_mvar`` and ``max_q_mvar``, and its ``sn_mva`` if it has one.
    A reactive capability curve takes the place of the range of Q.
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
    started, call = time.perf_counter(), Call(net, at, options, REFUSED)
    return find_area(net, *call.request(call.position(time_step)), started)
