"""Flexibility areas against closed forms, runpp and runopp."""

import copy
import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import shapely
import small_nets
from docs.test_docs import run_examples
from judges.dispatches import Grid, confirm, extent_of, judge_area, points_inside, runopp
from judges.verdicts import Wrong
from pandapower import control
from pandapower.control.controller.DERController import QModelCosphiP
from pandapower.toolbox import nets_equal

import pandapower_vfb as pp_vfb
from pandapower_vfb._cli import command

COARSE = {"tolerance": 0.01}


def ranges(min_p_mw, max_p_mw, q_mvar):
    limits = {"min_p_mw": min_p_mw, "max_p_mw": max_p_mw, "min_q_mvar": -q_mvar, "max_q_mvar": q_mvar}
    return {"controllable": True, **limits}


def line_with_unit(p_mw, q_mvar, **others):
    """If the slack sends P and Q in p.u., the current is |P + jQ| and the far voltage is |1 - Q + jP|."""
    net = small_nets.two_bus(10.0)
    pp.create_storage(net, 1, 0.0, 1.0, **ranges(-p_mw, p_mw, q_mvar), **others)
    return net


@small_nets.built_once
def ring_with_units():
    net = small_nets.ring()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.96, 1.07
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 60.0, 100.0
    pp.create_sgen(net, 5, 2.0, scaling=0.5, **ranges(0, 9, 3))
    pp.create_storage(net, 3, 0.0, 1.0, sn_mva=4.0, **ranges(-4, 4, 4))
    pp.create_load(net, 2, 1.0, **ranges(0, 6, 0))
    return net


@pytest.fixture(scope="module")
def area():
    return pp_vfb.flexibility_area(ring_with_units())


def disc(x, y, radius):
    return shapely.Point(x, y).buffer(radius, 256)


def gap(area, expected):
    """As a share of the extent."""
    outlines = (shapely.transform(one, lambda xy: xy / extent_of(area)).boundary for one in (area.region, expected))
    return shapely.hausdorff_distance(*outlines, densify=0.1)


def drawn(net):
    return net.res_ext_grid[["p_mw", "q_mvar"]].sum().tolist()


def middle(area):
    return area.region.representative_point().coords[0]


def test_the_polygon_follows_an_edge_that_bends_inwards_and_names_each_limit():
    net = line_with_unit(200, 200)
    net.line["max_i_ka"] = 0.6 / 3**0.5
    area = pp_vfb.flexibility_area(net)
    circles = {"min_vm_pu": (0, 100, 90), "max_vm_pu": (0, 100, 110), "max_loading_percent": (0, 0, 60)}
    low, high, rating = (disc(*circle) for circle in circles.values())
    assert gap(area, (high - low) & rating) < area.tolerance
    assert area.complete and len(area.segments) == 4
    for point in area.points.itertuples():
        x, y, radius = circles[point.limit]
        assert np.hypot(point.x - x, point.y - y) == pytest.approx(radius, abs=0.01)


def test_an_area_that_comes_near_collapse_is_not_complete():
    net = line_with_unit(30, 40)
    area = pp_vfb.flexibility_area(net, min_vm_pu=0, max_vm_pu=2, tolerance=0.003)
    # The fold is where the line takes half its short-circuit power as Q.
    assert 40 < area.region.bounds[3] <= 50 and not area.complete
    assert area.points.query("limit == 'unexplored'")["y"].min() > 25
    assert area.region.bounds[::2] == pytest.approx((-20, 40), abs=0.1)


def test_an_apparent_power_limit_makes_a_circle():
    net = line_with_unit(20, 15, sn_mva=20)
    net.line["length_km"] = 1e-4
    area = pp_vfb.flexibility_area(net)
    expected = disc(10, 0, 20) & shapely.box(-50, -15, 50, 15)
    assert gap(area, expected) < 1.5 * area.tolerance and set(area.points["limit"]) == {"units"}
    assert area.without_grid.symmetric_difference(expected).area < 0.003 * expected.area
    assert np.hypot(area.controls["storage", 0, "p_mw"], area.controls["storage", 0, "q_mvar"]).max() <= 20 + 1e-9


def test_runpp_bears_the_area_out(area):
    evidence = judge_area(Grid(ring_with_units()), np.random.default_rng(0), area, tries=15)
    assert evidence.complete and evidence.error < 2 * area.tolerance
    assert {"units", "min_vm_pu", "max_vm_pu", "max_loading_percent"} == set(area.points["limit"])


@pytest.mark.parametrize(
    ("options", "message"), [({"min_vm_pu": 0.9}, "breaks"), ({"max_loading_percent": 20}, "outside")]
)
def test_the_judge_notices_an_area_that_is_too_large_or_too_small(options, message):
    wrong = pp_vfb.flexibility_area(ring_with_units(), **options, tolerance=0.05)
    with pytest.raises(Wrong, match=message):
        judge_area(Grid(ring_with_units()), np.random.default_rng(0), wrong, corners=8, inside=0, tries=10)


def test_verify_finds_each_limit_at_its_value(area):
    checks = area.verify(ring_with_units(), count=5)
    limited = checks.query("limit != 'units'")
    assert checks["vm_gap_pu"].max() < 1e-7 and len(limited) > 2
    assert limited["value"].to_numpy() == pytest.approx(limited["limit_value"].to_numpy(), rel=1e-4)


def test_a_dispatch_moves_the_units_little_and_net_at_applies_it(area):
    net, base = ring_with_units(), np.array([[1.0, 0], [0, 0], [1, 0]])
    assert area.dispatch(*area.base)[["p_mw", "q_mvar"]].to_numpy() == pytest.approx(base, abs=1e-5)
    place = area.base[0] - 2, area.base[1] - 1
    assert np.abs(area.dispatch(*place)[["p_mw", "q_mvar"]] - base).to_numpy().sum() < 3
    moved = area.net_at(net, *place)
    pp.runpp(moved, numba=False)
    assert drawn(moved) == pytest.approx(place, abs=1e-5)
    assert nets_equal(net, ring_with_units())
    with pytest.raises(pp_vfb.InvalidArgument, match="outside the area"):
        area.dispatch(100, 0)


def test_a_gen_sets_its_voltage_as_in_runopp():
    net = ring_with_units()
    pp.create_gen(net, 4, 1.0, 1.0, **ranges(0, 5, 2))
    net.storage["sn_mva"] = np.nan  # runopp knows no such limit
    area, grid = pp_vfb.flexibility_area(net, tolerance=0.003), Grid(net)
    judge_area(grid, np.random.default_rng(0), area, corners=8, inside=2, tries=0)
    runopp(optimum := grid.opf(np.pi / 2, extent_of(area)))
    assert grid.drawn(optimum)[1] == pytest.approx(area.region.bounds[3], abs=0.003 * extent_of(area)[1])


def test_another_gen_yields_at_its_reactive_limits_and_shares_the_slack():
    net = ring_with_units()
    pp.create_gen(net, 4, 1.0, 1.0, min_q_mvar=-1, max_q_mvar=1, slack_weight=1, controllable=False)
    area = pp_vfb.flexibility_area(net, enforce_q_lims=True, distributed_slack=True, **COARSE)
    for limit, row in area.generators_at_limit.groupby("limit")["point"].first().items():
        place = area.points.loc[row, ["x", "y"]].tolist()
        pp.runpp(moved := area.net_at(net, *place), numba=False)
        assert [*drawn(moved), moved.res_gen["q_mvar"][0]] == pytest.approx([*place, net.gen[limit][0]], abs=1e-5)
    assert area.generators_at_limit["limit"].nunique() == 2


def test_the_example_of_the_docs_runs():
    assert run_examples("docs/flexibility.md")["area"].complete


def test_the_band_at_a_gens_bus_is_named():
    net = small_nets.two_bus(10.0)
    pp.create_gen(net, 1, 0.0, **ranges(0, 40, 100))
    area = pp_vfb.flexibility_area(net, **COARSE)
    assert gap(area, (disc(0, 100, 110) - disc(0, 100, 90)) & shapely.box(-30, -50, 10, 50)) < area.tolerance
    assert sorted(area.segments["limit"]) == ["max_vm_pu", "min_vm_pu", "units", "units"]


def test_units_without_q_give_a_thin_area_of_their_losses():
    net = ring_with_units()
    for table in (net.sgen, net.storage):
        table["min_q_mvar"] = table["max_q_mvar"] = 0.0
    area = pp_vfb.flexibility_area(net, tolerance=0.003)
    assert shapely.Polygon(area.points[["x", "y"]]).is_valid
    assert judge_area(Grid(net), np.random.default_rng(0), area, corners=5, inside=2, tries=10).complete


def test_the_interface_may_be_a_transformer():
    net = ring_with_units()
    pp.create_sgen(net, 0, 3.0, **ranges(0, 50, 20))  # in front of it
    area = pp_vfb.flexibility_area(net, ("trafo", [0]), **COARSE)
    confirm(Grid(net, ("trafo", [0])), area, points_inside(area, np.random.default_rng(0), 3), 1e-5)
    assert np.ptp(area.without_grid.bounds[::2]) == pytest.approx(9 + 8 + 6)


def test_units_mend_a_base_case_that_breaks_a_limit():
    net = line_with_unit(40, 40)
    net.load["q_mvar"] = 20.0
    area = pp_vfb.flexibility_area(net, **COARSE)
    assert not area.contains() and area.contains(10, 0)
    net.storage["min_q_mvar"] = -1.0
    with pytest.raises(pp_vfb.NoFeasibleRegion, match="breaks undervoltage at bus 1"):
        pp_vfb.flexibility_area(net)


def test_each_dispatch_survives_the_outages(area):
    net = ring_with_units()
    secure = pp_vfb.flexibility_area(net, nminus1_cases={"line": {"index": [0, 3]}}, **COARSE)
    judge_area(
        Grid(net, outages=[("line", 0), ("line", 3)]), np.random.default_rng(0), secure, corners=5, inside=2, tries=4
    )
    assert secure.region.area < 0.8 * area.region.area and "binding" in set(secure.outages["fate"])
    assert secure.verify(net, count=3)["vm_gap_pu"].max() < 1e-7


def test_the_change_of_voltage_is_from_the_base_case():
    area = pp_vfb.flexibility_area(line_with_unit(30, 30), max_vm_change_pu=0.02, **COARSE)
    radii, base = np.hypot(area.points["x"], 100 - area.points["y"]), np.hypot(area.base[0], 100 - area.base[1])
    assert [radii.min(), radii.max()] == pytest.approx([base - 2, base + 2], abs=0.01)


def test_a_tap_changer_keeps_the_limits_anywhere_in_its_dead_band():
    net = ring_with_units()
    control.DiscreteTapControl(net, 0, 1.01, 1.03)
    area = pp_vfb.flexibility_area(net, controllers="acting", **COARSE)
    assert np.ptp(area.controls["trafo", 0, "tap_pos"]) > 1
    for x, y in area.points[["x", "y"]].to_numpy()[::8]:
        moved = area.net_at(net, x, y)
        pp.runpp(moved, run_control=True, numba=False)
        assert drawn(moved) == pytest.approx([x, y], abs=1e-5)
        for tap_pos in (-4, 4):
            moved.trafo["tap_pos"] = tap_pos
            assert Grid(moved, run_control=True).flow(Grid(net).values_of(area.dispatch(x, y))).excess < 1e-6
    limited = area.verify(net, count=4).query("limit != 'units'")
    assert limited["value"].to_numpy() == pytest.approx(limited["limit_value"].to_numpy(), rel=1e-4)


def test_a_controller_keeps_the_q_of_its_unit():
    net = ring_with_units()
    net.sgen[["scaling", "sn_mva"]] = 1.0, 10.0
    control.DERController(net, [0], q_model=QModelCosphiP(-0.95))
    area = pp_vfb.flexibility_area(net, controllers="acting", **COARSE)
    moved, dispatch = area.net_at(net, *middle(area)), area.dispatch(*middle(area))
    pp.runpp(moved, run_control=True, numba=False)
    assert drawn(moved) == pytest.approx(middle(area), abs=1e-4)
    assert moved.res_sgen["q_mvar"][0] == pytest.approx(dispatch["q_mvar"][0], abs=1e-4)
    assert area.controls["sgen", 0, "q_mvar"].min() < -1 and any("sets the Q" in one for one in area.caveats)


def test_an_area_is_of_one_time_step(tmp_path):
    net, steps = ring_with_units(), pd.date_range("2024-06-01 12:00", periods=2, freq="h")
    profiles = {
        ("load", "p_mw"): pd.DataFrame({0: [2.0, 0.5]}, steps),
        ("sgen", "max_p_mw"): pd.DataFrame({0: [9.0, 3.0]}, steps),
    }
    with pytest.raises(pp_vfb.InvalidArgument, match="Name one with time_step"):
        pp_vfb.flexibility_area(net, profiles=profiles)
    pp_vfb.flexibility_area(net, profiles=profiles, time_step=steps[1], **COARSE).to_json(tmp_path / "area.json")
    area, at_step = pp_vfb.from_json(tmp_path / "area.json"), copy.deepcopy(net)
    at_step.load.at[0, "p_mw"], at_step.sgen.at[0, "max_p_mw"] = 0.5, 3.0
    confirm(Grid(at_step), area, area.points[["x", "y"]].to_numpy()[::5], 1e-6)
    moved = area.net_at(net, *middle(area))
    pp.runpp(moved, numba=False)
    assert drawn(moved) == pytest.approx(middle(area), abs=1e-5)


def test_a_stored_area_dispatches_on_its_own_net_only(area, tmp_path):
    area.to_json(path := tmp_path / "area.json")
    stored, net = pp_vfb.from_json(path), ring_with_units()
    assert str(stored) == str(area) and stored.controls.equals(area.controls)
    pd.testing.assert_frame_equal(stored.dispatch(*middle(area), net=net), area.dispatch(*middle(area)))
    assert str(pickle.loads(pickle.dumps(area))) == str(area)
    with pytest.raises(pp_vfb.InvalidArgument, match="Pass the area's net"):
        stored.dispatch(*middle(area))
    net.load.at[0, "p_mw"] += 1
    with pytest.raises(pp_vfb.InvalidArgument, match="another base case"):
        stored.net_at(net, *middle(area))
    content = json.loads(path.read_text())
    content["offer"]["set_points"].pop()
    path.write_text(json.dumps(content))
    with pytest.raises(pp_vfb.InvalidFile, match="set-points"):
        pp_vfb.from_json(path)


def test_the_plots_show_the_units_without_the_grid(area):
    x, y = area.base
    assert area.without_grid.bounds == pytest.approx((x - 8 - 4 - 1, y - 7, x + 1 + 4 + 5, y + 7))
    name, corners = "the units without the grid", shapely.get_coordinates(area.without_grid)
    assert [line.get_xydata().tolist() for line in area.plot().lines if line.get_label() == name] == [corners.tolist()]
    plt.close("all")
    assert [list(trace.x) for trace in area.plotly().data if trace.name == name] == [corners[:, 0].tolist()]


def test_the_command_writes_each_vertexs_dispatch(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(ring_with_units(), "net.json")
    line = "flexibility net.json --at trafo:0 --tolerance 0.01 --excel area.xlsx"
    assert command.main(line.split()) == 0
    area = pp_vfb.flexibility_area(ring_with_units(), ("trafo", 0), **COARSE)
    assert capsys.readouterr().out == f"{area}\n"
    sheet = pd.read_excel("area.xlsx", "dispatch").query("element == 'sgen'")
    assert sheet["p_mw"].to_numpy() == pytest.approx(area.controls["sgen", 0, "p_mw"].to_numpy())
    assert command.main(["flexibility", "net.json", "--at", "line:0"]) == 2


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"controllable": False}, "no controllable unit.*min_p_mw, max_p_mw, min_q_mvar and max_q_mvar"),
        ({"max_q_mvar": np.nan}, "storage, row 0.*has no max_q_mvar"),
        ({"min_p_mw": 50.0}, r"min_p_mw \(50\) is above max_p_mw"),
        ({"min_p_mw": 20.0, "sn_mva": 10.0}, "within its sn_mva"),
    ],
)
def test_units_without_sound_limits_are_refused(cells, message):
    net = line_with_unit(30, 30)
    net.storage = net.storage.assign(**cells)
    with pytest.raises(pp_vfb.InvalidNetwork, match=message):
        pp_vfb.flexibility_area(net)


@pytest.mark.parametrize("columns", [["min_q_mvar", "max_q_mvar"], ["min_p_mw", "max_p_mw"]])
def test_a_line_is_no_area(columns):
    net = line_with_unit(30, 10)
    net.storage[columns] = 0.0
    with pytest.raises(pp_vfb.NoFeasibleRegion, match="along a line"):
        pp_vfb.flexibility_area(net)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": ("line", [0])}, "at must be"),
        ({"at": ("ext_grid", [7])}, "no row 7"),
        ({"time_step": 3}, "needs the option profiles"),
        ({"kind": "solvability"}, "does not apply"),
        ({"tolerance": 1e-6}, "at least"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(pp_vfb.InvalidArgument, match=message):
        pp_vfb.flexibility_area(line_with_unit(30, 30), **arguments)
