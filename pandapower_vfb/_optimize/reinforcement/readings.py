"""One power flow of a rebuilt net, and its limits as linear functions of the reinforcements."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.short_circuit import MaxFaultCurrent, MinShortCircuitRatio
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._cases.case import Case
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import Label, MaxLoading, Threshold
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._optimize.reinforcement.choices import Reinforcements, conductors_of
from pandapower_vfb._optimize.reinforcement.effects import BranchEffects, DirectShares
from pandapower_vfb._solve.powerflow import solve_at

HALVINGS = 6  # towards the nose, if the plant's size has no solution
NEW_VOLTAGES = 3  # from one power flow; the buses of a feeder rise and fall together
NEW_LOADINGS = 400
MOST_BRANCHES = 150  # that are weighed for one limit, beside those of the plan
MOST_GROWTH = 4.0
_ORIGIN = np.zeros(1)


class Constraint(NamedTuple):
    """margin + gains @ x - slope * curtailed_mw >= 0, where x tells which choices are taken."""

    margin: float
    choices: np.ndarray
    gains: np.ndarray
    """What each choice adds to the margin, against the plan that was solved."""
    doubts: np.ndarray
    """The part of each gain's size that rests on the linearization. A higher rating does not."""
    slope: float
    label: Label | None = None
    """The limit, or None for collapse."""
    step: int | None = None
    """The step, if the plant may be curtailed there."""

    @property
    def room_mw(self) -> float:
        """How much larger the plant could be, by the slope."""
        return self.margin / -self.slope


@dataclass(frozen=True, eq=False)
class Reading:
    """One power flow with the plant.

    ``point`` is at the ``wanted_mw`` if there is a solution, and otherwise as near as was found.
    """

    case: Case
    given: Sequence[Threshold]
    """The limits before any is relaxed."""
    base: Point | None
    point: Point | None
    wanted_mw: float

    @classmethod
    def of(cls, study: Study, scenario: Scenario, p_mw: float, at_most: Mapping[Label, float] | None = None) -> Reading:
        """Solve a scenario with a plant of this size.

        With ``at_most``, the limits that it names have those thresholds, and none is relaxed.
        """
        case = Case.of(study, scenario, np.eye(1))
        base = point = solve_at(case.unlimited, _ORIGIN)
        if base is None:
            return cls(case, case.limits, None, None, p_mw)
        strict = case.from_base(base.state, replace(study.options, existing_violations="enforce"))
        if at_most is not None:
            strict = case = replace(strict, limits=[_widened(limit, at_most) for limit in strict.limits])
        else:
            case = case.from_base(base.state, study.options)
        if p_mw and (point := solve_at(case.unlimited, np.array([p_mw]), base)) is None:
            point, beyond = base, p_mw
            while point is base and beyond > 1e-6 * p_mw:
                point, beyond = solve_at(case.unlimited, np.array([beyond / 2]), base) or base, beyond / 2
            for width in beyond / 2 ** np.arange(1, HALVINGS):
                point = solve_at(case.unlimited, point.place + width, point) or point
        return cls(case, strict.limits, base, point, p_mw)

    @property
    def is_solved(self) -> bool:
        return self.point is not None and self.solved_mw >= self.wanted_mw * (1 - 1e-9)

    @property
    def solved_mw(self) -> float:
        return 0.0 if self.point is None else float(self.point.place[0])

    @cached_property
    def margins(self) -> list[np.ndarray]:
        return [] if self.point is None else [limit.margins(self.point.state) for limit in self.case.limits]

    @property
    def least_margin(self) -> float:
        if not self.is_solved:
            return -1e3 * (2 - self.solved_mw / (self.wanted_mw or 1.0))
        return min((float(own.min(initial=np.inf)) for own in self.margins), default=np.inf)

    @property
    def holds(self) -> bool:
        return self.least_margin >= -VIOLATED

    @property
    def at_base(self) -> Reading:
        return replace(self, point=self.base, wanted_mw=0.0)

    def broken_at(self, p_mw: float) -> Iterator[Label]:
        """The limits that the plant would break most at a size, by their slopes."""
        for limit, margins in zip(self.case.limits, self._margins_at(p_mw), strict=False):
            rows = np.flatnonzero(margins < -VIOLATED)
            labels = dict.fromkeys(limit.label(row) for row in rows[np.argsort(margins[rows])][: 6 * NEW_LOADINGS])
            yield from list(labels)[: NEW_LOADINGS if limit.name == MaxLoading.name else NEW_VOLTAGES]

    def nearest(self, counts: Mapping[str, int]) -> list[Label]:
        """The limits that a larger plant would meet first: so many of each name, and otherwise one."""
        labels = []
        for limit, margins, slopes in zip(self.case.limits, self.margins, self._slopes, strict=False):
            rows, count = np.flatnonzero(slopes < 0), counts.get(limit.name, 1)
            rows = rows[np.argsort(margins[rows] / -slopes[rows])][: 6 * count]
            labels += list(dict.fromkeys(map(limit.label, rows.tolist())))[:count]
        return labels

    def constraints(
        self, labels: Collection[Label], offer: Reinforcements, taken: np.ndarray, p_mw: float
    ) -> list[Constraint]:
        """A constraint for each of these limits, by its worst terminal and phase at a size. ``taken`` is the plan."""
        if self.point is None or self.base is None:
            return []
        at_point, at_base = (_Slopes(self.case, point, offer, taken) for point in (self.point, self.base))
        found = []
        for number, row in self._worst_rows(labels, p_mw):
            limit, margin = self.case.limits[number], self.margins[number][row]
            gains, certain = at_point.of_limit(limit, row)
            if isinstance(limit, VoltageChange):
                gains = gains - at_base.of_limit(limit, row)[0]
            elif limit.thresholds[row] != self.given[number].thresholds[row]:
                # A relaxed limit moves with the base case. Either the plant's own effect shrinks, or the limit is kept.
                shrinks = gains + certain - sum(at_base.of_limit(limit, row))
                given = self.given[number].only(np.array([row]))
                kept, extra = given.margins(self.point.state)[0], self._margins_at(p_mw)[number][row] - margin
                if (kept + extra) * _reach(shrinks, offer) >= (margin + extra) * _reach(gains + certain, offer):
                    margin = kept
                else:
                    gains, certain = shrinks, 0 * certain
            own = self._constraint(margin, self._slopes[number][row], gains, certain, p_mw)
            found.append(own._replace(label=limit.label(row)))
        if not self.is_solved:
            # Near the nose one mode swamps all others, so any voltage that it moves tells how far the nose shifts.
            rates = self.point.lifts[0, self.case.equations.layout.vm]
            gradient = np.zeros(len(self.point.z))
            gradient[self.case.equations.layout.vm.start + np.abs(rates).argmax()] = -1 / rates[np.abs(rates).argmax()]
            gains = at_point.of_gradient(gradient)[0] / self.wanted_mw
            found.append(self._constraint(0.0, -1 / self.wanted_mw, gains, 0 * gains, p_mw))
        return found

    def _constraint(
        self, margin: float, slope: float, gains: np.ndarray, certain: np.ndarray, p_mw: float
    ) -> Constraint:
        choices = np.flatnonzero((gains != 0) | (certain != 0))
        own = gains[choices] * (1.0 if self.is_solved else self.wanted_mw / max(self.solved_mw, 1e-9))
        # A curtailed plant would grow with each reinforcement, and the gains with it.
        doubts = np.abs(own) * min(p_mw / self.wanted_mw, MOST_GROWTH) if self.wanted_mw else np.abs(own)
        return Constraint(margin + slope * (p_mw - self.solved_mw), choices, own + certain[choices], doubts, slope)

    @cached_property
    def _slopes(self) -> list[np.ndarray]:
        """The margins' derivatives by the plant's size. At the nose, the slopes of the chord from the base case."""
        if self.point is None or self.base is None:
            return []
        if self.is_solved:
            return [limit.slopes(self.point.state, self.point.lifts[0]) for limit in self.case.limits]
        before = (limit.margins(self.base.state) for limit in self.case.limits)
        return [(now - then) / max(self.solved_mw, 1e-9) for now, then in zip(self.margins, before, strict=True)]

    def _margins_at(self, p_mw: float) -> list[np.ndarray]:
        return [own + slopes * (p_mw - self.solved_mw) for own, slopes in zip(self.margins, self._slopes, strict=True)]

    def _worst_rows(self, labels: Collection[Label], p_mw: float) -> Iterator[tuple[int, int]]:
        for number, (limit, margins) in enumerate(zip(self.case.limits, self._margins_at(p_mw), strict=True)):
            if not (indices := [one.element_index for one in labels if one.limit == limit.name]):
                continue
            rows = np.flatnonzero(np.isin(limit.indices, np.array(indices, limit.indices.dtype)))
            worst = {limit.label(row): row for row in rows[np.argsort(-margins[rows])].tolist()}
            yield from ((number, row) for label, row in worst.items() if label in labels)


class _Slopes:
    """At one solution, what each choice would add to a margin."""

    def __init__(self, case: Case, point: Point, offer: Reinforcements, taken: np.ndarray) -> None:
        self.case, self.point, self.offer, self.taken = case, point, offer, taken

    def of_limit(self, limit: Threshold, row: int) -> tuple[np.ndarray, np.ndarray]:
        """What each choice adds to a limit's margin through the power flow, and through the branch's own rating."""
        own, offer = limit.only(np.array([row])), self.offer
        if isinstance(own, MinShortCircuitRatio | MaxFaultCurrent):
            return self._of_short_circuit(own), np.zeros(len(offer))
        gradient = GridManifold(self._equations, [own]).gradient(self.point.state, 0)
        number = offer.number_of(*limit.label(row)[1:]) if limit.name == MaxLoading.name else -1
        gains, choices, currents = self.of_gradient(gradient, number)
        certain = np.zeros(len(offer))
        if limit.name == MaxLoading.name:
            conductors, terminal = (
                self._conductors[offer.owners[choices]],
                (cast(MaxLoading, own).branches[0], own.nodes[0]),
            )
            gains[choices] -= (1 - own.margins(self.point.state)[0]) * self._effects.own_rise(
                conductors, currents, *terminal
            )
            if number >= 0:
                certain[offer.owners == number] = (
                    offer.ratings[offer.owners == number] / offer.ratings[self.taken[number]] - 1
                )
        return gains, certain

    def of_gradient(self, gradient: np.ndarray, needed: int = -1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gains of all choices; then those choices that were weighed, and their further currents."""
        offer, (choices, currents) = self.offer, self._radial
        adjoint = self.point.factors.solve(gradient[self.point.manifold.unknowns], transposed=True)
        if len(offer.labels) > 4 * MOST_BRANCHES:
            rough = np.abs(self._effects.gains(adjoint, self._conductors[offer.owners[choices]], currents))
            sizes = np.zeros(len(offer.labels))
            np.maximum.at(sizes, offer.owners[choices], rough)
            is_weighed = self.taken != offer.firsts
            is_weighed[np.argsort(-sizes)[:MOST_BRANCHES]] = True
            is_weighed[[needed] * (needed >= 0)] = True
            choices = choices[is_weighed[offer.owners[choices]]]
            currents = self._currents(choices, self._shares[self._conductors[offer.owners[choices], 0]])
        else:
            currents = self._meshed
        gains = np.zeros(len(offer))
        gains[choices] = self._effects.gains(adjoint, self._conductors[offer.owners[choices]], currents)
        return gains, choices, currents

    def _of_short_circuit(self, limit: MinShortCircuitRatio | MaxFaultCurrent) -> np.ndarray:
        """What each choice adds to the margin of a short-circuit limit of one row, through the impedance at its bus."""
        model, node, choices = self.case.model, int(limit.nodes[0]), self._radial[0]
        if isinstance(limit, MaxFaultCurrent):
            mva, factor = (
                3**0.5 * model.base_kv[node] * limit.machines[0] / 1.1,
                limit.machines[0] / limit.thresholds[0],
            )
        else:
            mva, factor = 1 / limit.inverses[0], limit.margins(self.point.state)[0] - 1
        conductors, gains = self._conductors[self.offer.owners[choices]], np.zeros(len(self.offer))
        size, changes = model.sn_mva * len(model.phases) / mva, self._changes(choices)
        gains[choices] = self._effects.impedance_rises(node, size, conductors, changes, np.ones(len(choices)))
        # Only those that matter are worth a solve for their share of a loop.
        near = np.argsort(-np.abs(gains[choices]))[: 8 * MOST_BRANCHES]
        own, gains = (conductors[near], changes[near], self._shares[conductors[near, 0]]), 0 * gains
        gains[choices[near]] = factor * self._effects.impedance_rises(node, size, *own)
        return gains

    def _changes(self, choices: np.ndarray) -> np.ndarray:
        return self.offer.admittances[choices] - self.offer.admittances[self.taken[self.offer.owners[choices]]]

    def _currents(self, choices: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self._effects.currents(self._conductors[self.offer.owners[choices]], self._changes(choices), shares)

    @cached_property
    def _radial(self) -> tuple[np.ndarray, np.ndarray]:
        """The choices of the branches that are switched on, and their currents if none were in a loop."""
        firsts = self._conductors[:, 0]
        choices = np.flatnonzero(((firsts >= 0) & self._equations.grid.is_closed[firsts])[self.offer.owners])
        return choices, self._currents(choices, np.ones(len(choices)))

    @cached_property
    def _meshed(self) -> np.ndarray:
        return self._currents(self._radial[0], self._shares[self._conductors[self.offer.owners[self._radial[0]], 0]])

    @property
    def _equations(self) -> Equations:
        return cast(GridManifold, self.point.manifold).equations

    @cached_property
    def _conductors(self) -> np.ndarray:
        return conductors_of(self.case.model, self.offer.tables, self.offer.labels)

    @cached_property
    def _effects(self) -> BranchEffects:
        return BranchEffects(self._equations, self.point.state)

    @cached_property
    def _shares(self) -> DirectShares:
        return DirectShares.of(self._equations.structure)


def _reach(gains: np.ndarray, offer: Reinforcements) -> float:
    """What the best choice of every branch would add together."""
    return float(np.maximum.reduceat(gains, offer.firsts).sum()) if len(offer) else 0.0


def _widened(limit: Threshold, at_most: Mapping[Label, float]) -> Threshold:
    thresholds = limit.thresholds.copy()
    for (name, element, index), threshold in at_most.items():
        if name == limit.name:
            rows = np.flatnonzero(limit.indices == index)
            thresholds[rows[limit.elements[rows] == element]] = threshold
    return replace(limit, thresholds=thresholds)
