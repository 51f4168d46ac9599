"""Random substations with three feeders and ties between them. Rows are copied from a pattern, for speed."""

from __future__ import annotations

import copy
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

CABLE = "thick cable"
_LINE = {"r_ohm_per_km": 0.1, "x_ohm_per_km": 0.12, "c_nf_per_km": 250.0, "max_i_ka": 0.5}
_ZERO_SEQUENCE = {"r0_ohm_per_km": 0.6, "x0_ohm_per_km": 1.0, "c0_nf_per_km": 100.0}
_TABLES = "bus", "line", "trafo", "switch", "load", "sgen", "gen", "asymmetric_load"


@cache
def _pattern() -> Any:
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.85, max_vm_pu=1.15)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1500.0, rx_max=0.1, x0x_max=1.2, r0x0_max=0.2)
    pp.create_std_type(net, _LINE | _ZERO_SEQUENCE, CABLE)
    pp.create_line_from_parameters(net, 0, 1, 1.0, **_LINE, **_ZERO_SEQUENCE, max_loading_percent=100.0)
    pp.create_transformer_from_parameters(
        net, 0, 1, 25.0, 110.0, 20.0, 0.4, 12.0, 14.0, 0.1, 150.0, "hv", 0, 4, -4, 1.25, 0, 0, "Ratio",
        vector_group="Dyn", vk0_percent=11.0, vkr0_percent=0.4, mag0_percent=100.0, mag0_rx=0.1, si0_hv_partial=0.9,
        max_loading_percent=100.0,
    )  # fmt: skip
    pp.create_switch(net, 0, 0, "l")
    pp.create_load(net, 1, 0.0)
    pp.create_sgen(net, 1, 0.0, type="wye")
    pp.create_gen(net, 1, 0.0, min_q_mvar=0.0, max_q_mvar=0.0, controllable=False)
    pp.create_asymmetric_load(net, 1)
    return net


def add_rows(net: Any, table: str, **columns: Any) -> None:
    """The first column has a value for each new row."""
    pattern, count = _pattern()[table], len(next(iter(columns.values())))
    rows = pattern.iloc[[0] * count].reset_index(drop=True)
    for name, values in columns.items():
        rows[name] = pd.Series(values, rows.index, pattern.dtypes.get(name))
    net[table] = pd.concat([net[table], rows], ignore_index=True) if len(net[table]) else rows


def random_feeders(rng: np.random.Generator) -> Any:
    """One or two busbars behind bus 0. A busbar may have a second transformer, in parallel or on standby."""
    net, busbars = copy.copy(_pattern()), list(range(1, rng.integers(2, 4)))
    for table in (*_TABLES, "controller"):
        net[table] = net[table].iloc[:0].copy()
    net.ext_grid, net.user_pf_options = net.ext_grid.assign(vm_pu=rng.uniform(1.0, 1.03)), {}
    ends, switches, feeders, size = [], [], [], len(busbars) + 1
    for number in range(3):
        feeders.append(buses := list(range(size, size := size + rng.integers(2, 4))))
        for pair in zip([busbars[number % len(busbars)], *buses], buses, strict=False):
            switches += [(pair[rng.integers(2)], len(ends), "l", True)] * (rng.random() < 0.3)
            ends.append(pair)
    for first, second in ((0, 1), (1, 2), (2, 0))[: rng.integers(1, 4)]:
        pair = feeders[first][-1], feeders[second][rng.integers(len(feeders[second]) - 1)]
        if rng.random() < 0.15:
            switches.append((*pair, "b", False))
        else:
            switches.append((pair[rng.integers(2)], len(ends), "l", rng.random() < 0.25))
            ends.append(pair)
    if has_second := rng.random() < 0.4:
        switches.append((rng.integers(2), len(busbars), "t", rng.random() < 0.6))
    add_rows(net, "bus", vn_kv=[110.0] + [20.0] * (size - 1))
    starts, stops = zip(*ends, strict=True)
    ranges = {"length_km": (1, 6), "r_ohm_per_km": (0.12, 0.45), "x_ohm_per_km": (0.12, 0.4), "max_i_ka": (0.15, 0.6)}
    add_rows(
        net, "line", from_bus=starts, to_bus=stops, **{key: rng.uniform(*own, len(ends)) for key, own in ranges.items()}
    )
    rows = np.array(busbars + [1] * has_second)
    ratings, reactances = rng.choice([10.0, 16.0, 25.0], 3)[rows], rng.uniform(8, 14, 3)[rows]
    stops = {"tap_min": -rng.integers(1, 6), "tap_max": rng.integers(1, 6)}
    add_rows(net, "trafo", lv_bus=rows, sn_mva=ratings, vk_percent=reactances, **stops)
    add_rows(net, "switch", **dict(zip(("bus", "element", "et", "closed"), zip(*switches, strict=True), strict=True)))
    p_mw = rng.uniform(0.05, 0.8, len(buses := np.concatenate(feeders)))
    add_rows(net, "load", bus=buses, p_mw=p_mw, q_mvar=p_mw * rng.uniform(0, 0.45, len(buses)))
    add_rows(net, "sgen", bus=rng.choice(buses, 2), p_mw=rng.uniform(0.2, 2, 2), sn_mva=rng.uniform(2.5, 4, 2))
    return net
