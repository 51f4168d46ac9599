"""Generators that share the move of an axis within their limits, and the end of that axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pandapower_vfb._grid.devices.inverters import UnitLaw
from pandapower_vfb._grid.devices.law import Entries, Kinks
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, State
from pandapower_vfb._kernel.margins import Margins
from pandapower_vfb._kernel.ordering import FIRST, LAST


@dataclass(eq=False)
class Sharing(UnitLaw):
    """Each unit moves by its share of a common *level*, up to its stops. The level is such that the moves add up.

    The axis itself moves each unit by its share of the total, so the device draws the difference. Its first unknown
    is the level, and each further one is the sum of the moves before its unit, which keeps the formula to one unit.
    """

    slots: np.ndarray
    """Positions in ``inputs``, with a row for each argument of the formula from ``total`` on."""
    sizes: np.ndarray
    """What the unit feeds, in p.u., for a move of one."""
    parts: np.ndarray
    """Which part of its move it stands for: a third on one of three phases."""
    is_demand: bool
    """Whether the units count among their nodes' demand, as sgens do."""
    q_per_p: np.ndarray | None = None
    """If Q follows P up to stops of its own."""

    def __post_init__(self) -> None:
        self._numbers = np.arange(len(self.nodes))
        self._is_later, self._is_last = 1.0 * (self._numbers > 0), 1.0 * (self._numbers == len(self.nodes) - 1)

    def reads(self) -> Entries:
        own = 0 * self._numbers, self._numbers, np.roll(self._numbers, -1)
        return [("vm", self.nodes), *((self.name, one) for one in own), *(("inputs", one) for one in self.slots)]

    def writes(self) -> Entries:
        return [("va", self.nodes), *[("vm", self.nodes)] * (self.q_per_p is not None), (self.name, self._numbers)]

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        return 2 * self._numbers, np.where(self._numbers > 0, FIRST, LAST)

    def formula(self, kinks: Kinks, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        vm, level, before, after, total, share, to_high, high, to_low, low = arguments[:10]
        move = share * level - kinks.at_least(to_high * level - high, 0.0) + kinks.at_least(low - to_low * level, 0.0)
        drawn = [self.sizes * (share * total - move)]
        if self.q_per_p is not None:
            (q_low, q_high, q_at_base), q = arguments[10:], self.q_per_p * move
            q = q - kinks.at_least(q - q_high, 0.0) + kinks.at_least(q_low - q, 0.0) - q_at_base
            drawn.append(self.sizes * (self.q_per_p * share * total - q))
        if self.is_demand:
            drawn = [self._as_demand(power, vm, bool(part)) for part, power in enumerate(drawn)]
        after = (1 - self._is_last) * after + self._is_last * total
        return [*drawn, self._is_later * before + self.parts * move - after]


@dataclass(frozen=True, eq=False)
class UpperEnd(Threshold):
    """Where the last unit of a group reaches its limit. Each margin is an input, of which one is ``sizes`` MW."""

    name: ClassVar[str] = "max_p_mw"
    sign: ClassVar[float] = 1.0
    is_by_phase: ClassVar[bool] = False
    columns: np.ndarray
    sizes: np.ndarray

    def measurement(self, layout: Layout) -> Margins:
        return Margins.of_entries(self.columns)

    def scale(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def quantities(self, state: State) -> np.ndarray:
        return self.thresholds - self.sign * self.sizes * self.measured(state)

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        return self


@dataclass(frozen=True, eq=False)
class LowerEnd(UpperEnd):
    name: ClassVar[str] = "min_p_mw"
    sign: ClassVar[float] = -1.0
