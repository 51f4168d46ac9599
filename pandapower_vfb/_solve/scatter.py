"""Solutions on any sheet, from scattered first guesses."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pandapower_vfb._continuation.conditions import Nearest
from pandapower_vfb._continuation.corrector import correct
from pandapower_vfb._continuation.failures import Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.manifold import GridManifold

GUESSES = 32
MOST_DISTURBED = 3  # nodes in one guess; other solutions differ from the operating one in few places


def scattered_solutions(manifold: GridManifold, start: Point) -> Iterator[Point]:
    """The relaxed iteration: both coordinates are free, and each step is the shortest that solves the equations."""
    random, grid = np.random.default_rng(0), manifold.equations.grid
    free = np.flatnonzero(~grid.is_reference)
    # Half of the guesses disturb the nodes that the plane moves most.
    n = grid.size
    weakest = free[
        np.argsort(-np.abs(start.frame[:, : 2 * n]).sum(axis=0).reshape(2, n).sum(axis=0)[free])[:MOST_DISTURBED]
    ]
    for number in range(GUESSES):
        nodes = weakest if number % 2 else random.permutation(free)[: 1 + number // 2 % MOST_DISTURBED]
        z = start.z.copy()
        z[nodes] += random.uniform(-np.pi, np.pi, len(nodes))
        z[n + nodes] *= random.uniform(0.2, 1.0, len(nodes)) if number % 4 > 1 else 1.0
        with suppress(Rejected):
            point, _ = correct(
                manifold, manifold.pinned(z), [Nearest(z, len(start.place), pull=0.0)], None, farthest=None
            )
            if point.state.vm.min() > 0:
                yield point
