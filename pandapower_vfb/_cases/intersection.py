"""The cases that are traced together, and the way back from their solutions to the user's labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from pandapower_vfb._cases.case import Case
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.conditions import Condition, Fold, Margin, Vanishing
from pandapower_vfb._continuation.manifold import Manifold
from pandapower_vfb._continuation.point import Point
from pandapower_vfb._grid.devices.reactive_limits import GeneratorSwitch
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import Label, Threshold, Window
from pandapower_vfb._grid.manifold import GridManifold, PowerFlows
from pandapower_vfb._grid.stack import stacked
from pandapower_vfb._solve.powerflow import joined

# A feeder that no scenario touches is in every case. If its copies collapsed at the very same place, J would lose
# several ranks at once. So the axes move each further case less by this share, and stats say so.
LAG = 1e-8


class Intersection:
    """Cases stacked into one manifold, within a window. Its region is what theirs have in common."""

    def __init__(self, study: Study, cases: Sequence[Case], bounds: np.ndarray, window: Window) -> None:
        self.study, self.cases, self.bounds, self.window = study, tuple(cases), bounds, window
        self.layout = cases[0].equations.layout
        blocks = [GridManifold(cases[0].equations, [*cases[0].limits, window])]
        for number, case in enumerate(cases[1:], 1):
            own = case.equations
            lagging = Equations(
                own.grid, own.directions * (1 - LAG * number), own.structure, own.work, own.parameter_scale
            )
            blocks.append(GridManifold(lagging, case.limits))
        self.manifold = stacked(blocks)

    @property
    def fallbacks(self) -> Counter[str]:
        """The counts for ``stats["fallbacks"]`` of the perturbations in these equations."""
        return +Counter({"scenarios lagged": len(self.cases) - 1, "symmetry broken": self.study.is_perturbed})

    def with_cases(self, cases: Sequence[Case]) -> Intersection:
        return Intersection(self.study, cases, self.bounds, self.window)

    def joined(self, points: Sequence[Point]) -> Point:
        """One point from a solution of each case, all at the same place."""
        return joined(self.manifold, list(points))

    def first_part(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The z and the modes of the first case alone."""
        manifold = cast(PowerFlows, point.manifold)
        return manifold.split(point.z)[0], manifold.blocks[0].equations.modes

    def block(self, z: np.ndarray, name: str, case: int) -> np.ndarray:
        """One case's part of a named block, for one z or for a row of z each."""
        return z[..., case * self.layout.size :][..., self.layout.blocks[name]]

    def label(self, manifold: Manifold, condition: Condition) -> tuple[Label, int]:
        """What gives way where a condition holds, and the number of the case in which it does."""
        model = self.study.model
        if isinstance(condition, Fold):
            case, node = self._weakest(manifold, condition)
            return Label("collapse", "bus", model.bus_of(node)), case
        if isinstance(condition, Vanishing):
            case, entry = divmod(condition.entry, self.layout.size)
            return Label("collapse", "bus", model.bus_of(entry - self.layout.vm.start)), case
        assert isinstance(condition, Margin)
        case, limit, row = cast(PowerFlows, manifold).locate(condition.index)
        if isinstance(limit, GeneratorSwitch):
            generators = model.generators
            first = int(((generators.nodes == limit.indices[row]) & self.cases[case].running).argmax())
            return Label(limit.name, generators.elements[first], int(generators.indices[first])), case
        return limit.label(row), case

    def phase(self, manifold: Manifold, condition: Condition) -> str | None:
        """The phase on which something gives way where a condition holds, if that is on one."""
        model = self.study.model
        if isinstance(condition, Margin):
            return model.phase_of(*cast(PowerFlows, manifold).locate(condition.index)[1:])
        is_known = model.phase_columns and isinstance(condition, Fold)
        return model.phase_at(self._weakest(manifold, cast(Fold, condition))[1]) if is_known else None

    def _weakest(self, manifold: Manifold, fold: Fold) -> tuple[int, int]:
        """The case and the node whose voltage gives way most."""
        assert fold.kernel is not None
        kernel = np.abs(fold.kernel[manifold.unknowns]).reshape(len(self.cases), -1)
        va, vm = kernel[:, self.layout.va], kernel[:, self.layout.vm]
        # Between generators, angles give way and no magnitude does.
        weights = vm if vm.max() > 1e-2 * va.max() else va
        return divmod(int((weights > (1 - 1e-4) * weights.max()).argmax()), self.layout.nodes)

    def threshold(self, manifold: Manifold, condition: Condition) -> float:
        """The value of the limit that binds where a condition holds; NaN if it has none."""
        if not isinstance(condition, Margin):
            return np.nan
        _, limit, row = cast(PowerFlows, manifold).locate(condition.index)
        return float(limit.thresholds[row]) if isinstance(limit, Threshold) else np.nan

    def by_bus(self, by_node: np.ndarray, case: int) -> np.ndarray:
        """Arrays by node in the order of the model's index; NaN where they are not supplied in this case."""
        nodes = self.study.model.index_nodes
        is_dead = (nodes < 0) | self.cases[case].equations.grid.is_dead[nodes]
        return np.where(is_dead, np.nan, by_node[..., nodes])

    def voltages(self, z: np.ndarray, case: int) -> tuple[np.ndarray, np.ndarray]:
        """Magnitudes in p.u. and angles in degrees, for one z or for a row of z each."""
        vm, va = (self.by_bus(self.block(z, name, case), case) for name in ("vm", "va"))
        turns = va / (2 * np.pi) + 0.5 * (vm < 0)
        return np.abs(vm), 360 * (turns - np.round(turns))

    def controls(self, zs: Sequence[np.ndarray], cases: Sequence[int]) -> pd.DataFrame | None:
        """What the devices have set at each z, in the case that goes with it. None if nothing regulates."""
        controls = self.study.model.controls
        if not controls.readouts:
            return None
        values = np.empty((len(zs), len(controls.readouts)))
        for case in set(cases):
            rows, equations = np.flatnonzero(np.equal(cases, case)), self.cases[case].equations
            own = np.array([self.manifold.split(zs[row])[case] for row in rows.tolist()])
            values[rows] = controls.values(equations.devices, equations.state(own))
        return pd.DataFrame(values, columns=controls.cells)

    def generator_modes(self, manifold: Manifold, case: int) -> np.ndarray:
        return self.cases[case].generator_modes(cast(PowerFlows, manifold).blocks[case].equations)
