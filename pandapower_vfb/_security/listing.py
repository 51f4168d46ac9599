"""What became of each outage and each time step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._cases.case import Violation
from pandapower_vfb._cases.context import context_of
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._results.caveats import SET_ASIDE
from pandapower_vfb._results.record import LABEL_COLUMNS, SWITCH_COLUMNS, Context, table
from pandapower_vfb._security.findings import RELAXED_CUT_OFF, Findings

COLUMNS = ["element", "element_index", "fate", "cut_off_buses", "cut_off_load_mw", "cuts_off_axis"]


class Listing(NamedTuple):
    """The tables that a result has about its scenarios."""

    relaxed: pd.DataFrame
    outages: pd.DataFrame | None
    broken_steps: pd.DataFrame | None = None
    omissions: Sequence[str] = ()

    def context(
        self, study: Study, labels: Iterable[Label], binding: Iterable[Scenario] = (), omissions: Sequence[str] = ()
    ) -> Context:
        """The result's `Context`. ``labels`` and ``binding`` are the limits and the scenarios that it names."""
        elements, steps = (label[1:] for label in labels), (scenario.labels().get("time_step") for scenario in binding)
        omissions = [*omissions, *self.omissions]
        return context_of(study, elements, self.relaxed, self.outages, omissions, steps, self.broken_steps)


def listing_of(study: Study, binding: Iterable[Scenario], relaxed: Findings | Sequence[Violation]) -> Listing:
    """The tables about a study's scenarios. What was ``relaxed`` comes from batches or from single cases."""
    outages = outage_fates(study, dict.fromkeys(binding, "binding"), "not binding")
    if not isinstance(relaxed, Findings):
        listed = relaxed_table(relaxed, [*study.scenario_columns, *study.model.phase_columns])
        return Listing(_widest(study, listed), outages)
    omissions = [RELAXED_CUT_OFF] * relaxed.is_cut_off
    return Listing(_widest(study, relaxed.relaxed(study)), outages, relaxed.broken_steps(study), omissions)


def _widest(study: Study, relaxed: pd.DataFrame) -> pd.DataFrame:
    """The table of relaxed limits, with one that is relaxed at several members of the box listed at its worst."""
    if not (study.box and len(relaxed)):
        return relaxed
    worst_first = (relaxed["value"] * np.where(relaxed["limit"] == "min_vm_pu", 1, -1)).sort_values(kind="stable").index
    cases = [name for name in study.scenario_columns if name != "queue_shares"]
    kept = relaxed.loc[worst_first].drop_duplicates([*LABEL_COLUMNS, *cases])
    return kept.sort_index().reset_index(drop=True)


def relaxed_table(violations: Sequence[Violation], columns: Sequence[str] = ()) -> pd.DataFrame:
    """The table of relaxed limits. ``columns`` are those of the scenarios' labels, and ``phase``."""
    rows = [(*one.label, one.value, one.threshold, *map(one.labels().get, columns)) for one in violations]
    return table(rows, [*LABEL_COLUMNS, "value", "relaxed_to", *columns])


def outage_fates(study: Study, known: Mapping[Scenario, str], otherwise: str) -> pd.DataFrame | None:
    """A row for each outage, if the study has ``nminus1_cases``. ``known`` overrides what follows from the topology."""
    if study.outages is None:
        return None
    model, rows = study.model, []
    fates = {outage.label: fate for scenario, fate in known.items() if (outage := scenario.find(Contingency))}
    axes, is_supplied = study.as_given.changes, model.is_supplied(model.buses)
    can_share = any(change.is_shared_out for changes in axes for change in changes)
    fates |= {outage.label: SET_ASIDE for outage in study.outages if outage.is_set_aside}
    for outage in (outage.after(outage.plans[0]) if outage.plans else outage for outage in study.outages):
        is_dead = study.dead_nodes(outage)
        is_lost = is_supplied & is_dead[model.bus_nodes]
        after = outage.axes_after(axes, model, is_dead)
        is_idle = [not any(one.amounts[~outage.loses(model, is_dead, one)].any() for one in own) for own in after]
        cuts_off_axis = any(is_idle)
        is_shared = any(new is not old and not idle for new, old, idle in zip(after, axes, is_idle, strict=True))
        if cuts_off_axis or is_lost.any():
            fate = "cuts off an axis" if cuts_off_axis else "cuts off buses"
        else:
            fate = otherwise if outage.has_effect(model) else "already off"
        load_mw = model.bus_load_mw[is_lost].sum() + (outage.units.load_mw(is_lost, model) if outage.units else 0.0)
        cells = fates.get(outage.label, fate), model.buses.to_numpy()[is_lost].tolist(), load_mw, cuts_off_axis
        rows.append((*outage.label, *cells, *[is_shared] * can_share, *map(list, outage.plan)))
    return table(rows, COLUMNS + ["redispatches_axis"] * can_share + SWITCH_COLUMNS)
