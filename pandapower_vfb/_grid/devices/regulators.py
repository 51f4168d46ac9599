"""Regulators that move taps, shunts or reactive power until a voltage or a flow has its set value."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_vfb._grid.devices.device import NONE, Device
from pandapower_vfb._grid.devices.law import CONTROL_COLLAPSE
from pandapower_vfb._grid.devices.pieces import Pieces
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import AffineLimit
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State

NAME = "regulators"
NO_ACTUATOR = -1


class Actuators(NamedTuple):
    """What regulators move. Each has a *position*, ``start + rate * u`` between its stops, where u is its regulator's.

    The position sets a complex factor, ``(offset + step * position) ** exponent``, which is 1 in the grid as converted.
    """

    regulators: np.ndarray
    starts: np.ndarray
    rates: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    offsets: np.ndarray
    steps: np.ndarray
    exponents: np.ndarray
    nodes: np.ndarray
    branches: np.ndarray
    """A tap's branch, or -1."""
    is_switched: np.ndarray
    """Whether it moves mechanically, and so too slowly to follow a sudden change."""
    slots: np.ndarray
    """An input that is added to the position. It lets each point of a batch hold a frozen tap somewhere else."""


class Terms(NamedTuple):
    """Powers ``coefficient * (g[left] conj(g[right]) - rest) * V[node] conj(V[other]) * vm[node] ** exponent``.

    g are the actuators' factors, and 1 for `NO_ACTUATOR`. A tap is an ideal transformer at one end of its branch: the
    branch sees g V there, and the power passes unchanged. With ``rest`` 1, a term is what the actuator adds.
    """

    coefficients: np.ndarray
    lefts: np.ndarray
    rights: np.ndarray
    rests: np.ndarray
    nodes: np.ndarray
    others: np.ndarray
    exponents: np.ndarray
    branches: np.ndarray
    regulators: np.ndarray
    """The regulator that measures the term's real part; or -1, if its node draws it. Those come first."""


class Readings(NamedTuple):
    """The terms ``weight * z[block][index]`` of the regulators' errors."""

    regulators: np.ndarray
    blocks: np.ndarray
    indices: np.ndarray
    weights: np.ndarray


class EndStop(AffineLimit):
    name = CONTROL_COLLAPSE


@dataclass(frozen=True, eq=False)
class Regulators(Device):
    """The unknowns are a drive u for each regulator, and then the actuators' positions.

    A regulator's error rises with u, and its equation is error + overrun = 0. The *overrun* is how far u has gone
    beyond the last stop of its actuators: zero while one can move, and otherwise the error that is left. So a mode is
    just a piece of u's range. u is scaled to move voltages by about as many p.u.
    """

    elements: np.ndarray
    indices: np.ndarray
    """For each regulator, the row of its first actuator in the user's tables."""
    actuators: Actuators
    terms: Terms
    readings: Readings
    pieces: Pieces
    name: str = NAME
    modes: np.ndarray = field(default_factory=lambda: NONE)
    is_live: np.ndarray = field(default_factory=lambda: NONE)
    """For each actuator, whether it and its regulator work in this variant of the grid."""
    columns: np.ndarray = field(default_factory=lambda: NONE)
    """Those of the readings in z, and then of the actuators' inputs."""

    @classmethod
    def of(
        cls, elements: np.ndarray, indices: np.ndarray, actuators: Actuators, terms: Terms, readings: Readings
    ) -> Regulators:
        stops = _stops(actuators)
        own = [np.unique(stops[np.isfinite(stops) & (actuators.regulators == row)]) for row in range(len(indices))]
        breaks = np.full((len(own), max(map(len, own))), np.inf)
        for row, values in zip(breaks, own, strict=True):
            row[: len(values)] = values
        return cls(elements, indices, actuators, terms, readings, Pieces(breaks))

    def __len__(self) -> int:
        return len(self.indices) + len(self.actuators.starts)

    @cached_property
    def weights(self) -> np.ndarray:  # type: ignore[override]
        return np.concatenate([np.zeros(len(self.indices)), 1 / np.abs(self.actuators.rates)])

    def on(self, grid: Grid) -> Regulators:
        layout, actuators, terms, readings = Layout(grid), self.actuators, self.terms, self.readings
        is_closed = np.append(grid.is_closed, True)
        # A regulator works while its voltage is supplied, or one of the branches that it measures is closed.
        is_voltage, is_flow = readings.blocks == "vm", terms.regulators >= 0
        has_flows, works = np.zeros((2, len(self.indices)), bool)
        has_flows[terms.regulators[is_flow]] = works[terms.regulators[is_flow & is_closed[terms.branches]]] = True
        works |= ~has_flows
        works[readings.regulators[is_voltage]] = ~grid.is_dead[readings.indices[is_voltage]]
        is_live = works[actuators.regulators] & is_closed[actuators.branches] & ~grid.is_dead[actuators.nodes]
        starts = [layout.blocks[block].start for block in readings.blocks]
        other = replace(
            self,
            terms=terms._replace(coefficients=terms.coefficients * is_closed[terms.branches]),
            is_live=is_live & (actuators.lows < actuators.highs),
            columns=np.append(readings.indices + starts, layout.inputs.start + actuators.slots),
        )
        low, high = other._range
        return replace(other, modes=self.pieces.at(np.clip(0.0, low + 1e-12, high - 1e-12)))

    def frozen_at(self, state: State) -> Regulators:
        actuators, positions = self.actuators, self.outputs(state)
        fixed = {
            key: np.where(actuators.is_switched, positions, getattr(actuators, key))
            for key in ("starts", "lows", "highs")
        }
        return replace(self, actuators=actuators._replace(**fixed))

    def outputs(self, state: State) -> np.ndarray:
        """The actuators' positions."""
        return state.block(self.name)[..., len(self.indices) :]

    def first_guess(self) -> np.ndarray:
        return np.concatenate([np.zeros(len(self.indices)), self.actuators.starts])

    def add_power(self, state: State, power: np.ndarray) -> None:
        drawn = self._drawn
        np.add.at(power.T, self.terms.nodes[drawn], self._powers(state)[..., drawn].T)

    def residual(self, state: State) -> np.ndarray:
        rows, columns, values, constants = self._linear
        residual = np.broadcast_to(constants, (*state.z.shape[:-1], len(constants))).copy()
        own = state.layout.blocks[self.name].start
        np.add.at(residual.T, rows, (values * state.z.take(columns + own * self._is_own, -1)).T)
        if len(measuring := self.terms.regulators[self._drawn.stop :]):
            np.add.at(residual.T, measuring, self._powers(state)[..., self._drawn.stop :].real.T)
        return residual

    def entries(self, layout: Layout) -> np.ndarray:
        terms, own, drawn = self.terms, layout.blocks[self.name].start, self._drawn
        position = own + len(self.indices) + np.maximum(np.maximum(terms.lefts, terms.rights), 0)
        ends = np.array([terms.nodes, terms.others])
        columns = np.vstack([layout.va.start + ends, layout.vm.start + ends, position])
        real_rows = np.where(terms.regulators < 0, layout.va.start + terms.nodes, own + terms.regulators)
        parts = (real_rows, columns), (layout.vm.start + terms.nodes[drawn], columns[:, drawn])
        rows, columns, *_ = self._linear
        linear = np.array([own + rows, columns + own * self._is_own])
        return np.hstack([*(np.reshape(np.broadcast_arrays(*part), (2, -1)) for part in parts), linear])

    def derivatives(self, state: State) -> np.ndarray:
        terms, actuators = self.terms, self.actuators
        bases = actuators.offsets + actuators.steps * self.outputs(state)
        factors, slopes = np.ones(len(bases) + 1, complex), np.zeros(len(bases) + 1, complex)
        factors[:-1] = bases**actuators.exponents
        slopes[:-1] = actuators.exponents * actuators.steps * bases ** (actuators.exponents - 1)
        left, right, products = factors[terms.lefts], factors[terms.rights].conj(), self._products(state)
        powers = (left * right - terms.rests) * products
        values = np.empty((5, len(powers)), complex)
        values[0] = 1j * powers
        values[1] = -values[0]
        values[2] = powers * ((1 + terms.exponents) / state.vm[terms.nodes])
        values[3] = powers / state.vm[terms.others]
        values[4] = (slopes[terms.lefts] * right + left * slopes[terms.rights].conj()) * products
        return np.concatenate([values.real, values[:, self._drawn].imag, self._linear[2]], axis=None)

    def seams(self, equations: Equations) -> EndStop:
        factors, constants = self.pieces.margins(self.modes)
        low, high = self._range
        factors, constants = factors * (low < high), np.where(low < high, constants, 1.0)
        rows = np.tile(np.arange(len(self.indices)), 2)
        columns, unmoved = (
            equations.layout.blocks[self.name].start + rows,
            np.zeros((len(rows), len(equations.directions))),
        )
        return EndStop(self.elements[rows], self.indices[rows], constants.ravel(), columns, factors.ravel(), unmoved)

    def modes_beyond(self, rows: np.ndarray) -> np.ndarray:
        sides, regulators = np.divmod(rows, len(self.indices))
        return Pieces.beyond(self.modes, regulators, sides)

    def in_modes(self, modes: np.ndarray) -> Regulators:
        return self if modes is self.modes or np.array_equal(modes, self.modes) else replace(self, modes=modes)

    def _powers(self, state: State) -> np.ndarray:
        terms, actuators = self.terms, self.actuators
        factors = np.ones((*state.z.shape[:-1], len(actuators.starts) + 1), complex)
        factors[..., :-1] = (actuators.offsets + actuators.steps * self.outputs(state)) ** actuators.exponents
        both = factors.take(terms.lefts, -1) * factors.take(terms.rights, -1).conj()
        return (both - terms.rests) * self._products(state)

    def _products(self, state: State) -> np.ndarray:
        terms = self.terms
        products = (
            terms.coefficients * state.voltage.take(terms.nodes, -1) * state.voltage.take(terms.others, -1).conj()
        )
        return products * state.vm.take(terms.nodes, -1) ** terms.exponents if self._has_exponents else products

    @cached_property
    def _has_exponents(self) -> bool:
        return bool(self.terms.exponents.any())

    @cached_property
    def _drawn(self) -> slice:
        return slice(0, int((self.terms.regulators < 0).sum()))

    @cached_property
    def _is_own(self) -> np.ndarray:
        """For each linear term, whether its column counts from the start of this block."""
        return np.arange(len(self._linear[0])) >= len(self.columns)

    @cached_property
    def _range(self) -> np.ndarray:
        """The least and the greatest u at which a live actuator moves; both 0 for a regulator that has none."""
        ends, stops = np.zeros((2, len(self.indices))), _stops(self.actuators)[:, self.is_live]
        np.minimum.at(ends[0], self.actuators.regulators[self.is_live], stops[0])
        np.maximum.at(ends[1], self.actuators.regulators[self.is_live], stops[1])
        return ends

    @cached_property
    def _linear(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of the terms that are linear in z, and each row's constant."""
        actuators, count, owners = self.actuators, len(self.indices), self.actuators.regulators
        inside = np.clip(self.pieces.ends(self.modes), -1e6, 1e6).mean(axis=0)
        (low, high), stops = self._range, _stops(actuators) * self.is_live
        overruns = (inside <= low) | (inside >= high)
        moves = (stops[0] < inside[owners]) & (inside[owners] < stops[1])
        resting = actuators.starts + actuators.rates * np.clip(inside[owners], *stops) * ~moves
        drives, positions = np.arange(count), count + np.arange(len(owners))
        ones = np.ones(len(owners))
        return (
            np.concatenate([self.readings.regulators, positions, drives, positions, positions]),
            np.concatenate([self.columns, drives, positions, owners]),
            np.concatenate([self.readings.weights, -ones, overruns, ones, -actuators.rates * moves]),
            -np.concatenate([np.clip(inside, low, high) * overruns, resting]),
        )


def _stops(actuators: Actuators) -> np.ndarray:
    """The u at which each actuator meets its stops, the lower first. Rounding makes those of twins the same."""
    return np.sort((np.array([actuators.lows, actuators.highs]) - actuators.starts) / actuators.rates, axis=0).round(12)
