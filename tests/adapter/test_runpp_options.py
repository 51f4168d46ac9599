"""Each option of ``runpp`` is honoured, has no bearing on the result, or is refused."""

import copy
import inspect
import re

import pandapower as pp
import paper
import pytest
from pandapower import auxiliary
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from runpp_checks import (
    assert_same_net,
    assert_same_verdicts,
    assert_same_voltages,
    assert_vertices_agree,
    solve,
    solved,
)
from small_nets import built_once, everything, make_voltage_dependent, named, ring, two_bus

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis
from pandapower_vfb._adapter import options as classes

CHANGES = [
    {"calculate_voltage_angles": False},
    {"consider_line_temperature": True},
    {"distributed_slack": True},
    {"enforce_p_lims": True},
    {"enforce_q_lims": True},
    {"enforce_q_lims": True, "delta_q": 0.05},
    {"neglect_open_switch_branches": True},
    {"switch_rx_ratio": 0.1},
    {"trafo3w_losses": "lv"},
    {"trafo_model": "pi"},
    {"voltage_depend_loads": False},
]


@built_once
def responsive():
    """A net on which each of the options above has an effect."""
    net = make_voltage_dependent(everything(), [0, 2])
    net.dcline["in_service"] = net.xward["in_service"] = False
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    net.switch.loc[0, "z_ohm"] = 2.0
    net.trafo["i0_percent"] = 5.0
    net.gen[["min_q_mvar", "max_q_mvar", "max_p_mw", "slack_weight"]] = -0.1, 0.1, 0.6, 0.1
    return net


def point_of(net, **options):
    return paper.boundary_point(net, Axis.bus(5), **options)


def test_every_option_has_exactly_one_class():
    named_in_signature = set(inspect.signature(pp.runpp).parameters) - {"net", "kwargs"}
    source = inspect.getsource(auxiliary._init_runpp_options)
    read_from_keywords = set(re.findall(r"kwargs\.get\([\"'](\w+)", source))
    assert "switch_rx_ratio" in read_from_keywords
    assert named_in_signature | read_from_keywords <= classes.NAMES
    assert len(classes.NAMES) == len(classes.HONOURED) + len(classes.WITHOUT_BEARING) + len(classes.REFUSED_UNLESS)


def test_defaults_are_those_of_runpp():
    for name, parameter in inspect.signature(pp.runpp).parameters.items():
        if name in classes.HONOURED:
            assert classes.HONOURED[name] == parameter.default, name


@pytest.mark.parametrize("options", CHANGES, ids=lambda options: list(options)[-1])
def test_honoured(options):
    net = responsive()
    point = point_of(net, **options)
    assert point.vm_pu.min() == pytest.approx(0.9)
    without = point_of(net, **dict(list(options.items())[:-1]))
    assert abs(point.value - without.value) + (point.va_degree - without.va_degree).abs().max() > 1e-4
    stored = copy.deepcopy(net)
    pp.set_user_pf_options(stored, **options)
    others = {name: value for name, value in pp_vfb.PAPER_MODEL.items() if name not in options}
    assert pp_vfb.boundary_point(stored, Axis.bus(5), **others).value == point.value
    pp.create_sgen(net, 5, scheduled(net) - point.value)
    assert_same_voltages(solve(net, **options), point.vm_pu, point.va_degree)


def scheduled(net):
    """The demand at bus 5, which has no voltage-dependent load."""
    return net.load.p_mw[3] + net.ward.ps_mw[0] - net.asymmetric_sgen.loc[0, ["p_a_mw", "p_b_mw", "p_c_mw"]].sum()


def test_options_without_bearing():
    net = ring()
    others = {"algorithm": "bfsw", "init": "results", "max_iteration": 1, "tolerance_mva": 1.0, "numba": True}
    expected = point_of(net).value
    assert point_of(net, check_connectivity=False, lightsim2grid=True, **others).value == expected
    pp.set_user_pf_options(net, **others)
    assert point_of(net).value == expected


def test_an_argument_beats_a_stored_option_even_if_it_is_the_default():
    net = responsive()
    expected = point_of(net).value
    net.user_pf_options = {"enforce_q_lims": True, "trafo_model": "pi", "tdpf": True}
    with pytest.raises(pp_vfb.InvalidArgument, match=r"user_pf_options\['tdpf'\]"):
        point_of(net)
    defaults = {"enforce_q_lims": False, "trafo_model": "t", "tdpf": False}
    assert point_of(net, **defaults).value == expected
    assert_vertices_agree(net, paper.trace(net, "p_mw", 2, 5, tolerance=0.01, **defaults))


def test_net_at_stores_the_options_of_the_trace():
    net = responsive()
    net.user_pf_options = {"delta": 0.5}
    options = {"trafo_model": "pi", "switch_rx_ratio": 0.5, "enforce_q_lims": True, "delta_q": 0.0}
    assert_vertices_agree(net, paper.trace(net, "p_mw", 2, 5, tolerance=0.01, **options))


def test_first_guess_turns_a_slack_generator():
    net = named("case9")
    pp.create_gen(net, 0, 0.0, 1.0, slack=True)
    net.ext_grid["in_service"] = False
    boundary = paper.trace(net, "p_mw", 4, 8, init_va_degree=7.0, tolerance=0.01)
    assert boundary.va_degree[0].to_numpy() == pytest.approx(7.0)
    assert_vertices_agree(net, boundary)


def test_voltage_dependent_loads_on_and_off_the_axes():
    net = make_voltage_dependent(named("create_cigre_network_mv"), slice(None, 12))
    boundary = paper.trace(net, "p_mw", 6, 14)
    assert_vertices_agree(net, boundary)
    assert_same_verdicts(net, boundary, count=3)


@pytest.mark.parametrize(("impedance", "current", "exponent"), [(100.0, 0.0, 2), (0.0, 100.0, 1)])
def test_voltage_dependent_load_in_closed_form(impedance, current, exponent):
    net = make_voltage_dependent(two_bus(), [0], impedance, current)
    drawn = 100 * 0.9 * (1 - 0.9**2) ** 0.5
    assert paper.boundary_point(net, Axis.bus(1)).value == pytest.approx(drawn / 0.9**exponent, rel=1e-8)


def test_distributed_slack():
    net = named("case39")
    net.gen["slack_weight"] = net.gen.p_mw / 500
    boundary = paper.trace(net, "p_mw", 3, 20, distributed_slack=True, max_loading_percent=100, min_vm_pu=0.9)
    assert_vertices_agree(net, boundary, band=(0.9, 1.06))
    assert_same_verdicts(net, boundary, count=3, band=(0.9, 1.06), loading=100)


@pytest.mark.parametrize("shared_with", ["ext_grid", "xward", "gen alone"])
def test_who_shares_a_distributed_slack(shared_with):
    net = ring()
    if shared_with == "ext_grid":
        pp.create_ext_grid(net, 3, 1.0, va_degree=-150, slack_weight=0.5)
    elif shared_with == "xward":
        pp.create_xward(net, 3, 0.3, 0.1, 0.4, -0.2, 3, 30, 1.02, slack_weight=0.5)
    else:
        net.ext_grid["slack_weight"] = 0.0
        pp.create_gen(net, 3, 1.0, 1.0, slack_weight=2.0)
    boundary = paper.trace(net, "p_mw", 0, 5, distributed_slack=True, max_loading_percent=100, tolerance=0.01)
    assert_vertices_agree(net, boundary)


@pytest.mark.parametrize(
    "control", [lambda net: DiscreteTapControl(net, 0, 1.05, 1.07), lambda net: ContinuousTapControl(net, 0, 1.06)]
)
def test_controllers_run_once_and_then_stay(control):
    net = ring()
    control(net)
    before = copy.deepcopy(net)
    tap = solved(net, run_control=True).trafo.tap_pos[0]
    boundary = paper.trace(net, "p_mw", 2, 5, controllers="frozen", tolerance=0.01)
    assert_same_net(net, before)
    assert tap != 0 and boundary.net_at(net, 9.0, 2.0).trafo.tap_pos[0] == pytest.approx(tap)
    assert "controllers frozen" in str(boundary)
    assert_vertices_agree(net, boundary)


def test_controllers_rest_unless_asked_for_as_in_runpp():
    net = ring()
    DiscreteTapControl(net, 0, 1.05, 1.07)
    net.user_pf_options = {"run_control": True}
    assert solved(net).trafo.tap_pos[0] == 0
    assert point_of(net).value == point_of(ring()).value


def test_controllers_that_fail():
    net = ring()
    DiscreteTapControl(net, 0, 1.05, 1.051)
    with pytest.raises(pp_vfb.InvalidNetwork, match="controllers do not settle"):
        point_of(net, controllers="frozen")
    net.load.loc[1, "p_mw"] = float("nan")
    with pytest.raises(pp_vfb.InvalidNetwork, match=r"net\.load, row 1"):
        point_of(net, controllers="frozen")
