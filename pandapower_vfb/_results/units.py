"""Powers for people to read: those of a small grid in kW. Tables and arguments are always in MW."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

SMALL_GRID_MW = 2.0
_SMALLER = {"MW": "kW", "Mvar": "kvar", "MVA": "kVA"}


class Scale(NamedTuple):
    """Turns values in ``source`` into readings in ``unit``."""

    source: str
    unit: str
    factor: float

    def number(self, value: float, digits: int = 4) -> str:
        rounded = float(f"{value * self.factor:.{digits}g}") + 0.0
        return f"{rounded:.{max(digits, 7)}g}"  # 12340 reads better than 1.234e+04

    def amount(self, value: float, digits: int = 4) -> str:
        return f"{self.number(value, digits)} {self.unit}"

    def label(self, label: str) -> str:
        """An axis's label, which ends in its unit."""
        return label if self.factor == 1 else label.removesuffix(f" [{self.source}]") + f" [{self.unit}]"


def scales_of(units: Sequence[str], values: Iterable[Any]) -> list[Scale]:
    """A scale for each unit, given the numbers to be shown in it. Powers that stand side by side share a prefix."""
    powers = [np.abs(np.ravel(part)) for unit, part in zip(units, values, strict=True) if unit in _SMALLER]
    is_small = 0 < max((part[np.isfinite(part)].max(initial=0) for part in powers), default=0) < SMALL_GRID_MW
    return [
        Scale(unit, _SMALLER[unit], 1e3) if is_small and unit in _SMALLER else Scale(unit, unit, 1) for unit in units
    ]


def scale_of(unit: str, values: Any) -> Scale:
    return scales_of([unit], [values])[0]
