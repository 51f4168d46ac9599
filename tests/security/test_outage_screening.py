"""Outages that tours clear: their power flows against ``runpp``, and the results against the walker's alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.case import Case
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._security import regions as screening
from pandapower_vfb._security.tours import Tour, Verdicts
from pandapower_vfb._solve.powerflow import solve_at

LINES = {"line": {"index": range(41)}}


@pytest.fixture(scope="module")
def net():
    """It has three lines that cut off a bus each, one of them with a generator."""
    net = pn.case30()
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = 1.0, 2.0
    net.load.loc[net.load.bus == 29, ["const_z_p_percent", "const_z_percent"]] = 60.0
    return net


@pytest.mark.parametrize("build", [pn.example_multivoltage, pn.create_cigre_network_mv, pn.case24_ieee_rts])
def test_one_search_finds_what_each_branch_cuts_off(build):
    net = build()
    net.line.at[0, "in_service"] = False
    pp.create_ext_grid(net, net.load.bus.iloc[3])
    study = Study.of(net, {}, parse_options(PAPER_MODEL))
    grid = study.model.grid
    for branch in range(grid.ends.shape[1]):
        is_lost = grid.switched_off(np.array([branch])).with_supply_traced().is_dead & ~grid.is_dead
        assert sorted(study.model.nodes_behind.get(branch, [])) == np.flatnonzero(is_lost).tolist()
    assert study.model.nodes_behind


@pytest.mark.parametrize("options", [{}, {"distributed_slack": True}, {"enforce_q_lims": True}])
def test_outages_have_the_voltages_of_runpp(net, options):
    outages = {"nminus1_cases": {"line": {"index": [0, 12, 15, 33]}}}
    study = Study.of(net, {"x": Axis.bus(6)}, parse_options(PAPER_MODEL | options | outages, axes=1))
    intact = solve_at(Case.of(study, study.first).unlimited, np.array([5.0]))
    for outage in study.outages:
        case, line = Case.of(study, Scenario([outage])), outage.label.element_index
        found = np.where(case.equations.grid.is_dead, np.nan, solve_at(case.unlimited, intact.place, intact).state.vm)
        other = copy.deepcopy(net)
        other.line.at[line, "in_service"] = False
        pp.create_load(other, 6, 5.0)
        pp.runpp(other, numba=False, lightsim2grid=False, **options)
        np.testing.assert_allclose(found[study.model.bus_nodes], other.res_bus.vm_pu, 0, 1e-7)


def with_and_without_tours(monkeypatch, call):
    toured = call()
    monkeypatch.setattr(Tour, "walk", lambda _, starts, *__: Verdicts(*np.zeros((2, len(starts.values)), bool)))
    return toured, call()


RELAXED = {"max_loading_percent": 120, "existing_violations": "relax", "relax_by_pu": 0.02, "relax_by_percent": 30}


@pytest.mark.parametrize(
    "options",
    [{"min_vm_pu": 0.955, **RELAXED}, {"min_vm_pu": 0.85, "max_vm_change_pu": 0.02, "distributed_slack": True}],
)
def test_tours_change_nothing_but_the_work(net, monkeypatch, options):
    options = {"max_vm_pu": 1.15, "nminus1_cases": LINES, **options}
    toured, walked = with_and_without_tours(monkeypatch, lambda: paper.trace(net, "p_mw", 6, 20, **options))
    assert toured.caveats == walked.caveats and toured.stats.factorizations != walked.stats.factorizations
    pd.testing.assert_frame_equal(toured.outages, walked.outages)
    pd.testing.assert_frame_equal(toured.relaxed, walked.relaxed)
    assert toured.region.symmetric_difference(walked.region).area < 3e-3 * walked.region.area


def test_all_outages_that_leave_the_base_case_outside_are_named(net):
    with pytest.raises(pp_vfb.NoFeasibleRegion) as error:
        paper.boundary_point(
            net, Axis.bus(2), min_vm_pu=0.945, max_vm_pu=1.1, nminus1_cases={"line": {"index": range(12)}}
        )
    expected = []
    for line in range(12):
        other = copy.deepcopy(net)
        other.line.at[line, "in_service"] = False
        pp.runpp(other, numba=False)
        expected.append(other.res_bus.vm_pu.min() < 0.945)
    assert (error.value.outages["fate"] == "leaves no region").tolist() == expected and sum(expected) > 1


def test_the_search_for_a_region_in_each_outage_has_a_budget(net, monkeypatch):
    monkeypatch.setattr(screening, "SEARCHED_NODES", 0)
    monkeypatch.setattr(screening, "FEWEST_SEARCHED", 1)
    with pytest.raises(pp_vfb.NoFeasibleRegion, match=r"line [89]\. Another one may do so too") as error:
        paper.trace(net, "p_mw", 2, 3, min_vm_pu=0.945, max_vm_pu=1.1, nminus1_cases={"line": {"index": [0, 8, 9]}})
    assert sorted(error.value.outages["fate"]) == ["leaves a region", "leaves no region", "may leave no region"]
