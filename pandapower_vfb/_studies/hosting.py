"""The largest plant that each bus can take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.nminus1_cases import OutageLabel
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.sketch import Sketch
from pandapower_vfb._cases import advice
from pandapower_vfb._cases.options import Options, parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._cases.workers import in_batches
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._reporting.capacities import STEPS_PER_TASK, context_for, farthest_of
from pandapower_vfb._results.hosting import HostingCapacity
from pandapower_vfb._results.labels import causes_of
from pandapower_vfb._results.tabular import ALREADY_BROKEN
from pandapower_vfb._results.two_way import TwoWayCapacity
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.plans import Choice, shorten_by_best_plans, with_choices, without_choices
from pandapower_vfb._security.rays import shorten_by_all
from pandapower_vfb._security.reach import Reach, objects
from pandapower_vfb._security.screen import varied
from pandapower_vfb._security.starts import Ways
from pandapower_vfb._security.step_flows import NO_STEP, StepFlows, positions_of
from pandapower_vfb._studies.sites import Sites, checked_buses, sites_at
from pandapower_vfb._studies.two_way import both_ways

SITES_PER_TASK = 256
FIRST_STEPS = 512  # these bring each capacity near its last value before all steps are solved
MOST_SCENARIOS_PER_TASK = 8
MOST_CHOICES_PER_TASK = 32
CUT_OFF = "An outage that cuts off a bus does not limit the plant there, whose power is then lost (see .outages)."


class _Task(NamedTuple):
    scenarios: Sequence[Scenario]
    positions: np.ndarray
    rows: np.ndarray
    """Among all sites."""
    sites: Sites
    reach: Reach


@overload
def hosting_capacity(net: Any, buses: Any = None, *, sign: Literal["both"], **options: Any) -> TwoWayCapacity: ...  # type: ignore[overload-overlap]
@overload
def hosting_capacity(net: Any, buses: Any = None, *, sign: str = "generation", **options: Any) -> HostingCapacity: ...
def hosting_capacity(
    net: Any,
    buses: Any = None,
    *,
    sign: str = "generation",
    power_factor: float | None = None,
    q_model: Any = None,
    profile: pd.Series | None = None,
    phase: str | None = None,
    **options: Any,
) -> HostingCapacity | TwoWayCapacity:
    """For each bus, the largest plant in MW that it can take, and the limit that stops a larger one.

    Each bus is studied alone, so the capacities cannot all be used at once. Every smaller plant is allowed too.

    Args:
        net: A pandapower net. It is left as it is.
        buses: Labels of ``net.bus.index``; all by default.
        sign: ``"generation"`` or ``"load"``. This and the next four describe the plant, as in `Axis.plant`.
            ``"both"`` gives a `TwoWayCapacity`, with one result for each.
        power_factor: A generator that absorbs reactive power has a negative one.
        q_model: One of the Q models of pandapower's ``DERController``, per unit of the rating.
        profile: The output as a share of the rating, by time step. It needs the option ``profiles``.
        phase: ``"a"``, ``"b"`` or ``"c"``. Naming one solves the net on three phases.
        **options: Those of `boundary_point`. ``bounds=(0, most)`` ends the search at a size.

    Raises:
        NoFeasibleRegion: A limit is broken with nothing added, and ``existing_violations`` does not say what to do.

    Example:
        >>> import pandapower.networks as pn
        >>> capacity = hosting_capacity(pn.create_cigre_network_lv(), [12, 35], max_vm_change_pu=0.03)
        >>> capacity.table[["p_mw", "limit", "element_index"]].round(3).to_numpy().tolist()
        [[0.118, 'max_vm_change_pu', 12], [0.025, 'max_vm_change_pu', 35]]
    """
    if isinstance(sign, str) and sign == "both":
        return both_ways(partial(hosting_capacity, net, buses, phase=phase, **options), power_factor, q_model, profile)
    plant = Plant.checked(0, sign, power_factor, q_model, profile, phase)
    return capacities_of(net, buses, plant, parse_options(options, axes=1, refused=["sheets"]))[0]


def capacities_of(net: Any, buses: Any, plant: Plant, parsed: Options) -> tuple[HostingCapacity, Reach]:
    """The result, and for each of its rows the scenario that binds."""
    bare = Study.of(net, {}, parsed, "unlisted", [plant])
    farthest, index = farthest_of(bare, 1), checked_buses(buses, bare.model)
    bare = bare.with_options(bounds=np.array([[0.0, np.nan]]))
    sites, numbers, unfit = sites_at(index, plant, bare.model)
    # The context needs an axis even if no bus can take a plant.
    shown = sites if len(sites) else Sites(plant, bare.model.buses[bare.model.bus_nodes >= 0].to_numpy()[:1])
    study, reach = shown.study_of_all(bare), Reach.up_to(farthest, len(sites))
    findings = Findings(study)
    for what, scenarios, positions in _rounds(study):
        if not (tasks := list(_tasks(sites, reach, scenarios, positions))):
            continue
        for task, (found, own) in zip(tasks, in_batches(_solve, bare, tasks, 1, what), strict=True):
            reach.shorten(task.rows, found)
            findings.include(own)
    plans = _shorten_by_choices(bare, study, sites, reach, findings)
    by_bus = Reach.up_to(np.inf, len(index))
    by_bus.is_kept[:] = False
    by_bus.put(np.flatnonzero(numbers >= 0), reach[numbers[numbers >= 0]])
    for stop, is_so in unfit.items():
        by_bus.distances[is_so], by_bus.stops[is_so] = np.nan, objects([stop])
    labels = by_bus.labels(study)
    labels.insert(0, "p_mw", by_bus.distances)
    if study.steps is not None:
        steps = objects(study.steps.labels[by_bus.positions].tolist())
        labels["time_step"] = pd.Series(np.where(by_bus.positions == NO_STEP, None, steps), dtype=object)  # type: ignore[call-overload]
    plans = {label: np.append(own, -1)[numbers] for label, own in plans.items()}
    context = context_for(study, by_bus, findings, labels.get("time_step", pd.Series()).dropna(), index, plans)
    cut_off = [] if context.outages is None else [bus for own in context.outages["cut_off_buses"] for bus in own]
    omissions = [*context.omissions, *[CUT_OFF] * bool(index.isin(cut_off).any())]
    broken = labels[labels["note"] == ALREADY_BROKEN]
    if len(broken) and parsed.existing_violations is None and not (by_bus.distances > 0).any():
        raise advice.nothing_fits(study, context, causes_of(broken[:1])[0], broken["limit_value"].iloc[0])
    first = shown.study_of(bare, 0)
    context = replace(context, coordinates=first.coordinates, omissions=omissions)
    return HostingCapacity(labels.set_axis(index), *by_bus.kept(first), context, Sketch.of(net)), by_bus


def _rounds(study: Study) -> Iterator[tuple[str, Sequence[Scenario], np.ndarray]]:
    """Each round needs to look only as far as the capacities that those before it have left."""
    others = without_choices(study)
    if study.steps is None:
        yield "blocks of buses", [study.first], np.array([NO_STEP])
        yield "blocks of outages", others, np.array([NO_STEP])
        return
    first = varied(study.steps.factors, FIRST_STEPS)
    yield "blocks of buses", [study.first], first
    yield "blocks of outages", others, first
    yield "blocks of time steps", [study.first, *others], np.setdiff1d(np.arange(len(study.steps)), first)


def _parts(items: Any, size: int) -> list[Any]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def _blocks(sites: Sites) -> list[np.ndarray]:
    return _parts(np.arange(len(sites)), 1 if sites.plant.q_model else SITES_PER_TASK)


def _tasks(sites: Sites, reach: Reach, scenarios: Sequence[Scenario], positions: np.ndarray) -> Iterator[_Task]:
    at_once = MOST_SCENARIOS_PER_TASK if len(positions) <= FIRST_STEPS else 1
    for rows in _blocks(sites):
        own = rows, sites[rows], reach[rows]
        for some in _parts(scenarios, at_once):
            yield from (_Task(some, steps, *own) for steps in _parts(positions, STEPS_PER_TASK))


def _solve(bare: Study, tasks: Sequence[_Task]) -> list[tuple[Reach, Findings]]:
    """What the base cases break is reported by the tasks of the first site alone."""
    (task,), near = tasks, None
    sites, reach = task.sites, task.reach[np.arange(len(task.sites))]
    study = sites.study_of(bare, 0) if sites.plant.q_model else sites.study_of_all(bare)
    findings, everywhere = Findings(study), None if sites.plant.q_model else _ways(bare, sites)
    with np.errstate(all="ignore"):
        for scenario in task.scenarios:
            flows = StepFlows(study, scenario, task.positions, near)
            if study.steps is None and scenario == study.first and flows.batch.anchor is None:
                raise NoFeasibleRegion(f"The power flow has no solution. {advice.on_no_solution(study)}")
            shorten_by_all(flows, task.positions, reach, everywhere or Ways.along(study, scenario), findings)
            near = near or flows.batch.anchor
    return [(reach, Findings(study) if task.rows[0] else findings)]


def _shorten_by_choices(
    bare: Study, study: Study, sites: Sites, reach: Reach, findings: Findings
) -> dict[OutageLabel, np.ndarray]:
    """Each site takes the best plan of each outage that has several. Returns the numbers of these plans."""
    plans: dict[OutageLabel, np.ndarray] = {}
    by_plan: dict[tuple[OutageLabel, int], Findings] = {}
    leaders, others = with_choices(study)
    for groups in ([leaders], _parts(others, MOST_CHOICES_PER_TASK)) if leaders else ():
        tasks = [(outages, rows, sites[rows], reach[rows]) for rows in _blocks(sites) for outages in groups]
        results = in_batches(_choose, bare, tasks, 1, "blocks of switching plans")
        for (_, rows, *_), (found, choices) in zip(tasks, results, strict=True):
            reach.shorten(rows, found)
            for label, choice in choices.items():
                plans.setdefault(label, np.zeros(len(sites), int))[rows] = choice.numbers
                by_plan |= {(label, number): own for number, own in choice.findings.items()}
    for own in by_plan.values():
        findings.include(own)
    return plans


def _choose(
    bare: Study, tasks: Sequence[tuple[Sequence[Contingency], np.ndarray, Sites, Reach]]
) -> list[tuple[Reach, dict[OutageLabel, Choice]]]:
    """A plan holds at all time steps, so one task covers them all."""
    ((outages, _, sites, reach),) = tasks
    study = sites.study_of(bare, 0) if sites.plant.q_model else sites.study_of_all(bare)
    everywhere, positions = None if sites.plant.q_model else _ways(bare, sites), positions_of(study)
    if study.steps is not None:
        first = varied(study.steps.factors, FIRST_STEPS)
        positions = np.append(first, np.setdiff1d(positions, first))

    def shorten(scenario: Scenario, rows: np.ndarray, found: Reach, findings: Findings) -> None:
        offer = Ways.along(study, scenario) if everywhere is None else everywhere.only(rows)
        shorten_by_all(StepFlows(study, scenario, positions, near), positions, found, offer, findings)

    with np.errstate(all="ignore"):
        near, reach = StepFlows(study, study.first, positions).batch.anchor, reach[np.arange(len(sites))]
        return [(reach, shorten_by_best_plans(study, outages, reach, shorten))]


def _ways(bare: Study, sites: Sites) -> Ways:
    return Ways(sites.directions(bare.model), lambda way: sites.study_of(bare, way))
