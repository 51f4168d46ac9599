"""The user's table of costs: checked, and turned into the measures that it allows on a net."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.controllers.q_models import NotModelled, QCurve, points_of
from pandapower_vfb._adapter.distances import distances_from
from pandapower_vfb._adapter.measures import KINDS, Choice, Measure, has_tap_changer
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._errors import InvalidArgument

MOST_ROWS = 1_000
PRICES = ("cost", "cost_per_km", "cost_per_mwh")
NUMBERS = (*PRICES, "vm_lower_pu", "vm_upper_pu")
COLUMNS = ("measure", "element", "std_type", "index", "value", *NUMBERS)
SHORTEST_KM = 0.001  # a new line to a bus at the same place still needs an impedance
RATED_WITHIN = 0.12  # a winding's rated voltage against its bus's
_USED = {
    "replace": ("element", "std_type", "index", "cost_per_km"),
    "parallel": ("element", "index", "cost_per_km"),
    "regulate": ("element", "index", "vm_lower_pu", "vm_upper_pu"),
    "power_factor": ("value",),
    "curtail": ("cost_per_mwh",),
    "move": ("element", "std_type", "index", "cost_per_km"),
}
_LEVELS_KV = {"LV": (0.0, 1.0), "MV": (1.0, 60.0), "HV": (60.0, math.inf)}
_KV_IN_NAME = re.compile(r"(\d+(?:\.\d+)?) ?kV|-ST1A (\d+\.\d+)$")
_ZERO_SEQUENCE = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial", "vector_group"),
}


@dataclass(frozen=True)
class CostRow:
    place: str
    """Where the row stands, in words, such as ``costs, row 3``."""
    cells: Mapping[str, Any]
    """The row's filled cells, by column."""

    @classmethod
    def checked(cls, place: str, given: Mapping[str, Any]) -> CostRow:
        cells = {name: cell.strip() if isinstance(cell, str) else cell for name, cell in given.items()}
        row = cls(place, {name: cell for name, cell in cells.items() if not _is_empty(cell)})
        kind = row.cells.get("measure")
        if not (isinstance(kind, str) and kind in KINDS):
            row.refuse(f"the measure must be one of {', '.join(KINDS)}, not {kind!r}")
        for name, cell in row.cells.items():
            if name in NUMBERS and not (is_number(cell) and math.isfinite(cell)):
                row.refuse(f"{name} must be a number, not {cell!r}")
            if name in PRICES and cell < 0:
                row.refuse(f"{name} is {cell:g}, and must not be negative")
            if name not in ("measure", "cost", *_USED[kind]) and not (name in NUMBERS and cell == 0):
                row.refuse(f"{name} does not apply to {kind}. Leave that cell empty")
        if kind != "power_factor" and not row.cells.keys() & PRICES:
            row.refuse(f"it has no {' or '.join(['cost', *(name for name in _USED[kind] if name in PRICES)])}")
        return row

    @property
    def kind(self) -> str:
        return self.cells["measure"]

    def refuse(self, problem: str) -> NoReturn:
        raise InvalidArgument(f"{self.place}: {problem}.")

    def needed(self, name: str) -> Any:
        if name not in self.cells:
            self.refuse(f"{self.kind} needs the column {name}")
        return self.cells[name]

    def price(self, name: str) -> float:
        return float(self.cells.get(name, 0.0))

    def allowed(self, net: Any, element: str, fits: np.ndarray, misfit: str) -> np.ndarray:
        """The positions of the rows that may have the measure. ``misfit`` says what is wrong with any other."""
        table, given = net[element], self.cells.get("index")
        if given is None:
            return np.flatnonzero(fits & in_service(table))
        words = re.split(r"[\s,;]+", given.strip("[]() ")) if isinstance(given, str) else given
        labels = [_label(word) for word in (words if pd.api.types.is_list_like(words) else [words])]
        if None in labels:
            self.refuse(f"index must be labels of net.{element}, such as 3 or 3 4 5, not {given!r}")
        for label, place in zip(labels, places := table.index.get_indexer(labels), strict=True):
            if place < 0:
                self.refuse(f"net.{element} has no row {label}")
            if not fits[place]:
                self.refuse(f"{element} {label} {misfit}")
        return np.unique(places[in_service(table)[places]])


def cost_rows(costs: Any, name: str = "costs") -> list[CostRow]:
    """The checked rows of a table of costs. An index named ``place`` says in words where each row stands."""
    if not isinstance(costs, pd.DataFrame):
        raise InvalidArgument(f"costs must be a DataFrame, or a CSV or Excel file, not {type(costs).__name__}")
    if len(costs) > MOST_ROWS:
        raise InvalidArgument(f"{name} has {len(costs):,} rows, and at most {MOST_ROWS:,} are supported")
    if len(twice := costs.columns[costs.columns.duplicated()]):
        raise InvalidArgument(f"{name} has more than one column {twice[0]!r}")
    for heading in (str(one) for one in costs.columns if one not in COLUMNS):
        # Other columns are the user's notes, but a misspelt price would count as nothing.
        close = difflib.get_close_matches(heading.lower(), COLUMNS, 1, 0.8)
        if close or heading.lower().startswith(("cost_per", "cost per")):
            raise InvalidArgument(f"{name} has a column {heading!r}. Did you mean {(close or [PRICES[1]])[0]!r}?")
    if "measure" not in costs or not len(costs):
        raise InvalidArgument(f"{name} needs a column 'measure', and a row for each of {', '.join(KINDS)} on offer")
    known = costs[[one for one in COLUMNS if one in costs]].to_dict("records")
    places = (f"{name}, {label if costs.index.name == 'place' else f'row {label}'}" for label in costs.index)
    return list(map(CostRow.checked, places, known))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Catalogue:
    """The measures that the costs allow on a net, in groups. A plan takes at most one choice from each group."""

    branches: dict[tuple[str, int], list[Choice]] = field(default_factory=dict)
    """The choices for each line or transformer, by table and label."""
    regulators: dict[int, list[Choice]] = field(default_factory=dict)
    """The choices of tap controllers, by the node that they would hold. All transformers there get one together."""
    power_factors: list[Choice] = field(default_factory=list)
    curtailments: list[Choice] = field(default_factory=list)
    moves: list[Choice] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, rows: Sequence[CostRow], net: Any, plant: Plant, nodes: pd.Series, phases: int) -> Catalogue:
        """The catalogue that these rows of costs allow. ``nodes`` has each bus's node, or -1 if it is not supplied."""
        own = cls()
        cheapest: dict[tuple[str, int], dict[str | None, Measure]] = {}
        for row in rows:
            if row.kind in ("replace", "parallel"):
                for one in _reinforcements(row, net, phases):
                    by_type = cheapest.setdefault((one.element, one.element_index), {})  # type: ignore[arg-type]
                    by_type[one.std_type] = min(one, by_type.get(one.std_type, one), key=lambda one: one.cost)
            elif row.kind == "regulate":
                for node, choice in _regulators(row, net, nodes):
                    own.regulators.setdefault(node, []).append(choice)
            elif row.kind == "power_factor":
                own.power_factors.append((_power_factor(row, plant),))
            elif row.kind == "curtail":
                own.curtailments.append(
                    (Measure("curtail", row.price("cost"), cost_per_mwh=row.price("cost_per_mwh")),)
                )
            else:
                own._add_moves(row, net, plant, nodes, phases)
        for element, by_type in cheapest.items():
            choices, second = [(one,) for one in by_type.values()], by_type.get(None)
            own.branches[element] = choices + [(one, second) for one in by_type.values() if second and one.std_type]
        return own

    @property
    def groups(self) -> list[list[Choice]]:
        return [*self.branches.values(), *self.regulators.values(), self.power_factors, self.curtailments, self.moves]

    @property
    def kinds(self) -> list[str]:
        offered = {one.measure for group in self.groups for choice in group for one in choice}
        return [kind for kind in KINDS if kind in offered]

    def without_types(self, element: str, labels: set[int]) -> Catalogue:
        """The catalogue without new types and controllers for these rows. Parallel circuits stay."""

        def is_barred(one: Measure) -> bool:
            return one.measure != "parallel" and one.element == element and one.element_index in labels

        def kept(group: list[Choice]) -> list[Choice]:
            return [choice for choice in group if not any(map(is_barred, choice))]

        branches = {key: own for key, group in self.branches.items() if (own := kept(group))}
        regulators = {key: own for key, group in self.regulators.items() if (own := kept(group))}
        return replace(self, branches=branches, regulators=regulators)

    def _add_moves(self, row: CostRow, net: Any, plant: Plant, nodes: pd.Series, phases: int) -> None:
        if row.cells.get("element", "line") != "line":
            row.refuse("move lays a line, so its element must be line, or empty")
        std_type, kv = _checked_type(row, net, "line", phases), column(net, "bus", "vn_kv")
        own_kv = kv[net.bus.index.get_loc(plant.bus)]
        if not _line_fits(row, net, std_type, np.array([own_kv]), is_named=True).all():
            row.refuse(f"{std_type!r} is a type of another voltage than the plant's {own_kv:g} kV")
        places = row.allowed(net, "bus", np.isclose(kv, own_kv, 0.01), f"is not at the plant's {own_kv:g} kV")
        km, unit = distances_from(net, plant.bus)
        km = km.iloc[places].dropna().clip(lower=SHORTEST_KM)
        for bus, length in km[~nodes[km.index].isin([-1, nodes[plant.bus]])].items():
            cost = row.price("cost") + row.price("cost_per_km") * length
            self.moves.append((Measure("move", cost, "bus", int(bus), std_type, length),))  # type: ignore[call-overload]
        self.caveats.append(
            f"A new line is as long as the straight way, with net.bus.geo in {unit}. A route is longer."
        )


def _is_empty(cell: Any) -> bool:
    return cell == "" if isinstance(cell, str) else pd.api.types.is_scalar(cell) and bool(pd.isna(cell))


def _label(word: Any) -> int | None:
    if isinstance(word, str):
        return int(word.partition(".")[0]) if re.fullmatch(r"-?\d{1,18}(\.0)?", word) else None
    return int(word) if is_number(word) and float(word).is_integer() else None


def _checked_type(row: CostRow, net: Any, element: str, phases: int) -> str:
    name, known = str(row.needed("std_type")), net.std_types[element]
    if name not in known:
        close = "".join(f" Did you mean {one!r}? If not," for one in difflib.get_close_matches(name, known, 1))
        row.refuse(f"net.std_types has no {element} type {name!r}.{close or ' You can'} add it with create_std_type")
    if phases > 1 and (missing := [one for one in _ZERO_SEQUENCE[element] if known[name].get(one) is None]):
        row.refuse(f"on three phases, the type {name!r} needs {missing[0]}")
    return name


def _line_fits(row: CostRow, net: Any, std_type: str, kv: np.ndarray, is_named: bool) -> np.ndarray:
    """Whether a type can be used at each of these voltages, by its name, its rating, or where the net uses it."""
    rated = [float(one or other) for one, other in _KV_IN_NAME.findall(std_type)]
    level = net.std_types["line"][std_type].get("voltage_rating")
    if rated:
        low = next(low for low, high in _LEVELS_KV.values() if rated[-1] <= high)
        return (kv > low) & (kv <= rated[-1] * (1 + RATED_WITHIN))
    if isinstance(level, str) and level in _LEVELS_KV:
        return (kv > _LEVELS_KV[level][0]) & (kv <= _LEVELS_KV[level][1])
    in_use = net.bus["vn_kv"].loc[net.line["from_bus"][net.line["std_type"] == std_type]]
    if len(in_use):
        return np.isin(kv, in_use)
    if not is_named and kv.max(initial=0) > (1 + RATED_WITHIN) * kv.min(initial=math.inf):
        row.refuse(f"the type {std_type!r} has no voltage_rating, and the net's lines differ in voltage. Give an index")
    return np.ones(len(kv), bool)


def _reinforcements(row: CostRow, net: Any, phases: int) -> Iterator[Measure]:
    is_trafo = str(row.cells.get("std_type")) in net.std_types["trafo"]
    element = row.needed("element") if row.kind == "parallel" else row.cells.get("element", ("line", "trafo")[is_trafo])
    if not (isinstance(element, str) and element in ("line", "trafo")):
        row.refuse(f"element must be line or trafo, not {element!r}")
    if element == "trafo" and row.price("cost_per_km"):
        row.refuse("a transformer has no length. Give its price as cost")
    table, std_type = net[element], None
    fits, circuits = np.ones(len(table), bool), np.ones(len(table))
    differs = fits
    if row.kind == "replace":
        std_type, circuits = _checked_type(row, net, element, phases), column(net, element, "parallel")
        values, kv = net.std_types[element][std_type], net.bus["vn_kv"]
        if element == "line":
            fits = _line_fits(row, net, std_type, kv.loc[table["from_bus"]].to_numpy(), "index" in row.cells)
            telling = ["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka"]
        else:
            gaps = (values[f"vn_{side}_kv"] / kv.loc[table[f"{side}_bus"]].to_numpy() - 1 for side in ("hv", "lv"))
            fits = np.abs(list(gaps)).max(axis=0) <= RATED_WITHIN
            telling = ["sn_mva", "vk_percent", "vkr_percent", "vn_hv_kv", "vn_lv_kv"]
        if not fits.any():
            row.refuse(f"{std_type!r} is a type of another voltage than every {element} of the net")
        differs = np.abs(table[telling].to_numpy(float) - [values[name] for name in telling]).max(axis=1) > 1e-3
    places = row.allowed(net, element, fits, f"has another voltage than the type {std_type!r}")
    lengths = column(net, element, "length_km") if element == "line" else np.zeros(len(table))
    costs = (row.price("cost") + row.price("cost_per_km") * lengths) * circuits
    places = places[differs[places]]
    for label, cost, length in zip(*(cells[places].tolist() for cells in (table.index, costs, lengths)), strict=True):
        yield Measure(row.kind, cost, element, label, std_type, length if element == "line" else None)


def _regulators(row: CostRow, net: Any, nodes: pd.Series) -> Iterator[tuple[int, Choice]]:
    if row.cells.get("element", "trafo") != "trafo":
        row.refuse("regulate is for a trafo")
    low, high = (float(row.needed(f"vm_{side}_pu")) for side in ("lower", "upper"))
    if not 0.5 < low < high < 1.5:
        row.refuse(f"the band must be in p.u., such as 0.99 to 1.01, not {low:g} to {high:g}")
    can = np.array([has_tap_changer(cells) for cells in net.trafo.to_dict("records")], bool)
    places = row.allowed(net, "trafo", can, "has no tap changer: it needs tap_side, tap_min, tap_max, tap_step_percent")
    if not can.any():
        row.refuse("no trafo has a tap changer: it needs tap_side, tap_min, tap_max and tap_step_percent")
    held = nodes[net.trafo["lv_bus"]].set_axis(net.trafo.index)
    acting = (one for one in net.controller["object"][in_service(net.controller)] if hasattr(one, "trafobus"))
    taken = {-1, *nodes[net.ext_grid["bus"]], *(node for one in acting for node in nodes[np.ravel(one.trafobus)])}
    for node, own in held.iloc[places].groupby(held.iloc[places]):
        if node not in taken:
            measure = Measure("regulate", row.price("cost"), "trafo", vm_lower_pu=low, vm_upper_pu=high)
            yield int(own.iloc[0]), tuple(measure._replace(element_index=label) for label in own.index.tolist())


def _power_factor(row: CostRow, plant: Plant) -> Measure:
    value = row.needed("value")
    if is_number(value):
        if not 0 < abs(value) <= 1:
            row.refuse(f"a power factor must be between -1 and 1, and not 0; it is {value:g}")
        return Measure(row.kind, row.price("cost"), power_factor=float(value))
    try:
        if not isinstance(value, str):
            curve = QCurve.of(value)[0]
        elif re.fullmatch(r"Q\(V\)(\s+[^\s:]+:[^\s:]+){2,}", value, re.IGNORECASE):
            curve = QCurve(*points_of(*zip(*(pair.split(":") for pair in value.split()[1:]), strict=True)))
        else:
            row.refuse(
                f"value must be a power factor, a Q model, or points as in Q(V) 1.02:0 1.05:-0.33; not {value!r}"
            )
    except NotModelled as problem:
        row.refuse(f"its value cannot be used, as {problem}")
    if plant.profile is not None and (plant.profile < 0).any():
        row.refuse("a Q model does not allow a plant whose profile is negative")
    return Measure(row.kind, row.price("cost"), q_model=curve)
