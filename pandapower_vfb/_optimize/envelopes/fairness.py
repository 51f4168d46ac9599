"""The three rules, each of which shares out linear bounds: harms @ sizes <= 1, with 0 <= sizes <= caps.

No harm is negative, and the caps are finite. ``guess`` are sizes near the answer, which only save time.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from pandapower_vfb._optimize.programs import Rows, Solver

WEAK = 0.01  # of the largest harm to a bound
MOST_NEWTON_STEPS = 60
NEARLY = 0.01  # of a bound's room


def equal(harms: np.ndarray, caps: np.ndarray, tolerance: float, guess: np.ndarray) -> np.ndarray:
    """Max-min, by progressive filling: all rise together, and each stops when a bound that it harms is reached.

    Every customer does every limit some harm, if only by way of the transformer's voltage. So those that do much stop
    half a tolerance early, which lets the others go on.
    """
    sizes, is_rising, level = caps.copy(), caps > 0, 0.0
    is_strong = harms >= WEAK * harms.max(axis=1, keepdims=True)
    used, strong = np.zeros(len(harms)), is_strong.astype(float)
    while is_rising.any():
        rates, has_strong = harms @ is_rising, strong @ is_rising > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            levels = np.where(rates > 0, (1 - tolerance / 2 * has_strong - used) / rates, np.inf)
        lowest = max(levels.min(initial=np.inf), level)
        # Those that reach their caps first leave more for the others, so all of them can stop at once.
        if not (stops := is_rising & (caps <= lowest)).any():
            row, level = levels.argmin(), lowest
            stops = is_rising & (is_strong[row] if has_strong[row] else harms[row] > 0)
            sizes[stops] = level
        used += harms[:, stops] @ sizes[stops]
        is_rising &= ~stops
    return sizes


def total(harms: np.ndarray, caps: np.ndarray, tolerance: float, guess: np.ndarray) -> np.ndarray:
    """The largest sum, by a linear program."""
    unit, count = caps.max() or 1.0, len(caps)

    def solve(own: np.ndarray) -> np.ndarray:
        rows = Rows.dense(own * unit, np.full(len(own), -np.inf), np.ones(len(own)))
        return np.clip(unit * solver.maximize(np.ones(count), np.zeros(count), caps / unit, rows).x, 0, caps)

    solver = Solver()
    return _on_few_rows(solve, harms, guess)


def proportional(harms: np.ndarray, caps: np.ndarray, tolerance: float, guess: np.ndarray) -> np.ndarray:
    """The largest sum of logarithms, by Newton's method.

    With v the ratio of new sizes to old ones, the logarithms' quadratic model is -|v - 2|² / 2. So each step is the
    point of a polytope that is nearest to 2, which Lawson and Hanson's non-negative least squares give.
    """
    alone = np.minimum(caps, 1 / harms.max(axis=0, initial=1e-30))
    is_free = alone > 1e-12 * alone.max()
    # No size of the optimum is below its share of what it could have alone.
    sizes = np.clip(guess, alone / len(caps), alone) * is_free
    identity = np.eye(is_free.sum())

    def solve(own: np.ndarray) -> np.ndarray:
        for _ in range(MOST_NEWTON_STEPS if is_free.any() else 0):
            sizes[:] /= max((own @ sizes).max(initial=0) / 5, 1.0)  # a step can shrink a size to a tenth
            old = sizes[is_free]
            matrix = np.vstack([own[:, is_free] * old, identity * old / caps[is_free], -10 * identity])
            room = np.concatenate([np.ones(len(own) + len(old)), -np.ones(len(old))])
            system = np.vstack([-matrix.T, 2 * matrix.sum(axis=1) - room])
            target = np.append(np.zeros(len(old)), 1.0)
            residual = system @ nnls(system, target, maxiter=30 * len(room))[0] - target
            ratios = 2 - residual[:-1] / residual[-1]
            sizes[is_free] = np.minimum(old * ratios, caps[is_free])
            if np.abs(ratios - 1).max() ** 2 < tolerance / 10:
                break
        return sizes / max((own @ sizes).max(initial=1.0), 1.0)

    return _on_few_rows(solve, harms, sizes.copy())


def _on_few_rows(solve: Callable[[np.ndarray], np.ndarray], harms: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Solve on a few of the bounds, and add for each size the one that would stop it, until all hold.

    Most bounds are nearly those of a neighbour.
    """
    is_taken = np.zeros(len(harms), bool)
    used = harms @ guess
    while True:
        if len(others := np.flatnonzero(~is_taken)):
            gaps = used[others].max() - used[others]
            is_taken[others[gaps.argmin()]] = True
            is_taken[others[(harms[others] / (gaps + NEARLY)[:, None]).argmax(axis=0)]] = True
        sizes = solve(harms[is_taken])
        used = harms @ sizes
        if not (used[~is_taken] > 1 + 1e-9).any():
            return sizes


def merit(rule: str, sizes: np.ndarray) -> float:
    """The score by which two safe answers compare.

    The sum of logarithms serves max-min too, as it shuns small sizes.
    """
    return float(sizes.sum() if rule == "total" else np.log(sizes + 1e-12).sum())


RULES = {"equal": equal, "proportional": proportional, "total": total}
