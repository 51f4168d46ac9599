"""Scenarios that are too many to list: each of some quantities may lie anywhere between two values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from pandapower_vfb._adapter.controllers.variations import BandSetting, band_values, without
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.queue import Built, Queue
from pandapower_vfb._adapter.scenarios import Scenario

BANDS, GENERATION, LOAD = range(3)
MOST_LISTED_SIDES = 5


@dataclass(frozen=True, eq=False)
class Box:
    """The voltages that regulators may hold within their dead bands, and then the sizes of a queue's entries.

    A *member* has a share for each side of the box, from 0 at its lower end to 1 at its upper end. A scenario that
    names no member has the middle of each band, and nothing of the queue.
    """

    model: Model
    bands: int
    queue: Queue | None = None

    def __len__(self) -> int:
        return self.bands + len(self.queue or ())

    @cached_property
    def groups(self) -> np.ndarray:
        """For each side of the box, its kind: `BANDS`, `GENERATION` or `LOAD`."""
        promised = np.where(self.queue.is_load, LOAD, GENERATION) if self.queue else np.zeros(0, int)
        return np.append(np.full(self.bands, BANDS), promised)

    @cached_property
    def extremes(self) -> np.ndarray:
        """The members that are always solved, a row for each.

        All regulators are at one edge. Of the queue, first nothing is built, then its generation, and then its load.
        """
        is_band = self.groups == BANDS
        built = [0 * is_band, *(self.groups == group for group in (GENERATION, LOAD) if group in self.groups)]
        return np.array([own + edge * is_band for own in built for edge in (0.0, 1.0)[: 1 + bool(self.bands)]])

    @cached_property
    def other_corners(self) -> np.ndarray:
        """The corners that are no `extremes`: all if they are few, and otherwise those with the whole queue built."""
        if len(self) <= MOST_LISTED_SIDES:
            corners = np.array(list(product((0.0, 1.0), repeat=len(self))))
        else:
            corners = np.unique(np.where(self.groups == BANDS, self.extremes, 1.0), axis=0)
        return corners[~(corners[:, None] == self.extremes).all(axis=2).any(axis=1)]

    def add(self, values: np.ndarray, members: np.ndarray, positions: np.ndarray) -> None:
        """Move each row of `Direction.values`, which is of one time step, to its member. In place."""
        if self.bands:
            values += band_values(self.model, members[:, : self.bands])
        if self.queue:
            self.queue.add(values, members[:, self.bands :], positions)

    def directions(self, width: int) -> sparse.csr_array:
        """The move from one end of each side to the other at full output, as rows of `Direction.values`."""
        assert self.queue is not None
        own = self.queue.amounts
        promised = sparse.csr_array((own.data, self.queue.slots[own.indices], own.indptr), (len(self.queue), width))
        if not self.bands:
            return promised
        return sparse.csr_array(
            sparse.vstack([sparse.csr_array(band_values(self.model, 0.5 + np.eye(self.bands))), promised])
        )

    def outputs(self, positions: np.ndarray) -> np.ndarray:
        """The factors of the `directions` at these time steps, as (steps, sides)."""
        assert self.queue is not None
        return np.hstack([np.ones((len(positions), self.bands)), self.queue.outputs(positions)])

    def scenario(self, scenario: Scenario, member: np.ndarray) -> Scenario:
        """A scenario without a time step, with one member's band settings and sizes of the queue added."""
        band_shares, shares = member[: self.bands], member[self.bands :]
        setting = [BandSetting(tuple(band_shares.tolist()))] if self.bands else []
        return Scenario([*self.left_open(scenario), *setting, *([Built.of(shares)] if shares.any() else [])])

    def member_of(self, scenario: Scenario) -> np.ndarray | None:
        setting, built = scenario.find(BandSetting), scenario.find(Built)
        if self.bands and not setting:
            return None
        band_shares = setting.shares if setting else ()
        return np.append(band_shares, built.shares if built else np.zeros(len(self) - self.bands))

    def left_open(self, scenario: Scenario) -> Scenario:
        return without((BandSetting, Built), scenario)
