"""Which nodes lose their supply with each single branch, from one search of the whole grid."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from pandapower_vfb._grid.model import Grid


def nodes_behind(grid: Grid) -> dict[int, np.ndarray]:
    """For each bridge, a branch that is the only way from some nodes to any slack, the nodes that it supplies.

    In a depth-first tree from a root above all slacks, they are a subtree from which no other link leads further up.
    """
    closed, slacks, root = np.flatnonzero(grid.is_closed), np.flatnonzero(grid.is_slack), grid.size
    ends = np.hstack([grid.ends[:, closed], [slacks, np.full(len(slacks), root)]])
    links = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(root + 1, root + 1))
    order, parents = depth_first_order(links, root, directed=False)
    ranks = np.full(root + 1, root + 1)
    ranks[order] = np.arange(len(order))
    upper, lower = np.where(ranks[ends[0]] < ranks[ends[1]], ends, ends[::-1])
    is_supplied = ranks[lower] <= root
    # A link leaves the subtrees of all nodes from its lower end up to, but without, its upper end.
    leaving = (np.bincount(lower, is_supplied, root + 1) - np.bincount(upper, is_supplied, root + 1)).tolist()
    sizes = [1] * (root + 1)
    for node, parent in zip(order[:0:-1].tolist(), parents[order[:0:-1]].tolist(), strict=True):
        leaving[parent] += leaving[node]
        sizes[parent] += sizes[node]
    is_bridge = (is_supplied & (parents[lower] == upper) & (np.array(leaving)[lower] == 1))[: len(closed)]
    tops = lower[: len(closed)][is_bridge].tolist()
    return {
        branch: order[ranks[top] : ranks[top] + sizes[top]]
        for branch, top in zip(closed[is_bridge].tolist(), tops, strict=True)
    }
