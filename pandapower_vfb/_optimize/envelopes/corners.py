"""Seeks the worst corners of the envelopes in one scenario, and turns each limit there into a linear bound.

A corner holds *shares*: 1 for a customer at its full export, and -1 at its full import. Where a margin sags between
corners, as when a voltage rises and then falls with the export, shares in between come up too.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pandapower_vfb._optimize.envelopes.estimates import Estimate
from pandapower_vfb._optimize.envelopes.monotonicity import Monotonicity
from pandapower_vfb._optimize.envelopes.responses import ReducedResponses, Response, Responses

MOST_ENUMERATED = 10  # customers for whom every corner is solved
NEAR, CLOSE, TOUCHING = 0.12, 0.03, 0.005  # a margin that is left, as a share of its fall from the base case
SAFE = 0.2  # what must be left of a margin, in tolerances of its value at the base case
MOST_SWEEPS = 12
RANDOM_CORNERS = 6  # and their opposites
MOST_BENT = 60
STARTS, MOST_STARTS = 3, 16  # for each bent margin, and in one sweep
MOST_EVALUATIONS = 60
FROM_COLLAPSE = 0.005  # the share of the way that is kept clear, as no power flow converges on the very edge
COLLAPSE = -1
"""The row of a bound that is no limit's."""

Pair = tuple[int, bytes]
"""A margin's row, and the shares of a corner."""


class Effort(IntEnum):
    """Which corners a search starts from. Each includes those before it."""

    WATCHED = 0
    PROPOSED = 1
    ALL = 2


class Bounds(NamedTuple):
    """Linear bounds on the envelopes, ``harms @ sizes <= room``, with a row for each margin at one corner.

    A *harm* is how much a MW more of one size takes from the margin, and is never negative. ``rows`` and ``shares``
    name the margin and the corner, and ``at_base`` is the margin without any customer.
    """

    rows: np.ndarray
    shares: np.ndarray
    harms: np.ndarray
    room: np.ndarray
    at_base: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[Bounds], count: int) -> Bounds:
        none = cls(np.zeros(0, int), np.zeros((0, count)), np.zeros((0, 2 * count)), np.zeros(0), np.zeros(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def spare(self, sizes: np.ndarray, tolerance: float) -> np.ndarray:
        """What each margin has beyond the least that it must keep, in tolerances of its value at the base case."""
        return (self.room - self.harms @ sizes) / (tolerance * self.at_base) - SAFE * (self.rows != COLLAPSE) + 1e-6

    def only(self, rows: np.ndarray) -> Bounds:
        return Bounds(*(part[rows] for part in self))


class Unsolved(Exception):
    """A corner has no solution, or the way to it is not free. The envelopes must shrink to ``share`` of their size."""

    def __init__(self, share: float) -> None:
        self.share = share


def places_of(shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([np.maximum(shares, 0), np.maximum(-shares, 0)], axis=-1) * sizes


class CornerSearch:
    """The search for the worst corners of one scenario.

    ``watched`` are the margins and corners that have bound the envelopes, at this time step or the one before.
    """

    def __init__(
        self,
        responses: Responses,
        estimate: Estimate,
        monotonicity: Monotonicity | None,
        watched: Iterable[Pair],
        tolerance: float,
    ) -> None:
        self.responses, self.estimate, self.monotonicity = responses, estimate, monotonicity
        self.watched, self.tolerance, self.count = set(watched), tolerance, len(responses.base.place) // 2
        self.hints: list[bytes] = []
        """Shares between the corners at which another scenario has a margin at its worst."""
        self._collapses: list[Bounds] = []
        self._searched: dict[bytes, bool] = {}

    def is_searched(self, sizes: np.ndarray) -> bool:
        """Whether a worst corner of these sizes, after `Effort.ALL`, was found by a search and not proven."""
        return self._searched.get(sizes.tobytes(), True)

    def doubtful_places(self, sizes: np.ndarray) -> np.ndarray:
        """The places at which any margin may be at its worst, however wide it is: all corners, if they are few."""
        if self.count <= MOST_ENUMERATED:
            corners = np.array(list(product((-1.0, 1.0), repeat=self.count)))
        else:
            corners = 2.0 * self.estimate.corners(self.responses.base, 0 * self.responses.at_base, sizes)[1] - 1
        others = [np.zeros(self.count), *np.outer([1, -1], np.ones(self.count))]
        others += [np.frombuffer(key) for _, key in self.watched]
        return np.unique(places_of(np.vstack([corners, *others]), sizes), axis=0)

    def watch(self, bounds: Bounds, number: int) -> None:
        if bounds.rows[number] != COLLAPSE:
            self.watched.add((int(bounds.rows[number]), bounds.shares[number].tobytes()))

    def bounds(self, sizes: np.ndarray, effort: Effort) -> Bounds:
        """The bounds of the margins that come near zero, each at its worst corner. Raises `Unsolved`."""
        is_thorough = effort > Effort.WATCHED
        self._sizes, self._known = sizes, dict[bytes, Response]()
        self._least, self._worst = self.responses.at_base.copy(), np.full(len(self.responses.at_base), -1)
        waiting, proposed = set(self.watched), self._proposed() if is_thorough else {}
        alike = [np.full(self.count, share).tobytes() for share in (-1.0, 1.0)] * is_thorough
        self._solve([*alike, *sorted(key for _, key in waiting), *proposed, *self.hints])
        if effort == Effort.ALL and (self._least > -NEAR * self.responses.at_base).all():
            waiting |= self._everywhere()
        for key, rows in proposed.items():
            waiting |= {
                (row, key) for row in rows[self._is_within(CLOSE, self._known[key].margins[rows], rows)].tolist()
            }
        done: set[Pair] = set()
        parts = list(self._collapses)
        for _ in range(MOST_SWEEPS):
            keys = list(self._known)
            near = np.flatnonzero(self._is_within((TOUCHING, CLOSE, NEAR)[effort], self._least, slice(None)))
            waiting |= {
                (row, keys[worst]) for row, worst in zip(near.tolist(), self._worst[near].tolist(), strict=True)
            }
            if not (waiting := waiting - done):
                break
            done |= waiting
            bounds, waiting = self._descend(sorted(waiting))
            parts.append(bounds)
        else:
            parts.append(self._linearized(sorted(waiting | self._broken()))[0])
        return Bounds.joined(parts, self.count)

    def _broken(self) -> set[Pair]:
        keys, floors = list(self._known), self.tolerance * self.responses.at_base
        return {(row, keys[self._worst[row]]) for row in np.flatnonzero(self._least < floors).tolist()}

    def _is_within(self, share: float, margins: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return margins < share * (self.responses.at_base[rows] - margins)

    def _proposed(self) -> dict[bytes, np.ndarray]:
        rows, exports = self.estimate.corners(self.responses.base, self.responses.at_base, self._sizes)
        packed = np.packbits(exports, axis=1)
        _, firsts, which = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
        groups = np.split(rows[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])
        return {(2.0 * exports[first] - 1).tobytes(): own for first, own in zip(firsts, groups, strict=False)}

    def _solved(self, keys: list[bytes]) -> Iterable[tuple[bytes, Response]]:
        shares = np.frombuffer(b"".join(keys)).reshape(len(keys), self.count)
        for key, own, response in zip(keys, shares, self.responses.solve(places_of(shares, self._sizes)), strict=True):
            if response is None:
                raise Unsolved(self._retreat(own))
            yield key, response

    def _solve(self, keys: Iterable[bytes]) -> None:
        for key, response in self._solved([key for key in dict.fromkeys(keys) if key not in self._known]):
            self._keep(key, response)

    def _try(self, corners: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """These margins at each corner. Only corners that are the worst so far for a margin near zero are kept."""
        found = []
        for key, response in self._solved([corner.tobytes() for corner in corners]):
            is_worst = (response.margins < self._least) & self._is_within(NEAR, response.margins, slice(None))
            if is_worst.any() and key not in self._known:
                self._keep(key, response)
            found.append(response.margins[rows])
        return np.array(found)

    def _everywhere(self) -> set[Pair]:
        """The worst corners that slopes may have missed: by a proof where there is one, and otherwise by a search."""
        is_open, pairs, is_many = np.ones(len(self._least), bool), set[Pair](), self.count > MOST_ENUMERATED
        if is_many and self.monotonicity and self.monotonicity.applies and isinstance(self.responses, ReducedResponses):
            nearness = self._least / self.responses.at_base
            is_open, broken = self.monotonicity.prove(self.responses, self._sizes, nearness)
            pairs = {(row, shares.tobytes()) for row, shares in broken}
            self._solve(sorted(key for _, key in pairs))
        self._searched[self._sizes.tobytes()] = is_many and bool(is_open.any())
        if is_many and not is_open.any():
            return pairs
        self._check_ways()
        return pairs | self._among_bends(is_open)

    def _check_ways(self) -> None:
        """Raises `Unsolved` if the way to a corner that keeps every limit passes a voltage's peak, or a collapse.

        The ways lead from no power to the corners at which all export and all import, and to the watched ones.
        """
        keys = {np.full(self.count, share).tobytes() for share in (-1.0, 1.0)} | {key for _, key in self.watched}
        keys = {key for key in keys if self._known[key].margins.min(initial=1) > 0}
        corners = np.frombuffer(b"".join(sorted(keys))).reshape(len(keys), self.count)
        corners = corners[places_of(corners, self._sizes).any(axis=1)]
        places = places_of(corners, self._sizes)
        for corner, place, (share, collapses) in zip(corners, places, self.responses.first_stops(places), strict=False):
            if collapses:  # a solution beyond it has no normal to tell who causes it, so all go back as they stand
                share *= 1 - FROM_COLLAPSE
                harms = (place > 0)[None] / place.sum()
                self._collapses.append(Bounds(np.array([COLLAPSE]), corner[None], harms, np.array([share]), np.ones(1)))
            if share < 1 - self.tolerance / 100:
                raise Unsolved(share)

    def _among_bends(self, is_open: np.ndarray) -> set[Pair]:
        """The worst corners of those of these margins that are far from linear. All are solved if they are few."""
        corners = np.random.default_rng(0).choice([-1.0, 1.0], (RANDOM_CORNERS, self.count))
        corners = np.vstack([corners, -corners])
        margins, centre = self._try(corners, slice(None)), self._shares_at(np.full(self.count, 0.5))
        self._solve([centre.tobytes()])
        at_centre = self._known[centre.tobytes()].margins
        rows = self.estimate.bent(self.responses.at_base, self._sizes, at_centre, margins.mean(axis=0))
        rows = rows[is_open[rows]][:MOST_BENT]
        sags = margins.mean(axis=0) > at_centre
        corners = np.vstack([corners, *map(np.frombuffer, self._known)])
        margins = np.vstack([margins[:, rows], *(response.margins[rows] for response in self._known.values())])
        if self.count <= MOST_ENUMERATED:
            corners = np.array(list(product((-1.0, 1.0), repeat=self.count)))
            margins = self._try(corners, rows)
        elif len(rows):
            corners, margins = self._flip(rows, corners, margins)
        pairs = {
            (row, corners[worst].tobytes()) for row, worst in zip(rows.tolist(), margins.argmin(axis=0), strict=True)
        }
        self._solve(sorted(key for _, key in pairs))
        # A margin that bends up is lowest somewhere inside, which its slopes at the centre bound.
        return pairs | {(row, centre.tobytes()) for row in rows[sags[rows]].tolist()}

    def _flip(self, rows: np.ndarray, corners: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each margin's few worst corners, send each customer to its other end, alone and with all that help.

        Slopes cannot tell this: where a margin bends down, both ends of a customer's range look like its worst.
        """
        done: set[bytes] = set()
        for _ in range(MOST_SWEEPS):
            worst = np.argsort(margins, axis=0)[:STARTS]
            depths = np.take_along_axis(margins, worst, 0) / self.responses.at_base[rows]
            ranked = dict.fromkeys(worst.ravel()[np.argsort(depths, axis=None)].tolist())
            if not (starts := [start for start in ranked if corners[start].tobytes() not in done][:MOST_STARTS]):
                break
            for start in starts:
                corner, helps = corners[start], (worst == start).any(axis=0)
                done.add(corner.tobytes())
                others = np.where(corner > 0, -1.0, 1.0)
                singles = np.where(np.eye(self.count, dtype=bool), others, corner)
                own = self._try(singles, rows)
                jumps = np.unique(np.where((own < margins[start]).T[helps], others, corner), axis=0)
                corners, margins = (
                    np.vstack([corners, singles, jumps]),
                    np.vstack([margins, own, self._try(jumps, rows)]),
                )
            corners, firsts = np.unique(corners, axis=0, return_index=True)
            margins = margins[firsts]
        return corners, margins

    def _keep(self, key: bytes, response: Response) -> None:
        self._worst[response.margins < self._least] = len(self._known)
        np.minimum(self._least, response.margins, out=self._least)
        self._known[key] = response

    def _linearized(self, pairs: list[Pair]) -> tuple[Bounds, np.ndarray, np.ndarray, np.ndarray]:
        """The bounds and margins; and by the slopes, how much lower each customer can make each, and at which share."""
        rows, by_key = np.array([row for row, _ in pairs], int), dict[bytes, list[int]]()
        for number, (_, key) in enumerate(pairs):
            by_key.setdefault(key, []).append(number)
        margins, slopes = np.empty(len(rows)), np.empty((len(rows), 2 * self.count))
        shares = np.empty((len(rows), self.count))
        for key, own in by_key.items():
            response, shares[own] = self._known[key], np.frombuffer(key)
            margins[own], slopes[own] = response.margins[rows[own]], response.slopes(rows[own])
        harms = np.maximum(-slopes, 0).reshape(len(rows), 2, self.count)
        # With a Q model, export and import can both do harm. A customer does only one at a time.
        falls = harms * (self._sizes.reshape(2, -1) + 1e-30)
        targets = np.sign(falls[:, 0] - falls[:, 1]) + 0.0
        harms = (harms * (falls >= falls[:, ::-1])).reshape(slopes.shape)
        gains = (harms * self._sizes + slopes * places_of(shares, self._sizes)).reshape(falls.shape).sum(axis=1)
        harms[np.tile(shares % 1 != 0, 2)] = 0.0  # where the worst lies between the ends, their places do not matter
        room = margins + harms @ self._sizes
        return Bounds(rows, shares, harms, room, self.responses.at_base[rows]), margins, gains, targets

    def _descend(self, pairs: list[Pair]) -> tuple[Bounds, set[Pair]]:
        """The bounds of those that are at their worst, or clear of zero; and worse corners for the others."""
        bounds, margins, gains, targets = self._linearized(pairs)
        gain, slight = gains.sum(axis=1), self.tolerance / 20 * bounds.at_base
        goes = (gain > np.maximum(slight, -0.1 * margins)) & (margins - 2 * gain < self.tolerance * bounds.at_base)
        bounds.room[~goes] -= gain[~goes]
        moving = np.flatnonzero(goes)
        starts = bounds.shares[moving]
        ends = np.where(gains[moving] > slight[moving, None] / self.count, targets[moving], starts)
        rows, before, gain = bounds.rows[moving].tolist(), margins[moving], gain[moving]
        after = self._margins_at(rows, ends)
        sagging = np.flatnonzero(after > before - gain / 2)
        for number in sagging[np.argsort(before[sagging])].tolist():
            row, key = rows[number], list(self._known)[self._worst[rows[number]]]
            if self._worst[row] < 0 or self._least[row] > before[number] - slight[moving[number]]:
                self._solve([key := self._lowest_between(row, starts[number]).tobytes()])
            ends[number], after[number] = np.frombuffer(key), self._known[key].margins[row]
        is_worse = after < before - slight[moving]
        goes[moving[~is_worse]] = False
        return bounds.only(~goes), {(rows[number], ends[number].tobytes()) for number in np.flatnonzero(is_worse)}

    def _lowest_between(self, row: int, shares: np.ndarray) -> np.ndarray:
        """The shares at a margin's nearest minimum, by L-BFGS-B. A customer's x runs from full import to export."""
        (exports, imports), scale = np.split(self._sizes + 1e-30, 2), self.responses.at_base[row]
        widths = exports + imports

        def margin(x: np.ndarray) -> tuple[float, np.ndarray]:
            ((_, response),) = self._solved([(own := self._shares_at(x)).tobytes()])
            by_export, by_import = np.split(response.slopes(np.array([row]))[0], 2)
            return response.margins[row] / scale, np.where(own > 0, by_export, -by_import) * widths / scale

        start = (shares * np.where(shares > 0, exports, imports) + imports) / widths
        options = {"ftol": self.tolerance / 100, "gtol": self.tolerance / 20, "maxfun": MOST_EVALUATIONS}
        return self._shares_at(minimize(margin, start, jac=True, bounds=[(0, 1)] * self.count, options=options).x)

    def _shares_at(self, x: np.ndarray) -> np.ndarray:
        exports, imports = np.split(self._sizes + 1e-30, 2)
        power = x * exports - (1 - x) * imports
        return np.clip(power / np.where(power > 0, exports, imports), -1, 1)

    def _margins_at(self, rows: list[int], shares: np.ndarray) -> np.ndarray:
        keys = [corner.tobytes() for corner in shares]
        self._solve(keys)
        return np.array([self._known[key].margins[row] for row, key in zip(rows, keys, strict=True)])

    def _retreat(self, shares: np.ndarray) -> float:
        """The share of the way to a corner at which a limit is broken, or else at which collapse is near.

        There every voltage moves mostly along the same normal, which gives a bound that stays.
        """
        place, low, high = places_of(shares, self._sizes), 0.0, 1.0
        flow, last = self.responses.flow, self.responses.base
        while high - low > FROM_COLLAPSE / 4 * high and high > 1e-9:
            middle = (low + high) / 2
            if (solution := flow.solve(middle * place, last)) is None:
                high = middle
            elif solution.margins.min(initial=1) < -1e-6:
                return middle
            else:
                low, last = middle, solution
        lifts = last.sensitivities.of_unknowns[:, : last.state.layout.vm.stop]
        moves = place @ lifts
        normal = lifts[:, (most := np.abs(moves).argmax())] / moves[most]
        # A collapse at a device's stop has no such normal, and the customers share it as they stand.
        harms = np.maximum(normal, 0) * (place > 0)
        harms /= harms @ place * high
        room = np.array([low / high * (1 - FROM_COLLAPSE)])
        self._collapses.append(Bounds(np.array([COLLAPSE]), shares[None], harms[None], room, np.ones(1)))
        return low * (1 - FROM_COLLAPSE)
