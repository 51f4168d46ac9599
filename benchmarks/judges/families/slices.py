"""`trace_contours` and `trace_surface` on random nets. One slice is judged, on a net that has been moved to it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandapower as pp

import pandapower_vfb as pp_vfb
from judges.cases import Case
from judges.equations import Equations
from judges.families.small_nets import random_net
from judges.grid import RUNPP
from judges.tracing import P, check_trace, draw_axes, draw_options, model_of
from judges.verdicts import Evidence, JudgeFailed
from judges.walk import Judge

CASES = 70
SURFACE_EVERY = 8
LONGEST_MOVE = 50  # MW or Mvar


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
        gens = net.gen.p_mw[net.gen.bus == bus].sum() * (quantity == P)
        base, rises = net.load[quantity][net.load.bus == bus].sum() - gens, rng.uniform(-40, 25, 2)
        model = cache(partial(_moved, net, bus, quantity, options))
        if len(set(ends)) == 3 and model(rises[0]):
            break
    options.pop("existing_violations", None)
    arguments = {name: pp_vfb.Axis.bus(*end) for name, end in zip("xyz", ends, strict=True)} | options
    arguments |= {"slices": 5} if is_surface else {"values": (base + rises).tolist()}
    judge = partial(_judge, model, ends[:2], options, base, None if is_surface else base + rises[0])
    function = "trace_surface" if is_surface else "trace_contours"
    return Case(f"{len(net.bus)} random buses", net, function, arguments, judge)


def _moved(net: Any, bus: int, quantity: str, options: dict, rise: float) -> Equations | None:
    net = copy.deepcopy(net)
    load = pp.create_load(net, bus, p_mw=0.0)
    # After a long move, runpp's own first guess may lead it to a solution beyond a fold.
    for share in np.linspace(0, 1, 1 + int(abs(rise) / LONGEST_MOVE), endpoint=False)[1:]:
        net.load.at[load, quantity] = share * rise
        try:
            pp.runpp(net, distributed_slack=options["distributed_slack"], **RUNPP)
        except pp.LoadflowNotConverged:
            return None
        pp.set_user_pf_options(net, init_vm_pu=net.res_bus.vm_pu.copy(), init_va_degree=net.res_bus.va_degree.copy())
    net.load.at[load, quantity] = rise
    return model_of(net, options["enforce_q_lims"], options["distributed_slack"])


def _judge(model: Callable, ends: list, options: dict, base: float, value: float | None, result: Any) -> Evidence:
    """The slice at the value. Of a surface, the one nearest to the base case, since runpp must solve the moved net."""
    contours = getattr(result, "contours", result)
    slices = dict(zip(contours.values.tolist(), contours, strict=True)) if contours else {}
    level = min(slices or [base], key=lambda level: abs(level - base)) if value is None else value
    if (equations := model(level - base)) is None:
        raise JudgeFailed(f"runpp does not solve the base case of the slice at {level:g}")
    buses, quantities = zip(*ends, strict=True)
    call = partial(pp_vfb.trace, equations.grid.net, quantities, *buses, **pp_vfb.PAPER_MODEL | options)
    return check_trace(Judge(equations.grid, ends, equations), call, slices.get(level), **options)
