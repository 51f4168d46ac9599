"""What profiles of settings add to a year of 1-MV-rural--0-sw, for a region, a series and a map.

It needs simbench.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import measure
import numpy as np
import pandas as pd
from year_region import LIMITS, PLANTS, year

import pandapower_vfb as pp_vfb

MOST_FOR_ONE = 4
NOTE = "Each ratio is against the same call without that profile. The map is that of every eighth bus."


def settings_of(net: Any, steps: pd.Index) -> dict[str, dict[tuple[str, str], pd.DataFrame]]:
    hours = np.arange(len(steps)) / 4
    taps, weather = np.round(np.cos(hours * np.pi / 12)), 1.2 + 0.2 * np.sin(hours / 7)
    tie = net.switch.index[~net.switch["closed"]][0]
    return {
        "Three tap positions": {("trafo", "tap_pos"): pd.DataFrame(dict.fromkeys(net.trafo.index, taps), steps)},
        "A tie that is closed at night": {("switch", "closed"): pd.DataFrame({tie: hours % 24 < 6}, steps)},
        "Every line's rating": {
            ("line", "max_i_ka"): pd.DataFrame(np.outer(weather, net.line["max_i_ka"]), steps, net.line.index)
        },
    }


def main() -> None:
    options, (net, tables, shares) = measure.arguments(__doc__, repeats=1), year()
    net.trafo["tap_changer_type"] = "Ratio"
    axes = [pp_vfb.Axis.plant(bus, profile=own) for bus, own in shares.items()]
    questions = {
        "Region": partial(pp_vfb.trace_axes, net, *axes),
        "Series": partial(pp_vfb.boundary_series, net, axes[0]),
        "Map": partial(pp_vfb.hosting_capacity, net, net.bus.index[4::8], profile=shares[min(PLANTS)]),
    }
    settings, rows = {"None": {}, **settings_of(net, tables["load", "p_mw"].index)}, []
    for question, ask in questions.items():
        calls = {name: partial(ask, profiles=tables | own, progress=False, **LIMITS) for name, own in settings.items()}
        (_, plain), *others = measure.race(calls, options.repeats, warm_up=not rows).items()
        for name, timing in others:
            ratio = timing.seconds / plain.seconds
            cells = {"Time [s]": timing.seconds, "Ratio": ratio, "Target": measure.at_most(ratio, MOST_FOR_ONE)}
            rows.append({"Question": question, "Profile": name, **cells})
    measure.print_table("A year with a profile of settings", rows, NOTE)
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
