"""Single axes: the first boundary, and the curve through the nose."""

import numpy as np
import pandapower as pp
import paper
import pytest
import shapely
from runpp_checks import assert_same_voltages, is_accepted, solve
from small_nets import named, ring, two_bus

from pandapower_vfb import Axis, InvalidArgument, NoFeasibleRegion
from pandapower_vfb.networks import three_bus

P, Q = Axis.bus(1), Axis.bus(1, "q_mvar")


def p_mw(vm, q=0.0):
    """What two buses carry at a voltage, with a reactive demand in p.u."""
    return 100 * np.sqrt(np.maximum(vm**2 - (vm**2 + q) ** 2, 0))


def q_mvar(vm, p=0.1):
    return 100 * (np.sqrt(np.maximum(vm**2 - p**2, 0)) - vm**2)


def supported(min_q_mvar, max_q_mvar, start_mw=10.0):
    net = two_bus(start_mw)
    pp.create_gen(net, 1, 0.0, 1.0, min_q_mvar=min_q_mvar, max_q_mvar=max_q_mvar)
    return net


def loaded(net, bus, more_mw):
    pp.create_sgen(net, bus, -more_mw)
    return net


@pytest.mark.parametrize(
    ("axis", "direction", "options", "value", "limit", "vm"),
    [
        (P, 1, {}, p_mw(0.9), "min_vm_pu", 0.9),
        (P, -1, {}, -p_mw(0.9), "min_vm_pu", 0.9),
        (P, 1, {"kind": "solvability"}, 50, "collapse", 0.5**0.5),
        (P, -1, {"kind": "solvability", "sign": "generation"}, -50, "collapse", 0.5**0.5),
        (P, 1, {"min_vm_pu": 0.71}, p_mw(0.71), "min_vm_pu", 0.71),
        (P, 1, {"min_vm_pu": 0.7}, 50, "collapse", 0.5**0.5),
        (P, 1, {"bounds": (None, p_mw(0.95))}, p_mw(0.95), "bounds", 0.95),
        (Q, 1, {}, q_mvar(0.9), "min_vm_pu", 0.9),
        (Q, -1, {}, q_mvar(1.1), "max_vm_pu", 1.1),
        (Q, 1, {"kind": "solvability"}, 24, "collapse", 0.26**0.5),
    ],
)
def test_boundary_point_in_closed_form(axis, direction, options, value, limit, vm):
    point = paper.boundary_point(two_bus(), axis, direction, **options)
    assert point.value == pytest.approx(value, rel=1e-8) and point.vm_pu[1] == pytest.approx(vm, abs=1e-6)
    assert (point.limit, point.element, point.element_index) == (
        (limit, None, None) if limit == "bounds" else (limit, "bus", 1)
    )


@pytest.mark.parametrize("overshoot", [0.05, 1e-3, 1e-5])
def test_boundary_point_does_not_step_over_a_narrow_violation(overshoot):
    # From 50 MW of injection, the voltage rises to a peak at no load, and is within the band again beyond it.
    highest = 0.5 + (0.25 + 0.2) ** 0.5 - overshoot
    point = paper.boundary_point(two_bus(-50.0, -20.0), P, max_vm_pu=highest)
    assert point.limit == "max_vm_pu" and point.value == pytest.approx(-p_mw(highest, -0.2), rel=1e-4)


@pytest.mark.parametrize("direction", [1, -1])
def test_runpp_agrees_with_a_boundary_point(direction):
    point = paper.boundary_point(ring(), Axis.bus(5), direction, max_loading_percent=70)
    reach = point.value - 0.8
    moved = solve(loaded(ring(), 5, reach))
    assert_same_voltages(moved, point.vm_pu, point.va_degree)
    assert moved[f"res_{point.element}"].loading_percent[point.element_index] == pytest.approx(70, rel=1e-6)
    assert [is_accepted(loaded(ring(), 5, share * reach), loading=70) for share in (0.999, 1.001)] == [True, False]


def test_boundary_point_needs_a_base_case_inside():
    net = two_bus(45.0)
    with pytest.raises(NoFeasibleRegion, match=r"bus 1 is at 0\.847.* min_vm_pu"):
        paper.boundary_point(net, P)
    assert paper.boundary_point(net, P, -1, existing_violations="relax").value == pytest.approx(-45, abs=0.02)


@pytest.mark.parametrize("direction", [1, -1])
def test_an_overloaded_base_case_gets_its_largest_load(direction):
    # Over a reactance of 1 p.u., P = V sqrt(1 - V²), which peaks at one half.
    net = two_bus(60.0)
    assert paper.pv_curve(net, P, direction).nose.value == pytest.approx(50)
    assert paper.boundary_point(net, P, direction, kind="solvability").value == pytest.approx(50)
    point = paper.boundary_point(net, P, direction)
    assert (point.value, point.limit) == (pytest.approx(90 * 0.19**0.5), "min_vm_pu")


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize(
    ("trace", "formula", "base", "nose", "nose_vm"),
    [
        (lambda **options: paper.pv_curve(two_bus(), P, **options), p_mw, 10, 50, 0.5**0.5),
        (lambda **options: paper.qv_curve(two_bus(), 1, **options), q_mvar, 0, 24, 0.26**0.5),
    ],
    ids=["pv", "qv"],
)
def test_both_branches_in_closed_form(trace, formula, base, nose, nose_vm, tolerance):
    curve = trace(tolerance=tolerance)
    x, vm = curve.points.x.to_numpy(), curve.points.vm_pu.to_numpy()
    np.testing.assert_allclose(x, formula(vm), atol=1e-5)
    assert (curve.bus, curve.base, curve.end) == (1, base, "base case")
    assert (x[0], x[-1], x.max(), curve.nose.value) == pytest.approx((base, base, nose, nose), abs=1e-6)
    assert (np.diff(vm) < 0).all() and ((curve.points.branch == "lower") == (vm < nose_vm - 1e-6)).all()
    assert curve.events.limit.tolist() == ["min_vm_pu", "collapse"]
    np.testing.assert_allclose(curve.events[["x", "vm_pu"]], [(formula(0.9), 0.9), (nose, nose_vm)], rtol=1e-6)
    np.testing.assert_array_equal(curve.points.loc[curve.events.point, ["x", "vm_pu"]], curve.events[["x", "vm_pu"]])
    fine, extent = np.linspace(vm[0], vm[-1], 2000), (np.ptp(x), np.ptp(vm))
    polyline = shapely.LineString(np.column_stack([x, vm]) / extent)
    assert shapely.distance(polyline, shapely.points(np.column_stack([formula(fine), fine]) / extent)).max() < tolerance


def test_the_lower_branch_stops_short_of_no_voltage():
    curve = paper.pv_curve(two_bus(0.0), P)
    assert curve.end == "low voltage" and 0 < curve.points.vm_pu.iloc[-1] <= 0.1
    np.testing.assert_allclose(curve.points.x, p_mw(curve.points.vm_pu), atol=1e-4)


def test_a_curve_that_reaches_its_bounds_has_no_nose():
    curve = paper.pv_curve(two_bus(), P, -1, bounds=(-20, 20))
    assert (curve.nose, curve.end, len(curve.events)) == (None, "bounds", 0) and "no nose" in repr(curve)
    assert curve.points.x.iloc[-1] == pytest.approx(-20) and set(curve.points.branch) == {"upper"}


@pytest.mark.parametrize(("sign", "factor"), [("load", 1), ("generation", -1)])
def test_reactive_reserve_of_three_buses(sign, factor):
    # Two lines of 1 p.u. in parallel, from buses at 1 p.u.
    nose = paper.qv_curve(three_bus(), 3, sign=sign).nose
    assert (nose.value, nose.vm_pu[3]) == pytest.approx((factor * 50, 0.5), rel=1e-6)


def test_a_generator_is_released_and_then_reaches_its_other_limit():
    curve = paper.pv_curve(supported(5, 20), P, enforce_q_lims=True)
    events = curve.events
    assert events.limit.tolist() == ["min_q_mvar", "released", "max_q_mvar", "min_vm_pu", "collapse"]
    assert events.element.tolist() == ["gen"] * 3 + ["bus"] * 2
    expected = 10, p_mw(1, -0.05), p_mw(1, -0.2), p_mw(0.9, -0.2), 100 * 0.45**0.5
    assert events.x.tolist() == pytest.approx(expected, rel=1e-6)
    after = curve.points.iloc[events.point[2] :]
    np.testing.assert_allclose(after.x, p_mw(after.vm_pu, -0.2), atol=1e-5)
    assert after.branch.iloc[-1] == "lower"


def test_a_generators_limit_can_be_the_nose():
    curve = paper.pv_curve(supported(-70, 70, 50.0), P, kind="solvability", enforce_q_lims=True)
    assert (curve.nose.limit, curve.nose.element, curve.nose.element_index) == ("q_limit_collapse", "gen", 0)
    assert curve.bus == 1 and curve.nose.value == pytest.approx(p_mw(1, -0.7)) == curve.points.x.max()
    lower = curve.points[curve.points.branch == "lower"]
    np.testing.assert_allclose(lower.x, p_mw(lower.vm_pu, -0.7), atol=1e-5)
    assert lower.x.iloc[-1] == pytest.approx(50) and (lower.vm_pu < 1).all()


def test_runpp_confirms_the_events_and_the_lower_branch():
    curve = paper.pv_curve(named("case9"), Axis.bus(8), max_loading_percent=100)
    assert curve.bus == 8 and curve.events.point.is_monotonic_increasing

    def solved_at(row):
        start = {"init_vm_pu": curve.vm_pu.loc[row], "init_va_degree": curve.va_degree.loc[row]}
        net = solve(loaded(named("case9"), 8, curve.points.x[row] - curve.base), **start)
        assert_same_voltages(net, curve.vm_pu.loc[row], curve.va_degree.loc[row])
        return net

    limits = curve.events[curve.events.limit != "collapse"]
    assert set(limits.limit) == {"min_vm_pu", "max_loading_percent"}
    for event in limits.itertuples():
        column, limit = ("vm_pu", 0.9) if event.element == "bus" else ("loading_percent", 100)
        assert solved_at(event.point)[f"res_{event.element}"][column][event.element_index] == pytest.approx(limit)
    assert solved_at(len(curve.points) - 1).res_bus.vm_pu[8] < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": 0}, "direction"),
        ({"bus": 7}, "bus must"),
        ({"bounds": (20, 30)}, "bounds must include"),
        ({"nminus1_cases": "all"}, "nminus1_cases"),
        ({"sheets": "all"}, "sheets"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InvalidArgument, match=message):
        paper.pv_curve(two_bus(), P, **options)


@pytest.mark.parametrize("width", [1e-5, 1e-8, 1e-11])
def test_bounds_that_are_nearer_than_solutions_are_exact(width):
    net, axis = named("case9"), Axis.bus(3, "q_mvar")
    curve = paper.pv_curve(net, axis, bounds=(-width, width))
    assert curve.points.x.to_numpy() / width == pytest.approx([0, 1])
    assert paper.boundary_point(net, axis, -1, bounds=(-width, width)).value / width == pytest.approx(-1)
    strip = paper.trace(net, "q_mvar", 3, 5, bounds=((-width, width), (-50, 50)))
    assert strip.region.area / width == pytest.approx(200)
