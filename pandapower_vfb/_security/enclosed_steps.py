"""Many plants at many time steps. A pair of them is cleared by a proven bound, or else by its own ray."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._grid.limits import MaxLoading, MinVoltage, Threshold
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.reach import Reach
from pandapower_vfb._security.starts import Starts, Ways
from pandapower_vfb._security.step_flows import StepFlows
from pandapower_vfb._solve.enclosure import Enclosure
from pandapower_vfb._solve.thresholds import Thresholds

FEWEST_ENCLOSED = 8  # steps; fewer do not repay the dense matrices
MOST_ENTRIES = 4_000_000  # of those
MOST_LEADS = 3
MUCH_NEARER = 0.9


def search_steps(flows: StepFlows, positions: np.ndarray, reach: Reach, offer: Ways, findings: Findings | None) -> None:
    """Shorten each plant's reach by these steps of one scenario. The plants are the directions on offer."""
    plants = np.arange(len(reach))
    enclosure = _enclosure(flows, offer, plants) if len(positions) >= FEWEST_ENCLOSED else None
    for block in flows.blocks(positions):
        if findings is not None:
            findings.add(block)
        starts = Starts.of_steps(block)
        if starts.is_broken.any():
            starts.stop_broken(reach, plants, np.full(len(plants), starts.least_margins.argmin()))
        if reach.distances.any() and starts.shares.any():
            _search_block(starts, reach, offer, enclosure)


def _search_block(starts: Starts, reach: Reach, offer: Ways, enclosure: Enclosure | None) -> None:
    safe = np.tile(np.where(starts.shares == 0, np.inf, 0.0), (len(reach), 1))
    # The step that looks worst for each plant goes first, and may clear most others.
    for _ in range(MOST_LEADS):
        before = reach.distances.copy()
        if enclosure is not None:
            safe = np.maximum(
                safe,
                enclosure.safe_sizes(starts.solutions, starts.limits, starts.margins[:, 1:], starts.shares, before),
            )
        plants = np.flatnonzero(safe.min(axis=1) < before)
        steps = np.where(safe > 0, safe, -np.abs(starts.shares))[plants].argmin(axis=1)
        starts.cast(reach, plants, steps, plants, offer)
        safe[plants, steps] = np.inf
        if enclosure is None or (reach.distances >= MUCH_NEARER * before).all():
            break
    plants, steps = np.nonzero(safe < reach.distances[:, None])
    starts.cast(reach, plants, steps, plants, offer)


def _enclosure(flows: StepFlows, offer: Ways, plants: np.ndarray) -> Enclosure | None:
    """None unless all powers are constant, all limits are on voltages or currents, and the grid is small enough."""
    limits = Thresholds(flows.case.limits)
    senses = [sense for limit in limits.limits if (sense := _senses(limit)) is not None]
    equations, slots = flows.batch.equations, flows.steps.slots
    if not (Enclosure.applies(equations) and limits.limits):
        return None
    size, has_power = equations.grid.size, equations.grid.generation != equations.grid.demand
    loaded = np.union1d(np.flatnonzero(has_power), slots[slots < 4 * size] // 2 % size)
    entries = (len(loaded) + len(plants) * len(flows.study.model.phases)) * max(len(limits), size)
    if len(senses) < len(limits.limits) or entries > MOST_ENTRIES:
        return None
    try:
        return Enclosure(equations, limits, np.concatenate(senses), loaded, sparse.csr_array(offer.values).toarray())
    except RuntimeError:  # Y is singular
        return None


def _senses(limit: Threshold) -> np.ndarray | None:
    if isinstance(limit, MinVoltage):
        return np.full(len(limit), -limit.sign)
    if isinstance(limit, VoltageChange):
        return limit.signs
    return np.ones(len(limit)) if isinstance(limit, MaxLoading) and not limit.by_power.any() else None
