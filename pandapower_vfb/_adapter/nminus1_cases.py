"""Outages and their switching plans, as users name them and as they are written into a net."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from numbers import Integral
from typing import Any, NamedTuple

import pandas as pd
from pandas.api.types import is_list_like

from pandapower_vfb._adapter.charging import switch_off_charging
from pandapower_vfb._adapter.checks import in_service
from pandapower_vfb._adapter.links import SWITCHED_TABLES
from pandapower_vfb._errors import InvalidArgument

MOST_OUTAGES = 100_000
OUTAGE_TABLES = ("line", "trafo", "trafo3w", "impedance", "gen", "ext_grid", "sgen", "load", "shunt", "bus")
MOVES = ("close", "open")
NAMED = "outage"
"""The element of an outage that is known by its name."""
_ALL = ("line", "trafo", "trafo3w", "gen")
_FORM = """nminus1_cases must be "all", a list of Outage, or like {"line": {"index": [1, 2]}}"""


class Plan(NamedTuple):
    """The rows of ``net.switch`` that are moved after an outage."""

    closed: tuple[int, ...] = ()
    opened: tuple[int, ...] = ()

    def __str__(self) -> str:
        moves = zip(self, self._fields, strict=True)
        return " and ".join(
            f"switch{'es' * (len(own) > 1)} {', '.join(map(str, own))} {how}" for own, how in moves if own
        )


class OutageLabel(NamedTuple):
    """A row of a table, or `NAMED` and a name."""

    element: str
    element_index: Any

    def __str__(self) -> str:
        return f"{self.element} {self.element_index!r}"


class OutageState(NamedTuple):
    """An outage and the switches that have moved so far."""

    label: OutageLabel
    plan: Plan


@dataclass(frozen=True)
class Outage:
    """Rows of the net that fail together, for the option ``nminus1_cases``. Each keyword takes labels of its table.

    Args:
        name: What results call it: text or a whole number.
        close: Rows of ``net.switch`` that the operator then closes.
        open: Those that the operator then opens. With either, no other plan is sought.

    Example:
        >>> import pandapower.networks as pn
        >>> import pandapower_vfb as pp_vfb
        >>> cases = [Outage("corridor", line=[2, 7])]
        >>> point = pp_vfb.boundary_point(pn.case9(), pp_vfb.Axis.bus(4), min_vm_pu=0.8, nminus1_cases=cases)
        >>> point.outage_element, point.outage_index
        ('outage', 'corridor')
    """

    name: Any
    _: KW_ONLY
    line: Sequence[int] = ()
    trafo: Sequence[int] = ()
    trafo3w: Sequence[int] = ()
    impedance: Sequence[int] = ()
    gen: Sequence[int] = ()
    ext_grid: Sequence[int] = ()
    sgen: Sequence[int] = ()
    load: Sequence[int] = ()
    shunt: Sequence[int] = ()
    bus: Sequence[int] = ()
    close: Sequence[int] = ()
    open: Sequence[int] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", checked_name("An outage", self.name))
        for key in (*OUTAGE_TABLES, *MOVES):
            object.__setattr__(self, key, checked_labels(f"Outage {self.name!r}: {key}", getattr(self, key)))
        if not self.rows:
            raise InvalidArgument(f"Outage {self.name!r} is empty. Name a row of {', '.join(OUTAGE_TABLES)}.")
        if both := set(self.close) & set(self.open):
            raise InvalidArgument(f"Outage {self.name!r} both closes and opens switch {min(both)}")

    def __repr__(self) -> str:
        given = "".join(f", {key}={list(rows)}" for key, rows in vars(self).items() if key != "name" and rows)
        return f"Outage({self.name!r}{given})"

    @property
    def rows(self) -> dict[str, tuple[int, ...]]:
        """The labels of the rows that fail, by table."""
        return {table: getattr(self, table) for table in OUTAGE_TABLES if getattr(self, table)}


def checked_name(what: str, name: Any) -> str | int:
    if isinstance(name, str) and name.strip():
        return str(name)
    if not _is_label(name):
        raise InvalidArgument(f"{what} needs a name, which is text or a whole number, not {name!r}")
    return int(name)


def checked_labels(what: str, given: Any) -> tuple[int, ...]:
    labels = given if type(given) is tuple else list(given) if is_list_like(given) else [given]
    if wrong := [label for label in labels if not _is_label(label)]:
        raise InvalidArgument(f"{what} takes labels of a table's index, not {wrong[0]!r}")
    return tuple(dict.fromkeys(map(int, labels)))


def _is_label(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def outages_of(net: Any, cases: Any) -> dict[OutageLabel, Outage]:
    """The checked outages of the option ``nminus1_cases``, by their labels."""
    if isinstance(cases, str) and cases == "all":
        cases = {element: {"index": net[element].index[in_service(net[element])]} for element in _ALL}
    cases = [cases] if isinstance(cases, Outage) else cases
    if not (isinstance(cases, Mapping | list | tuple)):
        raise InvalidArgument(f"{_FORM}, not {cases!r}")
    outages: dict[OutageLabel, Outage] = {}
    for label, outage in _by_table(net, cases) if isinstance(cases, Mapping) else map(_by_name, cases):
        if label.element == NAMED:
            check_outage(net, outage)
            if label in outages:
                raise InvalidArgument(f"nminus1_cases has two outages with the name {outage.name!r}")
        outages[label] = outage
        if len(outages) > MOST_OUTAGES:
            raise InvalidArgument(f"nminus1_cases has more than the {MOST_OUTAGES:,} outages that are supported")
    return outages


def as_plain(net: Any, cases: Any) -> dict[str, Any] | list[dict[str, Any]]:
    """The option as a file can hold it: by table, or with the keywords of each `Outage`."""
    outages = outages_of(net, cases)
    if any(label.element == NAMED for label in outages):
        return [asdict(outage) for outage in outages.values()]
    by_table: dict[str, Any] = {}
    for element, index in outages:
        by_table.setdefault(element, {"index": []})["index"].append(index)
    return by_table


def _by_name(outage: Any) -> tuple[OutageLabel, Outage]:
    if not isinstance(outage, Outage):
        raise InvalidArgument(f"{_FORM}; its list holds {outage!r}")
    return OutageLabel(NAMED, outage.name), outage


def _by_table(net: Any, cases: Mapping[Any, Any]) -> Any:
    for element, case in cases.items():
        if element not in OUTAGE_TABLES:
            raise InvalidArgument(f"nminus1_cases takes outages of {', '.join(OUTAGE_TABLES)}, and not of {element!r}")
        if not (isinstance(case, Mapping) and set(case) == {"index"} and is_list_like(case["index"])):
            raise InvalidArgument(f"{_FORM}; for {element} it has {case!r}")
        for index in case["index"]:
            if not (_is_label(index) and index in net[element].index):
                raise InvalidArgument(f"nminus1_cases: net.{element} has no row {index!r}")
            yield OutageLabel(element, int(index)), Outage(index, **{element: (index,)})


def check_outage(net: Any, outage: Outage) -> None:
    for table, rows in {**outage.rows, "switch": (*outage.close, *outage.open)}.items():
        if unknown := [row for row in rows if row not in net[table].index]:
            raise InvalidArgument(f"Outage {outage.name!r}: net.{table} has no row {unknown[0]}")
    for label in outage.close:
        kind, element, bus = (net.switch.at[label, name] for name in ("et", "element", "bus"))
        for table, row in (("bus", bus), ("bus" if kind == "b" else SWITCHED_TABLES[kind], element)):
            if row in getattr(outage, table):
                raise InvalidArgument(
                    f"Outage {outage.name!r} closes switch {label} onto {table} {row}, which has failed"
                )


def label_of(outage: Any) -> OutageLabel | None:
    """The label for the argument ``outage`` of ``net_at``. None stands for the intact grid."""
    if isinstance(outage, Outage):
        return OutageLabel(NAMED, outage.name)
    if not (
        isinstance(outage, tuple | list | pd.Series) and len(outage) == 2 and all(map(pd.api.types.is_scalar, outage))
    ):
        raise InvalidArgument(f"outage must be a table and a label, such as ('line', 3), or an Outage, not {outage!r}")
    label = OutageLabel(*outage)
    return None if pd.isna(label.element) else label


def switch_off(net: Any, outage: Outage, plan: Plan) -> None:
    """Take an outage's rows out of service and move the plan's switches, in place."""
    check_outage(net, outage)
    for table, rows in outage.rows.items():
        net[table].loc[list(rows), "in_service"] = False
    for trafo in outage.trafo:
        switch_off_charging(net, trafo)
    for labels, is_closed in zip(plan, (True, False), strict=True):
        if unknown := [label for label in labels if label not in net.switch.index]:
            raise InvalidArgument(f"net.switch has no row {unknown[0]}. Pass the net that was traced.")
        net.switch.loc[list(labels), "closed"] = is_closed
