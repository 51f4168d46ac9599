"""`Outage` and `Interface`, against ``runpp`` on nets that the tests change themselves."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import regulated_nets
import small_nets
import stock_nets as pn
import three_phase_nets
from runpp_checks import solved

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, Interface, Outage

WIDE = {"min_vm_pu": 0.7, "max_vm_pu": 1.3, "max_loading_percent": None}


@small_nets.built_once
def ring():
    net = small_nets.ring()
    pp.create_gen(net, 3, 1.0, 1.0, min_q_mvar=-2, max_q_mvar=2)
    pp.create_sgen(net, 2, 2.0, 1.0)
    pp.create_shunt(net, 4, -2.0)
    pp.create_load(net, 2, -1.0, const_z_p_percent=50)
    source = pp.create_bus(net, 110)
    pp.create_ext_grid(net, source, 1.01)
    small_nets.add_trafo(net, source, 4)
    return net


@pytest.mark.parametrize(
    "rows",
    [
        {"line": [0, 4]},
        {"gen": [0], "trafo": [1]},
        {"sgen": [0], "shunt": [0]},
        {"load": [-1], "line": [0]},
        {"bus": [4]},
        {"ext_grid": [1]},
    ],
    ids=str,
)
def test_rows_fail_together(rows):
    net = ring()
    rows, after = {table: net[table].index[own].tolist() for table, own in rows.items()}, copy.deepcopy(net)
    for table, own in rows.items():
        after[table].loc[own, "in_service"] = False
    point = pp_vfb.boundary_point(net, Axis.plant(3, sign="load"), nminus1_cases=[Outage("both", **rows)], **WIDE)
    assert (point.outage_element, point.outage_index, point.limit) == ("outage", "both", "min_vm_pu")
    pp.create_sgen(after, 3, -point.value)
    vm_pu = solved(after, enforce_q_lims=True).res_bus["vm_pu"]
    assert point.vm_pu.to_numpy() == pytest.approx(vm_pu.to_numpy(), abs=1e-6, nan_ok=True)
    assert point.verify(net)["value"].item() == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [Outage("a", line=[99])], "Outage 'a': net.line has no row 99"),
        (lambda: [Outage("a", line=[0], open=[7])], "Outage 'a': net.switch has no row 7"),
        (lambda: [Outage("a", close=[0])], "Outage 'a' is empty"),
        (lambda: [Outage("a", line=[0]), Outage("a", line=[1])], "two outages with the name 'a'"),
        (lambda: [Outage("a", line=[0], close=[0], open=[0])], "'a' both closes and opens switch 0"),
        (lambda: [Outage("a", line=[2], close=[0])], "'a' closes switch 0 onto line 2"),
        (lambda: [Outage("a", line=[0.5])], "labels"),
        (lambda: [Outage(None, line=[0])], "needs a name"),
        (lambda: [("line", 0)], "a list of Outage"),
    ],
)
def test_a_wrong_outage_is_named(make, message):
    net = small_nets.ring()
    pp.create_switch(net, 3, 2, "l", closed=False)
    with pytest.raises(pp_vfb.InvalidArgument, match=message):
        pp_vfb.boundary_point(net, Axis.bus(2), nminus1_cases=make())


def test_min_ptdf_watches_a_branch_in_the_outage_in_which_it_carries_the_transfer():
    net = small_nets.empty()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    for length_km in (0.1, 5.0):
        small_nets.add_line(net, 0, 1, length_km)
    net.line.at[1, "max_i_ka"] = 0.1
    point = pp_vfb.boundary_point(net, Axis.bus(1), min_ptdf=0.05, nminus1_cases={"line": {"index": [0]}})
    assert point.unchecked["element_index"].tolist() == [1]
    assert solved(point.net_at(net)).res_line.at[1, "loading_percent"] == pytest.approx(100)


def into_bus_4(**limits):
    """Line 1 ends at bus 4 of case9, and line 2 starts there."""
    return Interface("in", line=[1, 2], reverse=[("line", 1)], **limits)


def flow(net):
    lines = solved(net).res_line
    return lines.at[1, "p_to_mw"] + lines.at[2, "p_from_mw"]


@pytest.mark.parametrize(("direction", "limit", "value"), [(1, "min_p_mw", -120), (-1, "max_p_mw", 0)])
def test_an_interface_counts_each_branch_at_its_own_end(direction, limit, value, tmp_path):
    net = pn.case9()
    point = pp_vfb.boundary_point(net, Axis.bus(4), direction, interfaces=[into_bus_4(min_p_mw=-120, max_p_mw=0)])
    assert (point.limit, point.element, point.element_index) == (limit, "interface", "in")
    assert point.value == pytest.approx(-value, abs=1e-6)
    point.to_json(tmp_path / "point.json")
    assert pp_vfb.from_json(tmp_path / "point.json").verify(net)["value"].item() == pytest.approx(value, abs=1e-5)


def test_an_interface_has_its_own_limit_after_an_outage():
    net, options = pn.case9(), {"nminus1_cases": {"line": {"index": [2]}}, **WIDE}
    for after, expected in ((None, 130), (-110, 110), (-150, 130)):
        interface = into_bus_4(min_p_mw=-130, min_p_nminus1_mw=after)
        point = pp_vfb.boundary_point(net, Axis.bus(4), interfaces=[interface], **options)
        assert point.value == pytest.approx(expected) and flow(point.net_at(net)) == pytest.approx(-expected)
        assert (point.outage_index == 2) == (after == -110)


def test_every_question_keeps_an_interface(tmp_path):
    net, options = small_nets.ring(), {"interfaces": [Interface("infeed", trafo=[0], min_p_mw=-1, max_p_mw=12)]}
    steps = {("load", "scaling"): pd.DataFrame({0: np.linspace(0.5, 1, 9)})}
    pp.create_sgen(net, 2, 0, controllable=True, min_p_mw=0, max_p_mw=20, min_q_mvar=-1, max_q_mvar=1)
    for result in (
        pp_vfb.hosting_capacity(net, [2], profiles=steps, **options),
        pp_vfb.boundary_series(net, Axis.plant(2), profiles=steps, **options),
        pp_vfb.trace(net, "p_mw", 2, 4, **options),
        pp_vfb.envelopes(net, [2], **options),
        pp_vfb.flexibility_area(net, **options),
    ):
        result.to_json(tmp_path / "result.json")
        checks = pp_vfb.from_json(tmp_path / "result.json").verify(net, 6).query("element == 'interface'")
        assert len(checks) and checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), abs=0.02)
        assert "infeed" in str(result) and result.plot() is not None


def test_a_broken_interface_is_relaxed():
    options = {"interfaces": [into_bus_4(min_p_mw=-50)], "existing_violations": "relax"}
    result = pp_vfb.hosting_capacity(pn.case9(), [4], sign="load", **options)
    assert result.relaxed[["element_index", "value"]].to_numpy().tolist() == [["in", pytest.approx(-90)]]
    assert result.table["p_mw"][4] == pytest.approx(0.009)


@pytest.mark.parametrize("has_table", [False, True])
@pytest.mark.parametrize("reverse", [[], [("trafo", 0)]])
def test_an_interface_follows_an_acting_tap(reverse, has_table):
    net = regulated_nets.feeders()
    (regulated_nets.tap_table if has_table else regulated_nets.tap)(net)
    interface = Interface(1, trafo=[0], reverse=reverse, min_p_mw=-12, max_p_mw=12)
    point = pp_vfb.boundary_point(net, Axis.bus(2), interfaces=[interface], **WIDE)
    assert point.element == "interface" and abs(point.verify(net)["value"].item()) == pytest.approx(12, rel=1e-5)


def test_an_interface_sums_three_phases():
    net = three_phase_nets.feeder()
    interfaces = [Interface("infeed", trafo=[0], min_p_mw=-0.01)]
    point = pp_vfb.boundary_point(net, Axis.plant(int(net.trafo["lv_bus"][0])), interfaces=interfaces, **WIDE)
    assert point.element == "interface" and point.verify(net)["value"].item() == pytest.approx(-0.01, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [Interface("a", max_p_mw=1)], "'a' is empty"),
        (lambda: [Interface("a", line=[0])], "'a' has no limit"),
        (lambda: [Interface("a", line=[99], max_p_mw=1)], "'a': net.line has no row 99"),
        (lambda: [Interface("a", line=[0], reverse=[("line", 1)], max_p_mw=1)], "'a': reverse"),
        (lambda: [Interface("a", line=[0], min_p_mw=2, max_p_nminus1_mw=1)], "'a': its least"),
        (lambda: [Interface("a", line=[0], max_p_mw=np.nan)], "'a': max_p_mw"),
        (lambda: [Interface("a", line=[0], max_p_mw=1)] * 2, "two with the name 'a'"),
        (lambda: [{"line": [0]}], "a list of Interface"),
    ],
)
def test_a_wrong_interface_is_named(make, message):
    with pytest.raises(pp_vfb.InvalidArgument, match=message):
        pp_vfb.boundary_point(small_nets.ring(), Axis.bus(2), interfaces=make())
