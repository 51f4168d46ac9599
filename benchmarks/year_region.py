"""The region of two solar plants over a SimBench year, against that year at one point in power-grid-model."""

from __future__ import annotations

import time
import tracemalloc
from functools import partial
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from grid_model import GridModel

import pandapower_vfb as pp_vfb

CODE = "1-MV-rural--0-sw"
PLANTS = {40: "PV3", 64: "PV7"}
LIMITS = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100.0}
MOST_YEARS, MOST_GROWTH, MOST_MB = 0.5, 11.0, 500.0
INSIDE, OUTSIDE = 0.997, 1.003
NOTE = f"""\
The plants are at buses {" and ".join(map(str, PLANTS))}, with SimBench's profiles {" and ".join(PLANTS.values())}.
Our time includes the conversion, and the peer's does not. The peer uses iterative_current on one thread."""


def year(copies: int = 1) -> tuple[Any, dict[Any, pd.DataFrame], dict[int, pd.Series]]:
    """The net, its profiles and the plants' shares. Each further copy of the year is up to 2% smaller."""
    net = simbench.get_simbench_net(CODE)
    tables = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)

    def repeated(table: Any) -> Any:
        return pd.concat([table * size for size in np.linspace(1, 0.98, copies)], ignore_index=True)

    shares = {bus: repeated(net.profiles["renewables"][name]) for bus, name in PLANTS.items()}
    return net, {key: repeated(table) for key, table in tables.items()}, shares


def region(net: Any, profiles: Any, shares: dict[int, pd.Series]) -> pp_vfb.Boundary:
    axes = (pp_vfb.Axis.plant(bus, profile=own) for bus, own in shares.items())
    return pp_vfb.trace_axes(net, *axes, profiles=profiles, progress=False, **LIMITS)


def batch_at(peer: GridModel, profiles: Any, shares: dict[int, pd.Series], ratings: Any) -> Any:
    added = {bus: rating * own.to_numpy() for (bus, own), rating in zip(shares.items(), ratings, strict=True)}
    return peer.update(profiles, added)


def broken_limits(vm_pu: np.ndarray, percent: np.ndarray) -> dict[str, np.ndarray]:
    """For each limit, whether each row breaks it. A row without a solution breaks all."""
    return {
        "min_vm_pu": ~(vm_pu >= LIMITS["min_vm_pu"]).all(axis=-1),
        "max_vm_pu": ~(vm_pu <= LIMITS["max_vm_pu"]).all(axis=-1),
        "max_loading_percent": ~(percent <= LIMITS["max_loading_percent"]).all(axis=-1),
    }


def check(boundary: pp_vfb.Boundary, net: Any, peer: GridModel, profiles: Any, shares: Any) -> list[dict[str, Any]]:
    """At each corner and in the middle of each stretch: the whole year in the peer, and the named step in runpp."""
    points, rows = boundary.points, []
    starts = boundary.segments["point"].to_numpy()
    middles = (starts + np.append(starts[1:], len(points))) // 2
    for point in points.loc[np.union1d(starts, middles)].itertuples():
        if point.limit == "bounds":
            continue
        row = {"x": point.x, "y": point.y, "Limit": point.limit, "Step": point.time_step}
        for share in (INSIDE, OUTSIDE):
            ratings = share * point.x, share * point.y
            flows = peer.flows(batch_at(peer, profiles, shares, ratings))
            broken = broken_limits(flows.vm_pu, np.hstack(flows[1:]))
            moved = boundary.net_at(net, *ratings, time_step=point.time_step)
            pp.runpp(moved, numba=False)
            percent = np.concatenate([moved.res_line.loading_percent, moved.res_trafo.loading_percent])
            is_broken = broken_limits(moved.res_bus.vm_pu.to_numpy(), percent)[point.limit]
            row[f"Steps broken at {share}"] = count = int(np.any(list(broken.values()), axis=0).sum())
            if not (is_broken and broken[point.limit][point.time_step] if share > 1 else not (is_broken or count)):
                raise AssertionError(f"the peer or runpp contradicts {row}")
        rows.append(row)
    return rows


def growth(copies: int) -> dict[str, float]:
    given = year(copies)
    region(*(given[0], *({key: own[:500] for key, own in part.items()} for part in given[1:])))
    # Resident memory would hide what fits into the space that building the input has freed.
    tracemalloc.start()
    started = time.process_time()
    region(*given)
    seconds, steps = time.process_time() - started, len(given[1]["load", "p_mw"])
    return {"Steps": steps, "CPU [s]": seconds, "Beyond the input [MB]": tracemalloc.get_traced_memory()[1] / 1e6}


def main() -> None:
    options = measure.arguments(__doc__, repeats=3, only=["speed", "check", "growth"])
    if {"speed", "check"} & set(options.only):
        net, profiles, shares = year()
        peer, boundary = GridModel(net, list(PLANTS)), region(net, profiles, shares)
    if "speed" in options.only:
        update = batch_at(peer, profiles, shares, boundary.region.centroid.coords[0])
        contenders = {"ours": partial(region, net, profiles, shares), "peer": partial(peer.solve, update)}
        ours, theirs = (timed.seconds for timed in measure.race(contenders, options.repeats, warm_up=False).values())
        row = {"Network": CODE, "Region [s]": ours, "power-grid-model's year [s]": theirs, "Ratio": ours / theirs}
        measure.print_table("A year's region", [row | {"Target": measure.at_most(ours / theirs, MOST_YEARS)}], NOTE)
    if "check" in options.only:
        measure.print_table("Just inside and outside its edge", check(boundary, net, peer, profiles, shares))
    if "growth" in options.only:
        rows = [measure.in_new_process(growth, copies) for copies in (1, 10)]
        ratio, memory = rows[1]["CPU [s]"] / rows[0]["CPU [s]"], rows[1]["Beyond the input [MB]"]
        verdicts = f"Time: {ratio:.1f} times, {measure.at_most(ratio, MOST_GROWTH)}."
        measure.print_table("Ten times the steps", rows, f"{verdicts} Memory: {measure.at_most(memory, MOST_MB)}.")
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
