"""A small grid with each kind of controller and FACTS element, with tight tolerances."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.controller.DERController import DERBasics, PQVAreas, QModels
from pandapower.control.controller.station_control import BinarySearchControl, DroopControl

TIGHT = 1e-8
GRID, HV, MV, MIDDLE, END, SIDE, SIDE_END = range(7)
Q_OF_V = QModels.QModelQVCurve(DERBasics.QVCurve([0.95, 0.98, 1.02, 1.06], [0.3, 0, 0, -0.3]))
_PLAIN = None


def add_line(net, start, end, km):
    return pp.create_line_from_parameters(net, start, end, km, 0.2, 0.3, 50, 0.5)


def add_trafo(net, **columns):
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_pos": 0, "tap_step_percent": 1.0}
    taps = {**taps, "tap_changer_type": "Ratio", **columns}
    return pp.create_transformer_from_parameters(net, HV, MV, 20, 110, 20, 0.4, 14, 14, 0.2, **taps)


def feeders():
    """110 kV over a line to a transformer, and two 20 kV feeders with an sgen on each."""
    global _PLAIN
    if _PLAIN is None:
        net = _PLAIN = pp.create_empty_network(sn_mva=10)
        pp.create_buses(net, 7, [110, 110, *[20] * 5])
        pp.create_ext_grid(net, GRID, 1.01)
        add_line(net, GRID, HV, 60)
        add_trafo(net)
        for start, end in ((MV, MIDDLE), (MIDDLE, END), (MV, SIDE), (SIDE, SIDE_END)):
            add_line(net, start, end, 6)
        pp.create_loads(net, [MIDDLE, END, SIDE], [2, 1, 3], [0.6, 0.3, 1])
        pp.create_sgens(net, [END, SIDE], [2.0, 3.0], sn_mva=[3.0, 4.0], scaling=[1.0, 0.8])
    return copy.deepcopy(_PLAIN)


def tap(net, **columns):
    for name, value in columns.items():
        net.trafo[name] = value
    control.ContinuousTapControl(net, 0, 1.01, tol=TIGHT)


def parallel_taps(net):
    add_trafo(net, tap_side="lv", tap_step_percent=1.5, tap_min=-3, tap_max=3)
    control.ContinuousTapControl(net, [0, 1], 1.01, tol=TIGHT)


def three_windings(net, side="mv", **columns):
    net.trafo.in_service = False
    pp.create_load(net, low := pp.create_bus(net, 10), 1, 0.3)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_pos": 1, "tap_step_percent": 1.0}
    taps = {**taps, "tap_changer_type": "Ratio", "tap_step_degree": 0.0, **columns}
    ratings = 110, 20, 10, 20, 20, 10, 14, 10, 12, 0.4, 0.3, 0.3, 14, 0.2
    pp.create_transformer3w_from_parameters(net, HV, MV, low, *ratings, **taps)
    control.ContinuousTapControl(net, 0, 1.01, tol=TIGHT, element="trafo3w", side=side)


def der(net, q_model=Q_OF_V, rows=(0, 1), **options):
    control.DERController(net, list(rows), q_model=q_model, max_p_error=TIGHT, max_q_error=TIGHT, **options)


def characteristic(net, column, x, y, source=("res_bus", "vm_pu", END)):
    curve = control.Characteristic(net, x, y)
    control.CharacteristicControl(net, "sgen", column, 0, *source, curve.index, tol=TIGHT)


def station(net, mode, source, set_point, **options):
    units = "sgen", "q_mvar", [0, 1], [True, True], [1, 2]
    return BinarySearchControl(net, True, *units, *source, set_point, mode, tol=TIGHT, **options)


TRAFO_Q = ("res_trafo", "q_lv_mvar", [0])


def voltage_droop(net):
    own = station(net, "V_ctrl_Q_droop", TRAFO_Q, 1.0, bus_idx=MV)
    DroopControl(net, -400, own.index, "V_ctrl_Q_droop", MV, tol=TIGHT)


def flow_droop(net):
    own = station(net, "Q_ctrl_V_droop", TRAFO_Q, -1.0)
    DroopControl(net, -20, own.index, "Q_ctrl_V_droop", MV, tol=TIGHT, vm_set_lb=0.99, vm_set_ub=1.0)


def svc(net, **options):
    pp.create_svc(net, MIDDLE, 60, -130, 1.0, 125, min_angle_degree=90, max_angle_degree=170, **options)


def tcsc(net, **options):
    add_line(net, END, tie := pp.create_bus(net, 20), 3)
    pp.create_load(net, SIDE_END, 3, 0.3)
    pp.create_tcsc(net, tie, SIDE_END, 1, -30, -0.5, 130, min_angle_degree=90, max_angle_degree=150, **options)


def mixture(net):
    tap(net)
    der(net, rows=[1])
    characteristic(net, "p_mw", [1.03, 1.12], [2.0, 1.0])
    pp.create_ssc(net, SIDE_END, 1, 20, 1.0, vm_internal_pu=1.0, controllable=False)


KINDS = {
    "tap": tap,
    "tap on the lv side": lambda net: tap(net, tap_side="lv", tap_pos=2, tap_step_degree=20.0),
    "parallel taps": parallel_taps,
    "three windings": three_windings,
    "tap at the star point": lambda net: three_windings(net, tap_side="mv", tap_at_star_point=True),
    "Q(V)": der,
    "cos phi(V)": lambda net: der(net, QModels.QModelCosphiVCurve(DERBasics.CosphiVCurve([0.94, 1.06], [0.95, -0.95]))),
    "cos phi(P)": lambda net: der(net, QModels.QModelCosphiPCurve(DERBasics.CosphiPCurve([0.5, 1.0], [1.0, -0.9]))),
    "cos phi": lambda net: der(net, QModels.QModelCosphiP(-0.9)),
    "area": lambda net: der(net, QModels.QModelConstQ(0.4), pqv_area=PQVAreas.PQVArea4110()),
    "saturated P": lambda net: der(net, QModels.QModelCosphiPQ(-0.9), saturate_sn_mva=[2.1, 3.5]),
    "saturated Q": lambda net: der(net, saturate_sn_mva=[2.1, 3.2], q_prio=False),
    "P(V)": lambda net: characteristic(net, "p_mw", [1.02, 1.1], [2.0, 0.5]),
    "Q(P)": lambda net: characteristic(net, "q_mvar", [1.0, 3.0], [0.0, -1.0], ("res_sgen", "p_mw", 1)),
    "station voltage": lambda net: station(net, "V_ctrl", ("res_bus", "vm_pu", [MV]), 1.0),
    "station flow": lambda net: (tap(net), station(net, "Q_ctrl", ("res_trafo", "q_hv_mvar", [0]), 1.0)),
    "station tan phi": lambda net: station(net, "tan_phi_ctrl", TRAFO_Q, 0.1),
    "voltage droop": voltage_droop,
    "flow droop": flow_droop,
    "svc": svc,
    "fixed svc": lambda net: svc(net, controllable=False),
    "ssc": lambda net: pp.create_ssc(net, MIDDLE, 1, 5, 1.0),
    "tcsc": tcsc,
    "fixed tcsc": lambda net: tcsc(net, controllable=False),
    "mixture": mixture,
}


def regulated(kind):
    net = feeders()
    KINDS[kind](net)
    return net


def tap_table(net, element="trafo", **columns):
    """Uneven steps of which one changes nothing, an angle, and impedances with a kink. A tap controller uses it."""
    steps, rises = np.arange(-4, 5), np.array([0, 1.4, 0.8, 1.0, 0, 1.2, 0.7, 1.3, 1.0]).cumsum()
    ratios = 1 + (rises - rises[4]) / 100
    rows = {"id_characteristic": 0, "step": steps, "voltage_ratio": ratios, "angle_deg": 40 * (ratios - 1) ** 2}
    for number, name in enumerate(net[element].filter(regex="^vkr?_.*percent$")):
        rows[name] = net[element][name].iloc[0] * (1 + 4 * np.abs(ratios - 1) + (number - 2) * (ratios - 1))
    net["trafo_characteristic_table"] = pd.DataFrame(rows)
    net[element] = net[element].assign(tap_dependency_table=True, tap_changer_type="Tabular", **columns)
    net[element]["id_characteristic_table"] = pd.array([0] * len(net[element]), "Int64")
    net.controller.drop(net.controller.index, inplace=True)
    side = "lv" if element == "trafo" else "mv"
    return control.DiscreteTapControl(net, net[element].index.tolist(), 1.0, 1.02, side, element)


def shunt_table(net):
    rows = {"id_characteristic": 0, "step": range(5), "q_mvar": [0, -0.2, -0.7, -0.9, -1.6]}
    net["shunt_characteristic_table"] = pd.DataFrame(rows).assign(p_mw=[0, 0.02, 0.03, 0.08, 0.09])
    pp.create_shunt(net, SIDE, -0.4, step=1, max_step=4, step_dependency_table=True, id_characteristic_table=0)
    control.DiscreteShuntController(net, 0, 0.99, tol=0.008)


def following(net, controller, variable="p_hv_mw", curve=None):
    """Give a tap controller a set-point that rises with the load."""
    curve = curve or control.Characteristic(net, [-8, 0, 8], [0.99, 1.0, 1.03])
    control.VmSetTapControl(net, controller.index, curve.index, variable, tol=TIGHT)


def vertices_hold(result, net, count=3):
    """pandapower's loop rests at a sample of the vertices, with their voltages and on their limits."""
    found = result.verify(net, count).query("limit != 'collapse'")  # there, a mismatch counts with its square root
    assert len(found)
    assert found.converged.all()
    assert (found.vm_gap_pu < 2e-6).all()
    limited = found.dropna(subset="limit_value")
    assert ((limited.value / limited.limit_value - 1).abs() < 1e-4).all()


def highest_voltage(net, size, bus=END, **options):
    """After one run of pandapower's loop on a copy with a further sgen."""
    net = copy.deepcopy(net)
    pp.create_sgen(net, bus, size)
    pp.runpp(net, run_control=True, numba=False, **options)
    return net.res_bus.vm_pu.max()
