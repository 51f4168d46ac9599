"""A boundary in a few lines of text, and the lines that other results share with it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandapower_vfb._adapter.axis import Coordinate
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._results.labels import checked_in_words, kind_of_step
from pandapower_vfb._results.outline import Outline
from pandapower_vfb._results.record import Context, Record
from pandapower_vfb._results.units import Scale

MOST_LINES = 10
_PROMISED = {"generation": "generation", "load": "demand"}


def title(what: str, context: Context) -> str:
    return what + (f" of {context.name}" if context.name else "") + " (N-1)" * (context.outages is not None)


def steps_in_words(context: Context) -> str:
    """The time steps in words, such as ``one snapshot``, ``7 study cases`` or ``96 time steps``."""
    if context.profiles is None:
        return "one snapshot"
    return counted(context.profiles.count, kind_of_step(context.profiles.profiles.steps[0]))


def axis_in_words(coordinate: Coordinate) -> str:
    return f"{coordinate.name} ({coordinate.meaning})" if coordinate.meaning else coordinate.name


def checks(context: Context) -> list[str]:
    """Which limits and outages were checked."""
    lines = ["Checked: " + "; ".join(map(checked_in_words, context.checked))] * bool(context.checked)
    if context.outages is not None:
        fates = ", ".join(f"{count} {fate}" for fate, count in context.outages["fate"].value_counts().items())
        switched = f"; {len(context.plans)} with a switching plan" * bool(context.plans)
        lines.append(f"Outages: {fates or 'none'}{switched} (see .outages)")
    if context.queue:
        totals = {sign: sum(one.p_mw for one in context.queue if one.plant.sign == sign) for sign in _PROMISED}
        sizes = " and ".join(f"{p_mw:.4g} MW of {_PROMISED[sign]}" for sign, p_mw in totals.items() if p_mw)
        lines.append(
            f"Queue: {counted(len(context.queue), 'promised connection')}, up to {sizes or '0 MW'} (see .queue)"
        )
    return lines


def summarize(record: Record, outline: Outline, margin: float | None) -> list[str]:
    lines, scales = [title(f"{record.kind.capitalize()} boundary", record)], outline.scales
    shown = outline.xy[outline.operating] if margin is not None else outline.xy
    for letter, coordinate, values, scale in zip("xy", record.coordinates, shown.T, scales, strict=False):
        span = f"{scale.number(values.min(), 6)} to {scale.amount(values.max(), 6)}"
        lines.append(f"  {letter}: {axis_in_words(coordinate)}, {span} (base {scale.number(coordinate.base, 6)})")
    if record.level is not None:
        lines.append(f"  z: {axis_in_words(record.coordinates[2])}, held at {scales[2].amount(record.level, 6)}")
    if margin is None:
        lines.append("There is no operating region.")
    else:
        lines += _base_case(outline, margin, scales[:2], record.tolerance)
        lines += ["Limited by (share of the outline):", *_limiting(outline)]
    roles = record.curves["role"].value_counts()
    words = {"outer": "separate parts", "hole": "holes", "other": "curves on other sheets"}
    extras = [f"; {words[role]}: {count}" for role, count in roles.items() if role != "outer" or count > 1]
    return [*lines, *checks(record), f"{len(record.points)} vertices, tolerance {record.tolerance:g}" + "".join(extras)]


def _base_case(outline: Outline, margin: float, scales: Sequence[Scale], tolerance: float) -> list[str]:
    # A distance that mixes a power with a voltage has no reading in kW.
    mixed = Scale("", "/".join(dict.fromkeys(scale.source for scale in scales)), 1)
    both = Scale("", "/".join(dict.fromkeys(scale.unit for scale in scales)), scales[0].factor)
    amount = (both if scales[0].factor == scales[1].factor else mixed).amount(margin)
    where = f"{'inside' if margin > 0 else 'OUTSIDE'}, margin {amount}" if margin else "on the edge"
    if margin < 0 and outline.contains(*outline.base, share=tolerance):
        where = "on the edge, to within the tolerance"
    lines = [f"Base case: {where} ({outline.words(outline.nearest(outline.base)[0])})"]
    if margin >= 0:
        lines.append("Headroom along each axis:")
        for letter, scale, direction in zip("xy", scales, np.eye(2), strict=True):
            for sign, sense in (("+", 1), ("-", -1)):
                row, hit = outline.first_hit(outline.base, sense * direction)
                way = sign * bool(scale.readings(hit.distance)) + scale.amount(hit.distance)
                lines += [f"  {letter} {way:>13}  {outline.words(row)}"] * (not outline.is_start[row])
    return lines


def _limiting(outline: Outline) -> list[str]:
    lengths = outline.lengths
    total, rest = sum(lengths.values()), len(lengths) - MOST_LINES
    lines = [f"  {length / total:6.1%}  {outline.words(cause)}" for cause, length in list(lengths.items())[:MOST_LINES]]
    return lines + [f"  and {rest} more (see .segments)"] * (rest > 0)
