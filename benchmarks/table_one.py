"""The paper's Table I: Hiskens-Davy, fixed spheres and adaptive spheres, on one curve and to one measured accuracy."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import baselines
import measure
import numpy as np

import pandapower_vfb as pp_vfb

ACCURACY = 1e-3
# By the number of buses: the axes, and the paper's seconds for each of the methods below.
PAPER = {
    9: ((2, 5), (3.21, 1.66, 1.10)),
    14: ((2, 3), (5.67, 1.94, 1.31)),
    57: ((8, 10), (3.97, 1.83, 1.29)),
    300: ((8, 14), (35.36, 11.1, 2.73)),
}
# Each with a setting that is finer than needed, from which the search starts.
METHODS = {
    "Hiskens-Davy": (baselines.hiskens_davy, 0.02),
    "fixed spheres": (baselines.fixed_spheres, 0.02),
    "adaptive spheres": (baselines.adaptive_spheres, ACCURACY / 3),
}
GROWTH = 1.05
MOST_MISSES = 5  # in a row; a coarser step may happen to fall better
NOTE = f"""\
The first three methods follow the same smooth fold from the same point, with the same equations and sparse LU. Each has
the coarsest setting, in steps of {GROWTH - 1:.0%}, that keeps it within {ACCURACY:.1%} of the extent from a far finer
trace. The setting is a length in the state space, or for adaptive spheres the sag of a chord. A Hiskens-Davy matrix has
twice the size of the others, and its Newton iteration is not compiled. Ratios are times over that of adaptive spheres.

The row `trace` is the package's whole call, with conversion, base case and audit. Its curve can differ, since it also
finds inner folds. On IEEE 14, some rays from the base case meet an inner fold with two cusps before they reach the
smooth outer one. A plain tracer closes only the outer one, so that is the curve compared here."""


def coarsest(method: Callable[[float], baselines.Curve], setting: float, reference: np.ndarray) -> float:
    best, misses = None, 0
    while misses < MOST_MISSES:
        misses += 1
        with suppress(baselines.NotClosed):
            if baselines.gap(method(setting).places, reference) <= ACCURACY:
                best, misses = setting, 0
        setting *= GROWTH
    if best is None:
        raise baselines.NotClosed("no setting is accurate enough")
    return best


def compare(size: int, repeats: int) -> list[dict[str, Any]]:
    buses, paper_seconds = PAPER[size]
    net = pp_vfb.networks.ieee(size)
    problem = baselines.Problem.of(net, buses, direction=(1, 1))
    reference = baselines.adaptive_spheres(problem, ACCURACY / 100).places
    settings = {name: coarsest(partial(run, problem), start, reference) for name, (run, start) in METHODS.items()}
    contenders = {name: partial(METHODS[name][0], problem, setting) for name, setting in settings.items()}
    trace = partial(pp_vfb.trace, net, "p_mw", *buses, kind="solvability", tolerance=ACCURACY, **pp_vfb.PAPER_MODEL)
    timed = measure.race({**contenders, "trace": trace}, repeats)

    def row(name: str, vertices: int, factorizations: int) -> dict[str, Any]:
        return {
            "Case": f"IEEE {size}, P{buses[0]}-P{buses[1]}",
            "Method": name,
            "Seconds": timed[name].seconds,
            "Ratio": timed[name].seconds / timed["adaptive spheres"].seconds,
            "Paper's ratio": "",
            "Vertices": vertices,
            "Factorizations": factorizations,
            "Per vertex": factorizations / vertices,
            "Setting": settings.get(name, ""),
            "Gap": "",
        }

    rows = []
    for name, seconds in zip(METHODS, paper_seconds, strict=True):
        places, factorizations = timed[name].result
        rest = {"Paper's ratio": seconds / paper_seconds[-1], "Gap": f"{baselines.gap(places, reference):.3%}"}
        rows.append(row(name, len(places), factorizations) | rest)
    boundary = timed["trace"].result
    return [*rows, row("trace", len(boundary.points), boundary.stats["factorizations"])]


def main() -> None:
    options = measure.arguments(__doc__, repeats=9, only=[str(size) for size in PAPER])
    rows = [row for size in options.only for row in compare(int(size), options.repeats)]
    measure.print_table("Three methods on the solvability curve", rows, NOTE)
    measure.print_setting(options.repeats)


if __name__ == "__main__":
    main()
