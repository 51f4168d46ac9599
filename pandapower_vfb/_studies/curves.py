"""Results along a single axis: the first boundary, and the curve through the nose."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Axis, PlantAxis
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._cases.failures import despite_symmetry, failures_explained
from pandapower_vfb._cases.intersection import Intersection
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.window import axis_end
from pandapower_vfb._continuation.conditions import Margin
from pandapower_vfb._continuation.edge import FRACTIONS, SAMPLES, Edge, Vertex
from pandapower_vfb._continuation.nose import through_nose
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.limits import Label, Threshold
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._region.refine import split_until
from pandapower_vfb._reporting.recording import stats_of
from pandapower_vfb._results.curves import BoundaryPoint, NoseCurve
from pandapower_vfb._results.labels import Cause, describe
from pandapower_vfb._results.record import LABEL_COLUMNS, table
from pandapower_vfb._security.first_limit import Met, first_limit, set_out
from pandapower_vfb._security.listing import Listing, listing_of
from pandapower_vfb._security.plans import with_plans_along

LOWEST_VM = 0.1  # p.u.; the lower branch ends here, short of zero, where an angle has no meaning
UNMOVED_VM = 1e-6  # p.u.
MOST_LIMIT_EVENTS = 100
EVENTS_CUT_OFF = f"Only the first {MOST_LIMIT_EVENTS} limits that are broken are listed as events."
NEAREST_NOSE = (
    "The queue is built as brings the nose nearest (see .queue_shares). Built otherwise, it can meet a limit sooner: "
    "boundary_point finds that."
)
NO_BASE_SOLUTION = "The base case has no solution. The search went towards it from a place on the axis that has one."


def boundary_point(net: Any, axis: Axis, direction: int = 1, **options: Any) -> BoundaryPoint:
    """The first limit or collapse that is met from the base case along one axis.

    Args:
        direction: 1 towards larger coordinates, -1 towards smaller ones.
        **options: Those of `trace_axes`, with ``bounds`` as ``(min, max)``. With ``nminus1_cases`` or ``profiles``,
            the point is the nearest in any outage and at any time step, and names them.

    Example:
        >>> from pandapower_vfb.networks import three_bus
        >>> point = boundary_point(three_bus(), Axis.bus(3, "q_mvar"))
        >>> round(point.value, 6), point.limit
        (18.0, 'min_vm_pu')
    """
    study = study_along(net, axis, direction, options, refused=("sheets",), dead_bands="searched")
    return despite_symmetry(with_plans_along(study, direction), lambda study: _first_met(study, direction))


def _first_met(study: Study, direction: int) -> BoundaryPoint:
    with failures_explained(study):
        return _boundary_point(*first_limit(study, direction))


def pv_curve(net: Any, axis: Axis, direction: int = 1, bus: int | None = None, **options: Any) -> NoseCurve:
    """Follow the voltages from the base case along an axis, through the nose and down the lower branch.

    Args:
        direction: 1 towards larger coordinates, -1 towards smaller ones.
        bus: The bus whose voltage is in ``points`` and the plot. By default, the one that changes most up to the nose.
        **options: Those of `boundary_point`, without outages or profiles. Limits are marked as events, and do not end
            the curve. It does end where the axis has no generator left. With a ``queue``, it is the curve whose nose
            comes first.

    Example:
        >>> import pandapower.networks as pn
        >>> pv_curve(pn.case9(), Axis.group("load")).nose.limit
        'collapse'
    """
    started = time.perf_counter()
    study = study_along(
        net, axis, direction, options, refused=("nminus1_cases", "profiles", "sheets"), dead_bands="middle"
    )
    if study.holds_taps:
        raise InvalidArgument(
            "max_vm_change_pu is measured with taps and shunts held, and on this curve they move. "
            "Use boundary_point, or pass controllers='frozen'."
        )
    return despite_symmetry(study, lambda study: _nose_curve(study, direction, bus, started))


def _nose_curve(study: Study, direction: int, bus: int | None, started: float) -> NoseCurve:
    with failures_explained(study):
        scenario = first_limit(study.only("collapse"), direction)[0].scenario if study.queue else None
        (intersection, start, direction), model = set_out(study, direction, scenario), study.model
    if bus is not None and (not isinstance(bus, Real) or bus not in model.buses or model.nodes_of([bus])[0] < 0):
        raise InvalidArgument(f"bus must be the label of a supplied bus, not {bus!r}")
    behind, ahead = direction * (intersection.bounds[0, :: int(direction)] - start.place[0])
    if not behind <= 0 < ahead:
        what = "a place with a solution, such as" if start.place[0] else "the base case,"
        raise InvalidArgument(f"bounds must include {what} {study.base[0] + start.place[0]:g}")
    last = axis_end(start, direction, ahead)
    if last is not None and last.distance <= 0:
        words = describe(Cause(*last.label), {}, last.limit_value)
        raise InvalidArgument(f"The curve would end where it starts, at {words}. Pass enforce_p_lims=False.")
    with failures_explained(study):
        reach = start.place + direction * last.distance if last else intersection.bounds[:, int(direction > 0)]
        upper, nose, lower, end = through_nose(start, reach, lambda state: state.vm.min() < LOWEST_VM)
        tip = upper[-1].end if upper else lower[0].start
        shown = _most_moved(intersection, bus, start.z, tip.z, lower[-1].end.z if lower else tip.z)
        bus, node = int(model.index_buses[shown]), model.index_nodes[shown]
        column, phase = intersection.layout.vm.start + node, model.phase_at(node)
        smooth = _smoothed(upper + lower, column, study.options.tolerance)
        edges, crossings, limit_values, phases = _with_crossings(smooth, model)
    nodes = [*(edge.start for edge in edges), edges[-1].end]
    last_upper = next((row + 1 for row, edge in enumerate(edges) if edge.end is tip), 0)
    vm, va = (
        pd.DataFrame(part, columns=model.index) for part in intersection.voltages(np.array([n.z for n in nodes]), 0)
    )
    x = study.base[0] + np.array([node.place[0] for node in nodes])
    found = [*crossings, *_switches(intersection, nodes)]
    if last is not None and end == "bounds":
        found.append((len(nodes) - 1, last.label))
        end, limit_values[last.label] = last.label.limit, last.limit_value
    listing = listing_of(study, (), intersection.cases[0].relaxed)
    top = _boundary_point(Met(intersection, start, direction, tip, nose), listing) if nose else None
    found += [(last_upper, Label(top.limit, top.element, top.element_index))] if top else []
    phases |= {found[-1][1]: top.phase} if top else {}
    found.sort(key=lambda event: event[0])
    events = [
        (row, x[row], vm.iat[row, shown], *label, *[phases.get(label)] * len(model.phase_columns))
        for row, label in found
    ]
    omissions = [NO_BASE_SOLUTION] * bool(start.place[0]) + [EVENTS_CUT_OFF] * (len(crossings) == MOST_LIMIT_EVENTS)
    omissions += [NEAREST_NOSE] * bool(study.queue)
    points = pd.DataFrame(
        {"x": x, "vm_pu": vm.iloc[:, shown], "branch": np.where(np.arange(len(x)) <= last_upper, "upper", "lower")}
    )
    labels = study.coordinates[0].label, f"Voltage at bus {bus}{'' if phase is None else f', phase {phase}'} [p.u.]"
    events_table = table(events, ["point", "x", "vm_pu", *LABEL_COLUMNS, *model.phase_columns])
    return NoseCurve(
        bus,
        study.coordinates[0].base,
        labels,
        points,
        events_table,
        top,
        end,
        vm,
        va,
        stats_of(intersection, len(x), started),
        np.array([limit_values.get(label, np.nan) for _, label in found]),
        listing.context(study, [Label("", "bus", bus), *(label for _, label in found)], omissions=omissions),
        phase=phase,
        controls=intersection.controls([node.z for node in nodes], [0] * len(nodes)),
        queue_shares=intersection.cases[0].scenario.labels().get("queue_shares"),
    )


def qv_curve(net: Any, bus: int, **options: Any) -> NoseCurve:
    """A bus's voltage as its reactive demand rises. The nose's distance from the base is its reserve in Mvar.

    Example:
        >>> from pandapower_vfb.networks import three_bus
        >>> round(qv_curve(three_bus(), 3).nose.value, 6)
        50.0
    """
    options = {"direction": -1 if options.get("sign") == "generation" else 1, **options}
    return pv_curve(net, Axis.bus(bus, "q_mvar"), bus=bus, **options)


def study_along(
    net: Any, axis: Axis, direction: Any, options: dict[str, Any], refused: Sequence[str], dead_bands: str
) -> Study:
    if not (isinstance(direction, Real) and direction in (1, -1)):
        raise InvalidArgument(f"direction must be 1 or -1, not {direction!r}")
    if direction < 0 and isinstance(axis, PlantAxis):
        raise InvalidArgument("A plant's rating grows from 0, so direction must be 1. For demand, give it sign='load'.")
    return Study.of(net, {"axis": axis}, parse_options(options, axes=1, refused=refused), dead_bands)


def _boundary_point(met: Met, listing: Listing) -> BoundaryPoint:
    intersection, end, label = met.intersection, met.end, met.label
    study = intersection.study
    vm, va = (pd.Series(part, study.model.index) for part in intersection.voltages(end.z, 0))
    base, cells = study.coordinates[0].base, met.scenario.labels()
    controls = intersection.controls([end.z], [0])
    return BoundaryPoint(
        base + float(end.place[0]),
        *label,
        vm,
        va,
        base=base,
        distance=met.distance,
        limit_value=intersection.threshold(end.manifold, met.condition),
        **{name: cells.get(name) for name in study.scenario_columns},  # type: ignore[arg-type]
        phase=intersection.phase(end.manifold, met.condition),
        _context=listing.context(study, [label], [met.scenario], [NO_BASE_SOLUTION] * bool(met.start.place[0])),
        controls=None if controls is None else controls.iloc[0].rename(None),
    )


def _most_moved(
    intersection: Intersection, bus: int | None, start: np.ndarray, nose: np.ndarray, end: np.ndarray
) -> int:
    """The position in the model's index whose voltage moves most, among those of the bus if one is given.

    Where generators hold every voltage up to the nose, the lower branch decides.
    """
    moves = np.abs(intersection.voltages(np.array([nose, end]), 0)[0] - intersection.voltages(start, 0)[0])
    to_nose, to_end = moves if bus is None else np.where(intersection.study.model.index_buses == bus, moves, np.nan)
    return int(np.nanargmax(to_nose if np.nanmax(to_nose) > UNMOVED_VM else to_end))


def _smoothed(edges: list[Edge], column: int, tolerance: float) -> list[Edge]:
    """Split edges until the picture of one voltage against the axis is within the tolerance."""
    columns = [edges[0].start.manifold.parameters.start, column]
    extent = np.maximum(np.ptp([node.z[columns] for edge in edges for node in (edge.start, edge.end)], axis=0), 1e-9)

    def parts(edge: Edge) -> int:
        bend = (edge.start.tangent - edge.end.tangent)[columns] * edge.length / 8
        return math.ceil(math.sqrt(np.hypot(*(bend / extent)) / (0.9 * tolerance)))

    return split_until(edges, parts, check_limits=False)


def _first_broken(edge: Edge) -> list[tuple[float, int]]:
    """The fraction of an edge at which each margin is first broken, and its index. It may recover before the end."""
    manifold, ends = cast(GridManifold, edge.start.manifold), (edge.start, edge.end)
    states = [manifold.state(end.z) for end in ends]
    rises = [edge.length * manifold.slopes(state, end.tangent) for state, end in zip(states, ends, strict=True)]
    curves = (SAMPLES @ np.array([*map(manifold.margins, states), *rises]))[:, : manifold.first_seam]
    indices = np.flatnonzero((curves[[0, -1]].min(axis=0) < 0) | (curves.min(axis=0) < -VIOLATED))
    rows = (curves[:, indices] < 0).argmax(axis=0)
    above, below = curves[rows - 1, indices], curves[rows, indices]
    fractions = np.where(rows > 0, FRACTIONS[rows] + FRACTIONS[1] * below / (above - below), 0.0)
    return sorted(zip(fractions.tolist(), indices.tolist(), strict=True))


def _with_crossings(
    edges: list[Edge], model: Model
) -> tuple[list[Edge], list[tuple[int, Label]], dict[Label, float], dict[Label, str | None]]:
    """The edges with a node wherever a limit is first broken; those nodes' rows and labels; their values and phases."""
    result: list[Edge] = []
    rows: dict[Label, int] = {}
    values: dict[Label, float] = {}
    phases: dict[Label, str | None] = {}
    for edge in edges:
        manifold, start, done = cast(GridManifold, edge.start.manifold), edge.start, 0.0
        for fraction, index in _first_broken(edge):
            _, limit, row = manifold.locate(index)
            if len(rows) == MOST_LIMIT_EVENTS:
                break
            if isinstance(limit, Threshold) and limit.label(row) not in rows:
                if fraction > done + 1e-9:
                    node = edge.vertex_at(fraction, Margin(index))
                    result.append(Edge.between(start, node))
                    start, done = node, fraction
                rows[limit.label(row)], values[limit.label(row)] = len(result), float(limit.thresholds[row])
                phases[limit.label(row)] = model.phase_of(limit, row)
        result.append(Edge.between(start, edge.end))
    return result, [(row, label) for label, row in rows.items()], values, phases


def _switches(intersection: Intersection, nodes: list[Vertex]) -> list[tuple[int, Label]]:
    generators = intersection.study.model.generators
    modes = np.array(
        [np.zeros(len(generators.nodes)), *(intersection.generator_modes(node.manifold, 0) for node in nodes)], int
    )
    names = {-1: "min_q_mvar", 0: "released", 1: "max_q_mvar"}
    return [
        (row, Label(names[modes[row + 1, column]], generators.elements[column], int(generators.indices[column])))
        for row, column in np.argwhere(np.diff(modes, axis=0)).tolist()
    ]
