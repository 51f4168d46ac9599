"""What an axis does to the user's tables. The same changes move the model and make the net for ``runpp``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.topology import create_nxgraph, unsupplied_buses
from scipy import sparse

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.controllers.controls import PLANT
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.directions import Direction

FEEDS = {
    **dict.fromkeys(("bus", "load", "storage", "asymmetric_load", "ward", "xward"), -1.0),
    **dict.fromkeys(("sgen", "gen", "asymmetric_sgen"), 1.0),
}
"""By table, the MW that one MW of a row injects into the grid."""
INPUTS = "inputs"
"""The table whose rows are positions in the grid's ``inputs``."""
NONE_LEFT = 1e-9  # of the shares
_PHASE_OF_COLUMN = {f"{part}_{phase}_{unit}": phase for part, unit in (("p", "mw"), ("q", "mvar")) for phase in PHASES}


@dataclass(frozen=True, eq=False)
class Change:
    """One unit of an axis adds ``amounts`` to a column, in the table's own sign and after scaling.

    The table ``bus`` stands for new demand at those buses. A column such as ``p_a_mw`` is that of one phase.
    """

    table: str
    column: str
    rows: np.ndarray
    buses: np.ndarray
    amounts: np.ndarray
    _: KW_ONLY
    side: str = ""
    """``source`` or ``sink`` in a transfer, and ``group`` in a group of gens. An outage treats a side as a whole."""
    pool: int | None = None
    """If the rows have limits, their number among the model's pools. Axes that move the same group share it."""
    keeps_p: bool = False
    """Whether a row drops out at its ``min_p_mw`` or ``max_p_mw``."""

    @property
    def is_shared_out(self) -> bool:
        """Whether the other rows take the share of one that is lost. Lost demand is not taken up elsewhere."""
        return bool(self.side) and (FEEDS[self.table] > 0 or self.table == "storage")

    def places_in(self, net: Any) -> np.ndarray:
        if ((places := net[self.table].index.get_indexer(self.rows)) < 0).any():
            row = self.rows[places < 0][0]
            raise InvalidArgument(f"net.{self.table} has no row {row}. Pass the net that was traced.")
        return places

    def __mul__(self, factor: float) -> Change:
        return replace(self, amounts=self.amounts * factor)

    def phase_in(self, model: Model) -> str | None:
        """The one phase that it moves. A balanced model averages asymmetric elements, as ``runpp`` does."""
        return None if model.wiring is None and self.table != "bus" else _PHASE_OF_COLUMN.get(self.column)

    def in_delta(self, model: Model) -> np.ndarray:
        """For each row, whether the model has it between two phases."""
        if model.wiring is None or self.table not in model.wiring.delta_rows:
            return np.zeros(len(self.rows), bool)
        return np.isin(self.rows, model.wiring.delta_rows[self.table])

    def without(self, rows: Sequence[int]) -> Change:
        """This change once these rows of its table are out of service, and so have no power to move."""
        if not rows or self.column.startswith("vm_"):
            return self
        return replace(self, amounts=np.where(np.isin(self.rows, rows), 0.0, self.amounts))


def after_loss(changes: tuple[Change, ...], is_lost: Callable[[Change], np.ndarray]) -> tuple[Change, ...]:
    """An axis once some rows are lost; the same object if nothing follows. With a side gone, it moves nothing."""
    for side in dict.fromkeys(change.side for change in changes if change.side):
        active = [change for change in changes if change.side == side and change.column.startswith("p_")]
        if not any(change.amounts[is_lost(change)].any() for change in active):
            continue
        left = sum(one.amounts[~is_lost(one)].sum() for one in active) / sum(one.amounts.sum() for one in active)
        if left < NONE_LEFT:
            return tuple(change * 0.0 for change in changes)
        if active[0].is_shared_out:
            changes = tuple(
                replace(one, amounts=one.amounts * ~is_lost(one) / left) if one.side == side else one for one in changes
            )
    return changes


def lost_in(net: Any) -> Callable[[Change], np.ndarray]:
    """Tells which rows of a change are out of service in a net, or without supply."""
    dead = [*unsupplied_buses(net, create_nxgraph(net, include_dclines=False)), *net.bus.index[~in_service(net.bus)]]
    return lambda change: np.isin(change.buses, dead) | ~in_service(net[change.table])[change.places_in(net)]


def entries_of(change: Change, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A change as a sparse matrix: positions in its rows, entries of `Direction.values`, and what is added there."""
    if change.table == INPUTS:
        return np.arange(len(change.rows)), 5 * model.grid.size + change.rows, change.amounts
    parts = [] if change.table == PLANT else [_entries_in_grid(change, model)]
    if change.pool is not None and change.column == "p_mw":
        slots, factors = model.pools[change.pool].moved
        parts.append((0 * slots, 5 * model.grid.size + slots, change.amounts.sum() * factors))
    for positions, slots, factors in model.controls.inputs_of(change.table, change.column, change.rows):
        parts.append((positions, 5 * model.grid.size + slots, change.amounts[positions] * factors))
    positions, slots, amounts = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return positions, slots, amounts


def _entries_in_grid(change: Change, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sparse entries of a change in the grid's own values: `entries_of` without the copies that devices read."""
    size, positions = model.grid.size, np.arange(len(change.rows))
    if change.column.startswith("vm_"):
        slots, amounts = 4 * size + model.on_phases(model.set_point_nodes(change.buses)), change.amounts
    else:
        in_delta = change.in_delta(model)
        nodes = model.spread(change.buses, change.phase_in(model), ~in_delta)
        slots = 2 * (nodes + size * (change.table == "gen"))
        if model.wiring is not None:
            slots = np.where(in_delta, 5 * size + model.wiring.delta_inputs[nodes], slots)
        slots = slots + change.column.endswith("_mvar")
        amounts = change.amounts * (1 if change.table == "gen" else -FEEDS[change.table]) / model.sn_mva / len(nodes)
        if model.controls.overridden:
            amounts = amounts * ~model.controls.is_overridden(change.table, change.column, change.rows)
    return np.tile(positions, len(slots)), slots.ravel(), np.tile(amounts, len(slots))


def joined(groups: Sequence[Sequence[Change]]) -> list[tuple[Change, np.ndarray]]:
    """The changes of many plants, with alike ones as one; and for each of its rows, the number of its group."""
    alike: dict[tuple[str, str], list[tuple[int, Change]]] = {}
    for number, changes in enumerate(groups):
        for change in changes:
            alike.setdefault((change.table, change.column), []).append((number, change))
    parts = (
        [(one.rows, one.buses, one.amounts, 0 * one.rows + number) for number, one in own] for own in alike.values()
    )
    columns = (list(map(np.concatenate, zip(*own, strict=True))) for own in parts)
    return [(Change(*key, *own[:3]), own[3]) for key, own in zip(alike, columns, strict=True)]


def directions_of_many(groups: Sequence[Sequence[Change]], model: Model) -> sparse.csr_array:
    """A row of `Direction.values` for the changes of each plant."""
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for change, numbers in joined(groups):
        rows, slots, amounts = entries_of(change, model)
        parts.append((numbers[rows], slots, amounts))
    rows, slots, amounts = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((amounts, (rows, slots)), (len(groups), 5 * model.grid.size + len(model.grid.inputs)))


def direction_of(changes: Sequence[Change], model: Model) -> Direction:
    values = np.zeros(5 * model.grid.size + len(model.grid.inputs))
    for change in changes:
        _, slots, amounts = entries_of(change, model)
        if change.column.startswith("vm_"):
            values[slots] = amounts  # all that control a node share one set-point
        else:
            np.add.at(values, slots, amounts)
    return Direction.from_values(values, model.grid.size)


def on_phase(column: str, phase: str | None) -> str:
    """The name of a column on one phase, such as ``p_a_mw`` for ``p_mw``."""
    return column if phase is None else column.replace("_", f"_{phase}_")


def apply(changes: Sequence[Change], net: Any, distance: float) -> None:
    """Move a net along an axis, in place."""
    for change in changes:
        table, amounts, places = net[change.table], change.amounts * distance, change.places_in(net)
        if change.table == "bus":
            for bus, amount in zip(change.rows.tolist(), amounts.tolist(), strict=True):
                if change.column in _PHASE_OF_COLUMN:
                    pp.create_asymmetric_sgen(net, bus, name="pandapower_vfb axis", **{change.column: -amount})
                else:
                    pp.create_sgen(net, bus, name="pandapower_vfb axis", **{"p_mw": 0.0, change.column: -amount})
            continue
        if not change.column.startswith("vm_"):
            # A row that is scaled to nothing can only move once it has a scaling again.
            idle = change.rows[(table["scaling"].to_numpy()[places] == 0) & (change.amounts != 0)]
            table.loc[idle, table.columns.intersection(["p_mw", "q_mvar", *_PHASE_OF_COLUMN])] = 0.0
            table.loc[idle, "scaling"] = 1.0
            amounts = amounts / np.where(change.amounts != 0, table["scaling"].to_numpy()[places], 1.0)
        table[change.column] = table[change.column].astype(float)
        table.loc[change.rows, change.column] += amounts
