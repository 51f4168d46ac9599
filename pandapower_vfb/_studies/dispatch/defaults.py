"""What differs from the options of a trace."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_vfb._adapter.columns import column
from pandapower_vfb._adapter.ratings import RATED_TABLES


def with_loading(net: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """By default, loading is checked against the tables' columns, and 100% where there is none."""
    if "max_loading_percent" in options or not isinstance(net, pandapowerNet):
        return dict(options)
    stored = {name: column(net, name, "max_loading_percent") for name in RATED_TABLES}
    limits = {name: np.where(np.isfinite(cells) & (cells > 0), cells, 100.0) for name, cells in stored.items()}
    return {**options, "max_loading_percent": {name: pd.Series(limits[name], net[name].index) for name in limits}}
