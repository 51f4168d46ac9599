"""Where the proven bound of `Enclosure` can clear time steps, so that they need no further power flow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_vfb._adapter.voltage_change import VoltageChange
from pandapower_vfb._grid.limits import MaxLoading, MinVoltage, Threshold
from pandapower_vfb._kernel.margins import VIOLATED
from pandapower_vfb._security.step_flows import StepBlock, StepFlows
from pandapower_vfb._solve.enclosure import Enclosure
from pandapower_vfb._solve.thresholds import Thresholds

FEWEST_STEPS = 8  # fewer do not repay the dense matrices
MOST_ENTRIES = 4_000_000  # of those


def enclosure_of(flows: StepFlows, steps: int, plants: np.ndarray | sparse.csr_array) -> Enclosure | None:
    """An enclosure for so many ``steps`` and for ``plants``, given as rows of `Direction.values`. None if none applies.

    None unless all powers are constant, all limits are on voltages or currents, and the grid is small enough.
    """
    queue, equations, limits = flows.study.queue, flows.batch.equations, Thresholds(flows.case.limits)
    if flows.steps is None or steps < FEWEST_STEPS or not (Enclosure.applies(equations) and limits.limits):
        return None
    senses = [sense for limit in limits.limits if (sense := _senses(limit)) is not None]
    slots = np.union1d(flows.steps.slots, queue.slots) if queue else flows.steps.slots
    size, has_power = equations.grid.size, equations.grid.generation != equations.grid.demand
    loaded = np.union1d(np.flatnonzero(has_power), slots[slots < 4 * size] // 2 % size)
    entries = (len(loaded) + max(plants.shape[0], (plants != 0).sum())) * max(len(limits), size)
    if len(senses) < len(limits.limits) or entries > MOST_ENTRIES:
        return None
    try:
        return Enclosure(equations, limits, np.concatenate(senses), loaded, sparse.csr_array(plants).toarray())
    except RuntimeError:  # Y is singular
        return None


class AxesEnclosure:
    """Clears steps of some flows for all moves of the axes at once, up to a size on each and in either direction."""

    def __init__(self, flows: StepFlows, steps: int) -> None:
        size, directions = flows.batch.equations.grid.size, flows.directions
        anywhere = np.zeros((1, directions.shape[1]))
        anywhere[0, : 2 * size : 2] = directions[:, : 4 * size].reshape(-1, size, 2).any(axis=(0, 2))
        self.flows = flows
        self._enclosure = None if directions[:, 4 * size :].any() else enclosure_of(flows, steps, anywhere)

    def is_clear(self, block: StepBlock, places: np.ndarray) -> np.ndarray:
        """For each step, whether it is proven to keep every limit in the convex hull of these places."""
        if self._enclosure is None:
            return np.zeros(len(block.positions), bool)
        sizes, margins = np.abs(block.amounts_at(np.abs(places).max(axis=0))), block.margins[:, 1:]
        starts, limits = block.solutions, Thresholds(block.limits)
        has_room = self._enclosure.has_room(starts, limits, margins, self.flows.directions, sizes)
        return has_room & (margins.min(axis=1) >= -VIOLATED)


def _senses(limit: Threshold) -> np.ndarray | None:
    if isinstance(limit, MinVoltage):
        return np.full(len(limit), -limit.sign)
    if isinstance(limit, VoltageChange):
        return limit.signs
    return np.ones(len(limit)) if isinstance(limit, MaxLoading) and not limit.by_power.any() else None
