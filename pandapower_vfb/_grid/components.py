"""The connected parts of a graph, for a search that is repeated after every outage."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def components(size: int, ends: np.ndarray) -> np.ndarray:
    """A label for each node, which it shares with all that it is connected to. ``ends`` are (2, edges)."""
    # With both directions in compressed rows, SciPy converts nothing. Its conversions cost far more than its search.
    starts, stops = ends.ravel(), ends[::-1].ravel()
    pointers = np.zeros(size + 1, np.intc)
    np.cumsum(np.bincount(starts, minlength=size), out=pointers[1:])
    graph = sparse.csr_array((np.ones(len(stops)), stops[np.argsort(starts)].astype(np.intc), pointers), (size, size))
    graph.sum_duplicates()  # the search for strong components needs that
    return connected_components(graph, connection="strong")[1]
