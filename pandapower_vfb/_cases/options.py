"""The keyword options of the public functions."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter import options as runpp_options
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.interfaces import interfaces_of
from pandapower_vfb._adapter.limits import KeywordLimit
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._adapter.queue import promises_of
from pandapower_vfb._adapter.ratings import RATED_TABLES
from pandapower_vfb._adapter.short_circuit import NAMES as SHORT_CIRCUIT_LIMITS
from pandapower_vfb._adapter.short_circuit import MaxFaultCurrent, MinShortCircuitRatio
from pandapower_vfb._adapter.three_phase.unbalance import MaxUnbalance
from pandapower_vfb._cases.defaults import AS_IT_STANDS, PAPER_MODEL, runpp_defaults
from pandapower_vfb._errors import InvalidArgument

TOLERANCES = (1e-7, 0.05)
_RELAXING = {"relax_by_pu": (1.0, "0.005 p.u."), "relax_by_percent": (math.inf, "5 percentage points")}
_CHOICES = {
    "kind": ("feasibility", "solvability"),
    "existing_violations": ("enforce", "relax"),
    "sheets": ("operating", "all"),
    "restoration": ("close", "transfer", "none"),
    "controllers": ("off", "frozen", "acting"),
    "sign": ("load", "generation"),
}


@dataclass(frozen=True, eq=False)
class Options:
    kind: str = "feasibility"
    min_vm_pu: Any = None
    max_vm_pu: Any = None
    max_loading_percent: Any = None
    min_ptdf: float | None = None
    interfaces: Any = None
    min_short_circuit_ratio: float | None = None
    max_ikss_ka: Any = None
    queue: Any = None
    existing_violations: str | None = None  # as "enforce", but a result of nothing but zeros is an error
    relax_by_pu: float | None = None
    relax_by_percent: float | None = None
    bounds: Any = None
    tolerance: float = 1e-3
    sheets: str = "operating"
    nminus1_cases: Any = None
    restoration: str = "close"
    profiles: Any = None
    sign: str = "load"
    controllers: str | None = None
    n_jobs: int | None = None  # one worker, unless joblib has been configured otherwise
    progress: bool | None = None
    runpp: dict[str, Any] = field(default_factory=dict)
    limits: dict[str, Any] = field(default_factory=dict)
    """The values of those keywords that a `KeywordLimit` reads."""
    defaults: dict[str, Any] = field(default_factory=dict)
    """The defaults for the options that the call leaves open, and that depend on the net."""
    keeps_p: bool = False
    """Whether a gen or sgen that an axis moves drops out at its limits."""

    def for_net(self, net: Any, moved: Iterable[Any] = (), profiles: Profiles | None = None) -> Options:
        """These options with every default settled for a net. ``moved`` are the axes and plants of the call."""
        moved = [*moved, *(promise.plant for promise in self.queue or ())]
        defaults = runpp_defaults(self.defaults, net, moved, profiles)
        merge = partial(runpp_options.merge_options, net, self.runpp, self.nminus1_cases is not None)
        # runpp's own option would also cut set-points that no axis moves, so it is on only where the user says so.
        runpp, keeps_p = merge(defaults | {"enforce_p_lims": False}), merge(defaults)["enforce_p_lims"]
        limits = dict(self.limits)
        if runpp["mode"] == "pf_3ph" and self.kind == "feasibility":
            limits.setdefault(MaxUnbalance.name, self.defaults[MaxUnbalance.name])
        limits = {name: value for name, value in limits.items() if value is not None}
        controllers = self.controllers or ("acting" if in_service(net.controller).any() else "off")
        return replace(self, controllers=controllers, runpp=runpp, limits=limits, keeps_p=keeps_p)


_OWN = tuple(one.name for one in fields(Options) if one.name not in ("runpp", "limits", "defaults", "keeps_p"))


def parse_options(
    given: Mapping[str, Any], axes: int = 2, refused: Collection[str] = (), defaults: Mapping[str, Any] = AS_IT_STANDS
) -> Options:
    """Check the options of a function with so many axes, to which the ``refused`` ones do not apply."""
    keywords = KeywordLimit.offered()
    for name in given:
        if name not in (known := [*_OWN, *runpp_options.NAMES, *keywords]):
            close = difflib.get_close_matches(name, known, n=1)
            raise InvalidArgument(f"Unknown option {name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))
    own = {name: value for name, value in given.items() if name in _OWN}
    for name, value in own.items():
        if name in refused and not _is_default(name, value):
            raise InvalidArgument(f"{name} does not apply to this function. Leave it out.")
        if problem := _problem(name, value):
            raise InvalidArgument(f"{name} must be {problem}, not {value!r}")
    for name in _RELAXING:
        if own.get(name) is not None and own.get("existing_violations") != "relax":
            raise InvalidArgument(f"{name} needs existing_violations='relax'")
    defaults = PAPER_MODEL if own.get("sheets") == "all" else defaults
    own.setdefault("max_loading_percent", defaults["max_loading_percent"])
    if own.get("min_ptdf") is not None and (own["max_loading_percent"] is None or own.get("kind") == "solvability"):
        raise InvalidArgument("min_ptdf needs max_loading_percent, and kind='feasibility'")
    own["interfaces"] = interfaces_of(own.get("interfaces"))
    if own["interfaces"] and own.get("kind") == "solvability":
        raise InvalidArgument("interfaces are limits, and kind='solvability' checks none. Leave one out.")
    own["queue"] = promises_of(own.get("queue"))
    own["bounds"] = _bounds(own.get("bounds"), axes)
    runpp = {name: value for name, value in given.items() if name in runpp_options.NAMES}
    own["controllers"] = _controllers(own.get("controllers"), runpp.get("run_control"), defaults["controllers"])
    runpp["run_control"] = own["controllers"] == "frozen"  # acting ones are in the equations, and need no loop
    limits = {name: value for name, value in given.items() if name in keywords}
    checked = [name for name in (*limits, *SHORT_CIRCUIT_LIMITS) if given.get(name) is not None]
    if checked and own.get("kind") == "solvability":
        raise InvalidArgument(f"{checked[0]} is a limit, and kind='solvability' checks none. Leave one out.")
    return Options(**own, runpp=runpp, limits=limits, defaults=dict(defaults))


def _controllers(controllers: str | None, run_control: Any, default: str) -> str | None:
    """The checked option ``controllers``, or None for the default: they act if the net has any."""
    if run_control is not None and not (np.isscalar(run_control) and run_control in (True, False)):
        raise InvalidArgument(f"run_control must be one of True, False, not {run_control!r}")
    if controllers is None:
        if default == "acting" and (run_control is None or run_control):
            return None
        return "frozen" if run_control else "off"
    if run_control is not None and run_control != (controllers != "off"):
        raise InvalidArgument(f"controllers={controllers!r} contradicts run_control={run_control!r}. Leave one out.")
    return controllers


def _is_default(name: str, value: Any) -> bool:
    default = getattr(Options, name)
    return value is default or (isinstance(value, str) and value == default)


def _problem(name: str, value: Any) -> str | None:
    if name in _CHOICES and not _is_default(name, value):
        return None if isinstance(value, str) and value in _CHOICES[name] else " or ".join(map(repr, _CHOICES[name]))
    if name == "tolerance":
        low, high = TOLERANCES
        return None if is_number(value) and low <= value <= high else f"between {low:g} and {high:g}"
    if value is None:
        return None
    if name in ("min_vm_pu", "max_vm_pu"):
        is_series = isinstance(value, pd.Series) and value.index.is_unique and pd.api.types.is_numeric_dtype(value)
        if not (is_series or is_number(value)):
            return "a number, or a Series of numbers by bus"
        values = value.to_numpy(float, na_value=np.nan) if is_series else np.array(float(value))
        is_wrong = values >= 2 if name == "min_vm_pu" else (values <= 0) | ((values > 10) & np.isfinite(values))
        return "a voltage in p.u., such as 0.95 or 1.05" if is_wrong.any() else None
    if name == "max_loading_percent":
        if isinstance(value, Mapping):
            is_sound = set(value) <= set(RATED_TABLES) and all(map(_is_loading_by_row, value.values()))
            return None if is_sound else f"a dict of Series of positive numbers, by table ({', '.join(RATED_TABLES)})"
        return None if _is_loading(value) else "a positive number or 'net', 'auto', None, or a dict of Series by table"
    if name == MinShortCircuitRatio.name:
        return None if is_number(value) and 0 < value < math.inf else "a positive number, such as 10"
    if name == MaxFaultCurrent.name:
        is_sound = not isinstance(value, str) and _is_loading_by_row(value)
        return None if is_sound else "a positive number of kA, or a Series of such by bus"
    if name in _RELAXING:
        highest, example = _RELAXING[name]
        return None if is_number(value) and 0 < value < highest else f"above 0, such as {example}"
    if name == "min_ptdf":
        return None if is_number(value) and 0 <= value <= 1 else "a share between 0 and 1, such as 0.05"
    if name == "n_jobs":
        return None if isinstance(value, Integral) and value != 0 else "a number of workers, or -1 for all cores"
    if name == "progress":
        return None if isinstance(value, bool | np.bool_) else "True, False or None"
    return None


def _is_loading(value: Any) -> bool:
    return value in ("auto", "net") if isinstance(value, str) else is_number(value) and 0 < value < math.inf


def _is_loading_by_row(value: Any) -> bool:
    if not isinstance(value, pd.Series):
        return _is_loading(value)
    return value.index.is_unique and all(is_number(cell) and 0 < cell < math.inf for cell in value.dropna().tolist())


def _bounds(bounds: Any, axes: int) -> np.ndarray:
    """The checked option ``bounds``: a row for each axis, with NaN for a side that is left open."""
    if bounds is None:
        return np.full((axes, 2), np.nan)
    shape = "(min, max)" if axes == 1 else "((xmin, xmax), (ymin, ymax)" + (", (zmin, zmax))" if axes == 3 else ")")
    try:
        rows = np.array([(None, None) if row is None else row for row in bounds] if axes > 1 else [bounds], float)
    except (OverflowError, TypeError, ValueError):
        rows = np.zeros(0)
    if axes == 3 and rows.shape == (2, 2):
        rows = np.vstack([rows, [np.nan, np.nan]])
    if rows.shape != (axes, 2) or (np.fmax(rows[:, 0], -np.inf) >= np.fmin(rows[:, 1], np.inf)).any():
        raise InvalidArgument(f"bounds must be {shape}, each minimum below its maximum, not {bounds!r}")
    return np.where(np.isfinite(rows), rows, np.nan)
