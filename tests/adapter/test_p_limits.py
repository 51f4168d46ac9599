"""Generators that an axis moves keep their limits, and take over each other's shares. The judge is ``runpp``."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DERController, DiscreteTapControl
from pandapower.control.controller.DERController.QModels import QModelCosphiP
from runpp_checks import assert_same_voltages, solve
from scipy.optimize import brentq
from small_nets import add_line, built_once, empty, make_voltage_dependent, named, ring
from three_phase_nets import feeder

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, NoFeasibleRegion

GENS, SINK = Axis.group("gen"), Axis.bus(4)
TRANSFER = Axis.transfer(GENS, SINK)
ROOM = 1 + 3 + 8


@built_once
def grid(table="gen"):
    """A ring of five buses with a spur to bus 5. Three units have 1, 3 and 8 MW left, and can give up 2, 1 and 0.5."""
    net = empty()
    pp.create_buses(net, 6, 20.0)
    pp.create_ext_grid(net, 0)
    for start, end in ((0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (2, 5)):
        add_line(net, start, end, 2.0)
    pp.create_loads(net, [2, 4], [3.0, 2.0], q_mvar=0.5)
    for bus, p_mw, low, high in ((1, 2.0, 0.0, 3.0), (5, 1.0, 0.0, 4.0), (3, 2.0, 1.5, 10.0)):
        other = {"q_mvar": 0.2 * p_mw} if table == "sgen" else {}
        getattr(pp, f"create_{table}")(net, bus, p_mw, min_p_mw=low, max_p_mw=high, **other)
    return net


def dispatch(net, total, table="gen", weights=None):
    """Raise or lower the rows that are in service by so much, in place: by a common factor, found by bisection."""
    rows = net[table][net[table].in_service]
    weights = rows.p_mw if weights is None else weights[rows.index]
    low, high = np.minimum(rows.min_p_mw, rows.p_mw), np.maximum(rows.max_p_mw, rows.p_mw)

    def moves(level):
        return (rows.p_mw + level * weights / rows.scaling).clip(low, high) - rows.p_mw

    moved = moves(brentq(lambda level: moves(level) @ rows.scaling - total * (1 - 1e-9), -1e3, 1e3, xtol=1e-13))
    if table == "sgen":
        net.sgen.loc[rows.index, "q_mvar"] += moved * rows.q_mvar / rows.p_mw
    net[table].loc[rows.index, "p_mw"] += moved


def transferred(net, total, table="gen", weights=None, **options):
    net = copy.deepcopy(net)
    dispatch(net, total, table, weights)
    pp.create_sgen(net, 4, -total)
    return solve(net, enforce_q_lims=True, **options)


def assert_same_state(net, result, expected, table="gen"):
    np.testing.assert_allclose(result.vm_pu, expected.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(result.va_degree, expected.res_bus.va_degree, atol=1e-5)
    rows = expected[table].index[expected[table].in_service][:3]
    np.testing.assert_allclose(result.net_at(net)[table].p_mw[rows], expected[table].p_mw[rows], atol=1e-6)


def point_of(net, axis=TRANSFER, direction=1, **options):
    return pp_vfb.boundary_point(net, axis, direction, **{"max_loading_percent": None, **options})


@pytest.mark.parametrize("kind", ["feasibility", "solvability"])
@pytest.mark.parametrize(("direction", "end", "label"), [(1, ROOM, ("max_p_mw", 2)), (-1, -3.5, ("min_p_mw", 0))])
def test_an_axis_ends_when_no_gen_is_left(kind, direction, end, label):
    net = grid()
    net.gen.loc[1, "min_p_mw"] = 0.1
    end += 0.1 * (direction < 0)
    point = point_of(net, direction=direction, kind=kind)
    assert point.value == pytest.approx(end)
    assert (point.limit, point.element_index) == label
    assert "the axis has no gen left" in str(point)
    assert_same_state(net, point, transferred(net, end))
    check = point.verify(net).iloc[0]
    assert check.value == pytest.approx(check.limit_value, abs=1e-9)
    assert point_of(net, direction=direction, kind=kind, enforce_p_lims=False).distance > 2 * abs(end)


@pytest.mark.parametrize("options", [{}, {"distributed_slack": True}])
def test_a_limit_of_the_grid_is_met_after_some_gens_have_dropped_out(options):
    net = grid()
    net.gen["slack_weight"], net.gen["scaling"] = [0.0, 1.0, 1.0], [0.5, 1.0, 1.2]
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -1.0, 1.0
    point = point_of(net, max_loading_percent=55, **options)
    expected = transferred(net, point.value, weights=net.gen.p_mw * net.gen.scaling, **options)
    assert expected.gen.p_mw[0] == 3
    assert expected.res_line.loading_percent.max() == pytest.approx(55)
    assert_same_state(net, point, expected)


def test_shares_may_have_either_sign():
    net, weights = grid(), pd.Series([3.0, -1.0, 2.0])
    point = point_of(net, Axis.transfer(Axis.group("gen", weights=weights), SINK))
    assert point.value == pytest.approx(1 - 1 + 8)
    assert_same_state(net, point, transferred(net, point.value, weights=weights))


def test_sgens_keep_their_p_and_q_limits_beside_a_voltage_dependent_load():
    net = make_voltage_dependent(grid("sgen"), [0])
    net.load.loc[0, "bus"] = 3
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = [0.5, -1.0, 0.0], [1.0, 0.1, 1.1]
    transfer = Axis.transfer(Axis.group("sgen"), SINK)
    for bounds, value in (((0, 5), 5), (None, ROOM)):
        point = point_of(net, transfer, bounds=bounds)
        assert point.value == pytest.approx(value)
        assert_same_state(net, point, transferred(net, value, "sgen"), "sgen")
    free = point_of(net, transfer, bounds=(0, 15), enforce_p_lims=False)
    assert free.verify(net).vm_gap_pu[0] < 1e-7
    assert free.net_at(net).sgen.p_mw[0] == pytest.approx(8)


def test_the_default_leaves_the_base_case_as_it_stands_and_true_cuts_it_as_runpp_does():
    net = grid()
    net.gen.loc[0, "p_mw"] = 3.5
    pp.create_sgen(net, 2, 2.0, max_p_mw=1.0)
    point = point_of(net)
    assert point.value == pytest.approx(3 + 8)
    assert_same_state(net, point, transferred(net, 11))
    cut = copy.deepcopy(net)
    cut.gen.loc[0, "p_mw"], cut.sgen.loc[0, "p_mw"] = 3.0, 1.0
    assert_same_state(net, point_of(net, direction=-1, enforce_p_lims=True), transferred(cut, -4.5))
    assert point_of(net, GENS, enforce_p_lims=True).base == 6


def test_a_net_without_limits_gets_no_further_unknowns():
    net = grid()
    net.gen[["min_p_mw", "max_p_mw"]] = np.nan
    points = [pp_vfb.pv_curve(net, TRANSFER, **options).points for options in ({}, {"enforce_p_lims": False})]
    pd.testing.assert_frame_equal(*points, check_exact=True)


def test_a_transfer_on_case118_takes_what_its_sources_have():
    net = named("case118")
    sources = net.gen.index[(net.gen.bus < 32) & (net.gen.p_mw > 0)]
    transfer = Axis.transfer(Axis.group("gen", sources), Axis.group("load", net.load.index[net.load.bus > 75]))
    point = pp_vfb.boundary_point(net, transfer, min_vm_pu=0.9, max_vm_pu=1.1)
    assert point.distance == pytest.approx((net.gen.max_p_mw - net.gen.p_mw)[sources].sum())


def test_a_pv_curve_ends_with_its_axis():
    net = grid()
    curve = pp_vfb.pv_curve(net, TRANSFER, max_loading_percent=None)
    assert (curve.end, curve.nose, curve.events.limit.tolist()) == ("max_p_mw", None, ["max_p_mw"])
    assert curve.points.x.iloc[-1] == pytest.approx(ROOM)
    assert "goes on" not in str(curve)
    row = len(curve.points) // 2
    assert_same_voltages(transferred(net, curve.points.x[row]), curve.vm_pu.loc[row], curve.va_degree.loc[row])
    net.gen["max_p_mw"] = net.gen.p_mw
    with pytest.raises(InvalidArgument, match="enforce_p_lims=False"):
        pp_vfb.pv_curve(net, TRANSFER)


def test_two_transfers_from_one_group_share_its_range(tmp_path):
    net = grid()
    pp_vfb.trace_axes(net, TRANSFER, Axis.transfer(GENS, Axis.bus(2)), tolerance=0.01).to_json(tmp_path / "b.json")
    boundary = pp_vfb.from_json(tmp_path / "b.json")
    points = boundary.points
    for limit, total in (("max_p_mw", ROOM), ("min_p_mw", -3.5)):
        ends = points[points.limit == limit]
        assert len(ends)
        np.testing.assert_allclose(ends.x + ends.y, total)
    assert boundary.sensitivities(ends.index[0]).abs().max().max() < 1e-9
    rows = points.index[(points.limit == "max_loading_percent") & (points.x + points.y).between(3, ROOM - 0.1)]

    def at(x, y, more_mw=0.0):
        moved = copy.deepcopy(net)
        dispatch(moved, x + y)
        pp.create_sgens(moved, [4, 2, 5], [-x, -y, more_mw])
        return solve(moved).res_line.loading_percent

    for row, point in points.loc[rows[:1]].iterrows():
        assert at(point.x, point.y).max() == pytest.approx(100)
        # A vertex may be where a gen drops out, so the differences are taken a little along its stretch.
        x, y = [0.98, 0.02] @ points.loc[[row, row + 1], ["x", "y"]].to_numpy()
        loadings = [at(*np.add([x, y, 0], step))[point.element_index] for step in 1e-4 * np.eye(4, 3)]
        slopes = np.subtract(loadings[:3], loadings[3])
        expected = -slopes[2] / np.hypot(*slopes[:2])
        assert boundary.sensitivities(row).per_mw[5] == pytest.approx(expected, rel=0.02, abs=1e-3)
    assert boundary.verify(net, 4).vm_gap_pu.max(skipna=False) < 1e-7


def test_a_base_case_at_the_end_of_an_axis_is_on_the_edge():
    net = grid()
    net.gen["min_p_mw"] = net.gen.p_mw
    boundary = pp_vfb.trace_axes(net, GENS, SINK, tolerance=0.01)
    assert "Base case: on the edge (lower P limit at gen" in str(boundary)
    assert boundary.headroom(-1, 0).distance == pytest.approx(0, abs=1e-9)
    assert boundary.headroom(0, 1).distance == pytest.approx(pp_vfb.boundary_point(net, SINK).distance, rel=0.02)


def test_stops_may_lie_on_the_end_of_the_axis_in_stacked_cases():
    net = ring()
    DiscreteTapControl(net, 0, 1.0, 1.03)
    limits = {"min_p_mw": [1, 1, 1, np.nan], "max_p_mw": [2, 4, 1, 2], "max_q_mvar": [1, 0.1, 1, 0.15]}
    pp.create_sgens(net, [2, 3, 5, 4], 1.0, q_mvar=0.1, **limits)
    transfer = Axis.transfer(Axis.group("sgen", [0, 1]), Axis.group("sgen", [2, 3]))
    boundary = pp_vfb.trace_axes(net, transfer, SINK, tolerance=0.01)
    assert boundary.region.bounds[::2] == pytest.approx((0, 4), abs=1e-9)
    assert boundary.verify(net, 3).vm_gap_pu.max(skipna=False) < 1e-6


def test_a_limit_that_one_step_breaks_only_until_an_sgen_drops_out_is_found():
    net = empty()
    pp.create_buses(net, 5, 20.0)
    pp.create_ext_grid(net, 0)
    for start, end in ((1, 4), (3, 4), (1, 3), (0, 4), (2, 4)):
        add_line(net, start, end, 1.0)
    pp.create_sgens(net, [1, 3], 1.0, min_p_mw=0.0, max_p_mw=[5.0, 9.0])
    weights, p_mw = pd.Series([20.0, 1.0]), pd.DataFrame([[5.0, 2.5]] * 100)
    p_mw.loc[35] = 1.0
    options = {"max_loading_percent": {"line": pd.Series({2: 8.5})}, "profiles": {("sgen", "p_mw"): p_mw}}
    point = point_of(net, Axis.transfer(Axis.group("sgen", weights=weights), SINK), **options)
    assert point.time_step == 35
    assert transferred(net, point.value, "sgen", weights).res_line.loading_percent[2] == pytest.approx(8.5)


def test_a_third_axis_ends_too():
    net, axes = grid(), (Axis.bus(2), SINK, GENS)
    contours = pp_vfb.trace_contours(net, *axes, [1.0, 12.0, 17.0, 17.5], tolerance=0.02)
    assert contours.empty.tolist() == [1.0, 17.5]
    assert contours.verify(net, 2).vm_gap_pu.max(skipna=False) < 1e-7
    assert contours[0].net_at(net, 3, 2).gen.p_mw.tolist() == pytest.approx([3, 3, 6])
    surface = pp_vfb.trace_surface(net, *axes, slices=3, tolerance=0.05, bounds=((2, 4), (1, 3), (0, 18)))
    assert [surface.vertices[:, 2].min(), surface.vertices[:, 2].max()] == pytest.approx([1.5, 17], abs=0.03)


DAY = {("gen", "p_mw"): pd.DataFrame({0: [2.0, 3.0, 0.5, 1.0], 2: [2.0, 2.0, 9.5, 4.0]})}


def at_step(step, outage=None):
    net = grid()
    net.gen.loc[[0, 2], "p_mw"] = DAY["gen", "p_mw"].loc[step]
    net.gen["in_service"] = net.gen.index != outage
    return net


@pytest.mark.parametrize("outage", [None, 1])
def test_each_time_step_leaves_a_range_of_its_own(outage):
    net = grid()
    options = {"profiles": DAY, "nminus1_cases": outage and {"gen": {"index": [outage]}}}
    rooms = np.array([12, 11, 6, 11]) - 3 * bool(outage)
    series = pp_vfb.boundary_series(net, TRANSFER, max_loading_percent=None, **options)
    np.testing.assert_allclose(series.table.value, rooms, rtol=1e-5)
    assert series.table.element_index.tolist() == [2, 2, 0 if outage else 1, 2]
    assert series.verify(net).vm_gap_pu.max(skipna=False) < 1e-6
    point = point_of(net, **options)
    assert (point.value, point.time_step, point.outage_index) == (pytest.approx(rooms[2]), 2, outage)
    assert_same_state(net, point, transferred(at_step(2, outage), point.value, weights=net.gen.p_mw))
    series = pp_vfb.boundary_series(net, TRANSFER, max_loading_percent=50, **options)
    assert series.table.limit[1] == "max_loading_percent"
    moved = [transferred(at_step(1, out), series.table.value[1], weights=net.gen.p_mw) for out in {None, outage}]
    assert max(one.res_line.loading_percent.max() for one in moved) == pytest.approx(50, rel=1e-4)
    boundary = pp_vfb.trace_axes(net, TRANSFER, Axis.bus(2), tolerance=0.02, **options)
    assert boundary.region.bounds[2] == pytest.approx(rooms[2])
    assert boundary.verify(net, 4).vm_gap_pu.max(skipna=False) < 1e-6


@pytest.mark.parametrize("outage", [("gen", 1), ("line", 5)])
@pytest.mark.parametrize("has_limits", [True, False])
def test_the_others_take_the_share_of_a_lost_gen(outage, has_limits):
    net = grid()
    if not has_limits:
        net.gen[["min_p_mw", "max_p_mw"]] = np.nan
    cases = {outage[0]: {"index": [outage[1]]}}
    net.line["max_loading_nminus1_percent"] = 100 if has_limits else 60
    point = point_of(net, nminus1_cases=cases, max_loading_percent=100)
    assert (point.outage_element, point.outage_index) == outage
    assert point.limit == ("max_p_mw" if has_limits else "max_loading_percent")
    after = copy.deepcopy(net)
    after.gen.loc[1, "in_service"] = after[outage[0]].loc[outage[1], "in_service"] = False
    assert_same_state(net, point, transferred(after, 9 if has_limits else point.value))
    assert point.outages[["redispatches_axis", "cuts_off_axis"]].to_numpy().tolist() == [[True, False]]
    assert any("take its share" in caveat for caveat in point.caveats)


@pytest.mark.parametrize("outage", [("gen", 1), ("line", 5)])
def test_the_slack_does_not_feed_a_transfer_whose_source_is_lost(outage):
    net, transfer = grid(), Axis.transfer(Axis.group("gen", [1]), SINK)
    options = {"enforce_p_lims": False, "tolerance": 0.02}
    boundary = pp_vfb.trace_axes(
        net, transfer, Axis.bus(2), nminus1_cases={outage[0]: {"index": [outage[1]]}}, **options
    )
    intact = pp_vfb.boundary_point(net, transfer, **options)
    assert boundary.headroom(1, 0).distance == pytest.approx(intact.distance, rel=0.02)
    assert boundary.outages.cuts_off_axis.tolist() == [True]
    assert any("disconnects an axis" in caveat for caveat in boundary.caveats)
    slack = [solve(boundary.net_at(net, x, 3, outage)).res_ext_grid.p_mw[0] for x in (0, 5)]
    assert slack[0] == pytest.approx(slack[1])


def test_the_outage_of_the_gen_whose_set_point_moves_is_reported():
    point = point_of(grid(), Axis.bus(3, "vm_pu"), nminus1_cases={"gen": {"index": [0, 2]}})
    assert point.outages.cuts_off_axis.tolist() == [False, True]


def test_a_batch_of_outages_leaves_out_those_that_cut_off_a_gen_of_the_axis():
    net = grid()
    for _ in range(24):
        add_line(net, 0, 4, 60.0)
    net.gen[["min_p_mw", "max_p_mw"]] = np.nan
    net.gen.loc[[0, 2], "max_p_mw"] = 3.0
    net.gen.loc[1, "p_mw"] = 0.01
    axis = Axis.transfer(Axis.group("gen", [0, 2, 1], [1e-3, 1e-3, 1]), SINK)
    for options, expected in (({}, 2.0), ({"enforce_p_lims": False}, None)):
        point = point_of(
            net, axis, nminus1_cases={"line": {"index": net.line.index}}, max_loading_percent=100, **options
        )
        alone = [
            point_of(net, axis, nminus1_cases={"line": {"index": part}}, max_loading_percent=100, **options).value
            for part in (range(6), [6])
        ]
        assert point.value == pytest.approx(expected or min(alone))


def test_sgens_drop_out_on_three_phases():
    net = feeder()
    rows = pp.create_sgens(net, net.bus.index[-2:], 0.002, min_p_mw=0.0, max_p_mw=[0.003, 0.01])
    point = pp_vfb.boundary_point(net, Axis.group("sgen", rows), mode="pf_3ph", max_unbalance_percent=None)
    assert (point.value, point.limit, point.phase) == (pytest.approx(0.013), "max_p_mw", None)
    assert point.verify(net).vm_gap_pu[0] < 1e-6


def test_what_is_not_modelled_names_the_option():
    with pytest.raises(InvalidArgument, match=r"gen 0 has limits, and is in two.*enforce_p_lims=False"):
        pp_vfb.trace_axes(grid(), GENS, Axis.group("gen", [0]))
    net = grid()
    net.gen["min_p_mw"] = net.gen["max_p_mw"] = net.gen.p_mw
    with pytest.raises(NoFeasibleRegion, match="no room, pass enforce_p_lims=False"):
        pp_vfb.trace_axes(net, GENS, SINK)
    net = grid("sgen")
    net.sgen["sn_mva"] = 10.0
    DERController(net, 0, q_model=QModelCosphiP(0.95))
    with pytest.raises(InvalidArgument, match=r"sgen 0 has a controller.*enforce_p_lims=False"):
        point_of(net, Axis.group("sgen"))
    alone = point_of(net, Axis.group("sgen", [0]))
    assert alone.value == pytest.approx(3)
    assert alone.verify(net).vm_gap_pu[0] < 1e-6
    net = grid()
    net.gen["reactive_capability_curve"] = True
    with pytest.raises(InvalidArgument, match=r"capability curve of gen 0.*enforce_q_lims=False"):
        point_of(net)
