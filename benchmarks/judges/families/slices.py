"""`trace_contours` and `trace_surface` on random nets. One slice is judged, on a net that has been moved to it."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp

import pandapower_vfb as pp_vfb
from judges.cases import Case
from judges.families.small_nets import random_net
from judges.tracing import P, check_trace, draw_axes, draw_options, model_of
from judges.verdicts import Evidence, JudgeFailed
from judges.walk import Judge

CASES = 200
SURFACE_EVERY = 8


def draw(seed: int, number: int) -> Case:
    rng, is_surface = np.random.default_rng([seed, number, 7]), number % SURFACE_EVERY == 0
    while True:
        net = random_net(rng)
        equations, options = draw_options(rng, partial(model_of, net))
        if equations is None or (is_surface and options["kind"] != "feasibility"):
            continue
        quantities, *buses = draw_axes(equations.grid, rng)
        (quantity, _), bus, _ = draw_axes(equations.grid, rng)
        ends = [*zip(buses, quantities, strict=True), (bus, quantity)]
        if len(set(ends)) == 3:
            break
    options.pop("existing_violations", None)
    gens = net.gen.p_mw[net.gen.bus == bus].sum() * (quantity == P)
    base = net.load[quantity][net.load.bus == bus].sum() - gens
    arguments = {name: pp_vfb.Axis.bus(*end) for name, end in zip("xyz", ends, strict=True)} | options
    arguments |= {"slices": 5} if is_surface else {"values": (base + rng.uniform(-40, 25, 2)).round(2).tolist()}
    judge = partial(_judge, net, ends, base, options, arguments.get("values"))
    return Case(
        f"{len(net.bus)} random buses", net, "trace_surface" if is_surface else "trace_contours", arguments, judge
    )


def _judge(net: Any, ends: list, base: float, options: dict, values: list | None, result: Any) -> Evidence:
    """The first of the values; or else the slice nearest to the base case, since runpp must solve the moved net."""
    contours = getattr(result, "contours", result)
    slices = dict(zip(contours.values.tolist(), contours, strict=True)) if contours else {}
    for level in values or sorted(slices or [base], key=lambda level: abs(level - base)):
        moved, (bus, quantity) = copy.deepcopy(net), ends[2]
        pp.create_load(moved, bus, **{P: 0.0, quantity: level - base})
        if equations := model_of(moved, options["enforce_q_lims"], options["distributed_slack"]):
            call = partial(pp_vfb.trace, moved, (ends[0][1], ends[1][1]), ends[0][0], ends[1][0], **options)
            return check_trace(Judge(equations.grid, ends[:2], equations), call, slices.get(level), **options)
    raise JudgeFailed("runpp solves the base case of no slice")
