"""The options of ``runpp``: which shape the model, which have no bearing on it, and which are refused."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from pandapower_vfb._errors import InvalidArgument

HONOURED: dict[str, Any] = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "delta_q": 0,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "neglect_open_switch_branches": False,
    "run_control": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "trafo_model": "t",
    "voltage_depend_loads": True,
}
WITHOUT_BEARING = frozenset(
    {
        *("algorithm", "check_connectivity", "init", "init_va_degree", "init_vm_pu", "lightsim2grid", "max_iteration"),
        *("numba", "only_v_results", "permc_spec", "recycle", "tdpf_delay_s", "tdpf_update_r_theta", "tolerance_mva"),
        *("use_umfpack", "v_debug"),
    }
)
REFUSED_UNLESS = {"tdpf": False, "ac": True, "mode": "pf"}
NAMES = frozenset({*HONOURED, *WITHOUT_BEARING, *REFUSED_UNLESS})
_CHOICES = {
    "calculate_voltage_angles": (True, False, "auto"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
    "trafo_loading": ("current", "power"),
    "trafo_model": ("t", "pi"),
}


def merge_options(net: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that shape the model. Arguments beat ``net.user_pf_options``, and those beat the defaults."""
    stored = dict(net.get("user_pf_options") or {})
    if "delta" in stored:  # the name under which pandapower keeps delta_q
        stored["delta_q"] = stored["delta"]
    stored.pop("run_control", None)  # runpp reads that from its arguments only
    given = {name: value for name, value in given.items() if value is not None}
    merged = {**HONOURED, **{name: value for name, value in stored.items() if value is not None}, **given}
    for name, value in merged.items():
        problem = _problem(name, value)
        if problem:
            raise InvalidArgument(f"{name if name in given else f'net.user_pf_options[{name!r}]'} {problem}")
    options = {name: merged[name].item() if isinstance(merged[name], np.generic) else merged[name] for name in HONOURED}
    # pandapower gives a slack generator the angle of the first guess.
    if isinstance(merged.get("init_va_degree"), Real):
        options["init_va_degree"] = float(merged["init_va_degree"])
    return options


def store_options(net: Any, options: Mapping[str, Any]) -> None:
    """Make a plain ``runpp`` solve the model of these options, in place."""
    stored = net["user_pf_options"] = dict(net.get("user_pf_options") or {})
    if "delta" in stored:
        stored["delta"] = options["delta_q"]
    for name in REFUSED_UNLESS:
        stored.pop(name, None)
    for name, value in options.items():
        if name != "run_control" and (value != HONOURED.get(name) or name in stored):
            stored[name] = value
    if "init_va_degree" in options:
        stored.pop("init", None)  # runpp takes only one of the two
    if options["distributed_slack"]:
        stored["lightsim2grid"] = False  # it refuses weights on gens


def _problem(name: str, value: Any) -> str | None:
    if name in REFUSED_UNLESS and not (np.isscalar(value) and value == REFUSED_UNLESS[name]):
        return f"= {value!r} is not modelled. Pass {name}={REFUSED_UNLESS[name]!r} to trace without it."
    if name not in HONOURED:
        return None
    if name in _CHOICES or isinstance(HONOURED[name], bool):
        choices = _CHOICES.get(name, (True, False))
        if not (np.isscalar(value) and value in choices):
            return f"must be one of {', '.join(map(repr, choices))}, not {value!r}"
    elif not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        return f"must be a number that is not negative, not {value!r}"
    return None
