"""Collects the controlling devices that are added to a model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pandapower_vfb._adapter.checks import refuse
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.controls import Band, Cell, Copies, Readout, Thyristors
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._grid.devices.device import Device
from pandapower_vfb._grid.devices.pieces import Polylines
from pandapower_vfb._grid.devices.regulators import NAME, NO_ACTUATOR, Actuators, PowerTerms, Readings, Regulators
from pandapower_vfb._grid.devices.tabled import WINDINGS, TabledLosses, TabledWindings
from pandapower_vfb._grid.model import Grid

LARGEST_LAG = 0.03  # p.u.; a band that is wider by more would fill most of the usual limits
TERMINALS = {
    "res_line": {"from": (0, 0), "to": (0, 1)},
    "res_impedance": {"from": (0, 0), "to": (0, 1)},
    "res_trafo": {"hv": (0, 0), "lv": (0, 1)},
    "res_trafo3w": {"hv": (0, 0), "mv": (1, 1), "lv": (2, 1)},
}
"""The winding and the end of the branch behind a result's column."""


class Source(NamedTuple):
    """The row of the user's tables that asks for a device: a controller, or a FACTS element."""

    table: str
    row: int
    controller: Any = None
    levels: tuple[float, ...] = (0,)

    def __str__(self) -> str:
        return f"{self.table} {self.row}" + (f" ({type(self.controller).__name__})" if self.controller else "")

    def refuse(self, problem: str, option: str = "controllers='frozen'", mend: str = "Mend it") -> NoReturn:
        """Raise an error that names this row and its problem. ``option`` gives a simpler model without that problem."""
        if self.controller is None:
            refuse(self.table, self.row, f"{problem}.")
        advice = f"{mend}; or take the controller out of service; or pass {option}."
        refuse(self.table, self.row, f"{type(self.controller).__name__} cannot act, as {problem}. {advice}")

    def attribute(self, name: str) -> Any:
        if not hasattr(self.controller, name):
            mend = "If an older pandapower saved it, read the file with pp.from_json(path, convert=True)"
            self.refuse(f"it has no {name}", "controllers='off'", mend)
        return getattr(self.controller, name)

    def numbers(self, name: str, count: int = 1) -> np.ndarray:
        """An attribute of the controller, which is one number or one for each of its elements."""
        values = np.ravel(np.asarray(self.attribute(name))).tolist()
        if len(values) not in (1, count) or not all(is_number(value) and np.isfinite(value) for value in values):
            self.refuse(f"its {name} is {self.attribute(name)!r}")
        return np.array(values * (count // len(values)), float)


class Mover(NamedTuple):
    """How far a controller can move a node's power, or else the ratio of a branch with this rating. All is in p.u."""

    source: Source
    node: int
    size: float
    branch: int = -1
    rating: float = 0.0
    is_active: bool = False
    """Whether it moves active power."""


class Lag(NamedTuple):
    """How the voltages can still move once a control level has had its turn."""

    moves: np.ndarray
    """The most by which each node's voltage changes."""
    source: Source
    """One of the controllers that act on a later level."""
    is_active: bool


class Winding(NamedTuple):
    """One unit of `TabledWindings`, with its curves as points."""

    element: str
    label: int
    branch: int
    offset: float
    step: float
    exponents: list[int]
    angles: tuple
    resistances: tuple
    reactances: tuple


@dataclass
class ControlBuilder:
    net: Any
    model: Model
    slight: float = 0.0
    """The half-width in p.u. of voltage up to which a band is not reserved."""
    outages: Iterable[Contingency] = ()
    lags: dict[float, Lag] = field(default_factory=dict)
    """By control level, how the voltages can still move after its turn."""
    movers: list[Mover] = field(default_factory=list)
    reserves: dict[int, float] = field(default_factory=dict)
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
    _windings: list[tuple[int, Winding]] = field(default_factory=list)
    _flows: list[tuple[int, int, int, float]] = field(default_factory=list)
    """Readings of tabled windings: the regulator, which unknown, which winding, and the weight."""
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
        """The node of a bus, or -1 if the bus is not supplied."""
        return int(self.model.bus_nodes[self.places(source, "bus", bus)[0]])

    def terminal(
        self, source: Source, results: str, label: int, variable: str, forms: Sequence[str]
    ) -> tuple[int, int]:
        """The branch and its end whose flow is in a cell of the results. The branch is -1 if it is switched off."""
        ends = {form.format(name): end for name, end in TERMINALS.get(results, {}).items() for form in forms}
        if variable not in ends:
            source.refuse(
                f"it measures {variable} of {results}, and not a branch's {' or '.join(forms).replace('{}', '*')}"
            )
        (winding, side), table = ends[variable], results.removeprefix("res_")
        return int(self.model.branches[table][1][winding, self.places(source, table, label)[0]]), side

    def grids(self) -> Iterator[Grid]:
        """The intact grid, and that after each outage and each switching plan."""
        yield self.model.grid
        yield from (outage.grid(self.model) for outage in self.outages)

    def lag(self, source: Source, node: int) -> float:
        """By how much later levels can move a voltage, once this controller has had its turn."""
        lag = self.lags.get(max(source.levels))
        if lag is None or not lag.moves[node] > self.slight:
            return 0.0
        caveat = (
            f"Controllers on level {max(source.levels):g} do not answer later ones, such as {lag.source}. The most "
            "that those can change is reserved. A controller answers them if it has their level too: level=[0, 1]."
        )
        self.caveats += [caveat] * (caveat not in self.caveats)
        return float(lag.moves[node])

    def check_answers(self, source: Source, to_active_power: bool = False) -> None:
        """Refuse a controller that cannot do without an answer to later levels."""
        lag = self.lags.get(max(source.levels))
        if lag is not None and (lag.is_active or not to_active_power):
            levels = sorted({*source.levels, max(lag.source.levels)})
            mend = f"Let it answer, with net.controller.at[{source.row}, 'level'] = {levels}"
            source.refuse(
                f"{lag.source} on a later level can change what it measures by too much to reserve", mend=mend
            )

    def claim(self, source: Source, what: Any, wording: str) -> None:
        """Note that a controller sets a cell or holds a voltage. A second would fight it, and is refused."""
        if what in self._owners:
            source.refuse(f"{self._owners[what]} also {wording}")
        self._owners[what] = source

    def claim_cell(self, source: Source, cell: Cell) -> None:
        self.claim(source, cell, "sets {2} of {0} {1}".format(*cell))

    def is_claimed(self, cell: Cell) -> bool:
        return cell in self._owners

    def claim_voltage(self, source: Source, node: int) -> None:
        if self.model.grid.is_controlled[node]:
            source.refuse(
                f"a generator already holds the voltage of bus {self.model.bus_of(node)}", "controllers='off'"
            )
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
        """Begin a regulator. The readings, actuators and terms that are added next belong to it."""
        self._regulators.append((element, index))

    def add_reading(self, block: str, index: int, weight: float) -> None:
        self._readings.append((len(self._regulators) - 1, block, index, weight))

    def hold_voltage(
        self, sources: Sequence[Source], node: int, low: float, high: float, beyond: float = 0.0, spare: float = 0.0
    ) -> None:
        """Make the error that of a voltage, against a set-point or a band. On three phases, that of their mean.

        The voltage can get ``beyond`` either edge. Some of the controllers have a band that is narrower, by ``spare``.
        """
        self.claim_voltage(sources[0], node)
        for own in self.model.on_phases(np.array(node)).tolist():
            self.add_reading("vm", own, 1 / len(self.model.phases))
        if (lag := self.lag(sources[0], node) if sources[0].controller else 0.0) > LARGEST_LAG:
            self.check_answers(sources[0])
        self.add_target(sources, low - beyond - lag, high + beyond + lag, -1.0, beyond + lag + spare)

    def add_target(
        self, sources: Sequence[Source], low: float, high: float, weight: float, reserve: float = 0.0
    ) -> None:
        """Read an input that lies anywhere in a band of voltages. ``reserve`` is the controllers' `RESERVE`."""
        slot = int(self.add_inputs([(low + high) / 2])[0])
        self.add_reading("inputs", slot, weight)
        if high - low > 2 * self.slight:
            self.add_band(sources, Band(*self._regulators[-1], slot, low, high), reserve)

    def add_band(self, sources: Sequence[Source], band: Band, reserve: float) -> None:
        self.bands.append(band)
        self.reserves |= {source.row: max(float(reserve), self.reserves.get(source.row, 0.0)) for source in sources}

    def add_meter(self, element: str, index: int, terminal: tuple[int, int], weight: complex) -> int:
        """A regulator without actuators, whose drive is then the real part of a weighted flow. Returns its number."""
        self.add_regulator(element, index)
        if terminal[0] >= 0:
            self.add_branch_terms(*terminal, -weight)
        return len(self._regulators) - 1

    def add_windings(self, actuator: int, windings: Iterable[Winding]) -> None:
        """Replace an actuator's terms by tabled windings. A zero term stays, as `PowerTerms` cannot be empty."""
        self._windings += [(actuator, winding) for winding in windings]
        self.add_shunt_term(actuator, self._actuators[actuator][8], 0j)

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
        points: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> int:
        """Add an actuator, and return its number. ``factor`` holds the offset, the step and the exponent."""
        owner, start = len(self._regulators) - 1, min(max(start, stops[0]), stops[1])
        offset, step, exponent = factor
        self.readouts.append(Readout(cell, NAME, len(self._actuators), thyristors=thyristors, points=points))
        slot = int(self.add_inputs([0.0])[0])
        self.switched += [(len(self._actuators), slot)] * is_switched
        self._actuators.append(
            (owner, start, rate, *stops, offset + 0j, step + 0j, exponent, node, branch, is_switched, slot)
        )
        return len(self._actuators) - 1

    def add_shunt_term(self, actuator: int, node: int, power: complex, exponent: int = 0) -> None:
        """Let a node draw ``power`` times the actuator's factor less one, times its magnitude to 2 + ``exponent``."""
        self._terms.append((complex(power), actuator, NO_ACTUATOR, 1.0, node, node, exponent, -1, -1))

    def add_branch_terms(self, branch: int, side: int, weight: complex | None = None) -> None:
        """What a tap adds at one end of its branch. With a weight: the real part of the weighted power, as an error."""
        tabled = [unit for unit, (_, winding) in enumerate(self._windings) if winding.branch == branch]
        if tabled and weight is not None:
            for part, factor in enumerate((weight.real, -weight.imag)):
                self._flows.append((len(self._regulators) - 1, 2 * side + part, tabled[0], factor))
            weight = 0j  # the terms still tell when the branch is out
        phases, actuators = range(len(self.model.phases)), list(enumerate(self._actuators))
        taps = {own[8] + phase: number for number, own in actuators if own[9] == branch for phase in phases}
        for phase in phases:
            self._add_conductor_terms(branch + phase, side, weight, taps)

    def _add_conductor_terms(self, branch: int, side: int, weight: complex | None, taps: dict[int, int]) -> None:
        grid = self.model.closed_grid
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
        if self._windings:
            devices.append(_tabled_windings(grid, *zip(*self._windings, strict=True)))
        for regulator, unknown, unit, weight in self._flows:
            self._readings.append((regulator, WINDINGS, unknown * len(self._windings) + unit, weight))
        for device in (device for device in devices if isinstance(device, TabledWindings | TabledLosses)):
            device.positions += len(self._regulators)  # so far they count from the first actuator
        if self._regulators:
            elements, indices = _arrays(self._regulators)
            terms = PowerTerms(*_arrays(sorted(self._terms, key=lambda term: term[-1] >= 0)))
            parts = Actuators(*_arrays(self._actuators)), terms, Readings(*_arrays(self._readings))
            devices.append(Regulators.of(elements.astype(object), indices, *parts))
        names = ("copies", "overridden", "bands", "switched", "readouts", "caveats")
        controls = replace(controls, **{name: (*getattr(controls, name), *getattr(self, name)) for name in names})  # type: ignore[arg-type]
        controls = replace(controls, reserves=(*controls.reserves, *self.reserves.items()))
        grid = replace(grid, inputs=np.concatenate([grid.inputs, self.inputs]), devices=(*grid.devices, *devices))
        return replace(self.model, grid=grid, controls=controls)


def beyond_band(builder: ControlBuilder, source: Source, width: float, step: float) -> float:
    """How far a voltage can get beyond its band. If one step can jump the band, the controller hunts around it."""
    if width >= step:
        return 0.0
    builder.caveats.append(
        f"The band of {source} is {width:.3g} p.u. wide, and one step can move its voltage by {step:.3g} p.u. "
        "It can hunt, so one whole step from either edge is reserved."
    )
    return step - width


def _tabled_windings(grid: Grid, actuators: Sequence[int], windings: Sequence[Winding]) -> TabledWindings:
    elements, labels, branches, offsets, steps, exponents = _arrays([winding[:6] for winding in windings])
    curves = (Polylines.through([winding[part] for winding in windings]) for part in (6, 7, 8))  # type: ignore[misc]
    where = elements.astype(object), labels, branches, grid.ends[:, branches], np.array(actuators)
    return TabledWindings(*where, offsets, steps, exponents.T, *curves)  # type: ignore[arg-type]


def _arrays(rows: Sequence[tuple]) -> list[np.ndarray]:
    return [np.array(values) for values in zip(*rows, strict=True)]
