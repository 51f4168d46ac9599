"""Spherical continuation: steps along the curve of one condition, and turns at its corners."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pandapower_vfb._continuation.conditions import Condition, Fold, Line, Linearization, Margin, Sphere, Vanishing
from pandapower_vfb._continuation.corrector import NEAR, ROUGH, correct
from pandapower_vfb._continuation.edge import Edge, Vertex, nearness
from pandapower_vfb._continuation.events import graze, near_halt, passes_two_folds
from pandapower_vfb._continuation.failures import Lost, Rejected, Stalled, TooLong
from pandapower_vfb._continuation.leaps import FEWEST_STOPS, MOST_STOPS, Leap
from pandapower_vfb._continuation.manifold import NOTHING
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._kernel.events import NO_MARGIN, TIED, first_crossing, foresee
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._kernel.newton import ROUNDING

LONGEST_STRIDE = 0.4
FIRST_STRIDE = 0.2
SHORTEST_STRIDE = 1e-9
WANTED_TURN = 0.35  # radians between the tangents at the ends of a step
LEAST_COSINE = math.cos(0.75)
WANTED_SAGITTA = 0.75  # of the tolerance
NEGLIGIBLE = 0.2  # of the tolerance: details of collapse that are smaller in the plane are not resolved
TILT = 0.2  # of the tolerance: the error that a tangent may have, times the chord in the plane
RADIUS_LEEWAY = 0.15  # to slide along the curve onto the exact sphere would cost a factorization
SHRINK, GROW = 0.4, 2.5
MOST_STEPS = 40_000
MOST_EVENTS = 8
MOST_TURNS_ON_THE_SPOT = 200


class FarFold(Condition):
    """The condition, on a seam that bounds the region, at which the manifold beyond it stops turning back."""


@dataclass(frozen=True)
class Course:
    """The settings of a walk: which boundaries end it, and how it steps. Seams are always heeded."""

    limits: bool = True
    folds: bool = True
    leaps: bool = True
    """Whether one step may pass many stops. If not, each gets a vertex."""
    goal: Line | None = None
    sense: int = 1
    """+1 keeps the inside on the left."""


@dataclass(eq=False)
class _Stand:
    """A point of the walk, with all that the next step needs of it."""

    point: Point
    row: Linearization
    vertex: Vertex
    cotangent: np.ndarray
    """M t, for the metric M and the unit tangent t. Its product with a change of z is the progress along the curve."""
    margins: np.ndarray
    """The manifold's margins, then the least magnitude, then the way that is left to the goal."""
    slopes: np.ndarray
    """The derivatives of ``margins`` along the curve."""
    met: Linearization | None = None
    """The second condition that the point was solved for."""
    linearized_within: float = 0.0
    """How far from the point J was factored. A fold within this distance may be on either side."""
    rates: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """How fast the clearances of `sides` changed along the edge that led here."""

    @cached_property
    def sides(self) -> list[Point]:
        """The point and, on a seam, its twin beyond."""
        return [self.point, self.point.across(seam)] if (seam := self.vertex.seam) >= 0 else [self.point]

    def blurs(self, other: Vertex) -> bool:
        """Whether a vertex is nearer to the point than J was factored, so that J cannot tell them apart."""
        return self.point.manifold.size(other.z - self.vertex.z) < self.linearized_within


class Walker:
    """Walks from a point along the curve on which one condition holds. Iterate over it for the steps.

    On a limit or a fold it turns at each corner, so that the region stays on its left. On a line or a sphere it stops
    at the first limit or fold, which is then its ``row``.
    """

    def __init__(
        self, point: Point, row: Linearization, scales: Scales, course: Course, radius: float | None = None
    ) -> None:
        self.scales, self.course = scales, course
        self.negligible = NEGLIGIBLE * scales.caution * scales.tolerance
        """A walk on collapse stalls where a step fails whose ball is smaller than this share of the extent."""
        self._last: Edge | None = None
        self._turns = 0
        self._bends = NOTHING
        self._room = 0.0
        """How far ahead a step was rejected."""
        self._longest_leap = math.inf
        try:
            self._here = self._stand(point, row)
        except Rejected as error:
            raise Lost(str(error), point.place) from None
        # The first step has only the tangent to go by.
        longest = FIRST_STRIDE * scales.caution / self.vertex.stride
        self.radius = min(max(radius or longest, 10 * ROUNDING / self.vertex.stride), longest)

    @property
    def point(self) -> Point:
        return self._here.point

    @property
    def vertex(self) -> Vertex:
        return self._here.vertex

    @property
    def row(self) -> Linearization:
        """The present condition, for another walker to start from."""
        return self._here.row

    def __iter__(self) -> Iterator[tuple[Edge | None, Condition | None]]:
        """Each edge, and what was met at its end, before turning there. There is no edge if that is met on the spot."""
        is_inside = isinstance(self.vertex.condition, Line | Sphere)
        for _ in range(MOST_STEPS):
            edge, met = self._step()
            yield edge, met
            if met and (met is self.course.goal or (self._turn(met) and is_inside)):
                return
        raise TooLong(f"a curve has not ended after {MOST_STEPS:,} steps", self.vertex.place)

    def _step(self) -> tuple[Edge | None, Condition | None]:
        vertex = self.vertex
        self.radius = min(self.radius, LONGEST_STRIDE * self.scales.caution / vertex.stride)
        if len(vertex.manifold.stops.seams) and (leap := self._leap()):
            return leap, None
        length, index = foresee(self._here.margins, self._here.slopes, self._bends)
        if length < self.radius:
            try:
                return self._attempt(length, self._condition_of(index, self.point))
            except Rejected:  # mostly the margin has curved away, and an ordinary step is sound
                vertex.manifold.work.rejected_steps += 1
                self.radius = length
        while True:
            try:
                return self._attempt(self.radius, None)
            except Rejected as error:
                vertex.manifold.work.rejected_steps += 1
                if not self.radius * vertex.stride > SHORTEST_STRIDE or self._is_negligible():
                    raise Stalled(str(error), vertex.place) from None
            self._room, self.radius = self.radius, SHRINK * self.radius

    def _leap(self) -> Edge | None:
        """Pass several stops in one step, if they lie ahead and nothing else does."""
        here, vertex, course = self._here, self.vertex, self.course
        if not (course.leaps and course.folds) or vertex.is_collapse or isinstance(vertex.condition, Sphere):
            return None
        seams = vertex.manifold.stops.seams
        falling = seams[here.slopes[seams] < 0]
        ahead = np.sort(here.margins[falling] / -here.slopes[falling])
        length = min(self.radius, self._longest_leap, *ahead[MOST_STOPS : MOST_STOPS + 1])
        self._longest_leap *= 1.3
        if (ahead < length).sum() < FEWEST_STOPS:
            return None
        self._longest_leap = SHRINK * length
        leap = Leap(here.point, vertex, np.vstack([here.row.gradient, here.cotangent]), course.limits)
        try:
            point, row, plan = leap.land(length, self.scales, course.goal)
            there = self._stand(point, row)
            edge = Edge.between(vertex, there.vertex)
            self._check(edge, there, 2 * length)
            if there.margins.min() < -VIOLATED or (isinstance(vertex.condition, Line) and near_halt(edge)):
                raise Rejected("the leap has passed more than stops")
        except Rejected:
            return None
        self._here, self._last, self._bends, self._turns, self._room = there, None, NOTHING, 0, 0.0
        there.linearized_within, self._longest_leap = NEAR, GROW * edge.length
        self.radius = max(self.radius, self._longest_leap)
        if not isinstance(vertex.condition, Line):
            self.scales.include(edge.end.place)
        return edge.following(edge.shares_of(plan), plan[:, vertex.manifold.parameters])

    def _turn(self, met: Condition) -> bool:
        """Leave the curve for the one that was met. Returns False if that was a seam, and the old curve goes on."""
        self._turns += 1
        old = self.vertex
        try:
            if self._turns > MOST_TURNS_ON_THE_SPOT:
                raise Rejected("too many limits meet in one point")
            point, row = self._way_on(met)
            if len(point.frame) != 2 and row.condition != old.condition:
                # Only in a plane is a limit a curve. Elsewhere the walk ends on it.
                self._here = replace(self._here, point=point, row=row)
                return True
            new = self._stand(point, row)
        except Rejected as error:
            raise Stalled(str(error), old.place) from None
        self._here, self._last, self._bends, self._room = new, None, NOTHING, 0.0
        return new.vertex.condition != old.condition

    def _way_on(self, met: Condition) -> tuple[Point, Linearization]:
        point, old = self.point, self.vertex.condition
        if isinstance(met, FarFold):
            point, rows = self._far_fold(point, None)
            return point, rows[1]
        if isinstance(met, Fold):
            assert self._here.met is not None
            return point, self._here.met
        # Go round the corner, through every seam that lets the region pass.
        for _ in range(4):
            if not (isinstance(met, Margin) and point.manifold.seams[met.index]):
                break
            beyond = point.across(met.index)
            if isinstance(old, Fold):
                if onward := self._same_fold(beyond, met, old):
                    return onward
                point = beyond if beyond.side > 0 else point
                break
            if beyond.side < 0 and self.course.folds:
                break
            point, old, met = beyond, met, old
        return point, met.linearize(point)

    def _same_fold(self, beyond: Point, seam: Margin, fold: Fold) -> tuple[Point, Linearization] | None:
        """The fold beyond a seam, if the stretch of seam that leads to it is too short to matter."""
        try:
            point, (_, row) = correct(beyond.manifold, beyond.z, (seam, fold), beyond)
        except Rejected:
            return None
        manifold = point.manifold
        point.parity = point.side * point.factors.determinant_sign()
        is_same = (
            self.scales.share(point.place - beyond.place) < NEGLIGIBLE / 2 * self.scales.tolerance
            and manifold.stride(point.z, point.z - beyond.z) < 0.1 * FIRST_STRIDE
            and manifold.margins(point.state).min() > -VIOLATED
            # Where the seam itself ends the solutions, the fold beyond it leads back.
            and self.course.sense
            * point.heading(row.gradient)
            @ point.frame
            @ manifold.gradient(point.state, seam.index)
            > 0
        )
        return (point, row) if is_same else None

    def _stand(self, point: Point, row: Linearization, met: Linearization | None = None) -> _Stand:
        manifold, condition, goal = point.manifold, row.condition, self.course.goal
        gradient = manifold.gradient(point.state, condition.index) if isinstance(condition, Margin) else row.gradient
        heading = self.course.sense * condition.sense * point.heading(gradient)
        tangent = heading.dot(point.frame)
        margins, slopes = manifold.margins_and_slopes(point.state, tangent, spare=2)
        margins[-2:], slopes[-2:] = 1.0, 0.0
        if not self.course.limits:
            margins[:-2][~manifold.seams], slopes[:-2][~manifold.seams] = 1.0, 0.0
        if isinstance(condition, Margin):
            margins[condition.index] = slopes[condition.index] = 0.0
        if self.course.folds and len(manifold.magnitudes):
            entry = self._least_magnitude(point, condition)
            margins[-2], slopes[-2] = point.z[entry] - self.scales.floor, tangent[entry]
        if goal:
            margins[-1] = goal.normal.dot(point.place - goal.origin)
            slopes[-1] = goal.normal.dot(tangent[manifold.parameters])
        normal = np.dot((-heading[1], heading[0]), point.frame) if len(heading) == 2 else None
        vertex = Vertex(manifold, condition, point.z, tangent, normal, point.parity)
        return _Stand(point, row, vertex, heading.dot(point.coframe), margins, slopes, met)

    def _condition_of(self, index: int, near: Point) -> Condition:
        beyond = index - len(near.manifold.seams)
        if beyond > 0 and self.course.goal:
            return self.course.goal
        if beyond < 0:
            return Margin(index)
        return Vanishing(self._least_magnitude(near, self.vertex.condition), self.scales.floor)

    def _least_magnitude(self, point: Point, condition: Condition) -> int:
        """The entry of z with the least voltage magnitude. Along the floor, those that are on it do not count."""
        sizes = point.z[point.manifold.magnitudes]
        sizes = sizes + (np.abs(sizes - self.scales.floor) < TIED) if isinstance(condition, Vanishing) else sizes
        return point.manifold.magnitudes.item(sizes.argmin())

    def _attempt(self, length: float, target: Condition | None) -> tuple[Edge | None, Condition | None]:
        here, wanted = self._here, self.radius
        guess, longest = self._predict(length), 2 * wanted
        for _ in range(MOST_EVENTS):
            there = self._land(guess, length, target)
            edge = Edge.between(here.vertex, there.vertex)
            if isinstance(target, Fold) and there.met:
                if here.blurs(there.vertex):
                    self._here = there
                    return None, target
                # Beyond two folds, det J has its old sign. Only the way in which the second is met tells.
                if there.met.gradient.dot(there.vertex.tangent) > 0:
                    raise Rejected("the step has passed one fold and ends on another")
            turn = self._check(edge, there, longest)
            event = self._first_event(edge, there, target)
            if event is None:
                self._here, self._last, self._turns = there, edge, 0
                self._bends = (there.slopes - here.slopes) / edge.length if edge.length > wanted / 50 else NOTHING
                self.radius = self._next_radius(edge, turn, wanted)
                return edge, target
            fraction, target = event
            if fraction == 0:
                return None, target
            guess, length, longest = edge.interpolate(fraction), fraction * edge.length, edge.length
            wanted = wanted if target else length
        raise Rejected("the limits along a step cannot be put in order")

    def _predict(self, length: float) -> np.ndarray:
        vertex, last = self.vertex, self._last
        if last is None or length > 20 * last.length:
            return vertex.z + length * vertex.tangent
        if length > 2 * last.length:
            return (
                vertex.z
                + length * vertex.tangent
                + length**2 / (2 * last.length) * (vertex.tangent - last.start.tangent)
            )
        return last.interpolate(1 + length / last.length)

    def _land(self, guess: np.ndarray, length: float, target: Condition | None) -> _Stand:
        point, vertex = self.point, self.vertex
        manifold, step = point.manifold, guess - vertex.z
        if isinstance(target, FarFold):
            far, _ = self._far_fold(point, guess)
            point = far.across(self.vertex.seam)
            return self._stand(point, vertex.condition.linearize(point))
        conditions, size = (vertex.condition, target or Sphere(vertex.z, length, RADIUS_LEEWAY)), manifold.size(step)
        if size < ROUNDING and isinstance(target, Margin | Line) and (stand := self._slide(target)):
            return stand
        # The points of a ray are no vertices, and need no exact tangent. A fold is only as exact as its linearization.
        chord = 0.0 if isinstance(vertex.condition, Line) else self.scales.share(step[manifold.parameters])
        most = NEAR if target or isinstance(vertex.condition, Fold) else ROUGH
        near = nearness(size, min(max(TILT * self.scales.tolerance / (chord or 1e-300), NEAR), most))
        farthest = max(0.75 * size, 2 * self._here.linearized_within, NEAR) if target else max(0.5 * size, NEAR)
        point, (row, met) = correct(manifold, guess, conditions, point, near, farthest)
        if self.course.folds and point.side * point.factors.determinant_sign() != point.parity:
            raise Rejected("the solution branches, or the step left the operating sheet")
        stand = self._stand(point, row, met)
        stand.linearized_within = 0.0 if isinstance(target, Fold) else near
        return stand

    def _slide(self, target: Margin | Line) -> _Stand | None:
        """Go along the tangent to a target that is nearer than solutions are exact. To correct would only add noise."""
        here, row = self._here, target.linearize(self.point)
        manifold, tangent = here.vertex.manifold, here.vertex.tangent
        rise = row.gradient.dot(tangent)
        if not (row.value > 0 and row.value * manifold.size(tangent) < -rise * ROUNDING):
            return None
        point = Point(manifold, manifold.state(here.vertex.z - row.value / rise * tangent), here.point)
        return self._stand(point, here.vertex.condition.linearize(point), target.linearize(point))

    def _far_fold(self, point: Point, guess: np.ndarray | None) -> tuple[Point, list[Linearization]]:
        far = point.across(self.vertex.seam)
        return correct(
            far.manifold, far.z if guess is None else guess, (self.vertex.condition, Fold(self.scales.whitening)), far
        )

    def _check(self, edge: Edge, there: _Stand, longest: float) -> float:
        """Refuse a step that went back, or jumped to another curve. Returns the angle by which the curve turned."""
        here, chord = self._here, edge.end.z - edge.start.z
        cosine = here.cotangent.dot(edge.end.tangent)
        if not 0 < edge.length <= 1.05 * longest:
            raise Rejected("the step ends too far away")
        ahead = min(here.cotangent.dot(chord), there.cotangent.dot(chord)) / edge.length
        if min(cosine, ahead, there.point.alignment) < LEAST_COSINE:
            raise Rejected("the curve turns back")
        return math.acos(min(cosine, there.point.alignment, 1.0))

    def _first_event(
        self, edge: Edge, there: _Stand, target: Condition | None
    ) -> tuple[float, Condition | None] | None:
        here = self._here
        events: list[tuple[float, Condition | None]] = []
        fraction, index = first_crossing(here.margins, there.margins, here.slopes, there.slopes, edge.length)
        if fraction < math.inf:
            events.append((fraction, None if index == NO_MARGIN else self._condition_of(index, there.point)))
        if self.course.folds and not edge.on_fold:
            fold, is_straight = Fold(self.scales.whitening), isinstance(edge.start.condition, Line)
            # A slightly wrong speed at the start looks like a halt on every step, however short.
            if is_straight and (halt := near_halt(edge, isinstance(target, Fold))) and not here.blurs(edge.end):
                events.append((halt, None))
            seems_inside = there.point.side > 0 or isinstance(target, Fold)
            if seems_inside and passes_two_folds(here.point, there.point) and not here.blurs(edge.end):
                events.append((0.5, None))
            for row, ends in enumerate(zip(here.sides, there.sides, strict=False)):
                side, met = (-1, FarFold()) if row else (1, fold)
                there.rates[row] = (ends[1].clearance - ends[0].clearance) / edge.length
                if isinstance(target, type(met)):
                    continue
                if ends[1].side != side:
                    events.append((_zero_between(*ends), met))
                elif not is_straight and (dip := graze(edge, ends, here.rates[row], fold)):
                    events.append((dip, None))
        return min(events, key=lambda event: event[0], default=None)

    def _next_radius(self, edge: Edge, turn: float, wanted: float) -> float:
        """The radius follows the curvature: of the state, and of the boundary in the plane."""
        scales = self.scales
        if edge.length < wanted / 50:  # cut short by a corner, and too short to tell
            return wanted
        factor = WANTED_TURN * scales.caution / max(turn, 1e-9)
        if not isinstance(edge.start.condition, Line | Sphere):
            scales.include(edge.end.place)
            factor = min(factor, math.sqrt(WANTED_SAGITTA * scales.tolerance / max(edge.sagitta(scales.extent), 1e-18)))
        radius = min(max(factor, SHRINK) * edge.length, max(GROW * edge.length, wanted))
        # What rejected a step is still ahead: close in on it.
        self._room -= edge.length
        if self._room < 0.2 * edge.length:
            return radius
        return min(radius, max(0.55 * self._room, 0.7 * edge.length))

    def _is_negligible(self) -> bool:
        vertex, scales = self.vertex, self.scales
        if not (vertex.is_collapse and self.course.folds):
            return False
        moves = (
            self._predict(self.radius)[vertex.manifold.parameters] - vertex.place,
            *self.radius * self.point.projection,
        )
        return max(map(scales.share, moves)) < self.negligible


def _zero_between(start: Point, end: Point) -> float:
    """Where between two points on opposite sides the fold is likely to be."""
    before, after = abs(start.clearance), abs(end.clearance)
    if before < 1e-4 * after:  # Newton's method would find the fold that the step has just left
        raise Rejected("the curve returns to a fold at once")
    return before / (before + after)
