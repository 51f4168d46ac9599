"""The two maps whose fixed points are power flows. Every array has a row for each point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.state import State
from pandapower_vfb._linalg.inverse import Inverse


class Iteration(ABC):
    """x <- x - M F(x) for one grid in one mode, where M stands in for the inverse of J at every point.

    A point's x is real. Its *feed* is its change of values, in the form in which a step takes it.
    """

    def __init__(self, manifold: GridManifold) -> None:
        self.manifold, self.equations, self.layout = manifold, manifold.equations, manifold.layout
        self.seams = [seams for device in self.equations.devices if (seams := device.seams(self.equations))]

    @abstractmethod
    def feed(self, values: np.ndarray) -> np.ndarray:
        """From rows of `Direction.values`. It is linear in them."""

    def whole(self, feed: np.ndarray) -> np.ndarray:
        """What `step` takes for a feed. Further feeds can be added to it."""
        return feed

    @abstractmethod
    def start(self, state: State, feed: np.ndarray) -> np.ndarray:
        """The x of a state of one point, or of one for each feed."""

    @abstractmethod
    def step(self, x: np.ndarray, feed: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def lift(self, x: np.ndarray, feed: np.ndarray) -> np.ndarray:
        """How far a step from x moves for each unit of a further feed."""

    @abstractmethod
    def state(self, x: np.ndarray) -> State: ...

    @abstractmethod
    def vector(self, state: State) -> np.ndarray:
        """The inverse of `state`."""

    def size(self, change: np.ndarray) -> np.ndarray:
        """The largest move in each row, in p.u. of voltage or in radians."""
        return np.abs(change).max(axis=1)


class Chord(Iteration):
    """Newton's method with the Jacobian of one point. x is z."""

    def __init__(self, manifold: GridManifold, state: State) -> None:
        super().__init__(manifold)
        self.inverse = Inverse(manifold.system.separate().factor(manifold.jacobian(state)[0])).checked()  # type: ignore[union-attr]
        self._weights = np.zeros(len(state.z))
        self._weights[: self.layout.vm.stop] = 1.0
        for device in self.equations.devices:
            self._weights[self.layout.blocks[device.name]] = device.weights
        self._given = np.flatnonzero(self.equations.is_given)
        self._flat = self.equations.flat(0 * state.place)

    def feed(self, values: np.ndarray) -> np.ndarray:
        return self.equations.terms_of(values)

    def start(self, state: State, feed: np.ndarray) -> np.ndarray:
        x = np.broadcast_to(state.z, (len(feed), len(self._flat))).copy()
        x[:, self._given], x[:, self.layout.parameters] = self._flat[self._given] - feed[:, self._given], 0.0
        return x

    def step(self, x: np.ndarray, feed: np.ndarray) -> np.ndarray:
        moved = x.copy()
        moved[:, : self.layout.size] -= self.inverse.times(self.equations.residuals(self.state(x), feed))
        return moved

    def lift(self, x: np.ndarray, feed: np.ndarray) -> np.ndarray:
        lift = np.zeros(x.shape)
        lift[:, : self.layout.size] = -self.inverse.times(feed[:, : self.layout.size])
        return lift

    def state(self, x: np.ndarray) -> State:
        return self.equations.state(x)

    def vector(self, state: State) -> np.ndarray:
        return state.z

    def size(self, change: np.ndarray) -> np.ndarray:
        return super().size(change * self._weights)


class FixedPoint(Iteration):
    """V <- V - Z conj(F / V), which is Z conj(S / V), for constant powers S behind sources of given voltage.

    Z is the inverse of Y with a row of the identity for each source. x is V, and the feed is S or a source's conj(V),
    both as pairs of real numbers. It needs no angle and no product with Y, and contracts faster than `Chord`.
    """

    def __init__(self, manifold: GridManifold) -> None:
        super().__init__(manifold)
        equations, grid = self.equations, self.equations.grid
        is_source = equations.is_given[self.layout.va]
        self.sources, self._phasors = np.flatnonzero(is_source), np.exp(-1j * grid.va[is_source])
        entries, n = equations.admittance.tocoo(), grid.size
        kept = ~is_source[entries.row]
        places = np.append(entries.row[kept], self.sources), np.append(entries.col[kept], self.sources)
        matrix = sparse.csr_array((np.append(entries.data[kept], np.ones(len(self.sources))), places), (n, n))
        self.inverse = Inverse.of_conjugate(matrix, manifold.system.work).checked()
        self.own_feed = grid.generation - grid.demand
        self.own_feed[self.sources] = grid.vm[is_source] * self._phasors

    @staticmethod
    def applies(equations: Equations) -> bool:
        grid, is_given, layout = equations.grid, equations.is_given, equations.layout
        has_constant_powers = not (grid.devices or grid.current_share.any() or grid.impedance_share.any())
        return has_constant_powers and np.array_equal(is_given[layout.va], is_given[layout.vm])

    def feed(self, values: np.ndarray) -> np.ndarray:
        n = self.layout.nodes
        feed = (values[:, 2 * n : 4 * n] - values[:, : 2 * n]).view(complex)
        feed[:, self.sources] = values[:, 4 * n + self.sources] * self._phasors
        return feed.view(float)

    def whole(self, feed: np.ndarray) -> np.ndarray:
        return feed + self.own_feed.view(float)

    def start(self, state: State, feed: np.ndarray) -> np.ndarray:
        return np.broadcast_to(state.voltage, (len(feed), self.layout.nodes)).copy().view(float)

    def step(self, x: np.ndarray, feed: np.ndarray) -> np.ndarray:
        powers = feed.view(complex)
        currents = powers / x.view(complex)
        currents[:, self.sources] = powers[:, self.sources]
        return self.inverse.times(currents.view(float))

    lift = step

    def state(self, x: np.ndarray) -> State:
        return Voltages(self.equations, x.view(complex))

    def vector(self, state: State) -> np.ndarray:
        return np.ascontiguousarray(state.voltage).view(float)


class Voltages(State):
    """The state of a grid without devices, from its voltages. The rest is found if it is asked for."""

    def __init__(self, equations: Equations, voltage: np.ndarray) -> None:
        self.layout, self._voltage, self._admittance = equations.layout, voltage, equations.admittance
        self._parameter_count = len(equations.directions)

    @cached_property
    def vm(self) -> np.ndarray:  # type: ignore[override]
        return np.abs(self.voltage)

    @cached_property
    def phasor(self) -> np.ndarray:
        return self.voltage / self.vm

    @cached_property
    def z(self) -> np.ndarray:  # type: ignore[override]
        parameters = np.zeros((len(self.voltage), self._parameter_count))
        return np.concatenate([np.angle(self.voltage), self.vm, parameters], axis=1)
