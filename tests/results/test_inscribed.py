"""Inscribed polygons and boxes, on shapes whose optimum is known."""

import numpy as np
import pytest
import shapely
from shapely import MultiPolygon, Point, Polygon, box
from shapely.affinity import affine_transform, scale

from pandapower_vfb._results.geometry.inscribed import largest_box, largest_convex_polygon


def disc(radius=1.0, x=0.0, y=0.0):
    return Point(x, y).buffer(radius, quad_segs=40)


def segment_area(distance):
    """The part of the unit disc beyond a line at this distance from its centre."""
    return np.arccos(distance) - distance * np.sqrt(1 - distance**2)


def rough_rectangle():
    outline = shapely.get_coordinates(box(0, 0, 3, 2).segmentize(0.05))[:-1]
    return Polygon(outline + 1e-3 * np.random.default_rng(0).uniform(-1, 1, outline.shape))


ANNULUS = disc() - disc(0.5)
L_SHAPE = box(0, 0, 4, 1) | box(0, 0, 1, 3)
# Between two parabolas that meet at x = -1 and x = 1.
ABSCISSAE = np.linspace(-1, 1, 61)
CRESCENT = Polygon(np.r_[np.c_[ABSCISSAE, 1 - ABSCISSAE**2], np.c_[ABSCISSAE, (1 - ABSCISSAE**2) / 4][-2:0:-1]])


def inscribe(region, max_sides=8, prefer=None):
    corners = largest_convex_polygon(region, max_sides, prefer)
    steps = np.roll(corners, -1, axis=0) - corners
    following = np.roll(steps, -1, axis=0)
    assert 3 <= len(corners) <= max_sides
    assert (steps[:, 0] * following[:, 1] > steps[:, 1] * following[:, 0]).all()
    assert region.covers(Polygon(corners))
    return Polygon(corners)


def envelope(region, point):
    (xmin, xmax), (ymin, ymax) = largest_box(region, point)
    found = box(xmin, ymin, xmax, ymax)
    assert region.covers(found)
    assert found.covers(Point(point))
    return found


@pytest.mark.parametrize("sides", [3, 8, 20])
def test_a_disc_holds_the_regular_polygon(sides):
    assert inscribe(disc(), sides).area == pytest.approx(sides / 2 * np.sin(2 * np.pi / sides), rel=2e-3)


def test_a_thin_diagonal_ellipse_is_covered_like_a_disc():
    ellipse = affine_transform(disc(), [500, 499, 1, 1, 1e4, -30])
    assert inscribe(ellipse).area == pytest.approx(np.sqrt(8), rel=2e-3)


def test_a_rectangle_gets_no_needless_sides():
    found = inscribe(box(0, 0, 300, 2).segmentize(7))
    assert len(found.exterior.coords) - 1 == 4
    assert found.area == pytest.approx(600, rel=1e-5)


def test_a_rough_rectangle_is_nearly_filled():
    assert inscribe(rough_rectangle()).area > 0.995 * 6


@pytest.mark.parametrize("inner", [0.05, 0.5, 0.98])
def test_an_annulus_holds_a_segment_of_its_disc(inner):
    # Seven equal chords of the arc, closed by a tangent of the hole.
    angle = 2 * np.arccos(inner)
    optimum = (7 * np.sin(angle / 7) - np.sin(angle)) / 2
    assert inscribe(disc() - disc(inner)).area == pytest.approx(optimum, rel=0.02)


def test_an_l_shape_holds_its_longer_arm():
    assert inscribe(L_SHAPE).area == pytest.approx(4, rel=1e-3)


def test_a_crescent_is_cut_at_the_tangent_of_its_hollow():
    # Eight corners take 48/49 of a parabolic segment.
    assert inscribe(CRESCENT).area == pytest.approx(48 / 49 * 4 / 3 * 0.75**1.5, rel=5e-3)


def test_the_largest_component_need_not_hold_the_largest_polygon():
    region = MultiPolygon([ANNULUS, box(2, 0, 3, 1)])
    assert inscribe(region).area == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("point", [(0.7, 0.1), (-0.4, -0.4), (0, 0.999)])
def test_the_preferred_point_is_kept_where_that_is_cheap(point):
    found = inscribe(ANNULUS, prefer=point)
    assert found.contains(Point(point))
    assert found.area > 0.96 * segment_area(0.5)


@pytest.mark.parametrize(("width", "area"), [(0.8, 0.8), (0.7, 1.0)])
def test_the_preferred_point_may_cost_a_quarter(width, area):
    region = MultiPolygon([box(0, 0, 1, 1), box(2, 0, 2 + width, 1)])
    assert inscribe(region, prefer=(2.5, 0.5)).area == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("point", [(3, 2), (0.5, 3 - 1e-12)])
def test_a_preferred_point_outside_or_on_the_boundary_is_ignored(point):
    assert inscribe(L_SHAPE, prefer=point).area == pytest.approx(4, rel=1e-3)


def test_the_units_of_the_axes_do_not_matter():
    factors, point = np.array([730.0, 0.013]), np.array([0.3, 0.6])
    scaled = scale(CRESCENT, *factors, origin=(0, 0))
    assert largest_convex_polygon(scaled, 6) / factors == pytest.approx(largest_convex_polygon(CRESCENT, 6), abs=1e-6)
    found = np.array(largest_box(scaled, point * factors)) / factors[:, None]
    assert found == pytest.approx(np.array(largest_box(CRESCENT, point)), abs=1e-6)


@pytest.mark.parametrize(
    ("region", "point", "area"),
    [
        (disc(), (0.1, -0.2), 2),
        (disc(), (0.9, 0), 4 * 0.9 * np.sqrt(1 - 0.81)),
        (box(0, 0, 300, 2), (1, 1), 600),
        (box(0, 0, 300, 2), (0, 0), 600),
        (L_SHAPE, (0.5, 0.5), 4),
        (L_SHAPE, (0.5, 1), 4),
        (L_SHAPE, (0.5, 2), 3),
        (L_SHAPE, (1, 2), 3),
        (box(0, 0, 10, 10) - box(3, 4, 5, 6), (6, 1), 50),
        (box(0, 0, 10, 10) - box(3, 4, 5, 6), (4, 1), 40),
        (Polygon([(0, 0), (1, 0), (1001, 20), (1000, 20)]), (500.5, 10), 0.005),
        (MultiPolygon([box(0, 0, 1, 1), box(2, 0, 9, 9)]), (0.5, 0.5), 1),
    ],
)
def test_the_box_has_the_largest_area(region, point, area):
    assert envelope(region, point).area == pytest.approx(area, rel=2e-3)


def test_impossible_requests_are_refused():
    with pytest.raises(ValueError, match="3 sides"):
        largest_convex_polygon(ANNULUS, 2)
    with pytest.raises(ValueError, match="no area"):
        largest_convex_polygon(Polygon(), 8)
    with pytest.raises(ValueError, match="not in the region"):
        largest_box(ANNULUS, (0, 0))
