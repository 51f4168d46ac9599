"""Two buses, and the paper's three: on a grid of its two angles and one magnitude, every power is a formula."""

import numpy as np
import pandapower as pp
import paper
import pytest
import shapely
from contourpy import contour_generator
from scipy.spatial import cKDTree

from pandapower_vfb import Axis
from pandapower_vfb.networks import three_bus

AXES = Axis.bus(2), Axis.bus(3), Axis.bus(3, "q_mvar")
TURN = np.linspace(-np.pi, np.pi, 901)


def feeders(count=1, p_mw=0.0):
    """Islands of one lossless line each, of 1 p.u. on 100 MVA."""
    net = pp.create_empty_network()
    for _ in range(count):
        slack, bus = pp.create_buses(net, 2, 100.0)
        pp.create_ext_grid(net, slack)
        pp.create_line_from_parameters(net, slack, bus, 1, 0, 100, 0, 1)
        pp.create_load(net, bus, p_mw)
    return net


def scaled_distance(boundary, places):
    extent = np.ptp(np.reshape(boundary.region.bounds, (2, 2)), axis=0)
    outline = shapely.transform(boundary.region.boundary, lambda xy: xy / extent)
    return shapely.distance(outline, shapely.points(places / extent))


def test_two_buses_collapse_on_a_parabola():
    boundary = paper.trace(feeders(), ("p_mw", "q_mvar"), 1, 1, kind="solvability", bounds=(None, (-200, None)))
    fold = boundary.points.query("limit == 'collapse'")
    assert fold.y.to_numpy() == pytest.approx(25 - fold.x.to_numpy() ** 2 / 100, abs=1e-6)
    assert sorted(boundary.corners.x) == pytest.approx([-150, 150])
    p = np.linspace(-150, 150, 500)
    assert scaled_distance(boundary, np.column_stack([p, 25 - p**2 / 100])).max() < 1e-3


def test_two_buses_keep_their_band_between_two_circles():
    boundary = paper.trace(feeders(), ("p_mw", "q_mvar"), 1, 1)
    for limit, vm in (("min_vm_pu", 0.9), ("max_vm_pu", 1.1)):
        rows = boundary.points[boundary.points.limit == limit]
        assert np.hypot(rows.x, rows.y + 100 * vm**2).to_numpy() == pytest.approx(100 * vm)
    corners = [(sign * 100 * np.sqrt(vm**2 - 0.25), 50 - 100 * vm**2) for sign in (-1, 1) for vm in (0.9, 1.1)]
    assert np.array(sorted(boundary.corners[["x", "y"]].to_numpy().tolist())) == pytest.approx(
        np.array(sorted(corners)), abs=1e-3
    )


@pytest.mark.parametrize("p_mw", [0.0, 70.0, 5000.0])
@pytest.mark.parametrize(("kind", "reach"), [("solvability", 50.0), ("feasibility", 90 * np.sqrt(0.19))])
def test_two_islands_give_a_square_even_if_the_base_case_has_no_solution(p_mw, kind, reach):
    boundary = paper.trace(feeders(2, p_mw), "p_mw", 1, 3, kind=kind)
    assert boundary.region.hausdorff_distance(shapely.box(-reach, -reach, reach, reach)) < 1e-3 * 2 * reach
    assert boundary.contains() == (p_mw == 0)


def powers(a, b, vm):
    """P2, P3 and Q3 injected, for the angles at buses 2 and 3 and the magnitude at bus 3."""
    p2, p3 = np.sin(a) + vm * np.sin(a - b), vm * (np.sin(b) + np.sin(b - a))
    return 100 * np.array([p2, p3, 2 * vm**2 - vm * (np.cos(b) + np.cos(b - a))])


def determinant(a, b, vm):
    steps = [
        np.imag(powers(*(value + 1e-30j * (row == column) for column, value in enumerate((a, b, vm)))))
        for row in range(3)
    ]
    return np.linalg.det(np.moveaxis(np.array(steps) * 1e28, (0, 1), (-2, -1)))


def zeros_of(values):
    lines = contour_generator(TURN, TURN, values).lines(0.0)
    return np.concatenate(lines).T if lines else np.zeros((2, 0))


def every_boundary_point(held, value):
    """The powers at all solutions on a limit, or on a fold within the limits, where one power has a value."""
    a, b = np.meshgrid(TURN, TURN)
    found = [powers(*zeros_of(powers(a, b, vm)[held] - value), vm) for vm in (0.9, 1.1)]

    def magnitude(a, b):
        at_zero, at_one = powers(a, b, 0.0)[held], powers(a, b, 1.0)[held]
        with np.errstate(all="ignore"):
            if held < 2:
                return (value - at_zero) / (at_one - at_zero)
            return (200 - at_one + np.sqrt((200 - at_one) ** 2 + 800 * value)) / 400

    vm = magnitude(a, b)
    is_inside = np.abs(vm - 1) < 0.1
    a, b = zeros_of(np.ma.array(determinant(a, b, np.where(is_inside, vm, 1.0)), mask=~is_inside))
    return np.delete(np.hstack([*found, powers(a, b, magnitude(a, b))]), held, axis=0).T


def polylines(boundary):
    lines = []
    for (_, rows), closed in zip(boundary.points.groupby("curve"), boundary.curves.closed, strict=True):
        lines.append((shapely.LinearRing if closed else shapely.LineString)(rows[["x", "y"]].to_numpy()))
    return shapely.MultiLineString([line.coords for line in lines])


# Without power at bus 3 the net is symmetric, and its curves cross one another.
@pytest.mark.parametrize(("held", "value"), [(0, 2.0), (1, 2.0), (2, 2.0), (1, 0.0)])
def test_every_sheet_of_the_three_slices(held, value):
    net = three_bus(*(value * np.eye(3)[held]))
    boundary = paper.trace_axes(net, *AXES[:held], *AXES[held + 1 :], sheets="all", sign="generation")
    points, vm = boundary.points, boundary.vm_pu[3].to_numpy()
    a, b = np.radians(boundary.va_degree[[2, 3]].to_numpy().T)
    assert np.abs(np.insert(points[["x", "y"]].to_numpy(), held, value, axis=1) - powers(a, b, vm).T).max() < 1e-6
    on_fold = (points.limit == "collapse").to_numpy()
    assert np.abs(determinant(a, b, vm)[on_fold]).max(initial=0) < 1e-4
    assert vm[~on_fold] == pytest.approx(
        points.limit[~on_fold].map({"min_vm_pu": 0.9, "max_vm_pu": 1.1}).to_numpy(), abs=1e-7
    )
    assert np.abs(vm - 1).max() < 0.1 + 1e-7

    extent = np.ptp(points[["x", "y"]].to_numpy(), axis=0)
    traced = shapely.transform(polylines(boundary), lambda xy: xy / extent)
    assert shapely.distance(traced, shapely.points(every_boundary_point(held, value) / extent)).max() < 1.2e-3

    # A curve that is returned twice would have two edges with one middle, in the full state.
    states = np.column_stack([np.cos(a), np.sin(a), np.cos(b), np.sin(b), vm])
    within = np.flatnonzero(np.diff(points.curve) == 0)
    chords = shapely.linestrings(np.stack([states[within], states[within + 1]], axis=1)[..., :2])
    middles, lengths = (
        (states[within] + states[within + 1]) / 2,
        np.linalg.norm(np.diff(states, axis=0)[within], axis=1),
    )
    twins = cKDTree(middles).query(middles, k=2)[0][:, 1] < 0.3 * lengths
    assert twins.sum() < 0.03 * len(chords)
    assert boundary.region.equals_exact(
        paper.trace_axes(net, *AXES[:held], *AXES[held + 1 :], sign="generation").region, 1e-6
    )


def test_the_p3_q3_slice_has_curves_that_the_operating_region_does_not_lead_to():
    boundary = paper.trace_axes(three_bus(p2_mw=2), *AXES[1:], sheets="all", sign="generation")
    at_max = boundary.points.limit == "max_vm_pu"
    # The generator is near either 0 or 180 degrees; no curve at this magnitude has both.
    a, b = zeros_of(powers(*np.meshgrid(TURN, TURN), 1.1)[0] - 2)
    assert np.ptp(np.cos(a)) > 1.9
    assert boundary.points.curve[at_max].nunique() >= 2
    assert boundary.points.y.max() == pytest.approx(powers(a, b, 1.1)[2].max(), rel=2e-3)


@pytest.mark.parametrize(
    ("q3_mvar", "roles"),
    [(30, ["outer", "hole"]), (90, ["outer", "hole"]), (120, ["outer"] * 2), (141.84, ["outer"] * 2)],
)
def test_injection_at_bus_3_makes_a_ring_and_then_splits_it(q3_mvar, roles):
    boundary = paper.trace(three_bus(q3_mvar=q3_mvar), "p_mw", 2, 3, sign="generation")
    assert boundary.curves.role.tolist() == roles
    assert not boundary.contains()
    a, b = zeros_of(powers(*np.meshgrid(TURN, TURN), 1.1)[2] - q3_mvar)
    operating = (
        (determinant(a, b, np.full(len(a), 1.1)) > 0)
        & (np.cos(a) + 1.1 * np.cos(a - b) > 0)
        & (np.cos(b) + np.cos(b - a) > 0)
    )
    assert scaled_distance(boundary, powers(a, b, 1.1)[:2, operating].T).max() < 1e-3


def test_a_ring_that_has_only_just_split():
    boundary = paper.trace(three_bus(q3_mvar=98.86236157), "p_mw", 2, 3, tolerance=4e-3)
    assert boundary.curves.role.tolist() == ["outer", "outer"]


def test_contours_are_the_curves_that_trace_gives():
    contours = paper.trace_contours(three_bus(), *AXES, [-30, -10, 2, 30, 50], sign="generation")
    assert contours.values.tolist() == [-10, 2, 30, 50]
    assert contours.empty.tolist() == [-30]
    for value, contour in zip(contours.values, contours, strict=True):
        alone = paper.trace(three_bus(q3_mvar=value), "p_mw", 2, 3, sign="generation")
        assert scaled_distance(alone, contour.points[["x", "y"]].to_numpy()).max() < 1e-3
        assert contour.net_at(three_bus(), 0, 0).sgen.q_mvar.sum() == pytest.approx(value - 2)


def test_the_surface_is_closed_and_finds_its_own_ends():
    surface = paper.trace_surface(three_bus(), *AXES, slices=9, sign="generation", tolerance=4e-3)
    a, b = np.meshgrid(TURN, TURN)
    is_operating = (
        (determinant(a, b, np.full(a.shape, 1.1)) > 0)
        & (np.cos(a) + 1.1 * np.cos(a - b) > 0)
        & (np.cos(b) + np.cos(b - a) > 0)
    )
    assert surface.vertices[:, 2].min() == pytest.approx(-18, abs=0.01)
    assert surface.vertices[:, 2].max() == pytest.approx(powers(a, b, 1.1)[2][is_operating].max(), abs=0.5)
    edges = {(int(face[k]), int(face[k - 1])) for face in surface.faces for k in range(3)}
    assert len(edges) == 3 * len(surface.faces)
    assert all((end, start) in edges for start, end in edges)
    assert {tuple(contour.curves.role) for contour in surface.contours} == {
        ("outer",),
        ("outer", "hole"),
        ("outer", "outer"),
    }
    for level in surface.contours.values[1:-1:4]:
        alone = paper.trace(three_bus(q3_mvar=level), "p_mw", 2, 3, sign="generation")
        assert scaled_distance(alone, surface.vertices[surface.vertices[:, 2] == level, :2]).max() < 1e-3


def test_a_solvability_surface_ends_at_the_nose_and_at_its_bounds():
    surface = paper.trace_surface(
        three_bus(), *AXES, slices=4, kind="solvability", bounds=(None, None, (-20, None)), tolerance=0.01
    )
    assert surface.vertices[:, 2].min() == -20
    assert surface.vertices[:, 2].max() == pytest.approx(50, abs=0.05)
