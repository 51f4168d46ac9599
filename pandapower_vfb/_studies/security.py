"""The region that survives every outage: those that cut it are traced together, and the others cleared one by one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from pandapower_vfb._adapter.model import Outage
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.powerflow import solve_near
from pandapower_vfb._region.patrol import SERVES_DOWN_TO, Route, linear_reach
from pandapower_vfb._region.region import Patch
from pandapower_vfb._region.search import INSIDE, find_patches, find_seeds, is_near, least_margin
from pandapower_vfb._results.record import table
from pandapower_vfb._studies.plane import Case, Plane, Violation, solve_from
from pandapower_vfb._studies.study import Study
from pandapower_vfb._studies.workers import in_batches

TRACED_SHARE = 0.85  # of the tolerance; the rest is for outages that cut too little to be traced
BATCH = 16
DIRECTIONS = 8
MOST_BROKEN_AT_ONCE = 3
MOST_NAMED = 5


class Secured(NamedTuple):
    plane: Plane
    patches: list[Patch]
    outages: pd.DataFrame
    relaxed: list[Violation]


@dataclass(frozen=True)
class _Target:
    """One part of the region as workers need it. Without routes, outages are only ranked."""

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
    """The least at the seeds; minus infinity if one has no solution."""
    reach: list[float] = field(default_factory=list)
    relaxed: Sequence[Violation] = ()


def secure(intact: Plane, start: Point, patches: list[Patch]) -> Secured:
    """Cut the intact grid's region down until every outage is either a part of the plane or clear of the region."""
    study, plane = intact.study, intact
    waiting = list(study.outages or ())
    relaxed: dict[Outage, Sequence[Violation]] = {}
    only_just_clear: dict[Outage, np.ndarray] = {}
    for number in range(len(waiting) + 1):
        targets = [_target(plane, patch, with_routes=number > 0) for patch in patches]
        verdicts = dict(zip(waiting, in_batches(_screen, study, waiting, BATCH, "outages", targets), strict=True))
        relaxed |= {outage: verdict.relaxed for outage, verdict in verdicts.items()}
        cutting = _worst({outage: verdict for outage, verdict in verdicts.items() if not verdict.is_clear}, number > 0)
        if number and not cutting:
            break
        waiting = [outage for outage, verdict in verdicts.items() if not verdict.is_clear and outage not in cutting]
        close = [outage for outage, verdict in verdicts.items() if verdict.is_clear and not verdict.is_far]
        only_just_clear |= dict.fromkeys(close, _sizes(patches))
        if cutting:
            cases = [*plane.cases, *(_case(study, outage, start) for outage in cutting)]
            plane, before = Plane(study, cases, intact.bounds, intact.window), patches
            first = _first_point(plane, start)
            patches = find_patches(first, TRACED_SHARE * study.options.tolerance) if first else []
            near = 2 * study.options.tolerance
            patches = [new for new in patches if any(is_near(old.polygon, new.seed.place, near) for old in before)]
            if not patches:
                raise _no_region(intact, plane, start)
            sizes = _sizes(patches)
            for outage, then in list(only_just_clear.items()):
                if sizes.shape != then.shape or (sizes < SERVES_DOWN_TO * then).any():
                    waiting.append(outage)
                    del only_just_clear[outage]
    edges = [edge for patch in patches for loop in patch.loops for edge in loop]
    binding = {plane.cases[plane.label(edge.start.manifold, edge.start.condition)[1]].outage for edge in edges}
    listed = [*intact.cases[0].relaxed, *(violation for violations in relaxed.values() for violation in violations)]
    return Secured(plane, patches, _fates(study, dict.fromkeys(binding, "binding"), "not binding"), listed)


def _sizes(patches: Sequence[Patch]) -> np.ndarray:
    """Width, height and area."""
    return np.array([(*np.ptp(np.reshape(p.polygon.bounds, (2, 2)), axis=0), p.polygon.area) for p in patches])


def _target(plane: Plane, patch: Patch, with_routes: bool) -> _Target:
    seed, scales = patch.seed, Scales(patch.seed, 1.0)
    corners = shapely.get_coordinates(patch.polygon.exterior) - seed.place
    moves = []
    for angle in np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False):
        direction = scales.direction(angle)
        moves.append(direction * (corners @ scales.unwhitening.T @ (np.cos(angle), np.sin(angle))).max())
    routes = (Route.around(patch), Route.within(patch, plane.study.options.tolerance)) if with_routes else ()
    return _Target(*plane.intact_part(seed), moves, *routes)


def _case(study: Study, outage: Outage, intact: Point) -> Case:
    case = Case.of(study, outage, Scales(intact, 1.0).unwhitening)
    if study.options.existing_violations == "relax":
        unshifted = (
            case if study.level is None else Case.of(study.at_level(None), outage, Scales(intact, 1.0).unwhitening)
        )
        manifold = GridManifold(unshifted.equations, ())
        point = None if intact.place.any() else solve_from(manifold, intact)
        point = point or solve_near(manifold, np.zeros(2))
        case = case.relaxed_at(point.state) if point and not point.place.any() else case
    return case


def _screen(study: Study, outages: Sequence[Outage], targets: Sequence[_Target]) -> list[_Verdict]:
    manifold = GridManifold(Case.of(study, None).equations, ())
    with np.errstate(all="ignore"):
        seeds = [Point.first(manifold.in_modes(target.modes), target.z) for target in targets]
        return [_verdict(_case(study, outage, seeds[0]), seeds, targets) for outage in outages]


def _verdict(case: Case, seeds: Sequence[Point], targets: Sequence[_Target]) -> _Verdict:
    verdict = _Verdict(is_far=True, is_clear=True, relaxed=case.relaxed)
    for seed, target in zip(seeds, targets, strict=True):
        point = solve_from(GridManifold(case.equations, case.limits), seed)
        if point and least_margin(point) <= INSIDE:
            point = solve_from(GridManifold(case.equations, case.without_idle_limits(point).limits), point)
        verdict.margin = min(verdict.margin, least_margin(point) if point else -np.inf)
        if point is None or verdict.margin <= INSIDE:
            return _Verdict(margin=verdict.margin, relaxed=case.relaxed)
        verdict.reach += linear_reach(point, target.moves).tolist()
        if not (target.wide and target.wide.is_clear(point)):
            verdict.is_far = False
            verdict.is_clear = verdict.is_clear and target.close is not None and target.close.is_clear(point)
    return verdict


def _worst(verdicts: dict[Outage, _Verdict], are_confirmed: bool) -> list[Outage]:
    """Those to trace next. Estimates only choose among them; whichever is left out is screened again."""
    broken = [outage for outage, verdict in verdicts.items() if verdict.margin <= INSIDE]
    if broken or not verdicts:
        return sorted(broken, key=lambda outage: verdicts[outage].margin)[:MOST_BROKEN_AT_ONCE]
    outages, reach = list(verdicts), np.array([verdict.reach for verdict in verdicts.values()])
    chosen = reach.round(9).argmin(axis=0)[are_confirmed | (reach.min(axis=0) < 1)]
    return [outages[row] for row in np.unique(chosen)]


def _first_point(plane: Plane, start: Point) -> Point | None:
    """A solution of all cases, at the intact grid's start if there is one."""
    points = [solve_from(GridManifold(case.equations, ()), start) for case in plane.cases]
    solved = [point for point in points if point]
    if len(solved) < len(points):
        return solve_near(plane.manifold, start.place)
    cases = [case.without_idle_limits(point) for case, point in zip(plane.cases, solved, strict=True)]
    return plane.with_limits_of(cases).joined(solved)


def _leave_regions(study: Study, outages: Sequence[Outage], intact: Plane, target: _Target) -> list[bool]:
    case = Case(None, Case.of(study, None).equations, intact.cases[0].limits)
    results = []
    with np.errstate(all="ignore"):
        start = Point.first(GridManifold(case.equations, ()).in_modes(target.modes), target.z)
        for outage in outages:
            first = _first_point(Plane(study, [case, _case(study, outage, start)], intact.bounds, intact.window), start)
            results.append(first is not None and next(find_seeds(first), None) is not None)
    return results


def _no_region(intact: Plane, plane: Plane, start: Point) -> NoFeasibleRegion:
    study, outages = intact.study, list(intact.study.outages or ())
    target = _Target(*intact.intact_part(start), [])
    leave = in_batches(_leave_regions, study, outages, BATCH, "outages", intact, target)
    fatal = [outage for outage, leaves in zip(outages, leave, strict=True) if not leaves]
    together = [case.outage for case in plane.cases[1:]]
    culprits = fatal or together
    named = ", ".join(map(str, culprits[:MOST_NAMED])) + f" and {len(culprits) - MOST_NAMED} more" * (
        len(culprits) > MOST_NAMED
    )
    problem = (
        f"Each of these outages alone leaves no region: {named}"
        if fatal
        else f"These outages together leave no region: {named}"
    )
    return NoFeasibleRegion(
        f"{problem}. The error's .outages lists them all. Leave them out of nminus1_cases, set wider N-1 limits, or "
        "try existing_violations='relax'.",
        _fates(study, dict.fromkeys(culprits, "leaves no region" if fatal else "binding"), "leaves a region"),
    )


def _fates(study: Study, known: dict[Outage | None, str], otherwise: str) -> pd.DataFrame:
    model, rows = study.model, []
    axis_nodes = [
        model.nodes_of(np.concatenate([change.buses for change in axis.changes])) for axis in study.coordinates
    ]
    for outage in study.outages or ():
        is_dead = model.grid_after(outage).is_dead
        is_lost = (model.bus_nodes >= 0) & is_dead[model.bus_nodes]
        cuts_off_axis = any(is_dead[nodes].all() for nodes in axis_nodes)
        is_off = not (len(model.branches_of(outage)) or model.generators_of(outage).any())
        fate = (
            "cuts off an axis"
            if cuts_off_axis
            else "cuts off buses"
            if is_lost.any()
            else "already off"
            if is_off
            else otherwise
        )
        rows.append(
            (
                *outage,
                known.get(outage, fate),
                model.buses[is_lost].tolist(),
                model.bus_load_mw[is_lost].sum(),
                cuts_off_axis,
            )
        )
    return table(rows, ["element", "element_index", "fate", "cut_off_buses", "cut_off_load_mw", "cuts_off_axis"])
