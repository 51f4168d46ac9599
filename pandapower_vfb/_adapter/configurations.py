"""What time steps do to the network itself: rows out of service, open switches, and the admittances of taps and shunts.

The model is that of a net in which every row is on that is on at any step. Each distinct *configuration* takes some
rows away again, as an outage does, and has the admittances that pandapower's own conversion gives it.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._adapter.changes import Change
from pandapower_vfb._adapter.contingencies import Axes, Contingency
from pandapower_vfb._adapter.controllers.facts import without_facts
from pandapower_vfb._adapter.convert import convert, with_links
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.nminus1_cases import NAMED, Outage, OutageLabel, Plan
from pandapower_vfb._adapter.profiles import (
    ADMITTANCES,
    FLAGS,
    LOADING_LIMITS,
    POWER_COLUMNS,
    RATINGS,
    TOPOLOGY_TABLES,
    Profile,
    Profiles,
    write_cells,
)
from pandapower_vfb._adapter.scenarios import Variant, Variation
from pandapower_vfb._errors import InvalidArgument, InvalidNetwork
from pandapower_vfb._grid.devices.regulators import Regulators
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.rows import SparseRows

MOST_CONFIGURATIONS = 5_000
_ARRAYS = ("currents", "shunts", "susceptance", "ratio", "current_share", "impedance_share")
_SWITCHING = (("switch", "closed"), *((table, "in_service") for table in (*TOPOLOGY_TABLES, "gen")))


def with_every_row(net: Any, profiles: Profiles | None) -> Any:
    """A shallow copy in which all is on that is on at any step, and with the first step's other settings."""
    net = net if profiles is None else copy.copy(net)
    for one in () if profiles is None else profiles.tables:
        if one.key in (*FLAGS, *ADMITTANCES, *RATINGS, *LOADING_LIMITS):
            write_cells(net, *one.key, one.rows, one.cells.any(axis=0) if one.key in FLAGS else one.cells[0])
    return net


def varying(profiles: Profiles | None, keys: Iterable[tuple[str, str]]) -> list[Profile]:
    """The profiles of these columns, with only the rows that are not the same at every step."""
    found = (one for key in keys if profiles is not None and (one := profiles.find(*key)))
    parts = (_only(one, np.ptp(one.cells, axis=0) != 0) for one in found)
    return [one for one in parts if len(one.rows)]


def switched_rows(profiles: Profiles | None, element: str) -> set[int]:
    """The rows of a table that are on at some steps, and off at others."""
    keys = (key for key in FLAGS if key[0] == element)
    return {row for one in varying(profiles, keys) for row in one.rows.tolist()}


def topologies(net: Any, profiles: Profiles | None) -> Iterator[tuple[Any, Any]]:
    """For each distinct way in which the steps connect the buses: the first such step's label, and its net."""
    tables = varying(profiles, _SWITCHING)
    for position in _distinct(tables, 1 if profiles is None else len(profiles.steps))[0].tolist():
        yield None if profiles is None else profiles.steps[position], _with_cells(net, tables, position)


class AdmittanceChanges(NamedTuple):
    """Where some arrays of a grid differ from those of the model: by name, flat positions and their values."""

    differences: Mapping[str, tuple[np.ndarray, np.ndarray]] = {}

    @classmethod
    def between(cls, before: Grid, after: Grid) -> AdmittanceChanges:
        pairs = {name: [_values(grid, name).ravel() for grid in (before, after)] for name in _ARRAYS}
        places = {name: np.flatnonzero(old != new) for name, (old, new) in pairs.items()}
        return cls({name: (own, pairs[name][1][own]) for name, own in places.items() if len(own)})

    def branches(self, model: Model) -> np.ndarray:
        """The branches whose admittances differ from the model's."""
        return np.unique(self.differences.get("currents", [np.zeros(0, int)])[0] % model.grid.ends.shape[1])

    def in_model(self, model: Model) -> Model:
        """The model with these admittances. Every link is closed in it, so `Model.switched` must follow."""
        if not self.differences:
            return model
        grid, arrays = model.closed_grid, {}
        for name, (places, values) in self.differences.items():
            (array := _values(grid, name).copy()).put(places, values)
            given = getattr(grid, name)
            arrays[name] = replace(given, values=array) if isinstance(given, SparseRows) else array
        grid = replace(grid, **arrays)  # type: ignore[arg-type]
        return replace(model, grid=grid, links=model.links and replace(model.links, closed=grid))


@dataclass(frozen=True, eq=False)
class Configuration:
    step: Any
    """The label of the first step that has this configuration."""
    off: Mapping[str, tuple[int, ...]]
    """By table, rows that are out of service. The steps' values take away the power of loads, sgens and the like."""
    opened: tuple[int, ...]
    admittances: AdmittanceChanges
    is_dead: np.ndarray
    """For each node, whether it is without supply."""

    def __bool__(self) -> bool:
        """Whether it differs from the model."""
        return bool(self.off or self.opened or self.admittances.differences)

    @property
    def topology(self) -> tuple:
        """A key that is equal for configurations that differ in their admittances alone."""
        return *self.off.items(), self.opened

    def before(self, variations: Sequence[Variation]) -> list[Variation]:
        """The variations of a scenario in this configuration. An outage, and then its plan, act on what it leaves."""
        if not self:
            return list(variations)
        outage = next((one for one in variations if isinstance(one, Contingency)), None)
        return [Configured(self, outage), *(one for one in variations if one is not outage)]


@dataclass(frozen=True, kw_only=True)
class _RowsOff(Outage):
    """The rows that are off. Unlike a user's outage it may be empty, and may name every table that an axis can move."""

    storage: tuple[int, ...] = ()
    asymmetric_load: tuple[int, ...] = ()
    asymmetric_sgen: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        pass

    @property
    def rows(self) -> dict[str, tuple[int, ...]]:
        return {table: rows for table, rows in vars(self).items() if table != "name" and rows}


@dataclass(frozen=True)
class _AtStep(Contingency):
    words: str = ""

    def in_words(self) -> str:
        return self.words


@dataclass(frozen=True)
class Configured:
    """The `Variation` in which the network has a configuration, and perhaps an outage in it. It comes first."""

    configuration: Configuration
    outage: Contingency | None = None

    def labels(self) -> dict[str, Any]:
        return {} if self.outage is None else self.outage.labels()

    def grid(self, model: Model) -> Grid:
        return self._together().grid(self.configuration.admittances.in_model(model))

    def apply(self, variant: Variant, model: Model) -> Variant:
        own, limits = self.configuration.admittances.in_model(model), variant.limits
        if self.outage is None:
            limits = limits.without_outages()
        variant = self._together().apply(replace(variant, limits=limits), own)
        limits = variant.limits
        if len(branches := self.configuration.admittances.branches(model)):
            changed = (one.with_admittances(branches, model.closed_grid, own.closed_grid) for one in limits.intact)
            limits = replace(limits, intact=tuple(changed))
        # The steps' own values take away the power of the other units that are off.
        failed = {table: rows for table, rows in variant.failed.items() if table == "gen"}
        failed = failed if self.outage is None else {**self.outage.outage.rows, **failed}
        return replace(variant, limits=limits, failed=failed)

    def moves(self, model: Model, axes: Axes) -> list[bool]:
        """For each axis, whether the configuration leaves it anything to move."""
        own, is_dead = self._together(), self.configuration.is_dead
        after = own.axes_after(axes, model, is_dead)
        return [any(one.amounts[~own.loses(model, is_dead, one)].any() for one in changes) for changes in after]

    def _together(self) -> Contingency:
        own, outage = self.configuration, self.outage
        words = f"the settings of time step {own.step}"
        if outage is None:
            return _AtStep(
                OutageLabel(NAMED, words), _RowsOff(words, **own.off), plan=Plan((), own.opened), words=words
            )
        failed, (closed, opened) = outage.outage.rows, outage.plan
        rows = {table: (*own.off.get(table, ()), *failed.get(table, ())) for table in {*own.off, *failed}}
        plan = Plan(closed, (*opened, *set(own.opened).difference(closed)))
        return _AtStep(
            outage.label, _RowsOff(words, **rows), outage.units, plan=plan, words=f"{words} and {outage.in_words()}"
        )


@dataclass(frozen=True, eq=False)
class Configurations:
    """The distinct network configurations among a study's time steps."""

    distinct: Sequence[Configuration]
    numbers: np.ndarray
    """For each step, the number of its configuration."""
    profiles: Sequence[Profile] = field(default=(), repr=False)
    """The profiles in which the configurations differ."""

    @classmethod
    def of(cls, net: Any, model: Model, profiles: Profiles, moved: Sequence[Change]) -> Configurations:
        """Find the configurations.

        The net comes from `with_every_row`, and the model has links at its `switched_rows`.
        """
        switching, converted = varying(profiles, _SWITCHING), _converted(net, model, profiles)
        for one in varying(profiles, ((table, "in_service") for table in POWER_COLUMNS if table != "gen")):
            on_axes = [row for change in moved if change.table == one.element for row in change.rows.tolist()]
            switching.append(_only(one, np.isin(one.rows, on_axes)))
        firsts, numbers = _distinct([*switching, *converted], len(profiles.steps))
        leaders, which = _distinct(converted, len(profiles.steps))
        admittances = [_admittances(net, model, converted, at, profiles.steps[at]) for at in leaders.tolist()]
        _check_taps(model, converted, admittances)
        if model.wiring is not None and (sources := switched_rows(profiles, "ext_grid")):
            raise InvalidArgument(
                f"profiles: on three phases, ext_grid {min(sources)} cannot go out of service. Open a switch beside "
                "it, or pass mode='pf'."
            )
        distinct, dead = [], dict[tuple, np.ndarray]()
        for at in firsts.tolist():
            off = {one.element: tuple(one.rows[one.cells[at] == 0].tolist()) for one in switching}
            opened, off = off.pop("switch", ()), {table: rows for table, rows in off.items() if rows}
            own = Configuration(profiles.steps[at], off, opened, admittances[which[at]], model.grid.is_dead)
            if (off or opened) and own.topology not in dead:
                dead[own.topology] = Configured(own).grid(model).is_dead
                if dead[own.topology].all():
                    raise InvalidArgument(f"profiles: at time step {own.step}, no ext_grid or slack gen is in service")
            distinct.append(replace(own, is_dead=dead.get(own.topology, own.is_dead)))
        return cls(distinct, numbers, [*switching, *converted])

    def __getitem__(self, position: int) -> Configuration:
        return self.distinct[self.numbers[position]]

    def split(self, positions: np.ndarray) -> list[np.ndarray]:
        """These steps, in groups that each have one configuration."""
        order = np.argsort(self.numbers[positions], kind="stable")
        return np.split(positions[order], np.flatnonzero(np.diff(self.numbers[positions[order]])) + 1)

    @property
    def topologies(self) -> list[Configuration]:
        """One configuration for each distinct set of rows that are off."""
        return list({one.topology: one for one in reversed(self.distinct)}.values())

    def moving(self, model: Model, axes: Axes) -> np.ndarray:
        """Step by axis: whether the step leaves the axis anything to move."""
        moves = {one.topology: Configured(one).moves(model, axes) for one in self.topologies if one.off or one.opened}
        return np.array([moves.get(one.topology, [True] * len(axes)) for one in self.distinct], bool)[self.numbers]

    def cut_off_by(self, outage: Contingency, model: Model) -> np.ndarray:
        """For each node, whether an outage takes its supply at any step."""
        return np.any([Configured(one, outage).grid(model).is_dead & ~one.is_dead for one in self.topologies], axis=0)

    def caveats(self, model: Model) -> Iterator[str]:
        is_supplied, lost = model.is_supplied(model.buses), {}
        for number, one in enumerate(self.distinct):
            if len(buses := model.buses[is_supplied & one.is_dead[model.bus_nodes]]):
                lost[number] = f"bus {buses[0]} at time step {one.step}"
        if lost:
            steps = counted(int(np.isin(self.numbers, list(lost)).sum()), "time step")
            yield (
                f"The profiles leave buses without supply at {steps}, such as {lost[min(lost)]}. Their power is then "
                "lost, and such a step does not limit a plant there."
            )

    def check(self, model: Model, profiles: Profiles, outages: Sequence[Contingency]) -> None:
        """Refuse profiles of what a controller or an outage has taken from the net as given."""
        set_rows = {cell[:2] for cell in (readout.cell for readout in model.controls.readouts)}
        for one in profiles.tables:
            is_own = one.key in ADMITTANCES or (one.key == ("shunt", "in_service") and not one.cells.all())
            if is_own and (rows := [row for row in one.rows.tolist() if (one.element, row) in set_rows]):
                raise InvalidArgument(
                    f"{one}: a controller moves {one.element} {rows[0]}, so its {one.column} cannot have a profile. "
                    "Take that controller out of service, or pass controllers='off'."
                )
        changed = [branch for one in self.distinct for branch in one.admittances.branches(model).tolist()]
        for device in model.grid.devices:
            if isinstance(device, Regulators) and np.isin(device.terms.branches, changed).any():
                raise InvalidArgument(
                    "profiles: a controller measures the flow through a transformer whose tap_pos has a profile, which "
                    "is not modelled. Take that controller out of service, or pass controllers='off'."
                )
        for outage in (outage for outage in outages if outage.units):
            for one in self.profiles:
                is_lost = one.element == "shunt" and np.isin(one.rows, outage.outage.shunt).any()
                if is_lost or (one.element == "load" and outage.units and outage.units.shares):
                    what = "a shunt that has a profile" if is_lost else "voltage-dependent loads while others switch"
                    raise InvalidArgument(f"nminus1_cases: {outage} takes out {what}. Leave that row out.")


@dataclass(frozen=True)
class ConfiguredStates:
    """Each of some states of outages, and the intact grid, in every topology of the steps. It can be asked again."""

    configurations: Configurations
    outages: Iterable[Contingency]

    def __iter__(self) -> Iterator[Configured]:
        return (Configured(one, state) for one in self.configurations.topologies for state in (None, *self.outages))


def _only(profile: Profile, is_kept: np.ndarray) -> Profile:
    return replace(profile, rows=profile.rows[is_kept], cells=profile.cells[:, is_kept])


def _distinct(tables: Sequence[Profile], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first step of each distinct set of values, and each step's number among those."""
    if not any(len(one.rows) for one in tables):
        return np.zeros(1, int), np.zeros(count, int)
    cells = np.ascontiguousarray(np.hstack([one.cells for one in tables]) + 0.0)
    _, firsts, numbers = np.unique(cells.view(f"V{cells[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    if len(firsts) > MOST_CONFIGURATIONS:
        names = ", ".join(f"{one.element}.{one.column}" for one in tables if len(one.rows))
        raise InvalidArgument(
            f"The profiles of {names} give the network {len(firsts):,} different configurations, and at most "
            f"{MOST_CONFIGURATIONS:,} are supported. Round their values, or study fewer steps at once."
        )
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[numbers]


def _with_cells(net: Any, tables: Sequence[Profile], position: int) -> Any:
    net = copy.copy(net)
    for one in tables:
        write_cells(net, *one.key, one.rows, one.cells[position])
    return net


def _converted(net: Any, model: Model, profiles: Profiles) -> list[Profile]:
    """The profiles that change admittances, or the mean of the voltage-dependent shares of a bus's loads."""
    tables, grid = varying(profiles, (*ADMITTANCES, ("shunt", "in_service"), ("ward", "in_service"))), model.grid
    for one in varying(profiles, [("load", "in_service")]):
        nodes = model.nodes_of(net.load["bus"].loc[one.rows])
        tables.append(_only(one, (nodes >= 0) & ((grid.current_share != 0) | (grid.impedance_share != 0))[nodes]))
    return [one for one in tables if len(one.rows)]


def _admittances(net: Any, model: Model, tables: Sequence[Profile], position: int, step: Any) -> AdmittanceChanges:
    if not tables:
        return AdmittanceChanges()
    net, links = without_facts(_with_cells(net, tables, position)), model.links
    try:
        if links is None:
            other = convert(net, model.options)
        else:
            other = with_links(net, model, dict(zip(links.joints, links.switches, strict=True)))
    except InvalidNetwork as error:
        raise InvalidNetwork(f"At time step {step}: {error}") from None
    assert np.array_equal(other.grid.ends, model.grid.ends), "no setting moves a node"
    return AdmittanceChanges.between(model.closed_grid, other.closed_grid)


def _values(grid: Grid, name: str) -> np.ndarray:
    array = getattr(grid, name)
    return array.values if isinstance(array, SparseRows) else array


def _check_taps(model: Model, tables: Sequence[Profile], admittances: Sequence[AdmittanceChanges]) -> None:
    """Refuse a profile of a tap that lacks one of its cells, as SimBench's do: pandapower ignores it silently."""
    changed = np.concatenate([one.branches(model) for one in admittances])
    for one in (one for one in tables if one.column == "tap_pos" and one.element in model.branches):
        labels, branches = model.branches[one.element]
        own = branches[:, labels.get_indexer(one.rows)]
        if len(rows := one.rows[(own >= 0).all(axis=0) & ~np.isin(own, changed).any(axis=0)]):
            raise InvalidArgument(
                f"{one} has no effect on {one.element} {rows[0]}: pandapower ignores its tap. Give it a tap_side, a "
                "tap_neutral, a tap_step_percent and a tap_changer_type, such as 'Ratio'."
            )
