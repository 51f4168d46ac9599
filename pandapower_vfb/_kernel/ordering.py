"""The order of elimination and the fill of a sparse matrix, from the graph of its 2-by-2 blocks."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._kernel.compiling import Flags, Indices, Integers, exported
from pandapower_vfb._kernel.lu import Pattern

FREE, AFTER_NEIGHBOURS, LAST, FIRST = range(4)
"""When a block may be eliminated. One whose own entries can be zero must wait for the fill that others give it."""


def pattern_of(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, ranks: np.ndarray) -> Pattern:
    """For a matrix with entries in these rows and columns, which may repeat.

    Args:
        blocks: For each unknown, twice its block's number, plus 1 if it is the second there.
        ranks: For each block, one of the four above. The last ones go in reverse.
    """
    count = len(ranks)
    starts, neighbours = _graph(count, blocks[rows] >> 1, blocks[columns] >> 1)
    times = _minimum_degree(starts, neighbours, ranks == FREE)
    if (ranks != FREE).any():
        owners = np.repeat(np.arange(count), np.diff(starts))
        is_waiting = ranks[owners] == AFTER_NEIGHBOURS
        np.maximum.at(times, owners[is_waiting], times[neighbours[is_waiting]])
        times = np.where(ranks == LAST, 4 * count - np.arange(count), 2 * times + ranks) * (ranks != FIRST)
    order = np.argsort(times, kind="stable")
    places = np.empty(count, int)
    places[order] = np.arange(count)
    lanes = 2 * places[blocks >> 1] + (blocks & 1)
    is_single = np.bincount(lanes >> 1, minlength=count) < 2
    return Pattern(lanes.astype(np.uint32), is_single, *_fill(starts, neighbours, order, places))


@exported
def _graph(count: int, firsts: Integers, seconds: Integers) -> tuple[Integers, Integers]:
    """Each block's distinct neighbours, as compressed rows."""
    ends, starts = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    for link in range(len(firsts)):
        ends[firsts[link] + 1] += 1
        ends[seconds[link] + 1] += 1
    for block in range(count):
        ends[block + 1] += ends[block]
    neighbours, seen = np.zeros(ends[count], np.int64), np.zeros(count, np.int64)
    for link in range(len(firsts)):
        first, second = firsts[link], seconds[link]
        neighbours[ends[first]] = second
        ends[first] += 1
        neighbours[ends[second]] = first
        ends[second] += 1
    kept = read = 0
    for block in range(count):
        seen[block] = block + 1
        while read < ends[block]:
            other = neighbours[read]
            read += 1
            if seen[other] != block + 1:
                seen[other], neighbours[kept] = block + 1, other
                kept += 1
        starts[block + 1] = kept
    return starts, neighbours[:kept]


@exported
def _minimum_degree(starts: Integers, neighbours: Integers, is_free: Flags) -> Integers:
    """When each free block is eliminated, from 1; 0 for the others, which are left out of the graph."""
    count, top = len(is_free), len(neighbours)
    pool = np.zeros(2 * top + count, np.int64)
    firsts, lengths, rooms = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    degrees, times, marks = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    # Rings of the blocks with one degree. The ring of degree d hangs on the entry count + d.
    nexts, previous = np.zeros(2 * count + 1, np.int64), np.zeros(2 * count + 1, np.int64)
    for entry in range(2 * count + 1):
        nexts[entry] = previous[entry] = entry
    left = 0
    for block in range(count):
        firsts[block], rooms[block] = starts[block], starts[block + 1] - starts[block]
        if is_free[block]:
            for at in range(starts[block], starts[block + 1]):
                if is_free[neighbours[at]]:
                    pool[firsts[block] + lengths[block]] = neighbours[at]
                    lengths[block] += 1
            degrees[block], ring = lengths[block], count + lengths[block]
            nexts[block], previous[block] = nexts[ring], ring
            previous[nexts[ring]] = block
            nexts[ring] = block
            left += 1
    least, mark, clique = 0, 0, np.zeros(count, np.int64)
    for time in range(1, left + 1):
        while nexts[count + least] == count + least:
            least += 1
        pivot, size = nexts[count + least], 0
        nexts[count + least], previous[nexts[pivot]], times[pivot] = nexts[pivot], count + least, time
        for at in range(firsts[pivot], firsts[pivot] + lengths[pivot]):
            if not times[pool[at]]:
                clique[size] = pool[at]
                size += 1
        for member in range(size):
            block = clique[member]
            degrees[block] -= 1
            if size > 1:  # a leaf adds no link, and so spares a busbar the search of its many feeders
                if rooms[block] < degrees[block] + size:
                    rooms[block] = 2 * (degrees[block] + size)
                    if top + rooms[block] > len(pool):
                        larger = np.zeros(2 * (top + rooms[block]), np.int64)
                        for at in range(top):
                            larger[at] = pool[at]
                        pool = larger
                    target, top = top, top + rooms[block]
                else:
                    target = firsts[block]
                mark += 1
                marks[block], length = mark, 0
                for at in range(firsts[block], firsts[block] + lengths[block]):
                    if not times[pool[at]]:
                        marks[pool[at]], pool[target + length] = mark, pool[at]
                        length += 1
                for other in range(size):
                    if marks[clique[other]] != mark:
                        pool[target + length] = clique[other]
                        length += 1
                firsts[block], lengths[block], degrees[block] = target, length, length
            nexts[previous[block]], previous[nexts[block]] = nexts[block], previous[block]
            ring, least = count + degrees[block], min(least, degrees[block])
            nexts[block], previous[block] = nexts[ring], ring
            previous[nexts[ring]] = block
            nexts[ring] = block
    return times


@exported
def _fill(
    starts: Integers, neighbours: Integers, order: Integers, places: Integers
) -> tuple[Indices, Indices, Indices, Indices, Indices]:
    """The links of `Pattern`. Row j has an entry wherever the elimination tree leads from its neighbours up to j."""
    count = len(order)
    parents, marks, ends = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    column_starts, row_starts = np.zeros(count + 1, np.uint32), np.zeros(count + 1, np.uint32)
    later = row_links = row_ends = np.zeros(0, np.uint32)
    for is_counted in range(2):
        total = 0
        for row in range(count):
            marks[row] = mark = is_counted * count + row + 1
            for at in range(starts[order[row]], starts[order[row] + 1]):
                column = places[neighbours[at]]
                while column < row and marks[column] != mark:
                    if is_counted:
                        link = ends[column]
                        later[link], row_links[total], row_ends[total] = row, link, column_starts[column + 1]
                        ends[column] += 1
                    else:
                        ends[column + 1] += 1
                    total += 1
                    marks[column], parents[column] = mark, parents[column] or row
                    column = parents[column]
            row_starts[row + 1] = total
        if not is_counted:
            for column in range(count):
                ends[column + 1] += ends[column]
                column_starts[column + 1] = ends[column + 1]
            later, row_links = np.zeros(total, np.uint32), np.zeros(total, np.uint32)
            row_ends = np.zeros(total, np.uint32)
    return column_starts, later, row_starts, row_links, row_ends
