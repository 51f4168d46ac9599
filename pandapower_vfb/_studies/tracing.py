"""``trace`` and ``trace_axes``."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.case import Case, first_case, named, opening_scenario
from pandapower_vfb._cases.failures import despite_symmetry, failures_explained
from pandapower_vfb._cases.intersection import Intersection
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.window import window_around
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._errors import InvalidArgument, NoFeasibleRegion
from pandapower_vfb._grid.limits import MinVoltage
from pandapower_vfb._grid.manifold import GridManifold, PowerFlows
from pandapower_vfb._region.region import Patch
from pandapower_vfb._region.search import find_patches, find_seeds, least_margin
from pandapower_vfb._region.sheets import Curve, other_curves
from pandapower_vfb._reporting.recording import record_of
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._security.plans import with_best_plans
from pandapower_vfb._security.regions import TRACED_SHARE, secure_region, with_upper_edge
from pandapower_vfb._security.screen import screen_of
from pandapower_vfb._solve.scatter import scattered_solutions

LOWEST_VM = 0.01  # p.u.; curves on other sheets end here, short of zero, where an angle has no meaning


def trace(net: Any, quantity: str | tuple[str, str], bus_a: int, bus_b: int, **options: Any) -> Boundary:
    """Trace the region in which two buses can vary without breaking a limit.

    Args:
        net: A pandapower net. It is not changed, and needs no results.
        quantity: ``"p_mw"``, ``"q_mvar"`` or ``"vm_pu"``; or a pair of them, one for each bus.
        bus_a: The label of the bus on the x axis. Its coordinate is its net demand in MW or Mvar, or its set-point.
        bus_b: The same for the y axis.
        **options: Those of `trace_axes`.

    Example:
        >>> import pandapower.networks as pn
        >>> boundary = trace(pn.case9(), "p_mw", 4, 8)
        >>> round(boundary.headroom(1, 0).distance)
        161
    """
    pair = quantity if isinstance(quantity, tuple | list) else (quantity, quantity)
    if len(pair) != 2:
        raise InvalidArgument(f"quantity must be one name or a pair of names, not {quantity!r}")
    return trace_axes(net, Axis.bus(bus_a, pair[0]), Axis.bus(bus_b, pair[1]), **options)


def trace_axes(net: Any, x: Axis, y: Axis, **options: Any) -> Boundary:
    """Trace the region in which two axes can vary without breaking a limit.

    Args:
        net: A pandapower net. It is not changed, and needs no results.
        x: What varies along the x axis.
        y: What varies along the y axis.

    Keyword Args:
        kind: ``"feasibility"``, or ``"solvability"`` for collapse alone.
        min_vm_pu, max_vm_pu: Numbers or Series by bus, in p.u. By default those of ``net.bus``, or else 0.9 and 1.1.
        max_loading_percent: A number, or None for no limit. By default the tables' columns, and 100 where there is
            none; ``"net"`` checks only the branches that have such a value.
        min_ptdf: A share, such as 0.05. A branch that carries less of each axis's MW is not monitored.
        existing_violations: ``"enforce"``, or ``"relax"`` to widen each limit that the base case breaks.
        relax_by_pu, relax_by_percent: How much worse ``"relax"`` lets a broken voltage or loading get.
        max_vm_change_pu: The most that the axes may move any voltage from its value at the base case.
        bounds: ``((xmin, xmax), (ymin, ymax))``; a side may be None.
        tolerance: The most that the polyline may be off, as a share of the extent. 1e-3 by default.
        sheets: ``"operating"``, or ``"all"`` to add inner folds and low-voltage solutions.
        nminus1_cases: Outages such as ``{"line": {"index": [1, 2]}}``, ``"all"``, or a list of `Outage`.
        restoration: By default ``"close"``: after an outage, open switches bring back what it cuts off.
            ``"transfer"`` may also close one more switch and open another, and ``"none"`` moves no switch.
        profiles: ``{(element, column): DataFrame}``, time step by row; ``"net"`` for the data sources of the net's
            controllers; or a SimBench grid's ``"year"`` or ``"study-cases"``.
            The region then holds at every step, and the coordinates are moves from each step's own values.
        controllers: By default ``"acting"``: they regulate at every point, with their dead bands reserved.
            ``"frozen"`` lets them act at the base case alone, and ``"off"`` ignores them.
        sign: ``"load"``, or ``"generation"`` to count a bus's injection as positive.
        n_jobs: Workers for outages, time steps and slices, as in joblib.
        progress: Whether to show a bar. By default, for long work on a terminal or in a notebook.
        mode: ``"pf"`` or ``"pf_3ph"``. By default the second if the phases' powers differ, or an axis names a phase.
        max_unbalance_percent: On three phases; 2 by default, and None for no limit.
        enforce_q_lims: True by default.
        enforce_p_lims: By default, a gen or sgen that an axis moves drops out at its ``min_p_mw`` or ``max_p_mw``.
            False lifts that. True also cuts every other set-point to its limits, as in ``runpp``.
        distributed_slack, ...: As for ``runpp``.

    Raises:
        InvalidArgument, InvalidNetwork: The message names the argument, or the table and row.
        NoFeasibleRegion: No point was found that keeps every limit.
        TraceFailed: A curve could not be completed, or did not pass its audit.

    Example:
        >>> import pandapower.networks as pn
        >>> boundary = trace_axes(pn.case9(), Axis.group("load"), Axis.bus(4, "q_mvar"))
        >>> boundary.base
        (315.0, 30.0)
    """
    started = time.perf_counter()
    study = Study.of(net, {"x": x, "y": y}, parse_options(options), "searched")
    return with_best_plans(study, lambda own: trace_study(own, started, Hint())[0], lambda found: found.region.area)


@dataclass(frozen=True)
class Hint:
    """What a neighbouring slice has found: its first solution, and places inside its region."""

    start: Point | None = None
    places: Sequence[np.ndarray] = ()
    is_thorough: bool = False
    """Whether to look for other parts even if the base case is inside one."""


def trace_study(study: Study, started: float, hint: Hint) -> tuple[Boundary, Hint]:
    return despite_symmetry(study, lambda study: _trace(study, started, hint))


def _trace(study: Study, started: float, hint: Hint) -> tuple[Boundary, Hint]:
    with failures_explained(study), screen_of(study) as screen:
        case, start = first_case(study, hint.start, opening_scenario(study))
        intersection, joined = with_upper_edge(Intersection(study, [case], *window_around(study, start)), start)
        tolerance = study.options.tolerance * (TRACED_SHARE if study.has_scenarios else 1.0)
        # Layers behind a branch point would belong to the imperfection, and not to the grid.
        by_rays = study.is_perturbed
        patches = find_patches(joined, tolerance, hint.places, hint.is_thorough, by_rays)
        others = _other_sheets(intersection, start, patches) if study.options.sheets == "all" else []
        if not (patches or others):
            manifold = cast(PowerFlows, joined.manifold)
            points = map(Point.first, manifold.blocks, manifold.split(joined.z))
            raise no_region(
                study, *min(zip(intersection.cases, points, strict=True), key=lambda own: least_margin(own[1]))
            )
        listing = None
        if screen:
            intersection, patches, listing = secure_region(intersection, start, patches, screen)
        boundary = Boundary(record_of(intersection, patches, started, others, listing))
    return boundary, Hint(start, [patch.seed.place for patch in patches], hint.is_thorough)


def probe_study(study: Study, hint: Hint) -> Hint:
    """What `trace_study` would hint at, without tracing where that is not needed to know that there is a region."""
    if study.has_scenarios:
        return trace_study(study, 0.0, hint)[1]
    with failures_explained(study):
        case, start = first_case(study, hint.start)
        seed = next(
            find_seeds(Intersection(study, [case], *window_around(study, start)).joined([start]), hint.places), None
        )
    if seed is None:
        raise no_region(study, case, start)
    return Hint(start, [seed.place], hint.is_thorough)


def _other_sheets(intersection: Intersection, start: Point, patches: Sequence[Patch]) -> list[Curve]:
    case, nodes = intersection.cases[0], np.arange(intersection.layout.nodes)
    floor = MinVoltage(nodes, nodes, nodes, np.full(len(nodes), LOWEST_VM))
    manifold = GridManifold(case.equations, [*case.limits, intersection.window, floor])
    ends = np.arange(len(manifold.seams)) >= sum(map(len, case.limits))
    first = Point.first(manifold, start.z)
    scales = Scales(first, intersection.study.options.tolerance)
    corners = [corner for patch in patches for corner in np.reshape(patch.polygon.bounds, (2, 2))]
    for corner in corners or first.place + 0.1 * scales.whitening.T:
        scales.include(corner)
    loops = [loop for patch in patches for loop in patch.loops]
    return other_curves([first, *scattered_solutions(manifold, first)], loops, ends, scales)


def no_region(study: Study, case: Case, start: Point) -> NoFeasibleRegion:
    violations = case.violations(start.state)
    where = "In the base case" if not start.place.any() else "The base case has no solution. Nearby"
    sentences = ["No point was found that keeps every limit."]
    if violations:
        limits = [violation.label.limit for violation in violations]
        sentences += [f"{where}, {named(violations)}.", advice.on_broken(study, limits, not start.place.any())]
    if start.place.any():
        sentences += [advice.on_no_solution(study)]
    others = ["wider bounds"] * bool(np.isfinite(study.options.bounds).any())
    others += ["kind='solvability'"] * bool(violations)
    return NoFeasibleRegion(" ".join([*sentences, f"Or try {' or '.join([*others, 'other axes'])}."]))
