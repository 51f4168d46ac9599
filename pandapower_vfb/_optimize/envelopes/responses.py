"""How one scenario's margins respond to the customers: on the full equations at many places, and their slopes.

A *place* holds each customer's export and then each one's import, in MW. At most one of the two is not zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pandapower_vfb._continuation.point import Point
from pandapower_vfb._optimize.flows import Solution
from pandapower_vfb._solve.batch import Batch

NOISE = 1e-7  # added to every margin, so that a voltage which sits on its limit and never moves keeps it


class Probe(NamedTuple):
    """The solution at one place."""

    margins: np.ndarray
    slopes: Callable[[np.ndarray], np.ndarray]
    """From ascending rows to the exact derivatives of those margins by the place."""


class Responses:
    def __init__(self, base: Solution) -> None:
        self.flow, self.base, self.at_base = base.flow, base, base.margins + NOISE

    def solve(self, places: np.ndarray) -> Iterator[Probe | None]:
        """None where there is no operating solution. To show that takes long, so each is solved when asked for."""
        size = self._batch.block_size
        for block in (places[first : first + size] for first in range(0, len(places), size)):
            solutions = self._batch.solve(np.ascontiguousarray(block @ self.flow.directions.matrix), completes=False)
            margins = [np.zeros((len(block), 0)), *(limit.margins(solutions.state) for limit in self.flow.limits)]
            for row, own in enumerate(np.concatenate(margins, axis=1) + NOISE):
                if solutions.is_solved[row]:
                    state = solutions.states.z[row].copy(), solutions.states.modes[row].copy()
                    yield Probe(own, partial(self._slopes_at, block[row], *state))
                else:
                    solution = self.flow.solve(block[row], self.base)
                    yield Probe(solution.margins + NOISE, partial(_slopes, solution)) if solution else None

    def _slopes_at(self, place: np.ndarray, z: np.ndarray, modes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        manifold = self.flow.at(place).in_modes(modes)
        return _slopes(Solution(self.flow, place, Point.first(manifold, np.append(z, 0.0)), True), rows)

    @cached_property
    def _batch(self) -> Batch:
        return Batch(self.base.equations, self.base.point)


def _slopes(solution: Solution, rows: np.ndarray) -> np.ndarray:
    """With one solve for each margin, or for each parameter if those are fewer."""
    if len(rows) <= len(solution.place):
        return solution.sensitivities(solution.gradients(rows))
    lifts = np.column_stack([solution.lifts(), np.zeros(len(solution.place))])
    return solution.flow.limited.slopes(solution.state, lifts)[:, rows].T
