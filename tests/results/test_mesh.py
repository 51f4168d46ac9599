"""Lofted surfaces of solids whose volume and genus are known."""

from collections import Counter

import numpy as np
import pytest
import shapely
from shapely import MultiPolygon, Polygon, box
from shapely.affinity import affine_transform, rotate, scale, translate

from pandapower_vfb._results.geometry.mesh import loft, topology


def disc(radius=1.0, x=0.0, y=0.0):
    """The count, start and direction of its vertices depend on the arguments, so that neighbours differ in them."""
    seed = int(1e4 * abs(radius + x + y))
    angles = seed + (-1) ** seed * np.linspace(0, 2 * np.pi, 50 + seed % 23, endpoint=False)
    return Polygon(np.c_[x + radius * np.cos(angles), y + radius * np.sin(angles)])


def levels_between(low, high, count):
    """Closer towards the ends, which they stop short of."""
    return low + (high - low) * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def sphere():
    levels = levels_between(-1, 1, 24)
    return levels, [disc(np.sqrt(1 - z**2)) for z in levels]


def lying_torus():
    levels = levels_between(-1, 1, 24)
    return levels, [disc(3 + np.sqrt(1 - z**2)) - disc(3 - np.sqrt(1 - z**2)) for z in levels]


def standing_torus():
    def section(z):
        outer, inner = np.sqrt(16 - z**2), np.sqrt(max(4 - z**2, 0))
        x = levels_between(inner if inner else -outer, outer, 31)
        y = np.sqrt(1 - (np.hypot(x, z) - 3) ** 2)
        half = Polygon(np.r_[np.c_[x, y], np.c_[x, -y][::-1]])
        return MultiPolygon([half, scale(half, -1, 1, origin=(0, 0))]) if inner else half

    levels = np.r_[levels_between(-4, -2, 10), levels_between(-2, 2, 12), levels_between(2, 4, 10)]
    return levels, [section(z) for z in levels]


def merging_blobs():
    """Two leaning cylinders whose centres close from 3 apart to 1."""
    levels = np.r_[levels_between(0, 0.5, 6), levels_between(0.5, 1, 8)]
    return levels, [disc(1, z - 1.5) | disc(1, 1.5 - z) for z in levels]


def opening_ring():
    """A tube with a slit that opens from z = 0 to an angle of one radian at z = 1."""

    def section(z):
        slit = Polygon([(0, 0), (3, -3 * np.tan(z / 2)), (3, 3 * np.tan(z / 2))]) if z > 0 else Polygon()
        return disc(2, 1e-3 * z) - disc(1, 1e-3 * z) - rotate(slit, 130, origin=(0, 0))

    levels = np.array([-1, -0.5, -0.01, 0.01, 0.2, 0.4, 0.6, 0.8, 1])
    return levels, [section(z) for z in levels]


def sheared_tube(section=None):
    """Thin and diagonal, and no slice overlaps the next."""
    levels = np.linspace(0, 1, 6)
    sections = [section or disc(1 + 1e-3 * z) for z in levels]
    return levels, [affine_transform(s, [50, 0, 1, 0.01, 0, z]) for s, z in zip(sections, levels, strict=True)]


def measure(levels, regions):
    """Check that the mesh is closed and made of the slices' vertices. Return its Euler number and volume."""
    vertices, faces = loft(levels, regions)
    edges = Counter((a, b) for face in faces.tolist() for a, b in zip(face, face[1:] + face[:1], strict=True))
    assert all(a != b and count == 1 and edges[b, a] == 1 for (a, b), count in edges.items())
    given = {(x, y, z) for z, region in zip(levels, regions, strict=True) for x, y in shapely.get_coordinates(region)}
    assert set(map(tuple, vertices)) <= given
    return len(vertices) - len(edges) // 2 + len(faces), np.linalg.det(vertices[faces]).sum() / 6


def stacked_volume(levels, regions):
    areas = shapely.area(regions)
    return np.diff(levels) @ (areas[1:] + areas[:-1]) / 2


@pytest.mark.parametrize(
    ("solid", "euler", "volume"),
    [
        (sphere(), 2, 4 / 3 * np.pi),
        (lying_torus(), 0, 6 * np.pi**2),
        (standing_torus(), 0, 6 * np.pi**2),
        # The lens that the discs share has the area 2 (acos(c) - c sqrt(1 - c^2)) at centres -c and c.
        (merging_blobs(), 2, 2 * np.pi - (0.75 * np.sqrt(3) - np.pi / 3)),
        (opening_ring(), 0, 6 * np.pi - 0.75),
        (sheared_tube(), 2, np.pi / 2),
        (sheared_tube(disc() - disc(0.9)), 0, 0.19 * np.pi / 2),
        (sheared_tube(disc() - disc(1, 0.1)), 2, (np.pi - 2 * (np.arccos(0.05) - 0.05 * np.sqrt(0.9975))) / 2),
        (sheared_tube(disc(1, 0, -2) | disc(1, 0, 2)), 4, np.pi),
    ],
    ids=["sphere", "lying torus", "standing torus", "blobs", "ring to C", "tube", "pipe", "crescent", "two tubes"],
)
def test_a_solid_has_its_genus_and_volume(solid, euler, volume):
    assert measure(*solid) == (euler, pytest.approx(volume, rel=0.02))


PLATE, RING = disc(4), disc(4) - disc(3)
HOLED, APART = PLATE - disc(1, 2), PLATE | disc(1, 7)
SLIT_RING = RING - box(0, -0.1, 5, 0.1)
CHANGES = {
    "a hole is born": ([PLATE, PLATE, HOLED, HOLED], 2),
    "a cavity": ([PLATE, HOLED, HOLED, PLATE], 4),
    "a component is born": ([PLATE, PLATE, APART, APART], 4),
    "a hole in one slice only": ([PLATE, HOLED, PLATE], 2),
    "a component in one slice only": ([PLATE, APART, PLATE], 2),
    "a ring in the end slice only": ([RING, SLIT_RING, SLIT_RING], 0),
    "a ring in one slice only": ([SLIT_RING, RING, SLIT_RING], 0),
    "a split in one slice only": ([PLATE, PLATE - box(-0.1, -5, 0.1, 5), PLATE], 0),
    "a ring breaks in two": ([RING, RING] + [RING - box(-5, -0.1, 5, 0.1)] * 2, 0),
    "a split in three": ([PLATE] * 2 + [PLATE - box(-1.1, -5, -1, 5) - box(1, -5, 1.1, 5)] * 2, 2),
    "two holes merge": (
        [PLATE - disc(1, -1.02) - disc(1, 1.02)] * 2 + [PLATE - disc(1, -0.98) - disc(1, 0.98)] * 2,
        -2,
    ),
    "an island docks": ([RING | disc(1, 1.95)] * 2 + [RING | disc(1, 2.05)] * 2, 0),
    "a small hole drifts": ([PLATE - disc(0.2, x) for x in (-2, -1, 0, 1)], 0),
    "a small component drifts": ([PLATE | disc(0.2, 6, y) for y in (-2, -1, 0, 1)], 4),
    "one dies and another is born": ([APART] * 2 + [PLATE | disc(1, -7)] * 2, 6),
    "a hole touches the shell": (
        [Polygon(box(0, 0, 4, 4).exterior, [[(0, 0), (2, 1), (1, 2)], [(4, 2), (3, 3), (3, 2)]])] * 2,
        -2,
    ),
}


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_of_topology(name, direction):
    regions, euler = CHANGES[name]
    levels, regions = np.arange(len(regions)), regions[::direction]
    assert measure(levels, regions) == (euler, pytest.approx(stacked_volume(levels, regions), rel=0.035))


def test_corners_meet_corners_whatever_the_vertices_between():
    shape = box(0, 0, 4, 1) | box(0, 0, 1, 3)
    regions = [shape, translate(shape.segmentize(0.13).reverse(), 9, 2), shape.segmentize(0.7)]
    assert measure([0, 1, 2], regions) == (2, pytest.approx(12))


def test_the_saddle_of_an_opening_ring_lies_in_the_slit():
    vertices, faces = loft([0, 1, 2], [RING, RING, SLIT_RING])
    saddle = vertices[faces][(vertices[faces, 2] == 1).all(axis=1)]
    assert len(saddle) == 2
    assert np.linalg.norm(saddle.mean(axis=(0, 1))[:2] - (3.5, 0)) < 0.3


def test_topology_counts_components_and_their_holes():
    assert topology(PLATE) == topology(SLIT_RING) == topology(MultiPolygon([PLATE])) == (0,)
    assert topology(MultiPolygon([RING, disc()])) == topology(MultiPolygon([disc(), RING])) == (0, 1)
    assert topology(Polygon()) == ()


@pytest.mark.parametrize(
    ("levels", "regions"), [([0], [PLATE]), ([1, 0], [PLATE] * 2), ([0, 1], [PLATE] * 3), ([0, 1], [PLATE, Polygon()])]
)
def test_slices_that_make_no_solid_are_refused(levels, regions):
    with pytest.raises(ValueError, match="slice"):
        loft(levels, regions)
