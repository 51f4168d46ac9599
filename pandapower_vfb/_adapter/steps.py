"""Time steps on a converted net: what each adds to the grid's values, for many steps at once or as a scenario."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.changes import INPUTS, Change, entries_of
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.configurations import Configuration, Configurations, switched_rows
from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.controls import PLANT
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.pools import CELLS, Pool
from pandapower_vfb._adapter.profiles import (
    POWER_COLUMNS,
    SET_POINT_TABLES,
    WARD_COLUMNS,
    Positions,
    Profile,
    Profiles,
    zone_advice,
)
from pandapower_vfb._adapter.scenarios import Reconfiguring, Variant, Variation
from pandapower_vfb._adapter.step_ratings import Rerating, StepRatings
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.directions import Direction

SAME_SET_POINT = 1e-8  # p.u.
LEAST_SHARE = 1e-6
"""The least output share of a plant with a Q model, whose rating is found from output and share even at night."""


@dataclass(frozen=True, eq=False)
class _Cells:
    """One column of some of a table's rows. Those without a profile keep the value that the net has."""

    own: np.ndarray
    profile: Profile | None
    places: np.ndarray
    """For each row, its column in the profile, or -1."""

    @classmethod
    def of(cls, net: Any, profiles: Profiles, element: str, name: str, rows: np.ndarray) -> _Cells:
        profile = profiles.find(element, name)
        places = pd.Index([] if profile is None else profile.rows).get_indexer(net[element].index[rows])
        return cls(column(net, element, name)[rows], profile, places)

    def at(self, positions: Positions) -> np.ndarray:
        """The cells at these steps as (rows, steps), or as (rows, 1) if all steps are alike."""
        if self.profile is None:
            return self.own[:, None]
        cells = self.profile.cells[positions].T[self.places].astype(float, copy=False)
        cells[self.places < 0] = self.own[self.places < 0, None]
        return cells


@dataclass(frozen=True, eq=False)
class _Feed:
    """What ``runpp`` takes from one column, clip(cells) * factors, and where that goes in `Direction.values`."""

    change: Change
    cells: _Cells
    factors: tuple[_Cells, ...] = ()
    """The columns that multiply the cells: the rows' ``scaling`` and ``in_service``."""
    clip: tuple[np.ndarray, np.ndarray] | None = None

    def moves(self, positions: Positions) -> np.ndarray:
        """The change from the net as given to these steps, as (rows, steps)."""
        cells, own = self.cells.at(positions), self.cells.own[:, None]
        if self.clip is not None:
            cells, own = (np.fmin(np.fmax(values, self.clip[0]), self.clip[1]) for values in (cells, own))
        for factor in self.factors:
            cells, own = cells * factor.at(positions), own * factor.own[:, None]
        return cells - own


@dataclass(frozen=True, eq=False)
class _Share:
    """The output of a plant with a Q model, as a share of its rating. The model as given has 1."""

    change: Change
    shares: np.ndarray

    def moves(self, positions: Positions) -> np.ndarray:
        return np.broadcast_to(shares := self.shares[positions] - 1, (len(self.change.rows), len(shares)))


@dataclass(frozen=True, eq=False)
class _PoolInputs:
    """A pool's inputs, since what its rows have left depends on where each step puts them."""

    change: Change
    pool: Pool
    shares: np.ndarray
    cells: tuple[_Cells, ...]

    def moves(self, positions: Positions) -> np.ndarray:
        own = self.pool.inputs(self.shares, *self.pool.cells)
        return self.pool.inputs(self.shares, *(np.nan_to_num(one.at(positions)) for one in self.cells)) - own


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps of a study. Nothing here is as long as all steps times all values, but the user's own tables."""

    profiles: Profiles
    factors: np.ndarray
    """Step by axis: by what each step multiplies the axis's changes. That is a plant's profile, and otherwise 1."""
    slots: np.ndarray
    """The entries of `Direction.values` that any step changes, ascending."""
    nodes: int
    size: int
    """The length of `Direction.values`."""
    feeds: tuple[_Feed | _Share | _PoolInputs, ...]
    maps: tuple[sparse.csr_array, ...]
    """For each feed, the matrix that takes its rows to the ``slots``."""
    configurations: Configurations
    ratings: StepRatings
    sizes: np.ndarray
    """Step by axis: how much of the axis moves, from 0 to 1. It is 0 where the step has cut off all of it."""

    @classmethod
    def of(
        cls,
        net: Any,
        model: Model,
        profiles: Profiles,
        coordinates: Sequence[Coordinate],
        configurations: Configurations,
        ratings: StepRatings,
    ) -> Steps:
        feeds = [feed for read in (_powers, _controlled, _set_points, _stops) for feed in read(net, model, profiles)]
        return cls._of(feeds, model, profiles, coordinates, configurations, ratings)

    def with_axes(self, model: Model, coordinates: Sequence[Coordinate]) -> Steps:
        """These steps for other axes on the same net. The model may have gained their plants' Q models."""
        feeds = [feed for feed in self.feeds if isinstance(feed, _Feed)]
        return self._of(feeds, model, self.profiles, coordinates, self.configurations, self.ratings)

    @classmethod
    def _of(
        cls,
        feeds: list[Any],
        model: Model,
        profiles: Profiles,
        coordinates: Sequence[Coordinate],
        configurations: Configurations,
        ratings: StepRatings,
    ) -> Steps:
        factors = np.ones((len(profiles.steps), len(coordinates)))
        for axis, coordinate in enumerate(coordinates):
            if coordinate.plant is not None and coordinate.plant.profile is not None:
                factors[:, axis] = shares_at(profiles.steps, coordinate.plant.profile, coordinate.name)
                if (rating := coordinate.changes[-1]).table == PLANT:
                    factors[:, axis] = np.where(np.abs(own := factors[:, axis]) < LEAST_SHARE, LEAST_SHARE, own)
                    feeds.append(_Share(replace(rating, column="share"), factors[:, axis]))
        entries = [entries_of(feed.change, model) for feed in feeds]
        slots = np.unique(np.concatenate([np.zeros(0, int), *(own for _, own, _ in entries)]))
        maps = tuple(
            sparse.csr_array((amounts, (np.searchsorted(slots, own), rows)), (len(slots), len(feed.change.rows)))
            for feed, (rows, own, amounts) in zip(feeds, entries, strict=True)
        )
        grid, sizes = model.grid, np.abs(factors) / np.abs(factors).max(axis=0)
        sizes *= configurations.moving(model, tuple(coordinate.changes for coordinate in coordinates))
        layout = slots, grid.size, 5 * grid.size + len(grid.inputs)
        return cls(profiles, factors, *layout, tuple(feeds), maps, configurations, ratings, sizes)

    def __len__(self) -> int:
        return len(self.factors)

    def __getitem__(self, position: int) -> TimeStep:
        return TimeStep(int(position), self)

    @property
    def labels(self) -> pd.Index:
        return self.profiles.steps

    @cached_property
    def fullest(self) -> TimeStep:
        """The step in which the axes move the most, and all of them if there is such a step."""
        return self[int(np.argmax(self.sizes.min(axis=1) + 1e-3 * self.sizes.sum(axis=1)))]

    def shifts(self, positions: Positions) -> np.ndarray:
        """What these steps add to the ``slots``, as (slots, steps)."""
        total = np.zeros((len(self.slots), len(self.factors[positions])))
        for feed, matrix in zip(self.feeds, self.maps, strict=True):
            total += matrix @ feed.moves(positions)
        return total

    def values(self, positions: Positions) -> np.ndarray:
        """What these steps add to the grid's values: a row of `Direction.values` for each."""
        shifts = self.shifts(positions)
        values = np.zeros((shifts.shape[1], self.size))
        values[:, self.slots] = shifts.T
        return values

    def for_variant(self, model: Model, variant: Variant) -> Steps:
        """These steps after an outage: without the failed rows' power, and with the shares of those left."""
        if not (model.pools or any(feed.change.table in variant.failed for feed in self.feeds)):
            return self
        maps = list(self.maps)
        feeds = tuple(
            replace(feed, shares=feed.pool.shares_in(variant.grid)) if isinstance(feed, _PoolInputs) else feed
            for feed in self.feeds
        )
        for number, change in enumerate(feed.change for feed in self.feeds):
            if change.table in variant.failed and change.column != "vm_pu":
                is_left = ~np.isin(change.rows, variant.failed[change.table])
                maps[number] = sparse.csr_array(maps[number].multiply(is_left))
        return replace(self, feeds=feeds, maps=tuple(maps))


@dataclass(frozen=True)
class TimeStep(Reconfiguring):
    """The `Variation` in which the net has the cells of one step. In a scenario it comes after an outage."""

    position: int
    steps: Steps = field(compare=False, repr=False)

    @property
    def label(self) -> Any:
        return self.steps.labels[self.position : self.position + 1].tolist()[0]

    def __str__(self) -> str:
        return f"time step {self.label}"

    def labels(self) -> dict[str, Any]:
        return {"time_step": self.label}

    @property
    def configuration(self) -> Configuration:
        return self.steps.configurations[self.position]

    @property
    def is_idle(self) -> bool:
        """Whether one of the axes moves nothing, or next to nothing."""
        steps, position = self.steps, self.position
        return bool(np.abs(steps.factors[position]).min() <= LEAST_SHARE or not steps.sizes[position].all())

    def around(self, variations: Sequence[Variation]) -> Sequence[Variation]:
        has_outage, ratings = any(isinstance(one, Contingency) for one in variations), self.steps.ratings
        return [*self.configuration.before(variations), *[Rerating(ratings, self.position, has_outage)] * bool(ratings)]

    def apply(self, variant: Variant, model: Model) -> Variant:
        values = self.steps.for_variant(model, variant).values(slice(self.position, self.position + 1))[0]
        changes, factors = variant.changes, self.steps.factors[self.position].tolist()
        if any(factor != 1 for factor in factors):
            changes = tuple(tuple(one * factor for one in axis) for axis, factor in zip(changes, factors, strict=True))
        grid = variant.grid.shifted(Direction.from_values(values, self.steps.nodes))
        return replace(variant, grid=grid, changes=changes)


def shares_at(steps: pd.Index, profile: pd.Series, name: str) -> np.ndarray:
    """A plant's profile at these steps."""
    profile = _dated(profile, steps)
    places = np.arange(len(steps)) if profile.index.equals(steps) else profile.index.get_indexer(steps)
    if len(missing := steps[places < 0]):
        advice = zone_advice(steps, profile.index)
        raise InvalidArgument(f"The profile of '{name}' has no time step {missing[0]}, which profiles has.{advice}")
    shares = profile.to_numpy(float)[places]
    if not shares.any():
        raise InvalidArgument(f"The profile of '{name}' is zero at every time step, so the plant changes nothing")
    return shares


def _dated(profile: pd.Series, steps: pd.Index) -> pd.Series:
    """The profile with the steps' times as its labels, if it has as many rows numbered from 0, as SimBench's have."""
    is_numbered = isinstance(steps, pd.DatetimeIndex) and profile.index.equals(pd.RangeIndex(len(steps)))
    return profile.set_axis(steps) if is_numbered else profile


def on_steps(coordinate: Coordinate, steps: pd.Index) -> Coordinate:
    """The coordinate for use with profiles: it counts from each step's own value, and a plant's profile is dated."""
    if (plant := coordinate.plant) is not None:
        profile = None if plant.profile is None else _dated(plant.profile, steps)
        return replace(coordinate, plant=replace(plant, profile=profile))
    told = "meaning" if coordinate.meaning else "name"
    return replace(coordinate, base=0.0, **{told: f"{getattr(coordinate, told)} (change)"})  # type: ignore[arg-type]


def _moving_rows(net: Any, model: Model, profiles: Profiles, element: str, names: Sequence[str]) -> np.ndarray:
    """The places of the rows that are in service and supplied, and have a profile of one of these columns."""
    listed = [profile.rows for name in names if (profile := profiles.find(element, name))]
    if not listed:
        return np.zeros(0, int)
    table = net[element]
    is_live = in_service(table) & (model.nodes_of(table["bus"]) >= 0)
    return np.flatnonzero(is_live & table.index.isin(np.concatenate(listed)))


def _change(net: Any, element: str, name: str, rows: np.ndarray) -> Change:
    table = net[element]
    return Change(element, name, table.index.to_numpy()[rows], table["bus"].to_numpy(int)[rows], np.ones(len(rows)))


def _powers(net: Any, model: Model, profiles: Profiles) -> Iterator[_Feed]:
    for element, names in (POWER_COLUMNS | WARD_COLUMNS).items():
        # A gen that is out of service gives up its voltage too, so a configuration takes it away.
        factors = ["scaling"] * (element in POWER_COLUMNS)
        factors += ["in_service"] * (element != "gen" and bool(switched_rows(profiles, element)))
        for name in names:
            if len(rows := _moving_rows(net, model, profiles, element, (name, *factors))):
                cells, *own = (_Cells.of(net, profiles, element, one, rows) for one in (name, *factors))
                yield _Feed(
                    _change(net, element, name, rows), cells, tuple(own), _clip(net, model, element, name, rows)
                )


def _controlled(net: Any, model: Model, profiles: Profiles) -> Iterator[_Feed]:
    """The feeds of each ``DERController`` unit's size, by which it gives nothing while it is out of service."""
    controls = model.controls
    for element in POWER_COLUMNS:
        if not (controlled := controls.rows_of(element)):
            continue
        scaled = net[element].index[_moving_rows(net, model, profiles, element, ["scaling"])]
        if len(rows := scaled.intersection(controlled)):
            _refuse_controlled(element, rows[0], "scaling")
        labels = np.array(sorted(switched_rows(profiles, element).intersection(controlled)), int)
        left = Counter(row for row in controlled if row in labels)
        for positions, slots, sizes in controls.inputs_of(element, "in_service", labels):
            left -= Counter(labels[positions].tolist() * 3)  # it also copies p_mw and q_mvar
            cells = _Cells.of(net, profiles, element, "in_service", net[element].index.get_indexer(labels[positions]))
            yield from [_Feed(Change(INPUTS, "", slots, slots, sizes), cells)] * bool(len(slots))
        if left:
            _refuse_controlled(element, min(left), "in_service")


def _stops(net: Any, model: Model, profiles: Profiles) -> Iterator[_PoolInputs]:
    for pool in model.pools:
        places, slots = net[pool.table].index.get_indexer(pool.rows), pool.slots.ravel()
        cells = tuple(_Cells.of(net, profiles, pool.table, name, places) for name in CELLS)
        if any((one.places >= 0).any() for one in cells):
            yield _PoolInputs(Change(INPUTS, "", slots, slots, np.ones(len(slots))), pool, pool.shares, cells)


def _refuse_controlled(element: str, row: int, name: str) -> NoReturn:
    raise InvalidArgument(
        f"profiles: a controller sets or reads {element} {row}, so its {name} cannot have a profile. Give its p_mw one."
    )


def _clip(net: Any, model: Model, element: str, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The range to which ``runpp`` cuts a generator's set-point, if its options say so."""
    if element not in ("sgen", "gen"):
        return None
    has_curve = column(net, element, "reactive_capability_curve")[rows] == 1
    if model.options["enforce_q_lims"] and has_curve.any():
        raise InvalidArgument(
            f"With enforce_q_lims, the capability curve of {element} {net[element].index[rows[has_curve][0]]} would "
            "move its limits from step to step, which is not modelled. Pass enforce_q_lims=False, or remove its curve."
        )
    if not model.options["enforce_p_lims" if name == "p_mw" else "enforce_q_lims"]:
        return None
    return column(net, element, f"min_{name}")[rows, None], column(net, element, f"max_{name}")[rows, None]


def _set_points(net: Any, model: Model, profiles: Profiles) -> Iterator[_Feed]:
    """The feeds of the voltage set-points. The first row at a node moves its set-point, and all others must agree."""
    generators, leaders = model.generators, {}
    for element in SET_POINT_TABLES:
        rows = _moving_rows(net, model, profiles, element, ["vm_pu"])
        firsts = []
        for row in rows.tolist():
            is_own = (generators.elements == element) & (generators.indices == net[element].index[row])
            if is_own.any() and (node := int(generators.nodes[is_own][0])) not in leaders:
                leaders[node] = element, row
                firsts.append(row)
        if firsts:
            rows = np.array(firsts)
            yield _Feed(_change(net, element, "vm_pu", rows), _Cells.of(net, profiles, element, "vm_pu", rows))
    for node, (element, row) in leaders.items():
        index, there = net[element].index[row], generators.nodes == node
        leading = _Cells.of(net, profiles, element, "vm_pu", np.array([row])).at(slice(None))[0]
        for other, label in zip(generators.elements[there], generators.indices[there], strict=True):
            profile, values = profiles.find(other, "vm_pu"), model.grid.vm[node]
            if profile is not None and label in profile.rows:
                values = profile.cells[:, profile.rows.tolist().index(label)]
            if (differs := np.abs(values - leading) > SAME_SET_POINT).any():
                raise InvalidArgument(
                    f"profiles: {element} {index} and {other} {label} hold the voltage of the same bus, and their "
                    f"vm_pu differ at time step {profiles.steps[differs.argmax()]}"
                )
