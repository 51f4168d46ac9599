"""Three phases on the European LV feeder: agreement with runpp_3ph and power-grid-model, and the cost.

It needs power-grid-model and power-grid-model-io.
"""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import measure
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import structlog
from power_grid_model import PowerGridModel
from power_grid_model_io.converters import PandaPowerConverter

import pandapower_vfb as pp_vfb
from pandapower_vfb import Axis

SNAPSHOTS = ("on_peak_566", "off_peak_1", "off_peak_1440")
AXES = Axis.bus(899, phase="b"), Axis.bus(562, phase="a")
LIMITS = {"min_vm_pu": 0.9, "max_vm_pu": 1.1, "max_loading_percent": 100, "max_unbalance_percent": 3}
RAYS = 8
SHARES = (0.995, 1.005)
_TO_SEQUENCES = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), [1, 2]))


def by_pandapower(net: Any) -> tuple[np.ndarray, bool]:
    """The magnitudes by bus and phase, and whether every limit is kept."""
    pp.runpp_3ph(net, max_iteration=100)
    vm = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
    loading = max(net.res_line_3ph["loading_percent"].max(), net.res_trafo_3ph["loading_percent"].max())
    return vm, keeps_limits(vm, loading, net.res_bus_3ph["unbalance_percent"].max())


def by_power_grid_model(net: Any) -> tuple[np.ndarray, bool]:
    inputs, _ = PandaPowerConverter().load_input_data(net, make_extra_info=False)
    found = PowerGridModel(inputs).calculate_power_flow(symmetric=False, error_tolerance=1e-10, max_iterations=100)
    vm = found["node"]["u_pu"]
    positive, negative = np.abs(vm * np.exp(1j * found["node"]["u_angle"]) @ _TO_SEQUENCES).T
    loading = 100 * max(found["line"]["loading"].max(), found["transformer"]["loading"].max())
    return vm, keeps_limits(vm, loading, 100 * (negative / positive).max())


def keeps_limits(vm: np.ndarray, loading: float, unbalance: float) -> bool:
    is_in_band = LIMITS["min_vm_pu"] <= vm.min() and vm.max() <= LIMITS["max_vm_pu"]
    return is_in_band and loading <= LIMITS["max_loading_percent"] and unbalance <= LIMITS["max_unbalance_percent"]


def agreement(snapshot: str, mag0_percent: float = 100.0) -> dict[str, Any]:
    net = pn.ieee_european_lv_asymmetric(snapshot)
    net.trafo["mag0_percent"] = mag0_percent
    boundary = pp_vfb.trace_axes(net, *AXES, mode="pf_3ph", **LIMITS)
    base, verdicts = np.array(boundary.base), []
    for angle in 0.3 + np.linspace(0, 2 * np.pi, RAYS, endpoint=False):
        hit = boundary.headroom(np.cos(angle), np.sin(angle))
        for share in SHARES:
            moved = boundary.net_at(net, *base + share * ((hit.x, hit.y) - base))
            verdicts.append([judge(moved)[1] == (share < 1) for judge in (by_pandapower, by_power_grid_model)])
    gaps = []
    for row, place in list(enumerate(boundary.points[["x", "y"]].to_numpy()))[::3]:
        moved, ours = boundary.net_at(net, *place), boundary.vm_pu.iloc[row].to_numpy().reshape(-1, 3)
        theirs, peers = by_pandapower(moved)[0], by_power_grid_model(moved)[0]
        gaps.append([np.abs(gap).max() for gap in (ours - theirs, ours - peers, theirs - peers)])
    agreed, worst = np.sum(verdicts, axis=0), np.max(gaps, axis=0)
    return {
        "Snapshot": snapshot,
        "mag0_percent": mag0_percent,
        "Same verdict: runpp_3ph": f"{agreed[0]} of {len(verdicts)}",
        "power-grid-model": f"{agreed[1]} of {len(verdicts)}",
        "Gap in p.u.: ours to runpp_3ph": f"{worst[0]:.1e}",
        "ours to power-grid-model": f"{worst[1]:.1e}",
        "runpp_3ph to power-grid-model": f"{worst[2]:.1e}",
    }


def cost(repeats: int) -> list[dict[str, Any]]:
    net = pn.ieee_european_lv_asymmetric(SNAPSHOTS[0])
    options = {"mode": "pf_3ph", "progress": False, **LIMITS}
    jobs = {
        "runpp_3ph": (partial(pp.runpp_3ph, net), None),
        "Feasibility boundary": (partial(pp_vfb.trace_axes, net, *AXES, **options), 4),
        "Hosting capacity of every bus on phase b": (partial(pp_vfb.hosting_capacity, net, phase="b", **options), 25),
    }
    timed = measure.race({name: job for name, (job, _) in jobs.items()}, repeats)
    ratios = {name: seconds / timed["runpp_3ph"].seconds for name, (seconds, _) in timed.items()}
    return [
        {
            "Job": name,
            "Seconds": timed[name].seconds,
            "In runpp_3ph calls": ratios[name],
            "Target": measure.at_most(ratios[name], target) if target else "",
        }
        for name, (_, target) in jobs.items()
    ]


def main() -> None:
    arguments = measure.arguments(__doc__, repeats=5, only=("agreement", "cost"))
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    if "agreement" in arguments.only:
        note = (
            f"Verdicts are at points 0.5% inside and outside, on {RAYS} rays. Gaps are the largest at every third "
            "vertex. The last row all but removes the transformer's zero-sequence magnetizing branch, on which the two "
            "tools differ."
        )
        measure.print_table("Three phases: agreement", [*map(agreement, SNAPSHOTS), agreement(SNAPSHOTS[0], 1e6)], note)
    if "cost" in arguments.only:
        measure.print_table("Three phases: cost", cost(arguments.repeats))
    measure.print_setting(arguments.repeats)


if __name__ == "__main__":
    main()
