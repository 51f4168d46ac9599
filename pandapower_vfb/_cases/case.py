"""One scenario's equations and limits, and the first solution of a study."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.queue import Built
from pandapower_vfb._adapter.scenarios import Scenario, Variant
from pandapower_vfb._adapter.steps import TimeStep
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.options import Options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._errors import InvalidArgument, NoFeasibleRegion
from pandapower_vfb._grid.devices.reactive_limits import HOLDING, ReactiveLimits
from pandapower_vfb._grid.devices.sharing import UpperEnd
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import Label, MaxLoading, MinVoltage, Threshold
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.state import State
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._region.search import INSIDE
from pandapower_vfb._solve.powerflow import solve_at, solve_near

FEWEST_DIGITS = 5
MOST_NAMED = 5


class Violation(NamedTuple):
    label: Label
    scenario: Scenario
    value: float
    threshold: float
    phase: str | None = None

    def labels(self) -> dict[str, Any]:
        return {**self.scenario.labels(), "phase": self.phase}

    def __str__(self) -> str:
        limit, element, index = self.label
        shown = ((f"{self.value:.{n}g}", f"{self.threshold:.{n}g}") for n in range(FEWEST_DIGITS, 18))
        value, threshold = next((pair for pair in shown if pair[0] != pair[1]), (self.value, self.threshold))
        where = ("" if self.phase is None else f" on phase {self.phase}") + in_words(self.scenario)
        return f"{element} {index}{where} is at {value} against {limit} = {threshold}"


def in_words(scenario: Scenario) -> str:
    """A scenario as the end of a sentence, such as `` with line 3 out at time step 7``."""
    return "".join(
        f" with {one.in_words()}" if isinstance(one, Contingency | Built) else f" at {one}" for one in scenario
    )


@dataclass(frozen=True, eq=False)
class Case:
    """A scenario, ready to be solved. ``relaxed`` lists widened limits with their new thresholds."""

    scenario: Scenario
    equations: Equations
    limits: Sequence[Threshold]
    running: np.ndarray
    """For each of the model's generators, whether it is in service."""
    model: Model
    relaxed: Sequence[Violation] = ()

    @classmethod
    def of(cls, study: Study, scenario: Scenario, unwhitening: np.ndarray | None = None) -> Case:
        """The case of a scenario.

        ``unwhitening`` measures the parameters in another scenario, for one in which an axis may move nothing.
        """
        return cls.of_variant(study, scenario, study.variant(scenario), unwhitening)

    @classmethod
    def of_variant(cls, study: Study, scenario: Scenario, variant: Variant, unwhitening: np.ndarray | None) -> Case:
        may_idle = variant.changes is not study.as_given.changes or variant.grid.is_dead.any()
        equations = study.equations(variant, 0.1 * unwhitening if may_idle and unwhitening is not None else None)
        return cls(scenario, equations, variant.limits.on(variant.grid, study.moves_vm), variant.running, study.model)

    @property
    def unlimited(self) -> GridManifold:
        return GridManifold(self.equations)

    def generator_modes(self, equations: Equations) -> np.ndarray:
        """For each generator, -1 or +1 if these modes have it at its least or greatest reactive power."""
        modes = np.zeros(equations.grid.size, np.int8)
        for device in equations.devices:
            if isinstance(device, ReactiveLimits):
                modes[device.nodes] = equations.modes[equations.modes_of(device)] - HOLDING
        return modes[self.model.generators.nodes] * self.running

    def violations(self, state: State) -> list[Violation]:
        """The limits that a state breaks, the worst first.

        An element has one, though both its ends may be overloaded.
        """
        found = []
        for limit in self.limits:
            margins, values = limit.margins(state), limit.quantities(state)
            for row in np.flatnonzero(margins < 0).tolist():
                phase = self.model.phase_of(limit, row)
                violation = Violation(limit.label(row), self.scenario, values[row], limit.thresholds[row], phase)
                found.append((margins[row], violation))
        worst: dict[Label, Violation] = {}
        for _, violation in sorted(found, key=lambda item: item[0]):
            worst.setdefault(violation.label, violation)
        return list(worst.values())

    def from_base(self, state: State, options: Options) -> Case:
        """This case with the limits that follow from its base case: relaxed ones, and voltage changes."""
        limits = [limit.relative_to(state) if isinstance(limit, VoltageChange) else limit for limit in self.limits]
        case = replace(self, limits=limits)
        return case._relaxed_at(state, options) if options.existing_violations == "relax" else case

    def _relaxed_at(self, state: State, options: Options) -> Case:
        """This case with broken limits relaxed. An element's terminals and phases get the worst's threshold."""
        violations, limits, listed = self.violations(state), [], {}
        for limit in self.limits:
            thresholds = limit.thresholds.copy()
            for violation in (violation for violation in violations if violation.label.limit == limit.name):
                _, element, index = violation.label
                rows = np.flatnonzero(limit.indices == index)
                threshold = float(widened(limit, np.array(violation.value), options))
                thresholds[rows[limit.elements[rows] == element]] = threshold
                listed[violation.label] = violation._replace(threshold=threshold)
            limits.append(replace(limit, thresholds=thresholds))
        return replace(self, limits=limits, relaxed=[listed[violation.label] for violation in violations])

    def without_idle_limits(self, point: Point) -> Case:
        """This case without voltages that sit on their limit and that no axis moves, as beside a slack.

        A regulator lets it go at an end stop, though. So with regulators it keeps a limit, just past its value.
        """
        limits = []
        for limit in self.limits:
            is_idle = np.abs(limit.margins(point.state)) <= INSIDE
            if is_idle.any():
                for direction in point.frame:
                    is_idle &= np.abs(limit.slopes(point.state, direction)) < VIOLATED
                past = np.where(is_idle, limit.just_past(limit.quantities(point.state)), limit.thresholds)
                may_wake = self.model.controls.readouts and not isinstance(limit, UpperEnd)
                limit = replace(limit, thresholds=past) if may_wake else limit.only(~is_idle)
            limits.append(limit)
        return replace(self, limits=limits)


def widened(limit: Threshold, values: np.ndarray, options: Options) -> np.ndarray:
    """The thresholds to which ``"relax"`` moves a limit that these values break."""
    if isinstance(limit, MinVoltage) and options.relax_by_pu is not None:
        return values - limit.sign * options.relax_by_pu
    if limit.name == MaxLoading.name and options.relax_by_percent is not None:
        return values + options.relax_by_percent
    return limit.just_past(values)


def named(violations: Sequence[object]) -> str:
    more = f"; and {len(violations) - MOST_NAMED} more" if len(violations) > MOST_NAMED else ""
    return "; ".join(map(str, violations[:MOST_NAMED])) + more


def opening_scenario(study: Study) -> Scenario:
    """The study's first scenario, at one of its steps if it has any."""
    return study.first if study.steps is None else Scenario([*study.first, study.steps.fullest])


def case_alone(study: Study, scenario: Scenario) -> Case:
    """A case that needs no other to measure its parameters, though a plant may stand still in it."""
    step = scenario.find(TimeStep)
    is_idle = step is not None and step.is_idle
    point = solve_near(Case.of(study, study.first).unlimited, study.origin) if is_idle else None
    return Case.of(study, scenario, None if point is None else Scales(point, 1.0).unwhitening)


def first_case(study: Study, near: Point | None = None, scenario: Scenario | None = None) -> tuple[Case, Point]:
    """A scenario, by default the study's first, solved at the origin or else at some other place.

    ``near`` is a first guess.
    """
    scenario = study.first if scenario is None else scenario
    if study.steps is not None and scenario.find(TimeStep) is None:
        raise InvalidArgument("profiles does not apply to this function. Leave it out.")
    case = case_alone(study, scenario)
    manifold = case.unlimited
    point = solve_at(manifold, study.origin, near) if near and not near.place.any() else None
    point = point or solve_near(manifold, study.origin) or (solve_at(manifold, near.place, near) if near else None)
    if point is None:
        raise NoFeasibleRegion(
            f"The power flow has no solution at the base case{in_words(scenario)}, and none was found elsewhere along "
            f"the axes. {advice.on_no_solution(study)}"
        )
    if need := _need_of_base_case(study, case):
        at_base = point if study.level is None else _solution_as_given(study, case, None)
        if at_base is None or at_base.place.any():
            raise _no_base_case(study, need, scenario)
        case = case.from_base(at_base.state, study.options)
    return case.without_idle_limits(point), point


def further_case(study: Study, scenario: Scenario, near: Point, unwhitening: np.ndarray) -> Case:
    """Another scenario, with limits that follow from its own base case. ``near`` is a solution of the first."""
    case = Case.of(study, scenario, unwhitening)
    need = _need_of_base_case(study, case)
    if need and (point := _solution_as_given(study, case, near, unwhitening)):
        return case.from_base(point.state, study.options)
    if need == VoltageChange.name:
        raise _no_base_case(study, need, scenario)
    return case


def _need_of_base_case(study: Study, case: Case) -> str | None:
    """The option for which the limits depend on the solution at the base case, if there is one."""
    if any(isinstance(limit, VoltageChange) for limit in case.limits):
        return VoltageChange.name
    return "existing_violations='relax'" if study.options.existing_violations == "relax" and case.limits else None


def _no_base_case(study: Study, option: str, scenario: Scenario) -> NoFeasibleRegion:
    return NoFeasibleRegion(
        f"{option} needs the base case's voltages, but its power flow has no solution{in_words(scenario)}. "
        + advice.on_no_solution(study)
    )


def _solution_as_given(
    study: Study, case: Case, near: Point | None, unwhitening: np.ndarray | None = None
) -> Point | None:
    """The solution with every axis at its base case, even a third one. None if there is none."""
    if study.level is not None:
        study, scenario = study.at_level(None), case.scenario
        case = case_alone(study, scenario) if unwhitening is None else Case.of(study, scenario, unwhitening)
    return solve_at(case.unlimited, study.origin, near)
