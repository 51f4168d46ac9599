"""The least margin at given places, in every scenario that the manual promises."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.control.controller.DERController import DERBasics, QModels

from judges.mixed.network import BASE_MVA, TO_PHASES, Network, Regulator, Unit
from judges.mixed.power_flow import Circuit, solve_all
from judges.switching import Failure, Moves
from pandapower_vfb import Axis

JUST_PAST = 1e-4  # what "relax" adds by default, and what a gen's band adds to its set-point
BROKEN = 1e-8
NO_MOVES: Moves = (), ()


class Mover(NamedTuple):
    """A plant, or with a ``quantity`` the demand at a bus."""

    bus: int
    sign: str = "generation"
    power_factor: float | None = None
    phase: str | None = None
    q_curve: Sequence[Sequence[float]] | None = None
    profile: pd.Series | None = None
    quantity: str | None = None

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of `Axis.plant`."""
        given = {name: getattr(self, name) for name in ("sign", "power_factor", "phase", "profile")}
        given["q_model"] = self.q_curve and q_model(self.q_curve)
        return {name: value for name, value in given.items() if value is not None}

    @property
    def axis(self) -> Axis:
        if self.quantity:
            return Axis.bus(self.bus, self.quantity, phase=self.phase)
        return Axis.plant(self.bus, **self.keywords)

    @property
    def demand(self) -> complex:
        if self.quantity:
            return 1 if self.quantity == "p_mw" else 1j
        return (1 + 1j * np.tan(np.arccos(self.power_factor or 1))) * (1 if self.sign == "load" else -1)


def q_model(curve: Sequence[Sequence[float]]) -> Any:
    return QModels.QModelQVCurve(DERBasics.QVCurve(*map(list, curve)))


class State(NamedTuple):
    """The number of an outage, or None for the intact grid; and the switches that have moved."""

    outage: int | None = None
    moves: Moves = NO_MOVES


class Readings(NamedTuple):
    """Arrays are case by point. A case is a time step and a member of the box of dead bands and queue."""

    values: np.ndarray
    """Each bus's lowest voltage, its highest and its unbalance, then the loadings. NaN without supply."""
    vm_pu: np.ndarray
    drawn_mva: np.ndarray
    """NaN without a solution."""


@dataclass
class Study:
    """Limits are the net's columns. A *member* has a share from 0 to 1 for each dead band and promised plant."""

    net: Any
    movers: Sequence[Mover] = ()
    phases: int = 1
    regulators: Sequence[Regulator] = ()
    q_curves: dict[int, Any] = field(default_factory=dict)
    """By sgen."""
    failures: Sequence[Failure] = ()
    profiles: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)
    queue: Sequence[tuple[Mover, float]] = ()
    relax_by: tuple[float | None, float | None] | None = None
    """The p.u. and the percentage points, each None for the default; or None if limits hold as given."""
    max_vm_change_pu: float | None = None
    flows: int = field(default=0, init=False)
    _circuits: dict[State, tuple[Circuit, np.ndarray]] = field(default_factory=dict, init=False)
    _widths: dict[tuple[State, int], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    @cached_property
    def network(self) -> Network:
        return Network(self.net, self.phases)

    @cached_property
    def steps(self) -> np.ndarray:
        return np.arange(len(next(iter(self.profiles.values()))) if self.profiles else 1)

    @cached_property
    def corners(self) -> np.ndarray:
        sides = len(self.regulators) + len(self.queue)
        return np.array(list(product((0.0, 1.0), repeat=sides))).reshape(2**sides, sides)

    def margins(
        self, state: State, steps: np.ndarray, members: np.ndarray, places: np.ndarray, are_apart: bool = False
    ) -> np.ndarray:
        """Step by member by place: the least margin, in p.u. of voltage or as a share of any other limit.

        Members that ``are_apart`` are relaxed by their own base case alone. The box's extremes always are.
        """
        shape, at = (len(steps), len(members), len(places)), steps.repeat(len(members))
        members, path = np.tile(members, (len(steps), 1)), np.vstack([np.zeros(len(self.movers)), places])
        found, limits = self.readings(state, at, members, path), self.limits(state)
        if self.relax_by is not None:
            own = self._relaxed(state, found.values[:, 0])
            bases, (widest, is_breakable) = (
                found.values[:, 0],
                zip(*(self._widest(state, step) for step in at), strict=True),
            )
            is_built = members[:, len(self.regulators) :].any(axis=1, keepdims=True)
            twice = np.where((np.array(is_breakable) | (own != limits)) & is_built, self._past(self._past(bases)), own)
            wide = self._wider([own, widest, twice])
            limits = np.where((are_apart | self._is_extreme(members))[:, None], own, wide)[:, None]
        least = np.fmin.reduce(self._room(found.values[:, 1:], limits), axis=-1)
        if self.max_vm_change_pu:
            held = self.readings(state, at, members, path, holds_taps=True) if self.regulators else found
            change = np.fmax.reduce(np.abs(held.vm_pu[:, 1:] - held.vm_pu[:, :1]), axis=(2, 3))
            least = np.minimum(least, self.max_vm_change_pu - change)
        return np.where(np.isnan(least), -np.inf, least).reshape(shape)

    def readings(
        self, state: State, steps: np.ndarray, members: np.ndarray, places: np.ndarray, holds_taps: bool = False
    ) -> Readings:
        """``steps`` and ``members`` have an entry for each case."""
        (circuit, nodes), bands = self._circuit(state), np.reshape([one.band for one in self.regulators], (-1, 2))
        _, demands, ratings, per_mw, has_curve = self._units
        sizes = np.empty((len(steps), len(places), per_mw.shape[1]))
        sizes[..., : len(self.movers)] = places
        sizes[..., len(self.movers) :] = (members[:, len(bands) :] * [p_mw for _, p_mw in self.queue])[:, None]
        demands = demands[steps]
        for row in self.failures[state.outage].get("gen", ()) if state.outage is not None else ():
            demands[:, row] = 0
        parts = [
            demands[:, None] / BASE_MVA,
            sizes * per_mw[steps, None] / BASE_MVA,
            ratings / BASE_MVA,
            sizes * has_curve / BASE_MVA,
            (bands[:, 0] + members[:, : len(bands)] * np.ptp(bands, axis=1))[:, None],
            self._column("ext_grid", "vm_pu")[steps, None],
        ]
        inputs = np.concatenate([np.broadcast_to(one, (*sizes.shape[:2], one.shape[-1])) for one in parts], axis=-1)
        voltages, currents, drawn = solve_all(circuit, np.ascontiguousarray(inputs), holds_taps)
        self.flows += drawn.size
        voltages = np.where(circuit.no_load == 0, np.nan, voltages)[..., nodes]
        vm_pu, unbalance = np.abs(voltages), np.zeros(voltages[:, :, 0].shape)
        if self.phases == 3:
            sequences = np.abs(TO_PHASES.conj().T @ voltages)
            unbalance = 100 * sequences[:, :, 1] / sequences[:, :, 0]
        loadings = 100 * currents / self._ratings[steps, None]
        values = np.concatenate([vm_pu.min(axis=2), vm_pu.max(axis=2), unbalance, loadings], axis=-1)
        return Readings(np.where(np.isnan(drawn)[..., None], np.nan, values), vm_pu, drawn * BASE_MVA)

    def limits(self, state: State) -> np.ndarray:
        (circuit, nodes), size = self._circuit(state), self.network.size
        limits = self._columns_of_limits[int(state.outage is not None)].copy()
        for node, vm_pu in zip(circuit.gen_nodes, circuit.gen_settings[:, 0], strict=True):
            buses = np.flatnonzero(nodes == node)
            limits[buses] = np.minimum(limits[buses], vm_pu - JUST_PAST)
            limits[size + buses] = np.maximum(limits[size + buses], vm_pu + JUST_PAST)
        return limits

    def is_sound(self, state: State, steps: np.ndarray) -> bool:
        """Whether the base cases keep the limits as given, at the extremes of the box."""
        extremes = self.corners[self._is_extreme(self.corners)]
        cases = steps.repeat(len(extremes)), np.tile(extremes, (len(steps), 1))
        found = self.readings(state, *cases, np.zeros((1, len(self.movers))))
        return not (np.isnan(found.drawn_mva).any() or (self._room(found.values, self.limits(state)) < -BROKEN).any())

    def _is_extreme(self, members: np.ndarray) -> np.ndarray:
        """Whether all regulators are at one edge, with nothing of the queue, all its generation or all its load."""
        bands, built = np.hsplit(members, [len(self.regulators)])
        is_load = np.array([plant.sign == "load" for plant, _ in self.queue], bool)
        is_whole = np.any([(built == own).all(axis=1) for own in (0, is_load, ~is_load)], axis=0)
        return is_whole & ((bands == 0).all(axis=1) | (bands == 1).all(axis=1))

    def _room(self, values: np.ndarray, limits: np.ndarray) -> np.ndarray:
        kinds = np.arange(values.shape[-1]) // self.network.size
        return np.where(kinds == 0, values - limits, (limits - values) / np.where(kinds == 1, 1, limits))

    def _past(self, values: np.ndarray) -> np.ndarray:
        kinds, (by_pu, by_percent) = np.arange(values.shape[-1]) // self.network.size, self.relax_by or (None, None)
        shares = np.where((kinds > 2) & bool(by_percent), values + (by_percent or 0), values * (1 + JUST_PAST))
        return np.where(kinds > 1, shares, values + (2 * kinds - 1) * (by_pu or JUST_PAST))

    def _relaxed(self, state: State, bases: np.ndarray) -> np.ndarray:
        return np.where(self._room(bases, given := self.limits(state)) < -BROKEN, self._past(bases), given)

    def _widest(self, state: State, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The widest limits that any setting of the regulators has without the queue; and which any member breaks."""
        if (state, step) not in self._widths:
            settings = list(product(*[np.linspace(0, 1, 5)] * len(self.regulators), *[[0.0]] * len(self.queue)))
            members, base = np.vstack([settings, self.corners]), np.zeros((1, len(self.movers)))
            own = self._relaxed(state, self.readings(state, np.full(len(members), step), members, base).values[:, 0])
            self._widths[state, step] = self._wider(own[: len(settings)]), (own != self.limits(state)).any(axis=0)
        return self._widths[state, step]

    def _wider(self, limits: Any) -> np.ndarray:
        is_lower = np.arange(np.shape(limits)[-1]) < self.network.size
        return np.where(is_lower, np.fmin.reduce(limits), np.fmax.reduce(limits))

    def _circuit(self, state: State) -> tuple[Circuit, np.ndarray]:
        if state not in self._circuits:
            failure = {} if state.outage is None else self.failures[state.outage]
            self._circuits[state] = self.network.circuit(failure, state.moves, self._units[0], self.regulators)
        return self._circuits[state]

    def _column(self, table: str, name: str) -> np.ndarray:
        """Step by row."""
        values = np.tile(self.net[table][name].to_numpy(float), (len(self.steps), 1))
        if (profile := self.profiles.get((table, name))) is not None:
            values[:, profile.columns] = profile.to_numpy()
        return values

    @cached_property
    def _ratings(self) -> np.ndarray:
        shares = np.ones((len(self.steps), len(self.network.ends)))
        shares[:, : self.network.lines] = self._column("line", "df")
        return shares * self.network.ratings

    @cached_property
    def _columns_of_limits(self) -> np.ndarray:
        """For the intact grid, and for outages."""
        net, rows = self.net, []
        for mark in ("", "_nminus1"):
            low, high = (net.bus.get(f"{side}_vm{mark}_pu", net.bus[f"{side}_vm_pu"]) for side in ("min", "max"))
            branches = (net.line, net.trafo)
            loadings = (one.get(f"max_loading{mark}_percent", one["max_loading_percent"]) for one in branches)
            rows.append(np.concatenate([low, high, np.full(len(low), 2.0), *loadings]))
        return np.array(rows)

    @cached_property
    def _units(self) -> tuple[list[Unit], np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """All units, gens first. The net's own have demands by step and ratings; the others have these per MW."""
        net, column = self.net, self._column

        def powers(table: str, phase: str = "") -> np.ndarray:
            return (column(table, f"p_{phase}mw") + 1j * column(table, f"q_{phase}mvar")) * column(table, "scaling")

        units = [Unit(bus) for bus in (*net.gen["bus"], *net.load["bus"])]
        units += [Unit(bus, q_curve=self.q_curves.get(row), reads_mean=True) for row, bus in net.sgen["bus"].items()]
        demands = [-column("gen", "p_mw"), powers("load"), -powers("sgen")]
        for phase in "abc" if len(net.asymmetric_load) else "":
            rows = zip(net.asymmetric_load["bus"], net.asymmetric_load["type"], strict=True)
            units += [Unit(bus, phase, is_delta=kind == "delta") for bus, kind in rows]
            demands.append(powers("asymmetric_load", f"{phase}_"))
        ratings = np.zeros(len(units))
        for row in self.q_curves:
            ratings[len(net.gen) + len(net.load) + row] = net.sgen["sn_mva"].at[row]
        others = [*self.movers, *(plant for plant, _ in self.queue)]
        units += [Unit(one.bus, one.phase, one.q_curve) for one in others]
        shares = [np.ones(len(self.steps)) if one.profile is None else one.profile.to_numpy() for one in others]
        per_mw = np.reshape(shares, (-1, len(self.steps))).T * [one.demand for one in others]
        return units, np.hstack(demands), ratings, per_mw, np.array([bool(one.q_curve) for one in others])
