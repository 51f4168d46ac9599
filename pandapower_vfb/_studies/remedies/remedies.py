"""The cheapest ways to make a plant fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.axis import Axis, PlantAxis
from pandapower_vfb._adapter.costs import Catalogue, cost_rows
from pandapower_vfb._adapter.data_sources import without_const_controls
from pandapower_vfb._adapter.measures import in_order
from pandapower_vfb._adapter.numbers import is_number
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._io.cost_files import costs_from
from pandapower_vfb._reporting.capacities import farthest_of
from pandapower_vfb._results.remedies import Remedies, Remedy
from pandapower_vfb._studies.remedies.curtailment import step_hours_of
from pandapower_vfb._studies.remedies.judge import CheckedPlan, Judge
from pandapower_vfb._studies.remedies.search import Candidates, PlanSearch
from pandapower_vfb._studies.remedies.staircase import farthest, staircase
from pandapower_vfb._studies.remedies.trials import Trials
from pandapower_vfb._studies.remedies.watch import Watch

NEEDS_TIME = "Curtailment was not tried, since lost energy needs profiles that are a time series, or step_hours."
IS_FIRM = "The staircase is of firm capacity. Give p_mw to weigh curtailment."
NEEDS_CONTROL = "A tap controller was not tried, since controllers are off."
NUMBERED = "The time steps are numbered, so each counts as one hour of lost energy. Pass step_hours for another length."
SCHEDULED = "A {} whose {} has a profile was neither replaced nor regulated, since that profile would no longer apply."
HAS_GAPS = "The staircase may lack steps between those shown. Give p_mw for the cheapest plan at one size."


def remedies(
    net: Any,
    plant: Axis,
    p_mw: float | None = None,
    *,
    costs: pd.DataFrame | str | PathLike,
    step_hours: float | None = None,
    **options: Any,
) -> Remedies:
    """The cheapest ways to make a plant fit, or without a size, the staircase of cost against capacity.

    Each plan is built into a copy of the net, which `hosting_capacity` then checks with all of the options.

    Args:
        net: A pandapower net. It is left as it is.
        plant: An `Axis.plant`.
        p_mw: Its rating.
        costs: A DataFrame, or a CSV or Excel file, with a row for each measure that may be used. ``measure`` is
            ``"replace"``, ``"parallel"``, ``"regulate"``, ``"power_factor"``, ``"curtail"`` or ``"move"``. The prices
            are ``cost``, ``cost_per_km`` and ``cost_per_mwh``, in any one currency. ``element``, ``std_type``,
            ``index``, ``vm_lower_pu``, ``vm_upper_pu`` and ``value`` say what is done, and where it may be.
        step_hours: How long a time step lasts, for lost energy. By default the steps' times tell.
        **options: Those of `hosting_capacity`. ``bounds=(0, most)`` ends the staircase at a size.

    Example:
        >>> import pandapower.networks as pn
        >>> import pandas as pd
        >>> costs = pd.DataFrame([{"measure": "parallel", "element": "line", "cost_per_km": 60_000}])
        >>> plans = remedies(pn.create_cigre_network_lv(), Axis.plant(35), 0.24, costs=costs)
        >>> plans.table[["cost", "measures"]].round().to_numpy().tolist()
        [[3600.0, 'add a parallel circuit to lines 27, 28 (0.06 km)']]
    """
    if not isinstance(plant, PlantAxis):
        raise InvalidArgument(f"plant must be an Axis.plant, such as Axis.plant(4), not {plant!r}")
    for name, value in (("p_mw", p_mw), ("step_hours", step_hours)):
        if not (value is None or (is_number(value) and 0 < value < np.inf)):
            raise InvalidArgument(f"{name} must be a positive number, not {value!r}")
    rows = cost_rows(costs_from(costs), str(costs)) if isinstance(costs, str | PathLike) else cost_rows(costs)
    trials = _trials(net, plant, options)
    study = trials.as_given
    if (at_most := farthest_of(study, 1)) < (p_mw or 0):
        raise InvalidArgument(f"bounds end at {at_most:g} MW, short of p_mw. Leave them out.")
    nodes = pd.Series(study.model.bus_nodes, study.model.buses)
    catalogue = Catalogue.of(rows, trials.net, trials.plant, nodes, len(study.model.phases))
    hours = None if study.steps is None else step_hours_of(study.steps.labels, step_hours)
    catalogue = _usable(catalogue, trials, hours is not None, p_mw is not None)
    check = trials.check(())
    assert check is not None
    is_relaxed = trials.options.existing_violations == "relax"
    offer, watch = Candidates(trials, catalogue), Watch.of(check.result.relaxed if is_relaxed else None)
    start, kinds, notes = CheckedPlan(frozenset(), 0.0, check), frozenset(catalogue.kinds), [*catalogue.caveats]
    if p_mw is None:
        steps, is_whole = staircase(offer, watch, start, kinds, at_most)
        plans, too_little = [_remedy(one.found, one.is_proven) for one in steps], []
        notes += [HAS_GAPS] * (not is_whole)
    else:
        if "curtail" in kinds and study.steps is not None:
            is_numbered = step_hours is None and pd.api.types.is_integer_dtype(study.steps.labels)
            hours, notes = hours * np.abs(study.steps.factors[:, 0]), notes + [NUMBERED] * is_numbered
        found = dict(_alternatives(offer, Judge(trials, watch, float(p_mw), hours)))
        # The mix comes last, and leads among equals, since it alone was weighed against every kind.
        distinct = {own[0].plan: own for own in found.values() if own}
        ranked = sorted(distinct.values(), key=lambda own: (own[0].cost, own is not found.get("mix")))
        plans = [_remedy(*own) for own in ranked]
        too_little = [kind for kind, own in found.items() if own is None and kind in kinds]
        if not plans:
            best = farthest(offer, watch, start, kinds - {"curtail"}, float(p_mw))
            plans = [_remedy(best.found, False)]
    named = [(one.element, one.element_index) for plan in plans for one in plan.measures]
    context = check.result._context
    context = replace(context, coordinates=study.coordinates, names={**context.names, **study.net_info.names_of(named)})
    return Remedies(None if p_mw is None else float(p_mw), check.result, plans, too_little, notes, context)


def _trials(net: Any, plant: PlantAxis, options: dict[str, Any]) -> Trials:
    parsed = parse_options({"progress": False, **options}, axes=1, refused=["sheets"])
    study = Study.of(net, {"plant": plant}, parsed)
    net = without_const_controls(net) if isinstance(parsed.profiles, str) else net
    profiles = None if study.steps is None else study.steps.profiles
    parsed = replace(parsed, profiles=profiles, existing_violations=parsed.existing_violations or "enforce")
    assert study.coordinates[0].plant is not None
    return Trials(net, study.coordinates[0].plant, parsed, study)


def _usable(catalogue: Catalogue, trials: Trials, has_time: bool, has_size: bool) -> Catalogue:
    """The catalogue without the measures that this study cannot judge, and with a caveat for each."""
    if catalogue.curtailments and not (has_time and has_size):
        catalogue = replace(
            catalogue, curtailments=[], caveats=[*catalogue.caveats, NEEDS_TIME if has_size else IS_FIRM]
        )
    if catalogue.regulators and trials.options.controllers == "off":
        catalogue = replace(catalogue, regulators={}, caveats=[*catalogue.caveats, NEEDS_CONTROL])
    for profile in () if trials.profiles is None else trials.profiles.tables:
        if (profile.element, profile.column) in (("line", "max_i_ka"), ("trafo", "tap_pos")):
            catalogue = catalogue.without_types(profile.element, set(profile.rows.tolist()))
            catalogue.caveats.append(SCHEDULED.format(profile.element, profile.column))
    return catalogue


def _alternatives(offer: Candidates, judge: Judge) -> Iterator[tuple[str, tuple[CheckedPlan, bool] | None]]:
    """The cheapest plan of each kind and then of any mix, and whether it is proven to be so; None if there is none."""
    if fitting := judge.confirm(frozenset()):
        yield "none", (fitting, True)
        return
    kinds, best = offer.catalogue.kinds, None
    for name, own in [*((kind, [kind]) for kind in kinds), *[("mix", kinds)] * (len(kinds) > 1)]:
        search = PlanSearch(offer, judge, frozenset(own), best if name == "mix" else None)
        search.run()
        is_proven = search.prove()
        yield name, None if search.best is None else (search.best, is_proven)
        if search.best is not None and (best is None or search.best.cost < best.cost):
            best = search.best


def _remedy(found: CheckedPlan, is_proven: bool) -> Remedy:
    lost = found.series, found.lost_mwh, found.lost_share
    return Remedy(in_order(found.plan), found.cost, is_proven, found.check.result, *lost)
