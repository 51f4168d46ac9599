"""Reads limits from the user's tables and arguments."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.checks import refuse
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._errors import InvalidArgument, InvalidNetwork
from pandapower_vfb._grid.limits import RELAXED_BY, MaxLoading, MaxVoltage, MinVoltage, Threshold
from pandapower_vfb._grid.model import Grid

DEFAULT_BAND = (0.9, 1.1)
NO_BAND = (0.0, 2.0)  # what create_bus writes for no limit
NO_RATING = 99_999  # kA or MVA; what pandapower's converters write for none


@dataclass(frozen=True)
class Limits:
    """Every limit that the user has set, for the intact grid and for outages. NaN thresholds are not checked."""

    intact: tuple[Threshold, ...] = ()
    after_outage: tuple[Threshold, ...] = ()
    unchecked: tuple[tuple[str, int], ...] = ()
    """Branches whose loading was to be checked, and that have no rating or no limit."""

    def on(self, grid: Grid, after_outage: bool, moves_vm: np.ndarray) -> list[Threshold]:
        """Those that apply to a variant of the grid."""
        can_yield = (np.isfinite(grid.min_q) | np.isfinite(grid.max_q)) & ~grid.is_reference & ~moves_vm
        is_free = (~grid.is_controlled | can_yield) & ~grid.is_dead
        limits: list[Threshold] = []
        for limit in self.after_outage if after_outage else self.intact:
            if isinstance(limit, MaxLoading):
                limits.append(limit.only(np.isfinite(limit.thresholds) & (grid.admittances[1, limit.branches] != 0)))
            elif isinstance(limit, MinVoltage):
                # A generator at its Q limit has a free voltage, but its own set-point is never a violation.
                edge = np.where(grid.is_controlled[limit.nodes], grid.vm[limit.nodes] * limit.sign - RELAXED_BY, np.inf)
                thresholds = limit.sign * np.minimum(limit.sign * limit.thresholds, edge)
                limits.append(
                    replace(limit, thresholds=thresholds).only(is_free[limit.nodes] & np.isfinite(thresholds))
                )
        return limits


def read_limits(net: Any, model: Model, min_vm_pu: Any, max_vm_pu: Any, max_loading_percent: Any) -> Limits:
    intact, after_outage = _voltage_limits(net, model, min_vm_pu, max_vm_pu)
    if max_loading_percent is None:
        return Limits(intact, after_outage)
    terminals = list(_terminals(net, model, max_loading_percent))
    if not terminals:
        return Limits(intact, after_outage)
    elements, indices, branches, sides, scales, by_power, limits, outage_limits = map(
        np.concatenate, zip(*terminals, strict=True)
    )
    grid = model.grid
    has_rating = np.isfinite(scales) & (scales > 0)
    scales = np.where(has_rating, scales, 0.0)
    loading = MaxLoading(
        elements=elements,
        indices=indices,
        nodes=grid.ends[sides, branches],
        thresholds=np.where(has_rating, limits, np.nan),
        far_nodes=grid.ends[1 - sides, branches],
        near=grid.admittances[3 * sides, branches] * scales,
        far=grid.admittances[1 + sides, branches] * scales,
        by_power=by_power,
        branches=branches,
    )
    missing = np.isnan(loading.thresholds)
    unchecked = tuple(dict.fromkeys(zip(elements[missing].tolist(), indices[missing].tolist(), strict=True)))
    outage_loading = replace(loading, thresholds=np.where(has_rating, outage_limits, np.nan))
    return Limits((*intact, loading), (*after_outage, outage_loading), unchecked)


def column(net: Any, element: str, name: str) -> np.ndarray:
    """A column of numbers that may be absent, or have gaps."""
    table = net[element]
    if name not in table.columns:
        return np.full(len(table), np.nan)
    try:
        return table[name].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        row = (pd.to_numeric(table[name], errors="coerce").isna() & table[name].notna()).idxmax()
        refuse(element, row, f"{name} is {table.at[row, name]!r}. Give it a number.")


def _voltage_limits(net: Any, model: Model, low: Any, high: Any) -> list[tuple[Threshold, ...]]:
    def band(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        return np.array([np.where(lows > NO_BAND[0], lows, np.nan), np.where(highs < NO_BAND[1], highs, np.nan)])

    stored = band(column(net, "bus", "min_vm_pu"), column(net, "bus", "max_vm_pu"))
    if np.isnan(stored).all():
        stored[:] = np.array(DEFAULT_BAND)[:, None]
    intact = band(_by_bus("min_vm_pu", low, model.buses, stored[0]), _by_bus("max_vm_pu", high, model.buses, stored[1]))
    columns = np.array([column(net, "bus", "min_vm_nminus1_pu"), column(net, "bus", "max_vm_nminus1_pu")])
    after_outage = band(*np.where(np.isnan(columns), intact, columns))
    is_live = model.bus_nodes >= 0
    is_free = is_live & ~model.grid.is_controlled[model.bus_nodes]
    results: list[tuple[Threshold, ...]] = []
    for (lows, highs), names in ((intact, "{}_vm_pu"), (after_outage, "{}_vm_nminus1_pu")):
        if (is_reversed := is_free & (lows >= highs)).any():
            row = int(is_reversed.argmax())
            error = InvalidNetwork if low is None and high is None else InvalidArgument
            raise error(
                f"{names.format('min')} ({lows[row]:g}) must be below {names.format('max')} ({highs[row]:g}), "
                f"and is not at row {model.buses[row]} of net.bus"
            )
        labels = np.full(is_live.sum(), "bus", object), model.buses.to_numpy()[is_live], model.bus_nodes[is_live]
        results.append((MinVoltage(*labels, lows[is_live]), MaxVoltage(*labels, highs[is_live])))
    return results


def _by_bus(name: str, value: Any, buses: pd.Index, stored: np.ndarray) -> np.ndarray:
    if value is None:
        return stored
    if not isinstance(value, pd.Series):
        return np.full(len(buses), float(value))
    if len(unknown := value.index.difference(buses)):
        raise InvalidArgument(f"{name} has a value for bus {unknown[0]}, which is not in net.bus")
    return value.reindex(buses).to_numpy(float, na_value=np.nan)


def _terminals(net: Any, model: Model, wanted: Any) -> Iterator[tuple[np.ndarray, ...]]:
    """For each kind of terminal: labels, branches, which end, percent of loading per p.u. of current, and limits."""
    for element, winding, side, rated_mva, rated_kv in _ratings(net, model):
        table, branches = net[element], model.branches[element][1][winding]
        live = branches >= 0
        by_power = element != "line" and model.options["trafo_loading"] == "power"
        base_kv = model.base_kv[model.grid.ends[side, branches[live]]]
        with np.errstate(all="ignore"):
            scales = 100 * model.sn_mva / rated_mva[live] * (1.0 if by_power else rated_kv[live] / base_kv)
        limits = column(net, element, "max_loading_percent") if wanted == "net" else np.full(len(table), float(wanted))
        outage_limits = column(net, element, "max_loading_nminus1_percent")
        limits = np.where(limits > 0, limits, np.nan)
        outage_limits = np.where(outage_limits > 0, outage_limits, limits)
        count = int(live.sum())
        labels = np.full(count, element, object), table.index.to_numpy()[live]
        yield (
            *labels,
            branches[live],
            np.full(count, side),
            scales,
            np.full(count, by_power),
            limits[live],
            outage_limits[live],
        )


def _ratings(net: Any, model: Model) -> Iterator[tuple[str, int, int, np.ndarray, np.ndarray]]:
    """Table, winding, end of its branch, and the rated current as a power at a voltage."""
    if "line" in model.branches:
        current = column(net, "line", "max_i_ka")
        current = np.where(current < NO_RATING, current, np.nan)
        current *= column(net, "line", "df") * column(net, "line", "parallel")
        for side in (0, 1):
            yield "line", 0, side, 3**0.5 * current, np.ones(len(current))
    if "trafo" in model.branches:
        rating = column(net, "trafo", "sn_mva")
        rating = np.where(rating == NO_RATING, np.nan, rating)
        rating *= column(net, "trafo", "df") * column(net, "trafo", "parallel")
        for side, name in enumerate(("hv", "lv")):
            yield "trafo", 0, side, rating, column(net, "trafo", f"vn_{name}_kv")
    if "trafo3w" in model.branches:
        for winding, name in enumerate(("hv", "mv", "lv")):
            rated = column(net, "trafo3w", f"sn_{name}_mva"), column(net, "trafo3w", f"vn_{name}_kv")
            yield "trafo3w", winding, min(winding, 1), *rated
