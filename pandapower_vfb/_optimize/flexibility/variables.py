"""The units' set-points as the variables of an optimization, and the limits on each unit alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from pandapower_vfb._adapter.changes import FEEDS, Change
from pandapower_vfb._adapter.checks import refuse
from pandapower_vfb._adapter.units import UNIT_TABLES, Units
from pandapower_vfb._cases.study import Study
from pandapower_vfb._grid.limits import MinVoltage
from pandapower_vfb._optimize.flexibility.outlines import convex_parts, corners_of, hull_of, minkowski_sum
from pandapower_vfb._optimize.flows import Parameters

WIDEST_BAND = (0.5, 1.5)  # for the set-point of a gen whose bus has no limit
INSIDE = 1e-9  # of a range
_COLUMNS = ("p_mw", "q_mvar", "vm_pu")
P, Q, VM = range(3)


class Sides(NamedTuple):
    """Linear limits on a unit's P and Q together: ``sum(normals * x[pairs]) <= reaches``, with a row for each."""

    pairs: np.ndarray
    normals: np.ndarray
    reaches: np.ndarray

    @classmethod
    def of(cls, pair: np.ndarray, corners: np.ndarray) -> Sides:
        """The slanted sides of a convex polygon. The others are the bounds of its variables."""
        edges = np.roll(corners, -1, axis=0) - corners
        is_slanted = (np.abs(edges) > 1e-11).all(axis=1)
        normals = edges[is_slanted, ::-1] * [1, -1] / np.hypot(*edges[is_slanted].T)[:, None]
        return cls(np.tile(pair, (len(normals), 1)), normals, (normals * corners[is_slanted]).sum(axis=1))

    @classmethod
    def joined(cls, parts: list[Sides]) -> Sides:
        none = np.zeros((0, 2), int), np.zeros((0, 2)), np.zeros(0)
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def excess(self, place: np.ndarray) -> np.ndarray:
        """How far a place lies beyond each side; negative inside."""
        return (self.normals * place[self.pairs]).sum(axis=1) - self.reaches


class Domain(NamedTuple):
    """A convex set of the variables."""

    low: np.ndarray
    high: np.ndarray
    sides: Sides


class _Part(NamedTuple):
    """A convex part of what a unit can do, in its two variables."""

    corners: np.ndarray
    shape: shapely.Geometry
    sides: Sides


@dataclass(frozen=True, eq=False)
class Variables:
    """The variables of a dispatch.

    A variable is a move from the base case, as a share of its range. A *place* has a value for each.

    A gen's variables are its P and its bus's voltage, and other units' are P and Q. Units that the grid cannot tell
    apart share their variables, and each takes a part of a move in proportion to its room in that direction.
    """

    units: Units
    parameters: Parameters
    numbers: np.ndarray
    """By unit and column (P, Q, voltage), the variable that sets it, or -1."""
    base: np.ndarray
    """By unit and column, the set-point at the base case, or NaN."""
    shares: np.ndarray
    """Each set-point's part of its variable's fall and of its rise, as (2, units, columns)."""
    spans: np.ndarray
    """For each variable, its range in MW, Mvar or p.u."""
    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray
    """The MVA that a whole range stands for."""
    outlines: list[np.ndarray]
    """For each unit, the corners of the convex hull of what it can do, in MW and Mvar."""
    parts: dict[int, list[np.ndarray]]
    """For each unit whose P and Q limit each other, the corners of the convex parts of what it can do."""

    @classmethod
    def of(cls, study: Study, units: Units) -> Variables:
        parts = [convex_parts(units, unit, study.options.tolerance) for unit in range(len(units))]
        outlines = [own[0] if len(own) == 1 else corners_of(hull_of(np.concatenate(own)), 0.0) for own in parts]
        is_box = ~np.isfinite(units.sn_mva) & [curve is None for curve in units.curves]
        ranges = np.full((3, len(units), 3), np.nan)
        ranges[:, :, :VM] = units.base, [one.min(axis=0) for one in outlines], [one.max(axis=0) for one in outlines]
        ranges[:, units.is_gen, Q] = np.nan
        voltage_leaders = _voltage_ranges(study, units, ranges[:, :, VM])
        leaders = _first_alike(study, units, is_box)
        is_first = ~np.isnan(ranges[0]) & (leaders == np.arange(len(units)))[:, None]
        numbers = np.where(is_first, np.cumsum(is_first).reshape(is_first.shape) - 1, -1)[leaders]
        is_set, rooms, shares = numbers >= 0, ranges[1:] - ranges[0], np.ones((2, len(units), 3))
        low, high = totals = np.array([np.bincount(numbers[is_set], room[is_set]) for room in rooms])
        is_shared = is_set & (np.bincount(leaders)[leaders] > 1)[:, None]
        shares[:, is_shared] = rooms[:, is_shared] / np.where(totals == 0, 1.0, totals)[:, numbers[is_shared]]
        spans = np.where(high > low, high - low, 1.0)
        changes, owners = [], []
        for element in UNIT_TABLES:
            for part, name in enumerate(_COLUMNS):
                if len(rows := np.flatnonzero((units.elements == element) & is_first[:, part])):
                    owners.append(numbers[rows, part])
                    changes.append(Change(element, name, units.indices[rows], units.buses[rows], spans[owners[-1]]))
        weights, has_vm = spans.copy(), is_set[:, VM]
        weights[numbers[has_vm, VM]] = np.maximum((units.high - units.low)[has_vm, Q], spans.max())
        numbers[:, VM] = np.where(voltage_leaders < 0, -1, numbers[voltage_leaders, VM])
        ranges[0, :, VM] = np.where(voltage_leaders < 0, np.nan, ranges[0, voltage_leaders, VM])
        coupled = {unit: parts[unit] for unit in np.flatnonzero(~is_box & ~units.is_gen).tolist()}
        parameters = Parameters(len(spans), tuple(changes), tuple(owners))
        return cls(
            units, parameters, numbers, ranges[0], shares, spans, low / spans, high / spans, weights, outlines, coupled
        )

    def set_points(self, place: np.ndarray) -> np.ndarray:
        """By unit: P, Q and voltage, with NaN for what is not set."""
        moves = (self.spans * place)[self.numbers]
        return self.base + moves * np.where(moves < 0, *self.shares)

    def place_of(self, set_points: np.ndarray) -> np.ndarray:
        """The variables' values for these set-points: the inverse of `set_points`."""
        is_set, moves = self.numbers >= 0, set_points - self.base
        totals = np.bincount(self.numbers[is_set], moves[is_set])
        has_vm = is_set[:, VM]
        totals[self.numbers[has_vm, VM]] = moves[has_vm, VM]
        return np.clip(totals / self.spans, self.low, self.high)

    @cached_property
    def hull(self) -> Domain:
        """The convex hull of what the units can do."""
        sides = [Sides.of(self.numbers[unit, :VM], self._scaled(unit, self.outlines[unit])) for unit in self.parts]
        return Domain(self.low, self.high, Sides.joined(sides))

    def convex_near(self, place: np.ndarray) -> Domain:
        """The domain with each unit in that convex part of its capability which is nearest to a place."""
        low, high, sides = self.low.copy(), self.high.copy(), [self.hull.sides]
        for pair, parts in self._concave:
            part = parts[shapely.distance([one.shape for one in parts], shapely.Point(place[pair])).argmin()]
            low[pair], high[pair] = part.corners.min(axis=0), part.corners.max(axis=0)
            sides.append(part.sides)
        return Domain(low, high, Sides.joined(sides))

    def out_of_notches(self, place: np.ndarray) -> np.ndarray:
        """The nearest place at which no unit is in a notch of its capability curve; the same array if none is."""
        if not self._concave:
            return place
        pairs = np.array([pair for pair, _ in self._concave])
        moved = _nearest(place, pairs, self._concave_shapes)
        return moved if np.abs(moved - place).max() > INSIDE else place

    def nearest_to_base(self) -> np.ndarray:
        """The base case, with each unit that is out of its range brought into it."""
        pairs = self.numbers[list(self.parts), :VM]
        hulls = [hull_of(self._scaled(unit, self.outlines[unit])) for unit in self.parts]
        return self.out_of_notches(_nearest(np.zeros(len(self.low)), pairs, hulls).clip(self.low, self.high))

    def farthest(self, gains: np.ndarray) -> np.ndarray:
        """The place that draws most in a direction of P and Q, if there were no grid. Voltages stay as they are."""
        set_points = self.base.copy()
        for unit, (element, outline) in enumerate(zip(self.units.elements, self.outlines, strict=True)):
            set_points[unit, :VM] = outline[(-FEEDS[element] * outline @ gains).argmax()]
        return self.place_of(set_points)

    def without_grid(self, drawn: np.ndarray, base: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The corners of the sum of the outlines of the units that count, around what is drawn at their ``base``."""
        signs = [-FEEDS[element] for element in self.units.elements]
        return minkowski_sum([signs[one] * (self.outlines[one] - base[one]) for one in np.flatnonzero(counts)], drawn)

    def _scaled(self, unit: int, corners: np.ndarray) -> np.ndarray:
        """A unit's corners in its two variables, from MW and Mvar."""
        return (corners - self.base[unit, :VM]) / self.spans[self.numbers[unit, :VM]]

    @cached_property
    def _concave(self) -> list[tuple[np.ndarray, list[_Part]]]:
        """For each unit whose capability curve bends inwards, its two variables and its parts."""
        found = []
        for unit, parts in self.parts.items():
            if len(parts) > 1:
                pair, scaled = self.numbers[unit, :VM], [self._scaled(unit, corners) for corners in parts]
                found.append((pair, [_Part(own, hull_of(own), Sides.of(pair, own)) for own in scaled]))
        return found

    @cached_property
    def _concave_shapes(self) -> list[shapely.Geometry]:
        return [shapely.GeometryCollection([part.shape for part in parts]) for _, parts in self._concave]


def _nearest(place: np.ndarray, pairs: np.ndarray, shapes: list[shapely.Geometry]) -> np.ndarray:
    """A copy of the place, with each pair of variables at the nearest point of its shape."""
    moved = place.copy()
    if shapes:
        moved[pairs] = shapely.get_coordinates(shapely.shortest_line(shapes, shapely.points(place[pairs])))[::2]
    return moved


def _first_alike(study: Study, units: Units, is_box: np.ndarray) -> np.ndarray:
    """For each unit, the first one whose power acts on the grid exactly as its own does, in every scenario."""
    model, firsts = study.model, dict[tuple, int]()
    is_plain = is_box & ~units.is_gen & (units.readouts < 0) & (study.outages is None)
    is_plain &= ((units.low <= units.base) & (units.base <= units.high)).all(axis=1)
    in_delta = {} if model.wiring is None else model.wiring.delta_rows
    keys = zip(units.elements, model.nodes_of(units.buses).tolist(), units.indices.tolist(), is_plain, strict=True)
    return np.array(
        [
            firsts.setdefault((element, node, label in in_delta.get(element, ())), unit) if plain else unit
            for unit, (element, node, label, plain) in enumerate(keys)
        ]
    )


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
