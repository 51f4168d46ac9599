"""Where to aim further rays. A smooth curve of collapse can lie behind another, and only a ray can tell."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby

import numpy as np

from pandapower_vfb._continuation.conditions import Condition, Line, Sphere
from pandapower_vfb._continuation.corrector import ROUGH, correct
from pandapower_vfb._continuation.edge import Edge, Vertex, nearness, places
from pandapower_vfb._continuation.failures import Lost, Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import Ray, cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._continuation.small_matrices import inverse
from pandapower_vfb._continuation.walker import LONGEST_STRIDE

HOLLOW_SHARE = 0.02  # of the tolerance
MOST_HOLLOWS = 4
SAME_SHARE = 0.02  # of the extent
SPACING = 1.5  # between rays, in strides of the state
LARGE = 600  # unknowns
DENSEST = 0.2
MOST_RAYS, MOST_HIDDEN_RAYS = 32, 128
HIDDEN_SPACING, JUST_INSIDE = 0.4, 1e-3  # in strides


def towards_collapse(loop: list[Edge], rays: Sequence[Ray], seed: Point, scales: Scales) -> list[np.ndarray]:
    """Directions for rays: towards concave stretches of collapse, and into each long one that no ray has met."""
    if not any(edge.on_collapse for edge in loop):
        return []
    # A ray has also led past each gap.
    met_at = np.array([*(ray.end.place for ray in rays), *(edge.end.place for edge in loop if edge.gap)])
    hollows = [
        place for place in _hollows(loop, scales) if np.hypot(*((met_at - place) / scales.extent).T).min() > SAME_SHARE
    ]
    vertices = places(loop)
    sights = (vertices - seed.place) @ scales.unwhitening.T @ (1, 1j)
    turns = np.abs(np.angle(sights[1:] / sights[:-1]))
    lengths = [_span(edge, turn, seed) if edge.on_collapse else 0.0 for edge, turn in zip(loop, turns, strict=True)]
    along = np.concatenate([[0.0], np.cumsum(lengths)])
    # On a small grid, rays cost next to nothing.
    spacing = max(SPACING * np.clip(len(seed.z) / LARGE, DENSEST, 1.0), along[-1] / MOST_RAYS)
    ends = np.array([*hollows, *met_at])
    met = np.sort(along[np.linalg.norm((ends[:, None] - vertices) / scales.extent, axis=2).argmin(axis=1)])
    wanted = [
        position % along[-1]
        for start, end in zip(met, [*met[1:], met[0] + along[-1]], strict=True)
        for position in np.linspace(start, end, 1 + int(np.ceil((end - start) / spacing)))[1:-1]
    ]
    rows = np.unique(np.searchsorted(along, wanted, side="right") - 1)
    return [place - seed.place for place in (*hollows, *(loop[row].outline.mean(axis=0) for row in rows))]


def beside_near_misses(rays: Sequence[Ray], seed: Point, scales: Scales) -> list[np.ndarray]:
    """Directions beside each ray that slowed down and recovered more than its neighbours: it may have missed a fold."""
    sights = sorted((scales.angle(ray.end.place - seed.place), *_slowest(ray, scales)) for ray in rays)
    angles, speeds, distances = np.array(sights).T
    gaps = np.diff(angles, prepend=angles[-1] - 2 * np.pi, append=angles[0] + 2 * np.pi)
    before, after = np.roll(speeds, 1), np.roll(speeds, -1)
    could_halt = (speeds <= np.minimum(before, after)) & (speeds < 2 * (np.maximum(before, after) - speeds))
    directions = []
    for row in np.flatnonzero(could_halt):
        aside = distances[row] * scales.share(scales.direction(angles[row] + np.pi / 2))
        if gaps[row : row + 2].min() * aside > scales.tolerance:
            directions += [scales.direction(angles[row] + gap / 2) for gap in (-gaps[row], gaps[row + 1])]
    return directions


def across_hidden(edges: Sequence[Edge], scales: Scales) -> Iterator[Ray]:
    """Rays into the layers that these edges bound. They start just inside vertices spread evenly over the state."""
    along = np.cumsum([0.0, *(edge.start.stride * edge.length for edge in edges)])
    for row in np.flatnonzero(np.diff(along // max(HIDDEN_SPACING, along[-1] / MOST_HIDDEN_RAYS))).tolist():
        with suppress(Lost):
            if point := just_inside(edges[row].end, scales):
                yield cast(point, point.place - edges[row].end.place, scales)


def just_inside(vertex: Vertex, scales: Scales) -> Point | None:
    """A solution a little to the left of a vertex, from which a ray can start. None where there is no room."""
    if vertex.normal is None:
        return None
    manifold, square = vertex.manifold, (scales.unwhitening @ vertex.velocity)[::-1] * (-1, 1)
    step = vertex.normal * (JUST_INSIDE / manifold.stride(vertex.z, vertex.normal))
    conditions = Line.along(vertex.place, scales.whitening @ square), Sphere(vertex.z, manifold.length(step))
    return _beside(vertex, step, conditions, scales)


def one_step_to(place: np.ndarray, vertex: Vertex, scales: Scales) -> Point | None:
    """The solution at a place, if that is inside and within a step of a vertex."""
    if vertex.normal is None:
        return None
    manifold, moves = vertex.manifold, np.array([vertex.tangent, vertex.normal])
    shares = inverse(moves[:, manifold.parameters])
    if shares is None or manifold.stride(vertex.z, step := (place - vertex.place) @ shares @ moves) > LONGEST_STRIDE:
        return None
    return _beside(vertex, step, [Line.at(place)], scales)


def _beside(vertex: Vertex, step: np.ndarray, conditions: Sequence[Condition], scales: Scales) -> Point | None:
    manifold, size = vertex.manifold, vertex.manifold.size(step)
    with suppress(Rejected):
        point = correct(manifold, vertex.z + step, conditions, None, nearness(size, ROUGH), size)[0]
        # In a narrow wedge, even a short step can pass a fold.
        point.parity = point.factors.determinant_sign()
        room = np.append(manifold.margins(point.state), point.z[manifold.magnitudes] - scales.floor).min(initial=1.0)
        is_near = manifold.length(point.z - vertex.z - step) < manifold.length(step)
        return point if room > 0 and is_near and point.parity == vertex.parity else None
    return None


def _slowest(ray: Ray, scales: Scales) -> tuple[float, float]:
    """The deepest trough of a ray's speed in the plane, as a share of its lower rim, and how far out that is."""
    vertices = [vertex for edge in ray.edges for vertex in (edge.start, edge.end)]
    speeds = np.hypot(*(scales.unwhitening @ np.array([vertex.velocity for vertex in vertices]).T))
    rims = np.minimum(np.maximum.accumulate(speeds), np.maximum.accumulate(speeds[::-1])[::-1])
    row = int((speeds / rims).argmin())
    return speeds[row] / rims[row], np.hypot(*(scales.unwhitening @ (vertices[row].place - vertices[0].place)))


def _span(edge: Edge, turn: float, seed: Point) -> float:
    """The strides that an edge spans, or half its angle from the seed; up to 4 times that far from the seed."""
    remoteness = seed.manifold.stride(seed.z, (edge.start.place - seed.place) @ seed.lifts)
    return max(edge.start.stride * edge.length, turn / 2) * min(max(remoteness, 1.0), 4.0)


def _hollows(loop: list[Edge], scales: Scales) -> list[np.ndarray]:
    """The deepest place of each concave stretch of collapse."""
    depths = [edge.intrusion(scales.extent) if edge.on_collapse else 0.0 for edge in loop]
    runs = groupby(range(len(depths)), lambda row: depths[row] > HOLLOW_SHARE * scales.tolerance)
    deepest = sorted(
        (max(rows, key=depths.__getitem__) for is_hollow, rows in runs if is_hollow), key=depths.__getitem__
    )
    return [loop[row].outline.mean(axis=0) for row in deepest[-MOST_HOLLOWS:]]
