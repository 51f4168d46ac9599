"""Proves where in the envelopes each limit is at its worst, by the monotonicity test of interval optimization.

It holds where all powers S are constant, so that V = V0 + Z conj(S / V). Around the solution at the centre of a box of
customers' powers, a contraction gives a disc for each voltage, and then one for each derivative by a customer. Each
limit is on the size of a phasor a V. Either the discs show that it is kept all over the box, or they show at which end
some customers must be wherever it is broken most. That leaves a smaller box with smaller discs, and at last a corner.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_vfb._optimize.envelopes.responses import NOISE, ReducedResponses
from pandapower_vfb._solve.reduction import Reduction

MOST_BOXES = 40
MOST_ENTRIES = 4_000_000  # margins times nodes that have a power
MOST_PORTS = 600
RADIUS_STEPS = 40
INFLATION = 1.01


class Proof(NamedTuple):
    is_open: np.ndarray
    """For each margin, whether nothing is proven of it."""
    broken: list[tuple[int, np.ndarray]]
    """Margins that are broken, with the shares of a corner that does it. All others are kept all over the envelopes."""


class _Discs(NamedTuple):
    """What holds all over a box. Currents are those into the *ports*: the nodes that may have a power."""

    voltage: np.ndarray
    """The complex voltages at the centre of the box."""
    slopes: np.ndarray
    """dV/dp at the centre, as (nodes, customers)."""
    moves: np.ndarray
    """How far each port's current may be from that at the centre."""
    errors: np.ndarray
    """How far the derivatives of each port's current may be from those at the centre, as (ports, customers)."""


class Monotonicity:
    """The monotonicity test for one reduced grid, at any time step."""

    def __init__(self, reduction: Reduction) -> None:
        self.reduction, structure = reduction, reduction.structure
        self._is_source, is_held = np.split(structure.system.is_given, 2)
        self.ports = np.flatnonzero(reduction.is_loaded[reduction.nodes] & ~self._is_source)
        is_small = len(self.ports) <= MOST_PORTS and len(self.ports) * len(reduction.exponents) <= MOST_ENTRIES
        self.applies = is_small and np.array_equal(self._is_source, is_held)
        """Whether the test applies: not if a generator holds a magnitude, since its Q is no constant power."""
        self._firsts, self._products = reduction.phasors[::2], np.flatnonzero(reduction.exponents)
        self._seconds = reduction.phasors[2 * self._products + 1]

    @cached_property
    def _impedances(self) -> tuple[np.ndarray, ...]:
        """|Z| with a column for each port: to the ports, to each margin's first phasor, and to the second ones."""
        free, sources = sparse.diags_array(1.0 * ~self._is_source), sparse.diags_array(1.0 * self._is_source)
        units = (np.arange(len(self._is_source))[:, None] == self.ports).astype(complex)
        columns = splu(sparse.csc_matrix(free @ self.reduction.structure.admittance + sources)).solve(units)
        return np.abs(columns[self.ports]), np.abs(self._firsts @ columns), np.abs(self._seconds @ columns)

    def prove(self, responses: ReducedResponses, sizes: np.ndarray, nearness: np.ndarray) -> Proof:
        """Prove the worst corners of these sizes.

        Margins of the least ``nearness`` come first. Once one stays open, no further box is solved.
        """
        table, count = responses.limited.table, len(sizes) // 2
        powers = responses.directions[:count].toarray()[:, : 4 * len(self._is_source)].copy().view(complex)
        feeds = np.abs(np.diff(powers.reshape(count, 2, -1), axis=1)[:, 0, self.ports])
        levels, is_upper = -(table.offsets + NOISE) / table.factors, table.factors < 0
        is_open, broken = np.zeros(len(table), bool), []
        # A box has a share for each customer: 1 or -1 at an end of its envelope, and 0 where it has the whole range.
        boxes = {np.zeros(count, np.int8).tobytes(): np.arange(len(table))}
        for number in range(MOST_BOXES):
            if not boxes or is_open.any():
                break
            rows = boxes.pop(key := min(boxes, key=lambda one: nearness[boxes[one]].min()))
            ends = np.frombuffer(key, np.int8)
            high = np.where(ends < 0, -sizes[count:], sizes[:count])
            low = np.where(ends > 0, high, -sizes[count:])
            if (discs := self._discs(responses, feeds, (low + high) / 2, radii := (high - low) / 2)) is None:
                is_open[rows] = True
                break
            if not number:
                levels[self._products] *= self._shares_left(discs, is_upper[self._products])
            rows, found = self._worst_ends(discs, radii, rows, levels[rows], is_upper[rows])
            is_stalled = ~found.any(axis=1)
            is_broken = is_stalled & (not radii.any()) & (self.reduction.exponents[rows] == 0)
            broken += [(row, np.where(ends, ends, 1.0)) for row in rows[is_broken].tolist()]
            is_open[rows[is_stalled & ~is_broken]] = True
            if is_open.any():
                is_open[rows] = True
                break
            smaller = np.ascontiguousarray(ends + found[~is_stalled]).view(f"V{count}").ravel()
            keys, which = np.unique(smaller, return_inverse=True)
            for own, key in enumerate(keys.tolist()):
                boxes[key] = np.union1d(boxes.get(key, rows[:0]), rows[~is_stalled][which == own])
        for rows in boxes.values():
            is_open[rows] = True
        return Proof(is_open, broken)

    def _discs(
        self, responses: ReducedResponses, feeds: np.ndarray, centre: np.ndarray, radii: np.ndarray
    ) -> _Discs | None:
        """Bounds over a box; None without a contraction. ``feeds`` is each port's power per MW of a customer."""
        (response,) = responses.solve(np.concatenate([centre.clip(0), (-centre).clip(0)])[None])
        if response is None or not response.is_reduced:
            return None
        voltage, between = response.sensitivities.state.voltage, self._impedances[0]
        vm = np.abs(voltage[self.ports])
        own, added = vm * np.abs(self.reduction.structure.admittance @ voltage)[self.ports], radii @ feeds
        following = np.zeros(len(vm))
        for _ in range(RADIUS_STEPS):
            spread = INFLATION * following
            if (floors := vm - spread).min(initial=1.0) <= 0:
                return None
            moves = (added + own * spread / vm) / floors
            if ((following := between @ moves) <= spread).all():
                break
        else:
            return None
        by_va, by_vm = np.split(response.sensitivities.of_unknowns.T, 2)
        slopes = voltage[:, None] * (by_vm / np.abs(voltage)[:, None] + 1j * by_va)
        # A port's current has the derivative conj(s / V) - conj(S / V²) conj(dV/dp), where s is the customer's feed.
        gains = (own + added) / floors**2
        direct = feeds.T * (spread / (vm * floors))[:, None] + (gains - own / vm**2)[:, None] * np.abs(
            slopes[self.ports]
        )
        errors = np.linalg.solve(
            np.eye(len(vm)) - gains[:, None] * between, np.column_stack([direct, np.ones(len(vm))])
        )
        # The last column is positive exactly if the spectral radius is below 1.
        return _Discs(voltage, slopes, moves, errors[:, :-1]) if (errors[:, -1] > 0).all() else None

    def _shares_left(self, discs: _Discs, is_upper: np.ndarray) -> np.ndarray:
        """For margins on a product or a ratio: what the second phasor leaves of the level for the first, at worst."""
        sizes, moves = np.abs(self._seconds @ discs.voltage), self._impedances[2] @ discs.moves
        exponents = self.reduction.exponents[self._products]
        worst = np.maximum(sizes + np.where(is_upper, exponents, -exponents) * moves, 1e-300)
        return worst ** (-1.0 * exponents)

    def _worst_ends(
        self, discs: _Discs, radii: np.ndarray, rows: np.ndarray, levels: np.ndarray, is_upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The margins that may be broken in a box, and for each the customers' ends at its worst; 0 where unproven.

        A margin comes twice if its phasor may grow too large in both directions.
        """
        impedances, phasors = self._impedances[1], (self._firsts @ discs.voltage)[rows]
        reach = impedances[rows] @ discs.moves if len(rows) < len(impedances) else (impedances @ discs.moves)[rows]
        near = np.flatnonzero(np.where(is_upper, np.abs(phasors) + reach > levels, np.abs(phasors) - reach < levels))
        rows, levels, is_upper, phasors, reach = (part[near] for part in (rows, levels, is_upper, phasors, reach))
        slopes, impedances, every = self._firsts[rows] @ discs.slopes, impedances[rows], np.arange(len(rows))
        # The phasor stays in a rectangle, whose length lies along it, or along its largest move if it may pass zero.
        axes = np.where(reach < np.abs(phasors), phasors, slopes[every, (np.abs(slopes) * radii).argmax(axis=1)])
        turns = np.exp(-1j * np.angle(axes))
        phasors, slopes = phasors * turns, slopes * turns[:, None]
        along, across = np.abs(slopes.real), np.abs(slopes.imag)
        rest = impedances @ (discs.errors @ radii) / 2  # errors grow at most in proportion to the way from the centre
        length, width = along @ radii + rest, np.abs(phasors.imag) + across @ radii + rest
        fronts, floor = np.outer([1, -1], phasors.real) + length, phasors.real - length
        too_large = is_upper & (fronts >= 0) & (np.hypot(fronts, width) > levels)
        sides, near = np.nonzero([*too_large, ~is_upper & (floor < levels)])
        # Where the limit is broken, the phasor is within this angle of the axis.
        angles = np.where(is_upper, np.arcsin((width / levels).clip(0, 1)), np.arctan2(width, floor.clip(0)))[
            near, None
        ]
        least = along[near] * np.cos(angles) - across[near] * np.sin(angles) - impedances[near] @ discs.errors
        ends = np.where(sides == 0, 1, -1)[:, None] * np.sign(slopes.real[near]) * ((least > 0) & (radii > 0))
        return rows[near], ends.astype(np.int8)
