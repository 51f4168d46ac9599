"""pandapower's JSON files. pandas forces each value into its column's type, so values are checked first."""

from __future__ import annotations

import json
from typing import Any

import pandapower as pp

from pandapower_vfb._adapter.empty_net import empty_net
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.columns import is_input_table, kind_of
from pandapower_vfb._io.guard import refuse_foreign_objects


def read_json(text: str) -> Any:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InvalidFile(f"it is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}") from error
    if isinstance(content, dict) and "format_version" in content and not {"_class", "bus"} & set(content):
        raise InvalidFile("it holds a traced boundary or another result. pandapower_vfb.from_json reads it.")
    if not (isinstance(content, dict) and (content.get("_class") == "pandapowerNet" or "bus" in content)):
        raise InvalidFile("it is JSON, but not what pandapower.to_json writes")
    refuse_foreign_objects(content)
    entries, empty = content.get("_object", content), empty_net()
    for name, entry in (json.loads(entries) if isinstance(entries, str) else entries).items():
        if is_input_table(empty, name) and isinstance(entry, dict) and entry.get("orient") == "split":
            dtypes = entry.get("dtype")
            _check_table(name, json.loads(entry["_object"]), dtypes if isinstance(dtypes, dict) else {})
    return pp.from_json_string(text, convert=True)


def _check_table(name: str, table: dict[str, Any], dtypes: dict[str, str]) -> None:
    labels, columns, rows = table["index"], table["columns"], table["data"]
    if len(labels) != len(rows):
        raise InvalidFile(f"{name} has {len(rows)} rows, and labels for {len(labels)}")
    for label, row in zip(labels, rows, strict=True):
        if isinstance(label, bool) or (isinstance(label, float) and not label.is_integer()):
            raise InvalidFile(f"{name} has a row with the label {json.dumps(label)}, which must be a whole number")
        if len(row) != len(columns):
            raise InvalidFile(f"{name}, row {label} has {len(row)} values for {len(columns)} columns")
    for place, column in enumerate(columns):
        dtype = str(dtypes.get(str(column)))
        if kind := kind_of(str(column), dtype):
            for label, row in zip(labels, rows, strict=True):
                if wanted := _wanted_instead(row[place], kind, dtype):
                    value = row[place]
                    found = f"the text {value!r}" if isinstance(value, str) else json.dumps(value)
                    raise InvalidFile(f"{name}, row {label}: {column} is {found}, but must be {wanted}")


def _wanted_instead(value: Any, kind: str, dtype: str) -> str | None:
    """What the column needs, in words, if the value is not that.

    pandas would take null for false, "false" for true, true for 1, and 4.5 for 4.
    """
    if kind == "flag":
        return None if value in (True, False) or (value is None and dtype != "bool") else "true or false"
    if isinstance(value, bool):
        return "a number"
    return "a whole number" if kind == "whole" and is_number(value) and value % 1 > 0 else None
