"""The scales of the plane."""

from __future__ import annotations

import math

import numpy as np

from pandapower_vfb._continuation.point import Point

LEAST_MAGNITUDE = 1e-4  # at zero, an angle has no meaning and J is singular


class Scales:
    """Measures the plane in two ways: by the region's extent on each axis, and by the state's response.

    The tolerance is a share of the extent. Directions are spread by the response, so that a long, thin, slanted region
    is searched as evenly as a round one. ``caution`` below 1 shortens every step. Walks end where a magnitude
    falls to the ``floor``.
    """

    def __init__(self, seed: Point, tolerance: float, caution: float = 1.0, floor: float = LEAST_MAGNITUDE) -> None:
        self.tolerance, self.caution, self.floor = tolerance, caution, floor
        self.whitening = seed.projection.T.copy()
        self.unwhitening = np.linalg.inv(self.whitening)
        self.low, self.high = seed.place.copy(), seed.place.copy()
        self.extent = np.zeros(len(seed.place))

    def include(self, place: np.ndarray) -> None:
        self.low, self.high = np.minimum(self.low, place), np.maximum(self.high, place)
        self.extent = self.high - self.low

    def direction(self, angle: float) -> np.ndarray:
        return self.whitening @ (np.cos(angle), np.sin(angle))

    def angle(self, move: np.ndarray) -> float:
        x, y = self.unwhitening @ move
        return float(np.arctan2(y, x))

    def share(self, move: np.ndarray) -> float:
        """The length of a move, as a share of the extent."""
        return math.hypot(*(move / self.extent))
