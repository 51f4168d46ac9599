"""Small nets for the tests of the public interface. Every call gives a copy of its own."""

import copy
import functools
import random

import pandapower as pp
import pandapower.networks as pn

import pandapower_vfb as pp_vfb


def built_once(build):
    cached = functools.cache(build)
    return functools.wraps(build)(lambda *arguments, **options: copy.deepcopy(cached(*arguments, **options)))


@built_once
def named(name):
    """One of pandapower's networks, or ``ieee14`` and the like."""
    if name.removeprefix("ieee").isdigit():
        return pp_vfb.networks.ieee(int(name[4:]))
    state = random.getstate()
    random.seed(0)  # Kerber grids are drawn at random
    net = getattr(pp_vfb.networks if name == "three_bus" else pn, name)()
    random.setstate(state)
    return net


@built_once
def empty(sn_mva=1.0):
    return pp.create_empty_network(sn_mva=sn_mva)


def add_line(net, start, end, length_km=4.0, **others):
    return pp.create_line_from_parameters(net, start, end, length_km, 0.3, 0.38, 200, 0.4, **others)


def add_trafo(net, hv_bus, lv_bus, **others):
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.5}
    others = {"shift_degree": 150, "tap_changer_type": "Ratio", **taps, **others}
    return pp.create_transformer_from_parameters(net, hv_bus, lv_bus, 25, 110, 20.5, 0.3, 12, 30, 0.8, **others)


def add_trafo3w(net, **others):
    """Beside the ring's transformer. Its third winding feeds a load at bus 9."""
    pp.create_bus(net, 10, index=9)
    pp.create_load(net, 9, 2, 0.5)
    ratings = 110, 20.4, 10.2, 20, 12, 6, 11, 9, 12, 0.3, 0.3, 0.35, 25, 0.6
    return pp.create_transformer3w_from_parameters(
        net, 0, 3, 9, *ratings, shift_mv_degree=150, shift_lv_degree=30, **others
    )


@built_once
def ring():
    """A 110 kV slack at bus 0, a transformer to bus 1, the 20 kV ring 1-2-3-4, and a spur from bus 4 to bus 5."""
    net = empty()
    pp.create_buses(net, 6, [110, 20, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    add_trafo(net, 0, 1)
    for start, end, length_km in ((1, 2, 5), (2, 3, 4), (3, 4, 6), (4, 1, 7), (4, 5, 5)):
        add_line(net, start, end, length_km)
    pp.create_loads(net, [2, 3, 4, 5], [2.0, 1.5, 1.0, 0.8], q_mvar=[0.6, 0.3, 0.4, 0.1])
    return net


@built_once
def two_bus(p_mw=10.0, q_mvar=0.0):
    """A lossless line of 1 p.u. reactance on 100 MVA, from a slack at 1 p.u. to a load at bus 1."""
    net = empty(100.0)
    pp.create_buses(net, 2, 100.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 100, 0, 1.0)
    pp.create_load(net, 1, p_mw, q_mvar)
    return net


def make_voltage_dependent(net, rows, impedance=40.0, current=30.0):
    """The shares for Q get other values than those for P."""
    for column in net.load.columns[net.load.columns.str.startswith("const_")]:
        share = impedance if column.startswith("const_z") else current
        net.load.loc[rows, column] = share * (0.5 if "_q_" in column else 1.0)
    return net


@built_once
def everything():
    """The ring with two rows of every element: the first in service, and the last not."""
    net = ring()
    pp.create_bus(net, 20, index=6)
    pp.create_bus(net, 20, index=7)
    pp.create_switch(net, 3, 6, "b")
    pp.create_switch(net, 3, 2, "l", closed=False)
    add_trafo3w(net)
    net.trafo3w.loc[1] = net.trafo3w.loc[0]
    net.trafo3w.loc[1, "in_service"] = False
    for state in ({"in_service": True}, {"in_service": False}):
        pp.create_load(net, 6, 0.3, 0.1, **state)
        pp.create_sgen(net, 4, 0.5, 0.1, **state)
        pp.create_storage(net, 2, 0.2, 1.0, q_mvar=0.05, **state)
        pp.create_motor(net, 3, 0.2, 0.9, **state)
        pp.create_asymmetric_load(net, 4, 0.1, 0.05, 0.02, 0.01, **state)
        pp.create_asymmetric_sgen(net, 5, 0.02, 0.05, 0.1, 0.02, **state)
        pp.create_shunt(net, 2, -0.3, 0.01, **state)
        pp.create_ward(net, 5, 0.1, 0.05, 0.1, 0.02, **state)
        pp.create_xward(net, 3, 0.1, 0.05, 0.1, 0.02, 5, 60, 1.0, **state)
        pp.create_gen(net, 7, 1.0, 1.01, min_q_mvar=-30, max_q_mvar=30, **state)
        pp.create_impedance(net, 2, 7, 0.01, 0.05, 1.0, **state)
        pp.create_dcline(net, 0, 7, 0.5, 1.0, 0.01, 1.01, 1.01, **state)
    add_line(net, 2, 5, in_service=False)
    add_trafo(net, 0, 2, in_service=False)
    pp.create_ext_grid(net, 4, in_service=False)
    pp.create_bus(net, 20, index=10, in_service=False)
    return net
