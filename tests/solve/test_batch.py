"""Many power flows at once against runpp, and rays from them against the walker."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import shapely
import stock_nets as pn
from regulated_nets import END, regulated

from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._cases.case import first_case
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._kernel.events import NO_MARGIN
from pandapower_vfb._kernel.folds import AT_FOLD
from pandapower_vfb._kernel.margins import Margins
from pandapower_vfb._security.first_limit import first_limit_in
from pandapower_vfb._security.tours import Tour
from pandapower_vfb._solve.batch import Batch
from pandapower_vfb._solve.thresholds import Thresholds


def with_voltage_dependent_loads():
    net = pn.create_cigre_network_mv()
    for name in net.load.columns[net.load.columns.str.startswith("const_z")]:
        net.load[name] = 40.0
    return net


def reactances():
    """Two in a row. At bus 1, the nose is at V² / 4X = 50 Mvar."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 100.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 1, 0, 50, 0, 9)
    return net


def batch_of(net, *axes, **options):
    study = Study.of(net, dict(zip("xy", axes, strict=False)), parse_options(PAPER_MODEL | options, axes=len(axes)))
    case, anchor = first_case(study)
    return study, case, Batch(case.equations, anchor), np.array([one.values for one in case.equations.directions])


@pytest.mark.parametrize(
    ("make", "most", "options", "modes"),
    [
        (pn.create_cigre_network_mv, 10, {}, 1),
        (with_voltage_dependent_loads, 10, {}, 1),
        (pn.case14, 60, {"enforce_q_lims": True}, 3),
        (pn.case9, 100, {"distributed_slack": True}, 1),
    ],
)
def test_points_agree_with_runpp(make, most, options, modes):
    net, moves = make(), np.linspace(0, most, 40)
    study, _, batch, direction = batch_of(net, Axis.group("load"), **options)
    found = batch.solve(np.outer(moves, direction), completes=False)
    assert found.is_solved.all() and len(set(map(bytes, found.states.modes))) >= modes
    for row in (13, 39):
        moved = copy.deepcopy(net)
        moved.load[["p_mw", "q_mvar"]] *= 1 + moves[row] / net.load.p_mw.sum()
        pp.runpp(moved, tolerance_mva=1e-9, max_iteration=50, numba=False, **options)
        assert found.state.vm[row, study.model.bus_nodes] == pytest.approx(moved.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_only_the_walker_decides_near_a_fold_and_nothing_is_found_beyond_it():
    *_, batch, direction = batch_of(reactances(), Axis.bus(1, "q_mvar"))
    values = np.outer([10, 49.9, 50.1, 500, np.nan, 20], direction)
    assert batch.solve(values, completes=False).is_solved.tolist() == [True, False, False, False, False, True]
    found = batch.solve(values)
    assert found.is_solved.tolist() == [True, True, False, False, False, True]
    assert found.state.vm[1].min() == pytest.approx((1 + (1 - 49.9 / 50) ** 0.5) / 2)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    ("make", "bus", "options"),
    [
        (pn.case14, 13, {"enforce_q_lims": True, "min_vm_pu": 0.9, "max_vm_pu": 1.12}),
        (pn.case39, 7, {"enforce_q_lims": True, "max_vm_pu": 1.1, "max_loading_percent": 100}),
        (lambda: regulated("Q(V)"), END, {"controllers": "acting", "max_vm_pu": 1.05}),
        (lambda: regulated("tap"), END, {"controllers": "acting", "max_loading_percent": 100}),
    ],
)
def test_a_ray_ends_where_the_walker_does(make, bus, options, sense):
    study, case, batch, direction = batch_of(make(), Axis.bus(bus), **options)
    first, limits = np.zeros(1, int), Thresholds(case.limits)
    ends = batch.solve(0 * direction).follow(
        limits, first, direction, first, np.full((1, 1), 1.0 * sense), np.full(1, np.inf)
    )
    met, (limit, row) = first_limit_in(study, study.first, sense), limits.locate(ends.bindings[0])
    assert (ends.distances[0], limit.label(row)) == (pytest.approx(met.distance, rel=1e-7), met.label)


def test_a_ray_into_a_fold_is_left_to_the_walker():
    *_, batch, direction = batch_of(reactances(), Axis.bus(1, "q_mvar"))
    starts, farthest = np.zeros(3, int), np.array([30.0, 50.1, np.inf])
    ends = batch.solve(0 * direction).follow(Thresholds([]), starts, direction, starts, np.ones((3, 1)), farthest)
    np.testing.assert_array_equal(ends.distances, [30, np.nan, np.nan])
    assert (ends.bindings == NO_MARGIN).all()


@pytest.mark.parametrize(
    ("make", "bus", "sense", "options"),
    [
        (pn.create_cigre_network_mv, 6, 1, {"kind": "solvability"}),
        (pn.create_cigre_network_mv, 6, -1, {"kind": "solvability"}),
        (pn.create_cigre_network_mv, 6, -1, {"min_vm_pu": 0.85, "max_vm_pu": 3.0}),
        (with_voltage_dependent_loads, 14, -1, {"kind": "solvability"}),
        (pn.case14, 13, 1, {"kind": "solvability", "enforce_q_lims": True}),
    ],
)
def test_a_ray_that_may_end_at_a_fold_ends_where_the_walker_does(make, bus, sense, options):
    study, case, batch, direction = batch_of(make(), Axis.bus(bus), **options)
    first, limits, met = np.zeros(2, int), Thresholds(case.limits), first_limit_in(study, study.first, sense)
    moves = direction, first, np.full((2, 1), 1.0 * sense), np.array([np.inf, 0.9999 * met.distance])
    ends = batch.solve(0 * direction).follow(limits, first, *moves, finds_folds=True)
    assert ends.distances == pytest.approx([met.distance, 0.9999 * met.distance], rel=1e-8)
    assert ends.bindings[1] == NO_MARGIN
    if met.label.limit == "collapse":
        assert study.model.bus_of(AT_FOLD - ends.bindings[0]) == met.label.element_index
    else:
        limit, row = limits.locate(ends.bindings[0])
        assert limit.label(row) == met.label


@pytest.mark.parametrize("make", [with_voltage_dependent_loads, lambda: regulated("Q(V)"), lambda: regulated("tap")])
def test_slopes_agree_with_differences(make):
    options = {"controllers": "acting", "max_loading_percent": 100}
    _, case, batch, directions = batch_of(make(), Axis.bus(END), Axis.bus(END, "q_mvar"), **options)
    table, place = Margins.joined([one.table(case.equations.layout) for one in case.limits]), 0.3 * directions[:1]

    def margins(values):
        state = batch.solve(values).state
        return np.concatenate([limit.margins(state) for limit in case.limits], axis=1)

    differences = (margins(place + 1e-3 * directions) - margins(place - 1e-3 * directions)).T / 2e-3
    slopes = batch.solve(place).slopes(table, np.zeros(len(table), int), np.arange(len(table)), directions)
    assert slopes == pytest.approx(differences, abs=1e-4)
    assert np.abs(slopes).max() > 0.01


def test_far_moves_are_solved_on_the_operating_side_up_to_the_fold():
    *_, batch, direction = batch_of(reactances(), Axis.bus(1, "q_mvar"))
    q_mvar = np.array([1.0, 45.0, 49.9, 50.1])
    found = batch.solve(0 * direction).moved(np.zeros(4, int), q_mvar[:, None] * direction, completes=False)
    assert found.is_solved.tolist() == [True, True, True, False]
    assert found.state.vm[:3].min(axis=1) == pytest.approx((1 + np.sqrt(1 - q_mvar[:3] / 50)) / 2)


@pytest.mark.parametrize(("start", "way"), [(1, 0), (0, 1), (0, -1), (-2, 0)])
def test_a_ray_from_nowhere_is_an_error(start, way):
    *_, batch, direction = batch_of(reactances(), Axis.bus(1, "q_mvar"))
    with pytest.raises(IndexError):
        batch.solve(0 * direction).follow(
            Thresholds([]), np.array([start]), direction, np.array([way]), np.ones((1, 1)), np.ones(1)
        )


def test_a_tour_does_not_clear_a_hole_that_none_of_its_legs_meets():
    """Between two reactances, the voltage is highest where no active power flows."""
    corners = np.array([[-25.0, -4.0], [25.0, -16.0], [0.0, 16.0]])
    tour = Tour.over(shapely.Polygon(corners), corners[0])

    def verdicts(highest):
        limit = pd.Series({2: highest})
        _, case, batch, directions = batch_of(reactances(), Axis.bus(1), Axis.bus(2), max_vm_pu=limit)
        found = tour.walk(
            batch.solve(tour.places[:1] @ directions), Thresholds(case.limits), directions, np.ones((1, 2))
        )
        return found.is_clear[0], found.is_broken[0]

    assert [verdicts(highest) for highest in (0.99, 0.9999, 1.03)] == [(False, True), (False, False), (True, False)]
