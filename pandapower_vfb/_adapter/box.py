"""Scenarios that are too many to list: each of some quantities may lie anywhere between two values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_vfb._adapter.controllers.variations import BandSetting, band_values, without
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class Box:
    """The voltages that regulators may hold within their dead bands.

    A *member* has a share for each side of the box, from 0 at its lower end to 1 at its upper end. A scenario that
    names no member has the middle of each band.
    """

    model: Model
    sides: int

    def __len__(self) -> int:
        return self.sides

    @property
    def extremes(self) -> np.ndarray:
        """The members that are always solved, a row for each: all shares at 0, and all at 1."""
        return np.outer([0.0, 1.0], np.ones(len(self)))

    def add(self, values: np.ndarray, members: np.ndarray) -> None:
        """Move each row of `Direction.values` to its member, in place."""
        values += band_values(self.model, members)

    def scenario(self, scenario: Scenario, member: np.ndarray) -> Scenario:
        """A scenario without a time step, at this member."""
        return Scenario([*self.left_open(scenario), BandSetting(tuple(member.tolist()))])

    def member_of(self, scenario: Scenario) -> np.ndarray | None:
        return np.array(setting.shares) if (setting := scenario.find(BandSetting)) else None

    def left_open(self, scenario: Scenario) -> Scenario:
        return without(BandSetting, scenario)
