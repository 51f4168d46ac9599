"""Two judges of a boundary that share no code with the package: continuation along a ray, and runpp at a point.

Points of the plane are demand added to the base case, in MW or Mvar:

    grid = Grid(net)
    judge = Judge(grid, [(4, "p_mw"), (8, "p_mw")])
    stop = judge.walk(judge.base, (1000, 500), grid.limits(0.9, 1.1))
    print(stop.limit, stop.state.point)
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU

from judges.equations import HELD, Equations, JudgeFailed, State
from judges.grid import RUNPP, Grid, Limits

__all__ = ["Grid", "Judge", "JudgeFailed", "Limits", "State", "Stop"]

PRECISION = 1e-7  # of the way walked
LONGEST_STEP = 0.15  # radians or p.u., in the unknown that moves most
SHORTEST_STEP = 1e-12
MOST_STEPS = 20_000
NO_VOLTAGE = 1e-4  # p.u.; polar coordinates are singular at zero
SAME_SHEET = 0.1  # p.u.; a solution further from its start may belong to another sheet


@dataclass(frozen=True)
class Stop:
    """Where a walk ended. `limit` is one of the package's names for limits, or "reached" at the target."""

    limit: str
    state: State


class Judge:
    """Judges points in the plane of two axes, each a (bus, "p_mw" or "q_mvar")."""

    def __init__(self, grid: Grid, axes: Sequence[tuple[int, str]], equations: Equations | None = None) -> None:
        self.grid, self.axes = grid, axes
        self.equations = equations or Equations(grid)
        self.base = self.equations.base

    def demand(self, point: ArrayLike) -> np.ndarray:
        """The added P and Q of every node, in p.u."""
        added = np.zeros((2, self.grid.size))
        for (bus, quantity), value in zip(self.axes, np.asarray(point), strict=True):
            added[("p_mw", "q_mvar").index(quantity), self.grid.node[bus]] += value / self.grid.sn_mva
        return added

    def walk(self, start: State, target: ArrayLike, limits: Limits | None = None) -> Stop:
        """Follow the solution in a straight line from a state within the limits, to the first limit or the target."""
        limits = limits or self.grid.limits()
        if not limits.hold(self.grid.readings(start.voltage)):
            raise ValueError("the walk starts beyond a limit")
        if np.array_equal(start.point, target):
            return Stop("reached", start)
        return _Walk(self, start, np.asarray(target, float), limits).run()

    def runpp_feasible(self, point: ArrayLike, limits: Limits, near: State) -> bool | None:
        """Whether runpp, started from a state nearby, converges within the limits.

        None where its answer says nothing about the operating region: it found a distant solution, or it was misled
        by never releasing a generator from a Q limit.
        """
        grid, (net, rows) = self.grid, self._net_with_sgens
        for row, (_, quantity), value in zip(rows, self.axes, np.asarray(point), strict=True):
            net.sgen.at[row, quantity] = -value
        try:
            pp.runpp(net, enforce_q_lims=grid.enforce_q_lims, **grid.runpp_start(near.voltage), **RUNPP)
        except pp.LoadflowNotConverged:
            # The start was poor if generators had to be switched, or at auxiliary nodes, which it cannot set.
            poor_start = (grid.is_pv & grid.enforce_q_lims).any() or grid.node.nunique() < grid.size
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
        return net, [pp.create_sgen(net, bus, p_mw=0.0) for bus, _ in self.axes]


@dataclass(frozen=True)
class _Point:
    """A solution z = (angles, magnitudes, share of the way), with the linearisation there."""

    z: np.ndarray
    lu: SuperLU
    tangent: np.ndarray
    orientation: float
    margins: np.ndarray
    slopes: np.ndarray

    @cached_property
    def room(self) -> np.ndarray:
        """The step after which each margin would be zero, if it kept its slope."""
        falling = self.slopes < -1e-7
        return np.where(falling, self.margins / np.where(falling, -self.slopes, 1.0), np.inf)


class _Walk:
    """Predictor-corrector continuation, with the unknown that moves most as its local parameter.

    No step goes further than the first margin's tangent allows, so a margin cannot dip below zero unseen. A step that
    crosses a margin, turns back or changes the sign of the Jacobian's determinant is taken again, shorter.
    """

    def __init__(self, judge: Judge, start: State, target: np.ndarray, limits: Limits) -> None:
        self.grid, self.equations, self.start = judge.grid, judge.equations, start
        self.move = target - start.point
        self.demand = self.grid.demand + judge.demand(start.point)
        self.direction = judge.demand(self.move)
        self.modes = start.modes.copy()
        self.limits = limits
        self.names = ["reached", *limits.names(len(self.grid.free_buses))]

    def run(self) -> Stop:
        z = np.append(self.start.unknowns, 0.0)
        here = self._linearise(z, len(z) - 1)
        if here is None:
            raise JudgeFailed("the Jacobian is singular at the start")
        step, walked = LONGEST_STEP / 3, 0.0
        for _ in range(MOST_STEPS):
            near = PRECISION * walked + 10 * SHORTEST_STEP
            due = np.flatnonzero(here.room < near)
            if len(due) and due[0] < len(self.names):
                return self._stop(self.names[due[0]], here.z + here.room[due[0]] * here.tangent)
            if len(due):
                switched = self._switch(here, due)
                if switched is None:
                    return self._stop("q_limit_collapse", here.z)
                here = switched
                continue
            magnitudes = here.z[self.grid.size : -1]
            if magnitudes.min() < NO_VOLTAGE:
                return self._stop("collapse", here.z)
            to_zero = 1 / max((-here.tangent[self.grid.size : -1] / magnitudes).max(), 1e-9)
            length = min(step, here.room.min(), to_zero / 2)
            there, bend = self._step(here, length)
            if there is None:
                step = length / 2.5
            elif there.tangent[-1] <= 0 or there.orientation != here.orientation:
                if length * here.tangent[-1] < PRECISION * here.z[-1]:
                    return self._stop("collapse", here.z)
                turned = there.tangent[-1] <= 0
                step = length * (max(0.98 * _zero(here.tangent[-1], there.tangent[-1]), 0.01) if turned else 0.5)
            elif (crossed := self._crossed(here, there, near)).any():
                step = length * max(_zero(here.margins[crossed].clip(0), there.margins[crossed]).min(), 0.05)
            else:
                here, walked = there, walked + length
                step = min(step * np.clip(0.04 / (bend + 1e-9), 0.7, 2.0), LONGEST_STEP * max(1, magnitudes.max()))
            if step < SHORTEST_STEP:
                break
        raise JudgeFailed(f"the continuation stalls at {self.start.point + here.z[-1] * self.move}")

    def _stop(self, limit: str, z: np.ndarray) -> Stop:
        return Stop(limit, State(self.start.point + z[-1] * self.move, z[:-1], self.modes))

    @staticmethod
    def _crossed(here: _Point, there: _Point, near: float) -> np.ndarray:
        return there.margins < np.minimum(here.margins, 0) - near * np.abs(there.slopes) - 1e-9

    def _margins(self, z: np.ndarray) -> np.ndarray:
        limits = self.limits.margins(self.grid.readings(self.equations.voltage(z)))
        switches = self.equations.switch_margins(z, self.demand + z[-1] * self.direction, self.modes)
        return np.concatenate([[1 - z[-1]], limits, switches.ravel()])

    def _linearise(self, z: np.ndarray, held: int, previous: np.ndarray | None = None) -> _Point | None:
        """The tangent continues the previous one; without one it points away from the start."""
        lu = self.equations.factorize(z, self.demand + z[-1] * self.direction, self.direction, self.modes, held)
        if lu is None:
            return None
        unit = np.zeros(len(z))
        unit[-1] = 1.0
        tangent = lu.solve(unit)
        size = np.abs(tangent[:-1]).max()
        if not 0 < size < np.inf:
            return None
        if abs(tangent[held]) < 0.3 * size or held == len(z) - 1:
            return self._linearise(z, int(np.abs(tangent[:-1]).argmax()), previous)
        # By Cramer's rule the last entry is det(Jacobian) / det(bordered Jacobian).
        orientation = np.sign(tangent[-1]) * _determinant_sign(lu)
        forward = tangent[-1] if previous is None else tangent[:-1] @ previous[:-1]
        tangent /= np.copysign(size, forward)
        margins = self._margins(z)
        slopes = (self._margins(z + 1e-7 * tangent) - margins) / 1e-7
        return _Point(z, lu, tangent, orientation, margins, slopes)

    def _correct(self, z: np.ndarray, lu: SuperLU) -> np.ndarray | None:
        """Chord iteration: it converges only while the Jacobian stays like that of the last point."""
        last = np.inf
        for _ in range(30):
            mismatch = self.equations.mismatch(z, self.demand + z[-1] * self.direction, self.modes)
            update = lu.solve(np.append(mismatch, 0.0))
            z, size = z - update, np.abs(update[:-1]).max()
            if size < 1e-11 or 0.6 * last < size < 1e-9:
                return z
            if not size <= 0.6 * last:
                break
            last = size
        return None

    def _step(self, here: _Point, length: float) -> tuple[_Point | None, float]:
        """The next point and the corrector's share of the step; no point if the step was too bold to trust."""
        guess = here.z + length * here.tangent
        z = self._correct(guess, here.lu)
        if z is None:
            return None, np.inf
        bend = max(np.abs(z - guess)[:-1].max() - 1e-8, 0.0) / length
        there = self._linearise(z, _fastest(here), here.tangent) if bend < 0.12 else None
        if there is None or np.abs(there.tangent - here.tangent)[:-1].max() > 0.3:
            return None, np.inf
        return there, bend

    def _switch(self, here: _Point, due: np.ndarray) -> _Point | None:
        """Limit or release the generators that are due; None if no choice lets the walk go on."""
        switches, first = self.equations.switches, len(self.names)
        tied, tried = due, {self.modes.tobytes()}
        before = self.modes.copy()
        while len(due):
            side, which = np.divmod(due - first, len(switches))
            nodes = switches[which]
            self.modes[nodes] = np.where(self.modes[nodes] == HELD, 1 - 2 * side, HELD)
            there = None if self.modes.tobytes() in tried else self._linearise(here.z, _fastest(here))
            if there is None:
                self.modes = before
                return None
            tried.add(self.modes.tobytes())
            due = tied[np.isfinite(there.room[tied])]
        return there


def _fastest(point: _Point) -> int:
    return int(np.abs(point.tangent[:-1]).argmax())


def _zero(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The share of a step at which a straight line between two values is zero."""
    return before / (before - after)


def _determinant_sign(lu: SuperLU) -> float:
    n = lu.shape[0]
    permutation = sparse.csr_matrix((np.ones(n), lu.perm_r[lu.perm_c], np.arange(n + 1)), shape=(n, n))
    swaps = n - connected_components(permutation, connection="strong", return_labels=False)
    return (-1.0) ** (swaps + np.count_nonzero(lu.U.diagonal() < 0))
