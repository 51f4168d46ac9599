"""An outage on the converted model, before or after switching."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pandapower_vfb._adapter.changes import Change, after_loss
from pandapower_vfb._adapter.lost_units import LostUnits
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.nminus1_cases import NAMED, Outage, OutageLabel, Plan
from pandapower_vfb._adapter.scenarios import Variant
from pandapower_vfb._grid.model import Grid

Axes = tuple[tuple[Change, ...], ...]
_HOLD_VOLTAGES = ("gen", "ext_grid", "bus")


@dataclass(frozen=True)
class Contingency:
    """The `Variation` in which an outage's rows are out of service, and a plan's switches have moved.

    It starts from the model's own grid, and so comes first in a scenario.
    """

    label: OutageLabel
    outage: Outage = field(compare=False, repr=False)
    units: LostUnits | None = field(default=None, compare=False, repr=False)
    plans: Sequence[Plan] = field(default=(), compare=False, repr=False)
    """The switching plans among which the operator can choose. Until a choice is made, the first one holds."""
    plan: Plan = Plan()  # noqa: RUF009 - a tuple
    """The switches that have moved in this state."""
    is_set_aside: bool = field(default=False, compare=False, repr=False)

    def __str__(self) -> str:
        return str(self.label)

    def in_words(self) -> str:
        """The state in words, such as ``line 3 out and switch 7 closed``."""
        return (str(self) if self.label.element == NAMED else f"{self} out") + f" and {self.plan}" * any(self.plan)

    def labels(self) -> dict[str, Any]:
        switches = {"closed_switches": self.plan.closed or None, "opened_switches": self.plan.opened or None}
        return {"outage_element": self.label.element, "outage_index": self.label.element_index, **switches}

    def after(self, plan: Plan) -> Contingency:
        return Contingency(self.label, self.outage, self.units, self.plans, plan)

    def states(self) -> list[Contingency]:
        """The states to check: the one before switching, and the one after the plan that holds."""
        return [] if self.is_set_aside else [self, *map(self.after, self.plans[:1])]

    @property
    def has_choice(self) -> bool:
        return len(self.plans) > 1

    @property
    def has_transfers(self) -> bool:
        return any(plan.opened for plan in self.plans)

    def preferring(self, plan: Plan) -> Contingency:
        """A copy with this plan first, if it is among its plans."""
        return replace(self, plans=sorted(self.plans, key=plan.__ne__))

    def branches(self, model: Model) -> np.ndarray:
        """The conductors that fail, and those that end at a failed bus."""
        parts = [np.zeros(0, int)]
        for table, failed in self.outage.rows.items():
            if table in model.branches:
                labels, rows = model.branches[table]
                rows = rows[..., [labels.get_loc(row) for row in failed]]
                parts.append(model.on_phases(rows[rows >= 0]).ravel())
        if self.outage.bus:
            nodes = model.on_phases(model.nodes_of(list(self.outage.bus)))
            parts.append(np.flatnonzero(np.isin(model.grid.ends, nodes).any(axis=0)))
        return np.concatenate(parts)

    def generators(self, model: Model) -> np.ndarray:
        own = model.generators
        is_lost = np.zeros(len(own.nodes), bool)
        for table, rows in self.outage.rows.items():
            if table in _HOLD_VOLTAGES:
                is_lost |= (
                    np.isin(own.buses, rows) if table == "bus" else (own.elements == table) & np.isin(own.indices, rows)
                )
        return is_lost

    def has_effect(self, model: Model) -> bool:
        """Whether it changes the model: not if all its rows are out of service already and no switch moves."""
        has_units = self.units is not None and bool(self.units.changes or self.units.admittances)
        return bool(has_units or any(self.plan) or len(self.branches(model)) or self.generators(model).any())

    def loses(self, model: Model, is_dead: np.ndarray, change: Change) -> np.ndarray:
        """For each row of a change, whether it has failed or is at one of the dead nodes."""
        is_lost, failed = is_dead[model.nodes_of(change.buses)], getattr(self.outage, change.table, ())
        return is_lost | np.isin(change.rows, failed) if failed else is_lost

    def axes_after(self, axes: Axes, model: Model, is_dead: np.ndarray) -> Axes:
        """The axes after the outage: the same object, unless a group of gens or a transfer moves differently."""
        after = tuple(after_loss(changes, partial(self.loses, model, is_dead)) for changes in axes)
        return axes if all(map(operator.is_, after, axes)) else after

    def grid(self, model: Model) -> Grid:
        """The model's grid in this state, with its supply traced."""
        generators, lost, branches = model.generators, self.generators(model), self.branches(model)
        grid = model.switched(self.plan, self.outage.bus, ~lost, self.in_words()).switched_off(branches)
        is_plain = model.links is None and self.units is None and not (lost.any() or grid.slack_weight.any())
        if is_plain and len(branches) == 1:  # the usual case, for which one search of the intact grid serves all
            if (behind := model.nodes_behind.get(int(branches[0]))) is None:
                return grid
            is_dead = grid.is_dead.copy()
            is_dead[behind] = True
            return replace(grid, is_dead=is_dead).switched_off(is_dead[grid.ends].any(axis=0))
        if lost.any():
            weights = grid.slack_weight - np.bincount(generators.nodes[lost], generators.slack_weight[lost], grid.size)
            weights[np.abs(weights) < 1e-12] = 0.0
            grid = generators.fill(replace(grid, slack_weight=weights), ~lost)
        return (grid if self.units is None else self.units.taken_from(grid, model)).with_supply_traced()

    def apply(self, variant: Variant, model: Model) -> Variant:
        in_wye = (change.buses[~change.in_delta(model)] for axis in variant.changes for change in axis)
        grid = model.earthed(self.grid(model), in_wye, self.in_words())
        changes, failed = self.axes_after(variant.changes, model, grid.is_dead), self.outage.rows
        if any(change.table in failed for axis in changes for change in axis):
            changes = tuple(tuple(one.without(failed.get(one.table, ())) for one in axis) for axis in changes)
        limits = variant.limits.after_an_outage(grid, changes, model)
        # A pool that has all its rows ends where it does in the intact grid, and so needs no limit here.
        moving = {one.pool: one for axis in changes for one in axis if one.column == "p_mw" and one.amounts.any()}
        for number, pool in enumerate(model.pools):
            if number in moving and not (shares := pool.shares_of(moving[number])).all():
                grid = pool.with_shares(grid, shares)
                limits = replace(limits, intact=(*limits.intact, *pool.ends(model)))
        return Variant(grid, changes, limits, variant.running & ~self.generators(model), failed)


@dataclass(frozen=True)
class SwitchingStates:
    """Every state that some outages may be in. It can be iterated more than once."""

    outages: Sequence[Contingency]

    def __iter__(self) -> Iterator[Contingency]:
        return (outage.after(plan) for outage in self.outages for plan in (Plan(), *outage.plans))
