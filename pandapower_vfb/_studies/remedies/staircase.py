"""The cheapest plans for all sizes, and the largest size that any plan reaches."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pandapower_vfb._results.remedies import FITS
from pandapower_vfb._studies.remedies.judge import CheckedPlan, Judge
from pandapower_vfb._studies.remedies.search import Candidates, PlanSearch
from pandapower_vfb._studies.remedies.watch import Watch

MOST_SEARCHES = 16
MOST_DOUBLINGS = 30
CLOSE = 1.005  # of a capacity
FIRST_MW = 1e-3  # is asked where nothing fits yet


class Stair(NamedTuple):
    found: CheckedPlan
    asked_mw: float
    """The least size for which it was found to be the cheapest plan."""
    is_proven: bool


def cheapest_step(
    offer: Candidates, watch: Watch, p_mw: float, kinds: frozenset[str], to_beat: CheckedPlan | None
) -> Stair | None:
    search = PlanSearch(offer, Judge(offer.trials, watch, p_mw), kinds, to_beat)
    if search.run() is None:
        return None
    is_proven = search.prove()
    assert search.best is not None
    return Stair(search.best, p_mw, is_proven)


def farthest(offer: Candidates, watch: Watch, start: CheckedPlan, kinds: frozenset[str], at_most: float) -> Stair:
    """The cheapest of the plans that get farthest, up to a size. It is sought by doubling, and then by halving."""
    best, beyond = start, np.inf
    for _ in range(MOST_DOUBLINGS):
        low = best.check.p_mw
        if low >= FITS * at_most or low * CLOSE >= beyond or (beyond <= FIRST_MW and not low):
            break
        size = min(max(2 * low, FIRST_MW), at_most) if beyond == np.inf else (low + beyond) / 2
        if found := PlanSearch(offer, Judge(offer.trials, watch, size), kinds, is_hasty=True).run():
            best = found
            beyond = beyond if found.check.p_mw < beyond else np.inf
        else:
            beyond = size
    if best is start:
        return Stair(start, 0.0, True)
    size = at_most if best.check.p_mw >= FITS * at_most else best.check.p_mw / CLOSE
    search = PlanSearch(offer, Judge(offer.trials, watch, size), kinds, best)
    search.run()
    search.drop_needless()
    is_proven = search.prove()
    assert search.best is not None
    return Stair(search.best, size, is_proven)


def staircase(
    offer: Candidates, watch: Watch, start: CheckedPlan, kinds: frozenset[str], at_most: float
) -> tuple[list[Stair], bool]:
    """The steps by rising cost, and whether no size between them is left out. The widest gap is always filled next."""
    steps = _efficient([Stair(start, 0.0, True), farthest(offer, watch, start, kinds, at_most)])
    width = steps[-1].asked_mw - start.check.p_mw
    for left in range(MOST_SEARCHES, -1, -1):
        gaps = [(above.asked_mw - below.found.check.p_mw, below, above) for below, above in pairwise(steps)]
        gaps = [gap for gap in gaps if gap[2].asked_mw > max(CLOSE**2 * gap[1].found.check.p_mw, FIRST_MW)]
        if not (gaps and left):
            break
        gap, below, above = max(gaps, key=lambda gap: gap[0])
        low = below.found.check.p_mw
        size = low + gap / 2 if gap > width / 6 else max(CLOSE * low, FIRST_MW)
        step = cheapest_step(offer, watch, size, kinds, above.found)
        assert step is not None
        steps = _efficient([*steps, step])
    return steps, not gaps


def _efficient(steps: list[Stair]) -> list[Stair]:
    """The steps that give more than every cheaper one. A plan that was found twice keeps the smaller size."""
    kept: list[Stair] = []
    for step in sorted(steps, key=lambda one: (one.found.cost, one.found.check.p_mw, one.asked_mw)):
        if not kept or step.found.check.p_mw > kept[-1].found.check.p_mw:
            kept.append(step)
        elif step.asked_mw < kept[-1].asked_mw:
            kept[-1] = kept[-1]._replace(asked_mw=step.asked_mw, is_proven=step.is_proven)
    return kept
