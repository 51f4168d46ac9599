"""mode="pf_3ph" against runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
import stock_nets as pn
import three_phase_nets as nets
from docs.test_docs import run_examples
from pandapower.control import ContinuousTapControl, DiscreteShuntController
from pandapower.control.controller.DERController import DERBasics, QModels
from scipy.optimize import brentq
from three_phase_nets import is_allowed, solved, voltages

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, InvalidNetwork
from pandapower_vfb._cli.command import main

LIMITS = {"min_vm_pu": 0.92, "max_vm_pu": 1.08, "max_loading_percent": 90.0, "max_unbalance_percent": 2.5}
ON_TWO_PHASES = Axis.bus(4, phase="a"), Axis.bus(5, phase="b")


def trace(net, axes=ON_TWO_PHASES, **options):
    return paper.trace_axes(net, *axes, mode="pf_3ph", **{**LIMITS, **options})


def point(net, axis, direction=1, **options):
    return paper.boundary_point(net, axis, direction, mode="pf_3ph", **{**LIMITS, **options})


def near_the_edge(boundary, rays):
    """Points 0.5% inside and outside, with whether each is inside."""
    base = np.array(boundary.base)
    for angle in 0.3 + np.linspace(0, 2 * np.pi, rays, endpoint=False):
        hit = boundary.headroom(np.cos(angle), np.sin(angle))
        yield from ((base + share * ((hit.x, hit.y) - base), share < 1) for share in (0.995, 1.005))


def with_demand(net, *demands):
    """A copy with further MW at each (bus, phase)."""
    net = copy.deepcopy(net)
    for bus, phase, p_mw in demands:
        pp.create_asymmetric_load(net, bus, **{f"p_{phase}_mw": p_mw})
    return net


def on_two_phases(net, boundary, place):
    x, y = place - boundary.base
    return with_demand(net, (4, "a", x), (5, "b", y))


@pytest.mark.parametrize(("group", "connection"), [("Dyn", "wye"), ("YNyn", "wye"), ("Yzn", "wye"), ("Dyn", "delta")])
def test_runpp_3ph_gives_the_same_verdicts(group, connection):
    net = nets.feeder(group, connection)
    boundary = trace(net)
    for place, is_inside in near_the_edge(boundary, 4):
        assert is_allowed(on_two_phases(net, boundary, place), **LIMITS) == is_inside


@pytest.mark.parametrize("snapshot", ["on_peak_566", "off_peak_1", "off_peak_1440"])
def test_the_european_feeder(snapshot):
    net = pn.ieee_european_lv_asymmetric(snapshot)
    found = paper.boundary_point(net, Axis.plant(899, phase="a"), mode="pf_3ph")
    verdicts = [is_allowed(with_demand(net, (899, "a", -share * found.value))) for share in (0.995, 1.005)]
    assert verdicts == [True, False]
    assert (found.limit, found.element_index, found.phase) == ("max_vm_pu", 899, "a")


def test_the_examples_of_the_page_run():
    names = run_examples("docs/three-phases.md")
    assert [round(names[name].value, 4) for name in ("on_all", "on_one")] == [0.0748, 0.0154]


def test_groups_in_delta_keep_their_phases():
    net = nets.feeder(connection="delta")
    boundary = trace(net, (Axis.group("asymmetric_load"), Axis.group("asymmetric_sgen")))
    assert boundary.base == pytest.approx((0.014 + 0.8 * 0.006, 0.006))
    for place, is_inside in near_the_edge(boundary, 3):
        moved = copy.deepcopy(net)
        moved.asymmetric_load["scaling"] *= place[0] / boundary.base[0]
        moved.asymmetric_sgen["scaling"] *= place[1] / boundary.base[1]
        assert is_allowed(moved, **LIMITS) == is_inside


@pytest.mark.parametrize("group", ["Yy", "Yd", "Dy", "Dd"])
def test_a_grid_without_earth_takes_only_delta(group):
    net = nets.bare_feeder(group)
    pp.create_loads(net, [4, 5], 0.02, 0.005, type="delta")
    options = {"min_vm_pu": 0.92, "max_loading_percent": 200}
    found = paper.boundary_point(net, Axis.group("load"), mode="pf_3ph", **options)
    net.load[["p_mw", "q_mvar"]] *= found.value / 0.04
    pp.runpp(net, numba=False)
    assert net.res_bus["vm_pu"].min() == pytest.approx(0.92, abs=1e-6)
    with pytest.raises(InvalidArgument, match="Bus 4 has no zero-sequence path"):
        point(net, Axis.plant(4, phase="a"))


def test_a_balanced_net_has_the_same_region_in_both_modes():
    net, axes = nets.balanced_feeder(), (Axis.bus(4), Axis.bus(5, "q_mvar"))
    limits = {name: value for name, value in LIMITS.items() if name != "max_unbalance_percent"}
    one, three = (paper.trace_axes(net, *axes, mode=mode, **limits) for mode in ("pf", "pf_3ph"))
    extent = np.ptp(one.points[["x", "y"]].to_numpy(), axis=0).max()
    assert three.region.hausdorff_distance(one.region) < 1e-3 * extent
    ends = [paper.boundary_point(net, axes[0], mode=mode, **limits).value for mode in ("pf", "pf_3ph")]
    assert ends[0] == pytest.approx(ends[1], rel=1e-7)


def test_each_limit_has_its_value_on_the_phase_that_is_named():
    net = nets.feeder()
    boundary = trace(net, max_unbalance_percent=1.6, min_vm_pu=0.9, max_vm_pu=1.1, max_loading_percent=45)
    assert {"max_loading_percent", "max_unbalance_percent"} <= set(boundary.segments["limit"])
    checks = pd.concat([boundary.verify(net, count=5), trace(net).verify(net, count=5)])
    assert {"min_vm_pu", "max_vm_pu"} <= set(checks["limit"])
    assert checks["phase"].isna().eq(checks["limit"] == "max_unbalance_percent").all()
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=2e-5)
    assert checks["vm_gap_pu"].max() < 1e-5


def test_the_change_of_voltage_is_by_phase():
    net = nets.feeder()
    found = point(net, Axis.plant(4, phase="c"), max_vm_change_pu=0.02)
    change = voltages(solved(with_demand(net, (4, "c", -found.value)))) - voltages(solved(net))
    assert (change.idxmax(), change.max()) == ((found.element_index, found.phase), pytest.approx(0.02, abs=1e-6))


def test_collapse_of_one_phase_has_its_closed_form():
    """Without mutual impedance each phase is a source behind Z, which gives at most V² / (2 (|Z| + R))."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e8, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.3, 0.4, 0, 1, r0_ohm_per_km=0.3, x0_ohm_per_km=0.4, c0_nf_per_km=0)
    most = 0.4**2 / 3 / (2 * (0.5 + 0.3))
    axes = Axis.bus(1, phase="a"), Axis.bus(1, phase="b")
    boundary = paper.trace_axes(net, *axes, mode="pf_3ph", kind="solvability", bounds=((0, 1), (0, 0.6 * most)))
    assert boundary.headroom(1, 0.1).x == pytest.approx(most, rel=1e-5)
    curve = paper.pv_curve(net, axes[1], mode="pf_3ph")
    assert (curve.points["x"].max(), curve.phase) == (pytest.approx(most, rel=1e-5), "b")


def test_the_region_holds_after_each_outage():
    net, outages = nets.ring(), [("line", 2), ("line", 4), ("trafo", 1)]
    boundary = trace(net, nminus1_cases={"line": {"index": [2, 4]}, "trafo": {"index": [1]}})
    assert boundary.points["outage_element"].notna().any()

    def is_secure(place):
        for element, index in outages:
            moved = on_two_phases(net, boundary, place)
            moved[element].at[index, "in_service"] = False
            if not is_allowed(moved, **LIMITS):
                return False
        return True

    assert all(is_secure(place) == is_inside for place, is_inside in near_the_edge(boundary, 3))


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_profiles_move_single_phases(connection):
    net = nets.feeder(connection=connection)
    profiles = {
        ("asymmetric_load", "p_a_mw"): pd.DataFrame({0: [0.008, 0.0, 0.012], 1: [0.0, 0.001, 0.003]}),
        ("asymmetric_load", "q_b_mvar"): pd.DataFrame({1: [0.001, 0.004, -0.002]}),
        ("asymmetric_sgen", "scaling"): pd.DataFrame({0: [1.0, 0.2, 1.5]}),
    }
    found = point(net, Axis.plant(4, phase="a"), profiles=profiles)

    def holds_at(step, share):
        moved = with_demand(net, (4, "a", -share * found.value))
        for (element, column), table in profiles.items():
            moved[element].loc[table.columns, column] = table.loc[step]
        return is_allowed(moved, **LIMITS)

    assert all(holds_at(step, 0.995) for step in range(3))
    assert not holds_at(found.time_step, 1.005)


def test_what_runpp_3ph_drops_is_included_and_said():
    net, spelled = nets.feeder(), nets.feeder()
    pp.create_sgen(net, 4, 0.01)
    pp.create_storage(net, 5, 0.006, 1.0, 0.002)
    pp.create_loads(spelled, [4, 5], [-0.01, 0.006], [0.0, 0.002], type="wye")
    found = point(net, Axis.plant(4, phase="a"))
    assert [is_allowed(with_demand(spelled, (4, "a", -k * found.value)), **LIMITS) for k in (0.995, 1.005)] == [1, 0]
    assert any("1 row of net.sgen, 1 row of net.storage" in caveat for caveat in found.caveats)
    assert found.verify(net)["vm_gap_pu"].max() < 1e-5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.line.pop("x0_ohm_per_km"), r"line.*0.*x0_ohm_per_km is missing.*add_zero_impedance"),
        (lambda net: net.ext_grid.update({"rx_max": [np.inf]}), "ext_grid.*rx_max is missing"),
        (lambda net: net.trafo.update({"vector_group": ["Dyn5"]}), "without a clock number"),
        (lambda net: pp.create_gen(net, 4, 0.01), "gen.*replace_gen_by_sgen"),
        (lambda net: net.trafo.update({"vector_group": ["Yy"]}), "load.*no zero-sequence path"),
    ],
)
def test_unfit_data_is_named(change, message):
    net = nets.feeder()
    change(net)
    with pytest.raises(InvalidNetwork, match=message):
        trace(net)


def test_phases_need_the_mode():
    net = nets.feeder()
    with pytest.raises(InvalidArgument, match="needs mode='pf_3ph'"):
        paper.boundary_point(net, Axis.plant(4, phase="a"))
    with pytest.raises(InvalidArgument, match="needs mode='pf_3ph'"):
        paper.boundary_point(net, Axis.plant(4), max_unbalance_percent=2)
    assert "averaged over the three phases" in str(paper.boundary_point(net, Axis.plant(4)))


def test_sensitivities_are_by_phase():
    net = nets.feeder()
    boundary = trace(net)
    row = int(boundary.segments.query("limit == 'min_vm_pu'")["point"].iloc[0]) + 1
    (x, y), slopes = boundary.points.loc[row, ["x", "y"]], boundary.sensitivities(row)
    fed = trace(with_demand(net, (3, "c", -1e-3)), tolerance=1e-5)
    assert fed.margin(x, y) == pytest.approx(1e-3 * slopes.at[(3, "c"), "per_mw"], rel=0.03)


def test_results_keep_their_phases_in_files_and_plots(tmp_path, monkeypatch):
    # At the nose runpp_3ph does not converge, and takes the square of this to find that out.
    monkeypatch.setattr("pandapower_vfb._adapter.three_phase.power_flow.MOST_ITERATIONS", 25)
    net, axis = nets.feeder(), Axis.plant(4, phase="b")
    results = trace(net), point(net, axis), paper.pv_curve(net, axis, mode="pf_3ph")
    for result in results:
        result.to_json(tmp_path / "result.json")
        read = pp_vfb.from_json(tmp_path / "result.json")
        assert str(read) == str(result) and "phase b" in str(read)
        assert read.verify(net, count=2)["vm_gap_pu"].min() < 1e-5
        result.to_excel(tmp_path / "result.xlsx")
        assert read.plot() is not None and read.plotly().data
    results[0].to_csv(tmp_path / "points.csv")
    assert {"a", "b"} <= set(pd.read_csv(tmp_path / "points.csv")["phase"])
    assert "phase a" in " ".join(text.get_text() for text in results[0].plot().get_legend().get_texts())


def settled(net, law):
    """Solved with the one setting that ``law`` asks for, found by Brent's method around runpp_3ph."""
    table, row, column, low, high, error = law

    def at(value):
        net[table][column] = net[table][column].astype(float)
        net[table].at[row, column] = value
        return error(solved(net), value)

    ends = at(low), at(high)
    at(
        brentq(at, low, high, xtol=1e-6 * (high - low))
        if ends[0] * ends[1] < 0
        else (low, high)[np.argmin(np.abs(ends))]
    )
    return net


@pytest.mark.parametrize(("group", "side", "direction"), [("Dyn", "hv", 1), ("YNyn", "lv", -1), ("Yzn", "lv", 1)])
def test_a_tap_holds_the_mean_of_the_phases(group, side, direction):
    net = nets.feeder(group)
    net.trafo["tap_side"] = side
    ContinuousTapControl(net, 0, 1.0, tol=1e-7)
    options = {"controllers": "acting", "max_unbalance_percent": 10, "max_loading_percent": {"trafo": 55}}
    found = point(net, Axis.bus(2 + (side == "hv"), phase="a"), direction, **options)
    moved = with_demand(net, (2 + (side == "hv"), "a", found.value - found.base))
    settled(moved, ("trafo", 0, "tap_pos", -4, 4, lambda net, _: voltages(net)[2].mean() - 1))
    assert abs(moved.trafo.at[0, "tap_pos"] + 1) > 0.1
    assert voltages(moved).to_numpy() == pytest.approx(found.vm_pu.to_numpy(), abs=1e-6)
    checks = found.verify(net)
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=1e-5)


def test_a_plant_follows_the_voltage_of_its_own_phase():
    net, curve = nets.feeder(), ([1.0, 1.1], [0.0, -0.45])
    model = QModels.QModelQVCurve(DERBasics.QVCurve(*curve))
    found = point(net, Axis.plant(4, phase="b", q_model=model), max_unbalance_percent=10)
    moved, rating = with_demand(net, (4, "b", -found.value)), found.value
    law = lambda net, drawn: drawn + rating * np.interp(voltages(net)[4, "b"], *curve)  # noqa: E731
    settled(moved, ("asymmetric_load", 2, "q_b_mvar", 0, rating, law))
    assert moved.asymmetric_load.at[2, "q_b_mvar"] > 0.1 * rating
    assert voltages(moved).to_numpy() == pytest.approx(found.vm_pu.to_numpy(), abs=1e-6)
    assert voltages(solved(found.net_at(net))).to_numpy() == pytest.approx(found.vm_pu.to_numpy(), abs=1e-6)
    assert point(net, Axis.plant(4, q_model=model)).verify(net)["vm_gap_pu"].max() < 1e-6


def test_hosting_capacity_and_series_are_by_phase():
    net, profiles = nets.feeder(), {("asymmetric_load", "p_c_mw"): pd.DataFrame({0: [0.0, 0.009]})}
    for bus, row in pp_vfb.hosting_capacity(net, [2, 5], phase="c", mode="pf_3ph", **LIMITS).table.iterrows():
        assert [is_allowed(with_demand(net, (bus, "c", -k * row["p_mw"])), **LIMITS) for k in (0.995, 1.005)] == [1, 0]
    series = pp_vfb.boundary_series(net, Axis.plant(4, phase="c"), profiles=profiles, mode="pf_3ph", **LIMITS)
    for step, value in series.table["value"].items():
        net.asymmetric_load.at[0, "p_c_mw"] = profiles["asymmetric_load", "p_c_mw"].at[step, 0]
        assert [is_allowed(with_demand(net, (4, "c", -k * value)), **LIMITS) for k in (0.995, 1.005)] == [1, 0]


def test_other_controllers_are_refused_by_name():
    net = nets.feeder()
    DiscreteShuntController(net, pp.create_shunt(net, 4, -0.01), 1.0)
    with pytest.raises(InvalidNetwork, match=r"DiscreteShuntController.*only tap changers and"):
        trace(net, controllers="acting")


def test_the_command_takes_phases(tmp_path, capsys):
    net, path = nets.feeder(), str(tmp_path / "net.json")
    pp.to_json(net, path)
    words = ["trace", path, "--x", "p_a_mw:4", "--y", "plant_b:5", "--mode", "pf_3ph", "--max-unbalance-percent", "2"]
    assert main(words) == 0
    axes = Axis.bus(4, phase="a"), Axis.plant(5, phase="b")
    assert capsys.readouterr().out.strip() == str(pp_vfb.trace_axes(net, *axes))


@pytest.mark.parametrize("sn_mva", [0.1, 1, 100])
def test_a_yzn_transformer_has_its_closed_form_on_any_base(sn_mva):
    """One phase draws through (Z0 + 2 Z1) / 3. Z0 is √3/2 of the secondary's leakage and the magnetizing branch."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    pp.create_buses(net, 2, [20.0, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e6, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    nets.add_trafo(net, 0, 1, "Yzn")
    net.trafo[["pfe_kw", "i0_percent", "tap_pos", "mag0_rx"]] = 0.0
    z1, leakage = (complex(r, (z**2 - r**2) ** 0.5) for r, z in ((0.012, 0.04), (0.011, 0.038)))
    z = (3**0.5 / 2 * (0.1 * leakage + 0.038j) + 2 * z1) / 3
    current = np.roots([abs(z) ** 2, 2 * 0.99 * z.real, 0.99**2 - 1]).max()
    found = point(net, Axis.bus(1, phase="a"), min_vm_pu=0.99, max_loading_percent=None)
    assert found.value == pytest.approx(0.99 * current * 0.25 / 3, rel=1e-4)
    assert voltages(solved(found.net_at(net)))[1, "a"] == pytest.approx(0.99, abs=1e-6)
    assert found.verify(net)["vm_gap_pu"].max() < 1e-6 and net.sn_mva == sn_mva


def with_switch(net):
    """Bus 6 lies behind a switch with an impedance."""
    pp.create_switch(net, 4, pp.create_bus(net, 0.4), "b", z_ohm=0.1)
    return net


@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
def test_no_element_depends_on_the_base(group):
    values = []
    for sn_mva in (1.0, 40.0):
        net = with_switch(nets.feeder(group, sn_mva=sn_mva))
        pp.create_shunt(net, 3, -0.01)
        pp.create_ward(net, 5, 0.001, 0.0, 0.002, 0.001)
        pp.create_impedance(net, 2, 5, 0.2, 0.1, 0.1, rft0_pu=0.5, xft0_pu=0.3, gf0_pu=0.0, bf0_pu=0.0)
        found = point(net, Axis.plant(6, phase="b"))
        assert found.verify(net)["vm_gap_pu"].max() < 1e-4
        values.append(found.value)
    assert values[1] == pytest.approx(values[0], rel=1e-6)


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize(
    "option",
    [
        {"switch_rx_ratio": 0.2},
        {"calculate_voltage_angles": False},
        {"neglect_open_switch_branches": True},
        {"trafo_loading": "power"},
        {"enforce_q_lims": False},
        {"voltage_depend_loads": False},
    ],
    ids=str,
)
def test_a_balanced_net_agrees_with_runpp_and_runpp_3ph_under_each_option(option, is_stored):
    net = with_switch(nets.balanced_feeder())
    pp.create_switch(net, 0, pp.create_line_from_parameters(net, 1, 0, 9.0, **nets.CABLE), "l", closed=False)
    pp.create_sgen(net, 5, 0.01, 0.02, min_q_mvar=-0.003, max_q_mvar=0.003)
    net.user_pf_options.update(option if is_stored else {})
    found = pp_vfb.boundary_point(net, Axis.bus(6), mode="pf_3ph", **({} if is_stored else option))
    assert found.verify(net)["vm_gap_pu"].max() < 1e-6
    assert voltages(solved(found.net_at(net))).to_numpy() == pytest.approx(found.vm_pu.to_numpy(), abs=1e-6)
    pp.create_load(net, 6, found.value)
    pp.runpp(net, numba=False, **{"enforce_q_lims": True, **option})
    assert net.res_bus["vm_pu"].to_numpy().repeat(3) == pytest.approx(found.vm_pu.to_numpy(), abs=1e-6)


def with_curve(net):
    pp.create_sgen(net, 4, 0.01)
    net.sgen["reactive_capability_curve"] = True


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.trafo.insert(0, "rn_ohm", 1.0), "rn_ohm is not 0"),
        (lambda net: pp.create_impedance(net, 2, 5, 1, 1, 1, rft0_pu=1, xft0_pu=1, bf_pu=0.1), "bf_pu.*net.shunt"),
        (lambda net: net.user_pf_options.update(trafo_model="pi"), "Pass trafo_model='t'"),
        (lambda net: net.user_pf_options.update(consider_line_temperature=True), "temperature=False"),
        (with_curve, "Pass enforce_q_lims=False"),
        (lambda net: net.line.pop("x0_ohm_per_km"), "x0_ohm_per_km"),
        (lambda net: pp.create_gen(net, 4, 0.01), "replace_gen_by_sgen"),
        (lambda net: net.trafo.update({"vector_group": ["Yy"]}), "no zero-sequence path"),
        (lambda net: pp.create_svc(net, 4, 1, -10, 1.0, 140), "svc"),
        (lambda net: DiscreteShuntController(net, pp.create_shunt(net, 4, -0.01), 1.0), "DiscreteShuntController"),
    ],
)
def test_a_refusal_of_the_default_call_names_the_balanced_model(change, message):
    net = nets.feeder()
    change(net)
    with pytest.raises((InvalidArgument, InvalidNetwork), match=f"{message}.*mode='pf'"):
        pp_vfb.boundary_point(net, Axis.plant(4))


def test_no_net_is_given_whose_taps_have_not_settled():
    net = nets.feeder()
    ContinuousTapControl(net, 0, 1.0, tol=1e-7)
    net.user_pf_options["only_v_results"] = True
    boundary = trace(net, controllers="acting", tolerance=0.01)
    moved = boundary.net_at(net, *boundary.base)
    assert moved.user_pf_options.pop("only_v_results")
    assert voltages(solved(moved))[2].mean() == pytest.approx(1.0, abs=1e-6)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pandapower_vfb._adapter.three_phase.power_flow.MOST_ITERATIONS", 5)
        with pytest.raises(pp_vfb.VfbError, match=r"do not settle.*nearer to the base case"):
            boundary.net_at(net, 5.0, 5.0)
        checks = pp_vfb.envelopes(net, [Axis.plant(4, phase="a")]).verify(net)
    assert set(checks["converged"]) == {False}
