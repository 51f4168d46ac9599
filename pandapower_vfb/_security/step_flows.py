"""One scenario's power flows at many time steps or at the net's own values, and each one's own limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.changes import direction_of
from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.variations import TapsHeld, without
from pandapower_vfb._adapter.queue import Built
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._cases.case import Case, widened
from pandapower_vfb._cases.options import Options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.state import State
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._security.tours import Tour
from pandapower_vfb._solve.batch import Batch, Solutions
from pandapower_vfb._solve.powerflow import solve_at
from pandapower_vfb._solve.thresholds import Thresholds

MOST_ANCHORS = 4
NO_STEP = -1
"""The position of the net as given, in a study without profiles."""


def positions_of(study: Study) -> np.ndarray:
    return np.array([NO_STEP]) if study.steps is None else np.arange(len(study.steps))


def scattered(count: int, length: int) -> np.ndarray:
    """Up to so many positions from all over a length. The golden ratio keeps clear of the rhythm of days and weeks."""
    if count >= length:
        return np.arange(length)
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * length).astype(int))


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of one of each distinct row, with alike rows as neighbours; and every row's place among these."""
    rows = np.ascontiguousarray(np.column_stack(columns), ">f8")
    _, firsts, which = np.unique(rows.view(f"V{rows.strides[0]}"), return_index=True, return_inverse=True)
    return firsts, which.ravel()


def at_step(study: Study, scenario: Scenario, position: int) -> Scenario:
    return scenario if study.steps is None else Scenario([*scenario, study.steps[position]])


class StepFlows:
    """A `Batch` whose anchor is one of the steps, since the net as given need not have a solution.

    It has the configuration of the first of the ``positions``. For steps with another, `blocks` come from flows of
    their own. ``near`` is an operating solution of any other scenario, as a first guess.
    """

    def __init__(self, study: Study, scenario: Scenario, positions: np.ndarray, near: Point | None = None) -> None:
        self.study, self.scenario, at_base = study, scenario, study.at_level(None)
        self._configuration = None if study.steps is None else study.steps.configurations[positions[0]]
        if study.steps is not None:
            numbers = study.steps.configurations.numbers[positions]
            positions = positions[numbers == numbers[0]]
        variant = at_base.variant(Scenario(self._configuration.before(scenario)) if self._configuration else scenario)
        self.steps = None if study.steps is None else study.steps.for_variant(study.model, variant)
        self.directions = np.array([direction_of(changes, study.model).values for changes in variant.changes])
        self.factors = np.ones((1, len(self.directions))) if self.steps is None else self.steps.factors
        """Step by axis: what multiplies the axis's row of ``directions``."""
        self.rise = [(study.level or 0.0) - coordinate.base for coordinate in study.coordinates[2:]]
        """The move along a third axis, if there is one."""
        unit = np.eye(len(study.origin))  # no step is taken along the axes, so any measure of them will do
        for part in np.array_split(positions, min(MOST_ANCHORS, len(positions))):
            middle = part[len(part) // 2]
            own = variant if study.steps is None else at_base.variant(at_step(study, scenario, middle))
            self.case = Case.of_variant(at_base, at_step(study, scenario, middle), own, unit)
            if anchor := solve_at(self.case.unlimited, study.origin, near):
                break
        self.batch = Batch(self.case.equations, anchor)
        self._anchor_position = middle
        self._anchor_values = 0.0 if self.steps is None else self._by_step(np.array([middle]))
        self.regulated = StepFlows(study, without(TapsHeld, scenario), positions) if scenario.find(TapsHeld) else None
        """If taps are held, the flows that tell where they stand at each step."""

    def values(self, positions: np.ndarray, members: np.ndarray | None) -> np.ndarray:
        """The rows of `Direction.values` from the anchor to each step, with that row's member of the `Box`."""
        if self.steps is None:
            values = np.zeros((len(positions), self.directions.shape[1]))
        elif members is None:
            values = self._by_step(positions) - self._anchor_values
        else:
            distinct, which = np.unique(positions, return_inverse=True)
            values = (self._by_step(distinct) - self._anchor_values)[which]
        if members is not None:
            self.study.box.add(values, members, positions)
        return values

    def _by_step(self, positions: np.ndarray) -> np.ndarray:
        """The steps' rows of `Direction.values`, with the scenario's queue, which may follow profiles."""
        assert self.steps is not None
        values = self.steps.values(positions)
        if self.study.queue and (built := self.scenario.find(Built)):
            self.study.queue.add(values, np.array([built.shares]), positions)
        return values

    def limits_at(self, positions: np.ndarray) -> Sequence[Threshold]:
        """The limits of the ``case``, with each step's own ratings."""
        if self.steps is None:
            return self.case.limits
        steps = positions, self._anchor_position, self.scenario.find(Contingency) is not None
        return [self.steps.ratings.at_steps(limit, *steps) for limit in self.case.limits]

    def by_configuration(self, positions: np.ndarray) -> Iterator[tuple[StepFlows, np.ndarray]]:
        """Some steps in groups that have one network, each with the flows that serve it."""
        for own in [positions] if self.steps is None else self.steps.configurations.split(positions):
            is_own = self.steps is None or self.steps.configurations[own[0]] is self._configuration
            yield self if is_own else StepFlows(self.study, self.scenario, own, self.batch.anchor), own

    def blocks(self, positions: np.ndarray) -> Iterator[StepBlock]:
        for flows, own in self.by_configuration(positions):
            yield from (StepBlock(flows, part) for part in np.array_split(own, -(-len(own) // flows.batch.block_size)))


@dataclass(frozen=True, eq=False)
class StepBlock:
    """Some steps, solved with every coordinate at 0. Arrays have a row for each, with NaN where it has no solution."""

    flows: StepFlows
    positions: np.ndarray
    members: np.ndarray | None = None
    """For each row, its shares of the study's `Box`, if the scenario leaves them open."""

    def only(self, is_kept: np.ndarray) -> StepBlock:
        """Some rows, which keep the solutions that they have."""
        if is_kept.all():
            return self
        other = StepBlock(self.flows, self.positions[is_kept], None if self.members is None else self.members[is_kept])
        if "solutions" in vars(self) and is_kept.any():
            vars(other).update(values=self.values[is_kept], solutions=self.solutions.only(is_kept))
        return other

    def with_members(self, rows: np.ndarray, members: np.ndarray) -> StepBlock:
        return StepBlock(self.flows, self.positions[rows], members)

    def at_extremes(self) -> list[StepBlock]:
        """These steps with each of the box's extremes, or as they are without a box."""
        box, rows = self.flows.study.box, np.arange(len(self.positions))
        return [self.with_members(rows, np.tile(one, (len(rows), 1))) for one in box.extremes] if box else [self]

    def scenarios(self, rows: np.ndarray) -> list[Scenario]:
        """The scenarios of these rows, without their time steps. Of a member, they name what is built of a queue."""
        box, scenario = self.flows.study.box, self.flows.scenario
        if self.members is None or not box.queue:
            return [scenario] * len(rows)
        shares = self.members[rows, box.bands :]
        firsts, which = distinct_rows(shares)
        distinct = [Scenario([*scenario, Built.of(own)]) if own.any() else scenario for own in shares[firsts]]
        return [distinct[number] for number in which.tolist()]

    def scenario_of(self, row: int) -> Scenario:
        study, scenario = self.flows.study, self.flows.scenario
        if self.members is not None:
            scenario = study.box.scenario(scenario, self.members[row])
        return at_step(study, scenario, self.positions[row])

    @cached_property
    def values(self) -> np.ndarray:
        flows, values = self.flows, self.flows.values(self.positions, self.members)
        if (own := flows.regulated) and flows.batch.anchor:
            before = own.batch.solve(own.values(self.positions, self.members)).state
            flows.study.model.controls.hold(values, before, flows.batch.anchor.state)
        return values

    @cached_property
    def solutions(self) -> Solutions:
        return self.flows.batch.solve(self.values)

    @property
    def state(self) -> State:
        return self.solutions.state

    @cached_property
    def given(self) -> list[Threshold]:
        """The limits before any is relaxed."""
        limits = self.flows.limits_at(self.positions)
        return [limit.relative_to(self.state) if isinstance(limit, VoltageChange) else limit for limit in limits]

    @cached_property
    def given_margins(self) -> np.ndarray:
        return margins_of(self.given, self.state)

    @cached_property
    def limits(self) -> list[Threshold]:
        options = self.flows.study.options
        if options.existing_violations != "relax" or self.given_margins.min() >= 0:
            return self.given
        return [relaxed_at(limit, self.state, options) for limit in self.given]

    @cached_property
    def margins(self) -> np.ndarray:
        return self.given_margins if self.limits is self.given else margins_of(self.limits, self.state)

    def amounts_at(self, place: np.ndarray) -> np.ndarray:
        """Step by axis: how much of each of the flows' ``directions`` leads to a place."""
        return self.flows.factors[self.positions] * [*place, *self.flows.rise]

    def solutions_at(self, place: np.ndarray) -> Solutions:
        """The steps' solutions at a place, with NaN where Newton's method alone finds none."""
        if not (amounts := self.amounts_at(place)).any():
            return self.solutions
        return self.flows.batch.solve(self.values + amounts @ self.flows.directions, self.solutions, completes=False)

    def margins_at(self, place: np.ndarray) -> np.ndarray:
        """The margins at a place, as (steps, margins)."""
        return margins_of(self.limits, self.solutions_at(place).state)

    def is_clear(self, tour: Tour) -> np.ndarray:
        """For each step, whether it is sure to keep every limit all over a tour."""
        count = tour.places.shape[1]
        directions, factors = self.flows.directions[:count], self.flows.factors[self.positions, :count]
        if not (factors.any() or self.flows.rise):
            return np.asarray(self.margins.min(axis=1) >= -VIOLATED)
        return tour.walk(self.solutions_at(tour.places[0]), Thresholds(self.limits), directions, factors).is_clear


def relaxed_at(limit: Threshold, state: State, options: Options) -> Threshold:
    """A limit relaxed at each of many states, as in `Case.from_base`: an element gets its worst row's threshold."""
    margins = limit.margins(state)
    if not (margins < 0).any():
        return limit
    elements = element_numbers(limit)
    steps, rows = worst_broken(margins, elements)
    values = np.full((len(margins), len(limit)), np.nan)
    values[steps, elements[rows]] = widened(limit, limit.quantities(state)[steps, rows], options)
    return replace(limit, thresholds=np.where(np.isnan(values[:, elements]), limit.thresholds, values[:, elements]))


def margins_of(limits: Sequence[Threshold], state: State) -> np.ndarray:
    """All margins, after a column that is 1 wherever there is a solution, so that its lack always shows."""
    return np.concatenate([1 + 0 * state.vm[:, :1], *(limit.margins(state) for limit in limits)], axis=1)


def worst_broken(margins: np.ndarray, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point and each element that breaks a limit there, the point and the element's worst row."""
    points, rows = np.nonzero(margins < 0)
    order = np.argsort(margins[points, rows], kind="stable")
    firsts = order[np.unique((points * len(elements) + elements[rows])[order], return_index=True)[1]]
    return points[firsts], rows[firsts]


def element_numbers(limit: Threshold) -> np.ndarray:
    """For each row, a number from 0 that it shares with the other terminals and phases of its element."""
    tables = pd.factorize(limit.elements)[0]
    return pd.factorize(pd.factorize(limit.indices)[0] * (tables.max(initial=0) + 1) + tables)[0]
