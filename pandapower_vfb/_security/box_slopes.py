"""Searches a `Box` with many sides, such as a queue's, by the exact slopes of the margins. Sides cost next to nothing.

Each point is solved at the box's extremes. A limit is in doubt there if its margin is less than what the extremes may
hide, as when the entries of a queue push it in opposite ways. One transposed solve then gives its slope along every
side, and so the corner that looks worst. That is solved in full, and its own slopes lead on, until none gains any more.
A side whose slope has changed its sign goes to where that slope is zero, so a worst member may lie inside the box.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from pandapower_vfb._adapter.box import GENERATION, LOAD
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._kernel.batch import DISTANCE
from pandapower_vfb._kernel.margins import ENTRY, PHASOR, Margins
from pandapower_vfb._security.step_flows import StepBlock, distinct_rows
from pandapower_vfb._solve.batch import Solutions
from pandapower_vfb._solve.thresholds import Thresholds

if TYPE_CHECKING:
    from pandapower_vfb._security.box_search import Points

NO_GAIN = 1e-7  # of a margin; less is the batch's rounding
NO_SLOPE = 1e-10
SLIGHT = 0.01  # of a broken margin
SAFETY = 1.5  # times what the slopes say that a margin can lose
FAR = 0.1  # p.u. of complex voltage: beyond this move from the base, a collapse may be near
MOST_STEPS, STEPS_TO_COLLAPSE = 12, 3
_TURNS = np.exp(-1j * np.pi * np.arange(8) / 8).astype(np.complex64)

Keep = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""It is told points, members and their least margins, and says whether each of the points has a breaking member now."""


class _Hidden(NamedTuple):
    """For each margin, from one power flow for each side."""

    by_extremes: np.ndarray
    """The most by which any member is worse than the worst extreme."""
    total: np.ndarray
    """What all sides together can move it."""
    swing: float
    """The same for the magnitude of a voltage, at the node where that is most."""


@dataclass(frozen=True, eq=False)
class _Solved:
    """Distinct pairs of a point and a member, a row for each."""

    points: np.ndarray
    members: np.ndarray
    bases: StepBlock
    """Without the point's move."""
    base_rows: np.ndarray
    solutions: Solutions
    measured: np.ndarray
    margins: np.ndarray
    factors: np.ndarray
    is_relative: np.ndarray
    """Base by margin: whether the threshold follows the base's own value, as that of a relaxed limit does."""

    @cached_property
    def moves(self) -> np.ndarray:
        """The largest change of a complex voltage that each point's move causes."""
        return np.abs(self.solutions.state.voltage - self.bases.state.voltage[self.base_rows]).max(axis=1)


class SlopeSearch:
    """For a block whose scenario leaves the member open.

    ``limits_of(rows, other)`` gives the limits of another block, which has a member for each of these rows of ours.
    """

    def __init__(self, block: StepBlock, limits_of: Callable[[np.ndarray, StepBlock], list[Threshold]]) -> None:
        self.block, self.limits_of, self.box = block, limits_of, block.flows.study.box
        self.limits, layout = Thresholds(block.flows.case.limits), block.flows.batch.equations.layout
        self.table = Margins.joined([limit.measurement(layout) for limit in self.limits.limits])
        self.directions = self.box.directions(block.flows.directions.shape[1])

    def run(self, points: Points, numbers: np.ndarray, keep: Keep, completes: bool) -> None:
        """Search at these of the points."""

        def solve(own: np.ndarray, members: np.ndarray) -> tuple[_Solved, np.ndarray]:
            firsts, which = distinct_rows(members, own)
            solved = self._solve(points, own[firsts], members[firsts], completes)
            least = np.where(solved.solutions.is_solved, solved.margins.min(axis=1, initial=1.0), -np.inf)
            if points.own_margins is not None:
                least = np.fmin(least, points.own_margins(solved.points, solved.solutions).min(axis=1, initial=1.0))
            is_broken[solved.points] = keep(solved.points, solved.members, least)
            return solved, which

        extremes, is_broken = self.box.extremes, np.zeros(len(points.owners), bool)
        solved, which = solve(np.tile(numbers, len(extremes)), extremes.repeat(len(numbers), axis=0))
        rows, columns = self._in_doubt(solved, which.reshape(len(extremes), -1))
        slopes = self._slopes(solved, rows, columns)
        targets, likely = _aim(solved, rows, columns, slopes, None)
        # The likeliest limit of each point goes first. If it breaks, the answer shrinks and is searched again anyway.
        order = np.flatnonzero(np.isfinite(likely))
        order = order[np.argsort(likely[order], kind="stable")]
        firsts = order[np.unique(solved.points[rows[order]], return_index=True)[1]]
        for turn, chosen in enumerate((firsts, np.setdiff1d(order, firsts))):
            chosen = chosen[~is_broken[solved.points[rows[chosen]]]] if turn else chosen
            size = 4 * self.block.flows.batch.block_size
            for some in (chosen[first : first + size] for first in range(0, len(chosen), size)):
                earlier = solved.members[rows[some]], slopes[some]
                self._descend(solve, solved.points[rows[some]], columns[some], targets[some], earlier)

    def _descend(
        self,
        solve: Callable[[np.ndarray, np.ndarray], tuple[_Solved, np.ndarray]],
        points: np.ndarray,
        columns: np.ndarray,
        members: np.ndarray,
        earlier: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """Each entry follows one margin at one point. ``earlier`` are the members before, and their slopes."""
        for step in range(1, MOST_STEPS + 1):
            solved, rows = solve(points, members)
            slopes = self._slopes(solved, rows, columns)
            targets, likely = _aim(solved, rows, columns, slopes, earlier)
            goes_on = np.isfinite(likely) & ((columns != DISTANCE) | (step < STEPS_TO_COLLAPSE))
            if not goes_on.any():
                return
            earlier = members[goes_on], slopes[goes_on]
            points, columns, members = points[goes_on], columns[goes_on], targets[goes_on]

    def _solve(self, points: Points, numbers: np.ndarray, members: np.ndarray, completes: bool) -> _Solved:
        owners = points.owners[numbers]
        firsts, which = distinct_rows(members, owners)
        bases = self.block.with_members(owners[firsts], members[firsts])
        moves = points.amounts[numbers] @ points.directions
        solutions = bases.solutions.moved(which, moves.toarray() if sparse.issparse(moves) else moves, completes)
        own = Thresholds(self.limits_of(owners[firsts], bases))
        offsets, factors = (part[which] if len(part) > 1 else part for part in own.scales(len(firsts)))
        measured, is_relative = self._measured(solutions), np.zeros((len(firsts), len(own)), bool)
        for limit, given, start in zip(own.limits, Thresholds(bases.given).limits, own.starts, strict=False):
            is_relative[:, start : start + len(limit)] = isinstance(limit, VoltageChange)
            is_relative[:, start : start + len(limit)] |= limit.thresholds != given.thresholds
        margins = offsets + factors * measured
        factors = np.broadcast_to(factors, margins.shape)
        return _Solved(numbers, members, bases, which, solutions, measured, margins, factors, is_relative)

    def _measured(self, solutions: Solutions) -> np.ndarray:
        state = solutions.state
        return np.concatenate([state.vm[:, :0], *(limit.measured(state) for limit in self.limits.limits)], axis=1)

    def _in_doubt(self, solved: _Solved, by_extreme: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the margins from which to set out. ``by_extreme`` has the row of each extreme at each point."""
        hidden, moves = self._hidden, np.nan_to_num(solved.moves[by_extreme])
        margins, last = solved.margins[by_extreme], by_extreme[0]
        # A side moves the voltages, and so changes the currents of all other powers, and what these do in turn.
        before = self._measured(solved.bases.solutions)[solved.base_rows[last]] * (self.table.kinds == ENTRY)
        scaled = hidden.swing * (np.abs(solved.measured[last] - before) + hidden.total)
        slack = np.abs(solved.factors[last]) * (2 * hidden.by_extremes + scaled)
        slack *= 1 + (moves.max(axis=0)[:, None] / (2 * FAR)) ** 2
        if len(self.block.flows.batch.equations.modes):  # in other modes, the sides have other effects
            slack += np.abs(solved.factors[last]) * hidden.total / 4
        slack = np.where(np.isnan(slack), np.inf, slack)
        points, columns = np.nonzero(np.fmin.reduce(margins) < slack)
        own, slack = np.nan_to_num(margins[:, points, columns], nan=np.inf), slack[points, columns]
        # A current can meet its limit in either direction, but only if the queue moves it far.
        is_start = (own < slack) & (np.abs(solved.factors[last[points], columns]) * hidden.total[columns] > 1)
        is_start |= (own < slack) & solved.is_relative[solved.base_rows[by_extreme[:, points]], columns].any(axis=0)
        is_start[own.argmin(axis=0), np.arange(len(points))] = True
        extremes, pairs = np.nonzero(is_start)
        far = np.flatnonzero(moves.max(axis=0) + hidden.swing > FAR)
        rows = np.append(by_extreme[extremes, points[pairs]], by_extreme[moves.argmax(axis=0)[far], far])
        return rows, np.append(columns[pairs], np.full(len(far), DISTANCE))

    def _slopes(self, solved: _Solved, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Pair by side: the derivative of the margin. In place of `DISTANCE` it is that of its negative."""
        bases, base_rows = solved.bases, solved.base_rows[rows]
        origins = self.block.state.z[:1].repeat(len(solved.points), axis=0)
        slopes = solved.solutions.slopes(self.table, rows, columns, self.directions, np.nan_to_num(origins))
        limited, factors = np.flatnonzero(columns != DISTANCE), np.full(len(rows), -1.0)
        factors[limited] = solved.factors[rows[limited], columns[limited]]
        if len(own := limited[solved.is_relative[base_rows[limited], columns[limited]]]):
            firsts, which = distinct_rows(base_rows[own], columns[own])
            at_bases = bases.solutions.slopes(self.table, base_rows[own[firsts]], columns[own[firsts]], self.directions)
            slopes[own] -= at_bases[which]
        return slopes * factors[:, None] * self.box.outputs(bases.positions)[base_rows]

    @cached_property
    def _hidden(self) -> _Hidden:
        """At one step of the block, with each side as large as it is at any."""
        block, outputs, table = self.block, self.box.outputs(self.block.positions), self.table
        sizes = np.concatenate([outputs.max(axis=0).clip(min=0), outputs.min(axis=0).clip(max=0)])
        sides = np.flatnonzero(sizes)
        moves = (sparse.diags_array(sizes[sides]) @ self.directions[sides % len(self.box)]).toarray()
        groups, base, row = self.box.groups[sides % len(self.box)], block.solutions, block.solutions.is_solved.argmax()
        # A whole group, at half its size and at all of it, shows how far a quantity bends away from its chord.
        wholes = (groups == np.array([[GENERATION], [LOAD]])) @ moves
        moves = np.vstack([moves, wholes / 2, wholes])
        moved = base.moved(np.full(len(moves), row), moves, completes=False)
        if not (len(sides) and moved.is_solved.all()):
            unknown = np.full(len(table), np.nan if len(sides) else 0.0)
            return _Hidden(unknown, unknown, 0.0)
        changes = (self._measured(moved) - self._measured(base)[row]).astype(np.complex64)
        is_phasor = table.kinds == PHASOR
        changes[:, is_phasor] = _phasor_changes(table, base.state.voltage[row], moved.state.voltage)
        changes, halves, wholes = np.split(changes, [-4, -2])
        hidden = np.abs(2 * halves - wholes).sum(axis=0).astype(float)
        hidden[~is_phasor] += _hidden_by_extremes(changes.real[:, ~is_phasor], groups)
        along = (changes[:, is_phasor, None] * _TURNS).real.reshape(len(sides), -1)
        hidden[is_phasor] += _hidden_by_extremes(along, groups).reshape(-1, len(_TURNS)).max(axis=1)
        swing = np.abs(moved.state.vm[:-4] - base.state.vm[row]).sum(axis=0).max()
        return _Hidden(hidden, np.abs(changes).sum(axis=0), float(swing))


def _phasor_changes(table: Margins, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each of the table's ``|a @ V| * |b @ V| ** exponent``: the change of ``a @ V``, times that second factor."""
    rows = sparse.csr_array((table.weights, table.nodes, table.starts), (len(table.starts) - 1, len(before)))
    return (rows @ (after - before).T)[::2].T * np.abs(rows @ before)[1::2] ** table.exponents


def _hidden_by_extremes(changes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Sides by quantities, and each side's group. How much further any member goes than the extremes, up or down."""
    members = (groups == np.arange(3)[:, None]).astype(changes.dtype)
    ups = members @ np.maximum(changes, 0)
    downs = ups - members @ changes

    def beyond(own: np.ndarray, against: np.ndarray) -> np.ndarray:
        """The extremes have all of the generation, all of the load, or neither."""
        return np.minimum.reduce([against[1] + own[2], against[2] + own[1], own[1] + own[2]])

    return np.minimum(ups[0], downs[0]) + np.maximum(beyond(ups, downs), beyond(downs, ups))


def _aim(
    solved: _Solved,
    rows: np.ndarray,
    columns: np.ndarray,
    slopes: np.ndarray,
    earlier: tuple[np.ndarray, np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The member to try next for each margin, and its likely value there; infinite if it is not worth a try."""
    members = solved.members[rows]
    targets = np.where(np.abs(slopes) > NO_SLOPE, slopes < 0, members)
    if earlier is not None:
        has_turned = (slopes * earlier[1] < 0) & ((members - earlier[0]) * slopes > 0) & (np.abs(slopes) > NO_SLOPE)
        between = members + (earlier[0] - members) * slopes / np.where(has_turned, slopes - earlier[1], 1.0)
        targets = np.where(has_turned, between, targets)
    limited, margins = np.flatnonzero(columns != DISTANCE), np.zeros(len(rows))
    margins[limited] = solved.margins[rows[limited], columns[limited]]
    gains = (slopes * (members - targets)).sum(axis=1)
    is_worth = (margins < SAFETY * gains) & (gains > np.maximum(NO_GAIN, -SLIGHT * margins))
    return targets, np.where(is_worth, margins - gains, np.inf)
