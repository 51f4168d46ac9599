"""A queue against brute force: the same question, asked of the net with each subset of the queue really built."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import shapely
import stock_nets as pn
from pandapower.control.controller.DERController import QModelQVCurve, QVCurve
from regulated_nets import END, regulated

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, NoFeasibleRegion, hosting_capacity

CLOSE = 2e-4  # a tenth of the default tolerance is not searched
LIGHT = {("load", "scaling"): pd.DataFrame({row: [0.3, 0.6, 0.45] for row in range(18)})}
SUN = pd.Series([0.9, 0.0, 0.5])


def feeders(meshed=False):
    net = pn.create_cigre_network_mv()
    net.load["scaling"] = 0.5
    net.switch["closed"] |= meshed
    return net


def mixed(scale=1.0):
    """Rows of bus, MW, sign and power factor."""
    rows = [(5, 0.9, "generation", -0.9), (10, 0.7, "load", 0.95), (13, 1.2, "generation", None), (14, 0.8, "load", 1)]
    return [(Axis.plant(bus, sign=sign, power_factor=factor), scale * p_mw) for bus, p_mw, sign, factor in rows]


def corners(net, queue, shares=(0, 1)):
    for built in product(shares, repeat=len(queue)):
        other = copy.deepcopy(net)
        for (axis, p_mw), share in zip(queue, built, strict=True):
            plant, sign = axis.unbuilt, -1 if axis.unbuilt.sign == "load" else 1
            q_per_p = np.tan(np.arccos(plant.power_factor or 1))
            pp.create_sgen(other, plant.bus, sign * share * p_mw, sign * share * p_mw * q_per_p)
        yield other


def assert_verified(result, net, count=3):
    checks = result.verify(net, count)
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=1e-5)


@pytest.mark.parametrize(
    ("meshed", "options"),
    [
        (False, {}),
        (False, {"sign": "load", "power_factor": 0.95}),
        (True, {"max_vm_pu": 1.04}),
        (True, {"sign": "load", "max_vm_change_pu": 0.02}),
        (False, {"profiles": LIGHT, "profile": SUN}),
        (True, {"nminus1_cases": {"line": {"index": [1, 10]}}, "min_vm_pu": 0.85}),
        (False, {"kind": "solvability", "sign": "load"}),
        (False, {"existing_violations": "relax", "max_loading_percent": 52}),
    ],
)
def test_a_map_is_the_least_over_the_corners(meshed, options):
    net, buses, queue = feeders(meshed), [1, 3, 6, 11, 14], mixed()[: 3 + meshed]
    least = np.min([hosting_capacity(one, buses, **options).table["p_mw"] for one in corners(net, queue)], axis=0)
    found = hosting_capacity(net, buses, queue=queue, **options)
    assert found.table["p_mw"].to_numpy() == pytest.approx(least, rel=CLOSE)
    assert (found.table["p_mw"] < 0.999 * hosting_capacity(net, buses, **options).table["p_mw"]).any()
    if "kind" not in options:
        assert_verified(found, net, 2)


def test_promised_generation_does_not_make_room_for_demand():
    net, queue = feeders(), pd.DataFrame({"bus": [5, 10], "p_mw": [1.0, 2.0], "sign": "generation"})
    plain, found = (hosting_capacity(net, [6], sign="load", queue=own) for own in (None, queue))
    assert found.table.equals(plain.table)
    assert found.queue_shares.to_numpy().tolist() == [[0, 0]]
    assert len(found.net_at(net, 6).sgen) == 0
    assert found.net_at(net, 6, queue_shares=[1, 0.5]).sgen["p_mw"].tolist() == [1.0, 1.0]


def test_the_worst_size_may_lie_between_nothing_and_all():
    """A generator that absorbs reactive power first raises the voltage, and then lowers it."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 2, 20.0)[0])
    pp.create_line_from_parameters(net, 0, 1, 1.0, 8.0, 16.0, 0.0, 10.0)
    queue, options = [(Axis.plant(1, power_factor=-0.95), 6.0)], {"max_vm_pu": 1.02, "min_vm_pu": 0.8}
    sizes = [
        hosting_capacity(one, [1], **options).table.at[1, "p_mw"] for one in corners(net, queue, np.linspace(0, 1, 13))
    ]
    found = hosting_capacity(net, [1], queue=queue, **options)
    assert min(sizes) < 0.9 * min(sizes[0], sizes[-1])
    assert 0.995 * min(sizes) < found.table.at[1, "p_mw"] < (1 + CLOSE) * min(sizes)
    assert 0 < found.queue_shares.at[1, 0] < 1
    assert_verified(found, net)


@pytest.mark.parametrize("kind", ["tap", "Q(V)"])
def test_a_queue_goes_with_regulators(kind):
    net, queue = regulated(kind), [(Axis.plant(END - 1), 0.4), (Axis.plant(END, sign="load"), 0.3)]
    least = min(hosting_capacity(one, [END], max_vm_pu=1.06).table.at[END, "p_mw"] for one in corners(net, queue))
    found = hosting_capacity(net, [END], queue=queue, max_vm_pu=1.06)
    assert found.table.at[END, "p_mw"] == pytest.approx(least, rel=CLOSE)


def test_entries_follow_their_own_profiles_and_q_models():
    net, law = feeders(), QModelQVCurve(QVCurve([0.9, 1.0, 1.1], [0.3, 0.0, -0.3]))
    queue = [(Axis.plant(5, profile=SUN[::-1].reset_index(drop=True), q_model=law), 2.0)]
    options = {"profiles": LIGHT, "tolerance": 1e-5}
    region = pp_vfb.trace_axes(net, Axis.plant(6), queue[0][0], **options)
    expected = region.region.intersection(shapely.LineString([(0, 2), (99, 2)])).length
    series = pp_vfb.boundary_series(net, Axis.plant(6), queue=queue, **options)
    assert series.table["value"].min() == pytest.approx(expected, rel=1e-4)
    assert pp_vfb.boundary_point(net, Axis.plant(6), queue=queue, **options).value == pytest.approx(expected, rel=1e-4)
    assert_verified(series, net)


def test_an_entry_on_one_phase_calls_for_three():
    net, queue = pn.ieee_european_lv_asymmetric("off_peak_1"), [(Axis.plant(562, phase=one), 0.01) for one in "ab"]
    plain, found = (hosting_capacity(net, [562], phase="a", queue=own) for own in (None, queue))
    assert found.table.at[562, "p_mw"] < plain.table.at[562, "p_mw"] - 0.0099
    assert_verified(found, net)


def test_a_point_and_a_region_hold_in_every_corner():
    net, queue, axes = feeders(meshed=True), mixed()[:3], (Axis.bus(6), Axis.bus(14))
    nets = list(corners(net, queue))
    point = pp_vfb.boundary_point(net, Axis.plant(6), queue=queue)
    assert point.value == pytest.approx(min(pp_vfb.boundary_point(one, Axis.plant(6)).value for one in nets), rel=CLOSE)
    assert_verified(point, net)
    found = pp_vfb.trace_axes(net, *axes, queue=queue)
    common = shapely.intersection_all([pp_vfb.trace_axes(one, *axes).region for one in nets])
    assert found.region.symmetric_difference(common).area < 3e-3 * common.area
    assert_verified(found, net)
    x, y, shares = found.points.dropna(subset="queue_shares").iloc[0][["x", "y", "queue_shares"]]
    assert found.net_at(net, x, y).sgen["name"].str.contains("queue").sum() == shares[0] + shares[2]


def test_a_curve_is_the_one_whose_nose_comes_first():
    net, queue, axis = feeders(), mixed()[:2], Axis.bus(6)
    curve = pp_vfb.pv_curve(net, axis, queue=queue)
    noses = [pp_vfb.pv_curve(one, axis).nose.distance for one in corners(net, queue)]
    assert curve.nose.distance == pytest.approx(min(noses), rel=CLOSE)
    assert curve.verify(net, 3)["vm_gap_pu"][0] < 1e-6


def test_a_queue_that_breaks_a_limit_is_named():
    net, queue = feeders(), [(Axis.plant(6), 9.0)]
    with pytest.raises(NoFeasibleRegion, match=r"overload .* 1 of 1 promised connection built"):
        hosting_capacity(net, queue=queue)
    with pytest.raises(NoFeasibleRegion, match="with 1 of 1 promised connection built"):
        pp_vfb.boundary_point(net, Axis.plant(14), queue=queue)


def test_what_a_queue_has_relaxed_gives_no_room_without_it():
    net, options = feeders(), {"existing_violations": "relax", "relax_by_percent": 1.0, "relax_by_pu": 0.002}
    for sign in ("load", "generation"):
        plain = hosting_capacity(net, [6, 14], sign=sign, **options).table["p_mw"]
        found = hosting_capacity(net, [6, 14], sign=sign, queue=[(Axis.plant(6), 9.0)], **options)
        assert (found.table["p_mw"] <= plain).all()
        assert found.table.at[14, "p_mw"] > 0.9 * plain[14]
    assert found.table.at[6, "p_mw"] < 0.1
    assert found.relaxed["queue_shares"].tolist() == [(1,)] * len(found.relaxed) != []


def test_a_file_keeps_the_queue(tmp_path):
    net = feeders()
    found = hosting_capacity(net, [6, 14], queue=mixed())
    found.to_json(tmp_path / "map.json")
    again = pp_vfb.from_json(tmp_path / "map.json")
    assert str(again) == str(found)
    assert "Queue: 4 promised connections, up to 2.1 MW of generation and 1.5 MW of demand" in str(again)
    assert again.queue_shares.equals(found.queue_shares)
    assert hosting_capacity(net, [6, 14], queue=again.queue).table.equals(found.table)
    assert_verified(again, net)


@pytest.mark.parametrize(
    ("queue", "message"),
    [
        ({5: 1.0}, "must be a list of"),
        ([(5, 1.0)], "Its entry 0 is"),
        ([(Axis.plant(5), -1.0)], "entry 0: p_mw must be"),
        ([(Axis.plant(5), np.nan)], "entry 0: p_mw must be"),
        ([(Axis.plant(5), 1.0), (Axis.plant(99), 1.0)], "entry 1: Bus 99 is not in"),
        ([(Axis.plant(5, profile=SUN), 1.0)], "needs the option profiles"),
        ([(Axis.plant(5), 1.0)] * 5001, "more than the 5,000"),
        (pd.DataFrame({"bus": [5], "p_mw": [1.0]}), "no column sign"),
        (pd.DataFrame({"bus": [5], "p_mw": [None], "sign": "load"}, ["mill"]), "row 'mill': p_mw is missing"),
        (pd.DataFrame({"bus": [5], "p_mw": [1.0], "sign": "both"}), "row 0: sign must be"),
    ],
)
def test_a_wrong_queue_is_named(queue, message):
    with pytest.raises(InvalidArgument, match=message):
        hosting_capacity(feeders(), queue=queue)
