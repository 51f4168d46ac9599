"""The limit ``max_vm_change_pu``: how far the axes may move a voltage from its value at coordinate 0."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pandapower_vfb._adapter.limits import KeywordLimit
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.limits import RELAXED_BY
from pandapower_vfb._grid.state import Layout, State
from pandapower_vfb._kernel.margins import Margins


@dataclass(frozen=True, eq=False)
class VoltageChange(KeywordLimit):
    """The limit ``signs * (vm - references) <= thresholds``. Each node has a row for a rise and one for a drop."""

    name: ClassVar[str] = "max_vm_change_pu"
    signs: np.ndarray
    references: np.ndarray
    """The magnitudes at coordinate 0, which each scenario must give with `relative_to`."""

    @classmethod
    def read(cls, net: Any, model: Model, value: Any) -> VoltageChange:
        if not (is_number(value) and 0 < value < 1):
            raise InvalidArgument(f"{cls.name} must be a voltage in p.u., such as 0.02 for 2%, not {value!r}")
        is_live = model.index_nodes >= 0
        buses, nodes = np.tile(model.index_buses[is_live], 2), np.tile(model.index_nodes[is_live], 2)
        count, signs = len(nodes), np.repeat([1.0, -1.0], len(nodes) // 2)
        limits, unknown = np.full(count, float(value)), np.full(count, np.nan)
        return cls(np.full(count, "bus", object), buses, nodes, limits, signs, unknown)

    def relative_to(self, state: State) -> VoltageChange:
        """The limit on the change from a state. With many points, it serves as many, and `only` no longer applies."""
        return replace(self, references=state.vm.take(self.nodes, -1))

    def measurement(self, layout: Layout) -> Margins:
        return Margins.of_entries(layout.vm.start + self.nodes)

    def scale(self) -> tuple[Any, Any]:
        return self.thresholds + self.signs * self.references, -self.signs

    def quantities(self, state: State) -> np.ndarray:
        return self.signs * (self.measured(state) - self.references)

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities + RELAXED_BY
