import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from judges import remedies as brute_force
from pandapower.control import DiscreteTapControl
from pandapower.shortcircuit import calc_sc
from pandapower.toolbox import nets_equal
from remedy_nets import KM, SITE, THICK, THIN, costs, feeder, with_zero_sequence

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument

PLANT = Axis.plant(SITE)
HOURS = pd.date_range("2024-06-01 10:00", periods=4, freq="15min")
DAY = {("load", "scaling"): pd.Series([1.0, 0.2, 0.6, 0.1], HOURS)}


def solved(net):
    pp.runpp(net, numba=False, run_control=True)
    return net


def keeps_limits(net):
    solved(net)
    return net.res_bus.vm_pu.between(0.95, 1.05 + 1e-8).all() and net.res_line.loading_percent.max() <= 100 + 1e-6


def capacity_with(net, doubled, bus=SITE, **options):
    net = copy.copy(net)
    net["line"] = net.line.assign(parallel=1 + np.array(doubled))
    return pp_vfb.hosting_capacity(net, [bus], **{"existing_violations": "enforce", **options}).table.p_mw.item()


def least_by_doubling(net, p_mw, bus=SITE, **options):
    """The cost of the cheapest parallel circuits with which `hosting_capacity` finds room."""
    plans = sorted(product((0, 1), repeat=len(net.line)), key=lambda plan: net.line.length_km @ plan)
    return next(70_000 * net.line.length_km @ one for one in plans if capacity_with(net, one, bus, **options) >= p_mw)


@pytest.mark.parametrize("seed", [0, 10, 14])
def test_plans_hold_and_are_the_cheapest_by_brute_force(seed):
    request = brute_force.request(seed)
    verdict = brute_force.verdict(request, request.remedies())
    assert verdict["holds"] and verdict["needs all"] and verdict["ratio"] <= 1.01


@pytest.fixture(scope="module")
def alternatives():
    net = feeder()
    return net, pp_vfb.remedies(net, PLANT, 6.0, costs=costs())


def test_each_kind_has_its_plan_and_each_plan_holds(alternatives):
    net, plans = alternatives
    assert nets_equal(net, feeder())
    assert plans.table.cost.is_monotonic_increasing and (plans.table.p_mw >= 6).all()
    assert set(plans.measures.measure) == {"replace", "parallel", "regulate", "power_factor", "move"}
    assert plans.measures.groupby("plan").cost.sum().tolist() == pytest.approx(plans.table.cost.tolist())
    assert not keeps_limits(pp_vfb.hosting_capacity(net, [SITE]).net_at(net, SITE, 6.0))
    for plan in plans.table.index:
        rebuilt = plans.net_at(net, plan)
        assert rebuilt.sgen.p_mw.tolist() == [6.0] and keeps_limits(rebuilt)
    assert any("Curtailment was not tried" in caveat for caveat in plans.caveats)


def test_verify_finds_each_plan_at_its_next_limit(alternatives):
    net, plans = alternatives
    checks = plans.verify(net)
    at_capacity = checks[checks.p_mw > 6]
    assert checks.converged.all() and at_capacity.plan.tolist() == plans.table.index.tolist()
    assert at_capacity.value.tolist() == pytest.approx(at_capacity.limit_value.tolist(), rel=1e-5)


def test_a_new_line_is_as_long_as_the_way_between_the_buses(alternatives):
    net, plans = alternatives
    (move,) = plans.measures.query("measure == 'move'").itertuples()
    assert (move.element_index, move.length_km, move.cost) == (2, pytest.approx(2.4), pytest.approx(240_000))
    rebuilt = plans.net_at(net, move.plan)
    assert rebuilt.line.iloc[-1][["from_bus", "to_bus", "std_type"]].tolist() == [2, 5, THICK]
    assert rebuilt.sgen.bus.item() == 5 and rebuilt.bus.max_vm_pu[5] == 1.05


def test_geodata_in_degrees_give_the_great_circle_and_a_sketch_is_refused():
    net = feeder()
    north = [52.0, 52.0, 52.02, 52.05, 52.04]
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [10.0, {one}]}}' for one in north]
    plans = pp_vfb.remedies(net, PLANT, 6.0, costs=costs("move", index=2))
    assert plans.measures.length_km.item() == pytest.approx(0.02 * 111.195, rel=1e-4)
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{100 * n}, 0]}}' for n in range(5)]
    with pytest.raises(pp_vfb.InvalidNetwork, match="does not agree with the lines' length_km"):
        pp_vfb.remedies(net, PLANT, 6.0, costs=costs("move"))


def test_a_plant_that_fits_gets_one_plan_without_measures():
    plans = pp_vfb.remedies(net := feeder(), PLANT, 1.0, costs=costs())
    assert plans.table[["cost", "measures", "proven"]].to_numpy().tolist() == [[0.0, "no measure", True]]
    assert plans.measures.empty and plans.net_at(net).sgen.p_mw.item() == 1.0


def test_if_no_plan_is_enough_it_says_how_far_the_best_gets():
    plans = pp_vfb.remedies(net := feeder(), PLANT, 30.0, costs=costs("parallel"))
    (plan,) = plans.table.itertuples()
    assert (plan.fits, plan.limit, plan.cost) == (False, "max_vm_pu", 70_000 * sum(KM))
    assert plan.p_mw == pytest.approx(capacity_with(net, [1, 1, 1]))
    assert "No plan was found that is enough for 30 MW" in str(plans) and keeps_limits(plans.net_at(net))


def test_the_staircase_has_every_plan_that_gives_more_for_its_cost():
    net, steps = feeder(), []
    for plan in sorted(product((0, 1), repeat=3), key=lambda plan: (np.dot(KM, plan), -capacity_with(net, plan))):
        if (p_mw := capacity_with(net, plan)) > 1.01 * (steps[-1][1] if steps else 0):
            steps.append((70_000 * np.dot(KM, plan), p_mw))
    table = pp_vfb.remedies(net, PLANT, costs=costs("parallel")).table
    assert table[["cost", "p_mw"]].to_numpy() == pytest.approx(np.array(steps), rel=0.006)
    assert pp_vfb.remedies(net, PLANT, costs=costs("parallel"), bounds=(0, 5)).table.p_mw.iloc[-1] == 5


def test_curtailment_costs_the_energy_above_each_step_s_limit():
    net, sun = feeder(), pd.Series([0.2, 1.0, 0.9, 0.0], HOURS)
    plans = pp_vfb.remedies(net, Axis.plant(SITE, profile=sun), 6.0, costs=costs("curtail"), profiles=DAY)
    outputs = [plans.net_at(net, time_step=step) for step in HOURS]
    assert all(map(keeps_limits, outputs)) and {one.sgen.sn_mva.item() for one in outputs} == {6.0}
    assert [one.res_bus.vm_pu.max() for one in outputs[1:3]] == pytest.approx([1.05, 1.05])
    lost = 0.25 * (6 * sun.sum() - sum(one.sgen.p_mw.item() for one in outputs))
    assert plans.table[["cost", "curtailed_mwh", "p_mw"]].iloc[0].tolist() == pytest.approx([100 * lost, lost, 6])
    assert plans.schedule[0].tolist() == pytest.approx([one.sgen.p_mw.item() for one in outputs])


def test_a_long_series_is_sampled_for_the_mix_and_solved_whole_for_its_cost():
    net, rng = feeder(), np.random.default_rng(0)
    loads, sun = (pd.Series(rng.random(300)) for _ in range(2))
    plant, options = Axis.plant(SITE, profile=sun), {"profiles": {("load", "scaling"): loads}}
    totals = []
    for plan in product((0, 1), repeat=3):
        net.line["parallel"] = 1 + np.array(plan)
        lost = pp_vfb.boundary_series(net, plant, **options).curtailment(9.0) * 9 * sun.sum() * 2
        totals.append(70_000 * np.dot(KM, plan) + 1_500 * lost)
    table = pd.concat([costs("parallel"), costs("curtail", cost_per_mwh=1_500)])
    plans = pp_vfb.remedies(feeder(), plant, 9.0, costs=table, step_hours=2, **options)
    assert plans.table.cost[0] == pytest.approx(min(totals)) and min(totals) < totals[0]


def test_a_reinforcement_that_breaks_another_limit_is_no_plan():
    """The long cable's charging lifts the voltage of a second feeder, which has no room."""
    net = feeder()
    pp.create_line(net, 1, bus := pp.create_bus(net, 20.0, min_vm_pu=0.95), 1.0, THIN)
    pp.create_sgen(net, bus, 5.0)
    net.bus.loc[bus, "max_vm_pu"] = solved(net).res_bus.vm_pu[bus] + 6e-4
    plans = pp_vfb.remedies(net, Axis.plant(SITE, sign="load"), 7.5, costs=costs("parallel", index="0 1 2"))
    assert capacity_with(net, [1, 1, 1, 0], sign="load") == 0
    assert plans.table.p_mw[0] == pytest.approx(
        max(capacity_with(net, [*one, 0], sign="load") for one in product((0, 1), repeat=3)), rel=0.006
    )


def test_relaxing_does_not_hide_what_a_plan_itself_breaks():
    table = pd.concat([costs("regulate", vm_lower_pu=0.92, vm_upper_pu=0.94), costs("parallel")])
    relax = {"existing_violations": "relax", "relax_by_pu": 0.05}
    assert set(pp_vfb.remedies(feeder(), PLANT, 6.0, costs=table, **relax).measures.measure) == {"parallel"}


def test_what_is_already_broken_is_mended_too():
    pp.create_sgen(net := feeder(), 3, 7.0)
    plans = pp_vfb.remedies(net, Axis.plant(2), 1.0, costs=costs("parallel"))
    assert plans.table.cost[0] == least_by_doubling(net, 1.0, 2) and keeps_limits(plans.net_at(net))
    assert "already broken without the plant" in plans.caveats[0]


def regulated(net):
    DiscreteTapControl(net, 0, 1.01, 1.03)
    return net


def ring(net):
    """Two ties reach the site: a long one that needs little, and a short one that needs more and costs less."""
    for km, max_i_ka in ((6.0, 0.135), (1.0, 0.1)):
        line = pp.create_line(net, 1, SITE, km, THIN)
        net.line.loc[line, ["max_i_ka", "endtemp_degree"]] = max_i_ka, 80.0
        pp.create_switch(net, SITE, line, "l", closed=False)
    return net


OPTIONS = {
    "steps": (None, {"profiles": DAY}),
    "change": (None, {"max_vm_change_pu": 0.028}),
    "relax": (None, {"existing_violations": "relax", "relax_by_pu": 0.02, "min_vm_pu": 1.021}),
    "taps": (regulated, {}),
    "phases": (with_zero_sequence, {"mode": "pf_3ph"}),
    "queue": (None, {"queue": [(Axis.plant(3), 1.0), (Axis.plant(2, sign="load"), 2.0)]}),
    "ratio": (None, {"min_short_circuit_ratio": 25}),
    "outage": (ring, {"nminus1_cases": {"line": {"index": [0]}}}),
}
PAIRS = [("steps", "change"), ("taps", "change"), ("phases", "taps"), ("outage", "steps"), ("relax", "phases")]
PAIRS += [("queue", "taps"), ("ratio", "queue"), ("ratio", "outage")]


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_options_in_pairs_give_the_cheapest_plan_that_hosting_capacity_passes(pair):
    net, options = feeder(), {}
    for prepare, own in (OPTIONS[name] for name in sorted(pair, key="outage".__ne__)):
        net, options = (prepare or copy.copy)(net), options | own
    p_mw = 1.3 * capacity_with(net, [0] * len(net.line), **options)
    plans = pp_vfb.remedies(net, PLANT, p_mw, costs=costs("parallel"), **options)
    assert plans.table.cost[0] == pytest.approx(least_by_doubling(net, p_mw, **options))
    checks = plans.verify(net)
    assert checks.converged.all() and checks.value.iloc[-1] == pytest.approx(checks.limit_value.iloc[-1], rel=1e-4)


def test_a_second_circuit_must_not_raise_a_fault_current_past_its_limit():
    net, most_ka = feeder(), pd.Series({2: 5.4})
    free, limited = (
        pp_vfb.remedies(net, PLANT, 4.1, costs=costs("parallel"), max_ikss_ka=ka) for ka in (None, most_ka)
    )
    assert free.table.cost[0] < limited.table.cost[0] == least_by_doubling(net, 4.1, max_ikss_ka=most_ka)
    calc_sc(rebuilt := limited.net_at(net), case="max")
    assert rebuilt.res_bus_sc.ikss_ka[2] <= 5.4


def test_curtailment_does_not_help_against_a_short_circuit_limit():
    options = {"profiles": DAY, "min_short_circuit_ratio": 17}
    plans = pp_vfb.remedies(net := feeder(), PLANT, 6.0, costs=costs("curtail", "parallel"), **options)
    assert set(plans.measures.query("plan == 0").measure) == {"curtail", "parallel"}
    calc_sc(rebuilt := plans.net_at(net), case="min")
    assert rebuilt.res_bus_sc.skss_mw[SITE] >= 17 * 6 and "Not enough alone: parallel, curtail" in str(plans)


@pytest.mark.parametrize("doubled", [1, 3])
def test_bottlenecks_follow_the_short_circuit_ratio(doubled):
    pp.create_line(net := feeder(), 1, 3, 12.0, THIN, endtemp_degree=80.0)
    capacity = pp_vfb.hosting_capacity(net, [SITE], min_short_circuit_ratio=50)
    true = capacity_with(net, np.eye(4, dtype=int)[doubled], min_short_circuit_ratio=50) - capacity.table.p_mw.item()
    found = capacity.bottlenecks.query("element == 'line' and element_index == @doubled")
    assert found.gain_mw.item() == pytest.approx(true, rel=0.25)


def test_a_size_beyond_collapse_is_reached():
    options = {"kind": "solvability", "sign": "load"}
    p_mw = 1.25 * capacity_with(net := feeder(), [0, 0, 0], **options)
    plans = pp_vfb.remedies(net, Axis.plant(SITE, sign="load"), p_mw, costs=costs("parallel"), kind="solvability")
    assert plans.table.cost[0] == least_by_doubling(net, p_mw, **options)


def test_a_q_model_is_a_measure():
    plans = pp_vfb.remedies(net := feeder(), PLANT, 6.0, costs=costs("power_factor", value="Q(V) 1.02:0 1.05:-0.4"))
    rebuilt = solved(plans.net_at(net))
    assert plans.table.measures[0] == "run with Q(V) 1.02:0 1.05:-0.4"
    assert rebuilt.res_sgen.q_mvar.item() == pytest.approx(-2.4 * (rebuilt.res_bus.vm_pu[SITE] - 1.02) / 0.03, abs=1e-3)


def test_a_larger_transformer_is_a_measure():
    table = pd.DataFrame([{"measure": "replace", "std_type": f"{mva} MVA 110/20 kV", "cost": mva} for mva in (63, 40)])
    plans = pp_vfb.remedies(net := feeder(), Axis.plant(1), 30.0, costs=table)
    expected = pp_vfb.hosting_capacity(net, [1]).net_at(net, 1, 30.0)
    pp.change_std_type(expected, 0, "40 MVA 110/20 kV", "trafo")
    assert plans.table[["cost", "proven"]].to_numpy().tolist() == [[40, True]]
    assert solved(plans.net_at(net)).res_trafo.to_numpy() == pytest.approx(solved(expected).res_trafo.to_numpy())


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"measure": "rebuild"}, "the measure must be one of"),
        ({"std_type": "NA2XS2Y 1x241"}, "net.std_types has no line type 'NA2XS2Y 1x241'"),
        ({"cost_per_km": -1}, "cost_per_km is -1, and must not be negative"),
        ({"cost": "dear"}, "cost must be a number"),
        ({"cost": None, "cost_per_km": None}, "it has no cost or cost_per_km"),
        ({"std_type": "NAYY 4x150 SE"}, "'NAYY 4x150 SE' is a type of another voltage"),
        ({"std_type": "NA2XS2Y 1x240 RM/25 6/10 kV"}, ".* is a type of another voltage"),
        ({"element": "trafo", "std_type": "0.4 MVA 20/0.4 kV", "cost_per_km": None}, ".* is a type of another voltage"),
        ({"index": [0, 9]}, "net.line has no row 9"),
        ({"index": 0.5}, "index must be labels"),
        ({"cost_per_mwh": 3}, "cost_per_mwh does not apply to replace"),
    ],
)
def test_a_wrong_row_of_costs_is_named(row, message):
    sound = costs("replace").iloc[0].to_dict()
    with pytest.raises(InvalidArgument, match=f"costs, row 7: {message}"):
        pp_vfb.remedies(feeder(), PLANT, 6.0, costs=pd.DataFrame([sound, sound | row], [3, 7]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant": Axis.bus(SITE)}, "plant must be an Axis.plant"),
        ({"p_mw": -1}, "p_mw must be a positive number"),
        ({"costs": costs("parallel").rename(columns={"cost_per_km": "cost_per_kn"})}, "Did you mean 'cost_per_km'"),
        ({"costs": costs("parallel").loc[[0] * 1001]}, "at most 1,000"),
        ({"costs": costs("power_factor", value=1.2)}, "between -1 and 1"),
        ({"costs": costs("regulate", vm_lower_pu=1.02)}, "the band must be in p.u."),
        ({"bounds": (0, 2)}, "short of p_mw"),
    ],
)
def test_wrong_arguments_are_refused(changes, message):
    with pytest.raises(InvalidArgument, match=message):
        pp_vfb.remedies(feeder(), **{"plant": PLANT, "p_mw": 6.0, "costs": costs("parallel"), **changes})


@pytest.mark.parametrize("prepare", [copy.copy, regulated, with_zero_sequence])
def test_bottlenecks_estimate_what_a_second_circuit_gives(prepare):
    net = prepare(feeder())
    pp.create_line(net, 1, 3, 12.0, THIN, r0_ohm_per_km=1.0, x0_ohm_per_km=0.5, c0_nf_per_km=200.0)
    options = {"max_loading_percent": None, "mode": "pf_3ph" if prepare is with_zero_sequence else "pf"}
    capacity = pp_vfb.hosting_capacity(net, [3, 4], **options)
    true = [
        sum(capacity_with(net, plan, bus, **options) for bus in (3, 4)) - capacity.table.p_mw.sum()
        for plan in np.eye(4, dtype=int)
    ]
    found = capacity.bottlenecks.query("element == 'line'")
    assert set(capacity.table.limit) == {"max_vm_pu"}
    assert found.gain_percent.is_monotonic_decreasing
    found = found.sort_values("gain_mw", ascending=False)
    assert found.element_index.tolist() == np.argsort(true)[::-1].tolist()
    assert found.gain_mw.tolist() == pytest.approx(sorted(true)[::-1], rel=0.15)


def test_a_bottleneck_behind_which_the_next_limit_binds_raises_little():
    capacity = pp_vfb.hosting_capacity(feeder(), [3], max_vm_pu=1.2)
    line = capacity.bottlenecks.query("element == 'line'").set_index("element_index").loc[1]
    assert capacity.table.element_index.item() == 1 and line.limited_buses == 1
    assert line.gain_mw == pytest.approx(
        capacity_with(feeder(), [0, 1, 0], 3, max_vm_pu=1.2) - capacity.table.p_mw.item(), abs=0.03
    )
