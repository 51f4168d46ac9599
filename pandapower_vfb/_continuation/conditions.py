"""Equations added to F = 0. With k parameters, k - 1 of them pick a curve from the manifold, and k pick a point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.point import Point, check
from pandapower_vfb._continuation.small_matrices import determinant
from pandapower_vfb._kernel import points
from pandapower_vfb._kernel.points import Conditions


class Linearization(NamedTuple):
    """A condition's value and gradient at a point, and the condition to use from there on.

    For a condition of several equations, these are a vector and a row for each.
    """

    value: Any
    gradient: np.ndarray
    condition: Condition


class Condition:
    sense = 1
    count = 1
    """The number of its equations."""

    def write(self, table: Conditions, row: int) -> None:
        """Fill this condition's rows of the kernel's table, starting at ``row``."""
        raise NotImplementedError

    def read(self, table: Conditions, row: int) -> Linearization:
        return Linearization(table.values.item(row), table.gradients[row], self)

    def linearize(self, point: Point) -> Linearization:
        return self.read(self.table_at(point), 0)

    def table_at(self, point: Point) -> Conditions:
        manifold = point.manifold
        table = table_of([self], manifold)
        check(points.linearize_conditions(manifold.system, manifold.table, point.linearized, table))
        return table


def table_of(conditions: Sequence[Condition], manifold: Manifold) -> Conditions:
    count, has_fold, parameters = 0, False, len(manifold.values) - 1
    for condition in conditions:
        count, has_fold = count + condition.count, has_fold or isinstance(condition, Fold)
    table, row = Conditions.empty(count, parameters, manifold.unknowns.stop + parameters, has_fold), 0
    for condition in conditions:
        condition.write(table, row)
        row += condition.count
    return table


def linearizations(conditions: Sequence[Condition], table: Conditions) -> list[Linearization]:
    rows, row = [], 0
    for condition in conditions:
        rows.append(condition.read(table, row))
        row += condition.count
    return rows


@dataclass(frozen=True)
class Margin(Condition):
    """One of the manifold's margins is zero."""

    index: int

    def write(self, table: Conditions, row: int) -> None:
        table.kinds[row], table.indices[row] = points.MARGIN, self.index


@dataclass(frozen=True)
class Vanishing(Condition):
    """``z[entry] = floor``: one of the manifold's magnitudes is so low that the solutions count as ended."""

    entry: int
    floor: float

    def write(self, table: Conditions, row: int) -> None:
        table.kinds[row], table.levels[row], table.vectors[row, self.entry] = points.PLANE, self.floor, 1.0


@dataclass(frozen=True, eq=False)
class Line(Condition):
    """``normal @ (p - origin) = 0``. With one normal and two parameters, that is a straight line of the plane.

    In general ``normal`` has k - 1 rows for a line, and k for a place. ``sense`` is -1 if a walk along the line must
    go against `Point.heading`.
    """

    origin: np.ndarray
    normal: np.ndarray
    sense: int = 1

    @classmethod
    def along(cls, origin: np.ndarray, direction: np.ndarray) -> Line:
        if len(direction) == 2:
            return cls(origin, np.array([-direction[1], direction[0]]))
        normals = np.linalg.svd(direction[None])[2][1:]
        return cls(origin, normals, 1 if determinant(np.vstack([direction, normals])) > 0 else -1)

    @classmethod
    def at(cls, place: np.ndarray) -> Line:
        return cls(place.copy(), np.eye(len(place)))

    @property
    def count(self) -> int:  # type: ignore[override]
        return 1 if self.normal.ndim == 1 else len(self.normal)

    def _rows(self, row: int) -> int | slice:
        return row if self.normal.ndim == 1 else slice(row, row + len(self.normal))

    def write(self, table: Conditions, row: int) -> None:
        rows = self._rows(row)
        table.kinds[rows], table.levels[rows] = points.PLANE, self.normal.dot(self.origin)
        table.vectors[rows, -len(self.origin) :] = self.normal

    def read(self, table: Conditions, row: int) -> Linearization:
        return Linearization(table.values[self._rows(row)], table.gradients[self._rows(row)], self)


@dataclass(frozen=True, eq=False)
class Sphere(Condition):
    """``((z - centre)' M (z - centre) - radius²) / 2 = 0``, with the manifold's metric M.

    A point whose distance is within ``leeway`` of the radius, as a share of it, is not moved to the exact one.
    """

    centre: np.ndarray
    radius: float
    leeway: float = 0.0

    def write(self, table: Conditions, row: int) -> None:
        table.kinds[row], table.levels[row], table.leeways[row] = points.SPHERE, self.radius, self.leeway
        table.vectors[row] = self.centre


@dataclass(frozen=True, eq=False)
class Nearest(Condition):
    """Leaves all parameters free: each Newton step is the shortest, plus ``pull`` of the way towards ``target``.

    The pull fades with each linearization, so that the last steps are Newton's own. It must be the only condition.
    """

    target: np.ndarray
    count: int
    pull: float = 1.0

    def write(self, table: Conditions, row: int) -> None:
        table.kinds[:], table.levels[:], table.vectors[:] = points.NEAREST, self.pull, self.target


@dataclass(frozen=True, eq=False)
class Fold(Condition):
    """J is singular: g = u'Jv is zero, where each linearization improves u and v by one inverse iteration.

    ``whitening`` maps a unit circle to moves in the plane that are equally large for the state. ``kernel`` is v,
    ``border`` is M v and ``outward`` a move across the fold, all from the point before. Without them the weakest
    direction is taken.
    """

    whitening: np.ndarray
    kernel: np.ndarray | None = None
    border: np.ndarray | None = None
    outward: np.ndarray | None = None

    def write(self, table: Conditions, row: int) -> None:
        table.kinds[row], table.whitening[:] = points.FOLD, self.whitening
        if self.border is not None:
            table.indices[row], table.vectors[row], table.outward[:] = 1, self.border, self.outward

    def read(self, table: Conditions, row: int) -> Linearization:
        # Vertices keep their condition, and views would keep the whole table with it.
        improved = Fold(self.whitening, table.null_vectors[0].copy(), table.vectors[row].copy(), table.outward)
        return Linearization(table.values.item(row), table.gradients[row], improved)

    def left_vector(self, point: Point) -> np.ndarray:
        """The u for which u'J nearly vanishes."""
        return self.table_at(point).null_vectors[1, point.manifold.unknowns]
