"""What an axis does to the user's tables. The same changes move the model and make the net for ``runpp``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pandapower_vfb._adapter.charging import switch_off_charging
from pandapower_vfb._adapter.model import OUTAGE_TABLES, Model
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.directions import Direction

FEEDS = {"bus": -1.0, "load": -1.0, "storage": -1.0, "sgen": 1.0, "gen": 1.0}
"""What one MW in each table injects."""


@dataclass(frozen=True, eq=False)
class Change:
    """One unit of an axis adds ``amounts`` to a column, in the table's own sign and after scaling.

    The table ``bus`` stands for new demand at those buses.
    """

    table: str
    column: str
    rows: np.ndarray
    buses: np.ndarray
    amounts: np.ndarray

    def __mul__(self, factor: float) -> Change:
        return replace(self, amounts=self.amounts * factor)

    def without(self, table: str, row: int) -> Change:
        """Once an element is out of service, it has no power to move."""
        if table != self.table or self.column.startswith("vm_"):
            return self
        return replace(self, amounts=np.where(self.rows == row, 0.0, self.amounts))


def direction_of(changes: Sequence[Change], model: Model) -> Direction:
    direction = Direction.none(model.grid.size, len(model.grid.inputs))
    for change in changes:
        nodes, amounts = model.nodes_of(change.buses), change.amounts
        if change.column.startswith("vm_"):
            direction.vm[nodes] = amounts
            continue
        power = np.bincount(nodes, amounts, model.grid.size) * (1j if change.column == "q_mvar" else 1) / model.sn_mva
        if change.table == "gen":
            direction.generation[:] += power
        else:
            direction.demand[:] -= FEEDS[change.table] * power
    return direction


def apply(changes: Sequence[Change], net: Any, distance: float) -> None:
    """Move a net along an axis, in place."""
    for change in changes:
        table, amounts = net[change.table], change.amounts * distance
        if not (is_known := np.isin(change.rows, table.index)).all():
            row = change.rows[~is_known][0]
            raise InvalidArgument(f"net.{change.table} has no row {row}. Pass the net that was traced.")
        if change.table == "bus":
            for bus, amount in zip(change.rows.tolist(), amounts.tolist(), strict=True):
                pp.create_sgen(net, bus, name="pandapower_vfb axis", **{"p_mw": 0.0, change.column: -amount})
            continue
        if not change.column.startswith("vm_"):
            # A row that is scaled to nothing can only move once it has a scaling again.
            idle = change.rows[table.loc[change.rows, "scaling"].to_numpy() == 0]
            table.loc[idle, table.columns.intersection(["p_mw", "q_mvar"])] = 0.0
            table.loc[idle, "scaling"] = 1.0
            amounts = amounts / table.loc[change.rows, "scaling"].to_numpy()
        table[change.column] = table[change.column].astype(float)
        table.loc[change.rows, change.column] += amounts


def switch_off(net: Any, outage: Any) -> None:
    """Take an element out of service, in place."""
    if not (isinstance(outage, tuple | list | pd.Series) and len(outage) == 2):
        raise InvalidArgument(f"outage must be a table and a label, such as ('line', 3), not {outage!r}")
    element, index = outage
    if pd.isna(element):
        return
    if element not in OUTAGE_TABLES or index not in net[element].index:
        raise InvalidArgument(f"outage: there is no {element} {index} that can be switched off")
    net[element].at[index, "in_service"] = False
    if element == "trafo":
        switch_off_charging(net, index)
