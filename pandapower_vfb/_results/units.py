"""Powers for people to read: those of a small grid in kW. Tables and arguments are always in MW."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

SMALL_GRID_MW = 2.0
NOISE = 1e-9  # of the largest value that is shown, and of 1
_SMALLER = {"MW": "kW", "Mvar": "kvar", "MVA": "kVA"}


class Scale(NamedTuple):
    """Turns values in ``source`` into readings in ``unit``."""

    source: str
    unit: str
    factor: float
    noise: float = NOISE
    """The size below which a value is rounding, and reads as 0."""

    def readings(self, values: Any) -> np.ndarray:
        return np.where(np.abs(values) <= self.noise, 0.0, np.multiply(values, self.factor))

    def number(self, value: float, digits: int = 4) -> str:
        rounded = float(f"{self.readings(value):.{digits}g}")
        return f"{rounded:.{max(digits, 7)}g}"  # 12340 reads better than 1.234e+04

    def amount(self, value: float, digits: int = 4) -> str:
        return f"{self.number(value, digits)} {self.unit}"

    def label(self, label: str) -> str:
        """An axis's label, which ends in its unit."""
        return label if self.factor == 1 else label.removesuffix(f" [{self.source}]") + f" [{self.unit}]"


def scales_of(units: Sequence[str], values: Iterable[Any]) -> list[Scale]:
    """A scale for each unit, given the numbers to be shown in it. Powers that stand side by side share a prefix."""
    parts = (np.abs(np.array(part, float)).ravel() for part in values)
    sizes = list(zip(units, (float(part[np.isfinite(part)].max(initial=0)) for part in parts), strict=True))
    is_small = NOISE < max((size for unit, size in sizes if unit in _SMALLER), default=0) < SMALL_GRID_MW
    prefixed = _SMALLER if is_small else {}
    return [
        Scale(unit, prefixed.get(unit, unit), 1e3 if unit in prefixed else 1, NOISE * max(size, 1.0))
        for unit, size in sizes
    ]


def scale_of(unit: str, values: Any) -> Scale:
    return scales_of([unit], [values])[0]
