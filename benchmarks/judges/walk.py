"""Two judges of a point that share no code with the package: continuation along a straight line, and runpp.

Points of the plane are demand added to the base case, in MW or Mvar:

    grid = Grid(net)
    judge = Judge(grid, [(4, "p_mw"), (8, "p_mw")])
    stop = judge.walk(judge.base, (1000, 500), grid.limits(0.9, 1.1))
    print(stop.limit, stop.state.point)
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
from numpy.typing import ArrayLike

from judges.equations import Equations, State, factorize, response
from judges.grid import RUNPP, Grid, Label, Limits
from judges.steering import steer_each
from judges.stepper import Stops, stop_labels, walk_each
from judges.verdicts import JudgeFailed, point_text

PRECISION = 1e-11  # of the way to the target
SAME_SHEET = 0.1  # p.u.; a solution further from its start may belong to another sheet
NO_VOLTAGE = 1e-4  # p.u.; polar coordinates are singular at zero

Move = Mapping[int, complex]
"""The demand in MVA that one unit of an axis adds, by bus."""


@dataclass(frozen=True)
class Stop:
    """Where a walk ended. `limit` is one of the package's names for limits, or "reached" at the target."""

    limit: str
    state: State


class Judge:
    """Judges points in the plane of two axes, each a (bus, "p_mw" or "q_mvar") or a `Move`."""

    def __init__(self, grid: Grid, axes: Sequence[tuple[int, str] | Move], equations: Equations | None = None) -> None:
        self.grid = grid
        moves = [{axis[0]: {"p_mw": 1, "q_mvar": 1j}[axis[1]]} if isinstance(axis, tuple) else axis for axis in axes]
        self._buses = sorted({bus for move in moves for bus in move})
        self._by_bus = np.array([[move.get(bus, 0) for bus in self._buses] for move in moves], complex)
        self.equations = equations or Equations(grid)
        self.base, self.floor = self.equations.base, NO_VOLTAGE
        self._per_unit = np.zeros((len(axes), grid.size), complex)
        np.add.at(self._per_unit.T, grid.node[self._buses].to_numpy(), self._by_bus.T / grid.sn_mva)

    def demand(self, point: ArrayLike) -> np.ndarray:
        """The added P + jQ of every node in p.u., for one point or for rows of them."""
        return np.asarray(point) @ self._per_unit

    def walk(self, start: State, target: ArrayLike, limits: Limits | None = None) -> Stop:
        """Follow the solution in a straight line from a state within the limits, to the first limit or the target."""
        limits = limits or self.grid.no_limits
        if (limits.margins_at(start.voltage) < 0).any():
            raise ValueError("the walk starts beyond a limit")
        stops = self.walk_all(start[None], np.array([target], float), limits)
        if not (stops.reached | stops.blocked)[0]:
            raise JudgeFailed(f"the continuation stalls at {point_text(stops.state.point[0])}")
        return Stop(stops.label(0)[0], stops.state[0])

    def walk_all(
        self,
        starts: State,
        targets: np.ndarray,
        limits: Limits,
        precision: ArrayLike = PRECISION,
        watched: ArrayLike = True,
        longest: ArrayLike = np.inf,
    ) -> Stops:
        """Many walks at once. `watched` may have a row for each, to mark those of `limits.labels` that stop it."""
        count, moves, labels = len(targets), targets - starts.point, stop_labels(self.equations, limits)
        binds, ends = np.zeros((count, len(labels)), bool), (starts.unknowns.copy(), starts.modes.copy())
        binds[:, 0] = ~moves.any(axis=1)
        demands, watched = self.grid.demand + self.demand(starts.point), np.full((count, len(limits.labels)), watched)
        ways = demands, self.demand(moves), np.full(count, precision, float), watched, np.full(count, longest, float)
        shares, lengths = walk_each(self.equations.model, limits.meters, ways, self.floor, ends, binds)
        return Stops(State(starts.point + shares[:, None] * moves, *ends), binds, labels, lengths)

    def steer_all(self, starts: State, moves: np.ndarray, limits: Limits) -> Stops:
        """Walks that set out with these moves, but go straight on in the state."""
        labels, ends = stop_labels(self.equations, limits), tuple(own.copy() for own in vars(starts).values())
        binds, plane = np.zeros((len(moves), len(labels)), bool), (self.grid.demand, self._per_unit, moves)
        lengths = steer_each(self.equations.model, limits.meters, plane, self.floor, ends, binds)
        return Stops(State(*ends), binds, labels, lengths)

    def responses(self, state: State) -> np.ndarray:
        """The derivatives of a solution's unknowns by the two coordinates, as rows."""
        model, x = self.equations.model, state.unknowns
        factors = factorize(model, x, self.grid.demand + self.demand(state.point), state.modes)
        if not factors.sign:
            raise JudgeFailed(f"the Jacobian is singular at {point_text(state.point)}")
        return np.array([response(model, factors, x, direction, state.modes) for direction in self._per_unit])

    def own_labels(self, label: Label) -> list[Label]:
        """What ends a walk where a result's label is true. The bus of a collapse is no limit, and is not judged."""
        limit, element, index = label
        if limit == "q_limit_collapse":
            row = self.grid.net[element].loc[index]
            return [(limit, "node", self.grid.node[row[end]]) for end in ("bus", "from_bus", "to_bus") if end in row]
        return [(limit, None, None) if limit == "collapse" else label]

    def runpp_feasible(self, point: ArrayLike, limits: Limits, near: State) -> bool | None:
        """Whether runpp, started from a state nearby, converges within the limits.

        None where its answer says nothing about the operating region: it found a distant solution, or it was misled
        by never releasing a generator from a Q limit.
        """
        grid, (net, rows) = self.grid, self._net_with_sgens
        fed = -np.asarray(point) @ self._by_bus
        net.sgen.loc[rows, "p_mw"], net.sgen.loc[rows, "q_mvar"] = fed.real, fed.imag
        try:
            pp.runpp(net, **grid.options, **grid.runpp_start(near.voltage), **RUNPP)
        except pp.LoadflowNotConverged:
            # The start was poor if generators had to be switched, or where it cannot be set: at auxiliary nodes, and
            # at the angles of further slacks, which are free if the slack is distributed.
            poor_start = (grid.is_pv & grid.enforce_q_lims).any() or grid.node.nunique() < grid.size
            poor_start |= grid.distributed_slack and grid.is_slack.sum() > 1
            return None if poor_start else False
        voltage = net._ppc["internal"]["V"]
        if (np.abs(voltage - near.voltage) > SAME_SHEET * np.abs(near.voltage).clip(1)).any():
            return None
        if self.equations.should_release(voltage, grid.demand + self.demand(point)):
            return None
        return limits.hold(grid.runpp_readings(net))

    @cached_property
    def _net_with_sgens(self) -> tuple[pp.pandapowerNet, list[int]]:
        net = copy.deepcopy(self.grid.net)
        return net, list(pp.create_sgens(net, self._buses, p_mw=0.0))
