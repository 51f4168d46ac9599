"""A call without options models the net as it stands, or says what to pass."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import three_phase_nets
from pandapower.control import ConstControl, ContinuousTapControl
from pandapower.timeseries import DFData
from runpp_checks import solve
from scipy.optimize import brentq
from small_nets import ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import PAPER_MODEL, Axis, InvalidArgument, InvalidNetwork, NoFeasibleRegion
from pandapower_vfb._cli import command

BUS, OTHER = 5, 2


def loaded():
    """A line's current stops the plant. Its limit is in the table, and the other lines have none there."""
    net = ring()
    net.line.loc[4, "max_loading_percent"] = 30.0
    return net


def supported():
    """A gen holds the plant's voltage down until it can absorb no more."""
    net = ring()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.05
    pp.create_gen(net, 4, 0.0, 1.02, min_q_mvar=-0.5, max_q_mvar=0.5, controllable=False)
    return net


def regulated():
    net = ring()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.06
    ContinuousTapControl(net, 0, 1.045, tol=1e-7)
    return net


def excess(net, p_mw):
    """How far the worst limit is broken with a plant of this size, by pandapower's loop with Q limits."""
    net = copy.deepcopy(net)
    pp.create_sgen(net, BUS, p_mw)
    solve(net, run_control=True, enforce_q_lims=True)
    lines = net.res_line.loading_percent / pd.Series(net.line.get("max_loading_percent"), net.line.index).fillna(100)
    voltages = net.res_bus.vm_pu / net.bus.get("max_vm_pu", 1.1)
    return max(lines.max(), voltages.max(), net.res_trafo.loading_percent.max() / 100) - 1


def answers(net, bus=BUS, other=OTHER, **options):
    """The largest plant at one bus, from every entry point."""
    plant, idle, third = Axis.plant(bus), Axis.plant(other), Axis.bus(3)
    demand = pp_vfb.boundary_point(net, Axis.bus(bus), **options).base
    level = pp_vfb.boundary_point(net, third, **options).base
    steps = {("load", "scaling"): pd.DataFrame({0: [1.0]})}
    events = pp_vfb.pv_curve(net, plant, **options).events
    bounds = None, (0, 0.001), (level, level + 1e-4)
    surface = pp_vfb.trace_surface(net, plant, idle, third, slices=3, bounds=bounds, tolerance=0.01, **options)
    return {
        "trace": pp_vfb.trace(net, "p_mw", bus, other, **options).headroom(-1, 0).distance,
        "trace_axes": demand - pp_vfb.trace_axes(net, Axis.bus(bus), Axis.bus(other), **options).headroom(-1, 0).x,
        "trace_contours": pp_vfb.trace_contours(net, plant, idle, third, [level], **options)[0].headroom(1, 0).x,
        "trace_surface": surface.vertices[:, 0].max(),
        "boundary_point": pp_vfb.boundary_point(net, plant, **options).value,
        "pv_curve": events.x[events.limit.str.match("max_(vm|loading|unbalance)")].iloc[0],
        "hosting_capacity": pp_vfb.hosting_capacity(net, [bus], **options).table.p_mw[bus],
        "boundary_series": pp_vfb.boundary_series(net, plant, profiles=steps, **options).table.value[0],
        "envelopes": pp_vfb.envelopes(net, [bus], **options).table.export_mw[bus],
    }


@pytest.mark.parametrize("build", [loaded, supported, regulated])
def test_every_entry_point_gives_the_answer_of_pandapower(build, tmp_path, capsys):
    net = build()
    expected = brentq(lambda p_mw: excess(net, p_mw), 0, 15, xtol=1e-4)
    found = answers(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert command.main(["hosting", str(tmp_path / "net.json"), str(BUS), "--json", str(tmp_path / "out.json")]) == 0
    found["command"] = pp_vfb.from_json(tmp_path / "out.json").table.p_mw[BUS]
    offering = copy.deepcopy(net)
    pp.create_sgen(offering, BUS, 0, controllable=True, min_p_mw=0, max_p_mw=30, min_q_mvar=-0.005, max_q_mvar=0.005)
    area = pp_vfb.flexibility_area(offering, tolerance=1e-4)
    found["flexibility_area"] = area.dispatch(*area.points.loc[area.points.x.idxmin(), ["x", "y"]]).p_mw.iloc[0]
    assert found == pytest.approx(dict.fromkeys(found, expected), rel=5e-3)
    assert pp_vfb.boundary_point(net, Axis.plant(BUS), **PAPER_MODEL).value > 1.1 * expected


def test_every_entry_point_tells_unequal_phases_apart():
    net = three_phase_nets.feeder()
    found = answers(net, 4, 2)
    assert found == pytest.approx(dict.fromkeys(found, found["boundary_point"]), rel=5e-3)
    pp.create_sgen(net, 4, found["boundary_point"], type="wye")
    pp.runpp_3ph(net, numba=False)
    voltages, lines = net.res_bus_3ph.filter(like="vm_").max().max(), net.res_line_3ph.loading_percent.max()
    shares = voltages / 1.1, lines / 100, net.res_trafo_3ph.loading_percent.max() / 100
    assert max(*shares, net.res_bus_3ph.unbalance_percent.max() / 2) == pytest.approx(1, abs=1e-4)


def balanced_feeder():
    net = three_phase_nets.feeder()
    for table in (net.asymmetric_load, net.asymmetric_sgen):
        table[["p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"]] = 0.001
    return net


def test_what_calls_for_three_phases():
    net, load = balanced_feeder(), Axis.group("load")
    one_phase = {("asymmetric_load", "p_b_mw"): pd.DataFrame({0: [0.001, 0.004]})}
    results = [
        pp_vfb.boundary_point(net, Axis.plant(4, phase="a")),
        pp_vfb.boundary_point(net, Axis.transfer(Axis.bus(4, phase="c"), load)),
        pp_vfb.boundary_point(net, Axis.plant(4), profiles=one_phase),
        pp_vfb.hosting_capacity(net, [4], phase="b"),
        pp_vfb.envelopes(net, [3, Axis.plant(4, phase="b")]),
    ]
    assert all("on three phases" in str(one) and "voltage unbalance (2%) at" in str(one) for one in results)
    assert "on three phases" not in str(pp_vfb.boundary_point(net, Axis.plant(4)))
    for idle in ({"in_service": False}, {"scaling": 0.0}):
        pp.create_asymmetric_load(net, 4, 0.01, **idle)
        assert "on three phases" not in str(pp_vfb.boundary_point(net, Axis.plant(4)))


def test_none_leaves_a_limit_out():
    net, options = balanced_feeder(), {"max_loading_percent": None, "min_vm_pu": 0.7, "max_vm_pu": 1.3}
    point = pp_vfb.boundary_point(net, Axis.plant(4, phase="a"), **options)
    moved = point.net_at(net)
    pp.runpp_3ph(moved, numba=False)
    assert moved.res_bus_3ph.unbalance_percent.max() == pytest.approx(2, rel=1e-4)
    unchecked = pp_vfb.boundary_point(net, Axis.plant(4, phase="a"), max_unbalance_percent=None, **options)
    assert unchecked.value > 1.5 * point.value


def test_solvability_keeps_the_q_limits():
    """A gen that can give no Q leaves the nose of a plain line, V²/2X. One without limits holds V²/X."""
    net = two_bus()
    pp.create_gen(net, 1, 0.0, 1.0, min_q_mvar=0, max_q_mvar=0)
    assert pp_vfb.boundary_point(net, Axis.bus(1), kind="solvability").value == pytest.approx(50)
    pp.set_user_pf_options(net, enforce_q_lims=False)
    assert pp_vfb.boundary_point(net, Axis.bus(1), kind="solvability").value == pytest.approx(100)


def test_run_control_says_whether_controllers_act():
    net = regulated()
    values = [pp_vfb.boundary_point(net, Axis.plant(BUS), **one).value for one in ({}, PAPER_MODEL)]
    assert [pp_vfb.boundary_point(net, Axis.plant(BUS), run_control=on).value for on in (True, False)] == values


def test_the_papers_equations_keep_its_model():
    net, axes = supported(), (Axis.bus(OTHER), Axis.bus(BUS))
    ContinuousTapControl(net, 0, 1.045)
    expected = pp_vfb.trace_axes(net, *axes, **PAPER_MODEL).region.area
    assert pp_vfb.trace_axes(net, *axes, sheets="all").region.area == pytest.approx(expected, rel=1e-3)
    assert repr(pp_vfb.extended_system(net, *axes)) == repr(pp_vfb.extended_system(net, *axes, **PAPER_MODEL))
    with pytest.raises(TypeError):
        PAPER_MODEL["mode"] = "pf_3ph"


def without_zero_sequence():
    net = ring()
    pp.create_asymmetric_load(net, 4, 0.1)
    return net


def with_gen_on_three_phases():
    net = three_phase_nets.feeder()
    pp.create_gen(net, 3, 0.001, 1.0, min_q_mvar=-0.001, max_q_mvar=0.001, controllable=False)
    return net


def overloaded():
    net = ring()
    pp.create_load(net, pp.create_bus(net, 20, index=6), 1.0)
    pp.create_line_from_parameters(net, 1, 6, 1, 0.3, 0.4, 0, 0.02)
    return net


def short_of_q():
    net = ring()
    pp.create_load(net, pp.create_bus(net, 20, index=6), 1.0, 40.0)
    pp.create_line_from_parameters(net, 1, 6, 20, 0.3, 0.4, 0, 0.4)
    pp.create_gen(net, 6, 0.0, 1.02, min_q_mvar=-1, max_q_mvar=1, controllable=False)
    return net


def with_unit(net):
    net = copy.deepcopy(net)
    pp.create_sgen(net, 4, 0, controllable=True, min_p_mw=0, max_p_mw=0.01, min_q_mvar=-0.01, max_q_mvar=0.01)
    return net


CALLS = {
    "trace": lambda net, **options: pp_vfb.trace(net, "p_mw", 2, 4, tolerance=0.02, **options),
    "point": lambda net, **options: pp_vfb.boundary_point(net, Axis.plant(4), **options),
    "hosting": lambda net, **options: pp_vfb.hosting_capacity(net, [4], **options),
    "envelopes": lambda net, **options: pp_vfb.envelopes(net, [4], **options),
    "flexibility": lambda net, **options: pp_vfb.flexibility_area(with_unit(net), tolerance=0.02, **options),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("build", "cause", "option"),
    [
        (without_zero_sequence, "asymmetric_load 0 differs", {"mode": "pf"}),
        (with_gen_on_three_phases, "on three phases", {"mode": "pf"}),
        (overloaded, "line 5", {"max_loading_percent": None}),
        (short_of_q, "Q limits", {"enforce_q_lims": False}),
    ],
)
def test_an_error_names_its_cause_and_an_option_that_works(build, cause, option, call):
    ((name, value),) = option.items()
    with pytest.raises((InvalidArgument, InvalidNetwork, NoFeasibleRegion), match=f"{name}={value!r}") as out:
        CALLS[call](build())
    assert cause in str(out.value)
    assert CALLS[call](build(), **option).caveats


def test_a_bus_that_was_added_without_limits_is_named():
    net = supported()
    assert pp_vfb.boundary_point(net, Axis.plant(BUS)).caveats == []
    pp.create_line_from_parameters(net, BUS, pp.create_bus(net, 20), 1, 0.3, 0.4, 0, 0.4)
    assert "no voltage limit for 1 bus, such as bus 6" in str(pp_vfb.boundary_point(net, Axis.plant(6)))
    assert pp_vfb.boundary_point(net, Axis.plant(6), max_vm_pu=1.05).caveats == []


def test_zeros_are_given_on_request():
    table = pp_vfb.hosting_capacity(overloaded(), [2, 4], existing_violations="enforce").table
    assert table[["p_mw", "element_index"]].to_numpy().tolist() == [[0, 5], [0, 5]]


@pytest.mark.parametrize(
    ("build", "flag"),
    [
        (without_zero_sequence, "--mode pf"),
        (overloaded, "--max-loading-percent none"),
        (overloaded, "--existing-violations relax"),
        (short_of_q, "--no-enforce-q-lims"),
    ],
)
def test_the_command_names_a_flag_that_works(build, flag, tmp_path, capsys):
    pp.to_json(build(), path := str(tmp_path / "net.json"))
    assert command.main(["hosting", path, "4"]) != 0
    assert re.search(rf"{flag}\b", capsys.readouterr().err)
    assert command.main(["hosting", path, "4", *flag.split()]) == 0


def test_a_summary_says_that_it_is_of_one_snapshot():
    net = with_unit(ring())
    assert str(pp_vfb.boundary_point(net, Axis.bus(4))).splitlines()[1] == "For one snapshot: the net's present values."
    net["loadcases"] = pd.DataFrame({"pload": [1.0, 0.1]}, ["hL", "lW"])
    net["profiles"] = {"load": pd.DataFrame({"H0-A_pload": np.ones(4)})}
    ConstControl(net, "load", "p_mw", 0, "a", DFData(pd.DataFrame({"a": [1.0, 2.0]})))
    for result in (pp_vfb.trace(net, "p_mw", 2, 4), pp_vfb.hosting_capacity(net), pp_vfb.flexibility_area(net)):
        lines = " ".join(str(result).splitlines()[1:3])
        assert all(words in lines for words in ("hL, lW", "'study-cases'", "'year'", "1 ConstControl", "'net'"))
    assert "snapshot" not in str(pp_vfb.boundary_point(net, Axis.bus(4), profiles="net"))
    assert "snapshot" not in str(pp_vfb.flexibility_area(net, profiles="net", time_step=1))
