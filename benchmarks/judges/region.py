"""Holds a traced region against the judges, in coordinates in which the region spans one on each axis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from judges.search import find_feasible
from judges.walk import Grid, Judge, JudgeFailed, Limits, State

RAY_LENGTH = 3.0  # extents; a ray that gets this far has left the region well behind
PROBE_DEPTH = 1.25  # of the allowed error, so that runpp is never asked where both answers are right
START_ATTEMPTS = 8
SPARE_RAYS = 2


class Wrong(Exception):
    """The judges contradict the result."""


@dataclass
class Evidence:
    """What a verdict rests on. `error` is how far a ray ended from the curve at worst, as a share of the extent."""

    rays: int = 0
    stalled_rays: int = 0
    runpp_verdicts: int = 0
    error: float = 0.0
    cuts_off: bool = False
    """The result says that it leaves out what lies behind an inner fold."""
    solved_behind_fold: int = 0
    """Points in that part at which runpp found a solution, though the straight way to them collapses."""


def check_no_region(judge: Judge, limits: Limits) -> None:
    found = find_feasible(judge, judge.base, limits)
    if found is not None:
        raise Wrong(f"no region was found, but adding {_text(found.point)} of demand is feasible")


def check_relaxed(grid: Grid, given: Limits, relaxed: Limits, listed: pd.DataFrame) -> None:
    """The widened limits must be the listed ones. They are matched by value, since fused buses may share a row."""
    is_voltage = np.arange(len(given.upper)) < len(grid.free_buses)
    for limit, old, new, rows in (
        ("min_vm_pu", given.lower, relaxed.lower, is_voltage),
        ("max_vm_pu", given.upper, relaxed.upper, is_voltage),
        ("max_loading_percent", given.upper, relaxed.upper, ~is_voltage),
    ):
        ours, theirs = new[rows & (new != old)], listed.relaxed_to[listed.limit == limit].to_numpy(float)
        same = np.isclose(ours[:, None], theirs, rtol=1e-5, atol=0)
        if not same.any(axis=1).all():
            raise Wrong(f"{limit} should be listed as relaxed to {ours[~same.any(axis=1)][0]:.7g}")
        if not same.any(axis=0).all():
            raise Wrong(f"{limit} should not be relaxed to {theirs[~same.any(axis=0)][0]:.7g}")


class RegionCheck:
    """Checks a region, given with the base point and the window that are in the same coordinates."""

    def __init__(
        self, judge: Judge, limits: Limits, region: shapely.Geometry, base: ArrayLike, bounds: ArrayLike, allowed: float
    ) -> None:
        if region.is_empty or not region.is_valid:
            raise Wrong(f"the region is empty or no valid polygon: {shapely.is_valid_reason(region)}")
        self.judge, self.limits, self.allowed, self.base = judge, limits, allowed, np.asarray(base, float)
        self.extent = np.ptp(np.reshape(region.bounds, (2, 2)), axis=0)
        self.region = shapely.transform(region, lambda xy: (xy - self.base) / self.extent)
        self.low, self.high = (np.asarray(bounds, float).T - self.base) / self.extent
        self.inner, self.outer = (self.region.buffer(side * PROBE_DEPTH * allowed) for side in (-1, 1))
        self.evidence = Evidence()

    def run(self, rng: np.random.Generator, rays: int, cuts_off: bool = False) -> Evidence:
        """Raises Wrong at the first contradiction, and JudgeFailed if too many rays stall."""
        start, evidence = self._start(rng), self.evidence
        evidence.cuts_off = cuts_off
        for _ in range(rays + SPARE_RAYS):
            # Rays at random angles alone would rarely reach the far ends of a slender region.
            aimed = evidence.rays % 3 != 2
            try:
                self._ray(start, self._near_curve(rng) if aimed else None, rng)
            except JudgeFailed:
                evidence.stalled_rays += 1
                if evidence.stalled_rays > SPARE_RAYS:
                    raise
            if evidence.rays == rays:
                break
        return evidence

    def _near_curve(self, rng: np.random.Generator) -> np.ndarray:
        """A random point just inside the curve, or on it if the region is thinner than the allowed error."""
        outline = (self.region if self.inner.is_empty else self.inner).boundary
        return shapely.get_coordinates(outline.interpolate(rng.random(), normalized=True))[0]

    def _start(self, rng: np.random.Generator) -> State:
        """The base case if it is feasible, and else a state inside the region."""
        judge = self.judge
        if self._holds(judge.base):
            return judge.base
        if self.inner.contains(shapely.Point(0, 0)):
            raise Wrong("the region contains the base case, which breaks a limit")
        middle = (self.region if self.inner.is_empty else self.inner).representative_point()
        for aim in [shapely.get_coordinates(middle)[0], *(self._near_curve(rng) for _ in range(START_ATTEMPTS))]:
            stop = judge.walk(judge.base, aim * self.extent)
            if stop.limit != "reached":
                continue
            if not self.inner.is_empty and not self._holds(stop.state):
                raise Wrong(f"{self._place(aim)} is inside the region, but breaks a limit")
            found = stop.state if self._holds(stop.state) else find_feasible(judge, stop.state, self.limits)
            if found is not None:
                return found
        raise JudgeFailed("no feasible point of the region was reached from the base case")

    def _holds(self, state: State) -> bool:
        return self.limits.hold(self.judge.grid.readings(state.voltage))

    def _ray(self, start: State, aim: np.ndarray | None, rng: np.random.Generator) -> None:
        origin, state = start.point / self.extent, start
        direction = rng.normal(size=2) if aim is None else aim - origin
        if aim is not None and not self.inner.is_empty and not self.evidence.runpp_verdicts:
            stop = self.judge.walk(start, aim * self.extent, self.limits)
            if stop.limit == "reached":
                state = stop.state
                self._ask_runpp(state, start)
        stop = self.judge.walk(state, self._ray_end(origin, direction) * self.extent, self.limits)
        end = stop.state.point / self.extent
        error = self.region.boundary.distance(shapely.Point(end))
        if error > self.allowed:
            side = "inside" if self.region.contains(shapely.Point(end)) else "outside"
            raise Wrong(
                f"the ray from {self._place(origin)} ends ({stop.limit}) at {self._place(end)}, "
                f"{error:.1e} of the extent {side} the curve"
            )
        if not self.outer.covers(shapely.LineString([origin, end])):
            raise Wrong(f"the feasible line from {self._place(origin)} to {self._place(end)} leaves the region")
        self.evidence.rays += 1
        self.evidence.error = max(self.evidence.error, error)

    def _ray_end(self, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
        direction = direction / np.linalg.norm(direction)
        room, moving = np.where(direction > 0, self.high, self.low) - origin, direction != 0
        return origin + direction * np.clip((room[moving] / direction[moving]).min(), 0, RAY_LENGTH)

    def _ask_runpp(self, state: State, start: State) -> None:
        """At a state just inside the curve, and at the nearest point that is as far outside."""
        inside = state.point / self.extent
        outside = shapely.get_coordinates(shapely.shortest_line(self.outer.boundary, shapely.Point(inside)))[0]
        for point, expected in ((inside, True), (outside, False)):
            if (point < self.low).any() or (point > self.high).any():
                continue
            feasible = self.judge.runpp_feasible(point * self.extent, self.limits, state)
            if feasible is None:
                continue
            if feasible and not expected and self._is_cut_off(point, start):
                self.evidence.solved_behind_fold += 1
                continue
            if feasible != expected:
                found = "feasible, outside" if feasible else "infeasible, inside"
                raise Wrong(f"runpp finds {self._place(point)} {found} the region")
            self.evidence.runpp_verdicts += 1

    def _is_cut_off(self, point: np.ndarray, start: State) -> bool:
        return self.evidence.cuts_off and self.judge.walk(start, point * self.extent).limit.endswith("collapse")

    def _place(self, point: np.ndarray) -> str:
        return _text(self.base + point * self.extent)


def _text(point: np.ndarray) -> str:
    return f"({point[0]:.7g}, {point[1]:.7g})"
