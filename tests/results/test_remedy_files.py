import matplotlib.pyplot as plt
import pandapower as pp
import pandas as pd
import pytest
from remedy_nets import SITE, THICK, costs, feeder

import pandapower_vfb as pp_vfb
from pandapower_vfb._cli.command import main

PLANT = pp_vfb.Axis.plant(SITE)
NAME = "<b>Mill</b> $x$"
STEPS = {("load", "scaling"): pd.Series([1.0, 0.2])}


@pytest.fixture(scope="module")
def offer():
    net = feeder()
    net.line["name"] = NAME
    return net, pp_vfb.remedies(net, PLANT, 6.0, costs=costs("replace", "regulate", "curtail", "move"), profiles=STEPS)


def test_a_stored_result_answers_alike(offer, tmp_path):
    net, plans = offer
    plans.to_json(tmp_path / "plans.json")
    stored = pp_vfb.from_json(tmp_path / "plans.json")
    assert str(stored) == str(plans) and "each counts as one hour" in str(plans)
    for name in ("table", "measures", "schedule"):
        pd.testing.assert_frame_equal(getattr(stored, name), getattr(plans, name))
    pd.testing.assert_frame_equal(stored.verify(net, 4), plans.verify(net, 4))


def test_bottlenecks_are_stored(tmp_path):
    (capacity := pp_vfb.hosting_capacity(feeder())).to_json(tmp_path / "map.json")
    pd.testing.assert_frame_equal(pp_vfb.from_json(tmp_path / "map.json").bottlenecks, capacity.bottlenecks)


def test_the_offer_and_the_workbook_list_every_measure(offer, tmp_path):
    net, plans = offer
    plans.to_html(tmp_path / "offer.html", net=net)
    page = (tmp_path / "offer.html").read_text("utf-8")
    assert "Connection offer" in page and "&lt;b&gt;Mill" in page and "<b>Mill" not in page
    assert all(f"{cost:,.0f}" in page for cost in plans.table.cost[1:])
    plans.to_excel(tmp_path / "offer.xlsx")
    sheets = pd.read_excel(tmp_path / "offer.xlsx", None)
    assert sheets["measures"].cost.tolist() == pytest.approx(plans.measures.cost.tolist())
    assert sheets["schedule"].plan_0_p_mw.tolist() == pytest.approx(plans.schedule[0].tolist())


def test_a_plan_is_marked_on_the_map_and_the_staircase_rises(offer):
    plans = offer[1]
    replaced = plans.measures.query("measure == 'replace'")
    ax = plans.plot(plan=replaced.plan.max())
    (line,) = [one for one in ax.lines if one.get_label() == f"replace with {THICK}"]
    assert replaced.element_index.tolist() == [1, 2]
    assert line.get_xydata()[[0, 1, 3, 4]].tolist() == [[1800, 0], [4000, 3000], [4000, 3000], [1800, 2400]]
    assert all(plans.plotly(plan=plan).layout.title.text.startswith(f"Plan {plan}") for plan in plans.table.index)
    steps = pp_vfb.remedies(feeder(), PLANT, costs=costs("power_factor"))
    assert steps.plot().lines[0].get_xydata()[1:].tolist() == steps.table[["p_mw", "cost"]].to_numpy().tolist()
    assert list(steps.plotly().data[0].y) == [0, 0, 10_000]
    plt.close("all")
    with pytest.raises(pp_vfb.InvalidArgument, match="plan must be a label"):
        plans.plot(plan=9)


FILES = {
    "plain": b"measure,element,index,cost_per_km\nparallel,line,0 1,70000.5\n",
    "german": "Preise\r\n\r\nMeasure;Element;Index;Cost per km;Quelle\r\nParallel;Line;0, 1;70.000,50;Büro\r\n".encode(
        "cp1252"
    ),
    "unicode": "measure\telement\tindex\tcost_per_km\t\nparallel\tline\t0;1\t70 000.5\n# a note\n".encode("utf-16"),
}


@pytest.mark.parametrize("name", [*FILES, "workbook"])
def test_files_of_costs_are_read_as_people_save_them(name, tmp_path):
    if name in FILES:
        (path := tmp_path / "costs.csv").write_bytes(FILES[name])
    else:
        costs("parallel", cost_per_km=70000.5, index="0 1").to_excel(path := tmp_path / "costs.xlsx")
    assert pp_vfb.remedies(feeder(), PLANT, 4.7, costs=path).table.cost.tolist() == [5 * 70000.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("measure;element;cost_per_km\nparallel;line;70.000", "line 2: '70.000' may have decimals or thousands"),
        ("measure,element,cost_per_km\n\nparallel,line,-5", "costs.csv, line 3: cost_per_km is -5"),
        ("measure,element,cost_per_km\nparallel,line,70 k", "line 2: '70 k' is not a number"),
        ("measure,element,cost_per_km\nparallel,line,70,000", "line 2 has a value in a column without a heading"),
        ("what,element\nparallel,line", "no row of headings"),
    ],
)
def test_a_wrong_file_of_costs_gets_its_line_named(text, message, tmp_path):
    (path := tmp_path / "costs.csv").write_text(text)
    with pytest.raises(pp_vfb.VfbError, match=message):
        pp_vfb.remedies(feeder(), PLANT, 6.0, costs=path)


def test_the_command_writes_the_offer_and_spares_the_costs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(feeder(), "net.json")
    costs("parallel", "power_factor").to_csv("costs.csv", index=False)
    start = ["remedies", "net.json", str(SITE), "6", "--costs", "costs.csv"]
    assert main([*start, "--csv", "plans.csv"]) == 0
    assert "run at a power factor of -0.9" in capsys.readouterr().out
    assert pd.read_csv("plans.csv").cost[0] == 10_000
    assert main([*start, "--csv", "costs.csv"]) == 2 and "Choose another name" in capsys.readouterr().err
