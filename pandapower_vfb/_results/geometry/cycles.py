"""The heaviest convex polygon that can be put together from given edges."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np


def heaviest_convex_cycle(
    points: np.ndarray, tails: np.ndarray, heads: np.ndarray, weights: np.ndarray, max_edges: int
) -> np.ndarray:
    """The corners, counter-clockwise, of the convex cycle of greatest weight; none if no weight is positive.

    A closed path is convex exactly if it takes its edges in the order of their directions. So one sweep over the
    sorted edges finds the best path from every start to every point, for every number of edges.
    """
    steps = points[heads] - points[tails]
    order = np.argsort(np.arctan2(steps[:, 1], steps[:, 0]), kind="stable")
    tails, heads, weights = tails[order], heads[order], weights[order]
    starts = _possible_starts(len(points), tails, heads)
    table = _empty_table(len(points), starts, max_edges)
    for _ in _sweep(table, tails, heads, weights):
        pass
    closed = table[starts, :, np.arange(len(starts))]
    if not (closed > 0).any():
        return points[:0]
    winner, count = np.unravel_index(closed.argmax(), closed.shape)

    # The way back would take too much memory for all starts at once, so the winner's sweep is repeated.
    table = _empty_table(len(points), starts[[winner]], max_edges)
    arrivals = np.array(list(_sweep(table, tails, heads, weights)))[:, :, 0]
    corners, edge = [starts[winner]], len(tails)
    for taken in reversed(range(count)):
        incoming = np.flatnonzero(heads[:edge] == corners[-1])
        edge = incoming[arrivals[incoming, taken].argmax()]
        corners.append(tails[edge])
    return points[corners[:0:-1]]


def _possible_starts(count: int, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """The points that an edge leaves before the last one arrives."""
    first_out, last_in = np.full(count, len(tails)), np.full(count, -1)
    np.minimum.at(first_out, tails, np.arange(len(tails)))
    np.maximum.at(last_in, heads, np.arange(len(tails)))
    return np.flatnonzero(first_out < last_in)


def _empty_table(count: int, starts: np.ndarray, max_edges: int) -> np.ndarray:
    """The weight of the best path by its end, its number of edges and its start, before any edge is taken."""
    table = np.full((count, max_edges + 1, len(starts)), -np.inf)
    table[starts, 0, np.arange(len(starts))] = 0.0
    return table


def _sweep(table: np.ndarray, tails: np.ndarray, heads: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Extend the table's paths by each edge in turn, and yield the weights of the paths that end with it."""
    shorter, longer = list(table[:, :-1]), list(table[:, 1:])
    for tail, head, weight in zip(tails.tolist(), heads.tolist(), weights.tolist(), strict=True):
        arrival = shorter[tail] + weight
        np.maximum(longer[head], arrival, out=longer[head])
        yield arrival
