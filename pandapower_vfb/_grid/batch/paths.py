"""Rays from many solutions, and whether they keep every limit on the way. A voltage can rise and then fall."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_vfb._continuation.events import VIOLATED
from pandapower_vfb._grid.batch.flows import Batch, seam_margins
from pandapower_vfb._grid.batch.iterations import Iteration
from pandapower_vfb._grid.batch.margins import Margins, dips
from pandapower_vfb._grid.state import State

LEAST_MARGIN = 1e-7  # less cannot be told from rounding
GENTLE = 0.08  # of a ray's move: how far its middle may lie off the chord for a parabola to stand in for it
BEND_ALLOWANCE = 2.0
KINK_ALLOWANCE = 4.0  # a kink midway between two samples is this much deeper than their parabola
SAMPLES = 8
MOST_SAMPLINGS = 3
SAME_VM = 1e-5


class Origins:
    """Solutions that rays start from, with a row for each. ``margins`` are those of the ``limits`` there."""

    def __init__(self, batch: Batch, values: np.ndarray, state: State, limits: Margins, margins: np.ndarray) -> None:
        self.batch, self.values, self.limits = batch, values, limits
        self.are_many = len(values) > 1
        self.x, self.feed = batch.first.vector(state), batch.first.whole(batch.first.feed(values))
        self.offsets = np.maximum(LEAST_MARGIN - margins, 0.0) if (margins < LEAST_MARGIN).any() else None
        """Added to margins that start at zero. As a rule nothing moves these, and rounding must not break them."""
        self.margins = margins if self.offsets is None else margins + self.offsets


@dataclass(frozen=True, eq=False)
class Rays:
    """Ray r has the values ``origins.values[owners[r]] + t * shares[r] * directions[ways[r]]``."""

    origins: Origins
    directions: np.ndarray
    owners: np.ndarray
    ways: np.ndarray
    shares: np.ndarray
    farthest: np.ndarray
    """The largest t that matters. It may be infinite."""

    def can_be_batched(self) -> np.ndarray:
        batch = self.origins.batch
        return batch.can_take(self.origins.values)[self.owners] & batch.can_take(self.directions)[self.ways]

    def starts(self, points: np.ndarray) -> np.ndarray:
        return _picked(self.origins.x, self.owners[points])

    def feeds(self, iteration: Iteration, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the origin, and for each unit of t."""
        origins, owners = self.origins, self.owners[points]
        is_first = iteration is origins.batch.first
        feed = _picked(origins.feed, owners) if is_first else iteration.whole(iteration.feed(origins.values[owners]))
        ways, which = np.unique(self.ways[points], return_inverse=True)
        return feed, iteration.feed(self.directions[ways])[which] * self.shares[points, None]

    def margins(self, points: np.ndarray, state: State) -> np.ndarray:
        origins, owners = self.origins, self.owners[points]
        margins = origins.limits.of_points(owners).at(state)
        return margins if origins.offsets is None else margins + origins.offsets[owners]


def _picked(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Without a copy if the rows are all, or if there is only one."""
    if len(array) == 1:
        return np.broadcast_to(array, (len(rows), array.shape[1]))
    return array if len(rows) == len(array) and (np.diff(rows) == 1).all() else array[rows]


def is_clear_by_tangent(
    rays: Rays, iteration: Iteration, points: np.ndarray, x: np.ndarray, tangents: np.ndarray, margins: np.ndarray
) -> np.ndarray:
    """By the parabola from the origin to x that has these tangents there. It must be gentle, and in one mode."""
    starts = rays.starts(points)
    moves = x - starts
    bends = (moves - tangents) / 4
    is_clear = iteration.size(bends) <= GENTLE * iteration.size(moves)
    middle = iteration.state(x - moves / 2 + bends)
    is_clear &= ~_may_dip(_picked(rays.origins.margins, rays.owners[points]), rays.margins(points, middle), margins)
    if iteration.seams:
        first, *others = (seam_margins(iteration, one) for one in (iteration.state(starts), middle, iteration.state(x)))
        is_clear &= (first > LEAST_MARGIN).all(axis=1) & ~_may_dip(first, *others)
    return is_clear


def _may_dip(first: np.ndarray, middle: np.ndarray, last: np.ndarray) -> np.ndarray:
    ends = first + last
    # A margin can dip only if it bends by more than the sum of its ends, and few do.
    some = np.flatnonzero((ends > 4 * BEND_ALLOWANCE / (2 * BEND_ALLOWANCE - 1) * middle).any(axis=0))
    bends = 2 * BEND_ALLOWANCE * (ends[:, some] - 2 * middle[:, some])
    return np.asarray(dips(first[:, some], last[:, some], bends - VIOLATED).any(axis=1))


def is_clear_by_samples(rays: Rays, points: np.ndarray, distances: np.ndarray, vm: np.ndarray) -> np.ndarray:
    """By power flows along the way, each from the one before. They must lead to the voltages ``vm`` at its end."""
    origins, is_clear = rays.origins, np.zeros(len(points), bool)
    rows, behind = np.arange(len(points)), np.zeros(len(points))
    for _ in range(MOST_SAMPLINGS):
        own, spacing = points[rows], (distances[rows] - behind) / SAMPLES
        values, directions = origins.values[rays.owners[own]], rays.directions[rays.ways[own]] * rays.shares[own, None]
        iteration, x, samples = origins.batch.first, rays.starts(own), []
        for number in range(SAMPLES + 1):
            moved = values + (behind + number * spacing)[:, None] * directions
            flows = origins.batch.solve(moved, iteration.state(x))
            samples.append(rays.margins(own, flows.state))
            x = np.where(flows.is_solved[:, None], iteration.vector(flows.state), x)
            vm[rows[~flows.is_solved]] = np.nan
        margins = np.array(samples)
        is_sound = np.abs(flows.state.vm - vm[rows]).max(axis=1) <= SAME_VM
        is_sound &= (margins > -SAME_VM).all(axis=(0, 2))
        turns = np.pad(np.diff(margins, 2, axis=0), ((1, 1), (0, 0), (0, 0)), "edge")
        bends = KINK_ALLOWANCE / 2 * np.maximum(turns[:-1], turns[1:])
        is_doubtful = dips(margins[:-1], margins[1:], bends - LEAST_MARGIN).any(axis=2)
        is_clear[rows] = is_sound & ~is_doubtful.any(axis=0)
        # What is clear needs no second look, so the rest gets closer samples.
        first = is_doubtful.argmax(axis=0)
        goes_on = is_sound & (first > 0)
        rows, behind = rows[goes_on], (behind + first * spacing)[goes_on]
        if not len(rows):
            break
    return is_clear
