import numpy as np
import pandapower as pp
import pytest
import stock_nets as pn
import three_phase_nets
from adapter import test_p_limits
from adapter.test_controller_tables import CURVES, TABLES
from regulated_nets import END, KINDS, Q_OF_V, feeders

from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.case import Case, first_case
from pandapower_vfb._cases.intersection import Intersection
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.window import window_around
from pandapower_vfb._continuation.conditions import Fold
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._kernel.lu import METHOD, PIVOTED
from pandapower_vfb._kernel.margins import Nodes, find_voltages

AXES = {
    "powers": (Axis.bus(3, power_factor=0.9), Axis.bus(13, "q_mvar")),
    "groups": (Axis.group("load"), Axis.group("gen")),
    "set-points": (Axis.bus(0, "vm_pu"), Axis.bus(1, "vm_pu")),
}
OPTIONS = [
    {"max_loading_percent": 100},
    {"max_loading_percent": 100, "trafo_loading": "power", "enforce_q_lims": True},
    {"distributed_slack": True, "enforce_q_lims": True},
]


def rich_net():
    net = pn.case14()
    net.gen["slack_weight"] = [1.0, 2.0, 0.0, 0.5]
    net.trafo["shift_degree"] = [3.0, -2.0, 0.0, 0.0, 0.0]
    for column in net.load.columns[net.load.columns.str.startswith("const_")]:
        net.load[column] = 10.0 + 20 * ("_z_" in column) + 15 * ("_q_" in column)
    pp.create_line_from_parameters(net, 13, pp.create_bus(net, net.bus.vn_kv[13]), 1e-3, 0.1, 0.1, 0, 1)
    return net


def differences(function, z):
    return np.array([function(z + 1e-6 * unit) - function(z - 1e-6 * unit) for unit in np.eye(len(z))]).T / 2e-6


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("axes", AXES)
def test_equations_and_margins_against_differences(axes, options):
    net = rich_net()
    options = {**options, "nminus1_cases": {"line": {"index": net.line.index[-1:]}, "gen": {"index": [2]}}}
    study = Study.of(net, dict(zip("xy", AXES[axes], strict=True)), parse_options(PAPER_MODEL | options))
    case, start = first_case(study)
    cases = [case, *(Case.of(study, Scenario([outage])) for outage in study.outages)]
    manifold = Intersection(study, cases, *window_around(study, start)).manifold
    random = np.random.default_rng(1)
    manifold = manifold.in_modes(random.integers(0, 3, len(manifold.modes)))
    assert_derivatives(manifold, manifold.join([start.z] * 3) + random.normal(0, 0.1, manifold.unknowns.stop + 2))


def assert_derivatives(manifold, z, error=1e-6):
    state = manifold.state(z)
    entries, by_parameters = manifold.jacobian(state)
    found = np.hstack([manifold.system.pattern.matrix(entries).toarray(), by_parameters.T])
    expected = differences(lambda z: manifold.residual(manifold.state(z)), z)
    np.testing.assert_allclose(found, expected, 1e-6, error, equal_nan=False)

    expected = differences(lambda z: manifold.margins(manifold.state(z)), z)
    gradients = np.array([manifold.gradient(state, row) for row in range(len(expected))])
    np.testing.assert_allclose(gradients, expected, 1e-5, error, equal_nan=False)
    direction = np.random.default_rng(2).normal(size=len(z))
    assert manifold.slopes(state, direction) == pytest.approx(gradients @ direction, rel=1e-9, abs=1e-9)
    assert [manifold.margin(state, row) for row in range(len(expected))] == pytest.approx(manifold.margins(state))


def assert_derivatives_of(net, axes, error=1e-5, **options):
    """Beside the base case, and beyond some of its seams."""
    case, start = first_case(Study.of(net, dict(zip("xy", axes, strict=True)), parse_options(options)))
    manifold, random = GridManifold(start.manifold.equations, case.limits), np.random.default_rng(3)
    assert case.equations.devices and start.factors.status[METHOD] != PIVOTED
    for _ in range(2):
        assert_derivatives(manifold, start.z + random.normal(0, 0.01, len(start.z)), error)
        seams = random.permutation(np.flatnonzero(manifold.seams))
        manifold = manifold.beyond(seams[np.unique(manifold.table.modes[seams], return_index=True)[1]])


@pytest.mark.parametrize("kind", [*KINDS, *TABLES, *CURVES])
def test_every_controller_against_differences(kind):
    (KINDS | TABLES | CURVES)[kind](net := feeders())
    group = Axis.group("load" if kind in ("P(V)", "mixture", "Pchip") else "sgen")
    assert_derivatives_of(net, (group, Axis.plant(END, q_model=Q_OF_V)), trafo_loading="power")


def test_three_phases_with_delta_loads_against_differences():
    net = three_phase_nets.feeder(connection="delta")
    assert_derivatives_of(net, (Axis.group("asymmetric_load"), Axis.bus(net.bus.index[-1], phase="b")), 1e-3)


def test_generators_that_share_an_axis_against_differences():
    assert_derivatives_of(test_p_limits.grid(), (test_p_limits.TRANSFER, Axis.bus(1)))


def test_any_number_of_parameters_have_a_sparse_derivative():
    study = Study.of(rich_net(), {"x": Axis.bus(3)}, parse_options(PAPER_MODEL | OPTIONS[2], axes=1))
    grid, start = study.model.grid, first_case(study)[1]
    directions = Directions.of(Direction.from_values(unit, grid.size) for unit in np.eye(5 * grid.size))
    manifold = GridManifold(Equations(grid, directions, study.structure, study.work))
    x, place = start.z[:-1], np.random.default_rng(0).normal(0, 0.1, len(directions))
    found = manifold.equations.by_values(manifold.state(np.append(x, place)))
    expected = differences(lambda p: manifold.residual(manifold.state(np.append(x, p))), place).T
    assert found.nnz < 2 * len(directions)
    assert found.toarray() == pytest.approx(expected, abs=1e-6)


def test_the_fold_condition_against_differences():
    options = parse_options(PAPER_MODEL | {"voltage_depend_loads": False})
    study = Study.of(rich_net(), {"x": Axis.bus(3), "y": Axis.bus(8)}, options)
    start = first_case(study)[1]
    ray = cast(start, np.array([1.0, 1.0]), Scales(start, 1e-3))
    fold, manifold = ray.boundary.condition, start.manifold
    assert isinstance(fold, Fold)
    z = ray.edges[-1].interpolate(0.7)

    def linear(z):
        return fold.linearize(Point(manifold, manifold.state(z)))

    free = ~np.append(manifold.equations.is_given, [False, False])
    expected = differences(lambda z: linear(z).value, z)
    assert linear(z).gradient[free] == pytest.approx(expected[free], abs=1e-4 * np.abs(expected).max())


def test_voltages_are_exact_at_any_angle():
    angles, sizes = np.append(np.linspace(-20, 20, 2001), np.nan), np.linspace(-0.5, 1.5, 2002)
    voltages = np.empty(len(angles), complex)
    find_voltages(Nodes(*np.arange(4004, dtype=np.uint32).reshape(2, -1)), np.append(angles, sizes), voltages)
    np.testing.assert_allclose(voltages[:-1], (sizes * np.exp(1j * angles))[:-1], 0, 1e-14, equal_nan=False)
    assert np.isnan(voltages[-1])
