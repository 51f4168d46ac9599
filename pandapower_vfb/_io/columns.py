"""What the columns of a net's tables must hold, whichever file they come from."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

# Limits are optional columns, so one that was added by hand has no stored type. Its name ends in its unit.
_HAS_UNIT = re.compile(r"\w+_(mw|mvar|mva|kw|pu|percent|kv|ka|km|ohm|celsius)(_nminus1)?")


def is_input_table(empty: Any, name: str) -> bool:
    """Whether a net's entry is a table of input data. ``empty`` is a new net, which has all such tables."""
    return isinstance(empty.get(name), pd.DataFrame) and not name.startswith(("res_", "_"))


def kind_of(column: str, dtype: str) -> str | None:
    """One of "flag", "whole" and "number", or None for a column that may hold anything."""
    dtype = dtype.lower()
    if dtype.startswith("bool"):
        return "flag"
    if dtype.startswith(("int", "uint")):
        return "whole"
    return "number" if dtype.startswith("float") or _HAS_UNIT.fullmatch(column) else None
