"""The rated terminals of lines, transformers and switches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.model import Model

RATED_TABLES = ("line", "trafo", "trafo3w", "switch")
NO_RATING = 99_999  # kA or MVA; what pandapower's converters write for none


class Terminals(NamedTuple):
    """One end of many branches. A rated current is given as the power ``mva`` at the voltage ``kv``."""

    element: str
    rows: np.ndarray
    """Positions in the element's table."""
    branches: np.ndarray
    """The model's branches, with -1 for one that is switched off."""
    side: int
    mva: np.ndarray
    kv: np.ndarray | None
    """The rated voltage, or None if the rating is one of power, which holds at any voltage."""


def rated_terminals(net: Any, model: Model) -> Iterator[Terminals]:
    def of(element: str, winding: int, side: int, mva: np.ndarray, kv: np.ndarray | None) -> Terminals:
        return Terminals(element, np.arange(len(mva)), model.branches[element][1][winding], side, mva, kv)

    def winding_kv(element: str, name: str) -> np.ndarray | None:
        return None if model.options["trafo_loading"] == "power" else column(net, element, f"vn_{name}_kv")

    if "line" in model.branches:
        current = column(net, "line", "max_i_ka")
        current = np.where(current < NO_RATING, current, np.nan)
        current *= column(net, "line", "df") * column(net, "line", "parallel")
        for side in (0, 1):
            if model.options["line_loading"] == "power":
                nominal_kv = column(net, "bus", "vn_kv")[model.buses.get_indexer(net.line["from_bus"])]
                yield of("line", 0, side, 3**0.5 * current * nominal_kv, None)
            else:
                yield of("line", 0, side, 3**0.5 * current, np.ones(len(current)))
    if "trafo" in model.branches:
        rating = column(net, "trafo", "sn_mva")
        rating = np.where(rating == NO_RATING, np.nan, rating)
        rating *= column(net, "trafo", "df") * column(net, "trafo", "parallel")
        for side, name in enumerate(("hv", "lv")):
            yield of("trafo", 0, side, rating, winding_kv("trafo", name))
    if "trafo3w" in model.branches:
        for winding, name in enumerate(("hv", "mv", "lv")):
            rating = column(net, "trafo3w", f"sn_{name}_mva")
            yield of("trafo3w", winding, min(winding, 1), rating, winding_kv("trafo3w", name))
    if len(rows := _rated_switches(net, model)):
        yield from _switch_terminals(net, model, rows)


def fused_switches(net: Any, model: Model) -> list[int]:
    """The labels of rated, closed switches that fuse two supplied buses. No power flow gives their current."""
    if not len(rows := _rated_switches(net, model)):
        return []
    table = net.switch.iloc[rows]
    table = table[(table["et"] == "b") & ~table.index.isin(model.branches.get("switch", [()])[0])]
    return table.index[(model.nodes_of(table["bus"]) >= 0) & (model.nodes_of(table["element"]) >= 0)].tolist()


def _rated_switches(net: Any, model: Model) -> np.ndarray:
    """The positions of the switches that have a rating, and are closed or may be closed by a plan."""
    if not len(net.switch):
        return np.zeros(0, int)
    rating = column(net, "switch", "in_ka")
    may_close = net.switch.index.isin(() if model.links is None else model.links.open_switches)
    return np.flatnonzero((rating > 0) & (rating < NO_RATING) & (net.switch["closed"].to_numpy(bool) | may_close))


def _switch_terminals(net: Any, model: Model, rows: np.ndarray) -> Iterator[Terminals]:
    """The terminals whose current these switches carry.

    As in ``res_switch``, a switch carries the larger of a line's two currents, or that of its own winding.
    """
    table, mva = net.switch.iloc[rows], 3**0.5 * column(net, "switch", "in_ka")[rows]
    places: dict[str, tuple[str, list[tuple[int, int, str | None]]]] = {
        "b": ("switch", [(0, 0, None), (0, 1, None)]),
        "l": ("line", [(0, 0, None), (0, 1, None)]),
        "t": ("trafo", [(0, 0, "hv_bus"), (0, 1, "lv_bus")]),
        "t3": ("trafo3w", [(0, 0, "hv_bus"), (1, 1, "mv_bus"), (2, 1, "lv_bus")]),
    }
    for kind, (element, ends) in places.items():
        if element not in model.branches:
            continue
        labels, branches = model.branches[element]
        positions = labels.get_indexer(table.index if kind == "b" else table["element"])
        is_kind = (table["et"] == kind).to_numpy() & (positions >= 0)
        for winding, side, bus in ends:
            is_here = is_kind & (
                True if bus is None else net[element][bus].to_numpy()[positions] == table["bus"].values
            )
            own = branches[winding, positions[is_here]]
            yield Terminals("switch", rows[is_here], own, side, mva[is_here], np.ones(len(own)))
