"""The region that survives every scenario: those that cut it are traced together, and the others cleared one by one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import shapely

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.case import Case, case_alone, further_case, in_words, named, opening_scenario
from pandapower_vfb._cases.intersection import Intersection
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._region.region import Patch
from pandapower_vfb._region.search import INSIDE, find_patches, find_seeds, is_near, least_margin
from pandapower_vfb._security.listing import Listing, listing_of, outage_fates
from pandapower_vfb._security.routes import SERVES_DOWN_TO, Route, linear_reach, with_fewer_corners
from pandapower_vfb._security.screen import Probe, Screen
from pandapower_vfb._security.secure import secure
from pandapower_vfb._security.tours import Tour
from pandapower_vfb._solve.powerflow import solve_at, solve_near

TRACED_SHARE = 0.85  # of the tolerance; the rest is for scenarios that cut too little to be traced
SEARCHED_DEPTH = 0.75  # of the tolerance
BATCH = 16
DIRECTIONS = 8
MOST_BROKEN_AT_ONCE = 3
MOST_NAMED = 5
SEARCHED_NODES, FEWEST_SEARCHED = 6000, 4  # outages times nodes: a search that finds no region costs several traces
GROWTH_PER_CORNER = 0.08  # of the area: each corner of the polygon round the region costs a power flow for every step
EDGE_PARTS = 12  # to the extent
LATTICE = 4


class Secured(NamedTuple):
    intersection: Intersection
    patches: list[Patch]
    listing: Listing


@dataclass(frozen=True)
class _Target:
    """One part of the region as workers need it. Without routes, scenarios are only ranked."""

    z: np.ndarray
    modes: np.ndarray
    moves: list[np.ndarray]
    wide: Route | None = None
    close: Route | None = None


@dataclass
class _Verdict:
    is_far: bool = False
    is_clear: bool = False
    margin: float = np.inf
    """The least margin at the seeds; minus infinity if one has no solution."""
    reach: list[float] = field(default_factory=list)


def with_upper_edge(first: Intersection, start: Point) -> tuple[Intersection, Point]:
    """What is traced first, and a solution of it. Both edges of a dead band mostly bind, so both are stacked."""
    study = first.study
    if study.box and study.steps is None:
        both = first.with_cases([*first.cases, _case(study, study.scenarios[0], start)])
        if point := _common_point(both, start):
            return both, point
    return first, first.joined([start])


def secure_region(first: Intersection, start: Point, patches: list[Patch], screen: Screen) -> Secured:
    """Cut the first scenario's region down until every scenario is either stacked or clear of the region."""
    secure(region := _Region(first, start, patches), screen)
    return Secured(region.intersection, region.patches, listing_of(first.study, region.binding(), screen.findings))


class _Region:
    """The `Question` of a region, with the cases that are stacked to trace it."""

    def __init__(self, first: Intersection, start: Point, patches: list[Patch]) -> None:
        self.first, self.start, self.study = first, start, first.study
        self.intersection, self.patches = first, patches
        self._only_just_clear: dict[Scenario, np.ndarray] = {}

    def probe(self) -> Probe:
        return _probe(self.patches, self.study.options.tolerance)

    def include(self, scenarios: Sequence[Scenario]) -> None:
        """Stack each of these, or clear it by the walker. The first round only ranks them, unless they are few."""
        waiting, size = list(scenarios), BATCH
        are_walked = len(waiting) <= BATCH and self.intersection is not self.first
        while waiting:
            targets = [_target(self.intersection, patch, are_walked) for patch in self.patches]
            # The likeliest to cut go first, since a cut makes the others cheaper to clear.
            some, later = (waiting[:size], waiting[size:]) if are_walked else (waiting, [])
            found = in_batches(_verdicts, self.study, some, BATCH, "outages", targets)
            verdicts = dict(zip(some, found, strict=True))
            doubtful = {scenario: verdict for scenario, verdict in verdicts.items() if not verdict.is_clear}
            close = [scenario for scenario, verdict in verdicts.items() if verdict.is_clear and not verdict.is_far]
            self._only_just_clear |= dict.fromkeys(close, _sizes(self.patches))
            cutting = _worst(doubtful, are_walked)
            left = sorted(
                (one for one in doubtful if one not in cutting), key=lambda one: min(doubtful[one].reach or [0])
            )
            waiting, size, are_walked = [*left, *later], size if cutting else 4 * size, True
            if cutting:
                self._stack(cutting)
                waiting += self._no_longer_clear()

    def binding(self) -> set[Scenario]:
        starts = [edge.start for patch in self.patches for loop in patch.loops for edge in loop]
        cases, label = self.intersection.cases, self.intersection.label
        return {cases[label(start.manifold, start.condition)[1]].scenario for start in starts}

    def _stack(self, cutting: Sequence[Scenario]) -> None:
        first, start, study, before = self.first, self.start, self.study, self.patches
        cases, binding, earlier = self.intersection.cases, self.binding(), self.intersection
        # A case that has given way to a worse one bounds no part of this region, and would only be traced again.
        kept = [case for case in cases[1:] if case.scenario in binding]
        self.intersection = first.with_cases([cases[0], *kept, *(_case(study, one, start) for one in cutting)])
        point = _common_point(self.intersection, start)
        patches = find_patches(point, TRACED_SHARE * study.options.tolerance) if point else []
        near = 2 * study.options.tolerance
        self.patches = [new for new in patches if any(is_near(old.polygon, new.seed.place, near) for old in before)]
        if not self.patches:
            raise _no_region(first, self.intersection, start, _first_point(earlier, before[0].seed))

    def _no_longer_clear(self) -> list[Scenario]:
        """The scenarios that were cleared by a route which runs too deep inside for the region as it is now."""
        sizes, again = _sizes(self.patches), []
        for scenario, then in list(self._only_just_clear.items()):
            if sizes.shape != then.shape or (sizes < SERVES_DOWN_TO * then).any():
                again.append(scenario)
                del self._only_just_clear[scenario]
        return again


def _first_point(intersection: Intersection, point: Point) -> Point:
    """The first scenario's part of a solution of all."""
    z, modes = intersection.first_part(point)
    return Point.first(intersection.cases[0].unlimited.in_modes(modes), z)


def _probe(patches: Sequence[Patch], tolerance: float) -> Probe:
    outline = np.concatenate([edge.outline for patch in patches for edge in patch.loops[0]])
    extent = np.ptp(outline, axis=0)
    hull = shapely.orient_polygons(shapely.MultiPoint(outline / extent).convex_hull.simplify(1e-9))
    corners = with_fewer_corners(np.array(hull.exterior.coords[:-1]), GROWTH_PER_CORNER * hull.area, 4)
    routes = [Route.within(patch, tolerance) for patch in patches]
    dense = [_spread_over(shapely.transform(route.area, lambda xy: xy / extent)) for route in routes]
    # A corner on an axis is worth knowing as such: the power flows there may be those of the origin.
    corners, origin = np.where(np.abs(corners) < 1e-8, 0.0, corners) * extent, np.zeros(2)
    close = [Tour.over(part, origin) for route in routes for part in shapely.get_parts(route.area)]
    wide = Tour.over(shapely.Polygon(corners), origin)
    return Probe(corners, np.concatenate(dense) * extent, _places_within(patches, tolerance), wide, close)


def _spread_over(area: shapely.Geometry) -> np.ndarray:
    """Places along the edge and inside, for an area whose extent is about 1."""
    low, high = np.reshape(area.bounds, (2, 2))
    lattice = np.stack(np.meshgrid(*np.linspace(low, high, LATTICE + 2)[1:-1].T), axis=-1).reshape(-1, 2)
    edge = np.unique(shapely.get_coordinates(area.segmentize(1 / EDGE_PARTS)), axis=0)
    return np.concatenate([edge, lattice[shapely.contains_xy(area, *lattice.T)]])


def _places_within(patches: Sequence[Patch], tolerance: float) -> np.ndarray:
    """Places as deep inside the polygons as the tolerance lets the true boundary lie."""
    extent = np.ptp(np.reshape([patch.polygon.bounds for patch in patches], (-1, 2)), axis=0)
    places = []
    for patch in patches:
        area = shapely.transform(patch.polygon, lambda xy: xy / extent)
        inner = area.buffer(-SEARCHED_DEPTH * tolerance, join_style="mitre").simplify(0.2 * tolerance)
        places.append(patch.seed.place[None] if inner.is_empty else _spread_over(inner) * extent)
    return np.concatenate(places)


def _sizes(patches: Sequence[Patch]) -> np.ndarray:
    """The width, the height and the area of each patch."""
    return np.array([(*np.ptp(np.reshape(p.polygon.bounds, (2, 2)), axis=0), p.polygon.area) for p in patches])


def _target(intersection: Intersection, patch: Patch, with_routes: bool) -> _Target:
    seed, scales = patch.seed, Scales(patch.seed, 1.0)
    corners = shapely.get_coordinates(patch.polygon.exterior) - seed.place
    moves = []
    for angle in np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False):
        direction = scales.direction(angle)
        moves.append(direction * (corners @ scales.unwhitening.T @ (np.cos(angle), np.sin(angle))).max())
    routes = (Route.around(patch), Route.within(patch, intersection.study.options.tolerance)) if with_routes else ()
    return _Target(*intersection.first_part(seed), moves, *routes)


def _case(study: Study, scenario: Scenario, near: Point) -> Case:
    return further_case(study, scenario, near, Scales(near, 1.0).unwhitening)


def _verdicts(study: Study, scenarios: Sequence[Scenario], targets: Sequence[_Target]) -> list[_Verdict]:
    manifold = case_alone(study, opening_scenario(study)).unlimited
    with np.errstate(all="ignore"):
        seeds = [Point.first(manifold.in_modes(target.modes), target.z) for target in targets]
        return [_verdict(_case(study, scenario, seeds[0]), seeds, targets) for scenario in scenarios]


def _verdict(case: Case, seeds: Sequence[Point], targets: Sequence[_Target]) -> _Verdict:
    verdict = _Verdict(is_far=True, is_clear=True)
    for seed, target in zip(seeds, targets, strict=True):
        point = solve_at(GridManifold(case.equations, case.limits), seed.place, seed)
        if point and least_margin(point) <= INSIDE:
            point = solve_at(GridManifold(case.equations, case.without_idle_limits(point).limits), seed.place, point)
        verdict.margin = min(verdict.margin, least_margin(point) if point else -np.inf)
        if point is None or verdict.margin <= INSIDE:
            return _Verdict(margin=verdict.margin)
        verdict.reach += linear_reach(point, target.moves).tolist()
        if not (target.wide and target.wide.is_clear(point)):
            verdict.is_far = False
            verdict.is_clear = verdict.is_clear and target.close is not None and target.close.is_clear(point)
    return verdict


def _worst(verdicts: dict[Scenario, _Verdict], are_confirmed: bool) -> list[Scenario]:
    """The scenarios to trace next. Estimates only choose among them; whichever is left out is screened again."""
    broken = [scenario for scenario, verdict in verdicts.items() if verdict.margin <= INSIDE]
    if broken or not verdicts:
        return sorted(broken, key=lambda scenario: verdicts[scenario].margin)[:MOST_BROKEN_AT_ONCE]
    scenarios, reach = list(verdicts), np.array([verdict.reach for verdict in verdicts.values()])
    chosen = reach.round(9).argmin(axis=0)[are_confirmed | (reach.min(axis=0) < 1)]
    return [scenarios[row] for row in np.unique(chosen)]


def _common_point(intersection: Intersection, start: Point) -> Point | None:
    """A solution of all cases, at the first scenario's start if there is one."""
    points = [solve_at(case.unlimited, start.place, start) for case in intersection.cases]
    solved = [point for point in points if point]
    if len(solved) < len(points):
        return solve_near(intersection.manifold, start.place)
    cases = [case.without_idle_limits(point) for case, point in zip(intersection.cases, solved, strict=True)]
    return intersection.with_cases(cases).joined(solved)


def _leave_regions(
    study: Study, scenarios: Sequence[Scenario], first: Intersection, target: _Target, searches: bool
) -> list[bool]:
    """For each scenario, whether it and the first keep every limit together: at the target, or where a search leads."""
    case = replace(case_alone(study, opening_scenario(study)), limits=first.cases[0].limits)
    results = []
    with np.errstate(all="ignore"):
        start = Point.first(case.unlimited.in_modes(target.modes), target.z)
        for scenario in scenarios:
            both = Intersection(study, [case, _case(study, scenario, start)], first.bounds, first.window)
            point = _common_point(both, start)
            is_inside = point is not None and least_margin(point) > INSIDE
            results.append(is_inside or (searches and point is not None and any(find_seeds(point))))
    return results


def _no_region(first: Intersection, intersection: Intersection, start: Point, inside: Point) -> NoFeasibleRegion:
    """The error for scenarios that leave no region. ``inside`` is a solution of the first that keeps its limits."""
    study, scenarios = first.study, [scenario for scenario in first.study.scenarios if scenario.find(Contingency)]
    if study.steps is not None or not any(case.scenario.find(Contingency) for case in intersection.cases):
        where = [in_words(case.scenario).strip() or "as given" for case in intersection.cases]
        return NoFeasibleRegion(
            f"No point keeps every limit {named(where)}. Try existing_violations='relax', or wider limits."
        )
    at_start, at_inside = (_Target(*first.first_part(point), []) for point in (start, inside))
    together = [case.scenario for case in intersection.cases if case.scenario.find(Contingency)]
    leave = in_batches(_leave_regions, study, scenarios, BATCH, "outages", first, at_inside, False)
    suspects = [scenario for scenario, leaves in zip(scenarios, leave, strict=True) if not leaves]
    count = max(SEARCHED_NODES // study.model.grid.size, FEWEST_SEARCHED)
    chosen = set(sorted(suspects, key=lambda scenario: scenario not in together)[:count])
    searched, doubtful = [one for one in suspects if one in chosen], [one for one in suspects if one not in chosen]
    leave = in_batches(_leave_regions, study, searched, 1, "outages", first, at_start, True)
    fatal = [scenario for scenario, leaves in zip(searched, leave, strict=True) if not leaves]
    culprits = list({str(scenario[0]): Scenario(scenario[:1]) for scenario in fatal or together}.values())
    listed = ", ".join(map(str, culprits[:MOST_NAMED])) + f" and {len(culprits) - MOST_NAMED} more" * (
        len(culprits) > MOST_NAMED
    )
    problem = (
        f"Each of these outages alone leaves no region: {listed}"
        if fatal
        else f"These outages together leave no region: {listed}"
    )
    if doubtful:
        others = "Another one" if len(doubtful) == 1 else f"{len(doubtful):,} others"
        problem += f". {others} may do so too, but only {count} were searched"
    fates = dict.fromkeys(doubtful, "may leave no region")
    fates |= dict.fromkeys(culprits, "leaves no region" if fatal else "binding")
    return NoFeasibleRegion(
        f"{problem}. The error's .outages lists them all. Leave them out of nminus1_cases, set wider N-1 limits, or "
        "try existing_violations='relax'.",
        outage_fates(study, fates, "leaves a region"),
    )
