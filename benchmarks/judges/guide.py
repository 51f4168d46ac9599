"""Finds the way through narrow necks of the sheet, by following hints from the package.

Where two folds all but cross, the sheet goes on through a neck that no blind search finds. The hints are the curves
that the package traced in the state. They only say where to try: a solution counts once the judge has walked to it.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress, pairwise
from typing import Any
from unittest import mock

import numpy as np
import shapely
from scipy.ndimage import maximum_filter1d

from judges.survey import Survey
from pandapower_vfb._region.projection import Projection

LONGEST_GAP = 0.1  # radians or p.u., between two waypoints
OFFSETS = np.array([0.4, 0.08, -0.4, -0.08, 0.01, -0.01])  # of that gap: how far beside a waypoint the walks aim
LOST = 0.4
RUN_UP = 2  # edges
APPROACH = (1, 0.75, 0.5, 0.3, 0.15, 0.07, 0.03, 0.01, 0)  # of the way from an edge's end to a place on it
DEPTHS = np.array([30, 5, 1, 0.1, 0.01])  # tolerances inside a hint
KNOWN, WITHIN_REACH = 0.05, 1.0  # radians or p.u., from a hint to the nearest solution
STARTS = 4


class Guide:
    """``call`` traces a boundary. The hints are the edges of its last region, hidden ones included."""

    def __init__(self, survey: Survey, call: Callable[[], Any]) -> None:
        with mock.patch.object(Projection, "is_simple", autospec=True, side_effect=Projection.is_simple) as spy:
            call()
        loops = spy.call_args.args[1] if spy.called else []
        self.survey, self.edges = survey, [edge for loop in loops for edge in loop if edge.length]

    def go_round(self, unknown: float) -> None:
        """Forwards and backwards along those stretches that are further than this from every known solution."""
        waypoints = self._waypoints(self.edges)
        for way in (waypoints, waypoints[::-1]) if waypoints else ():
            is_far = [self._distances(waypoint).min() > unknown for waypoint in way]
            self._follow(list(compress(way, maximum_filter1d(np.array(is_far), 20))))

    def spread(self) -> None:
        """Walk in the plane to the inner side of the hints. Beyond a neck, that gets further than steering does."""
        survey, outline = self.survey, self.survey.outline
        hints = [(edge, share) for edge in self.edges for share in _shares(edge)]
        for edge, share in hints + hints[::-1]:
            distances = self._distances(self._voltages(edge, share))
            if KNOWN < distances.min() < WITHIN_REACH:
                rows = edge.start.manifold.parameters
                place, next_place = (edge.interpolate(share + step)[rows] / outline.extent for step in (0, 1e-3))
                left = (next_place - place)[::-1] * (-1, 1) / np.hypot(*(next_place - place))
                targets, starts = place + outline.tolerance * np.outer(DEPTHS, left), distances.argsort()[:STARTS]
                survey.walk(np.tile(starts, len(targets)), targets.repeat(len(starts), axis=0))

    def lead_to(self, place: np.ndarray) -> None:
        """Along each edge that passes a place, from both sides and in ever shorter steps."""
        outline = self.survey.outline
        for number, edge in enumerate(self.edges):
            curve = shapely.LineString(edge.outline / outline.extent)
            if curve.distance(shapely.Point(place)) > outline.tolerance:
                continue
            lengths = np.hypot(*np.diff(curve.coords, axis=0).T).cumsum()
            share = np.interp(curve.project(shapely.Point(place)), [0, *lengths], np.linspace(0, 1, len(lengths) + 1))
            before = self._waypoints(self.edges[max(number - RUN_UP, 0) : number])
            after = self._waypoints(self.edges[number + 1 : number + 1 + RUN_UP])[::-1]
            for run_up, end in ((before, 0), (after, 1)):
                self._follow([*run_up, *(self._voltages(edge, share + (end - share) * left) for left in APPROACH)])

    def _waypoints(self, edges: list[Any]) -> list[np.ndarray]:
        return [self._voltages(edge, share) for edge in edges for share in _shares(edge)]

    def _distances(self, waypoint: np.ndarray) -> np.ndarray:
        """From each solution that the judge has reached."""
        return np.abs(_wrapped(waypoint - self.survey.states.unknowns[:, :-1])).max(axis=1)

    def _voltages(self, edge: Any, share: float) -> np.ndarray:
        """Angles and magnitudes. The package numbers the nodes as pandapower does, and so does the judge."""
        return edge.interpolate(share)[: 2 * self.survey.judge.grid.size]

    def _follow(self, waypoints: list[np.ndarray]) -> None:
        """Keep beside the waypoints. What is reached joins the survey's states, and what blocks the way its hits."""
        survey, row, side = self.survey, None, 1.0
        for last, waypoint in pairwise(waypoints):
            if row is None or np.abs(_wrapped(waypoint - survey.states.unknowns[row, :-1])).max() > LOST:
                distances = self._distances(last)
                if distances[row := distances.argmin()] > LOST:
                    continue
            state, along = survey.states[row], _wrapped(waypoint - last)
            slopes = survey.judge.responses(state)[:, :-1] * survey.outline.extent[:, None]
            axes, sizes, basis = np.linalg.svd(slopes, full_matrices=False)
            # The sign keeps a side the same from one basis to the next, since the sheet does not fold.
            aside = (basis @ along)[::-1] * (1, -1) * np.sign(np.linalg.det(axes))
            ahead = basis @ _wrapped(waypoint - state.unknowns[:-1])
            if waypoint is waypoints[-1] and ahead.any():
                survey.steer(np.array([row]), 2 * ahead[None] / sizes @ axes.T)
            for offset in side * OFFSETS if aside.any() else ():
                stops, is_inside = survey.steer(np.array([row]), (ahead + offset * aside)[None] / sizes @ axes.T)
                if is_inside[0] and stops.reached[0]:
                    row, side = survey.keep(stops.state)[0], np.sign(offset)
                    break


def _shares(edge: Any) -> np.ndarray:
    """Where along an edge the waypoints are."""
    size = edge.start.manifold.size(edge.end.z - edge.start.z)
    return np.linspace(0, 1, 2 + int(size / LONGEST_GAP) if size > 1e-3 else 0, endpoint=False)


def _wrapped(changes: np.ndarray) -> np.ndarray:
    """With the angles, which are the first half of each row, the short way round."""
    angles, magnitudes = np.split(changes, 2, axis=-1)
    return np.concatenate([(angles + np.pi) % (2 * np.pi) - np.pi, magnitudes], axis=-1)
