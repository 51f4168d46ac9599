"""The judge of the sweep agrees with closed forms and with runpp."""

import copy
import math

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import shapely
from judges.grid import RUNPP
from judges.region import RegionCheck, Wrong, check_no_region, check_relaxed
from judges.search import find_feasible
from judges.walk import Grid, Judge

FAR = 1e4


def two_feeders(load_mw=0.0):
    """Buses 1 and 2 each hang on the slack by a reactance of 1 p.u., rated 1 p.u., with 1 MVA as the base.

    At each of them p² + (q + v²)² = v², whatever happens at the other.
    """
    net = pp.create_empty_network(sn_mva=1.0)
    pp.create_buses(net, 3, vn_kv=1.0)
    pp.create_ext_grid(net, 0)
    for bus in (1, 2):
        pp.create_line_from_parameters(net, 0, bus, 1.0, 0.0, 1.0, 0.0, max_i_ka=1 / math.sqrt(3))
    pp.create_load(net, 1, load_mw)
    return net


def p_at(vm_pu, q=0.0):
    return math.sqrt(vm_pu**2 - (q + vm_pu**2) ** 2)


def pq_judge(net, enforce_q_lims=False):
    return Judge(Grid(net, enforce_q_lims), [(1, "p_mw"), (1, "q_mvar")])


@pytest.mark.parametrize("degrees", [0, 40, 90, 170, 215, 320])
def test_collapse_is_on_the_parabola(degrees):
    judge = pq_judge(two_feeders())
    stop = judge.walk(judge.base, FAR * np.array([math.cos(math.radians(degrees)), math.sin(math.radians(degrees))]))
    p, q = stop.state.point
    assert stop.limit == "collapse"
    assert q == pytest.approx(0.25 - p**2, abs=1e-6)


@pytest.mark.parametrize(
    ("target", "limits", "limit", "end"),
    [
        ((FAR, 0), (0.9, 1.1), "min_vm_pu", (p_at(0.9), 0)),
        ((0, -FAR), (0.9, 1.1), "max_vm_pu", (0, -0.11)),
        ((0, FAR), (0.5, 1.1, 20), "max_loading_percent", (0, 0.16)),
        ((0, -50), (), "reached", (0, -50)),
    ],
)
def test_a_walk_ends_at_the_first_limit(target, limits, limit, end):
    judge = pq_judge(two_feeders())
    stop = judge.walk(judge.base, target, judge.grid.limits(*limits))
    assert stop.limit == limit
    assert stop.state.point == pytest.approx(end, abs=1e-6)


def test_two_feeders_that_collapse_together_are_not_passed():
    # The determinant keeps its sign when two eigenvalues cross zero at once.
    judge = Judge(Grid(two_feeders()), [(1, "p_mw"), (2, "p_mw")])
    assert judge.walk(judge.base, (FAR, FAR)).state.point == pytest.approx((0.5, 0.5), abs=1e-5)


def with_generator(q_max, load_mw=0.0):
    net = two_feeders(load_mw)
    pp.create_gen(net, 1, 0.0, vm_pu=1.0, min_q_mvar=-1.0, max_q_mvar=q_max)
    return net


@pytest.mark.parametrize(
    ("q_max", "limit", "p"), [(0.1, "collapse", math.sqrt(0.35)), (0.7, "q_limit_collapse", p_at(1.0, -0.7))]
)
def test_a_generator_at_its_q_limit_brings_collapse_nearer(q_max, limit, p):
    judge = pq_judge(with_generator(q_max), enforce_q_lims=True)
    stop = judge.walk(judge.base, (FAR, 0))
    assert (stop.limit, stop.state.point[0]) == (limit, pytest.approx(p, abs=1e-6))


def test_voltage_limits_apply_to_a_generator_at_its_q_limit():
    judge = pq_judge(with_generator(0.1), enforce_q_lims=True)
    stop = judge.walk(judge.base, (FAR, 0), judge.grid.limits(0.9, 1.1))
    assert (stop.limit, stop.state.point[0]) == ("min_vm_pu", pytest.approx(p_at(0.9, -0.1), abs=1e-6))
    assert judge.grid.limits(0.9, 0.99).upper[:2] == pytest.approx([1.0001, 0.99])


def test_a_generator_is_released_again():
    judge = pq_judge(with_generator(0.1, load_mw=0.55), enforce_q_lims=True)
    assert abs(judge.base.voltage[1]) < 0.95
    assert abs(judge.walk(judge.base, (-0.5, 0)).state.voltage[1]) == pytest.approx(1.0)


def test_runpp_is_no_judge_where_it_should_release_a_generator():
    net = pn.case24_ieee_rts()
    judge = Judge(Grid(net, enforce_q_lims=True), [(2, "p_mw"), (3, "p_mw")])
    assert judge.runpp_feasible((0, 0), judge.grid.limits(), judge.base) is None


def voltage_dependent_feeders():
    net = pn.create_cigre_network_mv(with_der="all")
    net.load[[column for column in net.load if column.startswith("const_")]] = 30.0
    return net


@pytest.mark.parametrize(
    ("build", "buses", "enforce_q_lims"),
    [
        (pn.case14, (8, 13), True),
        (pn.example_multivoltage, (36, 37), False),
        (voltage_dependent_feeders, (5, 13), False),
    ],
)
def test_runpp_finds_the_same_state_and_the_same_limit(build, buses, enforce_q_lims):
    net = build()
    grid = Grid(net, enforce_q_lims)
    judge = Judge(grid, list(zip(buses, ("p_mw", "q_mvar"), strict=True)))
    limits = grid.limits(0.8, 1.2, 1.5 * grid.readings(judge.base.voltage).max())
    end = judge.walk(judge.base, (FAR, FAR / 2), limits).state

    moved = copy.deepcopy(net)
    pp.create_sgen(moved, buses[0], -end.point[0])
    pp.create_sgen(moved, buses[1], 0.0, -end.point[1])
    pp.runpp(moved, enforce_q_lims=enforce_q_lims, **RUNPP)
    np.testing.assert_allclose(grid.readings(end.voltage), grid.runpp_readings(moved), rtol=1e-5, atol=1e-5)
    assert judge.runpp_feasible(0.999 * end.point, limits, end) is True
    assert judge.runpp_feasible(1.001 * end.point, limits, end) is False


def test_limits_come_from_the_tables():
    net = two_feeders()
    assert Grid(net).limits(None, None).upper.tolist() == [1.1, 1.1, np.inf, np.inf]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.9, 0.0, 0.95], [1.1, np.nan, 2.0]
    net.line["max_loading_percent"] = [np.nan, 80.0]
    limits = Grid(net).limits(None, None, "net")
    assert limits.lower.tolist() == [-np.inf, 0.95, -np.inf, -np.inf]
    assert limits.upper.tolist() == [np.inf, np.inf, np.inf, 80.0]


def test_the_search_finds_a_narrow_feasible_set_and_no_empty_one():
    grid = Grid(two_feeders(load_mw=0.45))
    judge = Judge(grid, [(1, "q_mvar"), (2, "q_mvar")])
    found = find_feasible(judge, judge.base, grid.limits(1.05, 1.051))
    assert np.abs(found.voltage[1:]) == pytest.approx(1.0505, abs=5e-4)
    # The load alone draws more current than this at any voltage in the band.
    assert find_feasible(judge, judge.base, grid.limits(0.9, 1.1, 40)) is None


SIDE = p_at(0.9)
SQUARE = shapely.box(-SIDE, -SIDE, SIDE, SIDE)
WIDE = ((-9, 9), (-9, 9))


def check_square(region, load_mw=0.1, bounds=WIDE):
    """Judge a region in the plane of both feeders' P, in which the true one is SQUARE."""
    judge = Judge(Grid(two_feeders(load_mw)), [(1, "p_mw"), (2, "p_mw")])
    check = RegionCheck(judge, judge.grid.limits(0.9, 1.1), region, (load_mw, 0), bounds, allowed=2e-3)
    return check.run(np.random.default_rng(0), rays=6)


@pytest.mark.parametrize("load_mw", [0.1, 0.45], ids=["feasible base", "infeasible base"])
def test_a_region_is_accepted_only_within_the_allowed_error(load_mw):
    evidence = check_square(SQUARE, load_mw)
    assert (evidence.rays, evidence.stalled_rays, evidence.runpp_verdicts) == (6, 0, 2)
    assert evidence.error < 1e-6
    assert check_square(shapely.affinity.scale(SQUARE, 1.003, 1.003), load_mw).error == pytest.approx(1.5e-3, rel=0.01)
    # These errors are smaller than the depth at which runpp is asked, so the rays must find them.
    for factor in (0.9955, 1.0045):
        with pytest.raises(Wrong, match="the ray from"):
            check_square(shapely.affinity.scale(SQUARE, factor, factor), load_mw)


def test_rays_stop_at_the_window():
    cut = shapely.box(-0.2, -SIDE, 0.3, 0.1)
    assert check_square(cut, bounds=((-0.2, 0.3), (-9, 0.1))).error < 1e-6
    with pytest.raises(Wrong):
        check_square(cut)


@pytest.mark.parametrize(
    ("region", "load_mw", "reason"),
    [
        (SQUARE - shapely.Point(0.1, 0).buffer(0.01), 0.1, "leaves the region"),
        (shapely.box(-SIDE, -SIDE, 0.5, SIDE), 0.45, "contains the base case"),
        (shapely.box(0.41, -0.1, 0.44, 0.1), 0.45, "breaks a limit"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), 0.1, "no valid polygon"),
    ],
)
def test_faults_away_from_the_curve_are_found(region, load_mw, reason):
    with pytest.raises(Wrong, match=reason):
        check_square(region, load_mw)


def test_runpp_can_overrule_the_continuation():
    judge = Judge(Grid(two_feeders()), [(1, "p_mw"), (2, "p_mw")])
    # Only runpp reads the net again, so only it sees the longer lines.
    judge.grid.net.line["length_km"] = 1.05
    with pytest.raises(Wrong, match="runpp finds"):
        RegionCheck(judge, judge.grid.limits(0.9, 1.1), SQUARE, (0, 0), WIDE, 2e-3).run(np.random.default_rng(0), 1)


def test_a_claim_of_no_region_is_judged():
    grid = Grid(two_feeders(load_mw=0.45))
    check_no_region(Judge(grid, [(2, "p_mw"), (2, "q_mvar")]), grid.limits(0.9, 1.1))
    with pytest.raises(Wrong, match="is feasible"):
        check_no_region(Judge(grid, [(2, "p_mw"), (1, "q_mvar")]), grid.limits(0.9, 1.1))


def test_the_list_of_relaxed_limits_is_judged():
    grid = Grid(two_feeders(load_mw=p_at(0.85)))
    given = grid.limits(0.9, 1.1, 50)
    relaxed = grid.relaxed(given, grid.readings(grid.unlimited_voltage))
    rows = [("min_vm_pu", 0.8499), ("max_loading_percent", 100.01 * p_at(0.85) / 0.85), ("max_vm_pu", 1.2)]
    listed = pd.DataFrame(rows, columns=["limit", "relaxed_to"])
    check_relaxed(grid, given, relaxed, listed[:2])
    with pytest.raises(Wrong, match="should be listed"):
        check_relaxed(grid, given, relaxed, listed[:1])
    with pytest.raises(Wrong, match="should not be"):
        check_relaxed(grid, given, relaxed, listed)
