"""The plain data of a boundary, which is all that is stored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.control import Setting

LABEL_COLUMNS = ["limit", "element", "element_index"]
OUTAGE_COLUMNS = ["outage_element", "outage_index"]
_TEXT = ("limit", "element", "role", "fate", "cut_off_buses")


class Stats(dict):
    """What a result cost. Read it as ``stats.seconds`` or ``stats["seconds"]``."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def table(rows: Sequence[Sequence[Any]], columns: Sequence[str]) -> pd.DataFrame:
    """A DataFrame whose types follow from its column names, and so are the same when it is empty or read back."""
    return _frame(columns, list(zip(*rows, strict=True))) if len(rows) else _empty(tuple(columns)).copy()


@cache
def _empty(columns: tuple[str, ...]) -> pd.DataFrame:
    return _frame(columns, [()] * len(columns))


def _frame(columns: Sequence[str], cells: Sequence[Sequence[Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: _typed(name, values) for name, values in zip(columns, cells, strict=True)}, copy=False)


def _typed(name: str, values: Sequence[Any]) -> Any:
    if name.endswith("index"):
        return pd.array(list(values), "Int64")
    if name.endswith(_TEXT):
        return pd.Series(list(values), dtype=object)
    return np.array(
        values, int if name in ("curve", "point") else bool if name in ("closed", "cuts_off_axis") else float
    )


@dataclass(frozen=True, eq=False)
class Record:
    name: str
    kind: str
    tolerance: float
    coordinates: tuple[Coordinate, ...]
    level: float | None
    """The value of the third coordinate, if there is one."""
    bounds: np.ndarray
    runpp_options: dict[str, Any]
    settings: Sequence[Setting]
    checked: Sequence[str]
    """Which limits were checked, in words."""
    points: pd.DataFrame
    curves: pd.DataFrame
    doubt: np.ndarray
    """For each edge, how far the true curve may lie inside it, as a share of the extent."""
    buses: np.ndarray
    vm_pu: np.ndarray
    va_degree: np.ndarray
    generators: pd.DataFrame
    generator_modes: np.ndarray
    relaxed: pd.DataFrame
    unchecked: pd.DataFrame
    outages: pd.DataFrame | None
    stats: Stats
    sensitivities: Callable[[int], np.ndarray]
    """For a vertex, two rows by bus."""
