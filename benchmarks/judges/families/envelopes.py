"""`envelopes` of up to four customers on random nets. pandapower solves every corner, and some points inside."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp

from judges import low_voltage
from judges.cases import Case
from judges.families import small_nets
from judges.verdicts import Evidence, TooSmall, Wrong
from pandapower_vfb import Axis

CASES = 27
RAISED_BY = 0.02  # of the largest limit
POINTS_INSIDE = 4
NOISE = 1e-6

Margin = Callable[[np.ndarray], float]
"""From each customer's export in MW to the least margin."""


def draw(seed: int, number: int) -> Case:
    rng, on_phases = np.random.default_rng([seed, number, 4]), number % 2 == 0
    while True:
        net, limits = (low_voltage.random_net(rng), low_voltage.random_limits(rng)) if on_phases else _meshed(rng)
        first = low_voltage.FIRST_LV_BUS if on_phases else 1
        buses = rng.integers(first, len(net.bus), rng.integers(2, 5)).tolist()
        phases = [[None, *"abc"][choice] for choice in rng.integers(4 if on_phases else 1, size=len(buses))]
        factors = [[None, 0.95, -0.9][choice] for choice in rng.integers(3, size=len(buses))]
        per_mw = np.array([1 + 1j * np.tan(np.arccos(factor or 1)) for factor in factors])
        margin = partial(_on_phases if on_phases else _balanced, net, limits, buses, phases, per_mw)
        if margin(np.zeros(len(buses))) > 0.01:
            break
    plants = zip(buses, phases, factors, strict=True)
    arguments = {
        "customers": [Axis.plant(bus, phase=phase, power_factor=factor) for bus, phase, factor in plants],
        "fairness": str(rng.choice(["equal", "proportional", "total"])),
        "mode": "pf_3ph" if on_phases else "pf",
    }
    return Case(f"{len(net.bus)} random buses", net, "envelopes", arguments | limits, partial(judge, margin, rng))


def _meshed(rng: np.random.Generator) -> tuple[Any, dict[str, float]]:
    band = round(rng.uniform(0.05, 0.1), 3)
    limits = {"min_vm_pu": 1 - band, "max_vm_pu": 1 + band, "max_loading_percent": float(rng.integers(60, 200))}
    return small_nets.random_net(rng), limits


def _on_phases(net: Any, limits: dict, buses: list, phases: list, per_mw: np.ndarray, p_mw: np.ndarray) -> float:
    return low_voltage.least_margin(
        low_voltage.with_demand(net, zip(buses, phases, -per_mw * p_mw, strict=True)), limits
    )


def _balanced(net: Any, limits: dict, buses: list, phases: list, per_mw: np.ndarray, p_mw: np.ndarray) -> float:
    net = copy.deepcopy(net)
    pp.create_sgens(net, buses, p_mw, (per_mw * p_mw).imag)
    try:
        pp.runpp(net, numba=False, max_iteration=40)
    except pp.LoadflowNotConverged:
        return -np.inf
    vm_pu, loading = net.res_bus["vm_pu"], net.res_line["loading_percent"].max()
    voltage = min(vm_pu.min() - limits["min_vm_pu"], limits["max_vm_pu"] - vm_pu.max())
    return min(voltage, 1 - loading / limits["max_loading_percent"])


def judge(margin: Margin, rng: np.random.Generator, result: Any) -> Evidence:
    """Every corner must hold; and for one limit that is drawn, a corner must break when it is raised."""
    box = result.table[["import_mw", "export_mw"]].to_numpy() * [-1, 1]
    corners = np.array(list(product(*box)))
    places = np.vstack([corners, rng.uniform(*box.T, (POINTS_INSIDE, len(box)))])
    margins = np.array([margin(place) for place in places])
    if margins.min() < -NOISE:
        raise Wrong(f"at {places[margins.argmin()].tolist()} MW, the least margin is {margins.min():.3g}")
    if any("did not settle" in caveat for caveat in result.caveats):
        return Evidence(places=len(places), runpp_verdicts=len(places), complete=False)
    customer, side = rng.integers(len(box)), rng.integers(2)
    raised = corners[order := np.argsort(margins[: len(corners)])].copy()
    raised = raised[np.array(list(product(range(2), repeat=len(box))))[order, customer] == side]
    raised[:, customer] += (2 * side - 1) * RAISED_BY * np.abs(box).max()
    # A limit that a customer hardly affects may take more than this to break, but it must come closer.
    if not any(margin(place) < margins.min() for place in raised):
        raise TooSmall(f"customer {customer} could {('import', 'export')[side]} more at no cost to the others")
    return Evidence(places=len(places), runpp_verdicts=len(places) + 1)
