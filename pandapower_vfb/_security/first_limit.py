"""The first limit along a study's one axis, in one scenario or in all of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.case import (
    Case,
    Violation,
    case_alone,
    first_case,
    further_case,
    in_words,
    named,
    opening_scenario,
)
from pandapower_vfb._cases.intersection import Intersection
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.window import window_around
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._continuation.conditions import Condition
from pandapower_vfb._continuation.edge import Vertex
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast, move
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._region.search import climb, least_margin
from pandapower_vfb._security.box_search import SEARCHED_DEPTH
from pandapower_vfb._security.listing import Listing, listing_of, outage_fates
from pandapower_vfb._security.screen import Probe, screen_of
from pandapower_vfb._security.secure import secure
from pandapower_vfb._security.tours import Tour
from pandapower_vfb._solve.powerflow import solve_at

BATCH = 16
DENSE_PLACES = 16
SOONER = 1 - 1e-9  # of the distance: a later scenario takes over only if it is not a tie


class Met(NamedTuple):
    """Where a ray from ``start`` ends. The intersection has one case: the scenario in which it does."""

    intersection: Intersection
    start: Point
    direction: int
    end: Point | Vertex
    condition: Condition

    @property
    def distance(self) -> float:
        return self.direction * float(self.end.place[0]) + 0.0

    @property
    def scenario(self) -> Scenario:
        return self.intersection.cases[0].scenario

    @property
    def label(self) -> Label:
        return self.intersection.label(self.end.manifold, self.condition)[0]


class _Walk(NamedTuple):
    distance: float
    """The distance to the first limit: infinite if none is met, and negative if the base case is outside."""
    problem: Violation | str = ""


def set_out(study: Study, direction: int, scenario: Scenario | None = None) -> tuple[Intersection, Point, int]:
    """The first solution, and the way from it. If the base case has none, that leads from one that has, towards it."""
    case, start = first_case(study, scenario=scenario)
    intersection = Intersection(study, [case], *window_around(study, start))
    start = intersection.joined([start])
    if start.place[0]:
        direction = -int(np.sign(start.place[0]))
        seed = start if least_margin(start) > 0 else climb(start, Scales(start, 1.0))
        start = seed if least_margin(seed) > 0 else start
    return intersection, start, direction


def first_limit_in(study: Study, scenario: Scenario, direction: int) -> Met:
    """The first limit in one scenario alone. Like `first_limit`, it must run within ``failures_explained``."""
    intersection, start, direction = set_out(study, direction, scenario)
    if start.manifold.margins(start.state).min() < -VIOLATED:
        violations = intersection.cases[0].violations(start.state)
        limits = [violation.label.limit for violation in violations]
        remedy = advice.on_broken(study, limits) if limits else "Pass other bounds."
        remedy = advice.on_no_solution(study) if start.place[0] else remedy
        state = "has no solution, and where there is one" if start.place[0] else "is not inside"
        raise NoFeasibleRegion(f"The base case {state}: {named(violations) or 'it is out of bounds'}. {remedy}")
    ray = cast(start, np.array([float(direction)]), Scales(start, study.options.tolerance))
    assert ray.boundary is not None
    return Met(intersection, start, direction, ray.end, ray.boundary.condition)


def first_limit(study: Study, direction: int) -> tuple[Met, Listing]:
    """The nearest limit over every scenario and time step, and the tables about the scenarios."""
    opening = opening_scenario(study)
    with screen_of(study) as screen:
        way = _AxisLimit(first_limit_in(study, opening, direction))
        if way.first.start.place[0] and (study.steps is not None or study.scenarios):
            problem = f"The base case has no solution{in_words(opening)}, so there is no way from it."
            raise NoFeasibleRegion(f"{problem} {advice.on_no_solution(study)}")
        if screen:
            secure(way, screen)
    binding = [] if way.met.label.limit == "bounds" else [way.met.scenario]
    return way.met, listing_of(study, binding, screen.findings if screen else way.first.intersection.cases[0].relaxed)


class _AxisLimit:
    """The `Question` of how far one axis goes. Each scenario is walked only as far as the nearest known limit."""

    def __init__(self, first: Met) -> None:
        self.study, self.first, self.met = first.intersection.study, first, first

    def probe(self) -> Probe:
        end = self.met.end.place
        places, tour = np.linspace(0, 1, DENSE_PLACES + 1)[:, None] * end, Tour.to(end)
        return Probe(
            places[[0, -1]], places, places * (1 - SEARCHED_DEPTH * self.study.options.tolerance), tour, [tour]
        )

    def include(self, scenarios: Sequence[Scenario]) -> None:
        study, first, goal = self.study, self.first, self.met.end.place
        walks = self._walks(scenarios, goal)
        if any(walk.problem for walk in walks.values()):
            # Without time steps, the error can afford to list them all.
            _refuse_outside(study, (self._walks(study.scenarios, study.origin) if study.steps is None else {}) | walks)
        nearest = min(walks, key=lambda scenario: walks[scenario].distance)
        if walks[nearest].distance < SOONER * self.met.distance:
            case, start, ray = _walk(study, nearest, first.start, goal)
            assert start and ray and ray.boundary
            cases = first.intersection.with_cases([case])
            self.met = Met(cases, start, first.direction, ray.end, ray.boundary.condition)

    def _walks(self, scenarios: Sequence[Scenario], goal: np.ndarray) -> dict[Scenario, _Walk]:
        near = self.first.intersection.first_part(self.first.start)
        found = in_batches(_walks, self.study, scenarios, BATCH, "outages", *near, goal)
        return dict(zip(scenarios, found, strict=True))


def _walk(study: Study, scenario: Scenario, near: Point, goal: np.ndarray) -> tuple[Case, Point | None, Ray | None]:
    """The case, its solution at the base case if it has one, and the ray from there if that keeps the limits."""
    case = further_case(study, scenario, near, Scales(near, 1.0).unwhitening)
    start = solve_at(GridManifold(case.equations, case.limits), study.origin, near)
    if start is None or least_margin(start) < -VIOLATED or not goal.any():
        return case, start, None
    return case, start, move(start, goal, Scales(start, study.options.tolerance))


def _walks(
    study: Study, scenarios: Sequence[Scenario], z: np.ndarray, modes: np.ndarray, goal: np.ndarray
) -> list[_Walk]:
    walks = []
    with np.errstate(all="ignore"):
        near = Point.first(case_alone(study, opening_scenario(study)).unlimited.in_modes(modes), z)
        for scenario in scenarios:
            case, start, ray = _walk(study, scenario, near, goal)
            if start is None or least_margin(start) < -VIOLATED:
                problem = case.violations(start.state)[0] if start else f"there is no solution{in_words(scenario)}"
                walks.append(_Walk(-1.0, problem))
            else:
                walks.append(_Walk(abs(float(ray.end.place[0])) if ray and ray.boundary else np.inf))
    return walks


def _refuse_outside(study: Study, walks: Mapping[Scenario, _Walk]) -> None:
    outside = {scenario: walk.problem for scenario, walk in walks.items() if walk.problem}
    if outside:
        fates = outage_fates(study, dict.fromkeys(outside, "leaves no region"), "leaves a region")
        is_complete = study.steps is None
        limits = [one.label.limit for one in outside.values() if isinstance(one, Violation)]
        remedy = advice.on_broken(study, limits) if limits else advice.on_no_solution(study)
        raise NoFeasibleRegion(
            f"The base case is not inside: {named(list(outside.values()))}. {remedy}", fates if is_complete else None
        )
