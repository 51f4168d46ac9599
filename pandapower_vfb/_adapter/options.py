"""The options of ``runpp``: which shape the model, which have no bearing on it, and which are refused."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from pandapower_vfb._errors import InvalidArgument

# With runpp's own defaults, against which `store_options` and stored files are read.
HONOURED: dict[str, Any] = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "delta_q": 0,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "line_loading": "current",  # not runpp's; it is kept beside trafo_loading so that a net can store it
    "mode": "pf",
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
REFUSED_UNLESS = {"tdpf": False, "ac": True}
NAMES = frozenset({*HONOURED, *WITHOUT_BEARING, *REFUSED_UNLESS})
_NESTED = ("pf_options", "pf_options_nminus1")
_CHOICES = {
    "calculate_voltage_angles": (True, False, "auto"),
    "enforce_q_lims": (True, False, 2),  # with 2, runpp limits one generator at a time
    "line_loading": ("current", "power"),
    "mode": ("pf", "pf_3ph"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
    "trafo_loading": ("current", "power"),
    "trafo_model": ("t", "pi"),
}


def merge_options(
    net: Any, given: Mapping[str, Any], with_outages: bool, defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """The options that shape the model. Arguments beat ``net.user_pf_options``, then ``defaults``, then ``runpp``'s.

    With outages, the stored ``pf_options`` and ``pf_options_nminus1`` come in between, as for ``run_contingency``.
    """
    stored = dict(net.get("user_pf_options") or {})
    given = {name: value for name, value in given.items() if value is not None}
    if not with_outages:
        return _merged(defaults, stored, {}, given)
    intact, after_outage = (_merged(defaults, stored, _nested(stored, name), given) for name in _NESTED)
    if differing := [name for name in HONOURED if intact[name] != after_outage[name]]:
        name = differing[0]
        raise InvalidArgument(
            f"By pf_options and pf_options_nminus1 in net.user_pf_options, {name} is {intact[name]!r} in the intact "
            f"grid and {after_outage[name]!r} after an outage. One model serves both, so pass {name} as an argument."
        )
    return intact


def _nested(stored: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    nested = stored.get(name, stored)
    if not isinstance(nested, Mapping):
        raise InvalidArgument(f"net.user_pf_options[{name!r}] must be a dict of options, not {nested!r}")
    return {} if nested is stored else {name: value for name, value in nested.items() if value is not None}


def _as_runpp_reads(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The stored options as ``runpp`` reads them: flags by their truth, so that "auto" is True and None is False."""
    read = {name: value for name, value in stored.items() if value is not None}
    read |= {name: False for name in stored.keys() - read.keys() if isinstance(HONOURED.get(name), bool)}
    if isinstance(read.get("calculate_voltage_angles"), str) and read["calculate_voltage_angles"] == "auto":
        read["calculate_voltage_angles"] = True
    if "delta" in read:  # the name under which pandapower keeps delta_q
        read["delta_q"] = read["delta"]
    read.pop("run_control", None)  # runpp reads that from its arguments only
    return read


def _merged(
    defaults: Mapping[str, Any], stored: Mapping[str, Any], nested: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    merged = {**HONOURED, **defaults, **_as_runpp_reads(stored), **nested, **given}
    if isinstance(merged["trafo3w_losses"], str):
        merged["trafo3w_losses"] = merged["trafo3w_losses"].lower()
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
    for name in (*REFUSED_UNLESS, *_NESTED, "mode"):
        stored.pop(name, None)
    for name, value in options.items():
        if name not in ("run_control", "mode") and (value != HONOURED.get(name) or name in stored):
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
