"""The ways in which the tracer gives up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np


class Rejected(Exception):
    """One step failed. A shorter one may not."""


class Lost(Exception):
    """A curve cannot be completed. ``place`` is in the plane, and ``edges`` is what was traced of it."""

    def __init__(self, reason: str, place: np.ndarray, edges: Sequence[Any] = ()) -> None:
        super().__init__(reason)
        self.reason, self.place, self.edges = reason, place, edges


class Stalled(Lost):
    """No step is short enough."""


class TooLong(Lost):
    """The curve needs more vertices than a result may have. Shorter steps cannot mend that."""
