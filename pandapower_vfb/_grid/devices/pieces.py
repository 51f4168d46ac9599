"""Piecewise linear functions. An end stop and a kink of Q(V) are both a break, and each piece is a mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pandapower_vfb._kernel.expressions import Expression
from pandapower_vfb._kernel.margins import Margins

COLLINEAR = 1e-9


@dataclass(frozen=True, eq=False)
class Pieces:
    """For each of n units, the real line cut at ascending ``breaks``, as (n, k). Short rows end in infinity.

    Piece i lies between the breaks i - 1 and i. A unit has two margins, and break i is always margin i mod 2, so that
    the margin by which a piece is left is the one that leads back.
    """

    breaks: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return (x[..., None] > self.breaks).sum(axis=-1)

    @property
    def ends(self) -> np.ndarray:
        """The lower and the upper end of each unit's pieces, as (2, n, k + 1)."""
        far = np.full((len(self.breaks), 1), np.inf)
        return np.array([np.hstack([-far, self.breaks]), np.hstack([self.breaks, far])])


def seams_between(stages: Sequence[tuple[Pieces, Expression, np.ndarray]]) -> Margins:
    """The margins by side, stage and unit. A stage has its pieces, what moves through them, and its modes' numbers."""
    parts = []
    for side in (0, 1):
        for pieces, x, modes in stages:
            numbers = np.arange(pieces.breaks.shape[1] + 1)
            is_upper = numbers % 2 == side
            ends, steps = np.where(is_upper, *pieces.ends[::-1]), np.where(is_upper, 1, -1)
            is_real = np.isfinite(ends)
            margins = x.in_modes(modes, -1.0 * steps * is_real, np.where(is_real, steps * ends, 1.0))
            parts.append(Margins.of_formulas(margins.program()).as_seams(modes, numbers + steps * is_real))
    return Margins.joined(parts)


@dataclass(frozen=True, eq=False)
class Polylines(Pieces):
    """A continuous function for each unit. ``slopes`` and ``offsets`` have a column for each piece."""

    slopes: np.ndarray
    offsets: np.ndarray

    @classmethod
    def through(cls, curves: Sequence[tuple[Sequence[float], Sequence[float]]]) -> Polylines:
        """One polyline through each unit's points (x ascending, y). It is flat beyond them, as in ``numpy.interp``."""
        keys = [(tuple(x), tuple(y)) for x, y in curves]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        most = max(len(x) for x, _ in numbers)
        breaks, (slopes, offsets) = np.full((len(numbers), most), np.inf), np.zeros((2, len(numbers), most + 1))
        for row, (x, y) in enumerate(map(np.array, numbers)):
            rises = np.concatenate([[0.0], np.diff(y) / np.diff(x), [0.0]])
            kinks = np.flatnonzero(np.abs(np.diff(rises)) > COLLINEAR * np.abs(rises[1:] + rises[:-1]) + COLLINEAR)
            count, after = len(kinks), rises[kinks + 1]
            breaks[row, :count], slopes[row, 1 : count + 1] = x[kinks], after
            offsets[row, : count + 1] = y[0], *(y[kinks] - after * x[kinks])
        rows = [numbers[key] for key in keys]
        return cls(breaks[rows], slopes[rows], offsets[rows])

    @classmethod
    def ramps(cls, count: int) -> Polylines:
        """The function max(x, 0), for each of ``count`` units."""
        return cls(np.zeros((count, 1)), np.tile([0.0, 1.0], (count, 1)), np.zeros((count, 2)))

    def __getitem__(self, units: np.ndarray) -> Polylines:
        return Polylines(self.breaks[units], self.slopes[units], self.offsets[units])

    def line(self, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the offset of each unit's piece."""
        units = np.arange(len(self.breaks))
        return self.slopes[units, pieces], self.offsets[units, pieces]


@dataclass(frozen=True, eq=False)
class Splines:
    """A continuous, piecewise cubic function for each unit: a cubic, and one more from each knot onwards.

    ``knots`` is (k, n), and its first row is where the first cubic is expanded. ``factors`` is (k, 3, n), for the
    powers 1 to 3 of the distance from a knot.
    """

    values: np.ndarray
    """Each unit's value at its first knot."""
    knots: np.ndarray
    factors: np.ndarray

    def __getitem__(self, units: np.ndarray) -> Splines:
        return Splines(self.values[units], self.knots[..., units], self.factors[..., units])
