"""The network that the command's NETWORK stands for: a built-in one, or a file."""

from __future__ import annotations

import difflib
import inspect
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
from pandapower_vfb._io import simbench_nets
from pandapower_vfb._io.excel import read_excel
from pandapower_vfb._io.matpower import read_m, read_mat
from pandapower_vfb._io.pandapower_json import read_json
from pandapower_vfb._io.text import text_of

_PICKLES = (".p", ".pkl", ".pickle")
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"  # byte-order marks and blanks
_KINDS = "pandapower's .json and .xlsx, and MATPOWER's .m and .mat"
_CONVERTERS = {
    (".xml", ".rdf", ".zip"): ("CGMES", "pandapower.converter.cim.cim2pp.from_cim.from_cim(files)"),
    (".uct", ".ucte"): ("UCTE", "pandapower.converter.ucte.from_ucte.from_ucte(path)"),
    (".db", ".sqlite", ".sqlite3"): ("an SQLite database", "pandapower.from_sqlite(path)"),
}


def read_net(path: str | os.PathLike[str]) -> pp.pandapowerNet:
    """Return the net that the ``pp-vfb`` command would read. No code in a file is ever run.

    A MATPOWER case keeps MATPOWER's meaning. Its bus 5 has the label 4, and its ratings are powers in MVA.

    Args:
        path: A ``.json`` or ``.xlsx`` file of pandapower, or a ``.m`` or ``.mat`` file of MATPOWER. A string may also
            name a built-in network, such as ``"case9"``, whatever files the current folder holds; or a SimBench code.

    Raises:
        InvalidFile: If the file cannot be read, or would be misread. The message names the line, row or cell.
        InvalidArgument: If ``path`` is neither a file nor such a name.

    Example:
        >>> len(read_net("ieee14").bus)
        14
    """
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgument(f"path must be a file's path or a network's name, not a {type(path).__name__}")
    name, builders = os.fspath(path), built_in()
    if path in builders:
        return builders[name]()
    if isinstance(path, str) and simbench_nets.is_code(name):
        return simbench_nets.net_of(name)
    if isinstance(path, str) and not os.path.lexists(name) and not Path(name).suffix:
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
    if path.is_dir():
        raise InvalidFile(f"it is a folder, not a file. {_conversion('.xml')}")
    content, suffix = path.read_bytes(), path.suffix.lower()
    if suffix in _PICKLES or content.startswith(_PICKLE_STARTS):
        raise InvalidFile("it is a pickle, and loading one can run any code. Save the net with pandapower.to_json.")
    if not content.strip():
        raise InvalidFile("it is empty")
    if suffix == ".mat":
        net = read_mat(content)
    elif suffix == ".m":
        net = read_m(text_of(content))
    elif suffix in (".xlsx", ".xlsm", ".xls"):
        net = read_excel(path)
    elif suffix == ".json" or content[:100].lstrip(_BEFORE_JSON).startswith(b"{"):
        net = read_json(text_of(content))
    else:
        raise InvalidFile(f"its kind is unknown. {_conversion(suffix)} The kinds that are read are {_KINDS}.")
    if not (isinstance(net, pp.pandapowerNet) and len(net["bus"])):
        raise InvalidFile("it holds no pandapower net with buses")
    for name in ("sn_mva", "f_hz"):
        if not is_number(net[name]):
            raise InvalidFile(f"its {name} is {net[name]!r}, but must be a number")
    return net


def _conversion(suffix: str) -> str:
    then = "and save it with pandapower.to_json(net, 'net.json')."
    for suffixes, (kind, call) in _CONVERTERS.items():
        if suffix in suffixes:
            return f"If it is {kind}, load it in Python with net = {call}, {then}"
    return f"Load it in Python with pandapower.converter, which reads CGMES, UCTE and PowerFactory, {then}"
