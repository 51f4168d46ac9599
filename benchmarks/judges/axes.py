"""Draws axes of every kind that moves power, each with the demand that it adds, worked out from the net's tables."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from judges.grid import Grid
from judges.tracing import P, pick
from judges.walk import Move
from pandapower_vfb import Axis

KINDS = ("bus", "power factor", "plant", "loads", "transfer")
MOST_IN_GROUP = 6


def draw_axis(grid: Grid, rng: np.random.Generator, bus: int, quantity: str, kinds: tuple = KINDS) -> tuple[Axis, Move]:
    """A group, or else an axis at this bus."""
    kind, net = pick(rng, kinds), grid.net
    factor = round(rng.uniform(0.85, 0.99), 3) * pick(rng, [1, -1])
    per_mw = 1 + 1j * np.tan(np.arccos(factor))
    loads, gens = _some(grid, net.load, rng), _some(grid, net.gen[~net.gen.slack], rng)
    if kind in ("loads", "transfer") and len(loads):
        axis, move = _group("load", loads, 1 + 1j * loads.q_mvar / loads.p_mw, rng)
        if kind == "loads" or not len(gens):
            return axis, move
        source, fed = _group("gen", gens, -1.0, rng)
        return Axis.transfer(source, axis), {own: move[own] + fed[own] for own in {*move, *fed}}
    if quantity == P and kind == "power factor":
        return Axis.bus(bus, power_factor=factor), {bus: per_mw}
    if quantity == P and kind == "plant":
        sign = pick(rng, ["generation", "load"])
        return Axis.plant(bus, sign=sign, power_factor=factor), {bus: per_mw if sign == "load" else -per_mw}
    return Axis.bus(bus, quantity), {bus: 1 if quantity == P else 1j}


def _some(grid: Grid, table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Rows that are supplied, have power and are not at a slack."""
    movable = grid.node.index[~grid.is_slack[grid.node]]
    table = table[table.in_service & table.bus.isin(movable) & (table.p_mw * table.scaling > 0)]
    return table.iloc[rng.permutation(len(table))[: pick(rng, [2, MOST_IN_GROUP, len(table)])]]


def _group(element: str, rows: pd.DataFrame, per_mw: pd.Series | float, rng: np.random.Generator) -> tuple[Axis, Move]:
    given = pick(rng, [None, rng.integers(1, 9, len(rows)).tolist()])
    weights = rows.p_mw * rows.scaling if given is None else pd.Series(given, rows.index)
    move: Counter = Counter()
    for bus, demand in zip(rows.bus, per_mw * weights / weights.sum(), strict=True):
        move[bus] += demand
    return Axis.group(element, rows.index.tolist(), given), move
