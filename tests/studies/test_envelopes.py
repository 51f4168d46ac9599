"""`envelopes` against closed forms, and against pandapower at every corner."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
import regulated_nets
import stock_nets as pn
import three_phase_nets
from docs.test_docs import run_examples
from pandapower.control import DiscreteTapControl
from scipy.optimize import minimize

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, envelopes
from pandapower_vfb._cli.command import main
from pandapower_vfb._optimize.envelopes import fairness

SIDES = ["export_mw", "import_mw"]
EMPTY = pp.create_empty_network()


def resistors(*lines, max_i_ka=10.0):
    """Lines of (from, to, ohms) at 1 kV, so that one ohm is one p.u. and the power flow is that of direct current."""
    net, (starts, ends, ohms) = copy.deepcopy(EMPTY), zip(*lines, strict=True)
    pp.create_buses(net, max(ends) + 1, 1.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, starts, ends, 1.0, ohms, 1e-9, 0.0, max_i_ka)
    return net


def corners_of(table):
    return np.array(list(product(*table[SIDES].to_numpy() * [1, -1])))


def least_margins(net, buses, places, band=(0.9, 1.1), loading=100, **options):
    net, margins = copy.deepcopy(net), []
    rows = pp.create_sgens(net, buses, 0.0)
    for place in places:
        net.sgen.loc[rows, "p_mw"] = place
        pp.runpp(net, numba=False, **options)
        vm_pu, highest = net.res_bus["vm_pu"], pd.concat([net.res_line, net.res_trafo])["loading_percent"].max()
        margins.append(min(vm_pu.min() - band[0], band[1] - vm_pu.max(), 1 - highest / loading))
    return np.array(margins)


def test_separate_feeders_have_their_closed_forms():
    """Behind a resistance R, the voltage V takes the power V (V - 1) / R."""
    table = envelopes(resistors((0, 1, 1.0), (0, 2, 4.0)), [2, 1, 1]).table
    assert table.index.tolist() == [2, 1, 1]
    assert table["export_mw"].tolist() == pytest.approx([0.11 / 4, 0.11 / 2, 0.11 / 2], rel=1.5e-3)
    assert table["import_mw"].tolist() == pytest.approx([0.09 / 4, 0.09 / 2, 0.09 / 2], rel=1.5e-3)
    assert table[["export_limit", "import_limit"]].drop_duplicates().to_numpy().tolist() == [["max_vm_pu", "min_vm_pu"]]
    assert table["export_element_index"].tolist() == [2, 1, 1]


def test_each_rule_reaches_its_own_optimum():
    """On a chain of two resistors, the end's voltage of 1.1 ties the two exports together."""
    net = resistors((0, 1, 1.0), (1, 2, 3.0))

    def near(far):
        middle = 1.1 - 3 * far / 1.1
        return middle * (middle - 1 - far / 1.1)

    found = {rule: envelopes(net, [1, 2], fairness=rule).table["export_mw"].to_numpy() for rule in fairness.RULES}
    far = np.linspace(1e-6, 0.0274, 100_000)
    assert found["equal"] == pytest.approx([far[np.abs(near(far) - far).argmin()]] * 2, rel=2e-3)
    assert found["proportional"].prod() == pytest.approx((near(far) * far).max(), rel=2e-3)
    assert found["total"] == pytest.approx([0.11, 0.0], abs=2e-4)


def test_the_rules_on_linear_bounds():
    rng = np.random.default_rng(0)
    harms, caps = rng.random((90, 8)) * (rng.random((90, 8)) < 0.4), np.array([0.05, *[5.0] * 7])
    sizes = fairness.equal(harms, caps, 0.0, caps)
    for own in range(1, 8):  # max-min: each has a full bound among whose users it is the largest
        is_full = (harms @ sizes > 1 - 1e-9) & (harms[:, own] > 0)
        assert any(sizes[own] >= sizes[row >= fairness.WEAK * row.max()].max() - 1e-12 for row in harms[is_full])
    room = {"type": "ineq", "fun": lambda x: 1 - harms @ x}
    for rule, gain in (("proportional", lambda x: np.log(x).sum()), ("total", np.sum)):
        bounds = [(1e-9, cap) for cap in caps]
        best = minimize(lambda x, gain=gain: -gain(x), sizes / 2, bounds=bounds, constraints=room, tol=1e-10)
        assert gain(fairness.RULES[rule](harms, caps, 1e-6, caps)) == pytest.approx(-best.fun, rel=1e-6)


def test_what_a_cap_leaves_goes_to_the_others():
    net, caps = resistors((0, 1, 1.0), (1, 2, 1e-3)), pd.Series({2: 0.01})
    for rule in ("equal", "proportional"):
        table = envelopes(net, [1, 2], fairness=rule, max_export_mw=caps, max_import_mw=[0.0, np.nan]).table
        assert table[SIDES].to_numpy().ravel() == pytest.approx([0.1, 0.0, 0.01, 0.09], rel=3e-3)
        assert table["export_limit"].tolist() == ["max_vm_pu", "max_export_mw"]
    capped = envelopes(net, [1, 2], max_export_mw=0.001, max_import_mw=0.002)
    assert capped.table[SIDES].to_numpy().tolist() == [[0.001, 0.002]] * 2
    assert capped.verify(net)["vm_gap_pu"].max() < 1e-8


def test_collapse_bounds_where_no_limit_does():
    table = envelopes(resistors((0, 1, 1.0)), [1, 1], min_vm_pu=0.1).table
    assert table["import_limit"].tolist() == ["collapse"] * 2
    assert 0.99 / 4 < table["import_mw"].sum() < 1 / 4


def test_a_voltage_that_rises_and_falls_again_is_kept_in_between():
    net = resistors((0, 1, 0.3))
    net.line["x_ohm_per_km"] = 1.0
    export_mw = envelopes(net, [1], max_vm_pu=1.04).table.at[1, "export_mw"]
    margins = least_margins(net, [1], np.array([[0.5], [1.0], [1.02], [3.0]]) * export_mw, (0.9, 1.04))
    assert np.sign(margins).tolist() == [1, 1, -1, 1]


def test_every_corner_holds_on_three_phases():
    net, limits = three_phase_nets.feeder(), {"max_loading_percent": 100, "max_unbalance_percent": 2}
    found = envelopes(net, [Axis.plant(4, phase="a"), Axis.plant(4, phase="b"), 5], mode="pf_3ph", **limits)

    def holds(place):
        moved = copy.deepcopy(net)
        pp.create_asymmetric_sgen(moved, 4, *place[:2])
        pp.create_sgen(moved, 5, place[2], type="wye")
        return three_phase_nets.is_allowed(moved, **limits)

    corners = corners_of(found.table)
    assert all(map(holds, corners))
    assert holds(1.01 * corners[0]) and holds(1.01 * corners[-1])  # the worst is not that all do the same
    assert not holds(1.01 * np.array(found.corners.at[0, "p_mw"]))
    checks = found.verify(net, count=2)
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=2e-3)


@pytest.mark.parametrize("rule", ["equal", "total"])
def test_a_meshed_grid_holds_and_nobody_could_have_more(rule):
    net, buses = pn.case9(), [4, 6, 8]
    table = envelopes(net, buses, fairness=rule).table
    corners = corners_of(table)
    margins = least_margins(net, buses, corners)
    assert 0 < margins.min() < 1e-3
    tight, box = corners[margins < 2e-3], table[SIDES].to_numpy() * [1, -1]
    for customer, side in product(range(3), range(2)):
        raised = tight.copy()
        raised[:, customer] = box[customer, side] + (1 - 2 * side) * 0.05 * np.abs(box).max()
        assert least_margins(net, buses, raised).min() < 0


def test_the_search_finds_the_corners_that_enumeration_does(monkeypatch):
    """In a high-voltage grid, P moves voltages mostly by its square, so slopes tell little."""
    net, buses, options = pn.case14(), [3, 6, 8, 11, 13], {"min_vm_pu": 0.92, "max_vm_pu": 1.1}
    every = envelopes(net, buses, fairness="proportional", **options).table[SIDES].to_numpy()
    monkeypatch.setattr("pandapower_vfb._optimize.envelopes.corners.MOST_ENUMERATED", 0)
    searched = envelopes(net, buses, fairness="proportional", **options).table[SIDES].to_numpy()
    assert searched == pytest.approx(every, rel=0.01)


def test_each_step_has_its_own_envelopes(tmp_path):
    net, times = resistors((0, 1, 1.0), (1, 2, 1.0)), pd.date_range("2025-06-01", periods=5, freq="h", tz="UTC")
    pp.create_load(net, 1, 0.0)
    demand = pd.DataFrame({0: [0.0, 0.04, 0.1, 0.3, -0.05]}, times)
    found = envelopes(net, [1], profiles={("load", "p_mw"): demand})
    table = found.table.xs(1, level="bus")
    assert table["export_mw"].tolist() == pytest.approx([0.11, 0.15, 0, 0, 0.06], rel=2e-3)
    assert table["import_mw"].tolist() == pytest.approx([0.09, 0.05, 0, 0, 0.14], rel=2e-3)
    assert table["export_limit"].tolist()[1:4] == ["max_vm_pu", "min_vm_pu", "collapse"]
    assert found.broken_steps["time_step"].tolist() == times[2:4].tolist()
    assert any("envelopes are zero" in caveat for caveat in found.caveats)
    found.to_json(tmp_path / "day.json")
    read = pp_vfb.from_json(tmp_path / "day.json")
    pd.testing.assert_frame_equal(read.table, found.table)
    assert read.verify(net)["vm_gap_pu"].max() < 1e-7 and read.plot() and read.plotly().data
    read.to_excel(tmp_path / "day.xlsx")


def test_a_broken_base_case_gives_zeros_unless_relaxed():
    net = resistors((0, 1, 1.0))
    pp.create_load(net, 1, 0.1)
    found = envelopes(net, [1], existing_violations="enforce")
    assert found.table.loc[1, [*SIDES, "export_limit"]].tolist() == [0, 0, "min_vm_pu"]
    assert "no safe envelope" in str(found)
    relaxed = envelopes(net, [1], existing_violations="relax", relax_by_pu=0.01)
    floor = 0.5 + (0.25 - 0.1) ** 0.5 - 0.01
    assert relaxed.table.loc[1, SIDES].tolist() == pytest.approx([0.21, floor * (1 - floor) - 0.1], rel=2e-3)
    assert len(relaxed.relaxed) == 1


def test_outages_and_the_change_of_voltage():
    net = resistors((0, 1, 1.0), (0, 1, 2.0))
    found = envelopes(net, [1], nminus1_cases="all", max_vm_change_pu=0.05)
    assert found.table.loc[1, SIDES].tolist() == pytest.approx([1.05 * 0.05 / 2, 0.95 * 0.05 / 2], rel=2e-3)
    assert found.table.loc[1, ["export_limit", "export_outage_index"]].tolist() == ["max_vm_change_pu", 0]
    assert found.outages["fate"].tolist() == ["binding", "not binding"]
    assert found.verify(net)["value"].tolist() == pytest.approx([0.05] * 2, rel=2e-3)


def test_a_tap_changer_may_rest_anywhere_in_its_band():
    net, buses, band = regulated_nets.feeders(), [regulated_nets.END, regulated_nets.SIDE_END], (0.95, 1.05)
    DiscreteTapControl(net, 0, 0.995, 1.015)
    found = envelopes(net, buses, controllers="acting", min_vm_pu=band[0], max_vm_pu=band[1])
    for start, corner in product((-4, 4), corners_of(found.table)):
        net.trafo["tap_pos"] = start
        assert least_margins(net, buses, [corner], band, run_control=True) > 0
    checks = found.verify(net)
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=2e-3)


def test_a_q_model_acts_while_its_plant_exports():
    net, bus, limits = regulated_nets.feeders(), regulated_nets.END, {"max_vm_pu": 1.04, "max_loading_percent": 100}
    plant = Axis.plant(bus, q_model=regulated_nets.Q_OF_V)
    found = envelopes(net, [plant], **limits)
    alone = [paper.boundary_point(net, axis, **limits).value for axis in (plant, Axis.plant(bus, sign="load"))]
    assert found.table.loc[bus, SIDES].tolist() == pytest.approx(alone, rel=3e-3)
    assert found.verify(net)["vm_gap_pu"].max() < 1e-6


@pytest.mark.parametrize(
    ("customers", "options", "message"),
    [
        (1, {}, "must be a list"),
        ([], {}, "is empty"),
        ([1.5], {}, "has 1.5"),
        ([Axis.bus(1)], {}, "has Axis.bus"),
        ([0], {}, "Bus 0 is a slack"),
        ([7], {}, "Bus 7 is not in"),
        ([1] * 1001, {}, "more than the 1,000"),
        ([Axis.plant(1, phase="a")], {"mode": "pf"}, "needs mode='pf_3ph'"),
        ([Axis.plant(1, profile=pd.Series([1.0]))], {}, "takes no profile"),
        ([1], {"fairness": "fair"}, "'equal' or 'proportional' or 'total'"),
        ([1], {"max_export_mw": -1}, "not negative"),
        ([1], {"max_export_mw": "5"}, "must be in MW"),
        ([1], {"max_import_mw": [1, 2]}, "2 values for 1 customers"),
        ([1], {"max_import_mw": {3: 1.0}}, "bus 3, where there is no customer"),
        ([1], {"kind": "solvability"}, "kind does not apply"),
    ],
)
def test_bad_arguments_are_named(customers, options, message):
    with pytest.raises(InvalidArgument, match=message):
        envelopes(resistors((0, 1, 1.0)), customers, **options)


def test_the_command_writes_every_file(tmp_path, capsys):
    net, path = three_phase_nets.feeder(), tmp_path / "net.json"
    net.bus["name"] = [f"=node {bus}" for bus in net.bus.index]
    pp.to_json(net, path)
    before = pp.to_json(net)
    flags = [f"--{kind}={tmp_path}/out.{kind.replace('plot', 'png')}" for kind in ("csv", "json", "plot", "html")]
    words = ["envelopes", str(path), "asymmetric_sgen", "plant_a:4", "3", "--mode=pf_3ph", "--max-import-mw=0.004"]
    assert main([*words, *flags]) == 0
    found = envelopes(net, [Axis.plant(5, phase="c"), Axis.plant(4, phase="a"), 3], mode="pf_3ph", max_import_mw=0.004)
    assert capsys.readouterr().out.strip() == str(found) == str(pp_vfb.from_json(tmp_path / "out.json"))
    written = pd.read_csv(tmp_path / "out.csv")
    assert written["export_mw"].tolist() == pytest.approx(found.table["export_mw"].tolist())
    assert written["bus_name"].tolist() == ["'=node 5", "'=node 4", "'=node 3"]
    assert pp.to_json(net) == before
    assert main(["envelopes", str(path), "gen"]) == 2


def test_the_examples_of_the_page_run():
    assert len(run_examples("docs/envelopes.md")["day"].table) == 55 * 4
