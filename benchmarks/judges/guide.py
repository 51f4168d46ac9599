"""Finds the way through narrow necks of the sheet, by following hints from the package.

Where two folds all but cross, the sheet goes on through a neck that no blind search finds. The hints are the curves
that the package traced in the state. They only say where to try: a solution counts once the judge has walked to it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from judges.survey import Survey
from pandapower_vfb._region.projection import Projection

LONGEST_GAP = 0.1  # radians or p.u., between two waypoints
OFFSETS = np.array([0.4, -0.4, 0.08, -0.08])  # of that gap: how far beside a waypoint the walks aim
LOST = 0.4


def waypoints_of(call: Callable[[], Any]) -> np.ndarray:
    """Angles and magnitudes along the curves of a call's last region that covers a place twice, a row for each."""
    with mock.patch.object(Projection, "covered", autospec=True, side_effect=Projection.covered) as covered:
        call()
    rows = []
    for edge in covered.call_args.args[1] if covered.called else ():
        size, count = edge.start.manifold.size(edge.end.z - edge.start.z), 2 * len(edge.start.manifold.magnitudes)
        shares = np.linspace(0, 1, 2 + int(size / LONGEST_GAP), endpoint=False)
        rows += [edge.interpolate(share)[:count] for share in shares if size > 1e-3 and not edge.gap]
    return np.array(rows, ndmin=2)


def follow(survey: Survey, waypoints: np.ndarray) -> None:
    """Keep beside the waypoints, and add what is reached to the survey's states. Once forwards, and once backwards."""
    row = 0
    for way in (waypoints, waypoints[::-1]):
        for waypoint, along in zip(way[1:], _wrapped(np.diff(way, axis=0)), strict=True):
            if np.abs(_wrapped(waypoint - survey.states.unknowns[row, :-1])).max() > LOST:
                distances = np.abs(_wrapped(waypoint - survey.states.unknowns[:, :-1])).max(axis=1)
                if distances[row := distances.argmin()] > LOST:
                    continue
            state = survey.states[row]
            slopes = survey.judge.responses(state)[:, :-1] * survey.outline.extent[:, None]
            axes, sizes, basis = np.linalg.svd(slopes, full_matrices=False)
            aims = basis @ _wrapped(waypoint - state.unknowns[:-1]) + np.outer(OFFSETS, (basis @ along)[::-1] * (1, -1))
            stops, is_inside = survey.steer(np.full(len(aims), row), aims / sizes @ axes.T)
            if (arrived := is_inside & stops.reached).any():
                row = survey.keep(stops.state[[arrived.argmax()]])[0]


def _wrapped(changes: np.ndarray) -> np.ndarray:
    """With the angles, which are the first half of each row, the short way round."""
    angles, magnitudes = np.split(changes, 2, axis=-1)
    return np.concatenate([(angles + np.pi) % (2 * np.pi) - np.pi, magnitudes], axis=-1)
