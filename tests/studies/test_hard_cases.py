"""Cases on which the sweep's judges found a fault."""

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
import shapely
import stock_nets as pn
from judges.families import any_axes, one_axis, small_nets
from judges.grid import Grid
from judges.networks import load
from judges.region import check_region
from judges.tracing import judge_trace
from judges.walk import Judge
from runpp_checks import gap, solve

import pandapower_vfb as pp_vfb
from pandapower_vfb._region import region

P, Q = "p_mw", "q_mvar"


def assert_judges_accept(boundary, judge, limits):
    assert check_region(judge, limits, boundary).error <= boundary.tolerance


@pytest.mark.parametrize(
    ("build", "axes", "enforce_q_lims", "towards"),
    [
        # A short fold in front of the outer one, between two of the first rays.
        (pn.case30, [(5, P), (25, Q)], True, (-769.636, -505.826)),
        # Close to a cusp, where one step could pass two folds.
        (pn.four_loads_with_branches_out, [(2, Q), (1, P)], False, (-21.30149, -26.25419)),
    ],
)
def test_a_fold_inside_the_outer_curve_bounds_the_region(build, axes, enforce_q_lims, towards):
    buses, quantities = zip(*axes, strict=True)
    boundary = paper.trace(build(), quantities, *buses, kind="solvability", enforce_q_lims=enforce_q_lims)
    judge = Judge(Grid(build(), enforce_q_lims), axes)
    stop = judge.walk(judge.base, 2 * np.subtract(towards, boundary.base))
    extent = np.ptp(np.reshape(boundary.region.bounds, (2, 2)), axis=0)
    outline = shapely.transform(boundary.region.boundary, lambda xy: (xy - boundary.base) / extent)
    assert stop.limit == "collapse"
    assert outline.distance(shapely.Point(stop.state.point / extent)) < 2 * boundary.tolerance


def test_solutions_behind_an_inner_fold_are_inside():
    net = pn.four_loads_with_branches_out()
    boundary = paper.trace(net, (Q, P), 2, 1, kind="solvability")
    judge, behind = Judge(Grid(net, False), [(2, Q), (1, P)]), (-10, -15.5)
    detour = judge.walk(judge.base, (-35, -30))
    detour = judge.walk(detour.state, (-35, -50))
    assert judge.walk(judge.base, behind).limit == "collapse"
    assert judge.walk(detour.state, behind).limit == "reached"
    assert boundary.contains(*behind)
    assert boundary.headroom(*behind).distance < np.hypot(*behind)


def test_a_hole_far_from_a_base_case_on_the_rim():
    net = pn.case_ieee30()
    boundary = paper.trace(net, P, 19, 18, enforce_q_lims=True, existing_violations="relax")
    moved = boundary.net_at(net, -45, -40)
    pp.runpp(moved, numba=False, lightsim2grid=False)
    unrelaxed = moved.res_bus.vm_pu.drop([*boundary.relaxed.element_index, *net.gen.bus, *net.ext_grid.bus])
    assert unrelaxed.max() > net.bus.max_vm_pu.max()
    assert not boundary.contains(-45, -40)


def test_a_relaxed_branch_has_one_limit_at_both_ends():
    net = pn.GBreducednetwork()
    options = {"min_vm_pu": 0.95, "max_vm_pu": 1.05, "max_loading_percent": 100, "enforce_q_lims": True}
    boundary = paper.trace(net, (P, Q), 4, 8, existing_violations="relax", **options)
    limits = boundary.relaxed.set_index(["element", "element_index"]).relaxed_to
    vertices = boundary.points.join(limits, on=["element", "element_index"]).query("relaxed_to > 100")
    assert len(vertices) > 3
    for vertex in vertices.itertuples():
        moved = boundary.net_at(net, vertex.x, vertex.y)
        pp.runpp(moved, numba=False, lightsim2grid=False)
        loading = moved[f"res_{vertex.element}"].loading_percent[vertex.element_index]
        assert loading == pytest.approx(vertex.relaxed_to, rel=1e-5)


def test_a_base_case_whose_flat_start_is_beyond_a_fold_once_generators_are_limited():
    net = pn.case6470rte()
    point = paper.boundary_point(net, pp_vfb.Axis.bus(462), enforce_q_lims=True, existing_violations="relax")
    pp.runpp(net, enforce_q_lims=True, numba=False, lightsim2grid=False)
    assert point.value > net.res_bus.p_mw[462]
    assert np.median(np.abs(point.vm_pu - net.res_bus.vm_pu)) < 1e-3


@pytest.mark.parametrize(
    ("build", "quantities", "buses", "added", "options"),
    [
        (pn.case9, (P, P), (4, 8), (910, 0), {}),
        (pn.case9, (P, P), (4, 8), (910, 0), {"kind": "solvability"}),
        (pn.create_cigre_network_mv, (P, P), (6, 14), (100, 0), {}),
        (pn.case118, (P, P), (43, 94), (1000, 0), {}),
        (pn.case14, (P, Q), (11, 11), (-448, -70), {"enforce_q_lims": True}),
    ],
)
def test_a_base_case_far_beyond_collapse_gives_the_same_region(build, quantities, buses, added, options):
    net = build()
    usual = paper.trace(net, quantities, *buses, **options)
    for bus, quantity, value in zip(buses, quantities, added, strict=True):
        pp.create_load(net, bus, **{P: 0, quantity: value})
    boundary = paper.trace(net, quantities, *buses, **options)
    assert not boundary.contains()
    assert gap(usual.region, boundary.region) < 2 * boundary.tolerance
    with pytest.raises(pp.LoadflowNotConverged):
        solve(net, enforce_q_lims="enforce_q_lims" in options)


def test_a_base_case_with_large_angles_across_branches_is_still_the_base_case():
    net = pn.case145()
    boundary = paper.trace(net, P, 113, 68, existing_violations="relax")
    assert boundary.contains()
    relaxed = boundary.relaxed.set_index("element_index").value
    assert len(relaxed) and relaxed.to_numpy() == pytest.approx(solve(net).res_bus.vm_pu[relaxed.index], abs=1e-6)


@pytest.mark.parametrize(
    ("build", "axes", "options"),
    [
        # Two folds overlap and all but coincide, in the horns of a crescent that no ray from the base case enters.
        (pn.example_simple, [(2, P), (2, Q)], {"enforce_q_lims": True, "min_vm_pu": 0.9, "max_vm_pu": 1.1}),
        # Two identical feeders make the solution branch before it folds.
        (pn.example_multivoltage, [(46, P), (46, Q)], {"enforce_q_lims": False, "kind": "solvability"}),
    ],
)
def test_the_judges_accept_regions_with_degenerate_collapse(build, axes, options):
    buses, quantities = zip(*axes, strict=True)
    boundary = paper.trace(build(), quantities, *buses, **options)
    grid = Grid(build(), options["enforce_q_lims"])
    limits = grid.limits() if "kind" in options else grid.limits(0.9, 1.1)
    assert_judges_accept(boundary, Judge(grid, axes), limits)


def test_horns_with_overlapping_collapse_are_traced_whole():
    # At the end of the crescent, each voltage limit leads to a fold of its own, and the folds end apart in cusps.
    boundary = paper.trace(pn.case14(), (P, Q), 6, 3, min_vm_pu=0.9, max_vm_pu=1.1, enforce_q_lims=True)
    grid = Grid(pn.case14(), True)
    assert boundary.complete
    assert_judges_accept(boundary, Judge(grid, [(6, P), (3, Q)]), grid.limits(0.9, 1.1))


def test_a_hidden_layer_ends_at_the_floor_before_it_has_holes():
    net, in_hole = pn.four_loads_with_branches_out(), (-4.2, -0.4)
    boundary = paper.trace(net, P, 1, 9, kind="solvability")
    judge = Judge(Grid(net, False), [(1, P), (9, P)])
    state = judge.base
    for place in [(-4, 0.55), (-5.1, 0.42), (-5.1, 0.1), (-4.6, -0.5), (-4.2, -1)]:
        state = judge.walk(state, np.subtract(place, boundary.base)).state
    assert judge.walk(state, np.subtract(in_hole, boundary.base)).limit == "collapse"
    assert not boundary.contains(*in_hole) and boundary.complete
    assert boundary.vm_pu.min().min() == pytest.approx(0.2)
    assert any("below 0.2 p.u. counts as collapse" in caveat for caveat in boundary.caveats)


def test_a_hole_just_inside_a_rim_that_runs_beside_a_fold():
    net, in_hole = load("create_kerber_landnetz_freileitung_1"), (0.04, -0.81)
    boundary = paper.trace(net, Q, 14, 13, min_vm_pu=0.9, max_vm_pu=1.1)
    judge = Judge(Grid(net), [(14, Q), (13, Q)])
    assert np.abs(judge.walk(judge.base, in_hole).state.voltage).max() > 1.1
    assert shapely.contains_xy(shapely.Polygon(boundary.region.exterior), *in_hole)
    assert not boundary.contains(*in_hole)


def test_a_hidden_layer_is_traced_below_a_floor_that_a_straight_move_meets():
    net = load("create_kerber_landnetz_freileitung_2")
    arguments = {"quantity": (P, Q), "bus_a": 9, "bus_b": 7, "kind": "solvability"}
    boundary = paper.trace(net, **arguments)
    assert set(boundary.stats["fallbacks"]) == {"hidden layers sampled"} and boundary.vm_pu.min().min() < 0.2
    assert judge_trace(net, boundary, **arguments).complete


def test_rays_alone_keep_the_tolerance_at_a_horn_and_say_what_they_leave_out(monkeypatch):
    monkeypatch.setattr(region, "CAUTIONS", ())
    case = small_nets.draw(0, 183)
    boundary = case.run()
    assert not case.judge(boundary).complete
    assert any("straight moves" in caveat for caveat in boundary.caveats)


def test_a_second_basin_of_a_margin_with_kinks_is_a_hole_in_a_region_that_is_not_convex():
    case, added = small_nets.draw(0, 959), (-500, 200)
    boundary = case.run()
    judge = Judge(Grid(case.net, True), [(1, P), (2, P)])
    assert np.abs(judge.walk(judge.base, added).state.voltage).max() > 1.1
    assert shapely.contains_xy(shapely.Polygon(boundary.region.exterior), *np.add(boundary.base, added))
    assert not boundary.contains(*np.add(boundary.base, added))


def test_a_nose_curve_lists_a_limit_that_is_broken_only_between_two_of_its_points():
    net, axis = pn.case14(), pp_vfb.Axis.bus(9, power_factor=-0.95)
    judge = Judge(Grid(net), [{9: -1 + 1j * np.tan(np.arccos(0.95))}, {}])
    distances = np.linspace(0, 60, 61)
    stops = judge.walk_all(judge.base[None][[0] * 61], np.outer(distances, [1, 0]), judge.grid.no_limits)
    vm_pu = np.abs(stops.state.voltage[:, 6])
    limit = (vm_pu[0] + vm_pu.max()) / 2
    curve = paper.pv_curve(net, axis, -1, max_vm_pu=pd.Series({6: limit}), min_vm_pu=0.5)
    event = curve.events.query("limit == 'max_vm_pu' and element_index == 6").iloc[0]
    assert curve.base - event.x == pytest.approx(distances[(vm_pu > limit).argmax()], abs=1)


def test_a_descent_that_would_overshoot_the_rim_still_finds_a_shallow_hole():
    case = any_axes.draw(0, 757)
    boundary = case.run()
    assert len(boundary.region.interiors) == 1 and case.judge(boundary).complete


def test_a_layer_that_touches_the_sheet_in_one_point_is_no_part_of_the_region():
    case = small_nets.draw(0, 1835)
    boundary = case.run()
    assert case.judge(boundary).complete and not boundary.contains(950, -150)


def test_a_switch_that_ends_the_solutions_at_two_vertices_may_not_do_so_between_them():
    case = small_nets.draw(0, 1372)
    assert case.judge(case.run()).complete


def test_a_ray_with_an_inexact_speed_near_a_branching_reaches_the_nose():
    case = one_axis.draw(0, 477)
    assert case.judge(case.run()).complete


def test_a_ray_that_is_aimed_just_beside_a_corner_does_not_pass_both_its_folds():
    case = small_nets.draw(0, 1369)
    boundary = case.run()
    assert not boundary.contains(-1650, 200) and case.judge(boundary).complete


@pytest.mark.parametrize(("make", "buses", "has_slit"), [(pn.case14, (1, 2), True), (pn.case9, (4, 8), False)])
def test_a_region_that_goes_on_behind_an_inner_fold_says_so(make, buses, has_slit):
    boundary = paper.trace(make(), P, *buses, kind="solvability")
    assert bool(boundary.region.interiors) == has_slit
    assert any("only a detour reaches" in caveat for caveat in boundary.caveats) == has_slit
