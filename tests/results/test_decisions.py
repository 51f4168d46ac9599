"""Margins, headroom, inequalities, envelopes and sensitivities, against closed forms, runpp and differences."""

import copy
import functools

import numpy as np
import pandapower as pp
import paper
import pytest
import shapely
from runpp_checks import is_accepted, spread
from small_nets import make_voltage_dependent, named, ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import InvalidArgument, NoFeasibleRegion
from pandapower_vfb.networks import three_bus

PQ = ("p_mw", "q_mvar")
# With two buses, the voltage is v on the circle of radius 100 v around (0, -100 v²) in MW and Mvar of demand.
LOW_CENTRE, LOW_RADIUS = np.array([0.0, -81.0]), 90.0
HIGH_CENTRE, HIGH_RADIUS = np.array([0.0, -121.0]), 110.0
ACCURACY = 4e-3  # MW: the tolerance of `band` times its extent


@functools.cache
def band(p_mw=10.0, q_mvar=0.0):
    return paper.trace(two_bus(p_mw, q_mvar), PQ, 1, 1, tolerance=2e-5)


def test_contains_and_margin_in_closed_form():
    x, y = np.meshgrid(np.linspace(-40, 40, 9), np.linspace(-30, 20, 11))
    to_low = LOW_RADIUS - np.hypot(x - LOW_CENTRE[0], y - LOW_CENTRE[1])
    to_high = np.hypot(x - HIGH_CENTRE[0], y - HIGH_CENTRE[1]) - HIGH_RADIUS
    expected = np.minimum(to_low, to_high)
    np.testing.assert_array_equal(band().contains(x, y), expected > 0)
    np.testing.assert_allclose(band().margin(x, y), expected, atol=ACCURACY)
    assert band().contains() is True and band().contains(0, 50) is False
    assert band().margin() == pytest.approx(90 - np.hypot(10, 81), abs=ACCURACY)
    assert band().contains([0, 0], 5).tolist() == [True, True]


@pytest.mark.parametrize(
    ("place", "centre", "radius", "limit"),
    [
        ((), LOW_CENTRE, LOW_RADIUS, "min_vm_pu"),
        ((30.0, 40.0), LOW_CENTRE, LOW_RADIUS, "min_vm_pu"),
        ((-20.0, -10.0), HIGH_CENTRE, HIGH_RADIUS, "max_vm_pu"),
        ((5.0, -30.0), HIGH_CENTRE, HIGH_RADIUS, "max_vm_pu"),
    ],
)
def test_closest_in_closed_form(place, centre, radius, limit):
    hit, place = band().closest(*place), np.array(place or band().base)
    assert (hit.limit, hit.element, hit.element_index) == (limit, "bus", 1)
    assert hit.distance == pytest.approx(abs(np.hypot(*(place - centre)) - radius), abs=ACCURACY)
    assert np.hypot(*((hit.x, hit.y) - centre)) == pytest.approx(radius, abs=ACCURACY)
    assert np.hypot(*((hit.x, hit.y) - place)) == pytest.approx(hit.distance)


@pytest.mark.parametrize(
    ("direction", "end", "limit"),
    [
        ((1, 0), ((90**2 - 81**2) ** 0.5, 0), "min_vm_pu"),
        ((-7, 0), (-((90**2 - 81**2) ** 0.5), 0), "min_vm_pu"),
        ((0, -1e-3), (10, (110**2 - 10**2) ** 0.5 - 121), "max_vm_pu"),
        ((-10, 9), (0, 9), "min_vm_pu"),
    ],
)
def test_headroom_in_closed_form(direction, end, limit):
    hit = band().headroom(*direction)
    assert (hit.x, hit.y, hit.distance) == pytest.approx((*end, np.hypot(end[0] - 10, end[1])), abs=3 * ACCURACY)
    assert (hit.limit, hit.element, hit.element_index) == (limit, "bus", 1)


def test_headroom_ends_at_a_hole():
    net = three_bus(p3_mw=-100, q3_mvar=30)
    boundary = paper.trace(net, "p_mw", 2, 3)
    hit = boundary.headroom(0, -1)
    assert boundary.contains() and not boundary.contains(0, 0) and boundary.contains(0, -100)
    assert hit.limit == "max_vm_pu" and 0 < hit.y < 100
    assert is_accepted(boundary.net_at(net, 0, hit.y + 1)) and not is_accepted(boundary.net_at(net, 0, hit.y - 1))


def test_a_base_case_outside_has_only_a_way_in():
    boundary = band(0.0, 15.0)
    assert boundary.margin() == pytest.approx(-6, abs=ACCURACY)
    assert boundary.closest().y == pytest.approx(9, abs=2 * ACCURACY)
    for call in (boundary.envelope, lambda: boundary.headroom(0, -1)):
        with pytest.raises(NoFeasibleRegion, match="outside"):
            call()


def corners_of(inequalities):
    normals, levels = inequalities[["a", "b"]].to_numpy(), inequalities.c.to_numpy()
    corners = np.array([np.linalg.solve(normals[[row - 1, row]], levels[[row - 1, row]]) for row in range(len(levels))])
    assert (corners @ normals.T <= levels + 1e-9).all()
    return corners


@pytest.mark.parametrize(("buses", "share"), [((6, 10), 0.6), ((6, 14), 0.98)])
def test_eight_inequalities_cover_the_region_and_runpp_accepts_their_corners(buses, share):
    net = named("create_cigre_network_mv")
    boundary = paper.trace(net, "p_mw", *buses)
    rows = boundary.inequalities()
    corners = corners_of(rows)
    assert len(rows) <= 8 and boundary.region.covers(shapely.Polygon(corners))
    assert shapely.Polygon(corners).area >= share * boundary.region.area
    (xmin, xmax), (ymin, ymax) = boundary.envelope()
    assert xmin <= boundary.base[0] <= xmax and ymin <= boundary.base[1] <= ymax
    for x, y in [*corners, (xmin, ymin), (xmin, ymax), (xmax, ymin), (xmax, ymax)]:
        assert is_accepted(boundary.net_at(net, x, y)), (x, y)


@pytest.mark.parametrize("tolerance", [0.05, 0.01, 1e-3])
def test_shapes_keep_off_the_true_curve_where_it_is_concave(tolerance):
    boundary = paper.trace(two_bus(), PQ, 1, 1, tolerance=tolerance)
    (xmin, xmax), (ymin, ymax) = boundary.envelope()
    rows = boundary.inequalities(5)
    for shape in (shapely.Polygon(corners_of(rows)), shapely.box(xmin, ymin, xmax, ymax)):
        assert shape.distance(shapely.Point(HIGH_CENTRE)) >= HIGH_RADIUS
        assert np.hypot(*(shapely.get_coordinates(shape) - LOW_CENTRE).T).max() <= LOW_RADIUS
    assert len(rows) <= 5 and rows.limit[rows.b.idxmin()] == "max_vm_pu" and rows.limit[rows.b.idxmax()] == "min_vm_pu"


def test_envelope_in_closed_form():
    # The box stands on the top of one circle, and its upper corners are on the other.
    tops = np.linspace(0, 9, 10_001)
    largest = (2 * np.sqrt(90**2 - (tops + 81) ** 2) * (tops + 11)).max()
    (xmin, xmax), (ymin, ymax) = band().envelope()
    assert 0.998 * largest < (xmax - xmin) * (ymax - ymin) <= largest


def test_backoff_keeps_its_distance():
    boundary = paper.trace(ring(), "p_mw", 2, 5)
    extent = np.ptp(boundary.points[["x", "y"]].to_numpy(), axis=0)
    polygon = shapely.Polygon(corners_of(boundary.inequalities(4, backoff_percent=3)) / extent)
    outline = shapely.LinearRing(boundary.points[["x", "y"]].to_numpy() / extent)
    assert 0.03 <= polygon.distance(outline) < 0.033


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda boundary: boundary.headroom(0, 0), "no direction"),
        (lambda boundary: boundary.headroom(np.nan, 1), "dx"),
        (lambda boundary: boundary.closest(1.0), "y must"),
        (lambda boundary: boundary.margin([1, 2], [1, 2, 3]), "x and y"),
        (lambda boundary: boundary.inequalities(2), "max_count"),
        (lambda boundary: boundary.inequalities(8, -1), "backoff_percent"),
        (lambda boundary: boundary.inequalities(8, 60), "leave nothing"),
        (lambda boundary: boundary.sensitivities(10**6), "point"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InvalidArgument, match=message):
        call(band())


def test_sensitivities_in_closed_form():
    # An injection at the axes' own bus shifts the whole region, so the outward move is a component of the normal.
    points = band().points
    for limit, centre, outwards in (("min_vm_pu", LOW_CENTRE, 1 / 90), ("max_vm_pu", HIGH_CENTRE, -1 / 110)):
        for row in spread(points.index[points.limit == limit], 4)[1:]:
            found = band().sensitivities(row)
            assert found.loc[1].tolist() == pytest.approx((points.loc[row, ["x", "y"]] - centre) * outwards, abs=1e-3)
            assert not found.loc[0].any()


def limited(max_q_mvar):
    net = ring()
    pp.create_gen(net, 3, 1.0, 1.01, min_q_mvar=-max_q_mvar, max_q_mvar=max_q_mvar)
    return net


def differences(net, boundary, buses, row, bus, options):
    """The outward move of a vertex per MW and Mvar at a bus, from searches along single axes of changed nets."""
    point = boundary.points.loc[row]
    outage = (point.outage_element, point.outage_index) if "outage_element" in point else None
    chord = np.diff(boundary.points.loc[[row - 1, row + 1], ["x", "y"]].to_numpy(float), axis=0)[0]
    outwards = np.array([chord[1], -chord[0]])
    along = int(np.abs(outwards).argmax())
    way, place, step = int(np.sign(outwards[along])), np.array([point.x, point.y]), 1e-3 * np.hypot(*chord)
    place[along] -= 100 * step * way
    inside = boundary.net_at(net, *place, outage)

    def slope(at, quantity):
        reaches = []
        for amount in (step, -step):
            changed = copy.deepcopy(inside)
            pp.create_sgen(changed, at, **{"p_mw": 0.0, quantity: amount})
            reaches.append(paper.boundary_point(changed, pp_vfb.Axis.bus(buses[along]), way, **options).value)
        return way * (reaches[0] - reaches[1]) / (2 * step)

    # The slope by the other axis is the boundary's tilt, which turns a move along an axis into a normal one.
    return np.array([slope(bus, quantity) for quantity in PQ]) / np.hypot(1, slope(buses[1 - along], "p_mw"))


@pytest.mark.parametrize(
    ("make", "buses", "bus", "limit", "options"),
    [
        (ring, (2, 5), 3, "min_vm_pu", {}),
        (ring, (2, 5), 4, "max_vm_pu", {}),
        (ring, (2, 5), 4, "max_loading_percent", {"max_loading_percent": 100}),
        (ring, (2, 5), 3, "collapse", {"kind": "solvability"}),
        (ring, (2, 5), 3, "min_vm_pu", {"nminus1_cases": {"line": {"index": [0, 3]}}}),
        (lambda: make_voltage_dependent(ring(), [1]), (2, 5), 3, "min_vm_pu", {}),
        (lambda: limited(1), (2, 5), 3, "min_vm_pu", {"enforce_q_lims": True}),
        (lambda: limited(60), (2, 4), 5, "q_limit_collapse", {"enforce_q_lims": True, "kind": "solvability"}),
        (lambda: named("ieee14"), (9, 14), 10, "collapse", {"kind": "solvability"}),
    ],
)
def test_sensitivities_against_differences(make, buses, bus, limit, options):
    net = make()
    boundary = paper.trace(net, "p_mw", *buses, **options)
    labels = boundary.points.iloc[:, 3:].astype(str)
    is_inner = (labels == labels.shift(1)).all(axis=1) & (labels == labels.shift(-1)).all(axis=1)
    rows = labels.index[is_inner & (labels.limit == limit)]
    row = rows[len(rows) // 3]
    single = {name: value for name, value in options.items() if name != "nminus1_cases"}
    expected = differences(net, boundary, buses, row, bus, single)
    assert boundary.sensitivities(row).loc[bus].to_numpy() == pytest.approx(expected, rel=0.01)
