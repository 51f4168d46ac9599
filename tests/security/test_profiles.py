"""Regions and points that hold at every time step, against ``runpp`` at each step."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, NoFeasibleRegion

LIMITS = {"min_vm_pu": 0.95, "max_vm_pu": 1.05, "max_loading_percent": 100}


def ring():
    """Four buses in a ring, whose tables' labels are not their rows."""
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, 20, index=label) for label in (10, 11, 12, 13)]
    pp.create_ext_grid(net, 10, vm_pu=1.01)
    for start, end, km in zip(buses, [11, 12, 13, 10], (6, 5, 4, 7), strict=True):
        pp.create_line_from_parameters(net, start, end, km, 0.4, 0.35, 10, 0.3)
    pp.create_load(net, 11, 1.0, 0.3, index=7)
    pp.create_load(net, 12, 1.5, 0.4, scaling=0.8, index=3)
    pp.create_load(net, 13, 9.0, in_service=False, index=5)
    pp.create_sgen(net, 13, 1.0, index=2)
    return net


def profiles_of(count, seed=0):
    random, steps = np.random.default_rng(seed), pd.date_range("2024-06-01", periods=count, freq="h", tz="UTC")
    demand = pd.DataFrame(random.uniform(0.2, 2.5, (count, 3)), steps, [3, 7, 5])
    return {
        ("load", "p_mw"): demand,
        ("load", "q_mvar"): 0.3 * demand[[7]],
        ("sgen", "p_mw"): pd.DataFrame(random.uniform(0, 3, count), steps, [2]),
        ("ext_grid", "vm_pu"): pd.DataFrame(random.uniform(1.0, 1.02, count), steps, [0]),
    }


def plants(profiles):
    steps = profiles["load", "p_mw"].index
    hours = np.arange(len(steps))
    shares = [np.maximum(np.sin(0.9 * hours + shift), 0) for shift in (0.0, 0.8)]
    return [Axis.plant(bus, profile=pd.Series(own, steps)) for bus, own in zip((11, 12), shares, strict=True)]


def room(net, **options):
    """The least margin, as a share of each limit, and the limit that has it."""
    pp.runpp(net, numba=False, **options)
    vm = net.res_bus.vm_pu.drop(net.ext_grid.bus)
    margins = {"min_vm_pu": vm.min() - 0.95, "max_vm_pu": 1.05 - vm.max()}
    margins["max_loading_percent"] = 1 - net.res_line.loading_percent.max() / 100
    return min((margin, name) for name, margin in margins.items())


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (element, column), table in profiles.items():
        net[element].loc[table.columns, column] = table.loc[step].to_numpy()
    return net


def assert_tightest(boundary, net, steps, outages=(None,), rows=None):
    """At a vertex of each stretch, the named case is on its limit and no case is beyond."""
    for point in boundary.points.loc[boundary.segments["point"] if rows is None else rows].itertuples():
        rooms = {
            (outage, step): room(boundary.net_at(net, point.x, point.y, outage, step))[0]
            for outage in outages
            for step in steps
        }
        assert min(rooms.values()) > -1e-4
        if point.limit != "bounds":
            outage = (point.outage_element, point.outage_index) if getattr(point, "outage_element", None) else None
            assert rooms[outage, point.time_step] == pytest.approx(0, abs=1e-6)


@pytest.fixture(scope="module")
def day():
    net, profiles = ring(), profiles_of(8)
    return net, profiles, paper.trace_axes(net, *plants(profiles), profiles=profiles, **LIMITS)


def test_a_region_of_plants_holds_at_every_step_and_names_the_tightest(day):
    net, profiles, boundary = day
    assert boundary.base == (0, 0)
    assert boundary.segments["time_step"].nunique() > 1
    assert_tightest(boundary, net, profiles["load", "p_mw"].index)
    checks = boundary.verify(net, 4)
    assert checks["vm_gap_pu"].max() < 1e-7


def test_net_at_writes_the_steps_values_and_the_plants_output(day):
    net, profiles, boundary = day
    step = profiles["load", "p_mw"].index[1]
    moved, expected = boundary.net_at(net, 2.0, 3.0, time_step=str(step)), at_step(net, profiles, step)
    pd.testing.assert_frame_equal(moved.load, expected.load)
    assert moved.sgen.p_mw.tolist() == pytest.approx([expected.sgen.p_mw[2], 2 * np.sin(0.9), 3 * np.sin(1.7)])
    with pytest.raises(InvalidArgument, match="needs a time_step"):
        boundary.net_at(net, 0, 0)
    with pytest.raises(InvalidArgument, match="no step 'noon'"):
        boundary.net_at(net, 0, 0, time_step="noon")


def test_a_file_keeps_the_steps(day, tmp_path, monkeypatch):
    net, profiles, boundary = day
    steps = profiles["load", "p_mw"].index
    other = steps.difference(boundary.points["time_step"].tolist())[0]
    expected = boundary.net_at(net, 1, 1, time_step=other)
    boundary.to_json(tmp_path / "all.json")
    pd.testing.assert_frame_equal(
        pp_vfb.from_json(tmp_path / "all.json").net_at(net, 1, 1, time_step=other).sgen, expected.sgen
    )
    monkeypatch.setattr("pandapower_vfb._results.stored_profiles.MOST_STORED_CELLS", 10)
    boundary.to_json(tmp_path / "named.json")
    read = pp_vfb.from_json(tmp_path / "named.json")
    pd.testing.assert_frame_equal(read.points, boundary.points)
    assert read.verify(net, 3)["vm_gap_pu"].max() < 1e-7
    with pytest.raises(InvalidArgument, match="Pass the study's profiles="):
        read.net_at(net, 1, 1, time_step=other)
    pd.testing.assert_frame_equal(read.net_at(net, 1, 1, time_step=other, profiles=profiles).load, expected.load)


def test_steps_combine_with_outages_and_coordinates_are_moves():
    net, profiles = ring(), profiles_of(3)
    boundary = paper.trace(net, "p_mw", 11, 13, profiles=profiles, nminus1_cases={"line": {"index": [0, 3]}}, **LIMITS)
    assert boundary.base == (0, 0)
    assert set(boundary.outages["fate"]) == {"binding"}
    assert_tightest(boundary, net, profiles["load", "p_mw"].index, [("line", 0), ("line", 3)])


def test_a_point_is_the_nearest_of_those_at_each_step():
    net, profiles = ring(), profiles_of(12, seed=1)
    options = {**LIMITS, "max_vm_change_pu": 0.03}
    each = {
        step: paper.boundary_point(at_step(net, profiles, step), Axis.bus(12), **options)
        for step in profiles["load", "p_mw"].index
    }
    step = min(each, key=lambda step: each[step].distance)
    point = paper.boundary_point(net, Axis.bus(12), profiles=profiles, **options)
    assert (point.time_step, point.limit) == (step, each[step].limit)
    assert point.value == pytest.approx(each[step].distance, rel=1e-7)
    assert point.verify(net)["value"].item() == pytest.approx(point.limit_value, abs=1e-7)


def test_one_bad_step_among_many_is_found():
    net, profiles = ring(), profiles_of(900)
    sun = pd.Series(1.0, profiles["load", "p_mw"].index)
    step = sun.index[611]
    sun[step], profiles["sgen", "p_mw"].loc[step] = 0.9, 6.0
    profiles["ext_grid", "vm_pu"].loc[step] = 1.02
    point = paper.boundary_point(net, Axis.plant(12, profile=sun), profiles=profiles, **LIMITS)
    assert point.time_step == step
    assert room(point.net_at(net)) == (pytest.approx(0, abs=1e-7), point.limit)


def test_plants_that_never_run_together():
    net, profiles = ring(), profiles_of(4)
    steps = profiles["load", "p_mw"].index
    axes = [
        Axis.plant(bus, profile=pd.Series(shares, steps)) for bus, shares in ((11, [1, 0, 0.5, 0]), (12, [0, 1, 0, 0]))
    ]
    boundary = paper.trace_axes(net, *axes, profiles=profiles, **LIMITS)
    alone = [paper.boundary_point(net, axis, profiles=profiles, **LIMITS).value for axis in axes]
    assert boundary.region.area == pytest.approx(alone[0] * alone[1], rel=1e-6)


def test_slices_follow_the_third_plants_profile():
    net, profiles = ring(), profiles_of(4)
    steps = profiles["load", "p_mw"].index
    wind = Axis.plant(13, profile=pd.Series([0.1, 0.2, 1.0, 0.0], steps))
    (boundary,) = paper.trace_contours(net, *plants(profiles), wind, [4.0], profiles=profiles, **LIMITS)
    assert_tightest(boundary, net, steps)


def broken_twice():
    net, profiles = ring(), profiles_of(6)
    steps = profiles["load", "p_mw"].index
    profiles["ext_grid", "vm_pu"].loc[steps[[1, 4]], 0] = 1.06, 1.07
    return net, profiles, steps


def test_steps_that_break_a_limit_by_themselves_are_listed():
    net, profiles, steps = broken_twice()
    for call, axes in ((paper.trace_axes, plants(profiles)), (paper.boundary_point, [Axis.bus(12)])):
        with pytest.raises(NoFeasibleRegion, match="already broken at 2 time steps") as error:
            call(net, *axes, profiles=profiles, **LIMITS)
        broken = error.value.broken_steps
        assert broken["time_step"].tolist() == steps[[1, 4]].tolist()
        assert (1.05 - broken["value"]).tolist() == pytest.approx(
            [room(at_step(net, profiles, steps[k]))[0] for k in (1, 4)]
        )


def test_relax_treats_each_step_on_its_own():
    net, profiles, steps = broken_twice()
    options = {**LIMITS, "existing_violations": "relax", "relax_by_pu": 0.02}
    each = {step: paper.boundary_point(at_step(net, profiles, step), Axis.plant(12), **options) for step in steps}
    point = paper.boundary_point(net, Axis.plant(12), profiles=profiles, **options)
    assert point.value == pytest.approx(min(one.value for one in each.values()), rel=1e-7)
    expected = pd.concat([one.relaxed for one in each.values() if len(one.relaxed)], ignore_index=True)
    pd.testing.assert_frame_equal(point.relaxed.drop(columns="time_step"), expected)
    assert point.broken_steps["time_step"].tolist() == steps[[1, 4]].tolist()
    assert "already broken at 2 of the 6 time steps" in str(point)


def test_a_generators_steps_and_its_outage():
    net = ring()
    pp.create_gen(net, 12, 1.0, 1.01, min_q_mvar=-1, max_q_mvar=1, index=4)
    steps = ["night", "noon"]
    profiles = {
        ("gen", "p_mw"): pd.DataFrame([0.0, 5.0], steps, [4]),
        ("gen", "vm_pu"): pd.DataFrame([1.0, 1.02], steps, [4]),
        ("load", "scaling"): pd.DataFrame([0.5, 2.0], steps, [3]),
        ("storage", "p_mw"): pd.DataFrame(),
    }
    options = {**LIMITS, "enforce_q_lims": True, "nminus1_cases": {"gen": {"index": [4]}}}
    boundary = paper.trace(net, "p_mw", 11, 13, profiles=profiles, **options)
    assert boundary.points["outage_element"].notna().any()
    assert_tightest(boundary, net, steps, [None, ("gen", 4)])


def test_a_set_point_axis_moves_each_steps_own():
    net, profiles = ring(), profiles_of(3)
    point = paper.boundary_point(net, Axis.bus(10, "vm_pu"), profiles=profiles, **LIMITS)
    assert 0 < point.value < 0.1
    assert room(point.net_at(net)) == (pytest.approx(0, abs=1e-7), "max_vm_pu")


def test_the_nets_const_controls_are_profiles():
    net = ring()
    source = DFData(pd.DataFrame({"house": [1.0, 3.0, 2.0], "mill": [0.5, 0.1, 2.0], "sun": [0.0, 1.0, 0.3]}))
    ConstControl(net, "load", "p_mw", [7, 3], ["house", "mill"], source)
    ConstControl(net, "sgen", "p_mw", 2, "sun", source, scale_factor=4.0)
    point = paper.boundary_point(net, Axis.bus(12), profiles="net", **LIMITS)
    distances = []
    for step in range(3):
        moved = copy.deepcopy(net)
        for control in moved.controller.object:
            control.time_step(moved, step)
        distances.append(paper.boundary_point(moved, Axis.bus(12), controllers="off", **LIMITS).distance)
    assert (point.time_step, point.value) == (np.argmin(distances), pytest.approx(min(distances)))


def table(cells=(1.0, 2.0), steps=("a", "b"), row=7):
    return pd.DataFrame({row: list(cells)}, list(steps))


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ({("load", "p_mw"): table(row=8)}, r"\('load', 'p_mw'\)\] has a column 8, and net.load has no such row"),
        ({("load", "p_mw"): table(row="7")}, "has a column '7'"),
        ({("load", "p_mw"): table([1, np.nan])}, r"\('load', 'p_mw'\)\] is nan for load 7 at time step b"),
        ({("load", "p_mw"): table(["1,5", 2])}, "is '1,5' for load 7 at time step a"),
        ({("load", "p_mw"): table(), ("load", "q_mvar"): table(steps="ac")}, r"'q_mvar'\)\] has no time step b"),
        ({("load", "p_mw"): table(), ("load", "q_mvar"): table([], [])}, "has no time step a"),
        ({("load", "p_mw"): table(steps="aa")}, "time step a more than once"),
        ({("ext_grid", "vm_pu"): table([1, 20], row=0)}, "is 20 for ext_grid 0 at time step b"),
        ({("trafo", "vk_percent"): table()}, "a profile of trafo.vk_percent is not modelled"),
        ({("load", "const_z_p_percent"): table()}, "a profile of load.const_z_p_percent is not modelled"),
        ({"load": table()}, "It has the key 'load'"),
        ({("load", "p_mw"): table()[7]}, "must be a DataFrame"),
        ({("load", "p_mw"): pd.DataFrame(index=pd.RangeIndex(10**9))}, "at most 1,000,000"),
        ({}, "has no values"),
        (table(), "not a DataFrame"),
        ("net", "needs a ConstControl"),
    ],
)
def test_bad_profiles_are_refused_by_table_and_step(profiles, message):
    with pytest.raises(InvalidArgument, match=message):
        paper.boundary_point(ring(), Axis.bus(12), profiles=profiles)


def test_the_order_of_steps_and_the_type_of_cells_do_not_matter():
    clean = {("load", "p_mw"): table([1.0, 3.0]), ("load", "q_mvar"): table([0.0, 2.0])}
    mixed = {("load", "p_mw"): table([1, 3]).astype("Int64"), ("load", "q_mvar"): table([2, 0], "ba").astype(object)}
    values = [paper.boundary_point(ring(), Axis.bus(12), profiles=one).value for one in (clean, mixed)]
    assert values[0] == values[1]


def test_what_has_no_meaning_with_profiles_is_refused():
    net, profiles = ring(), {("load", "p_mw"): table()}
    with pytest.raises(InvalidArgument, match="profiles does not apply"):
        paper.pv_curve(net, Axis.bus(12), profiles=profiles)
    with pytest.raises(InvalidArgument, match="profile needs the option profiles"):
        paper.boundary_point(net, Axis.plant(12, profile=table()[7]))
    with pytest.raises(InvalidArgument, match="has no time step b"):
        paper.boundary_point(net, Axis.plant(12, profile=table(steps="ac")[7]), profiles=profiles)
