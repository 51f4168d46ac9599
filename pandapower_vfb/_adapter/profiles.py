"""The option ``profiles``: values of the net's cells by time step, checked, and written into a net for ``runpp``."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter import simbench_profiles
from pandapower_vfb._adapter.charging import switch_charging
from pandapower_vfb._adapter.data_sources import numbers_in, scheduled_cells, schedules_of
from pandapower_vfb._errors import InvalidArgument

MOST_STEPS = 1_000_000
_BY_PHASE = tuple(f"{part}_{phase}_{unit}" for part, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc")
POWER_COLUMNS = {
    **dict.fromkeys(("load", "sgen", "storage"), ("p_mw", "q_mvar")),
    "gen": ("p_mw",),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), _BY_PHASE),
}
WARD_COLUMNS = dict.fromkeys(("ward", "xward"), ("ps_mw", "qs_mvar"))
SET_POINT_TABLES = ("ext_grid", "gen")
TOPOLOGY_TABLES = ("line", "trafo", "trafo3w", "impedance", "bus", "ext_grid")
FLAGS = (
    *((element, "in_service") for element in (*POWER_COLUMNS, "ward", "shunt", *TOPOLOGY_TABLES)),
    ("switch", "closed"),
)
ADMITTANCES = (
    *(("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step"), ("shunt", "p_mw"), ("shunt", "q_mvar")),
    *((element, name) for element in WARD_COLUMNS for name in ("pz_mw", "qz_mvar")),
)
RATINGS = (("line", "max_i_ka"), ("line", "df"), ("trafo", "df"), ("switch", "in_ka"))
LOADING_LIMITS = tuple((element, "max_loading_percent") for element in ("line", "trafo", "trafo3w"))
COLUMNS = (
    *((element, name) for element, names in POWER_COLUMNS.items() for name in (*names, "scaling")),
    *((element, "vm_pu") for element in SET_POINT_TABLES),
    *((element, name) for element, names in WARD_COLUMNS.items() for name in names),
    *(*ADMITTANCES, *RATINGS, *LOADING_LIMITS, *FLAGS),
)
"""The pairs of table and column that may have a profile."""
FOR_ALL_ROWS = tuple((element, "scaling") for element in POWER_COLUMNS)
"""The pairs of table and column in which one curve may serve every row."""
CARRIED = ("net", *simbench_profiles.PERIODS)
"""The words for profiles that the net carries."""
_FORM = """profiles must be "net", "year", "study-cases", or a dict of DataFrames such as {("load", "p_mw"): table}"""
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
        return _called(self.key)

    @property
    def key(self) -> tuple[str, str]:
        return self.element, self.column


@dataclass(frozen=True, eq=False)
class Profiles:
    steps: pd.Index
    tables: tuple[Profile, ...]

    def find(self, element: str, column: str) -> Profile | None:
        return next((table for table in self.tables if table.key == (element, column)), None)

    @property
    def switches_rows(self) -> bool:
        return any(table.key in FLAGS for table in self.tables)

    def only(self, positions: Positions) -> Profiles:
        return Profiles(self.steps[positions], tuple(replace(one, cells=one.cells[positions]) for one in self.tables))

    def position(self, label: Any) -> int | None:
        """The position of a step. A time may be given as text, in the steps' own zone, or by its number from 0."""
        is_dated = isinstance(self.steps, pd.DatetimeIndex)
        if is_dated and isinstance(label, int | np.integer) and not isinstance(label, bool):
            return int(label) if 0 <= label < len(self.steps) else None
        if is_dated and isinstance(label, str) and re.match(r"\s*\d\d?[-./]\d", label):
            raise InvalidArgument(f"time_step: write {label!r} with the year first, such as 2024-06-12 13:00")
        try:
            if is_dated and isinstance(label, str | datetime):
                label = pd.Timestamp(label)
                label = label if label.tz else label.tz_localize(self.steps.tz, ambiguous="NaT", nonexistent="NaT")
            found = self.steps.get_loc(label)
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            return None
        return int(found) if isinstance(found, int | np.integer) else None

    def write(self, net: Any, position: int) -> None:
        """Give a net the values of one step, in place."""
        for profile in self.tables:
            write_cells(net, *profile.key, profile.rows, profile.cells[position])


def write_cells(net: Any, element: str, column: str, rows: np.ndarray, cells: Any) -> None:
    """Set some rows of one column. The net gets a new table, so it may be a shallow copy of the user's."""
    table, kind = net[element], bool if (element, column) in FLAGS else float
    if len(unknown := np.setdiff1d(rows, table.index)):
        raise InvalidArgument(f"net.{element} has no row {unknown[0]}. Pass the net that was traced.")
    values = table[column].astype(kind) if column in table else pd.Series(np.nan, table.index)
    values.loc[rows] = np.asarray(cells).astype(kind)
    net[element] = table.assign(**{column: values})
    if (element, column) == ("trafo", "in_service"):
        switch_charging(net, values.loc[rows])


def read_profiles(net: Any, given: Any, controllers: str | None, further: Iterable[tuple[str, str]] = ()) -> Profiles:
    """The checked profiles. ``further`` are pairs of table and column that may have a profile beside `COLUMNS`.

    Unless ``controllers`` are off or frozen, the profiles must replace every time series that these carry.
    """
    if isinstance(given, str) and given in CARRIED:
        given = _tables_of_controllers(net) if given == "net" else simbench_profiles.profiles_of(net, given)
    if not isinstance(given, Mapping):
        raise InvalidArgument(f"{_FORM}, not {given!r}" if isinstance(given, str) else f"{_FORM}, not {_kind(given)}")
    for key, frame in given.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InvalidArgument(f"{_FORM}. It has the key {key!r}.")
        if not isinstance(frame, pd.DataFrame) and not (isinstance(frame, pd.Series) and key in FOR_ALL_ROWS):
            advice = ". One curve for all rows is a profile of scaling." * isinstance(frame, pd.Series)
            raise InvalidArgument(f"{_called(key)} must be a DataFrame, time step by row, not {_kind(frame)}{advice}")
        _refuse_too_many(_called(key), len(frame))
    given = {key: _for_all_rows(net, key, one) if one.ndim == 1 else one for key, one in given.items()}
    # SimBench gives a table without columns for a kind of element that the net lacks.
    frames = {key: frame for key, frame in given.items() if len(frame.columns)}
    if not frames or not any(map(len, frames.values())):
        raise InvalidArgument("profiles has no values: it needs a table with at least one time step and one column.")
    first = next(iter(frames))
    steps, known = frames[first].index, (*COLUMNS, *further)
    tables = (_profile(net, key, _in_order(key, frame, first, steps), known) for key, frame in frames.items())
    profiles = Profiles(steps, tuple(tables))
    if controllers not in ("off", "frozen"):
        _refuse_lost_series(net, profiles)
    return profiles


def zone_advice(*steps: pd.Index) -> str:
    """A sentence for a message about steps that do not match, if only some have a time zone. Else empty."""
    kinds = {one.tz is None for one in steps if isinstance(one, pd.DatetimeIndex)}
    return " Only one of them has a time zone: use tz_localize, or the command's --time-zone." * (len(kinds) > 1)


def _for_all_rows(net: Any, key: Any, curve: pd.Series) -> pd.DataFrame:
    rows = net[key[0]].index
    if not len(rows):
        raise InvalidArgument(f"{_called(key)} is a curve for all rows, and net.{key[0]} has none")
    cells = np.broadcast_to(curve.to_numpy()[:, None], (len(curve), len(rows)))
    return pd.DataFrame(cells, curve.index, rows, copy=False)


def _refuse_lost_series(net: Any, profiles: Profiles) -> None:
    covered = {one.key: set(one.rows.tolist()) for one in profiles.tables}
    for name, (element, column), rows in scheduled_cells(net):
        if lost := [row for row in rows if row not in covered.get((element, column), ())]:
            raise InvalidArgument(
                f"{name} has a time series for {column} of {element} {lost[0]}, and profiles has none. Add one, or "
                "pass profiles='net'. To keep the net's value at every step, take that controller out of service."
            )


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
                f"All tables need the same steps.{zone_advice(own, steps)}"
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
    cells = numbers_in(frame)
    for start in range(0, len(cells), _CHECKED_AT_ONCE):
        fits, wanted = _fitting(key, cells[start : start + _CHECKED_AT_ONCE])
        if not fits.all():
            step, row = np.argwhere(~fits)[0] + (start, 0)
            cell = frame.iat[step, row]
            raise InvalidArgument(
                f"{name} is {repr(cell) if isinstance(cell, str) else cell} for {element} {labels[row]} at time step "
                f"{frame.index[step]}. Give it {wanted}."
            )
    return Profile(element, column, net[element].index.to_numpy()[places], cells)


def _fitting(key: tuple[str, str], cells: np.ndarray) -> tuple[np.ndarray, str]:
    """Which cells a column may hold, and those in words."""
    if key in FLAGS:
        return (cells == 0) | (cells == 1), "True or False"
    if key[1] == "vm_pu":
        return (cells > 0) & (cells < 10), "a voltage in p.u"
    if key in (*RATINGS, *LOADING_LIMITS):
        return (cells > 0) & np.isfinite(cells), "a finite number above 0"
    return np.isfinite(cells), "a finite number"


def _tables_of_controllers(net: Any) -> dict[tuple[str, str], pd.DataFrame]:
    """What ``run_timeseries`` would write at each step."""
    schedules = {schedule: schedule.own_steps() for schedule in schedules_of(net)}
    if not schedules:
        raise InvalidArgument(
            "profiles='net' needs a ConstControl or DERController in service with a data source, and the net has none"
        )
    first, steps = next(((one.key, own) for one, own in schedules.items() if own is not None), (None, None))
    if steps is None:
        raise InvalidArgument("profiles='net': no data source tells how many steps it has. Give it get_time_steps_len.")
    parts: dict[tuple[str, str], list[pd.DataFrame]] = {}
    for schedule, own in schedules.items():
        own = steps if own is None else own
        _refuse_too_many(schedule.name, len(own))
        frame = schedule.table(own)
        try:
            parts.setdefault(schedule.key, []).append(_in_order(schedule.key, frame, first, steps))
        except InvalidArgument as error:
            raise InvalidArgument(f"profiles='net': {schedule.name}: {error}") from None
    return {key: pd.concat(frames, axis=1) for key, frames in parts.items()}
