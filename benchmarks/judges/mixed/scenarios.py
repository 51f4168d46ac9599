"""Whether places hold in all of a study's scenarios, and whether any scenario breaks there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from judges.mixed.drawing import Drawn
from judges.mixed.study import State, Study
from judges.switching import Moves
from judges.verdicts import Evidence, TooSmall, Wrong

NOISE = 1e-6  # of a margin
INSIDE, OUTSIDE, ROUNDING_MW = 0.998, 1.003, 1e-3
WAY = np.array([0.0, 0.2, 0.4, 0.6, 0.8, 0.93, 1.0])
SEARCHED = 3  # pairs of a state and a step
SCANNED, WINDOWS, MOST_SCANS = 8, 4, 3


class Worst(NamedTuple):
    margin: float
    state: State
    step: int
    member: np.ndarray
    place: np.ndarray

    def __str__(self) -> str:
        where = f"step {self.step}, {self.state}, member {self.member.round(4).tolist()}"
        return f"a margin of {self.margin:.3g} at {self.place.round(6).tolist()}, in {where}"


@dataclass
class Scenarios:
    """The scenarios at some steps, with the plans that each outage may take."""

    study: Study
    rng: np.random.Generator
    plans: Sequence[Sequence[Moves]]
    steps: np.ndarray
    is_area: bool = False
    """An area knows its own step alone, and also holds in the middle of the dead bands, relaxed from there."""

    @classmethod
    def of(cls, drawn: Drawn, study: Study, result: Any = None, steps: Any = None) -> Scenarios:
        """With the plans that a result names, or else with all."""
        plans = list(drawn.plans)
        if plans and result is not None and "closed_switches" in result.outages:
            named = result.outages.set_index(["element", "element_index"])[["closed_switches", "opened_switches"]]
            named = dict(zip(named.index, named.to_numpy(), strict=True))
            for number, label in enumerate(drawn.labels):
                plan = tuple(tuple(sorted(own)) for own in named[label])
                if plan not in (plans[number] or [((), ())]):
                    raise Wrong(f"{label} has the plan {plan}, which is not among {plans[number]}")
                plans[number] = [plan] if plans[number] else []
        return cls(study, drawn.rng, plans, study.steps if steps is None else np.array(steps))

    def worst(self, places: Any, searched: int = SEARCHED) -> Worst:
        """With each outage's best plan. The box is tried at its corners and inside, then searched where it counts."""
        places, corners = np.reshape(places, (-1, len(self.study.movers))), self.study.corners
        members = np.vstack([corners, self.rng.random((2 * (len(corners) > 1), corners.shape[1]))])
        groups = [[self._by_step(state, members, places) for state in states] for states in self._choices()]
        for _ in range(searched if len(corners) > 1 else 0):
            # A plan that the search spoils gives way to the next best, which is then searched in its turn.
            leaders = [max(group, key=lambda own: min(one.margin for _, one in own)) for group in groups]
            left = [(one.margin, own, row) for own in leaders for row, (done, one) in enumerate(own) if not done]
            if not left or min(one.margin for own in leaders for _, one in own) < -NOISE:
                break
            _, own, row = min(left, key=lambda entry: entry[0])
            own[row] = True, self._search(own[row][1])
        by_plan = ([min((one for _, one in own), key=_margin) for own in group] for group in groups)
        return min((max(own, key=_margin) for own in by_plan), key=_margin)

    def require_inside(self, places: Any, what: str, noise: float = NOISE) -> None:
        if (worst := self.worst(places)).margin < -noise:
            raise Wrong(f"{what} has {worst}")

    def breaks(self, places: Any, hints: Any = ()) -> bool:
        """``hints`` are shares of the queue. They only say where to look, and the judge's own power flows decide."""
        corners, bands = self.study.corners, len(self.study.regulators)
        hinted = (np.column_stack([corners[:, :bands], np.tile(hint, (len(corners), 1))]) for hint in hints)
        middle = [0.5 * (np.arange(corners.shape[1]) < bands)] * self.is_area
        members = np.unique(np.vstack([corners, *hinted, *middle]), axis=0)

        def is_broken(state: State) -> bool:
            return bool(self.study.margins(state, self.steps, members, np.array(places), are_apart=True).min() < 0)

        for states in self._choices():
            # Where no plan is sound, any may be the mildest, and so the only one on offer.
            is_free = self.study.relax_by is None or self._is_sound(states[0])
            if (all if is_free else any)(map(is_broken, states)):
                return True
        return len(corners) > 1 and self.worst(places, 40).margin < 0

    def may_hold(self, places: Any) -> np.ndarray:
        """Those places that hold at the corners of the box, each with the plans that suit it."""
        places = np.array(places, float)
        for states in self._choices():
            if len(places):
                margins = [self.study.margins(one, self.steps, self.study.corners, places) for one in states]
                places = places[np.min(margins, axis=(1, 2)).max(axis=0) >= 0]
        return places

    def judge_nothing(self) -> Evidence:
        """The claim that nothing fits."""
        if not self.breaks(np.outer([0, ROUNDING_MW], np.ones(len(self.study.movers)))):
            raise TooSmall("nothing is said to fit, but the base cases keep every limit")
        return Evidence(walks=self.study.flows, empty=True)

    def judge_ray(self, size: float, limit: str, hints: Any = (), direction: int = 1) -> Evidence:
        """Every size up to this one must hold, and a slightly larger one must not."""
        if not size >= 0:
            raise Wrong(f"the size is {size}")
        if size:
            self.require_inside(direction * INSIDE * size * WAY, f"the way to {size:.7g}")
        beyond = direction * np.array([[0.0], [size], [OUTSIDE * size], [OUTSIDE * size + ROUNDING_MW]])
        if limit not in ("bounds", "unexplored") and not self.breaks(beyond, hints):
            raise TooSmall(f"{size:.7g} ends at {limit}, but beyond it the worst is {self.worst(beyond)}")
        return Evidence(1, self.study.flows, complete=limit != "unexplored")

    def _choices(self) -> Iterator[list[State]]:
        """Groups of states, of which one each must hold."""
        yield [State()]
        for number, plans in enumerate(self.plans):
            yield [State(number)]
            if states := [State(number, plan) for plan in plans]:
                may_skip = self.study.relax_by is not None and len(states) > 1
                yield [one for one in states if not may_skip or self._is_sound(one)] or states

    def _is_sound(self, state: State) -> bool:
        return self.study.is_sound(state, self.steps if self.is_area else self.study.steps)

    def _by_step(self, state: State, members: np.ndarray, places: np.ndarray) -> list[tuple[bool, Worst]]:
        """The worst at each step, which has not been searched yet."""
        found = []
        for step, margins in zip(self.steps, self.study.margins(state, self.steps, members, places), strict=True):
            member, place = np.unravel_index(margins.argmin(), margins.shape)
            found.append((False, Worst(margins.min(), state, int(step), members[member], places[place])))
        return found

    def _search(self, worst: Worst) -> Worst:
        """Scans along each side for as long as that gains, and then the same in ever smaller windows."""
        offsets = np.kron(np.eye(len(worst.member)), np.linspace(-1, 1, 2 * SCANNED + 1)[:, None])
        for width in float(SCANNED) ** -np.arange(WINDOWS):
            for _ in range(MOST_SCANS):
                members = np.unique(np.clip(worst.member + width * offsets, 0, 1), axis=0)
                margins = self.study.margins(worst.state, np.array([worst.step]), members, worst.place[None])[0, :, 0]
                if margins.min() > worst.margin - NOISE / 100:
                    break
                worst = worst._replace(margin=margins.min(), member=members[margins.argmin()])
            if width < 1 and np.isin(worst.member, (0, 1)).all():
                break
        return worst


def _margin(worst: Worst) -> float:
    return worst.margin


def hints_in(shares: Any) -> np.ndarray:
    """The shares of a queue that a result names, as rows."""
    rows = [np.array(one, float) for one in shares if np.ndim(one)]
    return np.unique([one for one in rows if ((one >= 0) & (one <= 1)).all()], axis=0)
