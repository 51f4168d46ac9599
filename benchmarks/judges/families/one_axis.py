"""`boundary_point`, `pv_curve` and `qv_curve` on named nets, with axes of every kind. Lower branches are not judged."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from judges.axes import draw_axis
from judges.cases import Case
from judges.families import named_nets
from judges.grid import Limits
from judges.tracing import Q, draw_axes, draw_options, limits_of, pick
from judges.verdicts import Evidence, Wrong
from judges.walk import Judge

CASES = 1444
EXACT = 1e-5  # of a distance, and of a margin or a voltage
SHORT_OF_NOSE = 0.999  # nearer to it, a voltage changes too fast to be compared


def draw(seed: int, number: int) -> Case:
    rng, name = np.random.default_rng([seed, number, 5]), named_nets.network_of(seed, number)
    equations, options = draw_options(rng, partial(named_nets.model, name))
    grid, function, direction = equations.grid, pick(rng, ["boundary_point", "boundary_point", "pv_curve"]), 1
    (quantity, _), bus, _ = draw_axes(grid, rng)
    if function == "pv_curve" and quantity == Q:
        function, move, arguments = "qv_curve", {bus: 1j}, {"bus": bus}
    else:
        axis, move = draw_axis(grid, rng, bus, quantity)
        direction = 1 if "plant" in repr(axis) else pick(rng, [1, -1])
        arguments = {"axis": axis, "direction": direction}
    judge = Judge(grid, [{bus: direction * demand for bus, demand in move.items()}, {}], equations)
    check = _point if function == "boundary_point" else partial(_curve, direction)
    return Case(name, grid.net, function, arguments | options, partial(check, judge, limits_of(judge, **options)[1]))


def _point(judge: Judge, limits: Limits, point: Any) -> Evidence:
    room = limits.margins_at(judge.base.voltage).min(initial=np.inf)
    if room < -EXACT if point else room > 0:
        raise Wrong(f"the base case has a margin of {room:.3g}, and the answer is {point and point.distance}")
    if point is None:
        return Evidence(empty=True)
    _check_end(judge, limits, point.distance, (point.limit, point.element, point.element_index))
    return Evidence(places=1, walks=2)


def _check_end(judge: Judge, limits: Limits, distance: float, label: tuple) -> None:
    """Just short of the distance a walk must arrive. Just beyond it, what the label names must have ended the walk."""
    targets = np.outer([(1 - EXACT) * distance, (1 + EXACT) * distance + 1e-9], [1, 0])
    watched = [[True] * len(limits.labels), [own == label for own in limits.labels]]
    stops = judge.walk_all(judge.base[None][[0, 0]], targets, limits, EXACT / 100, np.array(watched, bool))
    if not stops.reached[0]:
        raise Wrong(f"{stops.label(0)} ends a walk at {stops.state.point[0, 0]:.7g}, short of {distance:.7g}")
    ends = [stops.labels[column] for column in np.flatnonzero(stops.binds[1])]
    # A limit close before the nose leaves no solution at all just beyond it.
    is_named = set(ends) & {*judge.own_labels(label)} or (label in limits.labels and stops.blocked[1])
    if label[0] != "bounds" and not is_named:
        raise Wrong(f"just beyond {distance:.7g} a walk ends as {ends}, and not as {label}")


def _curve(direction: int, judge: Judge, limits: Limits, curve: Any) -> Evidence:
    if curve is None:
        raise Wrong("there is no curve, though the base case has a solution")
    grid, upper = judge.grid, curve.points[curve.points.branch == "upper"]
    distances = direction * (upper.x - curve.base)
    label = (curve.nose.limit, curve.nose.element, curve.nose.element_index) if curve.nose else ("bounds", None, None)
    _check_end(judge, grid.no_limits, distances.iloc[-1], label)
    distances = distances[distances < SHORT_OF_NOSE * distances.iloc[-1]].iloc[:: 1 + len(upper) // 8]
    starts = judge.base[None][np.zeros(len(distances), int)]
    voltages = judge.walk_all(starts, np.outer(distances, [1, 0]), grid.no_limits).state.voltage[:, grid.node]
    shown = curve.vm_pu * np.exp(1j * np.radians(curve.va_degree))
    if (error := np.abs(shown.loc[distances.index, grid.node.index].to_numpy() / voltages - 1).max()) > EXACT:
        raise Wrong(f"a voltage of the upper branch is off by {error:.3g}")
    if limits.margins_at(judge.base.voltage).min(initial=np.inf) > EXACT:
        events = curve.events[curve.events.limit.str.match("m.._(vm|loading)") & curve.events.point.isin(upper.index)]
        first = events.iloc[0] if len(events) else None
        found = label if first is None else (first.limit, first.element, first.element_index)
        _check_end(judge, limits, direction * ((upper.x.iloc[-1] if first is None else first.x) - curve.base), found)
    return Evidence(places=len(distances) + 2, walks=len(distances) + 4)
