"""What every drawing of a boundary shares: its colours, and the names in its legend."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.outline import Outline, describe

# Okabe and Ito's colours for colour-blind readers, with two of Paul Tol's in place of yellow and black.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255")
COLOUR_MAP = "viridis"
GREY = "#666666"
SHADE = "#E3ECF3"
BASE_CASE = "base case"
OTHER_SHEETS = "other sheets"
LONGEST_TEXT = 110


class Stretch(NamedTuple):
    path: np.ndarray
    name: str
    """What binds."""
    entry: str
    """Its entry in the legend, which several names may share."""


def one_line(text: object, most: int = LONGEST_TEXT) -> str:
    """Printable text of limited length. The middle gives way, because the end holds the unit."""
    line = " ".join("".join(letter if letter.isprintable() else " " for letter in str(text)).split())
    return line if len(line) <= most else f"{line[: most * 2 // 3]}…{line[1 - most // 3 :]}"


def region_name(boundary: Boundary) -> str:
    record = boundary._record
    kind = "solvable" if boundary.kind == "solvability" else "feasible" if boundary.outages is None else "secure"
    if record.level is None:
        return f"{kind} region"
    return f"{kind} region, {record.coordinates[2].name}: {record.level:.6g} {record.coordinates[2].unit}"


def curves_of(outline: Outline) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The paths around the operating region, and those on other sheets."""
    paths = [(role == "other", outline.path(rows)) for role, rows in zip(outline.roles, outline.rows, strict=True)]
    return [path for is_other, path in paths if not is_other], [path for is_other, path in paths if is_other]


def raised(path: np.ndarray, level: float) -> np.ndarray:
    return np.column_stack([path, np.full(len(path), level)])


def stretches_of(outline: Outline) -> list[Stretch]:
    """Every stretch, in the order of the legend: the longest entry first, and other sheets last."""
    operating, others = [], []
    lengths: dict[tuple, float] = defaultdict(float)
    for rows in outline.stretches:
        label, path = outline.labels[rows[0]], outline.path(rows)
        if outline.roles[outline.curve[rows[0]]] == "other":
            others.append(Stretch(path, describe(*label), OTHER_SHEETS))
        else:
            operating.append((label, path))
            lengths[label] += float(np.hypot(*(np.diff(path, axis=0) / outline.extent).T).sum())
    ranked = sorted(lengths, key=lambda label: -lengths[label])
    entries = legend_entries(ranked)
    operating.sort(key=lambda stretch: ranked.index(stretch[0]))
    return [Stretch(path, describe(*label), entries[label]) for label, path in operating] + others


def legend_entries(ranked: list[tuple]) -> dict[tuple, str]:
    """An entry for each label. If the colours do not suffice, the last labels share one for each kind of limit."""
    # The weakest bus drifts along a fold, so those names tell the least and are given up first.
    candidates = ranked if len(ranked) <= len(COLOURS) else [label for label in ranked if label[0] != "collapse"]
    named = candidates[: len(COLOURS)]
    while named and len(named) + len({label[0] for label in ranked if label not in named}) > len(COLOURS):
        named.pop()
    entries = {label: describe(*label) for label in named}
    for limit in {label[0] for label in ranked}:
        rest = [label for label in ranked if label[0] == limit and label not in named]
        other = "other " if any(label[0] == limit for label in named) else ""
        if all(label[1] == "bus" and not any(label[3:]) for label in rest):
            shared = f"{limit} at {len(rest)} {other}buses"
        else:
            shared = f"{limit}, {len(rest)} {other}cases"
        entries |= {label: shared if len(rest) > 1 else describe(*label) for label in rest}
    return entries
