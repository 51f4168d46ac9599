"""What a call models unless it is told otherwise. These defaults serve every entry point and the command."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._adapter.three_phase.need import unbalanced_rows

AS_IT_STANDS: Mapping[str, Any] = MappingProxyType(
    {
        "max_loading_percent": "auto",
        "enforce_q_lims": True,
        "enforce_p_lims": True,
        "controllers": "acting",
        "mode": None,  # three phases if they differ
        "max_unbalance_percent": 2.0,  # EN 50160
    }
)
PAPER_MODEL: Mapping[str, Any] = MappingProxyType(
    {
        "max_loading_percent": None,
        "enforce_q_lims": False,
        "enforce_p_lims": False,
        "controllers": "off",
        "mode": "pf",
        "max_unbalance_percent": None,
    }
)
"""The options of the paper's model: a balanced grid with voltage limits alone, and no controllers."""


def runpp_defaults(
    defaults: Mapping[str, Any], net: Any, moved: Iterable[Axis | Plant], profiles: Profiles | None
) -> dict[str, Any]:
    """The defaults that replace ``runpp``'s own: the limits of P and Q, and the ``mode`` that the net needs."""
    if (mode := defaults["mode"]) is None:
        mode = "pf_3ph" if unbalanced_rows(net, profiles) or any(map(_names_a_phase, moved)) else "pf"
    return {"enforce_q_lims": defaults["enforce_q_lims"], "enforce_p_lims": defaults["enforce_p_lims"], "mode": mode}


def _names_a_phase(moved: Axis | Plant) -> bool:
    parts = (part for part in vars(moved).values() if isinstance(part, Axis | Plant))
    return getattr(moved, "phase", None) is not None or any(map(_names_a_phase, parts))
