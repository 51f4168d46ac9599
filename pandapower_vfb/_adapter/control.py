"""Runs the net's controllers once, and records what they set."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandapower as pp
import pandas as pd

from pandapower_vfb._adapter.charging import switch_charging
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.controllers.controls import RESERVE, Controls
from pandapower_vfb._adapter.controllers.facts import without_facts
from pandapower_vfb._adapter.controllers.history import forget_runs
from pandapower_vfb._adapter.convert import convert, spell_out_flags
from pandapower_vfb._errors import InvalidArgument, InvalidNetwork


class Setting(NamedTuple):
    table: str
    row: int
    column: str
    value: Any


def run_controllers(net: Any, options: dict[str, Any]) -> tuple[Any, list[Setting]]:
    """A copy of the net as its controllers leave it at the base case, and the cells that they changed."""
    if not (options["run_control"] and in_service(net.controller).any()):
        return net, []
    controlled = copy.deepcopy(net)
    controlled["user_pf_options"] = {}
    spell_out_flags(controlled)
    forget_runs(controlled)
    try:
        pp.runpp(controlled, numba=False, lightsim2grid=False, max_iteration=50, **(options | {"mode": "pf"}))
    except Exception as error:
        convert(without_facts(net), options)  # names the row, if the data is at fault
        raise InvalidNetwork(
            f"run_control=True: the controllers do not settle at the base case ({type(error).__name__}: {error}). "
            "So they cannot be frozen there: pass controllers='acting' or 'off'."
        ) from error
    settings = []
    for name, before in net.items():
        if isinstance(before, pd.DataFrame) and len(before) and not name.startswith(("res_", "_")):
            after = controlled[name]
            for column in before.select_dtypes(["number", "bool"]):
                old, new = before[column], after[column].reindex(before.index)
                changed = new[(old != new).fillna(True) & new.notna()]
                settings += [
                    Setting(name, row, column, value)
                    for row, value in zip(changed.index.tolist(), changed.tolist(), strict=True)
                ]
    return controlled, settings


def reserve_settings(controls: Controls) -> list[Setting]:
    """The settings that tell `Context.net_at` and ``verify`` which controllers' tolerances are reserved."""
    return [Setting("controller", row, RESERVE, reserve) for row, reserve in controls.reserves]


def apply_settings(settings: Sequence[Setting], net: Any) -> None:
    """Set what the controllers had set, in place."""
    for name, row, column, value in settings:
        table = net[name]
        if row not in table.index:
            raise InvalidArgument(f"net.{name} has no row {row}. Pass the net that was traced.")
        if isinstance(value, float) and column in table and table[column].dtype.kind in "iu":
            table[column] = table[column].astype(float)  # a continuous tap position
        table.at[row, column] = value
        if (name, column) == ("trafo", "in_service"):
            switch_charging(net, table.loc[[row], column])
