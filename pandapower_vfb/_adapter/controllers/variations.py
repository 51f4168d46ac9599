"""The scenarios that regulators bring: where they rest in their dead bands, and taps that have not moved yet."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.scenarios import Scenario, Variant
from pandapower_vfb._grid.directions import Direction

INSET = 1e-7  # p.u.; pandapower's controllers rest only strictly inside their bands


@dataclass(frozen=True)
class BandSetting:
    """The `Variation` in which each regulator holds one voltage of its band, from 0 at the lower edge to 1."""

    shares: tuple[float, ...]

    def __str__(self) -> str:
        edge = {frozenset([0.0]): "the lower edge", frozenset([1.0]): "the upper edge"}.get(frozenset(self.shares))
        return f"{edge or 'another setting'} of the dead band" + "s" * (len(self.shares) > 1)

    def labels(self) -> dict[str, Any]:
        return {}

    def apply(self, variant: Variant, model: Model) -> Variant:
        shift = Direction.from_values(band_values(model, np.array([self.shares]))[0], model.grid.size)
        return replace(variant, grid=variant.grid.shifted(shift))


def band_values(model: Model, shares: np.ndarray) -> np.ndarray:
    """A row of `Direction.values` for each row of shares. The model has its set-points in the middle of the bands."""
    grid, bands = model.grid, model.controls.bands
    values = np.zeros((len(shares), 5 * grid.size + len(grid.inputs)))
    widths = np.array([band.high - band.low - 2 * INSET for band in bands])
    values[:, [5 * grid.size + band.slot for band in bands]] = (shares - 0.5) * widths
    return values


@dataclass(frozen=True)
class TapsHeld:
    """Marks the scenario in which ``max_vm_change_pu`` is checked: taps and shunts stay as they are at coordinate 0.

    That takes a power flow, so the study applies it after all other variations.
    """

    def __str__(self) -> str:
        return "fixed taps and shunts"

    def labels(self) -> dict[str, Any]:
        return {}

    def apply(self, variant: Variant, model: Model) -> Variant:
        return variant


def without(kinds: Any, scenario: Iterable[Any]) -> Scenario:
    return Scenario(variation for variation in scenario if not isinstance(variation, kinds))
