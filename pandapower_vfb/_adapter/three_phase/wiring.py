"""What a model on three phases knows beyond its grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Wiring:
    set_point_nodes: np.ndarray
    """For each node, the ideal source behind it if its bus has an ext_grid, and otherwise the node itself."""
    delta_rows: dict[str, pd.Index]
    """By table, the labels of the rows that are connected in delta."""
    delta_inputs: np.ndarray
    """For each node, the input that holds the active power of the leg that starts there, or -1. The next holds Q."""
    has_wye: np.ndarray
    """For each node, whether a load or a generator stands between it and earth."""
    is_unearthed: np.ndarray
    wye_demand: np.ndarray
    """Each bus's own net demand between phase and earth in MVA, as (phase, bus)."""
    dropped: dict[str, int]
    """By table, how many supplied rows ``runpp_3ph`` would leave out, and are taken as wye."""
