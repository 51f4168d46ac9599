"""The short-circuit limits on rays. They bound a plant's rating directly, and need no power flow."""

from __future__ import annotations

import numpy as np

from pandapower_vfb._adapter.contingencies import Contingency
from pandapower_vfb._adapter.plants import Plant
from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.short_circuit import Largest, MaxFaultCurrent
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import Label
from pandapower_vfb._results.tabular import ALREADY_BROKEN
from pandapower_vfb._security.reach import Reach, Stop, objects
from pandapower_vfb._security.step_flows import NO_STEP


def shorten_by_ratings(study: Study, scenario: Scenario, plant: Plant, buses: np.ndarray, reach: Reach) -> None:
    """Shorten each ray, which is the rating of such a plant at its own bus, to the short-circuit limits."""
    if study.short_circuits:
        state, rows = scenario.find(Contingency), study.model.buses.get_indexer(buses)
        for largest in study.short_circuits.largest(state, plant):
            shorten_to(study, state, largest.only(rows), reach)


def shorten_to(study: Study, state: Contingency | None, largest: Largest, reach: Reach) -> None:
    """Shorten each ray to its entry of ``largest``. That holds at every time step, and the fullest is named."""
    if not len(rows := np.flatnonzero(largest.p_mw < reach.distances)):
        return
    built = study.queue.all_generation if study.queue and largest.limit == MaxFaultCurrent.name else None
    scenario, note = Scenario(filter(None, (state, built))), ALREADY_BROKEN if largest.is_broken else None
    found, (buses, which) = reach[rows], np.unique(largest.buses[rows], return_inverse=True)
    found.stops[:] = objects([Stop(Label(largest.limit, "bus", bus), scenario, note=note) for bus in buses.tolist()])[
        which
    ]
    found.distances[:], found.limit_values[:], found.readings[:] = largest.p_mw[rows], largest.thresholds[rows], None
    found.positions[:] = NO_STEP if study.steps is None else study.steps.fullest.position
    reach.shorten(rows, found)
