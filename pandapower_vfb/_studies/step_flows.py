"""One scenario's power flows at many time steps, and each step's own limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.powerflow import solve_at
from pandapower_vfb._grid.state import State
from pandapower_vfb._studies.cases import Case, widened
from pandapower_vfb._studies.study import Study

VALUES_AT_ONCE = 1 << 17  # points times nodes


class StepFlows:
    def __init__(self, study: Study, scenario: Scenario) -> None:
        assert study.steps is not None
        self.study, self.scenario, self.steps = study, scenario, study.steps
        self.case = Case.of(study.at_level(None), scenario)
        self.margin_count = 1 + sum(map(len, self.case.limits))

    def blocks(self, positions: np.ndarray, places: int) -> Iterator[StepBlock]:
        """Of a size that bounds the memory for so many places."""
        size = max(VALUES_AT_ONCE // (self.case.equations.grid.size * places), 1)
        return (StepBlock(self, positions[first : first + size]) for first in range(0, len(positions), size))

    def solve(self, positions, places, is_base):
        study = self.study.at_level(None) if is_base else self.study
        rows = []
        for position, place in zip(positions, places, strict=True):
            case = Case.of(study, Scenario([*self.scenario, self.steps[position]]), np.eye(len(place)))
            point = solve_at(case.unlimited, place)
            rows.append(point.z if point else np.full(case.equations.layout.size + len(place), np.nan))
        return self.case.equations.state(np.array(rows))


class StepBlock:
    """Some steps, solved with every coordinate at 0. Arrays have a row for each, with NaN where it has no solution."""

    def __init__(self, flows: StepFlows, positions: np.ndarray) -> None:
        self.flows, self.positions = flows, positions
        self.state = flows.solve(positions, np.zeros((len(positions), len(flows.study.origin))), True)
        self.given = [
            limit.relative_to(self.state) if isinstance(limit, VoltageChange) else limit for limit in flows.case.limits
        ]
        """The limits before any is relaxed."""
        self.limits = self.given
        if flows.study.options.existing_violations == "relax":
            self.limits = [self._relaxed(limit) for limit in self.given]
        self.margins = margins_of(self.limits, self.state)

    def margins_at(self, places: np.ndarray) -> np.ndarray:
        """As (places, steps, margins)."""
        count = len(self.positions)
        return np.array(
            [
                margins_of(self.limits, self.flows.solve(self.positions, np.tile(place, (count, 1)), False))
                for place in places
            ]
        )

    def _relaxed(self, limit: Threshold) -> Threshold:
        """As in `Case.from_base`: all rows of an element get the threshold of its worst."""
        margins = limit.margins(self.state)
        if not (margins < 0).any():
            return limit
        elements = element_numbers(limit)
        steps, rows = worst_broken(margins, elements)
        values = np.full((len(margins), len(limit)), np.nan)
        values[steps, elements[rows]] = widened(
            limit, limit.quantities(self.state)[steps, rows], self.flows.study.options
        )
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
