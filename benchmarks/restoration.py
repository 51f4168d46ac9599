"""The N-1 map of mv_oberrhein with switching, against power-grid-model; and growth with the number of outages.

The part ``transfer`` takes minutes. For the rest alone, pass ``--only close growth``.
"""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandapower.networks as pn
from hosting import RELAX, bisection

import pandapower_vfb as pp_vfb

MOST_BISECTIONS, MOST_FOR_TRANSFER, MOST_GROWTH = 6.0, 10.0, 10.0
RADIAL_BUSES, FEEDERS = 3000, 30
NOTE = """\
Some restored states of mv_oberrhein break a limit with nothing added, so those limits are relaxed. Our time includes
the conversion, and the peer's does not. The peer bisects the intact map alone."""


def seconds(job: Any) -> float:
    started = time.process_time()
    job()
    return time.process_time() - started


def maps(restorations: list[str]) -> None:
    net = pn.mv_oberrhein()
    capacity = partial(pp_vfb.hosting_capacity, net, progress=False, **RELAX)
    capacity(nminus1_cases={"line": {"index": [0]}})
    against, theirs, rows = "14 rounds of bisection", seconds(bisection(net)[0]), []
    for restoration, target in zip(restorations, (MOST_BISECTIONS, MOST_FOR_TRANSFER), strict=False):
        ours = seconds(partial(capacity, nminus1_cases="all", restoration=restoration))
        row = {"Restoration": restoration, "Ours [s]": ours, "Against": against, "That [s]": theirs}
        rows.append(row | {"Ratio": ours / theirs, "Target": measure.at_most(ours / theirs, target)})
        against, theirs = restoration, ours
    measure.print_table("Every bus of mv_oberrhein, with every outage", rows, NOTE)


def radial() -> Any:
    """Each bus hangs on one of the last few of its feeder."""
    net, ends = pp.create_empty_network(), np.arange(1, RADIAL_BUSES + 1)
    starts = np.maximum(ends - FEEDERS * np.random.default_rng(0).integers(1, 4, len(ends)), 0)
    pp.create_buses(net, RADIAL_BUSES + 1, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, starts, ends, 0.2, 0.2, 0.12, 250, 0.4)
    pp.create_loads(net, ends, 0.02, 0.005)
    return net


def growth() -> None:
    net, axis = radial(), pp_vfb.Axis.plant(RADIAL_BUSES)
    point = partial(pp_vfb.boundary_point, net, axis, progress=False)
    point()
    times = {
        len(lines): seconds(partial(point, nminus1_cases={"line": {"index": lines}}))
        for lines in (net.line.index[::10], net.line.index)
    }
    few, many = times.values()
    rows = [{"Outages": count, "CPU [s]": own, "Each [ms]": 1e3 * own / count} for count, own in times.items()]
    measure.print_table(
        "A point on a radial net", rows, f"Ten times the outages: {measure.at_most(many / few, MOST_GROWTH)}."
    )


def main() -> None:
    options = measure.arguments(__doc__, repeats=1, only=["close", "transfer", "growth"])
    if {"close", "transfer"} & set(options.only):
        maps(["close", "transfer"][: 1 + ("transfer" in options.only)])
    if "growth" in options.only:
        growth()
    measure.print_setting(1)


if __name__ == "__main__":
    main()
