"""Arrays, pandas objects and their cells as JSON, in the form that docs/format.md describes.

pandas's own JSON would round numbers, and lose infinities, tuples and columns with several levels.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}
_COLUMN_TYPE = re.compile(
    r"object|str|string|bool|boolean|(u?int|U?Int|float)(8|16|32|64)|(datetime|timedelta)64\[.+\]"
)


def require(holds: Any, part: str) -> None:
    if not holds:
        raise ValueError(f"its {part} cannot be right")


def array_to_json(array: np.ndarray) -> list:
    cells = array.astype(object)
    if array.dtype.kind == "f":
        cells[np.isnan(array)], cells[array == np.inf], cells[array == -np.inf] = NOT_FINITE
    return cells.tolist()


def array_from_json(content: Any, part: str) -> np.ndarray:
    require(isinstance(content, list), part)
    array = np.array(content)
    return array if array.dtype.kind in "bif" else np.array(content, float)


def pandas_to_json(value: pd.DataFrame | pd.Series | pd.Index) -> Any:
    if isinstance(value, pd.Index):
        return _index_to_json(value)
    if isinstance(value, pd.Series):
        return {"index": _index_to_json(value.index), "name": cell_to_json(value.name), "data": _column_to_json(value)}
    data = [_column_to_json(column) for _, column in value.items()]
    return {"index": _index_to_json(value.index), "columns": _index_to_json(value.columns), "data": data}


def cell_to_json(value: Any) -> Any:
    """The JSON form of a single value, such as a time step, which may be any label of an index."""
    if isinstance(value, tuple | list):
        parts = [cell_to_json(part) for part in value]
        return {"tuple": parts} if isinstance(value, tuple) else parts
    if isinstance(value, Mapping):
        return {str(key): cell_to_json(part) for key, part in value.items()}
    if pd.isna(value):
        return None
    if isinstance(value, datetime | np.datetime64):
        time = pd.Timestamp(value)
        return {"time": time.isoformat(), "zone": None if time.tz is None else str(time.tz)}
    if isinstance(value, timedelta | np.timedelta64):
        return {"nanoseconds": str(pd.Timedelta(value).value)}
    value = value.item() if isinstance(value, np.generic) else value
    is_plain = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else str(value)


def cell_from_json(content: Any) -> Any:
    if isinstance(content, list):
        return list(map(cell_from_json, content))
    if not isinstance(content, dict):
        return content
    if content.keys() == {"tuple"}:
        return tuple(map(cell_from_json, content["tuple"]))
    if content.keys() == {"nanoseconds"}:
        return pd.Timedelta(int(content["nanoseconds"]))
    if content.keys() != {"time", "zone"}:
        return {key: cell_from_json(part) for key, part in content.items()}
    time, zone = pd.Timestamp(content["time"]), content["zone"]
    try:
        return time if zone is None else time.tz_convert(zone)
    except KeyError:  # a zone without a standard name keeps its offset
        return time


def _column_to_json(column: pd.Series | pd.Index) -> dict[str, Any]:
    kind = str(column.dtype) if _COLUMN_TYPE.fullmatch(str(column.dtype)) else "object"
    is_numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return {"type": kind, "values": array_to_json(column.to_numpy()) if is_numbers else list(map(cell_to_json, column))}


def _column_from_json(content: Mapping[str, Any]) -> pd.Series:
    kind, values = content["type"], content["values"]
    require(_COLUMN_TYPE.fullmatch(kind) and isinstance(values, list), "tables")
    require(kind != "bool" or all(isinstance(value, bool) for value in values), "tables")
    return pd.Series(
        np.array(values, float) if kind.startswith("float") else list(map(cell_from_json, values)), dtype=kind
    )


def _index_to_json(index: pd.Index) -> Any:
    if isinstance(index, pd.RangeIndex) and index.name is None and index.equals(pd.RangeIndex(len(index))):
        return len(index)
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    return [{"name": cell_to_json(level.name), **_column_to_json(level)} for level in levels]


def pandas_from_json(kind: type, content: Any) -> Any:
    if kind is pd.Index:
        if isinstance(content, int):
            return pd.RangeIndex(content)
        columns = [_column_from_json(level).rename(cell_from_json(level["name"])) for level in content]
        return pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else pd.Index(columns[0], dtype=columns[0].dtype)
    index = pandas_from_json(pd.Index, content["index"])
    if kind is pd.Series:
        return _column_from_json(content["data"]).set_axis(index).rename(cell_from_json(content["name"]))
    columns = [_column_from_json(column) for column in content["data"]]
    require(all(len(column) == len(index) for column in columns), "tables")
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(pandas_from_json(pd.Index, content["columns"]), axis=1)
