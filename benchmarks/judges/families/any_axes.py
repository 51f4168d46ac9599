"""`trace_axes` on named nets with groups, transfers, plants and power factors, in windows and at other tolerances."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import pandapower_vfb as pp_vfb
from judges.axes import draw_axis
from judges.cases import Case
from judges.families import named_nets
from judges.tracing import check_trace, draw_axes, draw_options, pick
from judges.walk import Judge

CASES = 310
LEAST_SINE = 1e-3  # between the two axes' effects on the state


def draw(seed: int, number: int) -> Case:
    rng, name = np.random.default_rng([seed, number, 6]), named_nets.network_of(seed, number)
    equations, options = draw_options(rng, partial(named_nets.model, name))
    grid = equations.grid
    while True:
        quantities, *buses = draw_axes(grid, rng)
        axes, moves = zip(*map(partial(draw_axis, grid, rng), buses, quantities), strict=True)
        judge = Judge(grid, moves, equations)
        effects = judge.responses(judge.base)[:, :-1]
        if np.linalg.svd(effects / np.linalg.norm(effects, axis=1)[:, None])[1][1] > LEAST_SINE:
            break
    options["tolerance"] = pick(rng, [1e-3, 1e-3, 5e-3, 3e-4])
    window = np.array([[-np.inf, np.inf]] * 2)
    if rng.random() < 0.25:
        window = rng.uniform(0.1, 2, (2, 2)) * (-1, 1) / np.abs(effects).max(axis=1)[:, None]
        model = pp_vfb.PAPER_MODEL | grid.options
        bases = [pp_vfb.boundary_point(grid.net, axis, kind="solvability", **model).base for axis in axes]
        options["bounds"] = (window + np.array(bases)[:, None]).tolist()
    window[["plant" in repr(axis) for axis in axes], 0] = 0.0
    arguments: dict[str, Any] = {"x": axes[0], "y": axes[1], **options}
    call = partial(pp_vfb.trace_axes, grid.net, **pp_vfb.PAPER_MODEL | arguments)
    return Case(name, grid.net, "trace_axes", arguments, partial(check_trace, judge, call, window=window, **options))
