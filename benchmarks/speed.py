"""What a whole boundary costs, conversion and audit included: in warm runpp calls, and in memory."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import measure
from measure import CASES

MOST_RUNPP_CALLS = {
    "ieee300": {"feasibility": 1.2, "solvability": 2},
    "case1354pegase": {"feasibility": 1.2, "solvability": 2.5},
    "case9241pegase": {"feasibility": 1.2, "solvability": 4},
}
MOST_MB = 1000


def warm_rows(name: str, repeats: int) -> list[dict[str, Any]]:
    case, targets = CASES[name], MOST_RUNPP_CALLS[name]
    net = case.load()
    contenders = {kind: partial(case.trace, net, kind) for kind in targets}
    # runpp gets a copy, so that no trace finds results to start from.
    timed = measure.race({"runpp": partial(measure.runpp, copy.deepcopy(net)), **contenders}, repeats)
    rows = []
    for kind, target in targets.items():
        calls = timed[kind].seconds / timed["runpp"].seconds
        rows.append(
            {
                "Network": name,
                "Kind": kind,
                "Trace [s]": timed[kind].seconds,
                "runpp [s]": timed["runpp"].seconds,
                "runpp calls": calls,
                "Target": measure.at_most(calls, target),
                **measure.effort(timed[kind].result),
            }
        )
    return rows


def memory_row(name: str) -> dict[str, Any]:
    net = CASES[name].load()
    before = measure.resident_mb(peak=False)
    for kind in MOST_RUNPP_CALLS[name]:
        CASES[name].trace(net, kind)
    peak = measure.resident_mb(peak=True)
    return {"Network": name, "Net loaded [MB]": before, "Peak [MB]": peak, "Target": measure.at_most(peak, MOST_MB)}


def main() -> None:
    options = measure.arguments(__doc__, repeats=9, only=list(CASES))
    rows = [row for name in options.only for row in warm_rows(name, options.repeats)]
    measure.print_table("A boundary against a warm runpp (numba on, lightsim2grid off)", rows)
    rows = [measure.in_new_process(memory_row, name) for name in options.only]
    measure.print_table("Memory of a new process that traces both kinds", rows)
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
