"""Every way to reinforce a branch, as the admittances and the rating that it would have."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.controllers.facts import without_facts
from pandapower_vfb._adapter.convert import convert
from pandapower_vfb._adapter.measures import Choice, Measure, cost_of, rebuilt
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._optimize.reinforcement.effects import admittances_of

_RATINGS = {"line": "max_i_ka", "trafo": "sn_mva"}


@dataclass(frozen=True, eq=False)
class Reinforcements:
    """All ways to reinforce the branches.

    Arrays have an entry for each choice. A branch's choices stand together, and the first leaves it as it is.
    """

    tables: np.ndarray
    labels: np.ndarray
    """Each branch's label in its table. Like ``tables``, it has an entry for each branch and not for each choice."""
    choices: list[Choice]
    owners: np.ndarray
    """The number of the branch that each choice belongs to."""
    costs: np.ndarray
    admittances: np.ndarray
    ratings: np.ndarray

    @classmethod
    def of(cls, groups: Mapping[tuple[str, int], list[Choice]], net: Any, plant: Plant, model: Model) -> Reinforcements:
        """The choices of these groups of measures.

        The net is converted once for each type, with it wherever it may be.
        """
        tables = np.array([table for table, _ in groups], object)
        labels = np.array([label for _, label in groups], int)
        choices = [choice for group in groups.values() for choice in [(), *group]]
        owners = np.repeat(np.arange(len(labels)), [1 + len(group) for group in groups.values()])
        types = np.array([choice[0].std_type if choice else None for choice in choices], object)
        size = 2 * len(model.phases)
        admittances, ratings = np.zeros((len(choices), size, size), complex), np.ones(len(choices))
        added = np.array([bool(choice) and choice[-1].measure == "parallel" for choice in choices], bool)
        if model.links is not None:  # a switching plan may bring in a branch that is open at both ends
            net = copy.copy(net)
            net["switch"] = net.switch.assign(closed=net.switch["closed"].to_numpy(bool) | (net.switch["et"] != "b"))
        for std_type in dict.fromkeys(types.tolist()):
            own = np.flatnonzero(types == std_type)
            changed = rebuilt(net, plant, {choices[one][0] for one in own if std_type})[0]
            converted = convert(without_facts(changed), model.options)
            conductors = conductors_of(converted, tables[owners[own]], labels[owners[own]])
            admittances[own] = admittances_of(converted.grid, conductors) * (conductors[:, :1, None] >= 0)
            for table, name in _RATINGS.items():
                some = own[tables[owners[own]] == table]
                places = net[table].index.get_indexer(labels[owners[some]])
                circuits = 1 + added[some] / column(net, table, "parallel")[places]
                admittances[some] *= circuits[:, None, None]
                ratings[some] = np.nan_to_num(column(changed, table, name)[places], nan=1.0) * circuits
        return cls(tables, labels, choices, owners, np.array(list(map(cost_of, choices))), admittances, ratings)

    @classmethod
    def parallel(cls, model: Model, circuits: Mapping[str, pd.Series]) -> Reinforcements:
        """One more circuit for each line and transformer, without a price. ``circuits`` are those that each has."""
        tables = np.repeat(np.array(list(circuits), object), list(map(len, circuits.values())))
        labels, counts = (
            np.concatenate(own) for own in zip(*((one.index, one) for one in circuits.values()), strict=True)
        )
        grid = model.grid if model.links is None or model.links.closed is None else model.links.closed
        conductors = conductors_of(model, tables, labels := labels.astype(int)).repeat(2, axis=0)
        factors = 1 + np.outer(1 / counts.astype(float), [0, 1]).ravel()
        admittances = admittances_of(grid, conductors) * factors[:, None, None]
        return cls(
            tables, labels, [()] * len(factors), np.arange(len(labels)).repeat(2), 0 * factors, admittances, factors
        )

    def __len__(self) -> int:
        return len(self.choices)

    @cached_property
    def firsts(self) -> np.ndarray:
        """For each branch, the choice that leaves it as it is."""
        return np.searchsorted(self.owners, np.arange(len(self.labels)))

    def number_of(self, table: Any, label: Any) -> int:
        """The number of a line or transformer among the branches; -1 if it cannot be reinforced."""
        return self._numbers.get((table, label), -1)

    def taken_by(self, plan: Iterable[Measure]) -> np.ndarray:
        """For each branch, its choice in a plan."""
        taken, by_branch = self.firsts.copy(), dict[int, set[Measure]]()
        for one in plan:
            if one.measure in ("replace", "parallel"):
                by_branch.setdefault(self.number_of(one.element, one.element_index), set()).add(one)
        for number, own in by_branch.items():
            while set(self.choices[taken[number]]) != own:
                taken[number] += 1
        return taken

    def of_kinds(self, kinds: frozenset[str]) -> np.ndarray:
        """For each choice, whether it has no other measures than these."""
        return ~(
            (self._has["replace"] & ("replace" not in kinds)) | (self._has["parallel"] & ("parallel" not in kinds))
        )

    @cached_property
    def _has(self) -> dict[str, np.ndarray]:
        kinds = [[one.measure for one in choice] for choice in self.choices]
        return {kind: np.array([kind in own for own in kinds], bool) for kind in ("replace", "parallel")}

    @cached_property
    def _numbers(self) -> dict[tuple[Any, Any], int]:
        return {pair: number for number, pair in enumerate(zip(self.tables, self.labels.tolist(), strict=True))}


def conductors_of(model: Model, tables: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The conductors of these lines and transformers, as (branches, phases); -1 for one that the model lacks."""
    firsts = np.full(len(labels), -1)
    for table in _RATINGS.keys() & model.branches.keys():
        known, (rows,) = model.branches[table]
        firsts[tables == table] = rows[known.get_indexer(labels[tables == table])]
    return model.on_phases(firsts).T
