"""One scenario's power flows at many time steps, and each step's own limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.changes import direction_of
from pandapower_vfb._adapter.controllers.variations import TapsHeld, without
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._cases.case import Case, widened
from pandapower_vfb._cases.options import Options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.state import State
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._security.tours import Tour
from pandapower_vfb._solve.batch import Batch, Solutions
from pandapower_vfb._solve.powerflow import solve_at
from pandapower_vfb._solve.thresholds import Thresholds

MOST_ANCHORS = 4


class StepFlows:
    """A `Batch` whose anchor is one of the steps, since the net as given need not have a solution."""

    def __init__(self, study: Study, scenario: Scenario, positions: np.ndarray) -> None:
        assert study.steps is not None
        self.study, self.scenario, self._at_base = study, scenario, study.at_level(None)
        variant = self._at_base.variant(scenario)
        self.steps = study.steps.for_variant(study.model, variant)
        self.directions = np.array([direction_of(changes, study.model).values for changes in variant.changes])
        self.rise = [(study.level or 0.0) - coordinate.base for coordinate in study.coordinates[2:]]
        """The move along a third axis, if there is one."""
        for part in np.array_split(positions, min(MOST_ANCHORS, len(positions))):
            middle = part[len(part) // 2]
            self.case = self._case_at(middle)
            if anchor := solve_at(self.case.unlimited, study.origin):
                break
        self.batch = Batch(self.case.equations, anchor)
        self.anchor_values = self.steps.values(np.array([middle]))
        self.regulated = StepFlows(study, without(TapsHeld, scenario), positions) if scenario.find(TapsHeld) else None
        """If taps are held, the flows that tell where they stand at each step."""

    def blocks(self, positions: np.ndarray) -> Iterator[StepBlock]:
        return (
            StepBlock(self, part) for part in np.array_split(positions, -(-len(positions) // self.batch.block_size))
        )

    def _case_at(self, position: int) -> Case:
        # No step is taken along the axes, so any measure of them will do.
        scenario = Scenario([*self.scenario, self.steps[position]])
        return Case.of(self._at_base, scenario, np.eye(len(self.study.origin)))


class StepBlock:
    """Some steps, solved with every coordinate at 0. Arrays have a row for each, with NaN where it has no solution."""

    def __init__(self, flows: StepFlows, positions: np.ndarray) -> None:
        self.flows, self.positions, options = flows, positions, flows.study.options
        values = flows.steps.values(positions)
        values -= flows.anchor_values
        if (own := flows.regulated) and flows.batch.anchor:
            before = own.batch.solve(own.steps.values(positions) - own.anchor_values).state
            flows.study.model.controls.hold(values, before, flows.batch.anchor.state)
        self.solutions = flows.batch.solve(values)
        self.state = self.solutions.state
        self.given = [
            limit.relative_to(self.state) if isinstance(limit, VoltageChange) else limit for limit in flows.case.limits
        ]
        """The limits before any is relaxed."""
        self.limits, self.margins = self.given, margins_of(self.given, self.state)
        if options.existing_violations == "relax" and not self.margins.min() >= 0:
            self.limits = [relaxed_at(limit, self.state, options) for limit in self.given]
            self.margins = margins_of(self.limits, self.state)

    def solutions_at(self, place: np.ndarray) -> Solutions:
        """With NaN where Newton's method alone finds none."""
        flows = self.flows
        if not (amounts := flows.steps.factors[self.positions] * [*place, *flows.rise]).any():
            return self.solutions
        return flows.batch.solve(self.solutions.values + amounts @ flows.directions, self.solutions, completes=False)

    def margins_at(self, place: np.ndarray) -> np.ndarray:
        """Step by margin."""
        return margins_of(self.limits, self.solutions_at(place).state)

    def is_clear(self, tour: Tour) -> np.ndarray:
        """For each step, whether it is sure to keep every limit all over a tour."""
        count = tour.places.shape[1]
        directions, factors = self.flows.directions[:count], self.flows.steps.factors[self.positions, :count]
        if not (factors.any() or self.flows.rise):
            return np.asarray(self.margins.min(axis=1) >= -VIOLATED)
        return tour.walk(self.solutions_at(tour.places[0]), Thresholds(self.limits), directions, factors).is_clear


def relaxed_at(limit: Threshold, state: State, options: Options) -> Threshold:
    """As in `Case.from_base`, for each of many states: all rows of an element get the threshold of its worst."""
    margins = limit.margins(state)
    if not (margins < 0).any():
        return limit
    elements = element_numbers(limit)
    steps, rows = worst_broken(margins, elements)
    values = np.full((len(margins), len(limit)), np.nan)
    values[steps, elements[rows]] = widened(limit, limit.quantities(state)[steps, rows], options)
    return replace(limit, thresholds=np.where(np.isnan(values[:, elements]), limit.thresholds, values[:, elements]))


def margins_of(limits: Sequence[Threshold], state: State) -> np.ndarray:
    """The first column is 1 wherever there is a solution, so that its lack shows without any limit."""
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
    return pd.factorize(limit.indices * (tables.max(initial=0) + 1) + tables)[0]
