"""The axes of a result: what varies, and what that changes in the net."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.changes import FEEDS, Change, apply, on_phase
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.plants import USUAL_K, Plant, checked_phase, checked_power_factor
from pandapower_vfb._adapter.shares import limits_of
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._errors import InvalidArgument

_QUANTITIES = ("p_mw", "q_mvar", "vm_pu")
_GROUP_TABLES = ("load", "sgen", "gen", "storage", "asymmetric_load", "asymmetric_sgen")


@dataclass(frozen=True, eq=False)
class Coordinate:
    """An axis on a given net: its value in the base case, and what one more unit of it changes."""

    name: str
    unit: str
    base: float
    changes: tuple[Change, ...]
    meaning: str = ""
    """What moves, and in which sign, if the user has given the axis a name that need not say so."""
    plant: Plant | None = None

    def move(self, net: Any, value: float, time_step: Any = None) -> None:
        """Bring a net from the base case, or from the values of a time step, to this value, in place."""
        if self.plant is None:
            apply(self.changes, net, value - self.base)
        else:
            profile = self.plant.profile
            self.plant.build(net, value, 1.0 if profile is None else float(profile.loc[time_step]))

    def called(self, name: str | None) -> Coordinate:
        return self if name is None else replace(self, name=name, meaning=self.name)

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]"


class Axis(ABC):
    """One thing that varies. Make one with `Axis.bus`, `Axis.plant`, `Axis.group` or `Axis.transfer`."""

    @staticmethod
    def bus(
        bus: int,
        quantity: str = "p_mw",
        power_factor: float | None = None,
        *,
        phase: str | None = None,
        name: str | None = None,
    ) -> Axis:
        """The net demand of one bus, or its voltage set-point.

        Args:
            bus: A label of ``net.bus.index``.
            quantity: ``"p_mw"``, ``"q_mvar"``, or ``"vm_pu"`` at a bus with a gen, ext_grid or dcline.
            power_factor: With ``"p_mw"``, each MW brings tan(acos(power_factor)) Mvar of the same sign. A negative
                power factor gives the opposite sign, as for a generator that absorbs reactive power.
            phase: ``"a"``, ``"b"`` or ``"c"``, which calls for three phases: the demand between that phase and earth.
                By default it is that of all phases together, and each takes a third of a change.
            name: What to call the axis in plots, summaries and tables.

        Example:
            >>> Axis.bus(4, power_factor=0.95)
            Axis.bus(4, 'p_mw', power_factor=0.95)
        """
        bus = _checked_bus(bus)
        if not (isinstance(quantity, str) and quantity in _QUANTITIES):
            raise InvalidArgument(f"quantity must be one of {', '.join(map(repr, _QUANTITIES))}, not {quantity!r}")
        if checked_power_factor(power_factor) is not None and quantity != "p_mw":
            raise InvalidArgument(f"power_factor goes with quantity='p_mw', not with {quantity!r}")
        if checked_phase(phase) is not None and quantity == "vm_pu":
            raise InvalidArgument("phase does not go with quantity='vm_pu': a set-point holds for all three phases")
        name = checked_name(name)
        return _SetPoint(bus, name) if quantity == "vm_pu" else _Bus(bus, quantity, power_factor, name, phase)

    @staticmethod
    def plant(
        bus: int,
        *,
        sign: str = "generation",
        power_factor: float | None = None,
        q_model: Any = None,
        profile: pd.Series | None = None,
        phase: str | None = None,
        k: float = USUAL_K,
        name: str | None = None,
    ) -> Axis:
        """The rated MW of a plant that is not built yet, from 0 upwards. ``net_at`` adds it as an sgen or a load.

        Args:
            bus: A label of ``net.bus.index``.
            sign: ``"generation"`` or ``"load"``.
            power_factor: As in `Axis.bus`: a generator that absorbs reactive power has a negative one.
            q_model: One of the Q models of pandapower's ``DERController``, per unit of the rating. It always acts.
            profile: The output as a share of the rating, by time step. It needs the option ``profiles``.
            phase: ``"a"``, ``"b"`` or ``"c"``, which calls for three phases. By default, each phase takes a third.
            k: For ``max_ikss_ka``, a generator's short-circuit current over its rated current, as in ``net.sgen``.
            name: What to call the axis in plots, summaries and tables.

        Example:
            >>> Axis.plant(4, power_factor=-0.95, name="North")
            Axis.plant(4, power_factor=-0.95, name='North')
        """
        plant = Plant.checked(_checked_bus(bus), sign, power_factor, q_model, profile, phase, k)
        return PlantAxis(plant, checked_name(name))

    @staticmethod
    def group(
        element: str, index: Iterable[int] | None = None, weights: Any = None, *, name: str | None = None
    ) -> Axis:
        """The total MW of several rows of one table, in that table's sign. Each keeps its own power factor.

        A gen or sgen drops out at its ``min_p_mw`` or ``max_p_mw``, and the others take its share. The axis ends when
        none is left. The option ``enforce_p_lims=False`` lifts that.

        Args:
            element: ``"load"``, ``"sgen"``, ``"gen"``, ``"storage"``, ``"asymmetric_load"`` or
                ``"asymmetric_sgen"``. An asymmetric row keeps the shares of its phases.
            index: Labels of that table; all by default. Rows that are out of service, not supplied or a slack stay.
            weights: Each row's share of a change: a sequence in the order of ``index``, or a Series or dict by label.
                By default, rows move in proportion to ``p_mw * scaling``, or to ``p_mw`` if all are scaled to zero.
            name: What to call the axis in plots, summaries and tables.

        Example:
            >>> Axis.group("load", [0, 1], weights=[3, 1])
            Axis.group('load', [0, 1], weights=[3.0, 1.0])
        """
        if not (isinstance(element, str) and element in _GROUP_TABLES):
            raise InvalidArgument(f"element must be one of {', '.join(map(repr, _GROUP_TABLES))}, not {element!r}")
        labels = None if index is None else _labels(index)
        if isinstance(weights, pd.Series | Mapping):
            by_label = dict(weights.items())
            if len(by_label) < len(weights):
                raise InvalidArgument("weights names a row twice")
            labels = _labels(by_label) if labels is None else labels
            if missing := [label for label in labels if label not in by_label]:
                raise InvalidArgument(f"weights has no value for {element} {missing[0]}")
            weights = [by_label[label] for label in labels]
        return _Group(element, labels, None if weights is None else _weights(weights), checked_name(name))

    @staticmethod
    def transfer(source: Axis, sink: Axis, *, name: str | None = None) -> Axis:
        """The MW that one group feeds in addition, while another takes as much. It is 0 in the base case.

        After an outage, the other generators of a side take the share of a lost one. With a whole side lost, there is
        no transfer.

        Example:
            >>> Axis.transfer(Axis.group("gen", [0]), Axis.group("load"))
            Axis.transfer(Axis.group('gen', [0]), Axis.group('load'))
        """
        for role, axis in (("source", source), ("sink", sink)):
            if not (isinstance(axis, _Group) or (isinstance(axis, _Bus) and axis.quantity == "p_mw")):
                raise InvalidArgument(f"{role} must be an Axis.group, or an Axis.bus of 'p_mw', not {axis!r}")
        return _Transfer(source, sink, checked_name(name))

    @abstractmethod
    def _on(self, net: Any, model: Model, sign: str) -> Coordinate: ...


@dataclass(frozen=True, repr=False)
class _Bus(Axis):
    label: int
    quantity: str
    power_factor: float | None
    name: str | None = None
    phase: str | None = None

    def __repr__(self) -> str:
        extra = "" if self.power_factor is None else f", power_factor={self.power_factor}"
        extra += "" if self.phase is None else f", phase={self.phase!r}"
        return f"Axis.bus({self.label}, {self.quantity!r}{extra}{name_argument(self.name)})"

    def _on(self, net: Any, model: Model, sign: str) -> Coordinate:
        grid, node, is_active = model.grid, supplied_node(self.label, model), self.quantity == "p_mw"
        if is_active and grid.is_reference[node] and not grid.slack_weight.any():
            raise InvalidArgument(
                f"Bus {self.label} is a slack, or fused with one, so its p_mw is a result. Pick another."
            )
        if not is_active and grid.is_controlled[node]:
            raise InvalidArgument(
                f"Bus {self.label} is voltage-controlled, or fused with such a bus, so its q_mvar is a result. "
                "Pick another bus, or vary its 'vm_pu'."
            )
        factor, word = (1.0, "demand") if sign == "load" else (-1.0, "injection")
        buses = np.array([self.label])
        changes = [Change("bus", on_phase(self.quantity, self.phase), buses, buses, np.array([factor]))]
        name = f"{'P' if is_active else 'Q'} {word} at {_bus_name(net, self.label, self.phase)}"
        if self.power_factor is not None:
            reactive = np.array([factor * math.tan(math.acos(self.power_factor))])
            changes.append(Change("bus", on_phase("q_mvar", self.phase), buses, buses, reactive))
            name += f", power factor {self.power_factor:g}"
        demand = model.bus_demand[row := model.buses.get_loc(self.label)]
        if model.wiring is not None and self.phase is not None:
            demand = model.wiring.wye_demand[PHASES.index(self.phase), row]
        base = factor * float(demand.real if is_active else demand.imag) + 0.0
        return Coordinate(name, "MW" if is_active else "Mvar", base, tuple(changes)).called(self.name)


@dataclass(frozen=True, repr=False)
class PlantAxis(Axis):
    unbuilt: Plant
    name: str | None = None

    def __repr__(self) -> str:
        given = {key: value for key, value in vars(self.unbuilt).items() if value is not getattr(Plant, key, value)}
        given = {key: value for key, value in given.items() if key != "sign" or value == "load"}
        shown = "".join(f", {key}={'...' if key == 'profile' else repr(value)}" for key, value in given.items())
        return f"Axis.plant({self.unbuilt.bus}{shown}{name_argument(self.name)})"

    def _on(self, net: Any, model: Model, sign: str) -> Coordinate:
        plant = self.unbuilt
        if model.grid.is_reference[supplied_node(plant.bus, model)] and not model.grid.slack_weight.any():
            raise InvalidArgument(f"Bus {plant.bus} is a slack, or fused with one, so no limit binds. Pick another.")
        name = f"New {'load' if plant.sign == 'load' else 'plant'} at {_bus_name(net, plant.bus, plant.phase)}"
        name += "" if plant.power_factor is None else f", power factor {plant.power_factor:g}"
        return Coordinate(name, "MW", 0.0, plant.changes(), plant=plant).called(self.name)


@dataclass(frozen=True, repr=False)
class _SetPoint(Axis):
    label: int
    name: str | None = None

    def __repr__(self) -> str:
        return f"Axis.bus({self.label}, 'vm_pu'{name_argument(self.name)})"

    def _on(self, net: Any, model: Model, sign: str) -> Coordinate:
        node, generators = supplied_node(self.label, model), model.generators
        if not model.grid.is_controlled[node]:
            raise InvalidArgument(
                f"Bus {self.label} has no gen, ext_grid or dcline in service, and so no 'vm_pu' to set."
            )
        changes = []
        for row in np.flatnonzero(generators.nodes == node):
            table, index, bus = generators.elements[row], generators.indices[row], generators.buses[row]
            end = "" if table != "dcline" else "from_" if net.dcline.from_bus.at[index] == bus else "to_"
            changes.append(Change(table, f"vm_{end}pu", np.array([index]), np.array([bus]), np.ones(1)))
        name = f"Voltage set-point at {_bus_name(net, self.label)}"
        return Coordinate(name, "p.u.", float(model.grid.vm[node]), tuple(changes)).called(self.name)


@dataclass(frozen=True, repr=False)
class _Group(Axis):
    element: str
    index: tuple[int, ...] | None
    weights: tuple[float, ...] | None
    name: str | None = None

    def __repr__(self) -> str:
        index = "" if self.index is None else f", {list(self.index)}"
        weights = "" if self.weights is None else f", weights={list(self.weights)}"
        return f"Axis.group({self.element!r}{index}{weights}{name_argument(self.name)})"

    def _on(self, net: Any, model: Model, sign: str) -> Coordinate:
        table, weights = self._rows(net, model)
        phases = PHASES if self.element.startswith("asymmetric") else (None,)
        active, reactive = (
            np.array([self._column(net, table, on_phase(name, phase)) for phase in phases])
            for name in ("p_mw", "q_mvar")
        )
        if self.element in ("gen", "sgen") and model.options["enforce_p_lims"]:
            places = net[self.element].index.get_indexer(table.index)
            active = np.clip(active, *limits_of(net, self.element, places, "p_mw")[..., 0])
        p_mw, scaling = active.sum(axis=0), self._column(net, table, "scaling")
        if weights is None:
            weights = np.ones(1) if len(table) == 1 else p_mw * scaling if scaling.any() else p_mw
            if abs(weights.sum()) <= 1e-9 * np.abs(weights).sum():
                raise InvalidArgument(f"The set-points of this {self.element} group sum to zero. Give it weights.")
        shares, rows, buses = weights / weights.sum(), table.index.to_numpy(), table["bus"].to_numpy(np.int64)
        has_power = np.abs(p_mw) > 1e-9 * np.abs(active).sum(axis=0)
        parts = np.divide(active, p_mw, out=np.full(active.shape, 1 / len(phases)), where=has_power)
        ratios = np.divide(np.nan_to_num(reactive), p_mw, out=np.zeros(active.shape), where=has_power)
        moved = {"p_mw": parts} if self.element == "gen" else {"p_mw": parts, "q_mvar": ratios}
        side = "group" if self.element == "gen" else ""
        changes = [
            Change(self.element, on_phase(name, phase), rows, buses, shares * per_mw, side=side)
            for name, by_phase in moved.items()
            for phase, per_mw in zip(phases, by_phase, strict=True)
            if per_mw.any()
        ]
        listed = ", ".join(map(str, rows)) if len(rows) <= 3 else f"({len(rows)} rows)"
        word = "demand" if FEEDS[self.element] < 0 else "generation"
        name = f"P {word} of {f'every {self.element}' if self.index is None else f'{self.element} {listed}'}"
        return Coordinate(name, "MW", float(p_mw @ scaling), tuple(changes)).called(self.name)

    def _rows(self, net: Any, model: Model) -> tuple[pd.DataFrame, np.ndarray | None]:
        table = net[self.element]
        if self.index is not None:
            if unknown := [label for label in self.index if label not in table.index]:
                raise InvalidArgument(f"index: net.{self.element} has no row {unknown[0]}")
            table = table.loc[list(self.index)]
        can_move = in_service(table) & model.is_supplied(table["bus"])
        if self.element == "gen" and not model.grid.slack_weight.any():
            can_move &= ~table["slack"].to_numpy(bool)
        if not can_move.any():
            raise InvalidArgument(f"The {self.element} group is empty: it has no row that is in service and can move.")
        if self.weights is None:
            return table[can_move], None
        weights = np.array(self.weights)
        if len(weights) != len(table):
            raise InvalidArgument(f"weights has {len(weights)} values for {len(table)} rows of net.{self.element}")
        if len(stuck := table.index[~can_move & (weights != 0)]):
            raise InvalidArgument(f"weights: {self.element} {stuck[0]} is out of service, not supplied or a slack.")
        return table[can_move], weights[can_move]

    def _column(self, net: Any, rows: pd.DataFrame, name: str) -> np.ndarray:
        return column(net, self.element, name)[net[self.element].index.get_indexer(rows.index)]


@dataclass(frozen=True, repr=False)
class _Transfer(Axis):
    source: Axis
    sink: Axis
    name: str | None = None

    def __repr__(self) -> str:
        return f"Axis.transfer({self.source!r}, {self.sink!r}{name_argument(self.name)})"

    def _on(self, net: Any, model: Model, sign: str) -> Coordinate:
        source, sink = (axis._on(net, model, "load") for axis in (self.source, self.sink))
        changes = [
            replace(change, side=side) * (way * FEEDS[change.table])
            for side, end, way in (("source", source, 1), ("sink", sink, -1))
            for change in end.changes
        ]
        start, end = (side.name if side.meaning else side.name.split(" ", 3)[3] for side in (source, sink))
        return Coordinate(f"Transfer from {start} to {end}", "MW", 0.0, tuple(changes)).called(self.name)


def checked_name(name: Any) -> str | None:
    if not (name is None or (isinstance(name, str) and name.strip())):
        raise InvalidArgument(f"name must be text, not {name!r}")
    return name


def name_argument(name: str | None) -> str:
    return "" if name is None else f", name={name!r}"


def _checked_bus(bus: Any) -> int:
    if not (is_number(bus) and float(bus).is_integer()):
        raise InvalidArgument(f"bus must be a label of net.bus.index, not {bus!r}")
    return int(bus)


def supplied_node(bus: int, model: Model) -> int:
    """The node whose flags say whether the bus is a slack or is voltage-controlled. The bus must be supplied."""
    if bus not in model.buses:
        raise InvalidArgument(f"Bus {bus} is not in net.bus.index. Buses are labels of that index, not names or rows.")
    if not model.is_supplied([bus])[0]:
        raise InvalidArgument(f"Bus {bus} is out of service, or has no path to a slack. Connect it, or pick another.")
    return int(model.set_point_nodes([bus])[0])


def _bus_name(net: Any, bus: int, phase: str | None = None) -> str:
    name = net.bus["name"].at[bus] if "name" in net.bus.columns else None
    is_telling = isinstance(name, str) and name.strip() and name.lower() not in (str(bus), f"bus {bus}")
    return (f'bus {bus} "{name}"' if is_telling else f"bus {bus}") + ("" if phase is None else f", phase {phase}")


def _labels(index: Any) -> tuple[int, ...]:
    labels = list(index) if pd.api.types.is_list_like(index) else [index]
    if not all(isinstance(label, Integral) and not isinstance(label, bool) for label in labels):
        raise InvalidArgument("index must hold labels of the table, such as net.load.index[mask]")
    if not labels:
        raise InvalidArgument("index is empty: a group needs at least one row")
    if len(set(labels)) < len(labels):
        raise InvalidArgument("index names a row twice")
    return tuple(map(int, labels))


def _weights(weights: Any) -> tuple[float, ...]:
    try:
        values = np.array(weights, float)
    except (OverflowError, TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InvalidArgument("weights must be finite numbers, one for each row")
    if abs(values.sum()) <= 1e-9 * np.abs(values).sum():
        raise InvalidArgument("weights sum to zero, so the group's total cannot change. Use Axis.transfer for a shift.")
    return tuple(values.tolist())
