"""How time and memory grow with the grid: ten tied copies of case9241pegase against one."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandas as pd

CASE = measure.CASES["case9241pegase"]
COPIES = 10
TIES = 3
TABLES = ("bus", "ext_grid", "gen", "sgen", "load", "shunt", "line", "trafo")
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus")


def tied_copies(net: Any, count: int) -> Any:
    """A chain of copies, each with its slack. Ties join equal buses, so they carry nothing in the base case."""
    size = len(net.bus)
    assert net.bus.index.equals(pd.RangeIndex(size)), "buses are renumbered by their position"
    chain = copy.deepcopy(net)
    for name in TABLES:
        table = pd.concat([net[name]] * count, ignore_index=True)
        for column in table.columns.intersection(BUS_COLUMNS):
            table[column] += np.repeat(np.arange(count) * size, len(net[name])).astype(table[column].dtype)
        chain[name] = table
    hubs = pd.concat([net.line.from_bus, net.line.to_bus]).value_counts().index[:TIES].to_numpy(int)
    for number in range(1, count):
        for hub in hubs + number * size:
            pp.create_impedance(chain, hub - size, hub, rft_pu=0.001, xft_pu=0.01, sn_mva=100)
    return chain


def added_mb(net: Any) -> float:
    before = measure.resident_mb(peak=False)
    CASE.trace(net)
    return measure.resident_mb(peak=True) - before


def main() -> None:
    repeats = measure.arguments(__doc__, repeats=3).repeats
    one = CASE.load()
    nets = {"1": one, str(COPIES): tied_copies(one, COPIES)}
    CASE.trace(one)
    timed = measure.race({name: partial(CASE.trace, net) for name, net in nets.items()}, repeats, warm_up=False)
    rows = [
        {
            "Copies": name,
            "Buses": len(net.bus),
            "Seconds": timed[name].seconds,
            "Added memory [MB]": measure.in_new_process(added_mb, net),
            **measure.effort(timed[name].result),
        }
        for name, net in nets.items()
    ]
    small, large = rows
    rows.append({column: large[column] / small[column] if column != "Copies" else "ratio" for column in small})
    rows.append(
        dict.fromkeys(small, "")
        | {"Copies": "target"}
        | dict.fromkeys(("Seconds", "Added memory [MB]"), f"about {COPIES}")
    )
    note = (
        f"Each copy is tied to the next at its {TIES} buses with most lines. Both axes are in the first copy. "
        "Added memory is the peak of a new process, less what it held with the net loaded."
    )
    measure.print_table("A feasibility boundary of tied copies of case9241pegase", rows, note)
    measure.print_setting(repeats)


if __name__ == "__main__":
    main()
