"""The JSON file of a result, and how any file is written. docs/format.md describes the format."""

from __future__ import annotations

import json
import os
import secrets
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pandapower_vfb._errors import InvalidArgument, InvalidFile
from pandapower_vfb._results.migration import from_version_1
from pandapower_vfb._results.serialization import deserialize, require, serialize

PREFIX = "pandapower_vfb."
VERSION = 2
_HEAD = ("format", "format_version", "caveats")


def path_of(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgument(f"path must be the name of a file, not {path!r}")
    return Path(path)


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    """Either the whole new file is there afterwards, or the old one is."""
    target = Path(os.path.realpath(path_of(path)))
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


def write(result: Any, kind: str, caveats: Sequence[str], path: str | os.PathLike) -> None:
    """Write a result's JSON file. The caveats are there for other readers; `read` makes them again from the parts."""
    content = dict(zip(_HEAD, (PREFIX + kind, VERSION, caveats), strict=True)) | serialize(result)
    write_atomically(path, json.dumps(content, allow_nan=False, separators=(",", ":")).encode())


def read(path: str | os.PathLike, kinds: Mapping[str, type]) -> Any:
    path = path_of(path)
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InvalidFile(f"Cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InvalidFile(f"{path} is damaged, or is not JSON: {error}") from error
    name = content.get("format") if isinstance(content, dict) else None
    if not (isinstance(name, str) and name.startswith(PREFIX)):
        raise InvalidFile(f"{path} is not a file that Boundary.to_json wrote, nor that of another result")
    version, kind = content.get("format_version"), name.removeprefix(PREFIX)
    if isinstance(version, int) and version > VERSION:
        raise InvalidFile(f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade it.")
    if kind not in kinds:
        raise InvalidFile(f"{path} holds a {kind!r}, which this release does not know. Upgrade it.")
    parts = {key: part for key, part in content.items() if key not in _HEAD}
    try:
        require(version == VERSION or (version, kind) == (1, "Boundary"), "format_version")
        return deserialize(kinds[kind], from_version_1(parts) if version == 1 else parts)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise InvalidFile(f"{path} is damaged ({type(error).__name__}: {error})") from error
