"""`trace_axes` and `boundary_point` with profiles, for buses and for plants, and now and then with outages too."""

from __future__ import annotations

import numpy as np

from judges.cases import Case
from judges.scenarios import draw_scenarios

CASES = 45


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 12])
    return draw_scenarios(rng, 2, 6) if rng.random() < 0.25 else draw_scenarios(rng, 0, int(rng.integers(2, 20)))
