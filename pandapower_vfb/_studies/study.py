"""A net, its axes and its options, converted once; and the surfaces that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_vfb._adapter.axis import Axis, Coordinate
from pandapower_vfb._adapter.changes import direction_of
from pandapower_vfb._adapter.control import Setting, run_controllers
from pandapower_vfb._adapter.convert import convert
from pandapower_vfb._adapter.limits import Limits, read_limits
from pandapower_vfb._adapter.model import Model, Outage
from pandapower_vfb._adapter.options import merge_options
from pandapower_vfb._adapter.outages import read_outages
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.limits import Threshold
from pandapower_vfb._grid.model import Direction, Grid
from pandapower_vfb._grid.pattern import Pattern
from pandapower_vfb._linalg.lu import Work
from pandapower_vfb._studies.options import Options

MOST_BUSES = 500_000
ALIKE = 1e-9
IMPERFECTION = 1e-7


@dataclass(frozen=True, eq=False)
class Study:
    """The first two coordinates span the plane, in which the base case is the origin. A third is held at ``level``."""

    model: Model
    coordinates: tuple[Coordinate, ...]
    limits: Limits
    options: Options
    settings: Sequence[Setting]
    name: str
    work: Work
    outages: Sequence[Outage] | None = None
    level: float | None = None

    @classmethod
    def of(cls, net: Any, axes: dict[str, Axis], options: Options) -> Study:
        """``axes`` are by the name of their argument."""
        if not isinstance(net, pandapowerNet):
            raise InvalidArgument(f"net must be a pandapower net, not {type(net).__name__}")
        if len(net.get("bus", ())) > MOST_BUSES:
            raise InvalidArgument(f"net has {len(net.bus):,} buses, and at most {MOST_BUSES:,} are supported")
        for name, axis in axes.items():
            if not isinstance(axis, Axis):
                raise InvalidArgument(f"{name} must be an Axis, such as Axis.bus(4), not {axis!r}")
        runpp_options = merge_options(net, options.runpp)
        net, settings = run_controllers(net, runpp_options)
        model = convert(net, runpp_options)
        coordinates = tuple(axis._on(net, model, options.sign) for axis in axes.values())
        _check_independent(model, coordinates)
        limits = Limits()
        if options.kind == "feasibility":
            limits = read_limits(net, model, options.min_vm_pu, options.max_vm_pu, options.max_loading_percent)
        outages = None if options.nminus1_cases is None else read_outages(net, options.nminus1_cases)
        if options.sheets == "all" and (outages is not None or runpp_options["enforce_q_lims"]):
            raise InvalidArgument("sheets='all' cannot be combined with nminus1_cases or enforce_q_lims")
        return cls(model, coordinates, limits, options, settings, str(net.get("name") or ""), Work(), outages)

    @cached_property
    def base(self) -> np.ndarray:
        return np.array([*(coordinate.base for coordinate in self.coordinates), 0.0][:2])

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.model.grid, self.moves_vm, self.work)

    @cached_property
    def moves_vm(self) -> np.ndarray:
        return np.any([direction.vm for direction in self._directions(None)], axis=0)

    def at_level(self, level: float | None) -> Study:
        other = replace(self, level=level)
        other.__dict__["pattern"] = self.pattern
        return other

    def fresh(self) -> Study:
        """A copy that shares no factorization, for another thread or process."""
        return replace(self, work=Work())

    def with_options(self, **changes: Any) -> Study:
        return replace(self, options=replace(self.options, **changes))

    def without_symmetry(self) -> Study:
        """A copy in which no two nodes draw exactly the same power."""
        grid = self.model.grid
        demand = grid.demand * (1 + IMPERFECTION * np.cos(np.arange(grid.size) ** 2))
        return replace(self, model=replace(self.model, grid=replace(grid, demand=demand)))

    def reordered(self, order: list[int]) -> Study:
        """The same three axes in another order, at the base case's level."""
        coordinates = tuple(self.coordinates[axis] for axis in order)
        return replace(
            self.with_options(bounds=self.options.bounds[order]), coordinates=coordinates, level=coordinates[2].base
        )

    def variant(self, outage: Outage | None) -> tuple[Grid, list[Direction], list[Threshold]]:
        """The grid after an outage, what the plane moves in it, and its limits."""
        grid, directions = self.model.grid_after(outage), self._directions(outage)
        if self.level is not None:
            grid = grid.shifted(directions[2], self.level - self.coordinates[2].base)
        return grid, directions[:2], self.limits.on(grid, outage is not None, self.moves_vm)

    def equations(
        self, grid: Grid, directions: Sequence[Direction], plane_scale: np.ndarray | None = None
    ) -> Equations:
        pattern = self.pattern if self.pattern.fits(grid) else Pattern(grid, self.moves_vm, self.work)
        # These move nothing: the partner of a lone axis, and a set-point once its generator is at a Q limit.
        may_idle = [direction.vm[pattern.q_nodes].any() for direction in directions]
        may_idle[1] |= len(self.coordinates) == 1
        if any(may_idle):
            own = np.diag(np.array(may_idle, float))
            plane_scale = own if plane_scale is None else np.vstack([plane_scale, own])
        return Equations(grid, directions, pattern, plane_scale)

    def _directions(self, outage: Outage | None) -> list[Direction]:
        if outage is None or outage.element != "gen":
            return self._intact_directions
        return [direction_of(coordinate.changes, self.model, outage) for coordinate in self.coordinates]

    @cached_property
    def _intact_directions(self) -> list[Direction]:
        directions = [direction_of(coordinate.changes, self.model) for coordinate in self.coordinates]
        # A lone axis gets a partner that moves nothing.
        return directions + [Direction.none(self.model.grid.size)] * (2 - len(directions))


def _check_independent(model: Model, coordinates: Sequence[Coordinate]) -> None:
    """Refuse axes that move nothing but what a slack or a voltage control takes up, or that move the same."""
    grid = model.grid
    known = [np.concatenate([grid.slack_weight, np.zeros(2 * grid.size)])] if grid.slack_weight.any() else []
    fixed = len(known)
    for number, coordinate in enumerate(coordinates):
        direction = direction_of(coordinate.changes, model)
        power = (direction.demand - direction.generation) * model.sn_mva
        active = power.real if fixed else power.real * ~grid.is_reference
        effect = np.concatenate([active, power.imag * ~grid.is_controlled, direction.vm])
        for count, other in enumerate([*known, None]):
            if np.abs(effect).max() < ALIKE and count <= fixed:
                raise InvalidArgument(f"The axis '{coordinate.name}' changes nothing in the grid. Pick another.")
            if other is not None:
                effect = effect - other * (other @ effect) / (other @ other)
        if np.abs(effect).max() < ALIKE:
            others = " and ".join(f"'{earlier.name}'" for earlier in coordinates[:number])
            raise InvalidArgument(
                f"The axes {others} and '{coordinate.name}' move the same thing; buses that a closed switch joins "
                "count as one. Pick axes that differ."
            )
        known.append(effect)
