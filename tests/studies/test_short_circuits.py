"""The short-circuit limits against pandapower's calc_sc."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import stock_nets as pn
from pandapower.shortcircuit import calc_sc
from runpp_checks import assert_same_net

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, InvalidNetwork, NoFeasibleRegion, hosting_capacity

pytestmark = pytest.mark.filterwarnings("ignore:Calculation does not support")
DAY = {("load", "scaling"): pd.DataFrame({row: [0.3, 0.6, 0.45] for row in range(18)})}


def feeders(power_station=False):
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.load["scaling"], net.sgen["k"], net.line["endtemp_degree"] = 0.5, 1.3, 80.0
    if power_station:
        bus = pp.create_bus(net, 10.0)
        trafo = pp.create_transformer_from_parameters(net, 13, bus, 2, 20, 10, 0.5, 6, 0, 0, power_station_unit=True)
        data = {"vn_kv": 10.5, "sn_mva": 2.0, "xdss_pu": 0.2, "rdss_ohm": 0.1, "cos_phi": 0.9}
        pp.create_gen(net, bus, 0.5, power_station_trafo=trafo, **data)
    return net


def faults(net, case="max"):
    calc_sc(net := copy.deepcopy(net), case=case)
    return net.res_bus_sc


def assert_verified(result, net):
    checks = result.verify(net, 4)
    checks = checks[checks["limit"].isin(["max_ikss_ka", "min_short_circuit_ratio"])]
    assert len(checks)
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=1e-7)


@pytest.mark.parametrize("power_station", [False, True])
def test_the_ratio_bounds_the_rated_mva(power_station):
    net = feeders(power_station)
    found = hosting_capacity(net, net.bus.index[2:], power_factor=0.9, min_short_circuit_ratio=100, sign="load")
    assert found.table["p_mw"].to_numpy() == pytest.approx(0.9 * faults(net, "min")["skss_mw"][2:].to_numpy() / 100)
    assert_verified(found, net)


@pytest.mark.parametrize("power_station", [False, True])
def test_at_a_capacity_one_fault_current_is_at_its_limit(power_station):
    net = feeders(power_station)
    most, queue = faults(net)["ikss_ka"] + 0.06, [(Axis.plant(9, k=1.5), 0.4), (Axis.plant(4, sign="load"), 0.2)]
    found = hosting_capacity(net, [3, 11, net.bus.index[-1]], k=1.1, power_factor=-0.95, max_ikss_ka=most, queue=queue)
    for bus, row in found.table.iterrows():
        built = found.net_at(net, bus)
        assert built.sgen["k"].tolist()[-2:] == [1.5, 1.1]
        excess = faults(built)["ikss_ka"] - most
        assert (row["limit"], excess.max()) == ("max_ikss_ka", pytest.approx(0, abs=1e-9))
        assert excess[row["element_index"]] == pytest.approx(0, abs=1e-9)


def test_an_outage_weakens_the_grid():
    before = feeders()
    net, options = feeders(), {"min_short_circuit_ratio": 40, "nminus1_cases": {"line": {"index": [2]}}}
    found, point = hosting_capacity(net, [5], **options), pp_vfb.boundary_point(net, Axis.plant(5), **options)
    assert found.table.at[5, "outage_index"] == point.outage_index == 2
    assert found.table.at[5, "p_mw"] == pytest.approx(point.value)
    assert_verified(found, net)
    assert_verified(point, net)
    assert_same_net(net, before)


def test_the_limits_are_on_ratings_whatever_the_output():
    """The two plants never run at the same time, and their converters feed a fault together all the same."""
    net = feeders()
    sun, wind = Axis.plant(5, profile=pd.Series([0.5, 0, 0])), Axis.plant(10, profile=pd.Series([0, 0.7, -0.1]))
    limits = {"max_ikss_ka": faults(net)["ikss_ka"] + 0.1, "min_short_circuit_ratio": 25}
    limits["queue"] = [(Axis.plant(9), 0.3)]
    region = pp_vfb.trace_axes(net, sun, wind, profiles=DAY, **limits)
    assert {"max_ikss_ka", "min_short_circuit_ratio"} <= set(region.points["limit"])
    assert region.region.area == pytest.approx(
        pp_vfb.trace_axes(net, Axis.plant(5), Axis.plant(10), **limits).region.area
    )
    assert_verified(region, net)
    series = pp_vfb.boundary_series(net, sun, profiles=DAY, **limits)
    assert series.table["value"].to_numpy() == pytest.approx(np.full(3, region.region.bounds[2]))
    with pytest.raises(InvalidArgument, match="no curtailment mends"):
        series.curtailment(10.0)
    flexible = hosting_capacity(net, [5], profiles=DAY, max_curtailment_percent=50, **limits)
    assert flexible.table.at[5, "flexible_p_mw"] == pytest.approx(region.region.bounds[2])


@pytest.mark.parametrize("limit", ["max_ikss_ka", "min_short_circuit_ratio"])
def test_random_plants_meet_them(limit):
    net = feeders()
    value = faults(net)["ikss_ka"] + 0.08 if limit == "max_ikss_ka" else 60
    found = pp_vfb.stochastic_hosting(net, [4, 6, 9, 13], [0.2, 0.5], draws=4, **{limit: value})
    assert (found.table["limit"] == limit).all()
    assert_verified(found, net)
    if limit == "max_ikss_ka":
        assert (faults(found.net_at(net, 0))["ikss_ka"] - value).max() == pytest.approx(0, abs=1e-9)


def test_a_fault_level_that_is_already_too_high():
    net = feeders()
    most = pd.Series({6: 0.9 * faults(net).at[6, "ikss_ka"]})
    for ask in (hosting_capacity, lambda net, **options: pp_vfb.boundary_point(net, Axis.plant(5), **options)):
        with pytest.raises(NoFeasibleRegion, match="bus 6"):
            ask(net, max_ikss_ka=most)
    found = hosting_capacity(net, [5, 14], max_ikss_ka=most, existing_violations="relax")
    assert found.table.at[5, "p_mw"] < 0.01 < found.table.at[14, "p_mw"]
    assert found.relaxed[["element_index", "value"]].to_numpy(float).tolist() == [[6, pytest.approx(most[6] / 0.9)]]


@pytest.mark.parametrize(
    ("table", "row", "column", "option"),
    [
        ("ext_grid", 0, "s_sc_min_mva", "min_short_circuit_ratio"),
        ("line", 3, "endtemp_degree", "min_short_circuit_ratio"),
        ("gen", 0, "xdss_pu", "min_short_circuit_ratio"),
        ("ext_grid", 0, "rx_max", "max_ikss_ka"),
        ("sgen", 2, "k", "max_ikss_ka"),
        ("sgen", 2, "sn_mva", "max_ikss_ka"),
    ],
)
def test_missing_data_is_named(table, row, column, option):
    net = feeders(power_station=True)
    net[table].loc[row, column] = np.nan
    with pytest.raises(InvalidNetwork, match=f"net.{table}, row {row}: {column} is missing. {option} needs"):
        hosting_capacity(net, **{option: 30})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda net: hosting_capacity(net, max_ikss_ka=-1), "positive number of kA"),
        (lambda net: hosting_capacity(net, max_ikss_ka=pd.Series({99: 5.0})), "bus 99"),
        (lambda net: hosting_capacity(net, min_short_circuit_ratio="3"), "positive number"),
        (lambda net: hosting_capacity(net, max_ikss_ka=30, kind="solvability"), "checks none"),
        (lambda net: hosting_capacity(net, k=np.nan), "k must be"),
        (lambda net: pp_vfb.trace(net, "p_mw", 5, 9, max_ikss_ka=30), "needs an Axis.plant"),
        (lambda net: pp_vfb.envelopes(net, [5], max_ikss_ka=30), "needs an Axis.plant as an axis"),
    ],
)
def test_wrong_arguments_are_named(ask, message):
    with pytest.raises(InvalidArgument, match=message):
        ask(feeders())
