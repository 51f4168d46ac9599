"""Limits on the active power through a set of branches."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pandapower_vfb._adapter.limits import Limits
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.nminus1_cases import checked_labels, checked_name
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.three_phase.components import PHASES
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.devices.regulators import NAME, actuator_factor
from pandapower_vfb._grid.devices.tabled import TabledWindings
from pandapower_vfb._grid.limits import RELAXED_BY, Label, MaxLoading, Threshold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.state import Layout
from pandapower_vfb._grid.tapped_loading import TappedLoading
from pandapower_vfb._kernel.expressions import Expression, Phasor, program_of
from pandapower_vfb._kernel.margins import Margins

INTERFACE = "interface"
"""The element that results name."""
MOST_BRANCHES = 10_000  # in all interfaces together
_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}
LIMITS = ("min_p_mw", "max_p_mw", "min_p_nminus1_mw", "max_p_nminus1_mw")
_KEY = "vfb_interfaces"


@dataclass(frozen=True)
class Interface:
    """A limit on the sum of the active power that enters some branches, for the option ``interfaces``.

    Args:
        name: What results call it: text or a whole number.
        line: Labels of ``net.line``. Each counts at its from side.
        trafo: Labels of ``net.trafo``. Each counts at its high-voltage side.
        reverse: Pairs such as ``("line", 3)``, for those of these branches that count at their other end.
        min_p_mw, max_p_mw: The limits of the sum, in MW. None is no limit.
        min_p_nminus1_mw, max_p_nminus1_mw: Those after an outage; by default the same.

    Example:
        >>> import pandapower.networks as pn
        >>> import pandapower_vfb as pp_vfb
        >>> export = Interface("export", line=[0], max_p_mw=100)
        >>> point = pp_vfb.boundary_point(pn.case9(), pp_vfb.Axis.bus(4), interfaces=[export])
        >>> round(point.distance, 1), point.limit, point.element_index
        (27.6, 'max_p_mw', 'export')
    """

    name: Any
    _: KW_ONLY
    line: Sequence[int] = ()
    trafo: Sequence[int] = ()
    reverse: Sequence[tuple[str, int]] = ()
    min_p_mw: float | None = None
    max_p_mw: float | None = None
    min_p_nminus1_mw: float | None = None
    max_p_nminus1_mw: float | None = None

    def __post_init__(self) -> None:
        own = vars(self)  # the class is frozen for its users
        own["name"] = checked_name("An interface", self.name)
        what = f"Interface {self.name!r}"
        own |= {table: checked_labels(f"{what}: {table}", own[table]) for table in _SIDES}
        if not (branches := [(table, row) for table in _SIDES for row in own[table]]):
            raise InvalidArgument(f"{what} is empty. Name a line or a trafo.")
        for pair in self.reverse if isinstance(self.reverse, Sequence) else [self.reverse]:
            if not (isinstance(pair, tuple | list) and tuple(pair) in branches):
                raise InvalidArgument(f"{what}: reverse must list its own branches, like [{branches[0]}], not {pair!r}")
        own["reverse"] = tuple((str(table), int(row)) for table, row in self.reverse)
        for name in (name for name in LIMITS if own[name] is not None):
            if not (is_number(own[name]) and np.isfinite(own[name])):
                raise InvalidArgument(f"{what}: {name} must be a finite number or None, not {own[name]!r}")
            own[name] = float(own[name])
        if np.isnan(limits := self._limits).all():
            raise InvalidArgument(f"{what} has no limit. Give it min_p_mw or max_p_mw.")
        if (limits[:, 0] >= limits[:, 1]).any():
            raise InvalidArgument(f"{what}: its least power must be below its greatest, also after an outage")

    def __repr__(self) -> str:
        given = {key: list(value) if isinstance(value, tuple) else value for key, value in vars(self).items()}
        cells = (f", {key}={value}" for key, value in given.items() if key != "name" and value not in (None, []))
        return f"Interface({self.name!r}{''.join(cells)})"

    @property
    def _limits(self) -> np.ndarray:
        """The limits in MW: a row for the intact grid and one for outages, with NaN for no limit."""
        limits = np.array([getattr(self, name) for name in LIMITS], float).reshape(2, 2)
        return np.where(np.isnan(limits), limits[0], limits)

    @property
    def _terminals(self) -> list[tuple[str, int, int]]:
        """The table, the row and the end of each branch."""
        return [(table, row, int((table, row) in self.reverse)) for table in _SIDES for row in getattr(self, table)]


@dataclass(frozen=True, eq=False)
class _InterfaceFlow:
    """The terminals of one interface. They stand as loadings, whose rows give their currents in per unit."""

    parts: tuple[Threshold, ...]
    windings: TabledWindings | None
    sn_mva: float

    def on(self, grid: Grid) -> _InterfaceFlow:
        return replace(self, parts=tuple(part.on(grid, grid.is_dead) for part in self.parts))

    def formula(self, layout: Layout) -> Expression:
        """The formula of the active power through the interface, in MW."""
        terminals = (part.only(np.array([row])) for part in self.parts for row in range(len(part)))
        terms = [self._power(one, layout) for one in terminals] or [0.0 * layout.read("vm", np.zeros(1, int))]
        while len(terms) > 1:  # in pairs, or a long sum would nest too deeply
            terms = [sum(terms[first + 1 : first + 2], terms[first]) for first in range(0, len(terms), 2)]
        return terms[0] * self.sn_mva

    def _power(self, terminal: Any, layout: Layout) -> Expression:
        if self.windings is not None and len(units := np.flatnonzero(self.windings.branches == terminal.branches)):
            is_to = self.windings.ends[1, units] == terminal.nodes
            return layout.read(self.windings.name, 2 * is_to * len(self.windings.branches) + units)
        voltage, weights = layout.voltages(terminal.nodes), list(terminal.currents.values)
        if isinstance(terminal, TappedLoading):
            position = layout.read(NAME, terminal.slots)
            factor = actuator_factor(position, terminal.offsets, terminal.steps, terminal.exponents)
            weights = [
                factor * one + other
                for one, other in zip(terminal.tapped.values, terminal.untapped.values, strict=True)
            ]
            voltage = voltage * factor if terminal.at_tap.item() else voltage
        currents: list[Phasor] = [
            layout.voltages(nodes) * own for nodes, own in zip(terminal.currents.columns, weights, strict=True)
        ]
        return (voltage * sum(currents[1:], currents[0]).conj()).real


@dataclass(frozen=True, eq=False)
class MinFlow(Threshold):
    """A lower limit on the MW through interfaces. ``indices`` are the interfaces' names."""

    name: ClassVar[str] = "min_p_mw"
    sign: ClassVar[float] = 1.0
    is_by_phase: ClassVar[bool] = False
    flows: np.ndarray
    sizes: np.ndarray
    """The MW that make a margin of one."""

    def label(self, row: int) -> Label:
        return Label(self.name, INTERFACE, self.indices[row])

    def measurement(self, layout: Layout) -> Margins:
        return Margins.of_formulas(program_of([flow.formula(layout) for flow in self.flows]))

    def scale(self) -> tuple[Any, Any]:
        return -self.sign * self.thresholds / self.sizes, self.sign / self.sizes

    def just_past(self, quantities: np.ndarray) -> np.ndarray:
        return quantities - self.sign * RELAXED_BY * np.maximum(np.abs(quantities), RELAXED_BY)

    def on(self, grid: Grid, moves_vm: np.ndarray) -> Threshold:
        own = self.only(np.isfinite(self.thresholds))
        return replace(own, flows=np.array([flow.on(grid) for flow in own.flows], object))

    def with_admittances(self, branches: np.ndarray, before: Grid, after: Grid) -> Threshold:
        parts = (tuple(part.with_admittances(branches, before, after) for part in flow.parts) for flow in self.flows)
        flows = [replace(flow, parts=own) for flow, own in zip(self.flows, parts, strict=True)]
        return replace(self, flows=np.array(flows, object))


@dataclass(frozen=True, eq=False)
class MaxFlow(MinFlow):
    name: ClassVar[str] = "max_p_mw"
    sign: ClassVar[float] = -1.0


def interfaces_of(given: Any) -> tuple[Interface, ...]:
    """The checked interfaces of the option ``interfaces``. A result's file has each as a dict of its keywords."""
    own = [given] if isinstance(given, Interface) else [] if given is None else given
    if not (isinstance(own, list | tuple) and all(isinstance(one, Interface | Mapping) for one in own)):
        raise InvalidArgument(f"interfaces must be a list of Interface, not {given!r}")
    try:
        interfaces = tuple(one if isinstance(one, Interface) else Interface(**one) for one in own)
    except TypeError:
        raise InvalidArgument(f"interfaces must be a list of Interface, not {given!r}") from None
    if sum(len(one.line) + len(one.trafo) for one in interfaces) > MOST_BRANCHES:
        raise InvalidArgument(f"interfaces has more than the {MOST_BRANCHES:,} branches that are supported")
    names: set[Any] = set()
    for name in (one.name for one in interfaces):
        if name in names:
            raise InvalidArgument(f"interfaces has two with the name {name!r}")
        names.add(name)
    return interfaces


def with_interfaces(limits: Limits, net: Any, model: Model, interfaces: Sequence[Interface]) -> Limits:
    if not interfaces:
        return limits
    count, values = len(interfaces), np.array([one._limits for one in interfaces])
    labels = np.full(count, INTERFACE, object), np.array([one.name for one in interfaces], object), np.zeros(count, int)
    flows = np.array([_flow(net, model, one) for one in interfaces], object)
    sizes = np.nanmax(np.abs(values), axis=(1, 2))
    sizes = np.where(sizes > 0, sizes, model.sn_mva)
    intact, after_outage = (
        tuple(kind(*labels, values[:, state, side], flows, sizes) for side, kind in enumerate((MinFlow, MaxFlow)))
        for state in (0, 1)
    )
    return replace(limits, intact=limits.intact + intact, after_outage=limits.after_outage + after_outage)


def _flow(net: Any, model: Model, interface: Interface) -> _InterfaceFlow:
    grid = model.closed_grid
    branches, sides = np.array(list(_conductors(net, model, interface)), int).reshape(-1, 2).T
    currents, ones = grid.currents[sides * grid.ends.shape[1] + branches], np.ones(len(branches))
    terminals = MaxLoading(branches, branches, grid.ends[sides, branches], ones, currents, ones == 0, branches)
    windings = next((device for device in grid.devices if isinstance(device, TabledWindings)), None)
    return _InterfaceFlow(TappedLoading.split(terminals, grid), windings, model.sn_mva)


def _conductors(net: Any, model: Model, interface: Interface) -> Iterator[tuple[int, int]]:
    """The interface's conductors, each with the end at which it counts.

    A branch that is off in every state has none.
    """
    for table, row, side in interface._terminals:
        if row not in net[table].index:
            raise InvalidArgument(f"Interface {interface.name!r}: net.{table} has no row {row}")
        labels, branches = model.branches[table]
        if (first := branches[0, labels.get_loc(row)]) >= 0:
            yield from ((first + phase, side) for phase in range(len(model.phases)))


def mark_interfaces(net: Any, interfaces: Sequence[Interface]) -> None:
    """Store the interfaces in this copy of the user's net, where `interface_mw` finds them."""
    if interfaces:
        net[_KEY] = [[one.name, list(map(list, one._terminals))] for one in interfaces]


def interface_mw(net: Any, name: Any, has_three_phases: bool) -> float:
    """The MW through an interface, from the results of pandapower's own power flow."""
    (terminals,) = (own for other, own in net[_KEY] if other == name)
    suffix, phases = ("_3ph", [f"_{phase}" for phase in PHASES]) if has_three_phases else ("", [""])
    cells = (
        net[f"res_{table}{suffix}"].at[row, f"p{phase}_{_SIDES[table][side]}_mw"]
        for table, row, side in terminals
        for phase in phases
    )
    return float(np.nansum(list(cells)))
