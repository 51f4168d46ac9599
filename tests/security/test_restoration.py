"""Switching after outages, against every set of switches and ``runpp``."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import runpp_checks
import three_phase_nets
from judges.families import restoration as family
from judges.switching import BAND, in_state, open_rings, plans_by_trial
from pandapower.control import ContinuousTapControl
from small_nets import add_line, add_trafo, built_once, empty

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, Outage
from pandapower_vfb._adapter.restoration import plans_of

HEAD = {"line": {"index": [0]}}
EITHER = [((0,), ()), ((1,), ())]


@built_once
def two_ties():
    """Line 0 feeds the buses 2, 3 and 4. Switch 0 ties bus 2 to the feeder of bus 5, and switch 1 bus 4 to bus 6."""
    net = empty()
    pp.create_buses(net, 7, [110, *[20] * 6])
    pp.create_ext_grid(net, 0)
    add_trafo(net, 0, 1)
    for start, end in ((1, 2), (2, 3), (3, 4), (1, 5), (1, 6)):
        add_line(net, start, end, 5)
    for start, end, length_km in ((2, 5, 15), (4, 6, 13)):
        pp.create_switch(net, start, add_line(net, start, end, length_km), "l", closed=False)
    pp.create_loads(net, [2, 3, 4, 5, 6], 0.4, 0.1)
    return net


def restored(net, plans=EITHER):
    return [in_state(net, {"line": [0]}, plan) for plan in plans]


def capacity(net, buses=(2, 3, 4), **options):
    return pp_vfb.hosting_capacity(net, list(buses), sign="load", **BAND | options)


def assert_on_limits(result, net):
    checks = result.verify(net)
    assert len(checks) and (checks["note"] == "").all() and (checks["vm_gap_pu"].fillna(0) < 1e-5).all()
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=1e-4)


@pytest.mark.parametrize(("seed", "restoration"), [(0, "close"), (1, "close"), (4, "close"), (3, "transfer")])
def test_the_plans_are_those_that_trying_every_set_of_switches_finds(seed, restoration):
    random = np.random.default_rng(seed)
    net = open_rings(random, longest=2)
    failures = [{"line": [0]}, {"trafo": [0]}, {"bus": [1]}, {"line": [0, 2]}, {"bus": [int(net.load["bus"][0])]}]
    failures = failures[: 2 if restoration == "transfer" else None]
    found = plans_of(net, {row: Outage(row, **own) for row, own in enumerate(failures)}, restoration)
    assert found
    for row, failure in enumerate(failures):
        assert set(found.get(row, ())) == set(plans_by_trial(net, failure, restoration))


@pytest.mark.parametrize("number", range(4))
def test_capacities_on_seeded_rings_equal_brute_force(number):
    case = family.draw(0, number)
    assert case.judge(case.run()).places


def test_relaxing_lets_no_plan_that_breaks_a_limit_win_over_a_sound_one():
    net, plant = two_ties(), Axis.plant(2, sign="load")
    net.line.at[5, "max_i_ka"] = 0.03
    broken, sound = restored(net)
    pp.runpp(broken, numba=False)
    assert broken.res_line.loading_percent[5] > 100
    options = {"existing_violations": "relax", "relax_by_percent": 1000, **BAND}
    expected = pp_vfb.boundary_point(sound, plant, **options).value
    assert pp_vfb.boundary_point(broken, plant, **options).value > 1.05 * expected
    options["nminus1_cases"] = HEAD
    region = pp_vfb.trace_axes(net, plant, Axis.plant(3, sign="load"), **options)
    assert region.outages["closed_switches"].tolist() == [[1]] and not len(region.relaxed)
    assert pp_vfb.boundary_point(net, plant, **options).value == pytest.approx(expected)
    assert capacity(net, [2], **options).table["p_mw"][2] == pytest.approx(expected)


def test_each_bus_takes_its_own_best_plan_and_a_file_keeps_it(tmp_path):
    net = two_ties()
    given = copy.deepcopy(net)
    result = capacity(net, nminus1_cases=HEAD)
    expected = np.array([capacity(own).table["p_mw"] for own in restored(net)])
    assert result.table["p_mw"].to_numpy() == pytest.approx(expected.max(axis=0), rel=1e-6)
    assert result.table["closed_switches"].tolist() == [(number,) for number in expected.argmax(axis=0)]
    assert set(expected.argmax(axis=0)) == {0, 1}
    assert result.outages.loc[0, ["fate", "cut_off_load_mw", "opened_switches"]].tolist() == ["binding", 0.0, []]
    assert "(N-1)" in str(result) and "line 0 out, switch 1 closed" in str(result)
    assert any("switch 1 closed" in text.get_text() for text in result.plot().get_legend().get_texts())
    assert_on_limits(result, net)
    result.to_json(tmp_path / "map.json")
    stored = pp_vfb.from_json(tmp_path / "map.json")
    pd.testing.assert_frame_equal(stored.table, result.table)
    for bus, closed in ((2, [True, False]), (4, [False, True])):
        assert stored.net_at(net, bus, outage=("line", 0)).switch["closed"].tolist() == closed
    runpp_checks.assert_same_net(net, given)


def test_each_step_of_a_series_takes_its_own_plan_and_a_map_one_for_all_steps():
    net = two_ties()
    options = {"profiles": {("load", "p_mw"): pd.DataFrame({3: [5.0, 0.0, 0.3], 4: [0.0, 5.0, 0.1]})}, **BAND}
    plant = Axis.plant(3, sign="load")
    by_plan = np.array([pp_vfb.boundary_series(own, plant, **options).table["value"] for own in restored(net)])
    series = pp_vfb.boundary_series(net, plant, nminus1_cases=HEAD, **options)
    assert series.table["value"].to_numpy() == pytest.approx(by_plan.max(axis=0), rel=1e-6)
    assert series.table["closed_switches"].tolist()[:2] == [(1,), (0,)]
    assert_on_limits(series, net)
    best = pytest.approx(by_plan.min(axis=1).max(), rel=1e-6)
    assert capacity(net, [3], nminus1_cases=HEAD, **options).table["p_mw"].item() == best
    assert pp_vfb.boundary_point(net, plant, nminus1_cases=HEAD, **options).value == best


@pytest.mark.parametrize(("buses", "switch"), [((2, 6), 0), ((4, 5), 1)])
def test_a_region_takes_the_plan_that_leaves_the_most_area(buses, switch):
    net, options = two_ties(), {"bounds": ((0, None), (0, None)), **BAND}
    region = pp_vfb.trace(net, "p_mw", *buses, nminus1_cases=HEAD, **options)
    others = [pp_vfb.trace(own, "p_mw", *buses, **options).region for own in (net, *restored(net))]
    areas = [(others[0] & own).area for own in others[1:]]
    assert region.region.area == pytest.approx(max(areas), rel=3e-3) and np.argmax(areas) == switch
    assert region.outages["closed_switches"].tolist() == [[switch]]
    assert region.net_at(net, 0.5, 0.5, ("line", 0)).switch["closed"].tolist() == [switch == 0, switch == 1]


def test_envelopes_and_flexibility_areas_take_the_plan_that_leaves_most(tmp_path):
    net = two_ties()
    net.line.at[5, "max_i_ka"] = 0.06
    pp.create_sgen(net, 3, 0, controllable=True, min_p_mw=-20, max_p_mw=20, min_q_mvar=-0.5, max_q_mvar=0.5)
    envelopes = pp_vfb.envelopes(net, [3], nminus1_cases=HEAD, **BAND)
    expected = capacity(restored(net)[1], [3]).table["p_mw"][3]
    assert envelopes.table["import_mw"][3] == pytest.approx(expected, rel=2e-3)
    pp_vfb.flexibility_area(net, nminus1_cases=[Outage("head", line=[0])], **BAND).to_json(tmp_path / "area.json")
    area = pp_vfb.from_json(tmp_path / "area.json")
    assert area.outages["closed_switches"].tolist() == envelopes.outages["closed_switches"].tolist() == [[1]]
    x, y = area.region.representative_point().coords[0]
    assert runpp_checks.is_accepted(area.net_at(net, x, y, ("outage", "head")), tuple(BAND.values()), 100)


def test_a_plan_that_leaves_no_region_gives_way_to_one_that_does():
    net = two_ties()
    net.line.at[5, "max_i_ka"] = 0.02
    axes = Axis.bus(5), Axis.bus(6)
    region = pp_vfb.trace_axes(net, *axes, nminus1_cases=HEAD, **BAND)
    slices = pp_vfb.trace_contours(net, *axes, Axis.bus(5, "q_mvar"), [0.1], nminus1_cases=HEAD, **BAND)
    assert region.outages["closed_switches"].tolist() == slices[0].outages["closed_switches"].tolist() == [[1]]
    assert region.contains()
    net.line.at[6, "max_i_ka"] = 0.02
    with pytest.raises(pp_vfb.NoFeasibleRegion, match="line 0"):
        pp_vfb.trace_axes(net, *axes, nminus1_cases=HEAD, **BAND)


def test_a_transfer_passes_load_on_to_a_third_feeder():
    net = two_ties()
    pp.create_switch(net, 3, 2, "l")
    net.line.loc[[0, 1, 2], "length_km"] = 2.0
    split = (0, 1), (2,)
    result = capacity(net, [4], nminus1_cases=HEAD, restoration="transfer")
    assert tuple(result.table.loc[4, ["closed_switches", "opened_switches"]]) == split
    assert result.table["p_mw"][4] == pytest.approx(capacity(*restored(net, [split]), [4]).table["p_mw"][4], rel=1e-6)
    assert result.table["p_mw"][4] > 1.05 * capacity(net, [4], nminus1_cases=HEAD).table["p_mw"][4]
    assert_on_limits(result, net)


def test_the_limits_hold_before_switching_too():
    """While the load is cut off, it no longer takes the plant's power off the transformer."""
    net = two_ties()
    net.trafo["max_loading_percent"] = 10.0
    point = pp_vfb.boundary_point(net, Axis.plant(5), nminus1_cases=HEAD)
    assert (point.outage_index, point.closed_switches) == (0, None) and "before switching" in str(point)
    assert not point.net_at(net).switch["closed"].any()
    assert_on_limits(point, net)


def test_without_a_switch_that_may_move_the_load_stays_lost():
    net = two_ties()
    without = capacity(net, nminus1_cases=HEAD, restoration="none")
    net.switch["switchable"] = [False, None]
    assert capacity(net, nminus1_cases=HEAD).table["closed_switches"].tolist() == [(1,)] * 3
    net.switch["switchable"] = False
    for result in (without, capacity(net, nminus1_cases=HEAD)):
        assert result.outages.loc[0, ["cut_off_buses", "closed_switches"]].tolist() == [[2, 3, 4], []]
        assert result.outages.loc[0, "cut_off_load_mw"] == pytest.approx(1.2)


def test_the_operators_own_plan_is_the_only_one():
    net = two_ties()
    result = capacity(net, nminus1_cases=[Outage("head", line=[0], close=[1])], restoration="none")
    assert result.table["p_mw"].to_numpy() == pytest.approx(capacity(restored(net)[1]).table["p_mw"], rel=1e-6)
    assert result.table.loc[2, ["outage_element", "outage_index"]].tolist() == ["outage", "head"]


@pytest.mark.parametrize("side", [0, 1])
def test_a_standby_transformer_comes_in_with_its_controller(side):
    net = two_ties()
    standby = add_trafo(net, 0, 1)
    switch = pp.create_switch(net, side, standby, "t", closed=False)
    net.trafo.at[standby, "sn_mva"] = 4.0
    after = in_state(net, {"trafo": [0]}, ((switch,), ()))
    for own in (net, after):
        own.controller = own.controller.copy()
        ContinuousTapControl(own, [0, standby], 1.01, tol=1e-6)
    result = capacity(net, [2], nminus1_cases={"trafo": {"index": [0]}})
    assert result.table["p_mw"][2] == pytest.approx(capacity(after, [2]).table["p_mw"][2], rel=1e-4)
    assert result.table["closed_switches"][2] == (switch,)


def test_restoration_on_three_phases():
    net = three_phase_nets.ring()
    first, tie = net.line.index[[3, -1]]
    net.line.at[tie, "length_km"] = 0.8
    switch = pp.create_switch(net, net.line.at[tie, "to_bus"], tie, "l", closed=False)
    plant, limits = Axis.plant(int(net.line.at[first, "to_bus"]), phase="b"), {"min_vm_pu": 0.7, "max_vm_pu": 1.2}
    limits |= {"max_unbalance_percent": None, "max_loading_percent": None}
    point = pp_vfb.boundary_point(net, plant, nminus1_cases={"line": {"index": [first]}}, **limits)
    after = in_state(net, {"line": [first]}, ((switch,), ()))
    assert point.closed_switches == (switch,)
    assert point.value == pytest.approx(pp_vfb.boundary_point(after, plant, **limits).value, rel=1e-6)


def test_too_many_plans_are_refused():
    net = empty()
    pp.create_buses(net, 15, 20)
    pp.create_ext_grid(net, 0)
    lines = [add_line(net, 0, bus) for bus in range(1, 15) for _ in range(3)]
    for line in lines[1::3] + lines[2::3]:
        pp.create_switch(net, 0, line, "l", closed=False)
    with pytest.raises(pp_vfb.InvalidArgument, match="'storm' has more than the 5,000 switching plans"):
        capacity(net, nminus1_cases=[Outage("storm", line=lines[::3])])


@pytest.mark.parametrize("with_steps", [False, True])
def test_relaxing_sets_aside_an_outage_without_a_solution(with_steps):
    net = two_ties()
    net.line.loc[[5, 6], "length_km"] = 900.0
    net.line["c_nf_per_km"] = 0.0
    assert not any(runpp_checks.is_accepted(own, band=(0, 2)) for own in map(copy.deepcopy, restored(net)))
    options = {"profiles": {("load", "p_mw"): pd.DataFrame({0: [0.4, 0.5]})}} if with_steps else {}
    options |= {"existing_violations": "relax", **BAND}
    cases = {"line": {"index": [0, 3]}}
    plant = Axis.plant(6, sign="load")
    point = pp_vfb.boundary_point(net, plant, nminus1_cases=HEAD, **options)
    assert point.outages["fate"].tolist() == ["set aside"]
    assert "line 0 has no solution at the base case and was set aside" in " ".join(point.caveats)
    assert point.value == pytest.approx(pp_vfb.boundary_point(net, plant, **options).value)
    result = capacity(net, [6], nminus1_cases=cases, **options)
    assert result.outages["fate"].tolist()[0] == "set aside" and result.table["p_mw"][6] > 0
    with pytest.raises(pp_vfb.NoFeasibleRegion, match="no solution"):
        pp_vfb.boundary_point(net, plant, nminus1_cases=HEAD, **BAND)
