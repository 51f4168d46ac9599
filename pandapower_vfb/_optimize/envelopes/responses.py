"""How one scenario's margins respond to the customers: on the full equations at many places, and their slopes.

A *place* holds each customer's export and then each one's import, in MW. At most one of the two is not zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pandapower_vfb._continuation.failures import Lost, Rejected
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._continuation.rays import move
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._grid.directions import Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._kernel.margins import measure_many
from pandapower_vfb._optimize.flows import Solution
from pandapower_vfb._security.step_flows import margins_of
from pandapower_vfb._solve.batch import Batch, Solutions
from pandapower_vfb._solve.reduction import Reduction
from pandapower_vfb._solve.sensitivities import Sensitivities
from pandapower_vfb._solve.thresholds import Thresholds

NOISE = 1e-7  # added to every margin, so that a voltage which sits on its limit and never moves keeps it
MOST_AT_ONCE = 128


class Response:
    """The solution at one place. Its derivatives are found when they are first needed."""

    def __init__(self, margins: np.ndarray, linearize: Callable[[], Sensitivities], is_reduced: bool = False) -> None:
        self.margins, self._linearize, self.is_reduced = margins + NOISE, linearize, is_reduced

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """The solution's derivatives. If it ``is_reduced``, they are on the kept nodes, and by the exports alone."""
        return self._linearize()

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        """The exact derivatives of these margins by the place."""
        slopes = self.sensitivities.of_margins(rows)
        return np.hstack([slopes, -slopes]) if self.is_reduced else slopes


class Responses:
    """Solves the customers' places on the whole grid, starting from its solution without them."""

    def __init__(self, base: Solution) -> None:
        self.flow, self.base, self.at_base = base.flow, base, base.margins + NOISE
        self.directions = base.flow.directions.matrix
        """What each parameter adds to the values of the batch's grid."""

    @cached_property
    def batch(self) -> Batch:
        return Batch(self.base.equations, self.base.point)

    def solve(self, places: np.ndarray) -> Iterator[Response | None]:
        """The response at each place, or None without an operating solution.

        That takes long to show, so this is lazy.
        """
        size = min(self.batch.block_size, MOST_AT_ONCE)
        for block in (places[first : first + size] for first in range(0, len(places), size)):
            solutions = self.batch.solve(np.ascontiguousarray(block @ self.directions), completes=False)
            for place, is_solved, own in zip(block, solutions.is_solved, self._read(block, solutions), strict=True):
                yield own if is_solved else self._solve_alone(place)

    def first_stops(self, places: np.ndarray) -> Iterator[tuple[float, bool]]:
        """For each place, the share of the straight way to it that is free, and whether collapse ends that."""
        batch, count, moves = Batch(self.base.equations, self.base.point), len(places), self.flow.directions.matrix
        start = batch.solve(np.zeros((1, moves.shape[1])), completes=False)
        ways = np.zeros(count, int), sparse.csr_array(places) @ moves, np.arange(count)
        ends = start.follow(Thresholds(self.flow.limits, NOISE), *ways, np.ones((count, 1)), np.ones(count))
        for place, share in zip(places, ends.distances.tolist(), strict=True):
            yield self._walk_to(place) if np.isnan(share) else (share, False)

    def _walk_to(self, place: np.ndarray) -> tuple[float, bool]:
        """One entry of `first_stops` by the walker, which also sees where a device's curve folds the solutions back."""
        own, way = self.base.equations, Directions.of([self.flow.directions.along(place)])
        equations = Equations(own.grid, way, own.structure, own.work, np.eye(1)).in_modes(own.modes)
        start = Point.first(manifold := GridManifold(equations, self.flow.limits), self.base.state.z.copy())
        try:
            ray = move(start, np.ones(1), Scales(start, 1.0))
        except (Lost, Rejected):
            return 1.0, False
        if ray.boundary is None or ray.end.place[0] <= 0:
            return 1.0, False
        return float(ray.end.place[0]), bool(manifold.margins(ray.end.state)[: len(self.flow)].min(initial=1) > NOISE)

    def _read(self, places: np.ndarray, solutions: Solutions) -> Iterator[Response]:
        def linearize(row: int) -> Sensitivities:
            return self.flow.from_batch(places[row], solutions, row).sensitivities

        for row, margins in enumerate(margins_of(self.flow.limits, solutions.state)):
            yield Response(margins[1:], partial(linearize, row))

    def _solve_alone(self, place: np.ndarray) -> Response | None:
        solution = self.flow.solve(place, self.base)
        return Response(solution.margins, lambda: solution.sensitivities) if solution else None


class ReducedResponses(Responses):
    """`Responses` on a `Reduction` of the grid, at a small share of the cost."""

    def __init__(self, base: Solution, reduction: Reduction) -> None:
        super().__init__(base)
        self.reduction, self.directions = reduction, self.directions[:, reduction.slots]
        self.equations, self.limited, z = reduction.reduced(base.flow.limited, base.state)
        self.batch = Batch(self.equations, Point.first(GridManifold(self.equations), z))
        self._by_export = self.directions[: len(base.place) // 2] @ self.equations.by_values(self.equations.state(z))

    @staticmethod
    def reduction_for(base: Solution, earlier: Reduction | None) -> Reduction | None:
        """A reduction for this solution: that of an ``earlier`` step if it fits.

        None unless all powers are constant.
        """
        flow, grid, count = base.flow, base.equations.grid, len(base.place) // 2
        matrix, slots = flow.directions.matrix, flow.directions.slots
        if not Reduction.applies(flow.limited) or (matrix[:count] + matrix[count:]).count_nonzero():
            return None
        is_loaded = (grid.demand != 0) | (grid.generation != 0)
        is_loaded[slots // 2 % grid.size] = True
        if earlier is not None and earlier.fits(flow.limited, is_loaded):
            return earlier
        is_loaded |= earlier is not None and earlier.is_loaded
        return Reduction(flow.limited, is_loaded, len(flow.study.model.phases))

    def _read(self, places: np.ndarray, solutions: Solutions) -> Iterator[Response]:
        state, margins = solutions.state, np.empty((len(places), len(self.at_base)))
        measure_many(self.limited.table, state.nodes, state.z, state.voltage, margins)

        def linearize(row: int) -> Sensitivities:
            # Among constant powers, J does not depend on the values.
            own = self.equations.state(np.append(state.z[row], 0.0), state.voltage[row])
            return Sensitivities(self.limited, own, self._by_export)

        return (Response(own, partial(linearize, row), True) for row, own in enumerate(margins))
