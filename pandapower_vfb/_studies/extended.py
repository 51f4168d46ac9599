"""The paper's extended system, assembled from the equations that the tracer solves by blocks."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu, spsolve, svds

from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._adapter.short_circuit import NAMES as SHORT_CIRCUIT_LIMITS
from pandapower_vfb._cases.case import Case, first_case
from pandapower_vfb._cases.defaults import PAPER_MODEL
from pandapower_vfb._cases.failures import failures_explained
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.limits import MinVoltage
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.state import State
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._results.boundary import Boundary

MOST_LIFTING_STEPS = 8
SOLVED = 1e-5  # p.u.
SHIFT = 1e-13  # lets a matrix be factored that is exactly singular


class ExtendedSystem:
    """F(x, λ) in rectangular voltages, with a slack variable s and an equation for each limit.

    z holds the real parts of the voltages of all nodes but the slacks, their imaginary parts, the distributed slack if
    there is one, the slack variables in the order of ``limits``, and the two coordinates in the axes' units. The rows
    are active power; reactive power, or V² - V_set² at a controlled node, where V is a magnitude; and V² - V_min² - s²,
    V_max² - V² - s², or 1 - loading / limit - s². All are in per unit.
    """

    def __init__(self, study: Study, case: Case) -> None:
        grid = case.equations.grid
        self._study, self._limits = study, case.limits
        self._equations, self._manifold = case.equations, GridManifold(case.equations, case.limits)
        self._free, is_given = np.flatnonzero(~grid.is_reference), case.equations.system.is_given
        others = np.arange(len(is_given))[case.equations.layout.devices]
        self._columns = np.concatenate([self._free, grid.size + self._free, others[~is_given[others]]])
        # The equation of a distributed slack is here the active balance of its reference.
        references = np.flatnonzero(grid.is_reference & ~is_given[: grid.size])
        self._rows = np.concatenate([self._columns[: 2 * len(self._free)], references])
        self._is_held = (self._rows >= grid.size) & is_given[self._rows]
        labels = [limit.label(row) for limit in case.limits for row in range(len(limit))]
        self.limits = pd.DataFrame(labels, columns=["limit", "element", "element_index"])
        """What each slack variable stands for."""
        self.size = len(self._rows) + len(labels) + 2
        """The length of z. There are two equations fewer."""

    def __repr__(self) -> str:
        return f"Extended system of {self.size - 2} equations, {len(self.limits)} of them limits"

    def residual(self, z: Any) -> np.ndarray:
        """The residual F(z), with an entry for each equation."""
        state, slacks = self._unpack(z)
        flows = self._manifold.residual(state)[self._rows]
        # V - V_set becomes V² - V_set².
        flows = np.where(self._is_held, flows * (2 * state.z[self._rows] - flows), flows)
        return np.concatenate([flows, self._margins(state) - slacks**2])

    def jacobian(self, z: Any) -> sparse.csr_matrix:
        """The sparse derivative of F, with a column for each entry of z."""
        state, slacks = self._unpack(z)
        rows, held = self._rows, self._is_held
        values, by_parameters = self._manifold.jacobian(state)
        flows = sparse.hstack([self._equations.system.pattern.matrix(values), by_parameters.T], format="csr")[rows]
        gaps = np.where(held, self._manifold.residual(state)[rows], 0.0)
        flows = sparse.diags(np.where(held, 2 * (state.z[rows] - gaps), 1.0)) @ flows
        blocks = [flows + sparse.csr_matrix((2 * gaps, (np.arange(len(rows)), rows)), flows.shape)]
        scales = [
            2 * one.quantities(state) if isinstance(one, MinVoltage) else np.ones(len(one)) for one in self._limits
        ]
        for row, scale in enumerate(np.concatenate(scales or [[]]).tolist()):
            blocks.append(sparse.csr_matrix(scale * self._manifold.gradient(state, row)))
        own = len(rows) + np.arange(len(slacks))
        by_slacks = sparse.csr_matrix((-2 * slacks, (own, own)), (self.size - 2, self.size))
        return sparse.csr_matrix(sparse.vstack(blocks) @ self._polar_by_z(state) + by_slacks)

    def transversality(self, z: Any) -> float:
        """uᵀJv for the smallest singular triplet of the Jacobian's square part. It is zero on a boundary."""
        square = sparse.csc_matrix(self.jacobian(z)[:, :-2])
        size = square.shape[0]
        try:
            factors = splu(square)
        except RuntimeError:
            factors = splu(sparse.csc_matrix(square + SHIFT * sparse.identity(size)))
        inverse = LinearOperator((size, size), factors.solve, lambda vector: factors.solve(vector, "T"), dtype=float)
        v, _, u = svds(inverse, k=1, v0=np.cos(np.arange(size)))
        return float(u[0] @ (square @ v[:, 0]))

    def lift(self, boundary: Boundary, i: int) -> np.ndarray:
        """The z of row ``i`` of a boundary's points. The boundary must be from the same net, axes and options."""
        if not isinstance(boundary, Boundary) or not np.array_equal(boundary._record.buses, self._study.model.buses):
            raise InvalidArgument("boundary must be a Boundary of the same net")
        record = boundary._record
        if not (isinstance(i, int | np.integer) and -len(record.points) <= i < len(record.points)):
            raise InvalidArgument(f"i must be a row of boundary.points, from 0 to {len(record.points) - 1}, not {i!r}")
        place = record.points[["x", "y"]].to_numpy()[i]
        state = self._completed(record.vm_pu[i] * np.exp(1j * np.radians(record.va_degree[i])), place)
        margins = self._margins(state)
        if not (np.abs(self._manifold.residual(state)).max() < SOLVED and margins.min(initial=0.0) > -SOLVED):
            raise InvalidArgument(f"Vertex {i} does not solve this system. Give both the same net, axes and options.")
        voltage, slacks = state.voltage[self._free], np.sqrt(np.where(margins > 3 * VIOLATED, margins, 0.0))
        return np.concatenate(
            [voltage.real, voltage.imag, state.z[self._columns[2 * len(self._free) :]], slacks, place]
        )

    def _completed(self, by_bus: np.ndarray, place: np.ndarray) -> State:
        """The full state from the user's buses. Auxiliary nodes and a distributed slack follow from those."""
        equations, nodes, n = self._equations, self._study.model.bus_nodes, self._equations.grid.size
        voltage = np.zeros(n, complex)
        voltage[nodes[nodes >= 0]] = by_bus[nodes >= 0]
        hidden = np.setdiff1d(np.arange(n), nodes)
        if len(hidden):
            admittance = sparse.csr_matrix(equations.structure.admittance)[hidden]
            voltage[hidden] = spsolve(sparse.csc_matrix(admittance[:, hidden]), -(admittance @ voltage))
        state = self._state(voltage, np.zeros(len(self._rows) - 2 * len(self._free)), place)
        rows, unknown = (
            np.concatenate([hidden, n + hidden, own[2 * len(self._free) :]]) for own in (self._rows, self._columns)
        )
        for _ in range(MOST_LIFTING_STEPS if len(unknown) and np.isfinite(self._manifold.residual(state)).all() else 0):
            block = equations.system.pattern.matrix(self._manifold.jacobian(state)[0])[rows][:, unknown]
            if not np.abs(block).sum(axis=0).all():
                break
            z = state.z.copy()
            z[unknown] -= spsolve(sparse.csc_matrix(block), self._manifold.residual(state)[rows])
            state = equations.state(z)
        return state

    def _margins(self, state: State) -> np.ndarray:
        parts = [
            limit.margins(state)
            * (limit.quantities(state) + limit.thresholds if isinstance(limit, MinVoltage) else 1.0)
            for limit in self._limits
        ]
        return np.concatenate(parts or [[]])

    def _unpack(self, z: Any) -> tuple[State, np.ndarray]:
        try:
            z = np.asarray(z, float).reshape(self.size)
        except (TypeError, ValueError):
            raise InvalidArgument(f"z must be a vector of {self.size} numbers") from None
        if not np.isfinite(z).all():
            raise InvalidArgument("z holds NaN or infinity")
        real, imaginary, others, slacks, place = np.split(
            z, [len(self._free), 2 * len(self._free), len(self._rows), -2]
        )
        voltage = np.zeros(self._equations.grid.size, complex)
        voltage[self._free] = real + 1j * imaginary
        return self._state(voltage, others, place), slacks

    def _state(self, voltage: np.ndarray, others: np.ndarray, place: np.ndarray) -> State:
        z, layout = self._equations.flat(place - self._study.base), self._equations.layout
        z[layout.va], z[layout.vm], z[self._columns[2 * len(self._free) :]] = np.angle(voltage), np.abs(voltage), others
        fixed = np.flatnonzero(np.tile(self._equations.grid.is_reference, 2))
        z[fixed] = self._equations.pinned(z)[fixed]
        return self._equations.state(z)

    def _polar_by_z(self, state: State) -> sparse.csr_matrix:
        n, free, count = len(state.vm), self._free, np.arange(len(self._free))
        cos, sin, vm = state.phasor.real[free], state.phasor.imag[free], state.vm[free]
        others, fixed = np.arange(2 * len(free), len(self._rows)), np.flatnonzero(self._equations.grid.is_reference)
        last = np.array([-2, -1])
        entries = [
            (free, count, -sin / vm),
            (free, len(free) + count, cos / vm),
            (n + free, count, cos),
            (n + free, len(free) + count, sin),
            (self._columns[others], others, np.ones(len(others))),
            (len(state.z) + last, self.size + last, np.ones(2)),
            (
                np.tile(n + fixed, 2),
                np.repeat(self.size + last, len(fixed)),
                self._equations.directions.vm_moves(fixed).ravel(),
            ),
        ]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_matrix((values, (rows, columns)), (len(state.z), self.size))


def extended_system(net: Any, x: Axis, y: Axis, **options: Any) -> ExtendedSystem:
    """The paper's equations for a net and two axes, with a slack variable for each limit.

    Args:
        **options: Those of `trace_axes`, with `PAPER_MODEL` as their defaults.
            Outages and ``enforce_q_lims`` are refused, as neither is one smooth system.

    Example:
        >>> from pandapower_vfb.networks import ieee
        >>> extended_system(ieee(300), Axis.bus(8), Axis.bus(14), min_vm_pu=0.9, max_vm_pu=1.1)
        Extended system of 1060 equations, 462 of them limits
    """
    parsed = parse_options(
        options, refused=("nminus1_cases", "profiles", "queue", *SHORT_CIRCUIT_LIMITS), defaults=PAPER_MODEL
    )
    study = Study.of(net, {"x": x, "y": y}, parsed)
    if study.model.wiring is not None:
        raise InvalidArgument("mode='pf_3ph' does not apply to this function. Leave it out.")
    if study.model.grid.can_yield.any():
        raise InvalidArgument("enforce_q_lims does not apply to extended_system. Pass enforce_q_lims=False.")
    if study.model.controls.readouts:
        raise InvalidArgument("extended_system has no equations for acting controllers, FACTS elements or a q_model.")
    with failures_explained(study):
        needs_base = study.options.existing_violations == "relax" or "max_vm_change_pu" in study.options.limits
        return ExtendedSystem(study, first_case(study)[0] if needs_base else Case.of(study, study.first))
