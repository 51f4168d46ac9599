"""Random unbalanced low-voltage nets, and the verdict of `runpp_3ph` on them."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from functools import cache

import numpy as np
import pandapower as pp

from judges.verdicts import JudgeFailed

PHASES = "abc"
FIRST_LV_BUS = 2
SHIFTS = {"Dyn": 150.0, "YNyn": 0.0, "Yzn": 150.0}


def random_net(rng: np.random.Generator) -> pp.pandapowerNet:
    """A source, a cable and a transformer, and a tree of cables with up to two more. Some loads are in delta."""
    size, net, group = int(rng.integers(6, 13)), copy.deepcopy(_empty_net()), str(rng.choice(list(SHIFTS)))
    pp.create_buses(net, size, np.where(np.arange(size) < FIRST_LV_BUS, 20.0, 0.4))
    source = {"s_sc_max_mva": 10 ** rng.uniform(1, 3), "rx_max": 0.2, "x0x_max": 1.5, "r0x0_max": 0.3}
    pp.create_ext_grid(net, 0, vm_pu=rng.uniform(0.99, 1.03), **source)
    pp.create_transformer_from_parameters(
        net, 1, FIRST_LV_BUS, rng.choice([0.1, 0.25, 0.63]), 20.0, 0.4, 1.2, 4.0, 0.3, 0.4, SHIFTS[group],
        vector_group=group, vk0_percent=3.8, vkr0_percent=1.1, mag0_percent=100.0, mag0_rx=0.1, si0_hv_partial=0.9,
    )  # fmt: skip
    ends = {(0, 1), *((int(rng.integers(FIRST_LV_BUS, bus)), bus) for bus in range(FIRST_LV_BUS + 1, size))}
    ends |= {tuple(sorted(rng.choice(range(FIRST_LV_BUS, size), 2, replace=False))) for _ in range(rng.integers(3))}
    count = len(ends)
    r_ohm, x_ohm = rng.uniform(0.15, 0.6, count), rng.uniform(0.07, 0.3, count)
    r0_ohm, x0_ohm = r_ohm * rng.uniform(1, 4), x_ohm * rng.uniform(1, 4)
    pp.create_lines_from_parameters(
        net, *zip(*sorted(ends), strict=True), rng.uniform(0.03, 0.2, count), r_ohm, x_ohm, 250.0,
        rng.uniform(0.12, 0.35, count), r0_ohm_per_km=r0_ohm, x0_ohm_per_km=x0_ohm, c0_nf_per_km=150.0,
    )  # fmt: skip
    for bus in range(FIRST_LV_BUS + 1, size):
        p_mw, kind = rng.uniform(0, 0.002, 3) * (rng.random(3) < 0.6), "delta" if rng.random() < 0.08 else "wye"
        create = pp.create_asymmetric_sgen if rng.random() < 0.25 else pp.create_asymmetric_load
        create(net, bus, *p_mw, *p_mw * rng.uniform(0, 0.4), type=kind)
    return net


def random_limits(rng: np.random.Generator) -> dict[str, float]:
    band = round(rng.uniform(0.06, 0.1), 3)
    limits = {"min_vm_pu": 1 - band, "max_vm_pu": 1 + band, "max_loading_percent": float(rng.integers(60, 140))}
    return limits | {"max_unbalance_percent": round(rng.uniform(1.5, 4), 2)} if rng.random() < 0.5 else limits


def with_demand(net: pp.pandapowerNet, demands: Iterable[tuple[int, str | None, complex]]) -> pp.pandapowerNet:
    """A copy with further MVA at each bus: on a phase, or else a third on each."""
    net = copy.deepcopy(net)
    for bus, phase, power in demands:
        powers = power * np.array([1 / 3 if phase is None else own == phase for own in PHASES], complex)
        pp.create_asymmetric_load(net, bus, *powers.real, *powers.imag)
    return net


def least_margin(net: pp.pandapowerNet, limits: Mapping[str, float]) -> float:
    """In p.u. for voltages, and as a share of the limit for the rest. It is negative if a limit is broken."""
    try:
        pp.runpp_3ph(net, max_iteration=300, numba=False)
    except pp.LoadflowNotConverged:
        raise JudgeFailed("runpp_3ph does not converge") from None
    vm_pu = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in PHASES]].to_numpy()
    loading = max(net.res_line_3ph["loading_percent"].max(), net.res_trafo_3ph["loading_percent"].max())
    return min(
        vm_pu.min() - limits["min_vm_pu"],
        limits["max_vm_pu"] - vm_pu.max(),
        1 - loading / limits["max_loading_percent"],
        1 - net.res_bus_3ph["unbalance_percent"].max() / limits.get("max_unbalance_percent", np.inf),
    )


@cache
def _empty_net() -> pp.pandapowerNet:
    return pp.create_empty_network(sn_mva=1.0)
