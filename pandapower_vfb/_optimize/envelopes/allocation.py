"""The envelopes of one time step: share out linear bounds, seek the worst corners on the full equations, and repeat."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandapower_vfb._optimize.envelopes.corners import COLLAPSE, Bounds, Effort, Search, Unsolved
from pandapower_vfb._optimize.envelopes.fairness import RULES

AIM, SAFE = 0.4, 0.2
"""What is left of a margin, as planned and at least, in tolerances of its value at the base case."""
MOST_ROUNDS = 60
FAIR_ROUNDS = 45  # later ones only shrink the envelopes
SETTLING, LARGE = 0.02, 0.25  # relative moves
CAP = -1


class Allocation(NamedTuple):
    sizes: np.ndarray
    """Each customer's export limit and then each one's import limit, in MW."""
    bounds: Bounds
    owners: np.ndarray
    """The search behind each bound."""
    limiting: np.ndarray
    """For each size, the bound that limits it, or `CAP`."""
    is_settled: bool


def allocate(
    searches: Sequence[Search], caps: np.ndarray, rule: str, tolerance: float, guess: np.ndarray | None
) -> Allocation | None:
    """The envelopes are safe even if they do not settle. None if no safe ones were found."""
    level = min(search.estimate.level(search.responses.at_base) for search in searches)
    sizes = np.minimum(caps, level if guess is None else guess)
    reach, before = (2 if guess is None else 0.5) * np.maximum(sizes, level), np.zeros(len(caps))
    effort, safe = Effort.PROPOSED if guess is None else Effort.WATCHED, None
    for number in range(MOST_ROUNDS):
        try:
            bounds, owners = _bounds(searches, sizes, effort)
        except Unsolved as failure:
            sizes, reach, effort = sizes * failure.share, reach * min(failure.share, 0.7), max(effort, Effort.PROPOSED)
            continue
        used = bounds.harms @ sizes
        left = (bounds.room - used) / (tolerance * bounds.at_base)
        is_safe = bool((left >= SAFE * (bounds.rows != COLLAPSE) - 1e-6).all())
        harms = _scaled(bounds, used, sizes, tolerance)
        is_late = number >= FAIR_ROUNDS
        better = RULES[rule](harms, np.minimum(caps, sizes + reach * (not is_late)), tolerance, sizes)
        better = np.where(better > caps * (1 - tolerance / 100), caps, better)
        move = (better - sizes) / np.maximum(np.maximum(better, sizes), 1e-3 * max(sizes.mean(), 1e-12))
        gain = (better.sum() - sizes.sum()) / max(better.sum(), 1e-12) if rule == "total" else move.max() / 2
        if is_safe and effort == Effort.ALL:
            limiting, is_held = _limiting(harms, (1 - harms @ sizes) / tolerance, sizes >= caps)
            found = Allocation(sizes, bounds, owners, limiting, is_held and gain <= tolerance / 2 and not is_late)
            safe = found if safe is None or found.is_settled or _is_better(rule, sizes, safe.sizes) else safe
            if found.is_settled or is_late:
                break
        elif is_safe and gain <= tolerance / 2:
            effort = Effort.ALL
            continue
        for row in set(_limiting(harms, (1 - harms @ better) / tolerance, better >= caps)[0].tolist()) - {CAP}:
            searches[owners[row]].watch(bounds, row)
        if rule == "total" and not is_safe and not is_late and gain <= tolerance:
            # The largest sum is flat, and sizes would trade places long after it has stopped growing.
            mended = RULES[rule](harms, sizes, tolerance, sizes)
            if better.sum() - mended.sum() <= tolerance / 2 * better.sum():
                sizes, effort = mended, Effort.ALL
                continue
        # A size that swings to and fro may rise by less each time, and one that keeps rising by more.
        step = better - sizes
        swings = (step * before < 0) & (np.abs(step) > 0.3 * np.abs(before))
        reach = np.where(swings, np.abs(step) / 2, np.where((step >= 0.99 * reach) & (before > 0), 2 * reach, reach))
        largest = np.abs(step).max() / max(better.max(), 1e-12) if rule == "total" else np.abs(move).max()
        effort = Effort.PROPOSED if largest > LARGE and guess is None else Effort.WATCHED
        effort = Effort.ALL if is_late or largest < SETTLING else effort
        sizes, before = better * (0.9 ** (number - FAIR_ROUNDS) if is_late else 1.0), step
    return safe


def _bounds(searches: Sequence[Search], sizes: np.ndarray, effort: Effort) -> tuple[Bounds, np.ndarray]:
    parts = [search.bounds(sizes, effort) for search in searches]
    owners = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
    return Bounds.joined(parts, len(sizes) // 2), owners


def _scaled(bounds: Bounds, used: np.ndarray, sizes: np.ndarray, tolerance: float) -> np.ndarray:
    """The harms in shares of their room.

    Near the top of a voltage's rise, the slopes cannot tell how far back the limit is. There, those who make the
    corner go back by half.
    """
    room = bounds.room - AIM * tolerance * bounds.at_base * (bounds.rows != COLLAPSE)
    harms = bounds.harms / np.maximum(room, 1e-30)[:, None]
    for row in np.flatnonzero(room <= 0.25 * used).tolist():
        shares = bounds.shares[row]
        own = np.concatenate([np.maximum(shares, 0), np.maximum(-shares, 0)])
        own = bounds.harms[row] if used[row] > 0.1 * bounds.at_base[row] else np.sign(own)
        harms[row] = 2 * own / max(own @ sizes, 1e-30)
    return harms


def _limiting(harms: np.ndarray, spare: np.ndarray, is_capped: np.ndarray) -> tuple[np.ndarray, bool]:
    """For each size, the bound that its rise would break first; and whether each is held by a bound or its cap.

    ``spare`` is each bound's unused room, in tolerances.
    """
    if not len(spare):
        return np.full(len(is_capped), CAP), bool(is_capped.all())
    nearness = harms / (np.maximum(spare, 0) + 1)[:, None]
    holding = nearness * (spare <= 1)[:, None]
    is_held = holding.any(axis=0)
    rows = np.where(is_held, holding.argmax(axis=0), nearness.argmax(axis=0))
    return np.where(is_capped, CAP, rows), bool((is_held | is_capped).all())


def _is_better(rule: str, sizes: np.ndarray, others: np.ndarray) -> bool:
    if rule == "total":
        return bool(sizes.sum() > others.sum())
    return math.fsum(np.log(sizes + 1e-12)) > math.fsum(np.log(others + 1e-12))
