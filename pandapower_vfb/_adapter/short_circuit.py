"""The limits ``min_short_circuit_ratio`` and ``max_ikss_ka``. They bound the plants' ratings, whatever their output."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import Change
from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.controls import PLANT, Copies
from pandapower_vfb._adapter.faults import (
    COLUMNS_AT_ONCE,
    Faults,
    by_calc_sc,
    check_fault_data,
    with_own_tables,
    without_time_series,
)
from pandapower_vfb._adapter.limits import by_row
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.nminus1_cases import switch_off
from pandapower_vfb._adapter.plants import NAME, Plant
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.limits import RELAXED_BY, Threshold
from pandapower_vfb._grid.rows import SparseRows
from pandapower_vfb._grid.state import Layout, State
from pandapower_vfb._kernel.expressions import Expression
from pandapower_vfb._kernel.margins import Margins

LEAST_KA = 1e-12  # gives a current of nothing a direction, and so a slope


def _ratings(layout: Layout, slots: np.ndarray) -> Expression:
    """The formula of the ratings: each plant's output over its share at the time step, which is the next input."""
    outputs, shares = (Expression.unknowns(layout.inputs.start + slots + part) for part in (0, 1))
    return outputs / shares


@dataclass(frozen=True, eq=False)
class MinShortCircuitRatio(Threshold):
    """The least short-circuit ratio of each plant. It measures the ratio's inverse, which is finite without a plant."""

    name: ClassVar[str] = "min_short_circuit_ratio"
    is_by_phase: ClassVar[bool] = False
    slots: np.ndarray
    inverses: np.ndarray
    """The plant's MVA for each rated MW, over the short-circuit power at its bus."""

    def measurement(self, layout: Layout) -> Margins:
        return Margins.of_formulas((_ratings(layout, self.slots) * self.inverses).program())

    def scale(self) -> tuple[Any, Any]:
        return 1.0, -self.thresholds

    def quantities(self, state: State) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / self.measured(state)

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities * (1 - RELAXED_BY)


@dataclass(frozen=True, eq=False)
class MaxFaultCurrent(Threshold):
    """The greatest fault current at each bus, which is ``machines + |converters + plants @ ratings|`` in kA."""

    name: ClassVar[str] = "max_ikss_ka"
    is_by_phase: ClassVar[bool] = False
    machines: np.ndarray
    converters: np.ndarray
    plants: SparseRows
    """What one MW of each plant adds to each bus's fault current. Its columns are the plants' inputs."""

    def measurement(self, layout: Layout) -> Margins:
        real, imag = self.converters.real, self.converters.imag
        for slots, currents in zip(self.plants.columns, self.plants.values, strict=True):
            ratings = _ratings(layout, slots)
            real, imag = ratings * currents.real + real, ratings * currents.imag + imag
        return Margins.of_formulas((np.hypot(real, imag) + self.machines).program())


NAMES = MinShortCircuitRatio.name, MaxFaultCurrent.name


class FaultLevels(NamedTuple):
    """``max_ikss_ka`` in one switching state, with nothing added but the queue. Arrays are by bus."""

    faults: Faults
    machines: np.ndarray
    converters: np.ndarray
    thresholds: np.ndarray
    """The limit in kA by bus; NaN where there is no limit or no supply."""

    @property
    def currents(self) -> np.ndarray:
        return self.machines + np.abs(self.converters)

    def room(self, added: np.ndarray, converters: np.ndarray | None = None) -> np.ndarray:
        """How many times each of these currents can be added to those of the converters. Rows are by bus."""
        before, radii = self.converters if converters is None else converters, self.thresholds - self.machines
        along, left = (before * added.conj()).real, radii**2 - np.abs(before) ** 2
        with np.errstate(all="ignore"):
            times = left / (along + np.sqrt(along**2 + np.abs(added) ** 2 * left))
        return np.where(radii < np.abs(before), 0.0, np.where(np.isnan(times), np.inf, times))


class Largest(NamedTuple):
    """By bus: the largest plant in MW that one kind of limit allows there, and the bus and value that bind."""

    limit: str
    p_mw: np.ndarray
    buses: np.ndarray
    thresholds: np.ndarray
    is_broken: bool = False
    """Whether the limit is broken even without any plant."""

    def only(self, rows: np.ndarray) -> Largest:
        return self._replace(p_mw=self.p_mw[rows], buses=self.buses[rows], thresholds=self.thresholds[rows])


@dataclass(frozen=True, eq=False)
class ShortCircuits:
    """The short-circuit limits of a study. Each switching state costs one factorization for each of the two."""

    net: Any
    model: Model
    least_ratio: float | None
    most_ka: np.ndarray | None
    """The limit ``max_ikss_ka`` by bus, or None if it is not checked."""
    relaxes: bool
    promised_mva: np.ndarray
    """By bus, what the queue's converters feed into a fault."""
    plants: tuple[tuple[Plant, int], ...] = ()
    """The plants that are axes, each with the input that holds its output."""
    _known: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, net: Any, model: Model, values: Sequence[Any], relaxes: bool, promised: Sequence[tuple[Plant, float]]
    ) -> ShortCircuits:
        """Read the limits from the ``values`` of the two options.

        ``promised`` are the queue's plants, with their MW.
        """
        ratio, most = values
        for value, case, name in zip(values, ("min", "max"), NAMES, strict=True):
            if value is not None:
                check_fault_data(net, case, name)
        most = None if most is None else by_row(MaxFaultCurrent.name, most, "bus", model.buses)
        own = cls(without_time_series(net), model, ratio, most, relaxes, np.zeros(len(model.buses)))
        for plant, p_mw in promised:
            own.promised_mva[model.buses.get_loc(plant.bus)] += p_mw * own.feed_of(plant)
        return own

    @property
    def names(self) -> list[str]:
        return [name for name, value in zip(NAMES, (self.least_ratio, self.most_ka), strict=True) if value is not None]

    def only(self, name: str) -> ShortCircuits | None:
        if name not in self.names:
            return None
        return replace(self, most_ka=None) if name == MinShortCircuitRatio.name else replace(self, least_ratio=None)

    def feed_of(self, plant: Plant) -> float:
        """The MVA that each rated MW feeds into a fault."""
        if plant.sign == "load":
            return 0.0
        if plant.phase is not None and self.most_ka is not None:
            raise InvalidArgument(
                "max_ikss_ka cannot count a generator on one phase, since calc_sc has no such element."
            )
        return plant.k * plant.mva_per_mw

    def with_axes(
        self, model: Model, coordinates: Sequence[Coordinate]
    ) -> tuple[ShortCircuits, Model, tuple[Coordinate, ...]]:
        """The model gets two inputs for each plant among the coordinates: its output, and the share that this is."""
        plants, rated, inputs, copies = [], list(coordinates), list(model.grid.inputs), list(model.controls.copies)
        for number, coordinate in enumerate(coordinates):
            if (plant := coordinate.plant) is None:
                continue
            rows, slots = np.array([number]), np.array([len(inputs)])
            if coordinate.changes[-1].table != PLANT:
                rating = Change(PLANT, "sn_mva", rows, np.array([plant.bus]), np.ones(1))
                rated[number] = replace(coordinate, changes=(*coordinate.changes, rating))
            copies += [Copies(PLANT, name, rows, slots + at, np.ones(1)) for at, name in enumerate(("sn_mva", "share"))]
            plants.append((plant, len(inputs)))
            inputs += [0.0, 1.0]
        grid, controls = replace(model.grid, inputs=np.array(inputs)), replace(model.controls, copies=tuple(copies))
        return replace(self, plants=tuple(plants)), replace(model, grid=grid, controls=controls), tuple(rated)

    def limits(self, state: Contingency | None, with_currents: bool) -> list[Threshold]:
        """The short-circuit limits on the ratings of the axes' plants, in one switching state."""
        if (key := ("limits", state)) not in self._known:
            self._known[key] = tuple(self._limits(state))
        return [limit for limit in self._known[key] if with_currents or not isinstance(limit, MaxFaultCurrent)]

    def _limits(self, state: Contingency | None) -> Iterator[Threshold]:
        model, (plants, inputs) = self.model, zip(*self.plants, strict=True)
        rows, slots = model.buses.get_indexer([plant.bus for plant in plants]), np.array(inputs)

        def labels(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return np.full(len(rows), "bus", object), model.buses.to_numpy()[rows], model.bus_nodes[rows]

        if self.least_ratio is not None:
            inverses = [plant.mva_per_mw for plant in plants] / self.short_circuit_mva(state)[rows]
            thresholds = np.where(np.isnan(inverses), np.nan, self.least_ratio)
            yield MinShortCircuitRatio(*labels(rows), thresholds, slots, inverses)
        if self.most_ka is not None:
            levels = self.levels(state)
            checked = np.flatnonzero(np.isfinite(levels.thresholds))
            currents = self.currents_of(plants, levels)[:, checked]
            by_plant = SparseRows(np.repeat(slots[:, None], len(checked), 1), currents)
            converters = levels.converters[checked] + LEAST_KA * np.exp(1j * np.angle(currents.sum(axis=0)))
            sizes = levels.thresholds[checked], levels.machines[checked]
            yield MaxFaultCurrent(*labels(checked), *sizes, converters, by_plant)

    def largest(self, state: Contingency | None, plant: Plant) -> list[Largest]:
        """For each short-circuit limit, the largest plant of this kind at each bus, in one switching state."""
        for name in self.names:
            if (name, state) not in self._known:
                find = self._by_ratio if name == MinShortCircuitRatio.name else self._by_current
                self._known[name, state] = find(state, plant)
        return [self._known[name, state] for name in self.names]

    def _by_ratio(self, state: Contingency | None, plant: Plant) -> Largest:
        ratios = np.full(len(self.model.buses), self.least_ratio, float)
        p_mw = np.nan_to_num(self.short_circuit_mva(state) / ratios / plant.mva_per_mw, nan=np.inf, posinf=np.inf)
        return Largest(MinShortCircuitRatio.name, p_mw, self.model.buses.to_numpy(), ratios)

    def _by_current(self, state: Contingency | None, plant: Plant) -> Largest:
        levels, count, feed = self.levels(state), len(self.model.buses), self.feed_of(plant)
        excess = np.nan_to_num(levels.currents / levels.thresholds)
        p_mw, rows = np.zeros(count), np.full(count, excess.argmax())
        for first in range(0, count * (excess.max() <= 1), COLUMNS_AT_ONCE):
            own = slice(first, min(first + COLUMNS_AT_ONCE, count))
            room = levels.room(levels.faults.converters_ka(feed * np.eye(own.stop - first, count, first)))
            p_mw[own], rows[own] = room.min(axis=1), room.argmin(axis=1)
        buses = self.model.buses.to_numpy()[rows]
        return Largest(MaxFaultCurrent.name, p_mw, buses, levels.thresholds[rows], bool(excess.max() > 1))

    def short_circuit_mva(self, state: Contingency | None) -> np.ndarray:
        """The short-circuit power by bus in MVA, in the minimum case; NaN without supply."""
        return np.where(self._is_supplied(state), self._faults(state, "min").machines_mva, np.nan)

    def levels(self, state: Contingency | None) -> FaultLevels:
        """The fault levels of a switching state with the whole queue built, since converters add to every fault."""
        assert self.most_ka is not None
        faults = self._faults(state, "max")
        (converters,) = faults.converters_ka((faults.existing_mva + self.promised_mva)[None])
        currents = faults.machines_ka + np.abs(converters)
        thresholds = np.where(self._is_supplied(state) & np.isfinite(currents), self.most_ka, np.nan)
        if state is None:
            self._known["broken"] = np.where(currents > thresholds, currents, np.nan)
        if self.relaxes:
            thresholds = np.where(currents > thresholds, currents + RELAXED_BY * thresholds, thresholds)
        return FaultLevels(faults, faults.machines_ka, converters, thresholds)

    def currents_of(self, plants: Sequence[Plant], levels: FaultLevels) -> np.ndarray:
        """Plant by bus: the phasor in kA that one rated MW adds to a fault there."""
        feeds = np.zeros((len(plants), len(self.model.buses)))
        feeds[np.arange(len(plants)), self.model.buses.get_indexer([one.bus for one in plants])] = list(
            map(self.feed_of, plants)
        )
        return levels.faults.converters_ka(feeds)

    def relaxed(self) -> list[dict[str, Any]]:
        """The rows of a result's ``relaxed`` for the intact grid."""
        if not self.relaxes or self.most_ka is None:
            return []
        if "broken" not in self._known:
            self.levels(None)
        currents, labels = self._known["broken"], {"limit": MaxFaultCurrent.name, "element": "bus"}
        cells = zip(self.model.buses.tolist(), currents, currents + RELAXED_BY * self.most_ka, strict=True)
        rows = ({"element_index": bus, "value": value, "relaxed_to": limit} for bus, value, limit in cells)
        return [labels | row for row in rows if np.isfinite(row["value"])]

    def checked(self) -> Iterator[str]:
        if self.least_ratio is not None:
            yield f"{MinShortCircuitRatio.name} {self.least_ratio:.4g} at each plant"
        if self.most_ka is not None and len(given := self.most_ka[np.isfinite(self.most_ka)]):
            ends = " to ".join(dict.fromkeys(f"{end:.4g}" for end in (given.min(), given.max())))
            yield f"{MaxFaultCurrent.name} {ends} at {counted(len(given), 'bus')}"

    def _is_supplied(self, state: Contingency | None) -> np.ndarray:
        nodes = self.model.bus_nodes
        return (nodes >= 0) & ~(self.model.grid if state is None else state.grid(self.model)).is_dead[nodes]

    def _faults(self, state: Contingency | None, case: str) -> Faults:
        net = with_own_tables(self.net)
        if state is not None:
            switch_off(net, state.outage, state.plan)
        return Faults(net, case)


def short_circuit_value(net: Any, limit: str, bus: int) -> float:
    """What one of the two limits bounds, by ``calc_sc`` on a net from ``net_at``."""
    if limit == MaxFaultCurrent.name:
        return float(by_calc_sc(net, "max", bus)["ikss_ka"])
    tables = (net[name] for name in ("sgen", "load", "asymmetric_sgen", "asymmetric_load"))
    mva = pd.concat([table["sn_mva"][(table["name"] == NAME) & (table["bus"] == bus)] for table in tables]).max()
    return float(by_calc_sc(net, "min", bus)["skss_mw"] / mva)
