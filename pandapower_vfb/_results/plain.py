"""Turns the fields of results into the plain data of JSON, and back.

Reading goes by the fields' type annotations, so the file names no class or function, and every value is checked.
"""

from __future__ import annotations

import dataclasses
import math
import re
import types
import typing
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

_NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}
_HOLD_CAVEATS = {"context", "omissions"}  # without them a result would look safer than it is
_COLUMN_TYPE = re.compile(
    r"object|str|string|bool|boolean|(u?int|U?Int|float)(8|16|32|64)|(datetime|timedelta)64\[.+\]"
)


def require(holds: Any, part: str) -> None:
    if not holds:
        raise ValueError(f"its {part} cannot be right")


def to_plain(value: Any) -> Any:
    if hasattr(value, "_to_plain"):
        return value._to_plain()
    if dataclasses.is_dataclass(value):
        return fields_to_plain(value)
    if isinstance(value, pd.DataFrame):
        data = [_column_to_plain(column) for _, column in value.items()]
        return {"index": _index_to_plain(value.index), "columns": _index_to_plain(value.columns), "data": data}
    if isinstance(value, pd.Series):
        return {"index": _index_to_plain(value.index), "name": _cell(value.name), "data": _column_to_plain(value)}
    if isinstance(value, pd.Index):
        return _index_to_plain(value)
    if isinstance(value, np.ndarray):
        cells = value.astype(object)
        if value.dtype.kind == "f":
            cells[np.isnan(value)], cells[value == np.inf], cells[value == -np.inf] = _NOT_FINITE
        return cells.tolist()
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {key: to_plain(part) for key, part in value.items()}
        return [[to_plain(key), to_plain(part)] for key, part in value.items()]
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [to_plain(part) for part in value]
    return _cell(value)


def fields_to_plain(value: Any) -> dict[str, Any]:
    return {field.name.lstrip("_"): to_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}


def from_plain(kind: Any, content: Any, part: str = "content") -> Any:
    """The value of an annotated type. Content that does not fit it raises one of Python's usual errors."""
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return None if content is None and type(None) in arguments else from_plain(arguments[0], content, part)
    if kind is Any:
        return _from_cell(content)
    if kind is float:
        require(content in _NOT_FINITE or type(content) in (int, float), part)
        return float(_NOT_FINITE.get(content, content))
    if kind in (str, int, bool):
        require(type(content) is kind, part)
        return content
    if hasattr(kind, "_from_plain"):
        return kind._from_plain(content)
    if dataclasses.is_dataclass(kind):
        return fields_from_plain(kind, content)
    if origin is np.ndarray:
        require(isinstance(content, list), part)
        array = np.array(content)
        return array if array.dtype.kind in "bif" else np.array(content, float)
    if origin in (pd.DataFrame, pd.Series, pd.Index):
        return _pandas_from_plain(origin, content, part)
    if issubclass(origin, dict):
        key_kind, value_kind = arguments or (str, Any)
        pairs = content.items() if isinstance(content, dict) else content
        return origin({from_plain(key_kind, key, part): from_plain(value_kind, item, part) for key, item in pairs})
    require(isinstance(content, list), part)
    if hasattr(origin, "_fields"):
        return origin(*(from_plain(*pair, part) for pair in zip(_hints(origin).values(), content, strict=True)))
    kinds = arguments if origin is tuple and arguments[-1] is not ... else arguments[:1] * len(content)
    items = [from_plain(*pair, part) for pair in zip(kinds, content, strict=True)]
    return tuple(items) if origin is tuple else items


def fields_from_plain(kind: Any, content: Mapping[str, Any], **given: Any) -> Any:
    """A dataclass, checked by its ``_check`` if it has one. A field that has a default may be absent."""
    hints, names = _hints(kind), {field.name.lstrip("_"): field.name for field in dataclasses.fields(kind)}
    if unknown := content.keys() - names.keys():
        raise ValueError(f"it has a part {min(unknown)!r} that this release does not know")
    require(_HOLD_CAVEATS & names.keys() <= content.keys(), "caveats")
    value = kind(**{names[key]: from_plain(hints[names[key]], part, key) for key, part in content.items()}, **given)
    if hasattr(value, "_check"):
        value._check()
    return value


@cache
def _hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def _cell(value: Any) -> Any:
    """A single value, such as a time step, which may be any label of an index."""
    if isinstance(value, tuple | list):
        parts = [_cell(part) for part in value]
        return {"tuple": parts} if isinstance(value, tuple) else parts
    if isinstance(value, Mapping):
        return {str(key): _cell(part) for key, part in value.items()}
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


def _from_cell(content: Any) -> Any:
    if isinstance(content, list):
        return list(map(_from_cell, content))
    if not isinstance(content, dict):
        return content
    if content.keys() == {"tuple"}:
        return tuple(map(_from_cell, content["tuple"]))
    if content.keys() == {"nanoseconds"}:
        return pd.Timedelta(int(content["nanoseconds"]))
    if content.keys() != {"time", "zone"}:
        return {key: _from_cell(part) for key, part in content.items()}
    time, zone = pd.Timestamp(content["time"]), content["zone"]
    try:
        return time if zone is None else time.tz_convert(zone)
    except KeyError:  # a zone without a standard name keeps its offset
        return time


def _column_to_plain(column: pd.Series | pd.Index) -> dict[str, Any]:
    kind = str(column.dtype) if _COLUMN_TYPE.fullmatch(str(column.dtype)) else "object"
    is_numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return {"type": kind, "values": to_plain(column.to_numpy()) if is_numbers else list(map(_cell, column))}


def _column_from_plain(content: Mapping[str, Any]) -> pd.Series:
    kind, values = content["type"], content["values"]
    require(_COLUMN_TYPE.fullmatch(kind) and isinstance(values, list), "tables")
    require(kind != "bool" or all(isinstance(value, bool) for value in values), "tables")
    return pd.Series(np.array(values, float) if kind.startswith("float") else list(map(_from_cell, values)), dtype=kind)


def _index_to_plain(index: pd.Index) -> Any:
    if isinstance(index, pd.RangeIndex) and index.name is None and index.equals(pd.RangeIndex(len(index))):
        return len(index)
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    return [{"name": _cell(level.name), **_column_to_plain(level)} for level in levels]


def _pandas_from_plain(kind: type, content: Any, part: str) -> Any:
    if kind is pd.Index:
        if isinstance(content, int):
            return pd.RangeIndex(content)
        columns = [_column_from_plain(level).rename(_from_cell(level["name"])) for level in content]
        return pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else pd.Index(columns[0], dtype=columns[0].dtype)
    index = _pandas_from_plain(pd.Index, content["index"], part)
    if kind is pd.Series:
        return _column_from_plain(content["data"]).set_axis(index).rename(_from_cell(content["name"]))
    columns = [_column_from_plain(column) for column in content["data"]]
    require(all(len(column) == len(index) for column in columns), part)
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(_pandas_from_plain(pd.Index, content["columns"], part), axis=1)
