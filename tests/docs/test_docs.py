import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp
import pytest
import stock_nets as pn

import pandapower_vfb as pp_vfb
from pandapower_vfb._adapter import axis, options
from pandapower_vfb._adapter.limits import KeywordLimit
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid import limits

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_examples(page, names=()):
    names = dict(names)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    exec("\n".join(blocks), names)
    plt.close("all")
    return names


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{name}.md" for name in ("guide", "controllers", "options", "networks", "format"))]
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    assert run_examples(page)["boundary"].contains()


def test_the_new_limit_and_the_new_axis_of_the_architecture_page_work():
    names = run_examples("docs/architecture.md", {**vars(limits), **vars(axis), "KeywordLimit": KeywordLimit})
    axes = names["_Shift"](4, 6), pp_vfb.Axis.bus(8)
    boundary = pp_vfb.trace_axes(pn.case9(), *axes, max_va_degree=15, nminus1_cases={"line": {"index": [4]}})
    vertex = boundary.points.query("limit == 'max_va_degree'").iloc[1]
    net = boundary.net_at(pn.case9(), vertex.x, vertex.y, (vertex.outage_element, vertex.outage_index))
    pp.runpp(net, numba=False)
    assert net.res_bus.va_degree[vertex.element_index] == pytest.approx(15, abs=1e-5)
    assert net.res_bus.p_mw[6] == pytest.approx(100 + vertex.x)


def test_the_new_scenario_of_the_architecture_page_holds_in_every_question(monkeypatch):
    names = run_examples("docs/architecture.md", {**vars(limits), **vars(axis), "KeywordLimit": KeywordLimit})
    net, higher, plant, listed = pn.case9(), pn.case9(), pp_vfb.Axis.plant(4, sign="load"), Study.scenarios_in
    higher.load[["p_mw", "q_mvar"]] *= 1.2
    expected = pp_vfb.boundary_point(higher, plant).value
    assert expected < 0.95 * pp_vfb.boundary_point(net, plant).value
    kinds = (), (names["HigherDemand"](1.2),)
    monkeypatch.setattr(Study, "scenarios_in", lambda *own: [Scenario(s + k) for s in listed(*own) for k in kinds])
    assert pp_vfb.boundary_point(net, plant).value == pytest.approx(expected)
    assert pp_vfb.hosting_capacity(net, [4], sign="load").table.p_mw[4] == pytest.approx(expected)


def test_every_option_of_runpp_is_listed():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/options.md").read_text("utf-8")))
    assert not options.NAMES - listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")(?!https?:)([^)"#]+)', page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
