"""Reads limits from the user's tables and arguments."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.ratings import fused_switches, rated_terminals
from pandapower_vfb._errors import InvalidArgument, InvalidNetwork
from pandapower_vfb._grid.limits import RELAXED_BY, MaxLoading, MaxVoltage, MinVoltage, Threshold
from pandapower_vfb._grid.model import Grid
from pandapower_vfb._grid.tapped_loading import TappedLoading

if TYPE_CHECKING:
    from pandapower_vfb._adapter.changes import Change
    from pandapower_vfb._adapter.monitoring import Monitoring

DEFAULT_BAND = (0.9, 1.1)
NO_BAND = (0.0, 2.0)  # what create_bus writes for no limit
_WIDEN_BAND = (
    "Give a wider band with min_vm_pu and max_vm_pu, or check collapse alone with kind='solvability'. "
    "The command's flags are --min-vm-pu, --max-vm-pu and --kind solvability."
)


@dataclass(frozen=True)
class Limits:
    """Every limit that the user has set, for the intact grid and for outages. NaN thresholds are not checked."""

    intact: tuple[Threshold, ...] = ()
    after_outage: tuple[Threshold, ...] = ()
    unchecked: tuple[tuple[str, int], ...] = ()
    """Branches whose loading was to be checked, and that have no rating or no limit."""
    unmonitored: Mapping[tuple[str, int], float] = field(default_factory=dict)
    """The branches that ``min_ptdf`` leaves out in the intact grid, with their largest share of an axis."""
    monitoring: Monitoring | None = None
    loadings: tuple[Threshold, ...] = ()
    """The intact grid's limits of loading before any is left out, if there is ``monitoring``."""

    def without_outages(self) -> Limits:
        """The limits for a grid that loses rows on schedule: those of the intact grid, monitored by its own flows."""
        others = tuple(one for one in self.intact if self.monitoring is None or one.name != MaxLoading.name)
        return replace(self, after_outage=others + self.loadings)

    def after_an_outage(self, grid: Grid, axes: Sequence[Sequence[Change]], model: Model) -> Limits:
        """The limits that hold after an outage, given the grid and the axes as that outage leaves them."""
        if self.monitoring is None:
            return replace(self, intact=self.after_outage)
        return replace(self, intact=self.monitoring.thinned(self.after_outage, grid, axes, model))

    def on(self, grid: Grid, moves_vm: np.ndarray) -> list[Threshold]:
        """The limits that apply to a variant of the grid."""
        return [limit.on(grid, moves_vm) for limit in self.intact]


class KeywordLimit(Threshold):
    """A limit that is checked where the user passes its ``name`` as an option. To define a subclass is to offer it."""

    @classmethod
    def offered(cls) -> dict[str, type[KeywordLimit]]:
        return {kind.name: kind for kind in cls.__subclasses__()}

    @classmethod
    @abstractmethod
    def read(cls, net: Any, model: Model, value: Any) -> Threshold:
        """The limits for the option's value, which is not None and has not been checked."""


def read_limits(
    net: Any, model: Model, min_vm_pu: Any, max_vm_pu: Any, max_loading_percent: Any, keywords: Mapping[str, Any]
) -> Limits:
    further = tuple(KeywordLimit.offered()[name].read(net, model, value) for name, value in keywords.items())
    intact, after_outage = (band + further for band in _voltage_limits(net, model, min_vm_pu, max_vm_pu))
    if max_loading_percent is None:
        return Limits(intact, after_outage)
    terminals = list(_terminals(net, model, max_loading_percent))
    fused = tuple(("switch", label) for label in fused_switches(net, model))
    if not terminals:
        return Limits(intact, after_outage, fused)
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
        currents=model.closed_grid.currents[sides * grid.ends.shape[1] + branches].scaled(scales),
        by_power=by_power,
        branches=branches,
    )
    split = TappedLoading.split
    missing = np.isnan(loading.thresholds)
    unchecked = tuple(dict.fromkeys(zip(elements[missing].tolist(), indices[missing].tolist(), strict=True)))
    outage_loading = replace(loading, thresholds=np.where(has_rating, outage_limits, np.nan))
    return Limits((*intact, *split(loading, grid)), (*after_outage, *split(outage_loading, grid)), unchecked + fused)


def _voltage_limits(net: Any, model: Model, low: Any, high: Any) -> list[tuple[Threshold, ...]]:
    def band(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        return np.array([np.where(lows > NO_BAND[0], lows, np.nan), np.where(highs < NO_BAND[1], highs, np.nan)])

    stored = band(column(net, "bus", "min_vm_pu"), column(net, "bus", "max_vm_pu"))
    if np.isnan(stored).all():
        stored[:] = np.array(DEFAULT_BAND)[:, None]
    intact = band(_by_bus("min_vm_pu", low, model.buses, stored[0]), _by_bus("max_vm_pu", high, model.buses, stored[1]))
    columns = np.array([column(net, "bus", "min_vm_nminus1_pu"), column(net, "bus", "max_vm_nminus1_pu")])
    after_outage = band(*np.where(np.isnan(columns), intact, columns))
    is_live, held = model.bus_nodes >= 0, model.set_point_nodes(model.buses)
    is_free, is_source = is_live & ~model.grid.is_controlled[held], held != model.bus_nodes
    nodes, set_points = model.index_nodes[model.index_nodes >= 0], model.grid.vm[held]
    results: list[tuple[Threshold, ...]] = []
    for (lows, highs), names in ((intact, "{}_vm_pu"), (after_outage, "{}_vm_nminus1_pu")):
        if (is_reversed := is_free & (lows >= highs)).any():
            row = int(is_reversed.argmax())
            error = InvalidNetwork if low is None and high is None else InvalidArgument
            advice = "Mend those columns of net.bus." if "nminus1" in names else _WIDEN_BAND
            raise error(
                f"{names.format('min')} ({lows[row]:g}) must be below {names.format('max')} ({highs[row]:g}), "
                f"and is not at row {model.buses[row]} of net.bus. {advice}"
            )
        # The phases of a source's bus are free, but its own set-point is never a violation.
        lows = np.where(is_source & (lows > set_points - RELAXED_BY), np.nan, lows)
        highs = np.where(is_source & (highs < set_points + RELAXED_BY), np.nan, highs)
        rows = np.repeat(np.flatnonzero(is_live), len(model.phases))
        labels = np.full(len(rows), "bus", object), model.buses.to_numpy()[rows], nodes
        results.append((MinVoltage(*labels, lows[rows]), MaxVoltage(*labels, highs[rows])))
    return results


def _by_bus(name: str, value: Any, buses: pd.Index, stored: np.ndarray) -> np.ndarray:
    return stored if value is None else by_row(name, value, "bus", buses)


def by_row(name: str, value: Any, element: str, labels: pd.Index) -> np.ndarray:
    """An argument that is a number or a Series, for each row of a table."""
    if not isinstance(value, pd.Series):
        return np.full(len(labels), float(value))
    if len(unknown := value.index.difference(labels)):
        raise InvalidArgument(f"{name} has a value for {element} {unknown[0]}, which is not in net.{element}")
    return value.reindex(labels).to_numpy(float, na_value=np.nan)


def _terminals(net: Any, model: Model, wanted: Any) -> Iterator[tuple[np.ndarray, ...]]:
    """For each kind of terminal: labels, branches, which end, percent of loading per p.u. of current, and limits."""
    limits_of = cache(lambda element: loading_limits(net, element, wanted))
    for element, rows, branches, side, rated_mva, rated_kv in rated_terminals(net, model):
        live = np.repeat(np.flatnonzero(branches >= 0), len(model.phases))
        conductors = model.on_phases(branches[branches >= 0]).T.ravel()
        count, base_kv = len(live), model.base_kv[model.grid.ends[side, conductors]]
        phase_mva = rated_mva[live] / len(model.phases)
        with np.errstate(all="ignore"):
            scales = 100 * model.sn_mva / phase_mva * (1.0 if rated_kv is None else rated_kv[live] / base_kv)
        labels = np.full(count, element, object), net[element].index.to_numpy()[rows[live]]
        by_power = np.full(count, rated_kv is None)
        yield *labels, conductors, np.full(count, side), scales, by_power, *limits_of(element)[:, rows[live]]


def loading_limits(net: Any, element: str, wanted: Any) -> np.ndarray:
    """A table's limits in percent: a row for the intact grid and one for outages, with NaN where there is none."""

    def stored(name: str) -> np.ndarray:
        values = column(net, element, name)
        return np.where((values > 0) & np.isfinite(values), values, np.nan)

    own = wanted.get(element, np.nan) if isinstance(wanted, Mapping) else wanted
    if isinstance(own, str):
        limits = stored("max_loading_percent")
        if own == "auto" or element == "switch":  # pandapower gives switches a rating, and no such column
            limits = np.where(np.isnan(limits), 100.0, limits)
    else:
        limits = by_row(f"max_loading_percent[{element!r}]", own, element, net[element].index)
    # run_contingency reads the first spelling, and check_elements_within_limits the second.
    after_outage = np.fmin(stored("max_loading_percent_nminus1"), stored("max_loading_nminus1_percent"))
    keeps_limit = np.isnan(after_outage) | (np.isnan(limits) & (not isinstance(own, str)))
    return np.array([limits, np.where(keeps_limit, limits, after_outage)])
