"""What the benchmarks share: the grids, side-by-side timing, memory, and the report."""

from __future__ import annotations

import argparse
import gc
import logging
import math
import multiprocessing
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import pandapower as pp
import pandapower.networks as pn

import pandapower_vfb as pp_vfb

PACKAGES = ("pandapower-vfb", "pandapower", "numpy", "scipy", "numba", "lightsim2grid")
SHORTEST_TURN = 0.5  # seconds


class Case(NamedTuple):
    load: Callable[[], Any]
    buses: tuple[int, int]
    band: tuple[float, float]

    def trace(self, net: Any, kind: str = "feasibility", **options: Any) -> pp_vfb.Boundary:
        if kind == "feasibility":
            options = {"min_vm_pu": self.band[0], "max_vm_pu": self.band[1], **options}
        return pp_vfb.trace(net, "p_mw", *self.buses, kind=kind, progress=False, **pp_vfb.PAPER_MODEL | options)


CASES = {
    "ieee300": Case(lambda: pp_vfb.networks.ieee(300), (8, 14), (0.9, 1.1)),
    "case1354pegase": Case(pn.case1354pegase, (906, 470), (0.9, 1.12)),
    "case9241pegase": Case(pn.case9241pegase, (8963, 2693), (0.8, 1.2)),
}


class Timed(NamedTuple):
    seconds: float
    result: Any


def arguments(description: str | None, repeats: int, only: Sequence[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=repeats, help="timed rounds (default: %(default)s)")
    if only:
        parser.add_argument("--only", nargs="+", choices=only, default=only, help="the cases to run (default: all)")
    parsed = parser.parse_args()
    if parsed.repeats < 1:
        parser.error("--repeats must be at least 1")
    quiet()
    return parsed


def quiet() -> None:
    """pandapower's remarks on its own example grids would break up the tables."""
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pandapower|lightsim2grid")


def runpp(net: Any, **options: Any) -> None:
    pp.runpp(net, numba=True, lightsim2grid=False, **options)


def race(contenders: Mapping[str, Callable[[], Any]], repeats: int, warm_up: bool = True) -> dict[str, Timed]:
    """Each contender's median time and last result. They take turns, so that a busy spell slows them all."""
    turns: dict[str, list[Timed]] = {name: [] for name in contenders}
    for _ in range(warm_up + repeats):
        for name, run in contenders.items():
            turns[name].append(_turn(run))
    return {
        name: Timed(statistics.median(turn.seconds for turn in own[-repeats:]), own[-1].result)
        for name, own in turns.items()
    }


def _turn(run: Callable[[], Any]) -> Timed:
    """Short calls are repeated: the first of a turn finds cold caches, which would flatter the longer contender."""
    gc.collect()  # or one would pay for the garbage of another
    times: list[float] = []
    while sum(times) < SHORTEST_TURN:
        started = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - started)
    return Timed(statistics.median(times), result)


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), quiet) as pool:
        return pool.submit(function, *args).result()


def resident_mb(peak: bool) -> float:
    """This process's memory, on Linux; elsewhere NaN. The peak of ``getrusage`` would include the parent's."""
    return float(_system_entry("/proc/self/status", "VmHWM" if peak else "VmRSS", "nan").split()[0]) * 1024 / 1e6


def reset_peak_mb() -> float:
    """Forget the peak so far, which may be that of loading the input, and return the memory now."""
    gc.collect()
    if (control := Path("/proc/self/clear_refs")).exists():
        control.write_text("5")
    return resident_mb(peak=False)


def _system_entry(path: str, key: str, default: str) -> str:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.split(":", 1)[1].strip() for line in lines if line.startswith(key)), default)


def at_most(value: float, target: float) -> str:
    return _verdict(value, f"<= {target:g}", value <= target)


def at_least(value: float, target: float) -> str:
    return _verdict(value, f">= {target:g}", value >= target)


def _verdict(value: float, target: str, is_met: bool) -> str:
    return f"{target}, " + ("not measured" if math.isnan(value) else "met" if is_met else "MISSED")


def effort(boundary: pp_vfb.Boundary) -> dict[str, Any]:
    vertices = len(boundary.points)
    return {"Vertices": vertices, "Factorizations per vertex": boundary.stats["factorizations"] / vertices}


def print_table(title: str, rows: Sequence[Mapping[str, Any]], note: str = "") -> None:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    print(f"### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", end="\n\n", flush=True)
    if note:
        print(note, end="\n\n")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return str(value)


def print_setting(repeats: int) -> None:
    cpu = _system_entry("/proc/cpuinfo", "model name", platform.processor() or platform.machine())
    print(
        f"Medians of {repeats} timed round(s). {cpu}, {os.cpu_count()} logical cores, {platform.system()}, "
        f"OMP_NUM_THREADS={os.environ.get('OMP_NUM_THREADS', 'unset')}. "
        f"Python {platform.python_version()}, {', '.join(map(_version, PACKAGES))}."
    )


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"
