"""How units share a move. Arrays are by unit and time step, and powers are in MW after scaling."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pandapower_vfb._adapter.columns import column

UNLIMITED = 1e8  # pandapower writes 1e9 for a missing limit
TIED = 1e-9


def limits_of(net: Any, table: str, places: np.ndarray, name: str) -> np.ndarray:
    """The least and the greatest value of a column in these rows, as (2, units, 1). Infinite where there is none."""
    cells = np.array([column(net, table, f"{end}_{name}")[places, None] for end in ("min", "max")])
    return np.where(np.abs(cells) < UNLIMITED, cells, np.array([-np.inf, np.inf])[:, None, None])


def scaled(gaps: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    """Pairs of gaps to a limit after scaling, since ``runpp`` compares its limits with the value before scaling."""
    is_limited = np.isfinite(gaps)
    return np.sort(np.where(is_limited, gaps, 0.0) * scaling + np.where(is_limited, 0.0, gaps), axis=0)


def rooms_of(p_mw: np.ndarray, scaling: np.ndarray, limits: np.ndarray, is_clipped: bool) -> np.ndarray:
    """How far each unit can move down, and up. One that stands outside its limits can only move towards them."""
    gaps = limits - (np.clip(p_mw, *limits) if is_clipped else p_mw)
    return scaled(np.array([np.minimum(gaps[0], 0.0), np.maximum(gaps[1], 0.0)]), scaling)


class GroupMove(NamedTuple):
    """A group's move up or down. Each unit moves by its share of a level, which rises from zero."""

    levels: np.ndarray
    """The level at which each unit drops out. It is infinite for those that are still moving at the end."""
    end: np.ndarray
    """By step, the total at which no unit is left, or at which those that are left would undo each other's moves."""
    last: np.ndarray
    """By step, the unit whose limit sets the ``end``."""

    @classmethod
    def of(cls, shares: np.ndarray, rooms: np.ndarray, sense: int) -> GroupMove:
        """The move in one ``sense``, 1 or -1, from the units' ``shares``, which add up to one, and their `rooms_of`."""
        own = np.abs(np.where(sense * shares[:, None] > 0, rooms[1], rooms[0]))
        levels = np.divide(own, np.abs(shares[:, None]), out=np.full(own.shape, np.inf), where=shares[:, None] != 0)
        order, steps = np.argsort(levels, axis=0, kind="stable"), np.arange(levels.shape[1])
        rank = (np.cumsum(shares[order], axis=0) > 1 - TIED).argmax(axis=0)
        final = levels[last := order[rank, steps], steps]
        end = shares @ np.minimum(levels, np.where(np.isfinite(final), final, 0.0))
        levels = np.where(levels < (1 - TIED) * final, levels, np.inf)
        return cls(levels, np.where(np.isfinite(final), end, np.inf), last)


def moves_of(shares: np.ndarray, rooms: np.ndarray, total: float) -> np.ndarray:
    """Each unit's part of a total, at one step. Beyond the end, the last units pass their limits."""
    sense = 1 if total > 0 else -1
    levels = GroupMove.of(shares, rooms, sense).levels[:, 0]
    breaks = np.unique([0.0, *levels[np.isfinite(levels)]])
    totals = np.minimum(breaks[:, None], levels) @ shares
    piece = np.searchsorted(totals, abs(total), "right") - 1
    level = breaks[piece] + (abs(total) - totals[piece]) / shares[levels > breaks[piece]].sum()
    return sense * shares * np.minimum(level, levels)
