"""Mends what pandapower's MATPOWER converter leaves out."""

from __future__ import annotations

from typing import Any

import numpy as np


def set_branch_status(net: Any, in_service: np.ndarray) -> None:
    """The converter puts every impedance in service, and in early releases every transformer too."""
    branches = net._from_ppc_lookups["branch"]
    for element in branches["element_type"].unique():
        rows = (branches["element_type"] == element).to_numpy()
        net[element].loc[branches["element"].to_numpy(np.int64)[rows], "in_service"] = in_service[rows]
