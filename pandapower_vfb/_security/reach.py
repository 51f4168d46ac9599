"""How far each of many rays gets in the scenarios that have been seen, and what stops it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._results.record import LABEL_COLUMNS, table
from pandapower_vfb._results.tabular import NO_LIMIT
from pandapower_vfb._security.step_flows import NO_STEP, scattered

SOONER = 1 - 1e-6  # of the distance: a later scenario takes over only if it is not a tie
KEPT_STATES = 24


class Stop(NamedTuple):
    """What ends a ray. The scenario is without its time step."""

    label: Label
    scenario: Scenario = Scenario()
    phase: str | None = None
    note: str | None = None


@dataclass(frozen=True, eq=False)
class Reach:
    """How far each ray gets, and what stops it. Every field has an entry for each ray, and is changed in place."""

    distances: np.ndarray
    stops: np.ndarray
    limit_values: np.ndarray
    positions: np.ndarray
    """The position of the time step that binds."""
    is_kept: np.ndarray
    """Whether the state at its end is wanted, for ``verify``."""
    readings: np.ndarray
    """The voltage magnitudes by node at the ray's end, followed by the values of the controls; or None."""

    @classmethod
    def up_to(cls, farthest: float, count: int) -> Reach:
        stop = Stop(Label("bounds" if np.isfinite(farthest) else NO_LIMIT, None, None))
        is_kept = np.zeros(count, bool)
        is_kept[scattered(KEPT_STATES, count)] = True
        nothing = np.full(count, np.nan), np.full(count, NO_STEP), is_kept, np.full(count, None)
        return cls(np.full(count, farthest), objects([stop]).repeat(count), *nothing)

    def __len__(self) -> int:
        return len(self.distances)

    def __getitem__(self, rows: np.ndarray) -> Reach:
        """A copy of these rows."""
        return Reach(*(getattr(self, field.name)[rows] for field in fields(self)))

    def shorten(self, rows: np.ndarray, other: Reach) -> None:
        """Take over what is nearer. ``other`` has an entry for each of the rows, which may repeat."""
        nearer = np.flatnonzero(other.distances < SOONER * self.distances[rows])
        nearer = nearer[np.argsort(other.distances[nearer], kind="stable")]
        nearest = nearer[np.unique(rows[nearer], return_index=True)[1]]
        self.put(rows[nearest], other[nearest])

    def put(self, rows: np.ndarray, other: Reach) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def labels(self, study: Study) -> pd.DataFrame:
        """The columns of a result's table that say what stops each ray."""
        codes, distinct = pd.factorize(self.stops)
        columns = [*study.scenario_columns, *study.model.phase_columns]
        cells = [{**stop.scenario.labels(), "phase": stop.phase} for stop in distinct]
        rows = [
            (*stop.label, np.nan, *map(own.get, columns), stop.note) for stop, own in zip(distinct, cells, strict=True)
        ]
        labels = table(rows, [*LABEL_COLUMNS, "limit_value", *columns, "note"]).iloc[codes].reset_index(drop=True)
        labels["limit_value"] = self.limit_values
        return labels

    def kept(self, study: Study) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """The voltages, and the controls if there are any, with a column for each ray that has them, by its number."""
        rows = pd.Index([row for row in np.flatnonzero(self.is_kept) if self.readings[row] is not None], int)
        nodes, size, controls = study.model.index_nodes, study.model.grid.size, study.model.controls
        readings = np.array(self.readings[rows].tolist()).reshape(len(rows), size + len(controls.readouts)).T
        voltages = pd.DataFrame(np.where(nodes[:, None] < 0, np.nan, readings[nodes]), columns=rows)
        return voltages, pd.DataFrame(readings[size:], controls.cells, rows) if controls.readouts else None


def objects(items: list[Any]) -> np.ndarray:
    """A flat array of these objects. NumPy itself would unpack tuples and arrays."""
    return np.fromiter(items, object, len(items))
