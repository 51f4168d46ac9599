"""Searches the dead bands for rests that break a limit, at a cost that is proportional to their number.

k regulators can rest in 2^k corners, and a kink of Q(V) can make a voltage inside a band the worst. So at each place,
every regulator in turn is moved to either edge, with the others in the middle. That tells each limit's worst corner.
Limits that may break there are followed downhill by a compass search. A rest that breaks one on the full equations
becomes a scenario like any other. The study is then cut down, and searched again.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pandapower_vfb._adapter.controllers.variations import BandSetting, without
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.steps import TimeStep
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import TraceFailed
from pandapower_vfb._security.band_flows import BandFlows

BROKEN = 1e-7  # of a margin; less is the batch's rounding
SLIGHT = 0.01  # of the effect that the strongest regulator has on a margin
FINEST_STEP = 1 / 256  # of a band
LIMITS_PER_PLACE = 3
MOST_NOMINEES = 4
MOST_ROUNDS = 40
SAMPLED_STEPS = 8
BATCH = 4

Search = Generator[np.ndarray, np.ndarray, None]
"""Yields rows of shares to try at its place, and is sent their margins."""


class BandSearch:
    """Nominates further scenarios of a study, until its result holds wherever the regulators rest."""

    def __init__(self, study: Study) -> None:
        self.study, self.known, self._rounds = study, [study.first, *study.scenarios], 0
        self._steps: dict[Scenario, None] = {}
        self.applies = study.dead_bands == "searched" and bool(study.model.controls.bands)
        if self.applies and study.steps is not None:
            positions = np.linspace(0, len(study.steps) - 1, SAMPLED_STEPS).astype(int).tolist()
            for scenario in self.known:
                self.include(
                    Scenario([*scenario, study.steps[at]]) for at in (study.steps.fullest.position, *positions)
                )

    def include(self, scenarios: Iterable[Scenario]) -> None:
        """Search these time steps too, as they have come close to a limit."""
        self._steps |= dict.fromkeys(without(BandSetting, scenario) for scenario in scenarios)

    def nominate(self, places: np.ndarray) -> list[Scenario]:
        """Those that break a limit most at these places. They have no time step, since they count at every one."""
        study = self.study
        others = list(self._steps or dict.fromkeys(without(BandSetting, scenario) for scenario in self.known))
        if len(others) == 1:
            found = _search(study, others, places, self.known)
        else:
            found = in_batches(_search, study, others, BATCH, "dead bands", places, self.known)
        depths: dict[Scenario, float] = {}
        for other, own in zip(others, found, strict=True):
            for rest, depth in own.items():
                scenario = with_rest(other, rest)
                depths[scenario] = min(depth, depths.get(scenario, 0.0))
        nominees = sorted(depths, key=depths.__getitem__)[:MOST_NOMINEES]
        self.known, self._rounds = self.known + nominees, self._rounds + 1
        if nominees and self._rounds > MOST_ROUNDS:
            reason = "ever new settings within the dead bands cut the region"
            raise TraceFailed(f"The search stopped: {reason}. A larger tolerance may avoid it.", reason)
        return nominees


def with_rest(scenario: Scenario, rest: BandSetting) -> Scenario:
    """In the order of the study's own scenarios, and without a time step."""
    return Scenario([*without((BandSetting, TimeStep), scenario), rest])


def _search(
    study: Study, scenarios: Sequence[Scenario], places: np.ndarray, known: Sequence[Scenario]
) -> list[dict[BandSetting, float]]:
    found = []
    for scenario in scenarios:
        rests = [rest for one in known if (rest := one.find(BandSetting)) and with_rest(scenario, rest) == one]
        with np.errstate(all="ignore"):
            found.append(breaking_rests(BandFlows(study, scenario, rests), study.moves_to(scenario, places), rests))
    return found


def breaking_rests(flows: BandFlows, moves: np.ndarray, known: Sequence[BandSetting]) -> dict[BandSetting, float]:
    """For each row of `Direction.values` that breaks a limit in an unknown rest: the worst, and its margin."""
    count, worst = len(flows.model.controls.bands), [_Worst(-BROKEN, None)] * len(moves)
    waiting: list[tuple[int, Search, np.ndarray]] = []

    def start(place: int, search: Search) -> None:
        waiting.append((place, search, next(search)))

    for place in range(len(moves)):
        start(place, _explore(count, partial(start, place)))
    while waiting:
        sizes = np.cumsum([len(trials) for *_, trials in waiting])
        block = [waiting.pop(0) for _ in range(max(int(np.count_nonzero(sizes <= flows.block_size)), 1))]
        points = np.concatenate([np.insert(trials, 0, place, axis=1) for place, _, trials in block])
        points, which = _distinct(points)
        margins = flows.margins(points[:, 1:], moves[points[:, 0].astype(int)])[which]
        for (place, search, trials), own in zip(block, np.split(margins, sizes[: len(block) - 1]), strict=True):
            least = np.nan_to_num(own.min(axis=1), nan=-np.inf)
            for row in np.flatnonzero(least < worst[place].margin).tolist():
                if (
                    least[row] <= worst[place].margin
                    and (rest := BandSetting(tuple(trials[row].tolist()))) not in known
                ):
                    worst[place] = _Worst(float(least[row]), rest)
            with suppress(StopIteration):
                waiting.append((place, search, search.send(own)))
    return {rest: margin for margin, rest in sorted(worst, key=lambda one: -one.margin) if rest}


class _Worst(NamedTuple):
    margin: float
    rest: BandSetting | None


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The distinct rows, and the place of each row among them. ``np.unique`` takes far longer on a few."""
    places: dict[tuple[float, ...], int] = {}
    which = [places.setdefault(row, len(places)) for row in map(tuple, rows.tolist())]
    return np.array(list(places)), which


def _around(shares: np.ndarray, regulators: np.ndarray, step: float) -> np.ndarray:
    """The shares with each of these regulators lower by a step, and then with each higher."""
    units = step * np.eye(len(shares))[regulators]
    return np.clip(shares + np.concatenate([-units, units]), 0.0, 1.0)


def _explore(count: int, start: Callable[[Search], None]) -> Search:
    """Moves each regulator from the middle to its edges, and starts a descent for the limits that may break."""
    middle = np.full(count, 0.5)
    margins = yield np.vstack([middle, _around(middle, np.arange(count), 0.5)])
    if np.isnan(margins).any():
        return
    below, above = margins[1:].reshape(2, count, -1) - margins[0]
    drops, bends = -np.minimum(np.minimum(below, above), 0.0), np.maximum(below + above, 0.0)
    # Were a margin quadratic, the regulators together would take no more than this from it.
    together = np.sqrt(drops).sum(axis=0) ** 2
    doubtful = np.flatnonzero(margins[0] - together - bends.sum(axis=0) < 0)
    likely = (margins[0] - drops.sum(axis=0) - bends.sum(axis=0))[doubtful]

    def worst_corner(row: int) -> tuple[np.ndarray, np.ndarray]:
        """Regulators that hardly matter go along with the strongest, so that few distinct rests come up."""
        effects = np.maximum(np.abs(below[:, row]), np.abs(above[:, row]))
        shares = np.where(drops[:, row] > 0, above[:, row] < below[:, row], 0.5)
        shares[effects < BROKEN] = shares[effects.argmax()]
        return shares, np.flatnonzero(effects >= SLIGHT * effects.max())

    for row in doubtful[np.argsort(likely)[:LIMITS_PER_PLACE]].tolist():
        start(_descend(row, *worst_corner(row), bends[:, row]))
    if count > 1:
        yield worst_corner(0)[0][None]


def _descend(row: int, shares: np.ndarray, regulators: np.ndarray, bends: np.ndarray) -> Search:
    """A compass search on one margin: among the corners first, and then inside the bands over which it sags."""
    step = 1.0 if len(regulators) > 1 else 0.25
    while step >= FINEST_STEP:
        is_inside = step < 1
        nudged = _around(shares, regulators if is_inside else regulators[:0], FINEST_STEP)
        trials = np.vstack([shares, _around(shares, regulators, step), nudged])
        margins = (yield trials)[:, row]
        if np.isnan(margins).any():
            return
        far, near = (part.reshape(2, -1) for part in np.split(margins[1:] - margins[0], [2 * len(regulators)]))
        if far.min() < -max(BROKEN, SLIGHT * abs(margins[0])):
            shares = trials[1 + far.argmin()]
            continue
        # A convex margin sags by no more than it rises further on, and not at all if it rises at once.
        sags = np.minimum(bends[regulators], far.max(axis=0))
        if is_inside:
            sags[(near.min(axis=0) >= 0) & (near.max(axis=0) > BROKEN)] = 0.0
        if sags.sum() <= max(margins[0], -0.05 * margins[0]):
            return
        regulators, step = regulators[sags >= SLIGHT * sags.max()], min(step / 2, 0.25)
