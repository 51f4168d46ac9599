"""Writes traced loops down in the user's labels and units."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.intersection import Intersection
from pandapower_vfb._continuation.edge import Edge, Vertex
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._grid.manifold import PowerFlows
from pandapower_vfb._region.region import Patch
from pandapower_vfb._reporting.sensitivities import Binding, BoundaryMoves
from pandapower_vfb._results.labels import UNEXPLORED
from pandapower_vfb._results.record import LABEL_COLUMNS, Record, Stats, table
from pandapower_vfb._security.listing import Listing, listing_of
from pandapower_vfb._security.routes import DEPTH_SHARE

LEAST_DOUBT = 1e-6


class _VertexRow(NamedTuple):
    curve: int
    node: Vertex
    label: Label
    case: int
    phase: str | None
    doubt: float
    limit_value: float


def record_of(
    intersection: Intersection,
    patches: Sequence[Patch],
    started: float,
    other_curves: Sequence[tuple[list[Edge], bool]] = (),
    listing: Listing | None = None,
) -> Record:
    """The `Record` of a trace.

    ``other_curves`` are those off the operating region's boundary, each with whether it is closed.
    """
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
    extra_columns = study.scenario_columns
    cells = [_cells(case.scenario, extra_columns) for case in intersection.cases]
    rows = [
        (vertex.curve, *(study.base + vertex.node.place), *vertex.label, *cells[vertex.case])
        + (vertex.phase,) * len(model.phase_columns)
        for vertex in vertices
    ]
    runs = groupby(vertices, lambda vertex: vertex.case)
    vm_pu, va_degree = np.hstack([intersection.voltages(np.array([v.node.z for v in run]), case) for case, run in runs])
    limited = np.isfinite(model.generators.min_q) | np.isfinite(model.generators.max_q)
    modes = cache(intersection.generator_modes)
    binding = [intersection.cases[number].scenario for number in sorted({vertex.case for vertex in vertices})]
    listing = listing or listing_of(study, binding, intersection.cases[0].relaxed)
    doubt = (
        np.array([vertex.doubt for vertex in vertices]) + study.has_scenarios * DEPTH_SHARE * study.options.tolerance
    )
    searched = bool(model.controls.bands) * study.options.tolerance  # a rest that cuts less may not have been found
    return Record(
        **vars(listing.context(study, (vertex.label for vertex in vertices), binding)),
        tolerance=float(study.options.tolerance),
        level=study.level,
        bounds=intersection.bounds + study.base[:, None],
        limit_values=np.array([vertex.limit_value for vertex in vertices]),
        points=table(rows, ["curve", "x", "y", *LABEL_COLUMNS, *extra_columns, *model.phase_columns]),
        curves=table([(number, *chain[1:]) for number, chain in enumerate(chains)], ["curve", "role", "closed"]),
        doubt=np.maximum(doubt, searched),
        vm_pu=vm_pu,
        va_degree=va_degree,
        generators=table(
            list(zip(model.generators.elements[limited], model.generators.indices[limited], strict=True)),
            LABEL_COLUMNS[1:],
        ),
        generator_modes=np.array([modes(vertex.node.manifold, vertex.case)[limited] for vertex in vertices]),
        stats=stats_of(intersection, len(vertices), started, patches),
        sensitivities=BoundaryMoves(intersection, [_binding(vertex) for vertex in vertices]),
        controls=intersection.controls([vertex.node.z for vertex in vertices], [vertex.case for vertex in vertices]),
    )


def _binding(vertex: _VertexRow) -> Binding:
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
        seconds=time.perf_counter() - started,
    )


def _vertices(
    intersection: Intersection, curve: int, edges: list[Edge], closed: bool, extent: np.ndarray
) -> list[_VertexRow]:
    tolerance = intersection.study.options.tolerance
    vertices = []
    for edge in edges:
        named = edge.end if edge.gap and not edge.start.is_collapse else edge.start
        label, case = intersection.label(named.manifold, named.condition)
        label, case = (Label(UNEXPLORED, None, None), 0) if edge.unexplored else (label, case)
        # No power flow converges on the very edge of collapse.
        is_rough = edge.gap or edge.is_leap or edge.start.is_collapse
        doubt = tolerance if is_rough else 1.2 * edge.intrusion(extent) + LEAST_DOUBT
        limit_value = np.nan if edge.unexplored else intersection.threshold(named.manifold, named.condition)
        phase = None if edge.unexplored else intersection.phase(named.manifold, named.condition)
        vertices.append(_VertexRow(curve, edge.start, label, case, phase, doubt, limit_value))
    if not closed:
        return [*vertices, vertices[-1]._replace(node=edges[-1].end)]
    # Start at a corner, so that no stretch is cut in two.
    first = next((row for row, vertex in enumerate(vertices) if vertex[2:5] != vertices[row - 1][2:5]), 0)
    return vertices[first:] + vertices[:first]
