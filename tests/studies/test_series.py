"""The limit at each time step, against runpp and closed forms."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import stock_nets as pn
from judges.capacity import Judge
from small_nets import ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument, boundary_series
from pandapower_vfb._cli import command
from pandapower_vfb._studies import series as module

LIMITS = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100}
MOST_MW = 100 * 0.9 * (1 - 0.9**2) ** 0.5  # over the two buses' line, in either direction
TIMES = pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Berlin")
DEMAND = pd.Series([10.0, 30.0, 45.0, 0.0, 60.0], TIMES)  # the third breaks the band, and the last has no solution
DAY = {("load", "p_mw"): DEMAND.to_frame(0)}


def of_two_buses(axis, direction=1, **options):
    return boundary_series(two_bus(), axis, direction, profiles=DAY, max_loading_percent=None, **options)


@pytest.fixture(scope="module")
def series():
    return of_two_buses(Axis.plant(1))


@pytest.mark.parametrize("direction", [1, -1])
def test_each_step_has_its_own_closed_form(direction, monkeypatch):
    monkeypatch.setattr(module, "STEPS_PER_TASK", 2)
    result = of_two_buses(Axis.bus(1), direction)
    table = result.table
    assert table["value"].to_numpy() == pytest.approx((direction * MOST_MW - DEMAND).where(DEMAND < 40, 0).to_numpy())
    assert table["limit"].tolist() == ["min_vm_pu"] * 4 + ["collapse"] and table.index.equals(TIMES)
    assert result.broken_steps["time_step"].tolist() == table.index[table["note"].notna()].tolist() == [*TIMES[[2, 4]]]


def test_bounds_cut_the_series():
    table = of_two_buses(Axis.bus(1), -1, bounds=(-45, None)).table
    assert table["value"].tolist()[:4] == [-45, -45, 0, pytest.approx(-MOST_MW)] and table["limit"].iloc[0] == "bounds"


@pytest.mark.parametrize(
    ("make", "bus", "plant", "options"),
    [
        (ring, 5, {"profile": pd.Series([0, 0.5, 1, 0.8])}, {"nminus1_cases": {"line": {"index": [0, 4]}}}),
        (pn.case14, 13, {"sign": "load", "power_factor": 0.9}, {"enforce_q_lims": True}),
        (pn.create_cigre_network_mv, 6, {}, {"max_vm_change_pu": 0.02, "max_loading_percent": 120}),
    ],
)
def test_runpp_confirms_each_step(make, bus, plant, options):
    net = make()
    day = {("load", "scaling"): pd.DataFrame({row: [0.3, 1.0, 0.7, 0.5] for row in net.load.index})}
    options = LIMITS | options | {"profiles": day}
    table = boundary_series(net, Axis.plant(bus, **plant), **options).table
    assert Judge(net, [0.997], **plant, **options).series(table, bus).runpp_verdicts >= 4 and table["value"].min() > 0


def test_curtailment_is_the_share_of_the_energy_above_the_limits(series):
    sun = pd.Series([1.0, 0.5, 0.1, 0.0, 0.0], TIMES)
    expected = ((60 - MOST_MW - 10) + 6) / (60 * 1.6)
    assert series.curtailment(60, sun) == pytest.approx(expected)
    assert series.curtailment(1) == pytest.approx(2 / 5)
    rated = of_two_buses(Axis.plant(1, profile=sun))
    assert rated.table["value"].tolist()[1:4] == [pytest.approx(2 * (MOST_MW + 30)), 0, np.inf]
    assert rated.curtailment(60) == pytest.approx(expected)
    for result, arguments, message in (
        (rated, (60, 1 + sun), "no limit for that"),
        (series, (60, sun[1:]), "no time step"),
        (series, (0,), "positive"),
        (of_two_buses(Axis.bus(1, "q_mvar")), (1,), "axis in MW"),
    ):
        with pytest.raises(InvalidArgument, match=message):
            result.curtailment(*arguments)


def test_a_series_comes_back_from_its_file(series, tmp_path):
    series.to_json(tmp_path / "series.json")
    stored = pp_vfb.from_json(tmp_path / "series.json")
    pd.testing.assert_frame_equal(stored.table, series.table, check_freq=False)
    checks = stored.verify(two_bus())
    assert str(stored) == str(series) and checks["vm_gap_pu"].max() < 1e-7
    assert checks["value"][checks["x"] > 0].tolist() == pytest.approx([0.9] * 3)
    net = stored.net_at(two_bus(), "2024-03-31 01:00+01:00")
    assert (net.load.p_mw[0], net.sgen.p_mw[0]) == (30, pytest.approx(MOST_MW + 30))
    stored.to_excel(tmp_path / "series.xlsx")
    assert pd.read_excel(tmp_path / "series.xlsx")["value"].tolist() == pytest.approx(series.table["value"].tolist())


@pytest.mark.parametrize("duration", [False, True])
def test_plots_show_every_step(series, duration):
    values = sorted(series.table["value"], reverse=True) if duration else series.table["value"].tolist()
    ax = series.plot(duration=duration)
    assert ax.lines[0].get_ydata().tolist() == values and len(ax.get_legend().get_texts()) == 2
    plt.close("all")
    figure = series.plotly(duration=duration)
    assert sorted(y for trace in figure.data for y in trace.y) == sorted(values)
    assert "undervoltage at bus 1" in figure.data[0].text[0]


def test_a_series_needs_profiles():
    with pytest.raises(InvalidArgument, match="needs profiles"):
        boundary_series(two_bus(), Axis.plant(1), profiles=None)


def test_the_commands_give_the_closed_form(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(two_bus(), "net.json")
    (tmp_path / "load.p_mw.csv").write_text("step;0\n1;10,5\n2;30,0\n")
    (tmp_path / "sun.csv").write_text("step,sun\n1,0.5\n2,1.0\n")
    shared = "--profiles load.p_mw.csv --max-loading-percent 1e6 --csv out.csv"

    def run(line):
        assert command.main(shlex.split(f"{line} {shared}")) == 0
        return pd.read_csv("out.csv")

    assert run("series net.json p_mw:1")["value"].tolist() == pytest.approx([MOST_MW - 10.5, MOST_MW - 30])
    row = run("hosting net.json 1 --profile sun.csv --plot map.png --html map.html").iloc[0]
    assert (row["p_mw"], row["time_step"]) == (pytest.approx(MOST_MW + 30), 2)
    assert run("hosting net.json --sign load")["p_mw"][1] == pytest.approx(MOST_MW - 30)
    assert command.main(["series", "net.json", "plant:1"]) == 2 and "needs --profiles" in capsys.readouterr().err


def test_the_examples_of_the_docs_run():
    page, names = Path(__file__).parents[2] / "docs/hosting.md", {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), names)
    plt.close("all")
    series, firm, sun = (names[name] for name in ("series", "firm", "sun"))
    assert series.curtailment(0.999 * firm, sun) == 0 < series.curtailment(1.001 * firm, sun)
