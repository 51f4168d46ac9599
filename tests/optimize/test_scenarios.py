"""Flexibility areas and envelopes in dead bands, after switching, and on three phases, against pandapower."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import small_nets
import three_phase_nets
from pandapower.control import DiscreteTapControl

import pandapower_vfb as pp_vfb

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
BAND = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}


def ranges(min_p_mw, max_p_mw, q_mvar):
    return {
        "controllable": True,
        "min_p_mw": min_p_mw,
        "max_p_mw": max_p_mw,
        "min_q_mvar": -q_mvar,
        "max_q_mvar": q_mvar,
    }


@small_nets.built_once
def meshed_taps():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110.0, 20.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0, 1.02)
    for bus in (1, 2, 3):
        trafo = pp.create_transformer(net, 0, bus, "25 MVA 110/20 kV", tap_changer_type="Ratio")
        DiscreteTapControl(net, trafo, 1.0, 1.03)
        pp.create_load(net, bus, 5, 1)
    pp.create_lines(net, [1, 2], [2, 3], 20, CABLE)
    return net


def test_regulators_at_opposite_edges_limit_every_question_alike():
    net = meshed_taps()
    alone = pp_vfb.boundary_point(net, pp_vfb.Axis.plant(2), **BAND).value
    assert alone == pytest.approx(29.2, abs=0.05)
    hours = {("load", "p_mw"): pd.DataFrame({1: [5.0, 7.0]})}
    found = pp_vfb.envelopes(net, [2], profiles=hours, **BAND)
    assert found.table["export_mw"].tolist() == pytest.approx([alone, alone + 2], rel=1e-3)
    assert found.verify(net, count=2)["value"].tolist() == pytest.approx([100, 100], rel=2e-3)
    pp.create_sgen(net, 2, 0.0, **ranges(0, 40, 1e-3))
    pp.create_sgen(net, 0, 0.0, **ranges(0, 0, 5))  # it gives the area a width, and does nothing to the grid
    area = pp_vfb.flexibility_area(net, tolerance=0.01, **BAND)
    assert area.controls["sgen", 0, "p_mw"].max() == pytest.approx(alone, rel=1e-3)
    assert not any("edge" in caveat for caveat in (*found.caveats, *area.caveats))


def test_a_gen_keeps_its_range_of_q_with_the_regulators_in_any_corner():
    net = meshed_taps()
    middle = pp.create_buses(net, 1, 20.0)[0]
    pp.create_lines(net, [1, 2], [middle, middle], 15, CABLE)
    pp.create_gen(net, middle, 0.0, 1.015, **ranges(0, 5, 12))
    area = pp_vfb.flexibility_area(net, tolerance=0.02, **BAND)
    # A regulator at an edge of its band acts like a source of that voltage.
    held, largest = copy.deepcopy(net), 0.0
    held.controller["in_service"] = False
    sources = pp.create_gens(held, [1, 2, 3], 0.0)
    for (p_mw, vm_pu), corner in product(
        area.controls["gen", 0][["p_mw", "vm_pu"]].to_numpy()[::3], [(1, 1.03, 1), (1.03, 1, 1)]
    ):
        held.gen.loc[0, ["p_mw", "vm_pu"]], held.gen.loc[sources, "vm_pu"] = (p_mw, vm_pu), corner
        pp.runpp(held, numba=False)
        largest = max(largest, abs(held.res_gen.at[0, "q_mvar"]))
    assert 0 < largest < 12.05 and area.complete


def two_ties():
    """After the loss of line 0, a long tie or a short one can supply bus 1 from the slack."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 0, 0], [1, 1, 1], [5, 40, 25], CABLE)
    pp.create_switches(net, [1, 1], [1, 2], "l", closed=False)
    pp.create_load(net, 1, 0.5)
    return net


def test_an_outage_gets_the_plan_that_leaves_most(tmp_path):
    net, options = two_ties(), {"nminus1_cases": {"line": {"index": [0]}}, **BAND}
    net.line.loc[2, "max_i_ka"] = 0.05  # the short tie is the weak one
    restored = copy.deepcopy(net)
    restored.line.at[0, "in_service"], restored.switch.at[0, "closed"] = False, True
    expected = pp_vfb.boundary_point(restored, pp_vfb.Axis.plant(1), **BAND).value
    found = pp_vfb.envelopes(net, [1], **options)
    assert found.table.at[1, "export_mw"] == pytest.approx(expected, rel=2e-3)
    pp.create_sgen(net, 1, 0.0, **ranges(0, 20, 1e-3))
    pp.create_sgen(net, 0, 0.0, **ranges(0, 0, 5))
    area = pp_vfb.flexibility_area(
        net, tolerance=0.01, interfaces=[pp_vfb.Interface("in", line=[0], max_p_mw=9)], **options
    )
    assert area.controls["sgen", 0, "p_mw"].max() == pytest.approx(expected, rel=2e-3)
    assert area.outages["closed_switches"].tolist() == found.outages["closed_switches"].tolist() == [[0]]
    area.to_json(tmp_path / "area.json")
    place = 0.5 - 0.9 * expected, area.base[1]
    assert pp_vfb.from_json(tmp_path / "area.json").dispatch(*place, net).equals(area.dispatch(*place))


@pytest.mark.parametrize("at", [None, ("trafo", [0])])
def test_an_area_on_three_phases_holds_in_runpp_3ph(at):
    net, limits = three_phase_nets.feeder(), {"max_loading_percent": 100 + 1e-3, "max_unbalance_percent": 2 + 1e-5}
    pp.create_sgens(net, [4, 4], 0.01, type=["wye", "delta"], **ranges(0, 0.08, 0.03))
    pp.create_storage(net, 5, 0.0, 1.0, **ranges(-0.05, 0.15, 0.03))
    area = pp_vfb.flexibility_area(net, at, tolerance=0.02)
    assert area.complete and "phase" in area.points and len(set(area.points["limit"])) > 1
    table, side = ("res_ext_grid_3ph", "") if at is None else ("res_trafo_3ph", "_hv")
    for place in [*area.points[["x", "y"]].to_numpy()[::5], area.region.centroid.coords[0]]:
        assert three_phase_nets.is_allowed(moved := area.net_at(net, *place), 0.9 - 1e-6, 1.1 + 1e-6, **limits)
        columns = [[f"{part}_{phase}{side}_{unit}" for phase in "abc"] for part, unit in (("p", "mw"), ("q", "mvar"))]
        assert [moved[table].loc[0, own].sum() for own in columns] == pytest.approx(place, abs=1e-7)
    limited = area.verify(net, count=3).query("limit != 'units'")
    assert limited["value"].to_numpy() == pytest.approx(limited["limit_value"].to_numpy(), rel=1e-3)


def test_units_at_one_bus_share_a_move_within_their_own_ranges():
    net = small_nets.two_bus(10.0)
    pp.create_sgens(net, [1, 1], [0.0, 6.0], **ranges(0, np.array([4.0, 8.0]), np.array([1.0, 0.0])))
    area = pp_vfb.flexibility_area(net, tolerance=0.01)
    assert area.region.bounds[::2] == pytest.approx((-2, 10), abs=1e-5)
    for p_mw, expected in ((7, [0, 3]), (1, [2, 7])):
        assert area.dispatch(p_mw, 0.5)["p_mw"].tolist() == pytest.approx(expected, abs=1e-5)


def test_no_promised_connection_is_counted_on_to_help(tmp_path):
    """Line 1 carries most if the plant beside it comes, and the one at the far end of the ring does not."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 2], [1, 2, 0], [4, 1, 4], CABLE)
    net.line.loc[1, "max_i_ka"] = 0.05
    built = copy.deepcopy(net)
    pp.create_sgen(built, 1, 1.0)
    expected = pp_vfb.boundary_point(built, pp_vfb.Axis.plant(1)).value
    sun = pd.Series([0.5])
    options = {"queue": [(pp_vfb.Axis.plant(bus, profile=sun), 2.0) for bus in (1, 2)]}
    pp.create_load(net, 0, 0.0)
    options["profiles"] = {("load", "p_mw"): pd.DataFrame({0: [1.0]})}
    found = pp_vfb.envelopes(net, [1], **options)
    assert found.table.iloc[0][["export_mw", "export_queue_shares"]].tolist() == [pytest.approx(expected, 2e-3), (1, 0)]
    pp.create_sgen(net, 1, 0.0, **ranges(0, 20, 1e-3))
    pp.create_sgen(net, 0, 0.0, **ranges(0, 0, 5))
    area = pp_vfb.flexibility_area(net, tolerance=0.01, **options)
    assert area.controls["sgen", 0, "p_mw"].max() == pytest.approx(expected, rel=2e-3)
    for result in (found, area):
        result.to_json(tmp_path / "result.json")
        result.to_excel(tmp_path / "result.xlsx")
        stored = pp_vfb.from_json(tmp_path / "result.json")
        checks = stored.verify(net, count=4).query("limit != 'units'")
        assert len(checks) and checks["value"].tolist() == pytest.approx([100] * len(checks), rel=2e-3)
    assert stored.dispatch(0, area.base[1], net)["p_mw"][0] == pytest.approx(1, abs=0.01)
    with pytest.raises(pp_vfb.InvalidArgument, match="the entry at bus 1 takes no profile that is negative"):
        pp_vfb.flexibility_area(net, **options | {"queue": [(pp_vfb.Axis.plant(1, profile=-sun), 2.0)]})
