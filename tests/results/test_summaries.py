"""What summaries say of relaxed limits, of a base case on the edge, and of zeros."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl
from runpp_checks import solve
from small_nets import add_trafo, empty, named, ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis

RELAX = {"existing_violations": "relax"}
LOAD = Axis.plant(1, sign="load")
DAY = {("load", "scaling"): pd.DataFrame({0: [1.0, 0.5]})}
QUESTIONS = {
    "point": lambda net, **options: pp_vfb.boundary_point(net, LOAD, **options),
    "curve": lambda net, **options: pp_vfb.pv_curve(net, LOAD, tolerance=0.05, **options),
    "region": lambda net, **options: pp_vfb.trace(net, ("p_mw", "q_mvar"), 1, 1, tolerance=0.05, **options),
    "capacity": lambda net, **options: pp_vfb.hosting_capacity(net, [1], sign="load", **options),
    "year": lambda net, **options: pp_vfb.hosting_capacity(net, [1], sign="load", profiles=DAY, **options),
    "series": lambda net, **options: pp_vfb.boundary_series(net, LOAD, profiles=DAY, **options),
    "envelopes": lambda net, **options: pp_vfb.envelopes(net, [1], **options),
    "area": lambda net, **options: pp_vfb.flexibility_area(net, tolerance=0.05, **options),
}


def overloaded():
    net = empty()
    pp.create_buses(net, 2, [110.0, 20.0])
    pp.create_ext_grid(net, 0)
    add_trafo(net, 0, 1)
    pp.create_load(net, 1, 26, 3)
    pp.create_storage(net, 1, 0, 1, controllable=True, min_p_mw=-4, max_p_mw=4, min_q_mvar=-1, max_q_mvar=1)
    return net


@pytest.mark.parametrize("question", ["point", "capacity", "year", "series", "envelopes", "area"])
def test_relax_by_percent_applies_to_a_regulated_transformer(question):
    net = overloaded()
    ContinuousTapControl(net, 0, 1.0, tol=1e-6)
    result = QUESTIONS[question](net, relax_by_percent=10, **RELAX)
    before = solve(net, run_control=True).res_trafo.loading_percent[0]
    assert result.relaxed.relaxed_to.max() == pytest.approx(before + 10, abs=1e-3)
    assert "loading not checked" not in str(result)


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_option_is_named_where_its_default_decides(question):
    ask = QUESTIONS[question]
    result = ask(overloaded(), **RELAX)
    assert any("Set relax_by_percent" in caveat for caveat in result.caveats)
    assert "barely relaxed: see relax_by_percent" in str(result)
    assert "relax_by" not in str(ask(overloaded(), relax_by_percent=1, **RELAX))


def test_a_relaxed_voltage_names_its_own_option_and_only_where_it_binds(tmp_path):
    net = two_bus(q_mvar=10)
    pp_vfb.boundary_point(net, Axis.bus(1), **RELAX).to_json(tmp_path / "point.json")
    assert "Set relax_by_pu" in str(pp_vfb.from_json(tmp_path / "point.json"))
    away = pp_vfb.boundary_point(net, Axis.bus(1, "q_mvar"), -1, **RELAX)
    assert (away.limit, len(away.relaxed)) == ("max_vm_pu", 1)
    assert "relax_by" not in str(away)


def test_a_base_case_on_the_edge_is_not_outside():
    net = named("create_cigre_network_mv")
    net.load["scaling"] = 0.5
    ranges = {"min_p_mw": 0.0, "max_p_mw": 1.5, "min_q_mvar": -0.5, "max_q_mvar": 0.0}
    pp.create_sgens(net, [5, 7], 1.5, controllable=True, **ranges)
    area = pp_vfb.flexibility_area(net, tolerance=0.01)
    assert "Base case: on the edge" in str(area)
    assert (area.contains(), area.margin()) == (True, 0)
    assert area.headroom(-1, 0).distance == pytest.approx(0, abs=1e-6)
    assert not area.contains(area.base[0] - 1e-4, area.base[1])
    assert not re.search(r"-0 |e-\d\d", str(area))


def test_a_base_case_that_is_outside_is_said_to_be():
    assert "Base case: OUTSIDE, margin -" in str(QUESTIONS["region"](two_bus(q_mvar=15)))


def test_the_margin_of_two_plants_is_the_way_to_a_limit():
    net = ring()
    boundary = pp_vfb.trace_axes(net, Axis.plant(2), Axis.plant(5))
    hit = boundary.closest()
    assert boundary.margin() == pytest.approx(hit.distance) == pytest.approx(np.hypot(hit.x, hit.y))
    pp.create_sgens(net, [2, 5], [hit.x, hit.y])
    solve(net)
    assert max(net.res_bus.vm_pu.max() / 1.1, net.res_line.loading_percent.max() / 100) == pytest.approx(1, abs=2e-3)
    assert f"inside, margin {hit.distance:.4g} MW (overvoltage" in str(boundary) and hit.limit == "max_vm_pu"
    assert " 0 MW  end of the search" not in str(boundary)
    assert (boundary.margin(-1, 1), boundary.closest(-1, 1).limit) == (pytest.approx(-1), "bounds")


def test_no_zero_has_a_minus(tmp_path):
    net = ring()
    pp.create_gen(net, 3, 1.0, 1.02, min_p_mw=-0.0, max_p_mw=2.0)
    point = pp_vfb.boundary_point(net, Axis.group("gen"), -1)
    assert ": 0 kW (base 1000," in str(point)
    assert "lower P limit at gen 0 (0 MW)" in str(point)
    point.to_csv(tmp_path / "point.csv")
    assert ",-0.0," not in (tmp_path / "point.csv").read_text()
    figure = pp_vfb.trace_axes(net, Axis.group("gen"), Axis.bus(4), tolerance=0.05).plotly()
    shown = np.concatenate([trace.customdata for trace in figure.data if trace.customdata is not None])[:, 0]
    assert (shown.min(), np.signbit(shown).any()) == (0, False)
