"""The controllable units of a net, and what each can do by itself."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.about import counted
from pandapower_vfb._adapter.checks import in_service, refuse
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._errors import InvalidNetwork

UNIT_TABLES = ("sgen", "gen", "storage", "load")
RANGE_COLUMNS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
UNLIMITED = 1e8  # pandapower writes 1e9 for a missing limit
MOST_UNITS = 20_000
_FILL = ", ".join(RANGE_COLUMNS[:-1]) + " and " + RANGE_COLUMNS[-1]


@dataclass(frozen=True, eq=False)
class Units:
    """An entry for each unit. Powers are P and Q in MW and Mvar, in their table's own sign and after scaling."""

    unsupplied: int
    """How many are left out for that reason."""
    elements: np.ndarray
    indices: np.ndarray
    buses: np.ndarray
    base: np.ndarray
    """As (units, 2). A gen's Q follows from the power flow, and is zero here."""
    low: np.ndarray
    high: np.ndarray
    sn_mva: np.ndarray
    """Infinite where it cuts nothing off the range."""
    band: np.ndarray
    """A gen's own least and greatest voltage, or NaN."""
    readouts: np.ndarray
    """If a controller sets its Q, where that is among the model's controls; or else -1. Its Q is then zero here."""

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def is_gen(self) -> np.ndarray:
        return self.elements == "gen"

    def caveats(self) -> Iterator[str]:
        if self.unsupplied:
            yield f"The result leaves out {counted(self.unsupplied, 'controllable unit')} without supply."
        if count := int(np.isfinite(self.sn_mva).sum()):
            yield f"sn_mva cuts the range of P and Q of {counted(count, 'unit')}. Set it to NaN where it is no limit."
        if count := int((self.readouts >= 0).sum()):
            yield (
                f"A controller sets the Q of {counted(count, 'controllable unit')}. Only P is dispatched there, and "
                "Q is not checked against min_q_mvar, max_q_mvar or sn_mva."
            )


def is_controllable(net: Any, element: str) -> np.ndarray:
    """A slack gen takes up the balance, so it is no unit."""
    is_unit = (column(net, element, "controllable") == 1) & in_service(net[element])
    return is_unit & (column(net, element, "slack") != 1)


def without_q_limits_of_units(net: Any) -> Any:
    """A shallow copy for the power flow. A dispatch keeps these limits, so a gen never gives up its set-point."""
    other = copy.copy(net)
    for element in ("gen", "sgen"):
        low, q_mvar, high = (column(net, element, name) for name in ("min_q_mvar", "q_mvar", "max_q_mvar"))
        # An sgen that is beyond them needs them, for enforce_q_lims to cut its base case.
        if (is_kept := is_controllable(net, element) & ~((q_mvar < low) | (q_mvar > high))).any():
            limits = np.where(is_kept, np.nan, [low, high])
            other[element] = net[element].assign(min_q_mvar=limits[0], max_q_mvar=limits[1])
    return other


def read_units(net: Any, model: Model) -> Units:
    parts, unsupplied = [], 0
    for element in UNIT_TABLES:
        is_unit, is_live = is_controllable(net, element), model.nodes_of(net[element]["bus"]) >= 0
        unsupplied += int((is_unit & ~is_live).sum())
        parts.append(_read_table(net, model, element, np.flatnonzero(is_unit & is_live)))
    fields = list(map(np.concatenate, zip(*parts, strict=True)))
    if not (count := len(fields[0])):
        raise InvalidNetwork(
            "The net has no controllable unit that is in service and supplied. Set controllable to True in rows of "
            f"net.sgen, net.gen, net.storage or net.load, and fill their {_FILL}."
        )
    if count > MOST_UNITS:
        raise InvalidNetwork(f"net has {count:,} controllable units, and at most {MOST_UNITS:,} are supported")
    return Units(unsupplied, *fields)


def _read_table(net: Any, model: Model, element: str, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    def cells(*names: str) -> np.ndarray:
        return np.column_stack([column(net, element, name)[rows] for name in names])

    labels, ranges = net[element].index.to_numpy()[rows], cells(*RANGE_COLUMNS)
    readouts = _reactive_readouts(model, element, labels, cells("scaling")[:, 0])
    ranges[readouts >= 0, 2:] = 0.0
    low, high = ranges[:, ::2], ranges[:, 1::2]
    for row in np.flatnonzero(~(np.abs(ranges) < UNLIMITED).all(axis=1)):
        missing = [name for name, cell in zip(RANGE_COLUMNS, ranges[row], strict=True) if not abs(cell) < UNLIMITED]
        advice = f"Fill {_FILL}, or set controllable to False."
        refuse(element, labels[row], f"it is controllable, but has no {' and no '.join(missing)}. {advice}")
    for row, part in np.argwhere(low > high):
        names = RANGE_COLUMNS[2 * part :]
        refuse(element, labels[row], f"{names[0]} ({low[row, part]:g}) is above {names[1]} ({high[row, part]:g}).")
    for row in np.flatnonzero(cells("reactive_capability_curve") == 1):
        advice = "Set reactive_capability_curve to False; the unit then keeps min_q_mvar, max_q_mvar and sn_mva."
        refuse(element, labels[row], f"the capability curve of a controllable unit is not modelled. {advice}")
    sn_mva = cells("sn_mva")[:, 0]
    sn_mva = np.where((sn_mva > 0) & (sn_mva < np.hypot(*np.maximum(-low, high).T)), sn_mva, np.inf)
    for row in np.flatnonzero(np.hypot(*np.clip(0, low, high).T) > sn_mva):
        refuse(element, labels[row], f"no power within its {_FILL} is within its sn_mva, {sn_mva[row]:g}.")
    base = np.nan_to_num(cells("p_mw", "q_mvar"))
    if element in ("sgen", "gen"):
        is_clipped = [model.options["enforce_p_lims"], model.options["enforce_q_lims"]]
        base = np.where(is_clipped, np.clip(base, low, high), base) * [1, element != "gen"]
    base[readouts >= 0, 1] = 0.0
    buses, band = net[element]["bus"].to_numpy(int)[rows], cells("min_vm_pu", "max_vm_pu")
    elements = np.full(len(rows), element, object)
    return elements, labels, buses, base * cells("scaling"), low, high, sn_mva, band, readouts


def _reactive_readouts(model: Model, element: str, labels: np.ndarray, scalings: np.ndarray) -> np.ndarray:
    """A controller may set a unit's Q, and cut its P to make room for that. It must set nothing else."""
    numbers, readouts = np.full(len(labels), -1), model.controls.readouts
    places = {label: place for place, label in enumerate(labels.tolist())}
    reactive = {(*one.cell[:2], one.device) for one in readouts if one.cell[2] == "q_mvar"}
    for number, ((table, label, name), device, *_) in enumerate(readouts):
        if table == element and label in places:
            if (table, label, device) not in reactive:
                refuse(element, label, f"it is controllable, and a controller sets its {name}. Leave one of them out.")
            if scalings[places[label]] != 1:
                refuse(element, label, "it is controllable and has a controller, so its scaling must be 1.")
            if name == "q_mvar":
                numbers[places[label]] = number
    return numbers


def write_set_points(net: Any, set_points: pd.DataFrame) -> None:
    """Give a net's units the set-points of a dispatch, in place. These are after scaling, which becomes 1."""
    for element, own in set_points.groupby("element"):
        table, rows = net[element], own["element_index"].to_numpy(int)
        if len(unknown := np.setdiff1d(rows, table.index)):
            refuse(str(element), unknown[0], "there is no such row. Pass the net that the result is of.")
        names = ["p_mw", "vm_pu" if element == "gen" else "q_mvar"]
        table[[*names, "scaling"]] = table[[*names, "scaling"]].astype(float)
        table.loc[rows, names], table.loc[rows, "scaling"] = own[names].to_numpy(), 1.0
