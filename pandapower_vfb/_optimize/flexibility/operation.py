"""One dispatch in every scenario that must hold: what the grid draws, all margins, and their sensitivities."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.case import in_words
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._optimize.flexibility.powers import NodePowers, interface_powers
from pandapower_vfb._optimize.flexibility.variables import VM, P, Q, Variables
from pandapower_vfb._optimize.flows import Flow, Solution
from pandapower_vfb._results.labels import Cause

MOST_ADDED_AT_ONCE = 3
ROUNDING = 1e-9
_GEN_LIMITS = ("min_q_mvar", "max_q_mvar", "sn_mva")


class GenLimits:
    """The margins of the gens whose voltage is a variable: to their least Q, their greatest Q, and their sn_mva.

    As in ``runpp``, the gens of a node share its Q in proportion to their ranges.
    """

    def __init__(self, flow: Flow, variables: Variables) -> None:
        units, model = variables.units, flow.study.model
        running = model.generators.indices[flow.case.running & (model.generators.elements == "gen")]
        rows = np.flatnonzero((variables.numbers[:, VM] >= 0) & np.isin(units.indices, running))
        self.rows = rows = rows[~flow.case.equations.grid.is_dead[model.nodes_of(units.buses[rows])]]
        nodes, self.places = np.unique(model.nodes_of(units.buses[rows]), return_inverse=True)
        self.flow, self.variables, self.powers = flow, variables, NodePowers.at(nodes, flow)
        low, high = units.low[rows, Q], units.high[rows, Q]
        widths = high - low + 1e-12
        shares = widths / np.bincount(self.places, widths)[self.places]
        self.factors, self.offsets = shares * model.sn_mva, low - shares * np.bincount(self.places, low)[self.places]
        self.thresholds = np.array([low, high, units.sn_mva[rows]])
        self.scales = np.maximum(np.hypot(*np.maximum(-units.low, units.high)[rows].T), 1e-6)

    def __len__(self) -> int:
        return self.thresholds.size

    def outputs(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """P and Q in MW and Mvar."""
        q_mvar = self.offsets + self.factors * self.powers.values(solution).imag[self.places]
        return self.variables.set_points(solution.place)[self.rows, P], q_mvar

    def margins(self, solution: Solution) -> np.ndarray:
        if not len(self):
            return np.zeros(0)
        (p, q), (low, high, sn_mva) = self.outputs(solution), self.thresholds
        # A range without width is met to within rounding only.
        give = 1e-5 * self.scales * (high - low < 1e-5 * self.scales)
        return (np.minimum([q - low + give, high - q + give, sn_mva - np.hypot(p, q)], 1e9) / self.scales).ravel()

    def sensitivities(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        (kinds, gens), (p, q), every = np.divmod(rows, len(self.rows)), self.outputs(solution), np.arange(len(rows))
        sizes = np.hypot(p, q)[gens] + 1e-300
        by_q = np.choose(kinds, [1.0, -1.0, -q[gens] / sizes]) * (self.factors / self.scales)[gens]
        weights = np.zeros((len(rows), len(self.powers.nodes)), complex)
        weights[every, self.places[gens]] = 1j * by_q
        slopes = solution.sensitivities(self.powers.gradients(solution, weights)) + self.powers.by_place(weights)
        own = self.variables.numbers[self.rows[gens], P]
        slopes[every, own] -= (kinds == 2) * p[gens] / sizes * self.variables.spans[own] / self.scales[gens]
        return slopes

    def cause(self, row: int) -> tuple[Cause, float]:
        kind, gen = divmod(row, len(self.rows))
        cause = Cause(_GEN_LIMITS[kind], "gen", int(self.variables.units.indices[self.rows[gen]]))
        return self.flow.labelled(cause), float(self.thresholds[kind, gen])


@dataclass(frozen=True, eq=False)
class Block:
    """A scenario's margins: those of the grid, and then those of the gens."""

    flow: Flow
    gens: GenLimits

    def margins(self, solution: Solution) -> np.ndarray:
        return np.concatenate([solution.margins, self.gens.margins(solution)])


class Problem:
    """The scenarios that a dispatch has broken so far are ``stacked``, and the others are checked at each vertex.

    The first is the intact grid, with its regulators in the middle of their dead bands. It tells what is drawn.
    Margins are numbered through the stacked blocks. Blocks are only ever appended, so a margin keeps its number.
    """

    def __init__(self, study: Study, variables: Variables, at: tuple[str, list[int]]) -> None:
        self.variables, self.study = variables, variables.parameters.as_axis_of(study)
        first, base = self._block(Scenario(), None)
        if base is None:
            raise NoFeasibleRegion(
                "The power flow has no solution at the base case. Give the units set-points with one. "
                + advice.on_no_solution(self.study)
            )
        self.stacked, self.starts = [first], [0, len(first.flow) + len(first.gens)]
        others = [scenario for scenario in (self.study.first, *self.study.scenarios) if scenario]
        self.waiting = [self._block(scenario, base)[0] for scenario in others]
        self.interface = interface_powers(first.flow, *at)
        self.base = Operation(self, [base])

    def copy(self) -> Problem:
        """One that stacks scenarios by itself."""
        other = copy.copy(self)
        other.stacked, other.waiting, other.starts = list(self.stacked), list(self.waiting), list(self.starts)
        return other

    def _block(self, scenario: Scenario, near: Solution | None) -> tuple[Block, Solution | None]:
        flow, base = Flow.of(self.study, self.variables.parameters, scenario), None
        options = self.study.options
        if near is None or options.existing_violations == "relax" or "max_vm_change_pu" in options.limits:
            flow, base = flow.from_base(near)
            if base is None and near is not None and "max_vm_change_pu" in options.limits:
                raise NoFeasibleRegion(f"max_vm_change_pu needs a solution at the base case{in_words(scenario)}.")
        return Block(flow, GenLimits(flow, self.variables)), base

    def operate(self, place: np.ndarray, near: Operation) -> Operation | None:
        """None if a stacked scenario has no solution. That one is then ``unsolved``."""
        solutions: list[Solution] = []
        for number, block in enumerate(self.stacked):
            solution = block.flow.solve(place, near.solutions[number] if number < len(near.solutions) else solutions[0])
            if solution is None:
                self.unsolved = block.flow
                return None
            solutions.append(solution)
        return Operation(self, solutions)

    def stack_broken(self, operation: Operation) -> bool:
        """Stack the worst of the waiting scenarios in which this dispatch breaks a limit, and say if there was one."""
        margins = []
        for block in self.waiting:
            solution = block.flow.solve(operation.place, operation.solutions[0])
            margins.append(block.margins(solution).min(initial=1.0) if solution else -math.inf)
        broken = [self.waiting[row] for row in np.argsort(margins)[:MOST_ADDED_AT_ONCE] if margins[row] < -ROUNDING]
        for block in broken:
            self.waiting.remove(block)
            self.stacked.append(block)
            self.starts.append(self.starts[-1] + len(block.flow) + len(block.gens))
        return bool(broken)

    def locate(self, row: int) -> tuple[int, int]:
        """A margin's block, and its row there."""
        number = int(np.searchsorted(self.starts, row, "right")) - 1
        return number, row - self.starts[number]

    def cause(self, row: int) -> tuple[Cause, float]:
        number, row = self.locate(row)
        flow, gens = self.stacked[number].flow, self.stacked[number].gens
        return flow.cause(row) if row < len(flow) else gens.cause(row - len(flow))


@dataclass(frozen=True, eq=False)
class Operation:
    problem: Problem
    solutions: list[Solution]
    """For each block that was stacked at the time."""

    @property
    def place(self) -> np.ndarray:
        return self.solutions[0].place

    @cached_property
    def drawn(self) -> np.ndarray:
        """P and Q at the interface, in MW and Mvar."""
        total = self.problem.interface.values(self.solutions[0]).sum() * self.problem.study.model.sn_mva
        return np.array([total.real, total.imag])

    @cached_property
    def margins(self) -> np.ndarray:
        return np.concatenate(
            [block.margins(one) for block, one in zip(self.problem.stacked, self.solutions, strict=False)]
        )

    @cached_property
    def drawn_slopes(self) -> np.ndarray:
        """The derivatives of `drawn` by the variables."""
        interface, first = self.problem.interface, self.solutions[0]
        weights = np.outer([1, 1j], np.full(len(interface.nodes), self.problem.study.model.sn_mva))
        return first.sensitivities(interface.gradients(first, weights)) + interface.by_place(weights)

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        """The derivatives of these margins by the variables."""
        slopes = np.empty((len(rows), len(self.place)))
        for block, solution, start in zip(self.problem.stacked, self.solutions, self.problem.starts, strict=False):
            split = start + len(block.flow)
            if (own := (rows >= start) & (rows < split)).any():
                slopes[own] = solution.sensitivities(solution.gradients(rows[own] - start))
            if (own := (rows >= split) & (rows < split + len(block.gens))).any():
                slopes[own] = block.gens.sensitivities(solution, rows[own] - split)
        return slopes

    def set_points(self) -> np.ndarray:
        """By unit: P, Q and voltage. A gen's Q is the one that follows, and other units have no voltage."""
        variables, gens, first = self.problem.variables, self.problem.stacked[0].gens, self.solutions[0]
        values, is_gen = variables.set_points(self.place), variables.units.is_gen
        if is_gen.any():
            values[gens.rows, Q] = gens.outputs(first)[1]
            values[is_gen, VM] = first.state.vm[self.problem.study.model.nodes_of(variables.units.buses[is_gen])]
        readouts, stops = variables.units.readouts, variables.units.q_stops
        values[readouts >= 0, Q] = self.controls()[readouts[readouts >= 0]].clip(*stops[readouts >= 0].T)
        return values

    def controls(self, block: int = 0) -> np.ndarray:
        """What the controllers have set."""
        solution = self.solutions[block]
        return self.problem.study.model.controls.values(solution.equations.devices, solution.state)
