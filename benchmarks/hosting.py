"""`hosting_capacity` and `boundary_series`: against power-grid-model and runpp, and on large grids."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench
from grid_model import Flows, GridModel
from judges.capacity import INSIDE, OUTSIDE, Judge
from year_region import CODE, LIMITS, MOST_GROWTH, MOST_MB, broken_limits

import pandapower_vfb as pp_vfb

BUS = 40
BISECTIONS, LARGEST_MW = 14, 64.0
LARGEST_SIMBENCH = "1-MVLV-urban-all-0-sw"
RELAX = {"existing_violations": "relax", "relax_by_pu": 0.005, "relax_by_percent": 5.0}
GRIDS: dict[str, tuple[Callable[[], Any], dict[str, Any]]] = {
    "CIGRE LV": (pn.create_cigre_network_lv, {"power_factor": -0.95}),
    "CIGRE MV": (pn.create_cigre_network_mv, {"sign": "load", **RELAX}),
    "mv_oberrhein": (pn.mv_oberrhein, {"max_vm_change_pu": 0.05}),
    "1-HV-mixed--0-no_sw": (partial(simbench.get_simbench_net, "1-HV-mixed--0-no_sw"), RELAX),
    "case39": (pn.case39, {"enforce_q_lims": True}),
}
NOTE = "Our time includes the conversion, and the peer's does not. The peer uses iterative_current on one thread."
capacity = partial(pp_vfb.hosting_capacity, progress=False, **LIMITS)


def year(copies: int = 1) -> tuple[Any, dict[Any, pd.DataFrame]]:
    """Each further copy of the year is up to 2% smaller."""
    net, sizes = simbench.get_simbench_net(CODE), np.linspace(1, 0.98, copies)
    tables = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    return net, {key: pd.concat([own * size for size in sizes], ignore_index=True) for key, own in tables.items()}


def series(net: Any, profiles: Any, **options: Any) -> pp_vfb.BoundarySeries:
    return pp_vfb.boundary_series(net, pp_vfb.Axis.plant(BUS), profiles=profiles, progress=False, **LIMITS, **options)


def broken_in(flows: Flows) -> dict[str, np.ndarray]:
    return broken_limits(flows.vm_pu, np.hstack(flows[1:]))


def bisection(net: Any) -> tuple[Callable[[], Any], pd.Series]:
    """The peer's rounds with their batches made beforehand, and the capacities that they bracket."""
    buses = net.bus.index.difference(net.ext_grid["bus"])
    peer, low, batches = GridModel(net, buses), np.zeros(len(buses)), []
    for number in range(1, BISECTIONS + 1):
        sizes = low + LARGEST_MW / 2**number
        batches.append(peer.update(None, dict(zip(buses, np.diag(sizes), strict=True))))
        low = np.where(np.any(list(broken_in(peer.flows(batches[-1])).values()), axis=0), low, sizes)
    return lambda: [peer.solve(batch) for batch in batches], pd.Series(low, buses)


def speed(repeats: int) -> None:
    rows = []

    def race(peer_job: str, peer: Callable[[], Any], jobs: dict[str, tuple[Callable[[], Any], float]]) -> list[Any]:
        timed = measure.race({"peer": peer, **{name: job for name, (job, _) in jobs.items()}}, repeats)
        for name, (_, target) in jobs.items():
            ours, theirs = timed[name].seconds, timed["peer"].seconds
            row = {"Job": name, "Ours [s]": ours, "Against": peer_job, "That [s]": theirs, "Ratio": ours / theirs}
            rows.append(row | {"Target": measure.at_most(ours / theirs, target)})
        return [timed[name].result for name in jobs]

    net = pn.mv_oberrhein()
    rounds, low = bisection(net)
    (found,) = race("14 rounds of bisection", rounds, {"Every bus of mv_oberrhein": (partial(capacity, net), 0.12)})
    if not (found.table["p_mw"][low.index] - low).between(-1e-3, 1e-3 + LARGEST_MW / 2**BISECTIONS).all():
        raise AssertionError("a capacity lies outside the peer's bracket")
    net, profiles = year()
    peer = GridModel(net, [BUS])
    batch = peer.update(profiles, {BUS: np.ones(len(profiles["load", "p_mw"]))})
    jobs = {
        f"A series over the year of {CODE}": (partial(series, net, profiles), 0.5),
        "Every bus over that year": (partial(capacity, net, profiles=profiles), 0.5),
    }
    race("the year at one point", partial(peer.solve, batch), jobs)
    net = pn.ieee_european_lv_asymmetric()
    job = partial(capacity, net, phase="a", mode="pf_3ph"), 25.0
    race("runpp_3ph", partial(pp.runpp_3ph, copy.deepcopy(net)), {"Every bus of the European LV feeder, phase a": job})
    measure.print_table("Speed", rows, NOTE)


def two_cores(repeats: int) -> None:
    net, profiles = year()
    jobs = {
        "A series over a year": partial(series, net, profiles),
        "Every bus over a year": partial(capacity, net, profiles=profiles),
    }
    rows = []
    for name, job in jobs.items():
        one, two = measure.race({str(count): partial(job, n_jobs=count) for count in (1, 2)}, repeats).values()
        pd.testing.assert_frame_equal(one.result.table, two.result.table, check_exact=True)
        row = {"Job": name, "One thread [s]": one.seconds, "Two [s]": two.seconds, "Gain": one.seconds / two.seconds}
        rows.append(row | {"Target": measure.at_least(row["Gain"], 1.6)})
    measure.print_table("Two threads against one", rows)


def check_grids() -> None:
    rows = []
    for name, (make, arguments) in GRIDS.items():
        table = capacity(net := make(), **arguments).table
        evidence = Judge(net, [INSIDE], **LIMITS, **arguments).hosting(table)
        counts = {"Buses": evidence.places, "With a capacity": int((table["p_mw"] > 0).sum())}
        rows.append({"Network": name, **counts, "Verdicts of runpp": evidence.runpp_verdicts})
    measure.print_table(f"runpp holds at {INSIDE} of each capacity, and breaks its limit at {OUTSIDE}", rows)


def check_year(every: int) -> None:
    """The peer solves every step inside. Outside, the named step is enough, and runpp must agree."""
    net, profiles = year()
    table, count = capacity(net, profiles=profiles).table.dropna(subset="p_mw")[::every], len(profiles["load", "p_mw"])
    peer = GridModel(net, table.index.union([BUS]))
    for bus, row in table.iterrows():
        sizes = np.full(count, INSIDE * row["p_mw"])
        step = {key: own.loc[[row["time_step"]]] for key, own in profiles.items() if len(own.columns)}
        inside = broken_in(peer.flows(peer.update(profiles, {bus: sizes})))
        outside = broken_in(peer.flows(peer.update(step, {bus: np.array([OUTSIDE * row["p_mw"]])})))
        if np.any(list(inside.values())) or not outside[row["limit"]].all():
            raise AssertionError(f"power-grid-model contradicts bus {bus}: {row.to_dict()}")
    verdicts = Judge(net, [INSIDE], profiles=profiles, **LIMITS).hosting(table, steps=[]).runpp_verdicts
    steps = series(net, profiles).table
    inside, outside = (
        broken_in(peer.flows(peer.update(profiles, {BUS: share * steps["value"].to_numpy()})))
        for share in (INSIDE, OUTSIDE)
    )
    is_named = [outside[limit][row] for row, limit in enumerate(steps["limit"])]
    if np.any(list(inside.values())) or not all(is_named):
        raise AssertionError("power-grid-model contradicts the series")
    row = {"Buses": len(table), "Steps for each": count, "Verdicts of runpp": verdicts, "Steps of the series": count}
    measure.print_table(f"Over the year of {CODE}, power-grid-model and runpp agree", [row])


def _cost(job: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    before, started = measure.reset_peak_mb(), time.process_time()
    result, seconds = job(), time.process_time() - started
    return result, {"CPU [s]": seconds, "Beyond the input [MB]": measure.resident_mb(peak=True) - before}


def growth(name: str, copies: int) -> dict[str, Any]:
    net, profiles = year(copies)
    job = series if name == "series" else lambda net, profiles: capacity(net, profiles=profiles)
    job(net, {key: own[:500] for key, own in profiles.items()})
    return {"Job": name, "Steps": len(profiles["load", "p_mw"]), **_cost(partial(job, net, profiles))[1]}


def large(name: str, every: int) -> dict[str, Any]:
    net = pn.case9241pegase() if name.startswith("case") else simbench.get_simbench_net(name)
    result, cost = _cost(partial(capacity, net, net.bus.index[::every], **RELAX))
    table = result.table
    verdicts = Judge(net, [INSIDE], **LIMITS, **RELAX).hosting(table.sample(3, random_state=0)).runpp_verdicts
    counts = {"Buses": len(table), "Unexplored": int((table["limit"] == "unexplored").sum())}
    return {"Network": name, **counts, **cost, "Verdicts of runpp": verdicts}


def main() -> None:
    parts = ["speed", "cores", "grids", "year", "year-sample", "growth", "large", "large-sample"]
    options = measure.arguments(__doc__, repeats=3, only=parts)
    if "speed" in options.only:
        speed(options.repeats)
    if "cores" in options.only:
        two_cores(options.repeats)
    if "grids" in options.only:
        check_grids()
    if {"year", "year-sample"} & set(options.only):
        check_year(1 if "year" in options.only else 12)
    for name in ("series", "every bus") if "growth" in options.only else ():
        rows = [measure.in_new_process(growth, name, copies) for copies in (1, 10)]
        ratio, memory = rows[1]["CPU [s]"] / rows[0]["CPU [s]"], rows[1]["Beyond the input [MB]"]
        verdicts = f"Time: {measure.at_most(ratio, MOST_GROWTH)}. Memory: {measure.at_most(memory, MOST_MB)}."
        measure.print_table("Ten times the steps", rows, verdicts)
    if {"large", "large-sample"} & set(options.only):
        every = 1 if "large" in options.only else 20
        rows = [measure.in_new_process(large, name, every) for name in ("case9241pegase", LARGEST_SIMBENCH)]
        measure.print_table("Large grids, with broken limits relaxed", rows)
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
