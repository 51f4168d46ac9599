"""Groups, transfers, power factors and set-points move the net as the interface says."""

import math

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
import shapely
from runpp_checks import assert_same_verdicts, assert_vertices_agree, gap, solve
from small_nets import everything, make_voltage_dependent, named, ring, two_bus

from pandapower_vfb import Axis


def coarse(net, x, y, **options):
    return paper.trace_axes(net, x, y, tolerance=0.02, **options)


def test_all_load_against_all_generation():
    net = named("mv_oberrhein")
    assert not net.sgen.scaling.any()
    boundary = paper.trace_axes(net, Axis.group("load"), Axis.group("sgen"), max_loading_percent=100)
    assert boundary.base == pytest.approx(((net.load.p_mw * net.load.scaling).sum(), 0.0))
    assert_vertices_agree(net, boundary)
    assert_same_verdicts(net, boundary, count=3, loading=100)
    moved = solve(boundary.net_at(net, 20.0, 10.0))
    np.testing.assert_allclose(moved.res_sgen.p_mw, 10 * net.sgen.p_mw / net.sgen.p_mw.sum())
    np.testing.assert_allclose(moved.res_load.q_mvar, 20 * net.load.q_mvar / net.load.p_mw.sum())


def test_two_transfers():
    net = named("case39")
    x = Axis.transfer(Axis.group("gen", [0, 1]), Axis.group("load", [10, 11, 12]))
    y = Axis.transfer(Axis.group("gen", [5, 6]), Axis.bus(7))
    boundary = paper.trace_axes(net, x, y, max_loading_percent=100, min_vm_pu=0.9, max_vm_pu=1.1)
    assert boundary.base == (0, 0)
    assert_vertices_agree(net, boundary)
    assert_same_verdicts(net, boundary, count=3, loading=100)
    moved = boundary.net_at(net, 30.0, 70.0)
    raised = moved.gen.p_mw - net.gen.p_mw
    assert (raised[[0, 1]].sum(), raised[[5, 6]].sum(), raised.sum()) == pytest.approx((30, 70, 100))
    assert ((moved.load.p_mw - net.load.p_mw).sum(), moved.sgen.p_mw.sum()) == pytest.approx((30, -70))


@pytest.mark.parametrize("sign", ["load", "generation"])
def test_transfer_out_of_demand_and_into_generation(sign):
    net = everything()
    boundary = coarse(net, Axis.transfer(Axis.group("storage"), Axis.group("sgen")), Axis.bus(5), sign=sign)
    moved = boundary.net_at(net, 0.15, boundary.base[1])
    assert (moved.storage.p_mw[0], moved.sgen.p_mw[0]) == pytest.approx((0.05, 0.35))
    assert_vertices_agree(net, boundary, count=2)


@pytest.mark.parametrize(("x", "y"), [("storage", "gen"), ("load", "sgen")])
def test_groups_count_scaled_power_of_rows_in_service(x, y):
    net = everything()
    for table in (x, y):
        net[table]["scaling"] = np.linspace(0.5, 1.5, len(net[table]))
    boundary = coarse(net, Axis.group(x), Axis.group(y), sign="generation")
    for place in (boundary.base, (1.5, 2.5)):
        moved = solve(boundary.net_at(net, *place))
        assert [moved[f"res_{table}"].p_mw.sum() for table in (x, y)] == pytest.approx(place)
    assert_vertices_agree(net, boundary, count=2)


@pytest.mark.parametrize(
    "group",
    [
        Axis.group("load", [3, 0], [3, 1]),
        Axis.group("load", weights={0: 0.25, 3: 0.75}),
        Axis.group("load", np.array([0, 3]), pd.Series({3: 6.0, 1: 9.0, 0: 2.0})),
        Axis.group("load", weights=np.array([1, 0, 0, 3])),
    ],
)
def test_weights(group):
    net = ring()
    boundary = coarse(net, group, Axis.bus(3))
    moved = boundary.net_at(net, boundary.base[0] + 2, boundary.base[1])
    assert (moved.load.p_mw - net.load.p_mw).tolist() == pytest.approx([0.5, 0, 0, 1.5])
    np.testing.assert_allclose(moved.load.q_mvar / moved.load.p_mw, net.load.q_mvar / net.load.p_mw)


def test_weights_move_rows_without_power_or_scaling():
    net = ring()
    net.load.loc[0, "p_mw"] = net.load.loc[3, "scaling"] = 0.0
    boundary = coarse(net, Axis.group("load", [0, 3], [1, 1]), Axis.bus(3))
    moved = solve(boundary.net_at(net, 2.0, 1.5))
    assert moved.res_load.loc[[0, 3], ["p_mw", "q_mvar"]].to_numpy().ravel() == pytest.approx([1, 0.6, 1, 0.125])
    assert_vertices_agree(net, boundary)


def test_groups_of_voltage_dependent_loads_with_a_shared_slack():
    net = make_voltage_dependent(named("case9"), [0, 1])
    net.gen["slack_weight"] = 0.5
    assert_vertices_agree(net, coarse(net, Axis.group("load"), Axis.group("gen", [0]), distributed_slack=True))


def test_a_slack_generator_stays_out_of_its_group():
    net = ring()
    net.ext_grid["in_service"] = False
    pp.create_gens(net, [0, 3], [4.0, 1.0], slack=[True, False])
    boundary = coarse(net, Axis.group("gen"), Axis.bus(5))
    assert boundary.base[0] == 1.0
    assert_vertices_agree(net, boundary)


@pytest.mark.parametrize("power_factor", [1.0, 0.9, -0.95])
def test_power_factor_in_closed_form(power_factor):
    angle = math.copysign(math.acos(abs(power_factor)), power_factor)
    nose = paper.boundary_point(two_bus(0.0), Axis.bus(1, power_factor=power_factor), kind="solvability")
    assert nose.value == pytest.approx(100 * math.cos(angle) / (2 * (1 + math.sin(angle))), rel=1e-7)


@pytest.mark.parametrize(("sign", "factor"), [("load", 1), ("generation", -1)])
def test_power_factor_applies_to_the_change(sign, factor):
    net = ring()
    boundary = coarse(net, Axis.bus(2, power_factor=0.8), Axis.bus(5, power_factor=-0.8), sign=sign)
    result = solve(boundary.net_at(net, factor * 3.0, factor * 1.8)).res_bus
    assert result.loc[[2, 5], ["p_mw", "q_mvar"]].to_numpy().ravel() == pytest.approx([3.0, 1.35, 1.8, -0.65])
    assert_vertices_agree(net, boundary, count=2)


def test_generation_sign_mirrors_the_region():
    net = ring()
    demand, injection = (paper.trace(net, ("p_mw", "q_mvar"), 5, 5, sign=sign) for sign in ("load", "generation"))
    assert gap(demand.region, shapely.transform(injection.region, np.negative)) < 2e-3
    assert demand.labels == ("P demand at bus 5 [MW]", "Q demand at bus 5 [Mvar]")
    assert injection.labels == ("P injection at bus 5 [MW]", "Q injection at bus 5 [Mvar]")


def test_set_point_of_an_ext_grid_in_closed_form():
    boundary = paper.trace(two_bus(), ("vm_pu", "p_mw"), 0, 1, kind="solvability")
    folds = boundary.points[boundary.points.limit == "collapse"]
    assert len(folds) > 10
    np.testing.assert_allclose(folds.y.abs(), 50 * folds.x**2, rtol=1e-6)


@pytest.mark.parametrize(("quantity", "buses"), [("vm_pu", (0, 1)), (("p_mw", "vm_pu"), (4, 2))])
def test_set_points_of_generators(quantity, buses):
    net = named("case9")
    boundary = paper.trace(net, quantity, *buses)
    np.testing.assert_allclose(boundary.vm_pu[buses[1]], boundary.points.y)
    assert_vertices_agree(net, boundary)
    assert_same_verdicts(net, boundary, count=2)


def test_a_set_point_moves_all_that_hold_the_node():
    net = everything()
    boundary = coarse(net, Axis.bus(0, "vm_pu"), Axis.bus(7, "vm_pu"))
    moved = boundary.net_at(net, 1.03, 0.98)
    held = moved.ext_grid.vm_pu[0], moved.dcline.vm_from_pu[0], moved.gen.vm_pu[0], moved.dcline.vm_to_pu[0]
    assert held == pytest.approx((1.03, 1.03, 0.98, 0.98))
    assert_vertices_agree(net, boundary)


def test_bounds_cut_the_region():
    boundary = paper.trace(ring(), "p_mw", 2, 5, bounds=((0, 4), (None, 2)))
    xmin, ymin, xmax, ymax = boundary.region.bounds
    assert (xmin, xmax, ymax) == pytest.approx((0, 4, 2))
    assert boundary.headroom(1, 0).limit == "bounds" and boundary.headroom(0, -1).limit == "max_vm_pu"
    assert boundary.bounds[1][0] < ymin
