"""Random placements against runpp, and against the capacity of a single bus."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import stock_nets as pn
from pandapower.control.controller.DERController import QModelQVCurve, QVCurve
from regulated_nets import END, regulated

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, NoFeasibleRegion, hosting_capacity, stochastic_hosting

BUSES, SIZES = [3, 5, 6, 9, 11, 13, 14], [0.3, 0.5, 1.0]
DAY = {("load", "scaling"): pd.DataFrame({row: [0.3, 0.6, 0.45] for row in range(18)})}
LAW = QModelQVCurve(QVCurve([0.9, 1.0, 1.1], [0.3, 0.0, -0.3]))


def feeders():
    net = pn.create_cigre_network_mv()
    net.load["scaling"] = 0.5
    return net


def assert_verified(result, net, count=3):
    checks = result.verify(net, count)
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=1e-5)


def test_each_draw_keeps_all_limits_until_its_total():
    found = stochastic_hosting(feeders(), BUSES, [0.8, 1.5], draws=2, max_vm_pu=1.05)
    for draw, plants in found.plants.groupby("draw"):
        net, usage = feeders(), []
        for bus, p_mw in zip(plants["bus"], plants["p_mw"], strict=True):
            pp.create_sgen(net, bus, p_mw)
            pp.runpp(net, numba=False)
            usage.append(max(net.res_bus["vm_pu"].max() / 1.05, net.res_line["loading_percent"].max() / 100))
        assert max(usage[:-1]) < 1 == pytest.approx(usage[-1])
        assert set(plants["p_mw"][:-1]) <= {0.8, 1.5}
        assert plants["p_mw"].sum() == pytest.approx(found.table.at[draw, "p_mw"])


@pytest.mark.parametrize(
    ("make", "bus", "plant", "options"),
    [
        (feeders, 6, {}, {"max_vm_change_pu": 0.03}),
        (feeders, 6, {"sign": "load"}, {"kind": "solvability"}),
        (feeders, 6, {"q_model": LAW, "profile": pd.Series([0.2, 0.0, 0.9])}, {"profiles": DAY}),
        (feeders, 6, {}, {"nminus1_cases": {"line": {"index": [1, 3]}}, "existing_violations": "relax"}),
        (feeders, 6, {}, {"queue": [(Axis.plant(5), 0.8), (Axis.plant(13, sign="load"), 2.0)]}),
        (feeders, 6, {}, {"bounds": (0, 1.1)}),
        (lambda: regulated("tap"), END, {}, {"max_vm_change_pu": 0.02}),
        (pn.case14, 13, {"sign": "load"}, {"min_vm_pu": 0.1, "max_vm_pu": 1.2, "max_loading_percent": None}),
    ],
)
def test_at_one_bus_every_draw_is_its_capacity(make, bus, plant, options):
    net = make()
    expected = hosting_capacity(net, [bus], **plant, **options).table.iloc[0]
    found = stochastic_hosting(
        net, [Axis.plant(bus, **plant)], expected["p_mw"] / np.array([3.3, 7.1]), draws=2, **options
    )
    assert found.table["p_mw"].to_numpy() == pytest.approx(np.full(2, expected["p_mw"]), rel=1e-4)
    assert found.table["limit"].tolist() == [expected["limit"]] * 2


def test_net_at_has_the_case_that_binds():
    net, sun = feeders(), pd.Series([0.9, 0.0, 0.5])
    plants = [Axis.plant(5, profile=sun), Axis.plant(11, q_model=LAW), Axis.plant(6, power_factor=-0.9), 14]
    assert_verified(stochastic_hosting(net, plants, SIZES, draws=3, profiles=DAY, queue=[(Axis.plant(9), 0.5)]), net)


def test_plants_on_single_phases():
    net = pn.ieee_european_lv_asymmetric("off_peak_1")
    plants = [Axis.plant(bus, phase=phase) for bus in (34, 562, 899) for phase in "abc"]
    found = stochastic_hosting(net, plants, 0.01, draws=2)
    assert found.plants["phase"].nunique() > 1
    assert_verified(found, net, 1)


def test_a_draw_depends_on_the_seed_and_its_number_alone():
    net = feeders()
    few, many = (stochastic_hosting(net, BUSES, SIZES, draws=count, seed=7) for count in (5, 600))
    assert few.table.equals(many.table[:5])
    assert many.table.equals(stochastic_hosting(net, BUSES, SIZES, draws=600, seed=7, n_jobs=2).table)
    assert not np.isin(stochastic_hosting(net, BUSES, SIZES, draws=5, seed=8).table["p_mw"], few.table["p_mw"]).any()
    assert many.plants["bus"].value_counts(normalize=True).to_numpy() == pytest.approx(np.full(7, 1 / 7), abs=0.02)


def test_many_small_plants_are_followed_to_the_end():
    found = stochastic_hosting(feeders(), [6], 0.005, draws=1)
    assert found.table.at[0, "p_mw"] == pytest.approx(hosting_capacity(feeders(), [6]).table.at[6, "p_mw"])
    with pytest.raises(InvalidArgument, match="no limit within 16,000 plants"):
        stochastic_hosting(feeders(), [6], 1e-6, draws=1)


def test_the_intervals_hold_the_true_quantiles_as_often_as_they_say():
    found, random, shares = stochastic_hosting(feeders(), BUSES, SIZES, draws=100), np.random.default_rng(0), [0.1, 0.5]
    ranks = replace(found, _table=found.table.assign(p_mw=np.arange(1.0, 101))).quantiles([0.01, *shares, 0.99])
    assert ranks.loc[0.5].tolist() == [50.5, 40, 61]
    assert (ranks.at[0.01, "lower_mw"], ranks.at[0.99, "upper_mw"]) == (0, np.inf)
    samples = np.sort(random.random((4000, 100)), axis=1)
    for share, (lower, upper) in ranks.loc[shares, ["lower_mw", "upper_mw"]].astype(int).iterrows():
        assert 0.945 < np.mean((samples[:, lower - 1] <= share) & (share <= samples[:, upper - 1])) < 0.98


def test_plots_and_files(tmp_path):
    net = feeders()
    found = stochastic_hosting(net, BUSES, SIZES, draws=40, max_vm_pu=1.055)
    assert found.table["limit"].nunique() == 2
    assert sum(bar.get_height() for bar in found.plot().patches) == pytest.approx(100)
    plt.close("all")
    assert sum(sum(trace.y) for trace in found.plotly().data if trace.type == "bar") == pytest.approx(100)
    for kind in ("json", "csv", "html"):
        getattr(found, f"to_{kind}")(tmp_path / f"draws.{kind}")
    again = pp_vfb.from_json(tmp_path / "draws.json")
    assert (str(again), again.plants.equals(found.plants)) == (str(found), True)
    assert again.net_at(net, 3).sgen["p_mw"].sum() == pytest.approx(found.table.at[3, "p_mw"])
    assert pd.read_csv(tmp_path / "draws.csv")["p_mw"].to_numpy() == pytest.approx(found.table["p_mw"].to_numpy())
    assert "40 draws, seed 0" in (tmp_path / "draws.html").read_text()


def test_a_broken_grid_has_no_room():
    with pytest.raises(NoFeasibleRegion, match="already broken"):
        stochastic_hosting(feeders(), BUSES, SIZES, draws=2, max_loading_percent=10)
    found = stochastic_hosting(feeders(), BUSES, SIZES, draws=2, max_loading_percent=10, existing_violations="enforce")
    assert (found.table["p_mw"].tolist(), len(found.plants), len(found.net_at(feeders(), 0).sgen)) == ([0, 0], 0, 0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"buses": []}, "is empty"),
        ({"buses": [99]}, "Bus 99 is not in"),
        ({"buses": [0]}, "is a slack"),
        ({"buses": [Axis.bus(3)]}, "list of bus labels"),
        ({"sizes_mw": [0.5, 0]}, "positive rating"),
        ({"sizes_mw": []}, "positive rating"),
        ({"draws": 0}, "draws must be"),
        ({"seed": None}, "seed must be"),
        ({"draws": 100_000, "nminus1_cases": "all", "profiles": DAY}, "at most 5,000,000"),
    ],
)
def test_wrong_arguments_are_named(given, message):
    with pytest.raises(InvalidArgument, match=message):
        stochastic_hosting(feeders(), **{"buses": BUSES, "sizes_mw": SIZES} | given)
