"""Generators hold their voltage within their limits, or are at a limit on the matching side of their set-point."""

from itertools import pairwise

import numpy as np
import pandapower as pp
import paper
import pytest
from judges.tracing import judge_trace
from runpp_checks import BAND, assert_same_voltages, assert_vertices_agree, gap, solve, solved
from small_nets import make_voltage_dependent, named, ring, two_bus

from pandapower_vfb import Axis


def reactive_output(net, boundary):
    """Mvar by vertex and bus that the voltages call for, by pandapower's admittances. Axes must move only P."""
    net = solved(net)
    order = net._pd2ppc_lookups["bus"][net.bus.index]
    admittance = net._ppc["internal"]["Ybus"][order][:, order]
    voltage = (boundary.vm_pu * np.exp(1j * np.radians(boundary.va_degree)))[net.bus.index]
    fed = voltage * (admittance @ voltage.to_numpy().T).T.conj() * net.sn_mva
    demand = net.res_load.q_mvar.groupby(net.load.bus).sum()
    demand = demand.sub(net.res_sgen.q_mvar.groupby(net.sgen.bus).sum(), fill_value=0)
    return fed.apply(np.imag) + demand.reindex(net.bus.index, fill_value=0)


def assert_rule_holds(net, boundary):
    gens = net.gen[net.gen.in_service]
    assert gens.bus.is_unique
    q = reactive_output(net, boundary)[gens.bus].to_numpy()
    rise = boundary.vm_pu[gens.bus].to_numpy() - gens.vm_pu.to_numpy()
    above_min, below_max = q - gens.min_q_mvar.to_numpy(), gens.max_q_mvar.to_numpy() - q
    assert above_min.min() > -1e-3 and below_max.min() > -1e-3
    assert (below_max[rise < -1e-7] < 1e-3).all() and (above_min[rise > 1e-7] < 1e-3).all()
    listed = np.zeros(q.shape)
    table = boundary.generators_at_limit
    listed[table.point, gens.index.get_indexer(table.element_index)] = np.where(table.limit == "max_q_mvar", 1, -1)
    assert (listed[rise < -1e-7] == 1).all() and (listed[rise > 1e-7] == -1).all()
    assert (below_max[listed == 1] < 1e-3).all() and (above_min[listed == -1] < 1e-3).all()
    assert len(np.unique(listed, axis=0)) > 2


@pytest.mark.parametrize(
    ("name", "buses", "options"),
    [
        ("ieee118", (44, 95), {"min_vm_pu": 0.9, "max_vm_pu": 1.1}),
        ("ieee118", (44, 95), {"kind": "solvability"}),
        ("case1354pegase", (906, 470), {"min_vm_pu": 0.9, "max_vm_pu": 1.12}),
    ],
)
def test_every_generator_obeys_the_rule_at_every_vertex(name, buses, options):
    net = named(name)
    assert_rule_holds(net, paper.trace(net, "p_mw", *buses, enforce_q_lims=True, **options))


def supported(max_q_mvar, vm_pu=1.0):
    net = two_bus()
    pp.create_gen(net, 1, 0.0, vm_pu, min_q_mvar=-max_q_mvar, max_q_mvar=max_q_mvar)
    return net


def test_collapse_after_the_limit_in_closed_form():
    point = paper.boundary_point(supported(20), Axis.bus(1), kind="solvability", enforce_q_lims=True)
    assert point.limit == "collapse"
    assert (point.value, point.vm_pu[1]) == pytest.approx((100 * (0.25 + 0.2) ** 0.5, (0.5 + 0.2) ** 0.5), rel=1e-6)


def test_collapse_by_the_limit_in_closed_form():
    # Beyond 50 Mvar, the set-point is on the lower branch of the limited generator's curve.
    point = paper.boundary_point(supported(70), Axis.bus(1), kind="solvability", enforce_q_lims=True)
    assert (point.limit, point.element, point.element_index) == ("q_limit_collapse", "gen", 0)
    assert point.value == pytest.approx(100 * (1 - 0.3**2) ** 0.5, rel=1e-7)


def test_band_applies_to_a_generator_that_has_given_way():
    point = paper.boundary_point(supported(10), Axis.bus(1), enforce_q_lims=True)
    assert (point.limit, point.element_index) == ("min_vm_pu", 1)
    assert point.value == pytest.approx(100 * (0.9**2 - (0.9**2 - 0.1) ** 2) ** 0.5, rel=1e-7)


def test_band_is_widened_to_a_set_point_outside_it():
    point = paper.boundary_point(supported(15, vm_pu=0.88), Axis.bus(1), enforce_q_lims=True)
    assert point.limit == "min_vm_pu" and point.vm_pu[1] == pytest.approx(0.88 - 1e-4, abs=1e-8)


def test_generators_at_one_node_add_their_limits():
    one, two = ring(), ring()
    pp.create_gen(one, 3, 1.0, 1.01, min_q_mvar=-1.5, max_q_mvar=2.0)
    pp.create_gens(two, [3, 3], 0.5, vm_pu=1.01, min_q_mvar=[-1.0, -0.5], max_q_mvar=[0.25, 1.75])
    single, double = (paper.trace(net, "q_mvar", 2, 5, enforce_q_lims=True) for net in (one, two))
    assert gap(single.region, double.region) < 1e-6
    assert set(double.generators_at_limit.element_index) == {0, 1}
    assert_vertices_agree(two, double, count=4)


def dcline(net):
    pp.create_dcline(net, 0, 3, 1.0, 1.0, 0.0, 1.01, 1.01, min_q_to_mvar=-0.5, max_q_to_mvar=0.5)


def on_a_voltage_dependent_load(net):
    pp.create_gen(make_voltage_dependent(net, [0, 2]), 3, 1.0, 1.01, min_q_mvar=-1, max_q_mvar=1)


@pytest.mark.parametrize(
    "add",
    [
        dcline,
        on_a_voltage_dependent_load,
        lambda net: pp.create_gen(net, 3, 1.0, 1.01, max_q_mvar=1.0),
        lambda net: pp.create_gen(net, 3, 1.0, 1.01, min_q_mvar=0.3, max_q_mvar=0.3),
    ],
    ids=["dcline", "voltage-dependent loads", "one limit", "no range"],
)
def test_a_lone_generator_agrees_with_runpp(add):
    net = ring()
    add(net)
    boundary = paper.trace(net, "p_mw", 2, 5, enforce_q_lims=True, tolerance=0.01)
    assert len(boundary.generators_at_limit)
    assert_vertices_agree(net, boundary, count=4)


def test_slacks_have_no_limits():
    net = ring()
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    expected = paper.boundary_point(net, Axis.bus(5)).value
    assert paper.boundary_point(net, Axis.bus(5), enforce_q_lims=True).value == expected
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0.0, 1.01, slack=True, min_q_mvar=0, max_q_mvar=0)
    assert paper.boundary_point(net, Axis.bus(5), enforce_q_lims=True).value == pytest.approx(expected)


def test_set_point_axis_of_a_limited_generator():
    net = ring()
    pp.create_gen(net, 3, 1.0, 1.01, min_q_mvar=-3, max_q_mvar=3)
    # runpp first solves without the limits, and that has no solution at a far-fetched set-point.
    boundary = paper.trace(net, ("vm_pu", "p_mw"), 3, 5, enforce_q_lims=True, bounds=((0.9, 1.12), None))
    assert set(boundary.generators_at_limit.limit) == {"min_q_mvar", "max_q_mvar"}
    for row in boundary.points.index[:: len(boundary.points) // 4]:
        moved = solve(boundary.net_at(net, *boundary.points.loc[row, ["x", "y"]]))
        assert_same_voltages(moved, boundary.vm_pu.loc[row], boundary.va_degree.loc[row])


@pytest.mark.parametrize("buses", [(37, 67), (8, 81)])
def test_many_generators_switch_within_one_edge(buses):
    net = named("case118")
    arguments = {"quantity": "p_mw", "bus_a": buses[0], "bus_b": buses[1], "enforce_q_lims": True, **BAND}
    boundary = paper.trace(net, **arguments)
    limited = boundary.generators_at_limit.groupby("point").element_index.agg(set)
    assert max(len(first ^ second) for first, second in pairwise(limited)) >= 3
    assert judge_trace(net, boundary, **arguments).complete
    assert_rule_holds(net, boundary)
