"""The region that survives every line outage of a large grid, against lightsim2grid's check of one point."""

from __future__ import annotations

import copy
import time
from functools import partial
from typing import Any

import measure
import numpy as np
from joblib.externals.loky import get_reusable_executor
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pandapower
from measure import CASES

KEPT_BANDS = {"case1354pegase": (0.92, 1.115), "case9241pegase": (0.81, 1.19)}
MOST_OUTAGES = 2000
MOST_ANALYSES, MOST_MB = 2.5, 2000.0
NOTE = f"""\
The outages are those of lines after which lightsim2grid finds every bus supplied and within a slightly narrower band,
so that they leave a region; the first {MOST_OUTAGES:,} in an order shuffled with seed 0. Our time includes the
conversion, and the peer's does not. The peer uses KLU and starts from the intact grid's solution."""


class Peer:
    def __init__(self, net: Any) -> None:
        self.model = init_from_pandapower(copy.deepcopy(net))
        self.model.change_algorithm(AlgorithmType.NR_KLU)
        flat = self.model.dc_pf(np.ones(len(net.bus), complex), 1, 1e-8)
        self.start = self.model.ac_pf(flat, 20, 1e-8)

    def vm_pu(self, lines: np.ndarray) -> np.ndarray:
        """A row for each line, by ascending position. It is zero if the grid falls apart or has no solution."""
        analysis = ContingencyAnalysisCPP(self.model)
        analysis.change_algorithm(AlgorithmType.NR_KLU)
        analysis.add_multiple_n1(lines.tolist())
        analysis.compute(self.start.copy(), 20, 1e-8)
        return np.abs(analysis.get_voltages())


def survivable(name: str, net: Any, peer: Peer) -> np.ndarray:
    """Positions in net.line."""
    (low, high), kept = KEPT_BANDS[name], []
    for lines in np.array_split(np.random.default_rng(0).permutation(len(net.line)), 1 + len(net.line) // 400):
        vm_pu = peer.vm_pu(lines := np.sort(lines))
        kept += lines[(vm_pu.min(axis=1) >= low) & (vm_pu.max(axis=1) <= high)].tolist()
        if len(kept) >= MOST_OUTAGES:
            break
    return np.sort(kept[:MOST_OUTAGES])


def region(name: str, net: Any, lines: np.ndarray, n_jobs: int = 1) -> Any:
    return CASES[name].trace(net, nminus1_cases={"line": {"index": net.line.index[lines]}}, n_jobs=n_jobs)


def check(name: str, boundary: Any, net: Any, lines: np.ndarray) -> int:
    """The peer must find every outage within the band just inside the corners, and one beyond it just outside."""
    (low, high), base = CASES[name].band, np.array(boundary.base)
    corners = boundary.points.loc[boundary.segments["point"]]
    corners = corners[corners["limit"].str.endswith("vm_pu")]
    for corner in corners[["x", "y"]].to_numpy():
        for share in (0.997, 1.003):
            peer = Peer(boundary.net_at(net, *(base + share * (corner - base))))
            vm_pu = np.vstack([np.abs(peer.start), peer.vm_pu(lines)])
            if (low <= vm_pu.min() and vm_pu.max() <= high) != (share < 1):
                raise AssertionError(f"at {share} of {corner}, lightsim2grid has {vm_pu.min()} to {vm_pu.max()} p.u.")
    return len(corners)


def against_peer(name: str, repeats: int) -> dict[str, Any]:
    net = CASES[name].load()
    lines = survivable(name, net, peer := Peer(net))
    region(name, net, lines[:20])
    contenders = {"ours": partial(region, name, net, lines), "peer": partial(peer.vm_pu, lines)}
    ours, theirs = measure.race(contenders, repeats, warm_up=False).values()
    return {
        "Network": name,
        "Outages": len(lines),
        "Binding": int((ours.result.outages.fate == "binding").sum()),
        "Region [s]": ours.seconds,
        "lightsim2grid [s]": theirs.seconds,
        "Ratio": ours.seconds / theirs.seconds,
        "Target": measure.at_most(ours.seconds / theirs.seconds, MOST_ANALYSES),
        "Factorizations per outage": ours.result.stats["factorizations"] / len(lines),
        "Corners confirmed": check(name, ours.result, net, lines),
    }


def alone(name: str, lines: np.ndarray, n_jobs: int) -> tuple[float, float, Any]:
    net, started = CASES[name].load(), time.perf_counter()
    points = region(name, net, lines, n_jobs).points
    seconds = time.perf_counter() - started
    get_reusable_executor().shutdown()  # or this process would wait five minutes for its idle workers
    return seconds, measure.resident_mb(peak=True), points


def at_full_size(name: str) -> dict[str, Any]:
    net = CASES[name].load()
    lines = survivable(name, net, Peer(net))
    (one, memory, points), (two, _, others) = (measure.in_new_process(alone, name, lines, n_jobs) for n_jobs in (1, 2))
    if not points.equals(others):
        raise AssertionError("two workers gave another boundary than one")
    sizes = {"Network": name, "Outages": len(lines), "Region [s]": one, "Peak [MB]": memory}
    return sizes | {"Target": measure.at_most(memory, MOST_MB), "Two workers [s]": two, "Gain": one / two}


def main() -> None:
    options = measure.arguments(__doc__, repeats=1, only=list(KEPT_BANDS))
    if "case1354pegase" in options.only:
        measure.print_table("Against one point", [against_peer("case1354pegase", options.repeats)], NOTE)
    if "case9241pegase" in options.only:
        measure.print_table("At full size", [at_full_size("case9241pegase")])
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
