"""A model while its controlling devices are being added."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pandapower_vfb._adapter.checks import refuse
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.controllers.controls import Band, Cell, Copies, Readout, Thyristors
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.devices.regulators import NAME, NO_ACTUATOR, Actuators, Readings, Regulators, Terms


class Source(NamedTuple):
    """The row of the user's tables that asks for a device: a controller, or a FACTS element."""

    table: str
    row: int
    controller: Any = None

    def __str__(self) -> str:
        return f"{self.table} {self.row}" + (f" ({type(self.controller).__name__})" if self.controller else "")

    def refuse(self, problem: str) -> NoReturn:
        if self.controller is None:
            refuse(self.table, self.row, f"{problem}.")
        advice = "Mend it, take it out of service, or pass controllers='frozen'."
        refuse(self.table, self.row, f"{type(self.controller).__name__} cannot act, as {problem}. {advice}")

    def numbers(self, name: str, count: int = 1) -> np.ndarray:
        """An attribute of the controller, which is one number or one for each of its elements."""
        values = np.ravel(np.asarray(getattr(self.controller, name, None))).tolist()
        if len(values) not in (1, count) or not all(is_number(value) and np.isfinite(value) for value in values):
            self.refuse(f"its {name} is {getattr(self.controller, name, None)!r}")
        return np.array(values * (count // len(values)), float)


@dataclass
class Draft:
    net: Any
    model: Model
    inputs: list[float] = field(default_factory=list)
    devices: list[Device] = field(default_factory=list)
    copies: list[Copies] = field(default_factory=list)
    overridden: list[Cell] = field(default_factory=list)
    bands: list[Band] = field(default_factory=list)
    switched: list[tuple[int, int]] = field(default_factory=list)
    readouts: list[Readout] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    _regulators: list[tuple[str, int]] = field(default_factory=list)
    _actuators: list[tuple] = field(default_factory=list)
    _terms: list[tuple] = field(default_factory=list)
    _readings: list[tuple] = field(default_factory=list)
    _owners: dict[Any, Source] = field(default_factory=dict)
    _columns: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    def column(self, table: str, name: str) -> np.ndarray:
        if (table, name) not in self._columns:
            self._columns[table, name] = column(self.net, table, name)
        return self._columns[table, name]

    def places(self, source: Source, table: str, labels: Any) -> list[int]:
        """The positions of these rows in their table."""
        index, labels = self.net[table].index, np.ravel(labels).tolist()
        if unknown := [label for label in labels if label not in index]:
            source.refuse(f"net.{table} has no row {unknown[0]}")
        return [index.get_loc(label) for label in labels]

    def node(self, source: Source, bus: Any) -> int:
        """-1 if the bus is not supplied."""
        return int(self.model.bus_nodes[self.places(source, "bus", bus)[0]])

    def claim(self, source: Source, what: Any, wording: str) -> None:
        """Two controllers that set the same cell, or hold the same voltage, work against each other."""
        if what in self._owners:
            source.refuse(f"{self._owners[what]} also {wording}")
        self._owners[what] = source

    def claim_cell(self, source: Source, cell: Cell) -> None:
        self.claim(source, cell, "sets {2} of {0} {1}".format(*cell))

    def is_claimed(self, cell: Cell) -> bool:
        return cell in self._owners

    def claim_voltage(self, source: Source, node: int) -> None:
        if self.model.grid.is_controlled[node]:
            source.refuse(f"a generator already holds the voltage of bus {self.model.bus_of(node)}")
        self.claim(source, node, f"holds the voltage of bus {self.model.bus_of(node)}")

    def idle(self, source: Source, reason: str) -> None:
        self.caveats.append(f"Nothing is regulated by {source}, as {reason}.")

    def add_inputs(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        first = len(self.model.grid.inputs) + len(self.inputs)
        self.inputs.extend(values)
        return first + np.arange(len(values))

    def new_name(self, kind: str) -> str:
        return f"{kind} {len(self.model.grid.devices) + len(self.devices)}"

    def add_regulator(self, element: str, index: int) -> None:
        """Readings, actuators and terms that follow are this one's."""
        self._regulators.append((element, index))

    def add_reading(self, block: str, index: int, weight: float) -> None:
        self._readings.append((len(self._regulators) - 1, block, index, weight))

    def hold_voltage(self, source: Source, node: int, low: float, high: float) -> None:
        """Make the error that of a voltage, against a set-point or a band. On three phases, that of their mean."""
        self.claim_voltage(source, node)
        slot = int(self.add_inputs([(low + high) / 2])[0])
        for own in self.model.on_phases(np.array(node)).tolist():
            self.add_reading("vm", own, 1 / len(self.model.phases))
        self.add_reading("inputs", slot, -1.0)
        if low < high:
            self.bands.append(Band(*self._regulators[-1], slot, low, high))

    def add_actuator(
        self,
        cell: Cell,
        node: int,
        *,
        start: float,
        rate: float,
        stops: Sequence[float],
        factor: tuple[complex, complex, int],
        branch: int = -1,
        is_switched: bool = False,
        thyristors: Thyristors | None = None,
    ) -> int:
        """``factor`` holds the offset, the step and the exponent. Returns the actuator's number."""
        owner, start = len(self._regulators) - 1, min(max(start, stops[0]), stops[1])
        offset, step, exponent = factor
        self.readouts.append(Readout(cell, NAME, len(self._actuators), thyristors=thyristors))
        slot = int(self.add_inputs([0.0])[0])
        self.switched += [(len(self._actuators), slot)] * is_switched
        self._actuators.append(
            (owner, start, rate, *stops, offset + 0j, step + 0j, exponent, node, branch, is_switched, slot)
        )
        return len(self._actuators) - 1

    def add_shunt_term(self, actuator: int, node: int, power: complex, exponent: int = 0) -> None:
        """The node draws ``power`` times the actuator's factor less one, times its magnitude to 2 + ``exponent``."""
        self._terms.append((complex(power), actuator, NO_ACTUATOR, 1.0, node, node, exponent, -1, -1))

    def add_branch_terms(self, branch: int, side: int, weight: complex | None = None) -> None:
        """What a tap adds at one end of its branch. With a weight: the real part of the weighted power, as an error."""
        phases, actuators = range(len(self.model.phases)), list(enumerate(self._actuators))
        taps = {own[8] + phase: number for number, own in actuators if own[9] == branch for phase in phases}
        for phase in phases:
            self._add_conductor_terms(branch + phase, side, weight, taps)

    def _add_conductor_terms(self, branch: int, side: int, weight: complex | None, taps: dict[int, int]) -> None:
        grid = self.model.grid
        node, row = int(grid.ends[side, branch]), grid.currents[side * grid.ends.shape[1] + branch]
        for other, admittance in zip(row.columns.tolist(), row.values.conj().tolist(), strict=True):
            left, right = taps.get(node, NO_ACTUATOR), taps.get(other, NO_ACTUATOR)
            if weight is not None:
                owner = len(self._regulators) - 1
                self._terms.append((admittance * weight, left, right, 0.0, node, other, 0, branch, owner))
            elif max(left, right) >= 0:
                self._terms.append((admittance, left, right, 1.0, node, other, 0, branch, -1))

    def finished(self) -> Model:
        grid, controls, devices = self.model.grid, self.model.controls, list(self.devices)
        if self._regulators:
            elements, indices = _arrays(self._regulators)
            terms = Terms(*_arrays(sorted(self._terms, key=lambda term: term[-1] >= 0)))
            parts = Actuators(*_arrays(self._actuators)), terms, Readings(*_arrays(self._readings))
            devices.append(Regulators.of(elements.astype(object), indices, *parts))
        names = ("copies", "overridden", "bands", "switched", "readouts", "caveats")
        controls = replace(controls, **{name: (*getattr(controls, name), *getattr(self, name)) for name in names})  # type: ignore[arg-type]
        grid = replace(grid, inputs=np.concatenate([grid.inputs, self.inputs]), devices=(*grid.devices, *devices))
        return replace(self.model, grid=grid, controls=controls)


def _arrays(rows: Sequence[tuple]) -> list[np.ndarray]:
    return [np.array(values) for values in zip(*rows, strict=True)]
