"""Manifolds from formulas, so that the tracer can be tested without a grid."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._linalg.lu import LinearSystem, Work


def derivative(function, z):
    """By complex steps, which are exact to rounding."""
    return np.array([np.imag(function(*(z + 1e-30j * unit))) for unit in np.eye(len(z))]).T * 1e30


class Algebraic(Manifold):
    """``equations`` and ``limits`` take the unknowns, and then the parameters."""

    def __init__(self, unknowns, equations, limits=lambda *z: [], parameters=2):
        self.equations, self.limits = equations, limits
        pattern = sparse.csc_array(np.ones((unknowns, unknowns)))
        self.system = LinearSystem(pattern.indptr, pattern.indices, Work())
        self.metric = sparse.identity(unknowns + parameters, format="csr")
        self.seams = np.zeros(len(limits(*np.ones(unknowns + parameters))), bool)

    def at(self, *z):
        return Point.first(self, np.array(z, float))

    def state(self, z):
        return SimpleNamespace(z=z)

    def residual(self, state):
        return np.array(self.equations(*state.z), float)

    def jacobian(self, state):
        full = derivative(self.equations, state.z)
        return full[:, self.unknowns].T.ravel()[self.system.source], full[:, self.parameters].T.copy()

    def margins(self, state):
        return np.array(self.limits(*state.z), float)

    def gradient(self, state, index):
        return derivative(self.limits, state.z)[index]

    def slopes(self, state, direction):
        return np.imag(self.limits(*(state.z + 1e-30j * direction))) * 1e30


def flat(limits):
    """A plane with limits on x and y alone."""
    return Algebraic(1, lambda u, x, y: [u], lambda u, x, y: limits(x, y))
