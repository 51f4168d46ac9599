"""Every kind of element and topology gives the voltages of ``runpp``, and the user's net stays as it was."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
from pandapower.toolbox import reindex_buses, reindex_elements
from runpp_checks import assert_same_net, assert_same_voltages, assert_vertices_agree, gap, solve, solved
from small_nets import add_line, add_trafo, add_trafo3w, everything, named, ring

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis
from pandapower_vfb._adapter.convert import convert
from pandapower_vfb._adapter.options import HONOURED


def change(net, table, row, **values):
    for column, value in values.items():
        net[table].loc[row, column] = value


def fuse(net, bus, **others):
    new = pp.create_bus(net, 20)
    pp.create_switch(net, bus, new, "b", **others)
    pp.create_load(net, new, 0.4, 0.2)
    return new


def spur(net, bus, **others):
    new = pp.create_bus(net, 20, **others)
    pp.create_load(net, new, 0.4, 0.2)
    return new, add_line(net, bus, new)


def island(net, with_slack):
    first = pp.create_bus(net, 20)
    pp.create_gen(net, spur(net, first)[0], 0.2, 1.0)
    if with_slack:
        pp.create_ext_grid(net, first, 0.995, va_degree=12)


def slack_gen_only(net):
    change(net, "ext_grid", 0, in_service=False)
    pp.create_gen(net, 0, 3.0, 1.02, slack=True)


def tap_table(net):
    steps = {"step": [-1, 0, 1], "voltage_ratio": [0.97, 1.0, 1.04], "angle_deg": 0.0, "vk_percent": [10.0, 12, 15]}
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, **steps, "vkr_percent": 0.3})
    change(net, "trafo", 0, tap_dependency_table=True, id_characteristic_table=0, tap_pos=1)


def idle_facts(net):
    pp.create_svc(net, 3, 1, -10, 1.0, 90, in_service=False)
    pp.create_ssc(net, 4, 0, 5, in_service=False)
    pp.create_tcsc(net, 2, 4, 1, -10, 0, 140, in_service=False)


SITUATIONS = {
    "lines and a transformer": lambda net: None,
    "parallel lines with conductance": lambda net: change(net, "line", 0, parallel=2, g_us_per_km=40.0),
    "line out of service": lambda net: change(net, "line", 2, in_service=False),
    "open line switch": lambda net: pp.create_switch(net, 3, 2, "l", closed=False),
    "line open at both ends": lambda net: [pp.create_switch(net, bus, 2, "l", closed=False) for bus in (3, 4)],
    "closed line switch": lambda net: pp.create_switch(net, 3, 2, "l"),
    "open transformer switch": lambda net: pp.create_switch(net, 3, add_trafo(net, 0, 3), "t", closed=False),
    "fused buses": lambda net: fuse(net, fuse(net, 2)),
    "fused with a generator": lambda net: pp.create_gen(net, fuse(net, 3), 1.0, 1.0),
    "switch with an impedance": lambda net: fuse(net, 2, z_ohm=3.0),
    "open bus switch": lambda net: fuse(net, 2, closed=False),
    "tap on the high side": lambda net: change(net, "trafo", 0, tap_pos=-2),
    "tap on the low side": lambda net: change(net, "trafo", 0, tap_pos=2, tap_side="lv", parallel=2),
    "tap table": tap_table,
    "phase shifter": lambda net: add_trafo(
        net, 0, 3, tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=1.5, tap_pos=2
    ),
    "cross regulator": lambda net: add_trafo(net, 0, 3, tap_step_degree=60, tap_pos=2),
    "three windings": lambda net: add_trafo3w(
        net, tap_side="mv", tap_neutral=0, tap_pos=1, tap_step_percent=1.5, tap_changer_type="Ratio"
    ),
    "open winding": lambda net: pp.create_switch(net, 9, add_trafo3w(net), "t3", closed=False),
    "asymmetric impedance": lambda net: pp.create_impedance(net, 2, 4, 0.01, 0.02, 2, rtf_pu=0.012, xtf_pu=0.025),
    "shunt": lambda net: pp.create_shunt(net, 3, -0.4, 0.02, vn_kv=21, step=2, max_step=3),
    "ward": lambda net: pp.create_ward(net, 5, 0.3, 0.1, 0.4, -0.2),
    "xward": lambda net: pp.create_xward(net, 5, 0.3, 0.1, 0.4, -0.2, 3, 30, 1.02),
    "dcline": lambda net: pp.create_dcline(net, 1, 4, 1.5, 2.0, 0.05, 1.02, 1.01),
    "storage": lambda net: pp.create_storage(net, 2, -0.7, 2.0, q_mvar=0.2, scaling=0.5),
    "sgen": lambda net: pp.create_sgen(net, 5, 3.0, -0.5, scaling=0.7),
    "motor": lambda net: pp.create_motor(net, 2, 0.5, 0.85, efficiency_percent=92, loading_percent=80),
    "asymmetric load": lambda net: pp.create_asymmetric_load(net, 2, 0.1, 0.2, 0.3, 0.05, scaling=0.9),
    "asymmetric sgen": lambda net: pp.create_asymmetric_sgen(net, 5, 0.1, 0.2, 0.3, 0.05),
    "two gens on an axis": lambda net: [pp.create_gen(net, 2, p_mw, 1.01, scaling=0.8) for p_mw in (1.0, 2.0)],
    "gen at the slack": lambda net: pp.create_gen(net, 0, 5.0, 1.01),
    "slack gen": slack_gen_only,
    "two slacks": lambda net: pp.create_ext_grid(net, 3, 1.0, va_degree=-152),
    "turned slack": lambda net: change(net, "ext_grid", 0, va_degree=-70.0),
    "supplied island": lambda net: island(net, True),
    "unsupplied island": lambda net: island(net, False),
    "bus out of service": lambda net: pp.create_gen(net, spur(net, 3, in_service=False)[0], 1.0),
    "FACTS out of service": idle_facts,
    "base of 1 kVA": lambda net: net.update(sn_mva=1e-3),
    "base of 1 GVA at 60 Hz": lambda net: net.update(sn_mva=1e3, f_hz=60),
}


@pytest.mark.parametrize("situation", SITUATIONS)
def test_vertices_agree_with_runpp(situation):
    net = ring()
    SITUATIONS[situation](net)
    before = copy.deepcopy(net)
    boundary = paper.trace(net, "p_mw", 2, 5, max_loading_percent=250, tolerance=0.01)
    # Despite its name, this tolerance is in per unit.
    assert_vertices_agree(net, boundary, count=2, loading=250, tolerance_mva=1e-8 / net.sn_mva)
    assert_same_net(net, before)


@pytest.mark.parametrize("quantity", ["p_mw", "q_mvar", ("q_mvar", "p_mw")])
def test_all_elements_together(quantity):
    net = everything()
    assert_vertices_agree(net, paper.trace(net, quantity, 6, 5))


def test_pandapowers_multivoltage_example():
    net = named("example_multivoltage")
    assert_vertices_agree(net, paper.trace(net, "p_mw", 39, 43, min_vm_pu=0.8), band=(0.8, 1.1))


def test_any_labels_in_any_order():
    net = everything()
    expected = paper.trace(net, "p_mw", 2, 5, max_loading_percent=100)
    labels = {bus: 90_000 - 701 * bus for bus in net.bus.index}
    reindex_buses(net, labels)
    for table in ("line", "trafo", "gen", "ext_grid", "load", "dcline", "xward"):
        reindex_elements(net, table, 50 - 3 * net[table].index)
        net[table] = net[table].iloc[::-1].copy()
    net.bus = net.bus.sample(frac=1, random_state=1)
    boundary = paper.trace(net, "p_mw", labels[2], labels[5], max_loading_percent=100)
    assert_vertices_agree(net, boundary, count=4)
    assert gap(expected.region, boundary.region) < 2e-3


@pytest.mark.parametrize(
    "situation", ["fused buses", "fused with a generator", "storage", "sgen", "motor", "asymmetric sgen"]
)
def test_base_is_the_result_at_the_bus(situation):
    net = ring()
    SITUATIONS[situation](net)
    result, last = solved(net).res_bus, net.bus.index[-1]
    assert paper.trace(net, ("q_mvar", "p_mw"), 2, last, tolerance=0.05).base == pytest.approx(
        (result.q_mvar[2], result.p_mw[last])
    )
    assert paper.trace(net, ("p_mw", "q_mvar"), 2, 5, sign="generation", tolerance=0.05).base == pytest.approx(
        (-result.p_mw[2], -result.q_mvar[5])
    )


def test_coordinates_are_the_results_at_fused_buses():
    net = ring()
    fused = fuse(net, 2)
    pp.create_gen(net, 5, 2.0, 1.0, scaling=0.5)
    result = solve(paper.trace(net, "p_mw", fused, 5).net_at(net, 1.25, -3.5)).res_bus
    assert result.p_mw[[2, fused, 5]].tolist() == pytest.approx([2.0, 1.25, -3.5])


def test_fused_buses_keep_the_tighter_limit():
    net = ring()
    fused = fuse(net, 5)
    lows = pd.Series(0.9, net.bus.index)
    lows[fused] = 0.95
    boundary = paper.trace(net, "p_mw", 2, 5, min_vm_pu=lows)
    hit = boundary.headroom(0, 1)
    assert (hit.limit, hit.element_index) == ("min_vm_pu", fused)
    assert boundary.vm_pu[5].min() == pytest.approx(0.95)


@pytest.mark.parametrize(
    ("low", "high", "band"),
    [(0.93, 1.06, (0.93, 1.06)), (np.nan, np.nan, (0.9, 1.1)), (0.0, 2.0, (0.9, 1.1))],
)
def test_band_of_the_bus_table(low, high, band):
    net = ring()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = low, high
    vm = paper.trace(net, "q_mvar", 2, 5).vm_pu.to_numpy()
    assert (vm.min(), vm.max()) == pytest.approx(band)


def test_band_spares_auxiliary_nodes_and_set_points():
    net = ring()
    pp.create_xward(net, 5, 0, 0, 0, 0, 100, 900, 1.3)
    change(net, "ext_grid", 0, vm_pu=1.12)
    change(net, "trafo", 0, tap_pos=7)
    boundary = paper.trace(net, "p_mw", 2, 5)
    assert boundary.contains()
    assert_vertices_agree(net, boundary)


def test_every_auxiliary_node_is_named_after_a_bus():
    net = ring()
    SITUATIONS["open winding"](net)
    model = convert(net, dict(HONOURED))
    hidden = set(range(model.grid.size)) - set(model.bus_nodes)
    assert len(hidden) == 2
    assert {model.bus_of(node) for node in hidden} <= {0, 3}


def test_old_results_are_neither_used_nor_changed():
    net = solve(everything())
    change(net, "line", 1, in_service=False)
    change(net, "switch", 1, closed=True)
    change(net, "load", 0, p_mw=3.0)
    before = copy.deepcopy(net)
    assert_vertices_agree(net, paper.trace(net, "p_mw", 2, 5))
    assert_same_net(net, before)


X, Y = Axis.bus(2), Axis.group("load")
CALLS = {
    "outages": lambda net: paper.trace_axes(net, X, Y, nminus1_cases={"line": {"index": [0]}}, tolerance=0.05),
    "contours": lambda net: paper.trace_contours(net, X, Y, Axis.bus(0, "vm_pu"), [1.0], tolerance=0.05),
    "point": lambda net: paper.boundary_point(net, Y, enforce_q_lims=True),
    "curve": lambda net: paper.qv_curve(net, 5),
    "system": lambda net: pp_vfb.extended_system(net, X, Y, max_loading_percent="net"),
}


@pytest.mark.parametrize("call", CALLS)
def test_no_function_changes_the_net(call):
    net = everything()
    net.shunt["vn_kv"] = np.nan  # runpp fills these in
    before = copy.deepcopy(net)
    CALLS[call](net)
    assert_same_net(net, before)


@pytest.mark.parametrize(
    ("table", "values"),
    [("load", {"p_mw": np.nan}), ("gen", {"vm_pu": 1.05}), ("line", {"length_km": 0.0}), ("load", {"p_mw": 9e3})],
)
def test_an_error_leaves_the_net_unchanged(table, values):
    net = everything()
    change(net, table, 0, **values)
    before = copy.deepcopy(net)
    with pytest.raises(pp_vfb.VfbError):
        paper.boundary_point(net, Axis.bus(5))
    assert_same_net(net, before)


def test_idle_converters_add_no_rows_to_the_net():
    net = ring()
    plus, minus = (pp.create_bus_dc(net, 20, in_service=False) for _ in range(2))
    pp.create_vsc_stacked(net, 3, plus, minus, 0.1, 5, 0.1, in_service=False)
    before = copy.deepcopy(net)
    point = paper.boundary_point(net, Axis.bus(5))
    assert_same_net(net, before)
    plain = ring()
    change(plain, "load", 3, p_mw=point.value)
    assert_same_voltages(solve(plain), point.vm_pu, point.va_degree)
