"""The files that the command writes."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._plot.pictures import picture
from pandapower_vfb._results.result import is_excel
from pandapower_vfb._results.spreadsheets import excel_library
from pandapower_vfb._results.storage import write_atomically

KINDS = ("json", "csv", "excel", "geojson", "html", "plot")
PICTURES = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")


def check(
    files: Mapping[str, str],
    network: str,
    profiles: Iterable[Path] = (),
    outages: Iterable[Path] = (),
    queue: Path | None = None,
    costs: Path | None = None,
) -> None:
    """Refuse now what could not be written after the work."""
    taken = {"the network's own file": Path(os.path.realpath(network))} if os.path.isfile(network) else {}
    taken |= {f"the file of profiles {path}": Path(os.path.realpath(path)) for path in profiles if path.is_file()}
    taken |= {f"the list of outages {path}": Path(os.path.realpath(path)) for path in outages if path.is_file()}
    taken |= {"the queue's own file": Path(os.path.realpath(queue))} if queue else {}
    if costs is not None and costs.is_file():
        taken["the table of costs"] = Path(os.path.realpath(costs))
    for kind, path in files.items():
        target = Path(os.path.realpath(path))
        if problem := _problem(kind, path, target, taken):
            raise InvalidArgument(f"--{kind} {path}: {problem}")
        taken[f"the file of --{kind} too"] = target
        if kind in ("csv", "excel") and is_excel(path, default=kind == "excel"):
            excel_library()  # raises if it is missing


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


def write(kind: str, path: str, result: Any, net: Any, crs: str | None = None) -> None:
    """Write one output file of this kind. Only a map takes ``crs``."""
    if kind == "html":
        result.to_html(path, net, interactive=find_spec("plotly") is not None)
    elif kind == "plot":
        write_atomically(path, picture(result, _format(path)))
    elif kind == "json" or crs is None:
        getattr(result, f"to_{kind}")(path)
    else:
        getattr(result, f"to_{kind}")(path, crs)


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()
