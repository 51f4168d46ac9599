"""A dense power flow in symmetrical components, by Newton's method on a Jacobian of differences.

The unknowns are each sequence's voltages, the taps, and the Q of the gens. A balanced grid has the positive sequence
alone. The inputs are one vector: the units' demands and ratings, the taps' set-points, and the source's voltage.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit

SOLVED = 1e-10
LARGEST_MOVE = 0.1  # p.u. of voltage in one step, so that it cannot land on a lower branch
SHORTEST_STEP = 1e-4  # of the way between two inputs
Q_PER_VOLTAGE = 10.0  # about what a gen needs. It only weighs its two conditions against each other


class Circuit(NamedTuple):
    """In per unit. Sequences are in the order positive, negative, zero. Node 0 is the source."""

    to_phases: np.ndarray
    to_sequences: np.ndarray
    source_admittances: np.ndarray
    no_load: np.ndarray
    """The voltages with which to start. They are 0 at a node without supply."""
    ends: np.ndarray
    admittances: np.ndarray
    """Sequence by branch by the end of the current by the end of the voltage."""
    ratios: np.ndarray
    tap_of: np.ndarray
    """For each branch, the tap that takes the place of its ratio, or -1."""
    tap_nodes: np.ndarray
    tap_ranges: np.ndarray
    """The least and the greatest ratio."""
    gen_nodes: np.ndarray
    gen_settings: np.ndarray
    """The set-point, and the least and the greatest Q."""
    unit_nodes: np.ndarray
    unit_phases: np.ndarray
    """1 on every phase, or 3 on just one."""
    is_delta: np.ndarray
    reads_mean: np.ndarray
    q_curves: np.ndarray
    """For each unit, a row of voltages and a row of the Q that it gives for each MVA of its rating."""


@njit(cache=True)
def _on_curve(curve: np.ndarray, vm: float) -> float:
    q = curve[1, 0]
    for piece in range(1, curve.shape[1]):
        share = (vm - curve[0, piece - 1]) / (curve[0, piece] - curve[0, piece - 1])
        q += (curve[1, piece] - curve[1, piece - 1]) * min(max(share, 0.0), 1.0)
    return q


@njit(cache=True)
def _flows(grid: Circuit, x: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voltages by phase; and by sequence, the currents into the branches and all that leaves each node."""
    phases, nodes, units = len(grid.to_phases), len(grid.no_load), len(grid.unit_nodes)
    first_tap = 2 * phases * nodes
    v, on_phase = x[:first_tap].view(np.complex128), np.zeros((phases, nodes), np.complex128)
    into, leaving = np.empty((phases, len(grid.ends), 2), np.complex128), np.zeros((phases, nodes), np.complex128)
    for own in range(phases):
        for node in range(nodes):
            for phase in range(phases):
                on_phase[phase, node] += grid.to_phases[phase, own] * v[own * nodes + node]
        for branch in range(len(grid.ends)):
            start, end, y = grid.ends[branch, 0], grid.ends[branch, 1], grid.admittances
            turns = 1 / (grid.ratios[branch] if grid.tap_of[branch] < 0 else x[first_tap + grid.tap_of[branch]])
            near, far = v[own * nodes + start] * turns, v[own * nodes + end]
            into[own, branch, 0] = (y[own, branch, 0, 0] * near + y[own, branch, 0, 1] * far) * turns
            into[own, branch, 1] = y[own, branch, 1, 0] * near + y[own, branch, 1, 1] * far
            leaving[own, start] += into[own, branch, 0]
            leaving[own, end] += into[own, branch, 1]
    for unit in range(units):
        node, rating = grid.unit_nodes[unit], inputs[units + unit].real
        for phase in range(phases):
            if grid.no_load[node] == 0 or grid.unit_phases[unit, phase] == 0:
                continue
            power, across, other = inputs[unit], on_phase[phase, node], (phase + 1) % phases
            if rating != 0:
                vm = np.abs(on_phase[:, node]).mean() if grid.reads_mean[unit] else abs(across)
                power -= 1j * rating * _on_curve(grid.q_curves[unit], vm)
            across -= grid.is_delta[unit] * on_phase[other, node]
            current = np.conj(power) * across * (grid.unit_phases[unit, phase] / (across.real**2 + across.imag**2))
            for own in range(phases):
                weight = grid.to_sequences[own, phase] - grid.is_delta[unit] * grid.to_sequences[own, other]
                leaving[own, node] += weight * current
    for gen, node in enumerate(grid.gen_nodes):
        leaving[0, node] -= np.conj(1j * x[first_tap + len(grid.tap_nodes) + gen] / v[node])
    return on_phase, into, leaving


@njit(cache=True)
def _residual(grid: Circuit, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    on_phase, _, leaving = _flows(grid, x, inputs)
    (phases, nodes), residual = leaving.shape, np.empty(len(x))
    row = 2 * phases * nodes
    v, balances = x[:row].view(np.complex128), residual[:row].view(np.complex128)
    for own in range(phases):
        for node in range(nodes):
            balances[own * nodes + node] = v[own * nodes + node] if grid.no_load[node] == 0 else leaving[own, node]
        balances[own * nodes] += grid.source_admittances[own] * v[own * nodes]
    balances[0] = v[0] - inputs[-1]
    # Each regulator rests where the move that it wants, cut to its range, is none.
    for tap, node in enumerate(grid.tap_nodes):
        wanted = x[row] + np.abs(on_phase[:, node]).mean() - inputs[2 * len(grid.unit_nodes) + tap].real
        residual[row] = x[row] - min(max(wanted, grid.tap_ranges[tap, 0]), grid.tap_ranges[tap, 1])
        row += 1
    for gen, node in enumerate(grid.gen_nodes):
        wanted = x[row] + Q_PER_VOLTAGE * (grid.gen_settings[gen, 0] - abs(v[node]))
        residual[row] = x[row] - min(max(wanted, grid.gen_settings[gen, 1]), grid.gen_settings[gen, 2])
        row += 1
    return residual


@njit(cache=True)
def _solve(grid: Circuit, x: np.ndarray, inputs: np.ndarray, inverse: np.ndarray) -> bool:
    """In place. The inverse of the Jacobian is kept for as long as its steps shrink the residual fivefold."""
    residual, renewals = _residual(grid, x, inputs), 0
    while np.abs(residual).max() > SOLVED:
        step = inverse @ residual
        after = _residual(grid, x - step, inputs)
        if not np.abs(after).max() < 0.2 * np.abs(residual).max():
            if (renewals := renewals + 1) > 20:
                return False
            jacobian, moved = np.empty((len(x), len(x))), x.copy()
            for column in range(len(x)):
                moved[column] += 1e-7
                jacobian[:, column] = (_residual(grid, moved, inputs) - residual) * 1e7
                moved[column] = x[column]
            if not np.isfinite(jacobian).all():
                return False
            inverse[:] = np.linalg.inv(jacobian)
            step = inverse @ residual
            # Whole steps can go round in a circle of modes.
            step *= min(1.0 if renewals < 5 else 0.4, LARGEST_MOVE / np.abs(step[: 2 * len(grid.no_load)]).max())
            after = _residual(grid, x - step, inputs)
        x -= step
        residual = after
    return bool(np.isfinite(x).all())


@njit(cache=True)
def _walk(grid: Circuit, x: np.ndarray, start: np.ndarray, goal: np.ndarray, inverse: np.ndarray) -> bool:
    """Take a solution from one input to another, in place. False if the solutions end on the way."""
    done, step, count = 0.0, 1.0, 2 * len(grid.no_load)
    while done < 1:
        share, trial = min(done + step, 1.0), x.copy()
        is_solved = _solve(grid, trial, start + share * (goal - start), inverse)
        if is_solved and np.abs(trial[:count] - x[:count]).max() < LARGEST_MOVE:
            x[:], done, step = trial, share, 2 * step
        elif (step := step / 4) < SHORTEST_STEP:
            return False
    return True


@njit(cache=True)
def solve_all(grid: Circuit, inputs: np.ndarray, holds_taps: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voltages by phase, each branch's largest current, and the source's power. NaN stands for no solution.

    ``inputs`` is case by point by entry. If it ``holds_taps``, they stay where they are at each case's first point.
    """
    (cases, points, _), phases, nodes = inputs.shape, len(grid.to_phases), len(grid.no_load)
    first_tap, taps = 2 * phases * nodes, len(grid.tap_nodes)
    voltages = np.full((cases, points, phases, nodes), np.nan + 0j)
    currents, drawn = np.full((cases, points, len(grid.ends)), np.nan), np.full((cases, points), np.nan + 0j)
    base, base_inputs = np.zeros(first_tap + taps + len(grid.gen_nodes)), inputs[0, 0].copy()
    base[:first_tap].view(np.complex128)[:nodes] = grid.no_load
    base[first_tap : first_tap + taps], base_inputs[: 2 * len(grid.unit_nodes)] = 1.0, 0.0
    inverse, ranges = np.zeros((len(base), len(base))), grid.tap_ranges.copy()
    flat = base.copy()
    if not _solve(grid, base, base_inputs, inverse):  # at their stops, the taps cannot work against each other
        base, base_inputs[-1 - taps : -1] = flat, 1.2
        if not _solve(grid, base, base_inputs, inverse):
            raise ArithmeticError("no solution without load")
    for case in range(cases):
        x, known = base.copy(), base_inputs
        for point in range(points):
            trial = x.copy()
            if not _walk(grid, trial, known, inputs[case, point], inverse):
                continue
            x, known = trial, inputs[case, point]
            voltages[case, point], into, leaving = _flows(grid, x, known)
            drawn[case, point] = (voltages[case, point, :, 0] * np.conj(grid.to_phases @ leaving[:, 0].copy())).mean()
            sizes = np.abs(grid.to_phases @ into.reshape(phases, -1))
            for branch in range(len(grid.ends)):
                currents[case, point, branch] = sizes[:, 2 * branch : 2 * branch + 2].max()
            if point == 0:
                base, base_inputs = x.copy(), known
                if holds_taps:
                    grid.tap_ranges[:, 0] = grid.tap_ranges[:, 1] = x[first_tap : first_tap + taps]
        grid.tap_ranges[:] = ranges
    return voltages, currents, drawn
