"""Small unbalanced nets, and pandapower's own verdict on them."""

import numpy as np
import pandapower as pp
import pandas as pd

CABLE = {"r_ohm_per_km": 0.32, "x_ohm_per_km": 0.08, "c_nf_per_km": 250.0, "max_i_ka": 0.2}
CABLE |= {"r0_ohm_per_km": 1.1, "x0_ohm_per_km": 0.33, "c0_nf_per_km": 150.0}
SHIFTS = {"Dyn": 150.0, "YNyn": 0.0, "Yzn": 150.0}


def add_trafo(net, hv_bus, lv_bus, vector_group="Dyn"):
    return pp.create_transformer_from_parameters(
        net, hv_bus, lv_bus, sn_mva=0.25, vn_hv_kv=20.0, vn_lv_kv=0.4, vk_percent=4.0, vkr_percent=1.2, pfe_kw=0.6,
        i0_percent=0.3, shift_degree=SHIFTS.get(vector_group, 30.0), vector_group=vector_group, vk0_percent=3.8,
        vkr0_percent=1.1, mag0_percent=100.0, mag0_rx=0.1, si0_hv_partial=0.9, tap_side="hv", tap_neutral=0, tap_min=-4,
        tap_max=4, tap_step_percent=1.5, tap_pos=-1, tap_changer_type="Ratio",
    )  # fmt: skip


def bare_feeder(vector_group="Dyn", sn_mva=1.0):
    """A weak source at bus 0, a cable to bus 1, a transformer to bus 2, and cables from there to 3, 4 and 5."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    pp.create_buses(net, 6, [20.0, 20.0, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.01, s_sc_max_mva=8.0, rx_max=0.2, x0x_max=1.5, r0x0_max=0.3)
    add_trafo(net, 1, 2, vector_group)
    for start, end, length_km in ((0, 1, 2.0), (2, 3, 0.12), (3, 4, 0.15), (3, 5, 0.2)):
        pp.create_line_from_parameters(net, start, end, length_km, **CABLE)
    return net


def feeder(vector_group="Dyn", connection="wye", sn_mva=1.0):
    net = bare_feeder(vector_group, sn_mva)
    pp.create_load(net, 3, 0.012, 0.004, type=connection)
    pp.create_asymmetric_load(net, 4, 0.008, 0.002, 0.004, 0.002, 0.001, 0.0, type=connection)
    pp.create_asymmetric_load(net, 5, 0.0, 0.005, 0.001, 0.0, 0.001, 0.0, scaling=0.8, type=connection)
    pp.create_asymmetric_sgen(net, 5, 0.0, 0.0, 0.006, type=connection)
    return net


def balanced_feeder():
    net = bare_feeder()
    pp.create_loads(net, [3, 4, 5], [0.012, 0.01, 0.02], [0.004, 0.002, 0.003])
    return net


def ring():
    """Two transformers feed a ring, so that no single outage cuts off a load."""
    net = feeder()
    hv_bus, lv_bus = pp.create_buses(net, 2, [20.0, 0.4])
    add_trafo(net, hv_bus, lv_bus)
    for start, end, length_km in ((0, hv_bus, 3.0), (lv_bus, 4, 0.1), (lv_bus, 5, 0.25)):
        pp.create_line_from_parameters(net, start, end, length_km, **CABLE)
    return net


def solved(net):
    pp.runpp_3ph(net, max_iteration=200, numba=False)
    return net


def voltages(net):
    """The magnitudes that runpp_3ph has found, by bus and phase."""
    values = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]].to_numpy()
    return pd.Series(values.ravel(), pd.MultiIndex.from_product([net.bus.index, list("abc")]))


def is_allowed(net, min_vm_pu=0.9, max_vm_pu=1.1, max_loading_percent=np.inf, max_unbalance_percent=np.inf):
    vm_pu = voltages(solved(net))
    loading = max(net.res_line_3ph["loading_percent"].max(), net.res_trafo_3ph["loading_percent"].max())
    return bool(
        min_vm_pu <= vm_pu.min()
        and vm_pu.max() <= max_vm_pu
        and loading <= max_loading_percent
        and net.res_bus_3ph["unbalance_percent"].max() <= max_unbalance_percent
    )
