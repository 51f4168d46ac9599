"""The polygon of optima. Each edge is probed at its middle, and split until the true edge is within the tolerance."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import shapely

from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._results.labels import describe
from pandapower_vfb._studies.cases import in_words
from pandapower_vfb._studies.flexibility.operation import Operation, Problem
from pandapower_vfb._studies.flexibility.optimizer import TIGHT, Found, Goal, Optimizer

PRECISION = 0.15  # of the tolerance, for each optimum
FLAT = 0.6  # of the tolerance, at an edge's middle
SHORTEST_LABELLED = 0.01  # of the extent: a change of limit is located to within this, or exactly if it is a corner
LEAST_RADIUS = 0.15
MOST_ROUNDS = 6
NO_WIDTH = 1e-7
UNITS, COLLAPSE, UNEXPLORED = -1, -2, -3
"""What bounds an edge where no margin does."""


@dataclass(eq=False)
class Vertex:
    operation: Operation
    prices: dict[int, float]
    own: int
    """The margin that holds it back most."""
    limit: int = UNEXPLORED
    """That of the edge that starts here."""
    doubt: float = 0.0
    checked_to: Vertex | None = None
    rivals: set[Vertex] = field(default_factory=set)
    """The vertices from whose dispatch a better one has been sought."""

    @classmethod
    def of(cls, found: Found) -> Vertex:
        otherwise = COLLAPSE if found.is_collapse else UNITS
        return cls(found.operation, found.prices, max(found.prices, key=found.prices.__getitem__, default=otherwise))

    def binds(self, row: int) -> bool:
        return row < len(self.operation.margins) and self.operation.margins[row] < 5 * TIGHT


class Ring:
    """Vertices counterclockwise. Lengths and directions are with the extent of each axis as 1."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.tolerance, self.optimizer = problem, tolerance, Optimizer(problem)
        self.extent = np.full(2, problem.settings.weights.sum())
        self.vertices: list[Vertex] = []

    def trace(self) -> list[Vertex]:
        self.vertices = self._extremes()
        for number in range(MOST_ROUNDS):
            self._split_edges()
            if number == MOST_ROUNDS - 1 or not (self._drop_covered() | self._raise_dents()):
                break
        return self.vertices

    def _at(self, vertex: Vertex) -> np.ndarray:
        return vertex.operation.drawn / self.extent

    def _goal(self, normal: np.ndarray, span: tuple[float, float] | None = None, leeway: float = 0.0) -> Goal:
        """As far as possible along a normal, within a span of the tangent that has the normal on its right."""
        frame = np.array([[-normal[1], normal[0]]])[: span is not None] / self.extent
        low, high = np.reshape(span or (), (2, -1))
        return Goal(normal / self.extent, frame, low, high, leeway, PRECISION * self.tolerance)

    def _extremes(self) -> list[Vertex]:
        """The optima along the axes and the diagonals, which also give the extent."""
        found, whole = [self._feasible()], np.ones(self.problem.settings.parameters.count)
        for number, angle in enumerate(np.pi / 4 * np.array([0, 2, 4, 6, 1, 3, 5, 7])):
            goal = self._goal(np.array([np.cos(angle), np.sin(angle)]).round(12))
            start = max(found, key=lambda one: goal.gains @ one.operation.drawn)
            watched = {row for one in found for row in one.prices}
            if (optimum := self.optimizer.optimize(start.operation, goal, whole, watched)).is_feasible:
                found.append(optimum)
            if number >= 3:
                self.extent = np.maximum(np.ptp([one.operation.drawn for one in found], axis=0), NO_WIDTH)
        vertices = [Vertex.of(one) for one in found[1:]]
        if self.extent.min() <= NO_WIDTH * max(self.extent.max(), 1):
            raise no_area()
        places = np.array([self._at(vertex) for vertex in vertices])
        hull = shapely.simplify(shapely.multipoints(places).convex_hull, self.tolerance)
        corners = shapely.get_coordinates(shapely.orient_polygons(hull))
        rows = dict.fromkeys(int(np.hypot(*(places - corner).T).argmin()) for corner in corners)
        return [vertices[row] for row in rows]

    def _feasible(self) -> Found:
        """A dispatch near the base case that keeps every limit."""
        problem, settings = self.problem, self.problem.settings
        found, nearest = None, settings.nearest_to_base()
        if start := problem.operate(nearest, problem.base):
            found = self.optimizer.optimize(start, self._goal(np.zeros(2)), np.ones(len(nearest)), set())
            if found.is_feasible:
                return found
        if found is None or found.is_collapse:
            raise NoFeasibleRegion(
                f"The power flow has no solution{in_words(problem.unsolved.case.scenario)}, with the units as near to "
                "the base case as their limits allow."
            )
        cause, value = problem.cause(int(found.operation.margins.argmin()))
        raise NoFeasibleRegion(
            f"No dispatch of the units was found that keeps every limit. The best one breaks "
            f"{describe(cause, {}, value)}. Widen the limits or the units' ranges, or try existing_violations='relax'."
        )

    def _split_edges(self) -> None:
        vertices, row = self.vertices, 0
        most = len(vertices) + 60 / np.sqrt(self.tolerance)
        while row < len(vertices):
            start, end = vertices[row], vertices[(row + 1) % len(vertices)]
            if start.checked_to is not end:
                start.limit, start.doubt = UNEXPLORED, self.tolerance
                if len(vertices) < most and (between := self._probe(start, end)):
                    vertices.insert(row + 1, between)
                    continue
            start.checked_to, row = end, row + 1

    def _probe(self, start: Vertex, end: Vertex) -> Vertex | None:
        """A vertex between two; or else None, with the edge's limit and doubt set."""
        chord, tolerance = self._at(end) - self._at(start), self.tolerance
        if (length := float(np.hypot(*chord))) < 2 * tolerance:
            start.limit = start.own
            return None
        tangent = chord / length
        normal, first = np.array([tangent[1], -tangent[0]]), float(tangent @ self._at(start))
        across = self._goal(normal, (first + length / 2,) * 2, 0.2 * length)
        places, watched = (start.operation.place, end.operation.place), {*start.prices, *end.prices}
        radius = np.clip(0.6 * np.abs(places[1] - places[0]), LEAST_RADIUS, 1.0)
        starts = [start.operation, end.operation]
        if middle := self.problem.operate((places[0] + places[1]) / 2, start.operation):
            step = self.optimizer.step(middle, across, radius, watched)
            rise = normal @ (step.drawn / self.extent - self._at(start))
            limit = self._limit_along(start, end, step.prices, length)
            if abs(rise) <= FLAT * tolerance and step.shortfall <= 0 and limit is not None and start.own != COLLAPSE:
                start.limit, start.doubt = limit, 2 * max(-rise, 0) + PRECISION * tolerance
                return None
            if rise > 0 and not (start.own >= 0 and end.binds(start.own)):
                # The farthest point is a corner, if the edge has one.
                between = self._goal(normal, (first, first + length), 0.0 + 0.01 * length)
                found = self.optimizer.optimize(middle, between, radius, watched)
                share = (tangent @ (found.operation.drawn / self.extent) - first) / length
                if found.is_feasible and min(share, 1 - share) * length > max(tolerance, 0.01 * length):
                    return Vertex.of(found)
            if (found := self.optimizer.optimize(middle, across, radius, watched, step)).is_feasible:
                return self._unless_flat(start, end, Vertex.of(found), normal, length)
        for operation in filter(None, (self.problem.operate(one.place, one) for one in starts)):
            if (found := self.optimizer.optimize(operation, across, radius, watched)).is_feasible:
                return self._unless_flat(start, end, Vertex.of(found), normal, length)
        return None

    def _unless_flat(
        self, start: Vertex, end: Vertex, middle: Vertex, normal: np.ndarray, length: float
    ) -> Vertex | None:
        """The optimum across an edge's middle, if it is needed. On a gentle arc, both halves are then good too."""
        rise = normal @ (self._at(middle) - self._at(start))
        limit = (
            start.own if start.own == middle.own == COLLAPSE else self._limit_along(start, end, middle.prices, length)
        )
        if limit is not None and abs(rise) <= FLAT * self.tolerance:
            start.limit, start.doubt = limit, 2 * max(-rise, 0) + PRECISION * self.tolerance
            return None
        return middle

    @staticmethod
    def _limit_along(start: Vertex, end: Vertex, prices: dict[int, float], length: float) -> int | None:
        """What binds along a whole edge, given what does at its middle. None if that changes on the way."""
        shared = [row for row in prices if start.binds(row) and end.binds(row)]
        if shared or not prices:
            return max(shared, key=prices.__getitem__, default=UNITS)
        return start.own if length < SHORTEST_LABELLED else None

    def _raise_dents(self) -> bool:
        """Where the edge bends inwards, optima are local. Seek better ones from the dispatches on either side."""
        vertices, is_changed = self.vertices, False
        for way in (1, -1):
            for row in range(len(vertices))[::way]:
                before, vertex, after = vertices[row - 1], vertices[row], vertices[(row + 1) % len(vertices)]
                chord, rival = self._at(after) - self._at(before), before if way > 0 else after
                normal = np.array([chord[1], -chord[0]]) / max(np.hypot(*chord), 1e-300)
                if rival in vertex.rivals or normal @ (self._at(vertex) - self._at(before)) > -self.tolerance / 2:
                    continue
                vertex.rivals.add(rival)
                if better := self._better(vertex, rival, normal):
                    vertices[row], is_changed = better, True
        return is_changed

    def _better(self, vertex: Vertex, rival: Vertex, normal: np.ndarray) -> Vertex | None:
        place = self._at(vertex)
        goal = self._goal(normal, (normal[0] * place[1] - normal[1] * place[0],) * 2, self.tolerance)
        start, radius = rival.operation, np.full(len(rival.operation.place), 0.5)
        found = self.optimizer.optimize(start, goal, radius, {*vertex.prices, *rival.prices})
        is_better = found.is_feasible and normal @ (found.operation.drawn / self.extent - place) > self.tolerance / 2
        return Vertex.of(found) if is_better else None

    def _drop_covered(self) -> bool:
        """Where better optima have grown over others, the ring crosses itself. Drop what is inside."""
        places = np.array([self._at(vertex) for vertex in self.vertices])
        if len(places) < 4 or (polygon := shapely.Polygon(places)).is_valid:
            return False
        inner = shapely.make_valid(polygon, method="structure").buffer(-self.tolerance / 10)
        is_covered = shapely.contains_xy(inner, *places.T)
        self.vertices = [vertex for vertex, drop in zip(self.vertices, is_covered, strict=True) if not drop]
        return bool(is_covered.any())


def no_area() -> NoFeasibleRegion:
    return NoFeasibleRegion(
        "The units move the power at the interface along a line at most, which encloses no area. Give them ranges of "
        "both P and Q, and check that they are behind the interface."
    )
