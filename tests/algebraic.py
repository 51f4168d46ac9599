"""Manifolds from formulas, so that the tracer can be tested without a grid."""

import numpy as np

from pandapower_vfb._continuation.manifold import Manifold, Work
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._kernel.equations import Admittances, Metric, System
from pandapower_vfb._kernel.expressions import Expression, program_of
from pandapower_vfb._kernel.margins import Margins, Nodes
from pandapower_vfb._kernel.ordering import FREE, pattern_of
from pandapower_vfb._kernel.programs import UNKNOWN


class Algebraic(Manifold):
    """``equations`` and ``limits`` take the unknowns, and then the parameters."""

    def __init__(self, unknowns, equations, limits=lambda *z: [], parameters=2):
        z, every = [Expression.unknowns(np.array([n])) for n in range(unknowns + parameters)], np.arange(unknowns)
        pattern = pattern_of(2 * every, every.repeat(unknowns), np.tile(every, unknowns), np.full(unknowns, FREE))
        program = program_of(equations(*z))
        is_read = (program.operations == UNKNOWN) & (program.places < unknowns)
        places = pattern.places(program.owners, np.where(is_read, program.places, 0))
        starts = np.arange(unknowns + 1, dtype=np.uint32)
        metric = Metric(starts, starts[:-1], np.ones(unknowns), np.eye(parameters), np.ones(len(z)))
        network = Nodes(starts[:0], starts[:0]), Admittances(starts[:1], starts[:0], np.zeros(0, complex)), starts[:0]
        system = System(pattern, *network, np.zeros(unknowns, bool), program, every, places, metric)
        table = Margins.of_formulas(program_of(limits(*z)))
        super().__init__(system, table, np.zeros((1 + parameters, unknowns)), np.zeros(0, int), Work())

    def at(self, *z):
        return Point.first(self, np.array(z, float))


def flat(limits):
    """A plane with limits on x and y alone."""
    return Algebraic(1, lambda u, x, y: [u], lambda u, x, y: limits(x, y))
