"""Writes traced loops down in the user's labels and units."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._continuation.edge import Edge, Vertex
from pandapower_vfb._grid.limits import Label, MaxLoading
from pandapower_vfb._grid.manifold import PowerFlows
from pandapower_vfb._linalg.lu import solver_name
from pandapower_vfb._region.clearing import DEPTH_SHARE
from pandapower_vfb._region.region import Patch
from pandapower_vfb._results.record import LABEL_COLUMNS, OUTAGE_COLUMNS, Record, Stats, table
from pandapower_vfb._studies.cases import Violation
from pandapower_vfb._studies.intersection import Intersection
from pandapower_vfb._studies.sensitivities import Binding, Sensitivities

LEAST_DOUBT = 1e-6


class _Vertex(NamedTuple):
    curve: int
    node: Vertex
    label: Label
    case: int
    doubt: float


def record_of(
    intersection: Intersection,
    patches: Sequence[Patch],
    started: float,
    other_curves: Sequence[tuple[list[Edge], bool]] = (),
    outages: pd.DataFrame | None = None,
    relaxed: Sequence[Violation] | None = None,
) -> Record:
    """``other_curves`` are those off the operating region's boundary, each with whether it is closed."""
    study, model = intersection.study, intersection.study.model
    chains = [
        (loop, "hole" if number else "outer", True) for patch in patches for number, loop in enumerate(patch.loops)
    ]
    chains += [(edges, "other", closed) for edges, closed in other_curves]
    corners = np.array([patch.polygon.bounds for patch in patches]).reshape(-1, 2)
    extent = np.ptp(corners, axis=0) if patches else np.ones(2)
    vertices = [
        vertex
        for number, (edges, _, closed) in enumerate(chains)
        for vertex in _vertices(intersection, number, edges, closed, extent)
    ]
    with_outages = outages is not None
    extra_columns = OUTAGE_COLUMNS if with_outages else []
    cells = [_cells(case.scenario, extra_columns) for case in intersection.cases]
    rows = [
        (vertex.curve, *(study.base + vertex.node.place), *vertex.label, *cells[vertex.case]) for vertex in vertices
    ]
    runs = groupby(vertices, lambda vertex: vertex.case)
    vm_pu, va_degree = np.hstack([intersection.voltages(np.array([v.node.z for v in run]), case) for case, run in runs])
    limited = np.isfinite(model.generators.min_q) | np.isfinite(model.generators.max_q)
    modes = cache(intersection.generator_modes)
    widened = [
        (*violation.label, violation.value, violation.threshold, *_cells(violation.scenario, extra_columns))
        for violation in (intersection.cases[0].relaxed if relaxed is None else relaxed)
    ]
    return Record(
        name=study.name,
        kind=study.options.kind,
        tolerance=float(study.options.tolerance),
        coordinates=study.coordinates,
        level=study.level,
        bounds=intersection.bounds + study.base[:, None],
        runpp_options=model.options,
        settings=study.settings,
        checked=_checked(intersection) + _shadows(sum(patch.shadows for patch in patches)),
        points=table(rows, ["curve", "x", "y", *LABEL_COLUMNS, *extra_columns]),
        curves=table([(number, *chain[1:]) for number, chain in enumerate(chains)], ["curve", "role", "closed"]),
        doubt=np.array([vertex.doubt for vertex in vertices]) + with_outages * DEPTH_SHARE * study.options.tolerance,
        buses=model.buses.to_numpy(),
        vm_pu=vm_pu,
        va_degree=va_degree,
        generators=table(
            list(zip(model.generators.elements[limited], model.generators.indices[limited], strict=True)),
            LABEL_COLUMNS[1:],
        ),
        generator_modes=np.array([modes(vertex.node.manifold, vertex.case)[limited] for vertex in vertices]),
        relaxed=table(widened, [*LABEL_COLUMNS, "value", "relaxed_to", *extra_columns]),
        unchecked=table(study.limits.unchecked, LABEL_COLUMNS[1:]),
        outages=outages,
        stats=stats_of(intersection, len(vertices), started, patches),
        sensitivities=Sensitivities(intersection, [_binding(vertex) for vertex in vertices]),
    )


def _binding(vertex: _Vertex) -> Binding:
    node, (dx, dy) = vertex.node, vertex.node.velocity
    # The inside is on the left.
    return Binding(cast(PowerFlows, node.manifold), node.condition, node.z, np.array([-dy, dx]), vertex.case)


def _cells(scenario: Scenario, columns: Sequence[str]) -> tuple:
    return tuple(map(scenario.labels().get, columns))


def stats_of(intersection: Intersection, points: int, started: float, patches: Sequence[Patch] = ()) -> Stats:
    return Stats(
        points=points,
        **vars(intersection.study.work),
        audit_rays=sum(patch.audit_rays for patch in patches),
        fallbacks=dict(sum((patch.fallbacks for patch in patches), intersection.fallbacks)),
        linear_solver=solver_name(),
        seconds=time.perf_counter() - started,
    )


def _vertices(
    intersection: Intersection, curve: int, edges: list[Edge], closed: bool, extent: np.ndarray
) -> list[_Vertex]:
    tolerance = intersection.study.options.tolerance
    vertices = []
    for edge in edges:
        named = edge.end if edge.gap and not edge.start.is_collapse else edge.start
        label, case = intersection.label(named.manifold, named.condition)
        label, case = (Label("unexplored", None, None), 0) if edge.unexplored else (label, case)
        # No power flow converges on the very edge of collapse.
        doubt = tolerance if edge.gap or edge.start.is_collapse else 1.2 * edge.intrusion(extent) + LEAST_DOUBT
        vertices.append(_Vertex(curve, edge.start, label, case, doubt))
    if not closed:
        return [*vertices, vertices[-1]._replace(node=edges[-1].end)]
    # Start at a corner, so that no stretch is cut in two.
    first = next((row for row, vertex in enumerate(vertices) if vertex[2:4] != vertices[row - 1][2:4]), 0)
    return vertices[first:] + vertices[:first]


def _checked(intersection: Intersection) -> list[str]:
    study, options = intersection.study, intersection.study.model.options
    lines = []
    for limit in study.limits.on(study.model.grid, study.moves_vm):
        if len(limit):
            low, high = f"{limit.thresholds.min():.4g}", f"{limit.thresholds.max():.4g}"
            values = low if low == high else f"{low} to {high}"
            is_loading = isinstance(limit, MaxLoading)
            count = len(set(zip(limit.elements, limit.indices.tolist(), strict=True))) if is_loading else len(limit)
            noun = ("branch" if is_loading else "bus") + "es" * (count != 1)
            lines.append(f"{limit.name} {values} at {count} {noun}")
    if not lines:
        lines.append("collapse only; no voltage limit")
    if study.options.kind == "solvability" or study.options.max_loading_percent is None:
        lines.append("loading not checked")
    elif study.limits.unchecked:
        lines.append(f"loading unchecked at {len(study.limits.unchecked)} without a rating or limit (see .unchecked)")
    elif not any(isinstance(limit, MaxLoading) for limit in study.limits.intact):
        lines.append("loading not checked: there is no line or transformer")
    lines.append(f"generator Q limits {'enforced' if options['enforce_q_lims'] else 'not enforced'}")
    return lines + ["controllers frozen at the base case"] * bool(options["run_control"])


def _shadows(count: int) -> list[str]:
    edges = "1 straight edge cuts" if count == 1 else f"{count} straight edges cut"
    return [f"not what lies behind an inner fold: {edges} it off"] * bool(count)
