"""The option ``queue``: connections that are promised and not built. Each may come at any size up to its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from pandapower_vfb._adapter.axis import Axis, Coordinate, PlantAxis, supplied_node
from pandapower_vfb._adapter.changes import Change, directions_of_many
from pandapower_vfb._adapter.controllers.controls import PLANT
from pandapower_vfb._adapter.controllers.units import with_q_models
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._adapter.scenarios import Variant
from pandapower_vfb._adapter.steps import LEAST_SHARE, on_steps, shares_at
from pandapower_vfb._errors import InvalidArgument

MOST_ENTRIES = 5000
COLUMNS = ("bus", "p_mw", "sign")
OPTIONAL_COLUMNS = ("power_factor", "phase", "k", "name")
NAME = "pandapower_vfb queue"
_FORM = "queue must be a list of (Axis.plant(...), p_mw), or a DataFrame with the columns bus, p_mw and sign"


@dataclass(frozen=True, eq=False)
class Promise:
    """One entry of a queue."""

    plant: Plant
    p_mw: float
    name: str | None = None


def promises_of(queue: Any) -> tuple[Promise, ...]:
    """The entries of the option ``queue``, checked as far as that needs no net."""
    if queue is None:
        return ()
    if not is_list_like(queue, allow_sets=False) or isinstance(queue, Mapping | pd.Series):
        raise InvalidArgument(f"{_FORM}, not a {type(queue).__name__}")
    promises: list[Promise] = []
    for place, entry in _rows(queue) if isinstance(queue, pd.DataFrame) else _pairs(queue):
        if len(promises) == MOST_ENTRIES:
            raise InvalidArgument(f"queue has more than the {MOST_ENTRIES:,} entries that are supported")
        try:
            promises.append(promise_of(entry) if isinstance(entry, dict) else _promise(*entry))
        except InvalidArgument as error:
            raise InvalidArgument(f"queue, {place}: {error}") from None
    return tuple(promises)


def promise_of(cells: Mapping[str, Any]) -> Promise:
    """The entry for a table's row, given by column. A gap in an optional column stands for the default."""
    given = {name: cell for name, cell in cells.items() if is_list_like(cell) or not (pd.isna(cell) or cell == "")}
    if missing := [name for name in COLUMNS if name not in given]:
        raise InvalidArgument(f"{missing[0]} is missing")
    if "name" in given:
        given["name"] = str(given["name"]).strip() or None
    p_mw = given.pop("p_mw")
    return _promise(Axis.plant(**given), p_mw)


def _promise(axis: Any, p_mw: Any) -> Promise:
    if not (is_number(p_mw) and 0 <= p_mw < math.inf):
        raise InvalidArgument(f"p_mw must be a rating in MW, of 0 or more, not {p_mw!r}. Demand has the sign 'load'.")
    return Promise(axis.unbuilt, float(p_mw), axis.name)


def _pairs(queue: Any) -> Iterator[tuple[str, Any]]:
    for number, entry in enumerate(queue):
        if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], PlantAxis)):
            raise InvalidArgument(f"{_FORM}. Its entry {number} is {entry!r}.")
        yield f"entry {number}", entry


def _rows(table: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    if table.index.name == "bus" and "bus" not in table:
        table = table.assign(bus=table.index)
    if missing := [name for name in COLUMNS if name not in table]:
        raise InvalidArgument(f"{_FORM}. It has no column {missing[0]}.")
    table = table.loc[:, table.columns.isin([*COLUMNS, *OPTIONAL_COLUMNS, "q_model", "profile"])]
    if not table.columns.is_unique:
        raise InvalidArgument(f"queue has the column {table.columns[table.columns.duplicated()][0]} twice")
    rows = table.iloc[: MOST_ENTRIES + 1].to_dict("records")
    return ((f"row {label!r}", cells) for label, cells in zip(table.index.tolist(), rows, strict=False))


@dataclass(frozen=True)
class Built:
    """The `Variation` in which each entry of the queue is built at a share of its size.

    What an entry draws depends on the time step, so the study applies it after all other variations.
    """

    shares: tuple[float, ...]

    @classmethod
    def of(cls, shares: np.ndarray) -> Built:
        """The variation at these shares. Most are 0 or 1, which are kept as whole numbers to keep a table short."""
        is_whole = shares % 1 == 0
        return cls(tuple((shares.astype(int) if is_whole.all() else shares).tolist()))

    def in_words(self) -> str:
        return built_in_words(self.shares)

    __str__ = in_words

    def labels(self) -> dict[str, Any]:
        return {"queue_shares": self.shares}

    def apply(self, variant: Variant, model: Model) -> Variant:
        return variant


def built_in_words(shares: Sequence[float]) -> str:
    """The shares in words, such as ``3 of 10 promised connections built``."""
    count, whole = int(np.count_nonzero(shares)), counted(len(shares), "promised connection")
    return f"{count} of {whole} built" + ", some in part" * any(0 < share < 1 for share in shares)


@dataclass(frozen=True, eq=False)
class Queue:
    """The entries of a queue, on a converted net."""

    promises: tuple[Promise, ...]
    slots: np.ndarray
    """The positions in `Direction.values` that any entry of the queue moves."""
    amounts: sparse.csr_array
    """What each entry adds at full size and full output, as (entries, slots)."""
    share_amounts: sparse.csr_array
    """What each entry adds to the inputs that tell a Q model its plant's output as a share of the rating."""
    profiles: np.ndarray | None
    """Step by distinct profile, of which the first is 1 throughout. None if no entry has one."""
    profile_numbers: np.ndarray

    @classmethod
    def on(cls, model: Model, promises: Sequence[Promise], steps: pd.Index | None) -> tuple[Model, Queue]:
        """The model with the entries' Q models, and the queue on it. Entry i is the model's plant number -1 - i."""
        for number, promise in enumerate(promises):
            try:
                supplied_node(promise.plant.bus, model)
                model.spread([promise.plant.bus], promise.plant.phase)
                if steps is None and promise.plant.profile is not None:
                    raise InvalidArgument("A plant's profile needs the option profiles.")
            except InvalidArgument as error:
                raise InvalidArgument(f"queue, entry {number}: {error}") from None
        regulated = [(-1 - number, one.plant) for number, one in enumerate(promises) if one.plant.q_model]
        model = with_q_models(model, regulated) if regulated else model
        plants, sizes = list(enumerate(one.plant for one in promises)), [one.p_mw for one in promises]
        per_mw = [(*plant.changes(), *_rating_changes(number, plant, "sn_mva")) for number, plant in plants]
        amounts = sparse.csr_array(sparse.diags_array(sizes) @ directions_of_many(per_mw, model))
        share_amounts = directions_of_many([_rating_changes(*pair, "share") for pair in plants], model)
        slots = np.union1d(amounts.indices, share_amounts.indices)
        profiles, numbers = None, np.zeros(len(promises), int)
        if steps is not None and any(one.plant.profile is not None for one in promises):
            profiles, numbers = _profiles(promises, steps)
            dated = (on_steps(Coordinate("", "", 0.0, (), plant=one.plant), steps).plant for one in promises)
            promises = [replace(one, plant=plant) for one, plant in zip(promises, dated, strict=True) if plant]
        return model, cls(tuple(promises), slots, amounts[:, slots], share_amounts[:, slots], profiles, numbers)

    def __len__(self) -> int:
        return len(self.promises)

    @property
    def is_load(self) -> np.ndarray:
        return np.array([promise.plant.sign == "load" for promise in self.promises])

    @cached_property
    def all_generation(self) -> Built | None:
        return None if self.is_load.all() else Built.of(1.0 * ~self.is_load)

    def outputs(self, positions: np.ndarray) -> np.ndarray:
        """Each entry's output as a share of its rating, as (steps, entries)."""
        if self.profiles is None:
            return np.ones((len(positions), len(self)))
        return self.profiles[positions][:, self.profile_numbers]

    def add(self, values: np.ndarray, shares: np.ndarray, positions: np.ndarray) -> None:
        """Build the entries at these shares in each row of `Direction.values`, which is of one step. In place."""
        outputs = self.outputs(positions)
        values[:, self.slots] += (shares * outputs) @ self.amounts
        if self.share_amounts.nnz:
            values[:, self.slots] += (outputs - 1) @ self.share_amounts


def _rating_changes(number: int, plant: Plant, column: str) -> tuple[Change, ...]:
    """What a Q model reads of an entry."""
    return (Change(PLANT, column, np.array([-1 - number]), np.array([plant.bus]), np.ones(1)),) if plant.q_model else ()


def _profiles(promises: Sequence[Promise], steps: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Step by distinct profile, and each entry's number among them."""
    distinct, numbers = {np.ones(len(steps)).tobytes(): 0}, np.zeros(len(promises), int)
    for number, plant in enumerate(promise.plant for promise in promises):
        if plant.profile is not None:
            shares = shares_at(steps, plant.profile, f"entry {number} of the queue")
            shares = np.maximum(shares, LEAST_SHARE) if plant.q_model else shares
            numbers[number] = distinct.setdefault(shares.tobytes(), len(distinct))
    return np.column_stack([np.frombuffer(shares) for shares in distinct]), numbers


def build(net: Any, promises: Sequence[Promise], shares: Any, time_step: Any) -> dict[int, tuple[str, int]]:
    """Add the entries to a net at these shares of their sizes, in place. Gives their tables and rows, by number."""
    cells = list(shares) if is_list_like(shares, allow_sets=False) else [shares] * len(promises)
    if len(cells) != len(promises) or not all(is_number(cell) and 0 <= cell <= 1 for cell in cells):
        raise InvalidArgument(
            f"queue_shares must be a share from 0 to 1, or one for each of the queue's {len(promises)} entries"
        )
    rows = {}
    for number, (promise, share) in enumerate(zip(promises, cells, strict=True)):
        if share * promise.p_mw:
            plant = promise.plant
            output = 1.0 if plant.profile is None else float(plant.profile.loc[time_step])
            rows[-1 - number] = plant.build(net, share * promise.p_mw, output, f"{NAME}: {promise.name or number}")
    return rows
