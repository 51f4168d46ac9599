"""What loading limits and generators' reactive limits cost, against the same trace without them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import measure
import pandapower.networks as pn
from measure import CASES

import pandapower_vfb as pp_vfb

Trace = Callable[..., pp_vfb.Boundary]
Q_LIMITS = {"enforce_q_lims": True}


def on_buses(name: str, **options: Any) -> Trace:
    return partial(CASES[name].trace, CASES[name].load(), **options)


def on_groups(name: str, min_vm_pu: float, max_vm_pu: float) -> Trace:
    axes = pp_vfb.Axis.group("load"), pp_vfb.Axis.group("gen")
    band = {"min_vm_pu": min_vm_pu, "max_vm_pu": max_vm_pu}
    return partial(pp_vfb.trace_axes, getattr(pn, name)(), *axes, **band, **pp_vfb.PAPER_MODEL)


# For each job: the plain trace, the further limits, and the most that they may cost, as a ratio and in MB.
JOBS: dict[str, tuple[Callable[[], Trace], dict[str, Any], float | None, float | None]] = {
    "loading_1354": (
        partial(on_buses, "case1354pegase", existing_violations="relax"),
        {"max_loading_percent": "net"},
        1.5,
        None,
    ),
    "q_solvability_1354": (partial(on_buses, "case1354pegase", kind="solvability"), Q_LIMITS, 4, None),
    "q_groups_2869": (partial(on_groups, "case2869pegase", 0.85, 1.2), Q_LIMITS, 10, 600),
    "q_groups_9241": (partial(on_groups, "case9241pegase", 0.75, 1.25), Q_LIMITS, None, 800),
}


def row_of(name: str, repeats: int) -> dict[str, Any]:
    make, extra, most_ratio, most_mb = JOBS[name]
    trace = make()
    trace(**extra)  # the warm-up, and the only trace in the peak: the race keeps every result
    peak = measure.resident_mb(peak=True)
    plain, limited = measure.race({"plain": trace, "limited": partial(trace, **extra)}, repeats, warm_up=False).values()
    ratio = limited.seconds / plain.seconds
    return {
        "Job": name,
        "Without [s]": plain.seconds,
        "With [s]": limited.seconds,
        "Ratio": ratio,
        "Target": measure.at_most(ratio, most_ratio) if most_ratio else "",
        **measure.effort(limited.result),
        "Peak [MB]": peak,
        "Memory target": measure.at_most(peak, most_mb) if most_mb else "",
    }


def main() -> None:
    options = measure.arguments(__doc__, repeats=3, only=list(JOBS))
    rows = [measure.in_new_process(row_of, name, options.repeats) for name in options.only]
    measure.print_table("The cost of further limits", rows, "Each job runs in a process of its own.")
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
