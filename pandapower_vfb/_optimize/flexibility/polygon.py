"""The polygon of optima. Each edge is probed at its middle, and split until the true edge is within the tolerance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.case import in_words
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._optimize.flexibility.operation import Dispatches, DispatchProblem, Operation
from pandapower_vfb._optimize.flexibility.optimizer import TIGHT, DispatchStep, Goal, LocalOptimum, Optimizer
from pandapower_vfb._results.labels import describe
from pandapower_vfb._security.secure import secure

PRECISION = 0.15  # of the tolerance, for each optimum
FLAT = 0.6  # of the tolerance, at an edge's middle
SHORTEST_LABELLED = 0.01  # of the extent: a change of limit is located to within this, or exactly if it is a corner
LEAST_RADIUS = 0.15
DENT = 0.03  # a vertex this deep, for the length of its shorter edge, may be a poor optimum
ROUGH = 0.0, 0.02, 0.25  # of the extent: the longest unexplored edge, by how many of its ends are near collapse
MOST_ROUNDS, RAISING_ROUNDS = 60, 40  # the last rounds only split edges, so that none is left unexplored
MOST_VERTICES = 30  # over the root of the tolerance
NO_WIDTH = 1e-7
LINE = (
    "The units move the power at the interface along a line at most, to within the tolerance. Give them ranges of "
    "both P and Q, and check that they are behind the interface."
)
UNITS, UNEXPLORED = -1, -2
"""What bounds an edge where no margin does."""


@dataclass(eq=False)
class Extreme:
    """A vertex of the polygon: the dispatch that reaches furthest in some direction."""

    operation: Operation
    prices: dict[int, float]
    """For each margin that binds, how much it holds the vertex back."""
    own: int
    """The margin with the highest price, or `UNITS` or `UNEXPLORED`."""
    limit: int = UNEXPLORED
    """The margin that binds along the edge which starts here, or `UNITS` or `UNEXPLORED`."""
    doubt: float = 0.0
    """How far the true curve may lie inside that edge, as a share of the extent."""
    checked_to: Extreme | None = None
    """The other end of that edge, once it has been probed."""
    rivals: set[Extreme] = field(default_factory=set)
    """The vertices from whose dispatch a better one has been sought."""

    @classmethod
    def of(cls, found: LocalOptimum) -> Extreme:
        own = UNEXPLORED if found.is_stopped else max(found.prices, key=found.prices.__getitem__, default=UNITS)
        return cls(found.operation, found.prices, own)

    def binds(self, row: int) -> bool:
        return row < len(self.operation.margins) and self.operation.margins[row] < 5 * TIGHT


class Polygon:
    """The polygon of optima, counterclockwise. Lengths and directions are with the extent of each axis as 1."""

    def __init__(self, problem: DispatchProblem, tolerance: float) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.extent = np.ones(2)
        self.vertices: list[Extreme] = []
        self._is_refined = False

    def trace(self) -> list[Extreme]:
        """The vertices, which hold in every scenario. Most of those that bind are found before edges are split."""
        screen = self.problem.screen()
        self.vertices = self._extremes()
        secure(self, screen)
        self._is_refined = True
        self._refine()
        secure(self, screen)
        if not self._has_width or len(self.vertices) < 3 or shapely.Polygon(self._places()).area < self.tolerance / 2:
            raise NoArea(LINE, self._places() * self.extent, self.problem.base.drawn)
        return self.vertices

    def probe(self) -> Dispatches:
        """The dispatches to screen: those of the vertices, and those halfway along each edge."""
        places = np.array([vertex.operation.place for vertex in self.vertices])
        middles = map(self.problem.variables.out_of_notches, (places + np.roll(places, -1, axis=0)) / 2)
        return Dispatches(self.problem, np.vstack([places, *middles]) if self._is_refined else places)

    def include(self, scenarios: Sequence[Scenario]) -> None:
        self.problem.activate(scenarios, self.probe().places)
        self.vertices = self._extremes()
        if self._is_refined:
            self._refine()

    def _refine(self) -> None:
        for number in range(MOST_ROUNDS * self._has_width):
            is_raised = number < RAISING_ROUNDS and self._raise_dents()
            self._drop_covered()
            if not (self._split_edges() or is_raised):
                break

    @property
    def _has_width(self) -> bool:
        return len(self.vertices) > 1 and bool(self.extent.min() > NO_WIDTH * max(self.extent.max(), 1))

    def _at(self, vertex: Extreme) -> np.ndarray:
        return vertex.operation.drawn / self.extent

    def _places(self) -> np.ndarray:
        return np.array([vertex.operation.drawn for vertex in self.vertices]) / self.extent

    def _goal(
        self, direction: np.ndarray, outward: np.ndarray | None = None, span: tuple[float, ...] = (), leeway: float = 0
    ) -> Goal:
        """The goal to get as far as possible in a direction, within a span of the line with
        ``outward`` on its right.
        """
        frame = np.zeros((0, 2)) if outward is None else _left(outward)[None] / self.extent
        low, high = np.reshape(span, (2, -1))
        return Goal(direction / self.extent, frame, low, high, leeway, PRECISION * self.tolerance)

    def _extremes(self) -> list[Extreme]:
        """The optima along the axes and the diagonals, which also give the extent."""
        self.extent = np.full(2, self.problem.variables.weights.sum())
        found, whole = [self._feasible()], np.ones(self.problem.variables.parameters.count)
        for number, angle in enumerate(np.pi / 4 * np.array([0, 2, 4, 6, 1, 3, 5, 7])):
            goal = self._goal(np.array([np.cos(angle), np.sin(angle)]).round(12))
            start = max(found, key=lambda one: goal.gains @ one.operation.drawn)
            watched = {row for one in found for row in one.prices}
            if (optimum := Optimizer(self.problem, goal, watched).optimize(start.operation, whole)).is_feasible:
                found.append(optimum)
            if number >= 4 and (other := self._beyond_plateau(goal, optimum, watched)):
                found.append(other)
            if number >= 3:
                self.extent = np.maximum(np.ptp([one.operation.drawn for one in found], axis=0), NO_WIDTH)
        vertices = [Extreme.of(one) for one in found[1:] or found]
        places = np.array([self._at(vertex) for vertex in vertices])
        hull = shapely.simplify(shapely.multipoints(places).convex_hull, self.tolerance)
        corners = shapely.get_coordinates(shapely.orient_polygons(hull))
        rows = dict.fromkeys(int(np.hypot(*(places - corner).T).argmin()) for corner in corners)
        return [vertices[row] for row in rows]

    def _beyond_plateau(self, goal: Goal, known: LocalOptimum, watched: set[int]) -> LocalOptimum | None:
        """A better optimum, from the units' own limits. Until it gives way, a regulator may undo all that they do."""
        problem = self.problem
        if not len(problem.active[0].flow.case.equations.modes):
            return None
        start = problem.operate(problem.variables.farthest(goal.gains), known.operation)
        if start is None or goal.gains @ (start.drawn - known.operation.drawn) < self.tolerance:
            return None
        found = Optimizer(problem, goal, set(watched)).optimize(start, np.ones(len(start.place)))
        is_better = goal.gains @ (found.operation.drawn - known.operation.drawn) > self.tolerance
        return found if found.is_feasible and is_better else None

    def _feasible(self) -> LocalOptimum:
        """A dispatch near the base case that keeps every limit."""
        problem, variables = self.problem, self.problem.variables
        found, nearest = None, variables.nearest_to_base()
        if start := problem.operate(nearest, problem.base):
            found = Optimizer(problem, self._goal(np.zeros(2)), set()).optimize(start, np.ones(len(nearest)))
            if found.is_feasible:
                return found
        if found is None or found.is_stopped:
            raise NoFeasibleRegion(
                f"The power flow has no solution{in_words(problem.unsolved.case.scenario)}, with the units as near to "
                "the base case as their limits allow."
            )
        cause, value = problem.cause(int(found.operation.margins.argmin()))
        raise NoFeasibleRegion(
            f"No dispatch of the units was found that keeps every limit. The best one breaks "
            f"{describe(cause, {}, value)}. {advice.on_broken(problem.study, [cause.limit])} "
            "Wider ranges of the units may help too."
        )

    def _outwards(self) -> np.ndarray:
        """For each edge, the normal of the side of the convex hull that spans it.

        An edge's own normal would not do: next to a poor local optimum, it turns round and points into the area.
        """
        places = self._places()
        corners = shapely.get_coordinates(shapely.multipoints(places).convex_hull)
        on_hull = np.flatnonzero((places[:, None] == corners).all(axis=2).any(axis=1))
        sides = np.roll(places[on_hull], -1, axis=0) - places[on_hull]
        normals = sides[:, ::-1] * [1, -1] / np.maximum(np.hypot(*sides.T), 1e-300)[:, None]
        return normals[np.searchsorted(on_hull, np.arange(len(places)), "right") - 1]

    def _split_edges(self) -> bool:
        """Probe each new edge once, and say if there are new ones again."""
        old, outwards, crossing = self.vertices, self._outwards(), self._crossing_edges()
        may_grow, self.vertices = len(old) < MOST_VERTICES / np.sqrt(self.tolerance), []
        for start, end, outward, crosses in zip(old, [*old[1:], old[0]], outwards, crossing, strict=True):
            self.vertices.append(start)
            if start.checked_to is not end or crosses:
                start.limit, start.doubt, start.checked_to = UNEXPLORED, self.tolerance, end
                if may_grow and (between := self._probe(start, end, outward, 0.0 if crosses else FLAT)):
                    self.vertices.append(between)
        return len(self.vertices) > len(old)

    def _crossing_edges(self) -> np.ndarray:
        """The edges whose chords cross, as those of two sides can where the area is thinner than the tolerance."""
        places = self._places()
        edges = shapely.linestrings(np.stack([places, np.roll(places, -1, axis=0)], axis=1))
        crossings = np.bincount(shapely.STRtree(edges).query(edges, "crosses")[0], minlength=len(edges))
        return (crossings > 0) & (shapely.length(edges) > np.sqrt(self.tolerance))

    def _probe(self, start: Extreme, end: Extreme, outward: np.ndarray, flat: float) -> Extreme | None:
        """A vertex between two; or else None, with the edge's limit and doubt set."""
        origin, chord, tolerance = self._at(start), self._at(end) - self._at(start), self.tolerance
        first, width = float(_left(outward) @ origin), float(_left(outward) @ chord)
        if width < ROUGH[stopped := [start.own, end.own].count(UNEXPLORED)] and stopped:
            return None
        if width < 2 * tolerance:
            start.limit = start.own
            return None
        normal = -_left(chord) / np.hypot(*chord)

        def is_flat(drawn: np.ndarray, prices: dict[int, float]) -> bool:
            rise, limit = normal @ (drawn / self.extent - origin), _limit_along(start, end, prices, width)
            if stopped or limit is None or abs(rise) >= flat * tolerance:
                return False
            start.limit, start.doubt = limit, 2 * max(-rise, 0) + PRECISION * tolerance
            return True

        across = self._goal(outward, outward, (first + width / 2,) * 2, 0.2 * width)
        places, watched = (start.operation.place, end.operation.place), {*start.prices, *end.prices}
        radius = np.clip(0.6 * np.abs(places[1] - places[0]), LEAST_RADIUS, 1.0)
        starts: list[tuple[Operation, DispatchStep | None]] = [(start.operation, None), (end.operation, None)]
        if middle := self.problem.operate((places[0] + places[1]) / 2, start.operation):
            step = Optimizer(self.problem, across, watched).step(middle, radius, is_final=True)
            if step.shortfall <= 0 and is_flat(step.drawn, step.prices):
                # An edge that crosses its chord at the middle leaves it by about a quarter of this on either side.
                tilt = abs(step.slopes[0] * width - outward @ chord) * (normal @ outward)
                if tilt / 4 < flat * tolerance:
                    return None
                flat = 0.0  # so that it gets a vertex
            if normal @ (step.drawn / self.extent - origin) > 0 and not (start.own >= 0 and end.binds(start.own)):
                # The farthest point is a corner, if the edge has one.
                farthest = self._goal(normal, outward, (first, first + width), 0.01 * width)
                found = Optimizer(self.problem, farthest, watched).optimize(middle, radius)
                along = _left(outward) @ (found.operation.drawn / self.extent) - first
                if found.is_feasible and min(along, width - along) > max(tolerance, 0.01 * width):
                    if found.is_stopped or not is_flat(found.operation.drawn, found.prices):
                        return Extreme.of(found)
                    if min(along, width - along) > width / 4:
                        return None
            starts.insert(0, (middle, step))
        for operation, known in starts:
            if (found := Optimizer(self.problem, across, watched).optimize(operation, radius, known)).is_feasible:
                is_needed = found.is_stopped or not is_flat(found.operation.drawn, found.prices)
                return Extreme.of(found) if is_needed else None
        return None

    def _raise_dents(self) -> bool:
        """Where the edge bends inwards, optima are local. Seek better ones from the dispatches on either side.

        That also mends a vertex at which a search has stopped early, after steps that had no solution.
        """
        vertices, outwards, is_changed = self.vertices, self._outwards(), False
        for way in (1, -1):
            for row in range(len(vertices))[::way]:
                before, vertex, after = vertices[row - 1], vertices[row], vertices[(row + 1) % len(vertices)]
                into, out_of = self._at(vertex) - self._at(before), self._at(after) - self._at(vertex)
                lengths, rival = np.hypot(*np.transpose([into, out_of])), before if way > 0 else after
                depth = into @ _left(out_of) / lengths.sum()
                if (
                    depth > max(self.tolerance / 2, DENT * lengths.min())
                    and rival not in vertex.rivals
                    and rival.own != UNEXPLORED
                ):
                    vertex.rivals.add(rival)
                    if better := self._better(vertex, rival, outwards[row]):
                        vertices[row], is_changed = better, True
        return is_changed

    def _better(self, vertex: Extreme, rival: Extreme, outward: np.ndarray) -> Extreme | None:
        place, start = self._at(vertex), rival.operation
        goal = self._goal(outward, outward, (_left(outward) @ place,) * 2, self.tolerance)
        found = Optimizer(self.problem, goal, {*vertex.prices, *rival.prices}).optimize(
            start, np.full(len(start.place), 0.5)
        )
        if not found.is_feasible:
            return None
        # The search may end to one side, on an edge that is known already. That would be raised and split for ever.
        new = found.operation.drawn / self.extent
        gain = min(outward @ (new - place), shapely.Polygon(self._places()).distance(shapely.Point(new)))
        return Extreme.of(found) if gain > self.tolerance / 2 else None

    def _drop_covered(self) -> None:
        """Where a better optimum has grown over another, an edge runs backwards. Drop its inner end."""
        while len(self.vertices) > 3:
            places, outwards = self._places(), self._outwards()
            chords = np.roll(places, -1, axis=0) - places
            if not len(backwards := np.flatnonzero((chords * _left(outwards)).sum(axis=1) <= 0)):
                return
            row = backwards[0]
            del self.vertices[(row + (chords[row] @ outwards[row] < 0)) % len(places)]


def _left(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., ::-1] * [-1, 1]


def _limit_along(start: Extreme, end: Extreme, prices: dict[int, float], length: float) -> int | None:
    """What binds along a whole edge, given what does at its middle. None if that changes on the way."""
    shared = [row for row in prices if start.binds(row) and end.binds(row)]
    if shared or not prices:
        return max(shared, key=prices.__getitem__, default=UNITS)
    return start.own if length < SHORTEST_LABELLED else None


class NoArea(NoFeasibleRegion):
    """Raised where the units move the power along a line at most.

    ``ends`` and ``base`` are P and Q on it and at first.
    """

    def __init__(self, message: str = LINE, ends: Any = None, base: Any = None) -> None:
        super().__init__(message)
        self.ends, self.base = ends, base
