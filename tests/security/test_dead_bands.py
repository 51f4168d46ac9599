"""Dead bands are reserved. Expected values come from the control loop, and from trying set-points one by one."""

from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
import shapely
from judges.control_loop import LoopJudge, Mover, resting_at
from pandapower import control
from pandapower.control.controller.DERController import DERBasics, QModels
from regulated_nets import END, HV, MIDDLE, MV, SIDE, SIDE_END, add_line, add_trafo, feeders

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis
from pandapower_vfb._solve.batch import Batch

BAND = 1.0, 1.025
LIMITS = {"min_vm_pu": 0.92, "max_vm_pu": 1.07, "max_loading_percent": 100}
ACTING = {"controllers": "acting", **LIMITS}


def banded():
    net = feeders()
    net.trafo["tap_min"], net.trafo["tap_max"] = -9, 9
    control.DiscreteTapControl(net, 0, *BAND)
    return net


def three_substations():
    """Regulators at opposite edges drive a current through the lines between them."""
    net = banded()
    for end in (END, SIDE_END):
        row = add_trafo(net, tap_min=-9, tap_max=9)
        net.trafo.at[row, "lv_bus"] = busbar = pp.create_bus(net, 20)
        net.line.at[add_line(net, end, busbar, 3), "max_i_ka"] = 0.2
        control.DiscreteTapControl(net, row, *BAND)
    return net


def region(net, **options):
    return paper.trace(net, "p_mw", END, SIDE_END, **ACTING | options)


def with_shunt():
    net = feeders()
    pp.create_shunt(net, SIDE, -0.3, step=0, max_step=8)
    control.DiscreteShuntController(net, 0, 0.99, tol=0.006)
    return net


@pytest.mark.parametrize("build", [banded, with_shunt])
def test_points_inside_hold_from_every_starting_position(build):
    boundary = region(net := build())
    assert LoopJudge(net, [Mover("p_mw", END), Mover("p_mw", SIDE_END)], LIMITS).judge(boundary, pairs=1).places == 2
    assert boundary.verify(net, 4).vm_gap_pu.max() < 1e-6


def test_the_region_is_what_all_corners_of_the_bands_have_in_common():
    net = three_substations()
    corners = {shares: region(resting_at(net, shares)).region for shares in product((0, 1), repeat=3)}
    expected, found = shapely.intersection_all(list(corners.values())), region(net).region
    assert found.symmetric_difference(expected).area < 3e-3 * expected.area
    assert expected.area < 0.95 * corners[0, 0, 0].intersection(corners[1, 1, 1]).area


def test_opposite_edges_are_found_at_every_time_step_and_after_an_outage():
    net, profiles = three_substations(), {("load", "p_mw"): pd.DataFrame({1: [1.0, 3.0, 0.0]})}
    options = {**ACTING, "profiles": profiles, "nminus1_cases": {"line": {"index": [3]}}}
    corners = product((0, 1), repeat=3)
    values = [paper.boundary_point(resting_at(net, shares), Axis.bus(END), **options).value for shares in corners]
    assert paper.boundary_point(net, Axis.bus(END), **options).value == pytest.approx(min(values), rel=2e-4)
    assert min(values) < 0.99 * min(values[0], values[-1])


def test_a_kink_of_q_of_v_can_make_a_voltage_inside_the_band_the_worst():
    net, curve = banded(), QModels.QModelQVCurve(DERBasics.QVCurve([0.985, 1.01], [0, -0.45]))
    net.line.at[2, "max_i_ka"] = 0.2
    plant = Axis.plant(END, q_model=curve)
    values = [paper.boundary_point(resting_at(net, [share]), plant, **ACTING).value for share in np.linspace(0, 1, 11)]
    assert min(values) < 0.995 * min(values[0], values[-1])
    point = paper.boundary_point(net, plant, **ACTING)
    assert 0.997 * min(values) < point.value < 1.0001 * min(values)
    assert point.vm_pu[END] == pytest.approx(1.01, abs=2e-4)
    assert point.verify(net).value.item() == pytest.approx(100)


def by_each_question(net, buses, profiles, **options):
    """The least demand that each bus can add at any step: by a map, by points, and by series."""
    options = {**ACTING, "profiles": profiles, **options}
    plant = {"sign": "load"} if "q_model" not in options else {"q_model": options.pop("q_model")}
    points = [paper.boundary_point(net, Axis.plant(bus, **plant), **options).value for bus in buses]
    series = [pp_vfb.boundary_series(net, Axis.plant(bus, **plant), **options).table["value"].min() for bus in buses]
    return np.array([pp_vfb.hosting_capacity(net, buses, **plant, **options).table.p_mw, points, series])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nminus1_cases": {"line": {"index": [3]}}},
        {"max_vm_change_pu": 0.01},
        {"max_loading_percent": 20, "existing_violations": "relax", "relax_by_percent": 15},
    ],
)
def test_maps_and_series_find_opposite_edges(options):
    net, profiles = three_substations(), {("load", "p_mw"): pd.DataFrame({1: [1.0, 3.0, 0.0]})}
    found = by_each_question(net, [END, SIDE], profiles, **options)
    np.testing.assert_allclose(found, found[[1, 1, 1]], 3e-4)
    if "existing_violations" not in options:
        fixed = {**ACTING, "profiles": profiles, "sign": "load", **options}
        corners = [
            pp_vfb.hosting_capacity(resting_at(net, shares), [END, SIDE], **fixed).table.p_mw
            for shares in product((0, 1), repeat=3)
        ]
        np.testing.assert_allclose(found[0], np.min(corners, axis=0), 3e-4)
        assert found[0, 0] < 0.99 * min(corners[0][END], corners[-1][END]) or "max_vm_change_pu" in options


def test_the_bands_are_searched_at_every_step():
    """Step 217 alone overloads a tie, and only at opposite edges. At the extremes, the feed binds at step 0 instead."""
    net = three_substations()
    net.line.at[0, "max_i_ka"] = 0.2
    rows = [pp.create_load(net, bus, 0.0) for bus in (HV, SIDE_END)]
    loads = pd.DataFrame(0.0, range(300), rows)
    loads.at[0, rows[0]], loads.at[217, rows[1]] = (
        paper.boundary_point(net, Axis.plant(HV, sign="load"), **ACTING).value - 8,
        4,
    )
    options = {**ACTING, "profiles": {("load", "p_mw"): loads.loc[[0, 1, 217]]}}
    corners = [
        paper.boundary_point(resting_at(net, one), Axis.bus(SIDE), **options) for one in product((0, 1), repeat=3)
    ]
    worst = min(corners, key=lambda point: point.value)
    assert (worst.time_step, worst.element_index) == (217, 6) and corners[0].time_step == corners[-1].time_step == 0
    np.testing.assert_allclose(by_each_question(net, [SIDE], {("load", "p_mw"): loads}), worst.value, 3e-4)


def test_a_map_and_a_series_find_the_kink_inside_the_band():
    net, curve = banded(), QModels.QModelQVCurve(DERBasics.QVCurve([0.985, 1.01], [0, -0.45]))
    net.line.at[2, "max_i_ka"] = 0.2
    profiles = {("load", "p_mw"): pd.DataFrame({1: net.load.p_mw[[1, 1]].to_numpy()})}
    plant = Axis.plant(END, q_model=curve)
    least = min(
        paper.boundary_point(resting_at(net, [share]), plant, **ACTING).value for share in np.linspace(0, 1, 11)
    )
    found = by_each_question(net, [END], profiles, q_model=curve)
    assert ((0.997 * least < found) & (found < 1.0002 * least)).all()


def test_the_work_grows_in_proportion_to_the_regulators(monkeypatch):
    points, solve = [], Batch.solve

    def counted(batch, values, *arguments, **keywords):
        points[-1] += len(values)
        return solve(batch, values, *arguments, **keywords)

    monkeypatch.setattr(Batch, "solve", counted)
    net, factorizations = banded(), []
    for _ in range(2):
        for feeder in (MIDDLE, END, SIDE, SIDE_END) * 2:
            row, low = add_trafo(net, tap_min=-9, tap_max=9), pp.create_bus(net, 0.4)
            net.trafo.loc[row, ["hv_bus", "lv_bus", "sn_mva", "vn_hv_kv", "vn_lv_kv"]] = feeder, low, 0.63, 20, 0.4
            net.trafo.loc[row, ["vk_percent", "pfe_kw"]] = 4, 1
            pp.create_load(net, low, 0.1)
            control.DiscreteTapControl(net, row, *BAND)
        points.append(0)
        factorizations.append(region(net).stats.factorizations)
    assert 0 < points[1] < 3 * points[0]
    assert factorizations[1] < 3 * factorizations[0]


def test_a_limit_that_the_band_alone_breaks_is_named_or_relaxed_once():
    net, high = banded(), pd.Series({MV: 1.02, HV: 1.1})
    with pytest.raises(pp_vfb.NoFeasibleRegion, match=r"bus 2 at the upper edge of the dead band is at 1\.025"):
        paper.boundary_point(net, Axis.bus(END), **ACTING | {"max_vm_pu": high})
    relaxed = region(net, max_vm_pu=high.replace(1.02, 0.99), existing_violations="relax").relaxed
    assert relaxed.value.tolist() == pytest.approx([1.025], abs=1e-6)


def test_a_nose_curve_says_that_it_holds_the_middle_of_the_band():
    curve = paper.pv_curve(banded(), Axis.bus(END), **ACTING)
    assert curve.vm_pu[MV].iloc[0] == pytest.approx(np.mean(BAND))
    assert any("middle of its dead band" in caveat for caveat in curve.caveats)
