"""Units whose power follows a law: ``DERController``, ``CharacteristicControl``, and plants with a Q model."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._adapter.controllers.builder import ControlBuilder, Mover, Source
from pandapower_vfb._adapter.controllers.controls import PLANT, Band, Copies, Readout
from pandapower_vfb._adapter.controllers.curves import CharacteristicCurve, joined, read_curve
from pandapower_vfb._adapter.controllers.q_models import NotModelled, Points, QCurve, edges_of
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._grid.devices.inverters import Characteristics, ControlledUnits, Inverters, UnitLaw
from pandapower_vfb._grid.devices.pieces import Polylines
from pandapower_vfb._grid.devices.symmetric_units import SymmetricUnits
from pandapower_vfb._grid.estimates import own_impedances

DRAWS = {"sgen": -1.0, "load": 1.0, "storage": 1.0}
NO_LIMIT = 1e4
WIDEST_LAG = 0.3  # p.u.; it takes any voltage beyond both ends of any curve
FEW_UNITS = 8
SLIGHT_GAIN = 0.15
"""A kink is slight if it changes by less than this share how the unit's own voltage responds."""
IsMoved = Callable[[str, np.ndarray], np.ndarray]
"""Tells of rows of a table whether an axis moves them."""


class _Unit(NamedTuple):
    source: Source
    place: int
    rating: float
    curve: QCurve | None
    edges: dict[str, Points]
    saturation: float


def q_range(builder: ControlBuilder, sources: Sequence[Source], table: str, places: np.ndarray) -> np.ndarray:
    """The Mvar to which ``runpp`` cuts each unit's q_mvar, as (2, units)."""
    if table != "sgen" or not builder.model.options["enforce_q_lims"]:
        return _range(builder, "q_mvar", places, is_enforced=False)
    if (has_curve := builder.column(table, "reactive_capability_curve")[places] == 1).any():
        sources[has_curve.argmax()].refuse("its sgen is held to a capability curve", "enforce_q_lims=False")
    return _range(builder, "q_mvar", places)


def _p_range(builder: ControlBuilder, table: str, places: np.ndarray) -> np.ndarray:
    return _range(builder, "p_mw", places, table == "sgen" and builder.model.options["enforce_p_lims"])


def _range(builder: ControlBuilder, column: str, places: np.ndarray, is_enforced: bool = True) -> np.ndarray:
    stops = np.array([[-np.inf], [np.inf]]).repeat(len(places), axis=1)
    if not is_enforced:
        return stops
    given = np.array([builder.column("sgen", f"{end}_{column}")[places] for end in ("min", "max")])
    return np.where(np.isnan(given), stops, given)


def _is_live(builder: ControlBuilder, table: str, place: int) -> bool:
    bus = builder.model.buses.get_loc(int(builder.column(table, "bus")[place]))
    return builder.column(table, "in_service")[place] == 1 and builder.model.bus_nodes[bus] >= 0


def _copied(
    builder: ControlBuilder, table: str, column: str, places: np.ndarray, per_unit: Any, values: np.ndarray
) -> np.ndarray:
    """New inputs that start at these values and follow a column, in units of ``per_unit`` before scaling."""
    slots, scaling = builder.add_inputs(values / per_unit), builder.column(table, "scaling")[places]
    factors = 1 / (per_unit * np.where(scaling != 0, scaling, np.nan))
    builder.copies.append(Copies(table, column, builder.net[table].index.to_numpy()[places], slots, factors))
    return slots


def _lag_slots(
    builder: ControlBuilder, sources: Sequence[Source], device: UnitLaw, nodes: np.ndarray
) -> np.ndarray | None:
    """The inputs that reserve, as a band, how far later control levels can move the voltage that each unit has read."""
    lags = [min(builder.lag(source, node), WIDEST_LAG) for source, node in zip(sources, nodes.tolist(), strict=True)]
    if not any(lags):
        return None
    slots = builder.add_inputs(np.zeros(len(lags)))
    for source, element, label, slot, lag in zip(sources, device.elements, device.indices, slots, lags, strict=True):
        if lag:
            builder.add_band([source], Band(element, int(label), int(slot), -lag, lag), lag)
    return slots


def read_inverters(builder: ControlBuilder, sources: Sequence[Source], is_moved: IsMoved, passes_kinks: bool) -> None:
    """Add the ``DERController`` units as devices.

    With ``passes_kinks``, the slight kinks of units that no axis moves may go without seams.
    """
    groups: dict[tuple, list[_Unit]] = {}
    areas: dict[str, dict[str, Points]] = {}
    for source in sources:
        try:
            units = list(_units_of(builder, source, areas))
        except NotModelled as problem:
            source.refuse(str(problem), "controllers='off'")
        if not units:
            builder.idle(source, "its units are out of service or have no supply")
        for unit in units:
            shape, saturates = unit.curve and (unit.curve.follows_vm, unit.curve.form), np.isfinite(unit.saturation)
            key = source.controller.element, shape, *unit.edges, saturates and 1 + bool(source.controller.q_prio)
            groups.setdefault(key, []).append(unit)
    for (table, *_), units in groups.items():
        device = _inverters(builder, table, units)
        scaling = builder.column(table, "scaling")[[unit.place for unit in units]]
        sizes = np.abs([unit.rating for unit in units] * scaling) / builder.model.sn_mva / len(builder.model.phases)
        by_vm = [device.curves] * (device.follows_vm and device.form == "q") + [device.min_q_by_vm, device.max_q_by_vm]
        is_plain = device.saturation is None and not (device.follows_vm and device.form == "cos_phi")
        is_plain = is_plain and not (device.form == "q_per_p" and device.min_q_by_vm is None)
        moved = is_moved(table, device.indices)
        may_pass = ~moved & (is_plain and passes_kinks)
        for unit, node, size, is_free in zip(units, device.nodes.tolist(), sizes, moved, strict=True):
            p = NO_LIMIT if is_free else max(builder.column(table, "p_mw")[unit.place] / unit.rating, 1.0)
            of_q, of_p = _travels(unit, p, builder.column(table, "q_mvar")[unit.place] / unit.rating)
            builder.movers += [Mover(unit.source, node, size * of_q)] * bool(of_q > 0)
            builder.movers += [Mover(unit.source, node, size * of_p, is_active=True)] * bool(of_p > 0)
        for part, rows in _by_kinks(builder, device, [curves for curves in by_vm if curves], sizes, may_pass):
            factors = DRAWS[table] * builder.model.sn_mva / np.where(scaling != 0, scaling, np.nan)[rows]
            for number, (label, factor) in enumerate(zip(part.indices.tolist(), factors.tolist(), strict=True)):
                if not builder.is_claimed((table, label, "p_mw")) or part.saturation is not None:
                    builder.readouts.append(Readout((table, label, "p_mw"), part.name, number, factor))
                builder.readouts.append(Readout((table, label, "q_mvar"), part.name, len(rows) + number, factor))


def _travels(unit: _Unit, p: float, scheduled: float) -> tuple[float, float]:
    """The most by which a controller can change q and p from where they were, with up to this p available."""
    q = np.array(unit.curve.y if unit.curve else [scheduled])
    if unit.curve and unit.curve.form != "q":
        cos_phi = 1 - np.abs(1 - q)
        q = min(p, np.nan_to_num(unit.saturation, nan=p)) * (
            q if unit.curve.form == "q_per_p" else np.sign(1 - q) * np.tan(np.arccos(cos_phi))
        )
    forced = [(max if name.startswith("min") else min)(y) for name, (_, y) in unit.edges.items()]
    q = np.concatenate([q, forced, [0.0, scheduled]])
    room = np.sqrt(max(unit.saturation**2 - np.abs(q).max() ** 2, 0.0)) if np.isfinite(unit.saturation) else p
    return float(np.ptp(q)), max(p - float(room), 0.0)


def _by_kinks(
    builder: ControlBuilder, device: Any, curves: Sequence[Polylines], sizes: np.ndarray, may_pass: np.ndarray
) -> Iterator[tuple[Any, np.ndarray]]:
    """Add a device in parts: the units that need seams and those whose kinks are slight, in wye and in delta."""
    is_slight, wiring = np.zeros(len(sizes), bool), builder.model.wiring
    is_delta = np.isin(device.indices, wiring.delta_rows.get(device.elements[0], ()) if wiring else ())
    if may_pass.sum() > FEW_UNITS and curves:
        steepest = np.max([np.abs(own.slopes).max(axis=1) for own in curves], axis=0)
        gains = np.bincount(device.nodes, steepest * sizes)[device.nodes] * own_impedances(
            builder.model.grid, device.nodes
        )
        is_slight = may_pass & (gains < SLIGHT_GAIN)
    for has_seams, in_delta in product((True, False), (False, True)):
        if len(rows := np.flatnonzero((is_slight != has_seams) & (is_delta == in_delta))):
            part: ControlledUnits = device.only(rows, builder.new_name("units"))
            part.has_seams = has_seams
            builder.devices.append(part if wiring is None else SymmetricUnits(part, in_delta))
            yield part, rows


def _units_of(builder: ControlBuilder, source: Source, areas: dict[str, dict[str, Points]]) -> Iterator[_Unit]:
    controller, table = source.controller, source.controller.element
    if table not in DRAWS:
        source.refuse(f"it controls a row of {table}, and not of {', '.join(DRAWS)}")
    for name in (name for name in ("q_model", "pqv_area") if isinstance(getattr(controller, name), str)):
        source.refuse(
            f"its {name} is only the text {getattr(controller, name)!r}: pp.to_json keeps no more of it than that",
            "controllers='off'",
            f"Set net.controller.object[{source.row}].{name} again, or save the net with pp.to_pickle",
        )
    places = builder.places(source, table, controller.element_index)
    curves = [None] * len(places) if controller.q_model is None else QCurve.of(controller.q_model, len(places))
    if (area := _fingerprint(controller.pqv_area)) not in areas:
        areas[area] = edges_of(controller.pqv_area)
    if len(areas[area]) == 4 and controller.pqv_area.raise_merge_overlap and NO_OVERLAP not in builder.caveats:
        builder.caveats.append(NO_OVERLAP)
    saturations = np.broadcast_to(np.array(controller.saturate_sn_mva, float), len(places))
    # The controller keeps the ratings and buses from when it was made.
    ratings, buses = np.asarray(controller.sn_mva, float).tolist(), np.asarray(controller.bus).tolist()
    for place, curve, rating, bus, saturation in zip(places, curves, ratings, buses, saturations, strict=True):
        if not _is_live(builder, table, place):
            continue
        label = int(builder.net[table].index[place])
        if not rating > 0 or bus != builder.column(table, "bus")[place]:
            source.refuse(f"{table} {label} had no sn_mva, or another bus, when the controller was made")
        (least, most), p_mw = _p_range(builder, table, np.array([place]))[:, 0], builder.column(table, "p_mw")[place]
        if p_mw < min(least, 0) or (np.isfinite(saturation) and (least > 0 or p_mw > most)):
            source.refuse(f"it changes p_mw of sgen {label}, which min_p_mw or max_p_mw cuts", "enforce_p_lims=False")
        builder.claim_cell(source, (table, label, "q_mvar"))
        is_alone = np.isfinite(saturation) or areas[area] or (curve is not None and curve.form != "q")
        if is_alone and builder.is_claimed((table, label, "p_mw")):
            source.refuse(f"it depends on p_mw of {table} {label}, which another controller sets")
        yield _Unit(source, place, rating, curve, areas[area], saturation / rating)


NO_OVERLAP = (
    "Where the PQ and the QV area of a DERController do not overlap, q is taken midway between them. "
    "pandapower raises an error there, unless the area has raise_merge_overlap=False."
)


def _fingerprint(area: Any) -> str:
    """A key that is equal for equal areas. Each controller tends to have an area of its own, and most are alike."""
    if not hasattr(area, "q_flexibility"):
        return repr(np.asarray(area).tolist())
    return repr([type(area), *(_fingerprint(value) for name, value in vars(area).items() if name != "polygon")])


def _inverters(builder: ControlBuilder, table: str, units: Sequence[_Unit]) -> Inverters:
    first, model = units[0], builder.model
    places, ratings = np.array([unit.place for unit in units]), np.array([unit.rating for unit in units])
    p_mw, q_mvar, scaling, buses = (
        builder.column(table, name)[places] for name in ("p_mw", "q_mvar", "scaling", "bus")
    )
    stops = q_range(builder, [unit.source for unit in units], table, places)
    sizes = DRAWS[table] * ratings * scaling / model.sn_mva
    size_slots = builder.add_inputs(sizes)
    builder.copies.append(Copies(table, "in_service", builder.net[table].index.to_numpy()[places], size_slots, sizes))
    device = Inverters(
        "",
        np.full(len(places), table, object),
        builder.net[table].index.to_numpy()[places],
        model.nodes_of(buses.astype(int)),
        size_slots,
        _copied(builder, table, "p_mw", places, ratings, p_mw),
        _copied(builder, table, "q_mvar", places, ratings, np.clip(q_mvar, *stops)),
        floors_p=True,
        **{name: Polylines.through([unit.edges[name] for unit in units]) for name in first.edges},  # type: ignore[arg-type]
    )
    if first.curve is not None:
        device.curves = Polylines.through([(unit.curve.x, unit.curve.y) for unit in units if unit.curve])
        device.follows_vm, device.form = first.curve.follows_vm, first.curve.form
    if device.min_q_by_vm is not None or (
        device.follows_vm and any(unit.curve and np.ptp(unit.curve.y) for unit in units)
    ):
        device.lag_slots = _lag_slots(builder, [unit.source for unit in units], device, device.nodes)
    if np.isfinite(stops).any():
        device.lows, device.highs = np.clip(stops / ratings, -NO_LIMIT, NO_LIMIT)
    if np.isfinite(first.saturation):
        device.saturation, device.cuts_p = (
            np.array([unit.saturation for unit in units]),
            bool(first.source.controller.q_prio),
        )
        for unit, scheduled in zip(units, q_mvar / ratings, strict=True):
            largest = abs(scheduled) if unit.curve is None else max(map(abs, unit.curve.y)) * (unit.curve.form == "q")
            if device.cuts_p and largest >= unit.saturation:
                unit.source.refuse("its reactive power alone can reach its saturate_sn_mva")
    return device


def with_q_models(model: Model, plants: Sequence[tuple[int, Any]]) -> Model:
    """The model with a device for the Q model of each of these plants, which come with their numbers.

    A plant's output is an input, which starts at zero. So is the share of its rating that this is, which starts at one.
    """
    builder = ControlBuilder(None, model)
    for follows_vm, form in dict.fromkeys((plant.q_model.follows_vm, plant.q_model.form) for _, plant in plants):
        alike = [pair for pair in plants if (pair[1].q_model.follows_vm, pair[1].q_model.form) == (follows_vm, form)]
        spread = [model.spread([plant.bus], plant.phase)[:, 0] for _, plant in alike]
        units = [(*pair, len(nodes)) for pair, nodes in zip(alike, spread, strict=True) for _ in nodes]
        numbers, name, count = np.array([number for number, *_ in units]), builder.new_name("plants"), len(units)
        slots = [builder.add_inputs(np.full(count, value)) for value in (0.0, 1.0, 0.0)]
        signs = np.array([1.0 if plant.sign == "load" else -1.0 for _, plant, _ in units])
        parts = np.array([part for *_, part in units])
        builder.copies.append(Copies(PLANT, "sn_mva", numbers, slots[0], signs / parts / model.sn_mva))
        builder.copies.append(Copies(PLANT, "share", numbers, slots[1], np.ones(count)))
        curves = Polylines.through([(plant.q_model.x, plant.q_model.y) for _, plant, _ in units])
        labels = np.full(count, "bus", object), np.array([plant.bus for _, plant, _ in units])
        nodes = np.concatenate(spread)
        builder.devices.append(Inverters(name, *labels, nodes, *slots, curves, follows_vm, form, sized_at_p=True))  # type: ignore[arg-type, call-arg, misc]
        for row, number in enumerate(numbers.tolist()):
            phase = model.phase_at(int(nodes[row]))
            for first, (power, unit) in ((0, ("p", "mw")), (count, ("q", "mvar"))):
                cell = (PLANT, number, "_".join(filter(None, (power, phase, unit))))
                builder.readouts.append(Readout(cell, name, first + row, signs[row] * model.sn_mva))
    return builder.finished()


def read_characteristics(
    builder: ControlBuilder,
    sources: Sequence[Source],
    is_moved: IsMoved,
    passes_kinks: bool,
    set_by_others: Collection,
) -> None:
    groups: dict[tuple[str, str, str, bool], list[tuple[Source, int, int, CharacteristicCurve]]] = {}
    outputs = {
        (one.output_element, label, one.output_variable)
        for one in (source.controller for source in sources)
        for label in np.ravel(one.output_element_index).tolist()
    }
    for source in sources:
        controller = source.controller
        table, column = controller.output_element, controller.output_variable
        if table not in DRAWS or column not in ("p_mw", "q_mvar"):
            source.refuse(f"it sets {column} of {table}, and not p_mw or q_mvar of {', '.join(DRAWS)}")
        places = builder.places(source, table, controller.output_element_index)
        block, origins = _origins(builder, source, {*outputs, *set_by_others})
        if len(origins) not in (1, len(places)):
            source.refuse("it has another number of inputs than of outputs")
        curve = read_curve(builder, source)
        for place, origin in zip(places, np.broadcast_to(origins, len(places)).tolist(), strict=True):
            if origin < 0 or not _is_live(builder, table, place):
                builder.idle(
                    source, f"{table} {builder.net[table].index[place]} or its input has no supply, or is switched off"
                )
                continue
            builder.claim_cell(source, (table, int(builder.net[table].index[place]), column))
            groups.setdefault((table, column, block, curve.is_spline), []).append((source, place, origin, curve))
    for (table, column, block, _), units in groups.items():
        owners, places, origins, curves = zip(*units, strict=True)
        rows, is_reactive = np.array(places), column == "q_mvar"
        stops = q_range(builder, owners, table, rows) if is_reactive else _p_range(builder, table, rows)
        sizes = DRAWS[table] * builder.column(table, "scaling")[rows] / builder.model.sn_mva
        slots = _copied(builder, table, column, rows, 1.0, np.clip(builder.column(table, column)[rows], *stops))
        labels = np.full(len(rows), table, object), builder.net[table].index.to_numpy()[rows]
        nodes = builder.model.nodes_of(builder.column(table, "bus")[rows].astype(int))
        lines = joined(curves)
        device = Characteristics("", *labels, nodes, lines, block, np.array(origins), is_reactive, sizes, slots)
        if np.isfinite(stops).any():
            device.lows, device.highs = np.clip(stops, -NO_LIMIT, NO_LIMIT)
        if block == "vm":
            device.lag_slots = _lag_slots(builder, owners, device, device.sources)
        by_phase = np.abs(sizes) / len(builder.model.phases)
        for source, node, size, curve, now in zip(
            owners, nodes, by_phase, curves, builder.column(table, column)[rows], strict=True
        ):
            builder.movers.append(Mover(source, node, size * np.ptp([*curve.y, now]), is_active=not is_reactive))
        may_pass = ~is_moved(table, device.indices) & (passes_kinks and block == "vm") & (device.sources == nodes)
        for part, _ in _by_kinks(builder, device, [lines] if isinstance(lines, Polylines) else [], by_phase, may_pass):
            builder.readouts += [
                Readout((table, row, column), part.name, n) for n, row in enumerate(part.indices.tolist())
            ]


def _origins(builder: ControlBuilder, source: Source, controlled: Collection) -> tuple[str, list[int]]:
    """The block of z and the positions in it that a characteristic reads; -1 where there is nothing to read."""
    controller = source.controller
    element, column, labels = (
        controller.input_element,
        controller.input_variable,
        np.ravel(controller.input_element_index),
    )
    if (element, column) == ("res_bus", "vm_pu"):
        return "vm", [builder.node(source, bus) for bus in labels]
    table = element.removeprefix("res_")
    if table not in DRAWS or column not in ("p_mw", "q_mvar"):
        source.refuse(f"it reads {column} of {element}, and not a bus's vm_pu or a unit's p_mw or q_mvar")
    if taken := [label for label in labels.tolist() if (table, label, column) in controlled]:
        source.refuse(f"it reads {column} of {table} {taken[0]}, which a controller sets")
    places = np.array(builder.places(source, table, labels))
    values, scaling = builder.column(table, column)[places], builder.column(table, "scaling")[places]
    is_live = np.array([_is_live(builder, table, place) for place in places])
    if element == table:
        return "inputs", _copied(builder, table, column, places, 1.0, values).tolist()
    if builder.model.wiring is not None:
        source.refuse(f"it reads {element}, which runpp_3ph does not fill", "mode='pf'", f"Let it read net.{table}")
    nodes = builder.model.nodes_of(builder.column(table, "bus")[places].astype(int))
    is_bent = builder.model.grid.current_share[nodes].any() or builder.model.grid.impedance_share[nodes].any()
    if table == "load" and is_bent:
        source.refuse(f"the {column} that it reads from {element} depends on the voltage", "voltage_depend_loads=False")
    sources = [source] * len(places)
    least, most = q_range(builder, sources, table, places) if column == "q_mvar" else _p_range(builder, table, places)
    if (values < least).any() or (values > most).any():
        source.refuse(f"limits cut the {column} that it reads from {element}", f"enforce_{column[0]}_lims=False")
    with np.errstate(divide="ignore"):
        return "inputs", np.where(is_live, _copied(builder, table, column, places, 1 / scaling, values), -1).tolist()
