"""The exact derivatives of a power flow's solution by any number of parameters."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_vfb._continuation.manifold import Manifold, State
from pandapower_vfb._kernel.lu import Factors
from pandapower_vfb._kernel.margins import measure_one


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """With F(x, p) = 0 and J = dF/dx, a function g(x) has the derivatives dg/dp = -(dg/dx) J⁻¹ (dF/dp).

    ``by_parameters`` is dF/dp, as (parameters, unknowns). These parameters need not be the manifold's own: the rows of
    `Equations.by_values` give the derivatives by every demand and set-point.
    """

    manifold: Manifold
    state: State
    by_parameters: sparse.csr_array

    @cached_property
    def factors(self) -> Factors:
        """The LU factors of J at the solution itself. Those that Newton's method leaves are from a step before it."""
        return Factors.of(self.manifold.system.pattern, self.manifold.jacobian(self.state)[0])

    def adjoints(self, gradients: np.ndarray) -> np.ndarray:
        """The w of J'w = g, for each row g of derivatives by the unknowns."""
        return self.factors.solve(gradients, transposed=True) if len(gradients) else gradients

    def of_adjoints(self, adjoints: np.ndarray) -> np.ndarray:
        """-w' dF/dp for each row w. At a fold, where J is singular, w is its left null vector."""
        return -(self.by_parameters @ adjoints.T).T

    def of_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """The derivatives dg/dp as (functions, parameters), from the gradients dg/dx as (functions, unknowns)."""
        return self.of_adjoints(self.adjoints(gradients))

    @cached_property
    def of_unknowns(self) -> np.ndarray:
        """dx/dp, as (parameters, unknowns)."""
        return -self.factors.solve(self.by_parameters.toarray())

    def of_margins(self, rows: np.ndarray) -> np.ndarray:
        """The derivatives of these margins, as (margins, parameters), by one solve for each of whichever are fewer."""
        manifold, state, table = self.manifold, self.state, self.manifold.table
        if len(rows) <= self.by_parameters.shape[0]:
            gradients = np.empty((len(rows), len(state.z)))
            at = table, state.nodes, manifold.values, manifold.modes, state.z, state.voltage
            for row, gradient in zip(rows.tolist(), gradients, strict=True):
                measure_one(*at, row, gradient)
            return self.of_gradients(gradients[:, manifold.unknowns])
        some = copy.copy(manifold)
        some.seams = manifold.seams[rows]
        some.table = replace(table, **{name: getattr(table, name)[rows] for name in _BY_MARGIN})
        return some.slopes(state, self._as_directions(self.of_unknowns)).T

    def along(self, move: np.ndarray) -> np.ndarray:
        """What one move of the parameters adds to every margin, to first order."""
        matrix = self.by_parameters  # SciPy would first build its transpose
        change = np.bincount(matrix.indices, matrix.data * move.repeat(np.diff(matrix.indptr)), matrix.shape[1])
        return self.manifold.slopes(self.state, self._as_directions(-self.factors.solve(change)))

    def _as_directions(self, changes: np.ndarray) -> np.ndarray:
        directions = np.zeros((*changes.shape[:-1], len(self.state.z)))
        directions[..., self.manifold.unknowns] = changes
        return directions


_BY_MARGIN = ("kinds", "numbers", "offsets", "factors", "modes", "transitions")
