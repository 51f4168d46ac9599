"""What depends on history: tolerances, hunting, levels, earlier runs and older files, against pandapower's loop."""

import copy
from contextlib import suppress

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.DERController import QModels
from pandapower.control.controller.pq_control import PQController
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from regulated_nets import (
    END,
    MV,
    SIDE,
    TIGHT,
    TRAFO_Q,
    add_trafo,
    characteristic,
    der,
    feeders,
    highest_voltage,
    regulated,
    station,
    tap,
    vertices_hold,
)

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidNetwork

HIGH = 1.05


def capacity(net, bus=END, **options):
    return pp_vfb.boundary_point(net, Axis.plant(bus), max_vm_pu=HIGH, **options)


def wide_taps():
    net = feeders()
    net.trafo["tap_min"], net.trafo["tap_max"] = -9, 9
    return net


def stays_at(net, point):
    """The user's own controllers, started at the point's settings, rest there and meet the limit."""
    for (table, row, column), value in point.controls.items():
        net[table][column] = net[table][column].astype(float)
        net[table].at[row, column] = value
    return highest_voltage(net, point.value) == pytest.approx(HIGH, abs=1e-6)


@pytest.mark.parametrize(
    ("add", "edge"),
    [
        (lambda net, vm_pu, tol: control.ContinuousTapControl(net, 0, vm_pu, tol=tol), 1 / (1 - 1e-3)),
        (
            lambda net, vm_pu, tol: setattr(station(net, "V_ctrl", ("res_bus", "vm_pu", [MV]), vm_pu), "tol", tol),
            1.001,
        ),
    ],
)
def test_a_tolerance_is_a_band(add, edge):
    add(net := wide_taps(), 1.0, 1e-3)
    add(at_edge := wide_taps(), edge, TIGHT)
    point = capacity(net)
    assert highest_voltage(at_edge, point.value) == pytest.approx(HIGH, abs=1e-6)
    vertices_hold(point, net)
    assert stays_at(net, point)


def test_the_tolerance_of_a_flow_is_reserved_only_where_it_matters():
    values = []
    for tol in (TIGHT, 1e-5, 0.2):
        station(net := feeders(), "Q_ctrl", TRAFO_Q, 0.0).tol = tol
        vertices_hold(point := capacity(net), net)
        values.append(point.value)
    assert values[1] == values[0]
    assert values[2] < 0.99 * values[0]
    assert stays_at(net, point)


def test_the_wider_tolerance_of_twins_counts_after_an_outage_at_every_step():
    add_trafo(net := wide_taps(), tap_min=-9, tap_max=9)
    for row, tol in enumerate((1e-4, 0.01)):
        control.ContinuousTapControl(net, row, 1.0, tol=tol)
    profiles = {("load", "p_mw"): pd.DataFrame({1: [1.0, 0.0]})}
    point = capacity(net, nminus1_cases={"trafo": {"index": [0]}}, profiles=profiles)
    vertices_hold(point, net)
    assert (point.time_step, point.vm_pu[MV]) == (1, pytest.approx(1 / 0.99, abs=1e-6))


def hunting_shunt(net):
    pp.create_shunt(net, SIDE, -0.5, step=0, max_step=12)
    control.DiscreteShuntController(net, 0, 1.0)


@pytest.mark.parametrize("add", [lambda net: control.DiscreteTapControl(net, 0, 1.0, 1.002), hunting_shunt])
def test_a_narrow_band_holds_wherever_its_controller_hunts(add):
    add(net := wide_taps())
    point, highest = capacity(net), []
    vertices_hold(point, net)
    assert any("It can hunt" in caveat for caveat in point.caveats)
    for vm_pu in (1.0, 1.005):
        for rounds in (7, 8):  # the loop gives up on either side of the band
            own = copy.deepcopy(net)
            own.ext_grid["vm_pu"] = vm_pu
            pp.create_sgen(own, END, point.value)
            with suppress(pp.ControllerNotConverged):
                pp.runpp(own, run_control=True, numba=False, max_iter=rounds)
            highest.append(own.res_bus.vm_pu.max())
    assert HIGH - 0.009 < max(highest) < HIGH  # a step of either is about that large


def on_levels(tap_level, der_level):
    net = wide_taps()
    net.sgen["sn_mva"] = [3.0, 1.0]
    control.ContinuousTapControl(net, 0, 1.01, tol=1e-7, level=tap_level)
    der(net, rows=[0], level=der_level)
    return net


@pytest.mark.parametrize("levels", [(0, 1), (1, 0)])
def test_an_early_level_does_not_answer_a_later_one(levels, tmp_path):
    net, together = on_levels(*levels), capacity(on_levels(0, 0)).value
    capacity(net).to_json(tmp_path / "point.json")
    point = pp_vfb.from_json(tmp_path / "point.json")
    vertices_hold(point, net)
    assert any("do not answer later ones" in caveat for caveat in point.caveats)
    net.trafo["tap_pos"], net.sgen.at[0, "q_mvar"] = 9, -0.9
    if levels == (0, 1):  # the tap settles while the unit absorbs more than it will
        assert highest_voltage(net, together) > HIGH + 1e-3
    else:  # the unit settles at a voltage that the tap then raises
        assert highest_voltage(net, together) > HIGH + 0.005
    assert HIGH - 0.03 < highest_voltage(net, point.value) < HIGH


def test_levels_hold_after_an_outage_that_weakens_the_grid():
    net = on_levels(0, 1)
    add_trafo(net, tap_min=-9, tap_max=9)
    control.ContinuousTapControl(net, 1, 1.01, tol=1e-7)
    intact, secure = capacity(net), capacity(net, nminus1_cases={"trafo": {"index": [1]}})
    assert secure.vm_pu[MV] - 1.01 > 1.3 * (intact.vm_pu[MV] - 1.01)
    net.trafo.at[1, "in_service"], net.sgen.at[0, "q_mvar"] = False, -0.9
    assert highest_voltage(net, secure.value) < HIGH


def test_a_controller_on_every_level_answers_them_all_and_so_does_a_plant():
    assert capacity(on_levels([0, 1], 1)).value == pytest.approx(capacity(on_levels(0, 0)).value)
    net = wide_taps()
    control.ContinuousTapControl(net, 0, 1.01, tol=TIGHT)
    control.ConstControl(net, "load", "p_mw", 0, level=3)
    boundary = pp_vfb.trace_axes(net, Axis.plant(END, q_model=QModels.QModelConstQ(0.3)), Axis.bus(SIDE))
    pp.runpp(moved := boundary.net_at(net, 2.0, boundary.base[1]), run_control=True, numba=False)
    assert (moved.res_sgen.q_mvar[2], moved.res_bus.vm_pu[MV]) == pytest.approx((0.6, 1.01), abs=1e-4)


def test_a_flow_that_a_later_level_would_spoil_is_refused_with_the_remedy():
    station(net := feeders(), "Q_ctrl", TRAFO_Q, 0.0)
    control.ContinuousTapControl(net, 0, 1.01, level=1)
    with pytest.raises(InvalidNetwork, match=r"net.controller.at\[0, 'level'\] = \[0, 1\]"):
        capacity(net)
    net.controller.at[0, "level"] = [0, 1]
    vertices_hold(capacity(net), net)


def run_steps(net):
    OutputWriter(net, range(2), log_variables=[])
    run_timeseries(net, range(2), verbose=False, numba=False, recycle=False)


@pytest.mark.parametrize("controllers", ["acting", "frozen"])
def test_a_time_series_leaves_no_power_behind_in_an_inverter(controllers):
    der(fresh := feeders())
    der(net := feeders(), data_source=DFData(pd.DataFrame({"a": [1.0, 0.5], "b": 3.0})), p_profile=["a", "b"])
    run_steps(net)
    net.sgen["p_mw"] = fresh.sgen.p_mw
    point = capacity(net, controllers=controllers)
    assert point.value == pytest.approx(capacity(fresh, controllers=controllers).value, rel=1e-4)
    vertices_hold(point, net)
    assert "p_series_mw" in vars(net.controller.object[0])


def switched_shunt(net, **options):
    pp.create_shunt(net, SIDE, -0.3, step=0, max_step=8)
    control.DiscreteShuntController(net, 0, 0.99, tol=0.006, **options)


@pytest.mark.parametrize("kind", ["voltage droop", "flow droop", "shunt", "shunt that resets"])
def test_net_at_does_not_depend_on_an_earlier_run(kind):
    if kind.startswith("shunt"):
        switched_shunt(fresh := feeders(), reset_at_init=kind != "shunt")
    else:
        fresh = regulated(kind)
    net = copy.deepcopy(fresh)
    net.load["scaling"] = 1.8
    pp.runpp(net, run_control=True, numba=False, max_iter=100)
    for table in ("load", "sgen", "shunt"):
        net[table] = fresh[table].copy()
    boundary = pp_vfb.trace(net, "p_mw", END, SIDE, min_vm_pu=0.93, max_vm_pu=HIGH)
    vertices_hold(boundary, net, 3)
    voltages = []
    for own in (net, fresh):
        moved = boundary.net_at(own, boundary.base[0] + 1.5, boundary.base[1] + 1.5)
        pp.runpp(moved, run_control=True, numba=False, max_iter=100)
        voltages.append(moved.res_bus.vm_pu.tolist())
    assert voltages[0] == pytest.approx(voltages[1], abs=1e-6)


def test_a_share_that_an_earlier_run_erased_is_refused():
    net = regulated("station voltage")
    net.sgen = net.sgen.assign(min_q_mvar=[-0.01, -5], max_q_mvar=[0.01, 5], name="park")
    pp.runpp(net, run_control=True, enforce_q_lims=True, numba=False)
    with pytest.raises(InvalidNetwork, match="an earlier run has erased the share of sgen 0"):
        capacity(net)


def saved_as(net, version):
    net.version = net.format_version = version
    return pp.from_json_string(pp.to_json(net), convert=True)


@pytest.mark.parametrize("has_run", [False, True])
def test_a_droop_as_pandapower_3_0_saved_it(has_run):
    net = regulated("voltage droop")
    expected = capacity(net).value
    if has_run:
        pp.runpp(net, run_control=True, numba=False, max_iter=100)
    for own in map(vars, net.controller.object):
        own["voltage_ctrl"] = True
        for name in ("control_modus", "vm_set_pu_bsc", "q_set_mvar_bsc", "input_sign"):
            own.pop(name, None)
    point = capacity(net := saved_as(net, "3.0.0"))
    assert point.value == pytest.approx(expected)
    vertices_hold(point, net)


def test_a_tap_controller_as_pandapower_2_saved_it():
    tap(net := feeders())
    expected, own = capacity(net).value, vars(net.controller.object[0])
    own["tid"], own["trafotable"], own["controlled_bus"] = map(own.pop, ("element_index", "element", "trafobus"))
    del own["t_nom"]
    with pytest.raises(InvalidNetwork, match=r"it has no element\. If an older pandapower saved it"):
        capacity(net)
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    point = capacity(net := saved_as(net, "2.14.11"))
    assert point.value == pytest.approx(expected)
    vertices_hold(point, net)


@pytest.mark.parametrize("kind", ["Q(V)", "area"])
def test_a_q_model_that_to_json_has_lost_is_named(kind):
    net = pp.from_json_string(pp.to_json(regulated(kind)))
    with pytest.raises(InvalidNetwork, match=r"its q_model is only the text 'QModel.*pp\.to_json.*controllers='off'"):
        capacity(net)


@pytest.mark.parametrize("column", ["tap_changer_type", "tap_side", "tap_step_percent"])
def test_a_tap_that_pandapower_ignores_is_refused_with_the_cell_to_set(column):
    tap(net := feeders())
    net.trafo[column] = np.nan if column == "tap_step_percent" else None
    with pytest.raises(InvalidNetwork, match=rf"net\.trafo\.at\[0, '{column}'\] = .*controllers='off'"):
        capacity(net)
    assert capacity(net, controllers="off").value == pytest.approx(capacity(feeders()).value)


def test_schedules_are_passed_over_and_inverters_are_not_taken_for_them():
    der(net := feeders())
    expected = capacity(net).value
    control.ConstControl(net, "load", "p_mw", 0)
    PQController(net, [1], "load")
    assert capacity(net).value == expected > 1.05 * capacity(feeders()).value


def test_units_with_limits_on_their_power_act():
    net = feeders()
    net.sgen = net.sgen.assign(min_p_mw=[1.8, 0.0], max_p_mw=[2.0, 3.0])
    der(net, rows=[1])
    characteristic(net, "p_mw", [1.02, 1.06], [2.0, 0.5])
    size = capacity(net, enforce_p_lims=True).value
    assert highest_voltage(net, size, enforce_p_lims=True) == pytest.approx(HIGH, abs=1e-6)
