"""Generation and demand as one result."""

import inspect
import json

import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot
from small_nets import empty

import pandapower_vfb as pp_vfb
from pandapower_vfb._cli.command import main

LINE_MW = 3**0.5 * 20 * 0.1
EXPECTED = [LINE_MW + 0.5, LINE_MW - 1.0]  # generation at the lowest demand, and demand at the highest
PROFILES = {("load", "scaling"): pd.Series([1.0, 0.5], ["peak", "night"])}


@pytest.fixture(scope="module")
def net():
    net = empty()
    pp.create_buses(net, 2, 20.0, name=["Station", "Mill Road"], geodata=[(9.0, 48.0), (9.01, 48.0)])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 0.01, 0.1, 0.1, 0, 0.1)
    pp.create_load(net, 1, 1.0)
    return net


@pytest.fixture(scope="module")
def both(net):
    return pp_vfb.hosting_capacity(net, sign="both", profiles=PROFILES)


def test_each_sign_has_its_own_capacity_and_case(net, both):
    row = both.table.loc[1]
    assert [row["generation_p_mw"], row["load_p_mw"]] == pytest.approx(EXPECTED, rel=1e-4)
    assert (row["generation_time_step"], row["load_time_step"]) == ("night", "peak")
    checks = both.verify(net)
    assert checks["sign"].tolist() == ["generation", "load"] and checks["value"].tolist() == pytest.approx([100, 100])
    assert both.net_at(net, 1, sign="load").load["p_mw"].tolist() == [1.0, row["load_p_mw"]]
    assert "Q limits" not in str(both)  # the net has none


def test_every_argument_reaches_both_calls(net, monkeypatch):
    """Also one that is added to the signature later."""
    calls, original = [], pp_vfb.hosting_capacity
    named = set(inspect.signature(original).parameters) - {"net", "buses", "sign", "options", "q_model", "profile"}
    given = dict.fromkeys([*named, "max_vm_pu"], 0.5)
    monkeypatch.setattr(inspect.getmodule(original), "hosting_capacity", lambda *_, **own: calls.append(own))
    original(net, sign="both", **given)
    assert calls == [given | {"sign": "generation"}, given | {"sign": "load"}]


@pytest.mark.parametrize("plant", [{"power_factor": -0.9}, {"profile": pd.Series([1.0, 0.0], ["peak", "night"])}])
def test_what_describes_a_generator_is_not_given_to_a_load(net, plant):
    with pytest.raises(pp_vfb.InvalidArgument, match="does not go with sign='both'"):
        pp_vfb.hosting_capacity(net, sign="both", profiles=PROFILES, **plant)


def test_its_plots_show_both(both):
    titles = [ax.get_title().splitlines()[1] for ax in both.plot()]
    assert titles == [f"New {what}, 2 study cases, intact grid" for what in ("generation", "demand")]
    with pytest.raises(pp_vfb.InvalidArgument, match="a pair"):
        both.plot(pyplot.gca())
    pyplot.close("all")
    figure = both.plotly()
    for button, expected in zip(figure.layout.updatemenus[0].buttons, EXPECTED, strict=True):
        shown = [trace for trace, is_on in zip(figure.data, button.args[0]["visible"], strict=True) if is_on]
        assert list(shown[-1].marker.color) == pytest.approx([expected], rel=1e-4)


def test_one_command_writes_both_into_every_file(net, both, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(net, "net.json")
    (tmp_path / "cases.csv").write_text("case,load.scaling.0\npeak,1\nnight,0.5\n")
    files = "--geojson a.geojson --html a.html --csv a.csv --excel a.xlsx --json a.json --plot a.png"
    assert main(f"hosting net.json --sign both --profiles cases.csv {files}".split()) == 0
    assert capsys.readouterr().out == f"{both}\n" == f"{pp_vfb.from_json('a.json')}\n"
    _, point, line = json.loads((tmp_path / "a.geojson").read_text())["features"]
    for row in (point["properties"], pd.read_csv("a.csv").loc[1], pd.read_excel("a.xlsx").loc[1]):
        assert [row["generation_p_mw"], row["load_p_mw"]] == pytest.approx(EXPECTED, rel=1e-4)
        assert (row["bus"], row["bus_name"]) == (1, "Mill Road")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert line["properties"]["limited_buses"] == 1 and all(f">{value:.4g}<" in page for value in EXPECTED)
