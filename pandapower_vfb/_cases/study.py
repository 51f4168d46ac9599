"""A net, its axes and its options, converted once; and the equations that follow from them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product
from typing import Any

import numpy as np
from pandapower.auxiliary import pandapowerNet

from pandapower_vfb._adapter.axis import Axis, Coordinate
from pandapower_vfb._adapter.box import Box
from pandapower_vfb._adapter.changes import Change, direction_of
from pandapower_vfb._adapter.configurations import Configurations, ConfiguredStates, varying, with_every_row
from pandapower_vfb._adapter.contingencies import Contingency, SwitchingStates
from pandapower_vfb._adapter.control import Setting, run_controllers
from pandapower_vfb._adapter.controllers.facts import without_facts
from pandapower_vfb._adapter.controllers.reading import with_controllers, with_plants
from pandapower_vfb._adapter.controllers.variations import TapsHeld
from pandapower_vfb._adapter.convert import convert
from pandapower_vfb._adapter.data_sources import without_const_controls
from pandapower_vfb._adapter.faults import WITHOUT_FAULT_CURRENT
from pandapower_vfb._adapter.interfaces import with_interfaces
from pandapower_vfb._adapter.limits import Limits, read_limits
from pandapower_vfb._adapter.lost_units import check_uncontrolled
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._adapter.monitoring import only_monitored
from pandapower_vfb._adapter.net_info import NetInfo
from pandapower_vfb._adapter.nminus1_cases import OutageLabel
from pandapower_vfb._adapter.pools import with_pools
from pandapower_vfb._adapter.profiles import FLAGS, Profiles, read_profiles
from pandapower_vfb._adapter.queue import Built, Queue
from pandapower_vfb._adapter.scenarios import Scenario, Variant
from pandapower_vfb._adapter.short_circuit import ShortCircuits
from pandapower_vfb._adapter.step_ratings import StepRatings
from pandapower_vfb._adapter.steps import Steps, TimeStep, on_steps
from pandapower_vfb._adapter.switching import with_outages
from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._cases.options import Options
from pandapower_vfb._cases.unsolvable import with_unsolvable_set_aside
from pandapower_vfb._continuation.manifold import Work
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._grid.devices.sharing import Sharing, UpperEnd
from pandapower_vfb._grid.directions import Direction, Directions
from pandapower_vfb._grid.equations import Equations
from pandapower_vfb._grid.estimates import va_responses
from pandapower_vfb._grid.manifold import GridManifold
from pandapower_vfb._grid.structure import Structure
from pandapower_vfb._results.record import OUTAGE_COLUMNS, SWITCH_COLUMNS
from pandapower_vfb._solve.powerflow import solve_at

MOST_BUSES = 500_000
ALIKE = 1e-9
SATURATED_LENGTH = 0.1  # of the angle that the power would cause
IMPERFECTION = 1e-7  # of each demand; stats say when it is used


@dataclass(frozen=True, eq=False)
class Study:
    """A converted net with its axes and options.

    The first one or two coordinates are the parameters, zero at the base case. A third is held at ``level``.
    """

    model: Model
    coordinates: tuple[Coordinate, ...]
    limits: Limits
    options: Options
    settings: Sequence[Setting]
    name: str
    net_info: NetInfo
    work: Work
    outages: Sequence[Contingency] | None = None
    """The outages, each in its state before switching and with its plans."""
    steps: Steps | None = None
    """The time steps of ``profiles``. `first` and each of the `scenarios` must hold at every one."""
    level: float | None = None
    is_perturbed: bool = False
    dead_bands: str = "searched"
    """How dead bands are treated.

    Regulators hold the ``middle`` of their bands; or the scenarios have the two extremes from which the `box` is
    ``searched``; or they leave it ``unlisted``, for a question that covers the box by itself.
    """
    queue: Queue | None = None
    short_circuits: ShortCircuits | None = None

    @classmethod
    def of(
        cls, net: Any, axes: dict[str, Axis], options: Options, dead_bands: str = "searched", plants: Sequence[Any] = ()
    ) -> Study:
        """Convert a net. ``axes`` are by their argument's name. ``plants`` are connected later by the caller."""
        if not isinstance(net, pandapowerNet):
            raise InvalidArgument(f"net must be a pandapower net, not {type(net).__name__}")
        if len(net.get("bus", ())) > MOST_BUSES:
            raise InvalidArgument(f"net has {len(net.bus):,} buses, and at most {MOST_BUSES:,} are supported")
        for name, axis in axes.items():
            if not isinstance(axis, Axis):
                raise InvalidArgument(f"{name} must be an Axis, such as Axis.bus(4), not {axis!r}")
        profiles = options.profiles  # they may have been read already, for another variant of the net
        if not (profiles is None or isinstance(profiles, Profiles)):
            profiles = read_profiles(net, profiles, options.controllers)
        if isinstance(options.profiles, str):
            net = without_const_controls(net)
        options = options.for_net(net, [*axes.values(), *plants], profiles)
        runpp_options = options.runpp
        net, settings = run_controllers(net, runpp_options)
        net = with_every_row(net, profiles)
        model = convert(without_facts(net), runpp_options)
        model, outages = with_outages(net, model, options.nminus1_cases, options.restoration, profiles)
        coordinates = tuple(axis._on(net, model, options.sign) for axis in axes.values())
        moved = [change for coordinate in coordinates for change in coordinate.changes]
        states: Iterable[Any] = SwitchingStates(outages or ())
        if profiles is not None:
            configurations = Configurations.of(net, model, profiles, moved)
            states = ConfiguredStates(configurations, states)
        are_acting, passes_kinks = options.controllers == "acting", options.kind == "feasibility"
        model = with_controllers(net, model, are_acting, moved, passes_kinks, options.tolerance, states)
        for outage in outages or ():
            check_uncontrolled(model, outage.label, outage.outage)
        model, coordinates = with_plants(model, coordinates)
        _check_independent(model, coordinates)
        model, coordinates = with_pools(net, model, coordinates, options.keeps_p, profiles is not None)
        queue = None
        if options.queue:
            model, queue = Queue.on(model, options.queue, None if profiles is None else profiles.steps)
        if short_circuits := _short_circuits(net, model, options, profiles):
            if not ((plants and dead_bands == "unlisted") or any(coordinate.plant for coordinate in coordinates)):
                raise InvalidArgument(
                    f"{short_circuits.names[0]} limits a plant's rating, so it needs an Axis.plant as an axis, "
                    "hosting_capacity or stochastic_hosting. Leave it out."
                )
            if dead_bands != "unlisted":  # rays take these limits as their lengths
                short_circuits, model, coordinates = short_circuits.with_axes(model, coordinates)
        net_info, steps = NetInfo.of(net, model, profiles), None
        if profiles is not None:
            configurations.check(model, profiles, outages or ())
            ratings = StepRatings.of(net, profiles, options.max_loading_percent)
            steps = Steps.of(net, model, profiles, coordinates, configurations, ratings)
            net_info = replace(net_info, caveats=(*net_info.caveats, *configurations.caveats(model)))
            coordinates = tuple(on_steps(coordinate, steps.labels) for coordinate in coordinates)
        elif any(coordinate.plant and coordinate.plant.profile is not None for coordinate in coordinates):
            raise InvalidArgument("A plant's profile needs the option profiles.")
        options = replace(options, bounds=_from_zero(options.bounds, coordinates))
        limits = Limits()
        if options.kind == "feasibility":
            limits = read_limits(
                net, model, options.min_vm_pu, options.max_vm_pu, options.max_loading_percent, options.limits
            )
            limits = with_interfaces(limits, net, model, options.interfaces)
        if options.min_ptdf is not None:
            limits = only_monitored(limits, model, coordinates, options.min_ptdf)
        limits = replace(limits, intact=(*limits.intact, *(end for pool in model.pools for end in pool.ends(model))))
        if options.sheets == "all" and (outages is not None or steps or runpp_options["enforce_q_lims"]):
            raise InvalidArgument("sheets='all' cannot be combined with nminus1_cases, profiles or enforce_q_lims")
        if options.sheets == "all" and (queue or short_circuits):
            raise InvalidArgument("sheets='all' cannot be combined with a queue or with short-circuit limits")
        if options.sheets == "all" and model.pools:
            raise InvalidArgument("sheets='all' cannot be combined with enforce_p_lims on a group that has limits")
        if options.sheets == "all" and model.wiring is not None:
            raise InvalidArgument("sheets='all' cannot be combined with mode='pf_3ph'")
        if options.sheets == "all" and model.controls.readouts:
            raise InvalidArgument("sheets='all' cannot be combined with acting controllers, FACTS or a q_model")
        name = str(net.get("name") or "")
        further: dict[str, Any] = {"dead_bands": dead_bands, "queue": queue, "short_circuits": short_circuits}
        study = cls(model, coordinates, limits, options, settings, name, net_info, Work(), outages, steps, **further)
        return with_unsolvable_set_aside(study) if outages and options.existing_violations == "relax" else study

    @cached_property
    def base(self) -> np.ndarray:
        return np.array([coordinate.base for coordinate in self.coordinates[:2]])

    @property
    def origin(self) -> np.ndarray:
        """The parameters at the base case."""
        return np.zeros(len(self.base))

    @property
    def first(self) -> Scenario:
        """The scenario that is traced before all others."""
        return Scenario(self._extreme_members[0])

    @cached_property
    def scenarios(self) -> Sequence[Scenario]:
        """The scenarios beside `first` that must hold. An outage counts before switching, and after its first plan."""
        states = [None, *(state for outage in self.outages or () for state in outage.states())]
        return [scenario for state in states for scenario in self.scenarios_in(state)][1:]

    def scenarios_in(self, state: Contingency | None) -> list[Scenario]:
        """The scenarios of one switching state, or of the intact grid for None."""
        taps = [(), (TapsHeld(),)][: 1 + self.holds_taps]
        return [Scenario(chain([state] if state else [], *parts)) for parts in product(taps, self._extreme_members)]

    @cached_property
    def _extreme_members(self) -> list[Scenario]:
        if self.dead_bands == "unlisted" or not self.box:
            return [Scenario()]
        return [self.box.scenario(Scenario(), member) for member in self.box.extremes]

    @cached_property
    def box(self) -> Box:
        return Box(self.model, len(self.model.controls.bands) * (self.dead_bands != "middle"), self.queue)

    def only(self, limit: str) -> Study:
        """A copy with no limit but those of this name, and the ends of its axes."""
        limits = replace(
            self.limits,
            intact=tuple(one for one in self.limits.intact if one.name == limit or isinstance(one, UpperEnd)),
            after_outage=tuple(
                one for one in self.limits.after_outage if one.name == limit or isinstance(one, UpperEnd)
            ),
        )
        options = replace(
            self.options, limits={name: one for name, one in self.options.limits.items() if name == limit}
        )
        short_circuits = self.short_circuits and self.short_circuits.only(limit)
        return self._with(limits=limits, options=options, short_circuits=short_circuits)

    def outage_number(self, scenario: Scenario) -> int:
        """The position of a scenario's outage in the user's list, counted from 1; 0 for the intact grid."""
        return self._outage_numbers[outage.label] if (outage := scenario.find(Contingency)) else 0

    @cached_property
    def _outage_numbers(self) -> dict[OutageLabel, int]:
        return {outage.label: number for number, outage in enumerate(self.outages or (), 1)}

    @property
    def holds_taps(self) -> bool:
        """Whether ``max_vm_change_pu`` has scenarios of its own, in which it is the only limit."""
        return bool(self.model.controls.switched) and VoltageChange.name in self.options.limits

    @property
    def has_scenarios(self) -> bool:
        """Whether more than one power flow may bound the result."""
        return self.outages is not None or self.steps is not None or bool(self.scenarios)

    @property
    def scenario_columns(self) -> list[str]:
        """The label columns that a result needs for its scenarios."""
        return self.outage_columns + ["time_step"] * (self.steps is not None) + ["queue_shares"] * bool(self.queue)

    @cached_property
    def outage_columns(self) -> list[str]:
        if self.outages is None:
            return []
        return OUTAGE_COLUMNS + SWITCH_COLUMNS * any(outage.plans for outage in self.outages)

    @cached_property
    def as_given(self) -> Variant:
        changes = tuple(coordinate.changes for coordinate in self.coordinates)
        return Variant(self.model.grid, changes, self.limits, np.ones(len(self.model.generators.nodes), bool))

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.model.grid)

    @cached_property
    def moves_vm(self) -> np.ndarray:
        """For each node, whether an axis moves its set-point."""
        every = self._directions if len(self.coordinates) < 3 else self._directions_of(self.as_given.changes)
        return every.moves_given[: self.model.grid.size]

    def dead_nodes(self, outage: Contingency) -> np.ndarray:
        if self.steps is not None and len(self.steps.configurations.topologies) > 1:
            return self.model.grid.is_dead | self.steps.configurations.cut_off_by(outage, self.model)
        if (
            any(outage.plan)
            or outage.outage.rows.keys() - self.model.branches.keys()
            or len(branches := outage.branches(self.model)) != 1
        ):
            return outage.grid(self.model).is_dead
        is_dead = self.model.grid.is_dead.copy()
        is_dead[self.model.nodes_behind.get(int(branches[0]), [])] = True
        return is_dead

    def at_level(self, level: float | None) -> Study:
        return self._with(level=level)

    def with_outages(self, outages: Sequence[Contingency]) -> Study:
        return self._with(outages=outages)

    def with_axes(self, model: Model, coordinates: tuple[Coordinate, ...], steps: Steps | None) -> Study:
        """This study for other axes. The model may have gained their plants' Q models."""
        changes: dict[str, Any] = {"model": model, "coordinates": coordinates, "steps": steps}
        return self._with(**changes) if model is self.model else replace(self, **changes)

    def _with(self, **changes: Any) -> Study:
        """A copy with some fields changed, which shares the structure. The grid must stay the same."""
        other = replace(self, **changes)
        other.__dict__["structure"] = self.structure
        return other

    def fresh(self) -> Study:
        """A copy that counts its own work, for another thread or process."""
        return self._with(work=Work())

    def with_options(self, **changes: Any) -> Study:
        return self._with(options=replace(self.options, **changes))

    def without_symmetry(self) -> Study:
        """A copy in which no two nodes draw exactly the same power."""
        grid = self.model.grid
        demand = grid.demand * (1 + IMPERFECTION * np.cos(np.arange(grid.size) ** 2))
        return replace(self, model=replace(self.model, grid=replace(grid, demand=demand)), is_perturbed=True)

    def reordered(self, order: list[int]) -> Study:
        """This study with its three axes in another order, at the base case's level."""
        coordinates = tuple(self.coordinates[axis] for axis in order)
        return replace(
            self.with_options(bounds=self.options.bounds[order]), coordinates=coordinates, level=coordinates[2].base
        )

    def variant(self, scenario: Scenario) -> Variant:
        """The model's values in a scenario, at the level of a third axis."""
        variant, built = scenario.apply(self.as_given, self.model), scenario.find(Built)
        if built and self.queue:
            step, grid = scenario.find(TimeStep), variant.grid
            values = Direction.none(grid.size, len(grid.inputs)).values[None]
            self.queue.add(values, np.array([built.shares]), np.array([step.position if step else 0]))
            variant = replace(variant, grid=grid.shifted(Direction.from_values(values[0], grid.size)))
        if self.short_circuits and self.short_circuits.plants:
            # Fault currents are highest with all of the queue's generation, so that scenario alone has their limit.
            is_fullest = built == (self.queue and self.queue.all_generation)
            ratings = self.short_circuits.limits(scenario.find(Contingency), is_fullest)
            variant = replace(variant, limits=replace(variant.limits, intact=(*variant.limits.intact, *ratings)))
        if self.holds_taps:
            is_held = scenario.find(TapsHeld) is not None
            own = tuple(limit for limit in variant.limits.intact if isinstance(limit, VoltageChange) == is_held)
            variant = replace(self._frozen(variant) if is_held else variant, limits=Limits(own, own))
        if self.level is None:
            return variant
        rise = self.level - self.coordinates[2].base
        return replace(variant, grid=variant.grid.shifted(direction_of(variant.changes[2], self.model), rise))

    def _frozen(self, variant: Variant) -> Variant:
        """The variant with taps and shunts fixed as in its base case.

        If that has no solution, the case says so later.
        """
        equations = self.equations(variant, np.eye(len(self.origin)))
        if (point := solve_at(GridManifold(equations), self.origin)) is None:
            return variant
        devices = tuple(device.frozen_at(point.state) for device in variant.grid.devices)
        return replace(variant, grid=replace(variant.grid, devices=devices))

    def equations(self, variant: Variant, parameter_scale: np.ndarray | None = None) -> Equations:
        grid, is_as_given = variant.grid, variant.changes is self.as_given.changes
        directions = self._directions if is_as_given else self._directions_of(variant.changes[:2])
        # A set-point moves nothing once its generator is at a Q limit.
        lengths = directions.vm_moves(np.flatnonzero(grid.can_yield)).any(axis=1) + self.saturating
        if lengths.any():
            own = np.diag(lengths)
            parameter_scale = own if parameter_scale is None else np.vstack([parameter_scale, own])
        return Equations(grid, directions, self.structure, self.work, parameter_scale)

    @cached_property
    def saturating(self) -> np.ndarray:
        """For each parameter, a length of its own if a device may cut what it moves to nothing; otherwise 0."""
        lengths = np.zeros(len(self.origin))
        may_cut = self.model.controls.copies or any(isinstance(one, Sharing) for one in self.model.grid.devices)
        for axis, (coordinate, direction) in enumerate(zip(self.coordinates, self._directions, strict=False)):
            if coordinate.plant is None and may_cut and direction.inputs.any():
                powers = np.abs(direction.demand) + np.abs(direction.generation)
                lengths[axis] = SATURATED_LENGTH * va_responses(self.model.grid, powers).max()
        return lengths

    @cached_property
    def _directions(self) -> Directions:
        return self._directions_of(self.as_given.changes[:2])

    def _directions_of(self, axes: Sequence[Sequence[Change]]) -> Directions:
        return Directions.of(direction_of(changes, self.model) for changes in axes)


def _short_circuits(net: Any, model: Model, options: Options, profiles: Profiles | None) -> ShortCircuits | None:
    if options.min_short_circuit_ratio is None and options.max_ikss_ka is None:
        return None
    for one in varying(profiles, (key for key in FLAGS if key[0] not in WITHOUT_FAULT_CURRENT)):
        raise InvalidArgument(
            f"profiles switches {one.key[0]} {one.rows[0]}, and the short-circuit limits are found for one network. "
            "Leave out that profile or those limits, or give that state as an outage."
        )
    values, promised = (options.min_short_circuit_ratio, options.max_ikss_ka), options.queue or ()
    relaxes = options.existing_violations == "relax"
    return ShortCircuits.of(net, model, values, relaxes, [(promise.plant, promise.p_mw) for promise in promised])


def _from_zero(bounds: np.ndarray, coordinates: Sequence[Coordinate]) -> np.ndarray:
    """The bounds without negative ratings."""
    bounds = bounds.copy()
    for row, coordinate in zip(bounds, coordinates, strict=False):
        if coordinate.plant is not None:
            if row[1] <= 0:
                raise InvalidArgument(f"bounds: '{coordinate.name}' is a rating, so its maximum must be above 0")
            row[0] = np.fmax(row[0], 0.0)
    return bounds


def _check_independent(model: Model, coordinates: Sequence[Coordinate]) -> None:
    """Refuse axes that move nothing but what a slack or a voltage control takes up, or that move the same."""
    grid = model.grid
    known = (
        [np.concatenate([grid.slack_weight, np.zeros(2 * grid.size + len(grid.inputs))])]
        if grid.slack_weight.any()
        else []
    )
    fixed = len(known)
    for number, coordinate in enumerate(coordinates):
        direction = direction_of(coordinate.changes, model)
        power = (direction.demand - direction.generation) * model.sn_mva
        active = power.real if fixed else power.real * ~grid.is_reference
        effect = np.concatenate([active, power.imag * ~grid.is_controlled, direction.vm, direction.inputs])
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
