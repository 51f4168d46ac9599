"""Units whose power follows a voltage, or their own active power.

A unit's scheduled power stays in the grid's demand, where axes and time steps move it, and a copy of it stands in
``inputs``. The device draws what the unit's law makes of it, less that schedule.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import TypeVar

import numpy as np

from pandapower_vfb._grid.devices.law import Entries, Kinks, Law
from pandapower_vfb._grid.devices.pieces import Polylines, Splines
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import State

ROUNDED_ROOT = 3e-3
SomeUnits = TypeVar("SomeUnits", bound="UnitLaw")


@dataclass(eq=False)
class UnitLaw(Law):
    """Every field that is an array or a set of curves has an entry for each unit."""

    name: str
    elements: np.ndarray
    indices: np.ndarray
    nodes: np.ndarray
    _: KW_ONLY
    lows: np.ndarray | None = None
    highs: np.ndarray | None = None
    """The range to which the power flow cuts what the law sets, if it does."""
    lag_slots: np.ndarray | None = None
    """Positions of inputs that are added to the voltage which the law reads: what later control levels change."""

    def only(self: SomeUnits, units: np.ndarray, name: str) -> SomeUnits:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        kinds = np.ndarray | Polylines | Splines
        picked = {key: value[units] for key, value in values.items() if isinstance(value, kinds)}
        return replace(self, name=name, **picked)  # type: ignore[arg-type]

    def on(self: SomeUnits, grid: Grid) -> SomeUnits:
        shares = grid.current_share[self.nodes], grid.impedance_share[self.nodes]
        return Law.on(self._with(_shares=shares if np.any(shares) else None), grid)

    def _lags(self) -> Entries:
        return [] if self.lag_slots is None else [("inputs", self.lag_slots)]

    def _as_read(self, arguments: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """The formula's arguments, with the last one (the lag) added to the first (the voltage) and then dropped."""
        return arguments if self.lag_slots is None else (arguments[0] + arguments[-1], *arguments[1:-1])

    def _clipped(self, kinks: Kinks, power: np.ndarray) -> np.ndarray:
        if self.lows is None or self.highs is None:
            return power
        return kinks.at_most(kinks.at_least(power, self.lows), self.highs)

    def _as_demand(self, power: np.ndarray, vm: np.ndarray, is_reactive: bool) -> np.ndarray:
        """The power scaled like the node's voltage-dependent loads, as pandapower scales all the power at a node."""
        if (shares := self.__dict__["_shares"]) is None:
            return power
        current, impedance = np.imag(shares) if is_reactive else np.real(shares)
        return power * (1 + current * (vm - 1) + impedance * (vm * vm - 1))


class ControlledUnits(UnitLaw):
    """Controlled units whose P or Q a result reports."""

    def outputs(self, state: State) -> np.ndarray:
        return self.outputs_at(list(np.moveaxis(state.z.take(self.columns, -1), -2, 0)))

    @abstractmethod
    def outputs_at(self, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """The `outputs` for these arguments of the formula."""


@dataclass(eq=False)
class Inverters(ControlledUnits):
    """Units as pandapower's ``DERController`` runs them: a Q model, then an area, then saturation.

    p and q are per unit of the rating, in the table's sign. The three slots are positions in ``inputs``. The *size*
    is what the unit draws, in p.u., at p = 1.
    """

    size_slots: np.ndarray
    p_slots: np.ndarray
    q_slots: np.ndarray
    curves: Polylines | None = None
    """The Q model. Without one, q is as scheduled."""
    follows_vm: bool = True
    """Whether the curves are over the voltage, or else over p."""
    form: str = "q"
    """What the curves give: ``q``, ``q_per_p``, or ``cos_phi``, which runs on from 1 to 2 where q is negative."""
    min_q_by_p: Polylines | None = None
    max_q_by_p: Polylines | None = None
    min_q_by_vm: Polylines | None = None
    max_q_by_vm: Polylines | None = None
    saturation: np.ndarray | None = None
    """The greatest apparent power."""
    cuts_p: bool = False
    """Whether saturation cuts p and not q. Then p is an unknown, as q may depend on it."""
    floors_p: bool = False
    """Whether p may be scheduled below zero, where the controller raises it to zero."""
    sized_at_p: bool = False
    """Whether the size is given at the scheduled p. A plant's is, as a time step scales all that its axis moves."""

    @property
    def changes_p(self) -> bool:
        return self.floors_p or self.saturation is not None

    def _own(self) -> Entries:
        return [(self.name, np.arange(len(self.nodes)))] * self.cuts_p

    def reads(self) -> Entries:
        slots = self.size_slots, self.p_slots, self.q_slots
        return [("vm", self.nodes), *(("inputs", own) for own in slots), *self._own(), *self._lags()]

    def writes(self) -> Entries:
        return [("vm", self.nodes), *[("va", self.nodes)] * self.changes_p, *self._own()]

    def first_guess(self) -> np.ndarray:
        if not self.cuts_p:
            return np.zeros(0)
        return np.clip(self.grid.inputs[self.p_slots], 0, self.saturation)

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        vm, size, p_scheduled, q_scheduled = arguments[:4]
        size = size / p_scheduled if self.sized_at_p else size
        read, _, *rest = self._as_read(arguments)
        p, q, *residual = self._output(kinks, read, *rest)
        results = [self._as_demand(size * (self._clipped(kinks, q) - q_scheduled), vm, True)]
        if self.changes_p:
            results.append(self._as_demand(size * (p - p_scheduled), vm, False))
        return results + residual

    def outputs_at(self, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """The active power that each unit draws, and then the reactive one."""
        vm, size, *rest = self._as_read(arguments)
        size = size / rest[0] if self.sized_at_p else size
        p, q, *_ = self._output(Kinks(self._ramps, None), vm, *rest)
        return np.concatenate([size * p, size * q], axis=-1)

    def _output(
        self, kinks: Kinks, vm: np.ndarray, p: np.ndarray, q: np.ndarray, *own: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        available = kinks.at_least(p, 0.0) if self.floors_p else p
        p = own[0] if self.cuts_p else available
        if self.curves is not None:
            q = kinks.follow(self.curves, vm if self.follows_vm else p)
            if self.form != "q":
                q = p * (q if self.form == "q_per_p" else _tan_phi(q))
        if self.min_q_by_p is not None or self.min_q_by_vm is not None:
            q = self._within_area(kinks, vm, p, q)
        if self.saturation is None:
            return p, q
        if self.cuts_p:
            # The larger of the two excesses is zero.
            return p, q, kinks.at_least(p - available, np.sqrt(p * p + q * q + 1e-12) - self.saturation)
        p = kinks.at_most(p, self.saturation)
        room = self.saturation * _root(1 - (p / self.saturation) ** 2)
        return p, kinks.at_least(kinks.at_most(q, room), -room)

    def _within_area(self, kinks: Kinks, vm: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        parts = (self.min_q_by_p, self.max_q_by_p, p), (self.min_q_by_vm, self.max_q_by_vm, vm)
        (low, high), *others = [
            (kinks.follow(least, x), kinks.follow(most, x)) for least, most, x in parts if least and most
        ]
        for other_low, other_high in others:
            low, high = kinks.at_least(low, other_low), kinks.at_most(high, other_high)
            gap = kinks.at_least(low - high, 0.0)  # where the two areas do not overlap, q is midway between them
            low, high = low - gap / 2, high + gap / 2
        return kinks.at_most(kinks.at_least(q, low), high)


@dataclass(eq=False)
class Characteristics(ControlledUnits):
    """Units whose P or Q, in the unit of their table's column, is a curve over a voltage or over an input."""

    curves: Polylines | Splines
    source_block: str
    sources: np.ndarray
    is_reactive: bool
    sizes: np.ndarray
    """What the unit draws, in p.u., for each unit of the column."""
    slots: np.ndarray
    """Where the column's scheduled value stands in ``inputs``."""

    def reads(self) -> Entries:
        return [(self.source_block, self.sources), ("inputs", self.slots), ("vm", self.nodes), *self._lags()]

    def writes(self) -> Entries:
        return [("vm" if self.is_reactive else "va", self.nodes)]

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        x, scheduled, vm = self._as_read(arguments)
        power = self._clipped(kinks, along(kinks, self.curves, x))
        return [self._as_demand(self.sizes * (power - scheduled), vm, self.is_reactive)]

    def outputs_at(self, arguments: Sequence[np.ndarray]) -> np.ndarray:
        """The column's value for each unit."""
        x = self._as_read(arguments)[0]
        return along(Kinks(self._ramps, None), self.curves, x)


def along(kinks: Kinks, curves: Polylines | Splines, x: np.ndarray) -> np.ndarray:
    """Each unit's curve, a polyline or a spline, evaluated at that unit's x."""
    if isinstance(curves, Polylines):
        return kinks.follow(curves, x)
    y = curves.values
    for number, (knots, (linear, square, cube)) in enumerate(zip(curves.knots, curves.factors, strict=True)):
        beyond = kinks.at_least(x - knots, 0.0) if number else x - knots
        y = y + beyond * (linear + beyond * (square + beyond * cube))
    return y


def _root(x: np.ndarray) -> np.ndarray:
    """The square root with the sign of x. Its vertical tangent at zero is eased, for values below `ROUNDED_ROOT`."""
    return x / np.sqrt(np.sqrt(x * x + ROUNDED_ROOT**4))


def _tan_phi(position: np.ndarray) -> np.ndarray:
    gap = 1 - position
    cos_phi = 1 - np.abs(gap)
    return _root(gap * (1 + cos_phi)) / cos_phi
