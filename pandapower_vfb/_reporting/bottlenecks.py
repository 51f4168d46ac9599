"""The branches whose reinforcement would raise the capacities of a map most."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.scenarios import Scenario
from pandapower_vfb._adapter.short_circuit import NAMES as SHORT_CIRCUIT_LIMITS
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import MaxLoading, MaxVoltage, MinVoltage
from pandapower_vfb._optimize.reinforcement.choices import Reinforcements
from pandapower_vfb._optimize.reinforcement.readings import Reading
from pandapower_vfb._results.record import table
from pandapower_vfb._results.verification import spread
from pandapower_vfb._security.reach import Reach

MOST_SITES = 300
NEXT_LIMITS = {MaxLoading.name: 4, MaxVoltage.name: 2, MinVoltage.name: 2}
NOTICEABLE = 0.01  # of a capacity
PAST_THE_NOSE = 1.01
FLATTEST = 0.4  # of a margin's slope, after a second circuit


def bottlenecks(
    bare: Study,
    study_of: Callable[[Study, int], Study],
    reach: Reach,
    site_of_bus: np.ndarray,
    circuits: Mapping[str, pd.Series],
) -> pd.DataFrame:
    """The table of a map's bottlenecks.

    ``study_of`` gives the ``bare`` study one site's axis. A large map is judged by a sample of its sites.

    At a site's capacity, one transposed solve for each of the nearest limits tells what one more circuit of every
    branch would add to its margin. The capacity rises until the first of these limits binds again.
    """
    buses = np.bincount(site_of_bus[site_of_bus >= 0], minlength=len(reach))
    is_limited = np.array([stop.label.limit not in ("bounds", "unexplored") for stop in reach.stops], bool)
    every = np.flatnonzero(is_limited & np.isfinite(reach.distances) & (reach.distances > 0))
    sites, offer, sums = spread(every.tolist(), MOST_SITES), None, np.zeros((4, sum(map(len, circuits.values()))))
    for site in sites if sums.size else ():
        study, p_mw, stop = study_of(bare, site), float(reach.distances[site]), reach.stops[site]
        study = _with_short_circuits(study) if stop.label.limit in SHORT_CIRCUIT_LIMITS else study
        offer = offer or Reinforcements.parallel(study.model, circuits)
        scenario = Scenario([*stop.scenario, *([] if study.steps is None else [study.steps[reach.positions[site]]])])
        with np.errstate(all="ignore"):
            reading = Reading.of(study, scenario, p_mw * (PAST_THE_NOSE if "collapse" in stop.label.limit else 1))
            if not len(rises := _rises(reading, offer, p_mw)):
                continue
        first, rise = rises[0], rises.min(axis=0)
        ratios = np.log(np.maximum(1 + rise / p_mw, NOTICEABLE))
        sums += buses[site] * np.array([rise, rise > NOTICEABLE * p_mw, first > NOTICEABLE * p_mw, ratios])
    sums *= buses[every].sum() / max(buses[sites].sum(), 1)
    rows = np.flatnonzero(sums[2])
    rows = rows[np.lexsort([-sums[2, rows], -sums[3, rows].round(9)])]
    labels = [] if offer is None else list(zip(offer.tables[rows], offer.labels[rows].tolist(), strict=True))
    raised, limited = sums[1:3, rows].round().astype(int)
    return table(labels, ["element", "element_index"]).assign(
        gain_percent=100 * np.expm1(sums[3, rows] / max(buses[every].sum(), 1)),
        gain_mw=sums[0, rows],
        raised_buses=raised,
        limited_buses=limited,
    )


def _with_short_circuits(study: Study) -> Study:
    """The study with its short-circuit limits as margins. A map takes them as lengths of its rays."""
    assert study.short_circuits is not None
    own, model, coordinates = replace(study.short_circuits, _known={}).with_axes(study.model, study.coordinates)
    steps = None if study.steps is None else study.steps.with_axes(model, coordinates)
    return replace(study.with_axes(model, coordinates, steps), short_circuits=own)


def _rises(reading: Reading, offer: Reinforcements, p_mw: float) -> np.ndarray:
    """Limit by branch, the binding limit first: by how much the capacity would rise if that limit alone counted."""
    labels = reading.nearest(NEXT_LIMITS)
    found = (one for one in reading.constraints(labels, offer, offer.firsts, p_mw) if one.slope < 0)
    constraints = sorted(found, key=lambda one: one.room_mw)
    voltages = [label for label in labels if label.limit != MaxLoading.name]
    before = {one.label: one for one in reading.at_base.constraints(voltages, offer, offer.firsts, 0.0)}
    gains, own_gains = np.zeros((2, len(constraints), len(offer)))
    for row, one in enumerate(constraints):
        gains[row, one.choices] = one.gains
        # What a circuit gains on the plant's own effect also flattens the margin's slope. A rating does not.
        own_gains[row, one.choices] = one.gains * (one.label is None or one.label in before)
        if one.label in before:
            own_gains[row, before[one.label].choices] -= before[one.label].gains
    slopes, rooms = np.reshape([(-one.slope, one.room_mw) for one in constraints], (-1, 2)).T[..., None]
    rises = (gains + slopes * (rooms - rooms[:1])) / np.maximum(slopes - own_gains / p_mw, FLATTEST * slopes)
    return rises[:, offer.firsts + 1]
