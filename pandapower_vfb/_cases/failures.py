"""What to do when the walker fails: try again without symmetry, and say where it stopped."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.edge import places
from pandapower_vfb._continuation.failures import Lost, Rejected, TooLong
from pandapower_vfb._errors import NoFeasibleRegion, TraceFailed
from pandapower_vfb._results.record import table

MAY_HAVE_NO_ROOM = "If the min_p_mw and max_p_mw of its generators leave an axis no room, pass enforce_p_lims=False."
Result = TypeVar("Result")


def despite_symmetry(study: Study, attempt: Callable[[Study], Result]) -> Result:
    """Run ``attempt``, and if the walker fails, again with slightly unequal demands.

    Between identical feeders the solution branches. The least imperfection turns that into an ordinary fold.
    """
    try:
        return attempt(study)
    except TraceFailed as failure:
        if isinstance(failure.__cause__, TooLong):
            raise
    return attempt(study.without_symmetry())


@contextmanager
def failures_explained(study: Study) -> Iterator[None]:
    """Put the tracer's failures in the user's coordinates. Trial steps may overflow, and are then rejected."""
    try:
        with np.errstate(all="ignore"):
            yield
    except NoFeasibleRegion as error:
        if len(study.coordinates) > 1 and any(np.isfinite(pool.p_limits).any() for pool in study.model.pools):
            error.args = (f"{error} {MAY_HAVE_NO_ROOM}",)
        raise
    except (Lost, Rejected) as error:
        lost = error if isinstance(error, Lost) else Lost(str(error), study.origin)
        # A lone axis is reported as x, with y at zero.
        stops = np.vstack([lost.place, *(places(lost.edges) if lost.edges else ())]) + study.base
        stops = np.pad(stops, ((0, 0), (0, 2 - len(study.base))))
        (x, y), partial = stops[0].tolist(), table(stops[1:].tolist(), ["x", "y"])
        raise TraceFailed(
            f"The trace stopped at ({x:.6g}, {y:.6g}): {lost.reason}. Other bounds or another tolerance may avoid it.",
            lost.reason,
            (x, y),
            partial,
        ) from error
