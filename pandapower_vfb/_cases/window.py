"""The box in which a study searches."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.devices.sharing import UpperEnd
from pandapower_vfb._grid.limits import Label, Window
from pandapower_vfb._grid.manifold import GridManifold

# The default window, in moves that would change a voltage by 1 p.u. or an angle by 1 radian if all were linear.
WINDOW = 1000.0
WINDOW_IF_ENDLESS = 10.0  # for Q without a voltage limit, and for a unit that may saturate
SHORT_OF_END = 1e-11  # of its margin, so that rounding does not break the limit
SET_POINTS = (0.5, 1.5)
_ANGLES = np.linspace(0, np.pi, 8, endpoint=False)


class AxisEnd(NamedTuple):
    distance: float
    label: Label
    limit_value: float


def axis_end(point: Point, direction: int, farthest: float) -> AxisEnd | None:
    """How far a lone axis goes from a point until none of its generators is left; None if that is beyond reach."""
    ends = []
    for limit in cast(GridManifold, point.manifold).limits:
        if isinstance(limit, UpperEnd) and (slope := direction * limit.slopes(point.state, point.lifts[0])[0]) < 0:
            row = int((margins := limit.margins(point.state)).argmin())
            ends.append(AxisEnd((SHORT_OF_END - margins[row]) / slope, limit.label(row), float(limit.thresholds[row])))
    return min((end for end in ends if end.distance <= farthest), default=None)


def window_around(study: Study, point: Point) -> tuple[np.ndarray, Window]:
    """The user's bounds, with a wide default for each open side; relative to the base case, a row for each axis."""
    manifold, count = cast(GridManifold, point.manifold), len(point.place)
    moves = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) @ point.frame if count == 2 else point.frame
    reach = np.abs([move[manifold.parameters] / manifold.stride(point.z, move) for move in moves]).max(axis=0)
    window = np.empty((count, 2))
    for axis, direction in enumerate(manifold.equations.directions):
        is_endless = (
            study.options.kind == "solvability" and direction.demand.imag.any() and not direction.demand.real.any()
        )
        width = reach[axis] * (WINDOW_IF_ENDLESS if is_endless or study.saturating[axis] else WINDOW)
        window[axis] = point.place[axis] - width, point.place[axis] + width
        if direction.vm.any():
            window[axis] = np.array(SET_POINTS) - manifold.equations.grid.vm[direction.vm.argmax()]
            reach[axis] = 1.0
    given = study.options.bounds[:count] - study.base[:, None]
    window = np.where(np.isnan(given), window, given)
    for axis in np.flatnonzero(window[:, 0] >= window[:, 1]).tolist():
        # One side is given, and lies beyond the other's default.
        open_side = int(np.isnan(given[axis, 1]))
        window[axis, open_side] = window[axis, 1 - open_side] + (2 * open_side - 1) * reach[axis]
    return window, Window.of(window, np.minimum(reach, np.ptp(window, axis=1)))
