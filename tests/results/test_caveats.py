"""Results say what they leave out, and pandapower confirms what they claim."""

import copy
import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import pandapower as pp
import paper
import pytest
from matplotlib import pyplot
from pandapower.control import DiscreteTapControl
from runpp_checks import assert_same_net, solved
from small_nets import named, ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument

matplotlib.use("agg")
STORED = Path(__file__).parents[1] / "data" / "boundary_v1.json"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def coarse(net, *arguments, **options):
    return paper.trace(net, "p_mw", *(arguments or (2, 5)), tolerance=0.02, **options)


def says(result, words):
    return any(words in caveat for caveat in result.caveats) and words in str(result)


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_result_that_leaves_nothing_out_has_no_caveat():
    boundary = coarse(ring(), max_loading_percent=100)
    assert boundary.caveats == [] and "Caveats" not in str(boundary) and not boundary.plot().texts[0].get_text()


def test_a_caveat_of_one_of_several_boundaries_names_it():
    boundaries = {"checked": coarse(ring(), max_loading_percent=100), "plain": coarse(ring())}
    (note,) = pp_vfb.plot_boundaries(boundaries).texts
    assert note.get_text().startswith("• plain: Branch loading")


def test_a_balanced_model_says_what_it_averages():
    net = ring()
    pp.create_asymmetric_load(net, 4, 0.1, 0.1, 0.1)
    assert not says(coarse(net), "asymmetric")
    pp.create_asymmetric_sgen(net, 4, 0.1)
    assert says(pp_vfb.boundary_point(net, Axis.bus(5), mode="pf"), "1 asymmetric element is averaged")


@pytest.mark.parametrize(
    ("options", "word"),
    [({"run_control": False}, "ignores"), ({"controllers": "off"}, "ignores"), ({"controllers": "frozen"}, "frozen")],
)
def test_controllers_that_do_not_act_are_stated(options, word):
    net = ring()
    DiscreteTapControl(net, 0, 1.05, 1.07)
    assert says(pp_vfb.boundary_point(net, Axis.bus(5), **options), word)


def test_what_was_not_checked():
    net = ring()
    pp.create_load(net, pp.create_bus(net, 20), 0.25)
    assert not says(coarse(net), "Q limits were not")
    pp.create_gen(net, 3, 1.0, 1.01, min_q_mvar=-1, max_q_mvar=1)
    point = paper.boundary_point(net, Axis.bus(5), kind="solvability")
    for words in ("0.25 MW of load has no supply", "Q limits were not", "loading was not", "No voltage limit"):
        assert says(point, words)


def test_a_relaxed_region_is_not_called_secure():
    net = ring()
    net.line.loc[4, "max_i_ka"] = 0.01
    loading = solved(net).res_line.loading_percent[4]
    options = {"max_loading_percent": 100, "existing_violations": "relax"}
    boundary = coarse(net, nminus1_cases={"line": {"index": []}}, **options)
    assert says(boundary, f"up to {loading:.1f}%") and entries(boundary.plot())[0] == "region within relaxed limits"
    assert says(paper.boundary_point(net, Axis.bus(2), **options), "relaxed there")


def test_an_outage_that_loses_load_says_how_much():
    boundary = coarse(ring(), 2, 3, nminus1_cases={"line": {"index": [4]}})
    assert says(boundary, "line 4 loses 800 kW of load") and "secure" not in entries(boundary.plot())[0]


def test_nested_options_of_run_contingency():
    net, outages = ring(), {"line": {"index": [1]}}
    pp.create_gen(net, 3, 1.0, 1.01, min_q_mvar=-1, max_q_mvar=1)
    trace = partial(pp_vfb.trace, net, "p_mw", 2, 5, tolerance=0.02)
    expected = trace(nminus1_cases=outages, enforce_q_lims=False).region
    net.user_pf_options = {"pf_options": {"enforce_q_lims": False}}
    assert not says(trace(), "Q limits were not")
    with pytest.raises(InvalidArgument, match="enforce_q_lims is False in the intact grid and True after"):
        trace(nminus1_cases=outages)
    net.user_pf_options["pf_options_nminus1"] = {"enforce_q_lims": False}
    assert trace(nminus1_cases=outages).region.equals(expected)


def test_unexplored_edges():
    net = named("case9")
    feasible, whole = coarse(net, 4, 8), coarse(net, 4, 8, kind="solvability")
    points = whole.points.copy()
    points.loc[3:5, ["limit", "element", "element_index"]] = "unexplored", None, None
    cut = pp_vfb.Boundary(replace(whole._record, points=points))
    assert whole.complete and not cut.complete and says(cut, "incomplete") and not says(whole, "incomplete")
    with pytest.raises(InvalidArgument, match="unexplored"):
        cut.sensitivities(4)
    for ax in (cut.plot(), cut.plot(label="cut"), pp_vfb.plot_regions(feasible, cut)):
        (line,) = [line for line in ax.lines if line.get_label() == "unexplored"]
        assert line.is_dashed() and line.get_xydata().tolist() == points.loc[3:6, ["x", "y"]].to_numpy().tolist()
        assert "unsolvable" not in entries(ax) and "incomplete" in ax.texts[0].get_text()
    assert [line.line.dash for line in cut.plotly().data if line.name == "unexplored"] == ["dash"]


def test_the_checked_lines_of_version_1_become_caveats(tmp_path):
    content, path = json.loads(STORED.read_bytes()), tmp_path / "old.json"
    stored = pp_vfb.from_json(STORED)
    assert stored.complete and not says(stored, "loading was not") and says(stored, "version 1")
    content["checked"] += ["loading not checked", "not what lies behind an inner fold: 2 straight edges cut it off"]
    path.write_text(json.dumps(content))
    pp_vfb.from_json(path).to_json(path)
    cut = pp_vfb.from_json(path)
    assert not cut.complete and says(cut, "incomplete") and says(cut, "loading was not")


def test_verify_finds_each_limit_at_its_value():
    net = ring()
    before, options = copy.deepcopy(net), {"max_loading_percent": 100, "line_loading": "power"}
    boundary = coarse(net, nminus1_cases={"line": {"index": [0]}}, **options)
    checks = boundary.verify(net, count=6)
    assert len(checks) == 6 and checks.converged.all() and checks.vm_gap_pu.max() < 1e-6
    assert checks.value.to_numpy() == pytest.approx(checks.limit_value.to_numpy(), rel=1e-5)
    assert set(checks.limit_value) <= {0.9, 1.1, 100} and checks.outage_index.notna().any()
    assert_same_net(net, before)


def test_verify_shows_a_net_that_differs_and_what_was_not_checked():
    net = ring()
    point = paper.boundary_point(net, Axis.bus(2))
    assert point.verify(net).highest_loading_percent[0] > 100
    net.line["length_km"] *= 1.1
    (check,) = point.verify(net).itertuples()
    assert check.vm_gap_pu > 1e-3 and check.value < 0.899 and "differ" in check.note


def test_verify_reports_a_power_flow_that_fails():
    net = two_bus()
    point = paper.boundary_point(net, Axis.bus(1), kind="solvability")
    assert (point.base, point.distance) == pytest.approx((10, 40))
    (check,) = replace(point, value=51.0).verify(net).itertuples()
    assert not check.converged and "collapse" in check.note and np.isnan(check.vm_gap_pu)
