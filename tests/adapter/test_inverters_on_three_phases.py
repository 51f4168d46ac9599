"""The controllers of single units on three phases, against pandapower's control loop around runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import three_phase_nets as nets
from kernel.test_jacobians import assert_derivatives_of
from pandapower.control import CharacteristicControl, ContinuousTapControl, DERController, run_control
from pandapower.control.controller.DERController import DERBasics, QModels
from pandapower.control.util.characteristic import Characteristic
from three_phase_nets import solved, voltages

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidNetwork

CURVE = [1.0, 1.02, 1.08], [0.0, 0.0, -0.6]
Q_OF_V = QModels.QModelQVCurve(DERBasics.QVCurve(*CURVE))
LIMITS = {"max_vm_pu": 1.08, "max_unbalance_percent": 10}
PLANT = Axis.plant(4, phase="b")


def q_of_v(net):
    DERController(net, 0, q_model=Q_OF_V, damping_coef=1.1)


def saturated(net):
    DERController(net, 0, q_model=Q_OF_V, saturate_sn_mva=0.0305, damping_coef=1.1)
    net.controller.object[0].p_series_mw = net.sgen["p_mw"].copy()  # as at a time step


def cos_phi_of_p(net):
    model = QModels.QModelCosphiPCurve(DERBasics.CosphiPCurve([0, 0.5, 1], [1, 1, -0.9]))
    DERController(net, 0, q_model=model, damping_coef=1)


def p_of_v(net):
    curve = Characteristic(net, [1.0, 1.15], [0.03, 0.0])
    CharacteristicControl(net, "sgen", "p_mw", 0, "res_bus", "vm_pu", 4, curve.index, tol=1e-7)


def beside_a_tap(net):
    ContinuousTapControl(net, 0, 1.02, tol=1e-7)
    q_of_v(net)


def feeder(control, connection="wye"):
    net = nets.feeder()
    pp.create_sgen(net, 5, 0.03, sn_mva=0.04, scaling=0.9, type=connection)
    control(net)
    return net


def in_control_loop(net, p_mw):
    def run(net, **_):
        net["res_bus"] = voltages(solved(net)).groupby(level=0).mean().to_frame("vm_pu")

    net = copy.deepcopy(net)
    pp.create_asymmetric_sgen(net, 4, p_b_mw=p_mw)
    run_control(net, run=run, max_iter=100)
    return net


@pytest.mark.parametrize(
    ("control", "connection"),
    [(saturated, "delta"), (cos_phi_of_p, "wye"), (p_of_v, "wye"), (beside_a_tap, "wye")],
)
def test_a_unit_follows_the_mean_of_its_phases(control, connection):
    net = feeder(control, connection)
    found = pp_vfb.boundary_point(net, PLANT, **LIMITS)
    judged = in_control_loop(net, found.value)
    assert np.abs(judged.sgen[["p_mw", "q_mvar"]].to_numpy() - [0.03, 0.0]).max() > 1e-3
    assert voltages(judged).to_numpy() == pytest.approx(found.vm_pu.to_numpy(), abs=5e-6)
    assert voltages(solved(found.net_at(net))).max() == pytest.approx(1.08, abs=2e-6)
    assert pp_vfb.hosting_capacity(net, [4], phase="b", **LIMITS).table["p_mw"][4] == pytest.approx(found.value, 1e-5)


def test_q_limits_cut_what_the_controller_asks_for():
    net = feeder(q_of_v)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = -0.002, 0.002
    found = pp_vfb.boundary_point(net, PLANT, **LIMITS)
    fixed = feeder(lambda net: None)
    fixed.sgen["q_mvar"] = -0.002
    assert found.value == pytest.approx(pp_vfb.boundary_point(fixed, PLANT, **LIMITS).value, rel=1e-7)
    assert voltages(solved(found.net_at(net))).max() == pytest.approx(1.08, abs=2e-6)
    assert found.verify(net)["vm_gap_pu"].item() < 2e-6


def test_net_at_settles_a_storage_unit_at_any_point_and_step():
    net = nets.feeder()
    drawn = QModels.QModelQVCurve(DERBasics.QVCurve([0.95, 1.08], [0.0, 0.6]))
    DERController(net, pp.create_storage(net, 5, 0.002, 1.0, sn_mva=0.03), "storage", drawn, damping_coef=1.1)
    profiles = {("storage", "p_mw"): pd.DataFrame({0: [0.0, 0.01]})}
    series = pp_vfb.boundary_series(net, PLANT, profiles=profiles, **LIMITS)
    for step, p_mw in enumerate([0.0, 0.01]):
        moved = solved(series.net_at(net, step))
        q_mvar = 0.03 * np.interp(voltages(moved)[5].mean(), [0.95, 1.08], [0.0, 0.6])
        assert moved.load[["p_mw", "q_mvar"]].iloc[-1].tolist() == pytest.approx([p_mw, q_mvar], abs=5e-6)
        assert voltages(moved).max() == pytest.approx(1.08, abs=1e-5)


def test_a_region_along_the_controlled_unit_itself():
    net = feeder(q_of_v)
    checks = pp_vfb.trace_axes(net, Axis.group("sgen"), PLANT, bounds=((0, 0.2), (0, 0.1)), **LIMITS).verify(net, 2)
    assert checks["converged"].all() and checks["vm_gap_pu"].max() < 5e-6


@pytest.mark.parametrize(("control", "connection"), [(saturated, "delta"), (p_of_v, "wye")])
def test_derivatives_against_differences(control, connection):
    assert_derivatives_of(feeder(control, connection), (Axis.group("asymmetric_load"), PLANT), 1e-3)


def test_a_characteristic_cannot_read_what_runpp_3ph_leaves_empty():
    net = feeder(lambda net: None)
    curve = Characteristic(net, [0.0, 0.03], [0.0, -0.01])
    CharacteristicControl(net, "sgen", "q_mvar", 0, "res_sgen", "p_mw", 0, curve.index)
    with pytest.raises(InvalidNetwork, match=r"reads res_sgen.*Let it read net.sgen"):
        pp_vfb.boundary_point(net, PLANT)
