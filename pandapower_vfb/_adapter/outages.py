"""Outages, and how ``nminus1_cases`` names them."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from pandas.api.types import is_list_like

from pandapower_vfb._adapter.changes import Change, after_loss
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.nminus1_cases import OUTAGE_TABLES
from pandapower_vfb._adapter.scenarios import Variant
from pandapower_vfb._errors import InvalidArgument

MOST_OUTAGES = 100_000
_ALL = ("line", "trafo", "trafo3w", "gen")
Axes = tuple[tuple[Change, ...], ...]
_FORM = """nminus1_cases must be "all", or like {"line": {"index": [1, 2]}}"""


class Outage(NamedTuple):
    """The `Variation` in which one element is out of service."""

    element: str
    element_index: int

    def __str__(self) -> str:
        return f"{self.element} {self.element_index}"

    def labels(self) -> dict[str, Any]:
        return {"outage_element": self.element, "outage_index": self.element_index}

    def branches(self, model: Model) -> np.ndarray:
        if self.element not in model.branches:
            return np.zeros(0, int)
        labels, rows = model.branches[self.element]
        rows = rows[..., labels.get_loc(self.element_index)]
        return model.on_phases(rows[rows >= 0]).ravel()

    def generators(self, model: Model) -> np.ndarray:
        return (model.generators.elements == self.element) & (model.generators.indices == self.element_index)

    def loses(self, model: Model, is_dead: np.ndarray, change: Change) -> np.ndarray:
        """For each row of a change, whether it is the element or is at one of the dead nodes."""
        is_own = (change.rows == self.element_index) & (change.table == self.element)
        return is_own | is_dead[model.nodes_of(change.buses)]

    def axes_after(self, axes: Axes, model: Model, is_dead: np.ndarray) -> Axes:
        """The same object, unless a group of generators or a transfer moves in another way."""
        after = tuple(after_loss(changes, partial(self.loses, model, is_dead)) for changes in axes)
        return axes if all(map(operator.is_, after, axes)) else after

    def apply(self, variant: Variant, model: Model) -> Variant:
        grid, changes, generators, lost = variant.grid, variant.changes, model.generators, self.generators(model)
        running = variant.running & ~lost
        if lost.any():
            weights = grid.slack_weight - np.bincount(generators.nodes[lost], generators.slack_weight[lost], grid.size)
            weights[np.abs(weights) < 1e-12] = 0.0
            grid = generators.fill(replace(grid, slack_weight=weights), running)
        else:
            grid = grid.switched_off(self.branches(model))
        in_wye = (change.buses[~change.in_delta(model)] for axis in changes for change in axis)
        grid = model.earthed(grid.with_supply_traced(), in_wye, f"{self} out")
        changes, limits = (
            self.axes_after(changes, model, grid.is_dead),
            variant.limits.after_an_outage(grid, changes, model),
        )
        if lost.any():
            changes = tuple(
                tuple(change.without([self.element_index] * (change.table == self.element)) for change in axis)
                for axis in changes
            )
        # A pool that has all its rows ends where it does in the intact grid, and so needs no limit here.
        moving = {one.pool: one for axis in changes for one in axis if one.column == "p_mw" and one.amounts.any()}
        for number, pool in enumerate(model.pools):
            if number in moving and not (shares := pool.shares_of(moving[number])).all():
                grid = pool.with_shares(grid, shares)
                limits = replace(limits, intact=(*limits.intact, *pool.ends(model)))
        return Variant(grid, changes, limits, running)


def read_outages(net: Any, cases: Any) -> tuple[Outage, ...]:
    if isinstance(cases, str) and cases == "all":
        cases = {element: {"index": net[element].index[in_service(net[element])]} for element in _ALL}
    if not isinstance(cases, Mapping):
        raise InvalidArgument(f"{_FORM}, not {cases!r}")
    outages: dict[Outage, None] = {}
    for element, case in cases.items():
        if element not in OUTAGE_TABLES:
            raise InvalidArgument(f"nminus1_cases takes outages of {', '.join(OUTAGE_TABLES)}, and not of {element!r}")
        if not (isinstance(case, Mapping) and set(case) == {"index"} and is_list_like(case["index"])):
            raise InvalidArgument(f"{_FORM}; for {element} it has {case!r}")
        for index in case["index"]:
            if not isinstance(index, Integral) or isinstance(index, bool) or index not in net[element].index:
                raise InvalidArgument(f"nminus1_cases: net.{element} has no row {index!r}")
            outages[Outage(element, int(index))] = None
            if len(outages) > MOST_OUTAGES:
                raise InvalidArgument(f"nminus1_cases has more than the {MOST_OUTAGES:,} outages that are supported")
    return tuple(outages)
