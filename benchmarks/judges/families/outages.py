"""`trace_axes` and `boundary_point` with outages of lines, transformers and generators."""

from __future__ import annotations

import numpy as np

from judges.cases import Case
from judges.scenarios import draw_scenarios

CASES = 50


def draw(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number, 15])
    return draw_scenarios(rng, int(rng.integers(3, 40)), 0)
