"""Outages in batches: their power flows against ``runpp``, and the results against the stepper's alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._adapter.outages import Outage
from pandapower_vfb._grid.batch.outages import Compensation
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.powerflow import solve_at
from pandapower_vfb._studies import outage_sieve, screening
from pandapower_vfb._studies.cases import Case
from pandapower_vfb._studies.cover import Cover
from pandapower_vfb._studies.options import parse_options
from pandapower_vfb._studies.study import Study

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
        assert sorted(study.nodes_behind.get(branch, [])) == np.flatnonzero(is_lost).tolist()
    assert study.nodes_behind


@pytest.mark.parametrize("options", [{}, {"distributed_slack": True}, {"enforce_q_lims": True}])
def test_a_batch_of_outages_has_the_voltages_of_runpp(net, options):
    study = Study.of(net, {"x": Axis.bus(6)}, parse_options(PAPER_MODEL | options, axes=1))
    point, lines = solve_at(Case.of(study, study.first).unlimited, np.array([5.0])), [0, 12, 15, 20, 33, 37]
    branches = np.concatenate([Outage("line", line).branches(study.model) for line in lines])
    ends = study.model.grid.ends[:, branches].T
    opens = np.array([~np.isin(own, study.nodes_behind.get(b, [])) for own, b in zip(ends, branches, strict=True)])
    found = Compensation(point.manifold, point.state).solve(branches, opens, 1e-10)[0].vm[:, study.model.bus_nodes]
    assert not opens.all() and np.isfinite(found[:, 0]).sum() >= len(lines) - 2 * ("enforce_q_lims" in options)
    for line, vm_pu in zip(lines, found, strict=True):
        other = copy.deepcopy(net)
        other.line.at[line, "in_service"] = False
        pp.create_load(other, 6, 5.0)
        pp.runpp(other, numba=False, lightsim2grid=False, **options)
        assert not (np.abs(other.res_bus.vm_pu - vm_pu) > 1e-7).any()


def test_a_floor_is_below_a_minimum_between_the_places():
    """The voltage at bus 4 peaks on the way, where the demand there is about zero."""
    net = pn.case9()
    study = Study.of(net, {"x": Axis.bus(4)}, parse_options(PAPER_MODEL, axes=1))
    case = Case.of(study, study.first)
    manifold = GridManifold(case.equations, case.limits)
    floors = Cover.of_way(np.array([-550.0])).floors(solve_at(manifold, study.origin))
    least = np.min([manifold.margins(solve_at(manifold, np.array([p])).state) for p in np.linspace(0, -550, 111)], 0)
    assert (floors <= least + 1e-9).all() and (floors > least - 0.003).all()


def with_and_without_batches(monkeypatch, call):
    sifted = call()
    monkeypatch.setattr(outage_sieve, "FEWEST_OUTAGES", np.inf)
    return sifted, call()


RELAXED = {"max_loading_percent": 120, "existing_violations": "relax", "relax_by_pu": 0.02, "relax_by_percent": 30}


@pytest.mark.parametrize(
    ("axes", "options"),
    [
        (2, {"min_vm_pu": 0.955, **RELAXED}),
        (1, {"min_vm_pu": 0.955, **RELAXED}),
        (1, {"min_vm_pu": 0.85, "max_vm_change_pu": 0.02, "distributed_slack": True}),
    ],
)
def test_batches_change_nothing_but_the_work(net, monkeypatch, options, axes):
    options = {"max_vm_pu": 1.15, "nminus1_cases": LINES, **options}
    call, ends = {1: paper.boundary_point, 2: paper.trace_axes}[axes], [Axis.bus(6), Axis.bus(20)][:axes]
    sifted, walked = with_and_without_batches(monkeypatch, lambda: call(net, *ends, **options))
    (sampled,) = set(sifted.caveats) - set(walked.caveats)
    assert int(sampled.split()[0]) >= 10
    pd.testing.assert_frame_equal(sifted.outages, walked.outages)
    pd.testing.assert_frame_equal(sifted.relaxed, walked.relaxed)
    if axes == 1:
        assert sifted.value == pytest.approx(walked.value, rel=1e-8)
    else:
        assert sifted.region.symmetric_difference(walked.region).area < 3e-3 * walked.region.area


@pytest.mark.parametrize("axes", [2, 1])
def test_all_outages_that_leave_no_region_are_named(net, monkeypatch, axes):
    def fates():
        call, ends = {1: paper.boundary_point, 2: paper.trace_axes}[axes], [Axis.bus(2), Axis.bus(3)][:axes]
        with pytest.raises(pp_vfb.NoFeasibleRegion) as error:
            call(net, *ends, min_vm_pu=0.945, max_vm_pu=1.1, nminus1_cases={"line": {"index": range(24)}})
        return error.value.outages

    sifted, walked = with_and_without_batches(monkeypatch, fates)
    pd.testing.assert_frame_equal(sifted, walked)
    assert (sifted["fate"] == "leaves no region").sum() > 1


def test_the_search_for_a_region_in_each_outage_has_a_budget(net, monkeypatch):
    monkeypatch.setattr(screening, "SEARCHED_NODES", 0)
    monkeypatch.setattr(screening, "FEWEST_SEARCHED", 1)
    with pytest.raises(pp_vfb.NoFeasibleRegion, match=r"line [89]\. Another one may do so too") as error:
        paper.trace(net, "p_mw", 2, 3, min_vm_pu=0.945, max_vm_pu=1.1, nminus1_cases={"line": {"index": [0, 8, 9]}})
    assert sorted(error.value.outages["fate"]) == ["leaves a region", "leaves no region", "may leave no region"]
