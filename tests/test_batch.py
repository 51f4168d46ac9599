"""Many power flows at once, against runpp."""

import copy

import numpy as np
import pandapower as pp
import pytest
import stock_nets as pn

from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._grid.batch.flows import Batch
from pandapower_vfb._grid.batch.iterations import Chord, FixedPoint
from pandapower_vfb._studies.cases import first_case
from pandapower_vfb._studies.options import parse_options
from pandapower_vfb._studies.study import Study
from pandapower_vfb.networks import three_bus


def with_voltage_dependent_loads():
    net = pn.create_cigre_network_mv()
    for name in net.load.columns[net.load.columns.str.startswith("const_z")]:
        net.load[name] = 40.0
    return net


def solved(net, axis, moves, **options):
    study = Study.of(net, {"axis": axis}, parse_options(PAPER_MODEL | options, axes=1))
    case, anchor = first_case(study)
    batch = Batch(anchor)
    return study, batch, batch.solve(np.outer(moves, case.equations.directions[0].values))


@pytest.mark.parametrize(
    ("make", "most", "options", "kind", "modes"),
    [
        (pn.create_cigre_network_mv, 10, {}, FixedPoint, 1),
        (with_voltage_dependent_loads, 10, {}, Chord, 1),
        (pn.case14, 60, {"enforce_q_lims": True}, Chord, 3),
        (pn.case9, 100, {"distributed_slack": True}, Chord, 1),
    ],
)
def test_points_agree_with_runpp(make, most, options, kind, modes):
    net, moves = make(), np.linspace(0, most, 40)
    study, batch, flows = solved(net, Axis.group("load"), moves, **options)
    assert isinstance(batch.first, kind) and flows.is_solved.all() and len(flows.groups) >= modes
    for row in (13, 39):
        moved = copy.deepcopy(net)
        moved.load[["p_mw", "q_mvar"]] *= 1 + moves[row] / net.load.p_mw.sum()
        pp.runpp(moved, tolerance_mva=1e-9, max_iteration=50, **options)
        assert flows.state.vm[row, study.model.bus_nodes] == pytest.approx(moved.res_bus.vm_pu.to_numpy(), abs=1e-7)


def test_no_point_near_or_beyond_the_fold_is_passed():
    # The nose is at 50 Mvar.
    *_, flows = solved(three_bus(), Axis.bus(3, "q_mvar"), [10, 49.9, 50.1, 500])
    assert flows.is_solved.tolist() == [True, False, False, False]
    assert np.isnan(flows.state.vm[1:]).all()
