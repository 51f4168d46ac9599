"""The judge's search for a point within the limits, by linear programs in a trust region."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from judges.equations import State, voltage
from judges.grid import Limits
from judges.verdicts import JudgeFailed
from judges.walk import Judge

CLEAR = 1e-6  # a smaller margin is too near to rounding to prove anything
MOST_ROUNDS = 40
FIRST_RADIUS, SMALLEST_RADIUS = 0.2, 1e-6  # radians or p.u.


def find_feasible(judge: Judge, start: State, limits: Limits) -> State | None:
    """Raise the worst margin until it is positive. The search is local, so None does not prove that there is none."""

    def margins(unknowns: np.ndarray) -> np.ndarray:
        return limits.margins_at(voltage(unknowns))

    state, radius = start, FIRST_RADIUS
    for _ in range(MOST_ROUNDS):
        here = margins(state.unknowns)
        worst = here.min(initial=np.inf)
        if worst > CLEAR:
            return state
        moves, tangents = _principal_moves(judge, state)
        slopes = np.column_stack([(margins(state.unknowns + 1e-7 * tangent) - here) / 1e-7 for tangent in tangents])
        step, promised = _best_step(here, slopes, radius)
        if promised - worst < 1e-3 * abs(worst) or radius < SMALLEST_RADIUS:
            break
        stop = judge.walk(state, state.point + step @ moves)
        gained = margins(stop.state.unknowns).min() - worst if stop.limit == "reached" else 0.0
        if gained > 0:
            state = stop.state
        radius = min(2 * radius, FIRST_RADIUS) if gained > (promised - worst) / 2 else np.abs(step).max() / 3
    return None


def _principal_moves(judge: Judge, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Two moves in the plane, as rows, that change the unknowns by one and at right angles; and those changes.

    The axes themselves would not do: at neighbouring buses they have almost the same effect.
    """
    tangents = judge.responses(state)
    moves = np.linalg.svd(tangents[:, :-1], full_matrices=False)[0].T
    changes = moves @ tangents
    size = np.abs(changes[:, :-1]).max(axis=1, keepdims=True)
    return moves / size, changes / size


def _best_step(margins: np.ndarray, slopes: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """The step within the radius that makes the worst linearised margin largest, and that margin."""
    reach = radius * np.abs(slopes).sum(axis=1)
    can_bind = margins - reach <= (margins + reach).min()
    rows = np.column_stack([-slopes[can_bind], np.ones(can_bind.sum())])
    result = linprog([0, 0, -1], rows, margins[can_bind], bounds=[(-radius, radius)] * 2 + [(None, None)])
    if not result.success:
        raise JudgeFailed(f"the search for a feasible point failed: {result.message}")
    return result.x[:2], result.x[2]
