"""Writes traced loops down in the user's labels and units."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from pandapower_vfb._continuation.conditions import Condition, Fold
from pandapower_vfb._continuation.edge import Edge, Vertex
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.limits import Label, MaxLoading
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._linalg.lu import solver_name
from pandapower_vfb._region.clearing import DEPTH_SHARE
from pandapower_vfb._region.region import Patch
from pandapower_vfb._results.record import LABEL_COLUMNS, OUTAGE_COLUMNS, Record, Stats, table
from pandapower_vfb._studies.plane import Plane, Violation
from pandapower_vfb._studies.study import Study

LEAST_DOUBT = 1e-6


class _Vertex(NamedTuple):
    curve: int
    node: Vertex
    label: Label
    case: int
    doubt: float


def record_of(
    plane: Plane,
    patches: Sequence[Patch],
    started: float,
    other_curves: Sequence[tuple[list[Edge], bool]] = (),
    outages: pd.DataFrame | None = None,
    relaxed: Sequence[Violation] | None = None,
) -> Record:
    """``other_curves`` are those off the operating region's boundary, each with whether it is closed."""
    study, model = plane.study, plane.study.model
    chains = [
        (loop, "hole" if number else "outer", True) for patch in patches for number, loop in enumerate(patch.loops)
    ]
    chains += [(edges, "other", closed) for edges, closed in other_curves]
    corners = np.array([patch.polygon.bounds for patch in patches]).reshape(-1, 2)
    extent = np.ptp(corners, axis=0) if patches else np.ones(2)
    vertices = [
        vertex
        for number, (edges, _, closed) in enumerate(chains)
        for vertex in _vertices(plane, number, edges, closed, extent)
    ]
    with_outages = outages is not None
    rows = [
        (vertex.curve, *(study.base + vertex.node.place), *vertex.label)
        + (tuple(plane.cases[vertex.case].outage or (None, None)) if with_outages else ())
        for vertex in vertices
    ]
    runs = groupby(vertices, lambda vertex: vertex.case)
    vm_pu, va_degree = np.hstack([plane.voltages(np.array([v.node.z for v in run]), case) for case, run in runs])
    limited = np.isfinite(model.generators.min_q) | np.isfinite(model.generators.max_q)
    modes = cache(plane.generator_modes)
    widened = [
        (*violation.label, violation.value, violation.threshold)
        + (tuple(violation.outage or (None, None)) if with_outages else ())
        for violation in (plane.cases[0].relaxed if relaxed is None else relaxed)
    ]
    extra_columns = OUTAGE_COLUMNS if with_outages else []
    return Record(
        name=study.name,
        kind=study.options.kind,
        tolerance=float(study.options.tolerance),
        coordinates=study.coordinates,
        level=study.level,
        bounds=plane.bounds + study.base[:, None],
        runpp_options=model.options,
        settings=study.settings,
        checked=_checked(plane) + _shadows(sum(patch.shadows for patch in patches)),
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
        stats=stats_of(study, len(vertices), started, audit_rays=sum(patch.audit_rays for patch in patches)),
        sensitivities=_Sensitivities(
            plane,
            [
                (cast(GridManifold, v.node.manifold), v.node.condition, v.node.z, v.node.tangent[-2:].copy(), v.case)
                for v in vertices
            ],
        ),
    )


def stats_of(study: Study, points: int, started: float, **others: int) -> Stats:
    seconds = time.perf_counter() - started
    return Stats(points=points, **vars(study.work), **others, linear_solver=solver_name(), seconds=seconds)


def _vertices(plane: Plane, curve: int, edges: list[Edge], closed: bool, extent: np.ndarray) -> list[_Vertex]:
    tolerance = plane.study.options.tolerance
    vertices = []
    for edge in edges:
        named = edge.end if edge.gap and not edge.start.is_collapse else edge.start
        label, case = plane.label(named.manifold, named.condition)
        label, case = (Label("unexplored", None, None), 0) if edge.unexplored else (label, case)
        # No power flow converges on the very edge of collapse.
        doubt = tolerance if edge.gap or edge.start.is_collapse else 1.2 * edge.intrusion(extent) + LEAST_DOUBT
        vertices.append(_Vertex(curve, edge.start, label, case, doubt))
    if not closed:
        return [*vertices, vertices[-1]._replace(node=edges[-1].end)]
    # Start at a corner, so that no stretch is cut in two.
    first = next((row for row, vertex in enumerate(vertices) if vertex[2:4] != vertices[row - 1][2:4]), 0)
    return vertices[first:] + vertices[:first]


def _checked(plane: Plane) -> list[str]:
    study, options = plane.study, plane.study.model.options
    lines = []
    for limit in study.limits.on(study.model.grid, False, study.moves_vm):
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


@dataclass(frozen=True, eq=False)
class _Sensitivities:
    plane: Plane
    vertices: Sequence[tuple[GridManifold, Condition, np.ndarray, np.ndarray, int]]

    def __call__(self, vertex: int) -> np.ndarray:
        """One transposed solve gives the weights with which the equations enter the binding condition."""
        manifold, condition, z, heading, case = self.vertices[vertex]
        point = Point(manifold, manifold.state(z))
        if isinstance(condition, Fold):
            weights = condition.triplet(point)[2]
            inward = -point.by_parameters @ weights
        else:
            gradient = condition.linearize(point).gradient
            weights = point.factors.solve_transposed(gradient[:-2])
            inward = point.lifts @ gradient
        # At a fold J decides no sign. The inside is on the left of the curve.
        weights = weights * np.sign(heading[0] * inward[1] - heading[1] * inward[0])
        # An injection is negative demand, and it arrives in every case alike.
        slopes = manifold.equations.by_demand(point.state, weights).reshape(-1, self.plane.nodes).sum(axis=0)
        slopes = np.tile(slopes, case + 1) / (np.hypot(*inward) * self.plane.study.model.sn_mva)
        return np.nan_to_num([self.plane.by_bus(part, case) for part in (slopes.real, slopes.imag)], nan=0.0) + 0.0
