"""The paper's networks give the voltages of their sources."""

import math

import numpy as np
import pandapower as pp
import pytest

from pandapower_vfb import networks
from pandapower_vfb._errors import InvalidArgument

# (bus, vm_pu, degrees from the slack) from runpf of PYPOWER 5.1.21 with PF_TOL=1e-11.
# The lowest and the highest load-bus voltage of each case are among them.
PYPOWER_VOLTAGES = {
    9: [
        (9, 0.95762104, -4.349934),
        (6, 1.00337544, 1.925602),
        (7, 0.98564488, 0.621545),
    ],
    14: [
        (4, 1.01767085, -10.312901),
        (7, 1.06151953, -13.359627),
        (10, 1.05098462, -15.097288),
        (14, 1.03552995, -16.033645),
    ],
    30: [
        (8, 0.96062371, -2.725769),
        (21, 0.99338330, -3.488393),
        (16, 0.97739566, -2.644486),
        (30, 0.96788288, -3.041524),
    ],
    57: [
        (31, 0.93593245, -19.383805),
        (46, 1.05979746, -11.116070),
        (33, 0.94758065, -18.552007),
        (57, 0.96482601, -16.583697),
    ],
    118: [
        (53, 0.94598290, -15.563851),
        (9, 1.04291821, -1.705311),
        (57, 0.97058253, -13.550769),
        (118, 0.94943753, -8.058133),
    ],
    300: [
        (9033, 0.92879926, -25.331372),
        (17, 1.06490618, -13.084750),
        (159, 0.98664414, -9.798314),
        (9533, 1.04051734, -18.182256),
    ],
}


def solve(net):
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-10)
    return net.res_bus


@pytest.mark.parametrize("n", PYPOWER_VOLTAGES)
def test_ieee_voltages_are_pypowers(n):
    buses, vm_pu, va_degree = zip(*PYPOWER_VOLTAGES[n], strict=True)
    result = solve(networks.ieee(n))
    assert len(result) == n
    np.testing.assert_allclose(result.vm_pu.loc[list(buses)], vm_pu, rtol=0, atol=1e-7)
    np.testing.assert_allclose(result.va_degree.loc[list(buses)], va_degree, rtol=0, atol=1e-5)


def test_ieee_keeps_the_limits_of_the_case():
    net = networks.ieee(14)
    assert set(zip(net.bus.min_vm_pu, net.bus.max_vm_pu, strict=True)) == {(0.94, 1.06)}
    assert net.gen.set_index("bus").loc[2, ["min_q_mvar", "max_q_mvar"]].tolist() == [-40, 50]


def test_each_call_gives_a_net_of_its_own():
    networks.ieee(9).load["p_mw"] = 0.0
    assert networks.ieee(np.int64(9)).load.p_mw.sum() == 315


@pytest.mark.parametrize("n", [0, 39, "14", 14.0, None, [9]])
def test_an_unknown_size_is_refused_with_the_choices(n):
    with pytest.raises(InvalidArgument, match="9, 14, 30, 57, 118, 300"):
        networks.ieee(n)


def test_three_bus_default_has_the_closed_form_voltage():
    # With no active power all angles are zero, and Q3 = 2 v (v - 1) = 0.02 p.u.
    assert solve(networks.three_bus()).vm_pu.to_dict() == pytest.approx({1: 1, 2: 1, 3: (1 + math.sqrt(1.04)) / 2})


def test_three_bus_arguments_are_injections():
    result = solve(networks.three_bus(p2_mw=30, p3_mw=-20, q3_mvar=5))
    v = result.vm_pu.to_numpy() * np.exp(1j * np.radians(result.va_degree.to_numpy()))
    injected = 100 * v * np.conj((3 * v - v.sum()) / 1j)
    assert injected[1].real == pytest.approx(30)
    assert injected[2] == pytest.approx(-20 + 5j)
