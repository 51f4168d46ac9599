"""Several grids that share their parameters, as one manifold."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from pandapower_vfb._continuation.manifold import Stops
from pandapower_vfb._grid.limits import Labelled
from pandapower_vfb._grid.manifold import GridManifold, PowerFlows
from pandapower_vfb._grid.state import consecutive
from pandapower_vfb._kernel.equations import Admittances, Metric, System
from pandapower_vfb._kernel.lu import Pattern
from pandapower_vfb._kernel.margins import Margins, Nodes
from pandapower_vfb._kernel.programs import Program


def stacked(blocks: Sequence[GridManifold]) -> PowerFlows:
    return blocks[0] if len(blocks) == 1 else Stack(blocks)


class Stack(PowerFlows):
    """z holds the unknowns of each block in turn, and then the parameters. J is block diagonal.

    Its region is the intersection of the blocks' regions, and the corners between them are exact.
    """

    def __init__(self, blocks: Sequence[GridManifold]) -> None:
        self._first_blocks, self._rows = tuple(blocks), consecutive([block.layout.size for block in blocks])
        self._modes = consecutive([len(block.modes) for block in blocks])
        self._starts = [own.start for own in consecutive([len(block.seams) for block in blocks])]
        size, count = self._rows[-1].stop, len(blocks[0].values) - 1
        copies = consecutive([block.values.shape[1] - block.layout.size for block in blocks])
        values, tables, programs = np.empty((1 + count, size + copies[-1].stop)), [], []
        for number, (block, rows, read, modes) in enumerate(zip(blocks, self._rows, copies, self._modes, strict=True)):
            columns, slots = np.r_[rows, size : size + count], np.r_[rows, size + read.start : size + read.stop]
            values[:, slots] = block.values
            tables.append(block.table.moved(columns, slots, modes.start, number * block.layout.nodes))
            programs.append(block.system.formulas.moved(columns, slots, modes.start))
        system = _joined([block.system for block in blocks], Program.joined(programs))
        every_mode = np.concatenate([block.modes for block in blocks])
        super().__init__(system, Margins.joined(tables), values, every_mode, blocks[0].work)

    @cached_property
    def blocks(self) -> Sequence[GridManifold]:  # type: ignore[override]
        return [block.in_modes(self.modes[own]) for block, own in zip(self._first_blocks, self._modes, strict=True)]

    @cached_property
    def stops(self) -> Stops:
        rows = (own.start for own in self._rows)
        return Stops.joined(zip((block.stops for block in self.blocks), self._starts, rows, strict=True))

    def in_modes(self, modes: np.ndarray) -> Stack:
        if (other := super().in_modes(modes)) is not self:
            other.__dict__.pop("blocks", None)
        return other

    def split(self, z: np.ndarray) -> list[np.ndarray]:
        place = z[..., self.parameters]
        return [np.concatenate([z[..., own], place], -1) for own in self._rows]

    def locate(self, index: int) -> tuple[int, Labelled, int]:
        number = bisect_right(self._starts, index) - 1
        return number, *self._first_blocks[number].locate(index - self._starts[number])[1:]


def _joined(systems: Sequence[System], formulas: Program) -> System:
    """One block-diagonal system of several, which all have the same numbers of nodes and of unknowns."""
    numbers, patterns = np.arange(len(systems)), [system.pattern for system in systems]
    rows, nodes = numbers * len(systems[0].is_given), numbers * len(systems[0].nodes.va)
    blocks, links = numbers * len(patterns[0].is_single), _firsts(pattern.later for pattern in patterns)
    pattern = Pattern(
        _indices((own.lanes for own in patterns), 2 * blocks),
        np.concatenate([own.is_single for own in patterns]),
        _starts(own.column_starts for own in patterns),
        _indices((own.later for own in patterns), blocks),
        _starts(own.row_starts for own in patterns),
        _indices((own.row_links for own in patterns), links),
        _indices((own.row_ends for own in patterns), links),
    )

    def entries(parts: Iterable[np.ndarray]) -> np.ndarray:
        """The parts' matrix entries as one array: first the diagonal blocks of all, then their off-diagonal ones."""
        diagonal, shifts = (
            4 * len(patterns[0].is_single),
            zip(parts, 4 * blocks, 4 * blocks[-1] + 8 * links, strict=True),
        )
        return np.concatenate([own + np.where(own < diagonal, near, far) for own, near, far in shifts])

    matrices, metrics = [system.admittances for system in systems], [system.metric for system in systems]
    scales = [metric.parameter_scale for metric in metrics if metric.parameter_scale.size]
    return System(
        pattern,
        Nodes(_indices((one.nodes.va for one in systems), rows), _indices((one.nodes.vm for one in systems), rows)),
        Admittances(*_compressed_rows(matrices, nodes)),
        entries(system.admittance_places for system in systems).astype(np.uint32),
        np.concatenate([system.is_given for system in systems]),
        formulas,
        np.concatenate([system.formula_rows + first for system, first in zip(systems, rows, strict=True)]),
        entries(system.formula_places for system in systems),
        Metric(
            *_compressed_rows(metrics, rows),
            np.vstack(scales) if scales else np.zeros((0, 0)),
            np.concatenate([metric.weights for metric in metrics]),
        ),
    )


def _firsts(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.cumsum([0, *map(len, parts)])[:-1]


def _indices(parts: Iterable[np.ndarray], firsts: np.ndarray) -> np.ndarray:
    return np.concatenate([part + first for part, first in zip(parts, firsts, strict=True)]).astype(np.uint32)


def _starts(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.cumsum(np.concatenate([[0], *map(np.diff, parts)])).astype(np.uint32)


def _compressed_rows(
    parts: Sequence[Admittances | Metric], firsts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, columns = _starts(part.starts for part in parts), _indices((part.columns for part in parts), firsts)
    return starts, columns, np.concatenate([part.values for part in parts])
