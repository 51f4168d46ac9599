"""Spreads over the sheet in steps that are equal in the state, and so enters layers that are hair-thin in the plane."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from judges.equations import State
from judges.survey import Survey

STRIDE = 0.25  # radians, or shares of a voltage
SPACING = 0.45  # of the step that led to a solution: it is new if no other is nearer
SHORTEST_STEP = 2e-3  # of the stride
TURNS = np.array([-2.3, -1.6, -1.0, -0.5, -0.15, -0.03, 0, 0.03, 0.15, 0.5, 1.0, 1.6, 2.3, np.pi])
WAVE = 64  # solutions at once
MOST_NODES_COMPARED = 10
FARTHEST = 100.0  # times the move that would take one stride, were all linear
SURROUNDINGS = 0.08  # of the extent


class Explorer:
    """From each new solution, a fan of walks leaves. Their ends are the next solutions.

    So is the middle of a blocked walk that got further than both its neighbours: it points into a corner, or along a
    narrow strip. With a `focus`, the steps also shrink towards that place, and only its surroundings are covered.
    """

    def __init__(self, survey: Survey, focus: np.ndarray | None = None) -> None:
        self.survey, self.focus = survey, focus
        voltages = survey.states.voltage
        self.nodes = np.argsort(-np.var(voltages / np.abs(voltages).clip(1), axis=0))[:MOST_NODES_COMPARED]
        self.weights = np.random.default_rng(0).normal(size=(voltages.shape[1], 2))
        """They set solutions in different modes apart, however narrow the band of a mode is."""
        self.waiting, self.headings, self.steps = survey.states[:0], np.zeros((0, 2)), np.zeros(0)
        self.known, self.offered = self._features(self.waiting), 0

    def run(self, count: int) -> None:
        """Go on from up to so many solutions, those after the longest steps first.

        They join the survey's states, and the walks that end near the outline join its hits.
        """
        survey = self.survey
        fresh = survey.states[self.offered :]
        self._offer(fresh, np.ones(fresh.point.shape), np.ones(len(fresh.point)))
        while count > 0 and len(self.steps):
            is_due = self.steps > self.steps.max() / 3
            is_due &= is_due.cumsum() <= WAVE
            states, headings = self.waiting[is_due], self.headings[is_due]
            self.waiting, self.headings, self.steps = self.waiting[~is_due], self.headings[~is_due], self.steps[~is_due]
            self._spread(survey.keep(states), headings)
            count -= max(len(headings), WAVE // 8)
        self.offered = len(survey.places)

    def _spread(self, rows: np.ndarray, headings: np.ndarray) -> None:
        survey, sources = self.survey, rows.repeat(len(TURNS))
        moves, starts = self._fans(survey.states[rows], headings).reshape(-1, 2), survey.states[sources]
        # Away from a fold, the state moves ever more slowly. So the aim is far, and the walk's length ends it.
        reach = np.full(len(moves), FARTHEST)
        if self.focus is not None:
            reach = np.minimum(reach, self._distances(starts) / 2 / np.hypot(*moves.T))
        targets = survey.places[sources] + reach[:, None] * moves
        strides = STRIDE * np.abs(starts.voltage).max(axis=1).clip(1)
        stops, is_inside = survey.scout(sources, targets, strides)
        steps = np.where(stops.reached, 1.0, stops.lengths / strides)
        fans = steps.reshape(len(rows), -1)
        best = ((fans > np.roll(fans, 1, axis=1)) & (fans > np.roll(fans, -1, axis=1))).ravel() & stops.blocked
        halves, are_inside = survey.scout(sources[best], targets[best], stops.lengths[best] / 2)
        steps = np.append(is_inside, steps[best] / 2 * are_inside)
        self._offer(stops.state + halves.state, np.concatenate([moves, moves[best]]), steps)

    def _offer(self, states: State, headings: np.ndarray, steps: np.ndarray) -> None:
        """Let those of the solutions wait that are new. The `steps` that led to them are in strides."""
        features, radii = self._features(states), SPACING * STRIDE * steps
        is_new = steps > SHORTEST_STEP
        if self.focus is not None:
            is_new &= self._distances(states) < SURROUNDINGS
        known = KDTree(self.known, balanced_tree=False, compact_nodes=False)
        is_new[is_new] = known.query(features[is_new], p=np.inf, distance_upper_bound=STRIDE / 2)[0] > radii[is_new]
        rows = np.flatnonzero(is_new)
        others = KDTree(features[rows])
        for row in rows[np.argsort(-radii[rows], kind="stable")]:
            if is_new[row]:
                near = rows[others.query_ball_point(features[row], radii[row], p=np.inf)]
                is_new[near] &= (near == row) | (np.abs(features[near] - features[row]).max(axis=1) > radii[near])
        self.known, self.waiting = np.concatenate([self.known, features[is_new]]), self.waiting + states[is_new]
        self.headings, self.steps = np.vstack([self.headings, headings[is_new]]), np.append(self.steps, steps[is_new])

    def _distances(self, states: State) -> np.ndarray:
        outline = self.survey.outline
        return np.hypot(*(states.point / outline.extent - self.focus).T).clip(outline.tolerance)

    def _features(self, states: State) -> np.ndarray:
        """Coordinates in which all steps are about equally long."""
        voltages = states.voltage[:, self.nodes]
        phasors = voltages / np.abs(voltages)
        features = [phasors.real, phasors.imag, np.arcsinh(np.abs(voltages)), states.modes @ self.weights]
        if self.focus is not None:
            distances = self._distances(states)[:, None]
            offsets = (states.point / self.survey.outline.extent - self.focus) / distances
            features.append(np.hstack([offsets, np.log(distances)]) * 2 * STRIDE)
        return np.hstack(features)

    def _fans(self, states: State, headings: np.ndarray) -> np.ndarray:
        """For each solution and turn, the move in the plane that would change the state by one stride."""
        survey, n = self.survey, self.survey.judge.grid.size
        slopes = np.array([survey.judge.responses(states[row])[:, :-1] for row in range(len(headings))])
        slopes[:, :, n:] /= np.hypot(1, states.unknowns[:, None, n:-1])
        slopes *= survey.outline.extent[:, None]
        if self.focus is not None:
            slopes = np.dstack([slopes, np.eye(2) * 2 * STRIDE / self._distances(states)[:, None, None]])
        units = np.linalg.svd(slopes, full_matrices=False)[0].transpose(0, 2, 1)
        units = units / np.abs(units @ slopes).max(axis=2, keepdims=True)
        x, y = np.linalg.solve(units.transpose(0, 2, 1), headings[..., None])[..., 0].T
        angles = np.arctan2(y, x)[:, None] + TURNS
        return STRIDE * np.dstack([np.cos(angles), np.sin(angles)]) @ units
