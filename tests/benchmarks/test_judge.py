"""The judge of the sweep agrees with closed forms and with runpp."""

import copy
import math
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import shapely
import stock_nets as pn
from judges.claims import check_no_region, check_relaxed
from judges.grid import RUNPP, Grid
from judges.linear import factor, pattern_of, solve
from judges.region import check_region
from judges.search import find_feasible
from judges.verdicts import Wrong
from judges.walk import Judge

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


def shared_slack():
    net = pn.case9()
    net.ext_grid["slack_weight"], net.gen["slack_weight"] = 1.0, [2.0, 3.0]
    return net


def voltage_dependent_feeders():
    net = pn.create_cigre_network_mv(with_der="all")
    net.load[[column for column in net.load if column.startswith("const_")]] = 30.0
    return net


@pytest.mark.parametrize(
    ("build", "buses", "options"),
    [
        (pn.case14, (8, 13), {"enforce_q_lims": True}),
        (pn.example_multivoltage, (36, 37), {}),
        (voltage_dependent_feeders, (5, 13), {}),
        (shared_slack, (4, 8), {"distributed_slack": True}),
    ],
)
def test_runpp_finds_the_same_state_and_the_same_limit(build, buses, options):
    net = build()
    grid = Grid(net, **options)
    judge = Judge(grid, list(zip(buses, ("p_mw", "q_mvar"), strict=True)))
    limits = grid.limits(0.8, 1.2, 1.5 * grid.readings(judge.base.voltage).max())
    end = judge.walk(judge.base, (FAR, FAR / 2), limits).state

    moved = copy.deepcopy(net)
    pp.create_sgen(moved, buses[0], -end.point[0])
    pp.create_sgen(moved, buses[1], 0.0, -end.point[1])
    pp.runpp(moved, **options, **RUNPP)
    np.testing.assert_allclose(grid.readings(end.voltage), grid.runpp_readings(moved), rtol=1e-5, atol=1e-5)
    assert judge.runpp_feasible(0.999 * end.point, limits, end) is True
    assert judge.runpp_feasible(1.001 * end.point, limits, end) is False


def test_solutions_and_signs_of_determinants_are_those_of_numpy():
    rng = np.random.default_rng(0)
    rows, columns = np.nonzero((rng.random((12, 12)) < 0.4) | np.eye(12, dtype=bool))
    matrices, sides = np.zeros((20, 12, 12)), rng.normal(size=(20, 12))
    # Tiny diagonals force rows to be swapped.
    matrices[:, rows, columns] = rng.normal(size=(20, len(rows))) * np.where(rows == columns, 1e-4, 1)
    matrices[0, 3] = 0
    pattern, slots = pattern_of(rows, columns, 12)
    factors = [factor(pattern, np.bincount(slots, matrix[rows, columns])) for matrix in matrices]
    assert [own.sign for own in factors] == np.sign(np.linalg.det(matrices)).tolist()
    expected = np.linalg.solve(matrices[1:], sides[1:, :, None])[..., 0]
    solutions = [solve(pattern, own, side) for own, side in zip(factors[1:], sides[1:], strict=True)]
    np.testing.assert_allclose(solutions, expected, rtol=1e-6)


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
AT_1, AT_2 = ("min_vm_pu", "bus", 1), ("min_vm_pu", "bus", 2)
BOUNDS, UNEXPLORED, COLLAPSE = ("bounds", None, None), ("unexplored", None, None), ("collapse", "bus", 1)
WIDE = ((-9, 9), (-9, 9))


def box(left=-SIDE, right=SIDE, bottom=-SIDE, top=SIDE, on_right=AT_1):
    return [(left, bottom, *AT_2), (right, bottom, *on_right), (right, top, *AT_2), (left, top, *AT_1)]


def result_of(outer, *holes, base=(0.1, 0), bounds=WIDE):
    """A boundary by hand. Each ring is a list of rows (x, y, limit, element, index)."""
    rings = [outer, *holes]
    rows = [(curve, *row) for curve, ring in enumerate(rings) for row in ring]
    points = pd.DataFrame(rows, columns=["curve", "x", "y", "limit", "element", "element_index"])
    shell, *inner = ([row[:2] for row in ring] for ring in rings)
    return SimpleNamespace(
        region=shapely.Polygon(shell, inner),
        points=points.astype({"element_index": "Int64"}),
        curves=pd.DataFrame({"curve": range(len(rings)), "role": ["outer"] + ["hole"] * len(holes)}),
        base=base,
        bounds=bounds,
        tolerance=1e-3,
    )


def check_square(*rings, load_mw=0.1, bounds=WIDE):
    """Judge a region in the plane of both feeders' P, in which the true one is box()."""
    judge = Judge(Grid(two_feeders(load_mw)), [(1, "p_mw"), (2, "p_mw")])
    return check_region(judge, judge.grid.limits(0.9, 1.1), result_of(*rings, base=(load_mw, 0), bounds=bounds))


@pytest.mark.parametrize("load_mw", [0.1, 0.45], ids=["feasible base", "infeasible base"])
def test_a_region_is_accepted_only_within_the_tolerance(load_mw):
    evidence = check_square(box(), load_mw=load_mw)
    assert (evidence.complete, evidence.runpp_verdicts) == (True, 2)
    assert evidence.error < 1e-6
    for sign in (1, -1):
        near = check_square(box(right=SIDE * (1 + sign * 2 * 0.95e-3)), load_mw=load_mw)
        assert near.error == pytest.approx(0.95e-3, rel=0.01)
        with pytest.raises(Wrong):
            check_square(box(right=SIDE * (1 + sign * 2 * 1.05e-3)), load_mw=load_mw)


def test_the_window_bounds_a_region_only_where_it_is():
    cut = box(right=0.3, on_right=BOUNDS)
    assert check_square(cut, bounds=((-9, 0.3), (-9, 9))).complete
    with pytest.raises(Wrong, match="is not on them"):
        check_square(cut)
    with pytest.raises(Wrong, match="inside the region"):
        check_square(box(right=0.4, on_right=BOUNDS), bounds=((-9, 0.4), (-9, 9)))


def test_only_the_far_side_of_an_unexplored_edge_is_excused():
    assert not check_square(box(right=0.3, on_right=UNEXPLORED)).complete
    for wrong in (
        box(right=0.3, on_right=COLLAPSE),
        box(right=0.4, on_right=UNEXPLORED),
        box(right=0.3, top=0.39, on_right=UNEXPLORED),
    ):
        with pytest.raises(Wrong):
            check_square(wrong)


def test_a_limit_is_no_collapse():
    with pytest.raises(Wrong, match="wrong label: what binds there is min_vm_pu at bus 1"):
        check_square(box(on_right=COLLAPSE))


def test_either_of_two_limits_that_tie_is_a_right_label():
    net = two_feeders()
    stub = pp.create_bus(net, 1.0)
    pp.create_line_from_parameters(net, 1, stub, 1.0, 0.0, 0.1, 0.0, max_i_ka=1.0)
    judge = Judge(Grid(net), [(1, "p_mw"), (2, "p_mw")])
    result = result_of(box(on_right=("min_vm_pu", "bus", stub)), base=(0, 0))
    assert check_region(judge, judge.grid.limits(0.9, 1.1), result).error < 1e-6


SPIKE = [(SIDE, 0.0, *AT_1), (SIDE + 0.02, 1e-5, *AT_1), (SIDE, 2e-5, *AT_1)]
CRACK = [(SIDE, 0.0, *COLLAPSE), (SIDE - 0.1, 1e-9, *COLLAPSE), (SIDE, 2e-9, *AT_1)]


@pytest.mark.parametrize(
    ("rings", "load_mw", "reason"),
    [
        ([box(), box(0.2, 0.22, 0.2, 0.22)[::-1]], 0.1, "outside the region"),
        ([box()[:2] + SPIKE + box()[2:]], 0.1, "not on the true curve"),
        ([box()[:2] + CRACK + box()[2:]], 0.1, "not on the true curve"),
        ([box(right=0.5)], 0.45, "contains the base case"),
        ([box(0.41, 0.44, -0.1, 0.1)], 0.45, "breaks a limit"),
        ([box(right=0.05)], 0.1, "the base case is feasible"),
        ([[box()[corner] for corner in (0, 2, 1, 3)]], 0.1, "no valid polygon"),
    ],
)
def test_shapes_that_are_not_there_are_found(rings, load_mw, reason):
    with pytest.raises(Wrong, match=reason):
        check_square(*rings, load_mw=load_mw)


def test_runpp_can_overrule_the_continuation():
    judge = Judge(Grid(two_feeders()), [(1, "p_mw"), (2, "p_mw")])
    # Only runpp reads the net again, so only it sees the longer lines.
    judge.grid.net.line["length_km"] = 1.05
    with pytest.raises(Wrong, match="runpp finds"):
        check_region(judge, judge.grid.limits(0.9, 1.1), result_of(box(), base=(0, 0)))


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
