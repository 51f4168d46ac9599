"""Taps and shunts whose values come from a table with a row for each step. Between two steps they are interpolated.

The actuator's position is not the step, but is linear in the ratio or in Q. So uneven steps make no kinks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.controllers.builder import ControlBuilder, Source, Winding
from pandapower_vfb._grid.devices.tabled import pi_model

ID = "id_characteristic_table"
SIDES = {"trafo": ("",), "trafo3w": ("_hv", "_mv", "_lv")}
SPLINE_SAMPLES = 16  # in a step


class Kind(NamedTuple):
    flag: str
    table: str
    position: str


KINDS = {
    "trafo": Kind("tap_dependency_table", "trafo_characteristic_table", "tap_pos"),
    "trafo3w": Kind("tap_dependency_table", "trafo_characteristic_table", "tap_pos"),
    "shunt": Kind("step_dependency_table", "shunt_characteristic_table", "step"),
}


class Table(NamedTuple):
    """The rows between an element's stops, by ascending step."""

    rows: pd.DataFrame
    positions: np.ndarray
    """The actuator's position at each row."""
    mean_step: float
    """What one unit of position adds to the ratio, or to Q."""
    start: float

    @classmethod
    def of(cls, source: Source, name: str, rows: pd.DataFrame, quantity: str, zero: float, now: float) -> Table:
        steps, values = rows["step"].to_numpy(), rows[quantity].to_numpy() - zero
        if not ((rises := np.diff(values) * (values[-1] - values[0])).sum() > 0 and (rises >= 0).all()):
            source.refuse(f"the {quantity} of {name} neither rises nor falls from one end of its steps to the other")
        mean_step = (values[-1] - values[0]) / (steps[-1] - steps[0])
        return cls(rows, values / mean_step, mean_step, float(np.interp(now, steps, values / mean_step)))

    @property
    def stops(self) -> list[float]:
        return [self.positions[0], self.positions[-1]]

    @property
    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that turn a position into a step."""
        return self.positions, self.rows["step"].to_numpy()

    @property
    def longest_step(self) -> float:
        """The largest change of the actuator's position that one step makes."""
        return float((np.diff(self.positions) / np.diff(self.steps[1])).max())

    def curve(self, values: Any) -> tuple[list[float], list[float]]:
        """The points of a curve over the position, from a value for each row. Steps that change nothing count once."""
        positions, rows = np.unique(self.positions, return_index=True)
        return positions.tolist(), np.asarray(values)[rows].tolist()

    def at_start(self, values: np.ndarray) -> Any:
        return np.interp(self.start, self.positions, values)


def follows_table(net: Any, element: str) -> np.ndarray:
    return column(net, element, KINDS[element].flag) == 1


def follows_splines(net: Any, element: str) -> np.ndarray:
    """For each row, whether its impedance follows characteristics, as in nets from before pandapower 3."""
    return (column(net, element, "tap_dependent_impedance") == 1) & (KINDS[element].flag not in net[element])


def _rows(
    builder: ControlBuilder, source: Source, element: str, place: int, stops: Sequence[float], names: list[str]
) -> Any:
    kind, number, label = KINDS[element], builder.column(element, ID)[place], builder.net[element].index[place]
    table = builder.net[kind.table]
    rows = table[table["id_characteristic"] == number].reindex(columns=["step", *names]).astype(float)
    rows = rows[rows["step"].between(*stops)].drop_duplicates("step", keep="last").sort_values("step")
    wanted = {*np.arange(stops[0], stops[1] + 1), builder.column(element, kind.position)[place]}
    if missing := sorted(wanted - set(rows.dropna()["step"])):
        source.refuse(f"net.{kind.table} lacks {' or '.join(names)} for step {missing[0]:g} of {element} {label}")
    return rows.dropna()


def shunt_table(builder: ControlBuilder, source: Source, place: int, stops: Sequence[float]) -> Table:
    if np.isinf(stops).any():
        source.refuse("it has check_step_bounds=False, and so would leave the step_dependency_table of its shunt")
    rows, name = (
        _rows(builder, source, "shunt", place, stops, ["p_mw", "q_mvar"]),
        f"shunt {builder.net.shunt.index[place]}",
    )
    return Table.of(source, name, rows, "q_mvar", 0.0, builder.column("shunt", "step")[place])


def _short_circuit_columns(element: str) -> list[str]:
    return [f"{name}{side}_percent" for side in SIDES[element] for name in ("vk", "vkr")]


def tap_table(
    builder: ControlBuilder, source: Source, element: str, place: int, stops: Sequence[float], step: complex
) -> Table:
    """The `Table` of a tap. ``step`` is what a step adds to the ratio, if only the impedance follows the tap."""
    name, names = f"{element} {builder.net[element].index[place]}", _short_circuit_columns(element)
    if builder.model.wiring is not None:
        source.refuse(f"the impedance of {name} follows its tap, which is not modelled on three phases", "mode='pf'")
    if np.isinf(stops).any():
        source.refuse(f"it has check_tap_bounds=False, and the impedance of {name} is known only between its stops")
    positions = builder.column(element, "tap_pos")
    if follows_table(builder.net, element)[place]:
        rows, ids = (
            _rows(builder, source, element, place, stops, ["voltage_ratio", "angle_deg", *names]),
            builder.column(element, ID),
        )
        if np.ptp(positions[follows_table(builder.net, element) & (ids == ids[place])]):
            source.refuse(
                f"{name} shares its {ID} with a transformer at another tap_pos, and pandapower gives both the values "
                f"of one. Each needs its own rows in net.{KINDS[element].table}"
            )
    else:
        steps = np.union1d(np.arange(stops[0], stops[1], 1 / SPLINE_SAMPLES), [stops[1], positions[place]])
        ratios = 1 + step * (steps - builder.column(element, "tap_neutral")[place])
        rows = pd.DataFrame({"step": steps, "voltage_ratio": np.abs(ratios), "angle_deg": np.angle(ratios, deg=True)})
        for own in names:
            number = builder.column(element, f"{own}_characteristic")[place]
            is_fixed = math.isnan(number)
            rows[own] = (
                builder.column(element, own)[place] if is_fixed else builder.net.characteristic.object[number](steps)
            )
    return Table.of(source, name, rows, "voltage_ratio", 1.0, positions[place])


def _impedances(rows: pd.DataFrame, element: str) -> np.ndarray:
    """The complex short-circuit voltages, with a row for each pair of windings."""
    both = rows[_short_circuit_columns(element)].to_numpy().T
    return both[1::2] + 1j * np.sign(both[::2]) * np.sqrt(both[::2] ** 2 - both[1::2] ** 2)


def windings_of(
    builder: ControlBuilder, element: str, place: int, table: Table, tap: tuple[int, int, int]
) -> Iterator[Winding]:
    """The windings of a tabled transformer. ``tap`` holds the branch whose ratio changes, its end, and the exponent."""
    grid, model, impedances = builder.model.grid, builder.model, _impedances(table.rows, element)
    if element == "trafo3w":
        ratings = np.array([builder.column(element, f"sn{side}_mva")[place] for side in SIDES[element]])
        pairs = impedances / np.minimum(ratings, np.roll(ratings, -1))[:, None]
        impedances = pairs + np.roll(pairs, 1, axis=0) - np.roll(pairs, -1, axis=0)  # of the star, up to a factor
    angles, ratio = np.radians(table.rows["angle_deg"].to_numpy()), 1 + table.mean_step * table.start
    for branch, own in zip(model.branches[element][1][:, place].tolist(), impedances, strict=True):
        if branch < 0:
            continue
        series, *shunts = (part[0] for part in pi_model(grid, np.array([branch])))
        # The pi equivalent of a T has a little more in series than the T itself.
        more = sum(shunts) / 4 * (model.options["trafo_model"] == "t")
        z = own / table.at_start(own) / series
        z = z * (1 + more * z) / (1 + more / series)
        exponents = [tap[2] * ((branch, side) == tap[:2]) for side in (0, 1)]
        curves = map(table.curve, (angles - table.at_start(angles), z.real, z.imag))
        label = int(builder.net[element].index[place])
        yield Winding(element, label, branch, 1 / ratio, table.mean_step / ratio, exponents, *curves)


def complete_tables(net: Any, element: str, labels: Sequence[int]) -> None:
    """Add the rows that make pandapower read these elements' tables as they are modelled. Works in place.

    It finds no values between two steps, and mixes up transformers that share their rows.
    """
    kind, elements = KINDS[element], net[element]
    for label in elements.index[follows_table(net, element)].intersection(labels):
        table, number, position = net[kind.table], elements.at[label, ID], float(elements.at[label, kind.position])
        own = table[table["id_characteristic"] == number].sort_values("step")
        if (elements[ID] == number).sum() > 1:
            elements.at[label, ID] = number = table["id_characteristic"].max() + 1
            table = pd.concat([table, own.assign(id_characteristic=number)], ignore_index=True)
        if position not in (steps := own["step"].to_numpy(float)):
            # Should the controller move from here, it finds rows too.
            between = position + np.arange(math.floor(steps[0] - position), math.ceil(steps[-1] - position) + 1)
            added = _interpolated(own, element, np.setdiff1d(between, steps)).assign(id_characteristic=number)
            table = pd.concat([table, added], ignore_index=True)
        net[kind.table] = table


def _interpolated(rows: pd.DataFrame, element: str, steps: np.ndarray) -> pd.DataFrame:
    names = (
        ["p_mw", "q_mvar"] if element == "shunt" else ["voltage_ratio", "angle_deg", *_short_circuit_columns(element)]
    )
    rows = rows[["step", *names]].astype(float).dropna()
    added = pd.DataFrame({"step": steps} | {name: np.interp(steps, rows["step"], rows[name]) for name in names})
    if element != "shunt":
        for side, own in zip(SIDES[element], _impedances(rows, element), strict=True):
            between = np.interp(steps, rows["step"], own)
            added[f"vk{side}_percent"] = np.copysign(np.abs(between), between.imag)
    return added
