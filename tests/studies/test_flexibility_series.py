"""A flexibility area at each time step, against closed forms and runpp."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import small_nets
from pandapower.toolbox import nets_equal

import pandapower_vfb as pp_vfb
from pandapower_vfb._cli import command

TIMES = pd.date_range("2025-06-01 03:00", periods=4, freq="4h", tz="Europe/Berlin")
DAY = {
    ("sgen", "p_mw"): pd.DataFrame({0: [0.0, 10.0, 30.0, 20.0]}, TIMES),
    ("load", "q_mvar"): pd.DataFrame({0: [0.0, 0.0, 0.0, 20.0]}, TIMES),
}
COARSE = {"tolerance": 0.01}


def solar_line():
    """The line has no resistance, so the grid draws the load's 10 MW less the plant's P."""
    net = small_nets.two_bus(10.0)
    pp.create_sgen(net, 1, 0.0, controllable=True, min_p_mw=0, max_p_mw=25, min_q_mvar=-3, max_q_mvar=3)
    return net


@pytest.fixture(scope="module")
def day():
    return pp_vfb.flexibility_series(solar_line(), profiles=DAY, **COARSE)


def test_each_step_has_its_ranges_or_a_reason(day):
    table = day.table
    assert table.index.equals(TIMES)
    expected = [[10, 10], [0, 10], [-15, 10], [np.nan] * 2]
    assert table[["min_p_mw", "max_p_mw"]].to_numpy() == pytest.approx(np.array(expected), abs=1e-4, nan_ok=True)
    assert table["base_p_mw"].tolist()[:3] == pytest.approx([10, 0, -20], abs=1e-6)
    assert table["min_q_mvar"].iloc[1] == pytest.approx(100 - 50 - (2500 + 300) ** 0.5, abs=0.03)
    assert "along a line" in table["note"].iloc[0] and "breaks undervoltage" in table["note"].iloc[3]
    assert table["complete"].tolist() == [True, True, True, False]
    assert sum(f"At time step {TIMES[3]}: There is no area" in caveat for caveat in day.caveats) == 1
    with pytest.raises(pp_vfb.NoFeasibleRegion, match=r"15:00:00.*breaks undervoltage"):
        day.area(3)


def test_a_step_has_the_area_of_the_single_call_and_runpp_bears_it_out(day):
    net = solar_line()
    alone = pp_vfb.flexibility_area(net, profiles=DAY, time_step=2, **COARSE)
    assert day.area("2025-06-01 11:00").points.equals(alone.points)
    pp.runpp(moved := day.net_at(net, TIMES[2], -5, 1), numba=False)
    assert moved.res_ext_grid.loc[0].tolist() == pytest.approx([-5, 1], abs=1e-5)
    assert day.dispatch(2, -5, 1)["p_mw"].tolist() == pytest.approx([15], abs=1e-5)
    checks = day.verify(net, count=3)
    assert checks["time_step"].tolist() == list(TIMES[[1, 1, 2]]) and checks["vm_gap_pu"].max() < 1e-7
    assert nets_equal(net, solar_line())


def test_the_files_and_plots_hold_the_ranges(day, tmp_path):
    day.to_json(tmp_path / "day.json")
    for other in (pp_vfb.from_json(tmp_path / "day.json"), pickle.loads(pickle.dumps(day))):
        assert str(other) == str(day)
        pd.testing.assert_frame_equal(other.table, day.table, check_freq=False)
        assert other.dispatch(2, -5, 1, solar_line()).equals(day.dispatch(2, -5, 1))
    day.to_excel(tmp_path / "day.xlsx")
    sheets = pd.read_excel(tmp_path / "day.xlsx", None)
    assert sheets["series"]["min_p_mw"].to_numpy() == pytest.approx(day.table["min_p_mw"].to_numpy(), nan_ok=True)
    assert len(sheets["points"]) == len(day.area(1).points) + len(day.area(2).points)
    band = day.plot().collections[0].get_paths()[0].vertices[:, 1]
    plt.close("all")
    assert [band.min(), band.max()] == pytest.approx([-15, 10], abs=1e-4)
    assert day.plotly().data[0].base[2] == pytest.approx(-15, abs=1e-4)


def test_the_command_takes_a_span_of_steps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(solar_line(), "net.json")
    pd.DataFrame({0: [5.0, 10.0, 20.0, 25.0]}).to_csv("sun.csv")
    line = "flexibility-series net.json --profiles sgen.p_mw=sun.csv --time-steps 1 2 --tolerance 0.01 --n-jobs 2"
    assert command.main([*line.split(), "--csv", "out.csv", "--html", "out.html"]) == 0
    assert "1 unit at 2 time steps" in capsys.readouterr().out
    assert pd.read_csv("out.csv")["min_p_mw"].tolist() == pytest.approx([0, -10], abs=1e-4)
    assert "narrowest" in (tmp_path / "out.html").read_text("utf-8")


def test_an_error_names_its_step():
    profiles = {("sgen", "min_q_mvar"): pd.DataFrame({0: [-3.0, 4.0]}, ["noon", "dusk"])}
    with pytest.raises(pp_vfb.InvalidNetwork, match=r"At time step dusk: .*min_q_mvar \(4\) is above"):
        pp_vfb.flexibility_series(solar_line(), profiles=profiles, **COARSE)
    with pytest.raises(pp_vfb.NoFeasibleRegion, match=r"No time step has an area. At time step 2025-06-01 15:00"):
        pp_vfb.flexibility_series(solar_line(), profiles=DAY, time_steps=[3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"profiles": None}, "needs the option profiles"),
        ({"time_steps": [9]}, "no step 9"),
        ({"time_steps": 1}, "a list or a slice"),
        ({"time_steps": slice(2, 1)}, "holds no step"),
        ({"time_steps": slice(None, None, -1)}, "positive"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({0: np.ones(1001)})}}, "more than the 1,000"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(pp_vfb.InvalidArgument, match=message):
        pp_vfb.flexibility_series(solar_line(), **{"profiles": DAY} | arguments)
