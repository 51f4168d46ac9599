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


def serialize(value: Any) -> Any:
    if hasattr(value, "_serialize"):
        return value._serialize()
    if dataclasses.is_dataclass(value):
        return serialize_fields(value)
    if isinstance(value, _PANDAS):
        return json_tables.pandas_to_json(value)
    if isinstance(value, np.ndarray):
        return json_tables.array_to_json(value)
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {key: serialize(part) for key, part in value.items()}
        return serialize(list(value.items()))
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [serialize(part) for part in value]
    return json_tables.cell_to_json(value)


def serialize_fields(value: Any) -> dict[str, Any]:
    return {field.name.lstrip("_"): serialize(getattr(value, field.name)) for field in dataclasses.fields(value)}


def deserialize(kind: Any, content: Any, part: str = "content") -> Any:
    """The value of an annotated type. Content that does not fit it raises one of Python's usual errors."""
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return None if content is None and type(None) in arguments else deserialize(arguments[0], content, part)
    if kind is Any:
        return json_tables.cell_from_json(content)
    if kind is float:
        require(content in NOT_FINITE or type(content) in (int, float), part)
        return float(NOT_FINITE.get(content, content))
    if kind in (str, int, bool):
        require(type(content) is kind, part)
        return content
    if hasattr(kind, "_deserialize"):
        return kind._deserialize(content)
    if dataclasses.is_dataclass(kind):
        return deserialize_fields(kind, content)
    if origin is np.ndarray:
        return json_tables.array_from_json(content, part)
    if origin in _PANDAS:
        return json_tables.pandas_from_json(origin, content)
    if issubclass(origin, dict):
        key_kind, value_kind = arguments or (str, Any)
        pairs = content.items() if isinstance(content, dict) else content
        return origin({deserialize(key_kind, key, part): deserialize(value_kind, item, part) for key, item in pairs})
    require(isinstance(content, list), part)
    if hasattr(origin, "_fields"):
        return origin(*(deserialize(*pair, part) for pair in zip(_hints(origin).values(), content, strict=True)))
    kinds = arguments if origin is tuple and arguments[-1] is not ... else arguments[:1] * len(content)
    items = [deserialize(*pair, part) for pair in zip(kinds, content, strict=True)]
    return tuple(items) if origin is tuple else items


def deserialize_fields(kind: Any, content: Mapping[str, Any], **given: Any) -> Any:
    """A dataclass, checked by its ``_check`` if it has one. A field that has a default may be absent."""
    hints, names = _hints(kind), {field.name.lstrip("_"): field.name for field in dataclasses.fields(kind)}
    if unknown := content.keys() - names.keys():
        raise ValueError(f"it has a part {min(unknown)!r} that this release does not know")
    require(_HOLD_CAVEATS & names.keys() <= content.keys(), "caveats")
    value = kind(**{names[key]: deserialize(hints[names[key]], part, key) for key, part in content.items()}, **given)
    if hasattr(value, "_check"):
        value._check()
    return value
