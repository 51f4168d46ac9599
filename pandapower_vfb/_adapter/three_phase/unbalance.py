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
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._kernel.margins import Margins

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

    def measurement(self, layout: Layout) -> Margins:
        weights = np.concatenate([100 * TO_SEQUENCES[2], TO_SEQUENCES[1]])[:, None] * np.ones(len(self))
        return Margins.of_phasors(np.tile(self.nodes + _PHASES, (2, 1)), weights, 3, np.full(len(self), -1))
