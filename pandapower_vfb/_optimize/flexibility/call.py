"""Checks a call for flexibility, and turns it into plain requests, and each of those into a study and its units."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandas.api.types import is_list_like

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.control import Setting
from pandapower_vfb._adapter.data_sources import without_const_controls
from pandapower_vfb._adapter.interfaces import Interface
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.nminus1_cases import Outage, as_plain
from pandapower_vfb._adapter.profiles import FLAGS, read_profiles, write_cells
from pandapower_vfb._adapter.queue import Promise
from pandapower_vfb._adapter.steps import shares_at
from pandapower_vfb._adapter.three_phase.unbalance import MaxUnbalance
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
from pandapower_vfb._cases.options import Options, parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._optimize.flexibility.powers import check_interface, read_interface
from pandapower_vfb._optimize.flexibility.variables import Variables
from pandapower_vfb._results.flexibility import ONE_STEP, Request

FINEST = 1e-5


class Call:
    """The checked arguments of a question about flexibility, to which the ``refused`` options do not apply."""

    def __init__(self, net: Any, at: Any, given: Mapping[str, Any], refused: Collection[str]) -> None:
        if not isinstance(net, pandapowerNet):
            raise InvalidArgument(f"net must be a pandapower net, not {type(net).__name__}")
        self.net, self.profiles, parsed = net, None, parse_options(given, refused=refused)
        if parsed.tolerance < FINEST:
            raise InvalidArgument(f"tolerance must be at least {FINEST:g} for a flexibility area")
        if parsed.profiles is not None:  # unlike elsewhere, the ranges of units may have profiles too
            ranges = [(element, name) for element in UNIT_TABLES for name in RANGE_COLUMNS]
            self.profiles = read_profiles(net, parsed.profiles, parsed.for_net(net).controllers, further=ranges)
        self.parsed = parsed.for_net(net, (), self.profiles)
        self._request = _request(net, at, given, self.parsed)

    def position(self, time_step: Any) -> int | None:
        """The position of the one time step that an area is of; None without profiles."""
        if self.profiles is None:
            if time_step is not None:
                raise InvalidArgument("time_step needs the option profiles")
            return None
        if time_step is None and (count := len(self.profiles.steps)) > 1:
            raise InvalidArgument(
                f"An area is of one time step, and profiles has {count:,}. Name one with time_step, or call "
                "flexibility_series."
            )
        return 0 if time_step is None else self._find("time_step", time_step)

    def positions(self, time_steps: Any) -> list[int]:
        """The positions of all time steps, of a list of them, or of a slice that includes its end."""
        assert self.profiles is not None
        every = range(len(self.profiles.steps))
        if isinstance(time_steps, slice):
            if not (time_steps.step is None or (isinstance(time_steps.step, int) and time_steps.step > 0)):
                raise InvalidArgument(f"time_steps: a slice's step must be a positive number, not {time_steps.step!r}")
            first = 0 if time_steps.start is None else self._find("time_steps", time_steps.start)
            last = every[-1] if time_steps.stop is None else self._find("time_steps", time_steps.stop)
            positions = list(every[first : last + 1 : time_steps.step])
        elif is_list_like(time_steps):
            positions = sorted({self._find("time_steps", step) for step in time_steps})
        elif time_steps is None:
            positions = list(every)
        else:
            raise InvalidArgument(f"time_steps must be a list or a slice of steps, not {time_steps!r}")
        if not positions:
            raise InvalidArgument("time_steps holds no step. A slice goes from an earlier step to a later one.")
        return positions

    def _find(self, argument: str, step: Any) -> int:
        assert self.profiles is not None
        if (position := self.profiles.position(step)) is None:
            raise InvalidArgument(f"{argument}: the profiles have no step {step!r}")
        return position

    def request(self, position: int | None) -> tuple[Request, list[str]]:
        """The request at a step, or for the net as it stands; and its caveats."""
        net, request, notes = self.net, self._request, []
        if self.profiles is not None and position is not None:
            step = [
                Setting(one.element, row, one.column, bool(cell) if one.key in FLAGS else float(cell))
                for one in self.profiles.tables
                for row, cell in zip(one.rows.tolist(), one.cells[position], strict=True)
            ]
            request = replace(request, step=step + yielding_limits(at_step(net, step), step))
            request = replace(request, queue=[_at_step(one, self.profiles.steps, position) for one in request.queue])
            notes.append(f"{ONE_STEP} {self.profiles.steps[position]} only.")
            if count := int(follows_weather(net, step).sum()):
                notes.append(f"The profile of {counted(count, 'controllable sgen')} is the most that each can give.")
        is_limited = any((abs(column(net, "ext_grid", name)) < UNLIMITED).any() for name in RANGE_COLUMNS)
        if request.element == "ext_grid" and is_limited:
            notes.append("The limits on P and Q in net.ext_grid are not applied.")
        if count := int(in_service(net.dcline).sum()):
            notes.append(f"Unlike in runopp, the power of {counted(count, 'dcline')} is not dispatched.")
        return request, notes


def _request(net: Any, at: Any, given: Mapping[str, Any], parsed: Options) -> Request:
    """The request without a time step. It outlives the call, so it spells out what the defaults were."""
    options = {**given, "max_loading_percent": parsed.max_loading_percent, "controllers": parsed.controllers}
    options |= {name: parsed.runpp[name] for name in ("enforce_q_lims", "enforce_p_lims", "mode")}
    options = {
        name: value for name, value in options.items() if name not in ("run_control", "n_jobs", "profiles", "queue")
    }
    options["progress"] = False
    if parsed.runpp["mode"] == "pf_3ph":
        options.setdefault(MaxUnbalance.name, parsed.limits.get(MaxUnbalance.name))
    if isinstance(parsed.profiles, str):
        options["profiles"] = "net"
    if options.get("nminus1_cases") is not None:
        options["nminus1_cases"] = as_plain(net, options["nminus1_cases"])
    if options.get("interfaces") is not None:
        options["interfaces"] = list(map(asdict, parsed.interfaces))
    loading, by_table = options["max_loading_percent"], {}
    if isinstance(loading, Mapping):
        by_table = {name: one.copy() for name, one in loading.items() if isinstance(one, pd.Series)}
        options["max_loading_percent"] = {name: one for name, one in loading.items() if name not in by_table}
    by_bus = {name: options.pop(name).copy() for name in list(options) if isinstance(options[name], pd.Series)}
    return Request(*read_interface(net, at), options, by_bus, by_table, [], parsed.queue)


def _at_step(promise: Promise, steps: pd.Index, position: int) -> Promise:
    """An entry of the queue whose size is its output at a step."""
    if (plant := promise.plant).profile is None:
        return promise
    share = float(shares_at(steps, promise.plant.profile, f"the queue's entry at bus {plant.bus}")[position])
    if plant.q_model or share < 0:
        raise InvalidArgument(
            f"queue: for a flexibility area, the entry at bus {plant.bus} takes no profile that is negative, and none "
            "beside a q_model. Leave the profile out."
        )
    return replace(promise, plant=replace(plant, profile=None), p_mw=share * promise.p_mw)


def study_of(net: Any, request: Request) -> tuple[Study, Variables]:
    """The net at the request's time step, converted, with its units as the one axis; and those units."""
    options = {**request.options, **request.by_bus}
    if isinstance(cases := options.get("nminus1_cases"), list):
        options["nminus1_cases"] = [Outage(**own) for own in cases]
    if options.get("interfaces") is not None:
        options["interfaces"] = [Interface(**own) for own in options["interfaces"]]
    if request.loading:
        options["max_loading_percent"] = {**options["max_loading_percent"], **request.loading}
    if options.pop("profiles", None):
        net = without_const_controls(net)
    net = at_step(net, request.step)
    parsed, gens = parse_options(options, defaults=PAPER_MODEL), is_controllable(net, "gen")
    parsed = replace(parsed, queue=tuple(request.queue))
    study = Study.of(without_q_limits(net, gens), {}, parsed)
    if (shared := gens & shares_its_bus(net, study.model)).any():  # no dispatch sets their voltage, nor so their Q
        study = Study.of(without_q_limits(net, gens & ~shared), {}, parsed)
    check_interface(study.model, request.element, request.rows)
    variables = Variables.of(study, read_units(at_step(net, study.settings), study.model, request.step))
    return variables.parameters.as_axis_of(study), variables


def at_step(net: Any, step: Any) -> Any:
    """A shallow copy with these cells set."""
    other = copy.copy(net)
    for (element, name), own in pd.DataFrame(step, columns=Setting._fields).groupby(["table", "column"]):
        if len(unknown := np.setdiff1d(own["row"], net[element].index)):
            raise InvalidArgument(f"net.{element} has no row {unknown[0]}. Pass the net that the area is of.")
        write_cells(other, str(element), str(name), own["row"].to_numpy(), own["value"].to_numpy(float))
    return other


def own_copy(net: Any) -> Any:
    """A copy of the net that shares no table or index, since pandas' look-ups are not safe in threads."""
    other = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame):
            other[name] = own = table.copy()
            own.index, own.columns = table.index.copy(deep=True), table.columns.copy(deep=True)
    return other
