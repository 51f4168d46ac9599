"""What options cost, alone and in pairs, for a region and a map over a week of 1-MV-rural--0-sw; and a year with two.

It needs simbench and power-grid-model.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection
from functools import partial
from itertools import combinations
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandas as pd
from controllers import Q_OF_V
from grid_model import GridModel
from pandapower import control
from year_region import LIMITS, PLANTS, year

import pandapower_vfb as pp_vfb

TAPS, Q_LIMITS, INVERTERS, SET_POINTS = OPTIONS = "acting taps", "Q limits", "Q(V)", "a profile of set-points"
WEEK = slice(16_000, 16_672)
BAND = 1.0, 1.02
GEN_BUS = 20
MOST_FOR_ONE, MOST_YEARS = 4, 20
SAMPLED_BUSES = 4
NOTE = f"""\
Each ratio is against the same call without those options. For Q limits, both calls have a gen at bus {GEN_BUS}.
The map is that of every eighth bus."""


def call(given: Any, question: str, chosen: Collection[str], steps: slice, has_gen: bool = False) -> Callable[[], Any]:
    net, tables, shares = copy.deepcopy(given[0]), given[1], given[2]
    profiles = {key: table[steps] for key, table in tables.items() if len(table.columns)}
    index, plant = profiles["load", "p_mw"].index, {"q_model": Q_OF_V} if INVERTERS in chosen else {}
    if TAPS in chosen:
        net.trafo["tap_changer_type"] = "Ratio"
        for row in net.trafo.index:
            control.DiscreteTapControl(net, row, *BAND)
    if has_gen:
        pp.create_gen(net, GEN_BUS, 0.5, 1.02, min_q_mvar=-0.3, max_q_mvar=0.3)
    if SET_POINTS in chosen:
        profiles["ext_grid", "vm_pu"] = pd.DataFrame({net.ext_grid.index[0]: 1.02 + 0.01 * np.sin(index / 15)}, index)
    options = {"profiles": profiles, "enforce_q_lims": Q_LIMITS in chosen, "progress": False, **LIMITS}
    if question == "region":
        axes = (pp_vfb.Axis.plant(bus, profile=own[steps], **plant) for bus, own in shares.items())
        return partial(pp_vfb.trace_axes, net, *axes, **options)
    return partial(pp_vfb.hosting_capacity, net, profile=shares[min(PLANTS)][steps], **plant, **options)


def week(given: Any, repeats: int) -> None:
    rows, buses = [], given[0].bus.index[4::8]
    for chosen in [*combinations(OPTIONS, 1), *combinations(OPTIONS, 2)]:
        row: dict[str, Any] = {"Options": " and ".join(chosen)}
        for question in ("region", "map"):
            calls = (call(given, question, own, WEEK, Q_LIMITS in chosen) for own in ((), chosen))
            plain, full = (partial(one, buses=buses) if question == "map" else one for one in calls)
            without, with_them = measure.race({"plain": plain, "full": full}, repeats, warm_up=not rows).values()
            ratio = with_them.seconds / without.seconds
            target = measure.at_most(ratio, MOST_FOR_ONE) if len(chosen) == 1 else ""
            row |= {f"{question} [s]": with_them.seconds, f"{question}, ratio": ratio, f"{question}, target": target}
        rows.append(row)
    measure.print_table("A week with further options", rows, NOTE)


def regulated_year(given: Any) -> None:
    net, profiles, _ = given
    buses, peer = net.bus.index[4:], GridModel(net, [min(PLANTS)])
    sample = buses[np.linspace(0, len(buses) - 1, SAMPLED_BUSES).astype(int)]
    batch = peer.update(profiles, {min(PLANTS): np.ones(len(profiles["load", "p_mw"]))})
    ours = partial(call(given, "map", (TAPS, INVERTERS), slice(None)), buses=sample)
    some, theirs = measure.race({"ours": ours, "peer": partial(peer.solve, batch)}, 1, warm_up=False).values()
    seconds = some.seconds * len(buses) / len(sample)
    row = {"Map [s]": seconds, "power-grid-model's year [s]": theirs.seconds, "Ratio": seconds / theirs.seconds}
    note = f"With a Q model each bus is a study of its own, so {len(sample)} are timed and scaled to {len(buses)}."
    row["Target"] = measure.at_most(row["Ratio"], MOST_YEARS)
    measure.print_table("A year's map with discrete taps and the plant's Q(V)", [row], note)


def main() -> None:
    options, given = measure.arguments(__doc__, repeats=1, only=["week", "year"]), year()
    if "week" in options.only:
        week(given, options.repeats)
    if "year" in options.only:
        regulated_year(given)
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
