"""The mixed-integer program that picks reinforcements and curtailment on linear constraints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pandapower_vfb._optimize.integer_programs import cheapest_choice
from pandapower_vfb._optimize.reinforcement.choices import Reinforcements
from pandapower_vfb._optimize.reinforcement.readings import Constraint

SLIGHT = 0.02  # of the largest gain for a limit, and of the gain for the money that it comes with
FEWEST_BRANCHES = 12  # so many are on offer, however slight their effect
CLOSE, ROUGH = 2e-3, 0.5  # by how much of its cost a proposal may miss the least
NEGLIGIBLE = 1e-5  # of a constraint's largest entry
FAR = 0.3  # the doubt about constraints that come from earlier plans


class Proposal(NamedTuple):
    taken: np.ndarray
    """For each branch, its choice."""
    cost: float
    """The cost of the reinforcements and the lost energy, as the constraints predict it."""


class ReinforcementProgram(NamedTuple):
    offer: Reinforcements
    is_allowed: np.ndarray
    """For each choice, whether the program may take it."""
    taken: np.ndarray
    """The plan at which the ``constraints`` were found."""
    constraints: Sequence[Constraint]
    earlier: Sequence[Constraint]
    tried: Sequence[np.ndarray]
    p_mw: float
    prices: Mapping[int, float]
    """By step, the cost of each MW of rating that is curtailed."""

    def cheapest(self, doubt: float, below: float, is_hasty: bool = False) -> Proposal | None:
        """A plan not tried yet that costs less than ``below``, if each gain is so much better than predicted."""
        offer, choices, steps = self.offer, self._useful(), list(self.prices)
        costs = np.concatenate([offer.costs[choices], [self.prices[step] * self.p_mw for step in steps]])
        places = np.full(len(offer), -1)
        places[choices] = np.arange(len(choices))
        branches, owners = np.unique(offer.owners[choices], return_inverse=True)
        gains, needs = self._limits(doubt, places, branches, steps)
        # A plan with a choice that is not on offer cannot come up again.
        tried = [places[own[branches]] for own in self.tried if (places[own[own != offer.firsts]] >= 0).all()]
        if not len(costs):
            return None if tried or (needs > 0).any() or below <= 0 else Proposal(offer.firsts, 0.0)
        one_each, repeats = np.zeros((len(branches), len(costs))), np.zeros((len(tried), len(costs)))
        one_each[owners, np.arange(len(choices))] = 1.0
        for row, own in enumerate(tried):
            repeats[row, own] = 1.0
        low = np.concatenate([needs, np.ones(len(branches)), np.full(len(tried), -np.inf)])
        high = np.repeat([np.inf, 1.0, len(branches) - 1.0], [len(needs), len(branches), len(tried)])
        matrix = sparse.csr_array(np.vstack([gains, one_each, repeats]))
        if (x := cheapest_choice(costs, len(choices), matrix, low, high, below, ROUGH if is_hasty else CLOSE)) is None:
            return None
        taken, picked = offer.firsts.copy(), choices[x[: len(choices)] > 0.5]
        taken[offer.owners[picked]] = picked
        return Proposal(taken, float(costs @ x))

    def _limits(
        self, doubt: float, places: np.ndarray, branches: np.ndarray, steps: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """gains @ x >= needs. x has the choices at their ``places``, and then each step's curtailed share."""
        weighed = [*((one, doubt) for one in self.constraints), *((one, FAR) for one in self.earlier)]
        count, stays = int((places >= 0).sum()), np.zeros(len(self.offer), bool)
        stays[np.delete(self.offer.firsts, branches)] = True
        gains, needs = np.zeros((len(weighed), count + len(steps))), np.empty(len(weighed))
        for row, (one, share) in enumerate(weighed):
            columns, hoped = places[one.choices], one.gains + share * one.doubts
            gains[row, columns[columns >= 0]] = hoped[columns >= 0]
            needs[row] = -one.margin - hoped[stays[one.choices]].sum()
            if one.step is not None:
                gains[row, count + steps.index(one.step)] = -one.slope * self.p_mw
        sizes = np.abs(gains).max(axis=1, initial=1e-9)
        gains /= sizes[:, None]
        return gains * (np.abs(gains) > NEGLIGIBLE), needs / sizes

    def _useful(self) -> np.ndarray:
        """The choices that may help, and the first choice of each of their branches."""
        offer = self.offer
        worth = np.zeros(len(offer))
        for one in self.constraints:
            gains = np.zeros(len(offer))
            gains[one.choices] = one.gains
            gains = ((gains - gains[offer.firsts][offer.owners]) * self.is_allowed)[one.choices]
            if gains.max(initial=0.0) > 0:
                costs, best = offer.costs[one.choices], gains.argmax()
                with np.errstate(all="ignore"):
                    for_money = np.nan_to_num(0.1 * costs[best] / costs, nan=1.0, posinf=100.0)
                shares = gains / gains[best] * np.maximum(for_money, 1.0)
                worth[one.choices] = np.maximum(worth[one.choices], shares)
        by_branch = np.maximum.reduceat(worth, offer.firsts) if len(offer) else worth
        is_on_offer = by_branch >= SLIGHT
        is_on_offer[np.argsort(-by_branch)[:FEWEST_BRANCHES]] = True
        is_useful = is_on_offer[offer.owners] & (worth > 0)
        is_useful[self.taken[self.taken != offer.firsts]] = True
        is_useful &= self.is_allowed
        is_useful[offer.firsts[offer.owners[is_useful]]] = True
        return np.flatnonzero(is_useful)
