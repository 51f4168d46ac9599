"""Judges a flexibility area by ``runpp`` and ``runopp`` alone. Limits are those in the net's own columns."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import shapely
from pandapower.auxiliary import ppException

from judges.verdicts import Evidence, TooSmall, Wrong, point_text

TABLES = ("sgen", "gen", "storage", "load")
OUTSIDE = 0.005  # of the extent: the most that another feasible dispatch may lie beyond the area
EXACT = 1e-5  # of the extent at a vertex; and of a limit, or in p.u.
OPF_EXCESS = 1e-4  # runopp keeps its limits less exactly


class Flow(NamedTuple):
    drawn: np.ndarray
    excess: float
    """By how much the worst limit is broken: in p.u., or as a share of a rating. Infinite without a solution."""


class Grid:
    """A working copy of a net. A dispatch is an array by unit of P, Q and a gen's voltage."""

    def __init__(self, net: Any, at: Any = None, outages: Sequence[tuple[str, int]] = (), **runpp: Any) -> None:
        self.net, self.outages, self.runpp = copy.deepcopy(net), outages, runpp
        self.at = at or ("ext_grid", net.ext_grid.index.tolist())
        tables = {name: self.net[name] for name in TABLES if "controllable" in net[name]}
        parts = {name: own[own["controllable"].eq(True) & own["in_service"]] for name, own in tables.items()}
        columns = ["bus", "min_p_mw", "min_q_mvar", "max_p_mw", "max_q_mvar", "sn_mva"]
        self.units = pd.concat({name: own[columns].astype(float) for name, own in parts.items() if len(own)})
        self.rows = {name: own.index for name, own in parts.items() if len(own)}
        self.elements, self.sn_mva = self.units.index.get_level_values(0), self.units["sn_mva"].to_numpy()
        band = net.bus.loc[self.units["bus"].astype(int), ["min_vm_pu", "max_vm_pu"]].to_numpy(float)
        self.low = np.column_stack([self.units[columns[1:3]], band[:, 0]])
        self.high = np.column_stack([self.units[columns[3:5]], band[:, 1]])
        for name, rows in self.rows.items():
            self.net[name].loc[rows, "scaling"] = 1.0

    def values_of(self, dispatch: pd.DataFrame) -> np.ndarray:
        by_unit = dispatch.set_index(["element", "element_index"])
        return by_unit.loc[self.units.index, ["p_mw", "q_mvar", "vm_pu"]].to_numpy(float)

    def flow(self, dispatch: np.ndarray) -> Flow:
        net = self.net
        for name, rows in self.rows.items():
            own, (column, place) = dispatch[self.elements == name], ("vm_pu", 2) if name == "gen" else ("q_mvar", 1)
            net[name].loc[rows, "p_mw"], net[name].loc[rows, column] = own[:, 0], own[:, place]
        excess = 0.0
        for element, row in self.outages:
            net[element].at[row, "in_service"] = False
            excess = max(excess, self._excess())
            net[element].at[row, "in_service"] = True
        return (
            Flow(self.drawn(net), excess)
            if (excess := max(excess, self._excess())) < np.inf
            else Flow(np.zeros(2), excess)
        )

    def drawn(self, net: Any) -> np.ndarray:
        element, rows = self.at
        columns = ["p_mw", "q_mvar"] if element == "ext_grid" else ["p_hv_mw", "q_hv_mvar"]
        return net[f"res_{element}"].loc[rows, columns].sum().to_numpy()

    def results(self, net: Any) -> np.ndarray:
        """The dispatch that a net's results hold."""
        parts = [
            net[f"res_{name}"].loc[rows].reindex(columns=["p_mw", "q_mvar", "vm_pu"])
            for name, rows in self.rows.items()
        ]
        return np.concatenate(parts)

    def _excess(self) -> float:
        net = self.net
        try:
            pp.runpp(net, **{"numba": False, "max_iteration": 40, "tolerance_mva": 1e-9, **self.runpp})
        except ppException:
            return np.inf
        vm_pu, powers = net.res_bus["vm_pu"].drop(net.ext_grid["bus"]), self.results(net)[:, :2]
        is_running = np.concatenate([net[name].loc[rows, "in_service"] for name, rows in self.rows.items()])
        is_running &= net.res_bus["vm_pu"].loc[self.units["bus"].astype(int)].notna().to_numpy()
        beyond = np.maximum(self.low[:, :2] - powers, powers - self.high[:, :2]).max(axis=1)
        sizes = np.abs([self.low, self.high])[..., :2].max(axis=(0, 2))
        own = np.fmax(beyond, np.hypot(*powers.T) - self.sn_mva) / np.where(sizes > 0, sizes, sizes.max())
        loadings = (
            net[f"res_{name}"]["loading_percent"] / net[name].get("max_loading_percent", 100)
            for name in ("line", "trafo")
        )
        parts = [
            net.bus["min_vm_pu"] - vm_pu,
            vm_pu - net.bus["max_vm_pu"],
            own[is_running],
            *(one - 1 for one in loadings),
        ]
        return float(np.nanmax(np.concatenate(parts).astype(float)))

    def random_dispatches(self, rng: np.random.Generator, count: int, near: np.ndarray) -> np.ndarray:
        """Half are anywhere, and half are close to one of ``near``. Evenly drawn, many units would average out."""
        shape = count, *self.low.shape
        leaning = np.clip(rng.uniform(-0.3, 1.3, (count, 1, 3)) + rng.uniform(-0.7, 0.7, shape), 0, 1)
        anywhere = self.low + (self.high - self.low) * leaning
        nearby = np.nan_to_num(near[rng.integers(len(near), size=count)])
        is_redrawn = rng.random(shape) < rng.uniform(0, 0.3, (count, 1, 1))
        nearby += (anywhere - nearby) * is_redrawn * rng.random((count, 1, 1))
        dispatches = np.where(np.arange(count)[:, None, None] % 2, nearby, anywhere)
        is_cut = self.elements != "gen"
        sizes = np.hypot(dispatches[..., 0], dispatches[..., 1]) + 1e-300
        dispatches[:, is_cut, :2] *= np.fmin(self.sn_mva / sizes, 1)[:, is_cut, None]
        return dispatches

    def opf(self, angle: float, extent: np.ndarray) -> Any:
        """A copy of the net whose costs make ``runopp`` go as far as it can in a direction of the ext_grids' power."""
        net, costs = copy.deepcopy(self.net), -np.array([np.cos(angle), np.sin(angle)]) * extent.max() / extent
        net.poly_cost = net.poly_cost.iloc[:0]
        for row in net.ext_grid.index:
            pp.create_poly_cost(net, row, "ext_grid", cp1_eur_per_mw=costs[0], cq1_eur_per_mvar=costs[1])
        return net

    def optima(self, count: int, extent: np.ndarray) -> Iterator[np.ndarray]:
        """What is drawn at those optima of ``runopp`` that ``runpp`` finds within the limits."""
        for angle in 2 * np.pi * (np.arange(count) + 0.5) / count:
            net = self.opf(angle, extent)
            with suppress(ppException):
                runopp(net)
                if (flow := self.flow(self.results(net))).excess < OPF_EXCESS:
                    yield flow.drawn


def runopp(net: Any) -> None:
    """With the transformers' phase shifts, it seldom converges. They change no power in these nets."""
    pp.runopp(net, calculate_voltage_angles=False, numba=False)


def extent_of(area: Any) -> np.ndarray:
    return np.ptp(area.points[["x", "y"]].to_numpy(), axis=0)


def beyond(area: Any, places: Any) -> np.ndarray:
    """How far each place is outside the area, as a share of the extent."""
    extent = extent_of(area)
    region = shapely.transform(area.region, lambda xy: xy / extent)
    return shapely.distance(region, shapely.points(np.reshape(places, (-1, 2)) / extent))


def points_inside(area: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    places = rng.uniform(area.region.bounds[:2], area.region.bounds[2:], (1000 * count, 2))
    return places[area.contains(*places.T)][:count]


def confirm(grid: Grid, area: Any, places: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
    """The dispatches of these places, and the furthest that ``runpp`` finds one from its place."""
    dispatches, extent, worst = [], extent_of(area), 0.0
    for place in places:
        dispatches.append(grid.values_of(area.dispatch(*place)))
        drawn, excess = grid.flow(dispatches[-1])
        if excess > EXACT:
            raise Wrong(f"the dispatch for {point_text(place)} breaks a limit by {excess:.2g}")
        if (worst := max(worst, np.abs((drawn - place) / extent).max())) > allowed:
            raise Wrong(f"the dispatch for {point_text(place)} draws {point_text(drawn)}")
    return np.array(dispatches), worst


def _is_line(places: np.ndarray) -> bool:
    """Whether many places lie on one smooth curve, as when a gen takes up all the Q that the units give."""
    p, q = places.T
    return len(places) >= 10 and bool(np.abs(np.polynomial.Polynomial.fit(p, q, 3)(p) - q).max() < OUTSIDE * np.ptp(q))


def judge_area(
    grid: Grid,
    rng: np.random.Generator,
    area: Any,
    corners: int = 16,
    inside: int = 6,
    tries: int = 30,
    optima: int = 0,
) -> Evidence:
    """``area`` is None for the claim that the feasible dispatches enclose nothing. The numbers are sizes of samples."""
    if area is None:
        flows = map(grid.flow, grid.random_dispatches(rng, tries, (grid.low + grid.high)[None] / 2))
        if (found := [flow.drawn for flow in flows if flow.excess <= 0]) and not _is_line(np.array(found)):
            raise TooSmall(f"a dispatch that draws {point_text(found[0])} is feasible")
        return Evidence(runpp_verdicts=tries, empty=True)
    vertices, _ = confirm(grid, area, rng.permutation(area.points[["x", "y"]].to_numpy())[:corners], EXACT)
    _, error = confirm(grid, area, points_inside(area, rng, inside), area.tolerance)
    places = [flow.drawn for flow in map(grid.flow, grid.random_dispatches(rng, tries, vertices)) if flow.excess <= 0]
    places += grid.optima(optima, extent_of(area))
    distances = beyond(area, places)
    if area.complete and distances.max(initial=0) > OUTSIDE:
        raise TooSmall(f"{point_text(places[distances.argmax()])} is feasible, and {distances.max():.2%} outside")
    count = len(vertices) + inside
    return Evidence(count, 0, count + tries, max(error, distances.max(initial=0)), area.complete)
