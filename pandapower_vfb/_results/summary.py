"""A boundary in a few lines of text."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pandapower_vfb._results.outline import Outline, describe
from pandapower_vfb._results.record import Record

MOST_LINES = 10


def summarize(record: Record, outline: Outline, margin: float | None) -> str:
    lines = [f"{record.kind.capitalize()} boundary" + (f" of {record.name}" if record.name else "")]
    shown = outline.xy[outline.operating] if margin is not None else outline.xy
    for name, coordinate, values in zip("xy", record.coordinates, shown.T, strict=False):
        span = f"{values.min():.6g} to {values.max():.6g} {coordinate.unit}"
        lines.append(f"  {name}: {coordinate.name}, {span} (base {coordinate.base:.6g})")
    if record.level is not None:
        lines.append(f"  z: {record.coordinates[2].name}, held at {record.level:.6g} {record.coordinates[2].unit}")
    if margin is None:
        lines.append("There is no operating region.")
    else:
        units = "/".join(dict.fromkeys(coordinate.unit for coordinate in record.coordinates[:2]))
        nearest = outline.nearest(np.array([coordinate.base for coordinate in record.coordinates[:2]]))
        cause = describe(*list(vars(nearest).values())[3:])
        lines.append(f"Base case: {'inside' if margin >= 0 else 'OUTSIDE'}, margin {margin:.4g} {units} ({cause})")
        lines += ["Limited by (share of the outline):", *_limiting(outline)]
    lines.append("Checked: " + "; ".join(record.checked))
    if len(record.relaxed):
        lines.append(f"Relaxed: {len(record.relaxed)} limits that the base case breaks (see .relaxed)")
    if record.outages is not None:
        fates = ", ".join(f"{count} {fate}" for fate, count in record.outages["fate"].value_counts().items())
        lines.append(f"Outages: {fates or 'none'} (see .outages)")
        blind = record.outages[record.outages["cuts_off_axis"]]
        if len(blind):
            first = f"{blind['element'].iloc[0]} {blind['element_index'].iloc[0]}" + " and more" * (len(blind) > 1)
            lines.append(f"Note: the outage of {first} disconnects an axis, whose power is then lost")
    roles = record.curves["role"].value_counts()
    words = {"outer": "separate parts", "hole": "holes", "other": "curves on other sheets"}
    extras = [f"; {words[role]}: {count}" for role, count in roles.items() if role != "outer" or count > 1]
    lines.append(f"{len(record.points)} vertices, tolerance {record.tolerance:g}" + "".join(extras))
    return "\n".join(lines)


def _limiting(outline: Outline) -> list[str]:
    lengths: dict[str, float] = defaultdict(float)
    for row in outline.operating:
        chord = (outline.xy[outline.following[row]] - outline.xy[row]) / outline.extent
        lengths[describe(*outline.labels[row])] += float(np.hypot(*chord))
    ranked = sorted(lengths.items(), key=lambda item: -item[1])
    lines = [f"  {length / sum(lengths.values()):6.1%}  {label}" for label, length in ranked[:MOST_LINES]]
    return lines + [f"  and {len(ranked) - MOST_LINES} more (see .segments)"] * (len(ranked) > MOST_LINES)
