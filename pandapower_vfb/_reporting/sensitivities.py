"""How a boundary moves with an injection at each bus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_vfb._cases.intersection import Intersection
from pandapower_vfb._continuation.conditions import Condition, Fold
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.manifold import PowerFlows
from pandapower_vfb._solve.sensitivities import Sensitivities


class Binding(NamedTuple):
    """A solution on the boundary, and a direction of the parameters that points inside."""

    manifold: PowerFlows
    condition: Condition
    z: np.ndarray
    inward: np.ndarray
    case: int


@dataclass(frozen=True, eq=False)
class BoundaryMoves:
    """For each vertex of a boundary, its move with an injection at each bus."""

    intersection: Intersection
    bindings: Sequence[Binding]

    def __call__(self, vertex: int) -> np.ndarray:
        """The outward move per MW and per Mvar injected, as (2, buses).

        With the multipliers w of F in the binding condition, a demand d moves the boundary by w'(dF/dd) over the
        length of the condition's gradient in the parameters. One transposed solve gives w.
        """
        manifold, condition, z, inward, case = self.bindings[vertex]
        point = Point(manifold, manifold.state(z))
        # An injection is negative demand, and it arrives in every case alike.
        parts = zip(manifold.blocks, manifold.split(z), strict=True)
        by_values = sparse.hstack([block.equations.by_values(block.state(own)) for block, own in parts], "csr")
        sensitivities = Sensitivities(manifold, point.state, by_values)
        if isinstance(condition, Fold):
            weights = condition.left_vector(point)
            normal = -point.linearized.by_parameters @ weights
        else:
            gradient = condition.linearize(point).gradient
            weights, normal = sensitivities.adjoints(gradient[manifold.unknowns]), point.lifts @ gradient
        # At a fold, J decides no sign.
        scale = -np.sign(normal @ inward) / (np.linalg.norm(normal) * self.intersection.study.model.sn_mva)
        slopes = scale * sensitivities.of_adjoints(weights)
        by_node = slopes[: 2 * self.intersection.layout.nodes].reshape(-1, 2).T
        return np.nan_to_num(self.intersection.by_bus(by_node, case), nan=0.0) + 0.0
