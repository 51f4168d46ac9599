"""The combinations of all measures but reinforcements that are worth trying. Each gets its own reinforcements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_vfb._adapter.costs import Catalogue
from pandapower_vfb._adapter.measures import Choice, cost_of
from pandapower_vfb._adapter.sketch import Sketch
from pandapower_vfb._results.verification import spread
from pandapower_vfb._studies.hosting import capacities_of
from pandapower_vfb._studies.remedies.trials import Plan, Trials

NEAREST_BUSES = 6
STRONGER_BUSES = 24
MOST_COMBINED = 3  # groups of regulators that are tried in every combination
MOST_REGULATED = 8
RANKED_AT = 16  # steps
_ANY_ROOM = {"existing_violations": "relax", "relax_by_pu": 0.005, "relax_by_percent": 5.0}


class Settings:
    def __init__(self, trials: Trials, catalogue: Catalogue) -> None:
        self.trials, self.catalogue = trials, catalogue

    def of_kinds(self, kinds: frozenset[str], broken: Sequence[int]) -> list[Plan]:
        """The settings of these kinds, the cheapest first. ``broken`` are buses whose voltage is out of its band."""
        groups = [
            self._regulators(broken) if "regulate" in kinds else [],
            self.catalogue.power_factors * ("power_factor" in kinds),
            self.catalogue.curtailments * ("curtail" in kinds),
            self._moves if "move" in kinds else [],
        ]
        plans = (frozenset(sum(parts, ())) for parts in product(*([(), *group] for group in groups)))
        return sorted(dict.fromkeys(plans), key=lambda plan: (cost_of(plan), len(plan)))

    @cached_property
    def _moves(self) -> list[Choice]:
        """The moves worth trying: to the nearest buses, and to each that takes more than all nearer ones."""
        km = pd.Series({one.element_index: one.length_km for (one,) in self.catalogue.moves}).sort_values(kind="stable")
        if len(km) <= NEAREST_BUSES + 2:
            return self.catalogue.moves
        trials, check = self.trials, self.trials.check(())
        options, plant = trials.options, trials.plant
        assert check is not None
        if trials.profiles is not None:
            positions = np.union1d(spread(range(len(trials.profiles.steps)), RANKED_AT), [max(check.position, 0)])
            positions = np.union1d(positions, [trials.as_given.steps.fullest.position])  # type: ignore[union-attr]
            options = replace(options, profiles=trials.profiles.only(positions))
        if not check.p_mw:  # or no bus would take anything
            options = replace(options, **_ANY_ROOM)  # type: ignore[arg-type]
        table = capacities_of(trials.net, km.index, plant, options)[0].table
        capacities = table["p_mw"].mask(table["limit"] == "slack", np.inf).fillna(0.0).to_numpy()
        is_stronger = capacities > np.maximum.accumulate(np.append(0.0, capacities[:-1]))
        buses = {*km.index[:NEAREST_BUSES], *spread(km.index[is_stronger].tolist(), STRONGER_BUSES)}
        return [choice for choice in self.catalogue.moves if choice[0].element_index in buses]

    def _regulators(self, broken: Sequence[int]) -> list[Choice]:
        every = self.catalogue.regulators
        groups = list(every.values()) if len(every) <= MOST_COMBINED else [*self._feeding(broken)]
        if len(groups) <= MOST_COMBINED:
            return [sum(parts, ()) for parts in product(*([(), *group] for group in groups))][1:]
        bands = dict.fromkeys(choice[0].vm_lower_pu for group in groups for choice in group)
        together = (
            sum((next((own for own in group if own[0].vm_lower_pu == band), ()) for group in groups), ())
            for band in bands
        )
        return [*(choice for group in groups[:MOST_REGULATED] for choice in group), *together]

    def _feeding(self, broken: Sequence[int]) -> Iterator[list[Choice]]:
        """The regulators that feed the plant, then those above these, and then those of other broken buses."""
        net, zones = self.trials.net, self._zones
        feeds = zones[net.trafo["lv_bus"]].set_axis(net.trafo.index)
        waiting, seen = zones[[self.trials.plant.bus, *broken]].tolist(), set()
        while waiting:
            if (zone := waiting.pop(0)) not in seen:
                seen.add(zone)
                yield from (own for own in self.catalogue.regulators.values() if feeds[own[0][0].element_index] == zone)
                waiting[:0] = zones[net.trafo["hv_bus"][feeds == zone]].tolist()

    @cached_property
    def _zones(self) -> pd.Series:
        """By bus, a number that it shares with all that it reaches without a transformer."""
        buses, links = self.trials.net.bus.index, Sketch.of(self.trials.net).links
        links = links[links["closed"].to_numpy(bool) & ~links["element"].isin(["trafo", "trafo3w"])]
        ends = buses.get_indexer(links["from_bus"]), buses.get_indexer(links["to_bus"])
        graph = sparse.csr_array((np.ones(len(links)), ends), (len(buses), len(buses)))
        return pd.Series(connected_components(graph, directed=False)[1], buses)
