"""`remedies`: its speed and memory, its costs against a planner's rule, and its plans against brute force."""

from __future__ import annotations

import copy
import time
from functools import partial
from typing import Any

import measure
import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from grid_model import GridModel
from judges import remedies as brute_force
from pandapower import topology

import pandapower_vfb as pp_vfb

RURAL, LARGE = "1-MV-rural--0-sw", "1-MVLV-urban-all-0-sw"
GRIDS = [f"1-MV-{name}--0-sw" for name in ("rural", "semiurb", "urban", "comm")]
CABLES = {f"NA2XS2Y 1x{mm2} RM/25 12/20 kV": price for mm2, price in ((150, 75e3), (185, 80e3), (240, 90e3))}
REPLACE = [
    {"measure": "replace", "element": "line", "std_type": name, "cost_per_km": km} for name, km in CABLES.items()
]
PARALLEL = {"measure": "parallel", "element": "line", "cost_per_km": 80e3}
CURTAIL = {"measure": "curtail", "cost_per_mwh": 1000.0}
RELAX = {"existing_violations": "relax", "relax_by_pu": 0.005, "relax_by_percent": 5.0}
FEEDERS = 200
RULE = (
    "The rule takes the most overloaded line, or else the line with the largest change of voltage on the way to the "
    "worst bus. It gives that line the next better cable, and after the best a second circuit, until runpp passes "
    "every study case. Both use the same prices, and allow a loading of 100%."
)


def weakest_bus(net: Any, **options: Any) -> int:
    table = pp_vfb.hosting_capacity(net, net.bus.index[net.bus["vn_kv"] > 1], progress=False, **options).table
    return int(table["p_mw"].idxmin())


def speed(repeats: int) -> None:
    net, rows = simbench.get_simbench_net(RURAL), []
    bus, sun = weakest_bus(net, profiles="study-cases"), net.profiles["renewables"]["PV3"]
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    peer = GridModel(net, [bus])
    batch = peer.update(year, {bus: np.ones(len(sun))})
    ask, plant = partial(pp_vfb.remedies, net, p_mw=8.0), pp_vfb.Axis.plant(bus, profile=sun / sun.max())
    cases = partial(ask, pp_vfb.Axis.plant(bus), costs=pd.DataFrame(REPLACE), profiles="study-cases")
    yearly = partial(ask, plant, costs=pd.DataFrame([*REPLACE, CURTAIL]), profiles="year")
    jobs = [
        ("Study cases, three cables", cases, "runpp", partial(measure.runpp, copy.deepcopy(net)), 100),
        ("The year, with curtailment", yearly, "power-grid-model's year", partial(peer.solve, batch), 10),
        ("The same, relaxed", partial(yearly, **RELAX), "power-grid-model's year", partial(peer.solve, batch), 10),
    ]
    for name, job, other, peer_job, target in jobs:
        ours, theirs = measure.race({"ours": job, "peer": peer_job}, repeats, warm_up=job is cases).values()
        ratio = ours.seconds / theirs.seconds
        row = {"Job": name, "Cost": ours.result.table["cost"][0], "Ours [s]": ours.seconds, "Against": other}
        rows.append(row | {"That [s]": theirs.seconds, "Ratio": ratio, "Target": measure.at_most(ratio, target)})
    measure.print_table(f"8 MW at bus {bus}, the weakest of {RURAL}", rows)


def by_rule(net: Any, bus: int, p_mw: float) -> float:
    """The cost of reinforcing the worst line until the plant fits; infinite if that is never so."""
    cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    cases, net = {key: own for key, own in cases.items() if own.shape[1]}, copy.deepcopy(net)
    plant, graph = pp.create_sgen(net, bus, 0.0), topology.create_nxgraph(net, multi=True)
    prices = pd.Series(0.0, net.line.index)

    def upgrade(line: int) -> bool:
        better = (one for one in CABLES if net.std_types["line"][one]["r_ohm_per_km"] < net.line["r_ohm_per_km"][line])
        if name := next(better, None):
            pp.change_std_type(net, line, name)
            prices[line] = CABLES[name]
        elif net.line["parallel"][line] == 1:
            net.line.loc[line, "parallel"], prices[line] = 2, prices[line] + PARALLEL["cost_per_km"]
        else:
            return False
        return True

    def culprits() -> list[int] | None:
        """None if no limit is broken."""
        measure.runpp(net)
        loading, vm_pu = net.res_line["loading_percent"], net.res_bus["vm_pu"].drop(net.ext_grid["bus"])
        excess = np.maximum(vm_pu - net.bus["max_vm_pu"], net.bus["min_vm_pu"] - vm_pu)
        if loading.max() > 100:
            return [loading.idxmax()]
        if excess.max() <= 0:
            return None if net.res_trafo["loading_percent"].max() <= 100 else []
        way = nx.shortest_path(graph, net.ext_grid["bus"].iloc[0], excess.idxmax())
        lines = [
            label for pair in nx.utils.pairwise(way) for table, label in graph[pair[0]][pair[1]] if table == "line"
        ]
        return (net.res_line["vm_from_pu"] - net.res_line["vm_to_pu"])[lines].abs().sort_values().index[::-1].tolist()

    is_settled = False
    while not is_settled:
        is_settled = True
        for case, size in ((case, size) for size in (p_mw, 0.0) for case in net.loadcases.index):
            for (table, column), own in cases.items():
                net[table].loc[own.columns, column] = own.loc[case]
            net.sgen.loc[plant, "p_mw"] = size
            while (lines := culprits()) is not None:
                if not any(map(upgrade, lines)):
                    return np.inf
                is_settled = False
    return float(prices @ net.line["length_km"])


def against_rule() -> None:
    rows, costs = [], pd.DataFrame([*REPLACE, PARALLEL])
    options = {"profiles": "study-cases", "max_loading_percent": 100}  # the urban grid stores 50% for transformers
    for code in GRIDS:
        net = simbench.get_simbench_net(code)
        capacities = pp_vfb.hosting_capacity(net, **options, **RELAX).table["p_mw"].dropna()
        order = capacities.sort_values(kind="stable").index
        for bus, more_mw in ((order[0], 6.0), (order[len(order) // 2], 3.0)):
            p_mw, started = round(capacities[bus] + more_mw, 1), time.process_time()
            best = pp_vfb.remedies(net, pp_vfb.Axis.plant(bus), p_mw, costs=costs, **options).table.iloc[0]
            ours, between = best["cost"] if best["fits"] else np.inf, time.process_time()
            theirs = by_rule(net, bus, p_mw)
            row = {"Grid": code, "Bus": bus, "MW": p_mw, "Our cost": ours, "The rule's": theirs}
            seconds = {"Ours [CPU s]": between - started, "Rule [CPU s]": time.process_time() - between}
            rows.append(row | seconds | {"Never dearer": "met" if ours <= theirs * (1 + 1e-9) else "MISSED"})
    measure.print_table("Against reinforcing the worst line", rows, RULE)


def against_brute_force() -> None:
    requests = map(brute_force.request, range(FEEDERS))
    found = pd.DataFrame([brute_force.verdict(request, request.remedies()) for request in requests])
    row = {
        "Feeders": len(found),
        "Plans": found["plans"].sum(),
        "Tried by runpp": found["tried"].sum(),
        "Seeds whose plans fail": found.index[~found["holds"]].tolist(),
        "With a needless measure": found.index[~found["needs all"]].tolist(),
        "Proven": found["proven"].sum(),
        f"Worst cost over the least (seed {found['ratio'].idxmax()})": f"{found['ratio'].max():.4f}",
        "Target": measure.at_most(found["ratio"].max(), 1.01),
    }
    measure.print_table("Against brute force", [row])


def _on_large_grid() -> dict[str, Any]:
    net = simbench.get_simbench_net(LARGE)
    bus = weakest_bus(net, profiles="study-cases", **RELAX)
    low = {"measure": "replace", "element": "line", "std_type": "NAYY 4x150 SE", "cost_per_km": 60e3}
    costs, started = pd.DataFrame([*REPLACE, low, PARALLEL]), time.process_time()
    measure.reset_peak_mb()
    best = pp_vfb.remedies(net, pp_vfb.Axis.plant(bus), 8.0, costs=costs, profiles="study-cases", **RELAX).table.iloc[0]
    peak = measure.resident_mb(peak=True)
    row = {"Buses": len(net.bus), "Cost": best["cost"], "MW": best["p_mw"], "CPU [s]": time.process_time() - started}
    return row | {"Peak of the process [MB]": peak, "Target": measure.at_most(peak, 1000)}


def main() -> None:
    options = measure.arguments(__doc__, 1, ["speed", "rule", "large", "brute-force"])
    if "speed" in options.only:
        speed(options.repeats)
    if "rule" in options.only:
        against_rule()
    if "large" in options.only:
        measure.print_table(f"8 MW on {LARGE}", [measure.in_new_process(_on_large_grid)])
    if "brute-force" in options.only:
        against_brute_force()
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
