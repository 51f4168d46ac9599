"""The year and the study cases that a SimBench grid carries."""

from __future__ import annotations

import copy
from typing import Any

import pandas as pd

from pandapower_vfb._errors import InvalidArgument, VfbError

PERIODS = {"year": "profiles", "study-cases": "loadcases"}
"""The words of ``profiles``, and the net's entry for each."""
TIME_ZONE = "Europe/Berlin"
"""SimBench's year is in local time: it lacks an hour in March, and has one twice in October."""


def profiles_of(net: Any, period: str) -> dict[tuple[str, str], pd.DataFrame]:
    name, is_year = f"profiles={period!r}", period == "year"
    if not len(net.get(PERIODS[period], ())):
        raise InvalidArgument(f"{name} needs a SimBench grid, and this one has no net.{PERIODS[period]}")
    simbench, own = simbench_library(name), copy.copy(net)
    for element in ("load", "sgen", "gen", "storage"):
        # SimBench writes into these tables, and fails on a row that the user has added without a profile.
        table = net[element]
        own[element] = table.dropna(subset=["profile"] if is_year and "profile" in table else []).copy()
    try:
        tables = simbench.get_absolute_values(own, profiles_instead_of_study_cases=is_year)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InvalidArgument(f"{name}: SimBench cannot read net.{PERIODS[period]}: {error}") from error
    if is_year and (times := _times(net.profiles["load"])) is not None:
        for table in (table for table in tables.values() if len(table) == len(times)):
            table.index = times
    return tables


def plant_shares(net: Any) -> dict[str, pd.Series]:
    """The yearly output of the kinds of plant that the grid has, by SimBench's names, such as PV3."""
    tables = net.get("profiles")
    tables = [tables.get(kind, {}) for kind in ("renewables", "powerplants")] if isinstance(tables, dict) else []
    return {name: shares for table in tables for name, shares in table.items() if name != "time"}


def simbench_library(need: str) -> Any:
    try:
        import simbench
    except ImportError as error:
        raise VfbError(f"{need} needs SimBench. Install it: pip install simbench") from error
    return simbench


def _times(table: pd.DataFrame) -> pd.DatetimeIndex | None:
    """The table's time stamps, or None if they are not written as SimBench's are. The steps then keep their numbers."""
    times = pd.DatetimeIndex(pd.to_datetime(table.get("time", [None]), format="%d.%m.%Y %H:%M", errors="coerce"))
    if times.tz is None:
        times = in_zone(times, TIME_ZONE)
    return times.rename(None) if times.is_unique and not times.hasnans else None


def in_zone(times: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Local times with their zone. Of two equal ones the first is summer time, and a skipped one becomes NaT."""
    return times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="NaT")
