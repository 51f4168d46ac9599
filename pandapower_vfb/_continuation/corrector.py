"""The point of a manifold that meets as many conditions as it has parameters, from the kernel's Newton iteration."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pandapower_vfb._continuation.conditions import Condition, Linearization, linearizations, table_of
from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.point import UNORIENTED, Point
from pandapower_vfb._kernel import newton
from pandapower_vfb._kernel.points import Linearized

NEAR = 1e-3  # a linearization this close to the solution serves as the solution's own
ROUGH = 8e-3  # the same, where the tangent matters little
MOST_SWITCHING_ROUNDS = 8
_KEEPS_MODES = np.zeros(0, bool)


def correct(
    manifold: Manifold,
    guess: np.ndarray,
    conditions: Sequence[Condition],
    like: Point | None,
    near: float = NEAR,
    farthest: float | None = math.inf,
    switching: np.ndarray = _KEEPS_MODES,
    rounds: int = MOST_SWITCHING_ROUNDS,
) -> tuple[Point, list[Linearization]]:
    """The solution near a guess, and the conditions linearized there. Its frame is oriented ``like`` another point's.

    Raises ``Rejected`` if there is none, or as soon as it seems to be more than ``farthest`` away. With None for
    that, the guess is a rough one, and Newton's steps need not shrink from the first. ``switching`` tells for each
    margin whether it is a seam beyond which the solution may lie, on another manifold.
    """
    linearized = Linearized.empty(manifold.system, manifold.values, manifold.modes, guess, True)
    table = table_of(conditions, manifold)
    if len(table.kinds) != len(manifold.values) - 1:
        raise ValueError(f"{len(table.kinds)} conditions do not pick a point of {len(manifold.values) - 1} parameters")
    coframe, reach = like.coframe if like else UNORIENTED, newton.FROM_AFAR if farthest is None else farthest
    outcome = newton.correct(
        manifold.system, manifold.table, linearized, table, coframe, near, reach, False, switching, rounds
    )
    point = Point.of(manifold.in_modes(linearized.modes) if len(switching) else manifold, linearized, outcome, like)
    return point, linearizations(conditions, table)


def correct_past_stops(
    manifold: Manifold, guess: np.ndarray, conditions: Sequence[Condition], like: Point | None, near: float
) -> tuple[Point, list[Linearization]]:
    """Run `correct`, but switch to the manifold beyond every end stop that the solution has passed."""
    is_stop = np.zeros(len(manifold.seams), bool)
    is_stop[manifold.stops.seams] = is_stop[manifold.stops.onward] = True
    return correct(manifold, guess, conditions, like, near, switching=is_stop)
