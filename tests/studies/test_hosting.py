"""The capacity of every bus, against runpp and closed forms."""

import copy
import json

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import regulated_nets
import stock_nets as pn
import three_phase_nets
from judges.capacity import Judge
from judges.verdicts import Wrong
from runpp_checks import assert_same_net
from small_nets import ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, hosting_capacity
from pandapower_vfb._errors import TraceFailed
from pandapower_vfb._security import rays, starts
from pandapower_vfb._solve.batch import Solutions
from pandapower_vfb._solve.enclosure import Enclosure
from pandapower_vfb._studies import sites

LIMITS = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100}
RELAX = {"existing_violations": "relax", "relax_by_pu": 0.004, "relax_by_percent": 3.0}


def steps_of(net, count, seed=0):
    shares = np.random.default_rng(seed).uniform(0.2, 1.0, (count, len(net.load)))
    return {("load", "scaling"): pd.DataFrame(shares, columns=net.load.index)}


def resistive_two_bus(r_pu):
    net = two_bus(0.0)
    net.line["r_ohm_per_km"] = r_pu * net.line["x_ohm_per_km"]
    return net


@pytest.fixture(scope="module")
def cigre():
    return pn.create_cigre_network_lv()


@pytest.fixture(scope="module")
def capacity(cigre):
    return hosting_capacity(cigre, profiles=steps_of(cigre, 3))


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (ring, {"sign": "load", "power_factor": 0.9}),
        (ring, {"power_factor": -0.95, "max_vm_change_pu": 0.01}),
        (ring, {"nminus1_cases": {"line": {"index": [0, 4]}}}),
        (pn.create_cigre_network_mv, {"min_vm_pu": 0.95, "sign": "load", **RELAX}),
        (pn.case14, {"enforce_q_lims": True, "sign": "load"}),
    ],
)
def test_runpp_holds_just_below_each_capacity_and_breaks_the_named_limit_just_above(make, arguments):
    net, arguments = make(), LIMITS | arguments
    before = copy.deepcopy(net)
    table = hosting_capacity(net, **arguments).table
    assert_same_net(net, before)
    assert table.index.equals(net.bus.index) and (table["p_mw"] > 0).sum() == len(net.bus) - 1
    assert Judge(net, [0.997], **arguments).hosting(table.iloc[:: 1 + len(table) // 7]).runpp_verdicts >= 8


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_the_judge_rejects_a_capacity_that_is_one_percent_off(factor):
    table = hosting_capacity(ring(), [3]).table
    with pytest.raises(Wrong):
        Judge(ring(), [0.997], **LIMITS).hosting(table.assign(p_mw=factor * table["p_mw"]))


@pytest.mark.parametrize(("min_vm_pu", "limit"), [(0.9, "min_vm_pu"), (0.72, "min_vm_pu"), (0.69, "collapse")])
def test_a_limit_counts_only_above_the_nose(min_vm_pu, limit):
    # P = V sqrt(1 - V²) on a reactance of 1 p.u., up to the nose at V² = 1/2.
    row = hosting_capacity(two_bus(), sign="load", min_vm_pu=min_vm_pu, max_loading_percent=None).table.loc[1]
    vm = max(min_vm_pu, 0.5**0.5)
    assert (row["p_mw"], row["limit"]) == (pytest.approx(100 * vm * (1 - vm**2) ** 0.5 - 10, rel=1e-6), limit)


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-5, -1e-5])
def test_a_voltage_that_rises_and_falls_again_stops_the_plant_only_if_it_reaches_its_limit(gap):
    # (V² - rP)² + P² = V², whose peak is V² = 1 + r².
    r, net = 0.2, resistive_two_bus(0.2)
    highest = (1 + r * r) ** 0.5 - gap
    row = hosting_capacity(net, min_vm_pu=0.99, max_vm_pu=highest, max_loading_percent=None).table.loc[1]
    vm, pick, limit = (highest, min, "max_vm_pu") if gap > 0 else (0.99, max, "min_vm_pu")
    expected = pick(np.roots([1 + r * r, -2 * r * vm**2, vm**4 - vm**2]))
    assert (row["p_mw"], row["limit"]) == (pytest.approx(100 * expected, rel=1e-5), limit)


def test_each_awkward_bus_says_why_and_keeps_the_table(monkeypatch):
    net = ring()
    lonely, twin = pp.create_bus(net, 20.0), pp.create_bus(net, 20.0)
    pp.create_switch(net, 3, twin, "b")
    stepper = starts.first_limit_in

    def failing(study, *arguments):
        if study.coordinates[0].plant.bus == 2:
            raise TraceFailed("lost", "lost", (1.5, 0.0))
        return stepper(study, *arguments)

    follow = Solutions.follow
    monkeypatch.setattr(Solutions, "follow", lambda *arguments, finds_folds: follow(*arguments))
    monkeypatch.setattr(starts, "first_limit_in", failing)
    result = hosting_capacity(net, kind="solvability")
    table = result.table
    assert table["limit"][[0, lonely, 2, 3]].tolist() == ["slack", "unsupplied", "unexplored", "collapse"]
    assert table["p_mw"][[0, lonely]].isna().all() and table["note"][[0, lonely, 2]].notna().all()
    assert table["p_mw"][2] == 1.5 and table["p_mw"][twin] == table["p_mw"][3]
    assert any("stopped early at 1 bus" in caveat for caveat in result.caveats)
    assert hosting_capacity(net, [0, lonely]).table["p_mw"].isna().all()


def test_a_broken_limit_leaves_nothing_and_is_named():
    net = pn.create_cigre_network_mv()
    pp.runpp(net, numba=False)
    result = hosting_capacity(net, existing_violations="enforce")
    rows = result.table.dropna(subset="p_mw")
    assert (rows["p_mw"] == 0).all() and net.res_trafo.loading_percent[0] > 100
    assert rows[["element", "element_index"]].drop_duplicates().to_numpy().tolist() == [["trafo", 0]]
    assert "relax" in result.caveats[0] and result.plot() and result.plotly()


def test_an_outage_without_a_solution_leaves_nothing_and_a_net_without_one_is_refused():
    net = two_bus(80.0)
    with pytest.raises(pp_vfb.NoFeasibleRegion, match="no solution"):
        hosting_capacity(net)
    net.line.loc[1] = net.line.loc[0]
    options = {"kind": "solvability", "nminus1_cases": {"line": {"index": [1]}}}
    with pytest.raises(pp_vfb.NoFeasibleRegion, match=r"line 1 out\. Leave that outage out") as refusal:
        hosting_capacity(net, **options)
    assert refusal.value.outages["element_index"].tolist() == [1]
    row = hosting_capacity(net, existing_violations="enforce", **options).table.loc[1]
    assert row[["p_mw", "limit", "outage_index"]].tolist() == [0, "collapse", 1]


def test_bounds_end_the_search():
    free, bounded = (hosting_capacity(ring(), bounds=bounds).table.iloc[1:] for bounds in (None, (0, 15)))
    assert bounded["p_mw"].to_numpy() == pytest.approx(free["p_mw"].clip(upper=15).to_numpy())
    assert ((bounded["limit"] == "bounds") == (free["p_mw"] > 15)).all() and bounded["limit"].nunique() > 1


@pytest.mark.parametrize(
    "arguments",
    [
        {"profile": pd.Series(np.sin(np.arange(600) / 7).clip(0))},
        {"sign": "load", "power_factor": 0.9, "max_vm_change_pu": 0.03},
        {"power_factor": -0.9, "min_vm_pu": 0.96, **RELAX},
    ],
)
def test_the_bound_over_steps_never_exceeds_a_pair_s_own_limit(cigre, arguments, monkeypatch):
    buses, arguments = [3, 12, 22, 35, 43], LIMITS | arguments | {"profiles": steps_of(cigre, 600)}
    table = hosting_capacity(cigre, buses, **arguments).table
    plant = {name: arguments.pop(name) for name in ("sign", "power_factor", "profile") if name in arguments}
    series = [pp_vfb.boundary_series(cigre, Axis.plant(bus, **plant), **arguments).table["value"] for bus in buses]
    assert table["p_mw"].to_numpy() == pytest.approx([own.min() for own in series], rel=1e-5)
    judge = Judge(cigre, [0.997], **plant, **arguments)
    assert judge.hosting(table.iloc[1::2], steps=[0]).runpp_verdicts >= 4
    # With sizes that half the steps cannot take, each proven size must stay below the true one.
    limits, ratios = np.array(series), []
    sizes = np.array([own[np.isfinite(own)].median() for own in series])

    def compare(own, reach, offer, enclosure):
        safe = Enclosure.safe_sizes(enclosure, own.solutions, own.limits, own.margins[:, 1:], own.shares, sizes)
        ratios.append(safe / np.minimum(limits[:, own.positions], sizes[:, None]))

    monkeypatch.setattr(rays, "_search_block", compare)
    hosting_capacity(cigre, buses, **plant, **arguments)
    assert np.hstack(ratios).max() <= 1 + 1e-6 and np.quantile(np.hstack(ratios), 0.9) > 0.5


def test_steps_combine_with_outages_on_a_grid_with_generators():
    net = pn.case9()
    arguments = LIMITS | {"profiles": steps_of(net, 2), "nminus1_cases": {"line": {"index": [2, 4]}}}
    result = hosting_capacity(net, **arguments)
    assert Judge(net, [0.997], **arguments).hosting(result.table.loc[[4, 6]]).runpp_verdicts == 14
    assert result.outages["fate"].tolist() == [
        "binding" if (result.table["outage_index"] == row).any() else "not binding" for row in (2, 4)
    ]


def test_workers_change_nothing(cigre, monkeypatch):
    monkeypatch.setattr(sites, "SITES_PER_TASK", 16)
    arguments = {"profiles": steps_of(cigre, 10), "min_vm_pu": 0.96, **RELAX}
    alone = hosting_capacity(cigre, **arguments)
    with joblib.parallel_config("threading"):
        together = hosting_capacity(cigre, n_jobs=2, **arguments)
    pd.testing.assert_frame_equal(alone.table, together.table, check_exact=True)
    assert len(together.relaxed) and not together.relaxed.duplicated().any()


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("mixture", {"controllers": "acting"}),
        ("tap", {"controllers": "acting", "max_vm_change_pu": 0.02}),
        ("tap", {"controllers": "off", "q_model": regulated_nets.Q_OF_V, "max_vm_pu": 1.05}),
    ],
)
def test_the_control_loop_finds_each_limit_where_controllers_act(kind, arguments):
    net = regulated_nets.regulated(kind)
    result = hosting_capacity(net, [regulated_nets.MIDDLE, regulated_nets.SIDE_END], **arguments)
    checks = result.verify(net)
    assert len(checks) == 2 and checks["vm_gap_pu"].max() < 1e-5 and checks["p_mw"].min() > 0
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=1e-4)


@pytest.mark.parametrize(("connection", "phase"), [("wye", "b"), ("delta", "a"), ("wye", None)])
def test_runpp_3ph_confirms_the_capacity_on_three_phases(connection, phase):
    net, limits = three_phase_nets.feeder(connection=connection), LIMITS | {"max_unbalance_percent": 2.0}
    result = hosting_capacity(net, [0, 3, 5], phase=phase, mode="pf_3ph", **limits)
    assert result.table["limit"][0] == "slack" and "phase" in result.table
    for bus, p_mw in result.table["p_mw"].iloc[1:].items():
        verdicts = [three_phase_nets.is_allowed(result.net_at(net, bus, k * p_mw), **limits) for k in (0.997, 1.003)]
        assert verdicts == [True, False]


def test_a_result_comes_back_from_its_file_and_writes_its_table(cigre, capacity, tmp_path):
    capacity.to_json(tmp_path / "capacity.json")
    stored = pp_vfb.from_json(tmp_path / "capacity.json")
    pd.testing.assert_frame_equal(stored.table, capacity.table)
    checks = stored.verify(cigre, count=3)
    assert str(stored) == str(capacity) and checks["vm_gap_pu"].max() < 1e-7
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=1e-6)
    stored.to_csv(tmp_path / "capacity.csv")
    stored.to_excel(tmp_path / "capacity.xlsx")
    for table in (pd.read_csv(tmp_path / "capacity.csv"), pd.read_excel(tmp_path / "capacity.xlsx")):
        assert table["bus_name"].tolist() == cigre.bus["name"].tolist()
        assert table["p_mw"].to_numpy() == pytest.approx(capacity.table["p_mw"].to_numpy(), nan_ok=True)
    content = json.loads((tmp_path / "capacity.json").read_text())
    content["table"]["data"][0]["values"][5] = -1.0
    (tmp_path / "capacity.json").write_text(json.dumps(content))
    with pytest.raises(pp_vfb.InvalidFile, match="table"):
        pp_vfb.from_json(tmp_path / "capacity.json")


def test_the_map_colours_each_bus_at_its_place_and_names_its_limit_on_hover(cigre, capacity):
    ax, table = capacity.plot(), capacity.table.dropna(subset="p_mw")
    (dots,) = ax.collections
    places = [json.loads(cigre.bus.geo[bus])["coordinates"] for bus in table.index]
    drawn = np.column_stack([dots.get_offsets(), dots.get_array()])
    assert sorted(drawn.tolist()) == sorted(np.column_stack([places, 1e3 * table["p_mw"]]).tolist())
    assert "[kW]" in dots.colorbar.ax.get_ylabel()
    plt.close("all")
    (buses,) = capacity.plotly().select_traces({"name": "buses"})
    (text,), row = [text for text in buses.text if "(bus 12):" in text], table.loc[12]
    assert f"({row['element']} {row['element_index']}, " in text and str(row["time_step"]) in text


@pytest.mark.parametrize("geo", [None, "not json", '{"coordinates": [0, 0]}'])
def test_a_net_without_usable_geodata_gets_a_layout_that_keeps_its_buses_apart(geo):
    net = ring()
    net.bus["geo"] = geo
    ax = hosting_capacity(net).plot()
    places = np.asarray(ax.collections[0].get_offsets())
    gaps = np.linalg.norm(places[:, None] - places, axis=2)[np.triu_indices(len(places), 1)]
    assert ax.get_xlabel() == "Generated layout" and gaps.min() > 0.1 * gaps.max()
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"buses": [99]}, "99 is not in net.bus.index"),
        ({"buses": []}, "empty"),
        ({"buses": [True, False]}, "masks"),
        ({"sign": "solar"}, "sign"),
        ({"phase": "a", "mode": "pf"}, "pf_3ph"),
        ({"profile": pd.Series([1.0])}, "needs the option profiles"),
        ({"bounds": (1, 2)}, "include 0"),
        ({"sheets": "all"}, "does not apply"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InvalidArgument, match=message):
        hosting_capacity(ring(), **arguments)
