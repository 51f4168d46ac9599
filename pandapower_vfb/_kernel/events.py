"""Where along a step a margin reaches zero."""

from __future__ import annotations

import math

import numpy as np

from pandapower_vfb._kernel.compiling import Vector, compiled, exported
from pandapower_vfb._kernel.margins import VIOLATED

TOUCHING = 2e-9
TIED = 1e-7
SAMPLES = 16
NO_MARGIN = -1


@exported
def foresee(margins: Vector, slopes: Vector, bends: Vector) -> tuple[float, int]:
    """The length after which the first margin is used up, were all parabolas, and its index. ``bends`` may be empty."""
    fastest, index = 0.0, NO_MARGIN
    for row in range(len(margins)):
        square = slopes[row] * slopes[row] - (2 * bends[row] * margins[row] if len(bends) else 0.0)
        if margins[row] > TIED and square > 0:
            fall = (math.sqrt(square) if len(bends) else abs(slopes[row])) - slopes[row]
            if fall > fastest * margins[row]:
                fastest, index = fall / margins[row], row
    return 2 / fastest if fastest > 0 else np.inf, index


@compiled
def hermite(t: float) -> tuple[float, float, float, float]:
    """The weights of start, end, start slope and end slope in a cubic."""
    return (1 + 2 * t) * (1 - t) * (1 - t), t * t * (3 - 2 * t), t * (1 - t) * (1 - t), t * t * (t - 1)


@exported
def first_crossing(
    before: Vector, after: Vector, slopes: Vector, last_slopes: Vector, length: float
) -> tuple[float, int]:
    """The first event of a step, from the cubics through the margins and their slopes at its ends.

    Returns the fraction of the step, which is infinite without an event, and the margin that is zero there. If one
    only seems to dip below zero, the margin is `NO_MARGIN` and the fraction that of the dip, where a try must look.
    """
    earliest, least_share, least_value, index, dip, is_on_the_spot = SAMPLES + 1, 0.0, 0.0, NO_MARGIN, 0, False
    for row in range(len(before)):
        start, end, rise, last_rise = before[row], after[row], length * slopes[row], length * last_slopes[row]
        # A cubic stays within the hull of its Bezier points, which clears nearly every margin at once.
        if not min(start + rise / 3, end - last_rise / 3, end) < -VIOLATED or (
            start < TIED and -VIOLATED <= end < TIED
        ):
            continue
        above = highest = lowest = max(start, 0.0)
        broken, lowest_at, share, below = 0, 0, 0.0, 0.0
        for sample in range(1, SAMPLES + 1):
            a, b, c, d = hermite(sample / SAMPLES)
            value = a * start + b * end + c * rise + d * last_rise
            if value < lowest:
                lowest, lowest_at = value, sample
            if not broken:
                if value < -VIOLATED:
                    broken, share, below = sample, above / (above - value), value
                above, highest = max(value, 0.0), max(highest, value)
        if not broken or broken > earliest:
            continue
        # Of margins that are zero together, the one that falls fastest binds next.
        is_sooner = share < least_share - 5e-7 or (share <= least_share + 5e-7 and below < least_value)
        if broken < earliest or is_sooner:
            earliest, least_share, least_value, index, dip = broken, share, below, row, lowest_at
            is_on_the_spot = start < TOUCHING and highest < TIED and rise < 1e-3 * -end
    if index == NO_MARGIN:
        return np.inf, NO_MARGIN
    if after[index] >= -VIOLATED:
        return dip / SAMPLES, NO_MARGIN
    return 0.0 if is_on_the_spot else max((earliest - 1 + least_share) / SAMPLES, 1e-9), index
