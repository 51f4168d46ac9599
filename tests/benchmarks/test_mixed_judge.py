"""The judge of mixed options has a power flow of its own, which must be pandapower's."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from judges.mixed.drawing import Drawn
from judges.mixed.study import State
from judges.switching import in_state
from pandapower.control import ContinuousTapControl, DERController
from pandapower.topology import unsupplied_buses


def last_state(drawn):
    """An outage after switching, and the net in that state. Without a bus, runpp_3ph would give NaN."""
    numbers = (number for number, failure in enumerate(drawn.study.failures) if "bus" not in failure)
    number = max(numbers, key=lambda number: (bool(drawn.plans[number]), number))
    state = State(number, *drawn.plans[number][-1:])
    return state, copy.deepcopy(in_state(drawn.net, drawn.study.failures[number], state.moves))


def at_base(study, state):
    found = study.readings(state, np.zeros(1, int), study.corners[:1], np.zeros((1, 0)))
    return (one[0, 0] for one in found)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:pandapower")  # for buses without supply
@pytest.mark.parametrize("seed", range(4))
def test_three_phases_after_switching_are_those_of_runpp_3ph(seed):
    drawn = Drawn.of(np.random.default_rng(seed), ["outages", "three_phases"])
    state, net = last_state(drawn)
    net.trafo["tap_pos"] = drawn.net.trafo["tap_pos"] = 1.0
    values, vm_pu, _ = at_base(replace(drawn.study), state)
    pp.runpp_3ph(net, numba=False, max_iteration=200)
    np.testing.assert_allclose(vm_pu.T, net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]], atol=1e-7)
    results = (
        net.res_bus_3ph["unbalance_percent"],
        *(net[f"res_{own}_3ph"]["loading_percent"] for own in ("line", "trafo")),
    )
    np.testing.assert_allclose(
        np.nan_to_num(values[2 * len(net.bus) :]), np.nan_to_num(np.concatenate(results)), atol=1e-3
    )


@pytest.mark.parametrize("seed", range(4))
def test_taps_inverters_and_q_limits_rest_where_the_control_loop_does(seed):
    drawn = Drawn.of(np.random.default_rng(seed), ["outages", "controllers", "q_limits"], fewest=3)
    state, net = last_state(drawn)
    values, vm_pu, drawn_mva = at_base(drawn.study, state)
    supplied = net.sgen.index[~net.sgen["bus"].isin(unsupplied_buses(net))]  # the loop never ends for the others
    inverters = [one for one in net.controller["object"] if isinstance(one, DERController)]
    inverters = [one for one in inverters if supplied.isin(np.ravel(one.element_index)).any()]
    net.controller = net.controller[net.controller["object"].isin(inverters)]
    for one in inverters:
        one.max_q_error, one.damping_coef = 1e-6, 3
    for trafos, (low, _) in drawn.study.regulators:
        ContinuousTapControl(net, trafos, low, tol=1e-8)
    pp.runpp(net, run_control=True, enforce_q_lims=True, numba=False, max_iter=500)
    np.testing.assert_allclose(vm_pu[0], net.res_bus["vm_pu"], atol=1e-6)
    loadings = np.concatenate([net.res_line["loading_percent"], net.res_trafo["loading_percent"]])
    np.testing.assert_allclose(values[3 * len(net.bus) :], np.nan_to_num(loadings), atol=1e-2)
    assert drawn_mva == pytest.approx(complex(*net.res_ext_grid.iloc[0]), abs=1e-3)
