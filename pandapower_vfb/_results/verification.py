"""Checks points of a result with pandapower's own power flow."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ppException

from pandapower_vfb._adapter import short_circuit
from pandapower_vfb._adapter.controllers.writing import hold_switched, switches, tighten
from pandapower_vfb._adapter.interfaces import INTERFACE, interface_mw
from pandapower_vfb._adapter.options import WITHOUT_BEARING
from pandapower_vfb._adapter.ratings import RATED_TABLES
from pandapower_vfb._adapter.three_phase import power_flow as three_phase
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._results.record import LABEL_COLUMNS, table

MOST_ITERATIONS = 50
MOST_CONTROL_ROUNDS = 300
OTHER_SOLUTION_PU = 1e-3
_FINDINGS = [
    "converged",
    "vm_gap_pu",
    "value",
    "limit_value",
    "lowest_vm_pu",
    "highest_vm_pu",
    "highest_loading_percent",
]
Item = TypeVar("Item")


def balanced_flow(net: Any, **options: Any) -> pd.Series:
    """Run ``runpp`` in place from its own first guess, and give the voltage magnitudes by bus.

    A net that was made for three phases gets ``runpp_3ph``, and its magnitudes are by bus and phase. One that was
    made for the control loop gets that, with tight tolerances.
    """
    for name in WITHOUT_BEARING - {"init_va_degree"}:
        net.user_pf_options.pop(name, None)
    if three_phase.is_prepared(net):
        return three_phase.solve(net)
    if net.user_pf_options.get("run_control"):
        tighten(net)
        options = {"run_control": True, "max_iter": MOST_CONTROL_ROUNDS, **options}
    pp.runpp(net, max_iteration=MOST_ITERATIONS, numba=False, lightsim2grid=False, **options)
    return net.res_bus["vm_pu"]


def loading_percent(net: Any, element: str) -> pd.Series:
    if three_phase.is_prepared(net):
        return three_phase.loading_percent(net, element).max(axis=1)
    results = net[f"res_{element}"]
    if element == "line" and net.user_pf_options.get("line_loading") == "power":
        mva = np.maximum(*(np.hypot(results[f"p_{end}_mw"], results[f"q_{end}_mvar"]) for end in ("from", "to")))
        kv = net.bus["vn_kv"].loc[net.line["from_bus"]].to_numpy()
        return 100 * mva / (3**0.5 * kv * net.line["max_i_ka"] * net.line["df"] * net.line["parallel"])
    return results.get("loading_percent", pd.Series(np.nan, results.index))


def limited_value(net: Any, cause: Cause) -> float:
    """The quantity that a limit bounds, from the results of ``runpp``. NaN if it bounds none, like collapse."""
    if cause.element == INTERFACE:
        return interface_mw(net, cause.element_index, three_phase.is_prepared(net))
    if cause.limit in short_circuit.NAMES:
        return short_circuit.short_circuit_value(net, cause.limit, cause.element_index)
    if cause.ends_axis:
        return float(net[cause.element]["p_mw"].at[cause.element_index])
    if three_phase.is_prepared(net):
        return three_phase.limited_value(net, cause.limit, cause.element, cause.element_index, cause.phase)
    if cause.limit in ("min_vm_pu", "max_vm_pu"):
        return float(net.res_bus["vm_pu"].at[cause.element_index])
    if cause.limit == "max_loading_percent" and cause.element is not None:
        return float(loading_percent(net, cause.element).at[cause.element_index])
    return math.nan


@dataclass(frozen=True, eq=False)
class Sample:
    """A point that a result vouches for."""

    place: Mapping[str, Any]
    """The first cells of its row, which say which point it is."""
    net_at: Callable[[Any], Any]
    """Makes a copy of the user's net at the point."""
    vm_pu: pd.Series | None
    """The voltages that the result holds for it, indexed like those that ``flow`` gives."""
    cause: Cause
    limit_value: float = math.nan
    flow: Callable[[Any], pd.Series] = balanced_flow
    value: Callable[[Any, Cause], float] = limited_value
    net_at_base: Callable[[Any], Any] | None = None
    """Like ``net_at``, with every coordinate at its base. ``max_vm_change_pu`` is measured from there."""


def spread(items: Sequence[Item], count: int) -> list[Item]:
    """At most ``count`` of the items, evenly spaced, with the last among them."""
    rows = np.linspace(len(items) - 1, 0, min(count, len(items))).round().astype(int)
    return [items[row] for row in rows[::-1]]


def verify(samples: Iterable[Sample], net: Any) -> pd.DataFrame:
    samples = list(samples)
    columns = [
        name
        for name in Cause._fields
        if name in LABEL_COLUMNS or any(getattr(sample.cause, name) is not None for sample in samples)
    ]
    rows = [(*sample.cause.cells(columns), *_findings(sample, net)) for sample in samples]
    places = pd.DataFrame([sample.place for sample in samples])
    found = table(rows, [*columns, *_FINDINGS, "note"])
    return pd.concat([places, found.drop(columns=found.columns.intersection(places.columns))], axis=1)


def _voltages_before(sample: Sample, net: Any, base: Any) -> pd.Series:
    """The voltages at the base case. Both nets get the same taps and shunts: the net's, if it holds them."""
    if not (base.user_pf_options.get("run_control") and switches(base)):
        return sample.flow(base)
    if not switches(net):
        hold_switched(base, like=net)
    before = sample.flow(base)
    hold_switched(net, like=base)
    return before


def _findings(sample: Sample, given: Any) -> tuple[Any, ...]:
    is_collapse, nan, change = sample.cause.limit.endswith("collapse"), math.nan, None
    try:
        net = sample.net_at(given)
    except three_phase.NotSettled as error:
        return False, nan, nan, sample.limit_value, nan, nan, nan, str(error)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # near collapse the Jacobian is singular
            at_base = sample.net_at_base if sample.cause.limit == VoltageChange.name else None
            before = None if at_base is None else _voltages_before(sample, net, at_base(given))
            vm_pu = sample.flow(net)
            if before is not None:
                change = (vm_pu - before).abs().loc[[sample.cause.element_index]]
    except (ppException, UserWarning) as error:  # pandapower raises the latter for a net without a slack
        note = "the power flow does not converge, as is usual at collapse" if is_collapse else f"pandapower: {error}"
        return False, nan, nan, sample.limit_value, nan, nan, nan, note
    gap, note = nan, ""
    if sample.vm_pu is not None:
        gap = float((vm_pu - sample.vm_pu).abs().max())
        if (vm_pu.reindex(sample.vm_pu.index).isna() != sample.vm_pu.isna()).any():
            note = "pandapower supplies other buses"
        elif gap > OTHER_SOLUTION_PU:
            note = "pandapower's voltages differ" + ", as they can at collapse" * is_collapse
    loadings = pd.Series([loading_percent(net, element).max() for element in RATED_TABLES], dtype=float)
    return (
        True,
        gap,
        sample.value(net, sample.cause) if change is None else change.max(),
        sample.limit_value,
        vm_pu.min(),
        vm_pu.max(),
        loadings.max(),
        note,
    )
