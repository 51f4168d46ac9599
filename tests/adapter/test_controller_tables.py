"""Taps and shunts that follow tables, set-points that follow a flow, and splines, against pandapower's loop."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judges.control_loop import LoopJudge, Mover
from pandapower import control
from regulated_nets import (
    END,
    MIDDLE,
    SIDE_END,
    TIGHT,
    TRAFO_Q,
    add_trafo,
    feeders,
    following,
    highest_voltage,
    shunt_table,
    station,
    tap_table,
    three_windings,
    vertices_hold,
)

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidNetwork

LIMITS = {"min_vm_pu": 0.92, "max_vm_pu": 1.07, "max_loading_percent": 100}
DEMANDS = Mover("p_mw", END), Mover("p_mw", SIDE_END)


def region(net, **options):
    return pp_vfb.trace(net, "p_mw", END, SIDE_END, **LIMITS | options)


def impedance_splines(net):
    """As pandapower 2 saved it."""
    curve = control.SplineCharacteristic(net, [-4, 0, 4], [15.5, 14, 13.5])
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore")
    net.trafo["tap_dependent_impedance"], net.trafo["vk_percent_characteristic"] = True, curve.index
    control.DiscreteTapControl(net, 0, 1.0, 1.02)


TABLES = {
    "hv": tap_table,
    "lv": lambda net: tap_table(net, tap_side="lv", tap_pos=2, shift_degree=150.0),
    "three windings": lambda net: (three_windings(net), tap_table(net, "trafo3w")),
    "star point": lambda net: (three_windings(net), tap_table(net, "trafo3w", tap_side="mv", tap_at_star_point=True)),
    "shunt": shunt_table,
    "splines": impedance_splines,
}


@pytest.mark.filterwarnings("ignore:tap_dependency_table is missing")
@pytest.mark.parametrize("kind", TABLES)
def test_every_row_of_a_table_is_met(kind):
    """Where the loop rests on a whole step, a band around that very voltage gives the same power flow."""
    TABLES[kind](net := feeders())
    vertices_hold(region(net, max_loading_percent={"trafo": 60, "trafo3w": 60}), net, 2)
    element = "shunt" if kind == "shunt" else net.controller.object[0].element
    column = "step" if kind == "shunt" else "tap_pos"
    steps = set()
    for size in (-3.0, 6.0):
        rested = copy.deepcopy(net)
        pp.create_sgen(rested, MIDDLE, size, size / 2)
        pp.runpp(rested, run_control=True, numba=False)
        asked, controller = copy.deepcopy(net), rested.controller.object[0]
        pp.create_sgen(asked, MIDDLE, size, size / 2)
        own = asked.controller.object[0]
        if kind == "shunt":
            own.vm_set_pu = rested.res_bus.vm_pu[controller.controlled_bus]
        else:
            own.vm_lower_pu, own.vm_upper_pu = rested.res_bus.vm_pu[controller.trafobus].item() + np.array(
                [-0.01, 0.01]
            )
        curve = pp_vfb.pv_curve(asked, Axis.plant(END), bounds=(0, 0.01), kind="solvability")
        assert curve.vm_pu.iloc[0].tolist() == pytest.approx(rested.res_bus.vm_pu.tolist(), abs=1e-7)
        steps.add(rested[element].at[0, column])
    assert len(steps) == 2


def test_tabled_twins_hold_from_every_step_after_an_outage_and_at_each_time():
    add_trafo(net := feeders())
    tap_table(net)
    loads = pd.DataFrame({2: [3.0, 0.0]})
    options = {"nminus1_cases": {"trafo": {"index": [0]}}, "profiles": {("load", "p_mw"): loads}}
    vertices_hold(region(net, **options), net, 3)
    size, highest = pp_vfb.hosting_capacity(net, [END], max_vm_pu=1.05, **options).table.p_mw[END], []
    for start, is_on in ((-4, True), (4, True), (-4, False), (0, False)):
        net.trafo["tap_pos"], net.trafo.at[0, "in_service"], net.load.at[2, "p_mw"] = start, is_on, 0.0
        highest.append(highest_voltage(net, size))
    assert 1.05 - 0.014 < max(highest) < 1.05


def test_a_tabled_tap_is_held_for_the_change_of_voltage_and_measured_by_a_station():
    tap_table(net := feeders())
    vertices_hold(pp_vfb.boundary_point(net, Axis.plant(END), max_vm_change_pu=0.02), net)
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -0.5, [0.4, 3.0]
    station(net, "Q_ctrl", TRAFO_Q, -0.5)
    vertices_hold(pp_vfb.boundary_point(net, Axis.bus(END), **LIMITS), net)


def test_a_table_is_followed_beside_a_generator_at_its_limit():
    tap_table(net := feeders())
    pp.create_gen(net, SIDE_END, 0.5, 1.0, min_q_mvar=-0.4, max_q_mvar=0.4)
    vertices_hold(pp_vfb.hosting_capacity(net, [END, MIDDLE], **LIMITS), net)


@pytest.mark.parametrize(("add", "rows"), [(tap_table, [0]), (lambda net: smooth_tap(net, [0, 1]), [0, 1])])
def test_a_flexibility_area_counts_what_a_tap_adds_to_its_interface(add, rows):
    add_trafo(net := feeders())
    add(net)
    pp.create_storage(net, MIDDLE, 0, 1, controllable=True, min_p_mw=-4, max_p_mw=4, min_q_mvar=-2, max_q_mvar=2)
    area = pp_vfb.flexibility_area(net, at=("trafo", rows), tolerance=0.01, **LIMITS)
    p_mw, q_mvar = area.region.centroid.coords[0]
    pp.runpp(moved := area.net_at(net, p_mw, q_mvar), run_control=True, numba=False)
    drawn = moved.res_trafo.loc[rows, ["p_hv_mw", "q_hv_mvar"]].sum()
    assert drawn.tolist() == pytest.approx([p_mw, q_mvar], abs=1e-4)
    assert abs(moved.trafo.tap_pos[0]) > 0.2


def spoil_row(net, column, value):
    net.trafo_characteristic_table.loc[2, column] = value


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda net: spoil_row(net, "vk_percent", np.nan), "trafo_characteristic_table lacks .* step -2 of trafo 0"),
        (lambda net: spoil_row(net, "voltage_ratio", 1.2), "voltage_ratio of trafo 0 neither rises nor falls"),
        (lambda net: control.ContinuousTapControl(net, 0, 1.0), "at whole steps only. Use a DiscreteTapControl"),
        (
            lambda net: add_trafo(net, tap_pos=1, tap_dependency_table=True, id_characteristic_table=0),
            "shares its id_characteristic_table with a transformer at another tap_pos",
        ),
    ],
)
def test_a_table_that_pandapower_misreads_is_refused(spoil, message):
    tap_table(net := feeders())
    spoil(net)
    with pytest.raises(InvalidNetwork, match=message):
        region(net)


def spline(net, x, y, column="q_mvar", **options):
    curve = control.SplineCharacteristic(net, x, y, **options)
    control.CharacteristicControl(net, "sgen", column, 0, "res_bus", "vm_pu", END, curve.index, tol=TIGHT)


def smooth_tap(net, rows=0):
    return control.ContinuousTapControl(net, rows, 1.0, tol=TIGHT)


VOLTAGES = [0.96, 0.98, 1.0, 1.03, 1.05]
CURVES = {
    "set-point by P": lambda net: following(net, smooth_tap(net)),
    "set-point by Q, on a spline": lambda net: following(
        net, smooth_tap(net), "q_lv_mvar", control.SplineCharacteristic(net, [-9, -3, 0, 3], [1.03, 1.02, 1.0, 0.99])
    ),
    "quadratic": lambda net: spline(net, VOLTAGES, [0.5, 0.2, 0.1, -0.1, -0.4]),
    "Pchip": lambda net: spline(net, VOLTAGES, [2.0, 2.0, 1.9, 1.6, 1.5], "p_mw", interpolator_kind="Pchip"),
    "cubic, flat outside": lambda net: spline(
        net, VOLTAGES, [0.5, 0.2, 0.1, -0.1, -0.4], kind="cubic", fill_value=(0.5, -0.4)
    ),
}


@pytest.mark.parametrize("kind", CURVES)
def test_the_control_loop_agrees_with_curves(kind):
    CURVES[kind](net := feeders())
    boundary = region(net)
    assert LoopJudge(net, DEMANDS, LIMITS, is_quick=kind != "set-point by P").judge(boundary, pairs=1).places == 2
    vertices_hold(boundary, net, 2)


def test_discrete_twins_follow_their_own_flows_after_an_outage():
    add_trafo(net := feeders())
    for row in (0, 1):
        following(net, control.DiscreteTapControl.from_tap_step_percent(net, row, 1.1))
    outages = {"trafo": {"index": [0]}}
    vertices_hold(region(net, nminus1_cases=outages), net)
    size = pp_vfb.boundary_point(net, Axis.plant(END), max_vm_pu=1.05, nminus1_cases=outages).value
    highest = []
    for is_on in (True, False):
        net.trafo["tap_pos"], net.trafo.at[0, "in_service"] = -4, is_on
        highest.append(highest_voltage(net, size))
    assert 1.05 - 0.011 < max(highest) < 1.05


def test_a_spline_that_jumps_is_refused():
    spline(net := feeders(), VOLTAGES, [0.5, 0.2, 0.1, -0.1, -0.4], kind="previous")
    with pytest.raises(InvalidNetwork, match=r"its spline (jumps|has no value)"):
        region(net)
