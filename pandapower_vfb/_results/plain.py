"""The fields of results as the lists and dicts of JSON, and back.

Reading goes by the fields' type annotations, so the file names no class or function, and every value is checked.
"""

from __future__ import annotations

import dataclasses
import types
import typing
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._results import json_tables
from pandapower_vfb._results.json_tables import NOT_FINITE, require

_HOLD_CAVEATS = {"context", "omissions"}  # without them a result would look safer than it is
_PANDAS = pd.DataFrame, pd.Series, pd.Index
_hints = cache(typing.get_type_hints)


def to_plain(value: Any) -> Any:
    if hasattr(value, "_to_plain"):
        return value._to_plain()
    if dataclasses.is_dataclass(value):
        return fields_to_plain(value)
    if isinstance(value, _PANDAS):
        return json_tables.pandas_to_json(value)
    if isinstance(value, np.ndarray):
        return json_tables.array_to_json(value)
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {key: to_plain(part) for key, part in value.items()}
        return to_plain(list(value.items()))
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [to_plain(part) for part in value]
    return json_tables.cell_to_json(value)


def fields_to_plain(value: Any) -> dict[str, Any]:
    return {field.name.lstrip("_"): to_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}


def from_plain(kind: Any, content: Any, part: str = "content") -> Any:
    """The value of an annotated type. Content that does not fit it raises one of Python's usual errors."""
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return None if content is None and type(None) in arguments else from_plain(arguments[0], content, part)
    if kind is Any:
        return json_tables.cell_from_json(content)
    if kind is float:
        require(content in NOT_FINITE or type(content) in (int, float), part)
        return float(NOT_FINITE.get(content, content))
    if kind in (str, int, bool):
        require(type(content) is kind, part)
        return content
    if hasattr(kind, "_from_plain"):
        return kind._from_plain(content)
    if dataclasses.is_dataclass(kind):
        return fields_from_plain(kind, content)
    if origin is np.ndarray:
        return json_tables.array_from_json(content, part)
    if origin in _PANDAS:
        return json_tables.pandas_from_json(origin, content)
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
