"""Converter-based and series compensators, and set values that follow a voltage or a flow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pandapower_vfb._grid.devices.inverters import along
from pandapower_vfb._grid.devices.law import Entries, Kinks, Law
from pandapower_vfb._grid.devices.pieces import Polylines, Splines
from pandapower_vfb._grid.devices.regulators import NAME
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State
from pandapower_vfb._kernel.ordering import FIRST, LAST


@dataclass(eq=False)
class Statcoms(Law):
    """pandapower's ssc: a source E without active power behind r + jx.

    The unknown is the current i that it draws, at right angles to E. So V² = (E + x i)² + (r i)².
    """

    elements: np.ndarray
    indices: np.ndarray
    nodes: np.ndarray
    resistances: np.ndarray
    reactances: np.ndarray
    """The reactance x for a unit that holds its internal voltage E, and zero for one that holds its bus's V."""
    set_points: np.ndarray
    weights: np.ndarray
    name: str = "ssc"

    def reads(self) -> Entries:
        return [("vm", self.nodes), (self.name, np.arange(len(self.nodes)))]

    def writes(self) -> Entries:
        return [("vm", self.nodes), ("va", self.nodes), (self.name, np.arange(len(self.nodes)))]

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        vm, current = arguments
        in_phase = np.sqrt(vm * vm - (self.resistances * current) ** 2)
        held = np.where(self.reactances == 0, vm, in_phase - self.reactances * current)
        return current * in_phase, self.resistances * current * current, self.set_points - held

    def held(self, layout: Layout) -> np.ndarray:
        return layout.indices(self.name)[self.grid.is_dead[self.nodes]]

    def outputs(self, state: State) -> np.ndarray:
        """The reactive power in p.u. that each STATCOM draws."""
        return self.evaluate(state.z.take(self.columns, -1))[0][0]


@dataclass(eq=False)
class SeriesCompensators(Law):
    """pandapower's tcsc: a reactance x that holds the active power P which enters at its to-node.

    The unknowns are a drive, which is x between the stops; P; and Q. With Vt² - Vf conj(Vt) = jx (P - jQ), nothing is
    divided by x, so x may pass through zero. The grid keeps a branch without current, to know what is connected.
    """

    elements: np.ndarray
    indices: np.ndarray
    ends: np.ndarray
    set_points: np.ndarray
    reactances: Polylines
    """Each compensator's reactance x in p.u., as a function of its regulator's unknown."""
    starts: np.ndarray
    gains: np.ndarray
    """The factors that make the error in P rise with x."""
    name: str = "tcsc"

    @property
    def weights(self) -> np.ndarray:  # type: ignore[override]
        return np.concatenate([np.abs(self.set_points), np.zeros(2 * len(self.indices))])

    def _own(self) -> Entries:
        return [(self.name, rows) for rows in np.arange(3 * len(self.indices)).reshape(3, -1)]

    def reads(self) -> Entries:
        return [*((block, nodes) for block in ("va", "vm") for nodes in self.ends), *self._own()]

    writes = reads

    def first_guess(self) -> np.ndarray:
        return np.concatenate([self.starts, self.set_points, 0 * self.starts])

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        va_from, va_to, vm_from, vm_to, drive, p, q = arguments
        x, both, angle = kinks.follow(self.reactances, drive), vm_from * vm_to, va_from - va_to
        drawn = -p, p, x * (p * p + q * q) / (vm_to * vm_to) - q, q
        error = self.gains * (p - self.set_points) + drive - x
        return *drawn, error, both * np.sin(angle) + x * p, both * np.cos(angle) + x * q - vm_to * vm_to

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        # P and Q stand in for the branch, so the nodes cannot be eliminated before them.
        return 2 * np.arange(len(self)), np.repeat([LAST, FIRST, FIRST], len(self.indices))

    def held(self, layout: Layout) -> np.ndarray:
        return layout.indices(self.name)[np.tile(self.grid.is_dead[self.ends[0]], 3)]

    def outputs(self, state: State) -> np.ndarray:
        """Each compensator's reactance x in p.u."""
        return Kinks(self._ramps, None).follow(self.reactances, state.z.take(self.columns[4], -1))


@dataclass(eq=False)
class Droops(Law):
    """Droops with a dead band. Each unknown is how far a voltage lies outside its band, which a regulator reads."""

    elements: np.ndarray
    indices: np.ndarray
    nodes: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    name: str

    def reads(self) -> Entries:
        return [("vm", self.nodes), *self.writes()]

    def writes(self) -> Entries:
        return [(self.name, np.arange(len(self.nodes)))]

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        vm, distance = arguments
        return [distance - kinks.at_least(vm - self.highs, 0.0) - kinks.at_least(self.lows - vm, 0.0)]


@dataclass(eq=False)
class SetPoints(Law):
    """A tap's set-point as a curve over its transformer's flow. Those that hold one voltage share it equally.

    The unknowns are those shares, and a regulator reads their sum.
    """

    elements: np.ndarray
    indices: np.ndarray
    branches: np.ndarray
    meters: np.ndarray
    """Regulators without actuators, whose drives are the flows."""
    sizes: np.ndarray
    """The curves' x for one p.u. of flow."""
    curves: Polylines | Splines
    name: str

    def reads(self) -> Entries:
        return [(NAME, self.meters), *self.writes()]

    def writes(self) -> Entries:
        return [(self.name, np.arange(len(self.meters)))]

    def on(self, grid: Grid) -> SetPoints:
        is_closed = grid.is_closed[self.branches]
        shares = is_closed if is_closed.any() else ~is_closed
        return Law.on(self._with(_shares=shares / shares.sum()), grid)

    _shares = np.zeros(0)

    def first_guess(self) -> np.ndarray:
        return self._shares.copy()

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        flow, share = arguments
        return [share - self._shares * along(kinks, self.curves, self.sizes * flow)]

    def outputs(self, state: State) -> np.ndarray:
        """Each tap's voltage set-point in p.u., as its own curve gives it at the present flow."""
        return along(Kinks(self._ramps, None), self.curves, self.sizes * state.z.take(self.columns[0], -1))
