"""Time the region of two parks on a regulated grid, in units of one plain runpp. It needs simbench.

The grid is SimBench's 1-MV-rural--0-sw, whose two transformers regulate the busbar. The last column is the cost of one
point of the region's edge by runpp(run_control=True).
"""

from __future__ import annotations

import copy
from typing import Any

import measure
import simbench
from pandapower import control
from pandapower.control.controller.DERController import DERBasics, QModels

import pandapower_vfb as pp_vfb

BUSES = 40, 64
BAND = 0.995, 1.023
Q_OF_V = QModels.QModelQVCurve(DERBasics.QVCurve([0.93, 0.97, 1.03, 1.07], [0.33, 0, 0, -0.33]))
OPTIONS = {"controllers": "acting", "max_loading_percent": 100, "progress": False}
TARGETS = {"continuous taps": 5, "dead band": 10, "continuous taps, Q(V) on 102 sgens": 30}


def regulated(net: Any, case: str) -> Any:
    net = copy.deepcopy(net)
    net.trafo["tap_changer_type"] = "Ratio"
    for row in net.trafo.index:
        if case == "dead band":
            control.DiscreteTapControl(net, row, *BAND)
        else:
            control.ContinuousTapControl(net, row, sum(BAND) / 2, tol=1e-6)
    if "sgens" in case:
        control.DERController(net, net.sgen.index, q_model=Q_OF_V)
    return net


def trace(net: Any) -> pp_vfb.Boundary:
    return pp_vfb.trace_axes(net, *(pp_vfb.Axis.plant(bus, q_model=Q_OF_V) for bus in BUSES), **OPTIONS)


def row_of(plain: Any, case: str, repeats: int) -> dict[str, Any]:
    net = regulated(plain, case)
    boundary = trace(net)
    farthest = boundary.points.loc[(boundary.points["x"] * boundary.points["y"]).idxmax()]
    at_edge = boundary.net_at(net, 0.999 * farthest["x"], 0.999 * farthest["y"])
    contenders = {
        "runpp": lambda: measure.runpp(plain),
        "region": lambda: trace(net),
        "loop": lambda: measure.runpp(copy.deepcopy(at_edge), run_control=True, max_iter=200),
    }
    times = measure.race(contenders, repeats)
    one, region, loop = (times[name].seconds for name in contenders)
    return {
        "Regulators": case,
        "Region [ms]": 1e3 * region,
        "runpp [ms]": 1e3 * one,
        "Region [runpp]": region / one,
        "Target": measure.at_most(region / one, TARGETS[case]),
        **measure.effort(boundary),
        "Largest gap [p.u.]": boundary.verify(net)["vm_gap_pu"].max(),
        "Control loop [runpp]": loop / one,
    }


def main() -> None:
    repeats = measure.arguments(__doc__, repeats=3).repeats
    plain = simbench.get_simbench_net("1-MV-rural--0-sw")
    measure.print_table("Two parks with Q(V)", [row_of(plain, case, repeats) for case in TARGETS])
    measure.print_setting(repeats)


if __name__ == "__main__":
    main()
