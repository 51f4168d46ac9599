"""Searches a `Box` with many sides, such as a queue's, by the exact slopes of the margins. Sides cost next to nothing.

Each point is solved at the box's extremes. A limit is in doubt there if its margin is less than what the extremes may
hide, as when the entries of a queue push it in opposite ways. One transposed solve then gives its slope along every
side, and so the corner that looks worst. That is solved in full, and its own slopes lead on, until none gains any more.
A side whose slope has changed its sign goes to where that slope is zero, so a worst member may lie inside the box.
Where a device switches, a margin can have a V-shaped valley, along which the tangent planes of both flanks lead.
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
from pandapower_vfb._cases.case import widened
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._kernel.batch import DISTANCE
from pandapower_vfb._kernel.margins import ENTRY, PHASOR, Margins
from pandapower_vfb._security.step_flows import StepBlock, distinct_rows, element_numbers, worst_broken
from pandapower_vfb._solve.batch import Solutions
from pandapower_vfb._solve.thresholds import Thresholds

if TYPE_CHECKING:
    from pandapower_vfb._security.box_search import Points

FIXED = -1
NO_GAIN = 1e-7  # of a margin; less is the batch's rounding
NO_SLOPE = 1e-10
SLIGHT = 0.01  # of a broken margin
WEAK = 0.15  # of the steepest side's slope
SAFETY = 1.5  # times what the slopes say that a margin can lose
FAR = 0.1  # p.u. of complex voltage: beyond this move from the base, a collapse may be near
NEAR_MEMBER = 0.03  # of a side
FINEST_BLEND = 1e-6
SLOPES_AT_ONCE = 1 << 20
MOST_STEPS, STEPS_TO_COLLAPSE = 12, 3
_TURNS = np.exp(-1j * np.pi * np.arange(8) / 8).astype(np.complex64)

_Near = tuple[Solutions, np.ndarray]
"""Solutions, and a row of them from which to solve each entry."""
Keep = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Takes points, members and their least margins, and says whether each point now has a member that breaks a limit."""


class _Hidden(NamedTuple):
    """How much the extreme members can hide of each margin, from one power flow for each side."""

    by_extremes: np.ndarray
    """The most by which any member is worse than the worst extreme."""
    total: np.ndarray
    """What all sides together can move it."""
    bends: np.ndarray
    """How far it is off its chord, twice, with half of the generation or of the load."""
    swing: float
    """What all sides together can move a voltage magnitude, at the node where that is most."""


@dataclass(frozen=True, eq=False)
class _Solved:
    """Distinct pairs of a point and a member, a row for each."""

    points: np.ndarray
    members: np.ndarray
    bases: StepBlock
    """The solutions of the members without the point's move."""
    base_rows: np.ndarray
    solutions: Solutions
    measured: np.ndarray
    margins: np.ndarray
    factors: np.ndarray
    followed: np.ndarray
    """Base by margin: the margin whose value at the base sets the threshold, as for a relaxed limit; or `FIXED`."""

    @cached_property
    def moves(self) -> np.ndarray:
        """The largest change of a complex voltage that each point's move causes."""
        return np.abs(self.solutions.state.voltage - self.bases.state.voltage[self.base_rows]).max(axis=1)

    def margins_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For pairs of a row and a margin. `DISTANCE` counts as 0."""
        limited, margins = np.flatnonzero(columns != DISTANCE), np.zeros(len(rows))
        margins[limited] = self.margins[rows[limited], columns[limited]]
        return margins

    def pieces(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For such pairs, numbers that stay the same as long as the margin is smooth."""
        limited, followed = np.flatnonzero(columns != DISTANCE), np.full(len(rows), FIXED)
        followed[limited] = self.followed[self.base_rows[rows[limited]], columns[limited]]
        at_base = self.bases.solutions.states.modes[self.base_rows[rows]] * (followed != FIXED)[:, None]
        return np.column_stack([self.solutions.states.modes[rows], at_base, followed])


_Solve = Callable[[np.ndarray, np.ndarray, _Near], tuple[_Solved, np.ndarray]]
"""Solves pairs of a point and a member, and gives each pair's row."""


class SlopeSearch:
    """The search by slopes, in a block whose scenario leaves the member open.

    ``limits_of(rows, other)`` gives the limits of another block, which has a member for each of these rows of ours.
    """

    def __init__(self, block: StepBlock, limits_of: Callable[[np.ndarray, StepBlock], list[Threshold]]) -> None:
        self.block, self.limits_of, self.box = block, limits_of, block.flows.study.box
        self.limits, layout = Thresholds(block.flows.case.limits), block.flows.batch.equations.layout
        self.table = Margins.joined([limit.measurement(layout) for limit in self.limits.limits])
        self.directions = self.box.directions(block.flows.directions.shape[1])

    def run(self, points: Points, numbers: np.ndarray, keep: Keep, completes: bool) -> None:
        """Search at these of the points."""

        def solve(own: np.ndarray, members: np.ndarray, near: _Near | None) -> tuple[_Solved, np.ndarray]:
            firsts, which = distinct_rows(members, own)
            solved = self._solve(points, own[firsts], members[firsts], near and (near[0], near[1][firsts]), completes)
            least = np.where(solved.solutions.is_solved, solved.margins.min(axis=1, initial=1.0), -np.inf)
            if points.own_margins is not None:
                least = np.fmin(least, points.own_margins(solved.points, solved.solutions).min(axis=1, initial=1.0))
            is_broken[solved.points] = keep(solved.points, solved.members, least)
            return solved, which

        extremes, is_broken = self.box.extremes, np.zeros(len(points.owners), bool)
        solved, which = solve(np.tile(numbers, len(extremes)), extremes.repeat(len(numbers), axis=0), None)
        by_extreme = which.reshape(len(extremes), -1)
        doubts = np.array(self._in_doubt(solved, by_extreme))
        # Kinks can give a margin several minima, of which the slopes find one.
        doubtful, others = np.unique(solved.points[doubts[0]]), self.box.other_corners
        for some in _parts(doubtful, max(self.block.flows.batch.block_size // len(others), 1)) if len(others) else ():
            corners, which = solve(np.tile(some, len(others)), others.repeat(len(some), axis=0), None)
            # A corner that takes more of a margin than it leaves may be on the way to a worse member.
            at_extremes = solved.margins[by_extreme[:, np.searchsorted(numbers, some)]].min(axis=0)
            by_corner = which.reshape(len(others), -1)
            margins = corners.margins[by_corner]
            at, columns = np.nonzero(2 * margins.min(axis=0) < at_extremes - NO_GAIN)
            rows = by_corner[margins[:, at, columns].argmin(axis=0), at]
            self._set_out(solve, corners, np.array([rows, columns]), is_broken)
        self._set_out(solve, solved, doubts, is_broken)

    def _set_out(self, solve: _Solve, solved: _Solved, doubts: np.ndarray, is_broken: np.ndarray) -> None:
        """Follow margins downhill from these pairs of a row and a margin, at points that are not broken yet."""
        doubts = doubts[:, np.argsort(solved.points[doubts[0]], kind="stable")]
        size = 4 * self.block.flows.batch.block_size
        for rows, columns in _parts(doubts, max(SLOPES_AT_ONCE // len(self.box), 1)):
            slopes = self._slopes(solved, rows, columns)
            targets, likely = _aim(solved, rows, columns, slopes)
            self._try_other_ends(solved, rows, columns, slopes, targets, likely)
            # The likeliest limit of each point goes first. If it breaks, the answer shrinks and is searched again.
            order = np.argsort(likely, kind="stable")[: np.count_nonzero(np.isfinite(likely))]
            firsts = order[np.unique(solved.points[rows[order]], return_index=True)[1]]
            for chosen in (firsts, np.setdiff1d(order, firsts)):
                for some in _parts(chosen[~is_broken[solved.points[rows[chosen]]]], size):
                    self._descend(solve, solved, rows[some], columns[some], slopes[some], targets[some])

    def _try_other_ends(
        self,
        solved: _Solved,
        rows: np.ndarray,
        columns: np.ndarray,
        slopes: np.ndarray,
        targets: np.ndarray,
        likely: np.ndarray,
    ) -> None:
        """Where the slopes promise nothing, aim the sides at their other ends that may rise and then fall. In place."""
        own = np.flatnonzero(np.isinf(likely) & (columns != DISTANCE))
        pairs, sizes = (rows[own], columns[own]), np.abs(slopes[own])
        # A parabola leaves its tangent by twice what `bends` measures.
        falls = 2 * SAFETY * self._hidden.bends[columns[own]] * np.abs(solved.factors[pairs])
        is_weak = sizes < np.minimum(falls - solved.margins[pairs], WEAK * sizes.max(axis=1))[:, None]
        targets[own] = np.where(is_weak, 1 - solved.members[rows[own]], targets[own])
        likely[own] = np.where(is_weak.any(axis=1), solved.margins[pairs], np.inf)

    def _descend(
        self,
        solve: _Solve,
        solved: _Solved,
        rows: np.ndarray,
        columns: np.ndarray,
        slopes: np.ndarray,
        targets: np.ndarray,
    ) -> None:
        """Each entry follows one margin from one row of what is solved, where it has these slopes, to other members."""
        across = np.full((len(rows), 1 + 2 * len(self.box)), np.nan)
        for step in range(1, MOST_STEPS + 1):
            earlier, piece = (solved.members[rows], slopes), solved.pieces(rows, columns)
            here = np.column_stack([solved.margins_of(rows, columns), *earlier])
            solved, rows = solve(solved.points[rows], targets, (solved.solutions, rows))
            slopes = self._slopes(solved, rows, columns)
            has_switched = (solved.pieces(rows, columns) != piece).any(axis=1) & (columns != DISTANCE)
            across[has_switched] = here[has_switched]
            targets, likely = _aim(solved, rows, columns, slopes, earlier, across)
            goes_on = np.isfinite(likely) & ((columns != DISTANCE) | (step < STEPS_TO_COLLAPSE))
            if not goes_on.any():
                return
            rows, columns, slopes, targets, across = (one[goes_on] for one in (rows, columns, slopes, targets, across))

    def _solve(
        self, points: Points, numbers: np.ndarray, members: np.ndarray, near: _Near | None, completes: bool
    ) -> _Solved:
        owners = points.owners[numbers]
        firsts, which = distinct_rows(members, owners)
        bases = self.block.with_members(owners[firsts], members[firsts])
        moves = points.amounts[numbers] @ points.directions
        moves = moves.toarray() if sparse.issparse(moves) else moves
        if near is None:
            solutions = bases.solutions.moved(which, moves, completes)
        else:
            solutions = near[0].moved(near[1], bases.values[which] + moves - near[0].values[near[1]], completes)
        own = Thresholds(self.limits_of(owners[firsts], bases))
        offsets, factors = (part[which] if len(part) > 1 else part for part in own.scales(len(firsts)))
        measured, followed = self._measured(solutions), np.full((len(firsts), len(own)), FIXED)
        for limit, given, start in zip(own.limits, Thresholds(bases.given).limits, own.starts, strict=False):
            if isinstance(limit, VoltageChange):
                followed[:, start : start + len(limit)] = start + np.arange(len(limit))
            elif limit is not given:
                rows = _followed(limit, given, bases)
                followed[:, start : start + len(limit)] = np.where(rows == FIXED, FIXED, start + rows)
        margins = factors * measured
        margins += offsets
        factors = np.broadcast_to(factors, margins.shape)
        return _Solved(numbers, members, bases, which, solutions, measured, margins, factors, followed)

    def _measured(self, solutions: Solutions) -> np.ndarray:
        state = solutions.state
        return np.concatenate([state.vm[:, :0], *(limit.measured(state) for limit in self.limits.limits)], axis=1)

    def _in_doubt(self, solved: _Solved, by_extreme: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the margins from which to set out. ``by_extreme`` has the row of each extreme at each point."""
        hidden, moves = self._hidden, np.nan_to_num(solved.moves[by_extreme])
        last = by_extreme[0]
        # A side moves the voltages, and so changes the currents of all other powers, and what these do in turn.
        slack = solved.measured[last]
        slack -= (self._measured(solved.bases.solutions) * (self.table.kinds == ENTRY))[solved.base_rows[last]]
        np.abs(slack, out=slack)
        slack *= hidden.swing
        slack += 2 * hidden.by_extremes + hidden.swing * hidden.total
        slack *= 1 + (moves.max(axis=0)[:, None] / (2 * FAR)) ** 2
        if has_modes := len(self.block.flows.batch.equations.modes) > 0:  # in other modes, the sides have other effects
            slack += hidden.total / 4
            at_base = self.block.solutions.states.modes[self.block.solutions.is_solved.argmax()]
            switched = np.flatnonzero((solved.solutions.states.modes[by_extreme] != at_base).any(axis=(0, 2)))
            slack[switched] += 2 * np.ptp(solved.measured[by_extreme[:, switched]], axis=0)
        slack *= np.abs(solved.factors[last])
        slack[np.isnan(slack)] = np.inf
        points, columns = np.nonzero(np.logical_or.reduce([solved.margins[rows] < slack for rows in by_extreme]))
        own, slack = np.nan_to_num(solved.margins[by_extreme[:, points], columns], nan=np.inf), slack[points, columns]
        # A current can meet its limit in either direction, but only if the queue moves it far.
        is_start = (own < slack) & (
            np.abs(solved.factors[last[points], columns]) * np.nan_to_num(hidden.total, nan=np.inf)[columns] > 1
        )
        is_start |= (own < slack) & (solved.followed[solved.base_rows[by_extreme[:, points]], columns] != FIXED).any(0)
        if has_modes or self.block.flows.study.options.existing_violations == "relax":
            is_start |= own < slack  # a slope tells nothing of what lies behind a kink
        is_start[own.argmin(axis=0), np.arange(len(points))] = True
        extremes, pairs = np.nonzero(is_start)
        far = np.flatnonzero(~(moves.max(axis=0) + hidden.swing <= FAR))
        rows = np.append(by_extreme[extremes, points[pairs]], by_extreme[moves.argmax(axis=0)[far], far])
        return rows, np.append(columns[pairs], np.full(len(far), DISTANCE))

    def _slopes(self, solved: _Solved, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Pair by side: the derivative of the margin. In place of `DISTANCE` it is that of its negative."""
        bases, base_rows = solved.bases, solved.base_rows[rows]
        origins = None
        if (columns == DISTANCE).any():
            origins = self.block.state.z[[self.block.solutions.is_solved.argmax()]].repeat(len(solved.points), axis=0)
        slopes = solved.solutions.slopes(self.table, rows, columns, self.directions, origins)
        limited, factors = np.flatnonzero(columns != DISTANCE), np.full(len(rows), -1.0)
        factors[limited] = solved.factors[rows[limited], columns[limited]]
        followed = solved.pieces(rows, columns)[:, -1]
        if len(own := np.flatnonzero(followed != FIXED)):
            firsts, which = distinct_rows(base_rows[own], followed[own])
            at_bases = bases.solutions.slopes(
                self.table, base_rows[own[firsts]], followed[own[firsts]], self.directions
            )
            slopes[own] -= at_bases[which]
        return slopes * factors[:, None] * self.box.outputs(bases.positions)[base_rows]

    @cached_property
    def _hidden(self) -> _Hidden:
        """What the extremes can hide, measured at one step of the block with each side as large as it is at any."""
        block, outputs, table = self.block, self.box.outputs(self.block.positions), self.table
        sizes = np.concatenate([outputs.max(axis=0).clip(min=0), outputs.min(axis=0).clip(max=0)])
        sides = np.flatnonzero(sizes)
        moves = sparse.csr_array(sparse.diags_array(sizes[sides]) @ self.directions[sides % len(self.box)])
        base, row, is_phasor = block.solutions, block.solutions.is_solved.argmax(), table.kinds == PHASOR
        in_groups, before = (
            1.0 * (self.box.groups[sides % len(self.box)] == np.arange(3)[:, None]),
            self._measured(base),
        )

        def changes_by(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Of the quantities, which are complex for phasors; and of the magnitudes. NaN without a solution."""
            moved = base.moved(np.full(len(moves), row), moves, completes=False)
            changes = (self._measured(moved) - before[row]).astype(np.complex64)
            changes[:, is_phasor] = _phasor_changes(table, base.state.voltage[row], moved.state.voltage)
            return changes, moved.state.vm - base.state.vm[row]

        # A phasor's change is split into its parts along some directions, of which a real one has the first alone.
        ups, sums = np.zeros((2, len(_TURNS), 3, len(table)))
        total, swings = np.zeros(len(table)), np.zeros(base.state.vm.shape[1])
        for some in _parts(np.arange(len(sides)), block.flows.batch.block_size):
            changes, by_node = changes_by(moves[some].toarray())
            total, swings = total + np.abs(changes).sum(axis=0), swings + np.abs(by_node).sum(axis=0)
            own = in_groups[:, some].astype(np.float32)
            for number, turn in enumerate(_TURNS):
                along = changes.real * turn.real - changes.imag * turn.imag
                sums[number] += own @ along
                ups[number] += own @ np.maximum(along, 0, out=along)
        # A whole group, at half its size and at all of it, shows how far a quantity bends away from its chord.
        wholes = in_groups[[GENERATION, LOAD]] @ moves
        halves, wholes = np.split(changes_by(np.vstack([wholes / 2, wholes]))[0], 2)
        hidden = np.max([_hidden_by_extremes(up, up - whole) for up, whole in zip(ups, sums, strict=True)], axis=0)
        bends = np.abs(2 * halves - wholes).sum(axis=0)
        return _Hidden(hidden + bends, total, bends, float(swings.max()))


def _followed(limit: Threshold, given: Threshold, bases: StepBlock) -> np.ndarray:
    """Base by row of a relaxed limit: the row that sets its threshold. That may be another phase or terminal."""
    options, elements = bases.flows.study.options, element_numbers(given)
    once = widened(given, given.quantities(bases.state), options)
    numbers, rows = worst_broken(given.margins(bases.state), elements)
    worst = np.full(once.shape, FIXED)
    worst[numbers, elements[rows]] = rows
    worst = worst[:, elements]
    is_once = (worst != FIXED) & (limit.thresholds == np.take_along_axis(once, worst, 1))
    is_twice = limit.thresholds == widened(given, once, options)
    return np.select([is_twice, is_once], [np.arange(len(given)), worst], FIXED)


def _parts(items: np.ndarray, size: int) -> list[np.ndarray]:
    """Along the last axis."""
    return [items[..., first : first + size] for first in range(0, items.shape[-1], size)]


def _phasor_changes(table: Margins, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each of the table's ``|a @ V| * |b @ V| ** exponent``: the change of ``a @ V``, times that second factor."""
    rows = sparse.csr_array((table.weights, table.nodes, table.starts), (len(table.starts) - 1, len(before)))
    return (rows @ (after - before).T)[::2].T * np.abs(rows @ before)[1::2] ** table.exponents


def _hidden_by_extremes(ups: np.ndarray, downs: np.ndarray) -> np.ndarray:
    """How much further any member goes than the extremes, from how far each group can move a quantity up and down."""

    def beyond(own: np.ndarray, against: np.ndarray) -> np.ndarray:
        """How far a member can go beyond the extremes, which have all of the generation, all of the
        load, or neither.
        """
        return np.minimum.reduce([against[1] + own[2], against[2] + own[1], own[1] + own[2]])

    return np.minimum(ups[0], downs[0]) + np.maximum(beyond(ups, downs), beyond(downs, ups))


def _aim(
    solved: _Solved,
    rows: np.ndarray,
    columns: np.ndarray,
    slopes: np.ndarray,
    earlier: tuple[np.ndarray, np.ndarray] | None = None,
    across: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The member to try next for each margin, and its likely value there; infinite if it is not worth a try.

    ``across`` has each margin, its member and its slopes as they were beyond the last switch, or NaN.
    """
    members, margins = solved.members[rows], solved.margins_of(rows, columns)
    targets = corners = np.where(np.abs(slopes) > NO_SLOPE, slopes < 0, members)
    if earlier is not None:
        has_turned = (slopes * earlier[1] < 0) & ((members - earlier[0]) * slopes > 0) & (np.abs(slopes) > NO_SLOPE)
        between = members + (earlier[0] - members) * slopes / np.where(has_turned, slopes - earlier[1], 1.0)
        targets = np.where(has_turned, between, targets)
    if across is not None:
        beyond, its_slopes = np.hsplit(across[:, 1:], 2)
        own, other = _planes(margins, members, slopes), _planes(across[:, 0], beyond, its_slopes)
        # In a valley, the other flank is above this one further down.
        if (valleys := _on_planes(other - own, corners) > 0).any():
            targets[valleys] = _lowest_on_both(own[valleys], other[valleys])
            # If the other flank bends, its plane from afar puts the floor in the wrong place.
            is_far = valleys & (np.abs(beyond - members).max(axis=1) > NEAR_MEMBER)
            is_stuck = is_far & (_on_planes(other - own, members) > -np.maximum(NO_GAIN, SLIGHT * np.abs(margins)))
            targets[is_stuck] = (members + beyond)[is_stuck] / 2
    gains = (slopes * (members - targets)).sum(axis=1)
    is_worth = (margins < SAFETY * gains) & (gains > np.maximum(NO_GAIN, -SLIGHT * margins))
    return targets, np.where(is_worth, margins - gains, np.inf)


def _planes(margins: np.ndarray, members: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.column_stack([margins - (slopes * members).sum(axis=1), slopes])


def _on_planes(planes: np.ndarray, members: np.ndarray) -> np.ndarray:
    return planes[:, 0] + (planes[:, 1:] * members).sum(axis=1)


def _lowest_on_both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The members at which the higher of two planes is lowest: those of the blend whose lowest corner is on both."""

    def lowest_corners(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        corners = 1.0 * ((first + shares[:, None] * (second - first))[:, 1:] < 0)
        return corners, _on_planes(second - first, corners)

    low, width = np.zeros(len(first)), 1.0
    while (width := width / 2) > FINEST_BLEND:
        low += width * (lowest_corners(low + width)[1] > 0)
    (start, above), (end, below) = lowest_corners(low), lowest_corners(low + 2 * width)
    return start + (above / np.maximum(above - below, NO_SLOPE)).clip(0, 1)[:, None] * (end - start)
