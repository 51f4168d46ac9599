"""A grid as the kernel's system: all that its values do not change, so that scenarios and slices can share it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.devices.device import NONE, Device, Terms
from pandapower_vfb._grid.devices.voltage_dependence import voltage_dependence
from pandapower_vfb._grid.limits import Seams
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout, consecutive
from pandapower_vfb._kernel.equations import Admittances, Metric, System
from pandapower_vfb._kernel.expressions import program_of
from pandapower_vfb._kernel.lu import Pattern
from pandapower_vfb._kernel.margins import Margins
from pandapower_vfb._kernel.ordering import AFTER_NEIGHBOURS, FIRST, FREE, pattern_of
from pandapower_vfb._kernel.programs import UNKNOWN, VALUE, Program

_VALUES = ("demand", "generation", "vm", "inputs")


class Structure:
    """The pattern and the formulas of a grid. A *given* unknown has ``unknown - value = 0`` in place of its equation.

    ``like`` is that of a variant of the grid, whose pattern and order of elimination are used again if they fit.
    """

    system: System

    def __init__(self, grid: Grid, like: Structure | None = None) -> None:
        self.grid, self.devices = grid, tuple(device.on(grid) for device in grid.devices)
        self.layout: Layout = like.layout if like else Layout(grid)
        self._places: tuple[np.ndarray, ...] = like._places if like else _lay_out_admittances(grid)
        layout, (slots, starts, columns) = self.layout, self._places
        terms = np.concatenate([grid.currents.values, grid.shunts.values, np.zeros(grid.size)], axis=None)
        admittances = Admittances(starts, columns, np.bincount(slots, terms.real) + 1j * np.bincount(slots, terms.imag))
        self.modes = consecutive([len(device.modes) for device in self.devices])
        """For each device, the slice of its modes among those of all devices."""
        self.seams: list[Seams] = []
        added = voltage_dependence(grid, layout)
        for device, modes in zip(self.devices, self.modes, strict=True):
            own, seams = device.formulas(layout, np.arange(modes.start, modes.stop))
            added += own
            self.seams += [seams] if seams else []
        program, rows = compile_terms(added)
        is_read = program.operations == UNKNOWN
        entries, places = (rows[program.owners[is_read]], program.places[is_read]), np.zeros(len(is_read), int)
        if like and not ((found := like.system.pattern.places(*entries)) < 0).any():
            pattern, blocks, metric = like.system.pattern, like.system.admittance_places, like.system.metric
        else:
            nodes = np.repeat(np.arange(grid.size), np.diff(starts)), columns.astype(int)
            pattern = _pattern(grid, layout, self.devices, *map(np.concatenate, zip(nodes, entries, strict=True)))
            found, blocks = pattern.places(*entries), pattern.places(*nodes).astype(np.uint32)
            metric = _metric(grid, starts, columns, slots[-grid.size :])
        places[is_read] = found
        is_given = _is_given(grid, layout, self.devices)
        self.system = System(pattern, layout.node_columns, admittances, blocks, is_given, program, rows, places, metric)
        self.reads_values = bool((program.operations == VALUE).any())

    def of(self, grid: Grid) -> Structure:
        """The structure of a variant with the same branches and devices: this very one if only values differ."""
        names = (field.name for field in fields(grid) if field.name not in _VALUES)
        is_same = all(getattr(grid, name) is getattr(self.grid, name) for name in names)
        return self if is_same else Structure(grid, self)

    def system_with(self, parameter_scale: np.ndarray | None) -> System:
        if parameter_scale is None:
            return self.system
        return replace(
            self.system, metric=replace(self.system.metric, parameter_scale=np.array(parameter_scale, order="C"))
        )

    @cached_property
    def seam_table(self) -> Margins:
        return Margins.joined([seams.margins for seams in self.seams])

    @cached_property
    def admittance(self) -> sparse.csr_array:
        own = self.system.admittances
        return sparse.csr_array((own.values, own.columns.astype(np.intc), own.starts.astype(np.intc)))

    def values_of(self, grid: Grid) -> np.ndarray:
        """The kernel's values at the place 0, for a grid that differs from this one in its values alone."""
        net = grid.demand - grid.generation
        guesses = [device.first_guess() for device in self.devices]
        given = np.concatenate([grid.va, grid.vm, grid.inputs, *guesses])
        others = np.concatenate([net.real, net.imag, np.zeros(self.layout.size - 2 * grid.size)])
        rows = np.where(self.system.is_given, given, others)
        return np.concatenate([rows, grid.demand.view(float), grid.vm]) if self.reads_values else rows

    def targets(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where entries of `Direction.values` go: their positions in the list, the kernel's values, and the signs."""
        n, size = self.layout.nodes, self.layout.size
        is_power = slots < 4 * n
        rows = np.where(is_power, slots % 2 * n + slots // 2 % n, slots - 3 * n)
        picks = np.flatnonzero(self.system.is_given[rows] != is_power)
        targets, signs = rows[picks], np.where((slots[picks] >= 2 * n) & is_power[picks], -1.0, 1.0)
        if not self.reads_values:
            return picks, targets, signs
        read = np.flatnonzero((slots < 2 * n) | (~is_power & (slots < 5 * n)))
        copies = size + slots[read] - 2 * n * ~is_power[read]
        return np.append(picks, read), np.append(targets, copies), np.append(signs, np.ones(len(read)))

    @cached_property
    def to_values(self) -> sparse.csr_array:
        """The sparse matrix that turns a row of `Direction.values` into the kernel's values."""
        length, width = 5 * self.layout.nodes + len(self.grid.inputs), len(self.values_of(self.grid))
        picks, targets, signs = self.targets(np.arange(length))
        return sparse.csr_array((signs, (picks, targets)), (length, width))


def compile_terms(terms: Terms) -> tuple[Program, np.ndarray]:
    """The terms' formulas as one program, and the row of F to which each result is added."""
    return program_of([expression for _, expression in terms]), np.concatenate([NONE, *(rows for rows, _ in terms)])


def _lay_out_admittances(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entry of Y for each term of the currents, of the shunts and of the diagonal; and Y's compressed rows."""
    n, every = grid.size, np.arange(grid.size)
    keys = grid.ends.ravel() * n + grid.currents.columns, every * n + grid.shunts.columns, every * (n + 1)
    entries, slots = np.unique(np.concatenate(keys, axis=None), return_inverse=True)
    rows, columns = np.divmod(entries, n)
    return slots, np.searchsorted(rows, np.arange(n + 1)).astype(np.uint32), columns.astype(np.uint32)


def _is_given(grid: Grid, layout: Layout, devices: Sequence[Device]) -> np.ndarray:
    is_given = np.zeros(layout.size, bool)
    is_given[layout.va] = grid.is_reference | grid.is_dead
    is_given[layout.vm] = (grid.is_controlled & ~grid.can_yield) | grid.is_dead
    is_given[layout.inputs] = True
    for device in devices:
        is_given[device.held(layout)] = True
        is_given[device.pinned(layout, device.modes)] = False
    return is_given


def _pattern(grid: Grid, layout: Layout, devices: Sequence[Device], rows: np.ndarray, columns: np.ndarray) -> Pattern:
    """The Jacobian's pattern in 2-by-2 blocks: one for a node, one for two inputs, and those of each device."""
    n, inputs = grid.size, np.arange(len(grid.inputs))
    blocks, ranks = (
        [2 * np.arange(n), 2 * np.arange(n) + 1, 2 * n + inputs],
        [np.full(n, FREE), np.full((len(inputs) + 1) // 2, FIRST)],
    )
    ranks[0][grid.behind_sources] = AFTER_NEIGHBOURS
    for device in devices:
        own, own_ranks = device.blocks()
        blocks.append(2 * sum(map(len, ranks)) + own)
        ranks.append(own_ranks)
    return pattern_of(np.concatenate(blocks), rows, columns, np.concatenate(ranks))


def _metric(grid: Grid, starts: np.ndarray, columns: np.ndarray, diagonal: np.ndarray) -> Metric:
    """The metric of a step: magnitudes, angles across branches, and devices.

    An area that only rotates has not moved.
    """
    values = np.full(len(columns), -1.0)
    values[diagonal] = np.diff(starts) - 1.0
    own = [np.broadcast_to(device.weights, len(device)) for device in grid.devices]
    weights = np.concatenate([np.ones(2 * grid.size), np.zeros(len(grid.inputs)), *own])
    weighed = grid.size + np.flatnonzero(weights[grid.size :])
    starts = np.concatenate([starts, len(values) + np.cumsum(weights[grid.size :] != 0)]).astype(np.uint32)
    columns = np.concatenate([columns, weighed]).astype(np.uint32)
    return Metric(starts, columns, np.concatenate([values, weights[weighed] ** 2]), np.zeros((0, 0)), weights)
