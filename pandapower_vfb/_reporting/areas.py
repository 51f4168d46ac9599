"""From a request to its flexibility area, with the polygon written down in the user's labels and units."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.units import check_controlled_units
from pandapower_vfb._cases.context import context_of
from pandapower_vfb._cases.study import Study
from pandapower_vfb._optimize.flexibility import polygon
from pandapower_vfb._optimize.flexibility.call import at_step, study_of
from pandapower_vfb._optimize.flexibility.dispatching import Dispatcher
from pandapower_vfb._optimize.flexibility.operation import DispatchProblem
from pandapower_vfb._optimize.flexibility.polygon import Extreme, Polygon
from pandapower_vfb._optimize.flexibility.variables import VM
from pandapower_vfb._results import labels
from pandapower_vfb._results.flexibility import FlexibilityArea, Request, UnitDispatches
from pandapower_vfb._results.record import LABEL_COLUMNS, Record, Stats, table
from pandapower_vfb._security.listing import listing_of
from pandapower_vfb._security.plans import with_best_plans

LOCAL = "Each vertex is a local optimum over the units, so the true area may reach further."
_OTHER_LIMITS = {polygon.UNITS: "units", polygon.UNEXPLORED: labels.UNEXPLORED}


def find_area(net: Any, request: Request, notes: Sequence[str], started: float) -> FlexibilityArea:
    """The area of a request. ``notes`` are caveats on the call, which began at ``started`` by ``time.perf_counter``."""

    def area_in(study: Study) -> FlexibilityArea:
        problem = DispatchProblem(study, variables, (request.element, request.rows))
        return _area_of(net, request, problem, Polygon(problem, study.options.tolerance).trace(), notes, started)

    with np.errstate(all="ignore"):
        study, variables = study_of(net, request)
        return with_best_plans(study, area_in, lambda area: area.region.area)


def _area_of(
    net: Any, request: Request, problem: DispatchProblem, vertices: list[Extreme], notes: Sequence[str], started: float
) -> FlexibilityArea:
    # Start at a corner, so that no stretch is cut in two.
    causes, _ = _causes(problem, vertices)
    first = next((row for row, cause in enumerate(causes) if cause != causes[row - 1]), 0)
    vertices = vertices[first:] + vertices[:first]
    units = problem.variables.units
    base = np.nan_to_num(problem.base.set_points()[:, :VM])  # a gen that shares its bus has no Q of its own
    offer = UnitDispatches(
        request,
        table(list(zip(units.elements, units.indices, strict=True)), LABEL_COLUMNS[1:]),
        np.array([vertex.operation.set_points() for vertex in vertices]),
        np.array([vertex.operation.controls() for vertex in vertices]),
        problem.variables.without_grid(problem.base.drawn, base, _are_behind(problem)),
    )
    powers = offer.set_points[..., :VM]
    check_controlled_units(at_step(net, request.step), units, problem.study.model, offer.controls, powers)
    return FlexibilityArea(_record(problem, vertices, request, notes, started), offer, Dispatcher(problem))


def _are_behind(problem: DispatchProblem) -> np.ndarray:
    """For each unit, whether a good part of its power passes the interface."""
    variables = problem.variables
    shares = np.abs(problem.base.drawn_slopes[0]) / variables.spans
    return shares[variables.numbers[:, 0]] > 0.1


def _record(
    problem: DispatchProblem, vertices: list[Extreme], request: Request, notes: Sequence[str], started: float
) -> Record:
    study, units, generators = problem.study, problem.variables.units, problem.study.model.generators
    causes, values = _causes(problem, vertices)
    blocks = [problem.locate(vertex.limit)[0] if vertex.limit >= 0 else 0 for vertex in vertices]
    solutions = [vertex.operation.solutions[block] for vertex, block in zip(vertices, blocks, strict=True)]
    vm_pu, va_degree = np.array([solution.voltages() for solution in solutions]).transpose(1, 0, 2)
    places, columns = (
        np.array([vertex.operation.drawn for vertex in vertices]),
        [*LABEL_COLUMNS, *study.scenario_columns, *study.model.phase_columns],
    )
    relaxed = [one for block in problem.blocks.values() for one in block.flow.case.relaxed]
    listing = listing_of(study, [solution.flow.case.scenario for solution in solutions], relaxed)
    named = [*(cause[1:3] for cause in causes), *zip(units.elements, units.indices, strict=True)]
    context = context_of(study, named, listing.relaxed, listing.outages, [*notes, *units.caveats(), *_caveats(problem)])
    controls = [vertex.operation.controls(block) for vertex, block in zip(vertices, blocks, strict=True)]
    where = f"{request.element} {', '.join(map(str, request.rows))}"
    coordinates = tuple(
        Coordinate(f"{letter} drawn at {where}", unit, base, ())
        for letter, unit, base in zip("PQ", ("MW", "Mvar"), problem.base.drawn.tolist(), strict=True)
    )
    checked = ["the units' ranges", *(one.replace("generator Q", "other generators' Q") for one in context.checked)]
    context = replace(context, coordinates=coordinates, checked=checked, settings=[*request.step, *context.settings])
    context = replace(context, snapshot=()) if request.step else context
    room = np.ptp(places, axis=0)
    return Record(
        **vars(context),
        tolerance=float(study.options.tolerance),
        level=None,
        bounds=np.column_stack([places.min(axis=0) - room, places.max(axis=0) + room]),
        limit_values=np.array(values),
        points=table(
            [(0, *place, *cause.cells(columns)) for place, cause in zip(places, causes, strict=True)],
            ["curve", "x", "y", *columns],
        ),
        curves=table([(0, "outer", True)], ["curve", "role", "closed"]),
        doubt=np.array([vertex.doubt for vertex in vertices]),
        vm_pu=vm_pu,
        va_degree=va_degree,
        generators=table(list(zip(generators.elements, generators.indices, strict=True)), LABEL_COLUMNS[1:]),
        generator_modes=np.array([one.flow.case.generator_modes(one.equations) for one in solutions]),
        stats=Stats(points=len(vertices), **vars(study.work), seconds=time.perf_counter() - started),
        sensitivities=None,
        controls=pd.DataFrame(controls, columns=study.model.controls.cells) if study.model.controls.readouts else None,
    )


def _causes(problem: DispatchProblem, vertices: list[Extreme]) -> Iterator[tuple[Any, ...]]:
    return zip(*map(partial(_cause, problem), vertices, [*vertices[1:], vertices[0]]), strict=True)


def _cause(problem: DispatchProblem, start: Extreme, end: Extreme) -> tuple[labels.Cause, float]:
    """What binds along an edge, and its value. At a controllable gen, a bus's band is the range of a variable."""
    if start.limit >= 0:
        return problem.cause(start.limit)
    variables, places = problem.variables, np.array([start.operation.place, end.operation.place])
    for unit in np.flatnonzero((variables.numbers[:, VM] >= 0) & (start.limit == polygon.UNITS)):
        own = variables.numbers[unit, VM]
        for name, bounds in (("min_vm_pu", variables.low), ("max_vm_pu", variables.high)):
            if np.allclose(places[:, own], bounds[own], rtol=0, atol=1e-6):
                return labels.Cause(name, "bus", int(variables.units.buses[unit])), variables.set_points(bounds)[
                    unit, VM
                ]
    return labels.Cause(_OTHER_LIMITS[start.limit]), np.nan


def _caveats(problem: DispatchProblem) -> Iterator[str]:
    variables = problem.variables
    if count := int((variables.units.is_gen & (variables.numbers[:, VM] < 0)).sum()):
        yield (
            f"Only the P of {counted(count, 'controllable gen')} is dispatched, since another generator holds the "
            "voltage of the same bus."
        )
    if problem.study.model.controls.bands:
        yield "P and Q are drawn with each regulator in the middle of its dead band. Elsewhere, they differ a little."
    if problem.study.queue:
        yield "P and Q are drawn with nothing of the queue built."
    if (reserve := problem.reserves.max(initial=0)) > problem.study.options.tolerance / 10:
        yield (
            "The worst setting of the dead bands or the queue moves with the dispatch, so some limits keep a reserve "
            f"of up to {reserve:.2%}. The true area may reach further there."
        )
    yield LOCAL
