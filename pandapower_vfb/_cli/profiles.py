"""The flags for time steps: ``--profiles``, a plant's ``--profile``, and how their files are spelled."""

from __future__ import annotations

import argparse
import zoneinfo
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pandapower_vfb._adapter.simbench_profiles import TIME_ZONE
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._io.profile_files import file_of_plant, file_of_profiles, plant_profile_from, profiles_from
from pandapower_vfb._io.spelling import Spelling


def add_spelling(add: Callable[..., Any]) -> None:
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if a number such as 1.234 leaves a doubt")
    add("--day-first", action=argparse.BooleanOptionalAction, help="if a date such as 01/02/2024 leaves a doubt")
    add("--time-zone", type=_time_zone, metavar="ZONE", help="of local times, such as Europe/Berlin")


def add_plant_profile(add: Callable[..., Any]) -> None:
    meaning = "a plant's output as a share of its rating: FILE, FILE:HEADING, or SimBench's name, such as PV3"
    add("--profile", action="append", metavar="SHARES", help=meaning)


def profiles_of(given: argparse.Namespace, net: Any) -> Any:
    return profiles_from(given.profiles, net, _spelling(given))


def plant_profiles(given: argparse.Namespace, net: Any) -> list[pd.Series]:
    """A plant's profile for each ``--profile``."""
    if given.profile and not given.profiles:
        raise InvalidArgument("--profile is a plant's own, and needs --profiles for the rest of the grid")
    spelling = _spelling(given)
    if given.profiles == ["year"]:
        spelling = replace(spelling, time_zone=given.time_zone or TIME_ZONE)
    return [plant_profile_from(word, net, spelling) for word in given.profile or ()]


def files_of(given: argparse.Namespace) -> list[Path]:
    plants = [file_of_plant(word)[0] for word in getattr(given, "profile", None) or ()]
    return [*plants, *(file_of_profiles(word)[1] for word in given.profiles or ())]


def _spelling(given: argparse.Namespace) -> Spelling:
    return Spelling(given.decimal, given.day_first, given.time_zone)


def _time_zone(name: str) -> str:
    if name not in zoneinfo.available_timezones():
        raise argparse.ArgumentTypeError(f"must be a zone's name, such as Europe/Berlin or UTC, not {name!r}")
    return name
