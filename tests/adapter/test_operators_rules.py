"""``min_ptdf``, monitored elements, ``relax_by_*`` and a transfer capability, against ``runpp``."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import paper
import pytest
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument

WIDE = {"min_vm_pu": 0.8, "max_vm_pu": 1.2}


@pytest.fixture(scope="module")
def net():
    return pn.case39()


def solved(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, lightsim2grid=False, **options)
    return net


def by_branch(net, line="loading_percent", trafo="loading_percent"):
    return pd.concat({"line": net.res_line[line], "trafo": net.res_trafo[trafo]})


def shares(net, bus, **options):
    """By differences of the AC power flow."""
    moved = copy.deepcopy(net)
    pp.create_load(moved, bus, 1.0)
    before, after = (by_branch(solved(one, **options), "p_from_mw", "p_hv_mw") for one in (net, moved))
    return (after - before).abs()


@pytest.mark.parametrize("distributed_slack", [False, True])
def test_min_ptdf_drops_and_lists_the_branches_that_both_axes_hardly_load(net, distributed_slack, tmp_path):
    net = copy.deepcopy(net)
    net.gen["slack_weight"], net.ext_grid["slack_weight"] = np.arange(9.0), 9.0
    options = {"distributed_slack": distributed_slack}
    expected = np.maximum(shares(net, 3, **options), shares(net, 15, **options))
    boundary = paper.trace(net, "p_mw", 3, 15, max_loading_percent=100, min_ptdf=0.3, **WIDE, **options)
    listed = boundary.unchecked.set_index(["element", "element_index"])["ptdf"]
    assert set(expected.index[expected < 0.27]) <= set(listed.index) <= set(expected.index[expected < 0.33])
    assert listed.to_numpy() == pytest.approx(expected[listed.index].to_numpy(), abs=0.03)
    assert any(f"{len(listed)} elements" in caveat and "min_ptdf" in caveat for caveat in boundary.caveats)
    loadings = pd.DataFrame(
        by_branch(solved(boundary.net_at(net, point.x, point.y), **options))
        for point in boundary.points.loc[boundary.segments["point"]].itertuples()
    )
    assert loadings.drop(columns=listed.index).max(axis=None) == pytest.approx(100, abs=1e-4)
    assert loadings[listed.index].max(axis=None) > 101
    boundary.to_json(tmp_path / "a.json")
    read = pp_vfb.from_json(tmp_path / "a.json")
    assert read.unchecked.equals(boundary.unchecked) and read.caveats == boundary.caveats


@pytest.mark.parametrize(
    ("axis", "options", "message"),
    [
        (Axis.bus(3), {"min_ptdf": 5, "max_loading_percent": 100}, "between 0 and 1, such as 0.05"),
        (Axis.bus(3), {"min_ptdf": 0.05}, "needs max_loading_percent"),
        (Axis.bus(3, "q_mvar"), {"min_ptdf": 0.05, "max_loading_percent": 100}, "is in Mvar"),
    ],
)
def test_min_ptdf_is_refused_where_it_has_no_meaning(net, axis, options, message):
    with pytest.raises(InvalidArgument, match=message):
        paper.boundary_point(net, axis, **options)


def test_a_transfer_capability_over_outages_and_monitored_lines(net):
    monitored = pd.Series(np.where(net.line.index % 2, 130.0, np.nan), net.line.index)
    outages = [1, 2, 4, 6, 7, 8, 9]
    transfer = Axis.transfer(Axis.group("gen", [0]), Axis.bus(7))
    cases = {"line": {"index": outages}}
    point = paper.boundary_point(net, transfer, max_loading_percent={"line": monitored}, nminus1_cases=cases, **WIDE)
    highest = {}
    for line in outages:
        moved = point.net_at(net)
        moved.line["in_service"] = moved.line.index != line
        highest[line] = solved(moved).res_line.loading_percent[monitored.notna()].max()
    assert (max(highest, key=highest.get), max(highest.values())) == (point.outage_index, pytest.approx(130))
    listed = set(point.unchecked.itertuples(index=False, name=None))
    assert listed == {("line", row) for row in net.line.index[::2]} | {("trafo", row) for row in net.trafo.index}


def test_a_broken_limit_may_get_worse_by_what_is_allowed(net):
    base = solved(net)
    for options, read, allowed in (
        ({"max_loading_percent": 1, "relax_by_percent": 5, **WIDE}, by_branch, 5),
        ({"min_vm_pu": 1.02, "max_vm_pu": 1.2, "relax_by_pu": 0.004}, lambda net: net.res_bus.vm_pu, -0.004),
    ):
        point = paper.boundary_point(net, Axis.bus(7), existing_violations="relax", **options)
        key = point.element_index if point.element == "bus" else (point.element, point.element_index)
        assert read(solved(point.net_at(net)))[key] - read(base)[key] == pytest.approx(allowed, abs=1e-5)
        assert (point.relaxed["relaxed_to"] - point.relaxed["value"]).to_numpy() == pytest.approx(allowed)
