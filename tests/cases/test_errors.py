"""Bad input gets an error that names the argument, or the table and row."""

import functools
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
from pandapower.auxiliary import ppException
from pandapower.toolbox import reindex_buses
from small_nets import add_line, everything, named, ring

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, InvalidNetwork


def point_of(net, **options):
    return paper.boundary_point(net, Axis.bus(5), **options).value


@functools.cache
def sound_point():
    return point_of(everything())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("p_mw", 2, 77), "Bus 77 is not in net.bus"),
        (("p_mw", 2, -1), "Bus -1 is not in net.bus"),
        (("p_mw", 2, 10**30), "is not in net.bus"),
        (("p_mw", 2, 10**400), "bus must be a label"),
        (("p_mw", 2, 10), "Bus 10 is out of service"),
        (("p_mw", 2, "5"), "bus must be a label"),
        (("p_mw", 2, 4.5), "bus must be a label"),
        (("p_mw", 2, np.nan), "bus must be a label"),
        (("p_mw", 2, True), "bus must be a label"),
        (("p_mw", 0, 2), "Bus 0 is a slack"),
        (("q_mvar", 2, 0), "Bus 0 is voltage-controlled"),
        (("q_mvar", 2, 7), "Bus 7 is voltage-controlled"),
        (("vm_pu", 0, 2), "Bus 2 has no gen"),
        (("p_mw", 2, 2), "move the same thing"),
        (("p_mw", 3, 6), "closed switch"),
        (("p_kw", 2, 5), "quantity must be one of .* 'p_kw'"),
        ((None, 2, 5), "quantity must be one of"),
        ((("p_mw",) * 3, 2, 5), "quantity must be one name or a pair"),
    ],
)
def test_bad_axes(arguments, message):
    with pytest.raises(InvalidArgument, match=message):
        paper.trace(everything(), *arguments)


@pytest.mark.parametrize(
    ("quantity", "closed", "message"),
    [("p_mw", True, "slack"), ("q_mvar", True, "voltage-controlled"), ("p_mw", False, "no path to a slack")],
)
def test_axis_behind_a_switch(quantity, closed, message):
    net = ring()
    bus = pp.create_bus(net, 110)
    pp.create_switch(net, 0, bus, "b", closed=closed)
    with pytest.raises(InvalidArgument, match=f"Bus {bus} .*{message}"):
        paper.trace(net, quantity, 2, bus)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_vm": 0.9}, "Unknown option 'min_vm'. Did you mean 'min_vm_pu'"),
        ({"enforce_q_limits": True}, "Did you mean 'enforce_q_lims'"),
        ({"min_vm_pu": 1.1, "max_vm_pu": 0.9}, r"min_vm_pu \(1.1\) must be below max_vm_pu \(0.9\)"),
        ({"min_vm_pu": 1.2}, "must be below max_vm_pu"),
        ({"min_vm_pu": pd.Series({99: 0.9})}, "min_vm_pu has a value for bus 99"),
        ({"min_vm_pu": pd.Series({"a": 0.9, 2: 0.9})}, "min_vm_pu has a value for bus a"),
        ({"sheets": "all", "enforce_q_lims": True}, "sheets='all' cannot be combined"),
        ({"nminus1_cases": {"line": {"index": [99]}}}, "net.line has no row 99"),
        ({"nminus1_cases": {"line": {"index": np.array(1)}}}, "nminus1_cases must be"),
        ({"nminus1_cases": {"switch": {"index": [0]}}}, "not of 'switch'"),
        ({"tdpf": True}, "tdpf = True is not modelled"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InvalidArgument, match=message):
        paper.trace(ring(), "p_mw", 2, 5, **options)


BAD_VALUES = {
    "kind": ["feasible", None],
    "min_vm_pu": ["0.9", 90, [0.9], pd.Series(["low"])],
    "max_vm_pu": [110, 0, True],
    "max_loading_percent": [0, -5, np.nan, "all", True, np.array([50, 60])],
    "existing_violations": ["ignore"],
    "bounds": [(0, 1), ((1, 0), (0, 1)), ((0, 1),), "wide", 5, ((np.inf, None), (0, 1)), ((0, 10**400), (0, 1))],
    "tolerance": [0, 1e-8, 0.06, np.nan, "fine", None],
    "sheets": ["lower"],
    "nminus1_cases": ["lines", [1], {"line": [1]}],
    "sign": [-1],
    "n_jobs": [0, 1.5],
    "progress": ["yes"],
    "trafo_model": ["T"],
    "enforce_q_lims": ["yes", [True]],
    "switch_rx_ratio": [-1, "2"],
    "tdpf": [np.array([0, 1])],
}


@pytest.mark.parametrize("name", BAD_VALUES)
def test_bad_values_of_an_option(name):
    net = ring()
    for value in BAD_VALUES[name]:
        with pytest.raises(InvalidArgument, match=f"^{name}"):
            paper.trace(net, "p_mw", 2, 5, **{name: value})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Axis.group("line"), "element must be one of"),
        (lambda: Axis.group("load", []), "index is empty"),
        (lambda: Axis.group("load", [0, 0]), "twice"),
        (lambda: Axis.group("load", [True, False]), "index must hold labels"),
        (lambda: Axis.group("load", [99]), "net.load has no row 99"),
        (lambda: Axis.group("sgen", [1]), "sgen group is empty"),
        (lambda: Axis.group("load", [0, 1], [1, -1]), "weights sum to zero"),
        (lambda: Axis.group("load", [0, 1], [0, 0]), "weights sum to zero"),
        (lambda: Axis.group("load", [0, 1], [1, np.nan]), "weights must be finite"),
        (lambda: Axis.group("load", [0, 1], [1]), "weights has 1 values for 2 rows"),
        (lambda: Axis.group("load", [0, 1], {0: 1}), "weights has no value for load 1"),
        (lambda: Axis.group("load", weights=pd.Series([1, 2], [0, 0])), "twice"),
        (lambda: Axis.group("sgen", weights=[1, 1]), "sgen 1 is out of service"),
        (lambda: Axis.group("storage", [0], [1]), "move the same thing"),
        (lambda: Axis.bus(2, power_factor=0), "power_factor must be"),
        (lambda: Axis.bus(2, power_factor=1.01), "power_factor must be"),
        (lambda: Axis.bus(2, power_factor=np.nan), "power_factor must be"),
        (lambda: Axis.bus(2, "q_mvar", power_factor=0.9), "power_factor goes with"),
        (lambda: Axis.transfer(Axis.group("gen"), "load"), "sink must be"),
        (lambda: Axis.transfer(Axis.bus(2, "q_mvar"), Axis.bus(3)), "source must be"),
        (lambda: Axis.transfer(Axis.group("load"), Axis.group("load")), "changes nothing"),
        (lambda: 5, "y must be an Axis"),
    ],
)
def test_bad_groups_and_transfers(make, message):
    with pytest.raises(InvalidArgument, match=message):
        # The first axis has the power factor of storage 0, at the same bus.
        paper.trace_axes(everything(), Axis.bus(2, power_factor=4 / 17**0.5), make())


def test_group_without_power_needs_weights():
    net = ring()
    net.load["p_mw"] = 0.0
    with pytest.raises(InvalidArgument, match="Give it weights"):
        paper.boundary_point(net, Axis.group("load"))
    with pytest.raises(InvalidArgument, match="gen group is empty"):
        paper.boundary_point(net, Axis.group("gen"))


@pytest.mark.parametrize("net", [None, "case9", {}])
def test_not_a_net(net):
    with pytest.raises(InvalidArgument, match="net must be a pandapower net"):
        point_of(net)


NUMBERS = {
    "bus": "vn_kv",
    "load": "p_mw scaling",
    "sgen": "q_mvar",
    "storage": "p_mw",
    "motor": "cos_phi",
    "asymmetric_load": "p_b_mw",
    "asymmetric_sgen": "q_a_mvar",
    "gen": "p_mw vm_pu",
    "ext_grid": "vm_pu va_degree",
    "shunt": "q_mvar",
    "ward": "pz_mw",
    "xward": "x_ohm",
    "dcline": "p_mw",
    "line": "length_km r_ohm_per_km",
    "impedance": "xtf_pu",
    "trafo": "vk_percent",
    "trafo3w": "vn_mv_kv",
}
CELLS = [(table, column) for table, columns in NUMBERS.items() for column in columns.split()]


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        *((*cell, np.nan) for cell in CELLS),
        ("load", "p_mw", np.inf),
        ("load", "p_mw", "1,5"),
        ("load", "bus", 99),
        ("load", "in_service", None),
        ("trafo", "in_service", np.nan),
        ("line", "to_bus", 8),
        ("line", "length_km", 0),
        ("line", "parallel", 0),
        ("trafo", "vk_percent", 0),
        ("trafo", "vkr_percent", 20),
        ("trafo", "df", 0),
        ("trafo3w", "vkr_mv_percent", 20),
        ("motor", "cos_phi", 1.2),
        ("gen", "slack", None),
        ("ext_grid", "vm_pu", 0),
        ("switch", "closed", np.nan),
        ("switch", "et", "bus"),
        ("switch", "element", 8),
        ("switch", "z_ohm", np.nan),
        ("bus", "min_vm_pu", "low"),
        ("line", "max_i_ka", "high"),
    ],
)
def test_bad_cell(table, column, value):
    net = everything()
    cells = list(net[table].get(column, np.full(len(net[table]), np.nan)))
    net[table][column] = [value, *cells[1:]]
    with pytest.raises(InvalidNetwork, match=f"net.{table}, row 0: {column} is"):
        point_of(net, max_loading_percent=100)


def test_gaps_in_rows_out_of_service_do_no_harm():
    net = everything()
    for table, column in CELLS:
        net[table].loc[~net[table].in_service, column] = np.nan
    net.trafo3w.loc[1, "vkr_hv_percent"] = 50.0
    assert point_of(net) == pytest.approx(sound_point(), rel=1e-9)


def test_a_gap_does_not_put_negative_impedances_under_suspicion():
    net = named("case145")
    assert (net.trafo.vk_percent < 0).any()
    expected = paper.boundary_point(net, Axis.bus(50), kind="solvability").value
    pp.create_load(net, 3, np.nan, in_service=False)
    assert paper.boundary_point(net, Axis.bus(50), kind="solvability").value == pytest.approx(expected, rel=1e-9)


def test_columns_of_objects_are_read():
    net = everything()
    for table in (*NUMBERS, "switch"):
        net[table] = net[table].astype(object)
    assert point_of(net) == pytest.approx(sound_point(), rel=1e-9)


@pytest.mark.parametrize(
    "place",
    [
        *("bus.in_service", "bus.vn_kv", "load.in_service", "load.bus", "load.scaling", "gen.slack", "gen.vm_pu"),
        *("ext_grid.in_service", "line.x_ohm_per_km", "trafo.vk_percent", "trafo3w.mv_bus", "switch.closed"),
        *("switch.z_ohm", "dcline.max_p_mw"),
    ],
)
def test_missing_column(place):
    net = everything()
    table, column = place.split(".")
    del net[table][column]
    with pytest.raises(InvalidNetwork, match=f"net.{table} has no column {column}"):
        point_of(net)


def no_impedance(net):
    net.line.loc[1, ["r_ohm_per_km", "x_ohm_per_km"]] = 0.0


def rival_set_points(net):
    pp.create_switch(net, 3, pp.create_bus(net, 20, index=6), "b")
    pp.create_gens(net, [3, 6], 1.0, vm_pu=[1.0, 1.02])


def too_much_impedance(net):
    net.load.loc[2, net.load.columns.str.startswith("const_")] = 60.0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (no_impedance, "net.line, row 1: .* Give it an impedance"),
        (lambda net: pp.create_impedance(net, 2, 4, 0, 0, 1), "net.impedance, row 0: .* Give it an impedance"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no slack"),
        (lambda net: net.update(ext_grid=net.ext_grid.assign(in_service=False)), "no slack"),
        (lambda net: net.update(bus=net.bus.assign(in_service=net.bus.index > 0)), "no slack"),
        (rival_set_points, "net.gen, row 1: vm_pu is 1.02, but gen 0"),
        (too_much_impedance, "net.load, row 2: const_z"),
        (lambda net: pp.create_svc(net, 3, 0, -10, 1.0, 90), "net.svc, row 0: x_l_ohm is 0"),
        (lambda net: pp.create_tcsc(net, 2, 4, 1, -10, 0, 140), "net.tcsc, row 0: set_p_to_mw is 0"),
        (lambda net: pp.create_ssc(net, 4, 0, 0), "net.ssc, row 0: x_ohm is 0"),
        (lambda net: pp.create_vsc(net, 4, pp.create_bus_dc(net, 20), 0.1, 5, 0.1), "net.vsc, row 0"),
        (lambda net: pp.create_bus_dc(net, 20), "net.bus_dc, row 0: DC grids are not modelled"),
        (lambda net: net.update(load=pd.concat([net.load, net.load])), "net.load, row 0: this label is used twice"),
        (lambda net: net.update(line=net.line.set_axis(list("abcde"))), "net.line.index must hold whole numbers"),
        (lambda net: reindex_buses(net, {3: 10**12}), "net.bus, row 1000000000000: labels must be"),
        (lambda net: pp.create_bus(net, 20, index=-1), "net.bus, row -1: labels must be"),
        (lambda net: net.update(bus=net.bus.iloc[:0]), "net.bus is empty"),
        (lambda net: net.pop("shunt"), "net.shunt is not a table"),
        (lambda net: net.update(sn_mva=0), "net.sn_mva must be a positive number"),
        (lambda net: net.update(bus=net.bus.assign(min_vm_pu=1.05, max_vm_pu=0.95)), "row 1 of net.bus"),
    ],
)
def test_bad_network(spoil, message):
    net = ring()
    spoil(net)
    with pytest.raises(InvalidNetwork, match=message):
        point_of(net)


def test_a_closed_switch_may_outlive_its_line():
    net = ring()
    expected = point_of(net)
    pp.create_switch(net, 2, add_line(net, 2, 4), "l")
    net.line = net.line.iloc[:-1]
    assert point_of(net) == pytest.approx(expected)
    net.switch["closed"] = False
    with pytest.raises(InvalidNetwork, match=r"net\.switch, row 0: element is 5\. That is not in net\.line"):
        point_of(net)


def test_reversed_q_limits_matter_only_if_enforced():
    net = everything()
    net.gen.loc[0, ["min_q_mvar", "max_q_mvar"]] = 5.0, -5.0
    assert point_of(net) == pytest.approx(sound_point())
    with pytest.raises(InvalidNetwork, match=r"net\.gen, row 0: .* Swap them"):
        point_of(net, enforce_q_lims=True)


@pytest.mark.parametrize(("weight", "message"), [(np.nan, "net.ext_grid, row 0: slack_weight"), (0.0, "sum to zero")])
def test_bad_slack_weights(weight, message):
    net = ring()
    net.ext_grid["slack_weight"] = weight
    with pytest.raises(InvalidNetwork, match=message):
        point_of(net, distributed_slack=True)


def test_too_many_buses():
    net = ring()
    net.bus = pd.DataFrame({"vn_kv": np.full(500_001, 20.0), "in_service": True})
    with pytest.raises(InvalidArgument, match="500,001 buses, and at most 500,000"):
        point_of(net)


def test_too_many_outages():
    net = ring()
    net.line = net.line.iloc[np.arange(100_001) % 5].reset_index(drop=True)
    with pytest.raises(InvalidArgument, match="more than the 100,000 outages"):
        paper.trace(net, "p_mw", 2, 5, nminus1_cases="all")


def test_no_region_names_the_violation_and_the_remedies():
    net = ring()
    pp.create_load(net, pp.create_bus(net, 20, index=6), 3.0, 1.0)
    pp.create_impedance(net, 0, 6, 0.03, 0.03, 1.0)
    with pytest.raises(pp_vfb.NoFeasibleRegion, match=r"bus 6 is at 0\.8.* min_vm_pu = 0\.9.*'relax'"):
        paper.trace(net, "p_mw", 2, 5)


def test_a_curve_that_cannot_be_completed_is_an_error_that_holds_its_start(monkeypatch):
    whole = paper.trace(pp_vfb.networks.ieee(9), "p_mw", 5, 9)
    monkeypatch.setattr("pandapower_vfb._continuation.chains.MOST_VERTICES", 5)
    with pytest.raises(pp_vfb.TraceFailed, match="not closed after 5 vertices") as error:
        paper.trace(pp_vfb.networks.ieee(9), "p_mw", 5, 9)
    partial = error.value.partial
    assert len(partial) == 7 and error.value.place == pytest.approx(partial.iloc[-1].tolist())
    assert whole.margin(partial.x, partial.y) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("error", "is_value_error"),
    [
        (InvalidArgument("text"), True),
        (InvalidNetwork("text"), True),
        (pp_vfb.InvalidFile("text"), True),
        (pp_vfb.NoFeasibleRegion("text", pd.DataFrame({"fate": ["binding"]})), False),
        (pp_vfb.TraceFailed("text", "reason", (1.0, 2.0), pd.DataFrame({"x": [1.0], "y": [2.0]})), False),
    ],
)
def test_errors_are_pandapowers_and_survive_pickling(error, is_value_error):
    restored = pickle.loads(pickle.dumps(error))
    assert isinstance(restored, pp_vfb.VfbError) and isinstance(restored, ppException)
    assert isinstance(restored, ValueError) == is_value_error
    assert (type(restored), str(restored), repr(vars(restored))) == (type(error), "text", repr(vars(error)))
