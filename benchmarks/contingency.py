"""The whole N-1 secure region against run_contingency, which judges one point; and the gain from two workers."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandapower.networks as pn
from measure import Case
from pandapower.contingency import run_contingency

CASES = {"case118": Case(pn.case118, (43, 94), (0.9, 1.1)), "case1354pegase": measure.CASES["case1354pegase"]}
MOST_CALLS = {"case118": 1}
SAMPLED = 200
WARM_UP = 40  # outages; enough for each worker to get some
Outage = tuple[str, int]
NOTE = f"""\
case118 has all its branch outages. For case1354pegase the branches are shuffled with seed 0, and the first {SAMPLED}
are taken after whose outage runpp finds both axes supplied and the base case within the band, so that they leave a
region. run_contingency has numba on and lightsim2grid off. The workers are started and warmed before the timing."""


def branches(net: Any) -> list[Outage]:
    return [(element, int(index)) for element in ("line", "trafo") for index in net[element].index]


def survivable(case: Case, net: Any) -> list[Outage]:
    net, candidates, chosen = copy.deepcopy(net), branches(net), []
    for number in np.random.default_rng(0).permutation(len(candidates)):
        element, index = candidates[number]
        net[element].at[index, "in_service"] = False
        if _is_within_band(case, net):
            chosen.append((element, index))
        net[element].at[index, "in_service"] = True
        if len(chosen) == SAMPLED:
            break
    return chosen


def _is_within_band(case: Case, net: Any) -> bool:
    try:
        measure.runpp(net)
    except pp.LoadflowNotConverged:
        return False
    vm_pu = net.res_bus.vm_pu.dropna()
    return set(case.buses) <= set(vm_pu.index) and bool(vm_pu.between(*case.band).all())


def contenders(case: Case, net: Any, outages: list[Outage]) -> dict[str, Any]:
    cases: dict[str, dict[str, list[int]]] = {}
    for element, index in sorted(outages):
        cases.setdefault(element, {"index": []})["index"].append(index)
    return {
        "point": partial(run_contingency, copy.deepcopy(net), cases, numba=True, lightsim2grid=False),
        "one": partial(case.trace, net, nminus1_cases=cases, n_jobs=1),
        "two": partial(case.trace, net, nminus1_cases=cases, n_jobs=2),
    }


def compare(name: str, repeats: int) -> dict[str, Any]:
    case = CASES[name]
    net = case.load()
    outages = branches(net) if name == "case118" else survivable(case, net)
    # A whole round would take too long as a warm-up.
    for run in contenders(CASES["case118"], small := pn.case118(), branches(small)[:WARM_UP]).values():
        run()
    point, one, two = measure.race(contenders(case, net, outages), repeats, warm_up=False).values()
    if not one.result.points.equals(two.result.points):
        raise AssertionError("two workers gave another boundary than one")
    calls = one.seconds / point.seconds
    return {
        "Network": name,
        "Outages": len(outages),
        "Binding": int((one.result.outages.fate == "binding").sum()),
        "Region [s]": one.seconds,
        "run_contingency [s]": point.seconds,
        "Ratio": calls,
        "Target": measure.at_most(calls, MOST_CALLS[name]) if name in MOST_CALLS else "",
        "Two workers [s]": two.seconds,
        "Gain": one.seconds / two.seconds,
        **measure.effort(one.result),
        "Factorizations per outage": one.result.stats["factorizations"] / len(outages),
    }


def main() -> None:
    options = measure.arguments(__doc__, repeats=1, only=list(CASES))
    rows = [compare(name, options.repeats) for name in options.only]
    measure.print_table("The secure region against one run_contingency call", rows, NOTE)
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
