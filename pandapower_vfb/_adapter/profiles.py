"""The option ``profiles``: values of the net's cells by time step, checked, and written into a net for ``runpp``."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._errors import InvalidArgument

MOST_STEPS = 1_000_000
_BY_PHASE = tuple(f"{part}_{phase}_{unit}" for part, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc")
POWER_COLUMNS = {
    **dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar")),
    "gen": ("p_mw",),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), _BY_PHASE),
}
SET_POINT_TABLES = ("ext_grid", "gen")
COLUMNS = (
    *((element, name) for element, names in POWER_COLUMNS.items() for name in (*names, "scaling")),
    *((element, "vm_pu") for element in SET_POINT_TABLES),
)
"""The pairs of table and column that may have a profile."""
_FORM = """profiles must be "net", or a dict of DataFrames such as {("load", "p_mw"): table}"""
_CHECKED_AT_ONCE = 8192

Positions = slice | np.ndarray
"""Steps by their place in `Profiles.steps`."""


@dataclass(frozen=True, eq=False)
class Profile:
    """One column of one of the net's tables. ``cells`` is step by row, and may share its memory with the user's."""

    element: str
    column: str
    rows: np.ndarray
    cells: np.ndarray

    def __str__(self) -> str:
        return _called((self.element, self.column))


@dataclass(frozen=True, eq=False)
class Profiles:
    steps: pd.Index
    tables: tuple[Profile, ...]

    def find(self, element: str, column: str) -> Profile | None:
        return next((table for table in self.tables if (table.element, table.column) == (element, column)), None)

    def only(self, positions: Positions) -> Profiles:
        return Profiles(self.steps[positions], tuple(replace(one, cells=one.cells[positions]) for one in self.tables))

    def position(self, label: Any) -> int | None:
        """Where a step is. A timestamp may be given as text."""
        try:
            if isinstance(self.steps, pd.DatetimeIndex) and isinstance(label, str):
                label = pd.Timestamp(label)
            found = self.steps.get_loc(label)
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            return None
        return int(found) if isinstance(found, int | np.integer) else None

    def write(self, net: Any, position: int) -> None:
        """Give a net the values of one step, in place."""
        for profile in self.tables:
            table = net[profile.element]
            if len(unknown := np.setdiff1d(profile.rows, table.index)):
                raise InvalidArgument(f"net.{profile.element} has no row {unknown[0]}. Pass the net that was traced.")
            table[profile.column] = table[profile.column].astype(float)
            table.loc[profile.rows, profile.column] = profile.cells[position]


def read_profiles(net: Any, given: Any, further: Iterable[tuple[str, str]] = ()) -> Profiles:
    """``further`` are pairs of table and column that may have a profile beside `COLUMNS`."""
    if isinstance(given, str) and given == "net":
        given = _tables_of_controllers(net)
    if not isinstance(given, Mapping):
        raise InvalidArgument(f"{_FORM}, not {given!r}" if isinstance(given, str) else f"{_FORM}, not {_kind(given)}")
    for key, frame in given.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InvalidArgument(f"{_FORM}. It has the key {key!r}.")
        if not isinstance(frame, pd.DataFrame):
            raise InvalidArgument(f"{_called(key)} must be a DataFrame, time step by row, not {_kind(frame)}")
        _refuse_too_many(_called(key), len(frame))
    # SimBench gives a table without columns for a kind of element that the net lacks.
    frames = {key: frame for key, frame in given.items() if len(frame.columns)}
    if not frames or not any(map(len, frames.values())):
        raise InvalidArgument("profiles has no values: it needs a table with at least one time step and one column.")
    first = next(iter(frames))
    steps, known = frames[first].index, (*COLUMNS, *further)
    tables = (_profile(net, key, _in_order(key, frame, first, steps), known) for key, frame in frames.items())
    return Profiles(steps, tuple(tables))


def without_const_controls(net: Any) -> Any:
    """A shallow copy of the net, without the controllers that ``profiles="net"`` has read."""
    other = copy.copy(net)
    other["controller"] = net.controller[[not isinstance(one, ConstControl) for one in net.controller["object"]]]
    return other if len(net.controller) else net


def _called(key: Iterable[Any]) -> str:
    return f"profiles[{tuple(key)!r}]"


def _kind(value: Any) -> str:
    return f"a {type(value).__name__}"


def _refuse_too_many(name: str, count: int) -> None:
    if count > MOST_STEPS:
        raise InvalidArgument(f"{name} has {count:,} time steps, and at most {MOST_STEPS:,} are supported")


def _in_order(key: Any, frame: pd.DataFrame, first: Any, steps: pd.Index) -> pd.DataFrame:
    """The table with the steps of the first one."""
    own = frame.index
    if not own.is_unique:
        advice = " Give local times a time zone." if isinstance(own, pd.DatetimeIndex) and own.tz is None else ""
        raise InvalidArgument(f"{_called(key)} has time step {own[own.duplicated()][0]} more than once.{advice}")
    if not isinstance(own, pd.MultiIndex) and own.hasnans:
        raise InvalidArgument(f"{_called(key)} has a time step without a label, in row {own.isna().argmax() + 1}")
    if own.equals(steps):
        return frame
    for has, lacks, labels, others in ((first, key, steps, own), (key, first, own, steps)):
        if len(missing := labels[others.get_indexer(labels) < 0]):
            raise InvalidArgument(
                f"{_called(lacks)} has no time step {missing[0]}, which {_called(has)} has. "
                "All tables need the same steps."
            )
    return frame.loc[steps]


def _profile(net: Any, key: Any, frame: pd.DataFrame, known: tuple[tuple[str, str], ...]) -> Profile:
    (element, column), name = key, _called(key)
    if key not in known:
        own = [other for table, other in known if table == element]
        offer = f"For {element}, the columns are {', '.join(own)}" if own else "The tables are "
        offer += "" if own else ", ".join(dict.fromkeys(table for table, _ in known))
        raise InvalidArgument(f"{name}: a profile of {element}.{column} is not modelled. {offer}.")
    labels = frame.columns
    if len(twice := labels[labels.duplicated()]):
        raise InvalidArgument(f"{name} has more than one column for {element} {twice[0]}")
    places = net[element].index.get_indexer(labels.to_flat_index())
    if len(unknown := labels[places < 0].tolist()):
        raise InvalidArgument(
            f"{name} has a column {unknown[0]!r}, and net.{element} has no such row. "
            f"Columns are labels of net.{element}.index, and rows are time steps."
        )
    cells = _numbers(frame)
    low, high = (0.0, 10.0) if column == "vm_pu" else (-np.inf, np.inf)
    for start in range(0, len(cells), _CHECKED_AT_ONCE):
        block = cells[start : start + _CHECKED_AT_ONCE]
        if not (low < block.min() and block.max() < high):
            step, row = np.argwhere(~((low < block) & (block < high)))[0] + (start, 0)
            cell = frame.iat[step, row]
            raise InvalidArgument(
                f"{name} is {repr(cell) if isinstance(cell, str) else cell} for {element} {labels[row]} at time step "
                f"{frame.index[step]}. Give it {'a voltage in p.u' if column == 'vm_pu' else 'a finite number'}."
            )
    return Profile(element, column, net[element].index.to_numpy()[places], cells)


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    """With NaN for what is no real number. A table of floats is not copied."""
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes):
        return frame.to_numpy()
    columns = (pd.to_numeric(c if c.dtype.kind in "fiub" else c.astype(str), errors="coerce") for _, c in frame.items())
    return np.array([cells.to_numpy(float, na_value=np.nan) for cells in columns]).T


def _tables_of_controllers(net: Any) -> dict[tuple[str, str], pd.DataFrame]:
    """What ``run_timeseries`` would write at each step."""
    parts: dict[tuple[str, str], list[pd.DataFrame]] = {}
    first, steps = None, pd.Index([])
    for index, control in net.controller["object"][in_service(net.controller)].items():
        if not isinstance(control, ConstControl) or control.data_source is None:
            continue
        name, source = f"profiles='net': controller {index}", getattr(control.data_source, "df", None)
        if not isinstance(source, pd.DataFrame) or type(control).time_step is not ConstControl.time_step:
            raise InvalidArgument(f"{name} does not simply read a DFData. Pass its values as a dict of tables.")
        _refuse_too_many(name, len(source))
        rows, names = (_listed(value) for value in (control.element_index, control.profile_name))
        if unknown := [one for one in names if one not in source.columns]:
            raise InvalidArgument(f"{name} reads the profile {unknown[0]!r}, which its data source does not have")
        frame = source[names * len(rows) if len(names) == 1 else names]
        if len(frame.columns) != len(rows):
            raise InvalidArgument(f"{name} has {len(frame.columns)} profiles for {len(rows)} elements")
        key = control.element, control.variable
        if first is None:
            first, steps = key, source.index
        try:
            frame = _in_order(key, frame, first, steps)
        except InvalidArgument as error:
            raise InvalidArgument(f"{name}: {error}") from None
        if np.any(control.scale_factor != 1):
            frame = pd.DataFrame(_numbers(frame) * control.scale_factor, steps)
        parts.setdefault(key, []).append(frame.set_axis(rows, axis=1))
    if not parts:
        raise InvalidArgument("profiles='net' needs a ConstControl in service with a data source, and the net has none")
    return {key: pd.concat(frames, axis=1) for key, frames in parts.items()}


def _listed(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]
