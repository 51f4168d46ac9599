"""Profiles of switches, taps, shunts, wards and ratings, against runpp on a net that has each step's cells."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import three_phase_nets
from pandapower.control import ConstControl, ContinuousTapControl, DERController
from pandapower.timeseries import DFData
from runpp_checks import assert_same_net
from security.drawn_studies import FAR_END, grid, q_of_v

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, Interface, InvalidArgument, Outage
from pandapower_vfb._adapter.charging import create_charging
from pandapower_vfb._cli.command import main

PLANT = Axis.plant(FAR_END)
BAND = {"min_vm_pu": 0.9, "max_vm_pu": 1.04}
ON_OFF = [True, False]


def built():
    net = grid(np.random.default_rng(1))
    pp.create_switch(net, 4, 3, "l", closed=False, in_ka=2.0)
    pp.create_switches(net, [1, 1], [2, 2], "b", closed=False)
    pp.create_switch(net, 2, 1, "t")
    pp.create_shunt(net, 4, -0.6, step=1, max_step=3)
    pp.create_ward(net, 3, 0.2, 0.1, 0.3, 0.2)
    pp.create_xward(net, 7, 0.1, 0.1, 0.0, 0.0, 5.0, 50.0, 1.0)
    pp.create_gen(net, 6, 1.0, 1.02, min_q_mvar=-1.0, max_q_mvar=1.0, in_service=False)
    pp.create_storage(net, 4, 2.0, 4.0, in_service=False)
    pp.create_impedance(net, 1, 5, 0.01, 0.02, 1.0, in_service=False)
    pp.create_load(net, 5, 1.0, 0.3, const_z_p_percent=80.0, const_i_q_percent=60.0)
    create_charging(net, np.array([1]), np.array([0.0]), np.array([0.8]))
    return net


NET = built()


def tables(*columns):
    """From table, column, row and values."""
    keys = dict.fromkeys(own[:2] for own in columns)
    return {key: pd.DataFrame({row: values for *own, row, values in columns if tuple(own) == key}) for key in keys}


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), values in profiles.items():
        for row, cell in values.loc[step].items():
            net[table].at[row, column] = cell
    if "charging_of_trafo" in net.shunt:
        net.shunt.at[2, "in_service"] = net.trafo.at[1, "in_service"]
    return net


def least_margin(net, p_mw):
    """Of the highest voltage in p.u., and of each loading as a share of its limit."""
    pp.create_sgen(net, FAR_END, p_mw)
    pp.runpp(net, enforce_q_lims=True, run_control=len(net.controller) > 0, numba=False)
    margins = [BAND["max_vm_pu"] - net.res_bus["vm_pu"].max()]
    for table in ("line", "trafo", "switch"):
        limits = net[table].get("max_loading_percent", pd.Series(np.nan, net[table].index)).fillna(100)
        margins.append((1 - net[f"res_{table}"]["loading_percent"] / limits).min())
    return np.nanmin(margins)


def assert_each_step_ends_on_a_limit(net, profiles, error=1e-6):
    series = pp_vfb.boundary_series(net, PLANT, profiles=profiles, **BAND)
    for step, p_mw in series.table["value"].items():
        assert least_margin(at_step(net, profiles, step), p_mw) == pytest.approx(0, abs=error), step
    assert np.ptp(series.table["value"]) > 0.01
    return series


@pytest.mark.parametrize(
    "columns",
    [
        [("line", "in_service", 1, ON_OFF)],
        [("trafo", "in_service", 1, ON_OFF)],
        [("impedance", "in_service", 0, ON_OFF)],
        [("bus", "in_service", 3, ON_OFF)],
        [("gen", "in_service", 0, ON_OFF), ("gen", "p_mw", 0, [2.0, 3.0])],
        [("storage", "in_service", 0, ON_OFF), ("sgen", "in_service", 0, [False, True])],
        [("load", "in_service", 2, [True, False, True]), ("load", "in_service", 5, [True, True, False])],
        [("ward", "in_service", 0, ON_OFF), ("ward", "qs_mvar", 0, [1.0, 2.0]), ("shunt", "in_service", 0, ON_OFF)],
        [("xward", "ps_mw", 0, [0.0, 2.0]), ("ward", "qz_mvar", 0, [0.0, 1.0])],
        [("switch", "closed", 0, ON_OFF), ("switch", "closed", 3, [False, True]), ("trafo", "tap_pos", 0, [1, -1])],
        [("switch", "closed", 1, [True, False, True, False]), ("switch", "closed", 2, [True, True, False, False])],
        [("trafo", "tap_pos", 0, [1, 2]), ("trafo", "df", 0, [0.15, 0.2]), ("shunt", "step", 0, [3, 0])],
        [("line", "max_i_ka", 4, [0.1, 0.2]), ("line", "max_loading_percent", 4, [90.0, 60.0])],
        [("switch", "in_ka", 0, [0.08, 0.1]), ("switch", "closed", 0, [True, True])],
    ],
    ids=lambda columns: "+".join(f"{table}.{column}" for table, column, *_ in columns),
)
def test_each_step_is_the_net_with_its_cells(columns):
    net = copy.deepcopy(NET)
    assert_each_step_ends_on_a_limit(net, tables(*columns))
    assert_same_net(net, NET)


def test_a_controlled_unit_goes_out_of_service_with_its_controller():
    net = copy.deepcopy(NET)
    DERController(net, 0, q_model=q_of_v(1.0, 0.1), damping_coef=1.05)
    assert_each_step_ends_on_a_limit(net, tables(("sgen", "in_service", 0, ON_OFF)), 1e-5)


def test_ratings_of_many_steps_in_a_map_and_what_they_break():
    """The plant's line binds at the step with the least rating, which is not among the first or the fullest."""
    ratings = np.random.default_rng(0).uniform(0.1, 0.2, 40)
    profiles = tables(("line", "max_i_ka", 4, ratings), ("line", "max_i_ka", 5, np.where(np.arange(40) == 3, 0.01, 1)))
    options = {"existing_violations": "relax", "relax_by_percent": 50.0, **BAND}
    capacity = pp_vfb.hosting_capacity(NET, [FAR_END], profiles=profiles, **options)
    row = capacity.table.loc[FAR_END]
    assert (row["time_step"], row["element_index"], row["limit_value"]) == (ratings.argmin(), 4, 100)
    assert least_margin(at_step(NET, profiles, row["time_step"]), row["p_mw"]) == pytest.approx(0, abs=1e-6)
    pp.runpp(broken := at_step(NET, profiles, 3), numba=False)
    loading = broken.res_line.at[5, "loading_percent"]
    found = capacity.relaxed[["time_step", "value", "relaxed_to"]].to_numpy(float)
    assert found == pytest.approx(np.array([[3, loading, loading + 50]]))


def test_an_argument_and_the_limit_after_an_outage_override_a_profile_of_the_limit():
    net, profiles = copy.deepcopy(NET), tables(("line", "max_loading_percent", 4, [10.0, 20.0]))
    net.line["max_loading_percent_nminus1"] = [np.nan] * 4 + [15.0] + [np.nan] * 2

    def limits(**options):
        return pp_vfb.boundary_series(net, PLANT, profiles=profiles, **options).table["limit_value"].tolist()

    assert limits(max_loading_percent={"line": pd.Series({4: 12.0})}) == [12, 12]
    assert limits(nminus1_cases={"line": {"index": [6]}}) == [10, 15]


def test_a_region_its_file_and_net_at_follow_the_steps(tmp_path):
    """The group's load 2 is off at one step, and so does not move there."""
    columns = ("line", "in_service", 1, [True, False, True]), ("load", "in_service", 2, [True, True, False])
    profiles = tables(*columns, ("trafo", "tap_pos", 0, [-1, 0, 1]), ("line", "max_i_ka", 4, [0.3, 0.3, 0.2]))
    pp_vfb.trace_axes(NET, PLANT, Axis.group("load"), profiles=profiles, **BAND).to_json(tmp_path / "region.json")
    boundary = pp_vfb.from_json(tmp_path / "region.json")
    checks = boundary.verify(NET, 6).dropna(subset="limit_value")
    assert checks["time_step"].nunique() > 1 and checks["vm_gap_pu"].max(skipna=False) < 1e-7
    assert checks["value"].to_numpy() == pytest.approx(checks["limit_value"].to_numpy(), rel=1e-6)
    moved = boundary.net_at(NET, 0, 0, time_step=1)
    assert moved.line["in_service"].dtype == bool and moved.line.index[~moved.line["in_service"]].tolist() == [1]


def test_a_step_without_supply_limits_nothing_there_and_is_named():
    profiles = tables(("line", "in_service", 4, [False, True]))
    point = pp_vfb.boundary_point(NET, PLANT, profiles=profiles, **BAND)
    assert point.time_step == 1 and least_margin(copy.deepcopy(NET), point.value) == pytest.approx(0, abs=1e-6)
    assert any("1 time step" in caveat and "bus 5 at time step 0" in caveat for caveat in point.caveats)
    assert pp_vfb.hosting_capacity(NET, [FAR_END], profiles=profiles, **BAND).table["p_mw"].item() == pytest.approx(
        point.value
    )
    found = pp_vfb.envelopes(NET, [FAR_END], profiles=profiles, max_export_mw=50, max_import_mw=0, **BAND)
    assert found.table["export_mw"].tolist() == pytest.approx([50, point.value], rel=2e-3)


def test_an_outage_and_its_plan_act_on_what_the_step_leaves():
    profiles = tables(("switch", "closed", 0, ON_OFF), ("line", "in_service", 1, [True, False]))
    point = pp_vfb.boundary_point(
        NET, PLANT, profiles=profiles, nminus1_cases=[Outage("feeder", line=2, close=0)], **BAND
    )
    net = at_step(NET, profiles, 1)
    net.line.at[2, "in_service"], net.switch.at[0, "closed"] = False, True
    assert point.time_step == 1 and least_margin(net, point.value) == pytest.approx(0, abs=1e-6)
    assert point.verify(NET)["vm_gap_pu"].item() < 1e-7
    options = {"profiles": profiles, "nminus1_cases": {"line": {"index": [2]}}}
    with pytest.raises(InvalidArgument, match=r"line 2 .*time steps 0 and 1.*restoration='none'"):
        pp_vfb.boundary_point(NET, PLANT, **options)
    assert pp_vfb.boundary_point(NET, PLANT, restoration="none", **options).outages["cut_off_buses"].item() == [4, 5]


def test_each_step_alone_gives_the_same_for_a_group_an_interface_and_min_ptdf():
    """Line 3 carries little of the axis until line 0 is off. Sgen 1 is off at step 2, and its share is then lost."""
    net = copy.deepcopy(NET)
    pp.create_sgen(net, 7, 1.0)
    net.switch.at[0, "closed"], net.sgen["max_p_mw"], net.line.at[3, "max_i_ka"] = True, [30.0, 2.0], 0.1
    columns = ("line", "in_service", 0, [True, False, True, True]), ("sgen", "in_service", 1, [True, True, False, True])
    profiles = tables(*columns, ("trafo", "tap_pos", 0, [0, 0, 0, 2]))
    options = {"min_ptdf": 0.4, "interfaces": [Interface("feed", trafo=[0], min_p_mw=-4.0)]}
    series = pp_vfb.boundary_series(net, Axis.group("sgen"), profiles=profiles, **options)
    checks, series = series.verify(net), series.table
    assert checks["value"].tolist() == pytest.approx(checks["limit_value"].tolist())
    for step, row in series.iterrows():
        share = net.sgen.at[0, "p_mw"] / net.sgen["p_mw"].sum() if step == 2 else 1
        point = pp_vfb.boundary_point(at_step(net, profiles, step), Axis.group("sgen"), **options)
        assert (row["value"] * share, row["limit"]) == (pytest.approx(point.distance), point.limit)
    assert series["element_index"].tolist() == ["feed", 3, "feed", "feed"]


def test_a_flexibility_area_is_that_of_the_step():
    net, profiles = copy.deepcopy(NET), tables(("trafo", "in_service", 1, ON_OFF), ("shunt", "step", 0, [0, 3]))
    net.sgen[["controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = True, 0.0, 4.0, -1.0, 1.0
    area = pp_vfb.flexibility_area(net, profiles=profiles, time_step=1, tolerance=0.02)
    pp.runpp(judged := at_step(net, profiles, 1), numba=False)
    assert area.base == pytest.approx(judged.res_ext_grid.iloc[0].tolist(), abs=1e-6)
    assert area.verify(net, 2)["vm_gap_pu"].max(skipna=False) < 1e-7


def test_three_phases():
    net = three_phase_nets.ring()
    columns = (
        ("trafo", "tap_pos", 1, [-1, 1]),
        ("line", "in_service", 5, ON_OFF),
        ("asymmetric_load", "in_service", 0, ON_OFF),
    )
    profiles, limits = tables(*columns), {"max_vm_pu": 1.05, "max_unbalance_percent": None}
    series = pp_vfb.boundary_series(net, Axis.plant(4, phase="a"), profiles=profiles, **limits)
    for step, p_mw in series.table["value"].items():
        pp.create_asymmetric_sgen(moved := at_step(net, profiles, step), 4, p_mw)
        assert three_phase_nets.voltages(three_phase_nets.solved(moved)).max() == pytest.approx(1.05, abs=2e-6)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_const_controls_and_files_give_what_tables_give(suffix, tmp_path):
    columns = ("switch", "closed", 0, ON_OFF), ("trafo", "tap_pos", 0, [1, -1]), ("line", "max_i_ka", 4, [0.6, 0.2])
    expected = pp_vfb.boundary_series(NET, PLANT, profiles=tables(*columns), **BAND).table["value"].tolist()
    data = pd.DataFrame({f"{table}.{column}.{row}": values for table, column, row, values in columns})
    net = copy.deepcopy(NET)
    for name, (table, column, row, _) in zip(data, columns, strict=True):
        ConstControl(net, table, column, row, name, DFData(data))
    assert pp_vfb.boundary_series(net, PLANT, profiles="net", **BAND).table["value"].tolist() == expected
    pp.to_json(NET, tmp_path / "net.json")
    paths = [tmp_path / f"{name}.{suffix}" for name in ("flags", "numbers")]
    for part, path in zip((data.iloc[:, :1], data.iloc[:, 1:]), paths, strict=True):
        (part.to_csv if suffix == "csv" else part.to_excel)(path)
    words = ["series", tmp_path / "net.json", "plant:5", "--profiles", *paths, "--csv", tmp_path / "out.csv"]
    assert main([*map(str, words), "--max-vm-pu", "1.04"]) == 0
    assert pd.read_csv(tmp_path / "out.csv")["value"].tolist() == pytest.approx(expected)


def without_a_changer(net):
    net.trafo["tap_changer_type"] = None


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        (("switch", "closed", 0, [1, 0.5]), id, "0.5 for switch 0 at time step 1. Give it True or False"),
        (("line", "max_i_ka", 0, [0.2, 0]), id, "above 0"),
        (("ext_grid", "in_service", 0, ON_OFF), id, "at time step 1, no ext_grid"),
        (("trafo", "tap_pos", 0, [0, 1]), without_a_changer, "no effect on trafo 0.*tap_changer_type"),
        (("trafo", "tap_pos", 0, [0, 1]), lambda net: ContinuousTapControl(net, 0, 1.0), "a controller moves trafo 0"),
        (("shunt", "q_mvar", 0, np.linspace(0, 1, 5001)), id, "5,001 different configurations"),
    ],
)
def test_what_cannot_be_modelled_is_named(column, change, message):
    change(net := copy.deepcopy(NET))
    with pytest.raises(InvalidArgument, match=message):
        pp_vfb.boundary_point(net, PLANT, profiles=tables(column))
