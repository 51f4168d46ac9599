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
from pandapower_vfb._grid.batch.flows import LAST_STEP, Batch
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.powerflow import solve_at
from pandapower_vfb._grid.state import State
from pandapower_vfb._studies.cases import Case, widened
from pandapower_vfb._studies.options import Options
from pandapower_vfb._studies.study import Study

MOST_ANCHORS = 4
ROUGH_STEP = 3e-5  # p.u.; the last step of an iteration that only has to show that a limit is far
ROUGH_ERROR = 1e-3  # of a margin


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
        self.batch = Batch(anchor) if anchor else None
        self.anchor_values = self.steps.values(np.array([middle]))
        self.regulated = StepFlows(study, without(TapsHeld, scenario), positions) if scenario.find(TapsHeld) else None
        """If taps are held, the flows that tell where they stand at each step."""
        self.margin_count = 1 + sum(map(len, self.case.limits))

    def blocks(self, positions: np.ndarray, may_be_rough: bool = False) -> Iterator[StepBlock]:
        size = self.batch.block_size if self.batch else 1
        parts = (positions[first : first + size] for first in range(0, len(positions), size))
        return (StepBlock(self, part, may_be_rough) for part in parts)

    def solve(self, values: np.ndarray, start: State | None = None, last_step: float = LAST_STEP) -> State:
        """With NaN where the batch finds no solution."""
        if self.batch:
            return self.batch.solve(values, start, last_step).state
        equations = self.case.equations
        return equations.state(np.full((len(values), equations.layout.size + len(equations.directions)), np.nan))

    def completed(self, state: State, positions: np.ndarray) -> State:
        """A state at the origin, with the stepper's solution for each step that the batch has left."""
        if not len(left := np.flatnonzero(np.isnan(state.vm[:, 0]))):
            return state
        z = state.z.copy()
        for row in left.tolist():
            point = solve_at(self._case_at(positions[row]).unlimited, self.study.origin)
            z[row] = point.z if point else np.nan
        return self.case.equations.state(z)

    def _case_at(self, position: int) -> Case:
        # No step is taken along the axes, so any measure of them will do.
        scenario = Scenario([*self.scenario, self.steps[position]])
        return Case.of(self._at_base, scenario, np.eye(len(self.study.origin)))


class StepBlock:
    """Some steps, solved with every coordinate at 0. Arrays have a row for each, with NaN where it has no solution."""

    margins: np.ndarray

    def __init__(self, flows: StepFlows, positions: np.ndarray, may_be_rough: bool = False) -> None:
        """A rough block's margins are off by less than `ROUGH_ERROR`. One that comes near a limit is never rough."""
        self.flows, self.positions = flows, positions
        self.values = flows.steps.values(positions)
        self.values -= flows.anchor_values
        if flows.regulated and flows.batch:
            own = flows.regulated
            before = own.completed(own.solve(own.steps.values(positions) - own.anchor_values), positions)
            flows.study.model.controls.hold(self.values, before, flows.batch.anchor.state)
        self._solve(ROUGH_STEP if may_be_rough else LAST_STEP)
        if may_be_rough and not self.margins.min() > 2 * ROUGH_ERROR:
            self._solve(LAST_STEP, None if np.isnan(self.margins[:, 0]).any() else self.state)
        if flows.study.options.existing_violations == "relax" and not self.margins.min() >= 0:
            self.limits = [relaxed_at(limit, self.state, flows.study.options) for limit in self.given]
            self.margins = margins_of(self.limits, self.state)

    @property
    def is_rough(self) -> bool:
        return self._last_step == ROUGH_STEP

    def _solve(self, last_step: float, start: State | None = None) -> None:
        flows, self._last_step = self.flows, last_step
        self.state = flows.completed(flows.solve(self.values, start, last_step), self.positions)
        self.given = [
            limit.relative_to(self.state) if isinstance(limit, VoltageChange) else limit for limit in flows.case.limits
        ]
        """The limits before any is relaxed."""
        self.limits, self.margins = self.given, margins_of(self.given, self.state)

    def margins_at(self, places: np.ndarray) -> Iterator[np.ndarray]:
        """For each place, step by margin."""
        flows, factors = self.flows, self.flows.steps.factors[self.positions]
        for place in places:
            amounts = factors * [*place, *flows.rise]
            if amounts.any():
                state = flows.solve(self.values + amounts @ flows.directions, self.state, self._last_step)
                yield margins_of(self.limits, state)
            else:
                yield self.margins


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
