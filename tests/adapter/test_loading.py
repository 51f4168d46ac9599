"""Loading limits are those of ``runpp``'s result tables."""

import numpy as np
import pandapower as pp
import paper
import pytest
from runpp_checks import BAND, assert_same_verdicts, assert_vertices_agree, gap, solve, solved
from small_nets import add_trafo3w, named, ring, two_bus

from pandapower_vfb import Axis

WIDE = {"min_vm_pu": 0.5, "max_vm_pu": 1.5}


def overloaded(boundary):
    rows = boundary.points[boundary.points.limit == "max_loading_percent"]
    return set(zip(rows.element, rows.element_index, strict=True))


@pytest.mark.parametrize(
    ("name", "quantity", "buses", "loading"),
    [
        ("create_cigre_network_mv", "p_mw", (6, 14), 110),
        ("mv_oberrhein", ("p_mw", "q_mvar"), (190, 190), 100),
        ("create_kerber_landnetz_kabel_1", "p_mw", (5, 16), 100),
        ("case39", "p_mw", (3, 20), "net"),
    ],
)
def test_runpp_agrees_on_both_sides(name, quantity, buses, loading):
    net = named(name)
    boundary = paper.trace(net, quantity, *buses, max_loading_percent=loading, **BAND)
    assert overloaded(boundary)
    assert_vertices_agree(net, boundary, count=4, loading=loading)
    assert_same_verdicts(net, boundary, loading=loading)


def test_current_limit_in_closed_form():
    # With Q = 0 at the far end of a reactance, V² + (X I)² = 1 and P = V I.
    current = 0.2 * 3**0.5
    point = paper.boundary_point(two_bus(), Axis.bus(1), max_loading_percent=20)
    assert (point.limit, point.element, point.element_index) == ("max_loading_percent", "line", 0)
    assert point.value == pytest.approx(100 * current * (1 - current**2) ** 0.5, rel=1e-8)


def test_derating_and_parallel_lines():
    net = ring()
    net.line["df"], net.line["parallel"] = [0.8, 0.5, 1.0, 0.9, 0.3], [1, 2, 1, 1, 2]
    boundary = paper.trace(net, "p_mw", 2, 5, max_loading_percent=70)
    assert ("line", 4) in overloaded(boundary)
    assert_vertices_agree(net, boundary, count=6, loading=70)


@pytest.mark.parametrize("trafo_loading", ["current", "power"])
def test_transformer(trafo_loading):
    net = ring()
    net.trafo.loc[0, ["tap_pos", "df", "parallel"]] = -3, 0.4, 2
    boundary = paper.trace(net, ("p_mw", "q_mvar"), 1, 1, max_loading_percent=90, trafo_loading=trafo_loading, **WIDE)
    assert overloaded(boundary) == {("trafo", 0)}
    assert_vertices_agree(net, boundary, count=5, loading=90)


@pytest.mark.parametrize("trafo_loading", ["current", "power"])
@pytest.mark.parametrize("weak", ["hv", "mv", "lv"])
def test_each_of_three_windings(weak, trafo_loading):
    net = ring()
    add_trafo3w(net)
    net.trafo3w[f"sn_{weak}_mva"] = {"hv": 5.0, "mv": 3.0, "lv": 2.5}[weak]
    bus = 3 if weak == "mv" else 9
    options = {"max_loading_percent": 100, "trafo_loading": trafo_loading, "tolerance": 0.01, **WIDE}
    boundary = paper.trace(net, ("p_mw", "q_mvar"), bus, bus, **options)
    assert ("trafo3w", 0) in overloaded(boundary)
    assert_vertices_agree(net, boundary)


def test_charging_current_of_an_open_cable():
    net = ring()
    pp.create_switch(net, 3, 2, "l", closed=False)
    net.line.loc[2, "max_i_ka"] *= solved(net).res_line.loading_percent[2] / 97
    point = paper.boundary_point(net, Axis.bus(4, "q_mvar"), -1, max_loading_percent=100)
    assert (point.element, point.element_index) == ("line", 2)
    assert point.vm_pu[4] == pytest.approx(solved(net).res_bus.vm_pu[4] / 0.97)


def test_missing_ratings_are_reported_and_not_checked():
    net = ring()
    net.line["max_loading_percent"] = [60, 60, np.nan, 60, 60]
    net.line.loc[[0, 4], "max_i_ka"] = np.nan, 99_999
    boundary = paper.trace(net, "p_mw", 2, 5, max_loading_percent="net")
    assert boundary.unchecked.to_numpy().tolist() == [["line", 0], ["line", 2], ["line", 4], ["trafo", 0]]
    assert overloaded(boundary) <= {("line", 1), ("line", 3)}
    assert "loading unchecked at 4" in str(boundary)
    assert_vertices_agree(net, boundary, loading="net")


def test_a_transformer_that_a_converter_left_unrated_is_reported():
    net = ring()
    net.trafo[["vk_percent", "vkr_percent"]] *= 99_999 / net.trafo.sn_mva[0]
    net.trafo[["sn_mva", "i0_percent"]] = 99_999.0, 0.0
    assert paper.trace(net, "p_mw", 2, 5, max_loading_percent=100).unchecked.to_numpy().tolist() == [["trafo", 0]]


def test_loading_is_not_checked_unless_asked_for():
    net = ring()
    net.line["max_loading_percent"] = 5.0
    boundary = paper.trace(net, "p_mw", 2, 5)
    assert not overloaded(boundary) and "loading not checked" in str(boundary)
    solvable = paper.boundary_point(net, Axis.bus(5), kind="solvability", max_loading_percent=5)
    assert solvable.limit == "collapse"


def test_relaxing_widens_only_what_is_broken():
    net = ring()
    net.trafo["parallel"] = 2
    result = solved(net)
    limit = result.res_line.loading_percent.nlargest(2).mean()
    worst = result.res_line.loading_percent.idxmax()
    boundary = paper.trace(net, "p_mw", 2, 5, max_loading_percent=limit, existing_violations="relax")
    (row,) = boundary.relaxed.itertuples()
    assert (row.limit, row.element, row.element_index) == ("max_loading_percent", "line", worst)
    assert row.value == pytest.approx(result.res_line.loading_percent[worst])
    assert row.value < row.relaxed_to < 1.001 * row.value
    assert boundary.contains()
    # The same region must follow from writing the listed limit into the table.
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = limit
    net.line.loc[worst, "max_loading_percent"] = row.relaxed_to
    assert gap(boundary.region, paper.trace(net, "p_mw", 2, 5, max_loading_percent="net").region) < 2e-3
    assert_vertices_agree(net, boundary, count=6, loading="net")


def test_an_overloaded_base_case_is_outside():
    net = ring()
    boundary = paper.trace(net, "p_mw", 2, 5, max_loading_percent=15)
    assert not boundary.contains()
    inside = boundary.region.representative_point()
    assert solve(boundary.net_at(net, inside.x, inside.y)).res_line.loading_percent.max() < 15
