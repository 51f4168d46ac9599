"""The networks of the sweep, and how often each takes its turn."""

from __future__ import annotations

import itertools
import random
from functools import cache
from importlib.util import find_spec

import pandapower as pp
import pandapower.networks as pn

# Functions of pandapower.networks, with their numbers of buses: a case is placed without loading any network.
BUILT_IN = {
    "case4gs": 4,
    "case5": 5,
    "case6ww": 6,
    "case9": 9,
    "case14": 14,
    "case24_ieee_rts": 24,
    "case30": 30,
    "case_ieee30": 30,
    "case33bw": 33,
    "case39": 39,
    "case57": 57,
    "case89pegase": 89,
    "case118": 118,
    "case145": 145,
    "case_illinois200": 200,
    "case300": 300,
    "case1354pegase": 1354,
    "case1888rte": 1888,
    "case2848rte": 2848,
    "case2869pegase": 2869,
    "case3120sp": 3120,
    "case6470rte": 6470,
    "case6495rte": 6495,
    "case6515rte": 6515,
    "case9241pegase": 9241,
    "GBreducednetwork": 29,
    "GBnetwork": 2224,
    "iceland": 189,
    "create_cigre_network_hv": 13,
    "create_cigre_network_mv": 15,
    "create_cigre_network_lv": 44,
    "create_dickert_lv_network": 3,
    "create_synthetic_voltage_control_lv_network": 26,
    "create_kerber_landnetz_freileitung_1": 15,
    "create_kerber_landnetz_freileitung_2": 10,
    "create_kerber_landnetz_kabel_1": 18,
    "create_kerber_landnetz_kabel_2": 30,
    "create_kerber_dorfnetz": 116,
    "create_kerber_vorstadtnetz_kabel_1": 294,
    "create_kerber_vorstadtnetz_kabel_2": 290,
    "kb_extrem_landnetz_freileitung": 28,
    "kb_extrem_landnetz_kabel": 54,
    "kb_extrem_landnetz_freileitung_trafo": 29,
    "kb_extrem_landnetz_kabel_trafo": 56,
    "kb_extrem_dorfnetz": 118,
    "kb_extrem_dorfnetz_trafo": 236,
    "kb_extrem_vorstadtnetz_1": 292,
    "kb_extrem_vorstadtnetz_2": 292,
    "kb_extrem_vorstadtnetz_trafo_1": 384,
    "kb_extrem_vorstadtnetz_trafo_2": 386,
    "example_simple": 7,
    "example_multivoltage": 57,
    "panda_four_load_branch": 6,
    "four_loads_with_branches_out": 10,
    "simple_four_bus_system": 4,
    "simple_mv_open_ring_net": 7,
    "mv_oberrhein": 179,
    "ieee_european_lv_asymmetric": 907,
    "lv_schutterwald": 2940,
}
SIMBENCH = {
    "1-LV-rural1--0-sw": 15,
    "1-LV-urban6--2-sw": 59,
    "1-MV-rural--0-sw": 97,
    "1-MV-urban--1-sw": 144,
    "1-HV-mixed--0-sw": 306,
    "1-EHV-mixed--0-no_sw": 571,
}
BUS_COUNTS = BUILT_IN | SIMBENCH

MOST_BUSES_EVERY_SWEEP = 1000


@cache
def schedule(seed: int, count: int) -> list[str]:
    """A network for each of so many cases. SimBench's are left out if it is not installed.

    The larger a network, the rarer its turns. The largest share the last one, and the seed chooses among them.
    """
    sizes = BUS_COUNTS if find_spec("simbench") else BUILT_IN
    large = [name for name, size in sizes.items() if size > MOST_BUSES_EVERY_SWEEP]
    turns = (
        name
        for lap in itertools.count()
        for name, size in sizes.items()
        if name not in large and lap % _laps_between_turns(size) == 0
    )
    return [*itertools.islice(turns, count - 1), large[seed % len(large)]]


def _laps_between_turns(bus_count: int) -> int:
    return 1 if bus_count <= 20 else 4 if bus_count <= 60 else 16 if bus_count <= 200 else 32


@cache
def load(name: str) -> pp.pandapowerNet:
    """The network, the same in every run. Callers share it, and must not change it."""
    if name in SIMBENCH:
        import simbench

        return simbench.get_simbench_net(name)
    # Some builders draw cable types from the global generator.
    state = random.getstate()
    random.seed(0)
    try:
        return getattr(pn, name)()
    finally:
        random.setstate(state)
