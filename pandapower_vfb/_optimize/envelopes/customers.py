"""The customers of a call, as parameters: first each one's export, and then each one's import."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pandapower_vfb._adapter.axis import Axis, Coordinate, PlantAxis
from pandapower_vfb._adapter.changes import Change
from pandapower_vfb._adapter.controllers.reading import with_plants
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._optimize.flows import Parameters
from pandapower_vfb._results.envelopes import towards

MOST_CUSTOMERS = 1000
MOST_CUSTOMERS_TIMES_NODES = 10_000_000
_FORM = "customers must be a list of bus labels or of Axis.plant(...)"


def read_customers(customers: Any) -> list[PlantAxis]:
    if not is_list_like(customers, allow_sets=False) or isinstance(customers, dict | pd.DataFrame):
        raise InvalidArgument(f"{_FORM}, not a {type(customers).__name__}")
    axes: list[PlantAxis] = []
    for customer in customers:
        axis = (
            Axis.plant(int(customer)) if isinstance(customer, Integral) and not isinstance(customer, bool) else customer
        )
        if not isinstance(axis, PlantAxis):
            raise InvalidArgument(f"{_FORM}, and has {customer!r}")
        if axis.unbuilt.profile is not None:
            raise InvalidArgument(f"A customer may have any power within its envelope, so {axis!r} takes no profile.")
        if len(axes) == MOST_CUSTOMERS:
            raise InvalidArgument(f"customers has more than the {MOST_CUSTOMERS:,} that are supported")
        axes.append(axis)
    if not axes:
        raise InvalidArgument(f"{_FORM}, and is empty")
    return axes


def read_caps(name: str, value: Any, buses: np.ndarray) -> np.ndarray:
    """Each customer's cap in MW, infinite where there is none."""
    if isinstance(value, dict | pd.Series):
        value = pd.Series(value)
        if len(unknown := value.index.difference(buses.tolist())):
            raise InvalidArgument(f"{name} has a value for bus {unknown[0]}, where there is no customer")
        if value.index.tolist() != buses.tolist():
            if not value.index.is_unique:
                raise InvalidArgument(f"{name} has a bus twice, and is not in the order of the customers")
            value = value.reindex(buses)
    cells = list(value) if is_list_like(value, allow_sets=False) else [value] * len(buses)
    if len(cells) != len(buses):
        raise InvalidArgument(f"{name} has {len(cells)} values for {len(buses)} customers")
    caps = [np.inf if pd.api.types.is_scalar(cell) and pd.isna(cell) else cell for cell in cells]
    if wrong := [cap for cap in caps if not (is_number(cap) and cap >= 0)]:
        raise InvalidArgument(f"{name} must be in MW and not negative, such as 0.01; not {wrong[0]!r}")
    return np.array(caps, float)


def connected(net: Any, study: Study, axes: list[PlantAxis]) -> tuple[Study, tuple[Coordinate, ...], Parameters]:
    """The study with the customers' Q models in its grid, each customer's coordinate, and the parameters."""
    if len(axes) * study.model.grid.size > MOST_CUSTOMERS_TIMES_NODES:
        raise InvalidArgument(
            f"{len(axes):,} customers times the grid's {study.model.grid.size:,} nodes is more than the "
            f"{MOST_CUSTOMERS_TIMES_NODES:,} that are supported. Study each feeder by itself."
        )
    model, coordinates = with_plants(study.model, [axis._on(net, study.model, "load") for axis in axes])
    steps = study.steps and replace(study.steps, size=5 * model.grid.size + len(model.grid.inputs))
    alike: dict[tuple[str, str], list[tuple[int, Change]]] = {}
    for owner, one in enumerate(towards(one, sign) for sign in ("generation", "load") for one in coordinates):
        for change in one.changes:
            alike.setdefault((change.table, change.column), []).append((owner, change))
    changes = tuple(
        Change(*key, *map(np.concatenate, zip(*((one.rows, one.buses, one.amounts) for _, one in own), strict=True)))
        for key, own in alike.items()
    )
    owners = tuple(np.array([owner for owner, _ in own]) for own in alike.values())
    parameters = Parameters(2 * len(axes), changes, owners)
    return parameters.as_axis_of(replace(study, model=model, steps=steps)), coordinates, parameters
