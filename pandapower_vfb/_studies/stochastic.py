"""The total that fits when plants come one after another, at random."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from pandapower_vfb._adapter.axis import Axis, Coordinate, PlantAxis
from pandapower_vfb._adapter.changes import directions_of_many, joined
from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.controllers.reading import with_plants
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._adapter.short_circuit import Largest, MaxFaultCurrent, MinShortCircuitRatio, ShortCircuits
from pandapower_vfb._adapter.steps import on_steps
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._reporting.capacities import capacity_table, context_for, farthest_of, refuse_nothing
from pandapower_vfb._results.stochastic import StochasticHosting
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.firm import firm_reach
from pandapower_vfb._security.paths import Legs, Lottery, Paths
from pandapower_vfb._security.ratings import shorten_to
from pandapower_vfb._security.rays import shorten_by_all
from pandapower_vfb._security.reach import Reach
from pandapower_vfb._security.step_flows import StepFlows, positions_of

MOST_DRAWS = 100_000
MOST_CANDIDATES = 100_000
MOST_PATHS = 5_000_000  # draws times scenarios times time steps, which is some hours of work
DRAWS_PER_TASK = 256
_FORM = "buses must be a list of bus labels or of Axis.plant(...)"


def stochastic_hosting(
    net: Any, buses: Any, sizes_mw: Any, *, draws: int = 1000, seed: int = 0, **options: Any
) -> StochasticHosting:
    """The total MW at which the first limit is met, if plants are added one after another at random.

    Each plant grows from nothing to its size, so each draw's total is exact. A bus can get several plants.

    Args:
        net: A pandapower net. It is left as it is.
        buses: Labels of ``net.bus.index``, or `Axis.plant`\\ s for a sign, a power factor, a Q model, a profile or a
            phase. Each entry is equally likely, so one that is listed twice is drawn twice as often.
        sizes_mw: The rating of every plant, or ratings that are equally likely, such as a sample of a distribution.
        draws: How many random sequences of plants to follow.
        seed: With the draw's number it decides that sequence, whatever the number of draws or workers is.
        **options: Those of `hosting_capacity`. ``sign="load"`` makes loads of the labels in ``buses``, and
            ``bounds=(0, most)`` ends each draw at a total.

    Example:
        >>> import pandapower.networks as pn
        >>> net = pn.create_cigre_network_lv()
        >>> found = stochastic_hosting(net, net.load.bus, [0.005, 0.01, 0.03], draws=50, max_vm_change_pu=0.03)
        >>> found.table["limit"].unique().tolist()
        ['max_vm_change_pu']
        >>> bool(0.05 < found.quantiles(0.5).at[0.5, "p_mw"] < 0.3)
        True
    """
    for name, value, least, most in (("draws", draws, 1, MOST_DRAWS), ("seed", seed, 0, 2**63 - 1)):
        if not (isinstance(value, Integral) and not isinstance(value, bool) and least <= value <= most):
            raise InvalidArgument(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")
    parsed = parse_options(options, axes=1, refused=["sheets", "min_ptdf"])
    axes, tickets = _candidates(buses, options.get("sign", "generation"))
    lottery = Lottery(int(seed), tickets, _sizes(sizes_mw))
    bare = Study.of(net, {}, parsed, "unlisted", axes)
    if (paths := draws * (1 + len(bare.scenarios)) * len(positions_of(bare))) > MOST_PATHS:
        raise InvalidArgument(
            f"Draws times scenarios times time steps is {paths:,}, and at most {MOST_PATHS:,} are supported. "
            "Pass fewer draws, or study cases in place of a year."
        )
    farthest, study, rays = farthest_of(bare, 1), *_Draws.of(net, bare, axes, lottery, draws)
    reach, findings, plans = firm_reach(study, study, rays, farthest)
    labels = capacity_table(study, reach).rename_axis("draw")
    time_steps, places = labels.get("time_step", pd.Series()).dropna(), [axis.unbuilt.bus for axis in axes]
    context = context_for(study, reach, findings, time_steps, places, plans)
    refuse_nothing(study, context, labels)
    plants = pd.concat(
        [_plants(lottery, rays.draws[rows], reach.distances[rows]) for rows in _blocks(draws)], ignore_index=True
    )
    context, (voltages, controls) = replace(context, coordinates=rays.candidates), reach.kept(study)
    return StochasticHosting(labels, voltages, controls, context, lottery.seed, lottery.sizes_mw, plants)


def _candidates(buses: Any, sign: str) -> tuple[list[PlantAxis], np.ndarray]:
    """The distinct candidates, and the number of each entry among them."""
    if not is_list_like(buses, allow_sets=False) or isinstance(buses, Mapping | pd.DataFrame):
        raise InvalidArgument(f"{_FORM}, not a {type(buses).__name__}")
    numbers: dict[Any, int] = {}
    axes, tickets = list[Any](), list[int]()
    for entry in buses:
        if not (isinstance(entry, PlantAxis) or is_number(entry)):
            raise InvalidArgument(f"{_FORM}, and has {entry!r}")
        if len(tickets) == MOST_CANDIDATES:
            raise InvalidArgument(f"buses has more than the {MOST_CANDIDATES:,} entries that are supported")
        if entry not in numbers:
            numbers[entry] = len(axes)
            axes.append(entry if isinstance(entry, PlantAxis) else Axis.plant(entry, sign=sign))
        tickets.append(numbers[entry])
    if not axes:
        raise InvalidArgument(f"{_FORM}, and is empty")
    return axes, np.array(tickets)


def _sizes(sizes_mw: Any) -> np.ndarray:
    sizes = (
        list(sizes_mw) if is_list_like(sizes_mw, allow_sets=False) and not isinstance(sizes_mw, Mapping) else [sizes_mw]
    )
    if wrong := [size for size in sizes or [sizes] if not (is_number(size) and 0 < size < np.inf)]:
        raise InvalidArgument(f"sizes_mw must be a positive rating in MW, or a list of such; not {wrong[0]!r}")
    return np.array(sizes, float)


def _blocks(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), -(-count // DRAWS_PER_TASK))


def _plants(lottery: Lottery, draws: np.ndarray, totals: np.ndarray) -> pd.DataFrame:
    legs = lottery.up_to(draws, totals)
    rows, columns = np.nonzero(legs.sizes)
    return pd.DataFrame(
        {"draw": draws[rows], "candidate": legs.plants[rows, columns], "p_mw": legs.sizes[rows, columns]}
    )


@dataclass(frozen=True, eq=False)
class _Draws:
    """A `Bundle` with a ray for each draw."""

    lottery: Lottery
    draws: np.ndarray
    candidates: tuple[Coordinate, ...]
    values: sparse.csr_array
    outputs: np.ndarray
    """Each candidate's output as a share of its rating, as (steps, candidates)."""

    per_task = DRAWS_PER_TASK

    @classmethod
    def of(cls, net: Any, bare: Study, axes: Sequence[PlantAxis], lottery: Lottery, count: int) -> tuple[Study, _Draws]:
        """The draws, after a study whose model has every candidate's Q model and whose one axis feeds them all."""
        model, candidates = with_plants(bare.model, [axis._on(net, bare.model, "load") for axis in axes])
        steps, outputs = bare.steps and bare.steps.with_axes(model, candidates), np.ones((1, len(axes)))
        if steps:
            outputs, candidates = steps.factors, tuple(on_steps(one, steps.labels) for one in candidates)
            steps = replace(steps, factors=np.ones((len(steps), 1)))
        elif any(axis.unbuilt.profile is not None for axis in axes):
            raise InvalidArgument("A plant's profile needs the option profiles.")
        changes = [one.changes for one in candidates]
        together = Coordinate("New plants", "MW", 0.0, tuple(change for change, _ in joined(changes)))
        study = bare.with_axes(model, (together,), steps).with_options(bounds=np.array([[0.0, np.nan]]))
        return study, cls(lottery, np.arange(count), candidates, directions_of_many(changes, model), outputs)

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, rows: np.ndarray) -> _Draws:
        return replace(self, draws=self.draws[rows])

    def study_of_task(self, bare: Study) -> Study:
        return bare

    def shorten(self, bare: Study, flows: StepFlows, positions: np.ndarray, reach: Reach, findings: Findings) -> None:
        def study_of(number: int) -> Study:
            steps = bare.steps and replace(bare.steps, factors=self.outputs[:, [number]])
            return bare.with_axes(bare.model, (self.candidates[number],), steps)

        # The step at which the plants give most goes first, so that every draw has an end from then on.
        positions = positions[np.argsort(-np.abs(self.outputs[positions]).sum(axis=1), kind="stable")]
        paths = Paths(self.lottery, self.draws, self.values, self.outputs, study_of)
        shorten_by_all(flows, positions, reach, paths, findings)
        if limits := bare.short_circuits:
            state, legs = flows.scenario.find(Contingency), self.lottery.up_to(self.draws, reach.distances)
            if limits.least_ratio is not None:
                shorten_to(bare, state, self._by_ratio(limits, state, legs), reach)
            if limits.most_ka is not None:
                shorten_to(bare, state, self._by_current(limits, state, legs), reach)

    def _by_ratio(self, limits: ShortCircuits, state: Contingency | None, legs: Legs) -> Largest:
        """The largest totals that the short-circuit ratio allows. The plants of one candidate count as one."""
        plants = [one.plant for one in self.candidates if one.plant]
        buses, ratios = np.array([plant.bus for plant in plants]), np.full(len(self), limits.least_ratio, float)
        mva = limits.short_circuit_mva(state)[limits.model.buses.get_indexer(buses)] / ratios[0]
        most = np.nan_to_num(mva / [plant.mva_per_mw for plant in plants], nan=np.inf)[legs.plants]
        keys = (np.arange(len(self))[:, None] * len(plants) + legs.plants).ravel()
        ratings = pd.Series(legs.sizes.ravel()).groupby(keys).cumsum().to_numpy().reshape(most.shape)
        totals = np.where(ratings > most, legs.befores + legs.sizes + most - ratings, np.inf)
        last = legs.plants[np.arange(len(self)), (ratings > most).argmax(axis=1)]
        return Largest(
            MinShortCircuitRatio.name,
            totals[np.arange(len(self)), (ratings > most).argmax(axis=1)],
            buses[last],
            ratios,
        )

    def _by_current(self, limits: ShortCircuits, state: Contingency | None, legs: Legs) -> Largest:
        levels, totals, rows = limits.levels(state), np.full(len(self), np.inf), np.zeros(len(self), int)
        if (excess := np.nan_to_num(levels.currents / levels.thresholds)).max() > 1:
            totals[:], rows[:] = 0.0, excess.argmax()
        currents = limits.currents_of([one.plant for one in self.candidates if one.plant], levels)
        converters = np.tile(levels.converters, (len(self), 1))
        for plants, sizes, befores in zip(legs.plants.T, legs.sizes.T, legs.befores.T, strict=True):
            own = np.flatnonzero(np.isinf(totals) & (sizes > 0))
            room = levels.room(added := currents[plants[own]], converters[own])
            rows[own], least = room.argmin(axis=1), room.min(axis=1)
            totals[own] = np.where(least < sizes[own], befores[own] + least, np.inf)
            converters[own] += added * sizes[own, None]
        buses = limits.model.buses.to_numpy()[rows]
        return Largest(MaxFaultCurrent.name, totals, buses, levels.thresholds[rows], bool(excess.max() > 1))
