"""``max_vm_change_pu``, against ``runpp`` before and after the move."""

import numpy as np
import pandapower as pp
import paper
import pytest
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis


def solved(net):
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu


@pytest.fixture(scope="module")
def cigre():
    return pn.create_cigre_network_mv()


@pytest.mark.parametrize("sign", ["generation", "load"])
def test_a_plant_moves_the_named_bus_by_the_limit_and_none_further(cigre, sign):
    point = paper.boundary_point(cigre, Axis.plant(11, sign=sign), max_vm_change_pu=0.02, min_vm_pu=0.8)
    change = (solved(point.net_at(cigre)) - solved(cigre)).abs()
    assert (point.limit, point.element_index) == ("max_vm_change_pu", change.idxmax())
    assert change.max() == pytest.approx(0.02, abs=1e-7)
    assert point.verify(cigre)["value"].item() == pytest.approx(0.02, abs=1e-7)


def test_each_outage_counts_from_its_own_voltages():
    net, outages = pn.case9(), [None, ("line", 1), ("line", 4)]
    options = {"max_vm_change_pu": 0.01, "min_vm_pu": 0.8, "nminus1_cases": {"line": {"index": [1, 4]}}}
    boundary = paper.trace(net, "q_mvar", 4, 6, **options)
    before = [solved(boundary.net_at(net, *boundary.base, outage)) for outage in outages]
    assert boundary.points["outage_index"].notna().any()
    for x, y in boundary.corners[["x", "y"]].to_numpy():
        after = [solved(boundary.net_at(net, x, y, outage)) for outage in outages]
        assert np.abs(np.subtract(after, before)).max() == pytest.approx(0.01, abs=1e-6)
    checks = boundary.verify(net)
    assert checks["value"].to_numpy() == pytest.approx(0.01, abs=1e-6)


def test_slices_count_from_the_base_of_all_three_axes(cigre):
    axes = Axis.plant(5), Axis.plant(11), Axis.plant(8)
    (boundary,) = paper.trace_contours(cigre, *axes, [0.3], max_vm_change_pu=0.02)
    x, y = boundary.points.query("limit == 'max_vm_change_pu'")[["x", "y"]].iloc[0]
    assert (solved(boundary.net_at(cigre, x, y)) - solved(cigre)).abs().max() == pytest.approx(0.02, abs=1e-7)


def test_a_curve_marks_it_as_an_event(cigre):
    curve = paper.pv_curve(cigre, Axis.bus(11), max_vm_change_pu=0.02)
    x = curve.events.query("limit == 'max_vm_change_pu'")["x"].iloc[0]
    assert (solved(cigre) - solved(curve.net_at(cigre, x))).max() == pytest.approx(0.02, abs=1e-6)


@pytest.mark.parametrize("value", [2, 0, -0.02, "2%", np.nan])
def test_a_value_that_is_no_small_voltage_is_refused(cigre, value):
    with pytest.raises(pp_vfb.InvalidArgument, match="max_vm_change_pu must be a voltage"):
        paper.boundary_point(cigre, Axis.bus(11), max_vm_change_pu=value)


def test_it_is_refused_where_it_would_not_be_checked(cigre):
    with pytest.raises(pp_vfb.InvalidArgument, match="max_vm_change_pu is a limit"):
        paper.boundary_point(cigre, Axis.bus(11), max_vm_change_pu=0.02, kind="solvability")


def test_it_needs_a_base_case():
    net = pn.case9()
    net.load.loc[0, "p_mw"] = 2000
    with pytest.raises(pp_vfb.NoFeasibleRegion, match="max_vm_change_pu needs the base case's voltages"):
        paper.boundary_point(net, Axis.bus(4), max_vm_change_pu=0.02)
