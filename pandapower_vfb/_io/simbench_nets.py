"""SimBench's grids by their codes, and the years and study cases that they carry."""

from __future__ import annotations

import difflib
import re
from typing import Any

import pandas as pd

from pandapower_vfb._errors import InvalidArgument, VfbError

PERIODS = {"year": "profiles", "study-cases": "loadcases"}
"""The words of ``--profiles``, and the net's entry for each."""
_CODE = re.compile(r"\d+-\w+-[\w.]*-[\w.]*-\d-\w+")


def is_code(name: str) -> bool:
    """Whether it has the form of a code, such as ``1-MV-rural--0-sw``."""
    return bool(_CODE.fullmatch(name))


def net_of(code: str) -> Any:
    simbench = _library(code)
    if code not in (codes := simbench.collect_all_simbench_codes()):
        close = " or ".join(difflib.get_close_matches(code, codes, n=2, cutoff=0))
        raise InvalidArgument(f"{code!r} is not a SimBench code. Did you mean {close}?")
    net = simbench.get_simbench_net(code)
    net.name = net.name or code
    return net


def profiles_of(net: Any, period: str) -> dict[tuple[str, str], pd.DataFrame]:
    if not len(net.get(PERIODS[period], ())):
        raise InvalidArgument(f"--profiles {period} needs a SimBench grid, and this one has no net.{PERIODS[period]}")
    return _library(f"--profiles {period}").get_absolute_values(net, profiles_instead_of_study_cases=period == "year")


def plant_shares(net: Any) -> dict[str, pd.Series]:
    """The yearly output of the kinds of plant that the grid has, by SimBench's names, such as PV3."""
    tables = net.get("profiles")
    tables = [tables.get(kind, {}) for kind in ("renewables", "powerplants")] if isinstance(tables, dict) else []
    return {name: shares for table in tables for name, shares in table.items() if name != "time"}


def _library(need: str) -> Any:
    try:
        import simbench
    except ImportError as error:
        raise VfbError(f"{need} needs SimBench. Install it: pip install simbench") from error
    return simbench
