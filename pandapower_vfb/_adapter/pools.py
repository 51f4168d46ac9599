"""Groups of gens or sgens that keep their limits while axes move them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import Change, after_loss, apply, lost_in
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.shares import TIED, GroupMove, limits_of, moves_of, rooms_of, scaled
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.devices.sharing import LowerEnd, Sharing, UpperEnd
from pandapower_vfb._grid.model import Grid

CELLS = ("p_mw", "scaling", "q_mvar")
LEAST_SIZE = 1e-3  # of a pool's limits
# Of a pool's size:
FAR = 1e6
NO_STOP = 0.01  # the constant margin of a stop that does not apply
OVERSHOOT = 1e-7  # of each stop, or its seam could lie on the end of an axis, as it does at a base case on its limits
ROUNDING = 1e-13  # keeps a base case that is at the end from counting as a violation
# Rows of a pool's slots. `Sharing` reads all but the ends.
_SHARE, _LOWER_END, _UPPER_END = 0, -2, -1


@dataclass(frozen=True, eq=False)
class Pool:
    """Rows of one table, with the shares in which one or more axes move them.

    All that an outage or a time step may change stands in the grid's ``inputs``, and `inputs` gives its values.
    """

    table: str
    rows: np.ndarray
    buses: np.ndarray
    shares: np.ndarray
    cells: np.ndarray
    """The `CELLS` of the net as given, as (3, units, 1)."""
    p_limits: np.ndarray
    q_limits: np.ndarray
    q_per_p: np.ndarray
    is_clipped: bool
    """Whether a set-point outside its limits starts from the nearest one."""
    first_slot: int = 0
    """The position of the group's total in ``inputs``. The `slots` follow it."""

    @property
    def size(self) -> float:
        """The MW in which its inputs are measured."""
        limits = self.p_limits[np.isfinite(self.p_limits)]
        return float(max(np.abs(self.cells[0]).sum(), LEAST_SIZE * np.abs(limits).sum())) or 1.0

    @property
    def has_q_stops(self) -> bool:
        return bool(np.isfinite(self.q_limits).any())

    @property
    def slots(self) -> np.ndarray:
        """The pool's positions in ``inputs``, with a row for each kind of input and a column for each unit."""
        count = 7 + 3 * self.has_q_stops
        return self.first_slot + 1 + np.arange(count * len(self.rows)).reshape(count, -1)

    @property
    def moved(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs that one more MW of the total moves, and by how much."""
        ones = np.ones(len(self.rows))
        return np.r_[self.first_slot, self.slots[_LOWER_END], self.slots[_UPPER_END]], np.r_[1, ones, -ones] / self.size

    def shares_of(self, change: Change) -> np.ndarray:
        return change.amounts[pd.Index(change.rows).get_indexer(self.rows)] / change.amounts.sum()

    def shares_in(self, grid: Grid) -> np.ndarray:
        return grid.inputs[self.slots[_SHARE]]

    def inputs(self, shares: np.ndarray, p_mw: np.ndarray, scaling: np.ndarray, q_mvar: np.ndarray) -> np.ndarray:
        """The values of the flattened `slots` at a total of zero, with a column for each step of the cells."""
        p_mw, scaling, q_mvar = np.broadcast_arrays(p_mw, scaling, q_mvar)
        rooms = rooms_of(p_mw, scaling, self.p_limits, self.is_clipped) / self.size
        down, up = (GroupMove.of(shares, rooms, sense) for sense in (-1, 1))
        own, units = np.broadcast_to(shares[:, None], p_mw.shape), np.arange(len(shares))[:, None]
        has_high, has_low = (
            np.isfinite(np.where(own > 0, one.levels, other.levels)) for one, other in ((up, down), (down, up))
        )
        parts = [own, own * has_high, np.where(has_high, rooms[1] + OVERSHOOT, NO_STOP)]
        parts += [own * has_low, np.where(has_low, rooms[0] - OVERSHOOT, -NO_STOP)]
        if self.has_q_stops:
            is_idle = scaling == 0  # such a row moves from nothing, with a scaling of 1
            gaps = np.clip(scaled(self.q_limits - q_mvar * ~is_idle, scaling + is_idle) / self.size, -FAR, FAR)
            low, high = gaps[0] - OVERSHOOT, gaps[1] + OVERSHOOT
            parts += [low, high, np.clip(0.0, low, high)]
        parts += [np.minimum(way.end, FAR) + ROUNDING + (units != way.last) for way in (down, up)]
        return np.concatenate(parts)

    def with_shares(self, grid: Grid, shares: np.ndarray) -> Grid:
        inputs = grid.inputs.copy()
        inputs[self.slots.ravel()] = self.inputs(shares, *self.cells)[:, 0]
        return replace(grid, inputs=inputs)

    def ends(self, model: Model) -> Iterator[UpperEnd]:
        """A limit for each unit that can be the last."""
        for kind, side, limits in zip((LowerEnd, UpperEnd), (_LOWER_END, _UPPER_END), self.p_limits, strict=True):
            if count := len(units := np.flatnonzero(np.isfinite(limits[:, 0]) & (self.shares > 0))):
                yield kind(
                    elements=np.full(count, self.table, object),
                    indices=self.rows[units],
                    nodes=model.nodes_of(self.buses[units]),
                    thresholds=limits[units, 0],
                    columns=2 * model.grid.size + self.slots[side, units],
                    sizes=np.full(count, self.size),
                )

    def bends(self, has_steps: bool) -> bool:
        """Whether a unit can drop out before the others do."""
        rooms = rooms_of(self.cells[0], self.cells[1], self.p_limits, self.is_clipped)
        drops_out = any(np.isfinite(GroupMove.of(self.shares, rooms, sense).levels).any() for sense in (-1, 1))
        may_change = len(self.rows) > 1 and (has_steps or (self.shares < 0).any())
        return drops_out or bool(may_change and np.isfinite(self.p_limits).any())

    def device(self, model: Model) -> Sharing:
        """The device that shares the move among the units. On three phases, it has each unit once for each phase."""
        nodes = model.spread(self.buses)
        units = np.tile(np.arange(len(self.rows)), len(nodes))
        slots = np.vstack([np.full(len(self.rows), self.first_slot), self.slots[:_LOWER_END]])[:, units]
        labels = np.full(len(units), self.table, object), self.rows[units]
        sizes = np.full(len(units), self.size / model.sn_mva / len(nodes))
        q_per_p = self.q_per_p[units] if self.has_q_stops else None
        parts = np.full(len(units), 1 / len(nodes))
        name = f"sharing {self.first_slot}"
        return Sharing(name, *labels, nodes.ravel(), slots, sizes, parts, self.table == "sgen", q_per_p)


def with_pools(
    net: Any, model: Model, coordinates: Sequence[Coordinate], keeps_p: bool, has_steps: bool
) -> tuple[Model, tuple[Coordinate, ...]]:
    """The model with a pool for each group that has limits, and the coordinates with the pools' numbers."""
    found: list[tuple[Pool, Change]] = []
    marked = []
    for coordinate in coordinates:
        changes = coordinate.changes
        for change in coordinate.changes:
            if change.table in ("gen", "sgen") and change.column == "p_mw":
                partners = [one for one in coordinate.changes if (one.table, one.side) == (change.table, change.side)]
                if (pool := _read(net, model, partners, keeps_p)) is not None:
                    marks = {"pool": _number(pool, change, found), "keeps_p": bool(np.isfinite(pool.p_limits).any())}
                    changes = tuple(replace(one, **marks) if one in partners else one for one in changes)  # type: ignore[arg-type]
        marked.append(coordinate if changes is coordinate.changes else replace(coordinate, changes=changes))
    for pool, change in found:
        grid = model.grid
        pool = replace(pool, first_slot=len(grid.inputs))
        if bends := pool.bends(has_steps):
            _refuse_unseen(pool, change, model)
        devices = grid.devices if not (bends or pool.has_q_stops) else (*grid.devices, pool.device(model))
        grid = replace(grid, inputs=np.append(grid.inputs, np.zeros(1 + pool.slots.size)), devices=devices)
        model = replace(model, grid=pool.with_shares(grid, pool.shares), pools=(*model.pools, pool))
    return model, tuple(marked)


def _read(net: Any, model: Model, changes: Sequence[Change], keeps_p: bool) -> Pool | None:
    """The pool for the change of a group's P, and of its Q if it has one. None if no limit applies."""
    active, *reactive = changes
    table, moves = active.table, active.amounts != 0
    rows, amounts = active.rows[moves], active.amounts[moves]
    places, has_q_limits = net[table].index.get_indexer(rows), model.options["enforce_q_lims"]
    if has_q_limits and len(curved := rows[column(net, table, "reactive_capability_curve")[places] == 1]):
        raise InvalidArgument(
            f"The capability curve of {table} {curved[0]} would move its Q limits as the axis moves its P, which is "
            "not modelled. Pass enforce_q_lims=False, or set its reactive_capability_curve to False."
        )
    q_per_p = reactive[0].amounts[moves] / amounts if reactive else np.zeros(len(rows))
    controlled = [one.cell[1] for one in model.controls.readouts if one.cell[::2] == (table, "q_mvar")]
    follows = (q_per_p != 0) & ~np.isin(rows, controlled) & ~model.controls.is_overridden(table, "q_mvar", rows)
    unlimited = np.array([-np.inf, np.inf])[:, None, None]
    p_limits = np.where(keeps_p, limits_of(net, table, places, "p_mw"), unlimited)
    q_limits = np.where(follows[:, None] & bool(has_q_limits), limits_of(net, table, places, "q_mvar"), unlimited)
    if not np.isfinite([p_limits, q_limits]).any():
        return None
    cells = np.nan_to_num([column(net, table, name)[places, None] for name in CELLS])
    own = rows, active.buses[moves], amounts / amounts.sum(), cells, p_limits, q_limits, q_per_p
    return Pool(table, *own, model.options["enforce_p_lims"])


def _number(pool: Pool, change: Change, found: list[tuple[Pool, Change]]) -> int:
    """The pool's number among those ``found``, to which it is added if it is new."""
    has_limits = {"enforce_p_lims": pool.p_limits, "enforce_q_lims": pool.q_limits}
    for number, (other, other_change) in enumerate(found):
        if other.table != pool.table:
            continue
        own, others = np.argsort(pool.rows), np.argsort(other.rows)
        if np.array_equal(pool.rows[own], other.rows[others]):
            is_alike = np.allclose(pool.shares[own], other.shares[others], TIED, 0)
            if is_alike and (len(own) == 1 or change.is_shared_out == other_change.is_shared_out):
                return number
        for option, limits in has_limits.items():
            if len(shared := np.intersect1d(pool.rows[np.isfinite(limits).any(axis=(0, 2))], other.rows)):
                raise InvalidArgument(
                    f"{pool.table} {shared[0]} has limits, and is in two different groups, so it is not clear which "
                    f"of them may use its range. Leave it out of one, use the same group twice, or pass {option}=False."
                )
    found.append((pool, change))
    return len(found) - 1


def _refuse_unseen(pool: Pool, change: Change, model: Model) -> None:
    """Refuse a unit that another device reads, which takes its P from the axis and would not see it drop out."""
    watched = [row for copies in model.controls.copies if copies.table == pool.table for row in copies.rows.tolist()]
    for rows, why in ((watched, "has a controller"), (change.rows[change.in_delta(model)], "is of type 'delta'")):
        if len(rows := np.intersect1d(pool.rows, rows)):
            raise InvalidArgument(
                f"{pool.table} {rows[0]} {why}, and is in a group whose rows reach min_p_mw or max_p_mw one after "
                "another, which is not modelled. Pass enforce_p_lims=False, or leave it out of the group."
            )


def with_groups_moved(
    net: Any, coordinates: Sequence[Coordinate], values: Sequence[float], has_outage: bool, is_clipped: bool
) -> list[Coordinate]:
    """Move the rows that keep their limits, in place. Returns the coordinates with what is left to move.

    An outage has already been applied to the net.
    """
    axes = [coordinate.changes for coordinate in coordinates]
    if has_outage and any(change.side for changes in axes for change in changes):
        is_lost = lost_in(net)
        axes = [after_loss(changes, is_lost) for changes in axes]
    if has_outage:  # a row that is off has no part in a pool, also where the others do not take its share
        axes = [tuple(_in_service_only(net, one) if one.keeps_p else one for one in changes) for changes in axes]
    distances = [value - coordinate.base for coordinate, value in zip(coordinates, values, strict=False)]
    moves = [(one, far) for changes, far in zip(axes, distances, strict=False) for one in changes if one.keeps_p]
    _move_pools(net, moves, is_clipped)
    rest = (tuple(change for change in changes if not change.keeps_p) for changes in axes)
    return [replace(coordinate, changes=changes) for coordinate, changes in zip(coordinates, rest, strict=True)]


def _in_service_only(net: Any, change: Change) -> Change:
    return change.without(change.rows[~in_service(net[change.table])[change.places_in(net)]].tolist())


def _move_pools(net: Any, moves: Sequence[tuple[Change, float]], is_clipped: bool) -> None:
    for number in dict.fromkeys(change.pool for change, _ in moves):
        own = [(change, distance) for change, distance in moves if change.pool == number and change.amounts.any()]
        if not own:
            continue
        (active, _), total = own[0], sum(one.amounts.sum() * far for one, far in own if one.column == "p_mw")
        table, places = net[active.table], active.places_in(net)
        limits = limits_of(net, active.table, places, "p_mw")
        p_mw, scaling = (column(net, active.table, name)[places, None] for name in CELLS[:2])
        parts = moves_of(active.amounts / active.amounts.sum(), rooms_of(p_mw, scaling, limits, is_clipped), total)
        if is_clipped:
            table["p_mw"] = table["p_mw"].astype(float)
            table.loc[active.rows, "p_mw"] = np.clip(p_mw, *limits)[:, 0]
        factors = np.divide(parts, active.amounts, out=np.zeros(len(parts)), where=active.amounts != 0)
        partners = [one for one, _ in own[1:2] if one.column == "q_mvar"]
        apply([replace(one, amounts=one.amounts * factors) for one in (active, *partners)], net, 1.0)
