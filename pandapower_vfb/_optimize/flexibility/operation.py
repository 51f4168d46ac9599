"""One dispatch in every scenario that must hold: what the grid draws, all margins, and their sensitivities."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_vfb._adapter.checks import refuse
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.case import in_words
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument, NoFeasibleRegion
from pandapower_vfb._optimize.flexibility.powers import NodePowers, interface_powers
from pandapower_vfb._optimize.flexibility.variables import VM, P, Q, Variables
from pandapower_vfb._optimize.flows import Flow, Solution
from pandapower_vfb._optimize.programs import Solver
from pandapower_vfb._optimize.screening import PlaceScreen
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._security.box_search import Points
from pandapower_vfb._security.step_flows import margins_of
from pandapower_vfb._solve.batch import Batch, Solutions

SLIGHTLY = 1e-6  # of a margin: far more than any rounding, so that no vertex seems to break a limit
BOX_ROUNDING = 3e-6  # of a margin: a smaller gap between two members of the box is not pursued
ROUNDING, SCREEN_ROUNDING = 1e-9, 1e-8  # of a margin: in a single power flow, and in a batch
EXACT_ROUNDS = 6  # of adding members of the box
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
        self.curves = {gen: curve for gen, curve in enumerate(units.curves[rows]) if curve is not None}
        for gen in (gen for gen in self.curves if shares[gen] < 1):
            problem = "it has a capability curve and shares its bus with another gen, which is not modelled."
            advice = "Merge the two, or set reactive_capability_curve to False."
            refuse("gen", units.indices[rows[gen]], f"{problem} {advice}")
        self.scales = np.maximum(np.hypot(*np.maximum(-units.low, units.high)[rows].T), 1e-6)

    def __len__(self) -> int:
        return self.thresholds.size

    def outputs(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The gens' P in MW and Q in Mvar."""
        q_mvar = self.offsets + self.factors * self.powers.values(solution).imag[self.places]
        return self.variables.set_points(solution.place)[self.rows, P], q_mvar

    def margins(self, solution: Solution) -> np.ndarray:
        if not len(self):
            return np.zeros(0)
        (p, q), (low, high, sn_mva) = self.outputs(solution), self.thresholds.copy()
        for gen, curve in self.curves.items():
            low[gen], high[gen] = curve.at(p[gen])
        # A range without width is met to within rounding only.
        give = 1e-5 * self.scales * (high - low < 1e-5 * self.scales)
        return (np.minimum([q - low + give, high - q + give, sn_mva - np.hypot(p, q)], 1e9) / self.scales).ravel()

    def sensitivities(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        (kinds, gens), (p, q), every = np.divmod(rows, len(self.rows)), self.outputs(solution), np.arange(len(rows))
        sizes = np.hypot(p, q)[gens] + 1e-300
        by_q = np.choose(kinds, [1.0, -1.0, -q[gens] / sizes]) * (self.factors / self.scales)[gens]
        weights = np.zeros((len(rows), len(self.powers.nodes)), complex)
        weights[every, self.places[gens]] = 1j * by_q
        slopes = solution.sensitivities.of_gradients(self.powers.gradients(solution, weights))
        slopes += self.powers.by_place(weights)
        own = self.variables.numbers[self.rows[gens], P]
        by_p = np.zeros(self.thresholds.shape)
        by_p[2] = -p / (np.hypot(p, q) + 1e-300)
        for gen, curve in self.curves.items():
            by_p[:2, gen] = curve.slopes_at(p[gen]) * [-1, 1]
        slopes[every, own] += by_p[kinds, gens] * self.variables.spans[own] / self.scales[gens]
        return slopes

    def cause(self, row: int) -> tuple[Cause, float]:
        kind, gen = divmod(row, len(self.rows))
        cause = Cause(_GEN_LIMITS[kind], "gen", int(self.variables.units.indices[self.rows[gen]]))
        is_curve = gen in self.curves and kind < 2  # its value changes along an edge
        return self.flow.labelled(cause), math.nan if is_curve else float(self.thresholds[kind, gen])


@dataclass(frozen=True, eq=False)
class Block:
    """A scenario's margins: those of the grid, and then those of the gens."""

    flow: Flow
    gens: GenLimits
    base: Solution | None
    """Its solution at the base case, if it has one."""

    def __len__(self) -> int:
        return len(self.flow) + len(self.gens)

    def margins(self, solution: Solution) -> np.ndarray:
        return np.concatenate([solution.margins, self.gens.margins(solution)])

    def margins_at(self, places: np.ndarray) -> np.ndarray:
        """A row for each place, after a first column that is minus infinity where there is no solution."""
        batch, parts = Batch(self.flow.case.equations, self.base.point if self.base else None), []
        for some in np.array_split(places, -(-len(places) // batch.block_size)):
            solutions = batch.solve(np.ascontiguousarray(some @ self.flow.directions.matrix))
            parts.append(np.hstack([margins_of(self.flow.limits, solutions.state), self.gen_margins(some, solutions)]))
        return np.nan_to_num(np.concatenate(parts), nan=-np.inf, neginf=-np.inf)

    def gen_margins(self, places: np.ndarray, solutions: Solutions) -> np.ndarray:
        """The gens' margins, with a row for each place and its solution."""
        margins = np.full((len(places), len(self.gens)), np.nan)
        for row in np.flatnonzero(solutions.is_solved).tolist() if len(self.gens) else ():
            margins[row] = self.gens.margins(self.flow.from_batch(places[row], solutions, row))
        return margins


class DispatchProblem:
    """The units in a grid. A dispatch is solved in the ``active`` scenarios, which `secure` adds to.

    The first is the intact grid, with its regulators in the middle of their dead bands. It tells what is drawn.
    Margins are numbered through the active scenarios. These are only ever appended, so a margin keeps its number.
    """

    def __init__(self, study: Study, variables: Variables, at: tuple[str, list[int]]) -> None:
        self.variables, self.study = variables, study
        self.blocks: dict[Scenario, Block] = {}
        first = self.block(Scenario())
        if first.base is None:
            raise NoFeasibleRegion(
                "The power flow has no solution at the base case. Give the units set-points with one. "
                + advice.on_no_solution(self.study)
            )
        if study.queue and len(first.gens):  # its search follows the grid's margins alone
            raise InvalidArgument(
                "queue cannot be combined with gens whose voltage is dispatched. Set controllable to False in net.gen, "
                "or leave the queue out."
            )
        self.active, self.starts, self._rounds = [first], [0, len(first)], 0
        self.reserves = np.zeros(len(first))
        """What must be left of each margin."""
        self.interface = interface_powers(first.flow, *at)
        self.base, self.solver = Operation(self, [first.base]), Solver()

    def copy(self) -> DispatchProblem:
        """A copy with its own list of active scenarios."""
        other = copy.copy(self)
        other.active, other.starts, other.solver = list(self.active), list(self.starts), Solver()
        other.base, other._rounds = Operation(other, self.base.solutions), 0
        return other

    def block(self, scenario: Scenario) -> Block:
        if scenario not in self.blocks:
            first = self.blocks.get(Scenario())
            flow, base = Flow.of(self.study, self.variables.parameters, scenario).from_base(
                None if first is None else first.base
            )
            if base is None and first is not None and "max_vm_change_pu" in self.study.options.limits:
                raise NoFeasibleRegion(f"max_vm_change_pu needs a solution at the base case{in_words(scenario)}.")
            self.blocks[scenario] = Block(flow, GenLimits(flow, self.variables), base)
        return self.blocks[scenario]

    def screen(self) -> PlaceScreen:
        """A screen of all scenarios that are not active."""
        active = (block.flow.case.scenario for block in self.active)
        return PlaceScreen(self.study, active, rounding=BOX_ROUNDING)

    def activate(self, scenarios: Sequence[Scenario], places: np.ndarray) -> None:
        """Add scenarios that break a limit at some of these places.

        Where a margin's least value moves through the box with the dispatch, an optimum slips past each new member. So
        after some rounds, a member must keep a reserve in proportion to what it lacks, which doubles with each round.
        """
        are_members = not {self.study.first, *self.study.scenarios}.intersection(scenarios)
        self._rounds += are_members
        for block in map(self.block, scenarios):
            reserves = np.zeros(len(block))
            if are_members and self._rounds > EXACT_ROUNDS:
                lacking = np.nan_to_num(-block.margins_at(places)[:, 1:], posinf=0.0).max(axis=0).clip(0)
                reserves = lacking * 2.0 ** (self._rounds - EXACT_ROUNDS - 1)
            self.active.append(block)
            self.starts.append(self.starts[-1] + len(block))
            self.reserves = np.append(self.reserves, reserves)

    def operate(self, place: np.ndarray, near: Operation) -> Operation | None:
        """The power flows of a dispatch. None if an active scenario has no solution, which is then ``unsolved``."""
        solutions: list[Solution] = []
        place = self.variables.out_of_notches(place)
        for number, block in enumerate(self.active):
            solution = block.flow.solve(place, near.solutions[number] if number < len(near.solutions) else solutions[0])
            if solution is None:
                self.unsolved = block.flow
                return None
            solutions.append(solution)
        return Operation(self, solutions)

    def locate(self, row: int) -> tuple[int, int]:
        """A margin's block, and its row there."""
        number = int(np.searchsorted(self.starts, row, "right")) - 1
        return number, row - self.starts[number]

    def cause(self, row: int) -> tuple[Cause, float]:
        number, row = self.locate(row)
        flow, gens = self.active[number].flow, self.active[number].gens
        return flow.cause(row) if row < len(flow) else gens.cause(row - len(flow))


@dataclass(frozen=True, eq=False)
class Operation:
    """The power flows of one dispatch."""

    problem: DispatchProblem
    solutions: list[Solution]
    """A solution for each block that was active at the time."""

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
        parts = [block.margins(one) for block, one in zip(self.problem.active, self.solutions, strict=False)]
        return np.concatenate(parts) - self.problem.reserves[: self.problem.starts[len(parts)]]

    @cached_property
    def drawn_slopes(self) -> np.ndarray:
        """The derivatives of `drawn` by the variables."""
        interface, first = self.problem.interface, self.solutions[0]
        weights = np.outer([1, 1j], np.full(len(interface.nodes), self.problem.study.model.sn_mva))
        return first.sensitivities.of_gradients(interface.gradients(first, weights)) + interface.by_place(weights)

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        """The derivatives of these margins by the variables."""
        slopes = np.empty((len(rows), len(self.place)))
        for block, solution, start in zip(self.problem.active, self.solutions, self.problem.starts, strict=False):
            split = start + len(block.flow)
            if (own := (rows >= start) & (rows < split)).any():
                slopes[own] = solution.sensitivities.of_margins(rows[own] - start)
            if (own := (rows >= split) & (rows < split + len(block.gens))).any():
                slopes[own] = block.gens.sensitivities(solution, rows[own] - split)
        return slopes

    def predicted(self, move: np.ndarray) -> np.ndarray:
        """Every margin after a move, to first order."""
        parts = []
        for block, solution in zip(self.problem.active, self.solutions, strict=False):
            parts.append(solution.sensitivities.along(move)[: len(block.flow)])
            parts.append(np.zeros(len(block.gens)))
        return self.margins + np.concatenate(parts)

    def set_points(self) -> np.ndarray:
        """By unit: P, Q and voltage. A gen's Q is the one that follows, and other units have no voltage."""
        variables, gens, first = self.problem.variables, self.problem.active[0].gens, self.solutions[0]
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


@dataclass(frozen=True, eq=False)
class Dispatches:
    """Places of an answer, a row for each, as `PlaceScreen` takes them."""

    problem: DispatchProblem
    places: np.ndarray

    def shortfalls(self, scenario: Scenario) -> np.ndarray:
        return -self.problem.block(scenario).margins_at(self.places).min(axis=1) - SCREEN_ROUNDING

    def points(self, scenarios: Sequence[Scenario]) -> Points:
        """The points at which to search the box, without places between two optima that break a limit as they stand."""
        places = self.places[np.max([self.shortfalls(scenario) for scenario in scenarios], axis=0) <= SLIGHTLY]
        block = self.problem.block(scenarios[0])

        def gen_margins(points: np.ndarray, solutions: Solutions) -> np.ndarray:
            return block.gen_margins(places[points], solutions)

        return Points(np.zeros(len(places), int), places, block.flow.directions.matrix, gen_margins)
