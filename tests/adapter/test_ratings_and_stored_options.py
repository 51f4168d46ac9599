"""Ratings, limits and stored options mean what they mean to pandapower."""

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
from pandapower.control import DiscreteTapControl
from runpp_checks import solved
from small_nets import add_trafo3w, named, ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument

ONE_OUTAGE = {"line": {"index": [2]}}
WIDE = {"min_vm_pu": 0.5, "max_vm_pu": 1.5}


def at_limit(net, bus, **options):
    """The first limit as demand rises at a bus, and pandapower's results there."""
    point = paper.boundary_point(net, Axis.bus(bus), **WIDE, **options)
    pp.create_load(net, bus, point.value - net.load.p_mw[net.load.bus == bus].sum())
    return point, solved(net)


def area(net, **options):
    return paper.trace(net, "p_mw", 4, 8, tolerance=0.01, nminus1_cases=ONE_OUTAGE, **options).region.area


@pytest.mark.parametrize("column", ["max_loading_percent_nminus1", "max_loading_nminus1_percent"])
def test_both_spellings_of_the_limit_after_an_outage(column):
    net = named("case9")
    net.line[column] = 85.0
    boundary = paper.trace(net, "p_mw", 4, 8, max_loading_percent="net", nminus1_cases=ONE_OUTAGE, tolerance=0.01)
    vertex = boundary.points.query("limit == 'max_loading_percent' and outage_element == 'line'").iloc[0]
    moved = solved(boundary.net_at(net, vertex.x, vertex.y, ("line", 2)))
    assert moved.res_line.loading_percent.max() == pytest.approx(85)


@pytest.mark.parametrize("is_stored", [True, False])
def test_auto_angles_follow_runpp(is_stored):
    net, auto = ring(), {"calculate_voltage_angles": "auto"}
    net.trafo["shift_degree"] = 3.0
    net.user_pf_options = auto if is_stored else {}
    given = {} if is_stored else auto
    boundary = paper.trace(net, "p_mw", 2, 5, tolerance=0.02, **given)
    moved = boundary.net_at(net, *boundary.base)
    assert moved.user_pf_options["calculate_voltage_angles"] is is_stored
    for each, options in ((net, given), (moved, {})):
        pp.runpp(each, numba=False, **options)
    assert moved.res_bus.va_degree.to_numpy() == pytest.approx(net.res_bus.va_degree.to_numpy())


def test_other_spellings_that_runpp_takes():
    net = ring()
    add_trafo3w(net)
    pp.create_gen(net, 3, 1.0, 1.01, min_q_mvar=-1, max_q_mvar=1)
    usual = paper.boundary_point(net, Axis.bus(5), enforce_q_lims=True, trafo3w_losses="lv").value
    assert paper.boundary_point(net, Axis.bus(5), enforce_q_lims=2, trafo3w_losses="LV").value == usual
    assert paper.boundary_point(net, Axis.bus(5)).value != usual


@pytest.mark.parametrize(
    ("bus", "element", "kind", "others"),
    [(4, 4, "l", {}), (0, 0, "t", {}), (1, 0, "t", {}), (4, 6, "b", {"z_ohm": 0.5})],
)
def test_a_switch_has_a_rating(bus, element, kind, others):
    net = ring()
    pp.create_bus(net, 20, index=6)
    pp.create_switch(net, bus, element, kind, in_ka=0.035 if bus == 0 else 0.2 if bus == 1 else 0.05, **others)
    point, moved = at_limit(net, 6 if kind == "b" else 5, max_loading_percent=100)
    assert (point.element, point.element_index) == ("switch", 0)
    assert moved.res_switch.loading_percent[0] == pytest.approx(100)


def test_a_switch_at_a_winding_and_one_that_fuses_buses():
    net = ring()
    add_trafo3w(net)
    pp.create_switch(net, 9, 0, "t3", in_ka=0.15)
    pp.create_switch(net, 4, pp.create_bus(net, 20), "b", in_ka=0.1)
    unchecked = paper.trace(net, "p_mw", 2, 9, max_loading_percent=100, tolerance=0.02).unchecked
    assert unchecked.to_numpy().tolist() == [["switch", 1]]
    assert at_limit(net, 9, max_loading_percent="net")[1].res_trafo3w.i_lv_ka[0] == pytest.approx(0.15)


def test_a_line_rated_by_power():
    net = two_bus()
    net.line["max_i_ka"] = 30 / (3**0.5 * 100)
    _, moved = at_limit(net, 1, max_loading_percent=100, line_loading="power")
    assert np.hypot(moved.res_line.p_from_mw[0], moved.res_line.q_from_mvar[0]) == pytest.approx(30)
    net = two_bus()
    net.ext_grid["vm_pu"], net.line["max_i_ka"] = 1.1, 30 / (3**0.5 * 100)
    net.user_pf_options = {"line_loading": "power"}
    assert at_limit(net, 1, max_loading_percent=100)[1].res_line.loading_percent[0] == pytest.approx(100 / 1.1)


def test_loading_limits_by_row():
    limits = {"line": pd.Series({0: 40.0, 4: np.nan})}
    point, moved = at_limit(ring(), 5, max_loading_percent=limits)
    assert (point.element, point.element_index) == ("line", 0)
    assert moved.res_line.loading_percent[0] == pytest.approx(40) and moved.res_line.loading_percent[4] > 40
    for wrong in ({"bus": limits["line"]}, {"line": pd.Series({0: -1.0})}, {"line": pd.Series({99: 50.0})}):
        with pytest.raises(InvalidArgument, match="max_loading_percent"):
            at_limit(ring(), 5, max_loading_percent=wrong)


def test_controllers_by_name():
    net = ring()
    DiscreteTapControl(net, 0, 1.05, 1.07)
    frozen = paper.boundary_point(net, Axis.bus(5), controllers="frozen").value
    net.trafo["tap_pos"] = solved(net, run_control=True).trafo.tap_pos
    assert frozen == pytest.approx(paper.boundary_point(net, Axis.bus(5), controllers="off").value)
    with pytest.raises(InvalidArgument, match="contradicts"):
        paper.boundary_point(net, Axis.bus(5), controllers="off", run_control=True)


def test_a_band_of_no_width_names_what_helps():
    net = ring()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 1.0
    with pytest.raises(pp_vfb.InvalidNetwork, match="--min-vm-pu, --max-vm-pu"):
        paper.trace(net, "p_mw", 2, 5)


def test_named_axes_and_a_lone_row_at_zero():
    net = ring()
    pp.create_sgen(net, 5, 0.0)
    axes = Axis.group("sgen", name="Park"), Axis.transfer(Axis.bus(2, name="North"), Axis.bus(3))
    boundary = paper.trace_axes(net, *axes, tolerance=0.02)
    assert boundary.labels == ("Park [MW]", "Transfer from North to bus 3 [MW]")
    assert boundary.net_at(net, 1.5, 0).sgen.p_mw[0] == 1.5
    assert repr(axes[0]) == "Axis.group('sgen', name='Park')"
    with pytest.raises(InvalidArgument, match="name must be text"):
        Axis.bus(2, name=5)
