"""The words that stand for an axis, such as ``p_mw:4`` or ``gen:0 to load``."""

from __future__ import annotations

import re

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._errors import InvalidArgument

QUANTITIES = ("p_mw", "q_mvar", "vm_pu")
AXIS_HELP = "a bus (p_mw:4), a group (load, sgen:1,2) or a transfer (gen:0 to load)"
_GROUPS = ("load", "sgen", "gen", "storage")


def axis_of(flag: str, text: str, power_factor: float | None = None) -> Axis:
    """``flag`` is the argument's name, for messages."""
    ends = re.split(r" to |>", text, maxsplit=1)
    if len(ends) == 2:
        return Axis.transfer(*(axis_of(flag, end, power_factor) for end in ends))
    name, labels = selection(text)
    if name in _GROUPS:
        return Axis.group(name, labels)
    if name in QUANTITIES and labels is not None and len(labels) == 1:
        return Axis.bus(labels[0], name, power_factor if name == "p_mw" else None)
    raise InvalidArgument(
        f"{flag} must be a bus such as p_mw:4, a group of {', '.join(_GROUPS)} such as load or sgen:1,2, "
        f"or a transfer such as gen:0 to load:4; not {text.strip()!r}"
    )


def selection(text: str) -> tuple[str | None, list[int] | None]:
    """The name and labels in ``line:1,2``. No labels stand for all, and no name for text of another form."""
    match = re.fullmatch(r"\s*(\w+)(?::\s*(-?\d+(?:\s*,\s*-?\d+)*))?\s*", text)
    if match is None:
        return None, None
    return match[1], None if match[2] is None else [int(label) for label in match[2].split(",")]
