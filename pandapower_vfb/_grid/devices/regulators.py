"""Regulators that move taps, shunts or reactive power until a voltage or a flow has its set value."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandapower_vfb._grid.devices.device import NONE, Device, Formulas, balances
from pandapower_vfb._grid.devices.pieces import Pieces, seams_between
from pandapower_vfb._grid.limits import Seams
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State
from pandapower_vfb._kernel.expressions import Expression, Phasor
from pandapower_vfb._kernel.ordering import FIRST, LAST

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
    """The input that is added to each position, so that each point of a batch has its own frozen tap."""


class PowerTerms(NamedTuple):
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
    terms: PowerTerms
    readings: Readings
    pieces: Pieces
    name: str = NAME
    modes: np.ndarray = field(default_factory=lambda: NONE)
    is_live: np.ndarray = field(default_factory=lambda: NONE)
    """For each actuator, whether it and its regulator work in this variant of the grid."""

    @classmethod
    def of(
        cls, elements: np.ndarray, indices: np.ndarray, actuators: Actuators, terms: PowerTerms, readings: Readings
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
        actuators, terms, readings = self.actuators, self.terms, self.readings
        is_closed = np.append(grid.is_closed, True)
        # A regulator works while its voltage is supplied, or one of the branches that it measures is closed.
        is_voltage, is_flow = readings.blocks == "vm", terms.regulators >= 0
        has_flows, works = np.zeros((2, len(self.indices)), bool)
        has_flows[terms.regulators[is_flow]] = works[terms.regulators[is_flow & is_closed[terms.branches]]] = True
        works |= ~has_flows
        works[readings.regulators[is_voltage]] = ~grid.is_dead[readings.indices[is_voltage]]
        is_live = works[actuators.regulators] & is_closed[actuators.branches] & ~grid.is_dead[actuators.nodes]
        other = replace(
            self,
            terms=terms._replace(coefficients=terms.coefficients * is_closed[terms.branches]),
            is_live=is_live & (actuators.lows < actuators.highs),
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
        """The actuators' positions, such as tap steps, along a last axis."""
        return state.block(self.name)[..., len(self.indices) :]

    def first_guess(self) -> np.ndarray:
        return np.concatenate([np.zeros(len(self.indices)), self.actuators.starts])

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        # A drive has a pivot only once the network between its actuators and its readings is eliminated.
        return 2 * np.arange(len(self)), np.where(np.arange(len(self)) < len(self.indices), LAST, FIRST)

    def formulas(self, layout: Layout, modes: np.ndarray) -> Formulas:
        actuators, readings, own = self.actuators, self.readings, layout.indices(self.name)
        count, owners = len(self.indices), self.actuators.regulators
        # Each table has a column for each piece of the drive's range.
        inside, (low, high) = np.clip(self.pieces.ends, -1e6, 1e6).mean(axis=0), self._range[..., None]
        overruns, stops = (inside <= low) | (inside >= high), (_stops(actuators) * self.is_live)[..., None]
        moves, rates = (stops[0] < inside[owners]) & (inside[owners] < stops[1]), actuators.rates[:, None]
        resting = actuators.starts[:, None] + rates * np.clip(inside[owners], *stops) * ~moves
        drives, positions = (
            layout.read(self.name, np.arange(count)),
            layout.read(self.name, count + np.arange(len(owners))),
        )
        wanted = layout.read(self.name, owners).in_modes(modes[owners], rates * moves, resting)
        terms = [
            (own[:count], drives.in_modes(modes, 1.0 * overruns, -np.clip(inside, low, high) * overruns)),
            (own[count:], positions - wanted - layout.read("inputs", actuators.slots)),
        ]
        for block in dict.fromkeys(readings.blocks.tolist()):
            regulators, _, indices, weights = (part[readings.blocks == block] for part in readings)
            terms.append((own[regulators], weights * layout.read(block, indices)))
        drawn, measured = (
            PowerTerms(*(part[(self.terms.regulators < 0) == is_drawn] for part in self.terms))
            for is_drawn in (True, False)
        )
        terms += balances(layout, drawn.nodes, self._powers(layout, drawn))
        terms.append((own[measured.regulators], self._powers(layout, measured).real))
        pieces, rows = Pieces(np.where(low < high, self.pieces.breaks, np.inf)), np.tile(np.arange(count), 2)
        return Formulas(terms, Seams(self.elements[rows], self.indices[rows], seams_between([(pieces, drives, modes)])))

    def _powers(self, layout: Layout, terms: PowerTerms) -> Phasor:
        actuators, moving = self.actuators, np.maximum(np.maximum(terms.lefts, terms.rights), 0)
        position = layout.read(self.name, len(self.indices) + moving)
        factor = actuator_factor(
            position, actuators.offsets[moving], actuators.steps[moving], actuators.exponents[moving]
        )
        both = factor.where(terms.lefts >= 0, 1.0) * factor.conj().where(terms.rights >= 0, 1.0)
        size = layout.read("vm", terms.nodes) ** (1 + terms.exponents) * layout.read("vm", terms.others)
        product = Phasor.polar(size, layout.read("va", terms.nodes) - layout.read("va", terms.others))
        return (both - terms.rests) * (product * terms.coefficients)

    @cached_property
    def _range(self) -> np.ndarray:
        """The least and the greatest u at which a live actuator moves; both 0 for a regulator that has none."""
        ends, stops = np.zeros((2, len(self.indices))), _stops(self.actuators)[:, self.is_live]
        np.minimum.at(ends[0], self.actuators.regulators[self.is_live], stops[0])
        np.maximum.at(ends[1], self.actuators.regulators[self.is_live], stops[1])
        return ends


def actuator_factor(position: Expression, offsets: np.ndarray, steps: np.ndarray, exponents: np.ndarray) -> Phasor:
    """``(offset + step * position) ** exponent``, for exponents of 1 and -1."""
    base, is_inverse = Phasor(offsets.real + steps.real * position, offsets.imag + steps.imag * position), exponents < 0
    if not is_inverse.any():
        return base
    return Phasor(base.real, base.imag * exponents) * (base.real * base.real + base.imag * base.imag) ** (
        -1.0 * is_inverse
    )


def _stops(actuators: Actuators) -> np.ndarray:
    """The u at which each actuator meets its stops, the lower first. Rounding makes those of twins the same."""
    return np.sort((np.array([actuators.lows, actuators.highs]) - actuators.starts) / actuators.rates, axis=0).round(12)
