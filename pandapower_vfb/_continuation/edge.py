"""Traced curves: vertices, and the cubic edges between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pandapower_vfb._continuation.conditions import Condition, Fold, Margin, Sphere, Vanishing
from pandapower_vfb._continuation.corrector import NEAR, correct, correct_past_stops
from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.small_matrices import largest

NEAR_SHARE = 0.02  # of a step: in a tight bend the tangent must come from closer by than NEAR


def hermite(fraction: float | np.ndarray) -> np.ndarray:
    """The weights of start, end, start slope and end slope in a cubic."""
    t = fraction
    return np.array([(1 + 2 * t) * (1 - t) ** 2, t * t * (3 - 2 * t), t * (1 - t) ** 2, t * t * (t - 1)])


FRACTIONS = np.linspace(0, 1, 17)
SAMPLES = hermite(FRACTIONS).T


def nearness(size: float, most: float = NEAR) -> float:
    return min(most, max(NEAR_SHARE * size, 1e-6))


@dataclass(frozen=True, eq=False)
class Vertex:
    """A solution on the curve of a condition, with the unit tangent of that curve, and the unit normal to its left."""

    manifold: Manifold
    condition: Condition
    z: np.ndarray
    tangent: np.ndarray
    normal: np.ndarray | None = None
    parity: int = 0
    """The sign of det J on the operating side, if that is known."""

    @property
    def place(self) -> np.ndarray:
        return self.z[self.manifold.parameters]

    @property
    def velocity(self) -> np.ndarray:
        """The tangent's part in the parameters."""
        return self.tangent[self.manifold.parameters]

    @cached_property
    def stride(self) -> float:
        """The size of the tangent as a change of z, by `Manifold.stride`: near 1, a step is far from linear."""
        return self.manifold.stride(self.z, self.tangent)

    @property
    def seam(self) -> int:
        """The index of the seam that the curve follows, or -1."""
        condition = self.condition
        return condition.index if isinstance(condition, Margin) and self.manifold.seams[condition.index] else -1

    @property
    def is_collapse(self) -> bool:
        """Whether the solution ends here: at a fold, a vanishing magnitude, or a seam that it cannot pass."""
        return isinstance(self.condition, Fold | Vanishing) or self.seam >= 0

    def moved_to(self, place: np.ndarray) -> Vertex:
        """This vertex with its parameters set to ``place``, which must differ from its own by rounding only."""
        return replace(self, z=np.concatenate([self.z[self.manifold.unknowns], place]))

    def reversed(self) -> Vertex:
        return replace(self, tangent=-self.tangent, normal=None)


@dataclass(frozen=True, eq=False)
class Edge:
    """The curve between two vertices. A *gap* is a straight line of the plane between two curves that do not meet."""

    start: Vertex
    end: Vertex
    length: float
    gap: bool = False
    unexplored: bool = False
    """Whether this is a gap that only cuts off what was not explored, and no limit."""
    path: np.ndarray | None = None
    """The places at `FRACTIONS` of a *leap*: an edge that passes stops, and so has kinks and is no cubic."""

    @classmethod
    def between(cls, start: Vertex, end: Vertex) -> Edge:
        chord = end.z - start.z
        weighted = start.manifold.weighed(chord)
        square = chord.dot(weighted)
        if square <= 0:
            return cls(start, end, 0.0)
        cosine = max((start.tangent + end.tangent).dot(weighted) / (2 * square**0.5), 0.5)
        # The length of a circular arc with these tangents, nearly.
        return cls(start, end, square**0.5 * 3 / (2 + cosine))

    @property
    def is_leap(self) -> bool:
        return self.path is not None

    def shares_of(self, z: np.ndarray) -> np.ndarray:
        """How far along the chord each row of z is."""
        chord = self.end.z - self.start.z
        weighted = self.start.manifold.weighed(chord)
        return (z - self.start.z) @ weighted / (chord @ weighted)

    def following(self, shares: np.ndarray, places: np.ndarray) -> Edge:
        """The leap through places at these shares of the chord, which are shifted to meet its ends."""
        path = np.column_stack([np.interp(FRACTIONS, shares, column) for column in places.T])
        ends = np.array([self.start.place, self.end.place])
        return replace(self, path=path + np.column_stack([1 - FRACTIONS, FRACTIONS]) @ (ends - path[[0, -1]]))

    def part(self, start: Vertex, end: Vertex) -> Edge:
        edge = Edge.between(start, end)
        if self.path is None or not edge.length:
            return edge
        first, last = self.shares_of(np.array([start.z, end.z]))
        return edge.following((FRACTIONS - first) / max(last - first, 1e-12), self.path)

    def reversed(self) -> Edge:
        path = None if self.path is None else self.path[::-1].copy()
        return replace(self, start=self.end.reversed(), end=self.start.reversed(), path=path)

    def interpolate(self, fraction: float) -> np.ndarray:
        if self.is_leap:
            return (1 - fraction) * self.start.z + fraction * self.end.z
        a, b, c, d = hermite(fraction).tolist()
        start, end = self.start, self.end
        return np.dot((a, b, c * self.length, d * self.length), (start.z, end.z, start.tangent, end.tangent))

    @cached_property
    def outline(self) -> np.ndarray:
        """Points of the plane along the curve."""
        if self.path is not None:
            return self.path
        start, end, length = self.start, self.end, 0.0 if self.gap else self.length
        return SAMPLES.dot([start.place, end.place, length * start.velocity, length * end.velocity])

    def sagitta(self, extent: np.ndarray) -> float:
        """How far the curve strays from the chord, as a share of the extent."""
        outline, length = self._beside_chord(extent)
        outline -= np.minimum(np.maximum(outline.real, 0.0), length)
        return largest(outline)

    def intrusion(self, extent: np.ndarray) -> float:
        """How far the curve lies to the left of the chord, where the inside is, as a share of the extent."""
        return max(self._beside_chord(extent)[0].imag.tolist())

    def fraction_beside(self, share: float, extent: np.ndarray) -> float:
        """The fraction at which the cubic passes a share of the chord, in the plane scaled by the extent."""
        outline, length = self._beside_chord(extent)
        return float(np.interp(share * length, outline.real, FRACTIONS))

    def _beside_chord(self, extent: np.ndarray) -> tuple[np.ndarray, float]:
        """The scaled outline as complex numbers (along the chord, to its left), and the chord's length."""
        outline = (self.outline / extent).view(complex).ravel()
        start, chord = outline.item(0), outline.item(-1) - outline.item(0)
        return (outline - start) * (abs(chord) / chord if chord else 1.0), abs(chord)

    def vertex_at(self, fraction: float, condition: Condition | None = None) -> Vertex:
        """The exact vertex near this fraction of the edge; with a condition, the one that meets it."""
        start, manifold = self.start, self.start.manifold
        guess, chord = self.interpolate(fraction), self.end.z - start.z
        # The sphere around the farther end cuts the curve more squarely.
        centre = start.z if fraction > 0.5 else self.end.z
        conditions = start.condition, condition or Sphere(centre, manifold.length(guess - centre))
        solve = correct_past_stops if self.is_leap else correct
        point, (row, _) = solve(manifold, guess, conditions, None, nearness(manifold.size(chord)))
        if manifold.length(point.z - guess) > (1.0 if condition or self.is_leap else 0.2) * self.length:
            raise Rejected("the curve leaves its edge")
        heading = point.heading(row.gradient)
        sense = 1 if heading @ point.coframe @ chord > 0 else -1
        return Vertex(point.manifold, row.condition, point.z, sense * heading @ point.frame)

    def split(self, parts: int) -> list[Edge]:
        vertices = [self.start, *(self.vertex_at(part / parts) for part in range(1, parts)), self.end]
        return [self.part(vertices[part], vertices[part + 1]) for part in range(parts)]

    @property
    def on_collapse(self) -> bool:
        return self.start.is_collapse and not self.gap

    @property
    def on_fold(self) -> bool:
        return isinstance(self.start.condition, Fold)


def places(edges: Sequence[Edge]) -> np.ndarray:
    """The vertices of a chain of edges in the plane, with both its ends."""
    return np.array([*(edge.start.place for edge in edges), edges[-1].end.place])
