"""Seeded feeders with costs, and their cheapest plan by brute force with ``runpp``.

All plans are built side by side, as islands of one net, so that one power flow tries them all.
"""

from __future__ import annotations

import json
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

import pandapower_vfb as pp_vfb

KINDS = "replace", "parallel", "regulate", "power_factor", "move", "curtail"
BAND = 0.95, 1.05
REGULATED = 0.99, 1.02
OLD = "48-AL1/8-ST1A 20.0", "NA2XS2Y 1x70 RM/25 12/20 kV", "NA2XS2Y 1x95 RM/25 12/20 kV"
NEW = "NA2XS2Y 1x150 RM/25 12/20 kV", "NA2XS2Y 1x240 RM/25 12/20 kV", "184-AL1/30-ST1A 20.0"
LARGER = "25 MVA 110/20 kV"
BISECTIONS = 13
TOLERANCE = 1e-6  # p.u., and of a rating
_TRAFO = ["sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"]


class Request(NamedTuple):
    net: Any
    bus: int
    sign: str
    p_mw: float
    costs: pd.DataFrame
    loads: pd.Series
    """The loads' scaling by hour."""
    shares: pd.Series
    """The plant's output by hour."""

    @property
    def plant(self) -> pp_vfb.Axis:
        return pp_vfb.Axis.plant(self.bus, sign=self.sign, profile=self.shares)

    @property
    def options(self) -> dict[str, Any]:
        return {"profiles": {("load", "scaling"): self.loads}, "min_vm_pu": BAND[0], "max_vm_pu": BAND[1]}

    def remedies(self) -> pp_vfb.Remedies:
        return pp_vfb.remedies(self.net, self.plant, self.p_mw, costs=self.costs, **self.options)


class Design(NamedTuple):
    """A plan in the judge's own terms. Each branch has its new type or None, and whether it gets a second circuit."""

    lines: tuple[tuple[str | None, bool], ...]
    trafo: tuple[str | None, bool]
    regulates: bool
    power_factor: float | None
    target: int | None
    curtails: bool

    @property
    def kinds(self) -> set[str]:
        types, seconds = zip(*self.lines, self.trafo, strict=True)
        has = any(types), any(seconds), self.regulates, self.power_factor, self.target, self.curtails
        return {kind for kind, is_so in zip(KINDS, has, strict=True) if is_so}


def request(seed: int) -> Request:
    """A transformer and three to six lines, in one case of four with a ring. The geodata are in metres."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network()
    kinds = [kind for kind in KINDS if rng.random() < (0.75 if kind == "replace" else 0.35)] or ["replace"]
    count = int(rng.integers(3, 5) if len(kinds) > 1 else rng.integers(4, 7)) - ("curtail" in kinds and len(kinds) > 2)
    pp.create_buses(net, 2, [110.0, 20.0], geodata=[(0, 0), (0, 0)])
    pp.create_ext_grid(net, 0, rng.uniform(1.0, 1.03))
    pp.create_transformer_from_parameters(
        net, 0, 1, rng.choice([8.0, 16.0]), 110, 20, 0.5, 10.0, 10.0, 0.1, 150, "hv", 0, 9, -9, 1.5, 0, 0, "Ratio"
    )
    places = np.zeros((count + 2, 2))
    for bus in range(2, count + 2):
        parent = bus - 1 if rng.random() < 0.8 else int(rng.integers(1, bus))
        km, angle = rng.uniform(0.5, 4.0), rng.uniform(-1.5, 1.5)
        places[bus] = places[parent] + 800 * km * np.array([np.cos(angle), np.sin(angle)])
        pp.create_bus(net, 20.0, geodata=tuple(places[bus]))
        pp.create_line(net, parent, bus, km, rng.choice(OLD))
        pp.create_load(net, bus, (p_mw := rng.uniform(0.1, 0.6)), 0.3 * p_mw)
    if rng.random() < 0.25 and len(kinds) < 3:
        pp.create_line(net, 1, count + 1, max(np.hypot(*places[-1]) / 800, 0.5), OLD[0])
    sign, hours = rng.choice(["generation", "generation", "load"]), pd.date_range("2024-06-01", periods=3, freq="h")
    price = lambda low, high: round(rng.uniform(low, high) * 1000)  # noqa: E731
    rows = {
        "replace": [
            *(
                {"element": "line", "std_type": str(one), "cost": price(0, 20), "cost_per_km": price(60, 140)}
                for one in rng.choice(NEW, 2, replace=False)
            ),
            {"element": "trafo", "std_type": LARGER, "cost": price(300, 900)},
        ],
        "parallel": [{"element": "line", "cost_per_km": price(50, 110)}, {"element": "trafo", "cost": price(300, 700)}],
        "regulate": [{"cost": price(20, 200), "vm_lower_pu": REGULATED[0], "vm_upper_pu": REGULATED[1]}],
        "power_factor": [{"value": -0.95, "cost": price(10, 150)}],
        "move": [{"std_type": NEW[1], "cost": price(10, 60), "cost_per_km": price(80, 200)}],
        "curtail": [{"cost": price(0, 30), "cost_per_mwh": price(60, 400)}],
    }
    costs = pd.DataFrame([{"measure": kind, **row} for kind in kinds for row in rows[kind]])
    loads, shares = (pd.Series(rng.permutation([1.0, *rng.uniform(0.3, 1.0, 2)]), hours) for _ in range(2))
    own = Request(net, count + 1, str(sign), 0.0, costs, loads, shares)
    table = pp_vfb.hosting_capacity(
        net, [own.bus], sign=own.sign, profile=shares, existing_violations="enforce", **own.options
    ).table
    return own._replace(p_mw=max(table["p_mw"].item(), 0.5) * rng.uniform(1.05, 1.9))


def designs(request: Request) -> dict[Design, float]:
    """Every plan that the costs allow, with its cost before lost energy."""
    net, rows = request.net, request.costs.reindex(columns=[*{*request.costs, "cost", "cost_per_km", "element"}])
    rows = rows.fillna({"cost": 0.0, "cost_per_km": 0.0})

    def offered(kind: str, km: float = 0.0, element: str | None = None) -> list[tuple[Any, float]]:
        own = rows[(rows["measure"] == kind) & ((rows["element"] == element) | (element is None))]
        return [(row, row.cost + row.cost_per_km * km) for row in own.itertuples()]

    def branch(element: str, km: float) -> list[tuple[Any, float]]:
        types = [(None, 0.0), *((row.std_type, cost) for row, cost in offered("replace", km, element))]
        seconds = [(False, 0.0), *((True, cost) for _, cost in offered("parallel", km, element))]
        return [((one, second), cost + more) for (one, cost), (second, more) in product(types, seconds)]

    moves = (
        [(bus, cost) for bus in net.bus.index[1:-1] for _, cost in offered("move", _km(request, bus))]
        if len(offered("move"))
        else []
    )
    groups = [
        *(branch("line", km) for km in net.line["length_km"]),
        branch("trafo", 0.0),
        [(False, 0.0), *((True, cost) for _, cost in offered("regulate"))],
        [(None, 0.0), *((row.value, cost) for row, cost in offered("power_factor"))],
        [(None, 0.0), *moves],
        [(False, 0.0), *((True, cost) for _, cost in offered("curtail"))],
    ]
    combinations = (tuple(zip(*parts, strict=True)) for parts in product(*groups))
    return {Design(own[:-5], *own[-5:]): sum(costs) for own, costs in combinations}


def design_of(request: Request, measures: pd.DataFrame) -> Design:
    """From one plan's rows of ``Remedies.measures``."""
    kinds = set(measures["measure"])

    def branch(element: str, label: int) -> tuple[str | None, bool]:
        own = measures[(measures["element"] == element) & measures["element_index"].isin([label])]
        return next(iter(own["std_type"][own["measure"] == "replace"]), None), "parallel" in set(own["measure"])

    lines = tuple(branch("line", label) for label in request.net.line.index)
    target = next(iter(measures["element_index"][measures["measure"] == "move"]), None)
    factor = request.costs["value"].dropna().item() if "power_factor" in kinds else None
    return Design(lines, branch("trafo", 0), "regulate" in kinds, factor, target, "curtail" in kinds)


def true_costs(request: Request, costs: dict[Design, float]) -> pd.Series:
    """With the lost energy, in the order given; infinite for a plan that breaks a limit."""
    total = pd.Series(list(costs.values()), dtype=float)
    for curtails in (False, True):
        if not (own := [(number, one) for number, one in enumerate(costs) if one.curtails == curtails]):
            continue
        numbers, islands = [number for number, _ in own], _Islands(request, [one for _, one in own])
        sizes = np.full((len(own), len(request.loads)), request.p_mw)
        is_kept, fits = islands.keeps(0 * sizes).all(axis=1), islands.keeps(sizes)
        if curtails:
            low = np.where(fits, sizes, 0.0)
            for halving in range(1, BISECTIONS + 1):
                low = np.where(islands.keeps(trial := np.minimum(low + sizes / 2**halving, sizes)), trial, low)
            lost = (sizes - np.minimum(low + sizes / 2 ** (BISECTIONS + 1), sizes)) @ request.shares.to_numpy()
            total[numbers] += lost * request.costs["cost_per_mwh"].max()
        total[np.array(numbers)[~(is_kept & (curtails | fits.all(axis=1)))]] = np.inf
    return total


def _km(request: Request, bus: int) -> float:
    start, end = (np.array(json.loads(request.net.bus["geo"].at[one])["coordinates"]) for one in (request.bus, bus))
    return float(np.hypot(*(end - start))) / 1000


class _Islands:
    """One for each plan and hour. A plan with a regulator has two, which hold either edge of its band."""

    def __init__(self, request: Request, plans: list[Design]) -> None:
        given, hours, self.request = request.net, range(len(request.loads)), request
        cases = [
            (n, hour, edge)
            for n, one in enumerate(plans)
            for hour in hours
            for edge in (REGULATED if one.regulates else [np.nan])
        ]
        self.plans, self.hours, self.edges = (np.array(own) for own in zip(*cases, strict=True))
        size, types, net = len(given.bus) + 1, given.std_types, pp.create_empty_network()
        firsts = size * np.arange(len(cases))
        pp.create_buses(net, size * len(cases), np.tile([110.0] + [20.0] * (size - 1), len(cases)))
        net.ext_grid = given.ext_grid.loc[[0] * len(cases)].reset_index(drop=True).assign(bus=firsts)
        old_lines, old_trafo = given.line.to_dict("records"), given.trafo.to_dict("records")[0]
        km = {bus: _km(request, bus) for bus in {one.target for one in plans} - {None}}
        lines, trafos = [], []
        for one in plans:
            own = [
                {**old, **types["line"].get(new, {}), "parallel": 1 + second}
                for old, (new, second) in zip(old_lines, one.lines, strict=True)
            ]
            site = {"from_bus": one.target or 1, "to_bus": size - 1, "length_km": km.get(one.target, 1.0)}
            lines += [*own, {**old_lines[0], **types["line"][NEW[1]], **site, "in_service": one.target is not None}]
            new = {name: types["trafo"][LARGER][name] for name in _TRAFO} if one.trafo[0] else {}
            trafos.append({**old_trafo, **new, "parallel": 1 + one.trafo[1]})
        each = len(old_lines) + 1
        net.line = (
            pd.DataFrame(lines)[given.line.columns]
            .iloc[(each * self.plans[:, None] + np.arange(each)).ravel()]
            .reset_index(drop=True)
        )
        net.trafo = (
            pd.DataFrame(trafos)
            .astype(given.trafo.dtypes)
            .iloc[self.plans]
            .reset_index(drop=True)
            .assign(hv_bus=firsts, lv_bus=firsts + 1)
        )
        for end in ("from_bus", "to_bus"):
            net.line[end] += firsts.repeat(each)
        scaling = request.loads.to_numpy()[self.hours].repeat(len(given.load))
        buses = (firsts[:, None] + given.load["bus"].to_numpy()).ravel()
        pp.create_loads(net, buses, *(np.tile(given.load[name], len(cases)) * scaling for name in ("p_mw", "q_mvar")))
        pp.create_sgens(
            net, firsts + np.array([request.bus if one.target is None else size - 1 for one in plans])[self.plans], 0.0
        )
        self.net, self.q_per_p = net, np.tan(np.arccos([one.power_factor or 1.0 for one in plans]))[self.plans]

    def keeps(self, sizes: np.ndarray) -> np.ndarray:
        """By plan and hour, whether a plant of that size keeps every limit."""
        net, count = self.net, len(self.plans)
        p_mw = sizes[self.plans, self.hours] * self.request.shares.to_numpy()[self.hours]
        net.sgen["p_mw"] = p_mw * (1 if self.request.sign == "generation" else -1)
        net.sgen["q_mvar"] = net.sgen["p_mw"] * self.q_per_p
        for _ in range(12):
            pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=30)
            vm_pu = net.res_bus["vm_pu"].to_numpy().reshape(count, -1)
            ratios = (1 + 0.015 * net.trafo["tap_pos"]) * np.nan_to_num(vm_pu[:, 1] / self.edges, nan=1.0)
            taps = ((ratios - 1) / 0.015).clip(-9, 9)
            if (taps - net.trafo["tap_pos"]).abs().max() * 0.015 < TOLERANCE / 2:
                break
            net.trafo["tap_pos"] = taps
        loading = np.fmax(
            np.nanmax(net.res_line["loading_percent"].to_numpy().reshape(count, -1), axis=1),
            net.res_trafo["loading_percent"],
        )
        is_kept = (np.nanmin(vm_pu[:, 1:], axis=1) >= BAND[0] - TOLERANCE) & (
            np.nanmax(vm_pu[:, 1:], axis=1) <= BAND[1] + TOLERANCE
        )
        kept = np.ones(sizes.shape, bool)
        np.logical_and.at(kept, (self.plans, self.hours), is_kept & (loading.to_numpy() <= 100 * (1 + TOLERANCE)))
        return kept


def verdict(request: Request, result: pp_vfb.Remedies) -> dict[str, Any]:
    """Whether every plan holds at its stated cost and needs all its measures, and how far a cost exceeds the least.

    That ratio is the worst of the cheapest plan's and of each kind's. It is infinite if a plan has been missed.
    """
    every, table = designs(request), result.table[result.table["fits"]]
    parts = [result.measures[result.measures["plan"] == plan] for plan in table.index]
    ours = {design_of(request, own): cost for own, cost in zip(parts, table["cost"], strict=True)}
    lesser = [(design_of(request, own.drop(row)), own["cost"].sum()) for own in parts for row in own.index]
    offered = set(request.costs["measure"])
    most = {
        kinds: min((cost for one, cost in ours.items() if one.kinds <= kinds), default=np.inf)
        for kinds in [frozenset(offered), *(frozenset([kind]) for kind in offered)]
    }
    cheaper = (one for one, cost in every.items() if any(cost < most[own] and one.kinds <= own for own in most))
    tried = {one: every[one] for one in [*ours, *dict(lesser), *cheaper]}
    costs = dict(zip(tried, true_costs(request, tried), strict=True))
    least = {own: min((cost for one, cost in costs.items() if one.kinds <= own), default=np.inf) for own in most}
    return {
        "plans": len(table),
        "tried": len(tried),
        "holds": bool(np.allclose([costs[one] for one in ours], list(ours.values()), rtol=2e-3)),
        "needs all": all(costs[one] > cost for one, cost in lesser),
        "ratio": float(max(1.0 if most[own] == least[own] else most[own] / least[own] for own in most)),
        "proven": bool(len(table) and table["proven"].iloc[0]),
    }
