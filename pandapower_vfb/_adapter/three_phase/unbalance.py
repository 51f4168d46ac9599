"""The limit on voltage unbalance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.limits import KeywordLimit, by_row
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.three_phase.components import TO_SEQUENCES
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.limits import ALL, RELAXED_BY, Rows, Threshold
from pandapower_vfb._grid.state import State

_PHASES = np.arange(3)[:, None]


@dataclass(frozen=True, eq=False)
class MaxUnbalance(KeywordLimit):
    """100 |V2 / V1| at a bus, whose phases are ``nodes`` and the two that follow each."""

    name: ClassVar[str] = "max_unbalance_percent"
    is_by_phase: ClassVar[bool] = False

    @classmethod
    def read(cls, net: Any, model: Model, value: Any) -> Threshold:
        if model.wiring is None:
            raise InvalidArgument(f"{cls.name} needs mode='pf_3ph'. A balanced power flow has no unbalance.")
        is_series = isinstance(value, pd.Series) and value.index.is_unique
        if not all(is_number(cell) and 0 < cell < 100 for cell in (value.dropna().tolist() if is_series else [value])):
            raise InvalidArgument(
                f"{cls.name} must be a number between 0 and 100, such as 2, or a Series of them by bus, not {value!r}"
            )
        is_live = model.bus_nodes >= 0
        labels = np.full(is_live.sum(), "bus", object), model.buses.to_numpy()[is_live]
        return cls(*labels, model.bus_nodes[is_live], by_row(cls.name, value, "bus", model.buses)[is_live])

    def _sequences(self, values: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The positive and the negative sequence of values by node."""
        a, b, c = (values.take(self.nodes[rows] + phase, -1) for phase in range(3))
        positive, negative = (a * row[0] + b * row[1] + c * row[2] for row in TO_SEQUENCES[1:])
        return positive, negative

    def quantities(self, state: State, rows: Rows = ALL) -> np.ndarray:
        positive, negative = self._sequences(state.voltage, rows)
        return 100 * np.abs(negative / positive)

    def margins(self, state: State, rows: Rows = ALL) -> np.ndarray:
        return 1 - self.quantities(state, rows) / self.thresholds[rows]

    def gradients(self, state: State, rows: Rows = ALL) -> tuple[np.ndarray, np.ndarray]:
        nodes, layout = self.nodes[rows] + _PHASES, state.layout
        by_vm = (TO_SEQUENCES[1:].T @ np.array(self._weights(state, rows))) * state.phasor[nodes]
        columns = np.concatenate([layout.va.start + nodes, layout.vm.start + nodes])
        return columns, np.concatenate([-by_vm.imag * state.vm[nodes], by_vm.real])

    def slopes(self, state: State, direction: np.ndarray) -> np.ndarray:
        moves = state.phasor * (direction[..., state.layout.vm] + 1j * state.vm * direction[..., state.layout.va])
        (positive, negative), weights = self._sequences(moves, ALL), self._weights(state, ALL)
        return (positive * weights[0] + negative * weights[1]).real

    def _weights(self, state: State, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The margin changes by the real part of w1 dV1 + w2 dV2."""
        positive, negative = self._sequences(state.voltage, rows)
        scale, size = 100 / (np.abs(positive) * self.thresholds[rows]), np.abs(negative)
        return scale * size / positive, -scale * negative.conj() / (size + 1e-300)

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities * (1 + RELAXED_BY)
