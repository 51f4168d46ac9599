"""A small feeder and its costs, for the tests of remedies."""

import copy
from functools import cache

import pandapower as pp
import pandas as pd

THIN, THICK = "NA2XS2Y 1x95 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV"
KM = 2.0, 5.0, 3.0
SITE = 4
ROWS = {
    "replace": {"element": "line", "std_type": THICK, "cost": 5_000, "cost_per_km": 90_000},
    "parallel": {"element": "line", "cost_per_km": 70_000},
    "regulate": {"cost": 30_000, "vm_lower_pu": 0.975, "vm_upper_pu": 0.995},
    "power_factor": {"value": -0.9, "cost": 10_000},
    "curtail": {"cost_per_mwh": 100.0},
    "move": {"std_type": THICK, "cost_per_km": 100_000},
}


def costs(*kinds, **changes):
    return pd.DataFrame([{"measure": kind, **ROWS[kind], **changes} for kind in kinds or ROWS])


def feeder():
    """A transformer and three cables in a row, with geodata in metres. Bus 4 takes about 4 MW within 1.05 p.u."""
    return copy.deepcopy(_feeder())


@cache
def _feeder():
    net = pp.create_empty_network()
    places = [(0, 0), (0, 0), (1800, 0), (4000, 3000), (1800, 2400)]
    pp.create_buses(net, 5, [110.0, 20.0, 20.0, 20.0, 20.0], geodata=places, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, 1.025, s_sc_max_mva=1500, s_sc_min_mva=1000, rx_max=0.1, rx_min=0.1)
    net.ext_grid[["x0x_max", "r0x0_max"]] = 1.0, 0.1
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_lines(net, [1, 2, 3], [2, 3, 4], KM, THIN)
    net.line["endtemp_degree"] = 80.0
    pp.create_loads(net, [2, 3, 4], 0.3, 0.1)
    return net


def with_zero_sequence(net):
    lines = {"r0_ohm_per_km": 1.0, "x0_ohm_per_km": 0.5, "c0_nf_per_km": 200.0}
    net.line = net.line.assign(**lines)
    net.std_types["line"][THICK] |= lines
    net.trafo = net.trafo.assign(
        vector_group="Dyn", vk0_percent=12.0, vkr0_percent=0.4, mag0_percent=100.0, mag0_rx=0.0, si0_hv_partial=0.9
    )
    return net
