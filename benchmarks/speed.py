"""What a whole boundary costs, conversion and audit included: in warm runpp calls, in memory, and on the first call."""

from __future__ import annotations

import copy
import statistics
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from typing import Any

import measure
from measure import CASES

MOST_RUNPP_CALLS = {
    "ieee300": {"feasibility": 1.5, "solvability": 3},
    "case1354pegase": {"feasibility": 1.7, "solvability": 4.5},
    "case9241pegase": {"feasibility": 2, "solvability": 8},
}
MOST_MB = 1000
MOST_EXTRA_SECONDS = 1
FIRST_CALL = """
import time
import pandapower as pp
import pandapower.networks as pn
net = pn.case9()
started = time.perf_counter()
{}
print(time.perf_counter() - started)
"""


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


def first_call_rows(repeats: int) -> list[dict[str, Any]]:
    statements = [
        "import pandapower_vfb; pandapower_vfb.trace(net, 'p_mw', 4, 8, **pandapower_vfb.PAPER_MODEL)",
        "pp.runpp(net, numba=True, lightsim2grid=False)",
        "pp.runpp(net, numba=False, lightsim2grid=False)",
    ]
    rounds = [[_first_call(statement) for statement in statements] for _ in range(repeats)]
    trace, *runpps = map(statistics.median, zip(*rounds, strict=True))
    return [
        {
            "runpp": label,
            "First trace [s]": trace,
            "First runpp [s]": runpp,
            "Difference [s]": trace - runpp,
            "Target": measure.at_most(trace - runpp, MOST_EXTRA_SECONDS),
        }
        for label, runpp in zip(("with numba", "without numba"), runpps, strict=True)
    ]


def _first_call(statement: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", FIRST_CALL.format(statement)], text=True).split()[-1])


def main() -> None:
    options = measure.arguments(__doc__, repeats=9, only=[*CASES, "case9"])
    if not find_spec("numba"):
        sys.exit("Install numba: without it, runpp is slower than it can be.")
    if names := [name for name in options.only if name in CASES]:
        rows = [row for name in names for row in warm_rows(name, options.repeats)]
        measure.print_table("A boundary against a warm runpp (numba on, lightsim2grid off)", rows)
        rows = [measure.in_new_process(memory_row, name) for name in names]
        measure.print_table("Memory of a new process that traces both kinds", rows)
    if "case9" in options.only:
        note = "The trace includes the import of pandapower_vfb. Neither side includes that of pandapower."
        measure.print_table("The first call on case9 in a new process", first_call_rows(options.repeats), note)
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
