"""The words that stand for an axis, such as ``p_mw:4`` or ``gen:0 to load``."""

from __future__ import annotations

import re

import pandas as pd

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._errors import InvalidArgument

QUANTITIES = ("p_mw", "q_mvar", "vm_pu")
AXIS_HELP = (
    "a bus (p_mw:4), a new plant (plant:4), a group (load, sgen:1,2) or a transfer (gen:0 to load); "
    "on one phase, p_b_mw:4 or plant_b:4"
)
_GROUPS = ("load", "sgen", "gen", "storage", "asymmetric_load", "asymmetric_sgen")
_ON_PHASE = re.compile(r"(p|q|plant)_([abc])(_mw|_mvar|)")


def axis_of(flag: str, text: str, power_factor: float | None = None, profile: pd.Series | None = None) -> Axis:
    """The axis that a word stands for. ``flag`` is the argument's name, for messages, and ``profile`` a plant's."""
    ends = re.split(r" to |>", text, maxsplit=1)
    if len(ends) == 2:
        return Axis.transfer(*(axis_of(flag, end, power_factor) for end in ends))
    name, labels = selection(text)
    if name in _GROUPS:
        return Axis.group(name, labels)
    name, phase = (match[1] + match[3], match[2]) if (match := _ON_PHASE.fullmatch(name or "")) else (name, None)
    if name == "plant" and labels is not None and len(labels) == 1:
        return Axis.plant(labels[0], power_factor=power_factor, profile=profile, phase=phase)
    if name in QUANTITIES and labels is not None and len(labels) == 1:
        return Axis.bus(labels[0], name, power_factor if name == "p_mw" else None, phase=phase)
    raise InvalidArgument(
        f"{flag} must be a bus such as p_mw:4, a new plant such as plant:4, a group of {', '.join(_GROUPS)} such as "
        f"load or sgen:1,2, or a transfer such as gen:0 to load:4; not {text.strip()!r}"
    )


def check_power_factor(power_factor: float | None, axes: str) -> None:
    if power_factor is not None and not re.search("p(_[abc])?_mw|plant", axes):
        raise InvalidArgument("--power-factor needs a plant, or the p_mw of a bus. Groups keep their own.")


def selection(text: str) -> tuple[str | None, list[int] | None]:
    """The name and labels in ``line:1,2``. No labels stand for all, and no name for text of another form."""
    match = re.fullmatch(r"\s*(\w+)(?::\s*(-?\d+(?:\s*,\s*-?\d+)*))?\s*", text)
    if match is None:
        return None, None
    return match[1], None if match[2] is None else [int(label) for label in match[2].split(",")]
