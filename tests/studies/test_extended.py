"""The paper's extended system, against its own formulas, differences and a dense SVD."""

import numpy as np
import pandapower as pp
import paper
import pytest
from runpp_checks import BAND, solved, spread
from scipy import sparse
from small_nets import everything, make_voltage_dependent, named, ring

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, InvalidArgument

SINGULAR = 1e-5  # entries are up to about 100, and the voltages at a fold are exact to about 1e-7


def shared_slack():
    net = named("case9")
    net.gen["slack_weight"] = 0.5
    return net


STUDIES = {
    "three buses": (lambda: named("three_bus"), Axis.bus(2), Axis.bus(3), {}),
    "collapse": (lambda: named("ieee9"), Axis.bus(5), Axis.bus(9), {"kind": "solvability"}),
    "relaxed": (lambda: named("ieee14"), Axis.bus(9), Axis.bus(14, "q_mvar"), {"existing_violations": "relax"}),
    "loading": (ring, Axis.bus(2), Axis.bus(5), {"max_loading_percent": 100}),
    "by power": (ring, Axis.bus(1), Axis.bus(1, "q_mvar"), {"max_loading_percent": 80, "trafo_loading": "power"}),
    "hidden nodes": (everything, Axis.bus(2), Axis.group("load"), {"max_loading_percent": 150}),
    "voltage-dependent": (lambda: make_voltage_dependent(ring(), [0, 2]), Axis.bus(2), Axis.bus(5), {}),
    "shared slack": (shared_slack, Axis.bus(4), Axis.bus(8), {"distributed_slack": True, "sign": "generation"}),
    "set-points": (lambda: named("case9"), Axis.bus(0, "vm_pu"), Axis.bus(1, "vm_pu"), {}),
}


@pytest.fixture(scope="module", params=STUDIES)
def study(request):
    make, x, y, options = STUDIES[request.param]
    net = make()
    return pp_vfb.extended_system(net, x, y, **options), paper.trace_axes(net, x, y, tolerance=0.01, **options)


def singular_values(system, z):
    return np.linalg.svd(system.jacobian(z).toarray()[:, :-2], compute_uv=False)


def off_the_boundary(system, boundary):
    return system.lift(boundary, 1) + np.random.default_rng(0).uniform(0.01, 0.03, system.size)


def test_every_vertex_is_a_singular_solution(study):
    system, boundary = study
    points = boundary.points[boundary.points.limit != "bounds"]
    assert len(points) > 3
    for row, point in points.iterrows():
        z = system.lift(boundary, row)
        assert z[-2:].tolist() == [point.x, point.y]
        assert np.abs(system.residual(z)).max() < 1e-6
        assert singular_values(system, z)[-1] < SINGULAR
        if point.limit != "collapse":
            is_named = (system.limits == point[system.limits.columns]).all(axis=1).to_numpy()
            assert z[-2 - len(is_named) : -2][is_named].min() == 0
    for row in spread(points.index, 3):
        assert abs(system.transversality(system.lift(boundary, row))) < SINGULAR


def test_transversality_is_the_least_singular_value_elsewhere(study):
    system, z = study[0], off_the_boundary(*study)
    least = singular_values(system, z)[-1]
    assert least > 100 * SINGULAR and system.transversality(z) == pytest.approx(least, rel=1e-6)


def test_jacobian_against_differences(study):
    system, z = study[0], off_the_boundary(*study)
    jacobian = system.jacobian(z)
    assert sparse.issparse(jacobian) and jacobian.shape == (system.size - 2, system.size)
    columns = [(system.residual(z + step) - system.residual(z - step)) / 2e-6 for step in 1e-6 * np.eye(system.size)]
    np.testing.assert_allclose(jacobian.toarray(), np.transpose(columns), rtol=1e-5, atol=1e-6)


def test_three_buses_give_the_papers_equations():
    system = pp_vfb.extended_system(named("three_bus"), Axis.bus(2), Axis.bus(3), sign="generation")
    z = e2, e3, f2, f3, low, high, p2_mw, p3_mw = 0.9, 0.8, 0.3, -0.2, 0.4, 0.5, 20.0, -30.0
    voltage = np.array([1, e2 + 1j * f2, e3 + 1j * f3])
    power, squares = voltage * np.conj(-1j * (3 * voltage - voltage.sum())), np.abs(voltage) ** 2
    expected = [power[1].real - p2_mw / 100, power[2].real - p3_mw / 100, squares[1] - 1, power[2].imag - 0.02]
    expected += [squares[2] - 0.9**2 - low**2, 1.1**2 - squares[2] - high**2]
    assert system.residual(z) == pytest.approx(expected)
    assert system.limits.to_numpy().tolist() == [["min_vm_pu", "bus", 3], ["max_vm_pu", "bus", 3]]


def test_ieee_300_has_462_slack_equations():
    net, axes = named("ieee300"), (Axis.bus(8), Axis.bus(14))
    system, boundary = pp_vfb.extended_system(net, *axes, **BAND), paper.trace_axes(net, *axes, **BAND)
    assert len(system.limits) == 462 == 2 * (len(net.bus) - len(net.gen) - len(net.ext_grid))
    z = system.lift(boundary, len(boundary.points) // 2)
    assert system.jacobian(z).shape == (2 * 299 + 462, len(z)) and system.jacobian(z).nnz < 10 * len(z)
    assert np.abs(system.residual(z)).max() < 1e-6 and abs(system.transversality(z)) < 1e-8


def test_loading_slacks_are_what_runpp_leaves_of_the_limit():
    net, axes = ring(), (Axis.bus(2), Axis.bus(5))
    system = pp_vfb.extended_system(net, *axes, max_loading_percent=90)
    boundary = paper.trace_axes(net, *axes, max_loading_percent=90, tolerance=0.01)
    z = system.lift(boundary, 3)
    limits = system.limits.assign(slack=z[-2 - len(system.limits) : -2]).query("limit == 'max_loading_percent'")
    tightest, result = limits.groupby(["element", "element_index"]).slack.min(), solved(boundary.net_at(net, *z[-2:]))
    for element in ("line", "trafo"):
        loading = result[f"res_{element}"].loading_percent.to_numpy()
        assert 90 * (1 - tightest[element].to_numpy() ** 2) == pytest.approx(loading, abs=1e-4)


def test_what_does_not_belong_to_the_system_is_refused():
    net, axes = ring(), (Axis.bus(2), Axis.bus(5))
    system, boundary = pp_vfb.extended_system(net, *axes), paper.trace(net, "p_mw", 3, 5, tolerance=0.05)
    pp.create_gen(net, 3, 1.0, 1.01, max_q_mvar=1)
    calls = {
        "does not solve": lambda: system.lift(boundary, 0),
        "row of boundary.points": lambda: system.lift(boundary, 10**6),
        "same net": lambda: system.lift(None, 0),
        f"vector of {system.size}": lambda: system.residual([1.0]),
        "NaN": lambda: system.jacobian(np.full(system.size, np.nan)),
        "enforce_q_lims": lambda: pp_vfb.extended_system(net, *axes, enforce_q_lims=True),
        "nminus1_cases": lambda: pp_vfb.extended_system(net, *axes, nminus1_cases="all"),
    }
    for message, call in calls.items():
        with pytest.raises(InvalidArgument, match=message):
            call()
