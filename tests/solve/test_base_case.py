"""The first solution must be the operating one, in every scenario."""

import numpy as np
import pandapower as pp
import paper
import pytest
from runpp_checks import assert_vertices_agree, gap, solved
from small_nets import empty, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._cases.case import first_case
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._solve.powerflow import solve_at


def feeder(*lengths_km, vm_pu=1.0):
    net = empty(100.0)
    pp.create_buses(net, len(lengths_km) + 1, 110.0)
    pp.create_ext_grid(net, 0, vm_pu)
    for start, length_km in enumerate(lengths_km):
        pp.create_line_from_parameters(net, start, start + 1, length_km, 0.15, 0.4, 0, 1)
    return net


@pytest.mark.parametrize("short_km", [0.2, 0.05, 0.002])
@pytest.mark.parametrize("q_range", [0.0, 1e-3, 2.0])
@pytest.mark.parametrize("set_point", [0.9, 1.0, 1.12])
def test_a_limited_generator_beside_a_short_line_does_not_lead_to_the_low_solution(short_km, q_range, set_point):
    net = feeder(50, short_km, vm_pu=1.05)
    pp.create_loads(net, [1, 2], 5, 3)
    pp.create_gen(net, 1, 3, set_point, min_q_mvar=-q_range, max_q_mvar=q_range)
    found = paper.pv_curve(net, Axis.bus(2), enforce_q_lims=True).vm_pu.iloc[0]
    net.gen["in_service"] = False
    pp.create_sgen(net, 1, 3, q_range if set_point > 1.05 else -q_range)
    assert found.to_numpy() == pytest.approx(solved(net).res_bus.vm_pu, abs=1e-6)


@pytest.mark.parametrize("low", [[1], [1, 2]], ids=["one feeder", "two feeders, whose determinants cancel"])
@pytest.mark.parametrize("p_mw", [10.0, 40.0, 49.0])
def test_a_low_voltage_solution_never_passes_for_the_operating_one(low, p_mw):
    net = two_bus(p_mw)
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 100.0), 1, 0, 100, 0, 1.0)
    pp.create_load(net, 2, p_mw)
    study = Study.of(net, {"x": Axis.bus(1), "y": Axis.bus(2)}, parse_options(PAPER_MODEL))
    case, start = first_case(study)
    # Over a reactance of 1 p.u., V = cos(angle) and 2 P = sin(2 angle).
    angle, z, layout = np.arcsin(p_mw / 50) / 2, start.z.copy(), case.equations.layout
    z[layout.va][low], z[layout.vm][low] = angle - np.pi / 2, np.sin(angle)
    misleading = Point(start.manifold, start.manifold.state(z), start)
    assert np.abs(start.manifold.residual(misleading.state)).max() < 1e-9
    assert solve_at(case.unlimited, study.origin, misleading).state.vm[1:] == pytest.approx(np.cos(angle))


def with_two_slacks():
    net = feeder(40, 40, 40)
    pp.create_loads(net, [1, 2], 20, 5)
    pp.create_ext_grid(net, 3)
    return net


@pytest.mark.parametrize("line", [0, 1, 2])
def test_each_island_keeps_a_slack_of_its_own(line):
    net, options = with_two_slacks(), {"bounds": ((0, 300), (0, 300))}
    cases = {"line": {"index": [line]}}
    secure = paper.trace(net, "p_mw", 1, 2, distributed_slack=True, nminus1_cases=cases, **options)
    intact = paper.trace(net, "p_mw", 1, 2, distributed_slack=True, **options)
    # After the split each island has one ext_grid, so there is nothing left to share.
    net.line.loc[line, "in_service"] = False
    split = paper.trace(net, "p_mw", 1, 2, **options)
    assert_vertices_agree(net, split)
    assert gap(secure.region, intact.region & split.region) < 2e-3
    assert secure.outages.cut_off_load_mw.tolist() == [0]


def test_an_island_shares_its_slack_with_its_own_generators_only():
    net = with_two_slacks()
    pp.create_gen(net, 2, 5, slack_weight=3)
    secure = paper.trace(net, "p_mw", 1, 2, distributed_slack=True, nminus1_cases={"line": {"index": [0]}})
    row = secure.points.query("outage_index == 0 and limit == 'min_vm_pu'").index[1]
    island = secure.net_at(net, *secure.points.loc[row, ["x", "y"]], ("line", 0))
    island.ext_grid.loc[0, "in_service"] = island.bus.loc[0, "in_service"] = False
    assert secure.vm_pu.loc[row, 1:].to_numpy() == pytest.approx(solved(island).res_bus.vm_pu[1:], abs=1e-6)


def test_a_violation_shows_enough_digits():
    # V = 0.8999999 by P = V sqrt(1 - V²).
    net = two_bus(89.99999 * (1 - 0.8999999**2) ** 0.5)
    with pytest.raises(pp_vfb.NoFeasibleRegion, match=r"at 0\.8999999 against min_vm_pu = 0\.9\b"):
        paper.boundary_point(net, Axis.bus(1))
