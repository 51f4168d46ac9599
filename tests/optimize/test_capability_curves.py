"""Flexibility areas of units with a reactive capability curve, against the curves themselves and runpp."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import shapely
import small_nets
from pandapower.control import create_q_capability_characteristics_object

import pandapower_vfb as pp_vfb

D_SHAPE = [(0, -8, 9), (10, -7, 8), (20, -3, 4)]
NOTCHED = [(0, -1, 1), (8, -1, 1), (10, -7, 8), (20, -7, 8)]
GRID_CODE = [(0, 0, 0), (2, 0, 0), (4, -6, 6), (20, -6, 6)]


def with_curves(*curves, create=pp.create_sgen, length_km=1e-4, **others):
    """On a short line the grid draws the load's 10 MW, less what the units give."""
    net = small_nets.two_bus(10.0)
    net.line["length_km"] *= length_km
    rows = [(number, *point) for number, curve in enumerate(curves) for point in curve]
    net["q_capability_curve_table"] = pd.DataFrame(
        rows, columns=["id_q_capability_curve", "p_mw", "q_min_mvar", "q_max_mvar"]
    )
    for number in range(len(curves)):
        own = {"id_q_capability_characteristic": number, "curve_style": "straightLineYValues"}
        create(net, 1, 1.0, controllable=True, min_p_mw=0, max_p_mw=20, **own, **others)
    create_q_capability_characteristics_object(net)
    return net


def drawn_with(curve):
    p, low, high = np.transpose(curve)
    return shapely.make_valid(
        shapely.Polygon([*zip(10 - p, -low, strict=True), *zip(10 - p[::-1], -high[::-1], strict=True)])
    )


def excess(curve, p_mw, q_mvar):
    p, low, high = np.transpose(curve)
    return np.max([np.interp(p_mw, p, low) - q_mvar, q_mvar - np.interp(p_mw, p, high)])


@pytest.mark.parametrize(
    ("curve", "sn_mva"), [(D_SHAPE, np.nan), (NOTCHED, np.nan), (NOTCHED, 19.0), (GRID_CODE, np.nan)]
)
def test_one_unit_gives_its_own_curve(curve, sn_mva):
    area = pp_vfb.flexibility_area(with_curves(curve, sn_mva=sn_mva), tolerance=0.003)
    expected = drawn_with(curve) & shapely.Point(10, 0).buffer(np.nan_to_num(sn_mva, nan=99), 256)
    assert area.complete and area.region.symmetric_difference(expected).area < 0.01 * expected.area
    assert excess(curve, area.controls["sgen", 0, "p_mw"], area.controls["sgen", 0, "q_mvar"]) < 1e-6


def test_several_units_stay_out_of_their_notches_and_runpp_cuts_none():
    curves = NOTCHED, GRID_CODE, D_SHAPE
    net = with_curves(*curves, length_km=0.3)
    area = pp_vfb.flexibility_area(net, tolerance=0.01)
    assert area.complete and area.region.bounds[::2] == pytest.approx((-50, 10), abs=1e-3)
    for place in [*area.points[["x", "y"]].to_numpy()[::4], (5, -9), (0, 10), (-30, 0)]:
        pp.runpp(moved := area.net_at(net, *place), numba=False, enforce_q_lims=True)
        assert moved.res_ext_grid.loc[0].tolist() == pytest.approx(place, abs=1e-4)
        assert max(map(excess, curves, moved.sgen["p_mw"], moved.sgen["q_mvar"])) < 1e-6


def test_a_gen_keeps_its_curve_while_it_sets_its_voltage():
    net = with_curves(D_SHAPE, create=pp.create_gen, length_km=1.0)
    area = pp_vfb.flexibility_area(net, tolerance=0.003, min_vm_pu=0.8, max_vm_pu=1.2)
    p_mw, q_mvar = area.controls["gen", 0, "p_mw"], area.controls["gen", 0, "q_mvar"]
    assert excess(D_SHAPE, p_mw, q_mvar) < 1e-6
    assert shapely.Polygon(np.column_stack([p_mw, q_mvar])).area == pytest.approx(drawn_with(D_SHAPE).area, rel=0.01)
    assert area.verify(net, count=3)["vm_gap_pu"].max() < 1e-6


def test_a_curve_that_runpp_would_not_find_or_that_makes_no_sense_is_refused():
    net = with_curves(D_SHAPE)
    del net["q_capability_characteristic"]
    with pytest.raises(pp_vfb.InvalidNetwork, match="create_q_capability_characteristics_object"):
        pp_vfb.flexibility_area(net)
    with pytest.raises(pp_vfb.InvalidNetwork, match="a rising p_mw"):
        pp_vfb.flexibility_area(with_curves(D_SHAPE[::-1]))
    with pytest.raises(pp_vfb.InvalidNetwork, match="at 20 MW"):
        pp_vfb.flexibility_area(with_curves([(0, -1, 1), (20, 2, 1)]))
