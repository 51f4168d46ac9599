"""What became of each outage."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.outages import Outage
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._results.record import table
from pandapower_vfb._studies.study import Study

COLUMNS = ["element", "element_index", "fate", "cut_off_buses", "cut_off_load_mw", "cuts_off_axis"]


def outage_fates(study: Study, known: Mapping[Scenario, str], otherwise: str) -> pd.DataFrame | None:
    """A row for each outage, if the study has ``nminus1_cases``. ``known`` overrides what follows from the topology."""
    if study.outages is None:
        return None
    model, rows = study.model, []
    fates = {scenario.find(Outage): fate for scenario, fate in known.items()}
    axis_nodes = [
        model.nodes_of(np.concatenate([change.buses for change in axis.changes])) for axis in study.coordinates
    ]
    for outage in study.outages:
        is_dead = outage.apply(study.as_given, model).grid.is_dead
        is_lost = (model.bus_nodes >= 0) & is_dead[model.bus_nodes]
        cuts_off_axis = any(is_dead[nodes].all() for nodes in axis_nodes)
        if cuts_off_axis or is_lost.any():
            fate = "cuts off an axis" if cuts_off_axis else "cuts off buses"
        else:
            fate = otherwise if len(outage.branches(model)) or outage.generators(model).any() else "already off"
        lost = model.buses[is_lost].tolist(), model.bus_load_mw[is_lost].sum()
        rows.append((*outage, fates.get(outage, fate), *lost, cuts_off_axis))
    return table(rows, COLUMNS)
