"""The controllable units of a net, and what each can do by itself."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.capability_curves import read_curve
from pandapower_vfb._adapter.checks import in_service, refuse
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.control import Setting
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._errors import InvalidNetwork

UNIT_TABLES = ("sgen", "gen", "storage", "load")
RANGE_COLUMNS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
UNLIMITED = 1e8  # pandapower writes 1e9 for a missing limit
MOST_UNITS = 20_000
LEEWAY = 1e-4  # of a unit's apparent power
_FILL = ", ".join(RANGE_COLUMNS[:-1]) + " and " + RANGE_COLUMNS[-1]
_CURVE = "reactive_capability_curve"
_EITHER = "Set controllable to False to leave it to the controller, or pass controllers='off'."


@dataclass(frozen=True, eq=False)
class Units:
    """The controllable units. Powers are P and Q in MW and Mvar, in their table's own sign and after scaling."""

    unsupplied: int
    """How many units are left out because they have no supply."""
    elements: np.ndarray
    indices: np.ndarray
    buses: np.ndarray
    base: np.ndarray
    """Each unit's P and Q in the base case, as (units, 2). A gen's Q follows from the power flow, and is zero here."""
    low: np.ndarray
    high: np.ndarray
    sn_mva: np.ndarray
    """Each unit's rating in MVA. It is infinite where it cuts nothing off the unit's range."""
    band: np.ndarray
    """A gen's own least and greatest voltage, or NaN."""
    readouts: np.ndarray
    """If a controller sets its Q, where that is among the model's controls; or else -1. Its Q is then zero here."""
    q_stops: np.ndarray
    """The least and greatest Q to which ``runpp`` cuts what a controller asks for, as (units, 2)."""
    curves: np.ndarray
    """Each unit's `CapabilityCurve` over its range of P, or None. ``low`` and ``high`` then have its extremes of Q."""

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
            yield f"A controller sets the Q of {counted(count, 'controllable unit')}, so only P is dispatched there."
        if count := int(((self.elements == "sgen") & (self.high[:, 0] > self.base[:, 0].clip(0) + 1e-9)).sum()):
            yield f"As in runopp, {counted(count, 'sgen')} may rise above p_mw, up to max_p_mw."


def is_controllable(net: Any, element: str) -> np.ndarray:
    """For each row, whether it is a unit. Without a value only a gen is, as in ``runopp``. A slack gen never is."""
    flags = np.nan_to_num(column(net, element, "controllable"), nan=element == "gen")
    return (flags != 0) & in_service(net[element]) & (column(net, element, "slack") != 1)


def without_q_limits(net: Any, gens: np.ndarray) -> Any:
    """A shallow copy for the power flow. A dispatch keeps these gens' limits, so they never give up their set-point."""
    other, names = copy.copy(net), ("min_q_mvar", "max_q_mvar")
    other["gen"] = net.gen.assign(**{name: np.where(gens, np.nan, column(net, "gen", name)) for name in names})
    if _CURVE in net.gen:
        other.gen[_CURVE] = (column(net, "gen", _CURVE) == 1) & ~gens
    return other


def shares_its_bus(net: Any, model: Model) -> np.ndarray:
    """For each gen, whether a generator that is no unit holds the voltage of its bus."""
    generators = model.generators
    is_unit = (generators.elements == "gen") & np.isin(generators.indices, net.gen.index[is_controllable(net, "gen")])
    return np.isin(model.nodes_of(net.gen["bus"]), generators.nodes[~is_unit])


def _has_profile(net: Any, step: Sequence[Setting], *names: str) -> np.ndarray:
    return net.sgen.index.isin([one.row for one in step if one.table == "sgen" and one.column in names])


def follows_weather(net: Any, step: Sequence[Setting]) -> np.ndarray:
    """For each sgen, whether it is a unit whose output at this time step is the most that it can give."""
    is_given = _has_profile(net, step, "max_p_mw")
    return is_controllable(net, "sgen") & _has_profile(net, step, "p_mw", "scaling") & ~is_given


def yielding_limits(net: Any, step: Sequence[Setting]) -> list[Setting]:
    """The cells that spare sgens at this step from giving more than the weather allows, or drawing at night."""
    low, p_mw, high, scaling = (column(net, "sgen", name) for name in ("min_p_mw", "p_mw", "max_p_mw", "scaling"))
    is_given = is_controllable(net, "sgen") & _has_profile(net, step, "max_p_mw")
    most = np.where(follows_weather(net, step), np.minimum(p_mw, high) * np.minimum(scaling, 1), np.inf)
    most = np.where(is_given & ~_has_profile(net, step, "min_p_mw"), high, most).clip(0)
    cells = ("min_p_mw", most, most < low), ("max_p_mw", high.clip(0), is_given & (high < 0) & (high < low))
    return [
        Setting("sgen", row, name, value)
        for name, values, is_set in cells
        for row, value in zip(net.sgen.index[is_set].tolist(), values[is_set].tolist(), strict=True)
    ]


def read_units(net: Any, model: Model, step: Sequence[Setting]) -> Units:
    """The controllable units of a net that has the values of a time step, whose cells are ``step``."""
    parts, unsupplied = [], 0
    for element in UNIT_TABLES:
        is_unit, is_live = is_controllable(net, element), model.is_supplied(net[element]["bus"])
        unsupplied += int((is_unit & ~is_live).sum())
        parts.append(_read_table(net, model, element, np.flatnonzero(is_unit & is_live), step))
    fields = list(map(np.concatenate, zip(*parts, strict=True)))
    if not (count := len(fields[0])):
        raise InvalidNetwork(
            "The net has no controllable unit that is in service and supplied. Set controllable to True in rows of "
            f"net.sgen, net.gen, net.storage or net.load, and fill their {_FILL}."
        )
    if count > MOST_UNITS:
        raise InvalidNetwork(f"net has {count:,} controllable units, and at most {MOST_UNITS:,} are supported")
    return Units(unsupplied, *fields)


def _read_table(
    net: Any, model: Model, element: str, rows: np.ndarray, step: Sequence[Setting]
) -> tuple[np.ndarray, ...]:
    def cells(*names: str) -> np.ndarray:
        return np.column_stack([column(net, element, name)[rows] for name in names])

    labels, ranges = net[element].index.to_numpy()[rows], cells(*RANGE_COLUMNS)
    readouts = _reactive_readouts(model, element, labels, cells("scaling")[:, 0])
    has_stops = np.isfinite(ranges[:, 2:]) & (element == "sgen" and bool(model.options["enforce_q_lims"]))
    q_stops = np.where(has_stops, ranges[:, 2:], [-np.inf, np.inf])
    ranges[readouts >= 0, 2:] = 0.0
    curves = np.full(len(rows), None, object)
    for row in np.flatnonzero(cells(_CURVE) == 1) if element in ("sgen", "gen") else ():
        if readouts[row] >= 0 or (element == "gen" and shares_its_bus(net, model)[rows[row]]):
            setter = "a controller" if readouts[row] >= 0 else "another generator at its bus"
            problem = f"its capability curve cannot be kept, since {setter} decides its Q."
            refuse(element, labels[row], f"{problem} Set {_CURVE} or controllable to False.")
        curves[row] = curve = read_curve(net, element, labels[row])
        ranges[row, 2:] = curve.at(cells("p_mw")[row, 0])  # to which runpp cuts the base case
    low, high = ranges[:, ::2], ranges[:, 1::2]
    for row in np.flatnonzero(~(np.abs(ranges) < UNLIMITED).all(axis=1)):
        missing = [name for name, cell in zip(RANGE_COLUMNS, ranges[row], strict=True) if not abs(cell) < UNLIMITED]
        advice = f"Fill {_FILL}, or set controllable to False."
        refuse(element, labels[row], f"it is controllable, but has no {' and no '.join(missing)}. {advice}")
    for row, part in np.argwhere(low > high):
        names = RANGE_COLUMNS[2 * part :]
        refuse(element, labels[row], f"{names[0]} ({low[row, part]:g}) is above {names[1]} ({high[row, part]:g}).")
    sn_mva = _ratings(net, element, rows)
    base = np.nan_to_num(cells("p_mw", "q_mvar"))
    if element in ("sgen", "gen"):
        is_clipped = [model.options["enforce_p_lims"], model.options["enforce_q_lims"]]
        base = np.where(is_clipped, np.clip(base, low, high), base) * [1, element != "gen"]
    base[readouts >= 0, 1] = 0.0
    base = base * cells("scaling")
    if element == "sgen":
        high[:, 0] = np.where(follows_weather(net, step)[rows], base[:, 0].clip(0).clip(*ranges.T[:2]), high[:, 0])
    for row in np.flatnonzero([curve is not None for curve in curves]):
        curves[row] = curve = curves[row].between(low[row, 0], high[row, 0])
        low[row, 1], high[row, 1] = curve.min_q_mvar.min(), curve.max_q_mvar.max()
    sn_mva = np.where(sn_mva < np.hypot(*np.maximum(-low, high).T), sn_mva, np.inf)
    for row in np.flatnonzero(np.hypot(*np.clip(0, low, high).T) > sn_mva):
        refuse(element, labels[row], f"no power within its {_FILL} is within its sn_mva, {sn_mva[row]:g}.")
    for row in np.flatnonzero(np.isfinite(sn_mva) & shares_its_bus(net, model)[rows]) if element == "gen" else ():
        problem = "its sn_mva cannot be kept, since a generator that is no unit holds the voltage of the same bus."
        refuse(element, labels[row], f"{problem} Set sn_mva to NaN, or controllable to False.")
    buses, band = net[element]["bus"].to_numpy(int)[rows], cells("min_vm_pu", "max_vm_pu")
    elements = np.full(len(rows), element, object)
    return elements, labels, buses, base, low, high, sn_mva, band, readouts, q_stops, curves


def _ratings(net: Any, element: str, rows: np.ndarray) -> np.ndarray:
    """``sn_mva``, or infinity. pandapower's converters put MATPOWER's mBase there, which is mostly the case's base."""
    sn_mva, max_p_mw = (column(net, element, name)[rows] for name in ("sn_mva", "max_p_mw"))
    labels, is_base, is_short = net[element].index[rows], sn_mva == net.sn_mva, sn_mva < max_p_mw
    converted = net.get("_from_ppc_lookups", {}).get("gen")
    if converted is not None:
        is_converted = labels.isin(converted["element"][converted["element_type"] == element])
        sn_mva = np.where(is_converted & (is_base | is_short), np.nan, sn_mva)
    elif element == "gen":  # a file does not keep where its net came from
        for row in np.flatnonzero(is_base & is_short):
            refuse(
                element,
                labels[row],
                f"its sn_mva ({sn_mva[row]:g}) equals net.sn_mva and is below its max_p_mw ({max_p_mw[row]:g}), like a "
                "MATPOWER case's mBase. If it is no rating, set sn_mva to NaN in net.gen and net.sgen. "
                "If it is one, lower max_p_mw to it.",
            )
    return np.where(sn_mva > 0, sn_mva, np.inf)


def check_controlled_units(net: Any, units: Units, model: Model, controls: np.ndarray, powers: np.ndarray) -> None:
    """Refuse a unit whose controller sets a Q beyond the unit's limits, since no dispatch can move that Q.

    The model's ``controls`` and the units' ``powers``, P and Q, have a row for each dispatch.
    """
    numbers = {one.cell: number for number, one in enumerate(model.controls.readouts)}
    for unit in np.flatnonzero(units.readouts >= 0):
        element, label = units.elements[unit], units.indices[unit]
        rows, cut = net[element].index.get_indexer([label]), numbers.get((element, label, "p_mw"))
        p, q = powers[:, unit, 0] if cut is None else controls[:, cut], powers[:, unit, 1]
        low, high = (column(net, element, name)[rows[0]] for name in RANGE_COLUMNS[2:])
        sn_mva, largest = _ratings(net, element, rows)[0], np.hypot(p, q).max()
        if largest > sn_mva * (1 + LEEWAY):
            problem = f"its controller takes it to {largest:.4g} MVA, which is above its sn_mva of {sn_mva:g}."
            advice = "Lower its max_p_mw, give a DERController saturate_sn_mva, or pass controllers='off'."
            refuse(element, label, f"{problem} {advice}")
        if (beyond := np.fmax(low - q, q - high)).max() > LEEWAY * largest:
            problem = f"its controller sets {q[beyond.argmax()]:.4g} Mvar, beyond its min_q_mvar or max_q_mvar."
            advice = "Widen these, or pass controllers='off'. With enforce_q_lims=True, they hold an sgen's controller."
            refuse(element, label, f"{problem} {advice}")


def _reactive_readouts(model: Model, element: str, labels: np.ndarray, scalings: np.ndarray) -> np.ndarray:
    """For each unit, the readout of the Q that a controller sets, or -1.

    A controller may set a unit's Q, and cut its P to make room for that. It must set nothing else.
    """
    numbers, readouts = np.full(len(labels), -1), model.controls.readouts
    places = {label: place for place, label in enumerate(labels.tolist())}
    reactive = {(*one.cell[:2], one.device) for one in readouts if one.cell[2] == "q_mvar"}
    for number, ((table, label, name), device, *_) in enumerate(readouts):
        if table == element and label in places:
            if (table, label, device) not in reactive:
                refuse(element, label, f"it is controllable, and a controller sets its {name}. {_EITHER}")
            if scalings[places[label]] != 1:
                refuse(element, label, f"it is controllable and has a controller, so its scaling must be 1. {_EITHER}")
            if name == "q_mvar":
                numbers[places[label]] = number
    return numbers


def set_point_cells(set_points: pd.DataFrame) -> list[Setting]:
    """The cells that give a net's units a dispatch. Its set-points are after scaling, which becomes 1."""
    return [
        Setting(unit.element, int(unit.element_index), name, value)
        for unit in set_points.itertuples()
        for name, value in (
            ("p_mw", unit.p_mw),
            ("vm_pu", unit.vm_pu) if unit.element == "gen" else ("q_mvar", unit.q_mvar),
            ("scaling", 1.0),
        )
    ]
