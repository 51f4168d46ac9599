"""Three plain tracers of one smooth fold, for the paper's Table I.

They share the package's equations, sparse LU and measure of length, and all reuse factors while Newton's method
contracts. Unlike ``trace``, they know no corners, limits or audits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._cases.case import first_case
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation import corrector
from pandapower_vfb._continuation.conditions import Fold, Line, Sphere
from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._kernel import newton
from pandapower_vfb._kernel.lu import Factors, Singular
from pandapower_vfb._kernel.ordering import FREE, LAST, pattern_of
from pandapower_vfb._kernel.points import DIFFERENCE_STEP

MOST_VERTICES = 2000
MOST_HALVINGS = 10
FIRST_RADIUS = 0.02
LEAST_COSINE = 0.9  # of the turn within one adaptive step


class NotClosed(Exception):
    """The tracer did not come back to its start."""


@dataclass(frozen=True)
class Problem:
    """A point on a fold. Its z ends with the MW added at the two buses, whose base values are ``base``."""

    start: Point
    fold: Fold
    base: np.ndarray

    @classmethod
    def of(cls, net: Any, buses: tuple[int, int], direction: tuple[float, float]) -> Problem:
        """The fold that a ray from the base case meets first."""
        options = parse_options({"kind": "solvability", **PAPER_MODEL})
        study = Study.of(net, {"x": Axis.bus(buses[0]), "y": Axis.bus(buses[1])}, options)
        inside = first_case(study)[1]
        ray = cast(inside, np.array(direction, float), Scales(inside, 1e-3))
        assert ray.boundary is not None and isinstance(ray.boundary.condition, Fold)
        return cls(ray.end, ray.boundary.condition, study.base)


class Curve(NamedTuple):
    places: np.ndarray
    factorizations: int


class Vertex(NamedTuple):
    """z, the unit tangent there, and the function that takes a step of a given length from it."""

    z: np.ndarray
    tangent: np.ndarray
    step: Callable[[float], Vertex]


def hiskens_davy(problem: Problem, step: float) -> Curve:
    """F = 0, Jv = 0 and v'v = 1, corrected on hyperplanes a fixed step apart."""
    return _follow(problem, _EigenvectorSystem(problem).first, step)


def fixed_spheres(problem: Problem, radius: float) -> Curve:
    """F = 0 and the scalar condition u'Jv = 0, corrected on spheres of one radius."""
    return _follow(problem, lambda: _first_on_sphere(problem), radius)


def adaptive_spheres(problem: Problem, sag: float) -> Curve:
    """The same, with radii that keep each chord's sag near this share of the extent seen so far."""
    return _follow(problem, lambda: _first_on_sphere(problem), FIRST_RADIUS, sag)


def gap(places: np.ndarray, reference: np.ndarray) -> float:
    """The widest gap between two closed polylines, both ways, as a share of the reference's extent."""
    one, other = (points / np.ptp(reference, axis=0) for points in (places, reference))
    return max(_farthest(one, other), _farthest(other, one))


def _farthest(points: np.ndarray, ring: np.ndarray) -> float:
    chords = shapely.STRtree(shapely.linestrings(np.stack([ring, np.roll(ring, 1, axis=0)], axis=1)))
    return float(chords.query_nearest(shapely.points(points), return_distance=True)[1].max())


def _follow(problem: Problem, begin: Callable[[], Vertex], length: float, sag: float | None = None) -> Curve:
    manifold = problem.start.manifold
    before = manifold.work.factorizations
    here = first = begin()
    places = [first.z[-2:]]
    low, high = np.minimum(places[0], 0), np.maximum(places[0], 0)
    for count in range(MOST_VERTICES):
        # Even a fixed step is shortened, for once, where its corrector fails.
        for trial in length * 0.5 ** np.arange(MOST_HALVINGS):
            try:
                ahead = here.step(trial)
            except (Rejected, Singular):
                continue
            if (ahead.z - here.z) @ manifold.weighed(here.tangent) <= 0:  # it has reverted
                continue
            if sag is None:
                break
            extent = np.maximum(high, ahead.z[-2:]) - np.minimum(low, ahead.z[-2:])
            excess = _excess(manifold, here, ahead, trial, extent, sag)
            if excess < 1.25:
                length = trial / max(excess, 0.5)
                break
        else:
            raise NotClosed("no step succeeds")
        home = manifold.difference(first.z, here.z)
        is_heading_home = home @ manifold.weighed(here.tangent) > 0.8 * manifold.length(home)
        if count > 1 and is_heading_home and manifold.length(home) <= manifold.length(ahead.z - here.z):
            return Curve(problem.base + np.array(places), manifold.work.factorizations - before)
        here = ahead
        places.append(here.z[-2:])
        low, high = np.minimum(low, places[-1]), np.maximum(high, places[-1])
    raise NotClosed("too many vertices")


def _excess(manifold: Any, here: Vertex, ahead: Vertex, length: float, extent: np.ndarray, sag: float) -> float:
    """By which factor a step was too long for the curvature, in the plane or in the state."""
    chord, bend = (ahead.z - here.z)[-2:] / extent, (ahead.tangent - here.tangent)[-2:] / extent
    found = abs(chord[0] * bend[1] - chord[1] * bend[0]) / math.hypot(*chord) * length / 8
    turn = math.acos(np.clip(here.tangent @ manifold.weighed(ahead.tangent), -1, 1))
    return max(math.sqrt(found / sag), turn / math.acos(LEAST_COSINE))


def _first_on_sphere(problem: Problem) -> Vertex:
    start = problem.start
    return _on_sphere(start, problem.fold, start.z, Line.along(np.zeros(2), start.place), None)


def _on_sphere(last: Point, fold: Any, guess: np.ndarray, cut: Any, forward: np.ndarray | None) -> Vertex:
    point, (row, _) = corrector.correct(last.manifold, guess, [fold, cut], last)
    tangent = point.heading(row.gradient) @ point.frame
    if forward is not None and tangent @ point.manifold.weighed(forward) < 0:
        tangent = -tangent

    def step(radius: float) -> Vertex:
        return _on_sphere(point, row.condition, point.z + radius * tangent, Sphere(point.z, radius), tangent)

    return Vertex(point.z, tangent, step)


class _EigenvectorSystem:
    """The unknowns are w = (x, v, the two powers), and Newton's matrix has twice the size of J.

    | J        0    dF/dp |    F
    | d(Jv)/dx J    0     |    Jv
    | 0        2v'  0     |    v'v - 1
    |      normal'        |    the hyperplane
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.manifold = problem, problem.start.manifold
        self.size = n = self.manifold.unknowns.stop
        self.in_z = np.r_[:n, 2 * n, 2 * n + 1]
        values, by_parameters = self.manifold.jacobian(problem.start.state)
        self.pattern, self.moved = self.manifold.system.pattern, np.nonzero(by_parameters)
        inner = self.pattern.matrix(1.0 + np.arange(len(values))).tocoo()
        row, col, self.entries = inner.row.astype(int), inner.col.astype(int), inner.data.astype(int) - 1
        blocks = [
            (row, col),
            (row + n, col),
            (row + n, col + n),
            (self.moved[1], self.moved[0] + 2 * n),
            (np.full(n, 2 * n), np.arange(n, 2 * n)),
            (np.full(n + 2, 2 * n + 1), self.in_z),
        ]
        rows, columns = np.hstack(blocks)
        # x and v each keep J's blocks, and the two powers come last.
        lanes, count = self.pattern.lanes.astype(int), len(self.pattern.is_single)
        ranks = np.r_[np.full(2 * count, FREE), LAST]
        self.whole = pattern_of(np.r_[lanes, 2 * count + lanes, 4 * count, 4 * count + 1], rows, columns, ranks)
        self.places = self.whole.places(rows, columns)

    def first(self) -> Vertex:
        z, kernel = self.problem.start.z, self.problem.fold.kernel[:-2]
        across_ray = np.r_[np.zeros(self.size), -z[-1], z[-2]]
        return self._correct(np.r_[z[:-2], kernel / np.linalg.norm(kernel), z[-2:]], across_ray)

    def _correct(self, guess: np.ndarray, normal: np.ndarray) -> Vertex:
        """Newton's method on the hyperplane through a guess, to the accuracy of the package's corrector."""
        w, last = guess, np.eye(1, len(guess), len(guess) - 1)[0]
        for _ in range(newton.MOST_FACTORIZATIONS):
            state, values, by_parameters, residual = self._evaluate(w)
            v = w[self.size : -2]
            # Second derivatives commute, so d(Jv)/dx is the change of J along v.
            shifted = self.manifold.jacobian(self.manifold.state(state.z + DIFFERENCE_STEP * np.r_[v, 0, 0]))[0]
            values, shifted = values[self.entries], shifted[self.entries]
            entries = np.r_[
                values, (shifted - values) / DIFFERENCE_STEP, values, by_parameters[self.moved], 2 * v, normal
            ]
            factors = Factors.of(self.whole, np.bincount(self.places, entries, self.whole.length))
            self.manifold.work.factorizations += 1
            change, tangent = factors.solve(np.array([residual, last]))
            first = size = self.manifold.size(change[self.in_z])
            if not first < newton.LONGEST_CORRECTION:
                break
            w = w - change
            for _ in range(newton.MOST_CHORD_STEPS):
                change = factors.solve(self._evaluate(w)[3])
                previous, size = size, self.manifold.size(change[self.in_z])
                if size > max(newton.SLOW * previous, newton.CONVERGED):
                    break
                w = w - change
                left = size * size / previous if size > newton.CONVERGED else 0.0
                if first <= corrector.NEAR and left < newton.CONVERGED:
                    return self._vertex(w, tangent / self.manifold.length(tangent[self.in_z]))
                if first > corrector.NEAR and left < corrector.NEAR / 4:
                    break
        raise Rejected("Newton's method does not converge")

    def _evaluate(self, w: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
        state, v = self.manifold.state(w[self.in_z]), w[self.size : -2]
        values, by_parameters = self.manifold.jacobian(state)
        # The hyperplane is linear, and every iterate is on it.
        residual = np.r_[self.manifold.residual(state), self.pattern.matrix(values) @ v, v @ v - 1, 0.0]
        return state, values, by_parameters, residual

    def _vertex(self, w: np.ndarray, tangent: np.ndarray) -> Vertex:
        normal = self.manifold.weighed(tangent[self.in_z])
        return Vertex(w[self.in_z], tangent[self.in_z], lambda length: self._correct(w + length * tangent, normal))
