"""The files that the command writes."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._plot import pages
from pandapower_vfb._plot.interactive import new_figure
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.storage import write_atomically

KINDS = ("json", "csv", "html", "plot")
PICTURES = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
_NAME_COLUMNS = {"element_name": ["element", "element_index"], "outage_name": ["outage_element", "outage_index"]}
# In some locales a spreadsheet also starts a cell after a semicolon, whatever the quotes say.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def check(files: Mapping[str, str], network: str) -> None:
    """Refuse now what could not be written after the work."""
    taken = {"the network's own file": Path(os.path.realpath(network))} if os.path.isfile(network) else {}
    for kind, path in files.items():
        target = Path(os.path.realpath(path))
        if problem := _problem(kind, path, target, taken):
            raise InvalidArgument(f"--{kind} {path}: {problem}")
        taken[f"the file of --{kind} too"] = target
    if "html" in files:
        new_figure()  # raises if Plotly is missing


def _problem(kind: str, path: str, target: Path, taken: Mapping[str, Path]) -> str | None:
    for owner, other in taken.items():
        if target == other or (os.path.exists(target) and os.path.exists(other) and target.samefile(other)):
            return f"this is {owner}. Choose another name."
    if path.endswith(("/", os.sep)) or (os.path.exists(path or ".") and not os.path.isfile(target)):
        return "this is a folder or a device. Give a file's name."
    if not os.path.isdir(target.parent):
        return f"there is no folder {target.parent}"
    if not os.access(target.parent, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        return "there is no permission to write it"
    if kind == "plot" and _format(path) not in PICTURES:
        return f"the name must end in one of .{', .'.join(PICTURES)}"
    return None


def write(kind: str, path: str, boundary: Boundary, net: Any) -> None:
    if kind == "json":
        boundary.to_json(path)
    elif kind == "csv":
        write_atomically(path, _csv(boundary, net))
    elif kind == "html":
        write_atomically(path, pages.web_page(boundary).encode(errors="replace"))
    else:
        write_atomically(path, pages.picture(boundary, _format(path)))


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()


def _csv(boundary: Boundary, net: Any) -> bytes:
    """The vertices, with the names that their elements have in the net."""
    points = boundary.points.copy()
    for column, source in _NAME_COLUMNS.items():
        if source[0] in points:
            points[column] = pd.Series([_name(net, *row) for row in points[source].to_numpy(object)], dtype=object)
    text = points.to_csv(index=False, lineterminator="\r\n")
    # Excel takes a file for UTF-8 only after a byte-order mark, which other readers are better without.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")


def _name(net: Any, element: str | None, index: int) -> Any:
    name = net[element]["name"].get(index) if element and "name" in net.get(element, ()) else None
    if name is None or pd.api.types.is_number(name) or name is pd.NA:
        return name
    return _FORMULA_START.sub(r"\1'", str(name))
