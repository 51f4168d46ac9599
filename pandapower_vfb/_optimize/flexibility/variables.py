"""The units' set-points as the variables of an optimization, and the limits on each unit alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from pandapower_vfb._adapter.changes import FEEDS, Change
from pandapower_vfb._adapter.checks import refuse
from pandapower_vfb._adapter.units import UNIT_TABLES, Units
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import MinVoltage
from pandapower_vfb._optimize.flows import Parameters

WIDEST_BAND = (0.5, 1.5)  # for the set-point of a gen whose bus has no limit
_COLUMNS = ("p_mw", "q_mvar", "vm_pu")
P, Q, VM = range(3)


@dataclass(frozen=True, eq=False)
class Variables:
    """A variable is a move from the base case, as a share of its set-point's range.

    A gen's variables are its P and its bus's voltage, and other units' are P and Q. An apparent-power limit is a
    polygon inside its circle: ``sum(normals * x[pairs]) <= reaches``, with a row for each side.
    """

    units: Units
    parameters: Parameters
    numbers: np.ndarray
    """By unit and column, the variable that sets it, or -1."""
    base: np.ndarray
    spans: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray
    """The MVA that a whole range stands for."""
    pairs: np.ndarray
    normals: np.ndarray
    reaches: np.ndarray
    outlines: list[np.ndarray]
    """For each unit, the corners of what it can do."""

    @classmethod
    def of(cls, study: Study, units: Units) -> Variables:
        outlines = [
            _outline(*own, study.options.tolerance) for own in zip(units.low, units.high, units.sn_mva, strict=True)
        ]
        ranges = np.full((3, len(units), 3), np.nan)
        ranges[:, :, :VM] = units.base, [one.min(axis=0) for one in outlines], [one.max(axis=0) for one in outlines]
        ranges[:, units.is_gen, Q] = np.nan
        leaders = _voltage_ranges(study, units, ranges[:, :, VM])
        is_set = ~np.isnan(ranges[0])
        numbers = np.where(is_set, np.cumsum(is_set).reshape(is_set.shape) - 1, -1)
        base, low, high = ranges[:, is_set]
        spans = np.where(high > low, high - low, 1.0)
        changes, owners = [], []
        for element in UNIT_TABLES:
            for part, name in enumerate(_COLUMNS):
                if len(rows := np.flatnonzero((units.elements == element) & is_set[:, part])):
                    owners.append(numbers[rows, part])
                    changes.append(Change(element, name, units.indices[rows], units.buses[rows], spans[owners[-1]]))
        weights, has_vm = spans.copy(), is_set[:, VM]
        weights[numbers[has_vm, VM]] = np.maximum((units.high - units.low)[has_vm, Q], spans.max())
        numbers[:, VM] = np.where(leaders < 0, -1, numbers[leaders, VM])
        parameters = Parameters(len(base), tuple(changes), tuple(owners))
        sides = _sides(outlines, units, numbers, spans)
        low, high = (low - base) / spans, (high - base) / spans
        return cls(units, parameters, numbers, base, spans, low, high, weights, *sides, outlines)  # type: ignore[arg-type, call-arg]

    def set_points(self, place: np.ndarray) -> np.ndarray:
        """By unit: P, Q and voltage, with NaN for what is not set."""
        return np.append(self.base + self.spans * place, np.nan)[self.numbers]

    def place_of(self, set_points: np.ndarray) -> np.ndarray:
        """The inverse of `set_points`."""
        values, is_set = self.base.copy(), self.numbers >= 0
        values[self.numbers[is_set]] = set_points[is_set]
        return np.clip((values - self.base) / self.spans, self.low, self.high)

    def excess(self, place: np.ndarray) -> np.ndarray:
        """How far a place is beyond each side of the apparent-power limits."""
        return (self.normals * place[self.pairs]).sum(axis=1) - self.reaches

    def nearest_to_base(self) -> np.ndarray:
        """The base case, with each unit that is out of its range brought into it."""
        place = np.clip(0.0, self.low, self.high)
        for unit in np.flatnonzero(np.isin(self.numbers[:, P], self.pairs[self.excess(place) > 0, 0])):
            own, base = self.numbers[unit, :VM], shapely.Point(self.units.base[unit])
            way = shapely.shortest_line(shapely.Polygon(self.outlines[unit]), base)
            place[own] = (shapely.get_coordinates(way)[0] - self.base[own]) / self.spans[own]
        return place

    def without_grid(self, drawn: np.ndarray, base: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The corners of the sum of the outlines of the units that count, around what is drawn at their ``base``."""
        corner, edges = drawn.copy(), [np.zeros((1, 2))]
        for unit in np.flatnonzero(counts):
            own = -FEEDS[self.units.elements[unit]] * (self.outlines[unit] - base[unit])
            corner += own[np.lexsort(own.round(12).T)[0]]
            edges.append(np.roll(own, -1, axis=0) - own)
        # From the lowest corner on, the edges of a sum of convex polygons are theirs in the order of their angles.
        steps = np.concatenate(edges)
        corners = corner + np.cumsum(steps[np.argsort(np.arctan2(*steps.round(12).T[::-1]) % (2 * np.pi))], axis=0)
        return shapely.get_coordinates(shapely.simplify(shapely.multipoints(corners).convex_hull, 1e-9))


def _outline(low: np.ndarray, high: np.ndarray, sn_mva: float, tolerance: float) -> np.ndarray:
    """The corners of a unit's range within its circle, counterclockwise. Corners on the circle are exact."""
    box = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
    if not np.isfinite(sn_mva):
        return box
    # The sides stay within half the tolerance of the circle's diameter.
    angles = np.linspace(0, 2 * np.pi, 4 * int(np.ceil(np.pi / 2 / np.sqrt(8 * tolerance))), endpoint=False)
    sides = np.concatenate([low, high])
    across = np.sqrt(np.maximum(sn_mva**2 - sides**2, 0))
    crossings = [
        (side, sign * other)[:: 1 - 2 * (number % 2)]
        for number, (side, other) in enumerate(zip(sides, across, strict=True))
        for sign in (1, -1)
    ]
    points = np.concatenate([box, crossings, sn_mva * np.column_stack([np.cos(angles), np.sin(angles)])])
    slack = 1e-12 * sn_mva
    points = points[
        (np.hypot(*points.T) <= sn_mva + slack) & ((points >= low - slack) & (points <= high + slack)).all(axis=1)
    ]
    hull = shapely.simplify(shapely.multipoints(np.clip(points, low, high)).convex_hull, 1e-9 * sn_mva)
    corners = shapely.get_coordinates(shapely.orient_polygons(hull))
    return corners[:-1] if len(corners) > 3 else corners


def _sides(outlines: list[np.ndarray], units: Units, numbers: np.ndarray, spans: np.ndarray) -> list[np.ndarray]:
    """The outlines' slanted sides, in the variables. The others are the variables' bounds."""
    parts = [(np.zeros((0, 2), int), np.zeros((0, 2)), np.zeros(0))]
    for unit in np.flatnonzero(np.isfinite(units.sn_mva) & ~units.is_gen):
        own = numbers[unit, :VM]
        corners = (outlines[unit] - units.base[unit]) / spans[own]
        edges = np.roll(corners, -1, axis=0) - corners
        is_slanted = (np.abs(edges) > 1e-11).all(axis=1)
        normals = edges[is_slanted, ::-1] * [1, -1] / np.hypot(*edges[is_slanted].T)[:, None]
        parts.append((np.tile(own, (len(normals), 1)), normals, (normals * corners[is_slanted]).sum(axis=1)))
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _voltage_ranges(study: Study, units: Units, ranges: np.ndarray) -> np.ndarray:
    """Fill in base, least and greatest set-point for the first gen of each node that has only controllable ones.

    Returns, for each unit, the one whose voltage it shares, or -1.
    """
    model, generators, leaders = study.model, study.model.generators, np.full(len(units), -1)
    gens = np.flatnonzero(units.is_gen)
    is_unit = (generators.elements == "gen") & np.isin(generators.indices, units.indices[gens])
    for row in generators.indices[is_unit & (generators.slack_weight != 0)]:
        refuse("gen", row, "it is controllable and shares the distributed slack. Set its slack_weight to 0.")
    nodes = model.nodes_of(units.buses[gens])
    for node in np.setdiff1d(nodes, generators.nodes[~is_unit]):
        own, (low, high) = gens[nodes == node], WIDEST_BAND
        for limit in (one for one in study.limits.intact if isinstance(one, MinVoltage)):
            thresholds = limit.thresholds[limit.nodes == node]
            low, high = (
                (np.nanmax([low, *thresholds]), high) if limit.sign > 0 else (low, np.nanmin([high, *thresholds]))
            )
        base = model.grid.vm[node]
        # As everywhere, a gen's own set-point is never a violation.
        ranges[:, own[0]] = (
            base,
            np.nanmax([min(low, base), *units.band[own, 0]]),
            np.nanmin([max(high, base), *units.band[own, 1]]),
        )
        if ranges[1, own[0]] > ranges[2, own[0]]:
            refuse("gen", units.indices[own[0]], "its min_vm_pu and max_vm_pu leave nothing of its bus's band.")
        leaders[own] = own[0]
    return leaders
