"""Acting controllers, FACTS elements and plants' Q models, against pandapower's own control loop."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
from judges import sweep
from judges.control_loop import LoopJudge, Mover
from judges.verdicts import Wrong
from pandapower import control
from regulated_nets import (
    END,
    KINDS,
    MIDDLE,
    MV,
    Q_OF_V,
    SIDE_END,
    add_trafo,
    der,
    feeders,
    regulated,
    tap,
    vertices_hold,
)

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, InvalidNetwork
from pandapower_vfb._cli.command import main

LIMITS = {"min_vm_pu": 0.92, "max_vm_pu": 1.07, "max_loading_percent": 100}
ACTING = {"controllers": "acting", **LIMITS}
DEMANDS = Mover("p_mw", END), Mover("p_mw", SIDE_END)
FROM_COLD = "tap", "Q(V)", "P(V)", "station tan phi", "svc"


def region(net, **options):
    return paper.trace(net, "p_mw", END, SIDE_END, **ACTING | options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_control_loop_agrees_on_both_sides_of_the_edge(kind):
    net = regulated(kind)
    bounds = ((-12, 6), (-6, 6)) if kind == "tcsc" else None  # runpp's flat start does not get further
    boundary = region(net, bounds=bounds)
    assert LoopJudge(net, DEMANDS, LIMITS, is_quick=kind not in FROM_COLD).judge(boundary, pairs=1).places == 2
    vertices_hold(boundary, net, 2)


def test_the_judge_rejects_frozen_taps():
    net = regulated("tap")
    with pytest.raises(Wrong):
        LoopJudge(net, DEMANDS, LIMITS).judge(region(net, controllers="frozen"), pairs=6)


def test_a_slice_of_the_sweep():
    assert [result.outcome for result in sweep.run(0, [("regulated_nets", 14), ("regulated_nets", 15)])] == [
        "right"
    ] * 2


def test_an_svc_keeps_its_angles_with_enforce_q_lims():
    net, options = regulated("svc"), {**LIMITS, "enforce_q_lims": True}
    net.svc["min_angle_degree"], net.svc["max_angle_degree"] = 110.0, 130.0
    boundary = paper.trace(net, "p_mw", END, SIDE_END, **options)
    angles = boundary.controls["svc", 0, "thyristor_firing_angle_degree"]
    assert (angles.min(), angles.max()) == pytest.approx((110, 130))
    LoopJudge(net, DEMANDS, options, is_quick=True).judge(boundary, pairs=1)
    vertices_hold(boundary, net)


def test_a_plants_q_grows_with_it_and_acts_without_the_nets_controllers():
    net = regulated("tap")
    point = paper.boundary_point(net, Axis.plant(END, q_model=Q_OF_V), max_vm_pu=1.03, controllers="off")
    assert (point.limit, point.element_index) == ("max_vm_pu", END)
    q_mvar = -0.3 * (1.03 - 1.02) / (1.06 - 1.02) * point.value
    assert point.controls["plant", 0, "q_mvar"] == pytest.approx(q_mvar)
    pp.create_sgen(net, END, point.value, q_mvar)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[END] == pytest.approx(1.03, abs=1e-7)


def test_a_plants_q_follows_its_rating_and_not_its_output():
    net, load = feeders(), pd.DataFrame([[2.0], [0.5]])
    plant = Axis.plant(END, q_model=Q_OF_V, profile=pd.Series([0.0, 0.5]))
    point = paper.boundary_point(net, plant, max_vm_pu=1.025, profiles={("load", "p_mw"): load})
    net.load.at[0, "p_mw"] = 0.5
    pp.create_sgen(net, END, 0.5 * point.value, -0.3 / 8 * point.value)
    pp.runpp(net, numba=False)
    assert (point.time_step, net.res_bus.vm_pu.max()) == (1, pytest.approx(1.025, abs=1e-7))


def test_an_axis_moves_a_unit_up_to_its_saturation_and_no_further():
    net = regulated("saturated P")
    boundary = paper.trace_axes(net, Axis.bus(END), Axis.group("sgen", [1]), **ACTING, bounds=(None, (0.1, 8)))
    assert boundary.controls["sgen", 1, "p_mw"].max() == pytest.approx(3.5 * 0.9)
    LoopJudge(net, [Mover("p_mw", END), Mover("sgen", 1)], LIMITS, is_quick=True).judge(boundary, pairs=1)


def test_a_set_point_on_the_voltage_limit_counts_once_the_tap_is_at_its_stop():
    net = feeders()
    tap(net, tap_min=-9, tap_max=0)
    high = pd.Series({MV: 1.01})
    point = paper.boundary_point(net, Axis.bus(MIDDLE, "q_mvar"), -1, controllers="acting", max_vm_pu=high)
    assert (point.limit, point.element_index, point.controls["trafo", 0, "tap_pos"]) == ("max_vm_pu", MV, 0)


def test_the_change_of_voltage_is_measured_with_the_taps_held():
    net, axis = regulated("tap"), Axis.plant(END)
    acting, frozen = (
        paper.boundary_point(net, axis, controllers=controllers, max_vm_change_pu=0.02)
        for controllers in ("acting", "frozen")
    )
    assert (acting.limit, acting.value) == ("max_vm_change_pu", pytest.approx(frozen.value, rel=1e-6))
    vertices_hold(acting, net)
    with pytest.raises(InvalidArgument, match="taps and shunts held"):
        paper.pv_curve(net, axis, controllers="acting", max_vm_change_pu=0.02)


def test_each_time_step_holds_its_own_taps():
    net, axis, loads = feeders(), Axis.plant(END), [0.0, 9.0, 4.0, 1.0]
    tap(net, tap_min=-9, tap_max=9)
    options, alone = {"max_vm_change_pu": 0.02, "min_vm_pu": 0.8}, []
    for q_mvar in loads:
        own = copy.deepcopy(net)
        own.load.at[2, "q_mvar"] = q_mvar
        alone.append(paper.boundary_point(own, axis, controllers="frozen", **options).value)
    profiles = {("load", "q_mvar"): pd.DataFrame({2: loads})}
    point = paper.boundary_point(net, axis, controllers="acting", profiles=profiles, **options)
    assert (point.time_step, point.value) == (np.argmin(alone), pytest.approx(min(alone), rel=1e-6))


def test_outages_curves_and_contours_regulate_too():
    net = regulated("parallel taps")
    der(net)
    secure = region(net, nminus1_cases={"trafo": {"index": [1]}})
    assert secure.outages.fate.tolist() == ["binding"]
    vertices_hold(secure, net)
    curve = paper.pv_curve(net, Axis.bus(END), **ACTING)
    assert curve.controls["trafo", 0, "tap_pos"].min() == -4
    vertices_hold(curve, net)
    contours = paper.trace_contours(net, Axis.bus(END), Axis.bus(SIDE_END), Axis.group("sgen", [1]), [3.0], **ACTING)
    vertices_hold(contours, net)


def test_the_nose_of_a_regulated_grid_is_that_with_the_tap_at_its_stop():
    net = regulated("tap")
    nose = paper.boundary_point(net, Axis.bus(END), kind="solvability", controllers="acting")
    net.trafo["tap_pos"] = -4
    assert nose.value == pytest.approx(paper.boundary_point(net, Axis.bus(END), kind="solvability").value)


def test_sensitivities_include_the_regulation():
    net = regulated("mixture")
    boundary = region(net)
    row = int(boundary.segments.query("limit == 'min_vm_pu'").point.iloc[0]) + 1
    x, y = boundary.points.loc[row, ["x", "y"]]
    pp.create_sgen(net, MIDDLE, 0.0, 0.05)
    expected = region(net, tolerance=1e-5).margin(x, y) / 0.05
    assert boundary.sensitivities(row).per_mvar[MIDDLE] == pytest.approx(expected, rel=0.03)


def test_a_stored_result_keeps_its_controls_and_its_plants(tmp_path):
    net = regulated("tap")
    boundary = paper.trace_axes(net, *(Axis.plant(bus, q_model=Q_OF_V) for bus in (END, SIDE_END)), **ACTING)
    boundary.to_json(tmp_path / "result.json")
    stored = pp_vfb.from_json(tmp_path / "result.json")
    pd.testing.assert_frame_equal(stored.controls, boundary.controls)
    vertices_hold(stored, net)
    boundary.to_excel(tmp_path / "result.xlsx")
    sheet = pd.read_excel(tmp_path / "result.xlsx", "controls").query("column == 'tap_pos'")
    assert sheet.value.tolist() == pytest.approx(boundary.controls["trafo", 0, "tap_pos"].tolist())
    assert region(feeders()).controls.shape[1] == 0


def test_the_command_lets_controllers_act(tmp_path):
    pp.to_json(net := regulated("tap"), path := str(tmp_path / "net.json"))
    axes = "--x", f"plant:{END}", "--y", f"plant:{SIDE_END}"
    assert main(["trace", path, *axes, "--controllers", "acting", "--json", str(tmp_path / "result.json")]) == 0
    stored = pp_vfb.from_json(tmp_path / "result.json")
    assert np.ptp(stored.controls["trafo", 0, "tap_pos"]) > 0.1
    vertices_hold(stored, net)


class Hasty(control.ContinuousTapControl):
    def control_step(self, net):
        net.trafo["tap_pos"] += 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda net: Hasty(net, 0, 1.0), "row 0: Hasty cannot act, as its class"),
        (lambda net: tap(net, tap_changer_type="Ideal"), "row 0: ContinuousTapControl .* tap_changer_type='Ideal'"),
        (lambda net: control.DiscreteTapControl(net, 0, 1.02, 1.0), "its band from 1.02 to 1 p.u. is empty"),
        (lambda net: (der(net), der(net)), r"row 1: .* controller 0 \(DERController\) also sets q_mvar of sgen 0"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(spoil, message):
    spoil(net := feeders())
    with pytest.raises(InvalidNetwork, match=message):
        region(net)


def test_a_controller_with_nothing_to_move_gets_a_caveat():
    net = feeders()
    control.ContinuousTapControl(net, add_trafo(net, in_service=False), 1.0)
    boundary = region(net)
    assert "controller 0 (ContinuousTapControl), as trafo 1 is switched off" in " ".join(boundary.caveats)
    assert boundary.region.equals(region(feeders()).region)


def test_a_controlled_units_scaling_cannot_have_a_profile():
    with pytest.raises(InvalidArgument, match="a controller sets or reads sgen 1"):
        region(regulated("Q(V)"), profiles={("sgen", "scaling"): pd.DataFrame({1: [1.0, 0.5]})})


def test_a_search_from_a_base_case_without_a_solution_names_what_is_in_the_way():
    net = regulated("tap")
    net.load.at[1, "p_mw"] = 60.0
    with pytest.raises(pp_vfb.NoFeasibleRegion, match="The base case has no solution, and where there is one"):
        paper.boundary_point(net, Axis.bus(END), controllers="acting", min_vm_pu=1.08)


def test_a_transformer_that_is_fed_from_its_regulated_side_is_refused():
    net = regulated("tap")
    net.ext_grid["bus"] = MIDDLE
    with pytest.raises(InvalidNetwork, match="its tap does not move the voltage of bus 2"):
        region(net)


def test_the_loop_runs_after_an_outage_that_cuts_off_a_plant():
    plants = (Axis.plant(bus, q_model=Q_OF_V) for bus in (END, SIDE_END))
    moved = paper.trace_axes(net := feeders(), *plants, **LIMITS).net_at(net, 8, 3, ("line", 4))
    pp.runpp(moved, run_control=True, numba=False)
    q_pu = np.interp(moved.res_bus.vm_pu[END], [1.02, 1.06], [0, -0.3])
    assert moved.res_sgen.q_mvar.iloc[-2] == pytest.approx(8 * q_pu, abs=1e-4)
    assert q_pu < 0
