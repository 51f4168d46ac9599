"""Profiles that a net carries: its controllers' data sources against ``run_timeseries``, and SimBench's own."""

import copy
import shlex

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DERController
from pandapower.control.controller.DERController.QModels import QModelCosphiPQ
from pandapower.control.controller.pq_control import PQController
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from pandapower.timeseries.data_source import DataSource

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument
from pandapower_vfb._cli import command

TABLE = pd.DataFrame({"a": [0.9, 0.2, 0.6], "b": [0.1, 0.8, 0.5]})


def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, 0, 1.02)
    for bus in (1, 2):
        pp.create_line_from_parameters(net, bus - 1, bus, 6, 0.25, 0.35, 10, 0.6)
        pp.create_load(net, bus, 1, 0.3)
        pp.create_sgen(net, bus, 1.5, sn_mva=2.0 * bus)
    return net


class InKw(DFData):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return super().get_time_step_value(time_step, profile_name, scale_factor) / 1000


class ByPlace(DFData):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return self.df[profile_name].iloc[time_step] * scale_factor


class Ramp(DataSource):
    calls = 0

    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        self.calls += 1
        return scale_factor * (1 - 0.3 * time_step)


def inverter(net, rows=1, **own):
    return DERController(net, rows, q_model=QModelCosphiPQ(-0.95), damping_coef=1, **own)


def demand(net, source=None):
    return ConstControl(net, "load", "p_mw", [0, 1], ["a", "b"], source or DFData(TABLE), scale_factor=2.0)


SET_UPS = {
    "an inverter beside a schedule": lambda net: (inverter(net), demand(net)),
    "a subclass": lambda net: demand(net, InKw(1000 * TABLE)),
    "one that counts rows": lambda net: ConstControl(
        net, "load", "p_mw", 1, "a", ByPlace(TABLE.set_axis(pd.date_range("2024", periods=3)))
    ),
    "one without a table": lambda net: (ConstControl(net, "load", "q_mvar", [0, 1], "a", Ramp()), demand(net)),
    "an inverter's own": lambda net: inverter(
        net, data_source=DFData(TABLE), p_profile="b", profile_scale=3, pq_simultaneity_factor=0.9
    ),
    "shares of ratings": lambda net: inverter(
        net, [0, 1], data_source=InKw(1000 * TABLE), p_profile=["a", "b"], ts_absolute=False
    ),
    "a PQController": lambda net: PQController(net, [1], data_source=DFData(TABLE), profile_name=["b"], scale_factor=2),
}


@pytest.mark.parametrize("name", SET_UPS)
def test_the_capacity_reaches_its_limit_in_run_timeseries(name):
    net = feeder()
    SET_UPS[name](net)
    capacity = pp_vfb.hosting_capacity(net, [2], profiles="net", max_vm_pu=1.05)
    assert not any(getattr(one.data_source, "calls", 0) for one in net.controller["object"])
    at_limit = capacity.net_at(net, 2)
    pp.runpp(at_limit, run_control=True, numba=False)
    pp.create_sgen(net, 2, capacity.table.p_mw[2])
    writer = OutputWriter(net, range(3), log_variables=[("res_bus", "vm_pu")])
    run_timeseries(net, range(3), verbose=False, numba=False, recycle=False)
    highest = writer.output["res_bus.vm_pu"].max(axis=1)
    assert (highest.max(), highest.idxmax()) == (pytest.approx(1.05, abs=2e-6), capacity.table.time_step[2])
    assert at_limit.res_bus.vm_pu.max() == pytest.approx(1.05, abs=2e-6)


def test_a_plain_table_is_not_asked_step_by_step(monkeypatch):
    net = feeder()
    demand(net)
    monkeypatch.setattr(DFData, "get_time_step_value", None)
    assert len(pp_vfb.boundary_series(net, Axis.plant(2), profiles="net").table) == 3


def test_what_a_controller_would_do_unseen_is_refused():
    class Doubling(ConstControl):
        def control_step(self, net):
            net.load["p_mw"] *= 2
            self.applied = True

    class Late(ConstControl):
        def time_step(self, net, time):
            super().time_step(net, time - 1)

    for set_up, message in (
        (lambda net: Doubling(net, "load", "p_mw", 0, "a", DFData(TABLE)), "Doubling cannot act"),
        (lambda net: Late(net, "load", "p_mw", 0, "a", DFData(TABLE)), "controller 0 is a Late"),
        (lambda net: demand(net, InKw(TABLE[["a"]])), "controller 0 gets no numbers .* time step 0"),
        (lambda net: demand(net, Ramp()), "how many steps"),
    ):
        set_up(net := feeder())
        with pytest.raises(pp_vfb.VfbError, match=message):
            pp_vfb.boundary_point(net, Axis.plant(2), profiles="net")


def test_tables_replace_a_controllers_series_and_do_not_lose_it():
    def value(net, rows, **options):
        profiles = {("load", "p_mw"): pd.DataFrame(0.4, [0, 1], rows)}
        return pp_vfb.boundary_point(net, Axis.plant(2), profiles=profiles, max_vm_pu=1.05, **options).value

    demand(net := feeder())
    assert value(net, [0, 1]) == pytest.approx(value(feeder(), [0, 1]))
    assert value(net, [0], controllers="off") == pytest.approx(value(feeder(), [0]))
    with pytest.raises(InvalidArgument, match="controller 0 has a time series for p_mw of load 1"):
        value(net, [0])


@pytest.fixture(scope="module")
def grid():
    """A SimBench grid with the hours round both changes of the clocks, and a noon in June."""
    net = pytest.importorskip("simbench").get_simbench_net("1-LV-rural1--0-sw")
    kept = net.profiles["load"]["time"].str.match(r"(27.03.2016 0[13]|01.06.2016 12|30.10.2016 0[23]):00")
    net.profiles = {name: table.loc[kept[table.index]].reset_index(drop=True) for name, table in net.profiles.items()}
    return net


YEAR = pd.to_datetime(
    [f"2016-{time}:00Z" for time in ("03-27 00", "03-27 01", "06-01 10", "10-30 00", "10-30 01", "10-30 02")]
)


def simbench_tables(net, is_year):
    return pytest.importorskip("simbench").get_absolute_values(copy.deepcopy(net), is_year)


@pytest.mark.parametrize("period", ["year", "study-cases"])
def test_every_entry_point_takes_a_period_by_name(grid, period):
    net, tables = copy.deepcopy(grid), simbench_tables(grid, period == "year")
    step, relax = (2 if period == "year" else "lPV"), {"existing_violations": "relax"}
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=0.02, min_q_mvar=-0.005, max_q_mvar=0.005)
    before = copy.deepcopy(net)
    for answer in (
        lambda **own: pp_vfb.trace_axes(net, Axis.plant(3), Axis.plant(9), **relax, **own).region.area,
        lambda **own: pp_vfb.hosting_capacity(net, [3], **relax, **own).table.p_mw[3],
        lambda **own: pp_vfb.envelopes(net, [3], **relax, **own).table.export_mw.tolist(),
        lambda **own: pp_vfb.flexibility_area(net, time_step=step, tolerance=0.05, **own).region.area,
    ):
        assert answer(profiles=period) == pytest.approx(answer(profiles=tables))
    assert all(net[name].equals(before[name]) for name in ("load", "sgen"))


def test_a_year_has_dates_and_keeps_its_numbers(grid, tmp_path, monkeypatch):
    net, tables = copy.deepcopy(grid), simbench_tables(grid, True)
    pp.create_load(net, 5, 0.002)  # without a profile
    axis = Axis.plant(3, profile=net.profiles["renewables"]["PV5"] + 0.1)
    dated, numbered = (pp_vfb.boundary_series(net, axis, profiles=one) for one in ("year", tables))
    assert dated.table.index.tolist() == YEAR.tolist()
    np.testing.assert_allclose(dated.table.value, numbered.table.value)
    assert "1 June 12:00" in str(dated)
    monkeypatch.setattr("pandapower_vfb._results.stored_profiles.MOST_STORED_CELLS", 0)
    stored = []
    for series in (dated, numbered):
        series.to_json(tmp_path / "a.json")
        stored.append(pp_vfb.from_json(tmp_path / "a.json"))
    expected = numbered.net_at(net, 2)
    assert expected.load.p_mw[0] == tables["load", "p_mw"].at[2, 0]
    for found in (
        dated.net_at(net, 2),
        dated.net_at(net, "2016-06-01 12:00"),
        *(series.net_at(net, 2, profiles="year") for series in stored),
    ):
        np.testing.assert_allclose([*found.load.p_mw, *found.sgen.p_mw], [*expected.load.p_mw, *expected.sgen.p_mw])
    assert (stored[0].verify(net)["vm_gap_pu"] < 1e-6).all()
    for step, own, message in (
        ("2016-10-30 02:00", {}, "no step"),
        ("01.06.2016 12:00", {}, "year first"),
        (2, {"profiles": tables}, "are times"),
    ):
        with pytest.raises(InvalidArgument, match=message):
            dated.net_at(net, step, **own)


def test_a_year_is_made_from_the_net_before_its_controllers_cut_it(grid):
    net, tables = copy.deepcopy(grid), simbench_tables(grid, True)
    DERController(net, 0, saturate_sn_mva=net.sgen.p_mw[0] / 2, damping_coef=1)
    series = pp_vfb.boundary_series(net, Axis.plant(3), profiles="year", controllers="frozen")
    assert series.net_at(net, 2, profiles="year").sgen.p_mw[0] == tables["sgen", "p_mw"].at[2, 0] > 0


def test_simbenchs_own_file_fits_its_year(grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("simbench.get_simbench_net", lambda code: grid)
    sun = grid.profiles["renewables"][["time"]].assign(sun=np.arange(1, 7) / 7)
    sun.to_csv("RESProfile.csv", sep=";", index=False)
    line = "hosting 1-LV-rural1--0-sw 3 --profiles year --profile RESProfile.csv:sun --json a.json"
    assert command.main(shlex.split(line)) == 0
    expected = pp_vfb.hosting_capacity(grid, [3], profiles=simbench_tables(grid, True), profile=sun["sun"]).table
    found = pp_vfb.from_json("a.json")
    assert found.table.p_mw[3] == pytest.approx(expected.p_mw[3])
    assert found.table.time_step[3] == YEAR[expected.time_step[3]]
    assert found.verify(grid)["value"].tolist() == pytest.approx(found.verify(grid)["limit_value"].tolist())
