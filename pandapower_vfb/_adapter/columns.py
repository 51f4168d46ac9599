"""Reads columns that the user's tables need not have."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import refuse


def column(net: Any, element: str, name: str) -> np.ndarray:
    """A column of numbers that may be absent, or have gaps."""
    table = net[element]
    if name not in table.columns:
        return np.full(len(table), np.nan)
    try:
        return table[name].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        row = (pd.to_numeric(table[name], errors="coerce").isna() & table[name].notna()).idxmax()
        refuse(element, row, f"{name} is {table.at[row, name]!r}. Give it a number.")
