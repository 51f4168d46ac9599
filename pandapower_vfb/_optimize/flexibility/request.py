"""Checks a call of `flexibility_area`, and turns it into plain parts and those into the problem."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_vfb._adapter.about import counted
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.control import Setting
from pandapower_vfb._adapter.data_sources import without_const_controls
from pandapower_vfb._adapter.nminus1_cases import Outage, as_plain
from pandapower_vfb._adapter.profiles import FLAGS, read_profiles, write_cells
from pandapower_vfb._adapter.units import (
    RANGE_COLUMNS,
    UNIT_TABLES,
    UNLIMITED,
    follows_weather,
    is_controllable,
    read_units,
    shares_its_bus,
    without_q_limits,
    yielding_limits,
)
from pandapower_vfb._cases.defaults import PAPER_MODEL
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._optimize.flexibility.operation import Problem
from pandapower_vfb._optimize.flexibility.powers import check_interface, read_interface
from pandapower_vfb._optimize.flexibility.variables import Variables
from pandapower_vfb._results.flexibility import Request

REFUSED = ("kind", "bounds", "sheets", "sign", "n_jobs", "min_ptdf")
FINEST = 1e-5


def request_of(net: Any, at: Any, time_step: Any, given: Mapping[str, Any]) -> tuple[Request, list[str]]:
    """The request, and its caveats."""
    if not isinstance(net, pandapowerNet):
        raise InvalidArgument(f"net must be a pandapower net, not {type(net).__name__}")
    parsed = parse_options(given, refused=REFUSED).for_net(net)
    # A request outlives the call, so it spells out what the defaults were.
    options = {**given, "max_loading_percent": parsed.max_loading_percent, "controllers": parsed.controllers}
    options |= {name: parsed.runpp[name] for name in ("enforce_q_lims", "enforce_p_lims", "mode")}
    options.pop("run_control", None)
    if parsed.tolerance < FINEST:
        raise InvalidArgument(f"tolerance must be at least {FINEST:g} for a flexibility area")
    notes: list[str]
    step: list
    profiles, step, notes = options.pop("profiles", None), [], []
    if profiles is not None:
        step, notes = _step(net, profiles, time_step, parsed.controllers)
        options["profiles"] = "net" if isinstance(profiles, str) else None
    elif time_step is not None:
        raise InvalidArgument("time_step needs the option profiles")
    if options.get("nminus1_cases") is not None:
        options["nminus1_cases"] = as_plain(net, options["nminus1_cases"])
    loading = options.get("max_loading_percent")
    by_table = (
        {name: one for name, one in loading.items() if isinstance(one, pd.Series)}
        if isinstance(loading, Mapping)
        else {}
    )
    if isinstance(loading, Mapping):
        options["max_loading_percent"] = {name: one for name, one in loading.items() if name not in by_table}
    by_bus = {name: options.pop(name).copy() for name in list(options) if isinstance(options[name], pd.Series)}
    element, rows = read_interface(net, at)
    if element == "ext_grid" and any((abs(column(net, element, name)) < UNLIMITED).any() for name in RANGE_COLUMNS):
        notes.append("The limits on P and Q in net.ext_grid are not applied.")
    if count := int(in_service(net.dcline).sum()):
        notes.append(f"Unlike in runopp, the power of {counted(count, 'dcline')} is not dispatched.")
    return Request(element, rows, options, by_bus, copy.deepcopy(by_table), step), notes


def problem_of(net: Any, request: Request) -> Problem:
    options = {**request.options, **request.by_bus}
    if isinstance(cases := options.get("nminus1_cases"), list):
        options["nminus1_cases"] = [Outage(**own) for own in cases]
    if request.loading:
        options["max_loading_percent"] = {**options["max_loading_percent"], **request.loading}
    if options.pop("profiles", None):
        net = without_const_controls(net)
    net = at_step(net, request.step)
    parsed, gens = parse_options(options, refused=REFUSED, defaults=PAPER_MODEL), is_controllable(net, "gen")
    study = Study.of(without_q_limits(net, gens), {}, parsed, "searched")
    if (shared := gens & shares_its_bus(net, study.model)).any():  # no dispatch sets their voltage, nor so their Q
        study = Study.of(without_q_limits(net, gens & ~shared), {}, parsed, "searched")
    check_interface(study.model, request.element, request.rows)
    variables = Variables.of(study, read_units(at_step(net, study.settings), study.model, request.step))
    return Problem(study, variables, (request.element, request.rows))


def at_step(net: Any, step: Any) -> Any:
    """A shallow copy with these cells set."""
    other = copy.copy(net)
    for (element, name), own in pd.DataFrame(step, columns=Setting._fields).groupby(["table", "column"]):
        if len(unknown := np.setdiff1d(own["row"], net[element].index)):
            raise InvalidArgument(f"net.{element} has no row {unknown[0]}. Pass the net that the area is of.")
        write_cells(other, str(element), str(name), own["row"].to_numpy(), own["value"].to_numpy(float))
    return other


def _step(net: Any, given: Any, time_step: Any, controllers: str | None) -> tuple[list[Setting], list[str]]:
    """The cells that one step sets. Unlike elsewhere, the ranges of units may have profiles too."""
    ranges = [(element, name) for element in UNIT_TABLES for name in RANGE_COLUMNS]
    profiles = read_profiles(net, given, controllers, further=ranges)
    if time_step is None and len(profiles.steps) > 1:
        raise InvalidArgument(
            f"An area is of one time step, and profiles has {len(profiles.steps):,}. Name one with time_step."
        )
    if (position := 0 if time_step is None else profiles.position(time_step)) is None:
        raise InvalidArgument(f"time_step: the profiles have no step {time_step!r}")
    step = [
        Setting(one.element, row, one.column, bool(cell) if one.key in FLAGS else float(cell))
        for one in profiles.tables
        for row, cell in zip(one.rows.tolist(), one.cells[position], strict=True)
    ]
    notes = [f"The area holds at time step {profiles.steps[position]} only."]
    if count := int(follows_weather(net, step).sum()):
        notes.append(f"The profile of {counted(count, 'controllable sgen')} is the most that each can give.")
    return step + yielding_limits(at_step(net, step), step), notes
