"""What every drawing of a boundary shares: its colours, and the names in its legend."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.caveats import loses_load
from pandapower_vfb._results.labels import UNEXPLORED, Cause, limit_in_words
from pandapower_vfb._results.outline import Outline

# Okabe and Ito's colours for colour-blind readers, with two of Paul Tol's in place of yellow and black.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255")
COLOUR_MAP = "viridis"
GREY = "#666666"
CAVEAT_COLOUR = "#7A2E0E"
SHADE = "#E3ECF3"
BASE_CASE = "base case"
OTHER_SHEETS = "other sheets"
TOO_SHORT = "_too short"
"""The entry of stretches that are drawn, but are too short to be worth a line of the legend."""
SHORTEST_LISTED = 0.01  # of the extent
LONGEST_TEXT = 110
MOST_CAVEATS = 5


class Stretch(NamedTuple):
    path: np.ndarray
    cause: Cause
    entry: str
    """Its entry in the legend, which several causes may share."""


def one_line(text: object, most: int = LONGEST_TEXT) -> str:
    """Printable text of limited length. The middle gives way, because the end holds the unit."""
    line = " ".join("".join(letter if letter.isprintable() else " " for letter in str(text)).split())
    return line if len(line) <= most else f"{line[: most * 2 // 3]}…{line[1 - most // 3 :]}"


def shown_caveats(caveats: list[str]) -> list[str]:
    rest = len(caveats) - MOST_CAVEATS
    return caveats if rest < 2 else [*caveats[:MOST_CAVEATS], f"There are {rest} more caveats (see .caveats)."]


def region_name(boundary: Boundary) -> str:
    """The region's name in a legend. Feasible needs that no limit is relaxed, and secure also no lost load."""
    record = boundary._record
    if boundary.kind == "solvability":
        name = "solvable region"
    elif len(record.relaxed):
        name = "region within relaxed limits"
    elif loses_load(record):
        name = "region within limits, with load lost in outages"
    else:
        name = "feasible region" if record.outages is None else "secure region"
    if record.level is None:
        return name
    return f"{name}, {record.coordinates[2].name}: {boundary._outline.scales[2].amount(record.level, 6)}"


def curves_of(outline: Outline) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """The paths around the operating region, those on other sheets, and the unexplored edges."""
    paths: tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]] = [], [], []
    operating, others, unexplored = paths
    is_unexplored = np.array([label.limit == UNEXPLORED for label in outline.labels])
    for role, rows in zip(outline.roles, outline.rows, strict=True):
        for run in np.split(rows, np.flatnonzero(np.diff(is_unexplored[rows])) + 1):
            (others if role == "other" else unexplored if is_unexplored[run[0]] else operating).append(
                outline.path(run)
            )
    return paths


def raised(path: np.ndarray, level: float) -> np.ndarray:
    return np.column_stack([path, np.full(len(path), level)])


def stretches_of(outline: Outline) -> list[Stretch]:
    """Every stretch, in the order of the legend: the longest entry first, and other sheets last."""
    lengths = outline.lengths if len(outline.operating) else {}
    entries = legend_entries([cause for cause, length in lengths.items() if length >= SHORTEST_LISTED], outline.words)
    entries |= {cause: UNEXPLORED for cause in lengths if cause.limit == UNEXPLORED}
    operating, others = [], []
    for rows in outline.stretches:
        cause, path = outline.labels[rows[0]], outline.path(rows)
        if outline.roles[outline.curve[rows[0]]] == "other":
            others.append(Stretch(path, cause, OTHER_SHEETS))
        else:
            operating.append((-lengths[cause], Stretch(path, cause, entries.get(cause, TOO_SHORT))))
    return [stretch for _, stretch in sorted(operating, key=lambda pair: pair[0])] + others


def legend_entries(ranked: list[Cause], words: Callable[[Cause], str]) -> dict[Cause, str]:
    """An entry for each label. If the colours do not suffice, the last labels share one for each kind of limit."""
    # The weakest bus drifts along a fold, so those names tell the least and are given up first.
    candidates = ranked if len(ranked) <= len(COLOURS) else [cause for cause in ranked if cause.limit != "collapse"]
    named = candidates[: len(COLOURS)]
    while named and len(named) + len({cause.limit for cause in ranked if cause not in named}) > len(COLOURS):
        named.pop()
    entries = {cause: words(cause) for cause in named}
    for limit in {cause.limit for cause in ranked}:
        rest = [cause for cause in ranked if cause.limit == limit and cause not in named]
        other = "other " if any(cause.limit == limit for cause in named) else ""
        if all(cause == Cause(limit, "bus", cause.element_index) for cause in rest):
            shared = f"{limit_in_words(limit)} at {len(rest)} {other}buses"
        else:
            shared = f"{limit_in_words(limit)}, {len(rest)} {other}cases"
        entries |= {cause: shared if len(rest) > 1 else words(cause) for cause in rest}
    return entries
