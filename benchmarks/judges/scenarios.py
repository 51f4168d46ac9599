"""Draws calls with outages and time steps, and judges their results in every scenario, each a net of its own.

A region must keep every limit of every scenario just inside its edge and on a lattice, and each vertex must lie on the
limit that it names, in the scenario that it names. A point must be the nearest of those that walks find.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

import pandapower_vfb as pp_vfb
from judges.cases import Case
from judges.families.small_nets import random_net
from judges.grid import Grid, Limits
from judges.networks import load
from judges.tracing import TOLERANCE, P, draw_axes, model_of, pick
from judges.verdicts import Evidence, TooSmall, Wrong, point_text
from judges.walk import Judge

NETWORKS = [*[None] * 6, "case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case39", "create_cigre_network_hv"]
NETWORKS += ["create_cigre_network_mv", "example_simple"]
LARGER_NETWORKS = ["case57", "case118"]
BANDS = [(0.9, 1.1), (0.9, 1.1), (0.85, 1.15), (0.94, 1.06)]
ON_LIMIT = 1e-6  # of a margin
NEIGHBOURHOOD = 0.25  # of the extent
LATTICE, MOST_ON_EDGE = 5, 40


@dataclass(frozen=True)
class _Scenario:
    judge: Judge
    limits: Limits
    factors: np.ndarray
    """The demand that one unit of each coordinate adds."""

    def margins(self, places: np.ndarray) -> np.ndarray:
        """A row for each place, which is minus infinity if no walk gets there: from the base case, or a neighbour."""
        judge, targets = self.judge, places * self.factors
        margins, scaled = np.full((len(places), len(self.limits.labels)), -np.inf), places / np.ptp(places, axis=0)
        waiting, starts = np.arange(len(places)), judge.base[None][np.zeros(len(places), int)]
        while len(waiting):
            stops = judge.walk_all(starts, targets[waiting], judge.grid.no_limits)
            # A corner between a limit and a collapse is reached no more exactly than any fold.
            arrived = (np.abs(stops.state.point - targets[waiting]) <= ON_LIMIT * np.ptp(targets, axis=0)).all(axis=1)
            done, first = np.unique(waiting[arrived], return_index=True)
            states = stops.state[arrived][first]
            margins[done] = self.limits.margins_at(states.voltage)
            waiting = np.flatnonzero(np.isinf(margins).any(axis=1))
            sources, nearest = np.nonzero(cdist(scaled[done], scaled[waiting]) < NEIGHBOURHOOD)
            waiting, starts = waiting[nearest], states[sources]
        return margins

    @property
    def room(self) -> float:
        return self.limits.margins_at(self.judge.base.voltage).min(initial=np.inf)


def draw_scenarios(rng: np.random.Generator, outage_count: int, step_count: int) -> Case:
    """With up to so many outages, and so many steps. runpp solves the base case of each scenario."""
    while True:
        name = pick(rng, NETWORKS if step_count else [*NETWORKS, *LARGER_NETWORKS])
        net = copy.deepcopy(load(name)) if name else random_net(rng)
        enforce_q_lims = pick(rng, [False, False, True])
        if (equations := model_of(net, enforce_q_lims, False)) is None:
            continue
        quantities, *buses = draw_axes(equations.grid, rng)
        ends = list(zip(buses, quantities, strict=True))[: pick(rng, [1, 2, 2])]
        profiles = _draw_profiles(net, rng, step_count) if step_count else None
        has_plants = profiles is not None and set(quantities) == {P} and rng.random() < 0.7
        shares = np.clip(rng.uniform(-0.3, 1.1, (max(step_count, 1), len(ends))), 0, 1)
        shares[0] += 0.01
        low, high = pick(rng, BANDS)
        limits = {"min_vm_pu": low, "max_vm_pu": high, "max_loading_percent": pick(rng, [None, 100.0, 150.0])}
        existing = pick(rng, ["relax", "relax", "enforce"])
        build = partial(_scenario, net, profiles, ends, enforce_q_lims, limits, existing)
        elements = [(table, int(row)) for table in ("line", "trafo", "gen") for row in net[table].index]
        outages = [None, *(elements[number] for number in rng.permutation(len(elements))[:outage_count])]
        scenarios = {}
        for outage in outages:
            steps = range(step_count) if step_count else [None]
            own = {(outage, step): build(outage, step, -shares[step] if has_plants else 1.0) for step in steps}
            is_usable = all(own.values()) and (outage is None or all(one.room > 0 for one in own.values()))
            scenarios |= own if is_usable else {}
        if not any(outage is None for outage, _ in scenarios):
            continue
        arguments = {**limits, "existing_violations": existing, "enforce_q_lims": enforce_q_lims}
        if outage_count:
            cases = arguments["nminus1_cases"] = {}
            arguments["restoration"] = "none"
            for table, row in dict.fromkeys(outage for outage, _ in scenarios if outage):
                cases.setdefault(table, {"index": []})["index"].append(row)
        if profiles:
            arguments["profiles"] = profiles
        axes = [
            pp_vfb.Axis.plant(bus, profile=pd.Series(own)) if has_plants else pp_vfb.Axis.bus(bus, quantity)
            for (bus, quantity), own in zip(ends, shares.T, strict=True)
        ]
        name = name or f"{len(net.bus)} random buses"
        if len(axes) == 2:
            return Case(name, net, "trace_axes", {"x": axes[0], "y": axes[1], **arguments}, partial(_region, scenarios))
        direction = 1 if has_plants else pick(rng, [1, -1])
        arguments = {"axis": axes[0], "direction": direction, **arguments}
        return Case(name, net, "boundary_point", arguments, partial(_point, scenarios, direction))


class _Profiles(dict):
    def __repr__(self) -> str:
        return f"<{len(next(iter(self.values())))} steps>"


def _draw_profiles(net: pp.pandapowerNet, rng: np.random.Generator, count: int) -> _Profiles:
    level, profiles = rng.uniform(0.8, 1.05, (count, 1)), _Profiles()
    for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw"), ("gen", "p_mw")):
        factors = level * rng.uniform(0.85, 1.15, (count, len(net[table])))
        profiles[table, column] = pd.DataFrame(factors * net[table][column].to_numpy(), columns=net[table].index)
    return profiles


def _scenario(
    net: Any,
    profiles: Any,
    ends: list,
    enforce_q_lims: bool,
    given: dict,
    existing: str,
    outage: Any,
    step: Any,
    factors,
) -> _Scenario | None:
    net = copy.deepcopy(net)
    for (table, column), values in (profiles or {}).items():
        net[table][column] = values.loc[step].astype(float)
    if outage:
        net[outage[0]].at[outage[1], "in_service"] = False
    try:
        if (equations := model_of(net, enforce_q_lims, False)) is None:
            return None
    except KeyError:  # runpp keeps no voltages where nothing is left but the slack
        return None
    grid: Grid = equations.grid
    is_supplied = np.array([bus in grid.node.index for bus, _ in ends])
    ends = [end if supplied else (grid.node.index[0], P) for end, supplied in zip(ends, is_supplied, strict=True)]
    # The judge has two axes, so a lone one stands for both.
    judge, limits = Judge(grid, [ends[0], ends[-1]], equations), grid.limits(**given)
    if existing == "relax":
        limits = grid.relaxed(limits, grid.readings(judge.base.voltage))
    return _Scenario(judge, limits, factors * is_supplied)


def _none(scenarios: dict[Any, _Scenario]) -> Evidence:
    if min(scenario.room for scenario in scenarios.values()) > ON_LIMIT:
        raise TooSmall("no region was found, but the base case keeps every limit in every scenario")
    return Evidence(empty=True)


def _named(row: Any) -> tuple[Any, Any]:
    element, step = getattr(row, "outage_element", None), getattr(row, "time_step", None)
    return None if pd.isna(element) else (element, int(row.outage_index)), None if pd.isna(step) else int(step)


def _point(scenarios: dict[Any, _Scenario], direction: int, point: Any) -> Evidence:
    if point is None:
        return _none(scenarios)
    reaches = {}
    for key, scenario in scenarios.items():
        if scenario.room < -ON_LIMIT:
            raise Wrong(f"the base case breaks a limit in {key}")
        if factor := scenario.factors[0]:
            stop = scenario.judge.walk(
                scenario.judge.base, [2 * direction * point.distance * factor, 0], scenario.limits
            )
            reaches[key] = abs(stop.state.point[0] / factor)
    nearest = min(reaches, key=reaches.__getitem__)
    for key in (nearest, _named(point)):
        if abs(reaches[key] / point.distance - 1) > 1e-4 and (point.limit != "bounds" or reaches[key] < point.distance):
            raise Wrong(f"the distance is {point.distance:.7g}, and a walk in {key} ends at {reaches[key]:.7g}")
    return Evidence(1, len(reaches))


def _region(scenarios: dict[Any, _Scenario], boundary: Any) -> Evidence:
    if boundary is None:
        return _none(scenarios)
    inside, points = _inside(boundary) - boundary.base, boundary.points
    vertices = points[["x", "y"]].to_numpy() - boundary.base
    is_on_limit = points["limit"].str.startswith(("min_", "max_")).to_numpy()
    names = [_named(row) for row in points.itertuples()]
    for key, scenario in scenarios.items():
        own = np.flatnonzero(is_on_limit & [name == key for name in names])
        margins = scenario.margins(np.vstack([inside, vertices[own]]))
        for place, row in zip(inside, margins, strict=False):
            if row.min(initial=0) < -ON_LIMIT:
                raise Wrong(
                    f"adding {point_text(place)} is inside, but {scenario.limits.labels[row.argmin()]} in {key}"
                )
        for vertex, row in zip(own, margins[len(inside) :], strict=True):
            label = tuple(points.iloc[vertex][["limit", "element", "element_index"]])
            column = scenario.limits.labels.index(label)
            # Beside a fold a margin is so steep that the place, and not the margin, can be held to that figure.
            if abs(margin := row[column]) > ON_LIMIT and not _changes_sign(scenario, vertices, vertex, column):
                raise Wrong(f"adding {point_text(vertices[vertex])} leaves {label} a margin of {margin:.3g} in {key}")
    places = len(inside) + int(is_on_limit.sum())
    return Evidence(places, len(inside) * len(scenarios), complete=boundary.complete)


def _changes_sign(scenario: _Scenario, vertices: np.ndarray, vertex: int, column: int) -> bool:
    around = vertices[vertex] + ON_LIMIT * np.ptp(vertices, axis=0) * [(1, 0), (0, 1), (-1, 0), (0, -1)]
    margins = scenario.margins(np.vstack([around, vertices]))[: len(around), column]
    return margins.max() > 0 > margins.min() and np.abs(margins).min() < 10 * ON_LIMIT**0.5


def _inside(boundary: Any) -> np.ndarray:
    """Places that are further inside than the tolerance: along the edge, and on a lattice."""
    low, high = np.reshape(boundary.region.bounds, (2, 2))
    inner = shapely.transform(boundary.region, lambda xy: (xy - low) / (high - low)).buffer(-1.02 * TOLERANCE)
    edge = shapely.get_coordinates(inner.simplify(0.01 * TOLERANCE).segmentize(0.15))
    lattice = np.array(list(product(np.linspace(0.1, 0.9, LATTICE), repeat=2)))
    places = np.vstack([edge[:: 1 + len(edge) // MOST_ON_EDGE], lattice[shapely.contains_xy(inner, *lattice.T)]])
    return low + places * (high - low)
