import numpy as np
import pandapower as pp
import pytest
import stock_nets as pn

from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._adapter.outages import Outage
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._continuation.conditions import Fold
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.pattern import Pattern
from pandapower_vfb._studies.cases import Case, first_case
from pandapower_vfb._studies.intersection import Intersection
from pandapower_vfb._studies.options import parse_options
from pandapower_vfb._studies.study import Study
from pandapower_vfb._studies.window import window_around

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
    study = Study.of(net, dict(zip("xy", AXES[axes], strict=True)), parse_options(PAPER_MODEL | options))
    case, start = first_case(study)
    outages = [Outage("line", int(net.line.index[-1])), Outage("gen", 2)]
    cases = [case, *(Case.of(study, Scenario([outage])) for outage in outages)]
    manifold = Intersection(study, cases, *window_around(study, start)).manifold
    random = np.random.default_rng(1)
    blocks = [block.in_modes(random.integers(-1, 2, len(block.equations.modes))) for block in manifold.blocks]
    manifold = manifold.with_blocks(blocks)
    z = manifold.join([start.z] * 3) + random.normal(0, 0.1, manifold.system.size + 2)
    state = manifold.state(z)

    values, by_parameters = manifold.jacobian(state)
    found = np.hstack([manifold.system.matrix(values).toarray(), by_parameters.T])
    expected = differences(lambda z: manifold.residual(manifold.state(z)), z)
    # What never moves has no column.
    moving = np.count_nonzero(found, axis=0) > 1
    moving |= ~manifold.join([np.append(block.equations.pattern.is_given, [False, False]) for block in blocks])
    assert found[:, moving] == pytest.approx(expected[:, moving], abs=1e-6)

    expected = differences(lambda z: manifold.margins(manifold.state(z)), z)
    assert np.array([manifold.gradient(state, row) for row in range(len(expected))]) == pytest.approx(
        expected, rel=1e-5, abs=1e-6
    )
    direction = random.normal(size=len(z))
    assert manifold.slopes(state, direction) == pytest.approx(expected @ direction, rel=1e-5, abs=1e-5)


def test_any_number_of_parameters_have_a_sparse_derivative():
    study = Study.of(rich_net(), {"x": Axis.bus(3)}, parse_options(PAPER_MODEL | OPTIONS[2], axes=1))
    grid, start = study.model.grid, first_case(study)[1]
    directions = Directions.of(Direction.from_values(unit, grid.size) for unit in np.eye(5 * grid.size))
    equations = Equations(grid, directions, Pattern(grid, directions.moves_given, study.work))
    x, place = start.z[:-1], np.random.default_rng(0).normal(0, 0.1, len(directions))
    state = equations.state(np.append(x, place))
    expected = differences(lambda p: equations.residual(equations.state(np.append(x, p))), place).T
    assert equations.by_parameters(state).nnz < 2 * len(directions)
    assert equations.by_parameters(state).toarray() == pytest.approx(expected, abs=1e-6)
    assert equations.by_values(state).toarray() == pytest.approx(expected, abs=1e-6)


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
