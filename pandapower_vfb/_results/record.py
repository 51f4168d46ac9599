"""The plain data of results, which is all that is stored."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter import changes
from pandapower_vfb._adapter import queue as promised
from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.control import Setting, apply_settings
from pandapower_vfb._adapter.controllers.controls import PLANT
from pandapower_vfb._adapter.controllers.writing import hold_switched, idle_unsupplied, make_ready, write_controls
from pandapower_vfb._adapter.convert import convert
from pandapower_vfb._adapter.interfaces import Interface, mark_interfaces
from pandapower_vfb._adapter.model import state_index
from pandapower_vfb._adapter.net_info import Names
from pandapower_vfb._adapter.nminus1_cases import (
    NAMED,
    OUTAGE_TABLES,
    Outage,
    OutageLabel,
    OutageState,
    Plan,
    label_of,
    switch_off,
)
from pandapower_vfb._adapter.options import HONOURED, store_options
from pandapower_vfb._adapter.pools import with_groups_moved
from pandapower_vfb._adapter.three_phase.power_flow import mark_for, prepare
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.labels import Cause, describe
from pandapower_vfb._results.relaxing import BarelyRelaxed
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.stored_profiles import StoredProfiles

LABEL_COLUMNS = ["limit", "element", "element_index"]
OUTAGE_COLUMNS = ["outage_element", "outage_index"]
SWITCH_COLUMNS = ["closed_switches", "opened_switches"]
OUTAGE_TABLE_COLUMNS = [*LABEL_COLUMNS[1:], "fate", "cut_off_buses", "cut_off_load_mw", "cuts_off_axis"]
_TEXT = (
    "limit",
    "element",
    "role",
    "fate",
    "cut_off_buses",
    "switches",
    "time_step",
    "queue_shares",
    "phase",
    "note",
    "column",
)
_FLAGS = ("closed", "cuts_off_axis", "redispatches_axis", "converged")


class Stats(dict):
    """What a result cost. Read it as ``stats.seconds`` or ``stats["seconds"]``."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def table(rows: Sequence[Sequence[Any]], columns: Sequence[str]) -> pd.DataFrame:
    """A DataFrame whose types follow from its column names, and so are the same when it is empty or read back."""
    return _frame(columns, list(zip(*rows, strict=True))) if len(rows) else _empty(tuple(columns)).copy()


@cache
def _empty(columns: tuple[str, ...]) -> pd.DataFrame:
    return _frame(columns, [()] * len(columns))


def _frame(columns: Sequence[str], cells: Sequence[Sequence[Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: _typed(name, values) for name, values in zip(columns, cells, strict=True)}, copy=False)


def _typed(name: str, values: Sequence[Any]) -> Any:
    if name.endswith("index") and not any(isinstance(value, str) for value in values):
        return pd.array(list(values), "Int64")
    if name.endswith((*_TEXT, "index")):  # an outage or an interface is known by its name
        return pd.Series(list(values), dtype=object)
    if name in ("curve", "point", *_FLAGS):
        return np.array(values, bool if name in _FLAGS else int)
    return np.array(values, float) + 0.0  # or a zero may print with a minus


class PlansByRow(NamedTuple):
    """An outage whose plan differs among the buses or the time steps of a result."""

    label: OutageLabel
    plans: list[Plan]
    choices: np.ndarray
    """For each row of the result's table, its plan's number."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """What any result knows of the study behind it."""

    name: str
    kind: str
    coordinates: tuple[Coordinate, ...]
    runpp_options: dict[str, Any]
    settings: Sequence[Setting]
    buses: np.ndarray
    checked: Sequence[str]
    """Which limits were checked, in words."""
    relaxed: pd.DataFrame
    unchecked: pd.DataFrame
    outages: pd.DataFrame | None
    omissions: Sequence[str] = ()
    """The caveats that do not follow from the tables above."""
    names: Names = field(default_factory=dict)
    profiles: StoredProfiles | None = None
    broken_steps: pd.DataFrame | None = None
    """With profiles: a row for each step that breaks a limit with every coordinate at 0, and the worst such limit."""
    controllers_act: bool = False
    snapshot: Sequence[str] = ()
    """The summary's lines on the one snapshot, and on the steps that the net holds. Empty with profiles."""
    interfaces: Sequence[Interface] = ()
    named_outages: Sequence[Outage] = ()
    plans_by_row: Sequence[PlansByRow] = ()
    queue: Sequence[promised.Promise] = ()

    @property
    def index(self) -> pd.Index:
        """What states are indexed by: the buses, or bus and phase."""
        return state_index(self.buses, self.runpp_options)

    @cached_property
    def barely_relaxed(self) -> BarelyRelaxed:
        return BarelyRelaxed(self.relaxed)

    @cached_property
    def plans(self) -> dict[OutageLabel, Plan]:
        """The switching plan of each outage that has one."""
        if self.outages is None or SWITCH_COLUMNS[0] not in self.outages:
            return {}
        rows = self.outages[[*LABEL_COLUMNS[1:], *SWITCH_COLUMNS]].to_numpy(object).tolist()
        return {OutageLabel(*row[:2]): Plan(*map(tuple, row[2:])) for row in rows if any(row[2:])}

    def state_of(self, outage: Any, row: int | None = None) -> OutageState | None:
        """The argument ``outage`` of ``net_at`` with its plan, which may be that of one row of the result's table."""
        if outage is None or isinstance(outage, OutageState):
            return outage
        if (label := label_of(outage)) is None:
            return None
        own = (one.plans[one.choices[row]] for one in self.plans_by_row if row is not None and one.label == label)
        return OutageState(label, next(own, self.plans.get(label, Plan())))

    @property
    def _plants(self) -> list[Any]:
        return [one.plant for one in self.coordinates] + [one.plant for one in self.queue]

    @property
    def promised(self) -> pd.DataFrame | None:
        """The queue's entries, in the columns in which it may be given."""
        rows = [
            (
                one.name,
                one.plant.bus,
                one.p_mw,
                one.plant.sign,
                one.plant.power_factor or math.nan,
                one.plant.phase,
                one.plant.k,
            )
            for one in self.queue
        ]
        entries = pd.DataFrame(rows, columns=["name", "bus", "p_mw", "sign", "power_factor", "phase", "k"])
        return entries.dropna(axis=1, how="all").rename_axis("entry") if rows else None

    @property
    def needs_year(self) -> bool:
        """Whether a day and a month leave open which time step is meant."""
        return self.profiles is None or not self.profiles.is_within_a_year

    def describe(self, cause: Cause, limit_value: float = math.nan) -> str:
        option, state = self.barely_relaxed.option_of(cause, limit_value), cause.outage
        is_early = state is not None and not any(state.plan) and state.label in self.plans
        words = describe(cause, self.names, limit_value, self.needs_year) + ", before switching" * is_early
        return words + ("" if option is None else f", barely relaxed: see {option}")

    def net_at(
        self,
        net: Any,
        values: Sequence[float] = (),
        outage: Any = None,
        time_step: Any = None,
        profiles: Any = None,
        controls: pd.Series | None = None,
        limit: str | None = None,
        queue_shares: Any = None,
    ) -> Any:
        """A copy of the studied net with the coordinates at these values, and ready for ``runpp`` or ``runpp_3ph``.

        At a point of the result, ``controls`` are the settings there, and ``limit`` is the one that binds. If the net
        needs ``run_control=True``, its ``user_pf_options`` say so.
        """
        is_net = isinstance(net, dict) and "bus" in net
        if not (is_net and net["bus"].index.sort_values().equals(pd.Index(self.buses).sort_values())):
            raise InvalidArgument("net must be the pandapower net that was traced")
        moved: Any = copy.deepcopy(net)
        mark_for(self.runpp_options["mode"], moved)
        apply_settings(self.settings, moved)
        if self.profiles is not None:
            time_step = self.profiles.write(net, moved, time_step, profiles)
        elif time_step is not None or profiles is not None:
            raise InvalidArgument("time_step and profiles apply only to a result that was found with profiles")
        if queue_shares is not None and not self.queue:
            raise InvalidArgument("queue_shares applies only to a result that was found with a queue")
        has_q_models = any(plant and plant.q_model for plant in self._plants)
        if has_q_models and not self.controllers_act:
            moved.controller["in_service"] = False  # the loop is for the plants alone
        if (outage := self.state_of(outage)) is not None:
            switch_off(moved, self._outage(net, outage.label), outage.plan)
        may_lose = outage is not None or (self.profiles is not None and self.profiles.profiles.switches_rows)
        plants, is_clipped = dict[int, tuple[str, int]](), self.runpp_options["enforce_p_lims"]
        coordinates = with_groups_moved(moved, self.coordinates, values, may_lose, is_clipped)
        if queue_shares is not None:
            plants |= promised.build(moved, self.queue, queue_shares, time_step)
        for coordinate, value in zip(coordinates, values, strict=False):
            coordinate.move(moved, value, time_step)
            if coordinate.plant and coordinate.changes[-1].table == PLANT:
                element = coordinate.plant.table_in(moved)
                plants[int(coordinate.changes[-1].rows[0])] = element, max(moved[element].index, default=-1)
        if controls is not None:
            write_controls(moved, controls, plants, self.runpp_options["enforce_q_lims"])
            if limit == VoltageChange.name and self.controllers_act:
                hold_switched(moved)
        if may_lose and (has_q_models or self.controllers_act):
            idle_unsupplied(moved)
        is_resolved = self.runpp_options["calculate_voltage_angles"] != "auto"  # a file of version 1 may hold that
        store_options(moved, self.runpp_options if is_resolved else convert(net, self.runpp_options).options)
        moved.user_pf_options.pop("run_control", None)
        if has_q_models or self.controllers_act:
            moved.user_pf_options["run_control"] = True
            make_ready(moved)
        mark_interfaces(moved, self.interfaces)
        prepare(moved, is_settled=controls is not None)
        return moved

    def _outage(self, net: Any, label: OutageLabel) -> Outage:
        element, index = label
        if element == NAMED:
            if found := [outage for outage in self.named_outages if outage.name == index]:
                return found[0]
            raise InvalidArgument(f"outage: the result has no outage with the name {index!r}")
        if element not in OUTAGE_TABLES or index not in net[element].index:
            raise InvalidArgument(f"outage: there is no {element} {index} that can be switched off")
        return Outage(int(index), **{element: (int(index),)})

    def _check(self) -> None:
        require(self.kind in ("feasibility", "solvability") and set(HONOURED) <= set(self.runpp_options), "options")
        require(self.buses.ndim == 1 and self.buses.dtype.kind == "i", "buses")
        require({*LABEL_COLUMNS, "value", "relaxed_to"} <= set(self.relaxed), "relaxed")
        require(set(LABEL_COLUMNS[1:]) <= set(self.unchecked), "unchecked")
        require(self.outages is None or set(OUTAGE_TABLE_COLUMNS) <= set(self.outages), "outages")
        for _, plans, choices in self.plans_by_row:
            require(choices.dtype.kind == "i" and ((choices >= 0) & (choices < len(plans))).all(), "plans")
        for coordinate in self.coordinates:
            require(math.isfinite(coordinate.base), "base")
            for change in coordinate.changes:
                require(change.table in (*changes.FEEDS, "ext_grid", "dcline", PLANT), "changes")
                require(change.rows.shape == change.buses.shape == change.amounts.shape, "changes")
                require(np.isfinite(change.amounts).all(), "changes")
                require(not change.side or change.table in changes.FEEDS, "changes")
                require(not change.keeps_p or (change.table in ("gen", "sgen") and change.pool is not None), "changes")


@dataclass(frozen=True, eq=False, kw_only=True)
class Record(Context):
    """A boundary. A part with a default is optional in its file."""

    tolerance: float
    level: float | None
    """The value of the third coordinate, if there is one."""
    bounds: np.ndarray
    points: pd.DataFrame
    curves: pd.DataFrame
    doubt: np.ndarray
    """For each edge, how far the true curve may lie inside it, as a share of the extent."""
    vm_pu: np.ndarray
    va_degree: np.ndarray
    generators: pd.DataFrame
    generator_modes: np.ndarray
    stats: Stats
    sensitivities: Callable[[int], np.ndarray] | None
    """Gives a vertex's moves per MW and per Mvar, as (2, buses). `Boundary` stores them as an array."""
    limit_values: np.ndarray | None = None
    """For each edge, the value of its limit, or NaN if that has none."""
    has_unlabelled_cuts: bool = False
    """Whether the file is of version 1, which labelled as collapse the edges that cut off what was not explored."""
    controls: pd.DataFrame | None = None
    """What regulates, as vertex by table, row and column; None if nothing does."""

    def _check(self) -> None:
        """Refuse parts that do not fit together, since a damaged file would give a plausible wrong region."""
        super()._check()
        points, curves, count = self.points, self.curves, len(self.points)
        require({"curve", "x", "y", *LABEL_COLUMNS} <= set(points) and count > 0, "points")
        require(np.isfinite(points[["x", "y"]].to_numpy()).all(), "points")
        require(all(isinstance(limit, str) for limit in points["limit"]), "points")
        require(self.outages is None or set(OUTAGE_COLUMNS) <= set(points), "points")
        require(points["curve"].is_monotonic_increasing, "curves")
        require(list(points["curve"].unique()) == list(range(len(curves))), "curves")
        require(curves["role"].isin(["outer", "hole", "other"]).all() and curves["role"][0] != "hole", "curves")
        require((np.bincount(points["curve"]) >= np.where(curves["closed"], 3, 2)).all(), "curves")
        require(self.vm_pu.shape == self.va_degree.shape == (count, len(self.index)), "voltages")
        require(self.controls is None or (len(self.controls), self.controls.columns.nlevels) == (count, 3), "controls")
        require(self.doubt.shape == (count,) and (self.doubt >= 0).all(), "doubt")
        require(self.limit_values is None or self.limit_values.shape == (count,), "limit_values")
        require(self.generator_modes.shape == (count, len(self.generators)), "generator_modes")
        require(self.bounds.shape == (2, 2) and 0 < self.tolerance < 1, "bounds or tolerance")
        require(len(self.coordinates) == (2 if self.level is None else 3), "coordinates")
