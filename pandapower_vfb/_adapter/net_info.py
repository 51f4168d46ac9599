"""What a result says about its net: the elements' names, and what the net holds that the call leaves out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._adapter.three_phase.need import unbalanced_rows

Names = dict[tuple[str, int], Any]
"""The names of elements, by table and label, as text or numbers. An element without a name is left out."""

_NAMED_TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "gen", "ext_grid", "dcline", "xward")


@dataclass(frozen=True, eq=False)
class NetInfo:
    caveats: tuple[str, ...] = ()
    name_columns: dict[str, tuple[pd.Index, np.ndarray]] = field(default_factory=dict)
    has_q_limits: bool = False
    time_steps: tuple[str, ...] = ()
    """The time steps that the net itself holds, in words."""

    @classmethod
    def of(cls, net: Any, model: Model, profiles: Profiles | None) -> NetInfo:
        """Read the names and the caveats from a net, with those that a file's reader left in ``net["vfb_caveats"]``."""
        caveats = [*(_unbalance(net, profiles) if model.wiring is None else ())]
        caveats += _controllers(net, model)
        caveats += [*_unsupplied(model), *_taken_as_wye(model), *map(str, net.get("vfb_caveats", ()))]
        tables = {name: net[name] for name in _NAMED_TABLES if len(net[name].index) and "name" in net[name].columns}
        columns = {name: (table.index, table["name"].to_numpy(object, copy=True)) for name, table in tables.items()}
        return cls((*caveats, *model.controls.caveats), columns, _has_q_limits(net), tuple(_time_steps(net)))

    def names_of(self, elements: Iterable[tuple[Any, Any]]) -> Names:
        """The names of these pairs of table and label. A pair of Nones is passed over."""
        names = {}
        for element, index in dict.fromkeys(elements):
            if element in self.name_columns:
                labels, cells = self.name_columns[element]
                name = cells[labels.get_loc(index)]
                if not (pd.api.types.is_scalar(name) and pd.isna(name)) and str(name).strip():
                    names[element, int(index)] = np.array(name).item() if is_number(name) else str(name)
        return names


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as ``1 bus`` or ``2 buses``."""
    return f"{count} {noun}" + ("" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s")


def _time_steps(net: Any) -> Iterator[str]:
    if isinstance(cases := net.get("loadcases"), pd.DataFrame) and len(cases):
        yield f"the study cases {', '.join(map(str, cases.index))} (profiles='study-cases')"
    if isinstance(year := net.get("profiles"), dict) and year:
        yield "a year (profiles='year')"
    controllers = net.controller["object"][in_service(net.controller)]
    if kinds := Counter(type(one).__name__ for one in controllers if getattr(one, "data_source", None) is not None):
        yield f"the time series of {', '.join(counted(count, kind) for kind, count in kinds.items())} (profiles='net')"


def _has_q_limits(net: Any) -> bool:
    """Whether the net has reactive limits for ``enforce_q_lims`` to enforce."""
    ends = {"gen": [""], "sgen": [""], "dcline": ["from_", "to_"]}
    for name in (name for name in ends if len(net[name].index)):
        limits = (column(net, name, f"{side}_q_{end}mvar") for side in ("max", "min") for end in ends[name])
        if any(np.isfinite(values).any() for values in limits):
            return True
        if (column(net, name, "reactive_capability_curve") == 1).any():
            return True
    return False


def _unbalance(net: Any, profiles: Profiles | None) -> Iterator[str]:
    if count := len(unbalanced_rows(net, profiles)):
        yield (
            f"The power of {counted(count, 'asymmetric element')} is averaged over the three phases (mode='pf'). "
            "A single phase can reach its limit sooner."
        )


def _taken_as_wye(model: Model) -> Iterator[str]:
    dropped = {} if model.wiring is None else model.wiring.dropped
    if listed := ", ".join(f"{counted(count, 'row')} of net.{name}" for name, count in dropped.items() if count):
        yield (
            f"What runpp_3ph leaves out is included here, connected in wye: {listed}. "
            "It reads only loads and sgens whose type is 'wye' or 'delta'; net_at rewrites these as such."
        )


def _controllers(net: Any, model: Model) -> Iterator[str]:
    if model.controls.are_acting or not (count := int(in_service(net.controller).sum())):
        return
    if model.options["run_control"]:
        yield (
            f"Regulation is left out: the result has {counted(count, 'controller')} frozen at the base case "
            "(controllers='frozen'). Regulation can move the limits either way."
        )
    else:
        yield (
            f"Regulation is left out: the result ignores {counted(count, 'controller')} in service "
            "(controllers='off'). Regulation can move the limits either way."
        )


def _unsupplied(model: Model) -> Iterator[str]:
    if lost := float(model.bus_load_mw[~model.is_supplied(model.buses)].sum()):
        yield f"{lost:.4g} MW of load has no supply in the net as given, and is left out."
