"""The solvability boundary against 64 rays: by lightsim2grid's continuation, and by bisection with runpp.

Exits with 1 if lightsim2grid's noses are not on the traced curve, since the times then do not compare.
"""

from __future__ import annotations

import copy
import sys
import time
from functools import partial
from typing import Any

import measure
import numpy as np
import pandapower as pp
import shapely
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.continuationPowerflow import ContinuationPowerFlow
from lightsim2grid.network import init_from_pandapower
from measure import CASES

import pandapower_vfb as pp_vfb

RAYS = 64
ANGLES = 2 * np.pi * np.arange(RAYS) / RAYS
DIRECTIONS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
UNIT_MW = 1000.0
SETTINGS = {
    "adapt_step": True,
    "adapt_step_tol": 0.1,
    "step": 0.2,
    "step_max": 2,
    "step_min": 1e-4,
    "max_iter": 6,
    "tol": 1e-6,
}
LEAST_GAIN = 50
BISECTION_SHARE = 1e-3  # of the distance; like the trace's default tolerance
BISECTED_RAYS = {"case1354pegase": 8, "case9241pegase": 2}
WIDEST_GAP = 2e-3  # of the extent; twice the tolerance


def with_probes(net: Any, buses: tuple[int, int]) -> Any:
    """A solved copy whose last two loads draw nothing, and sit at the axes' buses."""
    net = copy.deepcopy(net)
    pp.create_loads(net, list(buses), p_mw=0.0)
    measure.runpp(net)
    return net


def continuation_noses(grid: Any, start: np.ndarray) -> np.ndarray:
    """For each ray, the MW added at the two buses when the continuation stops."""
    flow = ContinuationPowerFlow(grid, algorithm=AlgorithmType.NR_KLU)
    change, noses = np.zeros(len(grid.get_loads())), []
    for direction in UNIT_MW * DIRECTIONS:
        change[-2:] = direction
        noses.append(direction * flow.run(direction={"load_p": change}, v_init=start.copy(), **SETTINGS).lam_max)
    return np.array(noses)


def bisect(net: Any, direction: np.ndarray) -> np.ndarray:
    """The last MW along a ray at which runpp converges. Each run starts from the last solution."""
    net = copy.deepcopy(net)
    solved = net.res_bus.copy()
    low, high = 0.0, np.inf
    while low < (1 - BISECTION_SHARE) * high:
        trial = (low + high) / 2 if np.isfinite(high) else max(2 * low, UNIT_MW)
        net.load.loc[net.load.index[-2:], "p_mw"] = trial * direction
        try:
            measure.runpp(net, init_vm_pu=solved.vm_pu.to_numpy(), init_va_degree=solved.va_degree.to_numpy())
            low, solved = trial, net.res_bus.copy()
        except pp.LoadflowNotConverged:
            high = trial
    return low * direction


def gaps(boundary: pp_vfb.Boundary, moves: np.ndarray) -> np.ndarray:
    """How far points, given from the base case, are from the curve, as shares of its extent."""
    extent = np.ptp(np.reshape(boundary.region.bounds, (2, 2)), axis=0)
    curve = shapely.transform(boundary.region.boundary, lambda points: (points - boundary.base) / extent)
    return shapely.distance(curve, shapely.points(moves / extent))


def compare(name: str, repeats: int) -> tuple[list[dict[str, Any]], bool]:
    case = CASES[name]
    net = case.load()
    probed = with_probes(net, case.buses)
    grid = init_from_pandapower(probed)
    # Just off the solution: from the exact one it takes no Newton step, and has no factors for its first tangent.
    start = (1.0001 * probed.res_bus.vm_pu * np.exp(1j * np.radians(probed.res_bus.va_degree))).to_numpy()
    trace = partial(case.trace, net, "solvability")
    # One call warms each; a whole round of rays would take too long.
    trace()
    grid.ac_pf(start.copy(), 10, 1e-6)
    timed = measure.race({"trace": trace, "rays": partial(continuation_noses, grid, start)}, repeats, warm_up=False)
    seconds, boundary = timed["trace"]

    count = BISECTED_RAYS[name]
    started = time.perf_counter()
    ends = np.array([bisect(probed, direction) for direction in DIRECTIONS[3 :: RAYS // count]])
    bisection = measure.Timed((time.perf_counter() - started) * RAYS / count, ends)

    def row(method: str, peer: measure.Timed, target: float | None) -> dict[str, Any]:
        gap = gaps(boundary, peer.result)
        return {
            "Network": name,
            "Peer": method,
            "Peer [s]": peer.seconds,
            "Trace [s]": seconds,
            "Times as fast": peer.seconds / seconds,
            "Target": measure.at_least(peer.seconds / seconds, target) if target else "",
            "Rays on the curve": f"{(gap <= WIDEST_GAP).sum()} of {len(gap)}",
            "Widest gap": f"{gap.max():.3%}",
            **measure.effort(boundary),
        }

    rows = [row("lightsim2grid", timed["rays"], LEAST_GAIN), row(f"runpp, from {count} rays", bisection, None)]
    return rows, bool(gaps(boundary, timed["rays"].result).max() <= WIDEST_GAP)


def main() -> None:
    options = measure.arguments(__doc__, repeats=3, only=list(BISECTED_RAYS))
    results = [compare(name, options.repeats) for name in options.only]
    note = (
        "The trace includes its conversion and base case; lightsim2grid gets both for free. "
        f"The bisection is timed once, on the rays stated, and scaled to {RAYS}. "
        f"Gaps are shares of the extent, and a ray within {WIDEST_GAP:.1%} counts as on the curve."
    )
    measure.print_table(f"Solvability against {RAYS} rays", [row for rows, _ in results for row in rows], note)
    measure.print_setting(options.repeats)
    if not all(agrees for _, agrees in results):
        sys.exit("Some of lightsim2grid's noses are off the traced curve.")


if __name__ == "__main__":
    main()
