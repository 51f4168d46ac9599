"""The JSON file of a boundary. docs/format.md describes the format."""

from __future__ import annotations

import json
import math
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import FEEDS, Change
from pandapower_vfb._adapter.control import Setting
from pandapower_vfb._adapter.options import HONOURED
from pandapower_vfb._errors import InvalidArgument, InvalidFile
from pandapower_vfb._results.record import LABEL_COLUMNS, OUTAGE_COLUMNS, Record, Stats, table

FORMAT = "pandapower_vfb.Boundary"
VERSION = 1
_PLAIN = ("name", "kind", "tolerance", "level", "runpp_options", "checked")
_TABLES = {
    "points": ["curve", "x", "y", *LABEL_COLUMNS],
    "curves": ["curve", "role", "closed"],
    "generators": LABEL_COLUMNS[1:],
    "relaxed": [*LABEL_COLUMNS, "value", "relaxed_to"],
    "unchecked": LABEL_COLUMNS[1:],
    "outages": [*LABEL_COLUMNS[1:], "fate", "cut_off_buses", "cut_off_load_mw", "cuts_off_axis"],
}
_ARRAYS = {
    "bounds": float,
    "doubt": float,
    "buses": np.int64,
    "vm_pu": float,
    "va_degree": float,
    "generator_modes": np.int8,
}


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgument(f"path must be the name of a file, not {path!r}")
    return Path(path)


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    """Either the whole new file is there afterwards, or the old one is."""
    target = Path(os.path.realpath(_path(path)))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InvalidArgument(f"Cannot write {path}: {error.strerror}") from error
    finally:
        if draft.exists():
            draft.unlink()


def write(record: Record, path: str | os.PathLike) -> None:
    content = {
        "format": FORMAT,
        "format_version": VERSION,
        **{name: getattr(record, name) for name in (*_PLAIN, "settings", "stats", *_TABLES, *_ARRAYS)},
        "coordinates": [
            {**vars(coordinate), "changes": [vars(change) for change in coordinate.changes]}
            for coordinate in record.coordinates
        ],
        "sensitivities": np.array([record.sensitivities(vertex) for vertex in range(len(record.points))]),
    }
    write_atomically(path, json.dumps(content, default=_plain, allow_nan=False, separators=(",", ":")).encode())


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return {name: value[name].to_numpy(object, na_value=None).tolist() for name in value.columns}
    if isinstance(value, np.ndarray) and value.dtype == float:
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    return value.tolist()


def read(path: str | os.PathLike) -> Record:
    path = _path(path)
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InvalidFile(f"Cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InvalidFile(f"{path} is damaged, or is not JSON: {error}") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InvalidFile(f"{path} is not a file that Boundary.to_json wrote")
    version = content.get("format_version")
    if isinstance(version, int) and version > VERSION:
        raise InvalidFile(f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade it.")
    try:
        _require(version == VERSION, "format_version")
        return _record(content)
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InvalidFile(f"{path} is damaged ({type(error).__name__}: {error})") from error


def _record(content: dict[str, Any]) -> Record:
    parts = {name: content[name] for name in _PLAIN}
    parts |= {name: np.array(content[name], kind) for name, kind in _ARRAYS.items()}
    parts["runpp_options"] = {"line_loading": "current", **parts["runpp_options"]}
    has_outages = content["outages"] is not None
    for name, columns in _TABLES.items():
        if name == "outages" and not has_outages:
            parts[name] = None
            continue
        # Columns are read by name, since tools that reformat JSON may sort its keys.
        columns = columns + OUTAGE_COLUMNS * (has_outages and name in ("points", "relaxed"))
        _require(set(content[name]) == set(columns), name)
        parts[name] = table(list(zip(*(content[name][column] for column in columns), strict=True)), columns)
    sensitivities = np.array(content["sensitivities"], float)
    record = Record(
        **parts,
        coordinates=tuple(map(_coordinate, content["coordinates"])),
        settings=[Setting(*setting) for setting in content["settings"]],
        stats=Stats(content["stats"]),
        sensitivities=sensitivities.__getitem__,
    )
    _check(record, sensitivities)
    return record


def _coordinate(content: dict[str, Any]) -> Coordinate:
    changes = []
    for change in content["changes"]:
        arrays = (
            np.array(change["rows"], np.int64),
            np.array(change["buses"], np.int64),
            np.array(change["amounts"], float),
        )
        _require(
            change["table"] in (*FEEDS, "ext_grid", "dcline") and len({len(array) for array in arrays}) == 1, "changes"
        )
        changes.append(Change(change["table"], str(change["column"]), *arrays))
    _require(math.isfinite(content["base"]), "base")
    return Coordinate(
        str(content["name"]),
        str(content["unit"]),
        float(content["base"]),
        tuple(changes),
        str(content.get("meaning", "")),
    )


def _check(record: Record, sensitivities: np.ndarray) -> None:
    """The parts must fit together, or a damaged file would give a plausible wrong region."""
    points, curves, buses = record.points, record.curves, len(record.buses)
    _require(len(points) > 0 and np.isfinite(points[["x", "y"]].to_numpy()).all(), "points")
    _require(all(isinstance(limit, str) for limit in points["limit"]), "points")
    _require(
        points["curve"].is_monotonic_increasing and list(points["curve"].unique()) == list(range(len(curves))), "curves"
    )
    _require(curves["role"].isin(["outer", "hole", "other"]).all() and curves["role"][0] != "hole", "curves")
    _require((np.bincount(points["curve"]) >= np.where(curves["closed"], 3, 2)).all(), "curves")
    _require(record.vm_pu.shape == record.va_degree.shape == (len(points), buses), "voltages")
    _require(record.doubt.shape == (len(points),) and (record.doubt >= 0).all(), "doubt")
    _require(record.generator_modes.shape == (len(points), len(record.generators)), "generator_modes")
    _require(sensitivities.shape == (len(points), 2, buses), "sensitivities")
    _require(record.bounds.shape == (2, 2) and 0 < record.tolerance < 1, "bounds or tolerance")
    _require(len(record.coordinates) == (2 if record.level is None else 3), "coordinates")
    _require(record.kind in ("feasibility", "solvability") and set(HONOURED) <= set(record.runpp_options), "options")
    _require(all(isinstance(line, str) for line in (record.name, *record.checked)), "name or checked")


def _require(holds: Any, part: str) -> None:
    if not holds:
        raise ValueError(f"its {part} cannot be right")
