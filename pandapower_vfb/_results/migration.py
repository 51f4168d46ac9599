"""Brings the content of older files up to the present version."""

from __future__ import annotations

from typing import Any

from pandapower_vfb._adapter.options import HONOURED
from pandapower_vfb._results import caveats
from pandapower_vfb._results.record import LABEL_COLUMNS, OUTAGE_COLUMNS, OUTAGE_TABLE_COLUMNS, table
from pandapower_vfb._results.serialization import require, serialize

_TABLES_1 = {
    "points": ["curve", "x", "y", *LABEL_COLUMNS],
    "curves": ["curve", "role", "closed"],
    "generators": LABEL_COLUMNS[1:],
    "relaxed": [*LABEL_COLUMNS, "value", "relaxed_to"],
    "unchecked": LABEL_COLUMNS[1:],
    "outages": OUTAGE_TABLE_COLUMNS,
}
_OPTION_COUNT_1 = 13
_CUT_OFF_1 = "not what lies behind an inner fold"
_CAVEATS_1 = {
    "collapse only; no voltage limit": caveats.NO_VOLTAGE_LIMIT,
    "loading not checked": caveats.NO_LOADING,
    "generator Q limits not enforced": caveats.NO_Q_LIMITS,
    "controllers frozen at the base case": "Any controllers were frozen at the base case.",
}
_SILENT_1 = (
    "This result is from a file of version 1, which does not say whether controllers were ignored or asymmetric loads "
    "averaged."
)


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a file of version 1, brought up to date.

    Version 1 held boundaries only. Its tables had no types, and its caveats were among the ``checked`` lines.
    """
    content, has_outages = dict(content), content["outages"] is not None
    for name, columns in _TABLES_1.items():
        if name != "outages" or has_outages:
            # Columns are read by name, since tools that reformat JSON may sort its keys.
            columns = columns + OUTAGE_COLUMNS * (has_outages and name in ("points", "relaxed"))
            require(set(content[name]) == set(columns), name)
            rows = list(zip(*(content[name][column] for column in columns), strict=True))
            content[name] = serialize(table(rows, columns))
    require(len(content["runpp_options"]) >= _OPTION_COUNT_1 and isinstance(content["checked"], list), "options")
    checked = [line for line in content["checked"] if not line.startswith(_CUT_OFF_1)]
    return content | {
        "runpp_options": HONOURED | content["runpp_options"],
        "checked": checked,
        "omissions": [*(_CAVEATS_1[line] for line in checked if line in _CAVEATS_1), _SILENT_1],
        "has_unlabelled_cuts": len(checked) < len(content["checked"]),
    }
