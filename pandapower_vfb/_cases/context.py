"""What a study checked and what it left out, written down for its result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.control import reserve_settings
from pandapower_vfb._adapter.interfaces import INTERFACE
from pandapower_vfb._adapter.limits import Limits
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.nminus1_cases import NAMED
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.devices.sharing import UpperEnd
from pandapower_vfb._grid.limits import MaxLoading, MinVoltage, Threshold
from pandapower_vfb._results import caveats
from pandapower_vfb._results.record import LABEL_COLUMNS, Context, table
from pandapower_vfb._results.stored_profiles import StoredProfiles

IN_THE_MIDDLE = "Each regulator holds the middle of its dead band. Resting elsewhere in it, it can meet a limit sooner."
QUEUE_SEARCHED = (
    "No promised connection is counted on to help. The worst sizes of the queue's entries are found by a search on "
    "the full equations, and are not proven to be the worst."
)


def context_of(
    study: Study,
    elements: Iterable[tuple[Any, Any]],
    relaxed: pd.DataFrame | None = None,
    outages: pd.DataFrame | None = None,
    omissions: Sequence[str] = (),
    time_steps: Iterable[Any] = (),
    broken_steps: pd.DataFrame | None = None,
) -> Context:
    """The `Context` of a study's result.

    ``elements`` are the pairs of table and label whose names the result shows. ``omissions`` are further caveats.

    ``time_steps`` are the labels of the steps whose values the result's file must keep, for ``net_at`` and ``verify``.
    """
    promises = study.queue.promises if study.queue else ()
    relaxed = table([], [*LABEL_COLUMNS, "value", "relaxed_to"]) if relaxed is None else relaxed
    if study.short_circuits and (rows := study.short_circuits.relaxed()):
        added = table([[row.get(name) for name in relaxed] for row in rows], list(relaxed))
        relaxed = pd.concat([relaxed, added], ignore_index=True) if len(relaxed) else added
    elements = [*elements, *(("bus", one.plant.bus) for one in promises)]
    elements = [*elements, *study.limits.unchecked, *study.limits.unmonitored]
    for listed in (relaxed, outages, broken_steps):
        if listed is not None and len(listed):
            elements += listed[LABEL_COLUMNS[1:]].drop_duplicates().to_numpy(object, na_value=None).tolist()
    applying = study.limits.on(study.model.grid, study.moves_vm)
    limits = [limit for limit in applying if len(limit) and not isinstance(limit, UpperEnd)]
    return Context(
        name=study.name,
        kind=study.options.kind,
        coordinates=study.coordinates,
        runpp_options=study.model.options,
        settings=[*study.settings, *reserve_settings(study.model.controls)],
        buses=study.model.buses.to_numpy(),
        checked=list(_checked(study, limits)),
        relaxed=relaxed,
        unchecked=_unchecked(study.limits),
        outages=outages,
        interfaces=study.options.interfaces,
        named_outages=[one.outage for one in study.outages or () if one.label.element == NAMED],
        omissions=[*study.net_info.caveats, *omissions, *_not_checked(study, limits)],
        names=study.net_info.names_of((element, index) for element, index in elements),
        profiles=None if study.steps is None else StoredProfiles.of(study.steps.profiles, time_steps),
        broken_steps=broken_steps,
        queue=promises,
        controllers_act=study.model.controls.are_acting,
        snapshot=list(_snapshot(study)) if study.steps is None else [],
    )


def _snapshot(study: Study) -> Iterator[str]:
    yield "For one snapshot: the net's present values."
    if study.net_info.time_steps:
        yield f"The net also holds {' and '.join(study.net_info.time_steps)}."


def _unchecked(limits: Limits) -> pd.DataFrame:
    if not limits.unmonitored:
        return table(limits.unchecked, LABEL_COLUMNS[1:])
    shares = dict.fromkeys(limits.unchecked, np.nan) | dict(limits.unmonitored)
    return table([(*element, share) for element, share in shares.items()], [*LABEL_COLUMNS[1:], "ptdf"])


def _checked(study: Study, limits: Sequence[Threshold]) -> Iterator[str]:
    for name in dict.fromkeys(limit.name for limit in limits):
        own = [limit for limit in limits if limit.name == name]  # regulated transformers have a class of their own
        thresholds = np.concatenate([limit.thresholds for limit in own])
        low, high = f"{thresholds.min():.4g}", f"{thresholds.max():.4g}"
        places = counted(
            _distinct_elements(own), kind if (kind := own[0].elements[0]) in ("bus", INTERFACE) else "branch"
        )
        yield f"{name} {low if low == high else f'{low} to {high}'} at {places}"
    if study.short_circuits:
        yield from study.short_circuits.checked()
    if study.model.phase_columns:
        yield "on three phases"
    if not limits:
        yield "collapse only; no voltage limit"
    if study.options.kind == "solvability" or study.options.max_loading_percent is None:
        yield "loading not checked"
    elif count := len({*study.limits.unchecked, *study.limits.unmonitored}):
        yield f"loading unchecked at {count}"
    elif not any(limit.name == MaxLoading.name for limit in limits):
        yield "loading not checked: there is no line or transformer"
    if study.net_info.has_q_limits:
        yield f"generator Q limits {'enforced' if study.model.options['enforce_q_lims'] else 'not enforced'}"
    if count := sum(np.isfinite(pool.p_limits).any(axis=0).sum() for pool in study.model.pools):
        yield f"P limits kept at {counted(int(count), 'generator')} that the axes move"
    if study.steps is not None:
        yield f"at {counted(len(study.steps), 'time step')}"
    if study.model.options["run_control"]:
        yield "controllers frozen at the base case"
    if study.model.controls.are_acting:
        is_reserved = bool(study.model.controls.bands) and study.dead_bands != "middle"
        yield "controllers acting" + ", with dead bands reserved" * is_reserved


def _distinct_elements(limits: Sequence[Threshold]) -> int:
    return len({pair for limit in limits for pair in zip(limit.elements.tolist(), limit.indices.tolist(), strict=True)})


def _not_checked(study: Study, limits: Sequence[Threshold]) -> Iterator[str]:
    if study.queue:
        yield QUEUE_SEARCHED
    if not any(isinstance(limit, MinVoltage) for limit in limits):
        yield caveats.NO_VOLTAGE_LIMIT
    elif study.options.min_vm_pu is None and study.options.max_vm_pu is None:
        low, high = (limit for limit in study.limits.intact if isinstance(limit, MinVoltage))
        if len(buses := np.unique(low.indices[np.isnan(low.thresholds) & np.isnan(high.thresholds)])):
            yield f"net.bus sets no voltage limit for {counted(len(buses), 'bus')}, such as bus {buses[0]}."
    if study.options.kind == "solvability" or study.options.max_loading_percent is None:
        yield caveats.NO_LOADING
    if not study.model.options["enforce_q_lims"] and study.net_info.has_q_limits:
        yield caveats.NO_Q_LIMITS
    if study.model.controls.bands and study.dead_bands == "middle":
        yield IN_THE_MIDDLE
