"""The words of ``--nminus1`` and ``--interface``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.interfaces import LIMITS, Interface
from pandapower_vfb._adapter.nminus1_cases import OUTAGE_TABLES
from pandapower_vfb._cli.axes import selection
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._io.outage_lists import read_outages

_REVERSE = "reverse_"


def files_of(given: argparse.Namespace) -> list[Path]:
    """The files that ``--nminus1`` names. A table's name wins over a file's."""
    words = (word for word in given.nminus1_cases or () if selection(word)[0] not in ("all", *OUTAGE_TABLES))
    return [path for path in map(Path, words) if path.suffix or path.exists()]


def outages_of(given: argparse.Namespace, net: Any) -> Any:
    words, files = given.nminus1_cases, files_of(given)
    if words == ["all"]:
        return "all"
    if len(files) == len(words):
        return [outage for path in files for outage in read_outages(path, net)]
    cases: dict[str, dict[str, list[int]]] = {}
    for word in words:
        name, labels = selection(word)
        if name is None or name not in OUTAGE_TABLES:
            raise InvalidArgument(
                f"--nminus1 takes 'all', or tables ({', '.join(OUTAGE_TABLES)}) such as line or line:1,2, or files "
                f"alone; not {word!r}"
            )
        if labels is None and not (labels := net[name].index[in_service(net[name])].tolist()):
            raise InvalidArgument(f"--nminus1: the network has no {name} in service")
        earlier = cases.get(name, {}).get("index", [])
        cases[name] = {"index": list(dict.fromkeys(earlier + labels))}
    return cases


def interface_of(words: list[str]) -> Interface:
    """The interface for words such as ``north line:1,2 reverse_trafo:0 max_p_mw=500``."""
    keywords: dict[str, Any] = {"line": [], "trafo": [], "reverse": []}
    for word in words[1:]:
        (name, labels), (limit, _, value) = selection(word), word.partition("=")
        try:
            if limit in LIMITS:
                keywords[limit] = float(value)
            elif name and labels and (table := name.removeprefix(_REVERSE)) in ("line", "trafo"):
                keywords[table] += labels
                keywords["reverse"] += [(table, label) for label in labels if name != table]
            else:
                raise ValueError(word)
        except ValueError:
            raise InvalidArgument(
                f"--interface takes a name, then branches such as line:1,2 or {_REVERSE}trafo:0, and limits such as "
                f"max_p_mw=500; not {word!r}"
            ) from None
    return Interface(words[0], **keywords)
