"""How a model's controlling devices are tied to the user's tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.devices.regulators import NAME
from pandapower_vfb._grid.state import State

Cell = tuple[str, int, str]
"""A table, a row's label and a column."""
ANGLE = "thyristor_firing_angle_degree"
SET_POINT = "vm_set_pu"
"""The column of a tap's set-point. It is listed under the transformer, though it belongs to the controller."""
RESERVE = "vfb_reserve"
"""A column of ``net.controller`` in the net of ``net_at``.

It marks the controllers whose tolerance is a reserved band, and says by how much that is wider on either side, in p.u.
of voltage.
"""
PLANT = "plant"
"""The table under which plants that are not built yet are listed, by the number of their axis."""


def cell_index(cells: Sequence[Cell]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(cells, names=["element", "index", "column"])


class Copies(NamedTuple):
    """Cells that devices read from ``inputs``: one more MW or Mvar in a row adds its factor at its slot."""

    table: str
    column: str
    rows: np.ndarray
    slots: np.ndarray
    factors: np.ndarray


class Band(NamedTuple):
    """A regulator that rests anywhere between two voltages. Its set-point is an input, and so is a unit's lag."""

    element: str
    element_index: int
    slot: int
    low: float
    high: float


class Thyristors(NamedTuple):
    """A reactor that thyristors switch, in parallel with a capacitor. The reactances are in p.u."""

    x_l: float
    x_cvar: float

    def susceptance(self, degrees: float) -> float:
        """The susceptance in p.u. at a firing angle, positive if it is inductive. It falls as the angle rises."""
        angle = math.radians(degrees)
        return (2 * (math.pi - angle) + math.sin(2 * angle)) / (math.pi * self.x_l) + 1 / self.x_cvar

    def angles(self, susceptances: np.ndarray) -> np.ndarray:
        """The firing angles in degrees for these susceptances.

        The inverse, in degrees. With t = 2 (pi - angle), it solves t - sin t = target by bisection.
        """
        target = (susceptances - 1 / self.x_cvar) * math.pi * self.x_l
        low, width = target - 1, 2.0
        for _ in range(50):
            width /= 2
            low = np.where(low + width - np.sin(low + width) < target, low + width, low)
        return np.degrees(math.pi - low / 2)


class Readout(NamedTuple):
    """A cell's value is one of a device's ``outputs``, times a factor."""

    cell: Cell
    device: str
    output: int
    factor: float = 1.0
    thyristors: Thyristors | None = None
    """The thyristors whose firing angle is reported, if the output is their susceptance, or a tcsc's reactance."""
    points: tuple[np.ndarray, np.ndarray] | None = None
    """The points (output, value), if the cell's value is a curve over the output."""


@dataclass(frozen=True, eq=False)
class Controls:
    copies: tuple[Copies, ...] = ()
    overridden: tuple[Cell, ...] = ()
    """Cells that a regulator sets, whatever is scheduled."""
    bands: tuple[Band, ...] = ()
    switched: tuple[tuple[int, int], ...] = ()
    """For each tap and switched shunt, its number among the regulators' actuators, and the input that shifts it."""
    readouts: tuple[Readout, ...] = ()
    caveats: tuple[str, ...] = ()
    reserves: tuple[tuple[int, float], ...] = ()
    """Rows of ``net.controller``, and their `RESERVE`."""
    are_acting: bool = False
    """Whether the net's own controllers are among the devices."""

    def inputs_of(self, table: str, column: str, rows: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For the cells of one column that devices read: their positions in ``rows``, their inputs, and the factors."""
        for copies in self.copies:
            if (copies.table, copies.column) == (table, column):
                positions = pd.Index(rows).get_indexer(copies.rows)
                is_moved = positions >= 0
                if np.isnan(copies.factors[is_moved]).any():
                    row = copies.rows[is_moved & np.isnan(copies.factors)][0]
                    raise InvalidArgument(
                        f"{column} of {table} {row} cannot move, as it has a controller and a scaling of 0. "
                        "Give it a scaling, or leave it out."
                    )
                yield positions[is_moved], copies.slots[is_moved], copies.factors[is_moved]

    def rows_of(self, table: str) -> list[int]:
        """The rows of a table that a device sets or reads."""
        copied = [row for copies in self.copies if copies.table == table for row in copies.rows.tolist()]
        return copied + [row for element, row, _ in self.overridden if element == table]

    def is_overridden(self, table: str, column: str, rows: np.ndarray) -> np.ndarray:
        return np.isin(rows, [cell[1] for cell in self.overridden if cell[::2] == (table, column)])

    def hold(self, values: np.ndarray, states: State, frozen: State) -> None:
        """Make each row of `Direction.values` hold taps as in its own state, on a grid ``frozen`` in one."""
        actuators, slots = np.transpose(self.switched)
        # The actuators' positions end the block.
        columns = actuators - sum(readout.device == NAME for readout in self.readouts)
        values[:, 5 * states.layout.nodes + slots] = states.block(NAME)[:, columns] - frozen.block(NAME)[columns]

    @property
    def cells(self) -> pd.MultiIndex:
        return cell_index([readout.cell for readout in self.readouts])

    def values(self, devices: Sequence[Device], state: State) -> np.ndarray:
        """The values of the `cells` in a state, along a last axis."""
        wanted = {readout.device for readout in self.readouts}
        outputs = {device.name: device.outputs(state) for device in devices if device.name in wanted}
        values = np.empty((*state.z.shape[:-1], len(self.readouts)))
        for number, (cell, device, output, factor, thyristors, points) in enumerate(self.readouts):
            value = outputs[device][..., output] * factor
            if thyristors is not None:
                value = thyristors.angles(1 / value if cell[0] == "tcsc" else value)
            values[..., number] = value if points is None else np.interp(value, *points)
        return values + 0.0
