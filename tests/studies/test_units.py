"""Which rows a flexibility area dispatches, and how far."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DERController
from pandapower.control.controller.DERController import QModelCosphiPQ
from pandapower.converter.pypower import from_ppc
from pandapower.timeseries import DFData
from small_nets import built_once

import pandapower_vfb as pp_vfb
from pandapower_vfb._optimize.programs import Rows, Solver

COARSE = {"tolerance": 0.01}
RANGE = {"min_p_mw": 0.0, "max_p_mw": 4.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
CASE = {
    "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], [2, 2, 400, 50, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]],
    "gen": [[1, 0, 0, 900, -900, 1, 100, 1, 900, 0], [2, 300, 0, 150, -150, 1, 100, 1, 350, 0]],
    "branch": [[1, 2, 0, 0.02, 0, 900, 0, 0, 0, 0, 1, -360, 360]],
}


@built_once
def lossless():
    """A load of 5 MW, a plant of 4 MW and a battery of 0.5 MW. The grid draws their sum."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 2, 0, 1)
    pp.create_load(net, 1, 5.0)
    pp.create_sgen(net, 1, 4.0, controllable=True, **RANGE)
    pp.create_storage(net, 1, 0, 1, controllable=True, **RANGE | {"min_p_mw": -0.5, "max_p_mw": 0.5})
    return net


def drawn_p(area):
    return area.region.bounds[::2]


@pytest.mark.parametrize(
    ("cells", "step", "least", "most"),
    [
        ({}, {"p_mw": 0.0}, 0, 0),
        ({}, {"p_mw": -8e-6}, 0, 0),
        ({}, {"p_mw": 1e-12}, 0, 0),
        ({}, {"p_mw": 9.0}, 0, 4),
        ({"scaling": 0.5}, {"p_mw": 3.0}, 0, 1.5),
        ({}, {"scaling": 0.25}, 0, 1),
        ({"min_p_mw": 1.0}, {"p_mw": 0.0}, 0, 0),
        ({"min_p_mw": 1.0}, {"p_mw": 3.0}, 1, 3),
        ({"min_p_mw": 1.0}, {"scaling": 0.1}, 0.4, 0.4),
        ({}, {"p_mw": 1.0, "max_p_mw": 3.0}, 0, 3),
        ({"min_p_mw": 1.0}, {"max_p_mw": -8e-6}, 0, 0),
        ({}, {"q_mvar": 0.5}, 0, 4),
    ],
    ids=str,
)
def test_an_sgen_gives_no_more_than_its_profile(cells, step, least, most):
    net = lossless()
    net.sgen = net.sgen.assign(**cells)
    profiles = {("sgen", name): pd.DataFrame({0: [value]}) for name, value in step.items()}
    area = pp_vfb.flexibility_area(net, profiles=profiles, **COARSE)
    assert drawn_p(area) == pytest.approx((4.5 - most, 5.5 - least), abs=1e-4)
    x, y = area.points.loc[area.points["x"].idxmax(), ["x", "y"]]
    pp.runpp(moved := area.net_at(net, x, y), numba=False)
    assert moved.res_ext_grid.at[0, "p_mw"] == pytest.approx(x, abs=1e-6)


def test_a_const_control_limits_its_sgen_also_after_a_file(tmp_path):
    net = lossless()
    ConstControl(net, "sgen", "p_mw", 0, "sun", DFData(pd.DataFrame({"sun": [0.0, 0.5]})), scale_factor=4.0)
    pp_vfb.flexibility_area(net, profiles="net", time_step=1, **COARSE).to_json(tmp_path / "area.json")
    area = pp_vfb.from_json(tmp_path / "area.json")
    assert drawn_p(area) == pytest.approx((2.5, 5.5), abs=1e-4)
    assert area.dispatch(2.6, 0.0, net=net)["p_mw"].tolist() == pytest.approx([2.0, 0.4 - 0.8], abs=1e-4)


@pytest.mark.parametrize("flag", ["no column", None, False, True])
def test_the_units_are_those_of_runopp(flag):
    net = lossless()
    pp.create_gen(net, 1, 1.0, **RANGE | {"max_p_mw": 2.0})
    # A gen that is no unit takes up all Q at its bus, which would leave a line and no area.
    pp.create_storage(net, 0, 0, 1, controllable=True, **RANGE | {"min_p_mw": 0, "max_p_mw": 0})
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    for name in ("gen", "sgen"):
        net[name]["controllable"] = flag
        if flag == "no column":
            del net[name]["controllable"]
    least = drawn_p(pp_vfb.flexibility_area(net, **COARSE))[0]
    pp.runopp(net, numba=False)
    assert least == pytest.approx(net.res_ext_grid.at[0, "p_mw"], abs=1e-3)


def converted():
    return from_ppc({"baseMVA": 100.0, **{name: np.array(rows, float) for name, rows in CASE.items()}})


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_machine_base_is_no_rating(tmp_path):
    tables = (f"mpc.{name} = {str(rows)[1:-1].replace('], [', '; ')};" for name, rows in CASE.items())
    (tmp_path / "two.m").write_text("\n".join(["function mpc = two", "mpc.baseMVA = 100;", *tables]))
    for net in (pp_vfb.read_net(tmp_path / "two.m"), converted()):
        assert drawn_p(pp_vfb.flexibility_area(net, **COARSE)) == pytest.approx((50, 400), abs=1e-3)
    with pytest.raises(pp_vfb.InvalidNetwork, match=r"gen, row 0.*mBase.*set sn_mva to NaN"):
        pp_vfb.flexibility_area(pp.from_json_string(pp.to_json(net)))
    net.gen["sn_mva"], net.gen["max_p_mw"] = 200.0, 200.0
    area = pp_vfb.flexibility_area(net, **COARSE)
    assert np.hypot(area.controls["gen", 0, "p_mw"], area.controls["gen", 0, "q_mvar"]).max() < 200.001


def test_a_controller_keeps_the_limits_of_its_unit_or_is_refused():
    net = lossless()
    net.sgen["sn_mva"] = 5.0
    DERController(net, [0], q_model=QModelCosphiPQ(0.9))
    area = pp_vfb.flexibility_area(net, **COARSE)
    x, y = area.points.loc[area.points["y"].idxmin(), ["x", "y"]]
    pp.runpp(moved := area.net_at(net, x, y), run_control=True, numba=False)
    assert moved.res_ext_grid.loc[0].tolist() == pytest.approx([x, y], abs=1e-4)
    assert y == pytest.approx(-2, abs=0.05)  # the plant would give 1.94 Mvar, and the battery gives 1
    with pytest.raises(pp_vfb.InvalidNetwork, match=r"1\.937 Mvar.*enforce_q_lims=True"):
        pp_vfb.flexibility_area(net, enforce_q_lims=False, **COARSE)
    net.sgen["sn_mva"], net.controller = 4.0, net.controller.iloc[:0]
    DERController(net, [0], q_model=QModelCosphiPQ(0.9))
    with pytest.raises(pp_vfb.InvalidNetwork, match=r"above its sn_mva of 4.*saturate_sn_mva"):
        pp_vfb.flexibility_area(net, **COARSE)
    net.controller = net.controller.iloc[:0]
    DERController(net, [0], q_model=QModelCosphiPQ(0.9), saturate_sn_mva=4.0)
    # Q comes first, and takes 4 tan(acos 0.9) of the 4 MVA.
    left = 4 * (1 - np.tan(np.arccos(0.9)) ** 2) ** 0.5
    assert drawn_p(pp_vfb.flexibility_area(net, **COARSE))[0] == pytest.approx(4.5 - left, abs=0.15)


def test_a_gen_beside_one_that_is_no_unit_keeps_its_q_limits():
    net = lossless()
    pp.create_gens(net, [1, 1], 1.0, 1.05, controllable=[True, False], **RANGE)
    # Holding 1.05 p.u. would take 10 Mvar. Each gen, the plant and the battery have 1.
    assert pp_vfb.flexibility_area(net, **COARSE).region.bounds[1] == pytest.approx(-4, abs=0.1)
    net.gen["sn_mva"] = 4.0
    with pytest.raises(pp_vfb.InvalidNetwork, match="sn_mva cannot be kept"):
        pp_vfb.flexibility_area(net)


@pytest.mark.parametrize(("entry", "side"), [(1e16, 1.0), (np.nan, 1.0), (1.0, np.nan)])
def test_a_program_that_highs_cannot_take_is_an_error(entry, side):
    def maximize(entry, side):
        rows = Rows.dense(np.array([[entry, 2.0]]), np.array([-np.inf]), np.array([side]))
        return solver.maximize(np.ones(2), np.zeros(2), np.full(2, 5.0), rows).x

    solver = Solver()
    assert maximize(1e-13, 1.0) == pytest.approx([5, 0.5])
    with pytest.raises(pp_vfb.TraceFailed, match="a coefficient"):
        maximize(entry, side)
