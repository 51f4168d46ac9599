"""Many rays that must hold in a scenario, at its time steps and all over the study's `Box`.

A pair of a ray and a step is cleared by a proven bound, or else followed. It is followed at the box's extremes, and at
every member that the search finds to break a limit at its start or its end. Where devices switch, a margin
can be least on the way, so it is searched there too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pandapower_vfb._security.box_search import (
    MOST_ROUNDS,
    SEARCHED_DEPTH,
    BoxSearch,
    Points,
    needs_search,
    too_many_rounds,
)
from pandapower_vfb._security.enclosures import enclosure_of
from pandapower_vfb._security.findings import Findings
from pandapower_vfb._security.reach import Reach
from pandapower_vfb._security.starts import RaySet, Starts, StraightRays
from pandapower_vfb._security.step_flows import StepBlock, StepFlows
from pandapower_vfb._solve.enclosure import Enclosure

MOST_LEADS = 3
MUCH_NEARER = 0.9
ON_THE_WAY = 0.75, 0.5, 0.25


def shorten_by_all(flows: StepFlows, positions: np.ndarray, reach: Reach, offer: RaySet, findings: Findings) -> None:
    """Shorten each ray by all of these steps. There is one for each direction on offer, as in a capacity map."""
    for own, steps in flows.by_configuration(positions):
        _shorten_by_alike(own, steps, reach, offer.in_flows(own), findings)


def _shorten_by_alike(flows: StepFlows, positions: np.ndarray, reach: Reach, offer: RaySet, findings: Findings) -> None:
    plants = np.arange(len(reach))
    enclosure = enclosure_of(flows, len(positions), offer.values) if isinstance(offer, StraightRays) else None
    for block in flows.blocks(positions):
        for starts in _at_extremes(block, findings):
            if starts.is_broken.any():
                starts.stop_broken(reach, plants, np.full(len(plants), starts.least_margins.argmin()))
            if reach.distances.any() and starts.shares.any():
                _search_block(starts, reach, offer, enclosure)
        if needs_search(block):
            owners, rows = np.divmod(np.arange(len(block.positions) * len(plants)), len(plants))
            _shorten_within_box(block, reach, rows, owners, rows, offer, findings)


def shorten_by_own(
    flows: StepFlows, positions: np.ndarray, reach: Reach, offer: StraightRays, findings: Findings
) -> None:
    """Shorten each ray by its own step, as in a series. The positions ascend, and there is one direction."""
    for block in flows.blocks(positions):
        rows, offer = np.searchsorted(positions, block.positions), offer.in_flows(block.flows)
        for starts in _at_extremes(block, findings):
            starts.shorten(reach, rows, 0 * rows, offer)
        if needs_search(block):
            _shorten_within_box(block, reach, rows, np.arange(len(rows)), 0 * rows, offer, findings)


def shorten_pairs(flows: StepFlows, positions: np.ndarray, ways: np.ndarray, reach: Reach, offer: StraightRays) -> None:
    """Shorten each ray by its own step and in its own direction. Both arrays have an entry for each ray."""
    for own, steps in flows.by_configuration(np.unique(positions)):
        _shorten_alike_pairs(own, steps, positions, ways, reach, offer.in_flows(own))


def _shorten_alike_pairs(
    flows: StepFlows, steps: np.ndarray, positions: np.ndarray, ways: np.ndarray, reach: Reach, offer: StraightRays
) -> None:
    """`shorten_pairs` for only the rays at these steps, which ascend and have one network."""
    count, findings = offer.values.shape[0], Findings(flows.study)
    enclosure = enclosure_of(flows, len(steps), offer.values)
    for block in flows.blocks(steps):
        rows = np.flatnonzero(np.isin(positions, block.positions))
        owners = np.searchsorted(block.positions, positions[rows])
        for starts in _at_extremes(block, findings):
            is_open = ~starts.is_broken[owners]
            starts.stop_broken(reach, rows[~is_open], owners[~is_open])
            if enclosure is not None and starts.shares.any():
                np.maximum.at(sizes := np.zeros(count), ways[rows], reach.distances[rows])
                safe = enclosure.safe_sizes(
                    starts.solutions, starts.limits, starts.margins[:, 1:], starts.shares, sizes
                )
                is_open &= ~(safe[ways[rows], owners] >= reach.distances[rows])
            starts.cast(reach, rows[is_open], owners[is_open], ways[rows[is_open]], offer)
        if needs_search(block):
            _shorten_within_box(block, reach, rows, owners, ways[rows], offer, findings)


def _at_extremes(block: StepBlock, findings: Findings) -> Iterator[Starts]:
    for own in block.at_extremes():
        findings.add(own)
        yield Starts(own)


def _shorten_within_box(
    block: StepBlock,
    reach: Reach,
    rows: np.ndarray,
    owners: np.ndarray,
    ways: np.ndarray,
    offer: RaySet,
    findings: Findings,
) -> None:
    """Shorten rays by the worst members of the box. Each has a row of the reach, a row of the block and a direction."""
    study, shares = block.flows.study, block.flows.factors[block.positions, 0]
    search, depth = BoxSearch(block, study.box.extremes), 1 - SEARCHED_DEPTH * study.options.tolerance

    def rounds(part: float) -> None:
        entries, has_moved = np.arange(len(rows)), part > 0
        for _ in range(MOST_ROUNDS):
            lengths = reach.distances[rows[entries]]
            entries = entries[(lengths > 0) & (np.isfinite(lengths) & (shares[owners[entries]] != 0) | (not has_moved))]
            if not len(entries):
                return
            before = reach.distances[rows[entries]]
            # All rays of a step have the same start.
            _, firsts, which = np.unique(entries if has_moved else owners[entries], True, True)
            own = entries[firsts]
            amounts = offer.amounts(
                block, owners[own], ways[own], part * before[firsts] if has_moved else np.zeros(len(own))
            )
            members = search.worst(Points(owners[own], amounts, offer.values)).members[which]
            entries, members, before = (part[~np.isnan(members[:, 0])] for part in (entries, members, before))
            if not len(entries):
                return
            gains = np.zeros(len(entries), bool)
            for some in np.array_split(np.arange(len(entries)), -(-len(entries) // block.flows.batch.block_size)):
                own = entries[some]
                findings.add(found := block.with_members(owners[own], members[some]))
                Starts(found).shorten(reach, rows[own], ways[own], offer)
                gains[some] = search.widen(owners[own], found)
            entries = entries[gains | (reach.distances[rows[entries]] < before)]
        raise too_many_rounds()

    for part in (0.0, depth, *(ON_THE_WAY if len(block.flows.case.equations.modes) else ())):
        before = reach.distances[rows]
        rounds(part)
        if 0 < part < depth and (reach.distances[rows] < before).any():
            rounds(depth)


def _search_block(starts: Starts, reach: Reach, offer: RaySet, enclosure: Enclosure | None) -> None:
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
