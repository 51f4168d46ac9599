import numpy as np
import pytest
import shapely
from algebraic import Algebraic, flat

from pandapower_vfb._continuation import chains
from pandapower_vfb._continuation.edge import places
from pandapower_vfb._continuation.failures import Lost, TooLong
from pandapower_vfb._continuation.rays import cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._region.region import trace_patch
from pandapower_vfb._region.search import find_patches

TOLERANCE = 1e-3
ANGLES = np.linspace(0, 2 * np.pi, 4000)


def disc(radius, x=0.0, y=0.0):
    return shapely.Point(x, y).buffer(radius, quad_segs=500)


def assert_same(polygon, expected, tolerance=TOLERANCE):
    extent = np.ptp(np.reshape(expected.bounds, (2, 2)), axis=0)
    found, true = (shapely.transform(shape.boundary, lambda xy: xy / extent) for shape in (polygon, expected))
    assert polygon.is_valid
    assert shapely.hausdorff_distance(found.segmentize(0.005), true.segmentize(0.005)) <= tolerance


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
def test_a_circle_is_within_the_tolerance_and_its_vertices_are_exact(tolerance):
    patch = trace_patch(flat(lambda x, y: [1 - x * x - y * y]).at(0, 0.3, 0.1), tolerance)
    assert_same(patch.polygon, disc(1), tolerance)
    assert np.hypot(*places(patch.loops[0]).T) == pytest.approx(1, abs=1e-9)


def test_corners_are_solved_for():
    lens = flat(lambda x, y: [1 - (x - 0.6) ** 2 - y * y, 1 - (x + 0.6) ** 2 - y * y])
    vertices = places(trace_patch(lens.at(0, 0, 0), TOLERANCE).loops[0])
    for corner in [(0, 0.8), (0, -0.8)]:
        assert np.hypot(*(vertices - corner).T).min() < 1e-8


def test_three_limits_in_one_corner():
    square = flat(lambda x, y: [1 - x, 1 - y, 1 + x, 1 + y, 2 - x - y])
    assert_same(trace_patch(square.at(0, 0, 0), TOLERANCE).polygon, shapely.box(-1, -1, 1, 1), 1e-8)


def test_tied_limits_make_no_corners():
    tied = flat(lambda x, y: [1 - x * x - y * y, 3 * (1 - x * x - y * y), 1 - (x * x + y * y) ** 2])
    loop = trace_patch(tied.at(0, 0, 0), TOLERANCE).loops[0]
    assert len({edge.start.condition for edge in loop}) == 1


def test_a_limit_that_dips_within_a_step_is_met():
    bitten = flat(lambda x, y: [1 - x, 1 - y, 1 + x, 1 + y, (x - 0.3) ** 2 + (y - 1.02) ** 2 - 0.03**2])
    assert_same(trace_patch(bitten.at(0, 0, 0), TOLERANCE).polygon, shapely.box(-1, -1, 1, 1) - disc(0.03, 0.3, 1.02))


@pytest.mark.parametrize("width", [1e-2, 1e-3])
def test_the_tight_bends_of_a_slanted_needle(width):
    needle = flat(lambda x, y: [1 - (x + y) ** 2 / 4 - ((x - y) / (2 * width)) ** 2])
    expected = shapely.Polygon(np.outer(np.cos(ANGLES), (1, 1)) + width * np.outer(np.sin(ANGLES), (1, -1)))
    assert_same(trace_patch(needle.at(0, 0, 0), TOLERANCE).polygon, expected)


def test_a_hole_that_no_first_ray_meets():
    pierced = flat(lambda x, y: [1 - x * x - y * y, (x - 0.7) ** 2 + (y + 0.1) ** 2 - 0.02**2])
    assert_same(trace_patch(pierced.at(0, 0, 0), TOLERANCE).polygon, disc(1) - disc(0.02, 0.7, -0.1))


@pytest.mark.parametrize("angle", np.arange(8) * np.pi / 4)
def test_a_hole_is_found_from_the_very_rim(angle):
    ring = flat(lambda x, y: [1 - x * x - y * y, x * x + y * y - 0.2**2])
    seed = ring.at(0, 0.9999 * np.cos(angle), 0.9999 * np.sin(angle))
    assert_same(trace_patch(seed, TOLERANCE).polygon, disc(1) - disc(0.2))


def test_a_ring_that_is_thinner_than_the_tolerance_keeps_its_hole():
    ring = flat(lambda x, y: [1 - x * x - y * y, x * x + y * y - 0.99**2])
    polygon = trace_patch(ring.at(0, 0.995, 0), 0.02).polygon
    assert polygon.is_valid
    assert not polygon.contains(shapely.Point(0, 0))


def test_separate_regions_are_found_from_outside():
    two = flat(lambda x, y: [0.25 - (x * x - 1) ** 2 - y * y])
    patches = find_patches(two.at(0, 0.1, 0.05), TOLERANCE)
    assert sorted(np.sign(patch.polygon.centroid.x) for patch in patches) == [-1, 1]


def test_no_region_is_found_where_there_is_none():
    assert find_patches(flat(lambda x, y: [-0.1 - x * x - y * y]).at(0, 1, 1), TOLERANCE) == []


def test_the_fold_of_a_sphere():
    sphere = Algebraic(1, lambda u, x, y: [u * u + x * x + y * y - 1])
    assert_same(trace_patch(sphere.at(1, 0, 0), TOLERANCE).polygon, disc(1))


def test_a_limit_that_touches_a_fold():
    capped = Algebraic(1, lambda u, x, y: [u * u + x * x + y * y - 1], lambda u, x, y: [u - 0.5 * x])
    right = shapely.transform(disc(1), lambda xy: xy * (1.25**-0.5, 1)) & shapely.box(0, -1, 1, 1)
    assert_same(trace_patch(capped.at(1, 0, 0), TOLERANCE).polygon, right | (disc(1) & shapely.box(-1, -1, 0, 1)))


def test_two_folds_that_meet_where_the_rank_drops_by_two():
    islands = Algebraic(2, lambda u, v, x, y: [u * u + x * x - 1, v * v + y * y - 1])
    assert_same(trace_patch(islands.at(1, 1, 0, 0), TOLERANCE).polygon, shapely.box(-1, -1, 1, 1))


def test_a_fold_with_cusps_inside_the_region_is_a_slit():
    def height(u, y):
        return u**3 + (y * y - 0.25) * u

    lips = Algebraic(1, lambda u, x, y: [height(u, y) - x], lambda u, x, y: [2 - x, 2 + x, 1 - y, 1 + y])
    polygon = trace_patch(lips.at(-0.7, height(-0.7, 0), 0), TOLERANCE).polygon
    for y in (-0.4, 0, 0.25):
        nose = height(-np.sqrt((0.25 - y * y) / 3), y)
        assert polygon.boundary.distance(shapely.Point(nose, y)) < 4 * TOLERANCE
    assert_same(shapely.Polygon(polygon.exterior), shapely.box(-2, -1, 2, 1))
    assert polygon.area == pytest.approx(8)


def test_two_folds_within_one_step_end_a_ray():
    kinked = Algebraic(1, lambda u, x, y: [u**3 - 1e-4 * u - x], lambda u, x, y: [1 - x])
    start = kinked.at(-0.93, -(0.93**3) + 0.93e-4, 0)
    ray = cast(start, np.array([1.0, 0.0]), Scales(start, TOLERANCE))
    assert ray.end.place[0] == pytest.approx(2 * (1e-4 / 3) ** 1.5, rel=1e-3)


@pytest.mark.parametrize("direction", [[1.0], [-1.0], [1.0, -2.0, 2.0], [-1.0, 0.0, 3.0, 1.0, -2.0]], ids=str)
def test_a_ray_takes_any_number_of_parameters(direction):
    def ball(floor):
        equations, limits = lambda u, *p: [u * u + sum(q * q for q in p) - 1], lambda u, *p: [u - floor]
        return Algebraic(1, equations, limits, len(direction)).at(1, *np.zeros(len(direction)))

    for floor, reach in ((-1, 1.0), (0.6, 0.8)):
        ray = cast(ball(floor), np.array(direction), Scales(ball(floor), TOLERANCE))
        assert ray.end.place == pytest.approx(reach * np.array(direction) / np.linalg.norm(direction), abs=1e-8)


@pytest.mark.parametrize(
    ("start", "coupling", "aside"),
    [(0.527731, -0.128101, -1.64462e-4), (0.677747, -0.180037, -7.27092e-4), (0.647721, -0.134281, -8.276e-6)],
)
def test_a_ray_does_not_pass_where_two_folds_cross(start, coupling, aside):
    # The sheet is x, y > 0. Where both are negative, det J = 4xy has the same sign.
    manifold = Algebraic(2, lambda x, y, p, q: [x * x + p, y * y + coupling * x + q])
    seed = manifold.at(start, 1, -(start**2), -1 - coupling * start)
    end = cast(seed, np.array([0, aside]) - seed.place, Scales(seed, TOLERANCE)).end
    assert end.z[:2].min() == pytest.approx(0, abs=2e-5) and end.z[:2].max() > 1e-3


def test_a_solution_that_branches_is_a_failure_and_no_boundary():
    pitchfork = Algebraic(1, lambda u, x, y: [u * (1 - x * x - y * y - u * u)], lambda u, x, y: [4 - x * x - y * y])
    with pytest.raises(Lost, match=r"branches|singular"):
        trace_patch(pitchfork.at(0, 0, 0), TOLERANCE)


def test_the_number_of_vertices_is_bounded(monkeypatch):
    monkeypatch.setattr(chains, "MOST_VERTICES", 20)
    with pytest.raises(TooLong) as failure:
        trace_patch(flat(lambda x, y: [1 - x * x - y * y]).at(0, 0, 0), TOLERANCE)
    assert len(failure.value.edges) > 20
