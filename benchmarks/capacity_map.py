"""What the parts of a published capacity map cost, against the plain map of the same grid. About a minute.

    python benchmarks/capacity_map.py [--simbench]

Times are the least CPU seconds of a few calls. The second table compares seeded queues with all their corners.
"""

from __future__ import annotations

import argparse
import copy
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from pandapower.shortcircuit import calc_sc

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis, hosting_capacity


def seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.process_time()
        call()
        times.append(time.process_time() - started)
    return min(times)


def random_queue(buses: Any, count: int, total_mw: float, seed: int = 0) -> list[tuple[Axis, float]]:
    """Generation and load at several power factors."""
    random = np.random.default_rng(seed)
    signs, factors = random.choice(["generation", "load"], count), random.choice([1.0, 0.95, -0.9], count)
    sizes = random.uniform(0.2, 1.8, count) * total_mw / count
    cells = zip(random.choice(buses, count), signs.tolist(), factors, sizes, strict=True)
    return [(Axis.plant(bus, sign=sign, power_factor=factor), p_mw) for bus, sign, factor, p_mw in cells]


def with_fault_data(net: Any) -> Any:
    net.ext_grid[["s_sc_max_mva", "s_sc_min_mva", "rx_max", "rx_min"]] = 2000.0, 1000.0, 0.1, 0.1
    net.sgen["k"], net.line["endtemp_degree"] = 1.2, 80.0
    return net


def costs(name: str, net: Any, total_mw: float, repeats: int, **options: Any) -> None:
    def timed(**more: Any) -> tuple[float, float]:
        """The plain map and another in turns, so that both meet the same machine."""
        calls = partial(hosting_capacity, net, **options), partial(hosting_capacity, net, **options, **more)
        plain, other = np.min([[seconds(call, 1) for call in calls] for _ in range(repeats)], axis=0)
        return plain, other

    print(name)
    queue = random_queue(net.bus.index[net.bus["vn_kv"] < 100], 100, total_mw)
    for what, more in (("a queue of 100", {"queue": queue}), ("by_limit", {"by_limit": True})):
        plain, other = timed(**more)
        print(f"  {what:26} {other / plain:6.2f} times the plain map's {plain:.3f} s (target 3)")
    states = 1 + 2 * len(options.get("nminus1_cases", {}).get("line", {}).get("index", ()))
    for case, more in (("min", {"min_short_circuit_ratio": 10}), ("max", {"max_ikss_ka": 40})):
        (plain, other), own = timed(**more), seconds(partial(calc_sc, copy.deepcopy(net), case=case))
        print(f"  {next(iter(more)):26} {(other - plain) / own / states:6.2f} calc_sc calls more (target 1)")


def draws(net: Any) -> None:
    one = seconds(partial(pp.runpp, copy.deepcopy(net)), 10)
    for sizes in ([0.25, 0.5, 1.0], np.random.default_rng(0).normal(0.5, 0.05, 100)):
        call = partial(pp_vfb.stochastic_hosting, net, net.load["bus"], sizes, max_vm_pu=1.04, max_loading_percent=90)
        plants, ratio = len(call().plants) / 1000, seconds(call, 2) / one
        print(f"1,000 draws of {plants:.0f} plants: {ratio:.0f} runpp calls of {1000 * one:.1f} ms (target 100)")


def corners(net: Any, queue: list[tuple[Any, float]]) -> Iterator[Any]:
    other, plants = copy.deepcopy(net), [axis.unbuilt for axis, _ in queue]
    p_mw = np.array([p_mw * (-1 if axis.unbuilt.sign == "load" else 1) for axis, p_mw in queue])
    rows = pp.create_sgens(other, [plant.bus for plant in plants], p_mw, p_mw * [plant.q_per_p for plant in plants])
    for built in product((0.0, 1.0), repeat=len(queue)):
        other.sgen.loc[rows, "scaling"] = built
        yield other


def against_corners(seeds: int) -> None:
    meshed = pn.mv_oberrhein()
    meshed.switch["closed"], meshed.trafo["tap_pos"] = True, -2
    cases = [
        ("mv_oberrhein", pn.mv_oberrhein(), 2.0, {"max_vm_pu": 1.05}),
        ("mv_oberrhein, meshed", meshed, 8.0, {"max_vm_change_pu": 0.02}),
        ("case39", pn.case39(), 250.0, {"max_vm_pu": 1.1}),
    ]
    print("A queue of 5 over the least of its 32 corners, at all buses. Below 1, a size in between is worse.")
    for (name, net, total_mw, options), sign in product(cases, ("generation", "load")):
        ratios, ask = [], partial(hosting_capacity, sign=sign, existing_violations="enforce", **options)
        for seed in range(seeds):
            queue = random_queue(net.load["bus"], 5, total_mw, seed)
            least = np.min([ask(one).table["p_mw"] for one in corners(net, queue)], axis=0)
            ratios += (ask(net, queue=queue).table["p_mw"] / least).dropna().tolist()
        print(f"  {name:22} {sign:10} {len(ratios):5} capacities, {min(ratios):.5f} to {max(ratios):.5f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simbench", action="store_true", help="also a SimBench grid with its study cases and outages")
    parser.add_argument("--seeds", type=int, default=1, help="queues for each grid; default: 1")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    costs("mv_oberrhein", net := with_fault_data(pn.mv_oberrhein()), 4.0, 7)
    draws(net)
    if given.simbench:
        net = with_fault_data(pp_vfb.read_net("1-MV-semiurb--0-sw"))
        options = {"profiles": "study-cases", "existing_violations": "relax"}
        costs("1-MV-semiurb--0-sw, study cases", net, 4.0, 2, **options)
        costs("with 20 outages", net, 4.0, 1, nminus1_cases={"line": {"index": net.line.index[::6][:20]}}, **options)
    if given.seeds:
        against_corners(given.seeds)


if __name__ == "__main__":
    main()
