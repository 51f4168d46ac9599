"""The sentences in which results say what they leave out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.nminus1_cases import NAMED
from pandapower_vfb._region.region import BY_RAYS_ALONE, CUT_AT_FLOOR, FLOOR, SAMPLED_LAYERS
from pandapower_vfb._results.labels import causes_of, element_in_words, in_unit_of, limit_in_words
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.units import scale_of

SET_ASIDE = "set aside"
"""The fate of an outage that has no solution at the base case, if violations are relaxed."""
NO_VOLTAGE_LIMIT = "No voltage limit was checked."
NO_LOADING = "Branch loading was not checked, so lines and transformers may be overloaded."
NO_Q_LIMITS = "Generators' Q limits were not enforced."
UNEXPLORED_EDGES = "The region is incomplete: it is safe up to its unexplored edges, and may go on beyond them."
OF_FALLBACKS = {
    SAMPLED_LAYERS: "Behind a line inside the region lie solutions that only a detour reaches. Some may be missing.",
    CUT_AT_FLOOR: f"Behind a fold inside the region, a voltage below {FLOOR} p.u. counts as collapse.",
    BY_RAYS_ALONE: "Only what straight moves from one point reach was traced. A way round may reach further.",
}
UNLABELLED_CUTS = (
    "The region is incomplete: straight edges that are labelled as collapse cut off what lies behind an inner fold, "
    "and the region may go on beyond them."
)


def caveats_of(context: Context) -> list[str]:
    return [*_broken_steps(context), *_relaxed(context), *_outages(context), *context.omissions, *_unchecked(context)]


def loses_load(context: Context) -> bool:
    return context.outages is not None and bool((context.outages["cut_off_load_mw"] > 0).any())


def _broken_steps(context: Context) -> Iterator[str]:
    if context.broken_steps is not None and context.profiles is not None and (count := len(context.broken_steps)):
        first = context.describe(causes_of(context.broken_steps[:1])[0])
        yield (
            f"With nothing added, a limit is already broken at {count:,} of the {context.profiles.count:,} time steps. "
            f"The first is {first} (see .broken_steps)."
        )


def _relaxed(context: Context) -> Iterator[str]:
    for limit, rows in context.relaxed.groupby("limit", sort=False):
        values, is_floor = rows["relaxed_to"].to_numpy(), str(limit).startswith("min")
        worst = int(values.argmin() if is_floor else values.argmax())
        yield (
            f"The limit on {limit_in_words(str(limit))} is already broken in {counted(len(rows), 'place')}, and was "
            f"relaxed there, {'down' if is_floor else 'up'} to {in_unit_of(str(limit), values[worst])} for "
            f"{context.describe(causes_of(rows.iloc[[worst]])[0])} (see .relaxed)."
        )


def _outage_in_words(row: pd.Series, context: Context) -> str:
    words = element_in_words(row["element"], row["element_index"], context.names)
    return words[0].upper() + words[1:] if row["element"] == NAMED else f"The outage of {words}"


def _outages(context: Context) -> Iterator[str]:
    if context.outages is None:
        return
    if len(aside := context.outages[context.outages["fate"] == SET_ASIDE]):
        others = f", and so it is with {counted(len(aside) - 1, 'other outage')}" * (len(aside) > 1)
        yield (
            f"{_outage_in_words(aside.iloc[0], context)} has no solution at the base case and was set aside{others}. "
            "The result does not hold then (see .outages)."
        )
    losing = context.outages[context.outages["cut_off_load_mw"] > 0]
    if len(losing):
        worst = losing.iloc[int(losing["cut_off_load_mw"].argmax())]
        amount = scale_of("MW", worst["cut_off_load_mw"]).amount(worst["cut_off_load_mw"])
        others = f", the most of {len(losing)} outages that lose load" * (len(losing) > 1)
        yield (
            f"{_outage_in_words(worst, context)} loses {amount} "
            f"of load{others}. Only the grid that stays supplied was checked (see .outages)."
        )
    blind = context.outages[context.outages["cuts_off_axis"]]
    if len(blind):
        first = _outage_in_words(blind.iloc[0], context)
        others = f", and so it is with {counted(len(blind) - 1, 'other outage')}" * (len(blind) > 1)
        yield f"{first} disconnects an axis, whose power is then lost{others}."
    if len(sharing := context.outages.iloc[np.flatnonzero(context.outages.get("redispatches_axis", []))]):
        first = _outage_in_words(sharing.iloc[0], context)
        others = f", and so it is with {counted(len(sharing) - 1, 'other outage')}" * (len(sharing) > 1)
        yield f"{first} loses a generator of an axis, whose others then take its share{others}."


def _unchecked(context: Context) -> Iterator[str]:
    by_ptdf = int(context.unchecked["ptdf"].notna().sum()) if "ptdf" in context.unchecked else 0
    if by_ptdf:
        yield (
            f"Loading was not checked at {counted(by_ptdf, 'element')} whose share of each axis's MW in the intact "
            "grid is below min_ptdf (see .unchecked)."
        ) + " After each outage, the shares in that outage decide." * (context.outages is not None)
    if count := len(context.unchecked) - by_ptdf:
        yield (
            f"Loading was not checked at {counted(count, 'element')} without a rating, a limit or a known current "
            "(see .unchecked)."
        )
