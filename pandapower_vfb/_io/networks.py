"""The network that the command's NETWORK stands for: a built-in one, or a file."""

from __future__ import annotations

import codecs
import difflib
import inspect
import json
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks

from pandapower_vfb import networks
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._errors import InvalidArgument, InvalidFile, VfbError
from pandapower_vfb._io.excel import read_excel
from pandapower_vfb._io.guard import refuse_foreign_objects
from pandapower_vfb._io.matpower import read_m, read_mat

_PICKLES = (".p", ".pkl", ".pickle")
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_KINDS = "pandapower's .json and .xlsx, and MATPOWER's .m and .mat"


def load_network(name: str) -> Any:
    """A built-in name comes first, so that no file in the current folder changes its meaning."""
    builders = built_in()
    if name in builders:
        return builders[name]()
    if not os.path.lexists(name) and not Path(name).suffix:
        close = difflib.get_close_matches(name, builders, n=3) or [known for known in builders if name in known][:3]
        hint = f"Did you mean {' or '.join(close)}?" if close else "Try case9, mv_oberrhein or ieee300."
        raise InvalidArgument(f"{name!r} is neither a file nor a built-in network. {hint}")
    try:
        return _read(Path(name))
    except OSError as error:
        raise InvalidFile(f"Cannot read {name}: {error.strerror or error}") from error
    except VfbError as error:
        raise InvalidFile(f"Cannot read {name}: {error}") from error
    except Exception as error:  # pandapower's readers let through whatever their libraries raise
        raise InvalidFile(f"Cannot read {name}: {type(error).__name__}: {error}") from error


def built_in() -> dict[str, Callable[[], Any]]:
    builders: dict[str, Callable[[], Any]] = {"three_bus": networks.three_bus}
    builders |= {f"ieee{size}": partial(networks.ieee, size) for size in networks._IEEE_SIZES}
    for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction):
        # That namespace also holds what its modules import, such as runpp, and helpers that need arguments.
        if function.__module__.startswith("pandapower.networks.") and not name.startswith("_"):
            parameters = inspect.signature(function).parameters.values()
            if all(one.default is not one.empty or one.kind is one.VAR_KEYWORD for one in parameters):
                builders[name] = function
    return builders


def _read(path: Path) -> Any:
    if path.is_char_device():
        raise InvalidFile("it is a device, not a file")
    content, suffix = path.read_bytes(), path.suffix.lower()
    if suffix in _PICKLES or content.startswith(_PICKLE_STARTS):
        raise InvalidFile("it is a pickle, and loading one can run any code. Save the net with pandapower.to_json.")
    if not content.strip():
        raise InvalidFile("it is empty")
    if suffix == ".mat":
        net = read_mat(content)
    elif suffix == ".m":
        net = read_m(_text(content))
    elif suffix in (".xlsx", ".xlsm", ".xls"):
        net = read_excel(path)
    elif suffix == ".json" or _text(content).lstrip().startswith("{"):
        net = _read_json(_text(content))
    else:
        raise InvalidFile(f"its kind is unknown. The command reads {_KINDS}.")
    if not (isinstance(net, pp.pandapowerNet) and len(net["bus"])):
        raise InvalidFile("it holds no pandapower net with buses")
    for name in ("sn_mva", "f_hz"):
        if not is_number(net[name]):
            raise InvalidFile(f"its {name} is {net[name]!r}, but must be a number")
    return net


def _text(content: bytes) -> str:
    """Decode what editors and shells write: UTF-8 or UTF-16, with or without a mark, or else Windows' code page."""
    encoding = json.detect_encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _read_json(text: str) -> Any:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InvalidFile(f"it is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}") from error
    if isinstance(content, dict) and "format_version" in content and "points" in content:
        raise InvalidFile("it holds a traced boundary, not a network. pandapower_vfb.from_json reads it.")
    if not (isinstance(content, dict) and (content.get("_class") == "pandapowerNet" or "bus" in content)):
        raise InvalidFile("it is JSON, but not what pandapower.to_json writes")
    refuse_foreign_objects(content)
    tables = content.get("_object")
    for name, table in tables.items() if isinstance(tables, dict) else ():
        if isinstance(table, dict) and table.get("_class") == "DataFrame" and table.get("orient") == "split":
            _refuse_text_for_truth(name, json.loads(table["_object"]), table.get("dtype") or {})
    return pp.from_json_string(text, convert=True)


def _refuse_text_for_truth(name: str, table: dict[str, Any], dtypes: dict[str, str]) -> None:
    """pandas takes any text for true, also "false"."""
    for place, column in enumerate(table["columns"]):
        if isinstance(column, str) and dtypes.get(column) == "bool":
            for label, row in zip(table["index"], table["data"], strict=True):
                if isinstance(row[place], str):
                    raise InvalidFile(f"{name}, row {label}: {column} is the text {row[place]!r}, not true or false")
